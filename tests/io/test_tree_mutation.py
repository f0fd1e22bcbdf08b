"""Results whose tree was changed in place, or that were copied."""

import copy
import io
import pickle

import dendropy
import numpy as np
import pytest
from Bio import Phylo

from dendropy_qbd import GaussianTraitModel, ModelError, TreeError

from ..support import EDGE_CASE_TREES, VALUES, get_clade_labels, index_by_clade


def find_tip(tree, label):
    return tree.find_node_with_taxon_label(label)


def swap_taxa(tree):
    first, second = find_tip(tree, "U. arctos"), find_tip(tree, "P. leo")
    first.taxon, second.taxon = second.taxon, first.taxon


def extend_one_branch(tree):
    find_tip(tree, "P. leo").edge.length += 0.001


CHANGES = [
    (lambda tree: tree.reroot_at_node(find_tip(tree, "P. leo").parent_node), "rerooted"),
    (lambda tree: tree.reroot_at_edge(find_tip(tree, "P. leo").edge, 1, 1), "rerooted"),
    (lambda tree: tree.reseed_at(find_tip(tree, "P. leo").parent_node), "rerooted"),
    (lambda tree: tree.prune_taxa_with_labels(["P. leo"]), "pruned.*P..leo"),
    (lambda tree: tree.seed_node.new_child(label="new", edge_length=1), "gained 1 tip"),
    (lambda tree: find_tip(tree, "P. leo").parent_node.edge.collapse(), "rearranged"),
    (lambda tree: tree.scale_edges(2), "rescaled"),
    (extend_one_branch, "rescaled.*P..leo"),
    (swap_taxa, "has replaced"),
]


@pytest.mark.parametrize(("change", "message"), CHANGES)
def test_a_changed_tree_is_refused_and_left_alone(two_rate_result, tmp_path, change, message):
    change(two_rate_result.tree)
    for operation in (
        two_rate_result.annotate,
        lambda: two_rate_result.annotate(two_rate_result.tree),
        lambda: two_rate_result.write(tmp_path / "t"),
    ):
        with pytest.raises(TreeError, match=message):
            operation()
    assert not list(tmp_path.iterdir())
    assert not two_rate_result.tree.seed_node.annotations.get_value("body_mass_mean")


def test_a_changed_biopython_tree_is_refused():
    tree = Phylo.read(io.StringIO(EDGE_CASE_TREES["fossils"]), "newick")
    result = GaussianTraitModel(tree, VALUES).evaluate([1.0])
    tree.ladderize(reverse=True)
    assert result.annotate() is tree
    tree.prune("a")
    with pytest.raises(TreeError, match="pruned"):
        result.annotate()


def test_reordered_children_keep_their_values_and_their_new_order(two_rate_result):
    expected, tree, file = index_by_clade(two_rate_result, "mean"), two_rate_result.tree, io.StringIO()
    for node in tree.internal_nodes():
        node.set_child_nodes(node.child_nodes()[::-1])
    two_rate_result.write(file=file)
    two_rate_result.annotate()
    written = dendropy.Tree.get(data=file.getvalue(), schema="nexus")
    for annotated_tree in (tree, written):
        assert {
            get_clade_labels(node): float(node.annotations.get_value("body_mass_mean")) for node in annotated_tree
        } == expected
    assert list(map(get_clade_labels, written)) == list(map(get_clade_labels, tree))


def test_a_renamed_tip_is_written_under_its_new_name(two_rate_result):
    find_tip(two_rate_result.tree, "P. leo").taxon.label = "lion"
    two_rate_result.write(file=(file := io.StringIO()), schema="newick")
    assert "lion[" in file.getvalue()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_copied_result_finds_its_own_nodes(two_rate_result, duplicate):
    expected = [two_rate_result.posterior(node) for node in two_rate_result.tree]
    copied = duplicate(two_rate_result)
    np.testing.assert_array_equal([copied.posterior(node) for node in copied.tree], expected)
    assert list(copied.ancestral_states()["node"]) == list(copied.tree)
    assert copied.annotate() is copied.tree


@pytest.mark.parametrize("value", [("U. arctos", "P. leo"), ["P. leo"], "P. leo", 2, 0.5])
def test_transformed_must_be_boolean(two_rate_result, value):
    with pytest.raises(ModelError, match="True or False"):
        two_rate_result.ancestral_states(value)


def test_a_simulation_on_the_changed_tree_uses_it_as_it_is(two_rate_result):
    two_rate_result.tree.prune_taxa_with_labels(["P. leo"])
    assert len(two_rate_result.simulate(two_rate_result.tree, rng=1).tips) == 48
