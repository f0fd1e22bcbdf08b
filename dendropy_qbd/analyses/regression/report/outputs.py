"""The sections of the report on a regression, and its output files."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from dendropy_qbd._utils.formatting import (
    SIGNIFICANCE_LEVEL,
    format_list,
    format_number,
    format_p_clause,
    format_p_value,
    format_range,
)
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.trait.report.outputs import try_data_table
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.reporting.sections import (
    Block,
    DataTable,
    Figure,
    FileBlock,
    Paragraph,
    Section,
    Table,
    Title,
    build_call_section,
    build_finding_section,
    build_method_section,
    build_note_section,
    build_numeric_table,
    format_cell,
)
lazy from dendropy_qbd import plot
lazy from dendropy_qbd.plot.regressions import EffectView

from ..groups import PostHocTable, build_post_hoc_tables
from ..reference_grid import format_group
from ..state import RegressionState
from .methods import format_methods, format_regression_call
from .residuals import (
    build_adequacy_section,
    build_calibration_section,
    build_diagnostic_section,
    build_parameter_section,
    build_shift_section,
)
from .summary import describe_effects, describe_model_dependence, describe_reference_levels, format_data_line

if TYPE_CHECKING:
    from ..result import Regression

_MAX_NAMED = 6
_MAX_FIGURES = 4
_METHODS = {
    "slopes": "The slope in each group is a linear combination of the coefficients.",
    "means": (
        "Adjusted means (estimated marginal means) hold numeric predictors at their means, and weight the levels of "
        "other factors equally."
    ),
    "contrasts": "Each table of pairwise contrasts has Holm's adjustment of p, and Bonferroni's of the intervals.",
}


def _format_cells(row: pd.Series) -> list[str]:
    estimate, error = map(format_number, row[["estimate", "se"]])
    interval = format_range(row["lower"], row["upper"])
    return [estimate, error, interval, format_cell(row["statistic"]), format_p_value(row["p_value"])]


def _build_estimate_table(table: pd.DataFrame, heading: str, *, has_tests: bool = True) -> Table:
    """Format `table`, which has the columns of the coefficient table."""
    columns = [heading, "Estimate", "Standard error", "95% interval", *(["t", "p"] if has_tests else [])]
    rows = [[format_group(name), *_format_cells(row)][: len(columns)] for name, row in table.iterrows()]
    return build_numeric_table(columns, rows)


def _describe_pairs(table: pd.DataFrame) -> str:
    differing = table.index[table["p_value"] < SIGNIFICANCE_LEVEL]
    if table["p_value"].isna().all():
        return ""
    if differing.empty:
        return f"The data do not show that any of the {len(table)} pairs differs."
    pair_list = f": {format_list(map(format_group, differing))}" if len(differing) <= _MAX_NAMED else ""
    return f"The data show a difference in {len(differing)} of the {len(table)} pairs{pair_list}."


def _format_post_hoc_call(post_hoc: PostHocTable, number: int) -> str:
    factors = repr(post_hoc.factors[0] if len(post_hoc.factors) == 1 else list(post_hoc.factors))
    arguments = {
        "slopes": f"{post_hoc.predictor!r}, by={factors}",
        "means": factors,
        "contrasts": factors if post_hoc.predictor is None else f"{factors}, slope={post_hoc.predictor!r}",
    }
    return f"{post_hoc.kind}_{number} = fit.{post_hoc.kind}({arguments[post_hoc.kind]})"


def _build_post_hoc_section(post_hoc: PostHocTable, number: int) -> Section:
    """Build the section on `post_hoc`. Adjusted means have no test, as a difference from 0 is of no interest."""
    are_pairs = post_hoc.kind == "contrasts"
    table = _build_estimate_table(post_hoc.table, "Pair" if are_pairs else "Group", has_tests=post_hoc.kind != "means")
    blocks: list[Block] = [table]
    if are_pairs and len(post_hoc.table) > 1:
        footnote = Paragraph("The intervals and p allow for the number of pairs.", "aside")
        blocks = [Paragraph(_describe_pairs(post_hoc.table)), table, footnote]
    call = _format_post_hoc_call(post_hoc, number)
    return Section(blocks, post_hoc.title, f"{post_hoc.kind}-{number}", method=_METHODS[post_hoc.kind], call=call)


def _list_post_hoc_sections(state: RegressionState) -> Iterator[Section]:
    """Yield a section for each post hoc table, numbered within its kind."""
    counts: Counter[str] = Counter()
    for post_hoc in build_post_hoc_tables(state.best):
        counts[post_hoc.kind] += 1
        yield _build_post_hoc_section(post_hoc, counts[post_hoc.kind])


def _build_term_table(table: pd.DataFrame) -> Table:
    rows = [
        [str(name), f"{row['df']:.0f}", format_number(row["statistic"]), format_p_value(row["p_value"])]
        for name, row in table.iterrows()
    ]
    return build_numeric_table(["Term", "Degrees of freedom", "F", "p"], rows, "terms")


def _build_model_table(state: RegressionState) -> Table:
    """Build the table of models, with each term's p-value and, where it has one, its slope."""
    terms, rows = state.design.formula.terms, []
    for name in state.ranking.ranked:
        model = state.models[name]
        row = [name, str(model.k), f"{model.log_likelihood:.2f}", f"{state.ranking.compute_delta(name):.2f}"]
        for term in terms:
            slope = f"{format_number(model.estimates[term.column_indices[0]])}; " if state.design.is_slope(term) else ""
            row.append(f"{slope}{format_p_clause(model.terms['p_value'][term.name])}")
        rows.append(row)
    columns = ["Residuals", "k", "Log-likelihood", f"Δ{state.ranking.criterion_label}", *(term.name for term in terms)]
    return build_numeric_table(columns, rows, "models")


def _list_figures(regression: Regression) -> list[Figure]:
    state = get_state(regression)
    views = [EffectView(state, column_name, None) for column_name in state.design.formula.predictor_columns]
    plotted = [view for view in views if view.x_levels is None] or views[:1]
    figures, family = [], describe_family(state.design)
    for view in plotted[:_MAX_FIGURES]:
        curve = f"{family.quantity or 'line'} with its 95% band"
        fitted = curve if view.x_levels is None else "means with their 95% intervals"
        groups = f" for each level of {view.by}" if view.by else ""
        caption = f"{state.design.formula.response.text} against {view.x}, and{groups} the fitted {fitted}."
        if view.fixed_columns:
            caption += " " + family.points_caption.format(held=format_list(view.fixed_columns))
        figures.append(Figure("regression", partial(plot.regression, regression, view.x), caption, regression.n))
    return figures


def _describe_fit(regression: Regression) -> list[str]:
    design = get_state(regression).design
    family, model = describe_family(design), f"The model of the residuals is {regression.name}"
    sentences = [f"This is a {family.model}. {family.definition}"] if family.model else []
    if not design.formula.terms:
        return [*sentences, f"{model}."]
    return [*sentences, f"{model}, and R² is {regression.r_squared:.2f}. An association does not show a cause."]


def _build_coefficient_section(state: RegressionState) -> Section:
    blocks: list[Block] = [_build_estimate_table(state.best.coefficients, "Coefficient")._replace(id="coefficients")]
    if (family := describe_family(state.design)).scale:
        blocks.append(Paragraph(family.table_caption, "aside"))
    if not all(map(state.design.is_slope, state.design.formula.terms)):
        introduction = " ".join([*describe_reference_levels(state), "Each term has one test:"])
        blocks += [Paragraph(introduction, "aside"), _build_term_table(state.best.terms)]
    return Section(blocks, "The coefficients")


def _build_dependence_section(state: RegressionState) -> Section:
    blocks: list[Block]
    if len(state.ranking.ranked) > 1:
        blocks = [Paragraph(" ".join(describe_model_dependence(state))), _build_model_table(state)]
    elif state.design.family:
        blocks = [Paragraph("This was not tested: such a response has one model of the residuals.")]
    else:
        blocks = [Paragraph("This was not tested. Leave the model out to compare several.")]
    return Section(blocks, "How far this depends on the model", "dependence")


def list_report_sections(regression: Regression) -> Iterator[Section]:
    state = get_state(regression)
    sections = [*_list_post_hoc_sections(state), build_parameter_section(state)]
    if state.design.family:  # Its residuals are not measured.
        sections.append(build_calibration_section(state))
    else:
        sections.append(build_diagnostic_section(state))
        sections += [build_adequacy_section(regression), build_shift_section(regression)]
    details = [*_describe_fit(regression), *(section.finding for section in sections)]
    yield Section([Title(f"Regression {regression.formula}", format_data_line(state))])
    yield build_finding_section(describe_effects(state), details, regression.notes)
    yield Section(_list_figures(regression))
    yield _build_coefficient_section(state)
    yield from sections
    yield _build_dependence_section(state)
    yield build_note_section(regression.notes, state.ranking.collect_notes(state.ranking.unranked))
    yield build_method_section(format_methods(state, [section.method for section in sections]))
    report_call = "fit.report('report.html')  # With the intervals of the parameters of the residuals."
    yield build_call_section(format_regression_call(state), *(section.call for section in sections), report_call)


def _build_labeled_table(post_hoc: PostHocTable) -> pd.DataFrame:
    table, factor = post_hoc.flat_table, ":".join(post_hoc.factors)
    names = {"predictor": post_hoc.predictor, "factor": factor}
    if post_hoc.kind == "means":
        del names["predictor"]
    label_column = "contrast" if post_hoc.kind == "contrasts" else "level"
    labels = pd.DataFrame(names, table.index).assign(**{label_column: table.index if factor else ""})
    return pd.concat([labels, table], axis=1).assign(title=post_hoc.title)


def list_output_files(regression: Regression, against: float | None) -> Iterator[FileBlock]:
    state = get_state(regression)
    indexed_tables = {
        "coefficients": regression.coefficients,
        "terms": regression.terms,
        "comparison": regression.table,
        "residuals": regression.residuals.to_frame().rename_axis("taxon"),
        "predictions": regression.predict().rename_axis("taxon"),
    }
    yield from (DataTable(name, table.reset_index(allow_duplicates=True)) for name, table in indexed_tables.items())
    post_hoc_tables = build_post_hoc_tables(state.best, against)
    for kind in _METHODS:
        if tables := [_build_labeled_table(item) for item in post_hoc_tables if item.kind == kind]:
            yield DataTable(kind, pd.concat(tables, ignore_index=True))
    yield try_data_table("influence", lambda: regression.influence().reset_index(allow_duplicates=True))
    if state.design.formula.terms:
        yield Figure("regression", partial(plot.regression, regression))
    yield Figure("diagnostics", partial(plot.diagnostics, regression))
