"""The optima and `alpha` of OU and OUM for several traits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, Regimes, datasets, multivariate, simulate
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.optimize.multivariate.gaussian import build_infinite_alpha_problem, fit_gaussian

from .test_gaussian import build_edge_case_sample

TREE, MAMMALS = datasets.load("mammals")
REGIMES = Regimes.from_clades(TREE, {"a": ("U._maritimus", "P._leo")}, background="b")


def simulate_traits(alpha, seed=0, optimum_a=14.0):
    params = {"sigma2": 2 * alpha, "alpha": alpha, "theta_a": optimum_a, "theta_b": 10.0}
    tips = [simulate(TREE, "OUM", params, regimes=REGIMES, root=10.0, rng=2 * seed + index).tips for index in range(2)]
    return pd.concat(tips, axis=1, keys=["x", "y"])


def test_optima_match_single_trait_model():
    trait = simulate_traits(0.1)["x"]
    expected = GaussianTraitModel(TREE, trait, "OUM", regimes=REGIMES).fit().params
    estimates = multivariate(TREE, trait, "OUM", regimes=REGIMES).estimates.loc["x"]
    for regime in "ab":
        assert estimates[f"optimum[{regime}]"] == pytest.approx(expected[f"theta_{regime}"], abs=1e-2)


def test_optima_with_predictor_are_regime_intercepts():
    size = pd.Series(np.random.default_rng(0).normal(2, 3, 49), MAMMALS.index)
    traits = simulate_traits(0.1).set_axis(MAMMALS.index).add(size, axis=0).assign(size=size)
    estimates = multivariate(TREE, traits, "OUM", regimes=REGIMES, on="size").estimates
    np.testing.assert_allclose(estimates[["optimum[a]", "optimum[b]"]], [[14, 10]] * 2, atol=1)
    np.testing.assert_array_equal(estimates["optimum[b]"], estimates["Intercept"])


@pytest.mark.parametrize("model", ["OU", "OUM"])
@pytest.mark.parametrize("is_complete", [True, False])
def test_limit_model_matches_likelihood_at_large_alpha(model, is_complete):
    sample = build_edge_case_sample(6, 40, is_complete=is_complete)
    painting = sample.painting
    tree = replace(sample.tree, length=np.append(0.0, sample.tree.length[1:] + 0.1))
    problem = build_gaussian_problem(
        model, replace(sample, tree=tree, painting=replace(painting, length=painting.length + 0.05))
    )
    limit = fit_gaussian(build_infinite_alpha_problem(problem))
    coefficients, alpha = limit.params.coefficients, 1e4
    if model == "OUM":  # The limit model's baseline is regime c, and OUM's is the root's regime, b.
        intercept, slope, offset_a, offset_b = coefficients
        coefficients = np.array([intercept + offset_b, slope, offset_a - offset_b, -offset_b])
    shape = np.arcsinh([alpha * problem.sample.height])
    params = limit.params._replace(rates=2 * alpha * limit.params.rates, coefficients=coefficients, shape=shape)
    assert problem.compute_value_and_gradient(params)[0] == pytest.approx(limit.log_likelihood)


@pytest.mark.parametrize("model", ["OU", "OU+noise", "OUM", "OUM+noise"])
@pytest.mark.parametrize(("alpha", "is_unbounded"), [(0.03, False), (1.0, True)])
def test_alpha_is_marked_if_it_has_no_upper_bound(model, alpha, is_unbounded):
    traits = simulate_traits(alpha, seed=1, optimum_a=14.0 if "OUM" in model else 10.0)
    fit = multivariate(TREE, traits, model, regimes=REGIMES)
    expected_kind = "no_shared_signal" if model == "OU" else "endless_pull"  # Here OU's maximum is at the limit.
    assert (expected_kind in [note.kind for note in fit.notes]) == is_unbounded
    assert ("[not bounded]" in fit.summary()) == is_unbounded
