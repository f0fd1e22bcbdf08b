"""The error of estimated optima in the ancestors of hidden models, against Gaussian ones and a sum over the optima."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, models
from dendropy_qbd.inference.fit import get_fit

from ..support import parse_newick
from .test_painted import TRAIT, TREE

SUMMARY = ["mean", "sd", "median", "lower", "upper"]
PROBABILITIES = np.array([0.025, 0.3, 0.975])
BIMODAL_TREE = "(((a:1,b:1):0.3,(c:0.5,d:0.5):0.8):0.4,((e:1,f:1):0.3,(g:0.5,h:0.5):0.8):0.4,i:1.7);"
TWO_GROUPS = dict(zip("abcdefgh", [0.2, -0.3, 0.1, -0.1, 3.8, 4.3, 4.1, 3.9], strict=True))


def build_exact_model(tree, trait, model, **options):
    return QBDTraitModel(tree, trait, model, levels="exact", **options)


@pytest.mark.parametrize("options", [{}, {"stem": 0.3, "se": 0.2}, {"root": "stationary"}, {"root": 0.5}], ids=str)
@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("HiddenOptima", [0.3, 0.8, 0.6, 0.6, 0.5]),
        ("HiddenOptima(free)", [0.3, 0.8, 0.6, 0.6, 0.5, 2.0]),
        ("HiddenRegimes", [0.3, 0.3, 0.8, 0.6, 0.6, 0.5]),
        (models.HiddenRegimes(vary=["sigma2"]), [0.3, 0.3, 0.8, 0.6, 0.5]),
    ],
    ids=str,
)
def test_identical_phases_give_the_ancestors_of_ou(model, params, options):
    tree = parse_newick(TREE)
    expected = GaussianTraitModel(tree, TRAIT, "OU", **options).evaluate([0.3, 0.8, 0.6])
    result = build_exact_model(tree, TRAIT, model, **options).evaluate(params)
    assert_allclose(result.ancestral_states()[SUMMARY], expected.ancestral_states()[SUMMARY], atol=3e-3)
    assert_allclose(
        get_fit(result).marginals.compute_quantiles(PROBABILITIES),
        get_fit(expected).marginals.compute_quantiles(PROBABILITIES),
        atol=3e-3,
    )
    for node in (0, 1):
        assert_allclose(result.posterior(node).sum(axis=1), expected.posterior(node)[:, 0], atol=1e-3)


def test_draws_share_one_error(mammals):
    """With alpha = 0 the optimum is the root of BM, whose children are correlated with it."""
    bm = GaussianTraitModel(mammals, "body_mass", transform="log").evaluate([0.08])
    root = bm.ancestral_states(True)["mean"][0]
    hidden = build_exact_model(mammals, "body_mass", "HiddenOptima", transform="log").evaluate(
        [0.08, 0.0, root, root, 0.01]
    )
    actual, expected = (np.cov(np.log(result.draw_states(2000, rng=1)[0][:3])) for result in (hidden, bm))
    assert_allclose(actual, expected, atol=0.12 * expected[0, 0])


def integrate_over_optima(model, fit, sd):
    """Average each node's posterior over the optima by their likelihood, at Gauss-Hermite points scaled by `sd`."""
    total, (points, weights) = 0.0, np.polynomial.hermite_e.hermegauss(4)
    rule = list(zip(sd * points, weights * np.exp(points**2 / 2), strict=True))
    for (low, low_weight), (high, high_weight) in itertools.product(rule, repeat=2):
        values = get_fit(fit).values + np.array([0, 0, low, high, 0])
        marginals = get_fit(fit).problem.compute_marginals(values, fixed=model.parameter_names)
        weight = low_weight * high_weight * np.exp(model.log_likelihood(values) - fit.log_likelihood)
        total += weight * np.array([marginals.compute_node_probabilities(node).sum(axis=1) for node in range(16)])
    return total / total.sum(axis=1, keepdims=True)


def test_two_modes_are_widened_and_stay_separate():
    model = build_exact_model(parse_newick(BIMODAL_TREE), TWO_GROUPS, "HiddenOptima", bounds=(-3, 7))
    fit = model.fit(fixed={"sigma2": 0.3, "alpha": 3.0, "switch": 0.1}, n_jobs=1)
    known = model.fit(fixed=fit.params.to_dict(), n_jobs=1)
    expected = integrate_over_optima(model, fit, 0.12).cumsum(axis=1)
    actual, unwidened = (
        np.cumsum([item.posterior(node).sum(axis=1) for node in range(16)], 1) for item in (fit, known)
    )
    inner = [1, 2, 5, 15]  # At the root, the quadrature sum is a set of point masses.
    actual_error, unwidened_error = (abs(item - expected)[inner].max(axis=1) for item in (actual, unwidened))
    assert (actual_error < unwidened_error).all()
    assert_allclose(actual[0, 40:60], 0.5, atol=1e-4)


def test_a_fixed_optimum_has_no_error():
    model = build_exact_model(parse_newick(BIMODAL_TREE), TWO_GROUPS, "HiddenOptima")
    fit = model.fit(fixed={"sigma2": 0.3, "alpha": 3.0, "theta_1": 0.0, "switch": 0.1}, n_jobs=1)
    values, phases = (table.loc[0] for table in fit.draw_states(300, rng=1))
    assert_allclose(values[phases == 1], 0.0, atol=1e-9)
    assert values[phases == 2].std() > 0.1


@pytest.mark.parametrize("root", ["ml", (0.0, 1.0)], ids=str)
def test_posteriors_stay_within_observed_ranges(root):
    trait = TRAIT | {"g": (0.0, 1.5), "b": (0.2, 0.4)}
    result = build_exact_model(parse_newick(TREE), trait, "OU", root=root).evaluate([0.3, 0.8, 0.6])
    states, draws = result.ancestral_states(), result.draw_states(2000, rng=1)[0]
    ranges = {states.index[states["label"] == tip][0]: trait[tip] for tip in "gb"} | ({} if root == "ml" else {0: root})
    for node, (low, high) in ranges.items():
        assert low <= states["lower"][node] < states["upper"][node] <= high
        assert draws.loc[node].between(low, high).all()
    assert_allclose(draws.std(axis=1), states["sd"], rtol=0.07, atol=1e-9)
