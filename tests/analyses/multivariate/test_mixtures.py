from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from benchmarks.shared_regimes import OUTLIER, simulate_data
from dendropy_qbd import QBDTraitModel, datasets, multivariate
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.likelihood.multivariate.mixture import (
    FINE_RESOLUTIONS,
    MIXTURE_MODEL_NAMES,
    MixtureResolution,
    build_mixture_problem,
)
from dendropy_qbd.likelihood.multivariate.problem import Params
from dendropy_qbd.optimize.multivariate.gaussian import fit_gaussian
from dendropy_qbd.optimize.multivariate.local import Coordinates
from dendropy_qbd.optimize.multivariate.mixture import fit_mixture

from ...support import generate_random_newick, parse_newick

RATES = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.1], [-0.2, 0.1, 0.5]])
SHAPES = {"ratio": np.log(8.0), "switch": np.log(2.3), "outlier_share": 0.5, "outlier_scale": 1.0}


def build_path_matrix(tree):
    """Return, by node, an indicator of the branches above it."""
    paths = np.zeros((len(tree), len(tree)))
    for node in range(1, len(tree)):
        paths[node] = paths[tree.parent[node]]
        paths[node, node] = 1.0
    return paths


def simulate_sample(text, traits, seed, missing_tips=()):
    """Simulate a sample in which the first quarter of the branches is ten times faster."""
    rng, tree = np.random.default_rng(seed), wrap_tree(parse_newick(text)).to_flat_tree()
    rates = np.where(np.arange(len(tree)) < len(tree) / 4, 10.0, 1.0)
    steps = rng.multivariate_normal(np.zeros(traits), RATES[:traits, :traits], len(tree))
    values = build_path_matrix(tree) @ (steps * np.sqrt(rates * tree.length)[:, None])
    values[~tree.is_tip] = values[np.flatnonzero(tree.is_tip)[list(missing_tips)]] = np.nan
    return Sample(tree, tuple("abc"[:traits]), values, np.zeros(values.shape), values[:, :0])


def build_params(problem):
    trait_count = len(problem.sample.traits)
    noise = np.array([0.1, 0.02, 0.3])[:trait_count] * problem.has_noise
    shape = np.array([SHAPES[shape.name] for shape in problem.shapes])
    return Params(RATES[:trait_count, :trait_count], noise, np.full((1, trait_count), 0.2), shape)


def compute_dense_log_likelihood(sample, params, lengths, extra_variance=0.0):
    paths = build_path_matrix(sample.tree)[sample.measured]
    shared = (paths * lengths) @ paths.T + np.diag(extra_variance + np.zeros(len(paths)))
    covariance = np.kron(shared, params.rates) + np.kron(np.eye(len(paths)), np.diag(params.noise))
    return multivariate_normal.logpdf((sample.values[sample.measured] - params.coefficients).ravel(), cov=covariance)


def build_cached_fitter(sample):
    @cache
    def get_fit(name):
        if name in MIXTURE_MODEL_NAMES:
            return fit_mixture(build_mixture_problem(name, sample), get_fit)
        return fit_gaussian(build_gaussian_problem(name, sample))

    return get_fit


def test_outliers_are_the_sum_over_every_set_of_them():
    sample = simulate_sample("((a:1,b:0.2,c:1):1,((d:1.5,e:0):0.5,(f:1,g:1):0):0.3);", 3, 0, missing_tips=[5])
    problem = build_mixture_problem("BM+outliers", sample)
    params = build_params(problem)
    fraction, scale = problem.get_shared_values(params).values()
    sets = np.array(list(product([0, 1], repeat=sample.species_count)))
    log_terms = [
        compute_dense_log_likelihood(sample, params, sample.tree.length, scale * sample.height * is_outlier)
        for is_outlier in sets
    ]
    log_terms += np.log(np.where(sets, fraction, 1 - fraction)).sum(axis=1)
    assert problem.compute_log_likelihood(params, FINE_RESOLUTIONS[-1]) == pytest.approx(logsumexp(log_terms), abs=1e-8)
    assert problem.compute_log_likelihood(params, FINE_RESOLUTIONS[0]) == pytest.approx(logsumexp(log_terms), abs=0.02)


def test_hidden_rates_are_the_mean_over_simulated_histories():
    sample, rng = simulate_sample("((a:1,b:0.6):1,(c:1.5,d:0.4):0.5);", 3, 1), np.random.default_rng(0)
    problem, tree = build_mixture_problem("HiddenRates+noise", sample), sample.tree
    params = build_params(problem)
    slow, fast, switch = problem.get_shared_values(params).values()
    count, step_count = 40_000, 100
    states, lengths = rng.integers(2, size=(len(tree), count)), np.zeros((len(tree), count))
    for node in range(1, len(tree)):
        step = tree.length[node] / step_count
        flips = rng.random((step_count, count)) < -np.expm1(-2 * switch * step) / 2
        path_states = (states[tree.parent[node]] + flips.cumsum(axis=0)) % 2
        states[node], lengths[node] = (
            path_states[-1],
            step * (slow + (fast - slow) * (path_states - flips * (path_states - 0.5))).sum(0),
        )
    paths, residuals = (
        build_path_matrix(tree)[sample.measured],
        (sample.values[sample.measured] - params.coefficients).ravel(),
    )
    shared = np.einsum("in,ns,jn->sij", paths, lengths, paths)
    covariances = np.kron(shared, params.rates) + np.kron(np.eye(len(paths)), np.diag(params.noise))
    log_terms = (
        -(
            np.linalg.solve(covariances, residuals[:, None])[..., 0] @ residuals
            + np.linalg.slogdet(2 * np.pi * covariances)[1]
        )
        / 2
    )
    assert problem.compute_log_likelihood(params, FINE_RESOLUTIONS[2]) == pytest.approx(
        logsumexp(log_terms) - np.log(count), abs=0.03
    )


@pytest.mark.parametrize("name", MIXTURE_MODEL_NAMES)
def test_gradient_matches_finite_differences(name):
    problem = build_mixture_problem(name, simulate_sample(generate_random_newick(np.random.default_rng(2), 20), 3, 2))
    params = build_params(problem)
    local_problem, coordinates = problem.approximate_near(params), Coordinates(problem, params)
    gradient = coordinates.transform_gradient(coordinates.origin, local_problem.compute_value_and_gradient(params)[1])
    log_likelihoods = [
        [local_problem.compute_value_and_gradient(coordinates.to_params(sign * step))[0] for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(gradient))
    ]
    assert gradient == pytest.approx(-np.diff(log_likelihoods)[:, 0] / 2e-5, rel=1e-3, abs=1e-4)


def test_with_one_trait_the_posterior_is_the_exact_engines():
    text = generate_random_newick(np.random.default_rng(3), 25)
    sample, tree = simulate_sample(text, 1, 3, missing_tips=[4]), parse_newick(text)
    problem = build_mixture_problem("HiddenRates", sample)
    params = build_params(problem)
    slow, fast, switch = problem.get_shared_values(params).values()
    labels = [node.taxon and node.taxon.label for node in tree.preorder_node_iter()]
    trait = {labels[node]: sample.values[node, 0] for node in np.flatnonzero(sample.measured)}
    at_root = QBDTraitModel(tree, trait, "HiddenRates", levels="exact", root=0.2).evaluate([slow, fast, switch])
    assert problem.compute_log_likelihood(params, FINE_RESOLUTIONS[-1]) == pytest.approx(
        at_root.log_likelihood, abs=0.005
    )
    exact, posterior = (
        QBDTraitModel(tree, trait, "HiddenRates", levels="exact").evaluate([slow, fast, switch]),
        problem.compute_posterior(params),
    )
    states, shifts = exact.ancestral_states(), exact.shifts().sort_index()
    assert posterior.mean[:, 0] == pytest.approx(states["mean"].to_numpy(), abs=0.01)
    assert np.sqrt(posterior.variance[:, 0]) == pytest.approx(states["sd"].to_numpy(), abs=0.01)
    assert posterior.changes.probability[1:] == pytest.approx(shifts["probability"].to_numpy(), abs=0.01)
    assert posterior.changes.expected_counts.sum(axis=(1, 2))[1:] == pytest.approx(
        shifts["expected"].to_numpy(), abs=0.02
    )
    assert posterior.prior_changes[1:] == pytest.approx(shifts["prior"].to_numpy(), abs=1e-6)
    assert posterior.multipliers[1:] == pytest.approx(exact.rates().sort_index()["sigma2"].to_numpy(), abs=0.02)


@pytest.mark.parametrize("name", MIXTURE_MODEL_NAMES[:3])
def test_the_stated_error_holds_against_far_larger_mixtures(name):
    fit = build_cached_fitter(simulate_sample(generate_random_newick(np.random.default_rng(4), 30), 3, 4))(name)
    assert fit.likelihood_error < 0.05
    larger = fit.problem.compute_log_likelihood(fit.params, MixtureResolution(128, 10))
    assert fit.log_likelihood == pytest.approx(larger, abs=fit.likelihood_error + 0.002)


def test_one_wrong_value_is_an_outlier_and_no_regime():
    tree, table = simulate_data(OUTLIER, 50, 10)
    fit = multivariate(tree, table, ["BM", "BM+noise", "HiddenRates", "BM+outliers"])
    assert fit.table.index[0] == "HiddenRates"
    assert fit.name == "BM+outliers"


def test_regimes_with_outliers_are_never_below_outliers_alone():
    tree, traits = datasets.load("mammals")
    traits = traits[["body_mass", "home_range"]].copy()
    traits.iloc[10] *= [1e4, 1e-3]
    log_likelihoods = multivariate(tree, traits, ["BM+outliers", "HiddenRates+outliers"], transform="log").table[
        "log_likelihood"
    ]
    assert log_likelihoods["HiddenRates+outliers"] >= log_likelihoods["BM+outliers"]


def test_regimes_with_a_rounded_trait_get_a_note():
    sample = simulate_sample(generate_random_newick(np.random.default_rng(4), 60), 3, 4)
    assert not build_cached_fitter(sample)("HiddenRates").notes
    coarse = replace(sample, values=np.column_stack([sample.values[:, :2], (sample.values[:, 2] / 3).round()]))
    (note,) = (note for note in build_cached_fitter(coarse)("HiddenRates").notes if note.kind == "tied_traits")
    assert note.values == {"traits": ("c",)}
