"""The search of a problem that has a `LocalSearchPlan`.

One local search starts from moderate phylogenetic signal, and is compared with the best fit with no signal.
"""

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.notes.search import NOT_CONVERGED
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.likelihood.base.problem import LocalSearchPlan, Searchable
from dendropy_qbd.models.parameter import DOMAINS

from .optimum import Optimum, Settings, StartRecord
from .search.local import maximize_function
from .search.objective import OptimizeResult

_BOUNDARY_MARGIN = 1e-5  # Of a parameter's full size. Nearer to 0, rounding error dominates its gradient.
_MAX_SIZE = 1e4
_GRADIENT_TOLERANCE, _MAX_CONVERGED_GRADIENT = 2e-3, 0.1  # In log units per standard error, roughly.
_LBFGS_OPTIONS = {"gtol": _GRADIENT_TOLERANCE, "ftol": 1e-10, "maxfun": 300, "maxcor": 30}


class SingleStartSearch:
    def __init__(
        self, problem: Searchable, plan: LocalSearchPlan, settings: Settings, monitor: ProgressMonitor
    ) -> None:
        self._problem, self._plan, self._monitor = problem, plan, monitor
        self._free = ~np.isin(problem.names, list(settings.fixed))
        self._user_values = settings.start | settings.fixed
        self._domains = np.array([DOMAINS[parameter.kind] for parameter in problem.parameters])
        self._size_limits = self._domains + np.array([_BOUNDARY_MARGIN, -_BOUNDARY_MARGIN])
        self._size_limits[(self._domains == (0.0, np.inf)).all(axis=1), 1] = _MAX_SIZE

    def _to_sizes(self, values: Floats) -> Floats:
        return (values / self._plan.scales) ** self._plan.exponents

    def _apply_user_values(self, start: Floats) -> Floats:
        return np.array([*(self._problem.to_params(start) | self._user_values).values()])

    def _maximize_from(self, start: Floats, free: Flags) -> OptimizeResult:
        """Maximize over the `free` parameters. The result's `point` has the values of all the parameters."""
        if not free.any():
            return OptimizeResult(start, self._problem.compute_log_likelihood(start), np.empty(0), 1, 0.0, True)
        units, scales, exponents = self._plan.units[free], self._plan.scales[free], self._plan.exponents[free]

        def to_values(point: Floats) -> Floats:
            values = start.copy()
            values[free] = scales * (point * units) ** (1 / exponents)
            return values

        def evaluate_objective(point: Floats) -> tuple[float, Floats | None]:
            self._monitor.report_progress(1)
            values = to_values(point)
            value, gradient = self._problem.compute_value_and_gradient(values, free)
            size_derivatives = exponents * (values[free] / scales) ** (exponents - 1)
            return value, None if gradient is None else gradient * units * scales / size_derivatives

        bounds = self._size_limits[free] / units[:, None]
        point = (self._to_sizes(start)[free] / units).clip(*bounds.T)
        run = maximize_function(evaluate_objective, point, bounds, "L-BFGS-B", _LBFGS_OPTIONS)
        return run._replace(point=to_values(run.point), finished=run.gradient_norm < _MAX_CONVERGED_GRADIENT)

    def _round_to_boundaries(self, values: Floats) -> Floats:
        """Move each parameter that is at a search limit to the boundary of its domain."""
        distances = np.abs(self._to_sizes(values)[:, None] - self._domains)
        boundaries = self._domains[np.arange(len(values)), distances.argmin(axis=1)]
        return np.where(self._free & (distances.min(axis=1) < 1.5 * _BOUNDARY_MARGIN), boundaries, values)

    def find_optimum(self) -> Optimum:
        problem, free = self._problem, self._free
        first = self._maximize_from(self._apply_user_values(self._plan.start), free)
        runs = {"some signal": first}
        if free[0] and self._round_to_boundaries(first.point)[0]:
            free_except_signal = free & (np.arange(len(free)) > 0)
            no_signal = self._maximize_from(self._apply_user_values(self._plan.null_start), free_except_signal)
            if no_signal.value > first.value:
                runs["no signal"] = self._maximize_from(no_signal.point, free)
        best = max(runs.values(), key=lambda run: run.value)
        values, value, rounded = best.point, best.value, self._round_to_boundaries(best.point)
        at_limit = problem.select_names(rounded != values)
        if at_limit and (rounded_value := problem.compute_log_likelihood(rounded)) > value - _GRADIENT_TOLERANCE:
            value, values = rounded_value, rounded
        records: list[StartRecord] = [
            {"origin": origin, "log_likelihood": run.value, "finished": run.finished, "evaluations": run.evaluations}
            for origin, run in runs.items()
        ]
        notes = [*([] if best.finished else [NOT_CONVERGED()]), *problem.check_resolution(values, value)]
        return Optimum(values, value, best.finished, at_limit, (), tuple(notes), records)
