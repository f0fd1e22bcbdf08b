"""The text summary of a fit of several traits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dendropy_qbd._utils.formatting import format_count, format_number, format_p_value
from dendropy_qbd._utils.notes.multivariate import TRAIT_LOG_SCALES_SELECTED
from dendropy_qbd.analyses.comparison.report import LOG_SCALE_SUFFIX
from dendropy_qbd.analyses.regression.report.summary import format_test_table
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit
from dendropy_qbd.models.registry import WHITE
from dendropy_qbd.reporting.sections import (
    Block,
    Paragraph,
    Preformatted,
    Section,
    Title,
    build_note_section,
    build_other_model_section,
)
from dendropy_qbd.reporting.text import LINE_WIDTH

from ..state import MultivariateState

_MAX_PAIRS = 15


def _build_heading(state: MultivariateState) -> Title:
    inputs, sample, best = state.inputs, state.inputs.sample, state.best
    on = f", on {inputs.on.text}" if inputs.on else ""
    missing_count = sample.species_count * len(sample.traits) - sample.value_count
    missing_clause = f", with {format_count(missing_count, 'missing value')}" if missing_count else ""
    error = f" (to about {best.likelihood_error:.2g})" if best.likelihood_error else ""
    scale = LOG_SCALE_SUFFIX if any(note.kind == TRAIT_LOG_SCALES_SELECTED for note in state.notes) else ""
    score = f"{state.ranking.criterion_label} {state.ranking.compute_score(state.name):.2f}"
    return Title(
        f"{state.name} for {format_count(len(sample.traits), 'trait')} of {sample.species_count:,} "
        f"species{missing_clause}{on}{scale}",
        f"Log-likelihood {best.log_likelihood:.2f}{error}, k = {best.k}, {score}",
    )


def format_shared_value(fit: MultivariateFit, parameter_name: str) -> str:
    flag = " [not bounded]" if fit.has_no_upper_limit(parameter_name) else ""
    return format_number(fit.shared[parameter_name]) + flag


def _list_estimate_sections(state: MultivariateState) -> Iterator[Section]:
    """List the estimates. The coefficients of `on` are rows, as they may be many and have long names."""
    table, on = state.estimates.rename(index=state.inputs.format_trait).rename_axis(None), state.inputs.on
    leading_count = 1 + state.best.problem.has_noise if on else table.shape[1]
    blocks: list[Block] = [Preformatted(table.iloc[:, :leading_count].to_string(float_format=format_number))]
    if state.name == WHITE:
        blocks.append(Paragraph("Under White, rate is the variance among species, not a variance per unit time."))
    if shared := state.best.shared:
        entries = [f"{name} = {format_shared_value(state.best, name)}" for name in shared]
        blocks.append(Paragraph("Shared: " + ", ".join(entries)))
    yield Section(blocks)
    if on is None:
        return
    coefficients = table.iloc[:, leading_count:].T
    blocks = [Preformatted(coefficients.to_string(float_format=format_number, line_width=LINE_WIDTH))]
    if len(state.best.params.coefficients) > state.inputs.sample.design.shape[1]:
        remark = "Each optimum is that of its regime where all predictors are 0, so it replaces the intercept."
        blocks.append(Paragraph(remark))
    yield Section(blocks, "Coefficients")
    if on.terms:
        title = "Effects on all the traits together (phylogenetic MANOVA)"
        yield Section([Preformatted(format_test_table(state.terms))], title)


def get_correlation_title(state: MultivariateState) -> str:
    return "Correlations among species" if state.name == WHITE else "Evolutionary correlations"


def _build_correlation_section(state: MultivariateState) -> Section:
    """List the correlations. With many traits, list the strongest without intervals, which can outlast the fit."""
    traits, rates = np.array(state.inputs.sample.traits), state.best.params.rates
    first, second = np.triu_indices(len(traits), 1)
    pairs = [f"{trait_a} – {trait_b}" for trait_a, trait_b in zip(traits[first], traits[second], strict=True)]
    title = get_correlation_title(state) + (", beside the predictors" if state.inputs.on else "")
    if len(pairs) <= _MAX_PAIRS:
        table = state.correlations.drop(columns=["trait_a", "trait_b"]).set_axis(pairs)
        text = table.to_string(formatters={"p_value": format_p_value}, float_format="{:.3f}".format, na_rep="-")
        return Section([Preformatted(text)], title)
    estimates = pd.Series(rates[first, second] / np.sqrt(rates[first, first] * rates[second, second]), pairs)
    strongest = estimates.sort_values(key=abs, ascending=False)[:_MAX_PAIRS]
    title += f": the strongest {_MAX_PAIRS} of {len(pairs)}. All are in .correlations or correlations.csv"
    return Section([Preformatted(strongest.to_string(float_format="{:.3f}".format))], title)


def list_summary_sections(state: MultivariateState) -> Iterator[Section]:
    yield Section([_build_heading(state)])
    yield from _list_estimate_sections(state)
    if len(state.inputs.sample.traits) > 1:
        yield _build_correlation_section(state)
    if len(state.ranking.table) > 1:
        yield Section([Preformatted(str(state.ranking))])
        yield Section([Paragraph(state.verdict.sentence)])
    yield build_note_section(state.all_notes)
    others = [name for name in state.ranking.table.index if name != state.name]
    yield build_other_model_section(state.ranking.describe_other_models(others))
