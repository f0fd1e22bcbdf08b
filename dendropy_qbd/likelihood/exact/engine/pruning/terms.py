"""A message term by term on logarithms, at eight of the parent's points at once.

This serves lattices that do not nest, entries that would underflow in a table, and normals narrower than the node's
spacing. Such a normal is summed by a Gauss-Hermite rule, shifted along the partial's gradient so that it is exact for
an exponential, on an interpolation of the log partial, which is exact for a normal.
"""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from .. import simd
from ..array_kernels import compile_helper, compile_inline, find_max
from ..simd import SIMD_WIDTH, SimdVector, broadcast, load, load_masked, maximum, minimum, multiply_add, store
from ..transition_table import DECAY, LOG_PEAK, LOG_WEIGHT, SHIFT, VARIANCE
from .branch import (
    LOGS,
    RESIDUALS,
    Branch,
    Workspace,
    add_derivatives,
    can_end_in,
    count_normals,
    get_phase_view,
    get_slot,
    is_narrow,
)

_HERMITE_POINTS, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
_HERMITE_LOG_WEIGHTS = np.log(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum())
_TAPS = 6
_OVERSHOOT = 1.0  # Above the nearest two values. Only a kink at the edge of a window could make more.
_MIN_LOG_PARTIAL = -1e20


@compile_inline
def _locate_values(branch: Branch, values: SimdVector) -> tuple[SimdVector, SimdVector]:
    """Return the positions of `values` and the indices below them, in steps and clipped to the lattice."""
    last = len(branch.child) - 1.0
    steps = (values - broadcast(branch.child[0])) * broadcast(1 / branch.step)
    positions = minimum(maximum(steps, broadcast(0.0)), broadcast(last))
    return positions, minimum(simd.floor(positions), broadcast(last - 1))


@compile_inline
def _compute_stencil(
    branch: Branch, positions: SimdVector, lower: SimdVector
) -> tuple[SimdVector, tuple[SimdVector, ...]]:
    """Return the first point from which each position is interpolated, and the Lagrange weights."""
    first = minimum(maximum(lower - broadcast(_TAPS // 2 - 1), broadcast(0.0)), broadcast(len(branch.child) - _TAPS))
    d0 = positions - first
    d1, d2, d3 = d0 - broadcast(1.0), d0 - broadcast(2.0), d0 - broadcast(3.0)
    d4, d5 = d0 - broadcast(4.0), d0 - broadcast(5.0)
    d01, d23, d45 = d0 * d1, d2 * d3, d4 * d5
    weights = (
        d1 * d23 * d45 * broadcast(-1 / 120),
        d0 * d23 * d45 * broadcast(1 / 24),
        d01 * d3 * d45 * broadcast(-1 / 12),
        d01 * d2 * d45 * broadcast(1 / 12),
        d01 * d23 * d5 * broadcast(-1 / 24),
        d01 * d23 * d4 * broadcast(1 / 120),
    )
    return first, weights


@compile_helper
def list_narrow_terms(branch: Branch, slot: int, end: int, means: SimdVector, terms: Floats, offset: int) -> int:
    """Append one normal's terms, as residuals from `means` and logs. Return the offset of their end."""
    partial, sd = get_phase_view(branch.partial, len(branch.child), end), math.sqrt(branch.mixture[VARIANCE, slot])
    if partial[0] < _MIN_LOG_PARTIAL:
        return offset
    _, lower = _locate_values(branch, means)
    tilt = (simd.gather(partial, lower, 1) - simd.gather(partial, lower, 0)) * broadcast(sd / branch.step)
    for index in range(len(_HERMITE_POINTS)):
        point = broadcast(_HERMITE_POINTS[index])
        residuals = broadcast(sd) * (point + tilt)
        positions, lower = _locate_values(branch, means + residuals)
        first, weights = _compute_stencil(branch, positions, lower)
        value = broadcast(0.0)
        for tap in range(_TAPS):
            value = multiply_add(weights[tap], simd.gather(partial, first, tap), value)
        nearest = maximum(simd.gather(partial, lower, 0), simd.gather(partial, lower, 1))
        value = minimum(value, nearest + broadcast(_OVERSHOOT))
        log_weight = broadcast(branch.mixture[LOG_WEIGHT, slot] + _HERMITE_LOG_WEIGHTS[index])
        store(terms[RESIDUALS], offset, residuals)
        store(terms[LOGS], offset, value + log_weight - tilt * multiply_add(tilt, broadcast(0.5), point))
        offset += SIMD_WIDTH
    return offset


@compile_helper
def _add_interpolated_mass(branch: Branch, values: SimdVector, masses: SimdVector, posterior: Floats) -> None:
    """Add `masses` at `values` between the points to the points from which they were interpolated."""
    positions, lower = _locate_values(branch, values)
    first, weights = _compute_stencil(branch, positions, lower)
    for tap in range(_TAPS):
        simd.scatter_add(posterior, first, tap, masses * weights[tap])


_BLOCK = 32  # The node's points are skipped in blocks of this size, where all their terms are negligible.
_NEGLIGIBLE_LOG_RATIO = 40.0  # A term this far below the log of a sum is lost in its rounding.
_NEGLIGIBLE_MASS = 1e-25


@compile_inline
def is_negligible(masses: SimdVector) -> bool:
    """Return whether all `masses` are near 0. Interpolation can make one negative."""
    return not simd.reduce_max(masses * masses) > _NEGLIGIBLE_MASS**2


@compile_inline
def _compute_means(branch: Branch, slot: int, points: SimdVector) -> SimdVector:
    return multiply_add(broadcast(branch.mixture[DECAY, slot]), points, broadcast(branch.mixture[SHIFT, slot]))


@compile_inline
def _compute_term(branch: Branch, slot: int, end: int, index: int, means: SimdVector) -> SimdVector:
    """Return the log term of a normal that is not narrow, at one point of the node."""
    residuals, log_partial = broadcast(branch.child[index]) - means, branch.partial[end * len(branch.child) + index]
    log_peak = broadcast(branch.mixture[LOG_PEAK, slot] + branch.log_weight[index] + log_partial)
    return multiply_add(broadcast(-0.5 / branch.mixture[VARIANCE, slot]) * residuals, residuals, log_peak)


@compile_helper
def _can_contribute(branch: Branch, slot: int, end: int, first: int, means: SimdVector, min_sums: SimdVector) -> bool:
    """Return whether the block of points from `first` can add to sums that are at least `min_sums`."""
    count, stop = len(branch.child), min(first + _BLOCK, len(branch.child))
    below, above = broadcast(branch.child[first]) - means, means - broadcast(branch.child[stop - 1])
    residuals = maximum(maximum(below, above), broadcast(0.0))
    offset = end * count
    max_log = find_max(branch.partial[offset + first : offset + stop]) + find_max(branch.log_weight[first:stop])
    exponents = broadcast(-0.5 / branch.mixture[VARIANCE, slot]) * residuals * residuals
    max_ratio = simd.reduce_max(exponents - min_sums) + max_log + branch.mixture[LOG_PEAK, slot]
    return not max_ratio < -_NEGLIGIBLE_LOG_RATIO


@compile_helper
def _compute_lower_bound(branch: Branch, start: int, points: SimdVector) -> SimdVector:
    """Return the greatest of the terms that begin a block, which is a lower bound on the sum."""
    best = broadcast(-math.inf)
    for end in range(branch.phases):
        for index in range(count_normals(branch, start, end)):
            slot = get_slot(branch, start, end, index)
            for first in range(0, 0 if is_narrow(branch, slot) else len(branch.child), _BLOCK):
                best = maximum(_compute_term(branch, slot, end, first, _compute_means(branch, slot, points)), best)
    return best


@compile_helper
def _sum_logs(logs: Floats, stop: int) -> SimdVector:
    peak, sums = broadcast(-math.inf), broadcast(0.0)
    for offset in range(0, stop, SIMD_WIDTH):
        peak = maximum(load(logs, offset), peak)
    for offset in range(0, stop, SIMD_WIDTH):
        sums = sums + simd.exp(load(logs, offset) - peak)
    return peak + simd.log(sums)


@compile_helper
def sum_terms(
    branch: Branch, start: int, points: SimdVector, initial: SimdVector, only_narrow: bool, workspace: Workspace
) -> SimdVector:
    """Add terms to the log message `initial` at the parent's `points`, for one starting phase."""
    count, logs, offset = len(branch.child), workspace.terms[LOGS], SIMD_WIDTH
    store(logs, 0, initial)
    selective = count > _BLOCK and not only_narrow
    min_sums = _compute_lower_bound(branch, start, points) if selective else initial
    for end in range(branch.phases):
        for index in range(count_normals(branch, start, end) if can_end_in(branch, end) else 0):
            slot = get_slot(branch, start, end, index)
            means, narrow = _compute_means(branch, slot, points), is_narrow(branch, slot)
            for first in range(0, 1 if narrow else 0 if only_narrow else count, _BLOCK):
                if offset + _BLOCK * SIMD_WIDTH > len(logs):
                    store(logs, 0, _sum_logs(logs, offset))
                    offset = SIMD_WIDTH
                if narrow:
                    offset = list_narrow_terms(branch, slot, end, means, workspace.terms, offset)
                elif not selective or _can_contribute(branch, slot, end, first, means, min_sums):
                    for point in range(first, min(first + _BLOCK, count)):
                        store(logs, offset, _compute_term(branch, slot, end, point, means))
                        offset += SIMD_WIDTH
    return _sum_logs(logs, offset)


@compile_helper
def propagate_normal(
    branch: Branch,
    slot: int,
    end: int,
    parent_posterior: Floats,
    message: Floats,
    workspace: Workspace,
    child_posterior: Floats,
) -> None:
    """Add one normal's part of `parent_posterior` to `child_posterior`, and to `workspace.grad_mixture`."""
    count, narrow = len(branch.child), is_narrow(branch, slot)
    weights = first_moments = second_moments = cross_moments = broadcast(0.0)
    for row in range(0, len(parent_posterior), SIMD_WIDTH):
        if workspace.cancellation_flag[0]:
            return
        priors, sums = load_masked(parent_posterior, row, 0.0), load_masked(message, row, math.inf)
        if is_negligible(priors):
            continue
        points = load_masked(branch.parent, row, branch.parent[-1])
        means, moments = _compute_means(branch, slot, points), broadcast(0.0)
        term_count = list_narrow_terms(branch, slot, end, means, workspace.terms, 0) // SIMD_WIDTH if narrow else count
        for first in range(0, term_count, _BLOCK):
            if term_count > _BLOCK and not _can_contribute(branch, slot, end, first, means, sums):
                continue
            for point in range(first, min(first + _BLOCK, term_count)):
                if narrow:
                    residuals = load(workspace.terms[RESIDUALS], point * SIMD_WIDTH)
                    logs = load(workspace.terms[LOGS], point * SIMD_WIDTH)
                else:
                    residuals = broadcast(branch.child[point]) - means
                    logs = _compute_term(branch, slot, end, point, means)
                masses = priors * simd.exp(logs - sums)
                if narrow:
                    _add_interpolated_mass(branch, means + residuals, masses, child_posterior)
                else:
                    child_posterior[point] += simd.reduce_sum(masses)
                weights, moments = weights + masses, multiply_add(masses, residuals, moments)
                second_moments = multiply_add(masses * residuals, residuals, second_moments)
        first_moments, cross_moments = first_moments + moments, multiply_add(moments, points, cross_moments)
    weight, moment = simd.reduce_sum(weights), simd.reduce_sum(first_moments)
    totals = weight, moment, simd.reduce_sum(second_moments), simd.reduce_sum(cross_moments)
    add_derivatives(workspace.grad_mixture, slot, branch.mixture[VARIANCE, slot], totals)
