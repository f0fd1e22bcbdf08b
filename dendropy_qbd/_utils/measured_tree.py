"""A tree with all of its nodes, on which every model has the likelihood of the tree pruned to the measured nodes."""

from dataclasses import dataclass

import numpy as np

from .arrays import Flags, Floats, Ints
from .flat_tree import FlatTree


@dataclass(frozen=True, eq=False)
class MeasuredTree(FlatTree):
    """The process starts at `root_index`, so the branches above that node have length 0.

    Their lengths are added to the unmeasured clades that split from them, which preserves all tip-to-tip distances.
    """

    root_index: int
    measured_height: float
    """The maximum depth of a measured node."""
    distance_above_root: Floats
    """For each ancestor of `root_index`, its original distance from that node. 0 for other nodes."""
    merged_branch: Ints
    """By node. Branches that pruning joins into one have the same value."""


def get_root_index(tree: FlatTree) -> int:
    """Return the node at which the process starts."""
    return tree.root_index if isinstance(tree, MeasuredTree) else 0


def get_measured_height(tree: FlatTree) -> float:
    """Return the height after pruning."""
    return tree.measured_height if isinstance(tree, MeasuredTree) else float(tree.depth.max())


def get_merged_lengths(tree: FlatTree) -> Floats:
    """Return, for each branch, the length of the branch that contains it after pruning."""
    if not isinstance(tree, MeasuredTree):
        return tree.length
    return np.bincount(tree.merged_branch, tree.length)[tree.merged_branch].astype(float, copy=False)


def find_common_ancestor(tree: FlatTree, is_measured: Flags) -> int:
    """Return the most recent common ancestor of the measured nodes."""
    first, last = np.flatnonzero(is_measured)[[0, -1]]
    return int(np.flatnonzero(tree.subtree_end[: first + 1] > last)[-1])


def find_root_index(tree: FlatTree, is_measured: Flags, is_exact: Flags) -> int:
    """Return the node at which the process starts: the common ancestor of the measured nodes.

    Return 0 if `tree` has a stem, or if that ancestor has an exact value, on which the likelihood would be conditional.
    """
    ancestor = find_common_ancestor(tree, is_measured)
    return 0 if tree.length[0] or tree.anchor[ancestor] in tree.anchor[is_exact] else ancestor


def _merge_branches(tree: FlatTree, is_measured: Flags, is_retained: Flags) -> Ints:
    """Join the branches on both sides of each unmeasured node that pruning reduces to one child."""
    child_count = np.bincount(tree.parent[1:], minlength=len(tree))
    retained_child_count = np.bincount(tree.parent[1:], is_retained[1:], len(tree))
    is_suppressed = (child_count > 1) & (retained_child_count == 1) & ~is_measured
    is_suppressed[0] = False  # The stem is never rescaled.
    merged_branch = np.arange(len(tree))
    for node in np.flatnonzero(is_retained[1:] & is_suppressed[tree.parent[1:]]) + 1:
        merged_branch[node] = merged_branch[tree.parent[node]]
    return merged_branch


def build_measured_tree(tree: FlatTree, is_measured: Flags, root_index: int, *, limit_depth: bool = False) -> FlatTree:
    """Return a `MeasuredTree`, or `tree` itself if pruning would remove no node.

    `root_index` is a common ancestor of the measured nodes. With `limit_depth`, unmeasured branches are truncated at
    the measured height.
    """
    is_retained = tree.mark_ancestors(is_measured)
    if is_retained.all():
        return tree
    is_on_path = (np.arange(len(tree)) <= root_index) & (root_index < tree.subtree_end)
    distance_above_root = np.where(is_on_path, tree.depth[root_index] - tree.depth, 0.0)
    length = tree.length.astype(float)
    length[1:] = np.where(is_on_path[1:], 0.0, length[1:] + distance_above_root[tree.parent[1:]])
    depth = FlatTree(tree.parent, length).depth
    height = float(depth[is_measured].max())
    if limit_depth:
        length = np.where(is_retained, length, np.clip(height - depth[tree.parent], 0.0, length))
    merged_branch = _merge_branches(tree, is_measured, is_retained)
    return MeasuredTree(tree.parent, length, root_index, height, distance_above_root, merged_branch)
