"""Finding the clades of a target tree in the trees of a sample."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd.io.trees.source import SourceTree


class SharedNodes(NamedTuple):
    """The nodes that a tree shares with the target, by their indices in each."""

    target_indices: Ints
    tree_indices: Ints


def _index_clades(tree: SourceTree, tip_positions: dict[int, int]) -> dict[tuple[int, int, int], int]:
    """Index the nodes whose tips are contiguous in the target's tip order, as those of its clades are.

    `tip_positions` maps each tip to its position in the target; other tips are ignored. A key holds the first position,
    the tip count, and 0 for the common ancestor or 1, 2, … for the unbranched nodes above it.
    """
    parents, node_count = tree.shape.parent, len(tree.nodes)
    child_counts = Counter(parents)
    first = [max(tip_positions.values(), default=0)] * node_count
    last, count, rank = [0] * node_count, [0] * node_count, [0] * node_count
    for tip, position in tip_positions.items():
        first[tip], last[tip], count[tip] = position, position, 1
    node_by_key: dict[tuple[int, int, int], int] = {}
    for node in reversed(range(node_count)):
        if count[node] and last[node] - first[node] + 1 == count[node]:
            node_by_key.setdefault((first[node], count[node], rank[node]), node)
        if node and count[node]:
            parent = parents[node]
            first[parent], last[parent] = min(first[parent], first[node]), max(last[parent], last[node])
            count[parent] += count[node]
            rank[parent] = rank[node] + 1 if child_counts[parent] == 1 else 0
    return node_by_key


class TargetClades:
    """The clades of a target tree. Tips are matched by name, regardless of node order and taxon namespace."""

    def __init__(self, source: SourceTree) -> None:
        self.source = source
        self._tip_positions = {tip: position for position, tip in enumerate(source.tips)}
        self._clades = _index_clades(source, self._tip_positions)

    def _match_tips(self, tree: SourceTree) -> dict[int, int]:
        if tree.original is self.source.original:
            return self._tip_positions
        tip_positions = {}
        for tip in tree.tips:
            with suppress(TraitError):  # An ambiguous name matches nothing.
                if (target_tip := self.source.tip_names.find_node(tree.labels[tip] or "")) is not None:
                    tip_positions[tip] = self._tip_positions[target_tip]
        return tip_positions

    def find_shared_nodes(self, tree: SourceTree) -> SharedNodes:
        tree_clades = _index_clades(tree, self._match_tips(tree))
        pairs = [(self._clades[key], node) for key, node in tree_clades.items() if key in self._clades]
        return SharedNodes(*np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy())
