"""Making a problem's likelihood independent of the tips that have no data."""

from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import MeasuredTree, build_measured_tree, find_root_index
from dendropy_qbd.data.discrete import Discrete
from dendropy_qbd.models.painting import Painting

from .base.problem import Problem


def build_ancestor_star(tree: MeasuredTree) -> tuple[MeasuredTree, Ints]:
    """Return a star tree with the lengths `tree.distance_above_root`, and each node's index in it."""
    # Entry 0 is the stem, so node 0 is swapped with `root_index`, whose distance is 0.
    order = np.arange(len(tree))
    order[[0, tree.root_index]] = tree.root_index, 0
    parent = np.append(-1, np.zeros(len(tree) - 1, dtype=np.int64))
    star = replace(tree, parent=parent, length=tree.distance_above_root[order], merged_branch=np.arange(len(tree)))
    return star, order


def compute_excess_depth(tree: MeasuredTree) -> Floats:
    """Return each node's depth in `tree`, minus its signed time since `tree.root_index` in the original tree."""
    distance, excess_depth = tree.distance_above_root, np.zeros(len(tree))
    for ancestor in (*np.flatnonzero(distance).tolist(), tree.root_index):
        excess_depth[ancestor : tree.subtree_end[ancestor]] = 2 * distance[ancestor]
    return excess_depth - distance


def rescale_painting(painting: Painting, tree: FlatTree) -> Painting:
    """Return `painting` with the branch lengths of `tree`. The segments of a zero-length branch get equal lengths."""
    weights = np.where(painting.branch_length[painting.node] > 0, painting.length, 1.0)
    fractions = weights / np.bincount(painting.node, weights)[painting.node]
    return replace(painting, length=fractions * tree.length[painting.node])


def restrict_to_measured(problem: Problem, *, keep_root: bool = False) -> Problem:
    """Return the problem with the likelihood of the pruned tree. Node indices do not change.

    A node with an observed phase counts as measured. With `keep_root`, the process starts at the original root.
    """
    data, tree = problem.data, problem.data.tree
    if isinstance(tree, MeasuredTree) or data.known.sum() < 2:
        return problem
    is_discrete = isinstance(data.observation, Discrete)  # Its residual variance is defined at the tree's height.
    is_measured = data.known | np.isin(np.arange(len(tree)), list(data.phases))
    is_exact = data.known & (data.known_errors == 0) & (not is_discrete)
    root_index = 0 if keep_root else find_root_index(tree, is_measured, is_exact)
    measured_tree = build_measured_tree(tree, is_measured, root_index, limit_depth=is_discrete)
    return problem if measured_tree is tree else problem.with_data(replace(data, tree=measured_tree))
