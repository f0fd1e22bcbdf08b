import io

import pytest
from Bio import Phylo

from dendropy_qbd import FileError, TreeError, read_tree, read_trees, tree_from_edges

from ..support import parse_newick

TEXT = "(('Évo one':0.1234567890123456,b:1.5):0.5,(c:1e-07,d:2.0):0.3);"


def build_phyloxml():
    stream = io.StringIO()
    Phylo.write(Phylo.read(io.StringIO(TEXT), "newick"), stream, "phyloxml")
    return stream.getvalue()


FORMATS = {
    "newick": TEXT,
    "wrapped": TEXT.replace(",", ",\n  "),
    "no semicolon": TEXT[:-1],
    "nexus": parse_newick(TEXT).as_string("nexus"),
    "translated": parse_newick(TEXT).as_string("nexus", translate_tree_taxa=True),
    "nexml": parse_newick(TEXT).as_string("nexml").replace("ISO-8859-1", "UTF-8").replace("\\u00c9", "É"),
    "phyloxml": build_phyloxml(),
    "edges": "parent,child,distance\nr,x,0.5\nx,Évo one,0.1234567890123456\nx,b,1.5\nr,y,0.3\ny,c,1e-07\ny,d,2\n",
}


def write_tree_file(tmp_path, text, encoding="utf-8", newline="\n"):
    (path := tmp_path / "tree.txt").write_text(text, encoding=encoding, newline=newline)
    return path


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
@pytest.mark.parametrize("format_name", FORMATS)
def test_formats_are_recognised_by_content(tmp_path, format_name, encoding, newline):
    tree = read_tree(write_tree_file(tmp_path, FORMATS[format_name], encoding, newline))
    assert [tip.taxon.label for tip in tree.leaf_nodes()] == ["Évo one", "b", "c", "d"]
    assert [node.edge.length for node in tree][1:] == pytest.approx(
        [0.5, 0.1234567890123456, 1.5, 0.3, 1e-7, 2], rel=1e-12
    )


def test_multiple_trees_require_an_index(tmp_path):
    path = write_tree_file(tmp_path, "(a:1,b:1);\n(a:2,b:2);\n(b:3,a:3);\n")
    with pytest.raises(FileError, match="contains 3 trees"):
        read_tree(path)
    with pytest.raises(FileError, match="from 0 to 2"):
        read_tree(path, index=3)
    assert read_tree(path, index=1).length() == 4
    trees = list(read_trees(path))
    assert [tree.length() for tree in trees] == [2, 4, 6]
    assert trees[0].leaf_nodes()[0].taxon is trees[2].leaf_nodes()[1].taxon


def test_beast_comments_that_dendropy_misreads(tmp_path):
    tip = read_tree(write_tree_file(tmp_path, '(a[&n={{1,2},{3,4}},x={1},s="p,q"]:[&y=2]1,b:1);')).leaf_nodes()[0]
    assert tip.annotations.values_as_dict() == {"n": [["1", "2"], ["3", "4"]], "x": ["1"], "s": "p,q", "y": "2"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a:1,b:1):1,\nc:1;", "line 2.*unexpected end"),
        ("(a:1,b:x);", "branch to 'b' has the length 'x'"),
        ("(a:1,'b:1);", "never closed"),
        ("(a:1,a:1);", "more than one tip is called 'a'"),
        ("#NEXUS\nbegin taxa; end;", "contains no tree"),
        ("<phyloxml><phylogeny>", "not well-formed"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><phyloxml/>', "entities"),
        ("species,mass\na,1\n", "not a tree"),
    ],
)
def test_unreadable_tree_raises_specific_error(tmp_path, text, message):
    with pytest.raises((FileError, TreeError), match=message):
        read_tree(write_tree_file(tmp_path, text))


def test_a_missing_file(tmp_path):
    with pytest.raises(FileError, match="Cannot read"):
        read_tree(tmp_path / "absent.nwk")


@pytest.mark.parametrize(
    "edges", [[(1, 2, 1), (3, 2, 1)], [(1, 2, 1), (3, 4, 1)], [(1, 2, 1), (3, 4, 1), (4, 3, 1)]], ids=str
)
def test_edges_that_are_not_a_tree(edges):
    with pytest.raises(TreeError):
        tree_from_edges(edges)


@pytest.mark.parametrize("preamble", ["", "[tree #1]\n", "[comment] #NEXUS\n", "Bob's tree (final)\n\n"])
def test_nexus_header_is_optional(tmp_path, preamble):
    text = "BEGIN TAXA;\nTAXLABELS a b c;\nEND;\nBEGIN TREES;\nTREE 1 = [&R] ((1:1,2:1):1,3:2);\nEND;\n"
    (path := tmp_path / "tree.tre").write_text(preamble + text)
    assert read_tree(path).as_string("newick").strip() == "[&R] ((a:1.0,b:1.0):1.0,c:2.0);"
