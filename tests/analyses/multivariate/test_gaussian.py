from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import dendropy_qbd as qbd
from dendropy_qbd._utils.errors import ModelError, TraitError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.multivariate.inputs import read_inputs
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.likelihood.multivariate.problem import Params
from dendropy_qbd.likelihood.multivariate.processes import GAUSSIAN_MODEL_NAMES
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.optimize.multivariate.gaussian import fit_gaussian

from ...support import LARGE_DATA_DIRECTORY, generate_random_newick, list_note_kinds, load_real_data, parse_newick

MODEL_NAMES = [name + suffix for name in GAUSSIAN_MODEL_NAMES for suffix in ("", "+noise")]
CARNIVORES = {"carnivore": ("U._maritimus", "P._leo")}


def draw_painting(rng, tree):
    """Draw a painting with three regimes and two segments on each branch."""
    branch_count = len(tree) - 1
    fractions = rng.random(branch_count)
    lengths = np.column_stack([fractions, 1 - fractions]) * tree.length[1:, None]
    first = np.append(0, 2 * np.arange(len(tree)))
    return Painting(("a", "b", "c"), first, rng.integers(3, size=2 * branch_count), lengths.ravel(), 1)


def build_edge_case_sample(seed, tip_count=12, trait_count=3, is_complete=False):
    """Build a sample with fossils, polytomies, zero-length branches, a sampled ancestor, a predictor and regimes."""
    rng = np.random.default_rng(seed)
    nodes = list(parse_newick(generate_random_newick(rng, tip_count, zero_probability=0.2)).preorder_node_iter())
    parent = np.array([-1] + [nodes.index(node.parent_node) for node in nodes[1:]])
    length = np.array([0.0] + [node.edge.length for node in nodes[1:]])
    is_tip = FlatTree(parent, length).is_tip
    length[np.flatnonzero(is_tip & (length[parent] > 0))[0]] = 0.0
    tree = FlatTree(parent, length)
    values = rng.normal(size=(len(tree), trait_count)) * np.sqrt(length)[:, None]
    for node in range(1, len(tree)):
        values[node] += values[parent[node]]
    values = values @ (np.eye(trait_count) + 0.5) + 0.3 * rng.normal(size=values.shape)
    values[~is_tip] = np.nan
    errors = np.zeros(values.shape)
    if not is_complete:
        values[rng.random(values.shape) < 0.2] = np.nan
        errors = rng.choice([0.0, 0.2], values.shape)
    names = tuple(f"y{trait}" for trait in range(trait_count))
    return Sample(tree, names, values, errors, rng.normal(size=(len(tree), 1)), draw_painting(rng, tree))


def draw_params(problem, seed):
    rng, trait_count = np.random.default_rng(seed), len(problem.sample.traits)
    factor = rng.normal(size=(trait_count, trait_count + 2))
    coefficients = rng.normal(size=(2 + 2 * problem.name.startswith("OUM"), trait_count))
    noise = rng.uniform(0.1, 0.5, trait_count) * problem.has_noise
    return Params(factor @ factor.T, noise, coefficients, rng.uniform(0.3, 1.2, len(problem.shapes)))


def compute_dense_moments(problem, params):
    """Return the unit-rate covariance of all nodes, and each node's weights on the root and additional optima."""
    tree, painting, shared = problem.sample.tree, problem.sample.painting, problem.get_shared_values(params)
    alpha, burst = shared.get("alpha", 0.0), shared.get("rate", 0.0)
    covariance, weights = np.zeros((len(tree), len(tree))), np.zeros((len(tree), 3))
    for node, parent in enumerate(tree.parent[1:], start=1):
        weights[node], variance, time = weights[parent], covariance[parent, parent], tree.depth[parent]
        for segment in range(*painting.offsets[node : node + 2]):
            regime, length = painting.regime[segment], painting.length[segment]
            decay, added_variance = (
                np.exp(-alpha * length),
                length * shared.get(f"multiplier_{painting.names[regime]}", 1.0),
            )
            if alpha:
                added_variance = (1 - decay**2) / (2 * alpha)
            if burst:
                added_variance = (np.exp(burst * (time + length)) - np.exp(burst * time)) / burst
            weights[node] = decay * weights[node] + (1 - decay) * np.eye(3)[regime]
            variance, time = decay**2 * variance + added_variance, time + length
        covariance[node] = covariance[:, node] = np.exp(-alpha * tree.length[node]) * covariance[parent]
        covariance[node, node] = variance
    lambda_value = shared.get("lambda", 1.0)
    covariance = lambda_value * covariance + (1 - lambda_value) * np.diag(tree.depth * tree.is_tip)
    return covariance, np.column_stack([np.ones(len(tree)), weights[:, [0, 2]]])[:, : len(params.coefficients) - 1]


def compute_dense_reference(problem, params):
    """Return the log-likelihood, and the posterior under flat priors on the root and optima, from dense matrices."""
    sample, (node_covariance, weights) = problem.sample, compute_dense_moments(problem, params)
    is_observed, covariance = ~np.isnan(sample.values.ravel()), np.kron(node_covariance, params.rates)
    mean = (weights @ np.delete(params.coefficients, 1, axis=0)).ravel()
    residuals = ((sample.values - sample.predictors * params.coefficients[1]).ravel() - mean)[is_observed]
    block = covariance[np.ix_(is_observed, is_observed)] + np.diag(
        (sample.errors**2 + params.noise).ravel()[is_observed]
    )
    gain, design = np.linalg.solve(block, covariance[is_observed]).T, np.kron(weights, np.eye(len(params.rates)))
    effects, information = (
        design - gain @ design[is_observed],
        design[is_observed].T @ np.linalg.solve(block, design[is_observed]),
    )
    variance = np.diag(covariance - gain @ covariance[is_observed] + effects @ np.linalg.solve(information, effects.T))
    return multivariate_normal(cov=block).logpdf(residuals), mean + gain @ residuals, variance


SAMPLES = {
    "gaps": build_edge_case_sample(0),
    "more gaps": build_edge_case_sample(1),
    "many traits": build_edge_case_sample(2, 8, 10, True),
}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("name", MODEL_NAMES)
def test_the_likelihood_and_posterior_are_those_of_dense_matrices(name, kind):
    problem = build_gaussian_problem(name, SAMPLES[kind])
    params = draw_params(problem, 3)
    value, mean, variance = compute_dense_reference(problem, params)
    posterior = problem.compute_posterior(params)
    assert problem.compute_value_and_gradient(params)[0] == pytest.approx(value, rel=1e-10)
    assert posterior.mean.ravel() == pytest.approx(mean, abs=1e-8)
    assert posterior.variance.ravel() == pytest.approx(variance, abs=1e-8)


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("name", MODEL_NAMES)
def test_gradient_matches_finite_differences(name, kind):
    problem, step = build_gaussian_problem(name, SAMPLES[kind]), 1e-6
    params, direction = draw_params(problem, 4), draw_params(problem, 5)
    grad = problem.compute_value_and_gradient(params)[1]
    for field, value, direction_values, gradient in zip(Params._fields, params, direction, grad, strict=True):
        up, down = (
            problem.compute_value_and_gradient(params._replace(**{field: value + offset * direction_values}))[0]
            for offset in (step, -step)
        )
        assert (gradient * direction_values).sum() == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-6), field


@pytest.mark.parametrize("shape", np.arange(7.5, 11, 0.5))
def test_very_large_alpha_gives_independent_species(shape):
    sample = build_edge_case_sample(6, 40, is_complete=True)
    tree = FlatTree(sample.tree.parent, np.append(0.0, sample.tree.length[1:] + 0.1))
    problem = build_gaussian_problem("OU", replace(sample, tree=tree))
    params = draw_params(problem, 0)._replace(shape=np.array([shape]))
    residuals = (sample.values - sample.design @ params.coefficients)[sample.measured]
    expected = (
        multivariate_normal(cov=params.rates / (2 * problem.get_shared_values(params)["alpha"])).logpdf(residuals).sum()
    )
    value, grad = problem.compute_value_and_gradient(params)
    assert value == pytest.approx(expected)
    assert all(np.isfinite(array).all() for array in grad)


@pytest.mark.parametrize("dataset", ["shorebirds", "songbirds", "primates"])
def test_the_maxima_are_those_found_with_dense_matrices(dataset):
    tree, table = load_real_data(dataset)
    expected = pd.read_csv(LARGE_DATA_DIRECTORY.parent / "expected" / "several_traits.csv")
    expected = expected[(expected.dataset == dataset) & expected.model.isin(MODEL_NAMES)]
    transform = "log" if expected.take_log.iloc[0] == "yes" else None
    sample = read_inputs(tree, table, columns=expected.traits.iloc[0].split(), transform=transform).sample
    fits = [fit_gaussian(build_gaussian_problem(name, sample)) for name in expected.model]
    assert [fit.log_likelihood for fit in fits] == pytest.approx(expected.log_likelihood.tolist(), abs=1e-3)
    assert all(fit.converged and not fit.notes for fit in fits)


@pytest.mark.parametrize("se", [None, 0.3])
@pytest.mark.parametrize("name", MODEL_NAMES)
def test_one_trait_agrees_with_the_model_of_one_trait(name, se):
    tree, table = load_real_data("mammals")
    trait, options = np.log(table["home_range"]), {"se": se}
    if name.startswith(("OUM", "BMS")):
        options["regimes"] = qbd.Regimes.from_clades(tree, CARNIVORES, background="ungulate")
    expected = qbd.GaussianTraitModel(tree, trait, name, **options).fit()
    fit = fit_gaussian(build_gaussian_problem(name, read_inputs(tree, trait, **options).sample))
    assert (fit.log_likelihood, fit.k) == (pytest.approx(expected.log_likelihood, abs=1e-3), expected.k)


@pytest.mark.parametrize("is_complete", [True, False])
def test_fit_is_invariant_to_units_and_no_worse_than_nested_models(is_complete):
    sample, units = build_edge_case_sample(7, 40, is_complete=is_complete), np.array([1e-6, 1.0, 1e5])
    rescaled = replace(sample, values=(sample.values + 1000) * units, errors=sample.errors * units)
    jacobian = (~np.isnan(sample.values) * np.log(units)).sum()
    fits = {name: fit_gaussian(build_gaussian_problem(name, sample)) for name in MODEL_NAMES}
    for name, fit in fits.items():
        assert fit.converged
        assert fit.problem.compute_value_and_gradient(fit.params)[0] == pytest.approx(fit.log_likelihood)
        assert fit_gaussian(fit.problem.with_data(rescaled)).log_likelihood + jacobian == pytest.approx(
            fit.log_likelihood, abs=1e-3
        )
        for nested_name in ("BM", name.removesuffix("+noise"), name.replace("OUM", "OU")):
            assert fit.log_likelihood > fits[nested_name].log_likelihood - 1e-5


def build_coincident_sample(second):
    tree = parse_newick("(((a:0,b:0):1,c:1):1,((d:1,e:1):0.5,(f:0.5,g:0.5):1):0.5);")
    table = pd.DataFrame({"x": [1, second[0], 2, 5, 4, 7, 6.5], "y": [3, second[1], 1, 4, 6, 2, 3.0]}, list("abcdefg"))
    return read_inputs(tree, table).sample


def test_coincident_tips_that_differ_need_noise():
    sample = build_coincident_sample((1.2, 3.5))
    with pytest.raises(TraitError, match=r"no distance.*'x'.*OU\+noise"):
        build_gaussian_problem("OU", sample)
    assert fit_gaussian(build_gaussian_problem("OU+noise", sample)).converged


def test_painted_models_need_regimes():
    with pytest.raises(ModelError, match="regimes="):
        build_gaussian_problem("BMS", build_coincident_sample((1, 3)))


def test_equal_coincident_tips_count_once_and_make_noise_unbounded():
    sample = build_coincident_sample((1, 3))
    values = sample.values.copy()
    values[np.flatnonzero(sample.measured)[1]] = np.nan
    deduplicated = fit_gaussian(build_gaussian_problem("BM", replace(sample, values=values)))
    assert fit_gaussian(build_gaussian_problem("BM", sample)).log_likelihood == pytest.approx(
        deduplicated.log_likelihood
    )
    noisy = fit_gaussian(build_gaussian_problem("BM+noise", sample))
    assert (noisy.converged, list_note_kinds(noisy)) == (False, ["unbounded"])


def test_too_few_species_with_all_the_traits_are_unbounded():
    sample = build_edge_case_sample(8, 33, is_complete=True)
    values, tip_indices = sample.values.copy(), np.flatnonzero(sample.measured)[2:]
    values[tip_indices, np.arange(len(tip_indices)) % 3] = np.nan
    # All three lie near one plane, which the two complete species can then meet exactly.
    values[:, 2] = np.where(np.isnan(values[:, 2]), np.nan, sample.values[:, :2].sum(axis=1))
    fit = fit_gaussian(build_gaussian_problem("BM", replace(sample, values=values)))
    assert (fit.converged, list_note_kinds(fit)) == (False, ["unbounded"])


@pytest.mark.parametrize("name", ["OU", "Lambda", "BM+noise"])
def test_sisters_that_are_opposites_show_no_signal(name):
    tree = parse_newick("(" + ",".join(f"(a{pair}:1,b{pair}:1):1" for pair in range(10)) + ");")
    values = np.random.default_rng(0).normal(size=(10, 2))
    labels = [f"{side}{pair}" for side in "ab" for pair in range(10)]
    sample = read_inputs(tree, pd.DataFrame(np.vstack([values, -values]), labels, ["x", "y"])).sample
    assert list_note_kinds(fit_gaussian(build_gaussian_problem(name, sample))) == ["no_shared_signal"]
