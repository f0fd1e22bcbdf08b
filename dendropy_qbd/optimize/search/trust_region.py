"""Bounded trust-region BFGS for several searches in lockstep, which share Python's overhead and the threads.

Each array has one row per search. A likelihood has a few stiff directions and many flat ones. BFGS corrects an
underestimated curvature in one step, so every direction starts nearly flat, and the trust region keeps the steps short
meanwhile.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints

from .objective import (
    AGREEMENT_TOLERANCE,
    EARLY_EXIT_MARGIN,
    GRADIENT_COST,
    MIN_STALL_ITERATIONS,
    OptimizeResult,
    StoppingCriteria,
)
from .transformed_objective import TransformedObjective

INITIAL_RADIUS = 1.0
_MAX_RADIUS = 3.0
_STEEP_GRADIENT = 50.0  # Above this norm, the initial curvature grows in proportion.
_SHRINK_RATIO, _EXPAND_RATIO = 0.1, 0.6  # Ratios of the actual to the predicted gain.
_MIN_SCALING = 0.6  # Of the whole curvature matrix, where a step measured less than was predicted.
_DAMPING_THRESHOLD = 0.2  # Powell's damping, which keeps the curvature positive.
_MAX_SHIFTS = 30  # A few are usual.
_RADIUS_SLACK = 1.1
_MIN_EIGENVALUE = 1e-9


def _compute_dot(first: Floats, second: Floats) -> Floats:
    return (first * second).sum(axis=-1)


def _apply_matrices(matrices: Floats, vectors: Floats) -> Floats:
    return _compute_dot(matrices, vectors[:, None])


def _compute_outer(vectors: Floats, divisors: Floats) -> Floats:
    return vectors[:, :, None] * (vectors / divisors[:, None])[:, None]


def initialize_curvature(gradient: Floats) -> Floats:
    """Return the initial estimate of the negative Hessian for one search."""
    return max(1.0, float(np.linalg.norm(gradient)) / _STEEP_GRADIENT) * np.eye(len(gradient))


def predict_gains(curvature: Floats, gradient: Floats, step: Floats) -> Floats:
    return _compute_dot(step, gradient - _apply_matrices(curvature, step) / 2)


def _solve_subproblem(curvature: Floats, gradient: Floats, radius: Floats) -> Floats:
    """Compute the best steps within about `radius`, by Newton's method on a shift of the eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    projections = (eigenvectors * gradient[:, :, None]).sum(axis=1)
    # No direction alone may pass the radius, which gives a first shift that is not too large.
    shift = (np.abs(projections) / radius[:, None] - eigenvalues).max(axis=1, keepdims=True)
    eigenvalues = np.maximum(eigenvalues + np.maximum(shift, 0.0), _MIN_EIGENVALUE)
    for _ in range(_MAX_SHIFTS):
        step = projections / eigenvalues
        squares = _compute_dot(step, step)
        too_long = squares > (_RADIUS_SLACK * radius) ** 2
        if not too_long.any():
            break
        weighted_squares = np.maximum(_compute_dot(step, step / eigenvalues), _MIN_EIGENVALUE**2)
        shift = (np.sqrt(squares) / radius - 1) * squares / weighted_squares
        eigenvalues = eigenvalues + np.where(too_long, shift, 0.0)[:, None]
    else:  # Rounding has stalled the shifts, as it does at a tiny radius.
        step[too_long] *= (radius / np.sqrt(squares))[too_long, None]
    return _apply_matrices(eigenvectors, step)


def compute_steps(curvature: Floats, radius: Floats, gradient: Floats, min_step: Floats, max_step: Floats) -> Floats:
    """Compute bounded steps: coordinates are clamped at `min_step` or `max_step`, and the others solved again."""
    free, clamped = np.where(gradient > 0, max_step > 0, min_step < 0), np.zeros_like(gradient)
    while True:
        free_curvature = np.where(free[:, :, None] & free[:, None], curvature, np.eye(gradient.shape[1]))
        free_gradient = free * (gradient - _apply_matrices(curvature, clamped))
        step = clamped + free * _solve_subproblem(free_curvature, free_gradient, radius)
        stopped = free & ((step < min_step) | (step > max_step))
        if not stopped.any():
            break
        free, clamped = free & ~stopped, np.where(stopped, step.clip(min_step, max_step), clamped)
    is_worse = predict_gains(curvature, gradient, step) < 0
    if is_worse.any():  # A short gradient step always gains, unless limits block every coordinate.
        gradient_norm = np.sqrt(_compute_dot(gradient, gradient))
        length = 1 / np.maximum(np.trace(curvature, axis1=1, axis2=2), gradient_norm / radius)
        step[is_worse] = (length[:, None] * gradient).clip(min_step, max_step)[is_worse]
    return step


def update_radius(radius: Floats, step: Floats, reduction_ratio: Floats) -> Floats:
    """Update `radius` from the ratio of the actual to the predicted gain, which is NaN for a failed step."""
    length = np.sqrt(_compute_dot(step, step))
    widened = np.where(reduction_ratio > _EXPAND_RATIO, np.minimum(np.maximum(radius, 2 * length), _MAX_RADIUS), radius)
    return np.where(reduction_ratio >= _SHRINK_RATIO, widened, length / 2)


def update_curvature(curvature: Floats, step: Floats, gradient_drop: Floats) -> Floats:
    """Apply the damped BFGS update. Rows with a NaN gradient are unchanged."""
    expected = _apply_matrices(curvature, step)
    predicted, measured = _compute_dot(step, expected), _compute_dot(step, gradient_drop)
    scaling = np.where(measured > 0, (measured / predicted).clip(_MIN_SCALING, 1.0), 1.0)
    expected, predicted = scaling[:, None] * expected, scaling * predicted
    needs_damping = measured < _DAMPING_THRESHOLD * predicted
    damping = np.where(needs_damping, (1 - _DAMPING_THRESHOLD) * predicted / (predicted - measured), 1.0)
    damped = expected + damping[:, None] * (gradient_drop - expected)
    added = _compute_outer(damped, _compute_dot(step, damped))
    updated = scaling[:, None, None] * curvature + added - _compute_outer(expected, predicted)
    return np.where(np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, curvature)


_NEGLIGIBLE_FRACTION = 0.1  # Of the tolerance. On a flat ridge, this is about the predicted over the real gain.
_PREDICTION_TOLERANCE = 0.5  # A gain within this fraction of the predicted one confirms the curvature.
_MATCH_TOLERANCE = 0.7 * AGREEMENT_TOLERANCE  # The best search may still gain the remainder.
_EXTRAPOLATION_FACTOR = 4.0  # A search may still gain this multiple of its recent or its predicted gain.


@dataclass
class _SearchBatch:
    """The state of the active searches. Each array has one row per search."""

    start_index: Ints
    point: Floats
    gradient: Floats
    curvature: Floats
    radius: Floats
    recent_values: Floats  # The current value is last.
    seconds: Floats
    trusted: Flags  # Whether the last step confirmed the curvature, or it needed little correction.

    @property
    def value(self) -> Floats:
        return self.recent_values[:, -1]

    def select_rows(self, keep_mask: Flags) -> _SearchBatch:
        return _SearchBatch(*(getattr(self, field.name)[keep_mask] for field in fields(self)))

    def apply_step(self, transformed: TransformedObjective, step: Floats, expected: Floats) -> None:
        trial = transformed.coordinates.clip_point(self.point + step)
        value, gradient = transformed.compute_gradients(trial, self.value - EARLY_EXIT_MARGIN)
        value[np.isnan(gradient[:, 0])] = np.nan
        with np.errstate(all="ignore"):
            reduction_ratio = (value - self.value) / expected
            self.radius = update_radius(self.radius, step, reduction_ratio)
            self.curvature = update_curvature(self.curvature, step, self.gradient - gradient)
        self.trusted = np.abs(reduction_ratio - 1) < _PREDICTION_TOLERANCE
        improved = value > self.value
        self.point[improved], self.gradient[improved] = trial[improved], gradient[improved]
        self.recent_values[improved] = np.column_stack([self.recent_values[:, 1:], value])[improved]
        if transformed.typical_seconds:
            self.seconds += [GRADIENT_COST * transformed.estimate_seconds(point) for point in trial]


def _initialize_batch(runs: Sequence[OptimizeResult]) -> _SearchBatch:
    """Build the initial state. Runs with `curvature=None` skip the first stall tests; others start near a maximum."""
    is_new = np.array([run.curvature is None for run in runs])
    recent_values = np.repeat([[run.value] for run in runs], max(MIN_STALL_ITERATIONS, len(runs[0].point)) + 1, axis=1)
    recent_values[is_new, :-1] = -np.inf
    curvatures = [initialize_curvature(run.gradient) if run.curvature is None else run.curvature for run in runs]
    return _SearchBatch(
        start_index=np.arange(len(runs)),
        point=np.array([run.point for run in runs]),
        gradient=np.array([run.gradient for run in runs]),
        curvature=np.array(curvatures),
        radius=np.full(len(runs), INITIAL_RADIUS),
        recent_values=recent_values,
        seconds=np.array([run.seconds for run in runs]),
        trusted=np.zeros(len(runs), dtype=bool),
    )


def maximize_in_lockstep(
    transformed: TransformedObjective, initial: Sequence[OptimizeResult], criteria: StoppingCriteria, best: float
) -> list[OptimizeResult]:
    """Continue the `initial` runs, which have their first gradient. `best` is the best value of other searches."""
    lower, upper = transformed.coordinates.lower, transformed.coordinates.upper
    batch, results = _initialize_batch(initial), list(initial)
    stall_window = batch.recent_values.shape[1]
    for evaluations in range(1, criteria.evaluations + 1):
        step = compute_steps(batch.curvature, batch.radius, batch.gradient, lower - batch.point, upper - batch.point)
        expected = predict_gains(batch.curvature, batch.gradient, step)
        recent, best = batch.value - batch.recent_values[:, 0], max(best, batch.value.max())
        # An overestimated curvature predicts a small gain, so that alone is not enough where the gradient is large.
        is_stationary = ((batch.gradient**2 < criteria.tolerance) | (step == 0)).all(axis=1)
        is_small = batch.radius < criteria.tolerance
        at_maximum = (expected < _NEGLIGIBLE_FRACTION * criteria.tolerance) & (is_stationary | batch.trusted | is_small)
        finished = at_maximum | (expected <= 0) | ((recent < criteria.tolerance) & (evaluations > stall_window))
        projected = batch.value + _EXTRAPOLATION_FACTOR * np.maximum(recent, expected)
        is_late = batch.seconds > criteria.grace_seconds
        pruned = projected + np.where(is_late, 0.0, criteria.prune_margin) < best
        # Along a ridge the last thousandths take many steps, which only the best search needs.
        matches_best = np.maximum(best - batch.value, recent / _EXTRAPOLATION_FACTOR) < _MATCH_TOLERANCE
        finished |= is_late & (batch.value < best) & matches_best
        stops = finished | pruned | (batch.seconds >= criteria.seconds) | (evaluations == criteria.evaluations)
        for row in np.flatnonzero(stops).tolist():
            results[batch.start_index[row]] = OptimizeResult(
                point=batch.point[row].copy(),
                value=float(batch.value[row]),
                gradient=batch.gradient[row].copy(),
                evaluations=evaluations,
                seconds=float(batch.seconds[row]),
                finished=bool(finished[row]),
                curvature=batch.curvature[row],
            )
        if stops.all():
            break
        if stops.any():
            batch, step, expected = batch.select_rows(~stops), step[~stops], expected[~stops]
        batch.apply_step(transformed, step, expected)
    return results
