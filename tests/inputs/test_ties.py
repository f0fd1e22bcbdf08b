import math

import numpy as np
import pytest

from dendropy_qbd.data.study import create_study
from dendropy_qbd.data.ties import estimate_rounding_steps

from ..support import parse_newick

RAW = np.exp(np.random.default_rng(0).normal(3.0, 0.6, 60))


@pytest.mark.parametrize("step", [1.0, 0.1, 0.25, 5.0, math.pi / 4])
@pytest.mark.parametrize("shift", [0.0, -1000.123456])
def test_a_step_is_read_from_the_values(step, shift):
    values = step * np.round((RAW / 20 if step < 0.5 else RAW) / step)
    assert np.median(estimate_rounding_steps(values + shift)) == pytest.approx(step)


@pytest.mark.parametrize("decimals", [15, 6, 4])
@pytest.mark.parametrize("log", [np.log, np.log10])
@pytest.mark.parametrize("step", [1.0, 0.1, 0.5])
def test_a_step_is_read_through_a_logarithm(step, log, decimals):
    raw = step * np.round(RAW / (10 if decimals == 4 and step < 1 else 1) / step).clip(1)
    actual = estimate_rounding_steps(log(raw).round(decimals)) / (log(math.e) * step / raw)
    assert np.median(actual) == pytest.approx(1, rel=0.05)


def test_two_significant_digits_give_a_step_that_grows_with_the_value():
    raw = np.array([float(f"{value:.2g}") for value in RAW**2])
    actual = estimate_rounding_steps(raw)
    assert np.median(actual[(raw > 100) & (raw < 1000)]) == 10
    assert np.median(actual[raw > 1000]) == 100


def find_study_ties(text, values, **options):
    return create_study(parse_newick(text), values, levels="exact", **options).data.ties


def test_sisters_are_found_across_missing_tips_and_in_polytomies():
    tree = "(((a:1,gap:1):1,b:2):1,(c:1,d:1,e:1):2,f:3);"
    actual = find_study_ties(tree, {"a": 2, "b": 2, "c": 5, "d": 3, "e": 5, "f": 2})
    assert actual.distance.tolist() == [4, 2]
    assert actual.min_noise_sd == pytest.approx(1 / math.sqrt(12))


def test_cousins_and_values_with_errors_are_not_tied():
    tree = "((a:1,b:1):1,(c:1,d:1):1);"
    assert find_study_ties(tree, {"a": 1, "b": 2, "c": 2, "d": 4}).min_noise_sd == 0
    assert find_study_ties(tree, {"a": 1, "b": 1, "c": 2, "d": 4}, se=0.1).min_noise_sd == 0
