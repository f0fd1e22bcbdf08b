"""The sections of the report on several traits, and the output files."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dendropy_qbd._utils.formatting import (
    SIGNIFICANCE_LEVEL,
    format_count,
    format_list,
    format_number,
    format_p_clause,
    format_p_value,
)
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.trait.report.call import ScriptBuilder, format_arguments
from dendropy_qbd.analyses.trait.report.findings import format_half_life
from dendropy_qbd.analyses.trait.report.outputs import build_node_file, format_shift_frame
from dendropy_qbd.analyses.trait.report.shifts import build_shift_section, describe_shifts
from dendropy_qbd.analyses.trait.report.tables import (
    PAGEL_DESCRIPTIONS,
    build_fit_section,
    build_hypothesis_table,
    build_model_table,
    build_ranking_section,
)
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES
from dendropy_qbd.models.registry import WHITE
from dendropy_qbd.reporting.sections import (
    Block,
    DataTable,
    Figure,
    File,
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

from ..ancestors import compute_shift_evidence, get_regime_history
from ..curvature import has_exact_tests
from ..state import MultivariateState
from .methods import format_methods, get_base_name
from .summary import format_shared_value, get_correlation_title

if TYPE_CHECKING:
    from ..result import Multivariate

_MAX_COMPONENTS = 6
_MORPHOSPACE_HEIGHT = 150.0  # In millimetres.
_PARAMETER_DESCRIPTIONS = {
    "rate": "change in the log of the rates per unit time",
    "lambda": PAGEL_DESCRIPTIONS["lambda"],
    "switch": "changes of regime per lineage and unit time",
    "outlier_share": "fraction of the species that are outliers",
    "outlier_scale": "an outlier's further variance, over that which evolves in the height of the tree",
}


def _format_correlation(value: float) -> str:
    return format_cell(value, "z.3f")


def _format_interval(pair: pd.Series) -> str:
    return "–" if math.isnan(pair["lower"]) else f"{pair['lower']:z.3f} to {pair['upper']:z.3f}"


def _describe_pairs(pairs: pd.DataFrame, state: MultivariateState) -> str:
    """Describe the significant correlations, with a Bonferroni correction for the number of pairs."""
    tested = pairs.dropna(subset="p_value")
    if tested.empty:
        return "The correlations could not be tested."
    significant = tested[tested["p_value"] < SIGNIFICANCE_LEVEL / len(tested)]
    predictor_clause = "" if state.inputs.on is None else f" once {state.inputs.on.text} is allowed for"
    correction_note = f" This allows for testing {len(tested)} pairs (Bonferroni)." if len(tested) > 1 else ""
    singular_verb, plural_verb = ("varies", "vary") if state.name == WHITE else ("evolves", "evolve")
    if significant.empty:
        return f"No pair of traits clearly {singular_verb} together{predictor_clause}.{correction_note}"
    strongest = significant.iloc[int(significant["estimate"].abs().argmax())]
    names = f"{strongest['trait_a']} and {strongest['trait_b']}"
    size = f"{strongest['estimate']:z.3f} (95% interval {_format_interval(strongest)})"
    claim = f"clearly {plural_verb} together{predictor_clause}"
    if len(significant) == 1:
        return f"The traits {names} {claim}, with a correlation of {size}.{correction_note}"
    return f"{len(significant)} pairs of traits {claim}. The strongest is {names}, at {size}.{correction_note}"


def _build_correlation_section(state: MultivariateState) -> Section:
    pairs, rows = state.correlations, []
    for _, pair in pairs.iterrows():
        estimate, p_value = _format_correlation(pair["estimate"]), format_p_value(pair["p_value"])
        rows.append([pair["trait_a"], pair["trait_b"], estimate, _format_interval(pair), p_value])
    scaled = "" if has_exact_tests(state.best) else ", scaled to their errors from the curvature of the likelihood"
    subject = "the species' values" if state.name == WHITE else "the changes along the branches"
    return Section(
        [
            Table(["Trait", "With", "Correlation", "95% interval", "p"], rows, range(2, 5)),
            Paragraph(f"Of {subject}, under {state.name}. Each p is for its pair alone.", "aside"),
        ],
        get_correlation_title(state),
        "correlations",
        finding=_describe_pairs(pairs, state),
        method=f"Correlations are those of the rate matrix, with t tests and 95% intervals from Fisher's z{scaled}.",
        call="correlations = fit.correlations",
    )


def _build_rate_section(state: MultivariateState) -> Section:
    fit, labels = state.best, list(map(state.inputs.format_trait, state.inputs.sample.traits))
    rows = [[label, *map(format_number, rates)] for label, rates in zip(labels, fit.params.rates, strict=True)]
    if fit.problem.has_noise:
        rows.append(["Noise at the tips (sd)", *map(format_number, np.sqrt(fit.params.noise))])
    footnote = "The variance that each trait gains per unit time, and the covariances. Time is in the tree's units."
    if fit.problem.name == WHITE:
        footnote = "Under White these are the variances and covariances among species. They do not depend on time."
    elif get_base_name(fit.problem.name) == "EB":
        footnote += " These are the rates at the root."
    elif state.posterior.multipliers is not None:
        footnote += " Each regime has this matrix times its multiplier."
    blocks: list[Block] = [build_numeric_table(["", *labels], rows), Paragraph(footnote, "aside")]
    return Section(blocks, "The rate matrix", "rates", call="rates = fit.rate_matrix")


def _describe_parameter(name: str, value: float) -> str:
    if name == "alpha":
        return f"attraction towards the optimum; half-life {format_half_life(value)}"
    if name.startswith("multiplier_"):
        return f"multiple of the rate matrix in regime {name.removeprefix('multiplier_')}"
    return _PARAMETER_DESCRIPTIONS.get(name, "")


def _build_shared_section(state: MultivariateState) -> Section:
    fit = state.best
    rows = [[name, format_shared_value(fit, name), _describe_parameter(name, fit.shared[name])] for name in fit.shared]
    table = Table(["Parameter", "Value", "Meaning"], rows, range(1, 2))
    return Section([table], "What the traits share", "shared")


def _build_pca_section(state: MultivariateState) -> Section:
    components = state.compute_pca()
    fractions = components.variance.head(_MAX_COMPONENTS)
    rows = [["Proportion of variance", *(f"{fraction:.1%}" for fraction in fractions)]]
    rows += [
        [str(trait), *map(_format_correlation, loadings)]
        for trait, loadings in components.loadings[fractions.index].iterrows()
    ]
    footnote = (
        "Below each proportion are the component's correlations with the traits. The components are those of the "
        "rate matrix, so they depend on the traits' units. Where those differ, use pca(correlation=True)."
    )
    return Section(
        [build_numeric_table(["", *fractions.index], rows), Paragraph(footnote, "aside")],
        "Principal components",
        "components",
        method="Phylogenetic principal components are the eigenvectors of the rate matrix (Revell 2009).",
        call="components = fit.pca()",
    )


def _describe_terms(terms: pd.DataFrame) -> str:
    def format_terms(selected: pd.Series) -> str:
        return format_list(f"{name} ({format_p_clause(p_value)})" for name, p_value in selected.items())

    p_values, sentences = terms["p_value"], []
    if len(significant := p_values[p_values < SIGNIFICANCE_LEVEL]):
        sentences.append(f"The traits, taken together, vary with {format_terms(significant)}.")
    if len(nonsignificant := p_values[p_values >= SIGNIFICANCE_LEVEL]):
        sentences.append(f"There is no clear evidence that the traits vary with {format_terms(nonsignificant)}.")
    if len(untested := p_values[p_values.isna()]):
        sentences.append(f"There are too few species to test {format_count(len(untested), 'term')}.")
    return " ".join(sentences)


def _build_manova_section(state: MultivariateState) -> Section:
    terms, rows = state.terms, []
    for name, row in terms.iterrows():
        statistics = map(format_number, row[["wilks", "statistic"]])
        rows.append([str(name), f"{row['df']:.0f}", *statistics, format_p_value(row["p_value"])])
    source = "at the fitted covariance" if has_exact_tests(state.best) else "from the likelihood ratio"
    return Section(
        [
            build_numeric_table(["Term", "Degrees of freedom", "Wilks' Λ", "F", "p"], rows),
            Paragraph("Whether each term goes with any of the traits, beside the other terms.", "aside"),
        ],
        "Phylogenetic MANOVA",
        "terms",
        finding=_describe_terms(terms),
        method=f"Terms have tests of type II, by Wilks' Λ {source}, and Rao's F approximation.",
        call="terms = fit.terms",
    )


def _list_estimate_sections(state: MultivariateState) -> Iterator[Section]:
    has_pairs = len(state.inputs.sample.traits) > 1
    if has_pairs:
        yield _build_correlation_section(state)
    if not state.terms.empty:
        yield _build_manova_section(state)
    yield _build_rate_section(state)
    if state.best.shared:
        yield _build_shared_section(state)
    if has_pairs:
        yield _build_pca_section(state)


def _format_data_line(state: MultivariateState) -> str:
    inputs, sample = state.inputs, state.inputs.sample
    on = "" if inputs.on is None else f", on {inputs.on.text}"
    traits = format_list(map(inputs.format_trait, sample.traits))
    return f"{traits}{on}: {sample.value_count:,} values of {sample.species_count:,} species."


def _format_call(state: MultivariateState) -> str:
    """Return code that assigns the fit to `fit`.

    It names the models even if they were the defaults, which may change.
    """
    inputs, sample, arguments = state.inputs, state.inputs.sample, state.arguments
    script = ScriptBuilder(
        {"tree": f"the tree, of {len(inputs.source.tips):,} tips", "traits": "the table, by taxon, untransformed"}
    )
    keywords = {"model": repr([*state.fits, *state.failures]), "columns": repr(list(sample.traits))}
    if inputs.on is not None:
        keywords["on"] = repr(inputs.on.text)
    if transforms := {trait: name for trait, name in inputs.transforms.items() if name}:
        keywords["transform"] = repr(transforms)
    if arguments.has_errors_by_trait:
        keywords["se"] = script.add_variable("se", "the standard errors, by trait")
    elif arguments.se is not None:
        keywords["se"] = repr(arguments.se)
    if sample.painting is not None:
        keywords["regimes"] = script.add_variable("regimes", f"the Regimes {list(sample.painting.names)!r}")
    if arguments.missing is not None:
        keywords["missing"] = repr(list(arguments.missing) or "none")
    return script.render_script(f"fit = qbd.multivariate{format_arguments(['tree', 'traits'], keywords)}")


def _list_figures(fit: Multivariate) -> list[Figure]:
    state = get_state(fit)
    traits, tip_count = state.inputs.sample.traits, len(state.inputs.source.tips)
    if len(traits) < 2:
        return []
    axes, space = (traits, "the two traits") if len(traits) == 2 else (("PC1", "PC2"), "the first two components")
    caption = f"The tree in the space of {space}, with each node at its estimate under {state.name}."
    if state.inputs.on is not None:
        caption += f" The traits are adjusted for {state.inputs.on.text}."
    return [
        Figure("phylomorphospace", partial(plot.phylomorphospace, fit, *axes), caption, tip_count, _MORPHOSPACE_HEIGHT),
        Figure("correlations", partial(plot.correlations, fit), f"{get_correlation_title(state)} under {state.name}."),
    ]


def list_report_sections(fit: Multivariate) -> Iterator[Section]:
    state = get_state(fit)
    sections = list(_list_estimate_sections(state))
    ranking, trait_count = state.ranking, len(state.inputs.sample.traits)
    hypotheses = {name: state.fits[name].problem.hypothesis for name in ranking.ranked}
    if hypotheses[state.name] == HIDDEN_REGIMES and (shifts := compute_shift_evidence(state)):
        shift_section = build_shift_section(shifts, state.name)
        sections.append(shift_section._replace(finding=describe_shifts(shifts), call="shifts = fit.shifts()"))
    models = build_model_table(ranking.table, ranking.criterion, state.fits)
    if len(state.fits) > 1:
        headline = state.verdict.sentence
        hypothesis_table = build_hypothesis_table(hypotheses, state.verdict.weights)
        model_section = build_ranking_section(models, hypothesis_table, state.name)
    else:
        headline = f"These results are under {state.name}, which was compared with no other model."
        model_section = build_fit_section(models)
    other_model_notes = ranking.collect_notes(name for name in ranking.table.index if name != state.name)
    yield Section([Title(f"The evolution of {format_count(trait_count, 'trait')}", _format_data_line(state))])
    yield build_finding_section([headline], [section.finding for section in sections], state.all_notes)
    yield model_section
    yield build_note_section(state.all_notes, other_model_notes)
    yield from sections
    yield Section(_list_figures(fit))
    yield build_method_section(format_methods(state, [section.method for section in sections]))
    yield build_call_section(_format_call(state), *(section.call for section in sections))


def list_output_files(fit: Multivariate) -> Iterator[FileBlock]:
    state, components = get_state(fit), fit.pca()
    indexed_tables = {
        "comparison": fit.table,
        "estimates": fit.estimates,
        "rate_matrix": fit.rate_matrix,
        "components": components.variance.to_frame(),
        "loadings": components.loadings,
        "scores": components.scores,
    }
    if state.inputs.on is not None:
        indexed_tables["terms"] = fit.terms
    clades = build_clade_table(state.inputs.source, state.inputs.sample.tree)
    yield File("ancestors.nex", fit.write)
    yield from (DataTable(name, table.reset_index(allow_duplicates=True)) for name, table in indexed_tables.items())
    yield DataTable("correlations", fit.correlations)
    yield build_node_file("ancestors", fit.ancestral_states(), clades)
    if get_regime_history(state) is not None:
        yield DataTable("shifts", format_shift_frame(fit.shifts()))
    if state.posterior.multipliers is not None:
        yield build_node_file("rates", fit.rates(), clades.drop(columns="age"))
    yield from _list_figures(fit)
