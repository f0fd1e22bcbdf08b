"""The sections of the summary, the report and the output files of a comparison, on one tree or on a sample."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

import pandas as pd

from dendropy_qbd._utils.formatting import format_count, format_list
from dendropy_qbd._utils.notes.comparison import LOG_SCALE_PREFERRED, LOG_SCALE_SELECTED
from dendropy_qbd._utils.notes.note import exclude_reported_kinds
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.data.root import resolve_root
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.models.driven import CORRELATED
from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES, JUMPS, OUTLYING_DIFFUSION
from dendropy_qbd.reporting.result import OutputOptions
from dendropy_qbd.reporting.sections import (
    Block,
    DataTable,
    Figure,
    FileBlock,
    Paragraph,
    Preformatted,
    Section,
    Title,
    build_call_section,
    build_finding_section,
    build_method_section,
    build_note_section,
    build_numeric_table,
    build_other_model_section,
    format_cell,
)
from dendropy_qbd.reporting.text import build_field_section
from dendropy_qbd.selection.evidence import CLEAR_ODDS, ODDS_AMONG_PEERS
from dendropy_qbd.selection.ranking import CRITERIA, Ranking, format_ranking_table
from dendropy_qbd.selection.trait_policy import EQUIVALENCE_DELTA
from dendropy_qbd.selection.verdict import get_hypothesis_term
lazy from dendropy_qbd import plot

from ..trait.report import outputs as fit_outputs
from ..trait.report.call import create_script, format_compare_call, format_models, format_result_call
from ..trait.report.methods import REFERENCE, format_methods
from ..trait.report.summary import describe_data, get_assumption_field, get_grid_field, list_estimate_sections
from ..trait.report.tables import build_hypothesis_table, build_model_table, build_ranking_section
from ..tree_samples import report as sample_report
from ..tree_samples.result import SampleMetadata, TreeSample, get_sample_metadata

if TYPE_CHECKING:
    from .result import Comparison, TreeComparison
    from .tree_sample import SampleComparison

LOG_SCALE_SUFFIX = " (logarithms were taken automatically)"
_REPORTED_PREFIX = "To report: "
_FIGURE_MARGINS, _HEIGHT_PER_MODEL = 22.0, 6.0  # In millimetres.


def _describe_selected_scale(comparison: Comparison) -> str:
    """Return the suffix for the first line of a summary: empty unless the log scale was selected automatically."""
    is_selected = any(note.kind == LOG_SCALE_SELECTED for note in comparison.notes)
    return LOG_SCALE_SUFFIX if is_selected else ""


def _split_notes(comparison: Comparison, model_notes: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the notes that precede the verdict, as it may be an artifact of what they describe, and the others."""
    cautions: list[str] = [note for note in comparison.notes if note.kind in (LOG_SCALE_PREFERRED, LOG_SCALE_SELECTED)]
    return cautions, [*(note for note in comparison.notes if note not in cautions), *model_notes]


def _list_other_models(comparison: Comparison) -> list[str]:
    return [name for name in comparison.table.index if name != comparison.verdict.model]


def _list_verdict_sections(comparison: Comparison, model_notes: Sequence[str], weight_label: str) -> Iterator[Section]:
    cautions, notes = _split_notes(comparison, model_notes)
    yield from (Section([Paragraph(text)]) for text in (*cautions, comparison.verdict.sentence))
    weights = comparison.verdict.weights.rename(get_hypothesis_term)
    lines = [f"  {weight:.3f}  {hypothesis}" for hypothesis, weight in weights.items()]
    yield Section(list(map(Preformatted, lines)), f"{weight_label} of the hypotheses, each with the same prior")
    yield build_note_section(notes)


def list_summary_sections(comparison: TreeComparison, ranking: Ranking, options: OutputOptions) -> Iterator[Section]:
    study, model = get_state(comparison).study, comparison.verdict.model
    root = resolve_root(study.data, has_optima=False, on_grid=not study.options.exact)
    fields = {"Data": describe_data(study), **get_grid_field(study, on_grid=not study.options.exact)}
    title = f"Models for {study.trait_label}, ranked by {ranking.criterion_label}{_describe_selected_scale(comparison)}"
    yield build_field_section(title, fields | get_assumption_field(study, root))
    yield Section([Preformatted(str(ranking))])
    yield from _list_verdict_sections(comparison, ranking.collect_notes([model]), "Weights")
    yield build_other_model_section(ranking.describe_other_models(_list_other_models(comparison)))
    if options.is_command:
        yield from list_estimate_sections(get_fit(comparison[model]), _REPORTED_PREFIX)


def format_comparison_call(comparison: TreeComparison) -> str:
    """Return code that assigns `comparison` to the variable `comparison`.

    Prefitted results come first, each with its options. `compare` adds the baselines again.
    """
    study, prefitted, baselines, keeps_scale = get_state(comparison)
    script = create_script(study)
    requested = comparison.table.index.drop([baseline.name for baseline in baselines])
    statements: list[str] = []
    models, fits = {}, []
    for name in requested:
        if name in prefitted:
            models[name] = f"result_{len(statements) + 1}"
            statements.append(format_result_call(script, get_fit(comparison[name]), models[name]))
        elif name in comparison:
            fits.append(get_fit(comparison[name]))
            models[name] = script.format_model(fits[-1])
        else:
            models[name] = script.format_failed_model(name)
    is_renamed = any(comparison[name].name != name for name in requested if name in comparison)
    models_text = format_models(models, with_names=is_renamed)
    call = format_compare_call(script, study, models_text, fits, keeps_scale=keeps_scale)
    return script.render_script("\n".join([*statements, f"comparison = {call}"]))


def describe_verdict_rule(criterion: str) -> str:
    return (
        f"We ranked the models by {criterion}, and averaged the Akaike weights of those that "
        f"state one hypothesis. We kept the simplest hypothesis that no other outweighed {CLEAR_ODDS} times "
        f"({ODDS_AMONG_PEERS} times, between two that each depart from diffusion in one way)."
    )


def _describe_selection(comparison: TreeComparison, fits: dict[str, Fit]) -> list[str]:
    sentences = []
    if failed := [name for name in comparison.table.index if name not in comparison]:
        sentences.append(f"We could not fit {format_list(failed)}.")
    criterion = CRITERIA[comparison.criterion]
    sentences += [
        describe_verdict_rule(criterion),
        f"Of its models within {EQUIVALENCE_DELTA:g} of the lowest {criterion}, "
        "we preferred one whose parameters the data bound.",
    ]
    if any(fit.hypothesis == OUTLYING_DIFFUSION for fit in fits.values()):
        sentences.append(f"Outliers had to outweigh each simpler hypothesis the full {CLEAR_ODDS} times.")
    if {JUMPS, HIDDEN_REGIMES} <= {fit.hypothesis for fit in fits.values()}:
        sentences.append(f"Hidden regimes had to outweigh jumps {ODDS_AMONG_PEERS} times.")
    for baseline in get_state(comparison).baselines:
        scale = ", fitted to the logarithms and scored in the trait's own units" if baseline.is_log_scale else ""
        sentences.append(f"We added {baseline.name} as a baseline{scale}.")
    if any(note.kind == LOG_SCALE_SELECTED for note in comparison.notes):
        sentences.append("We chose the log scale because it fitted clearly better than the untransformed values.")
    if not comparison.verdict.is_settled:
        sentences.append(f"No winner could be named, so the choice of {comparison.verdict.model} is provisional.")
    if any(fit.depends_on_ties for fit in fits.values()):
        sentences.append("A model that depended on tied values was excluded where another stated its hypothesis.")
    if any(fit.problem.model_name == CORRELATED for fit in fits.values()):
        sentences.append(f"For that, {CORRELATED} was credited with the effect of the trait's grid on Brownian motion.")
    return sentences


def format_comparison_methods(comparison: TreeComparison) -> str:
    model, fits = comparison.verdict.model, {name: get_fit(comparison[name]) for name in comparison}
    return format_methods(model, fits[model], fits, _describe_selection(comparison, fits))


def _build_figure(comparison: Comparison) -> Figure:
    caption = "How far each model lies behind the first, and its weight."
    height = _FIGURE_MARGINS + _HEIGHT_PER_MODEL * len(comparison.table)
    return Figure("comparison", partial(plot.comparison, comparison), caption, height=height)


def list_report_sections(comparison: TreeComparison, ranking: Ranking, options: OutputOptions) -> Iterator[Section]:
    """List the sections. The parameters, ancestors and shifts are those of the verdict's model."""
    verdict, model = comparison.verdict, comparison.verdict.model
    study, page = get_fit(comparison[model]).study, fit_outputs.FitPage(comparison[model], model, options)
    cautions, notes = _split_notes(comparison, ranking.collect_notes([model]))
    details = " ".join(sentence for sentence in page.describe_findings() if sentence not in verdict.sentence)
    models = build_model_table(comparison.table, comparison.criterion, comparison)
    hypotheses = {name: get_fit(comparison[name]).hypothesis for name in comparison}
    yield Section([Title(f"Models for {study.trait_label}", describe_data(study))])
    yield build_finding_section([verdict.sentence], [details], notes, cautions)
    yield build_ranking_section(models, build_hypothesis_table(hypotheses, verdict.weights), model)
    yield from page.list_check_sections()
    yield build_note_section(notes, ranking.collect_notes(_list_other_models(comparison)))
    yield from page.list_history_sections(_build_figure(comparison))
    yield build_method_section(format_comparison_methods(comparison), REFERENCE)
    result_call = f"result = comparison[{model!r}]"
    yield build_call_section(format_comparison_call(comparison), result_call, *page.list_check_calls())


def _list_comparison_files(comparison: Comparison, clades: pd.DataFrame) -> Iterator[FileBlock]:
    yield DataTable("comparison", comparison.table.reset_index())
    yield fit_outputs.build_node_file("averaged_ancestors", comparison.ancestral_states(), clades)
    yield _build_figure(comparison)


def list_output_files(comparison: Comparison, options: OutputOptions) -> Iterator[FileBlock]:
    result = comparison[comparison.verdict.model]
    study = get_fit(result).study
    yield from _list_comparison_files(comparison, build_clade_table(study.source, study.data.tree))
    yield from fit_outputs.list_output_files(result, options)


def _get_reported_sample(comparison: SampleComparison) -> tuple[TreeSample, SampleMetadata]:
    sample = cast(TreeSample, comparison[comparison.verdict.model])
    return sample, get_sample_metadata(sample)


def _list_reported_notes(comparison: SampleComparison) -> list[str]:
    model = comparison.verdict.model
    return [note.with_prefix(model) for note in exclude_reported_kinds(comparison[model].notes, comparison.notes)]


def _get_other_model_notes(comparison: SampleComparison) -> dict[str, str]:
    return {name: note for name in _list_other_models(comparison) if (note := comparison.table["note"][name])}


def list_sample_summary_sections(
    comparison: SampleComparison, metadata: SampleMetadata, options: OutputOptions
) -> Iterator[Section]:
    study, unit = metadata.first_study, metadata.unit
    size = format_count(len(comparison.by_tree.index.unique("tree")), unit)
    order = f"ranked by mean {CRITERIA[comparison.criterion]} weight{_describe_selected_scale(comparison)}"
    remark = f"Means over the {unit}s, and the fraction of them on which the model is the one to report."
    yield build_field_section(f"Models for {study.trait_label} on {size}, {order}", {"Data": describe_data(study)})
    yield Section([Preformatted(format_ranking_table(comparison.table, comparison.criterion)), Paragraph(remark)])
    yield from _list_verdict_sections(comparison, _list_reported_notes(comparison), "Mean weights")
    if names := list(_get_other_model_notes(comparison)):
        yield build_other_model_section([f"The notes on {format_list(names)} are in the column 'note' of the table."])
    if options.is_command:
        yield from sample_report.list_estimate_sections(*_get_reported_sample(comparison), _REPORTED_PREFIX)


def _build_sample_ranking_section(comparison: SampleComparison, unit: str) -> Section:
    columns = ["Model", "Mean log-likelihood", f"Mean Δ{CRITERIA[comparison.criterion]}", "Mean weight", "Share"]
    formats = {"log_likelihood": ".2f", "delta": ".2f", "weight": ".3f", "share": ".2f"}
    rows = [
        [str(name), *(format_cell(row[column], format_spec) for column, format_spec in formats.items())]
        for name, row in comparison.table.iterrows()
    ]
    weights = [[get_hypothesis_term(str(key)), f"{weight:.3f}"] for key, weight in comparison.verdict.weights.items()]
    blocks: list[Block] = [
        build_numeric_table(columns, rows, "models"),
        Paragraph(f"Share: of the {unit}s, those on which the model is the one to report.", "aside"),
        build_numeric_table(["Hypothesis", "Mean weight"], weights, "hypotheses"),
    ]
    return Section(blocks, "The models")


def list_sample_report_sections(comparison: SampleComparison) -> Iterator[Section]:
    sample, metadata = _get_reported_sample(comparison)
    model, study, _, unit = metadata
    cautions, notes = _split_notes(comparison, _list_reported_notes(comparison))
    details = [sample_report.describe_sample(sample, metadata)]
    yield Section([Title(f"Models for {study.trait_label}, on a sample of {unit}s", describe_data(study))])
    yield build_finding_section([comparison.verdict.sentence], details, notes, cautions)
    yield _build_sample_ranking_section(comparison, unit)
    yield sample_report.build_parameter_section(sample, metadata, f"the estimates of {model}")
    yield build_note_section(notes, [f"{name}: {note}" for name, note in _get_other_model_notes(comparison).items()])
    yield Section([sample_report.build_ancestor_figure(sample, metadata)])
    yield build_method_section(
        f"On each {unit} we compared {format_list(comparison)} by {CRITERIA[comparison.criterion]}, and chose a "
        "model of the simplest hypothesis that no other clearly beat. We report the model most often chosen for "
        f"the hypothesis most often chosen. {sample_report.format_methods(sample, metadata)}"
    )


def list_sample_output_files(comparison: SampleComparison) -> Iterator[FileBlock]:
    sample, metadata = _get_reported_sample(comparison)
    yield from _list_comparison_files(comparison, build_clade_table(metadata.target, metadata.target.to_flat_tree()))
    yield DataTable("comparison_by_tree", comparison.by_tree.reset_index())
    yield from sample_report.list_output_files(sample, metadata)
