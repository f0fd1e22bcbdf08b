"""Mixtures for a geometric series of lengths, from which that of any branch is interpolated."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.cancellation import split_work
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd.models.process import SwitchingDiffusion

from . import gauss_rule
from .array_kernels import allocate_aligned_rows, compile_helper, fill_array, log_sum_exp
from .gauss_rule import FIELDS, create_lanczos_workspace
from .knots import Dynamics, Knot, KnotWorkspace, count_jump_terms, count_phase_slots, make_knot
from .resolution import Resolution
from .simd import SIMD_WIDTH, broadcast, exp, load_masked, log, multiply_add, store_masked

LOG_WEIGHT, DECAY, SHIFT, VARIANCE, LOG_PEAK = range(5)
"""The rows of a branch's mixture. The table stores the first four, with DECAY and VARIANCE as logs."""
TABLE_ROWS = 4
MIXTURE_ROWS = 5


class TransitionTable(NamedTuple):
    """Knot r has the length 2 ** ((first + r) / per_octave)."""

    table: Floats  # By knot, row and slot.
    first: int
    per_octave: int
    taps: int
    phases: int
    nodes: int


@kernel
def fill_table(
    dynamics: Dynamics,
    transitions: TransitionTable,
    path_knot_count: int,
    workspace: KnotWorkspace,
    normals: Floats,
    masses: Floats,
    first_index: int,
    stop_index: int,
) -> None:
    """Fill the table's rows from `first_index` to `stop_index`, after the earlier rows.

    The first `path_knot_count` knots are short enough to be made from single paths.
    """
    width = count_phase_slots(transitions.phases, transitions.nodes)
    for index in range(first_index, stop_index):
        length = 2.0 ** ((transitions.first + index) / transitions.per_octave)
        half_index = max(index - transitions.per_octave, 0)
        knot, row = Knot(normals[index], masses[index]), transitions.table[index]
        half = Knot(normals[half_index], masses[half_index])
        make_knot(dynamics, length, half, index >= path_knot_count, workspace, knot)
        for slot in range(row.shape[1]):
            start, offset = divmod(slot, width)
            if offset:
                log_mass = knot.log_mass[start, (offset - 1) // transitions.nodes]
            else:
                log_mass = -dynamics.leaving[start] * length
            row[LOG_WEIGHT, slot] = log_mass + math.log(knot.normals[gauss_rule.WEIGHT, slot])
            row[DECAY, slot] = knot.normals[gauss_rule.LOG_DECAY, slot]
            row[SHIFT, slot] = knot.normals[gauss_rule.SHIFT, slot]
            row[VARIANCE, slot] = math.log(knot.normals[gauss_rule.VARIANCE, slot])


def compute_stencils(lengths: Floats, per_octave: int, taps: int) -> tuple[Floats, Floats]:
    """Return, for each positive length, the index of the first knot that it reads, and the Lagrange weights."""
    position = np.log2(np.where(lengths > 0, lengths, lengths.max())) * per_octave
    first = np.floor(position) - (taps // 2 - 1)
    weights = np.ones((len(lengths), taps))
    for tap in range(taps):
        for other in range(taps):
            if other != tap:
                weights[:, tap] *= (position - first - other) / (tap - other)
    return first, weights


@compile_helper
def interpolate_mixture(
    transitions: TransitionTable, first_knot: int, weights: Floats, noise: float, mixture: Floats
) -> None:
    """Fill a branch's `mixture`, with the variance `noise` added. Empty `weights` mean a length of 0."""
    slots, width = mixture.shape[1], count_phase_slots(transitions.phases, transitions.nodes)
    log_weight, decay, variance = mixture[LOG_WEIGHT], mixture[DECAY], mixture[VARIANCE]
    for row in range(TABLE_ROWS):
        for i in range(0, slots, SIMD_WIDTH):
            sums = broadcast(0.0)
            for tap in range(len(weights)):
                tabulated = load_masked(transitions.table[first_knot - transitions.first + tap, row], i, 0.0)
                sums = multiply_add(broadcast(weights[tap]), tabulated, sums)
            store_masked(mixture[row], i, sums)
    for start in range(transitions.phases):
        phase_logs = log_weight[start * width : (start + 1) * width]
        if not len(weights):
            fill_array(phase_logs[1:], -math.inf)
        # Interpolation must not make or lose probability, as that error would add up over the branches.
        excess = broadcast(log_sum_exp(phase_logs))
        for i in range(0, width, SIMD_WIDTH):
            store_masked(phase_logs, i, load_masked(phase_logs, i, 0.0) - excess)
    # Relative to one of them, as `exp` would drop the small variances of traits in tiny units.
    log_scale = variance[0]
    scale = broadcast(math.exp(log_scale) if len(weights) else 0.0)
    for i in range(0, slots, SIMD_WIDTH):
        relative = exp(load_masked(variance, i, log_scale) - broadcast(log_scale))
        variances = multiply_add(scale, relative, broadcast(noise))
        log_peaks = load_masked(log_weight, i, 0.0) - broadcast(0.5) * log(broadcast(2 * math.pi) * variances)
        store_masked(variance, i, variances)
        store_masked(mixture[LOG_PEAK], i, log_peaks)
        store_masked(decay, i, exp(load_masked(decay, i, 0.0)))


IMPOSSIBLE = -1e30
"""The log weight of what cannot happen. It is finite, so that it can be interpolated."""

_MIN_SWITCHES = 1e-60  # On the longest branch. A rule needs some mass to be built from.
_MIN_FILL_RANGE = 0.1  # Of the fluid's rates of filling, so that its rule is well conditioned.
_WIDE_LOG_RATIO = 1.5  # A log ratio past which only the variances themselves give a rule that is graded enough.
_EQUAL_THRESHOLD = 1e-4  # Phases that differ by less, in standard deviations, are distinguished by their indices.
_SIMILAR_THRESHOLD = 0.1
_MIN_JUMP_VARIANCE = 1e-3  # Of the longest branch's variance. Smaller jumps are distinguished by their count.
_MAX_JUMP_NODES = 24  # The weights of more would underflow on a short branch.


@cache
def compute_legendre_rule(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre rule on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def compute_drive(process: SwitchingDiffusion, center: float) -> Floats:
    """Return each phase's drift where the trait equals `center`."""
    return process.trend + process.alpha * (process.theta - center)


def _compute_range(values: Floats) -> float:
    return float(values.max() - values.min())


def _find_reachable(switching: Floats) -> Flags:
    """Return which phases can follow which, after one switch or more."""
    step = switching > 0
    reached = step
    for _ in step:
        reached = reached | (reached @ step)
    return reached


class TransitionTableBuilder:
    """Discretization settings for the knots from `first` to `last`. They stay fixed during finite differencing.

    `max_separation` is the separation of the phases that the rules must resolve, if less than the kernel's own.
    """

    def __init__(
        self,
        process: SwitchingDiffusion,
        center: float,
        first: int,
        last: int,
        resolution: Resolution,
        max_separation: float = math.inf,
    ) -> None:
        self._center, self.resolution = center, resolution
        self._max_length = 2.0 ** ((last - resolution.taps // 2) / resolution.per_octave)
        self._phases = len(process.sigma2)
        self._log_ratio = math.log(process.sigma2.max() / process.sigma2.min())
        self._separation = self._compute_separation(process)
        self._choose_fluid(process)
        self.effective_separation = min(self._compute_averaged_separation(process), max_separation)
        self.nodes = self._choose_node_count(self._log_ratio) if self._phases > 1 else 0
        self._jump_fill, self._jump_term_count = 0.0, 0
        if process.jump_sd:
            self._configure_jumps(process, 2.0 ** (last / resolution.per_octave))

        max_rate = max(process.switching.sum(axis=1).max(), process.alpha.max())
        last_path_knot = last
        if self._phases > 1 and max_rate > 0:
            max_octave = math.log2(resolution.max_path_switches / max_rate)
            last_path_knot = min(last, math.floor(resolution.per_octave * max_octave))
        self._first = min(first, last_path_knot - resolution.per_octave + 1)
        self.knot_count, self._path_knot_count = last + 1 - self._first, last_path_knot + 1 - self._first

    def _compute_separation(self, process: SwitchingDiffusion) -> float:
        """Return how far the phases can separate the trait on one branch, in standard deviations."""
        alpha = process.alpha.min()
        span = -math.expm1(-alpha * self._max_length) / alpha if alpha > 0 else self._max_length
        variance = process.sigma2.min() * span * (1 - alpha * span / 2)
        return _compute_range(compute_drive(process, self._center)) * span / math.sqrt(variance)

    def _choose_fluid(self, process: SwitchingDiffusion) -> None:
        """Set the fluid's fill rates to offset + scale × (the variances or the drifts, whichever differ more)."""
        self._is_variance_fluid = self._log_ratio > min(_WIDE_LOG_RATIO, self._separation / 2)
        rates, difference = self._compute_fluid_rates(process), max(self._log_ratio, self._separation)
        if self._is_variance_fluid and self._log_ratio > _MIN_FILL_RANGE:
            self._offset, self._scale = np.zeros(self._phases), 1.0
        elif difference > _EQUAL_THRESHOLD:
            self._scale = _MIN_FILL_RANGE / _compute_range(rates)
            self._offset = np.full(self._phases, 1 - self._scale * rates.min())
            # That scale would magnify a perturbation too much for finite differences.
            if difference < _SIMILAR_THRESHOLD:
                self._offset, self._scale = self._offset + self._scale * rates, 0.0
        else:
            self._offset, self._scale = np.linspace(1, 1 + _MIN_FILL_RANGE, self._phases), 0.0

    def _compute_fluid_rates(self, process: SwitchingDiffusion) -> Floats:
        return process.sigma2 if self._is_variance_fluid else compute_drive(process, self._center)

    def _compute_averaged_separation(self, process: SwitchingDiffusion) -> float:
        """Return the separation, reduced because many switches average out the drifts."""
        memory = min(self._max_length, 1 / max(process.alpha.min(), 1 / self._max_length))
        return self._separation / math.sqrt(1 + process.switching.sum(axis=1).min() * memory / 4)

    def _configure_jumps(self, process: SwitchingDiffusion, longest_knot: float) -> None:
        """Use the variance as the fluid. The rule is for one jump or more, so it need not cover pure diffusion."""
        rate, variance = float(process.switching[0, 0]), process.jump_sd**2
        self._is_variance_fluid, self._offset, self._scale = True, np.zeros(1), 1.0
        self._jump_fill = max(variance, _MIN_JUMP_VARIANCE * float(process.sigma2[0]) * self._max_length)
        log_ratio = math.log(self.resolution.digits + min(rate * self._max_length, self.resolution.digits))
        self.nodes = min(self._choose_node_count(log_ratio), _MAX_JUMP_NODES)
        self._jump_term_count = count_jump_terms(rate * longest_knot, self.nodes)

    def _choose_node_count(self, log_ratio: float) -> int:
        """Choose the rule's size from its convergence rates on a normal density, in the log variance and the mean."""
        resolution = self.resolution
        e_folds = resolution.digits * math.log(10)
        for_variance = e_folds / (2 * math.asinh(math.pi / max(log_ratio, _EQUAL_THRESHOLD)))
        for_mean = 1.5 + self.effective_separation * math.sqrt(2 * e_folds) / 4
        return min(max(math.ceil(max(for_variance, for_mean)), resolution.min_nodes), resolution.max_nodes)

    @cached_property
    def _workspace(self) -> KnotWorkspace:
        phases, nodes = self._phases, self.nodes
        points, weights = compute_legendre_rule(2 * nodes + 2)
        max_normals = max(2 * phases * len(points), 2 * nodes + phases * nodes**2, self._jump_term_count)
        scratch = create_lanczos_workspace(max_normals, nodes)
        normals = allocate_aligned_rows(FIELDS, scratch.basis.shape[1])
        return KnotWorkspace(normals, scratch, np.empty((3, phases)), points, weights)

    def build_table(self, process: SwitchingDiffusion, leaving: Floats | None = None) -> TransitionTable:
        """Build the table for this or a nearby `process`. `leaving` overrides the row sums of the switching rates."""
        phases, nodes, resolution = self._phases, self.nodes, self.resolution
        switching = np.maximum(process.switching, _MIN_SWITCHES / self._max_length)
        if not self._jump_fill:
            np.fill_diagonal(switching, 0.0)
        dynamics = Dynamics(
            sigma2=process.sigma2,
            drive=compute_drive(process, self._center),
            alpha=process.alpha,
            fill=self._offset + self._scale * self._compute_fluid_rates(process),
            leak=float(process.alpha.sum()) / phases * (2 if self._is_variance_fluid else 1),
            switching=switching,
            leaving=switching.sum(axis=1) if leaving is None else leaving,
            jump_variance=process.jump_sd**2,
            jump_fill=self._jump_fill,
        )
        slots = phases * (1 + phases * nodes)
        table = np.empty((self.knot_count, TABLE_ROWS, slots))
        transitions = TransitionTable(table, self._first, resolution.per_octave, resolution.taps, phases, nodes)
        normals, masses = np.empty((self.knot_count, FIELDS, slots)), np.empty((self.knot_count, phases, phases))
        for chunk in split_work(self.knot_count, phases**3 * nodes**4):
            fill_table(
                dynamics, transitions, self._path_knot_count, self._workspace, normals, masses, chunk.start, chunk.stop
            )
        if np.count_nonzero(process.switching) < phases * (phases - 1):
            reachable = _find_reachable(process.switching).repeat(nodes, axis=1)
            possible = np.column_stack([np.ones(phases, bool), reachable])
            table[:, LOG_WEIGHT, ~possible.ravel()] = IMPOSSIBLE
        return transitions
