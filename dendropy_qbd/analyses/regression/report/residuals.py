"""The report sections on the residuals of a regression: their parameters, adequacy and shifts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.formatting import format_list, format_range, format_taxon
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.trait.report import checks
from dendropy_qbd.analyses.trait.report.findings import get_role_names
from dendropy_qbd.analyses.trait.report.shifts import (
    build_shift_table,
    describe_shift_criterion,
    describe_shifts,
    try_shift_evidence,
)
from dendropy_qbd.analyses.trait.report.tables import build_parameter_table
from dendropy_qbd.analyses.trait.result import FitResult
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.shifts import get_event_terms
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import WHITE
from dendropy_qbd.reporting.sections import Block, Figure, Paragraph, Section, Table
lazy from dendropy_qbd.plot.regressions import draw_calibration, draw_scores

from ..fit import RegressionFit
from ..state import RegressionState
from .summary import get_optimum_labels

if TYPE_CHECKING:
    from ..result import Regression


_FIGURE_HEIGHT = 70.0
_MAX_NAMED = 10
_MAX_PROFILE_TIPS = 2000
_SOURCES = {
    "profile": "the profile likelihood, with the coefficients refitted",
    "curvature": "the curvature of the likelihood, allowing for the error of the coefficients",
}
_PROFILE_HINT = "residual_fit.intervals() gives profiles, more slowly, with the coefficients taken as known."
_CAUTIONS = {
    "profile": "An end of 0 or inf is one that the data do not bound.",
    "curvature": (
        "They are rough unless they are narrow, and a parameter that is barely constrained or at a limit has none."
    ),
}
_ALPHA_CAUTION = "α is overestimated on most trees, so its interval misses the truth more often than 5%."


def _find_intercept_optimum(fit: Fit) -> list[str]:
    """Return the name of the optimum that represents the intercept, in a list that is empty if there is none."""
    return sorted(fit.problem.optima_at_root, key=lambda name: abs(fit.params[name]))[:1]


def build_joint_fit(regression_fit: RegressionFit) -> Fit:
    """Return the fit of the residuals with the coefficients as further parameters, so that a profile refits them."""
    fit, problem = regression_fit.fit, regression_fit.uncertainty.problem
    assert fit.settings is not None
    fixed = {name: fit.params[name] for name in _find_intercept_optimum(fit)}
    settings = replace(fit.settings, fixed=fit.fixed | fixed)
    return Fit(fit.study, problem, settings, replace(fit.optimum, values=regression_fit.uncertainty.values))


def _list_residual_parameters(fit: Fit) -> list[str]:
    """List the parameters of the residuals, without the intercept and those that have no effect."""
    excluded = {*_find_intercept_optimum(fit), *fit.estimate_diagnostics.inactive_optima}
    return [name for name in fit.problem.names if name not in excluded]


def compute_residual_intervals(regression_fit: RegressionFit) -> checks.Intervals:
    """Compute intervals. Profiles are slow with heavy tails, and with many tips matter only at a bound."""
    fit = build_joint_fit(regression_fit)
    is_well_constrained = fit.n > _MAX_PROFILE_TIPS and not fit.estimate_diagnostics.unbounded
    if fit.problem.has_heavy_tails or is_well_constrained:
        return checks.compute_curvature_intervals(fit)
    names = [name for name in _list_residual_parameters(regression_fit.fit) if name not in regression_fit.fit.fixed]
    return checks.compute_affordable_intervals(FitResult(fit), None, progress=False, names=names)


def _add_range_column(table: Table, regression_fits: list[RegressionFit]) -> Table:
    rows = []
    for name, value, *others in table.rows:
        values = [regression_fit.fit.params.get(name, np.nan) for regression_fit in regression_fits]
        rows.append([name, value, format_range(np.nanmin(values), np.nanmax(values)), *others])
    return table._replace(columns=[*table.columns[:2], "Range over the trees", *table.columns[2:]], rows=rows)


def _try_intervals(regression_fit: RegressionFit) -> tuple[checks.Intervals | None, str]:
    """Return the intervals and a message on their reliability, or None and the reason."""
    fit = regression_fit.fit
    if set(_list_residual_parameters(fit)) <= fit.fixed.keys():
        return None, ""
    try:
        intervals = compute_residual_intervals(regression_fit)
    except QBDError as error:
        return None, f"There are no intervals. {error}"
    bounded_names = intervals.endpoints["lower"].dropna().index.intersection(_list_residual_parameters(fit))
    hint = f" {_PROFILE_HINT}" if intervals.method == "curvature" and not regression_fit.basis.design.family else ""
    if bounded_names.empty:
        return None, f"The curvature gives no intervals here.{hint}"
    message = f"The intervals are from {_SOURCES[intervals.method]}. {_CAUTIONS[intervals.method]}{hint}"
    has_alpha = bounded_names.isin(get_role_names(fit, Role.MEAN_REVERSION)).any()
    return intervals, f"{message} {_ALPHA_CAUTION}" if has_alpha else message


def build_parameter_section(state: RegressionState) -> Section:
    regression_fits, fit = state.best.tree_fits, state.best.tree_fits[0].fit
    intervals, interval_message = _try_intervals(regression_fits[0])
    time_notes = [] if fit.problem.model_name == WHITE else ["Time is in the units of the tree's branch lengths."]
    footnotes, method = [*time_notes, interval_message], ""
    if intervals is not None:
        method = f"The 95% intervals of the parameters of the residuals are from {_SOURCES[intervals.method]}."
    residual_names, labels = _list_residual_parameters(fit), get_optimum_labels(fit)
    table = build_parameter_table(build_joint_fit(regression_fits[0]), intervals)
    table = table._replace(rows=[row for row in table.rows if row[0] in residual_names])
    if set(residual_names) & set(fit.problem.alphas_by_optimum):
        footnotes.append("Each optimum is a difference from the optimum at the root, which is the intercept.")
    if len(regression_fits) > 1:
        table = _add_range_column(table, regression_fits)
        footnotes.append("The values and intervals, and the checks that follow, are those on the first tree.")
    table = table._replace(rows=[[labels.get(name, name), *cells] for name, *cells in table.rows])
    blocks: list[Block] = [table, Paragraph(" ".join(footnotes), "aside")]
    return Section(blocks, f"The residuals under {state.name}", "parameters", method=method)


def _describe_influential_tips(state: RegressionState) -> str:
    names = [format_taxon(name) for name in state.influential_tips]
    if not names:
        return "No tip was found to be out of line, or to decide a result."
    displayed = names if len(names) <= _MAX_NAMED else [*names[:_MAX_NAMED], f"{len(names) - _MAX_NAMED:,} more"]
    return f"The notes below name {format_list(displayed)}, as out of line or as deciding a result. Check the values."


def _build_figure_section(state: RegressionState, draw: Callable[..., object], caption: str) -> Section:
    figure = Figure("diagnostics", draw, caption, state.best.n, _FIGURE_HEIGHT)
    blocks: list[Block] = [Paragraph(_describe_influential_tips(state)), figure]
    return Section(blocks, "Diagnostics", "diagnostics", call="qbd.plot.diagnostics(fit)")


def build_diagnostic_section(state: RegressionState) -> Section:
    try:
        scores = state.compute_residual_scores()
    except QBDError as error:
        return Section([Paragraph(f"The residuals could not be checked. {error}")], "Diagnostics", "diagnostics")
    kind = (
        "Independent residuals (each tip given those before it in the tree)"
        if scores.are_independent
        else "The normal score of each tip given all the others (those of close relatives are not independent)"
    )
    caption = (
        f"{kind}, against the fitted values and against normal quantiles. If {state.name} is right, they form an even "
        "band on the left, and follow the line on the right."
    )
    return _build_figure_section(state, partial(draw_scores, state, scores), caption)


def build_calibration_section(state: RegressionState) -> Section:
    """Build the diagnostics section for a binary or count response."""
    caption = (
        f"Each tip's {describe_family(state.design).quantity}, given its predictors and the other tips. On the left "
        "are the Pearson residuals from it, which fall in curved bands even if the model is right. On the right, the "
        "mean of each bin of tips should lie near the diagonal: the bars reach roughly two standard errors from it."
    )
    return _build_figure_section(state, partial(draw_calibration, state), caption)


def build_adequacy_section(regression: Regression) -> Section:
    title = f"Could {regression.name} have made these residuals?"
    section = checks.build_adequacy_section(checks.Checks(regression.residual_fit), title, of_residuals=True)
    method = f"We checked the model's adequacy against {checks.REPLICATES} sets of residuals simulated under it."
    return section._replace(method=method) if section.call else section


def build_shift_section(regression: Regression) -> Section:
    """Build the section on shifts, which may be empty. The baseline without shifts has its coefficients refitted."""
    fit = build_joint_fit(get_state(regression).best.tree_fits[0])
    (evidence, reason), terms = try_shift_evidence(fit), get_event_terms(fit)
    section = Section([Paragraph(reason)] if reason else [], f"Evidence of {terms.event}s in the residuals", "shifts")
    if evidence is None:
        return section
    sentence = describe_shifts(evidence)
    footnote = (
        f"The Bayes factor is how many times the data multiply the odds of a {terms.full_name}, if "
        f"{regression.name} and its coefficients are true. {describe_shift_criterion(evidence)}"
    )
    return section._replace(
        blocks=[Paragraph(sentence), build_shift_table(evidence), Paragraph(footnote, "aside")],
        finding="" if evidence.supported_branches.empty else f"The residuals have {terms.event}s. {sentence}",
        call="shifts = fit.residual_fit.shifts()",
    )
