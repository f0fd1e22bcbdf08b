"""The intervals and adequacy checks of a report, which need further fits and simulations.

The command line's tables reuse them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import expit, logit
from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.formatting import format_list, format_number, format_range
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.inference.intervals import Calibration
from dendropy_qbd.inference.standard_errors import compute_standard_errors
from dendropy_qbd.models.parameter import DOMAINS, FRACTION_KINDS, Parameter
from dendropy_qbd.reporting.result import OutputOptions
from dendropy_qbd.reporting.sections import Paragraph, Section, Table

if TYPE_CHECKING:
    from ..result import FitResult


REPLICATES = 200
_CRITICAL_Z = NormalDist().inv_cdf(0.975)  # In standard errors.
_MAX_EXPONENT = 700
# The cost is estimated and not timed, so that one command always writes one table.
_MAX_PROFILE_SECONDS = 30.0
_SECONDS_PER_CALL, _SECONDS_PER_NUMBER = 1e-4, 1e-8  # Of the cheapest likelihoods.
_LIKELIHOODS_PER_PAIR = 50  # A profile refits every other parameter, so the cost goes as their number squared.


class Intervals(NamedTuple):
    endpoints: pd.DataFrame
    """The `se`, `lower` and `upper` of each parameter, or NaN."""
    method: Literal["profile", "calibrated", "curvature"]
    caution: str
    """The note from `FitResult.intervals`, if it has one."""


def _can_afford_profiles(fit: Fit, names: list[str] | None) -> bool:
    problem, free_count = fit.problem, len(fit.problem.names) - len(fit.fixed)
    # Without an approximation to guide it, a profile can reach values that are 100 times as expensive.
    may_move_far = free_count > 1 or fit.optimum.flat or fit.optimum.at_limit
    if may_move_far and not problem.get_approximation() and problem.estimate_seconds(fit.values):
        return False
    pair_count = free_count * (free_count if names is None else len(names))
    seconds = problem.to_coarse().estimate_seconds(fit.values)
    min_seconds = _SECONDS_PER_CALL + _SECONDS_PER_NUMBER * problem.array_size
    return _LIKELIHOODS_PER_PAIR * pair_count * max(min_seconds, seconds) <= _MAX_PROFILE_SECONDS


def _compute_wald_interval(parameter: Parameter, value: float, error: float) -> tuple[float, float]:
    """Return an interval that is symmetric on a scale that keeps it within the parameter's domain."""
    low, high = DOMAINS[parameter.kind]
    if math.isnan(error) or not low < value < high:
        return math.nan, math.nan
    steps = np.array([-_CRITICAL_Z, _CRITICAL_Z]) * error
    if parameter.kind in FRACTION_KINDS:
        endpoints = high * expit(logit(value / high) + steps / (value * (1 - value / high)))
    elif low == 0:
        endpoints = value * np.exp((steps / value).clip(max=_MAX_EXPONENT))
    else:
        endpoints = value + steps
    lower, upper = endpoints.clip(
        low if parameter.lower is None else parameter.lower, high if parameter.upper is None else parameter.upper
    )
    return lower, upper


def _build_error_table(fit: Fit) -> pd.DataFrame:
    return pd.DataFrame({"se": compute_standard_errors(fit.maximum)}, index=fit.problem.names)


def compute_curvature_intervals(fit: Fit) -> Intervals:
    errors = _build_error_table(fit)
    intervals = map(_compute_wald_interval, fit.problem.parameters, fit.values, errors["se"], strict=True)
    lower, upper = zip(*intervals, strict=True)
    endpoints = errors.assign(lower=lower, upper=upper)
    # The curvature would give two endpoints where the notes say that one is missing.
    open_ended = fit.estimate_diagnostics.unbounded | {name for name, _ in fit.estimate_diagnostics.open_ends}
    endpoints.loc[endpoints.index.isin(open_ended), ["lower", "upper"]] = math.nan
    return Intervals(endpoints, "curvature", "")


def compute_affordable_intervals(
    result: FitResult, calibration: Calibration | None, progress: bool | None, names: list[str] | None = None
) -> Intervals:
    """Compute intervals: calibrated if `calibration` is set, else from profiles if fast, else from the curvature.

    With `names`, only those parameters are profiled.
    """
    fit = get_fit(result)
    if calibration is not None:
        table = result.intervals(names, calibrated=True, progress=progress, **calibration._asdict())
        return Intervals(_build_error_table(fit).join(table[["lower", "upper"]]), "calibrated", "")
    if _can_afford_profiles(fit, names):
        with suppress(QBDError):  # A profile may lead to values that the engine cannot follow.
            table = result.intervals(names, progress=progress)
            endpoints = _build_error_table(fit).join(table[["lower", "upper"]])
            return Intervals(endpoints, "profile", table.attrs.get("note", ""))
    return compute_curvature_intervals(fit)


@dataclass(frozen=True, eq=False)
class Checks:
    """Checks that are computed on first access. Each raises a `QBDError` with the reason if it is unavailable."""

    result: FitResult
    calibration: Calibration | None = None
    progress: bool | None = None

    @property
    def seed(self) -> int:
        settings = get_fit(self.result).settings
        return 0 if settings is None else settings.seed

    @cached_property
    def intervals(self) -> Intervals:
        return compute_affordable_intervals(self.result, self.calibration, self.progress)

    @cached_property
    def adequacy(self) -> pd.DataFrame:
        return self.result.adequacy(REPLICATES, self.seed, progress=self.progress)


def get_checks(result: FitResult, options: OutputOptions) -> Checks:
    """Return the checks of `result` that all the outputs made with `options` share."""
    checks: Checks = options.cache.setdefault(result, Checks(result, options.calibration, options.progress))
    return checks


# With a Bonferroni correction. Testing each statistic at 5% would reject a true model about one time in five.
_FAMILYWISE_ERROR_RATE = 0.05
# By statistic: its label, and the descriptions of a value that is too high and too low.
_FEATURES = {
    "rate": ("Typical size of a change", "typical changes are larger", "typical changes are smaller"),
    "rate_spread": ("Spread of their sizes", "changes vary more in size", "changes vary less in size"),
    "slope_on_length": (
        "Their size against branch length",
        "long branches hold more of the change",
        "short branches hold more of the change",
    ),
    "slope_on_value": (
        "Their size against the trait's value",
        "change is faster at high values",
        "change is faster at low values",
    ),
    "slope_on_depth": ("Their size against time", "more of the change is recent", "more of the change is early"),
}


def _select_rejected(adequacy: pd.DataFrame) -> pd.DataFrame:
    p_values = adequacy["p_value"]
    return adequacy[p_values * p_values.count() <= _FAMILYWISE_ERROR_RATE]


def is_adequate(adequacy: pd.DataFrame) -> bool:
    return _select_rejected(adequacy).empty


def _describe_adequacy(adequacy: pd.DataFrame, model: str) -> str:
    rejected = _select_rejected(adequacy)
    if rejected.empty:
        count = adequacy["p_value"].count()
        return f"Data simulated under {model} resemble the real data in the {count} features that were checked."
    deviations = [_FEATURES[str(name)][1 if row["observed"] > row["lower"] else 2] for name, row in rejected.iterrows()]
    return f"{model} does not describe the data well. Compared with data simulated under it, {format_list(deviations)}."


def build_adequacy_frame(checks: Checks) -> pd.DataFrame:
    return checks.adequacy.rename_axis("statistic").reset_index()


def _build_adequacy_table(adequacy: pd.DataFrame, table_id: str) -> Table:
    rejected = _select_rejected(adequacy).index
    rows = [
        [
            _FEATURES[str(name)][0],
            format_number(row["observed"]),
            format_range(row["lower"], row["upper"]),
            f"{row['p_value']:.2f}",
            "missed" if name in rejected else "",
        ]
        for name, row in adequacy.dropna().iterrows()
    ]
    return Table(["Feature", "Observed", "95% of simulations", "p", ""], rows, range(1, 4), table_id)


def build_adequacy_section(checks: Checks, title: str, *, of_residuals: bool = False) -> Section:
    """Build the section on adequacy, or on why it is unavailable. It has a finding only if the model is rejected."""
    if checks.result.log_likelihood == -math.inf:
        return Section([Paragraph("It could not: the data are impossible under it.")], title, "adequacy")
    try:
        adequacy = checks.adequacy
    except QBDError as error:
        return Section([Paragraph(f"This could not be checked. {error}")], title, "adequacy")
    sentence = _describe_adequacy(adequacy, checks.result.name)
    residual_clause = " of the residuals, with the coefficients taken as known" if of_residuals else ""
    footnote = (
        f"The changes are the independent contrasts{residual_clause}. Several features are tested at once, so one is "
        "missed only where its p is at most 0.05 divided by their number. Passing does not show that the model is "
        "true, least of all on a small tree."
    )
    table = _build_adequacy_table(adequacy, "" if of_residuals else "features")
    return Section(
        [Paragraph(sentence), table, Paragraph(footnote, "aside")],
        title,
        "adequacy",
        finding="" if is_adequate(adequacy) else sentence,
        call=f"adequacy = {'fit.residual_fit' if of_residuals else 'result'}.adequacy({REPLICATES}, rng={checks.seed})",
    )
