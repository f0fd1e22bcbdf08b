"""The mixture for one length: from single paths where it is short, and otherwise as two halves.

A knot is a tabulated length. It has a *slot* for each normal. Those that start in one phase are together: first
the one for no switch, and then the nodes of a Gauss rule for each phase in which a branch with switches may end.
"""

import math
from typing import NamedTuple

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import kernel

from .array_kernels import compile_helper, compile_inline, fill_array
from .gauss_rule import FIELDS, FLUID, LOG_DECAY, SHIFT, VARIANCE, WEIGHT, LanczosWorkspace, compress_normals
from .simd import SIMD_WIDTH, broadcast, load_masked, multiply_add, store

_SERIES_TERMS = 8  # Of exp(Qt), for the shortest knots.
_SPLITS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's two points on (0, 1).
_NEARLY_ZERO = 1e-9
_POISSON_HALF_WIDTH = 10.0  # In standard deviations.
_MIN_JUMP_MEAN = 1e-8  # In the ratios of their probabilities, which would otherwise underflow.


class Dynamics(NamedTuple):
    """In phase i, dX = (drive[i] - alpha[i] X) dt + √sigma2[i] dW. The fluid fills at fill[i] and leaks at `leak`."""

    sigma2: Floats
    drive: Floats
    alpha: Floats
    fill: Floats
    leak: float
    switching: Floats
    leaving: Floats
    jump_variance: float
    jump_fill: float  # What a jump adds to the fluid. 0 where there are none.


class Knot(NamedTuple):
    """The weights in `normals` sum to 1 for each pair of phases, as whole weights would underflow."""

    normals: Floats
    log_mass: Floats  # Of the paths with switches, for each pair of phases.


class KnotWorkspace(NamedTuple):
    """Scratch arrays, and a Gauss-Legendre rule on (0, 1)."""

    normals: Floats
    scratch: LanczosWorkspace
    series: Floats
    points: Floats
    weights: Floats


@compile_inline
def count_phase_slots(phases: int, nodes: int) -> int:
    return 1 + phases * nodes


@compile_inline
def _integrate_decay(rate: float, time: float) -> float:
    """Return ∫ exp(-rate s) ds over `time`."""
    return -math.expm1(-rate * time) / rate if rate else time


@compile_helper
def _extend_path(dynamics: Dynamics, normals: Floats, slot: int, phase: int, time: float) -> None:
    """Append a segment of length `time` in `phase` to the path in `slot`."""
    alpha, leak = dynamics.alpha[phase], dynamics.leak
    span = _integrate_decay(alpha, time)
    leaked = span if leak == alpha else _integrate_decay(leak, time)
    decay = 1 - alpha * span
    normals[FLUID, slot] = normals[FLUID, slot] * (1 - leak * leaked) + dynamics.fill[phase] * leaked
    normals[LOG_DECAY, slot] -= alpha * time
    normals[SHIFT, slot] = normals[SHIFT, slot] * decay + dynamics.drive[phase] * span
    normals[VARIANCE, slot] = normals[VARIANCE, slot] * decay**2 + dynamics.sigma2[phase] * span * (1 + decay) / 2


@compile_inline
def _start_path(normals: Floats, slot: int, weight: float) -> None:
    for field in range(FIELDS):
        normals[field, slot] = 0.0
    normals[WEIGHT, slot] = weight


@compile_helper
def _fill_unswitched(dynamics: Dynamics, length: float, knot: Knot) -> None:
    phases = len(dynamics.sigma2)
    for phase in range(phases):
        slot = phase * (knot.normals.shape[1] // phases)
        _start_path(knot.normals, slot, 1.0)
        _extend_path(dynamics, knot.normals, slot, phase, length)


@compile_helper
def _compute_switched_mass(dynamics: Dynamics, length: float, start: int, series: Floats) -> None:
    """Put row `start` of exp(Qt), without the path that never switches, into `series[0]`. No term is negative."""
    total, term, next_term = series[0], series[1], series[2]
    max_rate = 0.0
    for rate in dynamics.leaving:
        max_rate = max(max_rate, rate)
    fill_array(total, 0.0)
    fill_array(term, 0.0)
    stay_term = 1.0
    for order in range(1, _SERIES_TERMS):
        for end in range(len(total)):
            inflow = stay_term * dynamics.switching[start, end] + term[end] * (max_rate - dynamics.leaving[end])
            for via in range(len(total)):
                inflow += term[via] * dynamics.switching[via, end]
            next_term[end] = inflow * length / order
        stay_term *= (max_rate - dynamics.leaving[start]) * length / order
        for end in range(len(total)):
            term[end] = next_term[end]
            total[end] += next_term[end] * math.exp(-max_rate * length)


@compile_inline
def _map_to_time_fraction(point: float, log_ratio: float) -> tuple[float, float]:
    """Return a fraction of the time, spaced evenly in the log of the fluid, and its derivative by `point`."""
    if abs(log_ratio) < _NEARLY_ZERO:
        return point, 1.0
    numerator, denominator = math.expm1(point * log_ratio), math.expm1(log_ratio)
    return numerator / denominator, log_ratio * (1 + numerator) / denominator


@compile_helper
def _list_few_switch_paths(dynamics: Dynamics, length: float, start: int, end: int, workspace: KnotWorkspace) -> int:
    """List the paths that switch to a phase `via` and then, unless that is `end`, to `end`. Return their count."""
    count, rates, leaving = 0, dynamics.switching, dynamics.leaving
    for via in range(len(leaving)):
        if via == start:
            continue
        direct = via == end
        other_fill = dynamics.fill[start] if direct else min(dynamics.fill[start], dynamics.fill[end])
        log_ratio = math.log(dynamics.fill[via] / other_fill)
        for index in range(len(workspace.points)):
            fraction, jacobian = _map_to_time_fraction(workspace.points[index], log_ratio)
            stay, remaining = fraction * length, (1 - fraction) * length
            weight = rates[start, via] * workspace.weights[index] * jacobian
            for split in range(1 if direct else len(_SPLITS)):
                before = remaining if direct else remaining * _SPLITS[split]
                second = 1.0 if direct else rates[via, end] * remaining / len(_SPLITS)
                hazard = leaving[start] * before + leaving[via] * stay + leaving[end] * (remaining - before)
                _start_path(workspace.normals, count, weight * second * math.exp(-hazard))
                _extend_path(dynamics, workspace.normals, count, start, before)
                _extend_path(dynamics, workspace.normals, count, via, stay)
                if not direct:
                    _extend_path(dynamics, workspace.normals, count, end, remaining - before)
                count += 1
    return count


@kernel
def count_jump_terms(mean: float, nodes: int) -> int:
    """Return how many jump counts, from 1 up, a rule is built from."""
    return int(mean + _POISSON_HALF_WIDTH * math.sqrt(mean)) + 2 * nodes + 2


@compile_helper
def _list_jump_paths(dynamics: Dynamics, length: float, workspace: KnotWorkspace) -> int:
    """List a normal for each jump count, with its Poisson weight relative to the mode. Return their count."""
    mean, normals = dynamics.switching[0, 0] * length + _MIN_JUMP_MEAN, workspace.normals
    count = min(count_jump_terms(mean, len(workspace.scratch.diagonal)), normals.shape[1] - SIMD_WIDTH)
    mode = max(math.floor(mean), 1)
    for index in range(count):
        jumps = index + 1
        log_weight = (jumps - mode) * math.log(mean) - math.lgamma(jumps + 1) + math.lgamma(mode + 1)
        _start_path(normals, index, math.exp(log_weight))
        _extend_path(dynamics, normals, index, 0, length)
        normals[FLUID, index] += jumps * dynamics.jump_fill
        normals[VARIANCE, index] += jumps * dynamics.jump_variance
    return count


@compile_inline
def _propagate_field(
    half: Floats, field: int, upper_slot: int, factor: float, addend: float, out: Floats, count: int
) -> None:
    """Propagate one field of the upper half's normals, from `upper_slot` on, through a normal of the lower half."""
    values = load_masked(half[field], upper_slot, 0.0)
    store(out[field], count, multiply_add(values, broadcast(factor), broadcast(addend)))


@compile_helper
def _append_pairs(
    half: Floats, upper: range, lower: range, weight: float, leaked: float, out: Floats, count: int
) -> int:
    """Append each normal of the upper half followed by each of the lower. Returns the new number of normals."""
    for lower_slot in lower:
        decay = math.exp(half[LOG_DECAY, lower_slot]) if half[LOG_DECAY, lower_slot] else 1.0
        for upper_slot in range(upper.start, upper.stop, SIMD_WIDTH):
            _propagate_field(half, WEIGHT, upper_slot, weight * half[WEIGHT, lower_slot], 0.0, out, count)
            _propagate_field(half, FLUID, upper_slot, leaked, half[FLUID, lower_slot], out, count)
            _propagate_field(half, LOG_DECAY, upper_slot, 1.0, half[LOG_DECAY, lower_slot], out, count)
            _propagate_field(half, SHIFT, upper_slot, decay, half[SHIFT, lower_slot], out, count)
            _propagate_field(half, VARIANCE, upper_slot, decay * decay, half[VARIANCE, lower_slot], out, count)
            count += min(SIMD_WIDTH, upper.stop - upper_slot)
    return count


@compile_inline
def _get_slots(phases: int, nodes: int, start: int, end: int) -> range:
    """Return the slots of the normals with switches from `start` to `end`; with `end` -1, of the one with none."""
    first = start * count_phase_slots(phases, nodes)
    if end < 0:
        return range(first, first + 1)
    return range(first + 1 + end * nodes, first + 1 + (end + 1) * nodes)


@compile_helper
def _join_halves(
    dynamics: Dynamics, half: Knot, half_length: float, start: int, end: int, workspace: KnotWorkspace
) -> tuple[int, float]:
    """List the paths that switch in the lower half, the upper or both. Return their count and log scale."""
    phases, nodes = len(dynamics.leaving), len(workspace.scratch.diagonal)
    only_lower = half.log_mass[start, end] - dynamics.leaving[start] * half_length
    only_upper = half.log_mass[start, end] - dynamics.leaving[end] * half_length
    log_scale = max(only_lower, only_upper)
    for via in range(phases):
        log_scale = max(log_scale, half.log_mass[start, via] + half.log_mass[via, end])
    leaked, direct = math.exp(-dynamics.leak * half_length), _get_slots(phases, nodes, start, end)
    count = 0
    for via in range(-2, phases):
        if via == -2:
            upper, lower, log_weight = _get_slots(phases, nodes, start, -1), direct, only_lower
        elif via == -1:
            upper, lower, log_weight = direct, _get_slots(phases, nodes, end, -1), only_upper
        else:
            upper, lower = _get_slots(phases, nodes, start, via), _get_slots(phases, nodes, via, end)
            log_weight = half.log_mass[start, via] + half.log_mass[via, end]
        weight = math.exp(log_weight - log_scale)
        count = _append_pairs(half.normals, upper, lower, weight, leaked, workspace.normals, count)
    return count, log_scale


@compile_helper
def make_knot(
    dynamics: Dynamics, length: float, half: Knot, from_half: bool, workspace: KnotWorkspace, knot: Knot
) -> None:
    """Fill the knot, from the one of half its length or else from the paths with up to two switches."""
    phases, nodes = len(dynamics.leaving), len(workspace.scratch.diagonal)
    _fill_unswitched(dynamics, length, knot)
    if dynamics.jump_fill:  # Their number is Poisson at any length, so no halves are needed.
        count = _list_jump_paths(dynamics, length, workspace)
        compress_normals(workspace.normals, count, workspace.scratch, knot.normals, 1)
        mean = dynamics.switching[0, 0] * length
        knot.log_mass[0, 0] = mean - dynamics.leaving[0] * length + math.log(-math.expm1(-mean))
        return
    for start in range(phases if nodes else 0):
        if not from_half:
            _compute_switched_mass(dynamics, length, start, workspace.series)
        for end in range(phases):
            if from_half:
                count, log_scale = _join_halves(dynamics, half, length / 2, start, end, workspace)
            else:
                count, log_scale = _list_few_switch_paths(dynamics, length, start, end, workspace), 0.0
            first = _get_slots(phases, nodes, start, end).start
            mass = compress_normals(workspace.normals, count, workspace.scratch, knot.normals, first)
            # The exact mass also counts the rare paths with more switches.
            knot.log_mass[start, end] = log_scale + math.log(mass if from_half else workspace.series[0, end])
