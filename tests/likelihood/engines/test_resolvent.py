"""The search's approximate likelihood, against the exact one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import QBDTraitModel, models
from dendropy_qbd.likelihood.grid.engine.resolvent import ApproximateEvaluation

from ...support import EDGE_CASE_TREES, VALUES, generate_random_model, parse_newick


def build_evaluations(tree, model, params, values=VALUES, **options):
    problem = QBDTraitModel(parse_newick(tree), values, model, levels=15, bounds=(0, 1), **options)._problem
    exact = problem.build_evaluation(np.array(params, dtype=float))
    return exact, ApproximateEvaluation(exact.schedule, exact.generator, exact.weights, exact.root)


def assert_near(exact, approximate):
    assert approximate.compute_log_probability() == pytest.approx(exact.compute_log_probability(), abs=1e-4)
    assert not approximate.used_fallback
    (grad_rate, posteriors), (expected, expected_posteriors) = approximate.compute_gradient(), exact.compute_gradient()
    assert_allclose(grad_rate * exact.generator.rates, expected * exact.generator.rates, rtol=1e-3, atol=1e-3)
    assert_allclose(posteriors[exact.schedule.nodes], expected_posteriors[exact.schedule.nodes], atol=1e-3)


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("params", [[15, 1], [15, 1e6]], ids=str)
def test_value_gradient_and_posteriors_are_near_exact(shape, by_level, params):
    model = generate_random_model(np.random.default_rng(0), 15, 3, by_level=by_level)
    assert_near(*build_evaluations(EDGE_CASE_TREES[shape], model, params, stem=0.1))


@pytest.mark.parametrize("root", ["stationary", "fitzjohn", "ml", 0.5])
def test_roots_errors_and_missing_values(root):
    values = {name: VALUES[name] for name in "abc"} | {"d": None}
    assert_near(
        *build_evaluations(
            EDGE_CASE_TREES["fossils"], models.HiddenRates(3), [0.1, 0.3, 1, 0.5], values, root=root, se=0.05
        )
    )


def test_result_is_accurate_or_falls_back_at_any_parameters():
    rng, fallback_count = np.random.default_rng(0), 0
    for _ in range(60):
        params = [10 ** rng.uniform(-4, 0), *rng.normal(size=3) * 10 ** rng.uniform(-2, 1), 10 ** rng.uniform(-2, 2)]
        exact, approximate = build_evaluations(EDGE_CASE_TREES["fossils"], models.HiddenTrends(3), params)
        value = approximate.compute_log_probability()
        assert value == pytest.approx(exact.compute_log_probability(), abs=0 if approximate.used_fallback else 0.01)
        fallback_count += approximate.used_fallback
    assert 0 < fallback_count < 60


def test_impossible_data_stay_impossible():
    _, approximate = build_evaluations(EDGE_CASE_TREES["balanced"], models.HiddenRates(3), [0, 0, 0, 0.5])
    assert approximate.compute_log_probability() == -np.inf
