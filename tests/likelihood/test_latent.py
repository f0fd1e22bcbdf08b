"""The likelihood of binary and count responses, against integrals over all the tips at once."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from dendropy_qbd.data.discrete import FAMILIES
from dendropy_qbd.data.options import EXACT, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.study import Study
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.likelihood.base.leave_one_out import drop_values
from dendropy_qbd.likelihood.factory import create_problem

from ..support import generate_random_newick, parse_newick

AWKWARD = [
    "((a:1,b:0.2,c:1):1,(d:1.5,e:0):0.5);",
    "(((a:1e-6,b:1e-6):1,c:1):1e-7,(d:0.5,e:0.5):0.5);",
    "(((a:0.3,b:0.3):1e-5,c:0.3):0,((d:0.1):0.1,e:0.2):0.1);",
]


def build_latent_problem(text, family, responses, predictor):
    """Return the problem and the nodes with a response. `responses` is by tip in preorder, with NaN if missing."""
    source = wrap_tree(parse_newick(text))
    known = ~np.isnan(responses)
    nodes, responses = np.array(source.tips)[known].tolist(), responses[known]
    residuals = FAMILIES[family].compute_working_response(responses) - predictor[known]
    values = {node: (value, value) for node, value in zip(nodes, residuals, strict=True)}
    records = Records("y", values, family=family, responses=dict(zip(nodes, responses, strict=True)))
    return create_problem(Study(source, records, validate_options(EXACT, None, None, "optimum", 0.0)), "BM"), nodes


def compute_shared_times(tree, nodes):
    paths = np.zeros((len(tree), len(tree)))
    for node in range(1, len(tree)):
        paths[node] = paths[tree.parent[node]]
        paths[node, node] = 1.0
    return (paths[nodes] * tree.length) @ paths[nodes].T


def integrate_binary(tree, nodes, responses, predictor, signal):
    shared, signs = compute_shared_times(tree, nodes) / tree.depth.max(), 2 * responses - 1
    covariance = (signal * shared + (1 - signal) * np.diag(np.diag(shared))) * np.outer(signs, signs)
    normal = stats.multivariate_normal(cov=covariance, allow_singular=True, seed=0, abseps=1e-6, releps=1e-5)
    return np.log(normal.cdf(signs * predictor))


def integrate_counts(tree, nodes, responses, predictor, sigma2, se):
    """Integrate over every tip by Gauss-Hermite quadrature, centered on the mode."""
    prior = stats.multivariate_normal(
        predictor, sigma2 * compute_shared_times(tree, nodes) + se**2 * np.eye(len(nodes))
    )
    precision, mode = np.linalg.inv(prior.cov), np.log(responses + 0.5)
    for _ in range(100):
        curvature = precision + np.diag(np.exp(mode))
        mode += np.linalg.solve(curvature, responses - np.exp(mode) - precision @ (mode - predictor)).clip(-1, 1)
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    rule = np.polynomial.hermite_e.hermegauss(30)
    points, weights = (np.stack(np.meshgrid(*[array] * len(nodes)), -1).reshape(-1, len(nodes)) for array in rule)
    values = mode + points @ root.T
    log_values = prior.logpdf(values) + stats.poisson.logpmf(responses, np.exp(values)).sum(axis=1)
    return logsumexp(log_values + (np.log(weights) + points**2 / 2).sum(axis=1)) + np.log(np.diag(root)).sum()


@pytest.mark.parametrize("text", AWKWARD)
@pytest.mark.parametrize("signal", [0.0, 0.6, 1.0])
def test_a_binary_likelihood_is_the_multivariate_normal_integral(text, signal):
    responses, predictor = np.array([1, 0, 1, np.nan, 0]), np.array([0.4, -0.3, -1.0, 0.0, 1.2])
    problem, nodes = build_latent_problem(text, "binary", responses, predictor)
    known = ~np.isnan(responses)
    expected = integrate_binary(problem.data.tree, nodes, responses[known], predictor[known], signal)
    assert problem.compute_log_likelihood(np.array([signal, 0.0])) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("text", AWKWARD)
@pytest.mark.parametrize(
    ("counts", "predictor"), [([0, 1, 3], [0.5, -1, 0]), ([0, 1e6, 40], [4, 11, 3]), ([1e6, 999_000, 0], [13, 13, -9])]
)
@pytest.mark.parametrize(("sigma2", "se"), [(0.8, 0.0), (0.0, 1.0), (0.5, 0.3)])
def test_a_count_likelihood_is_the_integral_over_every_tip(text, counts, predictor, sigma2, se):
    counts, predictor, indices = np.array(counts, float), np.array(predictor, float), [0, 1, 4]
    responses, padded = np.full((2, 5), np.nan)
    responses[indices], padded[indices] = counts, predictor
    problem, nodes = build_latent_problem(text, "count", responses, padded)
    expected = integrate_counts(problem.data.tree, nodes, counts, predictor, sigma2, se)
    assert problem.compute_log_likelihood(np.array([sigma2, se, 0.0])) == pytest.approx(expected, abs=2e-4, rel=1e-5)


@pytest.fixture(params=["binary", "count"])
def case(request):
    rng = np.random.default_rng(5)
    predictor = rng.normal(size=40)
    responses = FAMILIES[request.param].sample_responses(predictor + rng.normal(size=40), rng)
    problem, nodes = build_latent_problem(generate_random_newick(rng, 40), request.param, responses, predictor)
    return problem, nodes, np.array([0.8, 0.2] if request.param == "binary" else [0.1, 0.4, 0.2])


def test_gradient_matches_finite_differences(case):
    problem, _, values = case
    _, gradient = problem.compute_value_and_gradient(values, np.ones(len(values), dtype=bool))
    steps = 1e-4 * np.eye(len(values))
    numerical = [
        (problem.compute_log_likelihood(values + step) - problem.compute_log_likelihood(values - step)) / 2e-4
        for step in steps
    ]
    assert gradient == pytest.approx(numerical, rel=1e-3, abs=1e-3)


def test_leave_one_out_matches_dropping_the_tip(case):
    problem, nodes, values = case
    leave_one_out, densities, predictor = (
        problem.compute_leave_one_out(values),
        problem.compute_predictive_log_densities(values),
        problem.compute_linear_predictor(values),
    )
    for node in nodes[::5]:
        reduced = problem.with_data(drop_values(problem.data, [node]))
        log_density = problem.compute_log_likelihood(values) - reduced.compute_log_likelihood(values)
        assert densities[node] == pytest.approx(log_density, abs=1e-3)
        expected = reduced.predict_mean_response(values, np.array([node]), predictor[[node]])[0]
        response = problem.family.responses[node]
        assert response - leave_one_out.difference[node] == pytest.approx(expected, rel=1e-3)
        if problem.family.family == "binary":
            assert (expected if response else 1 - expected) == pytest.approx(np.exp(log_density), rel=1e-3)


@pytest.mark.parametrize(
    ("count", "mean", "variance"), [(0, 1.0, 0.5), (30, 1.0, 1.0), (1200, 7.0, 1e-4), (2, 3.0, 0.1)]
)
def test_the_p_value_of_a_count_is_its_tail_probability(count, mean, variance):
    means = np.exp(stats.norm(mean, variance**0.5).ppf((np.arange(100_000) + 0.5) / 100_000))
    tail = min(stats.poisson.cdf(count, means).mean(), stats.poisson.sf(count - 1, means).mean())
    response_variance, p_value = FAMILIES["count"].compute_variance_and_p_value(
        *np.array([[count], [means.mean()], [mean], [variance]])
    )
    assert p_value[0] == pytest.approx(2 * tail, rel=0.02)
    assert response_variance[0] == pytest.approx(means.mean() + means.var(), rel=0.02)
