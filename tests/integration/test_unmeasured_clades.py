"""One-trait and multivariate fits on a tree with unmeasured tips equal the fits on the pruned tree."""

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, compare, load_result, multivariate, regress
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.likelihood import factory as choice

from ..analyses.regression.test_unmeasured_tips import clade_data  # noqa: F401  clade_data is a fixture.
from ..support import mark_long

PATH_LENGTH = 7  # From the root to the ingroup.
HIDDEN_RATES = [0.5, 3.0, 0.2]


@pytest.fixture
def inputs(request):
    """The full tree, the pruned tree, the table, and the preorder index of the measured clade's root."""
    tree, pruned, table = request.getfixturevalue("clade_data")
    return tree, pruned, table, tree.nodes().index(tree.mrca(taxon_labels=table.index.tolist()))


def paint_trees(tree, pruned):
    """Return regimes for both trees. The full tree's root is in "a", and the measured clade's root in "b"."""
    tips = min(pruned.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - 15)).leaf_nodes()
    inner = {"a": (tips[0].taxon.label, tips[-1].taxon.label)}
    full_regimes = Regimes.from_clades(tree, {"b": ("sister", inner["a"][0])} | inner, background="a", stem=0)
    return full_regimes, Regimes.from_clades(pruned, inner, background="b", stem=0)


@pytest.mark.parametrize("model", ["BM", "OU", "Trend", "EB", "Lambda", "Kappa", "Delta"])
def test_gaussian_fit_matches_pruned_tree(inputs, model):
    tree, pruned, table, _ = inputs
    actual, expected = (GaussianTraitModel(input_tree, table["y"], model).fit() for input_tree in (tree, pruned))
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert actual.params["sigma2"] == pytest.approx(expected.params["sigma2"], rel=1e-2)
    assert len(actual.simulate(rng=1).tips) == len(tree.leaf_nodes())


def test_comparison_matches_pruned_tree(inputs):
    tree, pruned, table, _ = inputs
    actual, expected = (
        compare(input_tree, table["y"], ["BM", "Lambda"], n_jobs=1).table for input_tree in (tree, pruned)
    )
    np.testing.assert_allclose(actual["log_likelihood"], expected["log_likelihood"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
def test_comparison_on_a_grid_uses_the_full_tree_for_every_model(inputs):
    tree, _, table, _ = inputs
    comparison = compare(tree, table["y"], ["BM", "BoundedBM"], levels=21, root="ml", n_jobs=1)
    exact, bounded = (get_fit(comparison[name]).problem.data.tree.length for name in ("BM", "BoundedBM"))
    np.testing.assert_array_equal(exact, bounded)


@pytest.mark.parametrize("has_phases", [False, True])
def test_hidden_rates_likelihood_matches_pruned_tree(inputs, has_phases):
    tree, pruned, table, _ = inputs
    phases = (table["present"] + 1).astype(str) if has_phases else None
    actual, expected = (
        QBDTraitModel(input_tree, table["y"], "HiddenRates", phases=phases).log_likelihood(HIDDEN_RATES)
        for input_tree in (tree, pruned)
    )
    assert actual == pytest.approx(expected, abs=1e-4)


def test_given_root_keeps_path_from_root(inputs):
    tree, pruned, table, _ = inputs
    actual = GaussianTraitModel(tree, table["y"], "BM", root=0.0).log_likelihood([1.0])
    expected = GaussianTraitModel(pruned, table["y"], "BM", root=0.0, stem=PATH_LENGTH).log_likelihood([1.0])
    assert actual == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "params", "rate"),
    [
        ("HiddenRates", [2.0, 2.0, 0.2], 2.0),
        ("BM+outliers", {"sigma2": 2.0, "se": 0.1, "outlier_share": 0.05, "outlier_sd": 3.0}, 2.0),
        *mark_long(("Jumps", {"sigma2": 1.0, "jump_rate": 0.5, "jump_sd": 2.0}, 3.0)),
    ],
)
def test_ancestors_above_clade_gain_path_variance(inputs, model, params, rate):
    tree, _, table, root_index = inputs
    result = QBDTraitModel(tree, table["y"], model).evaluate(params)
    variances = result.ancestral_states()["sd"].to_numpy() ** 2
    assert variances[:2] - variances[root_index] == pytest.approx([rate * PATH_LENGTH, rate * 4], rel=1e-2)
    draws, _ = result.draw_states(1000, rng=1)
    assert draws.iloc[0].var() == pytest.approx(variances[0], rel=0.15)


def test_trend_is_extrapolated_backwards_above_clade(inputs):
    tree, _, table, root_index = inputs
    result = GaussianTraitModel(tree, table["y"], "Trend").fit()
    states = result.ancestral_states()
    times = np.array([0, 3, 12, 30]) - PATH_LENGTH  # The root, its child, the sister and the outgroup.
    differences = states["mean"].to_numpy()[[0, 1, 2, -1]] - states["mean"][root_index]
    assert differences == pytest.approx(result.params["trend"] * times)
    assert states["sd"][0] ** 2 > states["sd"][root_index] ** 2 + result.params["sigma2"] * PATH_LENGTH


def test_hidden_trends_predict_unmeasured_clades_as_one_trend_does(inputs):
    tree, _, table, _ = inputs
    actual = QBDTraitModel(tree, table["y"], "HiddenTrends").evaluate([1.0, 0.5, 0.5, 0.1])
    expected = GaussianTraitModel(tree, table["y"], "Trend").evaluate([1.0, 0.5])
    np.testing.assert_allclose(actual.ancestral_states()["mean"], expected.ancestral_states()["mean"], atol=0.01)


def test_residual_ancestors_above_clade_gain_path_variance(inputs):
    tree, _, table, root_index = inputs
    fit = regress(tree, "y ~ x", table, "BM+outliers", n_jobs=1).residual_fit
    variances = fit.ancestral_states()["sd"].to_numpy() ** 2
    assert variances[0] - variances[root_index] == pytest.approx(fit.params["sigma2"] * PATH_LENGTH, rel=1e-2)


def test_stochastic_maps_have_original_branch_lengths(inputs):
    tree, _, table, _ = inputs
    result = QBDTraitModel(tree, table["y"], "HiddenRates").evaluate(HIDDEN_RATES)
    (painting,) = result._state.draw_paintings(1, np.random.default_rng(1))
    np.testing.assert_allclose(painting.branch_length[1:], [node.edge.length for node in tree.nodes()[1:]])


@pytest.mark.parametrize("is_pruned", [True, False])
def test_saved_fit_recomputes_stored_likelihood(inputs, tmp_path, monkeypatch, is_pruned):
    tree, _, table, _ = inputs
    with monkeypatch.context() as patch:
        if not is_pruned:  # As earlier releases fitted it.
            patch.setattr(choice, "restrict_to_measured", lambda problem, keep_root: problem)
        original = GaussianTraitModel(tree, table["y"], "Kappa").fit()
    original.save(tmp_path / "fit.json")
    fit = load_result(tmp_path / "fit.json", model="Kappa")._state
    assert fit.problem.compute_log_likelihood(fit.values) == pytest.approx(original.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("model", ["BM", "OU", "EB", "Lambda", "OUM", "BMS"])
def test_multivariate_matches_pruned_tree(inputs, model):
    tree, pruned, table, _ = inputs
    actual, expected = (
        multivariate(input_tree, table[["residual", "y"]], model, regimes=regimes, n_jobs=1)
        for input_tree, regimes in zip((tree, pruned), paint_trees(tree, pruned), strict=True)
    )
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    columns = expected.estimates.columns
    np.testing.assert_allclose(actual.estimates[columns], expected.estimates, rtol=1e-2, atol=1e-3)


def test_multivariate_hidden_rates_matches_pruned_tree_within_likelihood_error(inputs):
    tree, pruned, table, _ = inputs
    actual, expected = (
        multivariate(input_tree, table[["residual", "y"]], "HiddenRates", n_jobs=1)._state.best
        for input_tree in (tree, pruned)
    )
    assert abs(actual.log_likelihood - expected.log_likelihood) < expected.likelihood_error < 0.1


@pytest.mark.parametrize("model", ["BM", "BM+outliers"])
def test_multivariate_ancestors_above_clade_gain_path_variance(inputs, model):
    tree, _, table, root_index = inputs
    fit = multivariate(tree, table[["residual", "y"]], model, n_jobs=1)
    variances = fit.ancestral_states()["sd"] ** 2
    added_variance = variances.loc[0].to_numpy() - variances.loc[root_index].to_numpy()
    assert added_variance == pytest.approx(np.diag(fit.rate_matrix) * PATH_LENGTH)


@pytest.mark.parametrize("is_pruned", [True, False])
def test_saved_multivariate_recomputes_stored_likelihood(inputs, tmp_path, monkeypatch, is_pruned):
    tree, _, table, _ = inputs
    with monkeypatch.context() as patch:
        if not is_pruned:  # As earlier releases fitted it.
            patch.setattr(Sample, "restrict_to_measured", lambda sample: sample)
        original = multivariate(tree, table[["residual", "y"]], "Lambda", n_jobs=1)
    original.save(tmp_path / "fit.json")
    best = load_result(tmp_path / "fit.json")._state.best
    assert best.problem.compute_value_and_gradient(best.params)[0] == pytest.approx(original.log_likelihood, abs=1e-8)
