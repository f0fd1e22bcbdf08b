import numpy as np
import pytest

from dendropy_qbd import datasets, simulate
from dendropy_qbd.data.study import create_study
from dendropy_qbd.diagnostics.scale import create_scale_note, is_logarithm_name

from ..support import load_real_data


@pytest.mark.parametrize("name", ["lnMass", "log10_mass", "logBM", "LNmass", "logmass", "mass.log", "SVLlog", "bodyLn"])
def test_names_of_logarithms(name):
    assert is_logarithm_name(name)


@pytest.mark.parametrize("name", ["longevity", "ecological", "ulna", "morphology", "analog", "loggerhead", "trait"])
def test_other_names(name):
    assert not is_logarithm_name(name)


def test_a_logarithm_name_suppresses_the_advice():
    tree, traits = datasets.load("mammals")
    assert create_scale_note(create_study(tree, traits["body_mass"]))
    assert create_scale_note(create_study(tree, traits["body_mass"].rename("logBM"))) is None


def test_a_range_below_threefold_suppresses_the_advice(mammals):
    skewed = np.exp(simulate(mammals, "BM", [0.1], root=0.0, rng=1).tips)
    skewed *= 100 / skewed.max()
    assert create_scale_note(create_study(mammals, skewed + 45))
    assert create_scale_note(create_study(mammals, skewed + 55)) is None


@pytest.mark.parametrize(
    ("dataset", "column"), [("fossil_mammals", "log_mass"), ("songbirds", "mass"), ("songbirds", "beak_depth")]
)
def test_right_skewed_logarithms_are_not_logged_again(dataset, column):
    tree, traits = load_real_data(dataset)
    logarithms = traits[column] if column.startswith("log") else np.log(traits[column])
    assert create_scale_note(create_study(tree, logarithms.rename("trait"))) is None
