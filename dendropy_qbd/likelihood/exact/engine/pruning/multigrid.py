"""Wide normals are applied on coarser lattices, so that the cost grows only in proportion to the points.

A normal is the convolution of three narrower ones. The outer two are *filters*, which carry vectors between the
lattices and a coarser *level*, and the middle one is applied there. Level 0 is the lattices themselves. All terms
stay positive, and each sum is as accurate as one over a lattice.
"""

import math
from typing import NamedTuple

from ..array_kernels import compile_helper, compile_inline
from ..simd import MIN_EXPONENT
from ..transition_table import DECAY, LOG_PEAK, SHIFT, VARIANCE
from .branch import Branch, Workspace, count_normals, get_slot, get_slots, is_narrow

PEAK = -MIN_EXPONENT
"""Tables and partials are scaled to peak at exp(PEAK), so a product with a factor that was dropped is below 1."""

_COARSENING = 4
_MIN_STEPS = 48  # Of a level, across each window. With fewer, its filters would cost more than they save.
# Variances, relative to the minimum that a level's step resolves. The sums through a filter, a middle part that is no
# narrower, and another filter are then over normals of at least one unit.
_FILTER_VARIANCE, _MIN_NORMAL_VARIANCE = 1.5, 4.5
_SPARE_E_FOLDS = 4.0


class Level(NamedTuple):
    """At table entry e, child minus parent is that of the first points plus `origin + increment * e`."""

    parent_count: int  # Its points for the parent, and for the node.
    child_count: int
    stride: int  # As a lattice's.
    origin: float
    increment: float
    min_variance: float  # It has the normals with variances from `min_variance` to below `max_variance`.
    max_variance: float
    filter_variance: float  # Of each of its two filters.
    margin: int  # Its points before the first of each lattice.


@compile_inline
def get_parent_step(branch: Branch) -> float:
    """Return the parent's lattice step times the branch's decay."""
    return branch.step * branch.stride if branch.stride > 0 else branch.step / -branch.stride


@compile_inline
def _compute_cutoff(branch: Branch) -> float:
    """Return the log ratio beyond which a term is dropped, which is below the error of a sum over a lattice."""
    return 2 * (math.pi / branch.spacing) ** 2 + _SPARE_E_FOLDS


@compile_helper
def count_levels(branch: Branch) -> int:
    width = get_parent_step(branch) * (len(branch.parent) - 1)
    if len(branch.child) > 1:
        width = min(width, branch.step * (len(branch.child) - 1))
    step, levels = max(branch.step, get_parent_step(branch)) * _COARSENING, 1
    while width >= _MIN_STEPS * step:
        step, levels = step * _COARSENING, levels + 1
    return levels


@compile_helper
def _compute_crossover(branch: Branch, slot: int, other: int) -> float:
    """Return the distance from a normal's mean beyond which it is negligible beside a wider one."""
    mixture = branch.mixture
    distance, precision = abs(mixture[SHIFT, slot] - mixture[SHIFT, other]), 1 / mixture[VARIANCE, other]
    log_peak_ratio = mixture[LOG_PEAK, slot] - mixture[LOG_PEAK, other]
    log_ratio = log_peak_ratio + _compute_cutoff(branch) + distance * distance * precision / 2
    quadratic, linear = 1 / mixture[VARIANCE, slot] - precision, distance * precision
    return (linear + math.sqrt(linear * linear + 2 * quadratic * max(log_ratio, 0.0))) / quadratic


@compile_helper
def measure_normals(branch: Branch, workspace: Workspace) -> None:
    """Fill `workspace.log_scales`, from the normals' maximum on the lattices, and `workspace.half_widths`."""
    mixture, banded = branch.mixture, count_levels(branch) > 1
    for start in range(branch.phases):
        log_scale = -math.inf
        for slot in get_slots(branch, start):
            decay, shift = mixture[DECAY, slot], mixture[SHIFT, slot]
            below = branch.child[0] - decay * branch.parent[-1] - shift
            distance = max(below, decay * branch.parent[0] + shift - branch.child[-1])
            if not is_narrow(branch, slot):
                exponent = max(distance, 0.0) ** 2 / (2 * mixture[VARIANCE, slot])
                log_scale = max(log_scale, mixture[LOG_PEAK, slot] - exponent - PEAK)
        workspace.log_scales[start] = log_scale
        for end in range(branch.phases):
            normals = count_normals(branch, start, end)
            for index in range(normals):
                slot, half_width = get_slot(branch, start, end, index), 0.0
                headroom, variance = mixture[LOG_PEAK, slot] - log_scale - MIN_EXPONENT, mixture[VARIANCE, slot]
                if headroom > 0 and not is_narrow(branch, slot):
                    half_width = math.sqrt(2 * variance * headroom)
                for other_index in range(normals if banded and half_width else 0):
                    other = get_slot(branch, start, end, other_index)
                    if mixture[VARIANCE, other] > 1.01 * variance and mixture[LOG_PEAK, other] > log_scale:
                        half_width = min(half_width, _compute_crossover(branch, slot, other))
                workspace.half_widths[slot] = half_width


@compile_helper
def build_level(branch: Branch, level_index: int, workspace: Workspace) -> Level:
    """Build one level, after `measure_normals`. A coarse level with no normals has no points."""
    rows, count, parent_step = len(branch.parent), len(branch.child), get_parent_step(branch)
    step = max(branch.step, parent_step)
    for _ in range(level_index):
        step *= _COARSENING
    resolved = (step / branch.spacing) ** 2
    has_coarser = level_index + 1 < count_levels(branch)
    max_variance = _MIN_NORMAL_VARIANCE * resolved * _COARSENING**2 if has_coarser else math.inf
    if not level_index and branch.stride > 0:
        return Level(rows, count, branch.stride, -(rows - 1) * parent_step, branch.step, 0.0, max_variance, 0.0, 0)
    if not level_index:
        return Level(rows, count, branch.stride, (count - 1) * branch.step, -parent_step, 0.0, max_variance, 0.0, 0)
    # Far out in a normal's tail, each filter covers a proportional part of the distance.
    min_variance, filter_variance, filter_offset = _MIN_NORMAL_VARIANCE * resolved, _FILTER_VARIANCE * resolved, 0.0
    for slot in range(len(workspace.half_widths)):
        variance = branch.mixture[VARIANCE, slot]
        if min_variance <= variance < max_variance:
            filter_offset = max(filter_offset, workspace.half_widths[slot] * filter_variance / variance)
    half_width = filter_offset + math.sqrt(2 * filter_variance * _compute_cutoff(branch))
    margin = math.ceil(min(half_width, math.sqrt(2 * filter_variance * PEAK)) / step)
    rows = math.ceil((rows - 1) * parent_step / step) + 1 + 2 * margin if filter_offset else 0
    count = math.ceil((count - 1) * branch.step / step) + 1 + 2 * margin
    return Level(rows, count, 1, -(rows - 1) * step, step, min_variance, max_variance, filter_variance, margin)
