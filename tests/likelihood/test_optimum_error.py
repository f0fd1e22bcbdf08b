"""The error of estimated optima in the ancestors of Gaussian models, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import truncnorm

from dendropy_qbd import GaussianTraitModel, Regimes

from ..support import parse_newick
from .naive import compute_naive_moments
from .test_painted import TRAIT, TREE, compute_dense_moments, draw_params, draw_regimes, load_painted_mammals

SUMMARY = ["mean", "sd", "median", "lower", "upper"]
ERROR = 0.2


def integrate_dense(tree, mean, covariance, design, se=ERROR):
    """Return the posterior mean and covariance of the nodes, then of `design`'s coefficients under a flat prior."""
    nodes = list(tree.preorder_node_iter())
    observed = [index for index, node in enumerate(nodes) if node.taxon and node.taxon.label in TRAIT]
    residuals = np.array([TRAIT[nodes[index].taxon.label] for index in observed]) - mean[observed]
    precision = np.linalg.inv(covariance[np.ix_(observed, observed)] + se**2 * np.eye(len(observed)))
    gain = covariance[:, observed] @ precision
    coefficient_covariance = np.linalg.inv(design[observed].T @ precision @ design[observed])
    estimates = coefficient_covariance @ design[observed].T @ precision @ residuals
    effects = design - gain @ design[observed]
    node_covariance = covariance - gain @ covariance[observed] + effects @ coefficient_covariance @ effects.T
    return mean + gain @ residuals + effects @ estimates, node_covariance, estimates, coefficient_covariance, effects


def assert_posterior(result, mean, covariance, tolerance=1e-7):
    states = result.ancestral_states()
    assert_allclose(states["mean"], mean, atol=tolerance)
    assert_allclose(states["sd"] ** 2, np.diag(covariance), atol=tolerance)
    draws, sd = result.draw_states(4000, rng=0)[0].to_numpy(), np.sqrt(np.diag(covariance).clip(1e-12))
    assert (abs(draws.mean(axis=1) - mean) < 0.07 * sd).all()
    assert (abs(np.cov(draws) - covariance) < 0.1 * np.outer(sd, sd)).all()


@pytest.mark.parametrize("stem", [0.0, 0.4])
@pytest.mark.parametrize("root", ["ml", "stationary", 0.5])
@pytest.mark.parametrize(("name", "also_fixed"), [("OUM", []), ("OUMVA", []), ("OUMV", ["theta_y_1"])])
def test_painted_ancestors_are_integrated_over_the_free_optima(name, also_fixed, root, stem):
    rng, tree = np.random.default_rng(1), parse_newick(TREE)
    regimes = draw_regimes(tree, rng)
    model = GaussianTraitModel(tree, TRAIT, name + "+noise", regimes=regimes, root=root, stem=stem, se=ERROR)
    params = draw_params(model, rng) | {"se": 0.1}
    free = [name for name in params if name.startswith("theta") and name not in also_fixed]
    result = model.fit(fixed={name: value for name, value in params.items() if name not in free}, n_jobs=1)
    mean, covariance = compute_dense_moments(tree, regimes, params, root, stem)
    shifted_means = [
        compute_dense_moments(tree, regimes, params | {name: params[name] + 1}, root, stem)[0] for name in free
    ]
    expected = integrate_dense(tree, mean, covariance, np.transpose(shifted_means - mean), np.hypot(ERROR, 0.1))
    assert_posterior(result, *expected[:2], tolerance=1e-5)


def test_a_trend_and_its_root_are_integrated_together():
    tree = parse_newick(TREE)
    result = GaussianTraitModel(tree, TRAIT, "Trend", se=ERROR).fit(fixed={"sigma2": 0.3}, n_jobs=1)
    mean, covariance = compute_naive_moments(tree, 0.3, 0.0, 0.0, 0.0)
    design = np.column_stack([np.ones(len(mean)), np.diag(covariance) / 0.3])
    assert_posterior(result, *integrate_dense(tree, mean, covariance, design)[:2])


@pytest.mark.parametrize("stem", [0.0, 0.4])
@pytest.mark.parametrize("bounds", [(0.0, 1.0), (-30.0, 30.0)])
def test_a_uniform_root_stays_within_its_limits(bounds, stem):
    tree = parse_newick(TREE)
    model = GaussianTraitModel(tree, TRAIT, "OU", root=bounds, stem=stem, se=ERROR)
    result = model.fit(fixed={"sigma2": 0.3, "alpha": 0.8})
    root_loading, covariance = compute_naive_moments(tree, 0.3, 0.8, 0.0, 1.0, stem=stem)
    design = np.column_stack([root_loading, 1 - root_loading])
    mean, covariance, estimates, coefficient_covariance, effects = integrate_dense(
        tree, 0 * root_loading, covariance, design
    )
    sd, loading = (
        coefficient_covariance[0, 0] ** 0.5,
        effects @ coefficient_covariance[0] / coefficient_covariance[0, 0],
    )
    root_posterior = truncnorm(*(np.array(bounds) - estimates[0]) / sd, estimates[0], sd)
    covariance += np.outer(loading, loading) * (root_posterior.var() - sd**2)
    assert_posterior(result, mean + loading * (root_posterior.mean() - estimates[0]), covariance, tolerance=1e-4)


@pytest.mark.parametrize("options", [{}, {"root": 10.0}, {"root": "uniform"}, {"root": "fitzjohn"}, {"stem": 9.0}])
def test_ancestors_match_bm_at_zero_alpha(mammals, options):
    bm_model, ou_model = (
        GaussianTraitModel(mammals, "home_range", name, transform="log", **options) for name in ("BM", "OU")
    )
    bm = bm_model.fit(n_jobs=1)
    expected = bm.ancestral_states(True)[SUMMARY]
    evaluated = ou_model.evaluate([bm.params["sigma2"], 0.0, expected["mean"][0]])
    for result in (evaluated, ou_model.fit(fixed={"alpha": 0.0}, n_jobs=1)):
        assert_allclose(result.ancestral_states(True)[SUMMARY], expected, atol=1e-4)


def test_a_distant_optimum_with_small_alpha_has_the_error_of_a_trend():
    tree, options = parse_newick(TREE), {"root": 0.5, "se": ERROR}
    expected = GaussianTraitModel(tree, TRAIT, "Trend", **options).evaluate([0.3, 0.2]).ancestral_states()
    ou_states = GaussianTraitModel(tree, TRAIT, "OU", **options).evaluate([0.3, 1e-4, 2000.0]).ancestral_states()
    assert_allclose(ou_states[SUMMARY], expected[SUMMARY], atol=1e-3)


def test_an_optimum_with_no_data_widens_its_own_clade_only():
    tree = parse_newick(TREE)
    regimes = Regimes.from_clades(tree, {"unseen": ("f", "g")}, background="rest")
    trait = {tip: value for tip, value in TRAIT.items() if tip != "f"}
    painted = GaussianTraitModel(tree, trait, "OUM", regimes=regimes).evaluate([0.3, 0.8, 0.6, 0.6]).ancestral_states()
    ou_states = GaussianTraitModel(tree, trait, "OU").evaluate([0.3, 0.8, 0.6]).ancestral_states()
    is_unobserved, trait_sd = painted["phase"] == "unseen", np.std(list(trait.values()))
    assert_allclose(painted["sd"][~is_unobserved], ou_states["sd"][~is_unobserved], atol=1e-9)
    assert painted["sd"][is_unobserved].between(2 * trait_sd, 4 * trait_sd).all()


def test_simulations_take_the_optima_as_known():
    tree, regimes = load_painted_mammals()
    fit = GaussianTraitModel(tree, "home_range", "OUM", regimes=regimes, transform="log").fit(n_jobs=1)
    roots = [np.log(fit.simulate(rng=seed).nodes["value"][0]) for seed in range(3)]
    assert_allclose(roots, fit.params["theta_herbivore"])
