"""Marginal posteriors on lattices, and the addition of normal errors to posteriors and draws.

An error is reflected at a node's limits. Ancestors of the measured clade's root share its state in a `MeasuredTree`, so
their extra uncertainty is added as such an error.
"""

import math
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd.models.chain.grid import Grid

from ..base.marginals import COVERAGE, STATISTICS, Marginals, Transform, compute_binned_quantiles
from ..base.problem import Inference
from .engine.evaluation import Evaluation
from .engine.inference.posteriors import ERROR_HALF_WIDTH_SD, Posteriors, convolve_posteriors, resample_posteriors

_MIN_BINS, _BINS_PER_POINT = 512, 2  # Across a node's own window, for its quantiles.


class LatticeMarginals(Marginals):
    """`node_index` maps each node of the user's tree to its entry in `posteriors`."""

    def __init__(self, grid: Grid, posteriors: Posteriors, node_index: Ints) -> None:
        self._grid, self._posteriors, self._node_index = grid, posteriors, node_index

    def compute_statistics(self, transform: Transform) -> Floats:
        posteriors = self._posteriors
        values = transform(posteriors.points)
        mean = posteriors.compute_mean(values)
        sd = np.sqrt(posteriors.compute_mean((values - mean.repeat(np.diff(posteriors.first))) ** 2))
        return np.column_stack([mean, sd, transform(posteriors.compute_quantiles(COVERAGE))])[self._node_index]

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        posteriors = self._posteriors
        table = np.repeat(posteriors.points[posteriors.first[:-1], None], len(probabilities), axis=1)
        counts = np.diff(posteriors.first)
        for node in np.flatnonzero(counts > 1).tolist():
            low, high = posteriors.windows[node]
            edges = np.linspace(low, high, max(_MIN_BINS, _BINS_PER_POINT * counts[node]) + 1)
            masses = posteriors.compute_histogram(node, edges).sum(axis=1)
            table[node] = compute_binned_quantiles(masses, edges, probabilities)
        return table[self._node_index]

    def compute_phase_probabilities(self) -> Floats:
        return self._posteriors.sum_by_phase()[self._node_index].clip(0.0, 1.0)

    def compute_node_probabilities(self, node: int) -> Floats:
        return self._posteriors.compute_histogram(int(self._node_index[node]), self._grid.edges)


_NEGLIGIBLE_VARIANCE = 1e-3  # A fraction of a node's variance that moves its quantiles by less than their accuracy.
_ROUNDING_ERROR = 1e-12  # Of a value's size.
_MAX_BINS, _BINS_PER_SD = 20_000, 4
_BROAD_FRACTION = 0.1  # Of a window. A normal as wide as this spans several of the node's points.


def get_node_limits(evaluation: Evaluation) -> Floats:
    """Return the minimum and maximum value of each skeleton node, as two rows."""
    outline, root_term = evaluation.skeleton.outline, evaluation.root_term
    limits = np.where(np.isnan(outline.low), [[-math.inf], [math.inf]], [outline.low, outline.high])
    limits[:, 0] = max(limits[0, 0], root_term.low), min(limits[1, 0], root_term.high)
    return limits


def _fold_into_limits(values: Floats, low: Floats, high: Floats) -> Floats:
    """Reflect `values` into finite limits with `low < high`."""
    width = high - low
    return high - np.abs((values - low) % (2 * width) - width)


def widen_draws(values: Floats, phases: Ints, loadings: Floats, limits: Floats, rng: np.random.Generator) -> Floats:
    """Add one sampled error of the optima to all the nodes of each draw."""
    nodes, (low, high) = np.arange(values.shape[1]), limits
    moved = values + np.array([rng.normal(size=len(loadings)) @ loadings[:, nodes, row] for row in phases])
    closed = np.isfinite(high - low) & (low < high)
    moved[:, closed] = _fold_into_limits(moved[:, closed], low[closed], high[closed])
    moved = np.where(moved < low, 2 * low - moved, np.where(moved > high, 2 * high - moved, moved))
    return np.where(low == high, values, moved)


def _choose_bins(posteriors: Posteriors, sds: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Return, for each node, a window that also covers its error, and the bin width."""
    (low, high), counts, margin = posteriors.windows.T, np.diff(posteriors.first), ERROR_HALF_WIDTH_SD * sds.max(axis=1)
    lattice_width = np.where(counts > sds.shape[1], (high - low) / (_BINS_PER_POINT * counts), 0.0)
    low, high = np.maximum(low - margin, limits[0]), np.minimum(high + margin, limits[1])
    width = np.max([lattice_width, sds.min(axis=1) / _BINS_PER_SD, (high - low) / _MAX_BINS], axis=0)
    return np.column_stack([low, high]), width


def widen_posteriors(posteriors: Posteriors, sds: Floats, limits: Floats) -> Posteriors:
    """Convolve `posteriors` with normal errors. `sds` is indexed by node and phase."""
    counts, mean = np.diff(posteriors.first), posteriors.compute_mean(posteriors.points)
    variance = posteriors.compute_mean((posteriors.points - mean.repeat(counts)) ** 2)
    added = (posteriors.sum_by_phase() * sds**2).sum(axis=1)
    is_widened = (added > _NEGLIGIBLE_VARIANCE * variance + (_ROUNDING_ERROR * mean) ** 2) & (limits[0] < limits[1])
    sds = np.where(is_widened[:, None], sds, 0.0)
    windows, width = _choose_bins(posteriors, sds, limits)
    bins = np.ceil(np.ptp(windows, axis=1) / np.where(is_widened, width, 1.0)).astype(np.int64).clip(_MIN_BINS)
    # Bins that suit a broad error would distort a density. The root may have only one point per optimum.
    broad = (sds > _BROAD_FRACTION * np.ptp(posteriors.windows, axis=1)[:, None]) | (counts <= sds.shape[1])[:, None]
    as_points = broad & np.isinf(limits.T).all(axis=1, keepdims=True)
    resampled = resample_posteriors(posteriors, is_widened, windows, bins, as_points)
    return convolve_posteriors(resampled, sds, reflecting=True)


def find_nodes_above_root(tree: FlatTree) -> Ints:
    """Return the ancestors of the measured clade's root that are at a positive distance from it."""
    return np.flatnonzero(tree.distance_above_root if isinstance(tree, MeasuredTree) else [])


def compute_path_sds(problem: Inference, values: Floats, root_value: float) -> Floats:
    """Return the sd that the process gains on the path to each node above the root, by node and initial phase."""
    tree = problem.data.tree
    assert isinstance(tree, MeasuredTree), "only a MeasuredTree has nodes above its root"
    distances = tree.distance_above_root[find_nodes_above_root(tree)]
    star = FlatTree(np.append(-1, np.zeros(len(distances), dtype=np.int64)), np.append(0.0, distances))
    unobserved = problem.data.drop_observations(star, (root_value, root_value))
    values = np.delete(values, problem.slope_slice)
    labels = problem.phase_labels
    root_phases = [{0: frozenset([str(label)])} for label in labels] if len(labels) > 1 else [{}]
    problems = (problem.with_data(replace(unobserved, phases=phases)) for phases in root_phases)
    tables = (other.compute_marginals(values).compute_statistics(np.asarray) for other in problems)
    return np.column_stack([table[1:, STATISTICS.index("sd")] for table in tables])


def append_widened_roots(posteriors: Posteriors, root_index: int, path_sds: Floats) -> Posteriors:
    """Return `posteriors` with one copy of entry `root_index` appended for each row of `path_sds`, widened by it."""
    first, count = posteriors.first, len(path_sds)
    root_points = np.arange(first[root_index], first[root_index + 1])
    points = np.append(np.arange(first[-1]), np.tile(root_points, count))
    extended = Posteriors(
        np.append(first, first[-1] + len(root_points) * np.arange(1, count + 1)),
        posteriors.points[points],
        posteriors.weights[points],
        np.ascontiguousarray(posteriors.mass[:, points]),
        np.vstack([posteriors.windows, np.tile(posteriors.windows[root_index], (count, 1))]),
    )
    sds = np.pad(path_sds, ((len(first) - 1, 0), (0, 0)))
    return widen_posteriors(extended, sds, np.repeat([[-np.inf], [np.inf]], len(sds), axis=1))
