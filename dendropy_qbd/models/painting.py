"""Known regimes along the branches of a flat tree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Painting:
    """The segments of node `v`, in preorder, are `offsets[v]:offsets[v + 1]`, ordered from parent to child.

    The root has none. Every other node has at least one, and their lengths, which may be 0, sum to its branch length.
    `regime` and `root_regime` are indices into `names`.
    """

    names: tuple[str, ...]
    offsets: Ints
    regime: Ints
    length: Floats
    root_regime: int

    @cached_property
    def node(self) -> Ints:
        """The child node of each segment's branch."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def node_regimes(self) -> Ints:
        """The regime at each node."""
        return np.append(self.root_regime, self.regime[self.offsets[2:] - 1])

    @cached_property
    def time(self) -> Floats:
        """The total length in each regime."""
        return np.bincount(self.regime, self.length, minlength=len(self.names)).astype(float)

    @cached_property
    def branch_length(self) -> Floats:
        """The sum of each node's segments."""
        return np.bincount(self.node, self.length, minlength=len(self.offsets) - 1).astype(float)
