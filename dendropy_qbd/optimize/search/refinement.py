"""The last stage of a search: refinement of the best point by Newton's method."""

from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats

from .local import maximize_locally
from .objective import AGREEMENT_TOLERANCE, EARLY_EXIT_MARGIN, FLAT_CURVATURE, StoppingCriteria
from .transformed_objective import TransformedObjective, make_positive_definite

_MAX_STEPS = 9  # Newton's method doubles its digits at each step, so it needs few where it works at all.
# The expected gain at which the steps stop, for a cheap likelihood and for an expensive one.
_TOLERANCE, _TOLERANCE_IF_EXPENSIVE = 1e-9, 1e-4
_EXPENSIVE_SECONDS = 0.03  # Estimated. A likelihood that has an approximation is also expensive.
MAX_ATTEMPTS = 3  # Of Newton's method, with a trust-region search between attempts.
_RESTART_SECONDS, _MIN_RESTART_EVALUATIONS = 0.6, 200  # Between attempts. The second applies to large trees.
_MAX_STEP_LENGTH = 2.0  # In coordinates.
_MAX_QUADRATIC_GAIN = 0.5  # After a larger gain, the curvature was measured too far away to be reliable.
_CURVATURE_RADIUS = 0.3  # In coordinates. After a longer move, the flat directions are measured again.
_MIN_FLAT_LOADING = 0.02  # Of the squared length of a flat direction.
_NOISE_FLOOR = 1e-5  # A failed step with a smaller expected gain is within the objective's numerical noise.


class RefinementResult(NamedTuple):
    point: Floats
    value: float
    flat: Flags
    remaining_gain: float


class _NewtonRefiner:
    def __init__(
        self, transformed: TransformedObjective, point: Floats, value: float, gradient: Floats, curvature: Floats
    ) -> None:
        self._transformed, self._coordinates = transformed, transformed.coordinates
        self.point, self.value = point, value
        self._gradient, self._curvature = gradient, make_positive_definite(curvature)

    def try_limits(self, weak: Flags) -> None:
        """Try each `weak` rate at zero and each `weak` probability at its nearer limit, where steps converge slowly."""
        coordinates = self._coordinates
        limits = np.where(coordinates.logarithmic | (self.point < 0), coordinates.lower, coordinates.upper)
        previous = self.point
        toward_limit = self._gradient * (limits - self.point) > 0
        for index in np.flatnonzero(weak & ~coordinates.signed & toward_limit):
            trial = self.point.copy()
            trial[index] = limits[index]
            value = self._transformed.compute_value(trial, self.value - 1)
            if value > self.value + _TOLERANCE:
                self.point, self.value = trial, value
                self._gradient[index] = 0.0
        if self.point is not previous:
            _, gradient = self._transformed.compute_value_and_gradient(self.point)
            self._gradient = self._gradient if gradient is None else gradient

    def _compute_step(self) -> Floats:
        outward = self._gradient * (self.point - self._coordinates.typical) >= 0
        moving = ~(self._coordinates.is_at_limit(self.point) & outward)
        step = np.zeros(len(moving))
        step[moving] = np.linalg.solve(self._curvature[np.ix_(moving, moving)], self._gradient[moving])
        return step

    def _update_curvature(self, displacement: Floats, gradient: Floats) -> None:
        """Apply the BFGS update to the curvature."""
        expected, observed = self._curvature @ displacement, self._gradient - gradient
        if displacement @ observed > 0:
            added = np.outer(observed, observed) / (displacement @ observed)
            self._curvature += added - np.outer(expected, expected) / (displacement @ expected)

    def run_newton(self, tolerance: float) -> float:
        """Take quasi-Newton steps from the measured curvature, and return the remaining expected gain."""
        shrink = 1.0
        for remaining_steps in reversed(range(_MAX_STEPS + 1)):
            step = self._compute_step()
            gain = float(self._gradient @ step) / 2
            if gain < tolerance or not remaining_steps:
                break
            excess = max(1.0, np.abs(step).max() / _MAX_STEP_LENGTH)
            trial = self._coordinates.clip_point(self.point + shrink * step / excess)
            value, gradient = self._transformed.compute_value_and_gradient(trial, self.value - EARLY_EXIT_MARGIN)
            if gradient is not None:
                self._update_curvature(trial - self.point, gradient)
            if gradient is not None and value > self.value:
                self.point, self.value, self._gradient = trial, value, gradient
                shrink = 1.0
            elif gain < _NOISE_FLOOR:
                break
            else:
                shrink /= 2
        return gain


def find_flat_coordinates(curvature: Floats, interior: Flags) -> Flags:
    """Return the mask of the `interior` coordinates that load on a flat direction."""
    eigenvalues, eigenvectors = np.linalg.eigh(curvature[np.ix_(interior, interior)])
    flat = np.zeros(len(interior), dtype=bool)
    flat[interior] = (eigenvectors[:, eigenvalues < FLAT_CURVATURE] ** 2).sum(axis=1) > _MIN_FLAT_LOADING
    return flat


def refine_maximum(transformed: TransformedObjective, point: Floats, attempts: int = MAX_ATTEMPTS) -> RefinementResult:
    """Refine `point` to the maximum. Any approximation supplies the initial curvature and the flat directions."""
    none_flat = np.zeros(len(point), dtype=bool)
    if not len(point):
        return RefinementResult(point, transformed.compute_value(point), none_flat, 0.0)
    cheaper = transformed.with_approximation()
    seconds = max(_RESTART_SECONDS, _MIN_RESTART_EVALUATIONS * transformed.typical_seconds)
    criteria = StoppingCriteria(evaluations=20 + 5 * len(point), tolerance=AGREEMENT_TOLERANCE / 10, seconds=seconds)
    remaining_attempts, last_value = attempts, -np.inf
    while True:
        value, gradient = transformed.compute_value_and_gradient(point)
        if gradient is None or (curvature := cheaper.compute_curvature(point)) is None:
            return RefinementResult(point, transformed.compute_value(point), none_flat, np.inf)
        is_expensive = cheaper is not transformed or transformed.estimate_seconds(point) > _EXPENSIVE_SECONDS
        state = _NewtonRefiner(transformed, point, value, gradient, curvature)
        state.try_limits(np.diag(curvature) < FLAT_CURVATURE)
        gain = state.run_newton(_TOLERANCE_IF_EXPENSIVE if is_expensive else _TOLERANCE)
        remaining_attempts = remaining_attempts - 1 if state.value > last_value + AGREEMENT_TOLERANCE else 0
        last_value = state.value
        if (gain < AGREEMENT_TOLERANCE / 10 and state.value - value < _MAX_QUADRATIC_GAIN) or not remaining_attempts:
            moved = np.abs(state.point - point).max() > _CURVATURE_RADIUS
            if moved and (remeasured := cheaper.compute_curvature(state.point)) is not None:
                curvature = remeasured
            flat = find_flat_coordinates(curvature, ~transformed.coordinates.is_at_limit(state.point))
            return RefinementResult(state.point, state.value, flat, gain)
        point = maximize_locally(transformed, state.point, criteria).point
