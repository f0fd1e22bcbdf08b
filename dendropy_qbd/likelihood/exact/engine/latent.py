"""Pruning of latent values, on a tree with a final node per observation whose message the caller supplies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.process import SwitchingDiffusion

from .evaluation import Evaluation, RootTerm, RootTermKind
from .pruning.branch import Noise
from .resolution import Resolution
from .skeleton import Outline, Skeleton
from .windows import HIGH, LOW, Belief


class LatentOutline:
    """Omits subtrees without data, and merges nodes at zero distance. Its arrays are in preorder.

    An observed node has a *last branch*: its own if it is a tip, and else one of length 0. If the likelihood has a
    closed form through that branch, it is `absorbed` in the observation. Otherwise its child end is a node too.
    """

    def __init__(self, tree: FlatTree, known: Flags, *, absorbed: bool) -> None:
        index = np.arange(len(tree))
        is_on_path = tree.mark_ancestors(known) & ~tree.is_tip
        is_on_path[0] = True
        inner, self.observed = np.flatnonzero(is_on_path & (tree.anchor == index)), np.flatnonzero(known)
        nearest = np.where(is_on_path, tree.anchor, -1)
        for node in np.flatnonzero(~is_on_path).tolist():
            nearest[node] = nearest[tree.parent[node]]

        # The nodes for an observation follow their parent, which keeps the preorder.
        node_count = 1 if absorbed else 2
        order = np.argsort(np.concatenate([inner, nearest[self.observed].repeat(node_count)]), kind="stable")
        position, inner_index = np.argsort(order), np.full(len(tree), -1)
        inner_index[inner] = position[: len(inner)]
        self.nearest = inner_index[nearest]
        """By node of the user's tree: the outline node from which it has evolved independently."""
        self.distance_to_nearest: Floats = tree.depth - tree.depth[nearest]
        """By node of the user's tree: its distance from `nearest`."""
        self.last, self.ends = position[len(inner) :: node_count], position[len(inner) + node_count - 1 :: node_count]
        """By observation: the child end of its last branch, and its own node. They are equal if `absorbed`."""

        self.parent, self.length = np.full(len(order), -1), np.zeros(len(order))
        self.parent[self.ends] = self.last
        self.parent[self.last] = self.nearest[self.observed]
        self.parent[inner_index[inner[1:]]] = self.nearest[tree.parent[inner[1:]]]
        self.length[inner_index[inner[1:]]] = tree.length[inner[1:]]
        self.length[self.last] = self.distance_to_nearest[self.observed]
        self._skeletons: dict[Resolution, Skeleton] = {}

    def get_skeleton(self, resolution: Resolution) -> Skeleton:
        """Return a skeleton with zero branch lengths, as all variance is noise. The passes skip the observations."""
        if resolution not in self._skeletons:
            size, values = len(self.parent), np.full(len(self.parent), np.nan)
            values[self.ends] = 0.0
            allowed, no_measurement = np.ones((size, 1), dtype=bool), np.full(size, -1)
            outline = Outline(self.parent, np.zeros(size), values, values, allowed, no_measurement, self.nearest)
            skeleton = Skeleton(outline, 0.0, resolution)
            skeleton.tasks = [], np.flatnonzero(np.isnan(values))[1:]
            self._skeletons[resolution] = skeleton
        return self._skeletons[resolution]


_PLACEHOLDER_PROCESS = SwitchingDiffusion(np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1), np.zeros((1, 1)), False)
_ZERO_ROOT = RootTerm(RootTermKind.FIXED, np.zeros(1), np.zeros(1))


class LatticeGuide(NamedTuple):
    """Positions the lattices. An observation counts as a measurement whose variance is between two bounds."""

    center: Floats  # By node.
    min_variance: Floats  # By observation. It sets the steps.
    max_variance: Floats  # By observation. It sets the widths.


class LatticePoints(NamedTuple):
    """The concatenated lattice points of some nodes."""

    owner: Ints  # The index of each point's node among those requested.
    lattice_index: Ints  # In the lattice.
    value: Floats

    def sum_by_node(self, terms: Floats) -> Floats:
        return np.bincount(self.owner, terms).astype(float)


class LatentEvaluation(Evaluation):
    """`variances` is by branch. `compute_log_probabilities` evaluates the observations at their parents' points."""

    def __init__(
        self,
        outline: LatentOutline,
        variances: Floats,
        guide: LatticeGuide,
        compute_log_probabilities: Callable[[LatticePoints], Floats],
        resolution: Resolution,
    ) -> None:
        self._outline, self._center, self._compute_log_probabilities = outline, guide.center, compute_log_probabilities
        bounds = np.array([variances, variances])
        bounds[:, outline.ends] = guide.min_variance, guide.max_variance
        noise = Noise(bounds, np.array([np.zeros(len(variances)), np.full(len(variances), -np.inf)]))
        super().__init__(outline.get_skeleton(resolution), _PLACEHOLDER_PROCESS, noise, _ZERO_ROOT)

    def _find_windows(self) -> tuple[Floats, Belief]:
        """Center the skeleton's windows, which give only widths because its observations are all 0."""
        windows, root_belief = super()._find_windows()
        windows[1:, [LOW, HIGH]] += self._center[1:, None]
        return windows, root_belief

    def get_points(self, nodes: Ints) -> LatticePoints:
        lattice = self.state.lattice
        sizes = lattice.size[nodes]
        owner = np.arange(len(nodes)).repeat(sizes)
        position = np.arange(len(owner)) + (lattice.first[nodes] - sizes.cumsum() + sizes).repeat(sizes)
        return LatticePoints(owner, position, lattice.point[position])

    def _fill_external_messages(self) -> None:
        lattice, ends = self.state.lattice, self._outline.ends
        parents = self._outline.parent[ends]
        self.parent_points = self.get_points(parents)
        self.log_probabilities = self._compute_log_probabilities(self.parent_points)
        message_offsets = lattice.first_message[ends] - lattice.first[parents]
        entries = self.parent_points.lattice_index + message_offsets[self.parent_points.owner]
        self.state.message[entries] = self.log_probabilities

    def get_masses(self, points: LatticePoints) -> Floats:
        """Return the posterior probabilities of `points`. Requires `run`."""
        return self.backward_result.posterior[points.lattice_index]
