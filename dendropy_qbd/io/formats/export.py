"""Serialization of trees and tables to text."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dendropy_qbd._utils.errors import FileError, format_choices, format_items, warn

from ..text.comments import Annotations, escape_text, is_writable
from ..text.files import PathLike
from ..text.names import find_duplicates
from .newick_writers import TRANSLATE, format_newick, format_nexus, get_tip_labels
from .tree_record import TreeRecord
from .xml_trees import format_nexml, format_phyloxml

SCHEMAS: dict[str, Callable[[TreeRecord, str], str]] = {
    "nexus": format_nexus,
    "newick": lambda tree, _: format_newick(tree),
    "nexml": lambda tree, _: format_nexml(tree),
    "phyloxml": lambda tree, _: format_phyloxml(tree),
}
"""Each writer takes the tree and the name of the annotation by which a viewer should color it."""
_SCHEMA_BY_SUFFIX = {
    **dict.fromkeys((".nex", ".nexus", ".nxs"), "nexus"),
    **dict.fromkeys((".nwk", ".newick", ".nw", ".nh", ".nhx", ".new", ".dnd"), "newick"),
    **dict.fromkeys((".nexml", ".xml"), "nexml"),
    ".phyloxml": "phyloxml",
}
_WITH_NEWICK_COMMENTS = ("nexus", "newick")
# The csv module may quote only the line breaks in `lineterminator`. U+FFFF occurs in no cell.
_ROW_TERMINATOR = "\r\uffff\n"


def infer_schema(path: PathLike, default: str) -> str:
    """Return the schema that the suffix of `path` indicates, or `default`."""
    name = Path(path).name.lower()
    return "phyloxml" if name.endswith(".phyloxml.xml") else _SCHEMA_BY_SUFFIX.get(Path(name).suffix, default)


def _needs_encoding(value: object) -> bool:
    if isinstance(value, list):
        return any(map(_needs_encoding, value))
    return isinstance(value, str) and escape_text(value) != value


def _warn_r_incompatibility(tree: TreeRecord, schema: str) -> None:
    """Warn about labels and annotations that ape or treeio misreads regardless of quoting."""
    labels = [label for label in tree.get_display_labels() if label]
    if schema == "nexus":
        if unsupported := [label for label in labels if ";" in label or TRANSLATE.search(label)]:
            warn(
                "ape and treeio cannot read a Nexus file with ';' or 'translate' in a label, as in "
                f"{format_items(unsupported)}. "
                'For R, rename it, or write schema="newick" for ape::read.tree.'
            )
        return
    pairs = [pair for annotations in (tree.tree_annotations, *tree.annotations) for pair in annotations]
    unsupported = [label for label in labels if TRANSLATE.search(label)]
    unsupported += sorted({name for name, value in pairs if TRANSLATE.search(f"{name}={value}")})
    if unsupported:
        warn(
            f"treeio misreads a Newick file that contains the word 'translate', as {format_items(unsupported)} does. "
            'For treeio, rename it, give another prefix, or write schema="nexus".'
        )


def _require_unique_tips(tree: TreeRecord) -> None:
    if duplicates := find_duplicates(get_tip_labels(tree).values()):
        raise FileError(f"Nexus needs unique tip labels, but {format_items(duplicates)} is duplicated. Rename it.")


def format_tree(tree: TreeRecord, schema: str, color_by: str) -> str:
    """Serialize `tree` in one of `SCHEMAS`, and warn about values that are dropped or encoded."""
    if schema not in SCHEMAS:
        raise FileError(f"Cannot write the schema {schema!r}. {format_choices(schema, SCHEMAS)}")
    if schema == "nexus":
        _require_unique_tips(tree)
    dropped, encoded = set[str](), set[str]()

    def filter_writable(annotations: Annotations) -> Annotations:
        dropped.update(name for name, value in annotations if not is_writable(value))
        encoded.update(name for name, value in annotations if _needs_encoding(value))
        return [pair for pair in annotations if is_writable(pair[1])]

    tree = replace(
        tree,
        annotations=list(map(filter_writable, tree.annotations)),
        tree_annotations=filter_writable(tree.tree_annotations),
    )
    if dropped:
        warn(f"Empty or non-finite values of {format_items(sorted(dropped))} are omitted: tree viewers reject them.")
    if schema in _WITH_NEWICK_COMMENTS:
        if encoded:
            warn(
                f"Punctuation in {format_items(sorted(encoded))} is percent-encoded (a comma as %2C). NeXML and "
                "PhyloXML keep it as it is."
            )
        _warn_r_incompatibility(tree, schema)
    return SCHEMAS[schema](tree, color_by)


def _escape_formula(cell: object) -> object:
    """Prefix an apostrophe to a `cell` that a spreadsheet would evaluate as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def format_csv(table: pd.DataFrame) -> str:
    """Serialize `table` without its index, at full precision."""
    escaped = table.map(_escape_formula).rename(columns=_escape_formula)
    return escaped.to_csv(index=False, lineterminator=_ROW_TERMINATOR).replace(_ROW_TERMINATOR, "\n")
