"""The text summary of a regression: its effects, their dependence on the model, and its diagnostics."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import warn
from dendropy_qbd._utils.formatting import (
    SIGNIFICANCE_LEVEL,
    format_list,
    format_number,
    format_p_clause,
    format_p_value,
    format_range,
)
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import (
    BINARY_RESPONSE,
    COUNT_RESPONSE,
    DEPENDS_ON_MODEL,
    NO_STANDARD_ERRORS,
    WEAK_REGIMES,
)
from dendropy_qbd.analyses.trait.report.summary import format_counts
from dendropy_qbd.data.formulas.design import Nesting, UnmeasuredRows, find_nesting
from dendropy_qbd.data.formulas.expressions import Expression
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.data.formulas.formula import Term
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.reporting.sections import (
    Paragraph,
    Preformatted,
    Section,
    build_note_section,
    build_other_model_section,
)

from ..checks import diagnose_noisy_predictors
from ..discrete import describe_effect_size, diagnose_few_origins
from ..groups import build_post_hoc_tables, format_slope_lines
from ..sensitivity import find_sign_changes
from ..state import RegressionState

_MAX_PLAUSIBLE_DELTA = 4.0  # The difference from the best model, in the information criterion.
_MAX_SE_INFLATION = 2.0
_MAX_EXPONENT = 100.0
_SMALL_COUNT = 20  # Whole numbers that are all larger are as good as continuous.


def _is_standalone(state: RegressionState, term: Term) -> bool:
    """Return whether no other term shares a column with `term`, so that its coefficients are its whole effect."""
    return not any(other.column_names & term.column_names for other in state.design.formula.terms if other is not term)


def _get_subject(state: RegressionState) -> str:
    return describe_family(state.design).subject


def _describe_multiplier(state: RegressionState, term: Term, row: pd.Series) -> str:
    """Describe a slope as a multiplier of the untransformed response, if the response is a logarithm."""
    response, predictor = state.design.formula.response, term.variables[0]
    if state.design.family or response.log_base is None or not (predictor.log_base or predictor.is_column):
        return ""
    if any(term.column_names.intersection(offset.columns) for offset in state.design.formula.offsets):
        return ""  # The slope is only a part of the change.
    step = math.log(2, predictor.log_base) if predictor.log_base else 1.0
    exponents = row[["estimate", "lower", "upper"]].to_numpy(float) * step * math.log(response.log_base)
    if np.abs(exponents).max() > _MAX_EXPONENT:
        return ""
    factor, low, high = np.exp(exponents)
    change = f"Twice the {predictor.columns[0]}" if predictor.log_base else f"One more unit of {predictor.columns[0]}"
    return f" {change} goes with {format_number(factor)} times the {response.columns[0]} ({format_range(low, high)})."


def _describe_slope(state: RegressionState, term: Term, adjustment: str) -> str:
    response, row = _get_subject(state), state.best.coefficients.iloc[term.column_indices[0]]
    interval = f"95% interval {format_range(row['lower'], row['upper'])}"
    scale = describe_family(state.design).scale_phrase
    size = f"the slope{scale} is {format_number(row['estimate'])} ({interval}; {format_p_clause(row['p_value'])})"
    if not row["p_value"] < SIGNIFICANCE_LEVEL:
        return f"The data do not show that {response} changes with {term.name}{adjustment}: {size}."
    direction = "rises" if row["estimate"] > 0 else "falls"
    if state.design.family:  # Otherwise it is the user's own name.
        response = response[0].upper() + response[1:]
    return f"{response} {direction} with {term.name}{adjustment}: {size}.{_describe_multiplier(state, term, row)}"


def _format_claim(state: RegressionState, predictors: Sequence[Expression]) -> str:
    """Format the claim that one predictor has an effect, or that several interact."""
    formula = state.design.formula
    first, *others = sorted((item.text for item in predictors), key=lambda text: text in formula.levels)
    if others:
        scale = describe_family(state.design).scale_phrase
        scale_clause = f",{scale}" if scale else ""
        return f"the relation of {_get_subject(state)} to {first} depends on {format_list(others)}{scale_clause}"
    if first in formula.levels:
        return f"{_get_subject(state)} differs between the levels of {first}"
    return f"{_get_subject(state)} changes with {first}"


def _format_conclusion(claim: str, p_value: float) -> str:
    verb = "show" if p_value < SIGNIFICANCE_LEVEL else "do not show"
    return f"The data {verb} that {claim} ({format_p_clause(p_value)})."


def _describe_nested_term(state: RegressionState, term: Term, nesting: Nesting, adjustment: str) -> str:
    """Describe the test of any effect of `term`, and a second test of whether it differs between the levels."""
    factors = format_list(item.text for item in nesting.within)
    groups = f"level of {factors}" if len(nesting.within) == 1 else f"combination of {factors}"
    inner = [item for item in term.variables if item not in nesting.within]
    if inner:
        claim = f"{_format_claim(state, inner)} in at least one {groups}"
    else:
        claim = f"{_get_subject(state)} differs between the combinations of {factors}"
    overall = _format_conclusion(claim + adjustment, state.best.terms["p_value"][term.name])
    *_, p_value = state.best.test_term(term, nesting.differences)
    if math.isnan(p_value):
        return overall
    levels = state.design.formula.levels
    has_slopes = len(inner) == 1 and inner[0].text not in levels
    if has_slopes and len(nesting.within) == 1 and len(term.column_indices) == len(levels[factors]):
        return f"{overall} {_format_conclusion(f'the slopes differ between the levels of {factors}', p_value)}"
    return f"{overall} {_format_conclusion(_format_claim(state, [*inner, *nesting.within]), p_value)}"


def _is_bare_product(state: RegressionState, term: Term) -> bool:
    """Return whether `term` is a product of numeric predictors, none of which has a separate term."""
    formula = state.design.formula
    is_numeric = not any(item.text in formula.levels for item in term.variables)
    return len(term.variables) > 1 and is_numeric and not any(term.contains(other) for other in formula.terms)


def _get_level_differences(state: RegressionState, term: Term) -> pd.Series | None:
    """Return each level's difference from the reference level of a single factor. None for any other term or coding."""
    factor, estimates = term.variables[0].text, state.best.coefficients["estimate"].iloc[term.column_indices]
    levels = state.design.formula.levels.get(factor, []) if len(term.variables) == 1 else []
    columns = [f"{factor}[T.{level}]" for level in levels]
    if len(set(columns) - set(estimates.index)) != 1 or len(columns) != len(estimates) + 1:
        return None
    return estimates.reindex(columns, fill_value=0.0).set_axis([str(level) for level in levels])


def describe_reference_levels(state: RegressionState) -> list[str]:
    """Name the reference level of each factor."""
    sentences = []
    for term in state.design.formula.terms:
        if (differences := _get_level_differences(state, term)) is not None:
            names = state.best.coefficients.index
            first = next(level for level in differences.index if f"{term.variables[0].text}[T.{level}]" not in names)
            sentences.append(f"The levels of {term.name} are counted from {first}.")
    return sentences


def _describe_test(state: RegressionState, term: Term) -> str:
    p_value = state.best.terms["p_value"][term.name]
    if math.isnan(p_value):
        return f"{term.name} could not be tested."
    others = [other for other in state.design.formula.terms if not other.column_names & term.column_names]
    adjustment = f", allowing for {format_list(other.name for other in others)}" if others else ""
    if state.design.is_slope(term) and _is_standalone(state, term):
        return _describe_slope(state, term, adjustment)
    if nesting := find_nesting(state.design, term):
        return _describe_nested_term(state, term, nesting, adjustment)
    if _is_bare_product(state, term):
        product = f"the product of {format_list(item.text for item in term.variables)}"
        return _format_conclusion(f"{_get_subject(state)} changes with {product}{adjustment}", p_value)
    conclusion = _format_conclusion(_format_claim(state, term.variables) + adjustment, p_value)
    differences = _get_level_differences(state, term) if _is_standalone(state, term) else None
    if differences is None or p_value >= SIGNIFICANCE_LEVEL or state.design.family:
        return conclusion
    return f"{conclusion} It is highest in {differences.idxmax()}, and lowest in {differences.idxmin()}."


def _has_effect_size(state: RegressionState, term: Term) -> bool:
    """Return whether to report an effect size. The extremes of many levels are compared only if the levels differ."""
    p_value = state.best.terms["p_value"][term.name]
    is_reported = p_value < SIGNIFICANCE_LEVEL or (state.best.terms["df"][term.name] == 1 and not math.isnan(p_value))
    return bool(state.design.family) and is_reported and _is_standalone(state, term)


def _describe_effect(state: RegressionState, term: Term) -> str:
    size = describe_effect_size(state.best, term) if _has_effect_size(state, term) else ""
    return f"{_describe_test(state, term)} {size}".rstrip()


def describe_effects(state: RegressionState) -> list[str]:
    if not state.design.formula.terms:
        row = state.best.coefficients.iloc[0]
        size = f"{format_number(row['estimate'])} (95% interval {format_range(row['lower'], row['upper'])})"
        scale = describe_family(state.design).scale_phrase
        return [f"With no predictors, the intercept of {state.design.formula.response_label} is {size}{scale}."]
    return [_describe_effect(state, term) for term in state.design.formula.terms]


def _is_significant(state: RegressionState, name: str, term: Term) -> bool:
    return bool(state.models[name].terms["p_value"][term.name] < SIGNIFICANCE_LEVEL)


def _compute_adjusted_delta(state: RegressionState, name: str) -> float:
    """Compute the delta of model `name`, minus the best model's gain from a narrower mode in the slopes, as in REML."""
    best = np.mean([fit.uncertainty.log_volume for fit in state.best.tree_fits])
    other = np.mean([fit.uncertainty.log_volume for fit in state.models[name].tree_fits])
    return state.ranking.compute_delta(name) - 2 * float(np.fmax(other - best, 0.0))


def _find_disagreeing_models(state: RegressionState, term: Term, names: list[str]) -> list[str]:
    return [name for name in names if _is_significant(state, name, term) != _is_significant(state, state.name, term)]


def _format_disagreement(state: RegressionState, term: Term, names: list[str]) -> str:
    verb = "would not be significant" if _is_significant(state, state.name, term) else "would be significant"
    return f"{term.name} {verb} under {format_list(names)}"


def _describe_disagreement(state: RegressionState, term: Term, names: list[str]) -> str:
    """Describe the disagreeing models `names`, best first, separating the plausible ones from the rest."""
    plausible = [name for name in names if _compute_adjusted_delta(state, name) <= _MAX_PLAUSIBLE_DELTA]
    implausible = [name for name in names if name not in plausible]
    disagreement = _format_disagreement(state, term, plausible or implausible)
    if not implausible:
        return f"{disagreement}, where the fit is about as good."
    worse = f"worse by {state.ranking.compute_delta(implausible[0]):.1f} or more in {state.ranking.criterion_label}"
    if not plausible:
        return f"{disagreement}, where the fit is {worse}."
    return f"{disagreement}, where the fit is about as good, and under {format_list(implausible)}, where it is {worse}."


def _describe_significance(state: RegressionState, term: Term) -> str:
    names = state.ranking.ranked
    if others := _find_disagreeing_models(state, term, names):
        return _describe_disagreement(state, term, others)
    if not _is_significant(state, state.name, term):
        return f"{term.name} is significant under none of the {len(names)} models."
    changes_sign = any(find_sign_changes(state.best, model, term) for model in state.ranked.values())
    caveat = ", but not with the same signs" if changes_sign else ""
    return f"{term.name} is significant under every one of the {len(names)} models{caveat}."


def _describe_term_dependence(state: RegressionState, term: Term) -> str:
    significance = _describe_significance(state, term)
    if not (state.design.is_slope(term) and _is_standalone(state, term)):
        return significance
    slopes = [model.estimates[term.column_indices[0]] for model in state.ranked.values()]
    slope_range = format_range(min(slopes), max(slopes))
    return f"The slope of {term.name} runs from {slope_range} among the models. {significance}"


def describe_model_dependence(state: RegressionState) -> list[str]:
    """Describe how each effect depends on the model of the residuals."""
    if len(state.ranking.ranked) == 1:
        return []
    return [_describe_term_dependence(state, term) for term in state.design.formula.terms]


def _diagnose_discrete_response(state: RegressionState) -> list[Note]:
    if state.design.family:
        return []
    response, values = state.design.formula.response, np.unique(state.design.response)
    if len(values) == 2:
        return [BINARY_RESPONSE(response=response.text)]
    if (values == values.round()).all() and 0 <= values[0] < _SMALL_COUNT:
        return [COUNT_RESPONSE(response=response.text, least=float(values[0]), most=float(values[-1]))]
    return []


def collect_notes(state: RegressionState) -> tuple[Note, ...]:
    notes = [
        *state.design.notes,
        *_diagnose_discrete_response(state),
        *UnmeasuredRows(state.design).notes,
        *state.sensitivity_notes,
    ]
    notes += [*diagnose_few_origins(state), *diagnose_noisy_predictors(state)]
    notes += [note.with_prefix(f"The residuals under {state.name}") for note in state.best.notes]
    if state.best.coefficients["se"].isna().any():
        notes.append(NO_STANDARD_ERRORS(model=state.name))
    se_inflation = np.median([fit.uncertainty.se_inflation for fit in state.best.tree_fits])
    if not state.best.is_artifact and se_inflation > _MAX_SE_INFLATION:
        notes.append(WEAK_REGIMES(model=state.name))
    plausible = [name for name in state.ranking.ranked if _compute_adjusted_delta(state, name) <= _MAX_PLAUSIBLE_DELTA]
    for term in state.design.formula.terms:
        if others := _find_disagreeing_models(state, term, plausible):
            notes.append(DEPENDS_ON_MODEL(dissent=_format_disagreement(state, term, others)))
    return tuple(notes)


def format_data_line(state: RegressionState) -> str:
    design, first_fit = state.design, state.best.tree_fits[0]
    source = first_fit.fit.study.source
    tip_count = int(first_fit.fit.study.data.tree.is_tip[first_fit.basis.nodes].sum())
    incomplete_count = int((design.has_response & ~design.used).sum())
    counts = {
        "used": tip_count,
        "left out for lack of a predictor": incomplete_count,
        "without the response": len(source.tips) - tip_count - incomplete_count,
    }
    text = f"{len(source.tips):,} tips: {', '.join(format_counts(counts))}"
    if ancestor_count := state.best.n - tip_count:
        text += f"; {ancestor_count:,} sampled ancestor(s)"
    return text if len(state.nodes) == 1 else f"{text}; pooled over {len(state.nodes):,} trees"


def get_optimum_labels(fit: Fit) -> dict[str, str]:
    """Label each optimum of the residuals as a difference from the root's optimum, which is the intercept."""
    optima, root_optima = fit.problem.alphas_by_optimum, fit.problem.optima_at_root
    baseline = root_optima[0] if len(root_optima) == 1 else "Intercept"
    return {name: f"{name} - {baseline}" for name in optima if name != baseline}


def _format_model_line(state: RegressionState) -> str:
    fits = [regression.fit for regression in state.best.tree_fits]
    params = pd.DataFrame([fit.params for fit in fits]).mean()
    displayed = [name for name in params.index if name not in fits[0].problem.optima_at_root or params[name]]
    chosen = f", the best of {len(state.models)} by {state.ranking.criterion_label}" if len(state.models) > 1 else ""
    labels = get_optimum_labels(fits[0])
    values = ", ".join(f"{labels.get(name, name)} = {format_number(params[name])}" for name in displayed)
    return f"{state.name}{chosen}; {values}"


def format_test_table(table: pd.DataFrame) -> str:
    return table.rename_axis(None).to_string(
        formatters={"p_value": format_p_value}, float_format="{:.4g}".format, na_rep="-"
    )


def _list_slope_test_sections(state: RegressionState, against: float) -> list[Section]:
    slopes = [item for item in build_post_hoc_tables(state.best, against) if item.kind == "slopes"]
    if not slopes:
        warn(f"--against was not used, as {state.design.formula.text} has no predictor with a straight line.")
    return [Section([Preformatted(format_test_table(item.flat_table))], item.title) for item in slopes]


def list_summary_sections(state: RegressionState, r_squared: float, against: float | None) -> Iterator[Section]:
    best, description = state.best, describe_family(state.design)
    aicc = "undefined" if math.isnan(best.criteria.aicc) else f"{best.criteria.aicc:.2f}"
    lines = [
        f"  Data       {format_data_line(state)}",
        *([f"  Response   {description.coding}; {description.model}"] if description.model else []),
        f"  Residuals  {_format_model_line(state)}",
        f"  Fit        log-likelihood {best.log_likelihood:.4f}, k = {best.k}, AICc {aicc}, R² {r_squared:.3f}",
    ]
    yield Section(list(map(Preformatted, lines)), f"Regression {state.design.formula.text}")
    lines = [format_test_table(best.coefficients)]
    if not all(state.design.is_slope(term) for term in state.design.formula.terms):
        lines += [*describe_reference_levels(state), "", "F tests of the terms", format_test_table(best.terms)]
    lines += format_slope_lines(best, format_test_table)
    yield Section([*map(Preformatted, lines), Paragraph(description.table_caption)])
    yield Section([Paragraph(" ".join(describe_effects(state)))])
    if len(state.ranking.table) > 1:
        yield Section([Preformatted(str(state.ranking))])
    yield Section([Paragraph(" ".join(describe_model_dependence(state)))])
    yield build_note_section(collect_notes(state))
    yield build_other_model_section(state.ranking.describe_other_models(state.ranking.unranked))
    if against is not None:
        yield from _list_slope_test_sections(state, against)
