import io
import os
import re
from xml.etree import ElementTree

import dendropy
import pytest
from Bio import Phylo

from dendropy_qbd import FileError, QBDTraitModel, QBDWarning, read_tree
from dendropy_qbd.io.formats.export import SCHEMAS
from dendropy_qbd.io.text.files import write_to_handle

from ..support import EDGE_CASE_TREES, VALUES, get_clade_labels, index_by_clade, parse_newick

LABELS = ["O'Brien, 1990", "A(1) [x]", "Évo-ñ", "12", "=SUM(A1)", 'say "hi" <&>', "under_score", "3"]


def build_edge_case_result():
    """Build a result whose namespace is not in tree order and has an unused taxon, which misleads some readers."""
    tree = parse_newick(
        "(((t0:0.1234567890123456,t1:1e-07)95:1,(t2:1,t3:2)'my clade':1):1,((t4:1,t5:1):1,t6:1,t7:3):2):0.5;"
    )
    for tip, label in zip(tree.leaf_nodes(), LABELS, strict=True):
        tip.taxon.label = label
    tree.taxon_namespace.new_taxon("stranger")
    tree.taxon_namespace.sort()
    tree.leaf_nodes()[0].annotations.add_new("habitat", "deep sea")
    tree.internal_nodes()[1].annotations.add_new("support", 0.97)
    values = {label: 1.0 + number / 3 for number, label in enumerate(LABELS)}
    return QBDTraitModel(tree, values, "HiddenRates", levels=101).evaluate([0.1, 0.5, 0.3])


def serialize_result(result, schema="nexus"):
    file = io.StringIO()
    result.write(file=file, schema=schema)
    return file.getvalue()


@pytest.mark.parametrize("schema", SCHEMAS)
def test_round_trip_preserves_values_and_annotations(tmp_path, schema):
    result = build_edge_case_result()
    result.write(tmp_path / "out", schema=schema)
    reloaded = read_tree(tmp_path / "out")
    assert {get_clade_labels(n): float(n.annotations.get_value("trait_mean")) for n in reloaded} == index_by_clade(
        result, "mean"
    )
    assert [(n.label, n.edge.length) for n in reloaded] == [(n.label, n.edge.length) for n in result.tree]
    assert reloaded.leaf_nodes()[0].annotations.get_value("habitat") == "deep sea"
    assert reloaded.internal_nodes()[1].annotations.get_value("support") == "0.97"
    assert reloaded.annotations.get_value("trait_model") == "HiddenRates"


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml"])
def test_dendropy_finds_each_value_on_its_node(schema):
    result = build_edge_case_result()
    reloaded = dendropy.Tree.get(data=serialize_result(result, schema), schema=schema)
    assert {get_clade_labels(n): float(n.annotations.get_value("trait_mean")) for n in reloaded} == index_by_clade(
        result, "mean"
    )
    if schema != "nexml":
        assert {
            get_clade_labels(n): float(n.annotations.get_value("trait_95%_HPD")[1]) for n in reloaded
        } == index_by_clade(result, "upper")


@pytest.mark.parametrize("schema", ["nexus", "newick", "phyloxml"])
@pytest.mark.parametrize("has_edge_cases", [False, True])
def test_biopython_finds_each_value_on_its_node(two_rate_result, schema, has_edge_cases):
    result = build_edge_case_result() if has_edge_cases else two_rate_result
    clades = list(Phylo.read(io.StringIO(serialize_result(result, schema)), schema).find_clades(order="preorder"))
    states = result.ancestral_states()
    for clade, row in zip(clades, states.itertuples(), strict=True):
        text = clade.properties[-6].value if schema == "phyloxml" else re.search("_mean=([^,]*)", clade.comment)[1]
        assert float(text) == row.mean
        if row.is_tip:  # Biopython keeps some of the quoting.
            assert re.sub("['_ ]", "", clade.name) == re.sub("['_ ]", "", row.label)


def test_values_that_no_reader_takes_are_left_out_with_a_warning():
    tree = parse_newick(EDGE_CASE_TREES["balanced"])
    tree.seed_node.annotations.add_new("age", float("nan"))
    with pytest.warns(QBDWarning, match="'age'"):
        assert "nan" not in serialize_result(QBDTraitModel(tree, VALUES).evaluate([300]))


def test_punctuation_in_annotations_stays_text():
    tree = parse_newick(EDGE_CASE_TREES["balanced"])
    tree.seed_node.annotations.add_new("field note", "a],b:(c);")
    result = QBDTraitModel(tree, VALUES).evaluate([300])
    with pytest.warns(QBDWarning, match="percent-encoded"):
        assert 'field_note="a%5D%2Cb%3A%28c%29%3B"' in serialize_result(result)
    assert "a],b:(c);" in serialize_result(result, "phyloxml")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, two_rate_result, monkeypatch):
    (path := tmp_path / "out.nex").write_text("precious")

    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(FileError, match="No space"):
        two_rate_result.write(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("precious", [path])


@pytest.mark.parametrize(
    "arguments", [{}, {"path": "x", "file": io.StringIO()}, {"file": io.StringIO(), "schema": "csv"}]
)
def test_bad_destinations(two_rate_result, arguments):
    with pytest.raises(FileError):
        two_rate_result.write(**arguments)


def build_named_result(label="a", trait="trait"):
    tree = parse_newick(EDGE_CASE_TREES["balanced"])
    tree.leaf_nodes()[0].taxon.label = label
    for tip, value in zip(tree.leaf_nodes(), VALUES.values(), strict=True):
        tip.annotations.add_new(trait, value)
    return QBDTraitModel(tree, trait).evaluate([300])


@pytest.mark.parametrize("key", ["95%_HPD", "a b:c", "!color", "-x", "größe_体重😀", "_x0025_", "_x0025%"])
def test_nexml_property_names_are_qnames_and_round_trip(tmp_path, key):
    result = build_named_result()
    result.tree.seed_node.annotations.add_new(key, "kept")
    result.write(path := tmp_path / "out.xml", schema="nexml")
    for meta in ElementTree.parse(path).iterfind(".//{*}meta"):
        assert re.fullmatch(r"qbd:[^\W\d][\w.-]*", meta.get("property"))
    annotations = read_tree(path).seed_node.annotations.values_as_dict()
    assert annotations[key] == "kept"
    assert "trait_95%_HPD" in annotations


def test_nexml_with_unescaped_names_is_read(tmp_path):
    (path := tmp_path / "old.xml").write_text(serialize_result(build_named_result(), "nexml").replace("_x0025_", "%"))
    assert read_tree(path).seed_node.annotations.get_value("trait_95%_HPD").startswith("{")


def test_newick_has_only_its_rooting_before_the_tree():
    assert serialize_result(build_named_result(), "newick").startswith("[&R] ((a[&")


@pytest.mark.parametrize(
    ("names", "schema", "message"),
    [
        ({"label": "C;3"}, "nexus", "ape.*'C;3'"),
        ({"label": "Untranslated"}, "nexus", "ape.*'Untranslated'"),
        ({"trait": "translated_length"}, "newick", "treeio.*'translated_length'"),
    ],
)
def test_names_unreadable_in_r_warn(names, schema, message):
    with pytest.warns(QBDWarning, match=message):
        serialize_result(build_named_result(**names), schema)


@pytest.mark.parametrize("schema", SCHEMAS)
@pytest.mark.parametrize("label", ["Évo", "Łoś 鹿"])
def test_names_survive_a_windows_1252_file(tmp_path, schema, label):
    with open(tmp_path / "out", "w", encoding="cp1252") as file:
        write_to_handle(file, serialize_result(build_named_result(label), schema))
    assert read_tree(tmp_path / "out", encoding="utf-8").leaf_nodes()[0].taxon.label == label
