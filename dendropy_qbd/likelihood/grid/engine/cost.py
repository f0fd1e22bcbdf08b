"""Estimated running times, by which the engine chooses among uniformization, matrix powers and resolvents.

The constants are from one AVX2 core. Only their ratios matter, and only for speed.
"""

import math

import numpy as np

from dendropy_qbd._utils import limits

from .band import Band
from .schedule import Schedule

BASE_POWER_MEAN = 64.0
"""Expected steps in the smallest matrix power. Halving it trades steps for a squaring at about equal cost."""

RESOLVENT_DEGREE = 16
"""Solves on each branch. Two more make the error five times smaller; this gives about 1e-4 on 50 tips."""

_GRADIENT_COST = 3.5  # In likelihood evaluations.

# Seconds for one of each.
_TERM_ENTRY = 6e-11
_MATRIX_PRODUCT = 4.5e-11
_MATRIX_READ = 4e-10
_LOG_AND_EXP = 1.5e-8
_WAVE = 1e-4
_SOLVED_ENTRY = 2.6e-9  # Of a block, in one forward and one reverse solve.
_OVERHEAD = 4e-4

_BY_LEVEL_FACTOR = 1.5  # A term that depends on the level loads its coefficients too.
_TAIL_DEVIATIONS = 7  # How far past its mean a Poisson series runs.
_STEPS_PER_LEVEL = 0.7  # Additional steps, until the distant levels have converged.
_APPLIED_POWER_FRACTION = 0.6  # Of the powers below a branch's length: about half its binary digits are 1.
_MAX_UNIFORMIZATION_MEAN = 1e8  # Steps on one branch at which uniformization would take hours.
_MEMORY_FRACTION = 0.25  # Of `limits.MAX_CELLS`, for the matrix powers.
# With fewer phases, matrix powers are about as fast. With more, the unrolled blocks take long to compile.
_RESOLVENT_PHASES = range(3, 7)
_MAX_RESOLVENT_BRANCHES = 1000  # Its error and memory grow with each branch, while matrix powers are shared.
_MAX_RESOLVENT_STEPS = 1e9  # On one branch. Beyond this its derivatives are lost in rounding.


def _estimate_step_seconds(band: Band) -> float:
    terms = len(band.probability) * (_BY_LEVEL_FACTOR if band.terms.by_level else 1.0)
    return _TERM_ENTRY * band.terms.row_size * (terms + 2 * band.phases)


def _estimate_step_count(band: Band, count: int, total_mean: float) -> float:
    """Estimate the steps on `count` branches: the mean, the Poisson tail and the distance to the furthest levels."""
    return total_mean + _TAIL_DEVIATIONS * math.sqrt(count * total_mean) + count * _STEPS_PER_LEVEL * band.levels


def estimate_uniformization_seconds(schedule: Schedule, band: Band) -> float:
    lengths = schedule.job_lengths
    return _estimate_step_seconds(band) * _estimate_step_count(band, len(lengths), band.rate * float(lengths.sum()))


def _estimate_power_seconds(schedule: Schedule, band: Band) -> float:
    """Estimate the time with matrix powers, or return inf if they are clearly slower or exceed the memory limit."""
    max_mean = band.rate * float(schedule.job_lengths.max())
    if max_mean < 2 * BASE_POWER_MEAN:
        return math.inf
    states = band.states
    power_count = math.log2(max_mean / BASE_POWER_MEAN) + 1
    means = schedule.tree.length[schedule.nodes] * band.rate
    product_count = float(np.log2(1 + means / BASE_POWER_MEAN).sum()) * _APPLIED_POWER_FRACTION
    base_steps = _estimate_step_count(band, states, states * BASE_POWER_MEAN)
    steps = base_steps + _estimate_step_count(band, len(means), len(means) * BASE_POWER_MEAN / 2)
    seconds = (
        _estimate_step_seconds(band) * steps
        + _MATRIX_PRODUCT * states**2 * (power_count * states + product_count)
        + _LOG_AND_EXP * states * len(means)
    )
    if max_mean > _MAX_UNIFORMIZATION_MEAN:  # `MatrixPowerTable` then either runs or raises `LimitError`.
        return min(seconds, estimate_uniformization_seconds(schedule, band) / 2)
    exceeds_memory = power_count * states**2 > limits.MAX_CELLS * _MEMORY_FRACTION
    if exceeds_memory or seconds > estimate_uniformization_seconds(schedule, band):
        return math.inf
    wave_count = len(schedule.waves)
    return seconds + wave_count * _WAVE + min(wave_count * power_count, product_count) * _MATRIX_READ * states**2


def should_use_matrix_powers(schedule: Schedule, band: Band) -> bool:
    return _estimate_power_seconds(schedule, band) < estimate_uniformization_seconds(schedule, band)


def estimate_exact_seconds(schedule: Schedule, band: Band) -> float:
    """Estimate the time of one likelihood by the faster exact method, including Python overhead."""
    return _OVERHEAD + min(_estimate_power_seconds(schedule, band), estimate_uniformization_seconds(schedule, band))


def _estimate_resolvent_seconds(schedule: Schedule, band: Band) -> float:
    """Estimate the time of one likelihood and its gradient by resolvents."""
    branches = len(schedule.nodes)
    too_long = band.rate * float(schedule.job_lengths.max()) > _MAX_RESOLVENT_STEPS
    if band.phases not in _RESOLVENT_PHASES or branches > _MAX_RESOLVENT_BRANCHES or too_long:
        return math.inf
    entries = branches * RESOLVENT_DEGREE * band.states * band.phases
    return _SOLVED_ENTRY * entries + _GRADIENT_COST * _OVERHEAD


def should_use_resolvent(schedule: Schedule, band: Band, *, gradient: bool) -> bool:
    exact_seconds = estimate_exact_seconds(schedule, band) * (_GRADIENT_COST if gradient else 1)
    return _estimate_resolvent_seconds(schedule, band) < exact_seconds


def estimate_approximate_seconds(schedule: Schedule, band: Band) -> float:
    """Estimate the time of one likelihood in a search that uses resolvents where they are faster."""
    return min(estimate_exact_seconds(schedule, band), _estimate_resolvent_seconds(schedule, band) / _GRADIENT_COST)
