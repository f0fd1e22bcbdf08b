"""The sections of the report on a fit, and its output files."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from dendropy_qbd._utils.errors import LimitError, ModelError, QBDError
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.inference.driver_effects import has_effect_curve
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.rates import has_variable_rates
from dendropy_qbd.reporting.result import OutputOptions
from dendropy_qbd.reporting.sections import (
    Block,
    DataTable,
    Figure,
    File,
    FileBlock,
    Message,
    Paragraph,
    Section,
    Title,
    TreeView,
    build_call_section,
    build_finding_section,
    build_method_section,
    build_note_section,
)
lazy from dendropy_qbd import plot

from .call import format_call
from .checks import Checks, Intervals, build_adequacy_frame, build_adequacy_section, get_checks
from .findings import describe_fit
from .methods import REFERENCE, format_methods
from .shifts import build_shift_section, describe_shifts, try_shift_evidence
from .summary import describe_data
from .tables import build_fit_section, build_fit_table, build_parameter_frame, build_parameter_table, describe_intervals
lazy from .tree_data import build_tree_data

if TYPE_CHECKING:
    from ..result import FitResult


def _try_intervals(checks: Checks) -> tuple[Intervals | None, str]:
    """Return the intervals and a message on their reliability, or None and the reason."""
    try:
        return checks.intervals, describe_intervals(checks.intervals, get_fit(checks.result))
    except QBDError as error:
        return None, f"There are no intervals. {error}"


class FitPage:
    """The parts of a report that describe one fit, alone or as the model `name` of a comparison."""

    def __init__(self, result: FitResult, name: str, options: OutputOptions) -> None:
        self._result, self._name, self._fit = result, name, get_fit(result)
        self._checks = get_checks(result, options)
        self._shifts, self._shift_message = try_shift_evidence(self._fit)
        self._intervals, self._interval_message = _try_intervals(self._checks)
        self._adequacy = build_adequacy_section(self._checks, f"Could {name} have made these data?")

    def describe_findings(self) -> list[str]:
        """Return sentences on the fit, headline first."""
        sentences = describe_fit(self._fit, self._name)
        if self._shifts is not None:
            sentences.append(describe_shifts(self._shifts))
        if self._adequacy.finding:
            sentences.append(self._adequacy.finding)
        return sentences

    def list_check_sections(self) -> Iterator[Section]:
        transform = self._fit.study.options.transform
        scale = f"Values are on the {transform} scale. " if transform else ""
        blocks: list[Block] = [
            build_parameter_table(self._fit, self._intervals)._replace(id="parameters"),
            Paragraph(f"{scale}Time is in the units of the tree's branch lengths.", "aside"),
            Paragraph(self._interval_message, "aside", "on-intervals"),
        ]
        yield Section(blocks, f"Parameters of {self._name}")
        yield self._adequacy

    def list_history_sections(self, *leading_figures: Figure) -> Iterator[Section]:
        if self._shifts is not None:
            yield build_shift_section(self._shifts, self._name, self._fit.study.options.transform)
        if self._shift_message:
            yield Section([Paragraph(self._shift_message, "aside", "no-shifts")])
        if self._result.log_likelihood > -math.inf:
            view = TreeView(build_tree_data(self._fit, self._shifts), self._name)
            yield Section([view], "Explore the tree", "explorer")
            yield Section([*leading_figures, *self._list_figures()], "Figures")

    def _list_figures(self) -> list[Figure]:
        fit, has_shifts, infers_regimes = self._fit, self._shifts is not None, self._fit.problem.infers_regimes
        trait, model_clause = fit.study.records.name, f"under {self._result.name}"
        captions: dict[Callable[..., object], str] = {}
        if has_effect_curve(fit):
            captions[plot.driver] = f"What the driver does {model_clause}, and the data."
        captions[plot.ancestral_tree] = f"Estimates of {trait} along the tree, {model_clause}."
        if fit.study.painting is not None:
            captions[plot.regimes] = "The painted regimes."
        if infers_regimes:
            captions[plot.phase_tree] = f"The likeliest regime along the tree, {model_clause}."
        if has_shifts:
            event = "the trait jumped" if fit.problem.has_jumps else "the regime changed"
            captions[plot.shifts] = f"The evidence that {event} on each branch, {model_clause}."
        if has_variable_rates(fit) and (has_shifts or not infers_regimes):  # Hidden rates need the work of shifts.
            captions[plot.rates] = f"The mean rate of evolution on each branch, {model_clause}."
        captions[plot.phenogram] = f"Estimates of {trait} through time, {model_clause}."
        return [
            Figure(draw.__name__, partial(draw, self._result), caption, len(fit.study.source.tips))
            for draw, caption in captions.items()
        ]

    def list_check_calls(self) -> Iterator[str]:
        """Yield the lines of code for the tables that need further computation."""
        if self._checks.calibration is not None:
            replicates, seed, _ = self._checks.calibration
            yield f"intervals = result.intervals(calibrated=True, replicates={replicates}, rng={seed!r})"
        elif self._intervals is not None:
            is_curvature = self._intervals.method == "curvature"
            yield "errors = result.standard_errors()" if is_curvature else "intervals = result.intervals()"
        yield self._adequacy.call


def list_report_sections(result: FitResult, options: OutputOptions) -> Iterator[Section]:
    fit, page = get_fit(result), FitPage(result, result.name, options)
    headline, *details = page.describe_findings()
    yield Section([Title(f"{result.name} for {fit.study.trait_label}", describe_data(fit.study))])
    yield build_finding_section([headline], [" ".join(details)], result.notes, cautions=fit.scale_notes)
    yield build_fit_section(build_fit_table(result))
    yield from page.list_check_sections()
    yield build_note_section(result.notes)
    yield from page.list_history_sections()
    yield build_method_section(format_methods(result.name, fit), REFERENCE)
    yield build_call_section(format_call(result), *page.list_check_calls())


def build_node_file(name: str, nodes: pd.DataFrame, clades: pd.DataFrame) -> DataTable:
    """Join `nodes` to `clades`, with preorder indices in place of the node objects."""
    return DataTable(name, nodes.assign(node=nodes.index).join(clades))


def format_shift_frame(shifts: pd.DataFrame) -> pd.DataFrame:
    names = {end: shifts[end].map(str, na_action="ignore") for end in ("from", "to")}  # Or 1 is written as 1.0.
    return shifts.assign(node=shifts.index, **names)


def try_data_table(name: str, build_frame: Callable[[], pd.DataFrame]) -> DataTable | Message:
    """Return the table, or a message on why the model or a limit rules it out."""
    try:
        return DataTable(name, build_frame())
    except (ModelError, LimitError) as error:
        return Message(f"There is no {name}.csv. {error}")


def _list_history_files(result: FitResult) -> Iterator[FileBlock]:
    fit = get_fit(result)
    has_regimes, clades = len(fit.problem.phase_labels) > 1, build_clade_table(fit.study.source, fit.study.data.tree)
    yield File("ancestors.nex", result.write)
    yield build_node_file("ancestors", result.ancestral_states(), clades)
    figures: dict[str, Callable[..., object]] = {
        "ancestors": plot.ancestral_tree,
        "phenogram": plot.phenogram,
        "histogram": plot.histogram,
    }
    if has_regimes:
        figures["phases"] = plot.phase_tree
    if has_regimes or fit.problem.has_jumps:
        yield (shifts := try_data_table("shifts", lambda: format_shift_frame(result.shifts())))
        if isinstance(shifts, DataTable):
            figures["shifts"] = plot.shifts
    if has_variable_rates(fit) and ("shifts" in figures or not has_regimes):
        yield build_node_file("rates", result.rates(), clades.drop(columns="age"))
        figures |= {"rates": plot.rates, "rate_through_time": plot.rate_through_time}
    if has_effect_curve(fit):
        figures["driver"] = plot.driver
    yield from (Figure(name, partial(draw, result)) for name, draw in figures.items())


def list_output_files(result: FitResult, options: OutputOptions) -> Iterator[FileBlock]:
    checks = get_checks(result, options)
    parameters, interval_note = build_parameter_frame(checks)
    yield DataTable("parameters", parameters)
    yield DataTable("starts", result.starts)
    if options.adequacy:
        yield DataTable("adequacy", build_adequacy_frame(checks))
    yield try_data_table("influence", lambda: result.influence().reset_index(allow_duplicates=True))
    yield from _list_history_files(result)
    if inadequacy := build_adequacy_section(checks, title="").finding:
        yield Message(inadequacy)
    if interval_note:
        yield Message(interval_note)


def _format_titled_table(title: str, table: pd.DataFrame) -> str:
    return f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format, na_rep='-')}"


def list_check_texts(result: FitResult, options: OutputOptions) -> Iterator[str | Message]:
    """Yield what a command prints for `options.calibration` and `options.adequacy`."""
    checks = get_checks(result, options)
    if options.calibration:
        table, interval_note = build_parameter_frame(checks)
        if interval_note:
            yield Message(interval_note)
        yield _format_titled_table("Calibrated 95% intervals", table.drop(columns="interval").dropna(axis=1, how="all"))
    if options.adequacy:
        title = f"Adequacy of {result.name}: a small p_value means that it misses that feature"
        yield _format_titled_table(title, build_adequacy_frame(checks))
