import copy
import pickle

import pytest

from dendropy_qbd.io.trees.adapters import wrap_tree

from ..support import EDGE_CASE_TREES, parse_newick


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda source: pickle.loads(pickle.dumps(source))])
def test_a_copy_finds_its_own_nodes(duplicate):
    source = wrap_tree(parse_newick(EDGE_CASE_TREES["balanced"]))
    assert len(source.index_of_node) == 7
    copied = duplicate(source)
    assert [copied.index_of_node[id(node)] for node in copied.original] == list(range(7))


def test_read_current_reflects_in_place_changes():
    source = wrap_tree(parse_newick(EDGE_CASE_TREES["balanced"]))
    source.original.scale_edges(2)
    assert (source.shape.length[1], source.read_current().shape.length[1]) == (0.5, 1.0)
