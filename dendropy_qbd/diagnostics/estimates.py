"""Which estimates are reportable, and notes on those that are not although the search raised no warning.

The curvature at the maximum does not show all of them: as alpha tends to zero, its optimum may diverge.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.notes.artefacts import ROOT_ON_BOUNDS, ROOT_OUTSIDE
from dendropy_qbd._utils.notes.estimates import FAR_OPTIMUM, STEADY_TREND, UNBOUNDED_ALPHA, UNBOUNDED_OPTIMUM
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.workers import one_blas_thread
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.likelihood.base.problem import Problem, Searchable
from dendropy_qbd.models.parameter import Parameter, Role
from dendropy_qbd.optimize.optimum import Optimum
from dendropy_qbd.optimize.parameter_diagnosis import INTERVAL_DROP_95
from dendropy_qbd.optimize.profiled import refit_locally

_OPTIMUM_MARGIN = 0.25  # Of the range of the data. An optimum a little outside them is ordinary.
_ROOT_MARGIN = 0.05  # Of the range of the data.
# A root is at a bound if this outer fraction of the levels is this many times likelier than under a uniform prior.
_OUTER_FRACTION, _CONCENTRATION_FACTOR = 0.05, 2.5


def _is_outside_data(problem: Problem, value: float, fraction: float) -> bool:
    """Return whether `value` is outside the data by more than `fraction` of their range."""
    low, high = np.nanmin(problem.data.low), np.nanmax(problem.data.high)
    margin = max(fraction * (high - low), problem.scales.width)
    return not low - margin <= value <= high + margin


def _has_bounds(problem: Problem) -> bool:
    return problem.grid is not None or problem.root.rule is RootRule.BOUNDS


def can_root_leave_data(problem: Problem) -> bool:
    """Return whether the root needs checking. A root that the user specified does not.

    Without a trend or mean reversion, ancestors lie among their descendants.
    """
    is_directional = any(parameter.kind in ("value", "trend") for parameter in problem.parameters)
    return not problem.root.is_user_specified and (is_directional or _has_bounds(problem))


def _is_concentrated_at_bound(probability: Floats) -> bool:
    outer_count = max(round(_OUTER_FRACTION * len(probability)), 1)
    outer_probability = max(probability[:outer_count].mean(), probability[-outer_count:].mean())
    return bool(outer_probability > _CONCENTRATION_FACTOR / len(probability))


def create_root_note(problem: Problem, probability: Floats | None, median: float) -> Note | None:
    """Create any note on the root, from its `median` and, if it is bounded, its `probability` in each level."""
    is_at_bound = probability is not None and _is_concentrated_at_bound(probability) and _has_bounds(problem)
    if _is_outside_data(problem, median, _ROOT_MARGIN):
        return ROOT_OUTSIDE(is_held=is_at_bound)
    return ROOT_ON_BOUNDS() if is_at_bound else None


# Alpha times tree height. `_MAX_ALPHA` is the limit of the search, and so of an interval.
_MIN_ALPHA, _MAX_ALPHA = 0.01, 1e4
_POSSIBLY_UNBOUNDED_ALPHA = 3.0
_NEAR_MAX_ALPHA = 1e3  # For the smallest of several alphas, so that the others can be larger.


class AlphaLimits(NamedTuple):
    unbounded_optima: dict[str, int]
    """Maps each to the side, lower (-1) or upper (1), on which it is certainly unbounded."""
    weak_alphas: list[str]
    """Their half-lives have no upper limit."""
    unbounded_alphas: list[str]
    unbounded_rates: list[str]
    """Only their ratios to the unbounded alphas are identified."""
    trends: dict[str, float]
    """For an unbounded optimum, the change per unit time that is estimated instead, if it differs from 0."""


def _build_start_at_alpha(problem: Searchable, values: Floats, alpha_name: str, alpha: float) -> Floats:
    """Build a start on the ridge: a small `alpha` keeps the trend to each optimum, a large one the variance."""
    start, alpha_index = values.copy(), problem.names.index(alpha_name)
    factor = alpha / max(values[alpha_index], np.finfo(float).tiny)
    start[alpha_index] = alpha
    regime = problem.parameters[alpha_index].regime
    for index, parameter in enumerate(problem.parameters):
        if regime is not None and parameter.regime != regime:
            continue
        if parameter.role is Role.RATE and alpha * problem.scales.height > 1:
            start[index] *= factor
        elif parameter.role is Role.OPTIMUM and factor < 1 and parameter.name not in problem.optima_at_root:
            start[index] = problem.scales.center + (values[index] - problem.scales.center) / factor
    return start


def _compute_trends(problem: Searchable, values: Floats, optima: list[str], alpha_name: str) -> dict[str, float]:
    named = problem.to_params(values)
    return {name: named[alpha_name] * (named[name] - problem.scales.center) for name in optima}


def _find_unbounded_rates(
    problem: Searchable, values: Floats, threshold: float, fixed: Mapping[str, float], unbounded_alphas: list[str]
) -> list[str]:
    """Find the rates that grow with an unbounded alpha. A shared rate needs all alphas to be unbounded at once."""
    regimes = {parameter.regime for parameter in problem.parameters if parameter.name in unbounded_alphas}
    rates = [p for p in problem.parameters if p.role is Role.RATE and p.name not in fixed]
    rate_names = [rate.name for rate in rates if rate.regime in regimes or None in regimes]
    alpha_mask = problem.get_role_mask(Role.MEAN_REVERSION)
    if rate_names or not rates or not unbounded_alphas or len(unbounded_alphas) < alpha_mask.sum():
        return rate_names
    weakest, alpha = unbounded_alphas[values[alpha_mask].argmin()], _NEAR_MAX_ALPHA / problem.scales.height
    start = np.where(alpha_mask | problem.get_role_mask(Role.RATE), values * alpha / values[alpha_mask].min(), values)
    log_likelihood, _ = refit_locally(problem, start, {**fixed, weakest: alpha})
    return [rate.name for rate in rates] if log_likelihood > threshold else []


def _find_alpha_limits(
    problem: Searchable, values: Floats, log_likelihood: float, fixed: Mapping[str, float]
) -> AlphaLimits:
    """Test whether each alpha may be zero or infinite. This takes a few short searches, so needs a cheap likelihood."""
    limits = AlphaLimits({}, [], [], [], {})
    height, threshold = problem.scales.height, log_likelihood - INTERVAL_DROP_95

    def refit_at_alpha(alpha_name: str, alpha: float) -> tuple[float, Floats]:
        start = _build_start_at_alpha(problem, values, alpha_name, alpha)
        return refit_locally(problem, start, {**fixed, alpha_name: alpha})

    for alpha_name in problem.select_names(problem.get_role_mask(Role.MEAN_REVERSION)):
        if alpha_name in fixed:
            continue
        scaled_alpha = float(values[problem.names.index(alpha_name)]) * height
        if scaled_alpha > _POSSIBLY_UNBOUNDED_ALPHA and refit_at_alpha(alpha_name, _MAX_ALPHA / height)[0] > threshold:
            limits.unbounded_alphas.append(alpha_name)
        trend_value, trend_values = log_likelihood, values
        if scaled_alpha > _MIN_ALPHA:
            trend_value, trend_values = refit_at_alpha(alpha_name, _MIN_ALPHA / height)
        if trend_value <= threshold:
            continue
        optima = [name for name, alphas in problem.alphas_by_optimum.items() if alphas == [alpha_name]]
        optima = [name for name in optima if name not in fixed and name not in problem.optima_at_root]
        limits.weak_alphas.append(alpha_name)
        trends = _compute_trends(problem, trend_values, optima, alpha_name)
        limits.unbounded_optima.update({name: 1 if trend > 0 else -1 for name, trend in trends.items()})
        no_trend = {**fixed, alpha_name: 0.0} | dict.fromkeys(optima, problem.scales.center)
        if optima and trend_value - refit_locally(problem, trend_values, no_trend)[0] > INTERVAL_DROP_95 * len(optima):
            limits.trends.update(trends)
    limits.unbounded_rates.extend(_find_unbounded_rates(problem, values, threshold, fixed, limits.unbounded_alphas))
    return limits


class EstimateDiagnostics:
    """How well the data determine each parameter. `fixed` is None if the user supplied all the values."""

    def __init__(self, problem: Problem, optimum: Optimum, fixed: Mapping[str, float] | None) -> None:
        self._problem, self._optimum = problem, optimum
        self._params = problem.to_params(optimum.values)
        self._fixed = self._params if fixed is None else fixed
        self._already_flagged = {*optimum.flat, *optimum.at_limit}
        self.inactive_optima = problem.find_inactive_optima(self._fixed)
        """The optima that have no effect."""

    @cached_property
    def _limits(self) -> AlphaLimits:
        if not self._problem.supports_scan or not self._optimum.converged:
            return AlphaLimits({}, [], [], [], {})
        with one_blas_thread:
            return _find_alpha_limits(self._problem, self._optimum.values, self._optimum.log_likelihood, self._fixed)

    @cached_property
    def _distant_optima(self) -> list[str]:
        estimated = [name for name in self._problem.alphas_by_optimum if name not in self._fixed]
        return [name for name in estimated if _is_outside_data(self._problem, self._params[name], _OPTIMUM_MARGIN)]

    @cached_property
    def open_ends(self) -> set[tuple[str, int]]:
        """The lower (-1) and upper (1) ends of 95% intervals that the notes report as unbounded."""
        return {
            *self._limits.unbounded_optima.items(),
            *((alpha_name, -1) for alpha_name in self._limits.weak_alphas),
            *((name, 1) for name in (*self._limits.unbounded_alphas, *self._limits.unbounded_rates)),
        }

    @cached_property
    def unbounded(self) -> set[str]:
        """The parameters that the data bound weakly or not at all. An alpha that may be 0 is bounded by 0."""
        weak = {(alpha_name, -1) for alpha_name in self._limits.weak_alphas}
        return {*self._already_flagged, *(name for name, _ in self.open_ends - weak)}

    @property
    def weakly_bounded(self) -> set[str]:
        """The `unbounded` parameters that are only flat at the estimate. Their intervals may have both ends."""
        return {*self._optimum.flat} - {name for name, _ in self.open_ends}

    @property
    def vanishing_rates(self) -> list[str]:
        """The diffusion rates that are at the lower limit of the search."""
        rates = self._problem.select_names(self._problem.get_role_mask(Role.RATE))
        typical_rate = self._problem.scales.sigma2
        return [name for name in rates if name in self._optimum.at_limit and self._params[name] < typical_rate]

    def is_reportable(self, parameter: Parameter) -> bool:
        """Return whether to report the estimate. An optimum needs a nonzero alpha, and alpha a bounded half-life."""
        alphas_by_optimum = self._problem.alphas_by_optimum
        if parameter.name in self.unbounded or parameter.name in self._distant_optima:
            return False
        if parameter.role is Role.MEAN_REVERSION:
            acts_as_trend = any(parameter.name in alphas_by_optimum[name] for name in self._distant_optima)
            is_weak = not self._params[parameter.name] or parameter.name in self._limits.weak_alphas
            return not (is_weak or acts_as_trend)
        alpha_names = alphas_by_optimum.get(parameter.name)
        min_alpha = 0.0 if parameter.name in self._fixed else _MIN_ALPHA / self._problem.scales.height
        return alpha_names is None or any(self._params[alpha_name] > min_alpha for alpha_name in alpha_names)

    @property
    def alpha_may_be_zero(self) -> bool:
        """Whether alpha = 0 fits about as well, with no evidence of a trend instead."""
        return bool(self._limits.weak_alphas) and not self._limits.trends

    @property
    def trends(self) -> dict[str | None, float]:
        """By regime, the constant trend that the data support instead of an optimum."""
        regimes = {parameter.name: parameter.regime for parameter in self._problem.parameters}
        return {regimes[name]: trend for name, trend in self._limits.trends.items()}

    @property
    def notes(self) -> list[Note]:
        """The notes on parameters that the search did not already flag as flat or at a limit."""
        unbounded_optima = [name for name in self._limits.unbounded_optima if name not in self._already_flagged]
        remaining = self.unbounded - {*self._already_flagged, *unbounded_optima}
        distant = [name for name in self._distant_optima if name not in self.unbounded]
        notes = [UNBOUNDED_OPTIMUM(names=unbounded_optima)] if unbounded_optima else []
        if self.trends:
            notes.append(STEADY_TREND(trends=self.trends))
        if remaining:
            notes.append(UNBOUNDED_ALPHA(names=[name for name in self._problem.names if name in remaining]))
        if distant:
            notes.append(FAR_OPTIMUM(names=distant))
        return notes
