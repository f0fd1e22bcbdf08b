"""Observations in any of their forms, matched to the nodes of a tree by name and never by position."""

import difflib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, cast

import dendropy
import numpy as np
import pandas as pd
from dendropy.datamodel.charstatemodel import StateIdentity

from dendropy_qbd._utils.errors import TraitError, format_choices, format_items, warn
from dendropy_qbd._utils.input_types import Observed

from ..text.comments import NUMBER
from ..text.names import normalize_name, to_name
from ..text.states import read_states, split_states
from ..text.values import is_missing, parse_specimen
from ..trees.source import SourceTree
from .layout import FULL_NAMES
from .matrices import DISCRETE_COLUMNS, STATED_ERRORS
from .missing_codes import CODES_WERE_NAMED, NO_CODES, Codes, find_codes, find_state_marks, warn_detected_codes

Scope = Literal["tips", "internal", "all"]
_SPECIMEN_LISTS = (list, np.ndarray, pd.Series)  # A tuple is a range.
_GROUPS = (tuple, frozenset, list, set)  # Of tips, for their common ancestor.
# The search for near misses is slow, so the numbers of names and labels are limited.
_MAX_NEAR_MISSES = 5
_MAX_LABELS_SEARCHED = 20_000


def _drop_discrete_columns(data: object) -> object:
    """Drop the discrete columns of a table that has exactly one continuous column."""
    if isinstance(data, pd.DataFrame) and data.shape[1] > 1:
        continuous = data.drop(columns=data.attrs.get(DISCRETE_COLUMNS, []), errors="ignore")
        return continuous if continuous.shape[1] == 1 else data
    return data


def get_trait_name(trait: object, default: str = "trait") -> str:
    """Return the name of `trait` for summaries and annotations."""
    trait = _drop_discrete_columns(trait)
    if isinstance(trait, pd.DataFrame) and trait.shape[1] == 1:
        return str(trait.columns[0])
    name = trait if isinstance(trait, str) else getattr(trait, "name", None) or getattr(trait, "label", None)
    return name if isinstance(name, str) else default


def get_reader_attribute(data: object, key: str) -> Any:
    """Return `data.attrs[key]`, which `read_traits` sets and columns inherit, or None. The value may have any type."""
    return data.attrs.get(key) if isinstance(data, pd.Series | pd.DataFrame) else None


def get_stated_errors(trait: object) -> dict[str, float | str] | None:
    """Return the standard errors that the matrix of `trait` specified, by taxon."""
    name = get_trait_name(trait)
    stated = (get_reader_attribute(trait, STATED_ERRORS) or {}).get(name)
    if stated is None:
        return None
    present = [(taxon, value) for taxon, value in _to_pairs(trait, name) if not is_missing(value)]
    if any(taxon not in stated or stated[taxon][0] != value for taxon, value in present):
        warn(f"{name!r} has changed since it was read, so its matrix's standard errors are not used. Give se.")
        return None
    return {cast(str, taxon): stated[taxon][1] for taxon, _ in present}


def find_sampled_ancestors(tree: SourceTree) -> set[int]:
    """Return the labeled nodes with one child: fossils or samples on a lineage."""
    child_counts = Counter(tree.shape.parent[1:])
    return {node for node, count in child_counts.items() if count == 1 and tree.labels[node]}


def find_sample_nodes(tree: SourceTree) -> list[int]:
    """Return the nodes whose annotations are observations. A numeric label may be only a support value."""
    ancestors = [
        node
        for node in find_sampled_ancestors(tree)
        if not NUMBER.fullmatch(tree.labels[node] or "") or "sampled_ancestor" in dict(tree.get_annotations(node))
    ]
    return sorted([*tree.tips, *ancestors])


def _read_annotation(tree: SourceTree, name: str, nodes: Iterable[int]) -> list[tuple[int, object]]:
    matches, present = [], set[str]()
    for index in nodes:
        annotations = tree.get_annotations(index)
        present.update(str(key) for key, _ in annotations)
        values = [value for key, value in annotations if key == name or key == name.partition(":")[2]]
        if len(values) > 1:
            raise TraitError(
                f"{tree.describe_node(index)} carries the annotation {name!r} twice: {format_items(values)}. DendroPy "
                "shifts values between taxa when TAXLABELS has comments as in A[&x=1] B[&x=2]. Read the file with "
                "read_tree, put a space before each bracket, or drop the duplicate."
            )
        matches += [(index, value) for value in values]
    if not matches:
        hint = format_choices(name, sorted(present)) if present else "They have none; give a table or a mapping."
        raise TraitError(f"The nodes have no annotation {name!r}. {hint}")
    return matches


def _convert_matrix_cell(cell: object) -> object:
    if not isinstance(cell, StateIdentity):
        return cell
    return None if cell.symbol in ("?", "-") else list(cell.fundamental_symbols)


def _to_pairs(data: object, description: str) -> list[tuple[object, object]]:
    data = _drop_discrete_columns(data)
    if isinstance(data, dendropy.CharacterMatrix):
        rows = [(taxon, [_convert_matrix_cell(cell) for cell in sequence]) for taxon, sequence in data.items()]
        if (width := max((len(row) for _, row in rows), default=0)) > 1:
            raise TraitError(
                f"The matrix has {width} characters, and {description} is one. Pick it with "
                "matrix.export_character_indices([i])."
            )
        return [(taxon, row[0] if row else None) for taxon, row in rows]
    if isinstance(data, pd.DataFrame):
        if data.shape[1] != 1:
            raise TraitError(
                f"The table has the columns {format_items(data.columns)}, and {description} is one. Pass table[column]."
            )
        data = data.iloc[:, 0]
    if not hasattr(data, "items"):
        raise TraitError(
            f"Cannot match {description} to the tree from a {type(data).__name__}. Give the name of an annotation, "
            "or a mapping or Series keyed by taxon."
        )
    if isinstance(data, pd.Series):  # Much faster than `Series.items`.
        return list(zip(data.index.tolist(), data.tolist(), strict=True))
    return list(data.items())


def find_node(tree: SourceTree, key: object, *, internal_first: bool = False) -> int | None:
    """Find the node of a label, `Taxon` or node object, or the common ancestor of a tuple of them."""
    if isinstance(key, _GROUPS):
        nodes = [find_node(tree, member) for member in key]
        return None if not nodes or None in nodes else tree.shape.find_common_ancestor(cast("list[int]", nodes))
    if not isinstance(key, str):
        if id(key) in tree.index_of_node:
            return tree.index_of_node[id(key)]
        key = getattr(key, "taxon", None) or key
        key = getattr(key, "label", None) or getattr(key, "name", None) or key
    tips, internal = tree.names
    first, second = (internal, tips) if internal_first else (tips, internal)
    name = key if type(key) is str else to_name(key)
    index = first.find_node(name)
    return second.find_node(name) if index is None else index


def _format_near_misses(names: list[str], labels: list[str]) -> str:
    """Format the closest `labels` to `names` as a sentence with a leading space, or return an empty string."""
    labels_by_key = {normalize_name(label): label for label in labels[:_MAX_LABELS_SEARCHED]}
    close_matches = partial(difflib.get_close_matches, possibilities=labels_by_key, n=1)
    suggestions = [(name, close_matches(normalize_name(name))) for name in names[:_MAX_NEAR_MISSES]]
    misses = ", ".join(f"{name!r} ~ {labels_by_key[close[0]]!r}" for name, close in suggestions if close)
    return f" Near misses: {misses}." if misses else ""


def _build_no_match_error(tree: SourceTree, names: list[str], description: str, scope: Scope) -> TraitError:
    tips, internal = tree.names
    labels = list((internal if scope == "internal" else tips).exact)
    return TraitError(
        f"No name in {description} matches the tree. Names given: {format_items(names)}. Names in the tree: "
        f"{format_items(labels)}.{_format_near_misses(names, labels)} Make the spellings agree, and check which column "
        "holds the names (read_traits finds it with tree=)."
    )


def drop_codes[T](
    pairs: list[tuple[T, object]], data: object, codes: Codes, description: str
) -> list[tuple[T, object]]:
    if codes is None and get_reader_attribute(data, CODES_WERE_NAMED):
        return pairs
    is_code, detected = find_codes([value for _, value in pairs], codes)
    if detected:
        warn_detected_codes(detected, sum(is_code), description)
    return [pair for pair, coded in zip(pairs, is_code, strict=True) if not coded]


def resolve_codes(data: object, codes: Codes) -> Codes:
    """Return `codes`, or `NO_CODES` if `read_traits` already removed user-specified codes from `data`."""
    return NO_CODES if codes is None and get_reader_attribute(data, CODES_WERE_NAMED) else codes


def get_declared_levels(column: pd.Series, codes: Codes) -> list[str | None]:
    """Return each row's level in a Categorical. Only user-specified `codes` count as missing."""
    levels = column.cat.categories.tolist()
    is_code, _ = find_codes(levels, codes or NO_CODES)
    names = [
        None if coded or to_name(level).strip().casefold() in {"", *(codes or ())} else to_name(level)
        for level, coded in zip(levels, is_code, strict=True)
    ]
    return [None if level_index < 0 else names[level_index] for level_index in column.cat.codes.tolist()]


def match_to_nodes(
    tree: SourceTree, pairs: list[tuple[object, object]], data: object, description: str, scope: Scope, quiet: bool
) -> list[tuple[int, object]]:
    matches, unknown_names, misplaced = [], [], []
    full_names = get_reader_attribute(data, FULL_NAMES) or {}
    ancestors = find_sampled_ancestors(tree)  # They may be given with the tips or with the internal nodes.
    for key, value in pairs:
        if is_missing(value):
            continue
        index = find_node(tree, full_names[key]) if full_names and key in full_names else None
        if index is None:
            index = find_node(tree, key, internal_first=scope == "internal")
        if index is None:
            unknown_names.append(to_name(getattr(key, "label", None) or key))
        elif scope != "all" and index not in ancestors and tree.shape.is_tip(index) != (scope == "tips"):
            misplaced.append(index)
        else:
            matches.append((index, value))
    unknown_names = list(dict.fromkeys(unknown_names))
    if unknown_names and not matches:
        raise _build_no_match_error(tree, unknown_names, description, scope)
    if unknown_names and not quiet:
        matched_nodes = {index for index, _ in matches}
        unmatched = [label for index, label in enumerate(tree.display_labels) if label and index not in matched_nodes]
        warn(
            f"{len(unknown_names)} name(s) in {description} are not in the tree, and are left out: "
            f"{format_items(unknown_names)}.{_format_near_misses(unknown_names, unmatched)}"
        )
    if misplaced:
        remedy = "internal nodes; pass those as node_values" if scope == "tips" else "tips; pass those in the trait"
        warn(
            f"{len(misplaced)} value(s) in {description}, first for {tree.describe_node(misplaced[0])}, are left out. "
            f"They are for {remedy}."
        )
    return matches


def _parse_node_value[T](
    tree: SourceTree, index: int, raw: object, parse: Callable[[object], T], description: str
) -> T:
    try:
        return parse(raw)
    except TraitError as error:
        formatted = repr(raw) if isinstance(raw, str) else raw
        raise TraitError(f"In {description}, the value {formatted} for {tree.describe_node(index)} {error}.") from None


def read_observations[T](
    tree: SourceTree,
    data: Observed,
    parse: Callable[[object], T],
    description: str,
    scope: Scope,
    *,
    annotated_on: Iterable[int],
    codes: Codes = None,
    quiet: bool = False,
) -> dict[int, T]:
    """Return parsed values by node.

    An annotation is read from the nodes `annotated_on`; keys may name any in `scope`.
    """
    if isinstance(data, str):
        pairs = drop_codes(_read_annotation(tree, data, annotated_on), data, codes, description)
    else:
        named = drop_codes(_to_pairs(data, description), data, codes, description)
        pairs = match_to_nodes(tree, named, data, description, scope, quiet)
    return _parse_by_node(tree, pairs, parse, description, scope)


def _parse_by_node[T](
    tree: SourceTree, pairs: list[tuple[int, object]], parse: Callable[[object], T], description: str, scope: Scope
) -> dict[int, T]:
    values: dict[int, T] = {}
    first: dict[int, object] = {}
    for index, raw in pairs:
        if is_missing(raw):
            continue
        value = _parse_node_value(tree, index, raw, parse, description)
        if values.setdefault(index, value) != value:
            remedy = "Keep one row."
            if scope == "tips":
                remedy = "If the rows are specimens, give specimens=True (--specimens); otherwise keep one."
            raise TraitError(
                f"{tree.describe_node(index)} occurs twice in {description}, with {first[index]} and {raw}. {remedy}"
            )
        first[index] = raw
    return values


def _read_categorical_states(
    tree: SourceTree, data: pd.Series, description: str, scope: Scope, codes: Codes
) -> dict[int, frozenset[str]]:
    """Read the states of a Categorical.

    Levels are used verbatim, except that `a|b` means either of two other levels.
    """
    levels = {to_name(level) for level in data.cat.categories}

    def parse_cell(cell: object) -> frozenset[str]:
        with suppress(TraitError):
            if len(alternatives := split_states(cell)) > 1 and levels.issuperset(alternatives):
                return frozenset(alternatives)
        return frozenset([to_name(cell)])

    cells = [None if level is None else parse_cell(level) for level in get_declared_levels(data, codes)]
    column = pd.Series(cells, data.index, object)
    matches = match_to_nodes(tree, _to_pairs(column, description), data, description, scope, quiet=False)
    return _parse_by_node(tree, matches, lambda states: cast(frozenset[str], states), description, scope)


def read_observed_states(
    tree: SourceTree,
    data: Observed,
    description: str,
    scope: Scope,
    *,
    annotated_on: Iterable[int],
    codes: Codes = None,
) -> dict[int, frozenset[str]]:
    """Return the possible states of each node, matched as in `read_observations`."""
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if isinstance(data, pd.Series) and isinstance(data.dtype, pd.CategoricalDtype):
        return _read_categorical_states(tree, data, description, scope, codes)
    pairs = _read_annotation(tree, data, annotated_on) if isinstance(data, str) else _to_pairs(data, description)
    state_marks = find_state_marks((cell for _, cell in pairs), resolve_codes(data, codes), description)
    # A mark wrapped in a list is not treated as missing.
    marked = [(key, [cell] if isinstance(cell, str) and cell.strip() in state_marks else cell) for key, cell in pairs]
    matches = drop_codes(marked, data, codes, description)
    if not isinstance(data, str):
        matches = list(match_to_nodes(tree, matches, data, description, scope, quiet=False))
    cells = _parse_by_node(tree, cast("list[tuple[int, object]]", matches), split_states, description, scope)
    return dict(zip(cells, read_states(cells.values(), description), strict=True))


def try_read_float_series(tree: SourceTree, data: Observed, codes: Codes) -> dict[int, tuple[float, float]] | None:
    """Read a Series of floats much faster than `read_observations`, with the same result.

    Return None unless each value is finite, is not a missing-value code, and names a distinct tip.
    """
    if not isinstance(data, pd.Series) or data.dtype != np.float64 or get_reader_attribute(data, FULL_NAMES):
        return None
    numbers = data.to_numpy()
    present = ~np.isnan(numbers)
    names, values = data.index[present].tolist(), numbers[present].tolist()
    if set(map(type, names)) != {str} or np.isinf(numbers).any() or any(find_codes(values, codes)[0]):
        return None
    tips = tree.tip_names.find_nodes(names)
    if tips is None or len(set(tips)) < len(tips):
        return None
    return {tip: (value, value) for tip, value in zip(tips, values, strict=True)}


def read_specimens(tree: SourceTree, data: Observed, description: str, codes: Codes) -> dict[int, list[float]]:
    """Return all measurements of each node, from rows that repeat a name or from a list per name."""
    if isinstance(data, str):
        pairs = drop_codes(_read_annotation(tree, data, find_sample_nodes(tree)), data, codes, description)
    else:
        rows = [
            (key, specimen)
            for key, value in _to_pairs(data, description)
            for specimen in (np.atleast_1d(np.array(value, object)) if isinstance(value, _SPECIMEN_LISTS) else [value])
        ]
        pairs = match_to_nodes(tree, drop_codes(rows, data, codes, description), data, description, "tips", quiet=False)
    specimens: dict[int, list[float]] = {}
    for index, raw in pairs:
        if not is_missing(raw):
            specimens.setdefault(index, []).append(_parse_node_value(tree, index, raw, parse_specimen, description))
    return specimens
