"""Local maximization, by the trust-region method or one of SciPy's. The paper used BFGS and Nelder-Mead."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
lazy from scipy.optimize import minimize

from dendropy_qbd._utils.arrays import Floats

from .objective import EARLY_EXIT_MARGIN, GRADIENT_COST, MIN_STALL_ITERATIONS, OptimizeResult, StoppingCriteria
from .transformed_objective import TransformedObjective
from .trust_region import maximize_in_lockstep

_VALUES_PER_GRADIENT = 10  # Nelder-Mead's budget of evaluations, per gradient of the other methods.
_LIMIT_TOLERANCE = 1e-9


def maximize_function(
    objective: Callable[[Floats], tuple[float, Floats | None]],
    start: Floats,
    bounds: Floats | None,
    method: str,
    options: Mapping[str, object],
    callback: Callable[[Floats], None] | None = None,
) -> OptimizeResult:
    """Maximize `objective`, which returns a value and any gradient, by a SciPy `method` with its stopping `options`.

    `bounds` has the lower and upper limit of each coordinate. The result's gradient is projected onto them.
    """
    uses_gradient = method != "Nelder-Mead"

    def compute_loss(point: Floats) -> float | tuple[float, Floats]:
        value, gradient = objective(point)
        return (-value, np.zeros(len(point)) if gradient is None else -gradient) if uses_gradient else -value

    result = minimize(
        compute_loss, start, jac=uses_gradient, method=method, bounds=bounds, options=options, callback=callback
    )
    gradient = -result.jac if uses_gradient else np.zeros(len(start))
    if bounds is not None:
        gradient = (result.x + gradient).clip(*bounds.T) - result.x
    return OptimizeResult(result.x, -float(result.fun), gradient, int(result.nfev), 0.0, result.success)


class _StopSearch(Exception):
    pass


class _BudgetedSearch:
    """A SciPy search within `StoppingCriteria`. It maximizes the gain over scaled steps from the initial point."""

    def __init__(
        self, transformed: TransformedObjective, initial: OptimizeResult, method: str, criteria: StoppingCriteria
    ) -> None:
        self._transformed, self._initial, self._method, self._criteria = transformed, initial, method, criteria
        self._uses_gradient = method != "Nelder-Mead"
        self._budget = criteria.evaluations * (1 if self._uses_gradient else _VALUES_PER_GRADIENT)
        # The first step is as long as the gradient. Scaling the axes limits it to one unit.
        self._axis_scale = math.sqrt(max(1.0, float(np.linalg.norm(initial.gradient))))
        self._best, self._history = initial._replace(finished=True, curvature=None), [initial.value]

    def _evaluate_point(self, point: Floats, threshold: float) -> tuple[float, Floats | None]:
        best = self._best
        if best.evaluations >= self._budget or best.seconds >= self._criteria.seconds:
            self._best = best._replace(finished=False)
            raise _StopSearch
        if self._uses_gradient:
            (value, gradient), cost = self._transformed.compute_value_and_gradient(point, threshold), GRADIENT_COST
        else:
            (value, gradient), cost = (self._transformed.compute_value(point, threshold), None), 1.0
        seconds = best.seconds + cost * self._transformed.estimate_seconds(point)
        best = best._replace(evaluations=best.evaluations + 1, seconds=seconds)
        if value > best.value:
            best = best._replace(point=point, value=value, gradient=best.gradient if gradient is None else gradient)
        self._best = best
        return value, gradient

    def _compute_gain(self, step: Floats) -> tuple[float, Floats | None]:
        initial, threshold = self._initial, self._best.value - EARLY_EXIT_MARGIN
        requested = initial.point + step / self._axis_scale
        point = self._transformed.coordinates.clip_point(requested)
        value, gradient = self._evaluate_point(point, threshold) if step.any() else (initial.value, initial.gradient)
        if value == -math.inf:  # A finite penalty lets the line search backtrack.
            value = min(threshold, initial.value) - EARLY_EXIT_MARGIN
        if gradient is not None:
            gradient = np.where(np.abs(requested - point) < _LIMIT_TOLERANCE, gradient / self._axis_scale, 0.0)
        return value - initial.value, gradient

    def _check_stall(self, _: Floats) -> None:
        history, stall_iterations = self._history, max(MIN_STALL_ITERATIONS, len(self._initial.point))
        history.append(self._best.value)
        recent_gain = history[-1] - history[-1 - stall_iterations] if len(history) > stall_iterations else math.inf
        if self._uses_gradient and recent_gain < self._criteria.tolerance:
            raise _StopSearch

    def _build_options(self) -> dict[str, object]:
        start, tolerance = self._initial.point, self._criteria.tolerance
        if self._uses_gradient:
            return {"gtol": 10 * tolerance / self._axis_scale}
        inward = np.where(start + 1 > self._transformed.coordinates.upper, -1.0, 1.0)
        return {
            "initial_simplex": np.vstack([np.zeros(len(start)), np.diag(inward)]),
            "adaptive": len(start) > 2,
            "fatol": tolerance / 100,
            "xatol": 1e-2,
            # Never reached, so that `_budget` ends the search.
            "maxfev": 2 * self._budget,
            "maxiter": 2 * self._budget,
        }

    def run_search(self) -> OptimizeResult:
        coordinates, start, method = self._transformed.coordinates, self._initial.point, self._method
        limits = (np.column_stack([coordinates.lower, coordinates.upper]) - start[:, None]) * self._axis_scale
        bounds, options = None if method == "BFGS" else limits, self._build_options()
        with suppress(_StopSearch):
            maximize_function(self._compute_gain, np.zeros(len(start)), bounds, method, options, self._check_stall)
        return self._best


TRUST_BFGS = "trust-BFGS"
METHOD_DESCRIPTIONS = {
    TRUST_BFGS: "a quasi-Newton (BFGS) search within a trust region",
    "BFGS": "SciPy's BFGS",
    "Nelder-Mead": "SciPy's Nelder–Mead simplex",
    "L-BFGS-B": "SciPy's L-BFGS-B",  # Only in results of saved format 1, and in the benchmarks.
}
METHODS = (TRUST_BFGS, "BFGS", "Nelder-Mead")
"""The values that `method` accepts."""
DEFAULT_METHOD = TRUST_BFGS


def maximize_from_points(
    transformed: TransformedObjective,
    points: Floats,
    method: str,
    criteria: StoppingCriteria,
    curvatures: Sequence[Floats | None] | None = None,
    best: float = -math.inf,
) -> list[OptimizeResult]:
    """Maximize from each row of `points`, given any known `curvatures` and the `best` value of other searches."""
    count, size = points.shape
    if not size or method == "Nelder-Mead":
        values, gradients = transformed.compute_values(points), np.zeros_like(points)
    else:
        values, gradients = transformed.compute_gradients(points)
    runs, valid_indices = [], []
    for index, (point, curvature) in enumerate(zip(points, curvatures or [None] * count, strict=True)):
        value, gradient = float(values[index]), gradients[index]
        seconds = GRADIENT_COST * transformed.estimate_seconds(point)
        runs.append(OptimizeResult(point, value, gradient, 1, seconds, not size, curvature))
        if size and value > -math.inf and not np.isnan(gradient[0]):
            valid_indices.append(index)
    initial = [runs[index] for index in valid_indices]
    if initial and method == TRUST_BFGS:
        results = maximize_in_lockstep(transformed, initial, criteria, best)
    else:
        results = transformed.map_parallel(
            lambda run: _BudgetedSearch(transformed, run, method, criteria).run_search(), initial
        )
    for index, run in zip(valid_indices, results, strict=True):
        runs[index] = run
    return runs


def maximize_locally(
    transformed: TransformedObjective, start: Floats, criteria: StoppingCriteria, curvature: Floats | None = None
) -> OptimizeResult:
    """Run one local search from `start`, by the default method."""
    return maximize_from_points(transformed, start[None], TRUST_BFGS, criteria, [curvature])[0]
