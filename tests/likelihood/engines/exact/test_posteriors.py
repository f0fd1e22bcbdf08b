"""Gradients, ancestors and draws with no grid."""

import joblib
import numpy as np
import pytest
from scipy.stats import truncnorm

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, QBDWarning, compare, models, simulate

from ....support import EDGE_CASE_TREES, VALUES, generate_random_newick, get_note, mark_long, parse_newick
from ...naive import compute_numerical_gradient

EXACT = {"levels": "exact"}
SHORT_BRANCHES = "(((a:0.5,b:1):1e-5,c:0.7):0.3,(d:1,e:0.2):1e-3);"
CASES = [
    ("HiddenRates(free)", [0.05, 0.6, 0.7, 2.0], {"root": "ml"}),
    ("HiddenRates(3)", [0.05, 0.2, 0.6, 0.7, 0.1], {"root": "fitzjohn", "se": "estimate"}),
    ("HiddenRates", [0.3, 0.3, 0.7], {"root": "uniform", "node_values": {("a", "b"): (0.0, 0.2)}}),
    ("HiddenTrends", [0.3, -0.5, 0.8, 0.7], {"root": 0.2, "stem": 0.3}),
    ("HiddenOptima", [0.3, 1.5, 0.1, 0.9, 0.7], {"phases": {"a": 2}}),
    ("HiddenOptima(free)", [0.3, 1.5, 0.1, 0.9, 0.7, 2.0], {"root": "stationary"}),
    (models.HiddenRegimes(vary=["alpha", "theta"]), [0.3, 1.0, 1.0, 0.1, 0.9, 0.7], {}),
]


@pytest.mark.parametrize("shape", [EDGE_CASE_TREES["fossils"], SHORT_BRANCHES])
@pytest.mark.parametrize(("name", "params", "options"), CASES, ids=str)
def test_gradients(name, params, options, shape):
    model = QBDTraitModel(parse_newick(shape), VALUES, name, **options, **EXACT)
    expected = compute_numerical_gradient(model.log_likelihood, np.array(params))
    np.testing.assert_allclose(model.gradient(params), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("shape", [*EDGE_CASE_TREES.values(), SHORT_BRANCHES])
@pytest.mark.parametrize("options", [{"root": "ml"}, {"root": 0.3, "se": 0.1}, {"root": "uniform", "stem": 0.2}])
def test_equal_phases_give_gaussian_ancestors(shape, options):
    tree, options = parse_newick(shape), options | {"transform": "log"}
    expected = GaussianTraitModel(tree, VALUES, **options).evaluate([0.3])
    result = QBDTraitModel(tree, VALUES, "HiddenRates", **options, **EXACT).evaluate([0.3, 0.3, 1.0])
    actual_states, expected_states = result.ancestral_states(), expected.ancestral_states()
    truncated = options["root"] == "uniform"  # The Gaussian engine then sums over bins.
    np.testing.assert_allclose(
        actual_states[["mean", "sd"]], expected_states[["mean", "sd"]], rtol=2e-3 if truncated else 1e-5, atol=1e-9
    )
    quantiles = ["median", "lower", "upper"]
    np.testing.assert_allclose(actual_states[quantiles], expected_states[quantiles], rtol=0.02 if truncated else 2e-3)
    np.testing.assert_allclose(actual_states["phase_1"], 0.5, atol=1e-6)
    np.testing.assert_allclose(result.posterior(1).sum(axis=1), expected.posterior(1)[:, 0], atol=5e-4)


def test_range_truncates_the_posterior():
    model = QBDTraitModel(parse_newick("(a:1,b:1);"), {"a": (0.5, 2.0), "b": 0.0}, "BM", root=0.0, **EXACT)
    tip, truncated = model.evaluate([1.0]).ancestral_states().iloc[1], truncnorm(0.5, 2.0)
    expected = truncated.mean(), truncated.std(), truncated.median(), 0.5, truncated.ppf(0.95)
    np.testing.assert_allclose(tip[["mean", "sd", "median", "lower", "upper"]].astype(float), expected, atol=1e-4)


@pytest.mark.parametrize(("name", "params", "options"), [*mark_long(*CASES[:2]), *CASES[2:6]], ids=str)
def test_draws_follow_the_posteriors(name, params, options):
    result = QBDTraitModel(parse_newick(SHORT_BRANCHES), VALUES, name, **options, **EXACT).evaluate(params)
    states, (values, phases) = result.ancestral_states()[1:], result.draw_states(2000, rng=1)
    assert (abs(values[1:].mean(axis=1) - states["mean"]) <= 0.1 * states["sd"] + 1e-12).all()
    np.testing.assert_allclose(values[1:].std(axis=1), states["sd"], rtol=0.12, atol=1e-12)
    np.testing.assert_allclose((phases[1:] == 1).mean(axis=1), states["phase_1"], atol=0.045)
    assert (values.loc[1] - values.loc[2]).std() < 0.004  # They are 1e-5 apart.


def test_the_root_at_an_optimum_has_the_error_of_that_estimate(mammals):
    """At alpha = 0, the optimum is just the root of Brownian motion."""
    options = {"transform": "log"}
    expected = GaussianTraitModel(mammals, "body_mass", **options).evaluate([0.08]).ancestral_states(True).iloc[0]
    model = QBDTraitModel(mammals, "body_mass", models.HiddenRegimes(vary=["sigma2"]), **options, **EXACT)
    root = model.evaluate([0.08, 0.08, 0.0, expected["mean"], 0.1]).ancestral_states(True).iloc[0]
    columns = ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(root[columns].astype(float), expected[columns].astype(float), rtol=2e-3)


def test_simulated_tips_have_the_moments_of_the_process():
    star = parse_newick("(" + ",".join(f"t{tip}:2" for tip in range(4000)) + ");")
    history = simulate(star, "HiddenRates", [0.1, 1.0, 0.3], root=0.0, rng=1, **EXACT)
    start, same = history.nodes["phase"][0], (1 + np.exp(-1.2)) / 2
    fraction = (1 + (1 - np.exp(-1.2)) / 1.2) / 2
    assert (history.phases == start).mean() == pytest.approx(same, abs=0.025)
    rates = [0.1, 1.0] if start == 1 else [1.0, 0.1]
    assert history.tips.var() == pytest.approx(2 * (fraction * rates[0] + (1 - fraction) * rates[1]), rel=0.1)


def test_gradient_is_independent_of_thread_count():
    rng = np.random.default_rng(0)
    tree, values = parse_newick(generate_random_newick(rng, 900)), {f"t{tip}": rng.normal() for tip in range(900)}
    gradients = []
    for workers in (1, 2):
        with joblib.parallel_config(n_jobs=workers):
            gradients.append(QBDTraitModel(tree, values, "HiddenRates", **EXACT).gradient([0.5, 2.0, 1.0]))
    np.testing.assert_array_equal(*gradients)


def test_tied_sisters_are_reported_as_a_singularity():
    rng = np.random.default_rng(0)
    tree = parse_newick("(" + ",".join(f"(a{n}:0.2,b{n}:0.2):1" for n in range(12)) + ");")
    values = {f"{side}{n}": rng.normal() for n in range(12) for side in "ab"}
    tied = values | {f"b{n}": values[f"a{n}"] for n in range(4)}
    with pytest.warns(QBDWarning, match="not converged.*equal values"):
        fit = QBDTraitModel(tree, tied, "HiddenRates", **EXACT).fit()
    assert get_note(fit, "unbounded").values["pairs"] == 4
    for data, options in ((values, {}), (tied, {"se": 0.05})):
        result = QBDTraitModel(tree, data, "HiddenRates", **options, **EXACT).evaluate([0.01, 2.0, 1.0])
        assert result.notes == ()


@pytest.mark.parametrize(
    ("root", "params", "message"),
    [("stationary", [1, 2, 1], "no stationary"), ([1, 2, 3], [1, 2, 1], "array"), ("ml", [0, 2, 1], "above 0")],
)
def test_invalid_root_or_rate_raises(root, params, message):
    with pytest.raises(ModelError, match=message):
        QBDTraitModel(
            parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, "HiddenRates", root=root, **EXACT
        ).log_likelihood(params)


def test_ou_with_ranges_never_scores_below_bm():
    tree, values = parse_newick(EDGE_CASE_TREES["fossils"]), VALUES | {"b": (0.4, 0.5)}
    comparison = compare(tree, values, ["BM", "OU"], fixed={"alpha": 0.0}, **EXACT)
    assert comparison["OU"].log_likelihood >= comparison["BM"].log_likelihood - 1e-7
