"""Phase changes on a grid: their probability on each branch, and draws of complete histories.

The uniformized chain is followed step by step along a branch, given the data below it. Row k of `backward` is the
likelihood of those data given the state after k steps, weighted by the Poisson probability of each total number of
steps. Its row 0 is the branch's message.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import compile_cached, kernel
from dendropy_qbd._utils.errors import LimitError, ModelError

from ...histories import PhaseChanges, PhaseHistory, create_empty_changes, normalize_rows
from .band import Band
from .evaluation import Evaluation


class Transitions(NamedTuple):
    """The terms of the chain. Each leads from one phase to one phase, and down, along or up a level."""

    source: Ints
    target: Ints
    shift: Ints
    probability: Floats  # By term and level.


@kernel
def _add_step_back(transitions: Transitions, later: Floats, earlier: Floats) -> None:
    levels = transitions.probability.shape[1]
    for term in range(len(transitions.source)):
        probability, shift = transitions.probability[term], transitions.shift[term]
        into, out = later[transitions.target[term] * levels :], earlier[transitions.source[term] * levels :]
        first, stop = max(-shift, 0), levels - max(shift, 0)
        inner_out = out[first:stop]
        inner_probability = probability[first:stop]
        inner_into = into[first + shift : stop + shift]
        for level in range(stop - first):
            inner_out[level] += inner_probability[level] * inner_into[level]
        if shift:  # A jump out of the range keeps its level.
            edge = 0 if shift < 0 else levels - 1
            out[edge] += probability[edge] * into[edge]


@kernel
def fill_backward(transitions: Transitions, poisson: Floats, source: Floats, backward: Floats) -> None:
    for step in range(len(poisson) - 1, -1, -1):
        row = backward[step]
        for state in range(len(source)):
            row[state] = poisson[step] * source[state]
        if step + 1 < len(poisson):
            _add_step_back(transitions, backward[step + 1], row)


@compile_cached
def count_changes(
    transitions: Transitions,
    poisson: Floats,
    source: Floats,
    backward: Floats,
    parent_posterior: Floats,
    expected: Floats,
    dwell_steps: Floats,
) -> Floats:
    """Add the expected phase changes, and the steps spent in each phase. Return the posterior at the branch's end."""
    levels, child_posterior = transitions.probability.shape[1], np.zeros(len(source))
    forward = np.where(backward[0] > 0, parent_posterior / backward[0], 0.0)
    for step in range(len(poisson)):
        next_forward = np.zeros(len(source))
        for state in range(len(source)):
            child_posterior[state] += forward[state] * poisson[step] * source[state]
            if step + 1 < len(poisson):
                dwell_steps[state // levels] += forward[state] * backward[step + 1, state]
        for term in range(len(transitions.source) if step + 1 < len(poisson) else 0):
            start, end, count = transitions.source[term], transitions.target[term], 0.0
            for level in range(levels):
                state = end * levels + min(max(level + transitions.shift[term], 0), levels - 1)
                flow = forward[start * levels + level] * transitions.probability[term, level]
                next_forward[state] += flow
                count += flow * backward[step + 1, state]
            if start != end:
                expected[start, end] += count
        forward = next_forward
    return child_posterior


@compile_cached
def sample_paths(
    transitions: Transitions, poisson: Floats, source: Floats, backward: Floats, states: Ints, rng: np.random.Generator
) -> Floats:
    """Advance `states` to the branch's end. Return one row per change: draw, fraction of the branch and new phase."""
    levels = transitions.probability.shape[1]
    events: list[tuple[float, float, float]] = []
    for draw in range(len(states)):
        state, step, first_row = states[draw], 0, len(events)
        elapsed, counted = 0.0, 0  # Steps fall as a Poisson process, which is scaled to the branch at the end.
        while step + 1 < len(poisson):
            remaining = rng.random() * backward[step, state] - poisson[step] * source[state]
            if remaining < 0:
                break
            (phase, level), step = divmod(state, levels), step + 1
            for term in range(len(transitions.source)):
                if transitions.source[term] == phase and remaining >= 0:
                    target_level = min(max(level + transitions.shift[term], 0), levels - 1)
                    candidate = transitions.target[term] * levels + target_level
                    weight = transitions.probability[term, level] * backward[step, candidate]
                    state, remaining = candidate if weight else state, remaining - weight
            if state // levels != phase:
                elapsed, counted = elapsed + rng.standard_gamma(step - counted), step
                events.append((float(draw), elapsed, float(state // levels)))
        total_time = elapsed + rng.standard_gamma(step + 1 - counted)
        for row in range(first_row, len(events)):
            events[row] = events[row][0], events[row][1] / total_time, events[row][2]
        states[draw] = state
    rows = np.empty((len(events), 3))
    for index in range(len(events)):
        rows[index, 0], rows[index, 1], rows[index, 2] = events[index]
    return rows


_MAX_WORK = 1e10  # Steps times terms times levels: about half a minute.
_CELLS_PER_SEGMENT = 4e6  # A long branch is split into segments, so that its steps fit in memory.
_TAIL_SDS, _TAIL_STEPS = 7.0, 12.0  # Steps beyond the mean. They are doubled until the message is accurate.
_MAX_DOUBLINGS = 8
_ACCURACY = 1e-7


class _Branch(NamedTuple):
    poisson: Floats  # Of the number of steps in one segment.
    sources: list[Floats]  # At the end of each segment from the root down, each with 1 as its largest entry.
    scales: list[float]  # The normalizer of each segment's message.
    backward: Floats  # For the first segment; then reused for the others.


def _build_transitions(band: Band) -> Transitions:
    rows, columns = band.locate_entries()
    (source, level), (target, target_level) = np.divmod(rows, band.levels), np.divmod(columns, band.levels)
    probability = np.broadcast_to(band.probability, rows.shape).copy()
    shift = np.sign((target_level - level).sum(axis=1))
    return Transitions(source[:, 0].copy(), target[:, 0].copy(), shift, probability)


def _compute_poisson_weights(mean: float, steps: int) -> Floats:
    log_values = np.append(0.0, np.log(mean / np.arange(1, steps)).cumsum())
    return np.exp(log_values - mean)


class SwitchTracer:
    """Traces phase changes, for an evaluation whose schedule has every node."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._tree, self._band = evaluation.schedule.tree, Band(evaluation.generator)
        self._transitions = _build_transitions(self._band)
        jumps = self._band.rate * self._tree.length.sum()
        if jumps * self._transitions.probability.size > _MAX_WORK:
            raise LimitError(
                f"At these rates the chain makes some {jumps:.2g} jumps on the tree, too many to trace. "
                "Use fewer levels, or a hidden model with levels='exact'."
            )
        self._root_posterior = evaluation.compute_root_posterior()
        self._pruning = evaluation.run_sufficient_log_pruning()

    def _iter_top_down(self) -> Iterator[tuple[int, Floats]]:
        """Yield each node after its parent, with its log source."""
        for nodes in reversed(self._pruning.schedule.waves):
            yield from zip(nodes.tolist(), self._pruning.gather_sources(nodes)[0], strict=True)

    def _build_branch(self, node: int, log_source: Floats, parent_posterior: Floats) -> _Branch:
        """Build the branch with enough steps to reproduce the known message on the support of `parent_posterior`."""
        states, mean = self._band.states, self._band.rate * self._tree.length[node]
        segment_count = math.ceil(mean * states / _CELLS_PER_SEGMENT) or 1
        mean, in_support = max(mean / segment_count, 1e-300), parent_posterior > _ACCURACY**2
        for doublings in range(_MAX_DOUBLINGS):
            steps = math.ceil(mean + 2**doublings * (_TAIL_SDS * math.sqrt(mean) + _TAIL_STEPS))
            branch = _Branch(_compute_poisson_weights(mean, steps), [], [], np.empty((steps, states)))
            message = np.exp(log_source)
            for _ in range(segment_count):
                branch.sources.insert(0, message)
                fill_backward(self._transitions, branch.poisson, message, branch.backward)
                branch.scales.insert(0, branch.backward[0].max() or 1.0)
                message = branch.backward[0] / branch.scales[0]
            with np.errstate(divide="ignore"):
                log_values = np.log(message[in_support]) + np.log(branch.scales).sum()
            relative_errors = np.abs(np.expm1(log_values - self._pruning.rows[node][in_support]))
            if parent_posterior[in_support] @ relative_errors < _ACCURACY * segment_count:
                return branch
        raise ModelError("The data are too unlikely at these parameters to trace the regimes. Use fitted ones.")

    def _iter_segments(self, branch: _Branch) -> Iterator[Floats]:
        """Yield each segment's source from the root down, with `branch.backward` filled for that segment."""
        for index, source in enumerate(branch.sources):
            if index:
                fill_backward(self._transitions, branch.poisson, source, branch.backward)
            yield source

    def _compute_no_change_probability(self, branch: _Branch, parent_posterior: Floats) -> float:
        within = self._transitions.source == self._transitions.target
        transitions = Transitions(*(field[within] for field in self._transitions))
        backward = np.empty_like(branch.backward)
        no_change = branch.sources[-1]
        for scale in reversed(branch.scales):
            fill_backward(transitions, branch.poisson, no_change, backward)
            no_change = backward[0] / scale
        message = branch.backward[0] / branch.scales[0]
        return float(parent_posterior[message > 0] @ (no_change[message > 0] / message[message > 0]))

    def compute_changes(self) -> PhaseChanges:
        tree, phases = self._tree, self._band.phases
        changes = create_empty_changes(len(tree), phases)
        posteriors = np.empty((len(tree) + 1, self._band.states))
        posteriors[-1] = self._root_posterior
        for node, log_source in self._iter_top_down():
            posterior = posteriors[tree.parent[node]]
            if tree.length[node]:
                branch = self._build_branch(node, log_source, posterior)
                changes.probability[node] = np.clip(1 - self._compute_no_change_probability(branch, posterior), 0, 1)
                for source in self._iter_segments(branch):
                    segment = self._transitions, branch.poisson, source, branch.backward
                    counts = changes.expected_counts[node], changes.time_fractions[node]
                    posterior = count_changes(*segment, posterior, *counts)
            posteriors[node] = posterior / posterior.sum()
        changes.probability[0], changes.expected_counts[0] = 0.0, 0.0
        return changes._replace(time_fractions=normalize_rows(changes.time_fractions))

    def draw_histories(self, count: int, rng: np.random.Generator) -> list[PhaseHistory]:
        tree, states = self._tree, self._band.states
        draws = np.empty((len(tree) + 1, count), dtype=np.int64)
        draws[-1] = rng.choice(states, size=count, p=self._root_posterior / self._root_posterior.sum())
        events = [np.empty((0, 4))]
        for node, log_source in self._iter_top_down():
            draws[node] = draws[tree.parent[node]]
            if not tree.length[node]:
                continue
            branch = self._build_branch(node, log_source, np.bincount(draws[node], minlength=states) / count)
            for index, source in enumerate(self._iter_segments(branch)):
                rows = sample_paths(self._transitions, branch.poisson, source, branch.backward, draws[node], rng)
                rows[:, 1] = (index + rows[:, 1]) * tree.length[node] / len(branch.sources)
                if node:
                    events.append(np.column_stack([rows, np.full(len(rows), node)]))
        table = np.concatenate(events)
        table = table[np.argsort(table[:, 0], kind="stable")]
        events_by_draw = np.split(table, np.searchsorted(table[:, 0], np.arange(1, count)))
        node_phases: Ints = draws[:-1].T // self._band.levels
        return [
            PhaseHistory(phases, rows[:, 3].astype(np.int64), rows[:, 1], rows[:, 2].astype(np.int64))
            for phases, rows in zip(node_phases, events_by_draw, strict=True)
        ]
