"""The quadrature points of each node, and the separation of the phases that they must resolve.

A free node has equally spaced points, on which the error of summing normals falls exponentially. Its spacing is an
integer multiple or fraction of its parent's times the branch's decay, so that the kernel between them is Toeplitz. A
range has ends, so it gets panels of Gauss-Legendre points.
"""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd.models.process import SwitchingDiffusion

from .resolution import Resolution
from .skeleton import FREE, POINT, RANGE, Skeleton
from .transition_table import compute_drive, compute_legendre_rule
from .windows import HIGH, INSIDE_SD, KERNEL_SD, LOW, MAX_DECAY, MAX_SD, MIN_DECAY, POSTERIOR_SD, RANGE_Z_SCORE

MIN_POINTS = 8
"""Enough to interpolate on."""
ENTRIES_PER_POINT = 6
"""Of a kernel's table, for the largest lattice. The widest filter has under five for each point."""
_PANEL_POINTS, _PANEL_WEIGHTS = compute_legendre_rule(8)
_PANEL_SPACINGS = 3.0  # Eight Gauss points are as accurate as a lattice, on a panel of this width.
_Z_SCORE_PER_PANEL = 4.0
# For quantiles and draws, in points per standard deviation. Draws are uniform within a point's cell only at the root
# and in ranges.
_SMOOTH_POINTS, _DRAWN_POINTS = 3.0, 8.0
_MAX_SDS = 64.0  # Across a window, of the widest that diffusion gives its posterior.
_SMOOTHING_MARGIN = 3.0
_DECAY_TOLERANCE = 1e-10
_MAX_STRIDE = 1e6


class Lattice(NamedTuple):
    first: Ints  # Where each node's points begin, and at the end their total.
    size: Ints
    point: Floats
    log_weight: Floats
    step: Floats  # 0 unless the points are equally spaced.
    stride: Ints  # The parent's step in the node's; if negative, the node's in the parent's; 0 if they do not nest.
    narrow_variance: Floats  # A normal with a lower variance is applied by interpolation.
    first_message: Ints
    spacing: float  # As in the resolution.


@kernel
def _compute_target_steps(
    kind: Ints, windows: Floats, resolution: Resolution, step: Floats, interpolated: Flags
) -> None:
    for node in range(len(kind)):
        window = windows[node]
        target = resolution.spacing / math.hypot(1 / window[INSIDE_SD], 1 / window[KERNEL_SD])
        smooth = min(window[INSIDE_SD], (window[HIGH] - window[LOW]) / (2 * resolution.half_width_sd))
        finest = resolution.spacing * smooth / resolution.oversampling
        interpolated[node] = node > 0 and kind[node] == FREE and target < finest
        step[node] = finest if interpolated[node] else target / (1 + window[RANGE_Z_SCORE] / _Z_SCORE_PER_PANEL)


@kernel
def _refine_for_posteriors(parent: Ints, kind: Ints, windows: Floats, spacing: float, step: Floats) -> None:
    """Refine `step`: a posterior is accurate pointwise only if the parent's lattice resolves the kernel too."""
    for node in range(len(kind) - 1, -1, -1):
        window = windows[node]
        width = window[HIGH] - window[LOW]
        # Where switching widens a posterior far more than diffusion does, its finest detail is omitted.
        smoothing = width / (_MAX_SDS * window[MAX_SD]) if width > _MAX_SDS * window[MAX_SD] > 0 else 1.0
        sd = min(window[POSTERIOR_SD] * smoothing, width / 2)
        # A narrow mode at an end of the window is now that much wider.
        if node and kind[node] == FREE and smoothing > 1:
            margin = _SMOOTHING_MARGIN * (smoothing - 1) * window[MAX_SD]
            window[LOW], window[HIGH] = window[LOW] - margin, window[HIGH] + margin
        step[node] = min(step[node], sd / (_SMOOTH_POINTS if node and kind[node] == FREE else _DRAWN_POINTS))
        if node and kind[node] != POINT:
            resolving = max(spacing * window[KERNEL_SD] / 1.5, step[node])
            step[parent[node]] = min(step[parent[node]], resolving / window[MAX_DECAY])


@kernel
def _count_points(
    parent: Ints, kind: Ints, windows: Floats, max_points: int, step: Floats, stride: Ints, count: Ints
) -> bool:
    """Fill `count` and make the steps nest. Return whether some node needs more than `max_points`."""
    is_truncated = False
    for node in range(len(kind)):
        window = windows[node]
        width, target = window[HIGH] - window[LOW], step[node]
        step[node], stride[node], count[node] = 0.0, 0, 1
        one_decay = node > 0 and window[MAX_DECAY] - window[MIN_DECAY] <= _DECAY_TOLERANCE * window[MAX_DECAY]
        parent_step = step[parent[node]] * window[MAX_DECAY] if one_decay and kind[parent[node]] == FREE else 0.0
        if kind[node] == POINT:  # One point nests in any lattice.
            step[node], stride[node] = parent_step, -1 if parent_step else 0
            continue
        if not target * max_points > width:
            is_truncated, target = True, width / max_points
        if kind[node] == RANGE:
            count[node] = len(_PANEL_POINTS) * max(1, math.ceil(width / (_PANEL_SPACINGS * target)))
            continue
        target = min(target, width / (MIN_POINTS - 1))
        if target <= parent_step < target * _MAX_STRIDE:
            stride[node] = math.ceil(parent_step / target * (1 - _DECAY_TOLERANCE))
            target = parent_step / stride[node]
        elif parent_step < target < parent_step * _MAX_STRIDE:
            stride[node] = -math.floor(target / parent_step)
            target = -parent_step * stride[node]
        step[node], count[node] = target, math.ceil(width / target) + 1
    return is_truncated


@kernel
def _fill_points(kind: Ints, windows: Floats, lattice: Lattice) -> None:
    for node in range(len(kind)):
        first, count, step = lattice.first[node], lattice.size[node], lattice.step[node]
        low, high = windows[node, LOW], windows[node, HIGH]
        points, log_weights = lattice.point[first : first + count], lattice.log_weight[first : first + count]
        if kind[node] == RANGE:
            size = len(_PANEL_POINTS)
            panel = (high - low) * size / count
            for index in range(count):
                points[index] = low + panel * (index // size + _PANEL_POINTS[index % size])
                log_weights[index] = math.log(panel * _PANEL_WEIGHTS[index % size])
        else:
            start, log_step = (low + high - step * (count - 1)) / 2, math.log(step) if kind[node] == FREE else 0.0
            for index in range(count):
                points[index], log_weights[index] = start + step * index, log_step


def _compute_offsets(counts: Ints) -> Ints:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


class Layout:
    """The sizes of the lattices, which can be checked before anything large is allocated."""

    def __init__(
        self, parent: Ints, kind: Ints, windows: Floats, resolution: Resolution, root_point_count: int, *, smooth: bool
    ) -> None:
        if not (windows[:, LOW] < windows[:, HIGH])[kind == FREE].all():
            raise FloatingPointError("A node's posterior is narrower than the floating-point precision of its value.")
        self._kind, self._windows, self._spacing = kind, windows, resolution.spacing
        self._step = np.empty(len(kind))
        interpolated = np.empty(len(kind), dtype=bool)
        _compute_target_steps(kind, windows, resolution, self._step, interpolated)
        self._step[0] /= 2  # The root's likelihood may be squared, or searched for its peak.
        if smooth:
            _refine_for_posteriors(parent, kind, windows, resolution.spacing, self._step)
        self._stride, self.count = np.empty((2, len(kind)), dtype=np.int64)
        max_points = resolution.max_points
        self.is_truncated = _count_points(parent, kind, windows, max_points, self._step, self._stride, self.count)
        self.count[0] = max(self.count[0], root_point_count)
        self._narrow_variance = np.where(interpolated, (self._step / resolution.spacing) ** 2, 0.0)
        self.parent_count = self.count[parent]
        self.parent_count[0] = 0

    @property
    def pair_count(self) -> float:
        """The number of (parent point, node point) pairs, which bounds the terms of one normal in a pass."""
        return float(self.count @ self.parent_count)

    @property
    def dense_pairs(self) -> float:
        """The pairs of points that do not nest, or whose stride is too wide for a table. Each needs its own normals."""
        table_sizes = np.abs(self._stride) * np.where(self._stride > 0, self.parent_count - 1, self.count - 1)
        is_tabulated = (self._stride != 0) & (table_sizes <= ENTRIES_PER_POINT * self.count.max())
        return float(self.count @ np.where(is_tabulated, 0.0, self.parent_count))

    def build_lattice(self) -> Lattice:
        first, first_message = _compute_offsets(self.count), _compute_offsets(self.parent_count)
        points, log_weights = np.empty((2, first[-1]))
        steps = self._step, self._stride, self._narrow_variance
        lattice = Lattice(first, self.count, points, log_weights, *steps, first_message, self._spacing)
        _fill_points(self._kind, self._windows, lattice)
        return lattice


@kernel
def _compute_max_span(
    parent: Ints, length: Floats, noise: Floats, sigma2: float, alpha: float, leaving: float, precision: Floats
) -> float:
    """Return the maximum shift of a child per unit of drift, in the minimum sd of its kernel and its partial."""
    max_span = 0.0
    for node in range(len(parent) - 1, 0, -1):
        span = -math.expm1(-alpha * length[node]) / alpha if alpha else length[node]
        decay = 1 - alpha * span
        variance = sigma2 * span * (1 + decay) / 2 + noise[node] + 1 / precision[node]
        precision[parent[node]] += decay * decay / variance
        # Many switches average the drifts out.
        max_span = max(max_span, span / math.sqrt(variance * (1 + leaving * span / 4)))
    return max_span


def compute_effective_separation(skeleton: Skeleton, process: SwitchingDiffusion, noise: Floats) -> float:
    """Return the phases' separation in standard deviations. Noise at the tips bounds it, however low sigma2 is."""
    nodes, drive = skeleton.nodes, compute_drive(process, skeleton.center)
    minima = float(process.sigma2.min()), float(process.alpha.min()), float(process.switching.sum(axis=1).min())
    precision = np.where(nodes.kind == FREE, 0.0, math.inf)
    return float(drive.max() - drive.min()) * _compute_max_span(nodes.parent, nodes.length, noise, *minima, precision)
