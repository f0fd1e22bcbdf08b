"""Profile likelihoods, where they cross a threshold, and whether the data or a search limit cause the crossing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices, warn
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd._utils.workers import one_blas_thread
from dendropy_qbd.models.parameter import DOMAINS, Parameter, Role, validate_value
from dendropy_qbd.optimize.optimum import Maximum, Optimum
from dendropy_qbd.optimize.search.local import TRUST_BFGS, maximize_from_points, maximize_locally
from dendropy_qbd.optimize.search.multistart import Multistart
from dendropy_qbd.optimize.search.objective import AGREEMENT_TOLERANCE, StoppingCriteria
from dendropy_qbd.optimize.search.starts import Hint, StartHints
from dendropy_qbd.optimize.search.transformed_objective import Coordinates, TransformedObjective

_REFIT_CRITERIA = StoppingCriteria(evaluations=200, tolerance=1e-4, prune_margin=0.5)
_EXPENSIVE_REFIT_CRITERIA = StoppingCriteria(evaluations=40, tolerance=AGREEMENT_TOLERANCE)


class ProfilePoint(NamedTuple):
    log_likelihood: float
    values: Floats
    curvature: Floats | None = None


class ProfileCurve:
    """The optimum of the other parameters, at each requested value of the parameter `name`."""

    def __init__(self, maximum: Maximum, name: str, monitor: ProgressMonitor, *, is_approximate: bool) -> None:
        self._problem, self._settings, self._optimum = maximum
        self._name, self._monitor = name, monitor.create_child()
        self._approximation = self._problem.get_approximation() if is_approximate else None
        self._coordinates = Coordinates(self._problem, self._settings.fixed, self._settings.start)
        self._index = self._problem.names.index(name)
        self._axis = int(self._coordinates.free[: self._index].sum())
        self._estimate = float(self._optimum.values[self._index])
        self._coarse = self._problem.to_coarse()
        self.solved = {self._estimate: ProfilePoint(self._optimum.log_likelihood, self._optimum.values)}
        if is_approximate:
            self.solved[self._estimate] = self._refit_locally(self._estimate)
        self.max_log_likelihood = self.solved[self._estimate].log_likelihood

    def build_objective(self, value: float) -> TransformedObjective:
        others = Coordinates(self._problem, self._settings.fixed | {self._name: value}, self._settings.start)
        return TransformedObjective(self._coarse, others, 1, self._monitor, self._approximation)

    def find_nearest_solved(self, value: float) -> float:
        """Return the solved value that is nearest to `value`."""
        return min(self.solved, key=lambda solved: abs(solved - value))

    def _list_inward_values(self, value: float) -> list[float]:
        """List the solved values towards the estimate, nearest first, so that the curve stays on one optimum."""
        low, high = sorted((value, self._estimate))
        return sorted((solved for solved in self.solved if low <= solved <= high), key=lambda other: abs(other - value))

    def _extrapolate_starts(self, value: float) -> list[Floats]:
        """Return the last solution and its linear extrapolation, which is needed on a ridge."""
        last, *earlier = (self.solved[solved].values for solved in self._list_inward_values(value)[:2])
        if not earlier:
            return [last]
        requested = last.copy()
        requested[self._index] = value
        previous, current, target = map(self._coordinates.to_point, (earlier[0], last, requested))
        step = (current - previous)[self._axis]
        if not step:
            return [last]
        extrapolated = current + (current - previous) * (target - current)[self._axis] / step
        return [last, self._coordinates.to_values(self._coordinates.clip_point(extrapolated))]

    def _refit_locally(self, value: float) -> ProfilePoint:
        transformed = self.build_objective(value)
        points = [_select_best_point(transformed, self._extrapolate_starts(value))]
        # A parameter that is flat or at a limit in the fit has zero gradient there, but may matter at `value`.
        if self._optimum.flat or self._optimum.at_limit:
            points.append(transformed.coordinates.typical)
        curvatures = [self.solved[self._list_inward_values(value)[0]].curvature, None][: len(points)]
        runs = maximize_from_points(transformed, np.array(points), TRUST_BFGS, _REFIT_CRITERIA, curvatures)
        best = max(runs, key=lambda run: run.value)
        return ProfilePoint(best.value, transformed.coordinates.to_values(best.point), best.curvature)

    def _refit_from_guide(self, value: float, guide: ProfileCurve) -> ProfilePoint:
        """Run a short local search from the solution of `guide` or from an extrapolated start."""
        transformed = self.build_objective(value)
        start = _select_best_point(transformed, [guide.solve_at(value).values, *self._extrapolate_starts(value)])
        curvature = guide.build_objective(value).compute_initial_curvature(start) if len(start) else None
        run = maximize_locally(transformed, start, _EXPENSIVE_REFIT_CRITERIA, curvature)
        return ProfilePoint(run.value, transformed.coordinates.to_values(run.point))

    def _evaluate_at_full_resolution(self, value: float, solution: ProfilePoint) -> ProfilePoint:
        if self._approximation is not None or self._coarse is self._problem:
            return solution
        exact, _ = replace(self.build_objective(value), objective=self._problem).evaluate_parameters(solution.values)
        return solution._replace(log_likelihood=exact)

    def solve_at(self, value: float, guide: ProfileCurve | None = None) -> ProfilePoint:
        if value not in self.solved:
            solution = self._refit_locally(value) if guide is None else self._refit_from_guide(value, guide)
            self.solved[value] = self._evaluate_at_full_resolution(value, solution)
        return self.solved[value]

    def _is_relabeled(self, values: Floats) -> bool:
        """Return whether the fixed value has moved to another hidden regime, leaving this parameter unconstrained."""
        moved = self._problem.sort_phases(values) != values
        return bool(moved[self._index] and not moved[~self._coordinates.free].any())

    def search_globally(self, value: float) -> ProfilePoint:
        """Return the best solution at a solved `value` after a multistart search, which may find another optimum."""
        transformed, best = self.build_objective(value), self.solved[value]
        is_expensive = self._problem.get_approximation() is None and transformed.typical_seconds > 0
        if not transformed.coordinates.parameters or (is_expensive and not self._problem.has_many_optima):
            return best
        problem, params = self._problem, self._problem.to_params(best.values)
        guesses = [Hint(family, np.array([*(params | guess).values()])) for family, guess in problem.generate_guesses()]
        hints = StartHints([Hint("the profile", best.values)], guesses)
        try:
            results = Multistart(transformed, TRUST_BFGS, self._settings.seed).run_search({}, hints, None).results
        except ModelError:  # The data are impossible at every start.
            return best
        for result in results:
            values = transformed.coordinates.to_values(result.point)
            if result.value > best.log_likelihood and not self._is_relabeled(values):
                best = ProfilePoint(result.value, values)
        if best is self.solved[value]:
            return best
        exact = self._evaluate_at_full_resolution(value, best)
        return max(self.solved[value], exact, key=lambda solution: solution.log_likelihood)

    def reset_from(self, value: float, solved: ProfilePoint) -> None:
        """Store `solved` at `value`, and discard the solutions further out, which came from a worse start."""
        outward = value - self._estimate
        self.solved = {other: point for other, point in self.solved.items() if (other - value) * outward <= 0}
        self.solved[value] = solved


def _select_best_point(transformed: TransformedObjective, starts: list[Floats]) -> Floats:
    """Return the point of the likeliest of `starts`."""
    points = np.array([transformed.coordinates.to_point(values) for values in starts])
    return points[transformed.compute_values(points).argmax() if len(points) > 1 else 0]


_MAX_STEP_LENGTH = 3.0  # In coordinates.
_MAX_GROWTH = 2.0  # Of the distance from the center, in one step.
_MAX_DROP = 1e4
_MIN_BRACKET_WIDTH = 1e-4  # Only a discontinuity in the profile narrows a bracket this far.


class InteriorPoint(NamedTuple):
    """A position where the profile's drop is still below the threshold."""

    distance: float
    drop: float


CENTER = InteriorPoint(0.0, 0.0)


def find_crossing(
    compute_drop: Callable[[float], float],
    center: float,
    limit: float,
    first_step: float,
    drop: float,
    tolerance: float,
    interior: InteriorPoint = CENTER,
) -> tuple[float, bool]:
    """Return the position where the profile drops by `drop`, within `tolerance`, and True; or `limit` and False.

    It uses the secant method on the square root of the drop, which is nearly linear, with bisection as a fallback. The
    first step is taken from `interior`.
    """
    side, max_distance = math.copysign(1.0, limit - center), abs(limit - center)
    inner, outer = interior.distance, math.inf
    previous, previous_excess = inner, math.sqrt(max(interior.drop, 0.0)) - math.sqrt(drop)
    distance = min(inner + max(first_step, _MIN_BRACKET_WIDTH), max_distance)
    while inner < max_distance:
        position = limit if distance == max_distance else center + side * distance
        current_drop = min(max(compute_drop(position), 0.0), _MAX_DROP)
        excess = math.sqrt(current_drop) - math.sqrt(drop)
        inner, outer = (inner, distance) if excess > 0 else (distance, outer)
        slope = (excess - previous_excess) / (distance - previous)
        secant = distance - excess / slope if slope > 0 else math.inf
        if abs(current_drop - drop) < tolerance or outer - inner < _MIN_BRACKET_WIDTH:
            return center + side * (secant if inner <= secant <= min(outer, max_distance) else distance), True
        is_converging = abs(excess) < abs(previous_excess) / 2
        previous, previous_excess = distance, excess
        if outer == math.inf:
            distance = min(secant, distance + min(_MAX_GROWTH * distance, _MAX_STEP_LENGTH), max_distance)
        else:
            distance = secant if inner < secant < outer and is_converging else (inner + outer) / 2
    return limit, False


# The fraction is 1 on a ridge that keeps a ratio or product of two parameters, and 0 at an endpoint set by the data.
_MIN_LIMIT_FRACTION = 1 / 3


def get_model_limit(parameter: Parameter, side: int) -> float | None:
    """Return the model's lower (-1) or upper (1) limit. The limits of an optimum only guide the search."""
    if parameter.role is Role.OPTIMUM:
        return None
    return parameter.lower if side < 0 else parameter.upper


def get_open_endpoint(parameter: Parameter, side: int) -> float:
    """Return the value that represents an endpoint which the data do not determine."""
    model_limit = get_model_limit(parameter, side)
    low, high = DOMAINS[parameter.kind]
    return model_limit if model_limit is not None else low if side < 0 else high


def _is_search_only_limit(parameter: Parameter, side: int) -> bool:
    """Return whether a limit is only the search's. Rounding sets the minimum noise, and 0 the maximum of a decline."""
    is_model_limit = (parameter.role is Role.NOISE and side < 0) or (parameter.kind == "decline" and side > 0)
    return get_model_limit(parameter, side) is None and not is_model_limit


def is_constrained_by_limits(maximum: Maximum, coordinates: Coordinates, axis: int, values: Floats) -> bool:
    """Return whether the profile along `axis` would be about flat at `values` if the others could pass their limits.

    The outward gradient at a limit is the gain from passing it. The part of that gain which is also available at the
    estimate does not contribute to the drop.
    """
    point = coordinates.to_point(values)
    sides = coordinates.find_limit_sides(point)
    outward = np.where(list(map(_is_search_only_limit, coordinates.parameters, sides, strict=True)), sides, 0)
    outward[axis] = 0
    if not outward.any():
        return False
    transformed = TransformedObjective(maximum.problem.to_coarse(), coordinates)
    estimate = coordinates.to_point(maximum.optimum.values)
    _, (at_point, at_estimate) = transformed.compute_gradients(np.array([point, estimate]))
    blocked_gradient = (outward * at_point).clip(min=0) - (outward * at_estimate).clip(min=0)
    return bool(blocked_gradient.sum() > _MIN_LIMIT_FRACTION * abs(at_point[axis]))


_CURVE_POINTS = 30
# The first step outward, in coordinates, is about the half-width of a rate's interval, 4 / √n.
_FIRST_STEP_FACTOR, _MAX_FIRST_STEP = 4.0, 0.5
_TOLERANCE, _TOLERANCE_IF_EXPENSIVE = 1e-4, 2e-2  # In log units.
_MAX_ROUNDS = 6  # Of restarting from a better optimum.
_APPROXIMATION_MARGIN = 1.0  # The error of an approximation in the drop of a profile.


class Profile:
    """The profile log-likelihood along one parameter's coordinate, guided by an approximation if there is one."""

    def __init__(self, maximum: Maximum, name: str, monitor: ProgressMonitor) -> None:
        problem, settings, self._optimum = maximum
        self._maximum = maximum
        self._coordinates = Coordinates(problem, settings.fixed, settings.start)
        free = [parameter.name for parameter in self._coordinates.parameters]
        self.name = name if name in problem.names else problem.aliases.get(name, name)
        if self.name not in free:
            raise ModelError(f"{name!r} is not a free parameter. {format_choices(name, free)}")
        self._axis, self._index = free.index(self.name), problem.names.index(self.name)
        self.parameter, self.estimate = problem.parameters[self._index], self._optimum.values[self._index]
        self.center = self._coordinates.to_point(self._optimum.values)[self._axis]
        self._first_step = min(_MAX_FIRST_STEP, _FIRST_STEP_FACTOR / math.sqrt(problem.data.known.sum()))
        create_curve = partial(ProfileCurve, maximum, self.name, monitor)
        self._curve = create_curve(is_approximate=False)
        self._guide = create_curve(is_approximate=True) if problem.get_approximation() else None
        self._tolerance = _TOLERANCE if self._guide is None else _TOLERANCE_IF_EXPENSIVE

    def to_value(self, coordinate: float) -> float:
        return float(self._coordinates.to_values(np.full(len(self._coordinates.parameters), coordinate))[self._index])

    def evaluate_at(self, value: float) -> float:
        with one_blas_thread:
            return self._curve.solve_at(value, self._guide).log_likelihood

    def find_optimum_at(self, value: float) -> Optimum:
        """Return the optimum of the other parameters, with this one fixed at `value`."""
        log_likelihood = self.evaluate_at(value)
        return Optimum(self._curve.solved[value].values, log_likelihood)

    def _compute_drop(self, coordinate: float) -> float:
        return self._curve.max_log_likelihood - self.evaluate_at(self.to_value(coordinate))

    def _trace_outward(self, limit: float, drop: float, interior: InteriorPoint) -> tuple[float, bool]:
        guide = self._guide
        crossing = partial(find_crossing, center=self.center, limit=limit, tolerance=self._tolerance, interior=interior)
        if guide is None:
            return crossing(self._compute_drop, first_step=self._first_step, drop=drop)

        def approximate_drop(coordinate: float) -> float:
            return guide.max_log_likelihood - guide.solve_at(self.to_value(coordinate)).log_likelihood

        approximate, crossed = crossing(approximate_drop, first_step=self._first_step, drop=drop)
        if not crossed:  # The exact likelihood is most expensive far out, so evaluate it only where it might cross.
            smaller_drop = max(drop - _APPROXIMATION_MARGIN, drop / 2)
            approximate, crossed = crossing(approximate_drop, first_step=self._first_step, drop=smaller_drop)
            if not crossed:
                return limit, False
        return crossing(self._compute_drop, first_step=abs(approximate - self.center) - interior.distance, drop=drop)

    def find_verified_crossing(self, side: int, drop: float) -> tuple[float, bool]:
        """Return the coordinate where the profile drops by `drop`, and whether the data cause that drop.

        A profile follows one local optimum, which may not stay the global one. So each crossing is verified by a
        multistart search, and the profile continues from any better optimum.
        """
        limit, interior = float((self._coordinates.lower if side < 0 else self._coordinates.upper)[self._axis]), CENTER
        for _ in range(_MAX_ROUNDS):
            coordinate, crossed = self._trace_outward(limit, drop, interior)
            if not crossed:
                return limit, False
            value = self._curve.find_nearest_solved(self.to_value(coordinate))
            with one_blas_thread:
                best = self._curve.search_globally(value)
            current_drop = self._curve.max_log_likelihood - best.log_likelihood
            if current_drop > drop - self._tolerance - AGREEMENT_TOLERANCE:
                break
            for curve in filter(None, (self._curve, self._guide)):
                curve.reset_from(value, best)
            distance = abs(self._coordinates.to_point(best.values)[self._axis] - self.center)
            interior = InteriorPoint(distance, current_drop)
        else:
            warn(
                f"The profile of {self.name} is uneven near {value:.6g}, so its interval may reach further. "
                "See profile(), or fit with that parameter fixed at further values."
            )
        return coordinate, not is_constrained_by_limits(self._maximum, self._coordinates, self._axis, best.values)

    def find_endpoint(self, side: int, drop: float) -> float:
        """Find the lower (-1) or upper (1) endpoint. If the data do not bound it, it is the boundary of the domain."""
        coordinate, crossed = self.find_verified_crossing(side, drop)
        return self.to_value(coordinate) if crossed else get_open_endpoint(self.parameter, side)

    def warn_if_higher(self) -> None:
        value, (best, *_) = max(self._curve.solved.items(), key=lambda item: item[1].log_likelihood)
        if best > self._optimum.log_likelihood + AGREEMENT_TOLERANCE:
            warn(
                f"The profile of {self.name} reaches {best:.4f} at {value:.6g}, above the fit's "
                f"{self._optimum.log_likelihood:.4f}. Fit again from there, with more starts."
            )


def compute_interval_drop(level: float) -> float:
    """Compute the drop in log-likelihood at the endpoints of an interval with confidence `level`."""
    if not 0 < level < 1:
        raise ModelError(f"level is {level!r}. Give a probability such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def compute_profile_curve(maximum: Maximum, name: str, values: Sequence[float] | None) -> pd.Series:
    curve = Profile(maximum, name, ProgressMonitor())
    if values is None:
        low, high = (curve.find_verified_crossing(side, 2 * compute_interval_drop(0.95))[0] for side in (-1, 1))
        values = sorted({curve.estimate, *map(curve.to_value, np.linspace(low, high, _CURVE_POINTS))})
    points = [validate_value(curve.parameter, value) for value in values]
    # From the estimate outward, so that each refit starts from its neighbor.
    outward = sorted(points, key=lambda point: abs(point - curve.estimate))
    log_likelihoods = {point: curve.evaluate_at(point) for point in outward}
    curve.warn_if_higher()
    index = pd.Index(points, name=curve.name)
    return pd.Series([log_likelihoods[point] for point in points], index=index, name="log_likelihood")
