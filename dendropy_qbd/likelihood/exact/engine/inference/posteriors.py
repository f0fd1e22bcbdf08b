"""Every node's posterior on its lattice: quantiles, binning and convolution with a normal error."""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.compilation import kernel

from ..array_kernels import add_scaled, compile_helper, fill_array
from ..evaluation import Evaluation
from ..windows import HIGH, LOW

_MIN_CELLS = 512  # Across a window, which leaves an error of about 1e-3 standard deviations.
_CELLS_PER_POINT = 2
_TAPS = 4


@kernel
def count_cells(points: int) -> int:
    return max(_MIN_CELLS, _CELLS_PER_POINT * points)


@kernel
def compute_cdf(points: Floats, density: Floats, low: float, high: float, cdf: Floats) -> None:
    """Fill `cdf` at the edges of equal cells from `low` to `high`, by cubic interpolation of `density`."""
    cells, first = len(cdf) - 1, 0
    cdf[0] = 0.0
    for cell in range(cells):
        value = low + (high - low) * (cell + 0.5) / cells
        while first + _TAPS < len(points) and points[first + _TAPS // 2] < value:
            first += 1
        interpolated = 0.0
        for tap in range(first, first + _TAPS):
            numerator = denominator = 1.0
            for other in range(first, first + _TAPS):
                if other != tap:
                    numerator *= (value - points[other]) / (high - low)
                    denominator *= (points[tap] - points[other]) / (high - low)
            interpolated += density[tap] * numerator / denominator
        cdf[cell + 1] = cdf[cell] + max(interpolated, 0.0)
    for edge in range(cells + 1):
        cdf[edge] /= cdf[cells]


@compile_helper
def _find_quantile(cdf: Floats, probability: float, edge: int) -> float:
    """Return the quantile in cells, searching upward from an `edge` that is not past it."""
    while edge < len(cdf) - 2 and cdf[edge + 1] < probability:
        edge += 1
    return edge + (probability - cdf[edge]) / (cdf[edge + 1] - cdf[edge])


@compile_helper
def _find_shortest_interval(cdf: Floats, coverage: float) -> tuple[float, float]:
    """Return the ends, in cells, of the shortest interval with probability `coverage`."""
    best, min_width, stop = 0, math.inf, 0.0
    for start in range(len(cdf)):
        if cdf[start] + coverage >= 1:
            break
        stop = _find_quantile(cdf, cdf[start] + coverage, int(stop))
        if stop - start < min_width:
            best, min_width = start, stop - start
    last_start = _find_quantile(cdf, 1 - coverage, 0)
    if len(cdf) - 1 - last_start < min_width:
        return last_start, len(cdf) - 1.0
    if not best or cdf[best + 1] + coverage >= 1:
        return float(best), best + min_width
    # The width is flat about its minimum, so a parabola places the start within the cell.
    before = _find_quantile(cdf, cdf[best - 1] + coverage, best) - (best - 1)
    after = _find_quantile(cdf, cdf[best + 1] + coverage, best) - (best + 1)
    curvature = before + after - 2 * min_width
    start_at = best + ((before - after) / (2 * curvature) if curvature > 0 else 0.0)
    return start_at, start_at + min_width


@kernel
def summarize_nodes(
    first: Ints,
    count: Ints,
    points: Floats,
    density: Floats,
    windows: Floats,
    coverage: float,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill `out` with each node's median and shortest interval. `windows` has its minimum and maximum value."""
    for node in range(len(count)):
        start, stop = first[node], first[node] + count[node]
        low, high = windows[node, 0], windows[node, 1]
        if count[node] < _TAPS:
            out[node, 0] = out[node, 1] = out[node, 2] = points[start]
            continue
        cells = count_cells(count[node])
        cdf, width = scratch[: cells + 1], (high - low) / cells
        compute_cdf(points[start:stop], density[start:stop], low, high, cdf)
        lower, upper = _find_shortest_interval(cdf, coverage)
        out[node, 0] = low + width * _find_quantile(cdf, 0.5, 0)
        out[node, 1], out[node, 2] = low + width * lower, low + width * upper


MIN_DENSITY_POINTS = 4  # Points.


class Posteriors(NamedTuple):
    first: Ints  # Where each node's points begin.
    points: Floats
    weights: Floats
    mass: Floats  # By phase and point.
    windows: Floats  # Each node's minimum and maximum value.

    def _get_slice(self, node: int) -> slice:
        return slice(self.first[node], self.first[node + 1])

    def compute_mean(self, values: Floats) -> Floats:
        """Return each node's posterior mean of `values`, which are given at all the points."""
        return np.add.reduceat(self.mass.sum(axis=0) * values, self.first[:-1])

    def sum_by_phase(self) -> Floats:
        return np.add.reduceat(self.mass, self.first[:-1], axis=1).T

    def compute_quantiles(self, coverage: float) -> Floats:
        """Return each node's median and the ends of its shortest interval."""
        count = np.diff(self.first)
        scratch, out = np.empty(count_cells(int(count.max())) + 1), np.empty((len(count), 3))
        density = self.mass.sum(axis=0) / self.weights
        summarize_nodes(self.first, count, self.points, density, self.windows, coverage, scratch, out)
        return out

    def compute_histogram(self, node: int, edges: Floats) -> Floats:
        """Return the masses by bin and phase. Mass beyond `edges` goes to the end bins."""
        points, (low, high) = self.points[self._get_slice(node)], self.windows[node]
        columns = []
        for mass in self.mass[:, self._get_slice(node)]:
            if len(points) < MIN_DENSITY_POINTS or not mass.sum() > 0:
                cumulative = (edges[1:-1, None] > points) @ mass
            else:
                cdf = np.empty(count_cells(len(points)) + 1)
                compute_cdf(points, mass / mass.max() / self.weights[self._get_slice(node)], low, high, cdf)
                cumulative = mass.sum() * np.interp(edges[1:-1], np.linspace(low, high, len(cdf)), cdf)
            columns.append(np.diff(cumulative, prepend=0.0, append=mass.sum()).clip(0.0))
        return np.column_stack(columns)


@kernel
def _reorder_by_phase(first: Ints, by_node: Floats, signed: bool, by_phase: Floats) -> None:
    """Copy into `by_phase`. Unless `signed`, move each negative entry to its larger neighbor, preserving mass."""
    phases = len(by_phase)
    for node in range(len(first) - 1):
        start, count = first[node], first[node + 1] - first[node]
        for phase in range(phases):
            phase_mass = by_phase[phase, start : start + count]
            for index in range(count):
                phase_mass[index] = by_node[phases * start + phase * count + index]
            for index in range(0 if signed else count):
                if phase_mass[index] < 0:
                    before, after = max(index - 1, 0), min(index + 1, count - 1)
                    phase_mass[before if phase_mass[before] > phase_mass[after] else after] += phase_mass[index]
                    phase_mass[index] = 0.0


def compute_posteriors(evaluation: Evaluation, *, signed: bool = False) -> Posteriors:
    """Return the posteriors of a smooth evaluation that has been run.

    Interpolation leaves negative masses beside a narrow mode. `signed` keeps them, which averages need to be accurate
    to a small fraction of a step.
    """
    lattice, center = evaluation.state.lattice, evaluation.skeleton.center
    mass = np.empty((evaluation.transitions.phases, len(lattice.point)))
    _reorder_by_phase(lattice.first, evaluation.backward_result.posterior, signed, mass)
    if not signed:
        mass.clip(0.0, out=mass)
    mass /= np.add.reduceat(mass.sum(axis=0), lattice.first[:-1]).repeat(np.diff(lattice.first))
    windows = np.ascontiguousarray(evaluation.windows[:, [LOW, HIGH]]) + center
    return Posteriors(lattice.first, lattice.point + center, np.exp(lattice.log_weight), mass, windows)


ERROR_HALF_WIDTH_SD = 7.0
"""Of an error, in standard deviations."""
_MIN_MASS = 1e-100


@kernel
def _convolve_masses(first: Ints, sds: Floats, reflecting: bool, mass: Floats, mirrored: Floats) -> None:
    for node in range(len(sds)):
        count = first[node + 1] - first[node]
        for phase in range(len(mass)):
            phase_mass, sd = mass[phase, first[node] : first[node + 1]], sds[node, phase]
            radius, total = int(ERROR_HALF_WIDTH_SD * sd + 0.5), 0.0
            if not radius:
                continue
            for index in range(count + 2 * radius):
                position = (index - radius) % (2 * count)
                inside = radius <= index < radius + count
                mirrored[index] = phase_mass[min(position, 2 * count - 1 - position)] if inside or reflecting else 0.0
            for offset in range(-radius, radius + 1):
                total += math.exp(-offset * offset / (2 * sd * sd))
            fill_array(phase_mass, 0.0)
            for offset in range(-radius, radius + 1):
                add_scaled(phase_mass, math.exp(-offset * offset / (2 * sd * sd)) / total, mirrored[radius + offset :])


def convolve_posteriors(posteriors: Posteriors, sds: Floats, *, reflecting: bool) -> Posteriors:
    """Convolve with normals whose `sds`, by node and phase, are positive only where points are equally spaced.

    Mass beyond the ends is lost unless `reflecting`.
    """
    first, mass = posteriors.first, posteriors.mass.copy()
    counts = np.diff(first)
    in_points = np.minimum(sds / posteriors.weights[first[:-1], None], counts[:, None])
    scratch = np.empty(counts.max() + 2 * int(ERROR_HALF_WIDTH_SD * in_points.max() + 1))
    _convolve_masses(first, np.ascontiguousarray(in_points), reflecting, mass, scratch)
    return posteriors._replace(mass=mass)


@compile_helper
def _split_point_masses(points: Floats, mass: Floats, center: float, width: float, bins: Floats) -> None:
    """Split each point's mass between the two nearest bins, which preserves the mean."""
    for index in range(len(points)):
        position = min(max((points[index] - center) / width, 0.0), len(bins) - 1.0)
        lower = min(int(position), len(bins) - 2)
        bins[lower] += mass[index] * (lower + 1 - position)
        bins[lower + 1] += mass[index] * (position - lower)


@compile_helper
def _split_cell_masses(cdf: Floats, start: float, width: float, total: float, bins: Floats) -> None:
    """Fill `bins` from `cdf`. `start` and `width` position the bins in units of its cells."""
    before, cells = 0.0, len(cdf) - 1
    for index in range(len(bins)):
        position = min(max(start + width * (index + 1), 0.0), float(cells))
        cell = min(int(position), cells - 1)
        probability = cdf[cell] + (position - cell) * (cdf[cell + 1] - cdf[cell])
        bins[index], before = total * (probability - before), probability


@kernel
def _fill_bins(
    old: Posteriors, density: Floats, nodes: Ints, as_points: Flags, scratch: Floats, new: Posteriors
) -> None:
    for node in nodes:
        start, stop, first = old.first[node], old.first[node + 1], new.first[node]
        low, high, width = old.windows[node, 0], old.windows[node, 1], new.weights[first]
        points, cdf = old.points[start:stop], scratch[: count_cells(stop - start) + 1]
        for phase in range(len(old.mass)):
            mass, bins, total = old.mass[phase, start:stop], new.mass[phase, first : new.first[node + 1]], 0.0
            for index in range(len(mass)):
                total += mass[index]
            if as_points[node, phase] or len(points) < MIN_DENSITY_POINTS or total < _MIN_MASS:
                _split_point_masses(points, mass, new.points[first], width, bins)
            else:
                compute_cdf(points, density[phase, start:stop], low, high, cdf)
                cell = (high - low) / (len(cdf) - 1)
                _split_cell_masses(cdf, (new.windows[node, 0] - low) / cell, width / cell, total, bins)


def resample_posteriors(old: Posteriors, selected: Flags, windows: Floats, bins: Ints, as_points: Flags) -> Posteriors:
    """Move the `selected` nodes to equal bins across `windows`. A phase in `as_points` is not taken as a density."""
    old_counts = np.diff(old.first)
    counts, windows = np.where(selected, bins, old_counts), np.where(selected[:, None], windows, old.windows)
    first = np.append(0, counts.cumsum())
    weights = ((windows[:, 1] - windows[:, 0]) / counts).repeat(counts)
    points = windows[:, 0].repeat(counts) + weights * (np.arange(first[-1]) - first[:-1].repeat(counts) + 0.5)
    mass = np.zeros((len(old.mass), first[-1]))
    keep_mask = ~selected.repeat(counts)
    source = ~selected.repeat(old_counts)
    points[keep_mask] = old.points[source]
    weights[keep_mask] = old.weights[source]
    mass[:, keep_mask] = old.mass[:, source]
    new, scratch = Posteriors(first, points, weights, mass, windows), np.empty(count_cells(int(old_counts.max())) + 1)
    _fill_bins(old, old.mass / old.weights, np.flatnonzero(selected), np.ascontiguousarray(as_points), scratch, new)
    return new
