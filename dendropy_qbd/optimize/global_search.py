"""The stages of one global search, each of which may raise its best value."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.likelihood.base.problem import Searchable
from dendropy_qbd.models.parameter import Role

from .convergence import is_unbounded
from .optimum import Settings, StartRecord
from .profiled import search_by_scanning
from .search.local import maximize_from_points, maximize_locally
from .search.multistart import Multistart
from .search.objective import AGREEMENT_TOLERANCE, StoppingCriteria
from .search.refinement import MAX_ATTEMPTS, RefinementResult, refine_maximum
from .search.starts import Hint, StartHints, StartResult, StartResults
from .search.transformed_objective import TransformedObjective

_MIN_COST_RATIO = 1.5  # To the coarse resolution. Below it, a problem is refined at full resolution.
_MAX_COARSE_ERROR = 1e-3  # At the best start. Ten times the usual error, and well below `AGREEMENT_TOLERANCE`.
_SIGNIFICANT_ERROR = 0.05  # A smaller resolution error does not justify the cost of a finer resolution.
_RESTART_CRITERIA = StoppingCriteria(evaluations=40, tolerance=AGREEMENT_TOLERANCE, seconds=1.0)
_REGION_CRITERIA = StoppingCriteria(evaluations=40, tolerance=1e-3, prune_margin=2.5)


class GlobalSearch:
    """One global search. The constructor runs the starts; `value` and `values` are the best so far."""

    def __init__(
        self, problem: Searchable, transformed: TransformedObjective, settings: Settings, hints: StartHints
    ) -> None:
        self._problem, self._transformed, self._nested_hints = problem, transformed, hints.nested
        self._coarse = replace(transformed, objective=problem.to_coarse())
        if problem.supports_scan:
            results = search_by_scanning(problem, settings, transformed, hints)
        else:
            multistart = Multistart(self._coarse, settings.method, settings.seed)
            results = multistart.run_search(settings.start, hints, settings.starts)
            if not settings.starts or settings.starts > 1:
                others = self._search_other_regions(results.best, hints.guesses, settings.method)
                results = results.merge_results(others)
        self._coarse_error = self._measure_coarse_error(results.best)
        if self._coarse_error > _SIGNIFICANT_ERROR:
            results = self._remove_resolution_artifacts(results)
        self._best = results.best
        self.value, self.values = self._best.value, transformed.coordinates.to_values(self._best.point)
        self._check_nested_optima()
        if self.value == -math.inf:
            raise ModelError(f"The data are impossible under {problem.name} wherever the search went. Give start=.")
        self.start_records = [self._build_start_record(result) for result in results.results]

    def _search_other_regions(self, best: StartResult, guesses: list[Hint], method: str) -> list[StartResult]:
        """Optimise the likelihood itself from the best guess in each region that does not hold `best`.

        The approximation can lack a region's optimum, or underrate it so much that no start is refined there.
        """
        coordinates, classify_values = self._coarse.coordinates, self._problem.classify_values
        points_by_region: dict[str, list[Floats]] = {}
        best_region = classify_values(coordinates.to_values(best.point))
        for guess in guesses:
            if (region := classify_values(guess.values)) and region != best_region:
                points_by_region.setdefault(region, []).append(coordinates.to_point(guess.values))
        results = []
        for region, points in points_by_region.items():
            start = points[int(self._coarse.compute_values(np.array(points)).argmax())]
            (run,) = maximize_from_points(self._coarse, start[None], method, _REGION_CRITERIA, best=best.value)
            results.append(StartResult(region, run.point, run.value, run.finished, run.evaluations))
        return results

    def _measure_coarse_error(self, result: StartResult) -> float:
        if self._coarse.objective is self._problem or result.value == -math.inf:
            return 0.0
        return abs(self._transformed.compute_value(result.point) - result.value)

    def _remove_resolution_artifacts(self, results: StartResults) -> StartResults:
        """Re-evaluate the optima at full resolution, and add one from a start at typical rates.

        A local search can exploit the error of the coarse resolution, which is large where the trait hardly diffuses.
        """
        coordinates = self._transformed.coordinates
        is_rate = self._problem.get_role_mask(Role.RATE)[coordinates.free]
        restart_point = np.where(is_rate, np.maximum(results.best.point, coordinates.typical - 1), results.best.point)
        run = maximize_locally(self._transformed, restart_point, _RESTART_CRITERIA)
        distinct = {result.value: result.point for result in results.results if math.isfinite(result.value)}
        measured = {value: self._transformed.compute_value(point) for value, point in distinct.items()}
        rescored = [result._replace(value=measured.get(result.value, result.value)) for result in results.results]
        rescored.append(StartResult("ordinary rates", run.point, run.value, run.finished, run.evaluations))
        return StartResults(rescored, int(np.nanargmax([result.value for result in rescored])))

    def _check_nested_optima(self) -> None:
        """Adopt a nested optimum if it is better. It may lie on the domain's boundary, outside the search limits."""
        for hint in self._nested_hints:
            nested_value, _ = self._transformed.evaluate_parameters(hint.values, early_exit_threshold=self.value - 1)
            if nested_value > self.value:
                self.value, self.values = nested_value, hint.values

    def _sort_phases(self, values: Floats) -> Floats:
        """Return `values` with the phases sorted, unless that would move a fixed parameter."""
        ordered = self._problem.sort_phases(values)
        return ordered if (ordered == values)[~self._transformed.coordinates.free].all() else values

    def _build_start_record(self, result: StartResult) -> StartRecord:
        values = self._sort_phases(self._transformed.coordinates.to_values(result.point))
        return {
            "origin": result.origin,
            "log_likelihood": result.value,
            "finished": result.finished,
            "agrees": result.value > self.value - AGREEMENT_TOLERANCE,
            "evaluations": result.evaluations,
            **self._problem.to_params(values),
        }

    def _select_smooth_objective(self) -> TransformedObjective:
        point = self._best.point
        is_cheaper = self._transformed.estimate_seconds(point) > _MIN_COST_RATIO * self._coarse.estimate_seconds(point)
        is_trusted = self._problem.coarse_is_smooth and self._coarse_error < _MAX_COARSE_ERROR
        return self._coarse if is_cheaper and is_trusted else self._transformed

    def _refine_on(self, transformed: TransformedObjective, attempts: int) -> RefinementResult:
        """Refine the best point on `transformed`, and set `value` to the verified log-likelihood."""
        coordinates = transformed.coordinates
        refined = refine_maximum(transformed, coordinates.to_point(self._sort_phases(self.values)), attempts)
        self.values = self._sort_phases(coordinates.to_values(refined.point))
        resolved = self._problem.refine_resolution(self.values)
        if resolved is transformed.objective:
            self.value = refined.value
        else:
            self.value = resolved.compute_log_likelihood(self.values, transformed.threads)
        return refined

    def _is_at_singularity(self, refined: RefinementResult) -> bool:
        """Return whether the likelihood is unbounded, so that a finer resolution has no optimum to find."""
        coordinates = self._transformed.coordinates
        at_limit = compress(coordinates.parameters, coordinates.is_at_limit(refined.point))
        return is_unbounded(self._problem, self.values, [parameter.name for parameter in at_limit])

    def refine_best(self) -> RefinementResult:
        """Refine by Newton's method, and again at a finer resolution if verification shows that one is needed."""
        refined = self._refine_on(self._select_smooth_objective(), MAX_ATTEMPTS)
        if abs(self.value - refined.value) > _SIGNIFICANT_ERROR and not self._is_at_singularity(refined):
            finer = replace(self._transformed, objective=self._problem.select_sufficient_resolution(self.values))
            refined = self._refine_on(finer, attempts=1)  # Each of its steps may take a second.
        self._check_nested_optima()
        return refined
