"""A tree as arrays, which are safe to pickle and to walk at any depth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Flags, Floats, Ints
from .compilation import kernel


@kernel
def _accumulate_depths(parent: Ints, depth: Floats) -> None:
    for node in range(1, len(parent)):
        depth[node] += depth[parent[node]]


@kernel
def _accumulate_subtree_ends(parent: Ints, ends: Ints) -> None:
    for node in range(len(parent) - 1, 0, -1):
        ends[parent[node]] = max(ends[parent[node]], ends[node])


@dataclass(frozen=True, eq=False)
class FlatTree:
    """Nodes in preorder. The root is node 0, with parent -1, and its length is the stem."""

    parent: Ints
    length: Floats

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def is_tip(self) -> Flags:
        return np.bincount(self.parent[1:], minlength=len(self)) == 0

    @cached_property
    def depth(self) -> Floats:
        """Distance from the root."""
        depth = self.length.astype(float)
        depth[0] = 0.0
        _accumulate_depths(self.parent, depth)
        return depth

    @cached_property
    def anchor(self) -> Ints:
        """The highest node at zero distance from each node. Nodes with one anchor share their state."""
        anchor = np.arange(len(self))
        for node in np.flatnonzero(self.length[1:] == 0) + 1:
            anchor[node] = anchor[self.parent[node]]
        return anchor

    @cached_property
    def subtree_end(self) -> Ints:
        """Each node's descendants are the nodes after it, up to but not including this one."""
        ends = np.arange(1, len(self) + 1)
        _accumulate_subtree_ends(self.parent, ends)
        return ends

    def compute_mrca_depths(self, nodes: Ints) -> Floats:
        """Return the depth of the common ancestor of each of `nodes`, in preorder, and the next."""
        # It is the highest parent of any node after the first, up to the second.
        return np.minimum.reduceat(self.depth[self.parent[: nodes[-1] + 1]], nodes[:-1] + 1)

    def compute_distances_to_next(self, nodes: Ints) -> Floats:
        """Return the path length from each of `nodes`, in preorder, to the next."""
        return self.depth[nodes[1:]] + self.depth[nodes[:-1]] - 2 * self.compute_mrca_depths(nodes)

    def mark_ancestors(self, marked: Flags) -> Flags:
        """Return whether each node is `marked` or has a marked descendant."""
        is_marked, parent = marked.tolist(), self.parent.tolist()
        for node in range(len(self) - 1, 0, -1):
            if is_marked[node]:
                is_marked[parent[node]] = True
        return np.array(is_marked)
