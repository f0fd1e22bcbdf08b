"""SIMMAP files in and out, and in Debian's r-cran-phytools."""

import shutil

import dendropy
import pytest
from Bio import Phylo

from dendropy_qbd import (
    FileError,
    GaussianTraitModel,
    QBDWarning,
    Regimes,
    TreeError,
    datasets,
    load_result,
    read_tree,
    read_trees,
    tree_from_edges,
)

from ..inputs.test_regimes import get_history, load_mammal_history, parse_tree
from ..support import ROOT
from .test_interoperability import require_package, run_program

CASES = ROOT / "tests" / "data" / "cases"
# Prints each branch of each file: its tips, and its segments from parent to child.
READ_IN_PHYTOOLS = r"""
for (path in commandArgs(TRUE)) {
  map <- phytools::read.simmap(path, format = if (endsWith(path, ".nex")) "nexus" else "phylip")
  for (edge in seq_along(map$maps)) {
    below <- phytools::getDescendants(map, map$edge[edge, 2])
    tips <- map$tip.label[below[below <= length(map$tip.label)]]
    segments <- rbind(names(map$maps[[edge]]), sprintf("%.12f", map$maps[[edge]]))
    cat(path, paste(tips, collapse = ","), segments, sep = "\t")
    cat("\n")
  }
}
"""


@pytest.fixture
def tree_reader(tmp_path):
    def read(text):
        (tmp_path / "map").write_text(text)
        return read_tree(tmp_path / "map")

    return read


def get_stored_history(tree):
    return get_history(Regimes.from_tree(tree), tree)


@pytest.mark.parametrize("name", ["simmap-1.0.nex", "simmap-1.5.nex"])
def test_both_versions_hold_the_same_map(name):
    assert get_stored_history(read_tree(CASES / name)) == load_mammal_history()


def test_version_1_5_with_dendropy_and_biopython_readers():
    path = CASES / "simmap-1.5.nex"
    for tree in (dendropy.Tree.get(path=path, schema="nexus"), Phylo.read(path, "nexus")):
        assert get_stored_history(tree) == load_mammal_history()


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml"])
def test_a_map_survives_the_writers_of_dendropy(schema, tmp_path):
    options = {} if schema == "nexml" else {"suppress_annotations": False}
    datasets.load("mammals_painted").tree.write(path=tmp_path / "tree", schema=schema, **options)
    assert get_stored_history(read_tree(tmp_path / "tree")) == load_mammal_history()


def test_a_file_of_many_maps(tmp_path):
    (tmp_path / "maps").write_text("".join(f"(a:{{1,{n}:0,{4 - n}}},b: {{0, 4e0}});\n" for n in (1, 2, 3)))
    assert [Regimes.from_tree(tree).time["1"] for tree in read_trees(tmp_path / "maps")] == [1, 2, 3]


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml", "phyloxml"])
def test_a_mapped_tree_fits_and_keeps_its_map(schema, tmp_path):
    result, unpainted = (
        GaussianTraitModel(datasets.load(name).tree, "body_mass", transform="log").fit()
        for name in ("mammals_painted", "mammals")
    )
    assert result.log_likelihood == pytest.approx(unpainted.log_likelihood)
    result.annotate()
    result.save(tmp_path / "saved.json")
    load_result(tmp_path / "saved.json").write(tmp_path / "tree", schema=schema)
    assert get_stored_history(read_tree(tmp_path / "tree")) == load_mammal_history()


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("(a:{p,1},b:1);", TreeError, "'b' is not painted"),
        ("(a:{p,1:q,0},b:{p,1});", TreeError, "'q' has no length"),
        ("(a:[&map={p,1.2,q}]1,b:[&map={q}]1);", TreeError, "'a' add up to 1.2, but its length is 1"),
        ("(a:[&map={p,x,q}]1,b:[&map={q}]1);", TreeError, "'a' has the length 'x'"),
        ("(a[&simmap=p]:1,b[&simmap=p]:1);", TreeError, "'a' has no length"),
        ("(a:{p,-1},b:{p,1});", FileError, "line 1.*'a' has the length '-1'"),
        ("(a:{,1},b:{p,1});", FileError, "'a' has no regime"),
        ("(a:{p,1,b:{p,1});", FileError, "'a' has the length"),
    ],
)
def test_invalid_maps_raise_specific_errors(tree_reader, text, error, message):
    with pytest.raises(error, match=message):
        Regimes.from_tree(tree_reader(text))


@pytest.mark.parametrize("name", ["simmap-1.0.nex", "simmap-1.5.nex"])
def test_a_pruned_map_is_not_misread(name):
    tree = read_tree(CASES / name)
    tree.prune_taxa_with_labels(["U. maritimus", "U. arctos"])
    with pytest.raises(TreeError, match="americanus' add up to 5, but its length is 44"):
        Regimes.from_tree(tree)


def test_reversed_segments_warn(tree_reader):
    with pytest.warns(QBDWarning, match="other order"):
        Regimes.from_tree(tree_reader("((a:{q,1},b:{q,1}):{p,1:q,1},c:{p,3});"))


def test_the_regime_of_the_root_is_written(tmp_path):
    tree = parse_tree("((a[&h=wet]:1,b[&h=dry]:1)[&h=wet]:2,c[&h=wet]:3)[&h=dry];")
    regimes = Regimes.from_tree(tree, "h")
    regimes.write(tmp_path / "map")
    assert get_stored_history(read_tree(tmp_path / "map")) == get_history(regimes, tree)


def build_named_map(tip, regime):
    tree = tree_from_edges([("r", "x", 1), ("x", tip, 1), ("x", "b b", 1e-7), ("x", "7", 0), ("r", "c", 2)])
    return tree, Regimes.from_clades(tree, {regime: (tip, "b b")}, background="0", stem=1 / 3)


@pytest.mark.parametrize(
    ("tip", "regime", "name", "message"),
    [
        ("a,b", "p", "map", "tip 'a,b'"),
        ("a", "p:q", "map", "regime 'p:q'"),
        ("a", "p};", "map", "regime 'p};'"),
        ("b_b", "p", "map", "'b_b'"),
        ("a", "open water", "map.nex", "'open water'"),
        ("translated", "p", "map.nex", "'translated'"),
    ],
)
def test_names_that_the_format_cannot_hold_are_refused(tip, regime, name, message, tmp_path):
    with pytest.raises(FileError, match=message):
        build_named_map(tip, regime)[1].write(tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_written_maps_round_trip_and_load_in_phytools(tmp_path):
    mammals = datasets.load("mammals_painted").tree
    maps = {
        "mammals.simmap": (mammals, Regimes.from_tree(mammals)),
        "mammals.nex": (mammals, Regimes.from_tree(mammals)),
        "awkward.simmap": build_named_map("O'Brien's é=1", "open wäter_1+2"),
        "awkward.nex": build_named_map("é-1/2", "wäter_1+2"),
    }
    for name, (tree, regimes) in maps.items():
        regimes.write(tmp_path / name)
        assert get_stored_history(read_tree(tmp_path / name)) == get_history(regimes, tree)
    installed = 'nzchar(system.file(package = "phytools"))'
    require_package(shutil.which("Rscript") and "TRUE" in run_program("Rscript", "-e", installed), "r-cran-phytools")
    (tmp_path / "read.R").write_text(READ_IN_PHYTOOLS)
    actual = {name: {} for name in maps}
    for line in run_program("Rscript", "read.R", *maps, cwd=tmp_path, timeout=120).splitlines():
        name, tips, *cells = line.split("\t")
        segments = [(regime, round(float(length), 9)) for regime, length in zip(cells[::2], cells[1::2], strict=True)]
        actual[name][frozenset(tips.replace("_", " ").split(","))] = [pair for pair in segments if pair[1]]
    for name, (tree, regimes) in maps.items():
        branches = get_history(regimes, tree)[1]
        del branches[max(branches, key=len)]
        assert actual[name] == branches


def test_xml_suffix_is_rejected(tmp_path):
    with pytest.raises(FileError, match="no SIMMAP form"):
        build_named_map("a", "b")[1].write(tmp_path / "map.nexml")
