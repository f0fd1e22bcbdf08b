"""Parsing and validation of the user's trees and traits."""

import io
import math
import unicodedata

import dendropy
import numpy as np
import pandas as pd
import pytest
from Bio import Phylo

from dendropy_qbd import (
    GaussianTraitModel,
    LimitError,
    ModelError,
    QBDTraitModel,
    QBDWarning,
    TraitError,
    TreeError,
    limits,
    load_result,
    read_tree,
    simulate,
)

from ..support import EDGE_CASE_TREES, VALUES, build_caterpillar_newick, parse_newick

TREE = EDGE_CASE_TREES["fossils"]


def compute_log_likelihood(tree=TREE, trait=VALUES, **options):
    tree = parse_newick(tree) if isinstance(tree, str) else tree
    return QBDTraitModel(tree, trait, "QBD0", **{"bounds": (0, 1)} | options).log_likelihood([300])


@pytest.mark.parametrize(
    "model", [(QBDTraitModel, "QBD0", [300]), (GaussianTraitModel, "OU", [0.1, 0.5, 0.3])], ids=["QBD", "OU"]
)
@pytest.mark.parametrize(
    "equivalent", ["(((a:1,b:0.5):0,c:0.7):0.3,d:1);", "((((a:0.4):0.6,b:0.5,c:0.7):0.1):0.2,d:1);"]
)
def test_polytomies_zero_branches_and_single_children_agree(model, equivalent):
    model_class, name, params = model
    expected = model_class(parse_newick("((a:1,b:0.5,c:0.7):0.3,d:1);"), VALUES, name).log_likelihood(params)
    assert model_class(parse_newick(equivalent), VALUES, name).log_likelihood(params) == pytest.approx(
        expected, abs=1e-10
    )


def test_a_sampled_ancestor_is_an_observation_of_its_node():
    others = {label: VALUES[label] for label in "bcd"}
    at_node = compute_log_likelihood("((b:1)x:0.5,(c:0.7,d:0.3):0.2);", others, node_values={"x": VALUES["a"]})
    assert compute_log_likelihood(EDGE_CASE_TREES["sampled ancestor"]) == pytest.approx(at_node, abs=1e-10)


@pytest.mark.parametrize("model_class", [QBDTraitModel, GaussianTraitModel])
def test_different_values_at_zero_distance(model_class):
    tree = parse_newick("((a:0,b:0):1,(c:0.2,d:0.2):1);")
    with pytest.raises(TraitError, match=r"'a' and 'b'.*0\.1 and 0\.45.*se"):
        model_class(tree, VALUES)
    assert math.isfinite(model_class(tree, VALUES | {"b": 0.2}, se=0.1).fit().log_likelihood)
    once = model_class(tree, VALUES | {"b": None}).log_likelihood([0.5])
    assert model_class(tree, VALUES | {"b": 0.1}).log_likelihood([0.5]) == pytest.approx(once)


@pytest.mark.parametrize("length", [None, -0.1, math.inf, math.nan])
@pytest.mark.parametrize(("index", "message"), [(2, "branch to 'a'"), (4, "ancestor of 'c' and 'd'")])
def test_a_bad_branch_is_named(length, index, message):
    tree = parse_newick(TREE)
    list(tree.preorder_node_iter())[index].edge.length = length
    with pytest.raises(TreeError, match=message):
        compute_log_likelihood(tree)


def test_rooting_tokens_and_root_edges_change_nothing():
    assert (
        compute_log_likelihood("[&R] " + TREE)
        == compute_log_likelihood(TREE.replace(";", ":5;"))
        == compute_log_likelihood()
    )
    with pytest.warns(QBDWarning, match="rooted as drawn"):
        assert compute_log_likelihood("[&U] " + TREE) == compute_log_likelihood()


@pytest.mark.parametrize("missing_value", ["absent", "", "NA", "?", "NaN", None, math.nan, pd.NA], ids=repr)
def test_a_missing_tip_is_summed_over_counted_and_predicted(missing_value):
    known = {label: VALUES[label] for label in "acd"}
    result = QBDTraitModel(
        parse_newick(TREE), known if str(missing_value) == "absent" else known | {"b": missing_value}, bounds=(0, 1)
    ).evaluate([300])
    assert result.log_likelihood == pytest.approx(compute_log_likelihood("(a:0.7,(c:0.1,d:2):0.3);", known), abs=1e-10)
    assert (result.n, "3 measured, 1 missing" in result.summary()) == (3, True)
    assert result.ancestral_states().set_index("label")["sd"]["b"] > 0.05


def test_unmatched_names_are_listed_in_a_warning():
    with pytest.warns(QBDWarning, match="2 name.*'x', 'y'"):
        assert compute_log_likelihood(trait=VALUES | {"x": 1, "y": 0}) == compute_log_likelihood()


def test_no_match_shows_both_sides_and_near_misses(mammals):
    with pytest.raises(
        TraitError, match=r"Names given: 'U. arctus'.*in the tree: 'U. maritimus'.*'U. arctus' ~ 'U. arctos'"
    ):
        QBDTraitModel(mammals, {"U. arctus": 1, "C. lupis": 2})


@pytest.mark.parametrize(
    "spelling", ["Ursus_arctós", "URSUS ARCTÓS", " Ursus  arctós ", unicodedata.normalize("NFD", "Ursus arctós")]
)
def test_names_match_however_they_are_spelt(spelling):
    values = {spelling if label == "a" else label: value for label, value in VALUES.items()}
    assert compute_log_likelihood(TREE.replace("a", "'Ursus arctós'"), values) == compute_log_likelihood()


def test_exact_spelling_comes_first_and_ambiguity_is_an_error():
    tree = dendropy.Tree.get(data=TREE.replace("a", "'x_y'").replace("b", "'x y'"), schema="newick")
    rest = {"c": VALUES["c"], "d": VALUES["d"]}
    assert compute_log_likelihood(tree, {"x y": VALUES["b"], "x_y": VALUES["a"]} | rest) == compute_log_likelihood()
    with pytest.raises(TraitError, match="could be any of"):
        compute_log_likelihood(tree, {"X Y": 0.1} | rest)


def test_duplicate_taxon_needs_equal_values():
    assert (
        compute_log_likelihood(trait=pd.Series([*VALUES.values(), 0.1], index=[*VALUES, "a"]))
        == compute_log_likelihood()
    )
    with pytest.raises(TraitError, match="'a' occurs twice"):
        compute_log_likelihood(trait=pd.Series([*VALUES.values(), 0.2], index=[*VALUES, "a"]))


def test_rows_are_matched_by_name_never_by_position():
    arguments = {
        "trait": VALUES,
        "se": {"a": 0.01, "b": 0.2, "c": 0.0, "d": 0.05},
        "phases": {"a": 1, "b": 2, "c": 2, "d": 1},
    }
    shuffled = {
        name: pd.Series(values).sample(frac=1, random_state=seed)
        for seed, (name, values) in enumerate(arguments.items())
    }
    assert compute_log_likelihood(**shuffled) == compute_log_likelihood(**arguments)


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (1.5, {}, r"'b' has the value 1\.5.*outside the bounds"),
        (0, {"transform": "log", "bounds": None}, "'b' has the value 0.*under log"),
        (1, {"transform": "logit", "bounds": None}, "'b' has the value 1.*between 0 and 1"),
        ("big", {}, "'big' for 'b' is not a number"),
        (math.inf, {}, "inf for 'b' is not finite"),
        ((0.5, 0.2), {}, "for 'b' is a range with its ends reversed"),
        (0.5, {"se": {"a": 0, "b": -1, "c": 0, "d": 0}}, "-1 for 'b' is negative"),
    ],
)
def test_a_bad_value_is_named(value, options, message):
    with pytest.raises(TraitError, match=message):
        compute_log_likelihood(trait=VALUES | {"b": value}, **options)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
@pytest.mark.parametrize(
    ("trait", "message"), [(dict.fromkeys("abcd", 0.5), "constant"), ({"a": 0.5}, "fewer than two")]
)
def test_trait_without_variation_is_rejected(trait, message, bounds):
    with pytest.raises(TraitError, match=message):
        QBDTraitModel(parse_newick(TREE), trait, bounds=bounds).fit()


@pytest.mark.parametrize(
    "options",
    [
        {"levels": 1},
        {"levels": 10.5},
        {"bounds": (1, 0)},
        {"bounds": "wide"},
        {"bounds": (0, math.inf)},
        {"transform": "ln"},
        {"transform": "log"},
        {"root": "flat"},
        {"root": 7},
        {"root": np.ones(7)},
        {"root": -np.ones(101)},
    ],
    ids=lambda options: str(options)[:30],
)
def test_bad_options(options):
    with pytest.raises(ModelError):
        compute_log_likelihood(**options)


def test_a_skewed_trait_fits_with_advice(mammals):
    with pytest.warns(QBDWarning, match="transform.*more levels"):
        fit = QBDTraitModel(mammals, "body_mass").fit()
    assert fit.converged
    assert "transform" in fit.summary()


@pytest.mark.parametrize(
    ("name", "forward", "derivative"),
    [
        ("log", np.log, lambda x: 1 / x),
        ("log10", np.log10, lambda x: 1 / x / np.log(10)),
        ("sqrt", np.sqrt, lambda x: 0.5 / np.sqrt(x)),
        ("logit", lambda x: np.log(x / (1 - x)), lambda x: 1 / x / (1 - x)),
    ],
)
def test_a_transform_takes_everything_in_the_traits_units(name, forward, derivative):
    values, bounds = pd.Series(VALUES), np.array([0.05, 0.95])
    actual = QBDTraitModel(parse_newick(TREE), values, transform=name, bounds=bounds, se=0.02, root=0.5).evaluate([900])
    pretransformed = QBDTraitModel(
        parse_newick(TREE), forward(values), bounds=forward(bounds), se=0.02 * derivative(values), root=forward(0.5)
    )
    expected = pretransformed.evaluate([900])
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    assert forward(actual.ancestral_states()["upper"]).tolist() == pytest.approx(
        expected.ancestral_states()["upper"].tolist()
    )


def test_default_bounds_widen_the_range_by_half():
    grid = QBDTraitModel(parse_newick(TREE), VALUES).grid
    assert (grid.lower, grid.upper) == pytest.approx((-0.3, 1.3))


def test_every_form_of_trait_gives_one_likelihood():
    tree = parse_newick(TREE)
    by_node = {tip: VALUES[tip.taxon.label] for tip in tree.leaf_nodes()}
    matrix = dendropy.ContinuousCharacterMatrix.from_dict({label: [value] for label, value in VALUES.items()})
    for tip, value in by_node.items():
        tip.annotations.add_new("on_node", str(value))
        tip.taxon.annotations.add_new("on_taxon", value)
    foreign_taxa = {taxon: VALUES[taxon.label] for taxon in parse_newick(TREE).taxon_namespace}
    for trait in (by_node, foreign_taxa, matrix, pd.Series(VALUES).to_frame(), "on_node", "on_taxon"):
        assert compute_log_likelihood(tree, trait) == compute_log_likelihood()


def test_internal_annotations_are_read_only_with_node_values():
    tree = parse_newick("((a[&x=0.1]:0.2,b[&x={0.4,0.5}]:1.5)[&x=0.8]:0.5,(c[&x=0.9]:0.1,d:2[&x=0.62]):0.3);")
    values = VALUES | {"b": (0.4, 0.5)}
    assert compute_log_likelihood(tree, "x") == compute_log_likelihood(trait=values)
    assert (
        compute_log_likelihood(tree, "x", node_values="x")
        == compute_log_likelihood(trait=values, node_values={("a", "b"): 0.8})
        != compute_log_likelihood(tree, "x")
    )


def test_annotations_that_dendropy_shifted_are_never_fitted(tmp_path):
    text = "#NEXUS\nbegin taxa; dimensions ntax=4; taxlabels a[&x=0.1] b[&x=0.45] c[&x=0.9] d[&x=0.62]; end;\n"
    (path := tmp_path / "tree.nex").write_text(f"{text}begin trees; tree one = {TREE} end;")
    with pytest.raises(TraitError, match="twice"):
        compute_log_likelihood(dendropy.Tree.get(path=path, schema="nexus"), "x")
    assert compute_log_likelihood(read_tree(path), "x") == compute_log_likelihood()


@pytest.mark.parametrize("schema", ["newick", "nexus", "phyloxml"])
def test_biopython_trees_carry_traits_both_ways(schema):
    text = "(('a'[&x=0.1]:0.2,b[&x=0.45]:1.5):0.5,(c[&x=0.9]:0.1,d[&x=0.62]:2):0.3);"
    if schema == "phyloxml":
        written = io.StringIO()
        QBDTraitModel(parse_newick(text), "x").evaluate([300]).write(file=written, schema=schema, prefix="old")
        text = written.getvalue()
    tree = Phylo.read(
        io.StringIO(f"#NEXUS\nbegin trees;\ntree t = {text}\nend;" if schema == "nexus" else text), schema
    )
    result = QBDTraitModel(tree, "x", bounds=(0, 1)).evaluate([300])
    assert result.log_likelihood == compute_log_likelihood()
    assert result.annotate() is result.annotate() is tree
    assert compute_log_likelihood(tree, "x") == compute_log_likelihood(tree, "x_mean") == compute_log_likelihood()
    output = io.StringIO()
    Phylo.write(tree, output, "phyloxml" if schema == "phyloxml" else "newick")
    assert output.getvalue().count("x_mean") == 7


def test_fitting_leaves_the_tree_as_it_was(mammals):
    before = mammals.as_string("nexus")
    fit = QBDTraitModel(mammals, "body_mass", transform="log").fit()
    fit.summary()
    fit.write(file=io.StringIO())
    assert mammals.as_string("nexus") == before


def fit_caterpillar_tree(tip_count, directory):
    (directory / "ladder.nwk").write_text(build_caterpillar_newick(tip_count))
    tree = read_tree(directory / "ladder.nwk")
    trait = simulate(tree, "BoundedBM", [0.02], bounds=(0, 3), levels=31, rng=0).tips
    return QBDTraitModel(tree, trait, "BoundedBM", bounds=(0, 3), levels=31).fit()


@pytest.mark.long
def test_caterpillar_tree_of_20000_tips(tmp_path):
    assert fit_caterpillar_tree(20_000, tmp_path).params["sigma2"] == pytest.approx(0.02, rel=0.05)


@pytest.mark.long
def test_no_output_recurses_over_a_deep_tree(tmp_path):
    fit = fit_caterpillar_tree(3000, tmp_path)  # Three times as deep as Python may recurse.
    for schema in ("newick", "nexml", "phyloxml", "nexus"):
        fit.write(tmp_path / schema, schema=schema)
    reloaded = read_tree(tmp_path / "nexus")
    assert [float(node.annotations.get_value("trait_mean")) for node in reloaded] == fit.ancestral_states()[
        "mean"
    ].tolist()
    assert fit.annotate(reloaded, prefix="again").seed_node.annotations.get_value("again_phase") == 1
    fit.save(tmp_path / "fit.json")
    assert load_result(tmp_path / "fit.json").log_likelihood == fit.log_likelihood


@pytest.mark.parametrize(("model", "levels"), [("QBD0", 10**12), ("QBD3", 5000), ("HiddenRates(100000)", 101)])
def test_a_grid_past_the_limits_is_refused(model, levels):
    with pytest.raises(LimitError, match="above the limit of"):
        QBDTraitModel(parse_newick(TREE), VALUES, model, levels=levels)


@pytest.mark.parametrize("limit", ["MAX_TIPS", "MAX_FILE_BYTES", "MAX_CELLS"])
def test_a_tree_or_file_past_the_limits_is_refused(limit, tmp_path, monkeypatch):
    (tmp_path / "tree.nwk").write_text(TREE)
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(LimitError, match=f"limit of 3 .*{limit}"):
        compute_log_likelihood(read_tree(tmp_path / "tree.nwk"))


def test_misspelled_name_suggests_the_tip_without_a_value():
    tree = parse_newick("((Ursus_arctos:1,Ursus_arctoz:1):1,Canis:2);")
    with pytest.warns(QBDWarning, match=r"'Ursus arctus' ~ 'Ursus[ _]arctos'"):
        QBDTraitModel(tree, {"Ursus arctus": 1.0, "Ursus arctoz": 2.0, "Canis": 3.0})
