"""Making regimes, and matching them to a tree. The mammals' map was painted and written by phytools 1.5-1."""

import io
import pickle

import dendropy
import numpy as np
import pytest
from Bio import Phylo

from dendropy_qbd import QBDWarning, Regimes, TreeError, datasets, read_tree, tree_from_edges
from dendropy_qbd.io.trees.adapters import wrap_tree

CLADES = {"carnivore": ("U._maritimus", "P._leo"), "bear": ("U._maritimus", "U._americanus")}
SMALL_NEWICK = "((a:1,b:1)x:2,(c:2,d:0.5)y:1)r;"


def parse_tree(text=SMALL_NEWICK):
    return dendropy.Tree.get(data=text, schema="newick", rooting="force-rooted")


def get_history(regimes, tree):
    """Return the root's regime and the segments above each clade, independently of the node order."""
    source = wrap_tree(tree)
    painting = regimes.map_to_tree(source)
    clades = [set() for _ in source.nodes]
    for node in reversed(range(len(clades))):
        clades[node] = clades[node] or {source.labels[node].replace("_", " ")}
        clades[max(source.shape.parent[node], 0)] |= clades[node]
    segments = {frozenset(clade): [] for clade in clades}
    for node, regime, length in zip(painting.node, painting.regime, painting.length, strict=True):
        if length:
            segments[frozenset(clades[node])].append((painting.names[regime], round(length, 9)))
    return painting.names[painting.root_regime], segments


def load_mammal_history():
    tree = datasets.load("mammals_painted").tree
    return get_history(Regimes.from_tree(tree), tree)


@pytest.mark.parametrize("stem", [{"bear": 0.8, "carnivore": 0.25}, [0.25, 0.8]])
def test_clades_give_the_map_of_phytools(stem):
    tree = datasets.load("mammals").tree
    regimes = Regimes.from_clades(tree, CLADES, background="herbivore", stem=stem)
    assert regimes.names == ("bear", "carnivore", "herbivore")
    assert regimes.time.tolist() == pytest.approx([43.2, 309.3, 553.0])
    assert get_history(regimes, tree) == load_mammal_history()


def test_a_regime_may_arise_twice_or_on_one_tip():
    regimes = Regimes.from_clades(parse_tree(), {"p": [("a", "b"), ("d",)], "q": "c"}, background="o", stem=0.5)
    assert regimes.time.to_dict() == {"o": 3.25, "p": 3.25, "q": 1.0}
    assert regimes.segments("x") == [("o", 1.0), ("p", 1.0)]
    assert regimes.segments("r") == []


def test_ages_are_before_the_latest_tip():
    regimes = Regimes.from_ages(parse_tree(), [1, 2.5])
    assert regimes.names == ("before_2.5", "2.5_to_1", "after_1")
    assert regimes.segments("x") == [("before_2.5", 0.5), ("2.5_to_1", 1.5)]
    assert regimes.segments("a") == [("after_1", 1.0)]
    assert regimes.segments("d") == [("2.5_to_1", 0.5)]
    assert Regimes.from_ages(parse_tree(), [1, 2.5], ["warm", "cold", "warm"]).time.to_dict() == {
        "warm": 4,
        "cold": 3.5,
    }


@pytest.mark.parametrize("seed", range(5))
def test_slices_hold_the_overlap_of_each_branch_with_them(seed):
    rng = np.random.default_rng(seed)
    tree = tree_from_edges([(rng.integers(n), n, rng.exponential() * rng.choice([0, 1, 1])) for n in range(1, 60)])
    tree.calc_node_root_distances()
    height = max(node.root_distance for node in tree)
    cuts = np.array([0, *np.sort(rng.uniform(0, height, 4)), height])
    spans = [(node.parent_node.root_distance, node.root_distance) for node in tree if node.parent_node]
    expected = sum(np.diff(cuts.clip(start, end)) for start, end in spans)
    assert Regimes.from_ages(tree, height - cuts[1:-1]).time.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("read", [parse_tree, lambda text: Phylo.read(io.StringIO(text), "newick")])
def test_annotations_paint_the_branch_above(read):
    tree = read("((a[&h=wet]:1,b[&h=dry]:1)[&h=wet]:2,c[&h=wet]:3)[&h=dry];")
    regimes = Regimes.from_tree(tree, "h")
    assert regimes.time.to_dict() == {"dry": 1, "wet": 6}
    assert get_history(regimes, tree)[0] == "dry"


def test_labels_paint_the_branch_above():
    tree = parse_tree("((a:1,b:1)wet:2,c:3)dry;")
    with pytest.warns(QBDWarning, match="its parent's regime"):
        assert Regimes.from_tree(tree, "label").time.to_dict() == {"dry": 3, "wet": 4}
    for tip in tree.leaf_nodes():
        tip.label = "dry"
    assert Regimes.from_tree(tree, "label").time.to_dict() == {"dry": 5, "wet": 2}


def test_regimes_serve_for_copies_in_any_order():
    tree = datasets.load("mammals_painted").tree
    regimes = Regimes.from_tree(tree)
    reordered = tree.clone(2)
    reordered.ladderize(ascending=False)
    for copy in (tree.clone(1), reordered, pickle.loads(pickle.dumps(tree))):
        assert get_history(regimes, copy) == get_history(Regimes.from_tree(copy), copy) == load_mammal_history()
    biopython = Phylo.read(io.StringIO(reordered.as_string("newick", suppress_rooting=True)), "newick")
    assert get_history(pickle.loads(pickle.dumps(regimes)), biopython) == load_mammal_history()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("((a:1,b:1):2,(c:2,e:0.5):1);", "lacks 'e'"),
        ("(a:1,b:1);", "also has 'c', 'd'"),
        ("((a:1,c:1):2,(b:2,d:0.5):1);", "other clades"),
        ("(a:1,b:1,(c:2,d:0.5):1);", "other clades"),
        ("((a:1,b:1):2,(c:2,d:0.6):1);", "'d' add up to 0.5, but its length is 0.6"),
    ],
)
def test_another_tree_is_refused(other, message):
    with pytest.raises(TreeError, match=message):
        Regimes.from_ages(parse_tree(), 1).map_to_tree(wrap_tree(parse_tree(other)))


def test_rounded_lengths_are_taken_from_the_fitted_tree():
    painting = Regimes.from_ages(parse_tree(), 1).map_to_tree(
        wrap_tree(parse_tree(SMALL_NEWICK.replace("c:2", "c:2.00001")))
    )
    assert painting.branch_length.tolist() == pytest.approx([0, 2, 1, 1, 1, 2.00001, 0.5], abs=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: Regimes.from_clades(t, {"p": ("a", "z")}, background="o"), "'z', in the clade of 'p'"),
        (lambda t: Regimes.from_clades(t, {"p": ()}, background="o"), "'p' names no tip"),
        (lambda t: Regimes.from_clades(t, {"p": ("a", "c")}, background="o"), "'p' is the whole tree"),
        (lambda t: Regimes.from_clades(t, {"p": "a", "q": "a"}, background="o"), "'p' and 'q' are the same"),
        (lambda t: Regimes.from_clades(t, {"p": "a"}, background="o", stem=0), "'p' has no length"),
        (lambda t: Regimes.from_clades(t, {"p": "a"}, background="o", stem=2), "stem of 'p' is 2"),
        (lambda t: Regimes.from_clades(t, {"p": "a"}, background="o", stem={"q": 1}), "stem names 'q'"),
        (lambda t: Regimes.from_ages(t, 3), "age 3 leaves a regime with no length"),
        (lambda t: Regimes.from_ages(t, [1, 1]), "age 1 is duplicated"),
        (lambda t: Regimes.from_ages(t, 1, ["old"]), "make 2 slices"),
        (lambda t: Regimes.from_ages(t, 1).segments("z"), "no node called 'z'"),
        (lambda t: Regimes.from_tree(t), "no SIMMAP segments"),
        (lambda t: Regimes.from_tree(t, "habitat"), "annotation 'habitat'"),
        (lambda _: Regimes.from_tree(parse_tree("(a[&h=1]:1,b:1);"), "h"), "'b' is not painted"),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(TreeError, match=message):
        make(parse_tree())


def test_a_deep_tree_is_painted_written_and_read(tmp_path):
    depth = 3000
    tree = tree_from_edges([(f"n{n}", child, 1) for n in range(depth) for child in (f"t{n}", f"n{n + 1}")])
    Regimes.from_clades(tree, {"deep": ("t1000", "t2999")}, background="base", stem=0.5).write(tmp_path / "map")
    time = Regimes.from_tree(read_tree(tmp_path / "map")).time
    assert time.to_dict() == {"base": 1999.5, "deep": 4000.5}
