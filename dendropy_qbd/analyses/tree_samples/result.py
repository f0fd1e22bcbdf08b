"""Ancestors pooled over a sample of trees, on the clades of one."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd._utils.notes.comparison import WEAK_CLADES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.ancestors import build_node_table, validate_transformed_flag
from dendropy_qbd.inference.posterior_mixture import Mixture, PooledPosterior
from dendropy_qbd.io.formats.export import format_csv
from dendropy_qbd.io.text.comments import Annotations
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.reporting.result import OutputOptions, Purpose
from dendropy_qbd.reporting.sections import Section, build_note_section

from ..trait.annotation import (
    AnnotatingResult,
    EstimateAnnotations,
    build_prefixed_annotations,
    extract_node_columns,
    sanitize_name,
)
from ..trait.result import SingleTraitResult
from .report import format_sample_size, list_estimate_sections, list_output_files, list_report_sections

_PHASE_DIGITS = 9  # Rounding error must not break ties between equally likely phases.
_WEAK_SUPPORT = 0.5


class SampleMetadata(NamedTuple):
    model: str
    first_study: Study
    """The study of the first tree, which supplies the trait's name and scale."""
    target: SourceTree
    unit: str
    """The sampling unit: "tree" or "map"."""


def build_pooled_states(target: SourceTree, mixture: Mixture, transformed: bool) -> pd.DataFrame:
    return build_node_table(target, target.to_flat_tree()).join(mixture.build_state_table(transformed))


def _diagnose_clade_support(metadata: SampleMetadata, support: Floats) -> list[Note]:
    clade_support = np.delete(support, metadata.target.tips)
    weak_count = int((clade_support < _WEAK_SUPPORT).sum())
    return [WEAK_CLADES(weak=weak_count, clades=len(clade_support))] if weak_count else []


class TreeSample(AnnotatingResult[PooledPosterior], SingleTraitResult[PooledPosterior]):
    """The result of `fit_tree_sample`, and of each model in a comparison over many trees.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each tree, as from `fit_trees`.
    target
        The tree on whose clades the ancestors are metadata.
    notes : tuple of str
        Each kind of diagnostic that the fits have, with how many of them have it.
    """

    def __init__(self, table: pd.DataFrame, metadata: SampleMetadata, mixture: Mixture, notes: Sequence[Note]) -> None:
        super().__init__(PooledPosterior(metadata.first_study, metadata.target, mixture))
        self.table = table
        self.target: Tree = metadata.target.original
        self._metadata = metadata
        self._fitted_count = int(table["log_likelihood"].notna().sum())
        self.notes = (*notes, *_diagnose_clade_support(metadata, mixture.weight / self._fitted_count))

    def __repr__(self) -> str:
        size = format_sample_size(self, self._metadata)
        return f"<TreeSample: {self._metadata.model} for {self._state.study.records.name}, on {size}>"

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return [*list_estimate_sections(self, self._metadata), build_note_section(self.notes)]
            case "report":
                return list_report_sections(self, self._metadata)
            case "files":
                return [Section(list(list_output_files(self, self._metadata)))]

    def _list_printed_texts(self, options: OutputOptions) -> Iterator[str]:
        yield format_csv(self.table.reset_index()).removesuffix("\n")

    def _get_saved_result(self) -> None:
        return None

    def ancestral_states(self, transformed: bool = False) -> pd.DataFrame:
        """Pool the ancestors over the trees. A node's posterior is the mixture of those in the trees with its clade.

        Parameters
        ----------
        transformed : bool
            Give the values on the transformed scale, and not in the trait's own units.

        Returns
        -------
        pandas.DataFrame
            The columns of `FitResult.ancestral_states` for each node of the target in preorder, and `support`, the
            fraction of the fitted trees that have its clade. Where that is 0, the estimates are missing.
        """
        validate_transformed_flag(transformed)
        _, target, mixture = self._state
        states = build_pooled_states(target, mixture, transformed)
        phases = mixture.build_phase_table()
        modal_phases = phases.dropna().round(_PHASE_DIGITS).idxmax(axis=1)
        states["phase"] = modal_phases if len(modal_phases) == len(states) else modal_phases.astype(object)
        return states.join(phases.add_prefix("phase_")).assign(support=mixture.weight / self._fitted_count)

    def _build_annotations(self, prefix: str | None) -> EstimateAnnotations:
        states = self.ancestral_states()
        tree_annotations: Annotations = [
            ("model", sanitize_name(self._metadata.model)),
            ("transform", self._state.study.options.transform or "none"),
            ("trees", self._fitted_count),
        ]
        columns = extract_node_columns(states) | {"support": states["support"].tolist()}
        estimates = build_prefixed_annotations(self._state.study.records, prefix, tree_annotations, columns)
        pairs = zip(estimates.node_annotations, states["median"], strict=True)
        return estimates._replace(
            node_annotations=[annotations[-1:] if math.isnan(median) else annotations for annotations, median in pairs]
        )

    def _get_source(self) -> SourceTree:
        return self._state.target


def get_sample_metadata(sample: TreeSample) -> SampleMetadata:
    """Return the metadata of `sample`, for use within this package."""
    return sample._metadata  # noqa: SLF001
