"""Fitting a problem: fit its nested models, explore from many starts, then refine, verify and diagnose the best."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.notes.estimates import FLAT_COMPANION
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd._utils.workers import OnceCache, one_blas_thread
from dendropy_qbd.likelihood.base.problem import Companion, Problem
from dendropy_qbd.models.parameter import MIXTURE_ROLES, Role

from .convergence import diagnose_optimum
from .global_search import GlobalSearch
from .optimum import Maximum, Optimum, Settings
from .parameter_diagnosis import INTERVAL_DROP_95, NestedGains
from .search.starts import Hint, StartHints
from .search.transformed_objective import Coordinates, TransformedObjective
from .single_start import SingleStartSearch

_NOISE_NAME = "se"
_START_NOISE_FRACTIONS = (0.1, 0.3, 1.0)  # Of its typical size. At zero noise, the gradient in the noise is 0.
_VANISHING_NOISE = 0.01  # Of its typical size. Below this, a local search converges only slowly to 0.
_MIN_GAIN = 1e-5


class Fitter:
    """Fits models to one data set and caches their optima, because models are often nested. It is thread-safe."""

    def __init__(self, n_jobs: int | None = 1, monitor: ProgressMonitor | None = None) -> None:
        self._n_jobs, self._monitor = n_jobs, monitor or ProgressMonitor()
        self._optima = OnceCache[Optimum]()

    def fit(self, problem: Problem, settings: Settings) -> Optimum:
        data = problem.data
        data_key = data.observation.suffix, bool(data.phases), data.known.any()
        key = problem.identity, *problem.names, *data_key, tuple(settings.fixed.items())
        return self._optima.get_or_compute(key, partial(self._find_optimum, problem, settings))

    def _find_optimum(self, problem: Problem, settings: Settings) -> Optimum:
        with one_blas_thread:
            if (plan := problem.plan_local_search()) is not None:
                return SingleStartSearch(problem, plan, settings, self._monitor).find_optimum()
            if problem.companion is not None:
                return self._fit_factorized(problem, problem.companion, settings)
            return self._search_optimum(problem, settings)

    def _fit_factorized(self, problem: Problem, companion: Companion, settings: Settings) -> Optimum:
        """Fit the trait and its companion separately, as they share no parameter."""
        trait_fit = self.fit(problem.trait_problem, _restrict_settings(settings, problem.trait_problem))
        fixed = settings.fixed
        fixed_rates = {rate: fixed[name] for name, rate in companion.name_map.items() if name in fixed}
        companion_fit = self.fit(companion.problem, Settings(fixed=companion.fixed_values | fixed_rates))
        rates, names = companion_fit.values[len(companion.fixed_values) :], tuple(companion.name_map)
        records = [
            record
            | dict(zip(names, rates.tolist(), strict=True))
            | {"log_likelihood": float(record["log_likelihood"]) + companion_fit.log_likelihood}
            for record in trait_fit.starts
        ]
        notes = trait_fit.notes
        if companion_fit.at_limit or companion_fit.flat:
            notes += (FLAT_COMPANION(subject=companion.subject, name=names[0]),)
        return replace(
            trait_fit,
            values=problem.merge_entries(trait_fit.values, rates),
            log_likelihood=trait_fit.log_likelihood + companion_fit.log_likelihood,
            at_limit=trait_fit.at_limit + (names if companion_fit.at_limit else ()),
            flat=trait_fit.flat + (names if companion_fit.flat else ()),
            notes=notes,
            starts=records,
        )

    def _search_optimum(self, problem: Problem, settings: Settings) -> Optimum:
        if _NOISE_NAME in settings.fixed and (base_fit := self._fit_without_noise(problem, settings)):
            return base_fit
        coordinates = Coordinates(problem, settings.fixed, settings.start)
        transformed = TransformedObjective(problem, coordinates, self._n_jobs, self._monitor)
        nested_hints = self._build_nested_hints(problem, settings, coordinates)
        guesses = problem.generate_guesses() if coordinates.parameters else []
        guess_hints = [Hint(family, coordinates.complete_params(params)) for family, params in guesses]
        hints = StartHints(nested_hints, guess_hints, partial(self._build_noise_hints, problem, settings))
        search = GlobalSearch(problem, transformed, settings, hints)
        base_fit = None if problem.min_noise else self._fit_without_noise(problem, settings)
        if base_fit and _is_noise_vanishing(problem, search) and search.value < base_fit.log_likelihood + _MIN_GAIN:
            return base_fit  # Refinement is most expensive here, and would gain nothing.
        refined = search.refine_best()
        if base_fit and _is_no_improvement(base_fit, problem, search):
            return base_fit
        gains = {role: search.value - self._maximize_without_role(role, problem, settings) for role in MIXTURE_ROLES}
        nested = NestedGains(gains, self._has_outlier_substitute(search.value, gains, problem, settings))
        return diagnose_optimum(
            problem, transformed, search.values, search.value, refined, search.start_records, nested
        )

    def _fit_nested(self, nested: Problem, settings: Settings) -> Optimum | None:
        try:
            return self.fit(nested, _restrict_settings(settings, nested))
        except ModelError:  # Data that are impossible under the nested model may be possible under this one.
            return None

    def _fit_without_noise(self, problem: Problem, settings: Settings) -> Optimum | None:
        """Return the base model's optimum as one of the "+noise" model. Zero noise is valid, so has no note."""
        if problem.noiseless_problem is None or settings.fixed.get(_NOISE_NAME):
            return None
        optimum = self._fit_nested(problem.noiseless_problem, settings)
        if optimum is None:
            return None
        return replace(
            optimum,
            values=np.append(optimum.values, 0.0),
            at_limit=optimum.at_limit if _NOISE_NAME in settings.fixed else (*optimum.at_limit, _NOISE_NAME),
            starts=[record | {_NOISE_NAME: 0.0} for record in optimum.starts],
        )

    def _build_noise_hints(self, problem: Problem, settings: Settings) -> list[Hint]:
        base_fit = self._fit_without_noise(problem, settings)
        if base_fit is None:
            return []
        typical = problem.scales.get_typical_size("spread")
        return [
            Hint(problem.model_name, np.append(base_fit.values[:-1], fraction * typical))
            for fraction in _START_NOISE_FRACTIONS
        ]

    def _build_nested_hints(self, problem: Problem, settings: Settings, coordinates: Coordinates) -> list[Hint]:
        """Return the optimum of each nested model, as values of `problem`."""
        hints = []
        for nested, embed in problem.list_nested_problems() if coordinates.parameters else ():
            if optimum := self._fit_nested(nested, replace(settings, start={})):
                hints.append(Hint(nested.name, coordinates.complete_params(embed(nested.to_params(optimum.values)))))
        return hints

    def _has_outlier_substitute(
        self, value: float, gains: dict[Role, float], problem: Problem, settings: Settings
    ) -> bool:
        """Return whether either the outliers or the regimes or jumps can be dropped, but not both."""
        redundant_roles = [role for role, gain in gains.items() if gain < INTERVAL_DROP_95]
        if Role.OUTLIER_FRACTION not in redundant_roles or len(redundant_roles) == 1:
            return False
        return value - self._maximize_without_roles(redundant_roles, problem, settings) >= INTERVAL_DROP_95

    def _maximize_without_roles(self, roles: list[Role], problem: Problem, settings: Settings) -> float:
        if any(problem.get_role_mask(role).any() for role in roles):
            maxima = [self._maximize_without_roles(roles, submodel, settings) for submodel in _list_submodels(problem)]
            return max(maxima, default=-math.inf)
        optimum = self._fit_nested(problem, replace(settings, start={}))
        return -math.inf if optimum is None else optimum.log_likelihood

    def _maximize_without_role(self, role: Role, problem: Problem, settings: Settings) -> float:
        """Return the log-likelihood of a nested model with no parameter in `role`. Its fit is already cached."""
        if role is Role.SWITCH:
            return self._maximize_single_regime(problem, settings)
        role_names = problem.select_names(problem.get_role_mask(role))
        if not role_names or role_names[0] in settings.fixed:
            return -math.inf
        nested = [submodel for submodel in _list_submodels(problem) if role_names[0] not in submodel.names]
        optima = [self._fit_nested(submodel, replace(settings, start={})) for submodel in nested]
        return max((optimum.log_likelihood for optimum in optima if optimum), default=-math.inf)

    def _maximize_single_regime(self, problem: Problem, settings: Settings) -> float:
        """Return the best log-likelihood that the search can reach with identical hidden regimes."""
        has_fixed_regime = any(p.regime is not None and p.name in settings.fixed for p in problem.parameters)
        if problem.data.phases or not problem.get_role_mask(Role.SWITCH).any() or has_fixed_regime:
            return -math.inf
        base_fit = self._fit_simplest_nested(problem, settings, lambda submodel: len(submodel.phase_labels) - 1)
        return -math.inf if base_fit is None else base_fit.optimum.log_likelihood

    def fit_gaussian_submodel(self, problem: Problem, settings: Settings) -> Maximum | None:
        """Return the fit of the nested model with no hidden regimes, jumps or outliers."""
        return self._fit_simplest_nested(
            problem, settings, lambda submodel: sum(p.role in MIXTURE_ROLES for p in submodel.parameters)
        )

    def _fit_simplest_nested(
        self, problem: Problem, settings: Settings, count_excess: Callable[[Problem], int]
    ) -> Maximum | None:
        """Return the fit of a nested model for which `count_excess` is 0. The search of `problem` has cached it."""
        while count_excess(problem) and (nested := _list_submodels(problem)):
            problem = min(nested, key=count_excess)
        if count_excess(problem):
            return None
        settings = _restrict_settings(replace(settings, start={}), problem)
        optimum = self._fit_nested(problem, settings)
        return None if optimum is None else Maximum(problem, settings, optimum)


def _list_submodels(problem: Problem) -> list[Problem]:
    return [submodel for submodel, _ in problem.list_nested_problems()]


def _restrict_settings(settings: Settings, problem: Problem) -> Settings:
    """Restrict `settings` to the parameters of `problem`."""
    start = {name: value for name, value in settings.start.items() if name in problem.names}
    fixed = {name: value for name, value in settings.fixed.items() if name in problem.names}
    return replace(settings, start=start, fixed=fixed)


def _is_noise_vanishing(problem: Problem, search: GlobalSearch) -> bool:
    return bool(problem.get_noise(search.values) < _VANISHING_NOISE * problem.scales.get_typical_size("spread"))


def _is_no_improvement(base_fit: Optimum, problem: Problem, search: GlobalSearch) -> bool:
    """Return whether the search only repeats `base_fit`. With negligible noise, it must not mask non-convergence."""
    has_no_gain = search.value < base_fit.log_likelihood + _MIN_GAIN
    return has_no_gain or (not base_fit.converged and _is_noise_vanishing(problem, search))
