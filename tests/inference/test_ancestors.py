import io

import dendropy
import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, TraitError, TreeError, datasets
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.inference.fit import get_fit

from ..support import EDGE_CASE_TREES, VALUES, get_clade_labels, index_by_clade, parse_newick


def compute_naive_interval(probability, edges):
    runs = [
        (stop - start, -probability[start:stop].sum(), start, stop)
        for stop in range(len(edges))
        for start in range(stop)
    ]
    *_, start, stop = min(run for run in runs if -run[1] >= 0.95)
    return edges[start], edges[stop]


def test_the_table_summarises_each_posterior(mammals, two_rate_result):
    states, grid = two_rate_result.ancestral_states(), two_rate_result.grid
    assert list(states.columns) == [
        "node",
        "label",
        "is_tip",
        "mean",
        "sd",
        "median",
        "lower",
        "upper",
        "phase",
        "phase_1",
        "phase_2",
    ]
    assert states["node"].tolist() == list(mammals.preorder_node_iter())
    for row in states[~states["is_tip"]].itertuples():
        posterior = two_rate_result.posterior(row.node)
        levels, values = posterior.sum(axis=1), np.exp(grid.centres)
        assert (row.mean, row.sd**2) == pytest.approx((levels @ values, levels @ (values - row.mean) ** 2))
        assert np.interp(np.log(row.median), grid.edges, [0, *levels.cumsum()]) == pytest.approx(0.5)
        assert (row.lower, row.upper) == pytest.approx(compute_naive_interval(levels, np.exp(grid.edges)))
        assert (row.phase, row.phase_2) == (posterior.sum(axis=0).argmax() + 1, pytest.approx(posterior[:, 1].sum()))


def test_exact_observations_are_reported_as_given(two_rate_result):
    tips = two_rate_result.ancestral_states().query("is_tip").set_index("label")
    assert tips["mean"].to_dict() == tips["upper"].to_dict() == datasets.load("mammals").traits["body_mass"].to_dict()
    assert not tips["sd"].any()


def test_a_node_may_be_named_in_several_ways(mammals, two_rate_result):
    bears = mammals.mrca(taxon_labels=["U. arctos", "U. americanus"])
    assert (two_rate_result.posterior(("U._arctos", "U. americanus")) == two_rate_result.posterior(bears)).all()
    for unknown_node in ("Yeti", 97, dendropy.Node()):
        with pytest.raises(TreeError, match="no node"):
            two_rate_result.posterior(unknown_node)


def test_annotating_twice_replaces_and_keeps_the_observations(mammals, two_rate_result):
    two_rate_result.annotate()
    assert GaussianTraitModel(mammals, "body_mass", transform="log").fit().annotate() is mammals
    names = [f"body_mass_{suffix}" for suffix in ("mean", "median", "95%_HPD", "phase", "phase_prob")]
    for node in mammals:
        assert [a.name for a in node.annotations] == ["body_mass", "home_range"] * node.is_leaf() + names
    assert mammals.annotations.get_value("body_mass_model") == "BM"
    assert mammals.annotations.get_value("body_mass_parameter_names") == "sigma2"


def test_a_prefix_never_overwrites_observations():
    tree = parse_newick("(a[&x=1,x_phase=1]:1,b[&x=2,x_phase=2]:1);")
    result = QBDTraitModel(tree, "x", phases="x_phase").evaluate([100])
    with pytest.raises(TraitError, match="overwrite"):
        result.annotate(prefix="x")
    with pytest.warns(QBDWarning, match="prefix 'x_fit'"):
        result.annotate()
    assert tree.leaf_nodes()[0].annotations.get_value("x_phase") == "1"


def test_a_reordered_copy_is_annotated_by_clade(two_rate_result):
    copy = datasets.load("mammals").tree
    copy.ladderize()
    two_rate_result.annotate(copy, prefix="m")
    assert {get_clade_labels(node): node.annotations.get_value("m_mean") for node in copy} == index_by_clade(
        two_rate_result, "mean"
    )
    with pytest.raises(TreeError, match="not the tree that was fitted"):
        two_rate_result.annotate(parse_newick(EDGE_CASE_TREES["balanced"]))


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml"])
def test_dendropys_own_writer_works_afterwards(schema):
    tree, written = parse_newick(EDGE_CASE_TREES["fossils"]), io.StringIO()
    result = QBDTraitModel(tree, VALUES, "HiddenRates", phases={"a": "sea, deep", "b": "land"}, levels=101).evaluate(
        [0.1, 0.2, 1]
    )
    result.annotate(prefix="body size")
    tree.write(file=written, schema=schema, **({"suppress_annotations": False} if schema == "newick" else {}))
    reloaded = dendropy.Tree.get(data=written.getvalue(), schema=schema)
    assert {get_clade_labels(n): float(n.annotations.get_value("body_size_mean")) for n in reloaded} == index_by_clade(
        result, "mean"
    )
    assert reloaded.leaf_nodes()[0].annotations.get_value("body_size_phase") == "sea%2C deep"


def test_the_notebook_view_escapes_the_users_text():
    result = QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), pd.Series(VALUES, name="<b>x</b>")).evaluate([300])
    assert "&lt;b&gt;x" in result._repr_html_()


def test_an_ancestor_is_found_by_its_tips(two_rate_result):
    bears = two_rate_result.tree.mrca(taxon_labels=["U. arctos", "U. americanus"])
    row = two_rate_result.ancestor("U._arctos", "U. americanus")
    assert row["node"] is bears
    assert row.equals(two_rate_result.ancestral_states().iloc[row.name])
    assert two_rate_result.ancestor(["U. arctos", "U. americanus"], transformed=True)["median"] == pytest.approx(
        np.log(row["median"])
    )
    with pytest.raises(ValueError, match=r"no tip 'U\. arktos'.*Did you mean"):
        two_rate_result.ancestor("U. arktos", "P. leo")


def test_each_clade_is_named_by_two_of_its_tips(two_rate_result):
    study = get_fit(two_rate_result).study
    table = build_clade_table(study.source, study.data.tree)
    for node, row in zip(two_rate_result.tree, table.itertuples(), strict=True):
        assert two_rate_result.ancestor(row.tip_a, row.tip_b)["node"] is node
        assert row.n_tips == len(node.leaf_nodes())
        assert row.age == pytest.approx(70 - node.distance_from_root())
