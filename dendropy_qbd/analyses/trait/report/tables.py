"""The tables of models and of parameters."""

import math
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from dendropy_qbd._utils.formatting import format_number, format_range
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.inference.intervals import ALPHA_INTERVAL_WARNING
from dendropy_qbd.models.hypotheses import Hypothesis
from dendropy_qbd.models.parameter import Parameter, Role
from dendropy_qbd.reporting.sections import Paragraph, Section, Table, build_numeric_table, format_cell
from dendropy_qbd.selection.ranking import CRITERIA
from dendropy_qbd.selection.verdict import get_hypothesis_term

from .checks import Checks, Intervals
from .findings import compute_half_life, format_half_life, format_in_trait_units
from .summary import ROLE_DESCRIPTIONS

if TYPE_CHECKING:
    from ..result import FitResult

_INTERVAL_DESCRIPTIONS = {
    "profile": "The intervals are from the profile likelihood. An end of 0 or inf is one that the data do not bound.",
    "calibrated": "The intervals are from the profile likelihood, widened as far as simulations showed to be needed.",
    "curvature": (
        "The intervals are from the curvature of the likelihood, and are rough: profiles would be slow or failed here. "
        "A parameter that is barely constrained or at a limit has none. For a paper, use intervals()."
    ),
}
_CURVATURE_NOTE = (
    "The intervals in parameters.csv come from the curvature, and are rough: profiles would be slow or failed here. "
    "For better ones, use load_result('result.json').intervals(), or --calibrated."
)
_ROLE_DESCRIPTIONS = ROLE_DESCRIPTIONS | {
    Role.SLOPE: "change for each unit of the driver",
    Role.DRIVER_RATE: "variance that the driver gains per unit time",
}
_UNITS = {
    "jump_rate": "jumps between levels per unit time",
    "rate": "per unit time",
    "decline": "change in the log of the rate per unit time",
    "variance": "variance gained per unit time",
    "trend": "change per unit time",
}
PAGEL_DESCRIPTIONS = {
    "lambda": "Pagel's λ: 0 is no phylogenetic signal, and 1 is Brownian motion",
    "kappa": "Pagel's κ: 0 is equal change on every branch, and 1 is Brownian motion",
    "delta": "Pagel's δ: below 1 change is early, and above 1 it is recent",
}


def build_fit_table(result: FitResult) -> Table:
    scores = map(format_cell, (result.log_likelihood, result.aic, result.aicc, result.bic))
    row = [result.name, str(result.k), f"{result.n:,}", *scores]
    return build_numeric_table(["Model", "k", "n", "Log-likelihood", "AIC", "AICc", "BIC"], [row], "models")


def build_model_table(ranked: pd.DataFrame, criterion_column: str, fitted: Container[str]) -> Table:
    """Build the table of models from `ranked`, the table of a ranking."""
    criterion = CRITERIA[criterion_column]
    rows = [
        [
            str(name),
            format_cell(row["k"], ".0f"),
            *(format_cell(row[column]) for column in ("log_likelihood", criterion_column, "delta")),
            format_cell(row["weight"], ".3f"),
            ("converged" if row["converged"] else "not converged") if name in fitted else "failed",
        ]
        for name, row in ranked.iterrows()
    ]
    columns = ["Model", "k", "Log-likelihood", criterion, f"Δ{criterion}", "Weight", "Search"]
    return Table(columns, rows, range(1, len(columns) - 1), "models")


def build_hypothesis_table(hypotheses: Mapping[str, Hypothesis], weights: pd.Series) -> Table:
    """Build the table of hypotheses from each model's hypothesis and the verdict's `weights`."""
    models_by_hypothesis: dict[Hypothesis, list[str]] = {}
    for name, hypothesis in hypotheses.items():
        models_by_hypothesis.setdefault(hypothesis, []).append(name)
    rows = []
    for hypothesis in sorted(models_by_hypothesis, key=lambda item: (item.complexity, -weights[item.description])):
        weight = format_cell(weights[hypothesis.description], ".3f")
        rows.append([get_hypothesis_term(hypothesis.description), weight, ", ".join(models_by_hypothesis[hypothesis])])
    return Table(["Hypothesis", "Weight", "Models"], rows, range(1, 2), "hypotheses")


def build_fit_section(table: Table) -> Section:
    remark = "One fit does not show that its model is the right one: compare it with others."
    return Section([table, Paragraph(f"k counts the parameters. {remark}", "aside")], "The fit")


def build_ranking_section(models: Table, hypotheses: Table, reported_model: str) -> Section:
    model_remark = (
        "k counts the parameters. A weight is a model's fraction of the support among these, and a difference under 2 "
        "is negligible. The first model is often more complex than the data need. What follows is of "
        f"{reported_model}, the model to report."
    )
    hypothesis_remark = (
        "The finding weighs these, each with the same prior however many models state it. They are listed from the "
        "simplest, and it names the first that no other clearly beats."
    )
    return Section(
        [models, Paragraph(model_remark, "aside"), hypotheses, Paragraph(hypothesis_remark, "aside")], "The models"
    )


def _describe_parameter(fit: Fit, parameter: Parameter, value: float) -> str:
    role = parameter.role
    if role in _ROLE_DESCRIPTIONS:
        return _ROLE_DESCRIPTIONS[role]
    if role is Role.MEAN_REVERSION:
        return f"attraction towards the optimum; half-life {format_half_life(value)}"
    if role is Role.OPTIMUM:
        return f"optimum, where {fit.study.records.name} is {format_in_trait_units(fit, value)}"
    if role is Role.RESCALING and parameter.name in PAGEL_DESCRIPTIONS:
        return PAGEL_DESCRIPTIONS[parameter.name]
    return _UNITS.get(parameter.kind, "")


def _format_interval(fit: Fit, parameter: Parameter, lower: float, upper: float) -> str:
    if math.isnan(lower):
        return "–"
    if parameter.role is Role.MEAN_REVERSION:
        return f"{format_range(lower, upper)} (half-life {format_half_life(upper)} to {format_half_life(lower)})"
    if parameter.role is Role.OPTIMUM and fit.study.options.transform and math.isfinite(upper - lower):
        original = f"{format_in_trait_units(fit, lower)} to {format_in_trait_units(fit, upper)}"
        return f"{format_range(lower, upper)} ({fit.study.records.name} {original})"
    return format_range(lower, upper)


def build_parameter_table(fit: Fit, intervals: Intervals | None) -> Table:
    names_by_flag = {
        "given" if fit.settings is None else "fixed": fit.params if fit.settings is None else fit.fixed,
        "at a limit of the search": fit.optimum.at_limit,
        "barely constrained": fit.optimum.flat,
    }
    rows = []
    for parameter, value in zip(fit.problem.parameters, fit.values.tolist(), strict=True):
        if parameter.name in fit.estimate_diagnostics.inactive_optima:
            continue
        flags = ", ".join(flag for flag, names in names_by_flag.items() if parameter.name in names)
        if not flags and not fit.estimate_diagnostics.is_reportable(parameter):
            flags = "do not quote"
        row = [parameter.name, format_number(value), _describe_parameter(fit, parameter, value), flags]
        if intervals is not None:
            lower, upper = (intervals.endpoints[end][parameter.name] for end in ("lower", "upper"))
            row.insert(2, _format_interval(fit, parameter, lower, upper))
        rows.append(row)
    return Table(["Parameter", "Value", *(["95% interval"] if intervals else []), "Meaning", ""], rows, range(1, 2))


def describe_intervals(intervals: Intervals, fit: Fit) -> str:
    """Describe the source and the reliability of `intervals`."""
    description = _INTERVAL_DESCRIPTIONS[intervals.method]
    has_alpha = intervals.endpoints["lower"][fit.problem.get_role_mask(Role.MEAN_REVERSION)].count()
    return f"{description} {ALPHA_INTERVAL_WARNING}" if has_alpha and intervals.method != "calibrated" else description


def build_parameter_frame(checks: Checks) -> tuple[pd.DataFrame, str]:
    """Return the table of parameters, and a note on its intervals, which may be empty."""
    bounds, method, caution = checks.intervals
    table = checks.result.params.to_frame("estimate").rename_axis("parameter").join(bounds)
    table["interval"] = pd.Series(method, index=table.index).where(table["lower"].notna())
    alphas = table.loc[get_fit(checks.result).problem.get_role_mask(Role.MEAN_REVERSION)]
    for suffix, alpha_column in {"": "estimate", "_lower": "upper", "_upper": "lower"}.items():
        table[f"half_life{suffix}"] = alphas[alpha_column].map(compute_half_life)
    note = _CURVATURE_NOTE if method == "curvature" else caution.replace("intervals(calibrated=True)", "--calibrated")
    noted_index = table.index if method == "curvature" else alphas.index
    table["note"] = pd.Series(note, index=noted_index, dtype=object)
    table["note"] = table["note"].where(table["lower"].notna())
    return table.reset_index(), note
