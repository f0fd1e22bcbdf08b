"""Evolutionary correlations and slopes from the rate matrix, with intervals and tests.

The slope of one trait on another is their covariance divided by the latter's rate.
"""

import math

import numpy as np
import pandas as pd
lazy from scipy.special import ndtri, stdtr, stdtrit

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import TraitError, format_items, warn
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd.likelihood.base.marginals import COVERAGE
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params
from dendropy_qbd.optimize.multivariate.local import maximize_constrained

from .curvature import (
    RateMatrixErrors,
    compute_correlation_errors,
    compute_effective_fractions,
    compute_tip_variances,
    count_species_by_pair,
    has_exact_tests,
)

Pairs = tuple[Ints, Ints]

_MAX_CORRELATION = 1 - 1e-15
_MIN_EFFECTIVE_SPECIES = 6
_MIN_DF = 2  # Fisher's z has no standard error below this.


def _compute_reliability(estimates: Floats, errors: Floats, species: Floats) -> Floats:
    """Return the factor k for which Fisher's z of k times the correlation has the standard error of an iid sample.

    Noise attenuates the observed correlation, to which z is applied, so an estimate of 1 still has an interval. The
    factor is at most 1, its value for exact data.
    """
    scaled_errors = errors * np.sqrt(species)
    return np.minimum(2 / (scaled_errors + np.hypot(scaled_errors, 2 * estimates)), 1.0)


def _count_effective_species(fit: MultivariateFit, pairs: Pairs, estimates: Floats, errors: RateMatrixErrors) -> Floats:
    """Return the smaller of two effective sample sizes: for the traits' rates, and for the rate of their difference."""
    species, rates = count_species_by_pair(fit)[pairs], np.diag(fit.params.rates)
    noises = (compute_tip_variances(fit) / rates)[np.array(pairs)].mean(axis=0)
    counts = species * compute_effective_fractions(fit.problem.sample, 1 - np.abs(estimates), noises)
    if fit.problem.has_noise:
        counts = np.minimum(counts, 2 / (errors.log_rates[np.array(pairs)] ** 2).mean(axis=0))
    return np.minimum(species, np.maximum(counts, _MIN_EFFECTIVE_SPECIES))


def _compute_iid_equivalent(fit: MultivariateFit, pairs: Pairs, estimates: Floats) -> tuple[Floats, Floats]:
    """Return the size and the reliability of an iid sample with the same information."""
    species, reliability = count_species_by_pair(fit)[pairs], np.ones(len(estimates))
    if has_exact_tests(fit) or not len(estimates):
        return species, reliability
    if (errors := compute_correlation_errors(fit)) is None:
        warn(
            f"The correlations have no intervals, as the data are too few for {fit.problem.name}. Use a simpler model."
        )
        return species, np.nan * reliability
    species = _count_effective_species(fit, pairs, estimates, errors)
    return species, _compute_reliability(estimates, errors.correlations[pairs], species)


def _compute_df(fit: MultivariateFit, pairs: Pairs, effective: Floats) -> Floats:
    """Return the degrees of freedom. Each predictor uses one contrast, which is not always an effective one."""
    species, predictor_count = count_species_by_pair(fit)[pairs], len(fit.params.coefficients) - 1
    is_too_small, traits = species - predictor_count - 2 < _MIN_DF, fit.problem.sample.traits
    if is_too_small.any():
        small_pairs = np.array(pairs).T[is_too_small]
        pair_names = format_list(f"{traits[first]!r} with {traits[second]!r}" for first, second in small_pairs)
        warn(f"Too few species have both traits for a test of the correlation of {pair_names}. Measure more.")
    df = effective - predictor_count * np.sqrt(effective / species) - 2
    return np.where(is_too_small, np.nan, np.maximum(df, _MIN_DF))


def build_correlation_table(fit: MultivariateFit) -> pd.DataFrame:
    """Build a table with a row for each pair of traits, with t tests and intervals from Fisher's z."""
    rates, names = fit.params.rates, np.array(fit.problem.sample.traits, dtype=object)
    first, second = np.triu_indices(len(names), 1)
    pairs = first, second
    estimates = (rates[pairs] / np.sqrt(rates[first, first] * rates[second, second])).clip(-1, 1)
    species, reliability = _compute_iid_equivalent(fit, pairs, estimates)
    df = _compute_df(fit, pairs, species)
    attenuated = (reliability * estimates).clip(-_MAX_CORRELATION, _MAX_CORRELATION)
    half_width = ndtri((1 + COVERAGE) / 2) / np.sqrt(df - 1)
    z = np.arctanh(attenuated)
    lower, upper = ((np.tanh(z + step) / reliability).clip(-1, 1) for step in (-half_width, half_width))
    p_values = 2 * stdtr(df, -np.abs(attenuated) * np.sqrt(df / (1 - attenuated**2)))
    columns = {"trait_a": names[first], "trait_b": names[second], "estimate": estimates}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper, "p_value": p_values})


_T_TOLERANCE = 0.02  # At an endpoint of an interval.
_MAX_ITERATIONS = 14
_MAX_STEP_RATIO = 4.0  # As a multiple of the distance so far.
_MAX_DISTANCE = 1e3  # In standard errors of exact data.


class _SlopeProfile:
    """The profile likelihood of a slope, as the t statistic of an iid sample with the same likelihood ratio."""

    def __init__(self, fit: MultivariateFit, y: int, x: int, species: float, df: float) -> None:
        self._problem, self._best = fit.problem.approximate_near(fit.params), fit.params
        self._y, self._x, self._species, self._df = y, x, species, df
        self._max_log_likelihood = self._problem.compute_value_and_gradient(fit.params)[0]
        self._estimate = self._get_slope(fit.params)

    def _get_slope(self, params: Params) -> float:
        return float(params.rates[self._y, self._x] / params.rates[self._x, self._x])

    def _build_shear(self, params: Params, slope: float) -> Floats:
        """Return the matrix that adds to y the multiple of x that gives `slope`."""
        shear = np.eye(len(params.rates))
        shear[self._y, self._x] = slope - self._get_slope(params)
        return shear

    def _compute_t(self, slope: float, start: Params) -> tuple[float, Params]:
        y, x = self._y, self._x

        def constrain(params: Params) -> Params:
            shear = self._build_shear(params, slope)
            return params._replace(rates=shear @ params.rates @ shear.T)

        def evaluate_objective(params: Params) -> tuple[float, Params]:
            value, grad = self._problem.compute_value_and_gradient(constrain(params))
            shear = self._build_shear(params, slope)
            grad_slope = -2 * (grad.rates @ shear @ params.rates)[y, x]
            slope_jacobian = np.zeros(shear.shape)
            slope_jacobian[[y, x, x], [x, y, x]] = 0.5, 0.5, -self._get_slope(params)
            grad_rates = shear.T @ grad.rates @ shear + grad_slope / params.rates[x, x] * slope_jacobian
            return value, grad._replace(rates=grad_rates)

        result = maximize_constrained(self._problem, start, evaluate_objective, constrain)
        decrease = max(self._max_log_likelihood - result.log_likelihood, 0.0)
        return math.sqrt(self._df * math.expm1(2 * decrease / self._species)), result.params

    def compute_null_statistic(self) -> float:
        return math.copysign(self._compute_t(0.0, self._best)[0], self._estimate)

    def find_endpoint(self, error: float, target_t: float) -> float:
        """Find the slope at which t is `target_t`, in the direction of `error`. Infinite if x may be pure noise."""
        inner, t_inner, outer, t_outer = 0.0, 0.0, math.inf, math.inf
        distance, start = target_t, self._best
        for _ in range(_MAX_ITERATIONS):
            t, params = self._compute_t(self._estimate + distance * error, start)
            if abs(t - target_t) < _T_TOLERANCE:
                return self._estimate + distance * target_t / t * error
            if t < target_t:
                secant_slope = max((t - t_inner) / (distance - inner), 1 / _MAX_DISTANCE**2)
                inner, t_inner, start = distance, t, params
            else:
                outer, t_outer = distance, t
            if math.isfinite(outer):
                fraction = np.clip((target_t - t_inner) / (t_outer - t_inner), 0.1, 0.95)
                distance = inner + fraction * (outer - inner)
            elif inner > _MAX_DISTANCE:
                break
            else:
                distance = inner + min((target_t - t) / secant_slope, _MAX_STEP_RATIO * inner)
        return self._estimate + outer * error


def _get_trait_indices(traits: tuple[str, ...], y: str, x: str) -> tuple[int, int]:
    for name in (y, x):
        if name not in traits:
            raise TraitError(f"There is no trait {name!r}. Choose among {format_items(traits, len(traits))}.")
    if y == x:
        raise TraitError(f"y and x are both {y!r}. A slope needs two different traits.")
    return traits.index(y), traits.index(x)


def estimate_slope(fit: MultivariateFit, y: str, x: str) -> pd.Series:
    """Estimate the slope of `y` on `x`, with the columns of a regression's coefficients.

    Where the test is not exact, the interval and `statistic` are from the profile likelihood, which is valid also where
    noise is estimated at 0. `se` is then that of a symmetric interval of the same width.
    """
    y_index, x_index = _get_trait_indices(fit.problem.sample.traits, y, x)
    species = count_species_by_pair(fit)[y_index, x_index]
    df = species - len(fit.params.coefficients) - 1
    if df < 1:
        raise TraitError(f"Only {species:.0f} species have both {y!r} and {x!r}, too few for a slope. Measure more.")
    rates, critical_t = fit.params.rates, float(stdtrit(df, (1 + COVERAGE) / 2))
    estimate = rates[y_index, x_index] / rates[x_index, x_index]
    if has_exact_tests(fit):
        se = math.sqrt((rates[y_index, y_index] / rates[x_index, x_index] - estimate**2) / df)
        lower, upper, statistic = estimate - critical_t * se, estimate + critical_t * se, estimate / se
    else:
        total_rates = np.diag(rates) + fit.params.noise / fit.problem.sample.height
        explained = rates[y_index, x_index] ** 2 / (total_rates[y_index] * total_rates[x_index])
        residual_variance = total_rates[y_index] / total_rates[x_index] * (1 - explained)
        error, profile = math.sqrt(residual_variance / df), _SlopeProfile(fit, y_index, x_index, species, df)
        lower = profile.find_endpoint(-error, critical_t)
        upper = profile.find_endpoint(error, critical_t)
        statistic = profile.compute_null_statistic()
        se = (upper - lower) / (2 * critical_t)
    cells = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "statistic": statistic}
    return pd.Series(cells | {"p_value": 2 * stdtr(df, -abs(statistic))}, name=f"{y} ~ {x}")
