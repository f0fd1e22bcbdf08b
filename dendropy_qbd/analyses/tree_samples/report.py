"""The sections of the summary, the report and the output files of a sample of trees."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from dendropy_qbd._utils.formatting import format_count, format_number, format_range
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.reporting.sections import (
    DataTable,
    Figure,
    File,
    FileBlock,
    Paragraph,
    Preformatted,
    Section,
    Table,
    Title,
    build_finding_section,
    build_method_section,
    build_note_section,
)
from dendropy_qbd.reporting.text import build_field_section
lazy from dendropy_qbd import plot

from ..trait.report.outputs import build_node_file
from ..trait.report.summary import describe_data

if TYPE_CHECKING:
    from .result import SampleMetadata, TreeSample


def _compute_parameter_quantiles(table: pd.DataFrame) -> pd.DataFrame:
    """Compute each parameter's `median` over the trees, and its 2.5% (`lower`) and 97.5% (`upper`) quantiles."""
    params = table.iloc[:, 1 : list(table.columns).index("root_mean")]
    return params.quantile([0.5, 0.025, 0.975]).T.set_axis(["median", "lower", "upper"], axis=1)


def _count_fits(sample: TreeSample) -> int:
    return int(sample.table["log_likelihood"].count())


def format_sample_size(sample: TreeSample, metadata: SampleMetadata) -> str:
    return f"{_count_fits(sample)} of {format_count(len(sample.table), metadata.unit)}"


def list_estimate_sections(sample: TreeSample, metadata: SampleMetadata, title_prefix: str = "") -> list[Section]:
    model, study, _, unit = metadata
    fields, root = {"Data": describe_data(study)}, sample.ancestral_states().iloc[0]
    if root["support"]:
        interval = format_range(root["lower"], root["upper"])
        fields["Root"] = f"pooled median {format_number(root['median'])}, 95% HPD {interval}"
    quantiles = _compute_parameter_quantiles(sample.table)
    ranges = {f"95% of the {unit}s": list(map(format_range, quantiles["lower"], quantiles["upper"], strict=True))}
    table = quantiles[["median"]].assign(**ranges).to_string(float_format=format_number)
    scale = f" on the {study.options.transform} scale" if study.options.transform else ""
    caveat = f"The ranges hold the uncertainty of the {unit} alone, and not the error of the estimates."
    title = f"{title_prefix}{model} for {study.trait_label}, on {format_sample_size(sample, metadata)}"
    return [
        build_field_section(title, fields),
        Section([Preformatted(table), Paragraph(caveat)], f"Parameters{scale}."),
    ]


def describe_sample(sample: TreeSample, metadata: SampleMetadata) -> str:
    sentence = f"{metadata.model} was fitted to {format_count(_count_fits(sample), metadata.unit)}."
    root = sample.ancestral_states().iloc[0]
    if not root["support"]:
        return sentence
    return (
        f"{sentence} Over all of them, {metadata.first_study.records.name} at the root is estimated at "
        f"{format_number(root['median'])} (95% HPD {format_range(root['lower'], root['upper'])})."
    )


def build_parameter_section(sample: TreeSample, metadata: SampleMetadata, subject: str = "the estimates") -> Section:
    unit, transform = metadata.unit, metadata.first_study.options.transform
    quantiles = _compute_parameter_quantiles(sample.table.dropna(subset="log_likelihood")).itertuples()
    rows = [[name, format_number(median), format_range(lower, upper)] for name, median, lower, upper in quantiles]
    table = Table(["Parameter", "Median", f"95% of the {unit}s"], rows, range(1, 2), "parameters")
    remark = f"Parameters are on the {transform} scale. " if transform else ""
    remark += (
        f"These ranges hold the uncertainty of the {unit} alone, and not the error of the estimate on any one {unit}."
    )
    return Section([table, Paragraph(remark, "aside")], f"How {subject} vary between {unit}s")


def build_ancestor_figure(sample: TreeSample, metadata: SampleMetadata) -> Figure:
    model, study, target, unit = metadata
    caption = f"Estimates of {study.records.name} under {model}, each pooled over the {unit}s that have its clade."
    return Figure("ancestors", partial(plot.ancestral_tree, sample), caption, len(target.tips))


def format_methods(sample: TreeSample, metadata: SampleMetadata) -> str:
    model, study, _, unit = metadata
    fitted_on = f"each of {count:,} {unit}s" if (count := _count_fits(sample)) > 1 else f"one {unit}"
    return (
        f"We fitted {model} to {study.trait_label} by maximum likelihood on {fitted_on}, with "
        f"dendropy-qbd {__version__}. Each ancestor's distribution is the equal mixture of those in the {unit}s "
        "that have its clade."
    )


def list_report_sections(sample: TreeSample, metadata: SampleMetadata) -> Iterator[Section]:
    model, study, _, unit = metadata
    yield Section([Title(f"{model} for {study.trait_label}, on a sample of {unit}s", describe_data(study))])
    yield build_finding_section([describe_sample(sample, metadata)], [], sample.notes)
    yield build_parameter_section(sample, metadata)
    yield build_note_section(sample.notes)
    yield Section([build_ancestor_figure(sample, metadata)])
    yield build_method_section(format_methods(sample, metadata))


def list_output_files(sample: TreeSample, metadata: SampleMetadata) -> Iterator[FileBlock]:
    clades = build_clade_table(metadata.target, metadata.target.to_flat_tree())
    yield DataTable("trees", sample.table.reset_index())
    yield File("ancestors.nex", sample.write)
    yield build_node_file("ancestors", sample.ancestral_states(), clades)
    yield build_ancestor_figure(sample, metadata)
