"""Splitting of text tables and workbooks into rows of cells.

Merged cells and uncomputed formulas are read from the sheet's XML, as openpyxl's streaming reader omits them.
"""

import csv
import io
import posixpath
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

lazy import openpyxl
lazy from openpyxl.utils import get_column_letter, range_boundaries

from dendropy_qbd._utils.errors import FileError, LimitError, format_choices, format_items, warn

from .files import require_size
from .values import is_missing, is_numeric_cell


class MergedRange(NamedTuple):
    """A range of merged cells, with inclusive 1-based bounds."""

    first_column: int
    first_row: int
    last_column: int
    last_row: int


class SheetMarkup(NamedTuple):
    merged: list[MergedRange]
    uncomputed: list[str]  # Addresses such as C3.


def _read_relationships(archive: ZipFile, part: str) -> list[tuple[Element, str]]:
    """Return each relationship of the archive member `part`, with its target path."""
    directory, name = posixpath.split(part)
    links = fromstring(archive.read(posixpath.join(directory, "_rels", f"{name}.rels")))
    return [(link, posixpath.normpath(posixpath.join(directory, link.get("Target", ""))).lstrip("/")) for link in links]


def _parse_sheet_markup(archive: ZipFile, part: str, awaits_calculation: bool) -> SheetMarkup:
    merged, row = [], 0
    stored: dict[str, str | None] = {}
    with archive.open(part) as file:
        for _, element in iterparse(file):
            if element.tag.endswith("}mergeCell"):
                merged.append(MergedRange(*range_boundaries(element.get("ref"))))
            elif element.tag.endswith("}row"):
                row = int(float(element.get("r", row + 1)))
                for column, cell in enumerate(element, start=1):
                    if cell.find("{*}f") is not None and cell.find("{*}is") is None:
                        value = cell.findtext("{*}v")
                        is_empty_text = value == "" and cell.get("t") == "str"  # As from =IF(…, "").
                        address = cell.get("r") or f"{get_column_letter(column)}{row}"
                        stored[address] = value if value or is_empty_text else None
                element.clear()
    # XlsxWriter, and so pandas, stores 0 for every formula and asks Excel to compute them on opening.
    placeholders = awaits_calculation and set(stored.values()) == {"0"}
    return SheetMarkup(merged, [address for address, value in stored.items() if value is None or placeholders])


def read_sheet_markup(archive: ZipFile, sheet_name: str) -> SheetMarkup:
    book_part = next(
        path for link, path in _read_relationships(archive, "") if link.get("Type", "").endswith("/officeDocument")
    )
    book = fromstring(archive.read(book_part))
    awaits_calculation = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.findall("{*}calcPr"))
    sheet = next(entry for entry in book.findall("{*}sheets/{*}sheet") if entry.get("name") == sheet_name)
    link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
    part = next(path for link, path in _read_relationships(archive, book_part) if link.get("Id") == link_id)
    return _parse_sheet_markup(archive, part, awaits_calculation)


_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 1_000_000
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|\'([^\']*)\'(?!\S)|([^ \t]+)')


class Row(NamedTuple):
    line: int
    cells: list[str | float]  # Only a workbook has numbers.


def _split_delimited(delimiter: str, text: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # An unclosed quote consumes the following rows, so a cell may span lines only if its row is complete.
        spans_rows = any(delimiter in cell.partition("\n")[2] and cell.count("\n") > 1 for cell in cells)
        runs_to_end = cells and cells[-1].endswith("\n") and reader.line_num >= text.count("\n")
        if spans_rows or runs_to_end:
            raise csv.Error(f"a quote on line {line} is not closed")
        yield Row(line, [cell.strip() for cell in cells])
        line = reader.line_num + 1


def _split_on_spaces(text: str) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), start=1):
        yield Row(number, ["".join(groups).replace('""', '"') for groups in _SPACED_CELL.findall(line)])


def _split_aligned_columns(text: str) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), start=1):
        yield Row(number, [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())])


def _split_with_spaced_names(text: str) -> Iterator[Row]:
    """Split on spaces, allowing spaces inside the name that starts each row."""
    for line, cells in _split_on_spaces(text):
        # Two header cells for one name column.
        if [str(cell).casefold() for cell in cells[:2]] == ["genus", "species"]:
            yield Row(line, [f"{cells[0]} {cells[1]}", *cells[2:]])
            continue
        name_end = len(cells)
        while name_end > 1 and (is_numeric_cell(cells[name_end - 1]) or is_missing(cells[name_end - 1])):
            name_end -= 1
        yield Row(line, cells if name_end == len(cells) else [" ".join(map(str, cells[:name_end])), *cells[name_end:]])


_SPLITTERS: dict[str, Callable[[str], Iterator[Row]]] = {
    **{delimiter: partial(_split_delimited, delimiter) for delimiter in "\t;,|"},
    "spaces": _split_on_spaces,
    "aligned": _split_aligned_columns,
    "spaced names": _split_with_spaced_names,
}


def _drop_empty_rows(rows: Iterator[Row]) -> list[Row]:
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _contains_tip_name(cells: list[str], taxa: Container[str]) -> bool:
    """Return whether `cells` contain one of `taxa`. A number counts as a name only in the first column."""
    return any(cell in taxa and (index == 0 or not is_numeric_cell(cell)) for index, cell in enumerate(cells))


def _score_splitter(split: Callable[[str], Iterator[Row]], sample: str, taxa: Container[str]) -> tuple[int, ...]:
    rows = []
    with suppress(csv.Error):  # The sample may end inside a quote. The rows before it are sufficient.
        for row in split(sample):
            rows += _drop_empty_rows(iter([row]))
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return ()
    width = max(widths, key=lambda w: (widths[w], w))
    regular = [[str(cell) for cell in row.cells] for row in rows if len(row.cells) == width]
    tip_count = sum(_contains_tip_name(row, taxa) for row in regular)
    clean_count = sum(all(is_numeric_cell(cell) or not re.search("[\t;,]", cell) for cell in row) for row in regular)
    numeric_count = sum(any(map(is_numeric_cell, row)) for row in regular)
    return tip_count, clean_count, numeric_count


def split_table(text: str, path: str, taxa: Container[str] = ()) -> tuple[list[Row], bool]:
    """Return the nonempty rows, and whether a delimiter marks empty cells (spaces do not)."""
    if declared := re.match(r'"?sep=([\t;,|])"?[;,]*\n', text):  # Excel's own hint.
        name = declared[1]
        text = "\n" + text[declared.end() :]
    else:
        head = re.sub(r"\n\s*\n", "\n", text[:_SAMPLE_CHARACTERS])
        sample = "\n".join(head.split("\n")[:_SAMPLE_LINES])
        scores = {name: _score_splitter(split, sample, taxa) for name, split in _SPLITTERS.items()}
        name = max(scores, key=lambda name: scores[name])
        if not scores[name]:
            raise FileError(f"{path} has only one column. Separate the cells by commas, semicolons, tabs or spaces.")
    try:
        rows = _drop_empty_rows(_SPLITTERS[name](text if text.endswith("\n") else text + "\n"))
    except csv.Error as error:
        raise FileError(f"{path} cannot be read as a table: {error}. Check its quotes.") from error
    if not rows:
        raise FileError(f"{path} has no rows. Check that it is the right file.")
    return rows, len(name) == 1


def _convert_workbook_cell(value: object) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _fill_merged_cells(rows: list[Row], merged: list[MergedRange]) -> None:
    """Copy a merged cell's value to each row that it spans.

    Text may be a caption, so it is not copied across columns.
    """
    lines = [row.line for row in rows]
    for span in merged:
        spanned = rows[bisect_left(lines, span.first_row) : bisect_right(lines, span.last_row)]
        if not spanned or spanned[0].line != span.first_row or span.first_column > len(spanned[0].cells):
            continue
        value = spanned[0].cells[span.first_column - 1]
        is_caption = sum(cell != "" for cell in spanned[0].cells) == 1
        last_column = span.first_column if isinstance(value, str) or is_caption else span.last_column
        for row in spanned:
            for column in range(span.first_column - 1, min(last_column, len(row.cells))):
                row.cells[column] = value


def split_workbook(data: bytes, path: str, sheet: str | None) -> list[Row]:
    """Return the rows of one sheet of an .xlsx file. Formulas give their last saved values."""
    try:
        archive = ZipFile(io.BytesIO(data))
        require_size(sum(entry.file_size for entry in archive.infolist()), path)
        with warnings.catch_warnings(
            action="ignore"
        ):  # openpyxl warns about styles and extensions, which are not used.
            sheets = {}
            for worksheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                worksheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
                numbered = enumerate(worksheet.iter_rows(values_only=True), start=1)
                sheets[worksheet.title] = _drop_empty_rows(
                    Row(line, list(map(_convert_workbook_cell, cells))) for line, cells in numbered
                )
        # A sheet with only uncomputed formulas appears empty, and must not be skipped.
        markups = {}
        for name in [name for name in sheets if sheet in (None, name)]:
            markups[name] = read_sheet_markup(archive, name)
            if sheets[name]:
                break
    except LimitError, MemoryError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise FileError(f"{path} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from error
    for name, markup in markups.items():
        if markup.uncomputed:
            raise FileError(
                f"{path}, sheet {name!r}: the formula in cell {format_items(markup.uncomputed)} has no stored "
                "value. Open the file in Excel or LibreOffice and save it, which computes the formulas."
            )
    nonempty = [name for name, rows in sheets.items() if rows]
    if not nonempty or (sheet is not None and sheet not in nonempty):
        raise FileError(f"{path} has no sheet {sheet or 'with data'!r}. {format_choices(sheet, nonempty)}")
    if sheet is None and len(nonempty) > 1:
        warn(f"{path} has {len(nonempty)} sheets; reading {nonempty[0]!r}. Choose another with sheet= or --sheet.")
    rows = sheets[sheet or nonempty[0]]
    width = max(len(row.cells) for row in rows)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    _fill_merged_cells(rows, markups[sheet or nonempty[0]].merged)
    return rows
