"""A regression on a tree with unmeasured tips equals the regression on the pruned tree."""

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import Regimes, load_result, read_tree, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.likelihood import factory as choice

from ...support import DATA, generate_random_newick, parse_newick

OUTGROUP_TIP = "outgroup"


def prune_tree(tree, labels):
    pruned = tree.extract_tree_with_taxa_labels(labels)
    pruned.seed_node.edge.length = None
    return parse_newick(pruned.as_string("newick"))


@pytest.fixture(scope="module")
def clade_data():
    """A tree with two outgroups and fossils, the pruned tree, and data for two thirds of the ingroup."""
    rng = np.random.default_rng(5)
    ingroup = parse_newick(generate_random_newick(rng, 45))
    ingroup.seed_node.edge.length = None
    steps = {node: rng.normal() * np.sqrt(node.edge.length or 0) for node in ingroup}
    residuals = {
        tip.taxon.label: sum(map(steps.get, tip.ancestor_iter(inclusive=True))) for tip in ingroup.leaf_nodes()
    }
    table = pd.DataFrame({"residual": residuals}).sample(30, random_state=1)
    table["x"] = rng.normal(size=30)
    table["y"] = table["x"] + table["residual"] + rng.normal(0, 0.3, 30)
    table["present"] = (table["y"] > table["y"].median()).astype(int)
    table["count"] = rng.poisson(np.exp(1 + table["y"] / 2))
    ingroup_text = ingroup.as_string("newick", suppress_rooting=True).strip().removesuffix(";")
    tree = parse_newick(f"((sister:9,{ingroup_text}:4):3,{OUTGROUP_TIP}:30);")
    return tree, prune_tree(tree, table.index), table


def get_first_fit(regression):
    return get_state(regression).best.tree_fits[0]


def assert_same_fit(actual, expected):
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(actual.coefficients[columns], expected.coefficients[columns], rtol=2e-3, atol=1e-4)


def test_one_clade_matches_phylolm():
    fit = regress(read_tree(DATA / "one_clade/tree.nwk"), "y ~ x", DATA / "one_clade/traits.csv", "Lambda")
    assert fit.log_likelihood == pytest.approx(-2.7071, abs=1e-4)
    assert fit.residual_fit.params["lambda"] == pytest.approx(0.936, abs=1e-3)
    assert fit.coefficients["se"]["Intercept"] == pytest.approx(0.255, abs=1e-3)


@pytest.mark.parametrize("model", ["BM", "OU", "Trend", "EB", "Lambda", "Kappa", "Delta", "BM+noise", "BM+outliers"])
def test_model_matches_pruned_tree(clade_data, model):
    tree, pruned, table = clade_data
    if model == "BM+outliers":  # Without an outlier, outlier_sd is not identifiable.
        table = table.assign(y=table["y"] + 12 * (np.arange(len(table)) == 0))
    actual, expected = (regress(item, "y ~ x", table, model, n_jobs=1) for item in (tree, pruned))
    assert_same_fit(actual, expected)
    assert get_first_fit(actual).fit.params["sigma2"] == pytest.approx(
        get_first_fit(expected).fit.params["sigma2"], rel=1e-2
    )
    states = actual.residual_fit.ancestral_states()
    assert len(states) == len(tree.nodes())
    assert np.isfinite(states[["mean", "sd"]].to_numpy()).all()


@pytest.mark.parametrize(("formula", "family"), [("present ~ x", "binary"), ("count ~ x", "count")])
def test_discrete_response_matches_pruned_tree(clade_data, formula, family):
    tree, pruned, table = clade_data
    actual, expected = (regress(each, formula, table, family=family, n_jobs=1) for each in (tree, pruned))
    assert_same_fit(actual, expected)
    np.testing.assert_allclose(actual.predict({"x": 0.5}), expected.predict({"x": 0.5}), rtol=2e-3)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x - 1"])
def test_root_optimum_belongs_to_regime_of_common_ancestor(clade_data, formula):
    tree, pruned, table = clade_data
    inner_tips = [
        tip.taxon.label for tip in max(pruned.seed_node.child_nodes(), key=lambda n: len(n.leaf_nodes())).leaf_nodes()
    ]
    inner = {"a": (inner_tips[0], inner_tips[-1])}
    outer = {"b": ("sister", inner_tips[0])}
    on_full = Regimes.from_clades(tree, outer | inner, background="a", stem=0)
    on_pruned = Regimes.from_clades(pruned, inner, background="b", stem=0)
    actual = regress(tree, formula, table, "OUM", regimes=on_full, n_jobs=1)
    assert_same_fit(actual, regress(pruned, formula, table, "OUM", regimes=on_pruned, n_jobs=1))
    assert actual.residual_fit.params["theta_b"] == 0
    assert "theta_a - theta_b = " in actual.summary() or formula.endswith("- 1")


def test_brownian_variance_outside_clade_follows_path_length(clade_data):
    tree, _, table = clade_data
    fit = regress(tree, "y ~ x", table, "BM").residual_fit
    variances = fit.ancestral_states()["sd"].to_numpy() ** 2
    nodes = tree.nodes()
    ancestor = tree.mrca(taxon_labels=table.index.tolist())
    distance, baseline = ancestor.distance_from_root(), variances[nodes.index(ancestor)]
    assert variances[0] - baseline == pytest.approx(fit.params["sigma2"] * distance)
    assert variances[-1] - baseline == pytest.approx(fit.params["sigma2"] * (distance + 30))


def test_explicit_stem_keeps_path_from_root(clade_data):
    tree, pruned, table = clade_data
    distance = tree.mrca(taxon_labels=table.index.tolist()).distance_from_root()
    assert_same_fit(
        regress(tree, "y ~ x", table, "BM", stem=1), regress(pruned, "y ~ x", table, "BM", stem=1 + distance)
    )


@pytest.mark.parametrize("is_pruned", [True, False])
def test_saved_regression_recomputes_stored_likelihood(clade_data, tmp_path, monkeypatch, is_pruned):
    tree, _, table = clade_data
    if not is_pruned:  # As earlier releases fitted it.
        monkeypatch.setattr(choice, "restrict_to_measured", lambda problem, keep_root: problem)
    original = regress(tree, "y ~ x", table, "Kappa")
    original.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    fit = get_first_fit(loaded).fit
    assert fit.problem.compute_log_likelihood(fit.values) == pytest.approx(original.log_likelihood, abs=1e-8)
    assert_same_fit(loaded, original)
