"""Searching over only those parameters that have no closed form."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd.likelihood.base.problem import ClosedForm, Searchable

from .optimum import Settings
from .scanning import AxisScanner
from .search.local import maximize_locally
from .search.objective import StoppingCriteria
from .search.refinement import refine_maximum
from .search.starts import Hint, StartHints, StartResult, StartResults
from .search.transformed_objective import Coordinates, TransformedObjective

_REFIT_CRITERIA = StoppingCriteria(evaluations=40, tolerance=0.01)
_MIN_FACTOR = 1e-30  # Far beyond the search's limits. Data that are fitted perfectly would give a rate of 0.


class ProfiledObjective:
    """The `Objective` whose value is the problem's maximum over the `solved` parameters.

    It takes all the parameters. The first rate represents the overall rate, and the others are relative to it.
    """

    def __init__(self, problem: Searchable, form: ClosedForm) -> None:
        self._problem, self._form = problem, form
        self.name, self.parameters, self.has_many_optima = problem.name, problem.parameters, problem.has_many_optima
        self.scales, self.array_size, self.search_bounds = problem.scales, problem.array_size, problem.search_bounds
        self._first_rate = np.flatnonzero(form.rate_exponents == 1)[:1]
        self.solved = form.linear_mask.copy()
        self.solved[self._first_rate] = True
        self._solutions: dict[bytes, tuple[Floats, Floats]] = {}  # A search returns to its starts and its ends.

    def _solve_cached(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the optimal values, and the factor by which the overall rate scales each."""
        key = values.tobytes()
        if key not in self._solutions:
            best, factor = self._form.solve(values)
            scaling = max(factor, _MIN_FACTOR) ** self._form.rate_exponents
            self._solutions[key] = best * scaling, scaling
        return self._solutions[key]

    def solve_parameters(self, values: Floats) -> Floats:
        """Return `values` with the solved parameters at their optimum."""
        return self._solve_cached(values)[0]

    def rescale_to_reference(self, reference: Floats, values: Floats) -> Floats:
        """Return the same point of the profile, at the overall rate of `reference`."""
        if not values[self._first_rate].all():
            return values
        factor = np.prod(reference[self._first_rate] / values[self._first_rate])
        return values * factor**self._form.rate_exponents

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        return self._problem.compute_log_likelihood(self.solve_parameters(values), threads, early_exit_threshold)

    def compute_log_likelihoods(self, values: Floats) -> Floats:
        """Return the log-likelihood of each row of `values`, up to a constant."""
        return np.array([self._compute_profile_value(row) for row in values])

    def _compute_profile_value(self, values: Floats) -> float:
        try:
            return self._form.profile_log_likelihood(values)
        except ValueError, ArithmeticError:
            return -math.inf

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        """Return the value and the gradient. The solved parameters are stationary, so their change adds no term."""
        best, scaling = self._solve_cached(values)
        value, gradient = self._problem.compute_value_and_gradient(best, gradient_mask, threads, early_exit_threshold)
        return value, None if gradient is None else gradient * scaling[gradient_mask]

    def estimate_seconds(self, values: Floats) -> float:
        return self._problem.estimate_seconds(values)

    def subsample(self) -> ProfiledObjective:
        return self

    def get_approximation(self) -> None:
        return None


def search_by_scanning(
    problem: Searchable, settings: Settings, full: TransformedObjective, hints: StartHints
) -> StartResults:
    """Search a problem that `supports_scan`: on its profile where that suffices, and otherwise in all parameters."""
    form = problem.build_closed_form(full.coordinates.free)
    results, is_final = (None, False) if form is None else _search_profile(problem, form, settings, full, hints)
    if results and is_final:
        return results
    scanner = AxisScanner(full, full, problem.project_onto_ridge)
    return scanner.run_search(settings, hints, results.best.point if results else None)


def _search_profile(
    problem: Searchable, form: ClosedForm, settings: Settings, full: TransformedObjective, hints: StartHints
) -> tuple[StartResults | None, bool]:
    """Return the results in the coordinates of `full`, and whether the best is valid within its limits."""
    free = full.coordinates.free
    profile = ProfiledObjective(problem, form)
    typical = full.coordinates.to_values(full.coordinates.typical)
    named = problem.to_params(typical)
    solved_values = {name: named[name] for name in problem.select_names(profile.solved)}
    user_values = profile.rescale_to_reference(typical, np.array(list((named | settings.start).values())))
    start = {name: float(user_values[problem.names.index(name)]) for name in settings.start}
    coordinates = Coordinates(profile, settings.fixed | solved_values, start)
    if settings.starts and not coordinates.parameters:  # All the requested starts would be identical.
        return None, False

    def rescale_hints(unscaled: list[Hint]) -> list[Hint]:
        return [hint._replace(values=profile.rescale_to_reference(typical, hint.values)) for hint in unscaled]

    def move_along_ridge(values: Floats, moved: Floats) -> Floats:
        projected = problem.project_onto_ridge(values, moved)
        return np.array([profile.rescale_to_reference(typical, row) for row in projected])

    reduced = replace(full, objective=profile, coordinates=coordinates)
    profile_hints = StartHints(
        rescale_hints(hints.nested), rescale_hints(hints.guesses), lambda: rescale_hints(hints.get_deferred())
    )
    scan = AxisScanner(reduced, replace(reduced, approximation=profile), move_along_ridge)
    results = scan.run_search(replace(settings, start=start), profile_hints)
    ratios = form.rate_exponents[coordinates.free] > 0
    if ratios.any():  # A local search converges only slowly to a ratio of 0 or infinity.
        refined = refine_maximum(reduced, results.best.point)
        results = results.with_best(results.best._replace(point=refined.point, value=refined.value))

    def to_full_coordinates(result: StartResult) -> StartResult:
        values = profile.solve_parameters(coordinates.to_values(result.point)).copy()
        vanishing = ratios & coordinates.is_at_limit(result.point) & (result.point < coordinates.typical)
        values[np.flatnonzero(coordinates.free)[vanishing]] = 0.0
        point = full.coordinates.to_point(values)
        value = full.compute_value(point) if full.coordinates.is_at_limit(point).any() else result.value
        return result._replace(point=point, value=value)

    best_point = results.best.point
    first_rate_vanishes = (ratios & coordinates.is_at_limit(best_point) & (best_point > coordinates.typical)).any()
    results = StartResults([to_full_coordinates(result) for result in results.results], results.best_index)
    # The closed form ignores the limits, so a solution outside them does not locate the best point inside.
    exceeds_limits = full.coordinates.is_at_limit(results.best.point)[profile.solved[free]].any()
    return results, not (exceeds_limits or first_rate_vanishes)


def needs_search(problem: Searchable, settings: Settings) -> bool:
    """Return whether any estimate has no closed form, or `settings` requests starts anyway."""
    free = ~np.isin(problem.names, list(settings.fixed))
    form = problem.build_closed_form(free)
    return form is None or bool(settings.starts) or bool((free & ~ProfiledObjective(problem, form).solved).any())


def refit_locally(problem: Searchable, values: Floats, fixed: Mapping[str, float]) -> tuple[float, Floats]:
    """Return the log-likelihood and the values after one short local search from `values`, subject to `fixed`."""
    named = problem.to_params(values) | dict(fixed)
    form = problem.build_closed_form(~np.isin(problem.names, list(fixed)))
    profile = None if form is None else ProfiledObjective(problem, form)
    solved = () if profile is None else problem.select_names(profile.solved)
    coordinates = Coordinates(profile or problem, {name: named[name] for name in (*fixed, *solved)}, {})
    transformed = TransformedObjective(profile or problem, coordinates)
    run = maximize_locally(transformed, coordinates.to_point(np.array(list(named.values()))), _REFIT_CRITERIA)
    final_values = coordinates.to_values(run.point)
    if profile is not None and run.value != -math.inf:
        final_values = profile.solve_parameters(final_values)
    return run.value, final_values
