"""The tree as the engine traverses it. It depends on the data and the resolution, not on the parameters."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree

from .resolution import Resolution
from .transition_table import compute_stencils

FREE, POINT, RANGE = range(3)
"""What is known of a node's value."""

_TASK_NODES = 400  # Some milliseconds of work, which repays handing it to a thread.
_MIN_TASKS, _MIN_TASK_NODES = 6, 25  # A small tree is partitioned too, as its lattices may be large.


class Observations(NamedTuple):
    """By node of the user's tree. `low` and `high` are equal for a measurement, and NaN where nothing is known."""

    low: Floats
    high: Floats
    has_error: Flags  # Whether a measurement has an error.
    allowed: Flags  # By node and phase.


class Nodes(NamedTuple):
    """In preorder. Node 0 is the root or the start of the stem, and has no branch."""

    parent: Ints
    end: Ints  # One past the node's last descendant.
    length: Floats
    kind: Ints
    low: Floats
    high: Floats
    allowed: Flags
    first_knot: Ints
    knot_weights: Floats


@dataclass(frozen=True, eq=False)
class Outline:
    """Nodes at zero distance are one, and a measurement with error is a `POINT` at the end of a noisy branch."""

    parent: Ints
    length: Floats
    low: Floats
    high: Floats
    allowed: Flags
    measured_node: Ints  # The user's node whose measurement error is added to each branch, or -1.
    node_index: Ints  # The index of each of the user's nodes, or -1 if it was omitted.

    @property
    def data_node(self) -> Ints:
        """Like `node_index`, but the node that stores the data of each of the user's nodes."""
        data_node, has_error = self.node_index.copy(), self.measured_node >= 0
        data_node[self.measured_node[has_error]] = np.flatnonzero(has_error)
        return data_node

    def map_to_data_nodes(self, columns: Floats) -> Floats:
        """Reindex `columns` from the user's nodes to the nodes that store their values. Other entries are 0."""
        data_node = self.data_node
        is_observed = ~np.isnan(columns).any(axis=0) & (data_node >= 0)
        mapped = np.zeros((len(columns), len(self.parent)))
        mapped[:, data_node[is_observed]] = columns[:, is_observed]
        return mapped

    def divide_branches(self, pieces: Ints, stem: float) -> Outline:
        """Divide each branch into `pieces` equal pieces, below a stem. The stem is the branch of node 0."""
        pieces, length = pieces.copy(), self.length.copy()
        length[0] = stem
        pieces[0] = pieces[0] + 1 if stem else 1
        last = pieces.cumsum() - 1
        parent = np.arange(-1, last[-1])
        parent[(last - pieces + 1)[1:]] = last[self.parent[1:]]
        length[0] *= pieces[0] / max(pieces[0] - 1, 1)
        lengths = (length / pieces).repeat(pieces)
        lengths[0] = 0.0
        low, high = np.full((2, len(parent)), np.nan)
        allowed = np.ones((len(parent), self.allowed.shape[1]), dtype=bool)
        measured_node = np.full(len(parent), -1)
        low[last] = self.low
        high[last] = self.high
        allowed[last] = self.allowed
        measured_node[last] = self.measured_node
        node_index = np.where(self.node_index < 0, -1, last[self.node_index])
        return Outline(parent, lengths, low, high, allowed, measured_node, node_index)


def build_outline(tree: FlatTree, observations: Observations, *, every_node: bool) -> Outline:
    """Build the outline. Without `every_node`, omit subtrees with no data, and merge noisy tips with their data."""
    anchor, size = tree.anchor, len(tree)
    low, high = np.full((2, size), np.nan)
    is_error_free = ~np.isnan(observations.low) & ~observations.has_error
    np.fmax.at(low, anchor[is_error_free], observations.low[is_error_free])
    np.fmin.at(high, anchor[is_error_free], observations.high[is_error_free])
    allowed = np.ones_like(observations.allowed)
    restricted = ~observations.allowed.all(axis=1)
    np.logical_and.at(allowed, anchor[restricted], observations.allowed[restricted])

    needed = np.ones(size, dtype=bool) if every_node else tree.mark_ancestors(~np.isnan(observations.low) | restricted)
    needed &= anchor == np.arange(size)
    needed[0] = True
    retained = np.flatnonzero(needed)
    parent_anchor = anchor[tree.parent]

    noisy = np.flatnonzero(observations.has_error)
    measured_node = np.full(size, -1)
    if not every_node:
        anchors = anchor[noisy]
        child_count = np.bincount(np.concatenate([parent_anchor[retained[1:]], anchors]), minlength=size)
        is_leaf = (child_count[anchors] == 1) & np.isnan(low[anchors]) & (anchors > 0)
        measured_node[anchors[is_leaf]] = noisy[is_leaf]
        low[anchors[is_leaf]] = high[anchors[is_leaf]] = observations.low[noisy[is_leaf]]
        noisy = noisy[~is_leaf]

    # Each remaining measurement follows the node that it measures, which keeps the preorder.
    order = np.argsort(np.concatenate([retained, anchor[noisy]]), kind="stable")
    position = np.full(size, -1)
    position[retained] = np.argsort(order)[: len(retained)]
    parent = position[np.concatenate([parent_anchor[retained], anchor[noisy]])][order]
    parent[0] = -1
    return Outline(
        parent=parent,
        length=np.concatenate([tree.length[retained], np.zeros(len(noisy))])[order],
        low=np.concatenate([low[retained], observations.low[noisy]])[order],
        high=np.concatenate([high[retained], observations.low[noisy]])[order],
        allowed=np.concatenate([allowed[retained], np.ones_like(allowed[noisy])])[order],
        measured_node=np.concatenate([measured_node[retained], noisy])[order],
        node_index=position[anchor],
    )


class Skeleton:
    """An outline prepared for the kernels. Values are relative to `center`, which reduces rounding error."""

    def __init__(self, outline: Outline, center: float, resolution: Resolution) -> None:
        self.outline, self.center, self.resolution = outline, center, resolution
        end = FlatTree(outline.parent, outline.length).subtree_end
        kind = np.where(np.isnan(outline.low), FREE, np.where(outline.low < outline.high, RANGE, POINT))
        lengths = outline.length if outline.length.any() else np.ones(len(end))
        first, weights = compute_stencils(lengths, resolution.per_octave, resolution.taps)
        first_knot = first.astype(np.int64)
        self.knots = int(first_knot.min()), int(first_knot.max()) + resolution.taps - 1
        low, high = outline.low - center, outline.high - center
        self.nodes = Nodes(outline.parent, end, outline.length, kind, low, high, outline.allowed, first_knot, weights)

    def __len__(self) -> int:
        return len(self.nodes.parent)

    def subtract_offsets(self, offsets: Floats) -> Skeleton:
        """Return a copy with `offsets` subtracted from the nodes' values."""
        other, outline = copy(self), self.outline
        other.outline = replace(outline, low=outline.low - offsets, high=outline.high - offsets)
        other.nodes = self.nodes._replace(low=self.nodes.low - offsets, high=self.nodes.high - offsets)
        other.height, other.root_children, other.tasks = self.height, self.root_children, self.tasks
        return other

    @cached_property
    def height(self) -> float:
        return float(FlatTree(self.nodes.parent, self.nodes.length).depth.max())

    @cached_property
    def root_children(self) -> Ints:
        return np.flatnonzero(self.nodes.parent == 0)

    @cached_property
    def tasks(self) -> tuple[list[Ints], Ints]:
        """Independent sets of whole subtrees, and the nodes above them. Neither depends on the threads."""
        index = np.arange(len(self))
        size = min(max(len(self) // _MIN_TASKS, _MIN_TASK_NODES), _TASK_NODES)
        large = self.nodes.end - index > size
        large[0] = True
        small = index[~large]
        begins_subtree = np.flatnonzero(large[self.nodes.parent[small]])
        _, task_starts = np.unique(begins_subtree // size, return_index=True)
        return np.split(small, begins_subtree[task_starts[1:]]), index[large][1:]
