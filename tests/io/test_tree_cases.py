"""Tree files as other programs write them, with one case per kind."""

import copy
import io
import re
from xml.etree import ElementTree

import dendropy
import pandas as pd
import pytest
from Bio import Phylo

from dendropy_qbd import (
    FileError,
    GaussianTraitModel,
    QBDTraitModel,
    QBDWarning,
    TreeError,
    load_result,
    read_tree,
    read_trees,
)
from dendropy_qbd.cli import main
from dendropy_qbd.io.formats.export import SCHEMAS

from ..support import DATA
from .test_export import serialize_result
from .test_tree_files import write_tree_file

CASES = DATA / "cases"
CLEAN = (CASES / "clean.nwk").read_text().strip()
MASS = pd.read_csv(CASES / "clean.csv", index_col=0)["mass"]
MIXED = "((A_b:1,'C d':1)in_group:1,('E_f':1,G_h-i:1)'out group':1);"
MIXED_NEXUS = """#NEXUS
begin trees; translate 1 A_b, 2 'C d', 3 'E_f', 4 G_h-i;
tree t = ((1:1,2:1)in_group:1,(3:1,4:1)'out group':1); end;"""
MIXED_LABELS = [None, "in_group", "A_b", "C d", "out group", "E_f", "G_h-i"]
MIXED_VALUES = {"A b": 1.0, "C d": 2.0, "E_f": 3.5, "G h-i": 3.0}
READERS = {
    "ours": read_tree,
    "dendropy": lambda path: dendropy.Tree.get(path=path, schema="newick"),
    "biopython": lambda path: Phylo.read(path, "newick"),
}


def fit_brownian(tree, values=MASS):
    return GaussianTraitModel(tree, values, "BM").fit()


def get_labels(result):
    return result.ancestral_states()["label"].tolist()


def to_newick(tree):
    return tree.as_string("newick", suppress_rooting=True)


@pytest.mark.parametrize("name", ["clean.nwk", "revbayes.trees", "counts-above.nwk", "comment-in-label.nex"])
def test_file_variants_give_the_reference_fit(name):
    result = QBDTraitModel(read_tree(CASES / name, index=0), MASS, "BoundedBM").fit()
    assert result.log_likelihood == pytest.approx(-8.6279, abs=5e-5)
    assert result.params["sigma2"] == pytest.approx(0.38224, abs=5e-5)
    assert [label for label in get_labels(result) if label] == list(MASS.index)


@pytest.mark.parametrize("text", [MIXED, MIXED_NEXUS])
@pytest.mark.parametrize("schema", SCHEMAS)
def test_labels_keep_their_input_spelling(tmp_path, text, schema):
    tree = read_tree(write_tree_file(tmp_path, text))
    assert [tip.taxon.label for tip in tree.leaf_nodes()] == list(MIXED_VALUES)
    fit_brownian(copy.deepcopy(tree), MIXED_VALUES).save(tmp_path / "fit.json")
    result = load_result(tmp_path / "fit.json")
    assert get_labels(result) == MIXED_LABELS
    result.write(tmp_path / "out", schema=schema)
    assert get_labels(fit_brownian(read_tree(tmp_path / "out"), MIXED_VALUES)) == MIXED_LABELS
    if schema == "newick":
        assert re.sub(r"\[.*?\] ?|\.0", "", serialize_result(result, schema)).strip() == MIXED


def test_tables_keyed_by_taxon_follow_the_tree_and_their_files_follow_the_input(capsys):
    result = QBDTraitModel(read_tree(CASES / "clean.nwk"), MASS, "BoundedBM").evaluate([0.4])
    tip_labels = [tip.taxon.label for tip in result.tree.leaf_node_iter()]
    assert list(result.tip_likelihoods().columns) == list(result.simulate(rng=1).tips.index) == tip_labels
    assert main(["simulate", str(CASES / "clean.nwk"), "--model", "BM", "--params", "sigma2=1", "--seed", "1"]) == 0
    assert [line.split(",")[0] for line in capsys.readouterr().out.split()[1:]] == list(MASS.index)


def test_a_numbered_sampled_ancestor_is_translated(tmp_path):
    text = "#NEXUS\nbegin trees; translate 1 a, 2 b, 3 c, 4 d; tree t = [&R] (((1:1)4:1,2:1)1:1,3:2); end;"
    (tmp_path / "tree.nex").write_text(text)
    assert [node.label for node in read_tree(tmp_path / "tree.nex").internal_nodes()] == [None, "1", "d"]


def test_names_survive_a_handle_in_a_code_page(tmp_path):
    (tmp_path / "tree.nwk").write_text("((Müller:1,Łoś:1):1,c:2);", encoding="utf-8")
    result = fit_brownian(read_tree(tmp_path / "tree.nwk"), {"Müller": 1, "Łoś": 2, "c": 4})
    with open(tmp_path / "out.nex", "w", encoding="cp1252") as file:
        result.write(file=file)
    assert [taxon.label for taxon in read_tree(tmp_path / "out.nex").taxon_namespace] == ["Müller", "Łoś", "c"]


def test_renamed_taxon_is_reported_with_its_new_name():
    tree = read_tree(CASES / "clean.nwk")
    tree.taxon_namespace.get_taxon("Aus bus").label = "Zus"
    assert "Zus" in get_labels(fit_brownian(tree, MASS.rename({"Aus_bus": "Zus"})))


def test_tips_that_differ_only_in_quotes_stay_apart(tmp_path):
    result = fit_brownian(
        read_tree(write_tree_file(tmp_path, "((a_b:1,'a_b':1):1,c:2);")), {"a b": 1, "a_b": 2, "c": 4}
    )
    assert get_labels(result)[2:] == ["a b", "a_b", "c"]


def test_a_tree_read_by_dendropy_follows_its_convention():
    result = fit_brownian(READERS["dendropy"](CASES / "clean.nwk"))
    assert "Aus bus" in get_labels(result)
    assert "1 Aus_bus," in serialize_result(result)


@pytest.mark.parametrize("reader", READERS)
def test_three_children_at_an_unmarked_root_warn(tmp_path, reader):
    with pytest.warns(QBDWarning, match="three children.*unrooted"):
        unmarked_fit = fit_brownian(READERS[reader](CASES / "unrooted.nwk"))
    marked = write_tree_file(tmp_path, "[&R] " + (CASES / "unrooted.nwk").read_text())
    assert fit_brownian(READERS[reader](marked)).log_likelihood == unmarked_fit.log_likelihood


@pytest.mark.parametrize("schema", SCHEMAS)
def test_output_is_marked_as_rooted(tmp_path, schema):
    fit_brownian(read_tree(CASES / "clean.nwk")).write(tmp_path / "out", schema=schema)
    assert read_tree(tmp_path / "out").is_rooted


@pytest.mark.parametrize("reader", READERS)
def test_rounding_counts_as_zero_and_a_negative_length_does_not(tmp_path, reader):
    def fit_with_length(length):
        text = (CASES / "rounding-negative.nwk").read_text().replace("-4.4e-16", length)
        return fit_brownian(READERS[reader](write_tree_file(tmp_path, text))).log_likelihood

    assert fit_with_length("-4.4e-16") == fit_with_length("0")
    with pytest.raises(TreeError, match="has the length -1e-05"):
        fit_with_length("-1e-05")


@pytest.mark.parametrize(
    "text",
    [
        (CASES / "revbayes.trees").read_text(),
        f"# a run\nIteration\tpsi\trate[1]\n0\t[&R]{CLEAN}\t0.1\n10\t{CLEAN[:-1]}\t0.2\n",
        f"6 1\n{CLEAN}\n6 1\n{CLEAN}\n",
        f"Ann's trees (dated, 2020); best first:\n\n[a note\n(old)]\n{CLEAN}{CLEAN}",
    ],
)
def test_trees_among_other_text(tmp_path, text):
    first, _ = read_trees(write_tree_file(tmp_path, text))
    assert to_newick(first) == to_newick(read_tree(CASES / "clean.nwk"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"n\tpsi\tgene\n0\t{CLEAN}\t{CLEAN}\n", "columns 'psi', 'gene'"),
        (f"n\tx\tpsi\n0\t1\t{CLEAN}\n10\t2", "line 3.*2 columns"),
        (f"first {CLEAN}\n{CLEAN}", "line 1.*unexpected"),
    ],
)
def test_no_tree_is_silently_skipped(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read_tree(write_tree_file(tmp_path, text), index=0)


def test_comment_does_not_split_a_token(tmp_path):
    text = "#NEXUS\nbegin trees; trans[x]late 1 A_[x][y]b, 2 c; tree t = (1:0.[x]5,(2:1,d[&k=1]e:1):1); end;"
    tree = read_tree(write_tree_file(tmp_path, text))
    assert to_newick(tree).strip() == "(A_b:0.5,(c:1.0,de:1.0):1.0);"
    assert tree.leaf_nodes()[2].annotations.get_value("k") == "1"


@pytest.mark.parametrize("read", [read_tree, lambda path: dendropy.Tree.get(path=path, schema="nexus")])
def test_clock_rate_warns(read):
    with pytest.warns(QBDWarning, match=r"clockrate=0\.02.*per unit of the lengths as written"):
        result = fit_brownian(read(CASES / "clock-rate.nex"))
    assert result.params["sigma2"] == pytest.approx(50 * fit_brownian(read_tree(CASES / "clean.nwk")).params["sigma2"])


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml"])
def test_annotation_keys_survive(tmp_path, schema):
    result = fit_brownian(read_tree(CASES / "annotation-keys.nex"))
    result.write(path := tmp_path / "out", schema=schema)
    keys = {"prob(percent)", "prob+-sd", "!color", "height_95%_HPD"}
    assert keys <= set(read_tree(path).internal_nodes()[1].annotations.values_as_dict())
    if schema != "nexml":
        assert keys <= set(dendropy.Tree.get(path=path, schema=schema).internal_nodes()[1].annotations.values_as_dict())
    if schema == "newick":  # Biopython's Nexus reader takes no such key, in the case file either.
        assert "prob(percent)=98" in Phylo.read(path, schema).root.clades[0].comment


@pytest.mark.parametrize("read", [read_tree, lambda path: Phylo.read(path, "phyloxml")])
def test_taxonomy_and_events_survive(tmp_path, read):
    fit_brownian(read(CASES / "taxonomy.xml")).save(tmp_path / "fit.json")
    first = serialize_result(load_result(tmp_path / "fit.json"), "phyloxml")
    second = serialize_result(fit_brownian(read(write_tree_file(tmp_path, first))), "phyloxml")
    for text in (first, second):
        root = Phylo.read(io.StringIO(text), "phyloxml").root
        genus, species = root.clades[0], root.clades[0].clades[0]
        assert (root.events.speciations, genus.taxonomy.rank, genus.confidence.value) == (1, "genus", 98)
        assert (species.taxonomy.id.value, species.taxonomy.common_names) == ("101", ["little aus"])
        refs = [item.ref for item in genus.properties]
        assert len(refs) == len(set(refs))
        tags = [child.tag.partition("}")[2] for child in ElementTree.fromstring(text).find("*/{*}clade/{*}clade")]
        assert tags[:5] == ["name", "branch_length", "confidence", "taxonomy", "property"]
