"""Pruning in log space, one wave of independent branches at a time, for high rates and extreme ranges.

Messages are propagated along branches in linear space wherever that is accurate enough.
"""

import math
from enum import Enum, auto
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints

from .band import SCALE, UNDERFLOW_BOUND, Band
from .matrix_powers import LogMatrixPowerTable, MatrixPowerTable
from .schedule import WAVE_ROWS, Schedule, Weights

_MIN_RELIABLE_LOG = math.log(UNDERFLOW_BOUND * 1e15)  # Above this, the underflow error of an entry is below rounding.


class UnderflowMode(Enum):
    """How to handle entries that underflow in linear space."""

    DROP = auto()  # Gives a lower bound on the likelihood.
    PAD = auto()  # Gives an upper bound.
    RESOLVE = auto()  # Recomputes the branch in log space, which is exact.


class Propagator:
    """Propagates sources whose largest log entry is 0. `underflowed` records whether any entry may have underflowed."""

    def __init__(self, band: Band, power_table: MatrixPowerTable, underflow: UnderflowMode) -> None:
        self._band, self._power_table, self._underflow = band, power_table, underflow
        self.underflowed = False

    @cached_property
    def _log_power_table(self) -> LogMatrixPowerTable:
        return LogMatrixPowerTable(self._band)

    def _partition_rows(self, log_messages: Floats, means: Floats) -> tuple[Flags, Flags]:
        """Return the masks of the rows to compute in linear space and in log space."""
        has_length = means > 0
        at_risk = has_length & (log_messages.min(axis=1) < _MIN_RELIABLE_LOG)
        self.underflowed |= bool(at_risk.any())
        needs_log = at_risk & (self._underflow is UnderflowMode.RESOLVE)
        return has_length & ~needs_log, needs_log

    def propagate(self, log_sources: Floats, lengths: Floats) -> Floats:
        """Return the log messages."""
        means = lengths * self._band.rate
        messages = self._power_table.propagate(np.exp(log_sources) * SCALE, means) / SCALE
        with np.errstate(divide="ignore"):
            log_messages = np.log(messages + UNDERFLOW_BOUND if self._underflow is UnderflowMode.PAD else messages)
        log_messages[means == 0] = log_sources[means == 0]
        needs_log = self._partition_rows(log_messages, means)[1]
        if needs_log.any():
            log_messages[needs_log] = self._log_power_table.propagate(log_sources[needs_log], means[needs_log])
        return log_messages

    def backpropagate(
        self, log_sources: Floats, lengths: Floats, log_messages: Floats, parent_posterior: Floats, *, gradient: bool
    ) -> Floats:
        """Return the posterior at the end of each branch, given `parent_posterior` at its start."""
        means = lengths * self._band.rate
        is_linear, needs_log = self._partition_rows(log_messages, means)
        child_posterior = parent_posterior.copy()
        sources, messages = np.exp(log_sources[is_linear]) * SCALE, np.exp(log_messages[is_linear]) * SCALE
        seeds = np.divide(parent_posterior[is_linear], messages, out=np.zeros_like(messages), where=messages > 0)
        grad_sources = self._power_table.backpropagate(sources, means[is_linear], seeds, gradient=gradient)
        child_posterior[is_linear] = grad_sources * sources
        if needs_log.any():
            inputs = log_sources[needs_log], means[needs_log], parent_posterior[needs_log]
            child_posterior[needs_log] = self._log_power_table.backpropagate(*inputs)
        return child_posterior

    def compute_term_gradient(self) -> Floats:
        """Return the gradient for the terms of B, summed over all calls to `backpropagate`. Call it once."""
        grad_terms = self._power_table.compute_term_gradient()
        if self.underflowed and self._underflow is UnderflowMode.RESOLVE:
            grad_terms = grad_terms + self._log_power_table.compute_term_gradient()
        return grad_terms


def normalize_log_rows(log_vectors: Floats) -> Floats:
    """Shift each row in place to a largest entry of 0. Returns the shifts; an impossible row's is -inf."""
    largest = log_vectors.max(axis=1)
    log_vectors -= np.where(largest > -np.inf, largest, 0.0)[:, None]
    return largest


class LogPruning:
    """Has the interface of `LinearPruning`. Until `backpropagate`, `rows` holds log messages."""

    def __init__(self, schedule: Schedule, propagator: Propagator, weights: Weights, *, exact: bool) -> None:
        self.schedule, self.propagator, self._weights = schedule, propagator, weights
        self.rows = np.empty((len(schedule.tree) + 1, weights.log_level.shape[1] * weights.phase.shape[1]))
        self.log_scales = np.zeros(len(schedule.tree))
        for nodes in schedule.waves:
            sources, self.log_scales[nodes] = self.gather_sources(nodes)
            self.rows[nodes] = propagator.propagate(sources, schedule.tree.length[nodes])
        self.log_scale = float(self.log_scales.sum())
        self.log_root = self.rows[0].copy()
        self.log_error = np.inf if propagator.underflowed and not exact else -np.inf

    def gather_sources(self, nodes: Ints) -> tuple[Floats, Floats]:
        """Return the log sources of `nodes`, each shifted to a largest entry of 0, and the shifts."""
        schedule = self.schedule
        sources = np.zeros((len(nodes), self.rows.shape[1]))
        observed = schedule.observed[nodes]
        sources[observed >= 0] = self._weights.compute_log_state_weights(observed[observed >= 0])
        first = schedule.first_child[nodes]
        count = schedule.first_child[nodes + 1] - first
        for rank in range(count.max()):
            sources[count > rank] += self.rows[schedule.children[first[count > rank] + rank]]
        return sources, normalize_log_rows(sources)

    def backpropagate(self, root_posterior: Floats, *, gradient: bool) -> Floats | None:
        """Convert `rows` to posteriors. With `gradient`, return the gradient for the terms of B."""
        tree = self.schedule.tree
        self.rows[-1] = root_posterior
        for nodes in reversed(self.schedule.waves):
            inputs = self.gather_sources(nodes)[0], tree.length[nodes], self.rows[nodes], self.rows[tree.parent[nodes]]
            self.rows[nodes] = self.propagator.backpropagate(*inputs, gradient=gradient)
        return self.propagator.compute_term_gradient() if gradient else None

    def draw_states(self, root_posterior: Floats, count: int, rng: np.random.Generator) -> Ints:
        """Draw every node's state jointly, with shape `(count, nodes)`."""
        tree, states = self.schedule.tree, self.rows.shape[1]
        draws = np.empty((len(tree) + 1, count), dtype=np.int64)
        draws[-1] = rng.choice(states, size=count, p=root_posterior / root_posterior.sum())
        for nodes in reversed(self.schedule.waves):
            sources = self.gather_sources(nodes)[0]
            # Draws with the same parent state share the computation.
            keys = (np.arange(len(nodes))[:, None] * states + draws[tree.parent[nodes]]).ravel()
            cases, case_of_draw = np.unique(keys, return_inverse=True)
            uniforms = rng.random(len(keys))
            sampled = np.empty(len(keys), dtype=np.int64)
            for start in range(0, len(cases), WAVE_ROWS):
                row, state = np.divmod(cases[start : start + WAVE_ROWS], states)
                parent_posterior = (np.arange(states) == state[:, None]).astype(float)
                child_posterior = self.propagator.backpropagate(
                    sources[row], tree.length[nodes[row]], self.rows[nodes[row]], parent_posterior, gradient=False
                ).cumsum(axis=1)
                # One search serves all the cases, as case c's cumulative probabilities run from c to c + 1.
                stacked = (child_posterior / child_posterior[:, -1:] + np.arange(len(row))[:, None]).ravel()
                in_batch = (start <= case_of_draw) & (case_of_draw < start + len(row))
                case = case_of_draw[in_batch] - start
                target = np.minimum(case + uniforms[in_batch], np.nextafter(case + 1.0, 0))
                sampled[in_batch] = np.searchsorted(stacked, target, side="right") - case * states
            draws[nodes] = sampled.reshape(len(nodes), count)
        return draws[:-1].T
