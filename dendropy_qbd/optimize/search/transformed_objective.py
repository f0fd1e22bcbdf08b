"""The search coordinates, where one unit is a comparable change in every parameter, and the objective in them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints, expit, logit
from dendropy_qbd._utils.curvature import difference_gradients, map_eigenvalues
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd._utils.workers import count_free_threads, get_max_threads, map_parallel
from dendropy_qbd.models.parameter import DOMAINS, FRACTION_KINDS, Parameter, Scales

from .objective import FLAT_CURVATURE, Approximation, Objective

_DECADE = math.log(10)
# The limits of the search, in coordinates: far enough out that the likelihood no longer changes there.
# Those of a positive parameter are factors of its typical size.
_LIMITS = {
    "jump_rate": (-8 * _DECADE, 4 * _DECADE),
    "variance": (-8 * _DECADE, 6 * _DECADE),
    "rate": (-7 * _DECADE, 4 * _DECADE),
    "spread": (-6 * _DECADE, 2 * _DECADE),
    "positive": (-9 * _DECADE, 9 * _DECADE),
    "probability": (-18.0, 18.0),
    "minority": (-18.0, 12.0),
    "decline": (-5.0, 0.0),
    "value": (-6.0, 6.0),
    "trend": (-9.0, 9.0),
    "real": (-20.0, 20.0),
}
_MIN_SPAN = 10.0  # Between a limit that the model states and the automatic one opposite.
_LIMIT_TOLERANCE = 1e-3

MAX_PARALLEL_SIZE = 20_000_000
"""Array elements per evaluation, above which concurrent evaluations would use too much memory."""
_MIN_PARALLEL_SECONDS = 3e-4  # Estimated. Faster evaluations only contend for the GIL.
_DIFFERENCE_STEP = 1e-6  # In coordinates, for the gradient of an approximation.
_CURVATURE_STEP = 1e-4
_ROUGH_CURVATURE_STEP = 3e-3  # For an approximation, whose gradients are themselves finite differences.


def _get_unit(parameter: Parameter, scales: Scales) -> float:
    if parameter.start and parameter.kind not in (*FRACTION_KINDS, "value"):
        return abs(parameter.start)
    return scales.get_typical_size(parameter.kind)


class Coordinates:
    """Logarithms of positive parameters, logits of probabilities, and arsinh of the rest.

    The limits are widened where necessary to contain `included_values`.
    """

    def __init__(self, objective: Objective, fixed: Mapping[str, float], included_values: Mapping[str, float]) -> None:
        self.names = [parameter.name for parameter in objective.parameters]
        self.free = np.array([name not in fixed for name in self.names], dtype=bool)
        self._values = np.array([fixed.get(name, math.nan) for name in self.names], dtype=float)
        self.parameters = [parameter for parameter in objective.parameters if parameter.name not in fixed]

        kinds = [parameter.kind for parameter in self.parameters]
        self._unit = np.array([_get_unit(parameter, objective.scales) for parameter in self.parameters])
        self._origin = np.array([objective.scales.center if kind == "value" else 0.0 for kind in kinds])
        self._logit = np.array([kind in FRACTION_KINDS for kind in kinds], dtype=bool)
        self.logarithmic = np.array([DOMAINS[kind] == (0.0, math.inf) for kind in kinds], dtype=bool)
        self.signed = ~(self.logarithmic | self._logit)

        lower, upper = np.array([_LIMITS[kind] for kind in kinds]).reshape(-1, 2).T
        model_lower = self._transform_optional([parameter.lower for parameter in self.parameters])
        model_upper = self._transform_optional([parameter.upper for parameter in self.parameters])
        lower = np.where(np.isnan(model_lower), np.fmin(lower, model_upper - _MIN_SPAN), model_lower)
        upper = np.where(np.isnan(model_upper), np.fmax(upper, model_lower + _MIN_SPAN), model_upper)
        narrower = [objective.search_bounds.get(parameter.name, (None, None)) for parameter in self.parameters]
        lower = np.fmax(lower, self._transform_optional([low for low, _ in narrower]))
        upper = np.fmin(upper, self._transform_optional([high for _, high in narrower]))
        included = self._transform_optional([included_values.get(parameter.name) for parameter in self.parameters])
        self.lower, self.upper = np.fmin(lower, included), np.fmax(upper, included)

        start = self._transform_optional([parameter.start for parameter in self.parameters])
        self.typical = self.clip_point(np.nan_to_num(start))

    def _transform_optional(self, values: list[float | None]) -> Floats:
        """Transform `values` to coordinates, with NaN for None and for the boundary of a domain."""
        point = self._transform_unclipped(np.array(values, dtype=float))
        return np.where(np.isfinite(point), point, np.nan)

    def _transform_unclipped(self, free: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (free - self._origin) / self._unit
            return np.where(self.logarithmic, np.log(ratio), np.where(self._logit, logit(ratio), np.arcsinh(ratio)))

    def is_at_limit(self, point: Floats) -> Flags:
        return np.minimum(point - self.lower, self.upper - point) < _LIMIT_TOLERANCE

    def find_limit_sides(self, point: Floats) -> Ints:
        """Return -1 for each coordinate at its lower limit, 1 for each at its upper limit, and otherwise 0."""
        return np.where(point - self.lower < self.upper - point, -1, 1) * self.is_at_limit(point)

    def clip_point(self, point: Floats) -> Floats:
        return np.clip(point, self.lower, self.upper)

    def to_point(self, values: Floats) -> Floats:
        """Return the nearest point within the limits, for each row of `values`."""
        return self.clip_point(self._transform_unclipped(values[..., self.free]))

    def to_values(self, point: Floats) -> Floats:
        """Return all parameter values, including the fixed ones, for each row of `point`."""
        values = np.empty((*point.shape[:-1], len(self._values)))
        values[:] = self._values
        ratio = np.where(self.logarithmic, np.exp(point), np.where(self._logit, expit(point), np.sinh(point)))
        values[..., self.free] = self._origin + self._unit * ratio
        return values

    def complete_params(self, params: Mapping[str, float]) -> Floats:
        """Return all parameter values: the fixed ones, otherwise those in `params`, and otherwise the typical ones."""
        typical = zip(self.names, self.to_values(self.typical), strict=True)
        return np.where(self.free, [params.get(name, value) for name, value in typical], self._values)

    def compute_jacobian(self, point: Floats) -> Floats:
        """Compute the Jacobian's diagonal: the derivative of each free parameter with respect to its coordinate."""
        derivative = np.where(self._logit, expit(point) * expit(-point), np.cosh(point))
        return self._unit * np.where(self.logarithmic, np.exp(point), derivative)


@dataclass(frozen=True)
class TransformedObjective:
    """The log-likelihood as a function of coordinates. It is -inf where the model rejects a point or fails."""

    objective: Objective
    coordinates: Coordinates
    n_jobs: int | None = 1
    monitor: ProgressMonitor = field(default_factory=ProgressMonitor)
    approximation: Approximation | None = None
    """If set, it is evaluated instead of the objective."""

    def with_approximation(self) -> TransformedObjective:
        """Return a copy that evaluates the objective's approximation, or `self` if there is none."""
        approximation = self.objective.get_approximation()
        return self if approximation is None else replace(self, approximation=approximation)

    @cached_property
    def _max_threads(self) -> int:
        return get_max_threads(self.n_jobs)

    @property
    def threads(self) -> int:
        return count_free_threads(self._max_threads)

    @cached_property
    def typical_seconds(self) -> float:
        return self.estimate_seconds(self.coordinates.typical)

    def estimate_seconds(self, point: Floats) -> float:
        if self.approximation is not None:
            return 0.0
        try:
            return self.objective.estimate_seconds(self.coordinates.to_values(point))
        except ValueError, ArithmeticError:
            return 0.0

    def map_parallel[S, T](self, function: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """Map `function` over `items` in threads, unless an evaluation is too fast or needs too much memory."""
        is_fast = len(items) < 2 or self.typical_seconds < _MIN_PARALLEL_SECONDS
        is_serial = is_fast or self.objective.array_size > MAX_PARALLEL_SIZE
        return map_parallel(function, items, 1 if is_serial else self.threads)

    def evaluate_parameters(
        self, values: Floats, *, needs_gradient: bool = False, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        """Evaluate the objective itself, never its approximation, at the parameter `values`."""
        self.monitor.report_progress(1)
        try:
            with np.errstate(all="ignore"):
                if needs_gradient:
                    value, gradient = self.objective.compute_value_and_gradient(
                        values, self.coordinates.free, self.threads, early_exit_threshold
                    )
                else:
                    value = self.objective.compute_log_likelihood(values, self.threads, early_exit_threshold)
                    gradient = None
        except ValueError, ArithmeticError:
            return -math.inf, None
        return value if value < math.inf else -math.inf, gradient

    def compute_values(self, points: Floats, early_exit_threshold: float = -math.inf) -> Floats:
        """Compute the log-likelihood at each row of `points`."""
        values = self.coordinates.to_values(points)
        if self.approximation is None:
            evaluate = partial(self.evaluate_parameters, early_exit_threshold=early_exit_threshold)
            return np.array([value for value, _ in self.map_parallel(evaluate, list(values))])
        self.monitor.report_progress(1)
        with np.errstate(all="ignore"):
            log_likelihoods = self.approximation.compute_log_likelihoods(values)
        return np.where(log_likelihoods < math.inf, log_likelihoods, -math.inf)

    def compute_gradients(
        self, points: Floats, early_exit_threshold: Floats | float = -math.inf
    ) -> tuple[Floats, Floats]:
        """Compute the value and the gradient at each row of `points`. An unavailable gradient is NaN."""
        count, size = points.shape
        if self.approximation is None:
            thresholds = np.broadcast_to(early_exit_threshold, count).tolist()
            tasks = list(zip(self.coordinates.to_values(points), thresholds, strict=True))
            results = self.map_parallel(
                lambda task: self.evaluate_parameters(task[0], needs_gradient=True, early_exit_threshold=task[1]), tasks
            )
            log_likelihoods = np.array([value for value, _ in results])
            gradients = np.array([np.full(size, np.nan) if gradient is None else gradient for _, gradient in results])
            gradients *= self.coordinates.compute_jacobian(points)
        else:
            stencil = points[:, None] + _DIFFERENCE_STEP * np.eye(size + 1, size, k=-1)
            table = self.compute_values(stencil.reshape(count * (size + 1), size)).reshape(count, -1)
            with np.errstate(invalid="ignore"):
                log_likelihoods, gradients = table[:, 0], (table[:, 1:] - table[:, :1]) / _DIFFERENCE_STEP
        gradients[~np.isfinite(gradients).all(axis=1)] = np.nan
        return log_likelihoods, gradients

    def compute_value(self, point: Floats, early_exit_threshold: float = -math.inf) -> float:
        return float(self.compute_values(point[None], early_exit_threshold)[0])

    def compute_value_and_gradient(
        self, point: Floats, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        (value,), (gradient,) = self.compute_gradients(point[None], early_exit_threshold)
        return float(value), None if np.isnan(gradient).any() else gradient

    def compute_curvature(self, point: Floats) -> Floats | None:
        """Compute the negative Hessian, with zero for a coordinate at a limit. Return None at the model's boundary."""
        step = _CURVATURE_STEP if self.approximation is None else _ROUGH_CURVATURE_STEP
        interior, size = ~self.coordinates.is_at_limit(point), len(point)
        _, gradients = self.compute_gradients(point + np.vstack([np.zeros(size), step * np.eye(size)[interior]]))
        if np.isnan(gradients).any():
            return None
        curvature = np.zeros((size, size))
        curvature[np.ix_(interior, interior)] = difference_gradients(gradients[:, interior], step)
        return curvature

    def compute_initial_curvature(self, point: Floats) -> Floats | None:
        """Compute a positive definite curvature, with which a local search can start."""
        curvature = self.compute_curvature(point)
        return None if curvature is None else make_positive_definite(curvature)


def make_positive_definite(curvature: Floats) -> Floats:
    """Make every eigenvalue positive and bounded away from zero, as Newton steps require."""
    return map_eigenvalues(curvature, lambda values: np.maximum(np.abs(values), FLAT_CURVATURE / 2))
