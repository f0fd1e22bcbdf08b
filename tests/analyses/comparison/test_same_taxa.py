import pytest

from dendropy_qbd import TreeError, compare, datasets

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


def load_trees():
    tree, traits = datasets.load("mammals")
    pruned = tree.extract_tree_with_taxa([tip.taxon for tip in tree.leaf_nodes()[:19]])
    return tree, pruned, traits["body_mass"]


@pytest.mark.parametrize(("index", "burnin"), [(0, None), (2, None), (1, 1), (2, 1)])
def test_a_tree_that_lacks_taxa_is_named(index, burnin):
    tree, pruned, masses = load_trees()
    trees = [pruned if position == index else tree for position in range(3)]
    with pytest.raises(TreeError, match=f"Tree {index} lacks"):
        compare(trees, masses, ["BM", "White"], transform="log", burnin=burnin, n_jobs=1)


def test_tips_without_data_may_differ():
    tree, pruned, masses = load_trees()
    observed = masses[[tip.taxon.label for tip in pruned.leaf_nodes()]]
    comparison = compare([tree, pruned], observed, ["BM", "White"], transform="log", n_jobs=1)
    assert comparison["BM"].table["n"].tolist() == [19, 19]
