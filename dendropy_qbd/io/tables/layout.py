"""Detection of a table's header, taxon column, row index and values in rows of cells.

A taxon name may span several columns: genus, species and subspecies. A row index is the unnamed first column that
R's `write.csv` and pandas' `to_csv` write.
"""

import re
from collections.abc import Collection, Container, Iterable, Sequence

import pandas as pd

from dendropy_qbd._utils.errors import FileError, format_choices, format_items, warn

from ..text.cells import Row
from ..text.comments import NUMBER
from ..text.names import NameIndex, normalize_name, to_name
from ..text.values import is_missing, is_numeric_cell, to_numbers
from .missing_codes import Codes, find_state_marks

# pandas and readr generate these names for an unnamed first column, and write them out again.
_GENERATED_COLUMN_NAME = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.1")


def is_consecutive(cells: Iterable[object]) -> bool:
    """Return whether `cells` count up from 0 or from 1."""
    texts = list(map(to_name, cells))
    numbers = list(map(str, range(len(texts) + 1)))
    return texts in (numbers[:-1], numbers[1:])


def is_row_number_column(column_name: object, index: int, cells: Collection[object]) -> bool:
    """Whether the column at `index` holds row numbers: in any order if it was written first, or else consecutive.

    Most of `cells` must be integers, not all: R numbers a repeated row `3.1`, and `rbind` can add named rows.
    """
    if not ((column_name == "" and index == 0) or _GENERATED_COLUMN_NAME.fullmatch(str(column_name))):
        return column_name in ("", f"Unnamed: {index}") and is_consecutive(cells)
    texts = [str(cell) for cell in cells if not is_missing(cell)]
    integer_count = sum(bool(NUMBER.fullmatch(text)) and float(text).is_integer() for text in texts)
    return integer_count > 0 and 2 * integer_count >= len(texts)


type Columns = Sequence[Sequence[str | float]]

# A key of a table's `attrs`: the full name of each epithet in its index, for a table read without a tree.
FULL_NAMES = "full_names"

_MAX_NAME_COLUMNS = 3
_DECIMAL = re.compile(r"-?[0-9]*[.,][0-9]+")
_EPITHET_COLUMN_NAME = re.compile(r"species|sp\.?|(species |specific )?epithet")


def join_names(columns: Columns, indices: Sequence[int]) -> list[str]:
    rows = zip(*(columns[index] for index in indices), strict=True)
    return [" ".join(to_name(cell) for cell in row if not is_missing(cell)) for row in rows]


def _count_matches(columns: Columns, indices: Sequence[int], tips: NameIndex) -> int:
    return sum(name in tips for name in set(join_names(columns, indices)))


def _collect_normalized_cells(column: Sequence[str | float]) -> set[str]:
    """Return the distinct normalized cells, or an empty set if `column` starts with a decimal measurement."""
    if _DECIMAL.fullmatch(to_name(column[0])):
        return set()
    return {normalize_name(to_name(cell)) for cell in set(column)}


def find_columns_to_join(columns: Columns, tips: NameIndex) -> list[int]:
    """Return the columns that jointly match more tips than any single column, or an empty list."""
    texts = [_collect_normalized_cells(column) for column in columns]
    if sum(map(bool, texts)) < 2:
        return []
    genera = {normalize_name(label).partition(" ")[0] for label in tips.exact}
    max_matches = max(sum(text in tips for text in cells) for cells in texts)
    best: list[int] = []
    candidates = [[i] for i, cells in enumerate(texts) if not genera.isdisjoint(cells)]
    epithets = {word for label in tips.exact for word in normalize_name(label).split()[1:]}
    suffixes = [i for i, cells in enumerate(texts) if any(text.partition(" ")[0] in epithets for text in cells)]
    for _ in range(_MAX_NAME_COLUMNS - 1):
        candidates = [[*prefix, suffix] for prefix in candidates for suffix in suffixes if suffix not in prefix]
        for indices in candidates:
            if (count := _count_matches(columns, indices, tips)) > max_matches:
                best, max_matches = indices, count
    return best


def find_genus_and_epithet_columns(headers: Sequence[str], columns: Columns) -> list[int]:
    """Find the genus and epithet columns by `headers`, without a tree.

    Return [] unless the second has bare epithets.
    """
    normalized = [normalize_name(column_name) for column_name in headers]
    epithet = next((index for index, name in enumerate(normalized) if _EPITHET_COLUMN_NAME.fullmatch(name)), None)
    if "genus" not in normalized or epithet is None:
        return []
    epithet_count = sum(" " not in normalize_name(to_name(cell)) for cell in columns[epithet])
    return [normalized.index("genus"), epithet] if epithet_count > len(columns[epithet]) / 2 else []


_TAXON_COLUMN_NAME = re.compile(
    r"#? ?(species|taxon|taxa|tips?|otu|sp|spp|genus species|binomial|scientific)?[ .]?(names?|labels?)?(?<=\w)"
)
_MAX_PREAMBLE_ROWS = 50
_SAMPLE_ROWS = 200
_HEADER_LOOKAHEAD_ROWS = 3
_MAX_CELLS_IN_MESSAGE = 8


def _is_taxon_column_name(cell: str | float) -> bool:
    return bool(_TAXON_COLUMN_NAME.fullmatch(normalize_name(str(cell))))


def _get_used_width(row: Row) -> int:
    return max(position for position, cell in enumerate(row.cells) if cell != "") + 1


def _get_nonempty_cells(row: Row) -> list[str | float]:
    return [cell for cell in row.cells if cell != ""]


def _find_numeric_columns(body: list[Row], width: int) -> list[int]:
    numeric = []
    for column in range(width):
        cells = [row.cells[column] for row in body if column < len(row.cells) and not is_missing(row.cells[column])]
        if sum(map(is_numeric_cell, cells)) > len(cells) / 2:
            numeric.append(column)
    return numeric


def _contains_tip_name(row: Row, taxa: Container[str]) -> bool:
    nonempty = _get_nonempty_cells(row)
    return any(to_name(cell) in taxa and (cell is nonempty[0] or not is_numeric_cell(cell)) for cell in nonempty)


def _has_values(row: Row, numeric: list[int]) -> bool:
    values = [row.cells[column] for column in numeric if column < len(row.cells)]
    return len(_get_nonempty_cells(row)) > 1 and any(is_numeric_cell(v) or (is_missing(v) and v != "") for v in values)


def _has_taxon_column_name(row: Row, width: int) -> bool:
    nonempty = _get_nonempty_cells(row)
    is_wide_enough = len(row.cells) >= width - 1 and len(nonempty) > 1
    return is_wide_enough and any(map(_is_taxon_column_name, nonempty)) and not all(map(is_numeric_cell, nonempty[1:]))


def _can_be_header(row: Row, width: int, is_first: bool) -> bool:
    has_several, has_corner = len(_get_nonempty_cells(row)) > 1, row.cells[0] == ""
    # A padded row is a caption followed by separators, or a taxon without values.
    is_padded = not has_several and not has_corner and len(row.cells) > 1
    return len(row.cells) >= width - 1 and not is_padded and (is_first or has_several or has_corner or width == 2)


def _find_following_header(rows: list[Row], position: int) -> int | None:
    """Find a header shortly after `position`.

    A caption that contains a year resembles data, but precedes the header.
    """
    following = range(position + 1, min(position + 1 + _HEADER_LOOKAHEAD_ROWS, len(rows)))
    return next((index for index in following if any(map(_is_taxon_column_name, rows[index].cells))), None)


def _find_header(rows: list[Row], taxa: Container[str]) -> tuple[int | None, int]:
    """Return the index of the header row, or None, and the index of the first data row."""
    body = rows[len(rows) // 2 :][:_SAMPLE_ROWS]
    width = max(map(_get_used_width, body))
    numeric = _find_numeric_columns(body, width)
    header, first_data = None, 0
    for position, row in enumerate(rows[:_MAX_PREAMBLE_ROWS]):
        if _contains_tip_name(row, taxa):
            first_data = position
            break
        if _has_taxon_column_name(row, width):
            return position, position + 1
        if _has_values(row, numeric):
            header, first_data = _find_following_header(rows, position) or header, position
            break
        if _can_be_header(row, width, is_first=header is None):
            header = position
            if not numeric and len(_get_nonempty_cells(row)) >= width:
                break
    return header, first_data if header is None else header + 1


def _parse_header(header: Row | None, body: list[Row], path: str) -> list[str]:
    width = max(map(_get_used_width, body))
    if header is None:
        widths = [len(row.cells) for row in body]
        return [""] * max(set(widths), key=widths.count)
    headers = [to_name(cell) for cell in header.cells]
    if len(headers) == width - 1 and all(len(row.cells) >= width for row in body):  # R's row names have no header cell.
        if _is_taxon_column_name(headers[0]) and all(is_numeric_cell(row.cells[1]) for row in body):
            raise FileError(
                f"{path}, line {body[0].line}: the rows have one more cell than the header. If commas mark decimals, "
                "separate the cells by semicolons; otherwise give every column a name."
            )
        return ["", *headers]
    return headers


def _find_taxon_column(headers: list[str], columns: Columns, taxa: Container[str], path: str) -> int:
    matches = [sum(to_name(cell) in taxa for cell in cells) for cells in columns]
    text_counts = [sum(not (is_numeric_cell(cell) or is_missing(cell)) for cell in set(cells)) for cells in columns]

    def score_column(position: int) -> tuple[int, ...]:
        has_taxon_header = _is_taxon_column_name(headers[position])
        # Tips named 1, 2, 3 also match row numbers and counts, so the column name then outranks the matches.
        match_count, text_count = matches[position], text_counts[position]
        return match_count > 0, has_taxon_header and not text_count, match_count, has_taxon_header, text_count

    first, *rest = sorted(range(len(columns)), key=score_column, reverse=True)
    if matches[first] and rest and score_column(rest[0]) == score_column(first) and columns[rest[0]] != columns[first]:
        raise FileError(
            f"{path}: columns {first + 1} and {rest[0] + 1} both hold tip names. Choose one (taxon_column=, "
            "--taxon-column)."
        )
    return first


def _find_name_columns(
    headers: list[str], columns: Columns, taxa: NameIndex, path: str
) -> tuple[list[int], dict[str, str]]:
    """Return the indices of the name columns, and the full names of bare epithets if `taxa` is empty."""
    if taxa.exact:
        return find_columns_to_join(columns, taxa) or [_find_taxon_column(headers, columns, taxa, path)], {}
    key = _find_taxon_column(headers, columns, taxa, path)
    pair = find_genus_and_epithet_columns(headers, columns)
    if key not in pair:
        return [key], {}
    joined = join_names(columns, pair)
    full_names = dict(zip(map(to_name, columns[key]), joined, strict=True))
    return ([key], full_names) if len(full_names) >= len(set(joined)) else (pair, {})


def _is_data_row(row: Row, header: Row | None, taxa: Container[str]) -> bool:
    """Return whether `row` is neither a repeated header nor a comment."""
    if header is not None and row.cells == header.cells:
        return False
    return not str(row.cells[0]).startswith("#") or row.cells[0] in taxa


def _check_widths(header: Row | None, body: list[Row], headers: list[str], delimited: bool, path: str) -> None:
    for row in body:
        if _get_used_width(row) > len(headers) or (not delimited and 1 < len(row.cells) < len(headers)):
            raise FileError(
                f"{path}, line {row.line}: {len(row.cells)} cells where {len(headers)} are expected, in "
                f"{format_items(row.cells, _MAX_CELLS_IN_MESSAGE)}. "
                "Write NA for a missing value, and put quotes around a name or number that contains the separator."
            )
    expected = len(headers) if header is None else _get_used_width(header)
    if short_lines := [row.line for row in body if len(row.cells) < expected]:
        warn(f"{path}: line(s) {format_items(short_lines)} have too few cells. The rest are taken as missing.")


def _to_columns(body: list[Row], width: int) -> Columns:
    return [[row.cells[position] if position < len(row.cells) else "" for row in body] for position in range(width)]


def _fill_column_names(headers: list[str]) -> list[str]:
    return [column_name or f"column{position + 1}" for position, column_name in enumerate(headers)]


def _get_column_index(column: str, names: list[str], path: str) -> int:
    if column not in names:
        raise FileError(f"{path} has no column {column!r}. {format_choices(column, names)}")
    return names.index(column)


def _restore_marks(cells: Sequence[str | float], values: list[str | float], codes: Codes, description: str) -> None:
    """Restore the missing-value marks that are states, if `values` is mostly text."""
    text_count = sum(isinstance(value, str) for value in values)
    if text_count and 2 * text_count > sum(not is_missing(value) for value in values):
        state_marks = find_state_marks(cells, codes, description)
        values[:] = [cell if cell in state_marks else value for cell, value in zip(cells, values, strict=True)]


def _is_row_index(columns: Columns, headers: list[str], index: int, labels: list[str]) -> bool:
    """Return whether the column at `index` holds row numbers, or row names that repeat the taxon `labels`."""
    if not any(headers):  # With no header, only a consecutive first column can be distinguished from a trait.
        return index == 0 and len(columns) > 2 and is_consecutive(columns[0])
    if index == 0 and not headers[0] and list(map(to_name, columns[0])) == labels:
        return True
    return is_row_number_column(headers[index], index, columns[index])


def _build_frame(
    columns: Columns, headers: list[str], key_indices: list[int], decimal: str | None, codes: Codes, path: str
) -> pd.DataFrame:
    """Build a DataFrame of the value columns, indexed by the columns at `key_indices`."""
    names = _fill_column_names(headers)
    labels = join_names(columns, key_indices) if key_indices[1:] else list(map(to_name, columns[key_indices[0]]))
    used = [index for index, cells in enumerate(columns) if headers[index] or any(cell != "" for cell in cells)]
    value_indices = [i for i in used if i not in key_indices and not _is_row_index(columns, headers, i, labels)]
    if not value_indices:
        raise FileError(f"{path} has names but no values. Add a column for the trait.")
    values = to_numbers([columns[position] for position in value_indices], decimal)
    for position, column_values in zip(value_indices, values, strict=True):
        _restore_marks(columns[position], column_values, codes, f"the column {names[position]!r} of {path}")
    frame = pd.DataFrame(dict(enumerate(values)), pd.Index(labels, name=" ".join(names[key] for key in key_indices)))
    return frame.set_axis([names[position] for position in value_indices], axis=1)


def build_table(
    rows: list[Row],
    delimited: bool,
    taxa: NameIndex,
    taxon_column: str | None,
    decimal: str | None,
    codes: Codes,
    path: str,
) -> pd.DataFrame:
    """Build a DataFrame indexed by taxon. `delimited` is True if `rows` represent empty cells explicitly."""
    position, start = _find_header(rows, taxa)
    header = None if position is None else rows[position]
    body = [row for row in rows[start:] if _is_data_row(row, header, taxa)]
    if not body:
        raise FileError(f"{path} has a header but no rows of data. Check that it is the right file.")
    headers = _parse_header(header, body, path)
    _check_widths(header, body, headers, delimited, path)
    columns = _to_columns(body, len(headers))
    if taxon_column is None:
        keys, full_names = _find_name_columns(headers, columns, taxa, path)
    else:
        keys, full_names = [_get_column_index(taxon_column, _fill_column_names(headers), path)], {}
    frame = _build_frame(columns, headers, keys, decimal, codes, path)
    if unnamed_lines := [row.line for row, name in zip(body, frame.index, strict=True) if name == ""]:
        warn(f"{path}: line(s) {format_items(unnamed_lines)} name no taxon, and are left out.")
    frame.attrs["has_header"] = header is not None
    if full_names:
        frame.attrs[FULL_NAMES] = full_names
    return frame[frame.index != ""]
