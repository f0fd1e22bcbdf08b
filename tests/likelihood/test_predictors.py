"""Predictors in the mean of each engine."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd.data.arrays import Predictors
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.driven import SLOPE
from dendropy_qbd.models.registry import resolve_with_suffix

from ..support import EDGE_CASE_TREES, VALUES, parse_newick
from .naive import compute_numerical_gradient

MODELS = {
    "BM": [0.4],
    "White": [0.4],
    "OU+noise": [0.4, 0.8, 0.3, 0.2],
    "HiddenRates": [0.1, 0.9, 0.5],
    "HiddenOptima+noise": [0.3, 1.0, 0.0, 1.0, 0.5, 0.1],
}
SLOPES = np.array([0.3, -0.2])


def build_problem_pair(shape, name, se):
    """Return the problem with predictors, the problem of their residuals, and the former's values."""
    model, suffix = resolve_with_suffix(name)
    study = create_study(parse_newick(EDGE_CASE_TREES[shape]), VALUES, levels="exact", se=se).with_suffix(suffix)
    data = study.data
    columns = np.where(data.known, np.random.default_rng(0).normal(size=(2, len(data.tree))), np.nan)
    joint = create_problem(
        replace(study, predictors=Predictors((SLOPE, replace(SLOPE, name="other")), columns, data.low)), model
    )
    residuals = data.low - SLOPES @ columns
    values = np.insert(MODELS[name], joint.slope_slice.start, SLOPES)
    return joint, create_problem(study, model).with_data(data.with_intervals(residuals, residuals)), values


@pytest.mark.parametrize("se", [None, {"a": 0.1, "b": 0.0, "c": 0.2, "d": 0.0}])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
def test_likelihood_and_slope_gradient_match_the_residual_problem(shape, name, se):
    joint, residual_problem, values = build_problem_pair(shape, name, se)
    value, gradient = joint.compute_value_and_gradient(values, np.ones(len(values), dtype=bool))
    assert value == pytest.approx(residual_problem.compute_log_likelihood(np.array(MODELS[name])), abs=1e-5)

    def evaluate_slopes(slopes):
        return joint.compute_log_likelihood(np.insert(MODELS[name], joint.slope_slice.start, slopes))

    assert_allclose(
        gradient[joint.slope_slice], compute_numerical_gradient(evaluate_slopes, SLOPES, 1e-2), rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("name", ["HiddenRates", "HiddenOptima+noise"])
def test_the_approximation_takes_the_slopes_too(name):
    joint, residual_problem, values = build_problem_pair("fossils", name, None)
    residual_problem.scales = joint.scales
    expected = residual_problem.get_approximation().compute_log_likelihoods(np.array([MODELS[name]]))
    assert_allclose(joint.get_approximation().compute_log_likelihoods(values[None]), expected, rtol=1e-9)
