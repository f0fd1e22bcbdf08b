"""Fully compiled pruning by uniformization in linear space: the path that ordinary fits take."""

import math
from collections.abc import Callable

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.cancellation import map_in_threads, raise_if_cancelled
from dendropy_qbd._utils.compilation import kernel

from .band import SCALE, UNDERFLOW_BOUND, Band, Terms
from .cost import estimate_uniformization_seconds
from .schedule import MAX_JOB_SIZE, Jobs, Schedule, Weights
from .uniformization import allocate_scratch, allocate_workspace, backpropagate_series, propagate_series

_MIN_POSTERIOR = 1e-100
_MAX_CALL_SECONDS = 0.2  # Compiled code cannot be interrupted by Ctrl-C.
_MIN_THREADED_SECONDS = 0.004  # A shorter pass does not justify starting threads.
_ROUNDING = 1e-15


@kernel
def _find_min_max(vector: Floats) -> tuple[float, float]:
    """Return the minimum and maximum of non-negative floats, comparing their bits as integers, which vectorizes."""
    bits = vector.view(np.int64)
    minimum = maximum = bits[0]
    for i in range(len(bits)):
        minimum, maximum = min(minimum, bits[i]), max(maximum, bits[i])
    return np.int64(minimum).view(np.float64), np.int64(maximum).view(np.float64)


@kernel
def _gather_source(
    jobs: Jobs,
    node: int,
    levels: Floats,
    phases: Floats,
    messages: Floats,
    error_bounds: Floats,
    pad: float,
    source: Floats,
) -> tuple[float, float]:
    """Multiply a node's observation and its children's messages into `source`.

    Returns the log of the factor taken out, and a bound on the entries' absolute error from underflow.
    """
    row, width = jobs.observed[node], levels.shape[1]
    log_scale = error = 0.0
    for phase in range(phases.shape[1]):
        phase_row = source[phase * width :]
        for level in range(width):
            phase_row[level] = SCALE if row < 0 else levels[row, level] * phases[row, phase] + pad
    for c in range(jobs.first_child[node], jobs.first_child[node + 1]):
        message, child_error = messages[jobs.children[c]], error_bounds[jobs.children[c]]
        # An error that is negligible even in the smallest entry is a relative one, and cannot grow.
        if child_error * SCALE > _ROUNDING * _find_min_max(message)[0]:
            error += child_error
        for i in range(len(source)):
            source[i] *= message[i] + pad
        largest = _find_min_max(source)[1]
        if largest < 1.0:
            return -math.inf, math.inf
        factor = SCALE / largest
        for i in range(len(source)):
            value = source[i] * factor + pad
            source[i] = value if value >= 1 / SCALE else 0.0
        log_scale += math.log(largest / SCALE**2)
        error = (error + UNDERFLOW_BOUND) * (factor * SCALE)
    return log_scale, error + UNDERFLOW_BOUND


@kernel
def _prune_jobs(
    terms: Terms,
    jobs: Jobs,
    start: int,
    stop: int,
    means: Floats,
    levels: Floats,
    phases: Floats,
    pad: float,
    messages: Floats,
    error_bounds: Floats,
    log_scales: Floats,
    source: Floats,
    work: Floats,
    scratch: Floats,
) -> None:
    for job in range(start, stop):
        nodes = jobs.nodes[jobs.first[job] : jobs.first[job + 1]]
        log_scale, error = _gather_source(jobs, nodes[0], levels, phases, messages, error_bounds, pad, source)
        propagate_series(terms, source, nodes, means, messages, work, scratch)
        for node in nodes:
            log_scales[node], error_bounds[node] = log_scale, error + UNDERFLOW_BOUND


@kernel
def _backpropagate_jobs(
    terms: Terms,
    jobs: Jobs,
    start: int,
    stop: int,
    means: Floats,
    levels: Floats,
    phases: Floats,
    rows: Floats,
    error_bounds: Floats,
    source: Floats,
    work: Floats,
    scratch: Floats,
    sums: Floats,
) -> None:
    """Convert each node's message to its posterior. Tips that share a job store their sum in the first tip's row."""
    for job in range(stop - 1, start - 1, -1):
        nodes = jobs.nodes[jobs.first[job] : jobs.first[job + 1]]
        for node in nodes:
            row, parent_row = rows[node], rows[jobs.parent[node]]
            for i in range(len(row)):
                row[i] = parent_row[i] / row[i] if abs(parent_row[i]) > _MIN_POSTERIOR else 0.0
        _gather_source(jobs, nodes[0], levels, phases, rows, error_bounds, 0.0, source)
        backpropagate_series(terms, source, nodes, means, rows, work, scratch, sums)
        for node in nodes:
            row, weight = rows[node], 1.0 if node == nodes[0] else 0.0
            for i in range(len(row)):
                row[i] *= weight * source[i]


class LinearPruning:
    """One pass from the tips to the root, stored for the downward pass.

    Underflow can only lower the result. With `padded`, the maximum underflow error is added at every step, which gives
    an upper bound. `rows` has an extra last row for the start of the stem.
    """

    def __init__(self, schedule: Schedule, band: Band, weights: Weights, threads: int, *, padded: bool) -> None:
        self._band = band
        self._jobs, self._stages = schedule.plan
        self._seconds = estimate_uniformization_seconds(schedule, band)
        self._threads = threads if self._seconds > _MIN_THREADED_SECONDS and len(self._stages[0]) > 1 else 1
        self._means = schedule.tree.length * band.rate
        levels, offsets = weights.scaled
        self._table = levels, weights.phase
        size = len(schedule.tree)
        self.rows = np.empty((size + 1, band.states))
        self._error_bounds, log_scales = np.zeros((2, size))
        pad = 2 * UNDERFLOW_BOUND * SCALE if padded else 0.0

        def prune_task(task: range) -> None:
            inputs = band.terms, self._jobs, task.start, task.stop, self._means, levels, weights.phase
            scratch = np.empty(band.states), allocate_workspace(band, MAX_JOB_SIZE), allocate_scratch(MAX_JOB_SIZE)
            _prune_jobs(*inputs, pad, self.rows, self._error_bounds, log_scales, *scratch)

        self._run_stages(prune_task, upward=True)
        self.log_scale = float(log_scales.sum() + offsets[schedule.observed[schedule.observed >= 0]].sum())
        with np.errstate(divide="ignore"):
            self.log_root = np.log((self.rows[0] + pad) / SCALE)
        self.log_error = math.log(self._error_bounds[0])

    def _run_stages[T](self, run_task: Callable[[range], T], *, upward: bool) -> list[T]:
        chunk_size = max(1, int(len(self._jobs.first) * _MAX_CALL_SECONDS / self._seconds))
        direction = 1 if upward else -1

        def run_in_chunks(task: range) -> list[T]:
            outputs = []
            for start in range(0, len(task), chunk_size)[::direction]:
                raise_if_cancelled()
                outputs.append(run_task(task[start : start + chunk_size]))
            return outputs

        results: list[T] = []
        for stage in self._stages[::direction]:
            is_serial = self._threads == 1 or len(stage) == 1
            outputs = map(run_in_chunks, stage) if is_serial else map_in_threads(run_in_chunks, stage, self._threads)
            results += [result for task_results in outputs for result in task_results]
        return results

    def backpropagate(self, root_posterior: Floats, *, gradient: bool) -> Floats | None:
        """Convert `rows` to posteriors. With `gradient`, return the gradient for the terms of B."""
        band = self._band
        max_mean = self._means.max() if gradient else 0.0
        self.rows[-1] = root_posterior

        def backpropagate_task(task: range) -> Floats:
            sums = band.allocate_sums() if gradient else np.empty(0)
            inputs = band.terms, self._jobs, task.start, task.stop, self._means, *self._table
            work, scratch = allocate_workspace(band, MAX_JOB_SIZE, max_mean), allocate_scratch(MAX_JOB_SIZE)
            _backpropagate_jobs(*inputs, self.rows, self._error_bounds, np.empty(band.states), work, scratch, sums)
            return sums

        partial_sums = self._run_stages(backpropagate_task, upward=False)
        return band.compute_term_gradient(np.sum(partial_sums, axis=0)) if gradient else None
