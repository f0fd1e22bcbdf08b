"""Annotation of the user's tree, and of tree files, with estimates."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, NamedTuple

import pandas as pd

from dendropy_qbd._utils.errors import FileError, TraitError, format_items, warn
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd.data.records import Records
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.io.formats.export import format_tree, infer_schema
from dendropy_qbd.io.text.comments import Annotations, escape_key, escape_text
from dendropy_qbd.io.text.files import PathLike, write_text, write_to_handle
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.matching import map_nodes, require_unchanged_tree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.optimize.optimum import compute_information_criteria
from dendropy_qbd.reporting.result import Result


class EstimateAnnotations(NamedTuple):
    """Tree and node annotations whose names already include `prefix`."""

    prefix: str
    tree_annotations: Annotations
    node_annotations: list[Annotations]


def sanitize_name(text: str) -> str:
    """Replace non-word characters in `text` with underscores, for writers that do not escape."""
    return re.sub(r"\W+", "_", text).strip("_")


def _to_annotation_value(items: Sequence[str | float]) -> str | float | list[str | float]:
    """Convert `items` to a list, a scalar or "none", because DendroPy misreads a one-element list."""
    if len(items) > 1:
        return list(items)
    return items[0] if items else "none"


def _resolve_prefix(records: Records, prefix: str | None, suffixes: list[str]) -> str:
    """Return a prefix whose annotation names do not overwrite observations in `records`."""
    safe_prefix = escape_key(records.name if prefix is None else str(prefix))
    names = [f"{safe_prefix}_{suffix}" for suffix in suffixes]
    conflicts = [name for name in records.annotations if name in names]
    if not conflicts:
        return safe_prefix
    if prefix is not None:
        raise TraitError(
            f"The prefix {prefix!r} would overwrite the observations in {format_items(conflicts)}. Choose another."
        )
    warn(f"{format_items(conflicts)} holds observations, so the estimates get the prefix '{safe_prefix}_fit'.")
    return _resolve_prefix(records, f"{safe_prefix}_fit", suffixes)


def extract_node_columns(states: pd.DataFrame) -> dict[str, list]:
    """Extract the per-node annotation values from the ancestral `states`, keyed by name suffix."""
    columns = {
        "mean": states["mean"].tolist(),
        "median": states["median"].tolist(),
        "95%_HPD": states[["lower", "upper"]].to_numpy().tolist(),
    }
    if "phase" in states:
        columns["phase"] = states["phase"].tolist()
        columns["phase_prob"] = states.filter(regex="^phase_").max(axis=1).tolist()
    if "driver_mean" in states:
        columns["driver_mean"] = states["driver_mean"].tolist()
        columns["driver_95%_HPD"] = states[["driver_lower", "driver_upper"]].to_numpy().tolist()
    return columns


def build_prefixed_annotations(
    records: Records, prefix: str | None, tree_annotations: Annotations, columns: dict[str, list]
) -> EstimateAnnotations:
    prefix = _resolve_prefix(records, prefix, [*columns, *dict(tree_annotations)])
    names = [f"{prefix}_{suffix}" for suffix in columns]
    node_annotations = [list(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    tree_annotations = [(f"{prefix}_{name}", value) for name, value in tree_annotations]
    return EstimateAnnotations(prefix, tree_annotations, node_annotations)


def build_fit_annotations(fit: Fit, prefix: str | None) -> EstimateAnnotations:
    tree_annotations: Annotations = [
        ("model", sanitize_name(fit.problem.name)),
        ("transform", fit.study.options.transform or "none"),
        ("log_likelihood", fit.optimum.log_likelihood),
        ("k", fit.k),
        ("aic", compute_information_criteria(fit.optimum.log_likelihood, fit.k, fit.n).aic),
        ("converged", fit.optimum.converged),
        ("parameter_names", _to_annotation_value([sanitize_name(name) for name in fit.problem.names])),
        ("parameter_values", _to_annotation_value(fit.values.tolist())),
    ]
    return build_prefixed_annotations(fit.study.records, prefix, tree_annotations, extract_node_columns(fit.states))


def _escape_values(annotations: Annotations) -> Annotations:
    """Escape the string values, which DendroPy's writers do not."""
    return [(name, escape_text(value) if isinstance(value, str) else value) for name, value in annotations]


def _merge_annotations(old: Annotations, new: Annotations) -> Annotations:
    replaced = {name for name, _ in new}
    return [(name, value) for name, value in old if name not in replaced] + new


class AnnotatingResult[State](Result[State]):
    """A result with estimates at the nodes of one tree."""

    @abstractmethod
    def _get_source(self) -> SourceTree: ...

    @abstractmethod
    def _build_annotations(self, prefix: str | None) -> EstimateAnnotations: ...

    def annotate(self, tree: Tree | None = None, prefix: str | None = None) -> Tree:
        """Annotate a tree with the estimates, in place.

        Every node gets `<prefix>_mean`, `_median`, `_95%_HPD`, `_phase` and `_phase_prob`, and the tree gets
        the model and its fit. Earlier estimates are replaced.

        A sample of trees annotates its target and adds `_support`, which is all that a clade gets if no tree has it.
        Several traits get the first three for each trait, and where the model has them `traits_phase`,
        `traits_phase_prob` and `traits_multiplier`.

        Parameters
        ----------
        tree : dendropy.Tree or Bio.Phylo tree, optional
            By default the fitted tree; or a copy of it in any order. One that was rerooted, pruned or rescaled in place
            since the fit is refused.
        prefix : str, optional
            The start of the annotations' names. By default the trait's name. With several traits, it goes before each
            trait's name, and in place of "traits".

        Returns
        -------
        tree
            The one that was annotated.
        """
        source, estimates = self._get_source(), self._build_annotations(prefix)
        target = require_unchanged_tree(source) if tree is None or tree is source.original else wrap_tree(tree)
        for index, fitted_index in enumerate(map_nodes(source, target)):
            target.annotate(index, _escape_values(estimates.node_annotations[fitted_index]))
        target.annotate(None, estimates.tree_annotations)
        return target.original

    def write(
        self,
        path: PathLike | None = None,
        *,
        file: IO[str] | None = None,
        schema: str | None = None,
        prefix: str | None = None,
    ) -> None:
        """Write the tree with its own annotations and those of `annotate`, leaving the tree as it is.

        Parameters
        ----------
        path : str or Path, optional
            The file to write. It is replaced atomically.
        file : text file, optional
            An open one, in place of `path`.
        schema : {"nexus", "newick", "nexml", "phyloxml"}, optional
            By default the schema that the file's suffix names, or else Nexus, which FigTree and ggtree read.
        prefix : str, optional
            As for `annotate`.
        """
        source, estimates = self._get_source(), self._build_annotations(prefix)
        if (path is None) == (file is None):
            raise FileError("Give exactly one of path= and file=.")
        if schema is None:
            schema = infer_schema(str(getattr(file, "name", "")) if path is None else path, "nexus")
        target = require_unchanged_tree(source)
        record = target.to_record()
        node_annotations = [estimates.node_annotations[fitted_index] for fitted_index in map_nodes(source, target)]
        annotated = replace(
            record,
            annotations=list(map(_merge_annotations, record.annotations, node_annotations, strict=True)),
            tree_annotations=_merge_annotations(record.tree_annotations, estimates.tree_annotations),
        )
        text = format_tree(annotated, str(schema).lower(), f"{estimates.prefix}_median")
        if file is not None:
            write_to_handle(file, text)
        elif path is not None:
            write_text(path, text)
