"""The effect of a driver on the trait in one fit, as a sentence and as a curve with a confidence band."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.formatting import format_number, format_rounded
from dendropy_qbd.likelihood.base.marginals import COVERAGE
from dendropy_qbd.models.driven import CORRELATED, DrivenOptimum, DrivenRate
from dendropy_qbd.models.parameter import ALPHA

from .fit import Fit
from .standard_errors import compute_covariance

_SUBJECTS: dict[type, str] = {DrivenRate: "rate", DrivenOptimum: "optimum"}
_STEP = 1e-6  # Relative.
_WEAK_ALPHA = 0.1  # Alpha times tree height: a lag of seven tree heights.
_MIN_GAIN = 3.7  # In log units: what a verdict asks of one more parameter.


class DriverEffect(NamedTuple):
    """The log rate, or the trait on its transformed scale, at some values of the driver."""

    subject: str
    mean: Floats
    lower: Floats
    upper: Floats


def has_effect_curve(fit: Fit) -> bool:
    """Return whether the model is a built-in one in which the driver affects the trait."""
    return fit.problem.model_spec == CORRELATED or isinstance(fit.problem.model_spec, DrivenRate | DrivenOptimum)


def _describe_rate_effect(fit: Fit, trait: str, driver: str) -> str:
    slow, fast = sorted(rates := (fit.params["sigma2_low"], fit.params["sigma2_high"]))
    if slow == fast:
        return f"{trait} has one rate, whatever {driver} is."
    is_measured = slow > 0 and not fit.estimate_diagnostics.unbounded & {"sigma2_low", "sigma2_high"}
    ratio_text = f"{format_rounded(fast / slow)} times " if is_measured else ""
    one, other = ("greatest", "least") if rates[1] > rates[0] else ("least", "greatest")
    return f"{trait} evolves {ratio_text}faster where {driver} is {one} than where it is {other}."


def is_trend_only(fit: Fit) -> bool:
    """Return whether a driven optimum is never approached, so that only the trend towards it is identified."""
    has_driven_optimum = isinstance(fit.problem.model_spec, DrivenOptimum)
    return has_driven_optimum and fit.params[ALPHA.name] * fit.problem.scales.height < _WEAK_ALPHA


def _describe_slope_effect(fit: Fit, trait: str, driver: str) -> str:
    slope = fit.params["slope"]
    change = f"{'rises' if slope > 0 else 'falls'} with {driver}"
    if is_trend_only(fit):
        rate = format_rounded(abs(slope) * fit.params[ALPHA.name])
        return f"The data show no optimum, but a trend of {trait} that {change}, by {rate} per unit time for each unit."
    if "slope" not in fit.estimate_diagnostics.unbounded:
        change += f", by {format_number(abs(slope))} for each unit"
    if fit.problem.model_spec == CORRELATED:
        return f"{trait} {change}, at once."
    lag = "The data do not measure the lag."
    if fit.estimate_diagnostics.is_reportable(ALPHA):
        lag = f"The lag, the time to go half way there, is {format_number(math.log(2) / fit.params[ALPHA.name])}."
    return f"The optimum of {trait} {change}. {lag}"


def format_driver_effect(fit: Fit) -> str | None:
    """Describe the driver's effect in a sentence, or return None unless `has_effect_curve(fit)`."""
    if fit.study.driver is None or not has_effect_curve(fit):
        return None
    trait, driver = fit.study.trait_label, fit.study.driver.trait_label
    is_estimated = fit.settings is not None and not fit.fixed.keys() & {"slope", "sigma2_low", "sigma2_high"}
    if is_estimated and fit.driver_gain < _MIN_GAIN:
        return f"The data do not clearly show that {driver} acts on {trait} in this way."
    describe = _describe_rate_effect if isinstance(fit.problem.model_spec, DrivenRate) else _describe_slope_effect
    return describe(fit, trait, driver)


def compute_driver_effect(fit: Fit, driver_values: Floats) -> DriverEffect:
    """Compute the effect at `driver_values`. The band is from the curvature, and NaN for user-supplied parameters."""
    problem = fit.problem
    curve, variance = problem.evaluate_driver_curve(fit.values, driver_values), np.full(len(driver_values), np.nan)
    if fit.settings is not None:
        steps = _STEP * np.where(fit.values, np.abs(fit.values), 1.0)
        perturbed = [problem.evaluate_driver_curve(fit.values + step, driver_values) for step in np.diag(steps)]
        jacobian = (np.array(perturbed) - curve) / steps[:, None]
        variance = (jacobian * (compute_covariance(fit.maximum) @ jacobian)).sum(axis=0)
    offset, offset_variance = problem.estimate_driver_curve_offset(fit.values)
    mean, half_width = curve + offset, NormalDist().inv_cdf((1 + COVERAGE) / 2) * np.sqrt(variance + offset_variance)
    return DriverEffect(_SUBJECTS.get(type(problem.model_spec), "line"), mean, mean - half_width, mean + half_width)


def summarize_driver(fit: Fit) -> str | None:
    """Return the line on the driver for a summary."""
    if fit.study.driver is not None and not fit.problem.is_driven:
        return "It evolves beside the trait, with no effect on it."
    return format_driver_effect(fit)
