"""Several columns of one table, as numbers and factors, with the rows matched to a tree."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import TraitError

from ..text.files import PathLike
from ..text.names import to_name
from ..text.states import normalize_state, read_states, split_states
from ..text.values import is_missing, parse_range
from ..trees.source import SourceTree
from .layout import FULL_NAMES, is_row_number_column
from .matrices import DISCRETE_COLUMNS
from .missing_codes import Codes, Missing, can_contain_codes, find_state_marks
from .observations import (
    drop_codes,
    find_node,
    get_declared_levels,
    get_reader_attribute,
    match_to_nodes,
    resolve_codes,
)
from .trait_files import read_traits

type Table = pd.DataFrame | Mapping[str, object] | PathLike
"""A DataFrame, a mapping of column names to columns, or the path of a file."""

_NAME_SAMPLE_SIZE = 50


def _compute_match_fraction(tree: SourceTree, names: Sequence[object]) -> float:
    return float(np.mean([find_node(tree, name) is not None for name in names[:_NAME_SAMPLE_SIZE]] or [False]))


def _build_frame(columns: Mapping[str, object]) -> pd.DataFrame:
    """Build a DataFrame from `columns`. Scalar values give one row."""
    try:
        return pd.DataFrame(dict(columns), None if any(map(pd.api.types.is_list_like, columns.values())) else range(1))
    except (ValueError, TypeError) as error:
        raise TraitError(f"The data do not form a table: {error}. Give each column one value for each row.") from error


def _remove_row_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns of row numbers. The first replaces a default index, as tips may be numbered."""
    mask = np.array([is_row_number_column(name, index, cells) for index, (name, cells) in enumerate(table.items())])
    if not mask.any():
        return table
    if table.index.dtype.kind in "iu" and table.index.name is None:
        row_numbers = table.iloc[:, int(mask.argmax())]
        table = table.set_axis(row_numbers.tolist()) if row_numbers.dtype.kind in "iu" else table
    return table.loc[:, ~mask]


def load_table(data: Table, tree: SourceTree, missing: Missing) -> pd.DataFrame:
    """Return `data` indexed by taxon name. The names may be in a column, as from R or `pandas.read_csv`."""
    if isinstance(data, str | os.PathLike):
        return read_traits(data, tree=tree.original, missing=missing)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TraitError(
            f"The data are a {type(data).__name__}. Give a DataFrame with a row for each taxon, or the path of a table."
        )
    table = _remove_row_numbers(data if isinstance(data, pd.DataFrame) else _build_frame(data))
    if table.index.dtype.kind not in "iu":
        return table
    text_columns = [name for name, column in table.items() if column.dtype.kind == "O"]
    scores = {name: _compute_match_fraction(tree, table[name].tolist()) for name in text_columns}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not scores[best] or scores[best] < _compute_match_fraction(tree, table.index.tolist()):
        return table
    return table.set_index(best)


def match_rows_to_nodes(tree: SourceTree, table: pd.DataFrame, *, quiet: bool = False) -> Ints:
    """Return the index of the tip or sampled ancestor that each row names, or -1."""
    names = table.index.tolist()
    has_simple_names = set(map(type, names)) == {str} and not get_reader_attribute(table, FULL_NAMES)
    if has_simple_names and (tips := tree.tip_names.find_nodes(names)) is not None:
        return np.array(tips, dtype=np.int64)
    nodes = np.full(len(names), -1)
    pairs: list[tuple[object, object]] = [(name, row) for row, name in enumerate(names)]
    for node, row in match_to_nodes(tree, pairs, table, "the data", "tips", quiet):
        nodes[cast(int, row)] = node
    return nodes


def parse_numeric_column(column: pd.Series, codes: Codes) -> pd.Series:
    """Convert `column` to floats, with NaN for missing values."""
    description = f"the column {column.name!r}"
    if column.dtype.kind in "fiub":
        numbers = column.to_numpy(float, na_value=np.nan)
        if not np.isinf(numbers).any() and not can_contain_codes(numbers, codes):
            return pd.Series(numbers, column.index, name=column.name)
    numbers = np.full(len(column), np.nan)
    for row, cell in drop_codes(list(enumerate(column.tolist())), column, codes, description):
        try:
            low, high = (np.nan, np.nan) if is_missing(cell) else parse_range(cell)
            if low < high:
                raise TraitError("is a range, but one number is needed here. Give its midpoint")
        except TraitError as error:
            raise TraitError(f"In {description}, the value {cell!r} for {column.index[row]!r} {error}.") from None
        numbers[row] = low
    return pd.Series(numbers, column.index, name=column.name)


def is_numeric(column: pd.Series) -> bool:
    """Return whether most cells are numbers. A typo in one cell must raise an error, not make `column` a factor."""
    if column.dtype.kind in "fiub":
        return True
    if isinstance(column.dtype, pd.CategoricalDtype) or column.name in column.attrs.get(DISCRETE_COLUMNS, []):
        return False
    present = [cell for cell in column.tolist() if not is_missing(cell)]
    is_digits = Counter(str(cell).strip().lstrip("+-−.({[")[:1].isdigit() for cell in present)
    return is_digits[True] >= is_digits[False] and any(map(_is_number, present))


def _is_number(cell: object) -> bool:
    try:
        parse_range(cell.replace(",", "") if isinstance(cell, str) else cell)
    except TraitError:
        return False
    return True


def _parse_text_levels(column: pd.Series, codes: Codes, known_levels: Sequence[str]) -> list[str | None]:
    description = f"the column {column.name!r}"
    levels = [cell if isinstance(cell, str) and cell in known_levels else None for cell in column.tolist()]
    cells = [(row, cell) for row, cell in enumerate(column.tolist()) if levels[row] is None]
    state_marks = find_state_marks((cell for _, cell in cells), resolve_codes(column, codes), description, warn_na=True)
    cells = [(row, cell) for row, cell in cells if not is_missing(cell) or str(cell).strip() in state_marks]
    cells = drop_codes(cells, column, codes, description) if codes else cells
    state_sets = read_states((split_states(cell) for _, cell in cells), description)
    for (row, cell), states in zip(cells, state_sets, strict=True):
        if len(states) > 1:
            raise TraitError(f"In {description}, {column.index[row]!r} has several states, {cell!r}. Give one, or NA.")
        levels[row] = min(states)
    return levels


def _match_known_level(level: str, known_levels: Sequence[str]) -> str:
    """Return the unique entry of `known_levels` that matches `level`, or else `level`."""
    matches = [known_level for known_level in known_levels if normalize_state(known_level) == normalize_state(level)]
    return matches[0] if len(matches) == 1 else level


def parse_factor_column(column: pd.Series, codes: Codes, known_levels: Sequence[str] = ()) -> pd.Series:
    """Convert `column` to a factor, with a Categorical's level order or else alphabetical order.

    Matches of `known_levels` take that spelling.
    """
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    levels = get_declared_levels(column, codes) if is_declared else _parse_text_levels(column, codes, known_levels)
    level_order = {to_name(level): number for number, level in enumerate(column.cat.categories)} if is_declared else {}
    present = sorted(filter(None, set(levels)), key=lambda level: (level_order.get(level, 0), level.casefold(), level))
    spellings = {level: _match_known_level(level, known_levels) for level in present}
    factor = pd.Categorical([level and spellings[level] for level in levels], list(dict.fromkeys(spellings.values())))
    return pd.Series(factor, column.index, name=column.name)


def parse_column(column: pd.Series, codes: Codes) -> pd.Series:
    """Convert `column` to floats or to a factor."""
    return parse_numeric_column(column, codes) if is_numeric(column) else parse_factor_column(column, codes)
