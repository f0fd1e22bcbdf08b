"""Observation weights on states, and the traversal order of pruning.

The order depends on the tree and the data, never on the number of threads.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
lazy from scipy.special import log_ndtr

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.chain.grid import Grid

from .band import SCALE

MAX_JOB_SIZE = 128
_TASK_NODES = 256
WAVE_ROWS = 2048


class Jobs(NamedTuple):
    """A job is a set of branches with one source: a single node, or tips with the same observation."""

    first: Ints  # Where each job begins in `nodes`.
    nodes: Ints
    first_child: Ints  # Where each node's children begin in `children`.
    children: Ints
    parent: Ints
    observed: Ints  # Each node's row in the table of observations, or -1.


class Schedule:
    """With `every_node` false, subtrees without data are left out and tips share jobs."""

    def __init__(self, tree: FlatTree, observed: Ints, *, every_node: bool) -> None:
        self.tree, self.observed, self._every_node = tree, observed, every_node
        needed = np.ones(len(tree), dtype=bool) if every_node else tree.mark_ancestors(observed >= 0)
        needed[0] = True
        self.nodes = np.flatnonzero(needed)
        parents = tree.parent[self.nodes[1:]]
        self.children = self.nodes[1:][np.argsort(parents, kind="stable")]
        self.first_child = np.concatenate([[0], np.cumsum(np.bincount(parents, minlength=len(tree)))])

    def _partition_tree(self, size: int) -> tuple[Ints, Ints]:
        """Cut the tree into connected clusters. Returns each node's cluster, and the cluster's height.

        Clusters of one height are independent. Leaves have height 0.
        """
        parent, nodes = self.tree.parent.tolist(), self.nodes.tolist()
        weight = [0] * len(parent)
        height = [0] * len(parent)
        cluster = list(range(len(parent)))
        for node in reversed(nodes[1:]):
            parent_node = parent[node]
            ends_cluster = not weight[node] or weight[node] >= size
            weight[parent_node] += 1 if ends_cluster else 1 + weight[node]
            height[parent_node] = max(height[parent_node], height[node] + ends_cluster)
        for node in nodes[1:]:
            if 0 < weight[node] < size:
                cluster[node] = cluster[parent[node]]
        return np.array(cluster), np.array(height)[cluster]

    @cached_property
    def waves(self) -> list[Ints]:
        """Sets of nodes, each after all its children, small enough to be held as a matrix."""
        height = self._partition_tree(1)[1][self.nodes]
        ordered = self.nodes[np.argsort(height, kind="stable")]
        layers = np.split(ordered, np.cumsum(np.bincount(height))[:-1])
        return [layer[start : start + WAVE_ROWS] for layer in layers for start in range(0, len(layer), WAVE_ROWS)]

    @cached_property
    def plan(self) -> tuple[Jobs, list[list[range]]]:
        """The jobs, and stages of tasks. A task is a range of jobs; those of one stage are independent."""
        cluster, height = self._partition_tree(_TASK_NODES)
        leaves, inner = self.nodes[height[self.nodes] == 0], self.nodes[height[self.nodes] > 0]
        group = leaves if self._every_node else self.observed[leaves]
        order = np.lexsort((self.tree.length[leaves], group))
        leaves, group = leaves[order], group[order]
        rank = np.arange(len(leaves)) - np.searchsorted(group, group)
        leaf_first = np.flatnonzero(rank % MAX_JOB_SIZE == 0)
        inner = inner[np.lexsort((-inner, cluster[inner], height[inner]))]
        first = np.concatenate([leaf_first, len(leaves) + np.arange(len(inner) + 1)])
        stage = np.concatenate([np.zeros_like(leaf_first), height[inner]])
        task = np.concatenate([-1 - leaf_first // _TASK_NODES, cluster[inner]])
        stages: list[list[range]] = [[] for _ in range(stage[-1] + 1)]
        task_changes = np.flatnonzero(np.diff(task)) + 1
        for start, stop in pairwise([0, *task_changes.tolist(), len(task)]):
            stages[stage[start]].append(range(start, stop))
        nodes = np.concatenate([leaves, inner])
        return Jobs(first, nodes, self.first_child, self.children, self.tree.parent, self.observed), stages

    @cached_property
    def job_lengths(self) -> Floats:
        """The longest branch of each job."""
        jobs = self.plan[0]
        return self.tree.length[jobs.nodes[jobs.first[1:] - 1]]


_MIN_SHIFT = -1e300  # Finite, so that shifting a row of -inf gives no NaN.
_MAX_LOG_RATIO = 50.0  # Of density to mass. Above it, the log difference is rounding error and the posterior is 0.


def compute_log_normal_mass(low: Floats, high: Floats) -> Floats:
    """Return the log probability that a standard normal lies between `low` and `high`, accurate in both tails."""
    log_upper, log_lower = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(log_upper > -np.inf, log_upper + np.log(-np.expm1(log_lower - log_upper)), -np.inf)


@dataclass(frozen=True, eq=False)
class Weights:
    """One row for each distinct observation: its log weight on each level, and its weight on each phase."""

    log_level: Floats
    phase: Floats

    @cached_property
    def scaled(self) -> tuple[Floats, Floats]:
        """The level weights with each row's largest at `SCALE`, and the log of that largest."""
        largest = self.log_level.max(axis=1, initial=_MIN_SHIFT)
        weights = np.exp(self.log_level - largest[:, None]) * SCALE
        return np.where(weights < 1 / SCALE, 0.0, weights), largest

    def compute_log_state_weights(self, rows: Ints) -> Floats:
        """Return the log weight of each state, for the observations in `rows`."""
        with np.errstate(divide="ignore"):
            log_phase = np.log(self.phase[rows])
        states = self.phase.shape[1] * self.log_level.shape[1]
        return (log_phase[:, :, None] + self.log_level[rows, None, :]).reshape(len(rows), states)


class Observations:
    """The observations at each node.

    `low` and `high` are equal for a measurement, differ for a range and are NaN for a missing value. A measurement with
    error weights each level by its normal mass, which tends to an indicator as the error vanishes. `se` is None if one
    shared error is a parameter. `allowed` weights each node's phases, from 0 to 1.
    """

    def __init__(self, grid: Grid, low: Floats, high: Floats, se: Floats | None, allowed: Flags | Floats) -> None:
        self._grid = grid
        known = ~np.isnan(low)
        # A simulated measurement with error may lie outside the grid; its kernel is used all the same.
        first = grid.level_of(np.where(known, low, grid.lower).clip(grid.lower, grid.upper))
        last = grid.level_of(np.where(known, high, grid.upper).clip(grid.lower, grid.upper))
        error = np.where(low == high, 1.0 if se is None else se, 0.0)
        table = np.column_stack([first, last, np.where(error > 0, low, 0.0), error, allowed]).astype(float)
        informative = known | (allowed < 1).any(axis=1)
        distinct, rows = np.unique(table[informative], axis=0, return_inverse=True)
        self.row_of_node = np.full(len(low), -1)
        self.row_of_node[informative] = rows.ravel()
        level = np.arange(grid.levels)
        self._log_indicator = np.where((distinct[:, :1] <= level) & (level <= distinct[:, 1:2]), 0.0, -np.inf)
        self._has_error = distinct[:, 3] > 0
        self._value, self._se = distinct[self._has_error, 2:3], distinct[self._has_error, 3:4]
        self._phase = np.ascontiguousarray(distinct[:, 4:])
        self._fixed_weights = None if se is None else self._build_weights(self._se)

    def _build_weights(self, se: Floats | float) -> Weights:
        log_level = self._log_indicator
        if self._has_error.any() and np.all(se > 0):
            z = (self._grid.edges - self._value) / se
            log_level = log_level.copy()
            log_level[self._has_error] = compute_log_normal_mass(z[:, :-1], z[:, 1:])
        return Weights(log_level, self._phase)

    def get_weights(self, se: float) -> Weights:
        """Return the table of weights. `se` is used only if it is a parameter."""
        return self._fixed_weights or self._build_weights(se)

    def _differentiate_log_masses(self, se: float, weights: Weights) -> Floats:
        z = (self._grid.edges - self._value) / se
        log_density, log_mass = -z * z / 2 - math.log(2 * math.pi) / 2, weights.log_level[self._has_error]
        low = z[:, :-1] * np.exp(np.minimum(log_density[:, :-1] - log_mass, _MAX_LOG_RATIO))
        high = z[:, 1:] * np.exp(np.minimum(log_density[:, 1:] - log_mass, _MAX_LOG_RATIO))
        return (low - high) / se

    def compute_se_gradient(self, se: float, weights: Weights, posterior: Floats) -> float:
        """Return the log-likelihood's derivative with respect to the shared `se`, from each node's `posterior`."""
        if not se:
            return 0.0
        derivative = np.zeros_like(weights.log_level)
        derivative[self._has_error] = self._differentiate_log_masses(se, weights)
        nodes = np.flatnonzero(self.row_of_node >= 0)
        level_posterior = posterior[nodes].reshape(len(nodes), -1, self._grid.levels).sum(axis=1)
        return float(np.sum(level_posterior * derivative[self.row_of_node[nodes]]))
