import dendropy
import pytest

from dendropy_qbd import QBDWarning, Regimes, TreeError, read_traits, read_tree
from dendropy_qbd.io.tables.observations import read_observed_states
from dendropy_qbd.io.text.states import read_states, split_states
from dendropy_qbd.io.trees.adapters import wrap_tree

from ..support import EDGE_CASE_TREES, parse_newick

MATRIX = """#NEXUS
begin data; dimensions ntax=4 nchar=2; format datatype=standard symbols="012" missing=?;
charstatelabels 1 habit/water land 'in trees', 2 other;
matrix
a 01
b {12}0
c ?1
d (0 1) 0
; end;"""


def parse_states(*cells):
    return [sorted(parsed) for parsed in read_states(map(split_states, cells), "x")]


def read_regimes(tmp_path, text, name=None):
    (tmp_path / "tree.nwk").write_text(text)
    return Regimes.from_tree(read_tree(tmp_path / "tree.nwk"), name)


@pytest.mark.parametrize("cell", ["a&b", "a / b", "a+b", "{ab}", "(a b)", "(a,b)", "{a,b}", "a|b", ["a", "b"]])
def test_ambiguous_state_notations(cell):
    assert parse_states("a", "b", "b", cell)[-1] == ["a", "b"]


def test_a_name_whose_parts_are_no_states_stays_one():
    assert parse_states("forest", "trees/shrubs", "(2,R1)")[1:] == [["trees/shrubs"], ["(2,R1)"]]


def test_spelling_makes_no_difference():
    with pytest.warns(QBDWarning, match="taken as one state"):
        assert parse_states("forêt", "Fore\u0302t ", "forêt", "FOR ÊT") == [["forêt"]] * 4
    with pytest.warns(QBDWarning, match="'B', 'b' as 'b'"):
        assert parse_states("a", "b", "b", "a+B")[-1] == ["a", "b"]


def test_possible_typo_warns():
    with pytest.warns(QBDWarning, match="'forest.' occurs once"):
        parse_states("forest", "forest", "forest.")


def test_nexus_states_have_their_names(tmp_path):
    (tmp_path / "m.nex").write_text(MATRIX)
    assert list(read_traits(tmp_path / "m.nex")["habit"].fillna("?")) == ["water", "land|in trees", "?", "water|land"]


@pytest.mark.parametrize("as_sequences", [False, True])
def test_dendropys_matrix_and_its_nexml_agree(tmp_path, as_sequences):
    text = '#NEXUS\nbegin data; dimensions ntax=4 nchar=1; format datatype=standard symbols="012" missing=?;'
    matrix = dendropy.StandardCharacterMatrix.get(data=f"{text} matrix\na 0\nb 1\nc ?\nd 2\n; end;", schema="nexus")
    matrix.write(path=tmp_path / "m.xml", schema="nexml", markup_as_sequences=as_sequences)
    tree = wrap_tree(parse_newick(EDGE_CASE_TREES["balanced"]))
    for data in (matrix, read_traits(tmp_path / "m.xml")):
        parsed = read_observed_states(tree, data, "phases", "all", annotated_on=[])
        assert {tree.labels[node]: min(node_states) for node, node_states in parsed.items()} == {
            "a": "0",
            "b": "1",
            "d": "2",
        }


def test_map_with_reversed_segments_warns(tmp_path):
    with pytest.warns(QBDWarning, match="other order"):
        read_regimes(tmp_path, "(((A:{a,0.7:b,0.3},B:{a,1}):{a,1},D:{b,2}):{a,1},C:{a,0.5:b,2.5});")


def test_jump_history_allows_site_index_and_must_be_consistent(tmp_path):
    text = "(A:[&history_all={{1,0.5,b,a},{1,1.5,a,b}}]2,B:2);"
    assert read_regimes(tmp_path, text, "history_all").segments("A") == [("a", 0.5), ("b", 1.0), ("a", 0.5)]
    with pytest.raises(TreeError, match="does not fit the branch to 'A'"):
        read_regimes(tmp_path, text.replace("0.5,b", "0.5,c"), "history_all")
