"""Parsing of numbers, ranges and missing values, with a decimal point or comma and optional thousands marks."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import TraitError

from .comments import NUMBER

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "?", "null", "-", "–", "—", "."}
_RANGE = re.compile(r"[{(\[]([^,;]+)[,;]([^,;]+)[})\]]|(.+?)\.\.(.+)")
COLLECTION_TYPES = (list, tuple, set, frozenset, np.ndarray)


def is_missing(value: object) -> bool:
    if isinstance(value, float):  # Fast path: the `Real` check is much slower.
        return math.isnan(value)
    if isinstance(value, str):
        return value.strip().casefold() in _MISSING
    return value is None or value is pd.NA or (isinstance(value, Real | Decimal) and math.isnan(value))


def _parse_number(value: object) -> float:
    if isinstance(value, str) and NUMBER.fullmatch(text := value.strip().replace("−", "-")):
        number = float(text)
    elif isinstance(value, Real | Decimal) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and re.fullmatch(r"[+-]?[0-9]+([,.][0-9]+)+", value.strip()):
        raise TraitError(
            "is ambiguous: a comma or point in it may mark decimals or thousands. Write it as 1234.5, or name the "
            "decimal mark when reading the table (decimal=, --decimal)"
        )
    else:
        raise TraitError("is not a number. Correct it, or write NA if it is unknown")
    if not math.isfinite(number):
        raise TraitError("is not finite. Correct it, or write NA if it is unknown")
    return number


def parse_range(value: object) -> tuple[float, float]:
    """Parse `value` as `(low, high)`, equal for a number. Error messages are predicates about `value`."""
    if type(value) is float and math.isfinite(value):
        return value, value
    if isinstance(value, str) and (match := _RANGE.fullmatch(value.strip())):
        value = [group for group in match.groups() if group is not None]
    if isinstance(value, np.ndarray):
        value = np.atleast_1d(value)
    bounds = list(value) if isinstance(value, COLLECTION_TYPES) else [value]
    if not 1 <= len(bounds) <= 2:
        raise TraitError("is neither a number nor a (low, high) range. Give one of those")
    low, high = _parse_number(bounds[0]), _parse_number(bounds[-1])
    if low > high:
        raise TraitError("is a range with its ends reversed. Put the lower end first")
    return low, high


def parse_specimen(value: object) -> float:
    """Parse the measurement of one specimen."""
    low, high = parse_range(value)
    if low < high:
        raise TraitError("is a range, but a specimen needs one number. Give that, or leave out specimens=True")
    return low


def parse_standard_error(value: object) -> float:
    """Parse a nonnegative standard error."""
    error = _parse_number(value)
    if error < 0:
        raise TraitError("is negative. A standard error must be 0 or more")
    return error


def _compile_number_patterns(decimal: str, thousands: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    d, t = re.escape(decimal), re.escape(thousands)
    integer_part = r"(?:[0-9]+|[1-9][0-9]{0,2}(?:[ '’\u00a0\u202f\u2009][0-9]{3})+)"
    simple_pattern = rf"[+−-]?(?:{integer_part}(?:{d}[0-9]*)?|{d}[0-9]+)(?:[eE][+−-]?[0-9]+)?"
    return re.compile(simple_pattern), re.compile(rf"[+−-]?[1-9][0-9]{{0,2}}(?:{t}[0-9]{{3}})+(?:{d}[0-9]*)?")


_THOUSANDS_MARKS = {".": ",", ",": "."}
_PATTERNS = {decimal: _compile_number_patterns(decimal, thousands) for decimal, thousands in _THOUSANDS_MARKS.items()}


def _parse_localized_number(cell: str, decimal: str, *, grouped: bool = True) -> float | None:
    simple_pattern, grouped_pattern = _PATTERNS[decimal]
    if not (simple_pattern.fullmatch(cell) or (grouped and grouped_pattern.fullmatch(cell))):
        return None
    ungrouped = cell.replace(_THOUSANDS_MARKS[decimal], "")
    standard = ungrouped.replace(",", ".").replace("−", "-")
    return float(re.sub(r"[^0-9.eE+-]", "", standard))


def is_numeric_cell(cell: str | float) -> bool:
    return not isinstance(cell, str) or any(_parse_localized_number(cell, mark) is not None for mark in ".,")


def _infer_decimal_marks(cells: Sequence[str | float]) -> set[str]:
    """Return the decimal marks that at least one of `cells` requires."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and len(marks) < 2 and ("," in cell or ("." in cell and "." not in marks)):
            readable = [mark for mark in _THOUSANDS_MARKS if _parse_localized_number(cell, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


def _convert_cell(cell: str | float, mark: str, grouped: bool) -> str | float:
    if is_missing(cell):
        return math.nan
    if not isinstance(cell, str):
        return cell
    number = _parse_localized_number(cell, mark, grouped=grouped)
    if number is not None:
        return number
    # Among decimal commas, the unmarked text 1.234 would later be parsed as a number.
    if _parse_localized_number(cell, ".", grouped=False) is not None:
        return f"{cell} (ambiguous decimal mark)"
    return cell


def to_numbers(columns: Sequence[Sequence[str | float]], decimal: str | None) -> list[list[str | float]]:
    """Convert cells to floats. Text and ambiguous numbers stay strings."""
    evidence = [_infer_decimal_marks(column) for column in columns]
    table_marks = set().union(*evidence)
    converted = []
    for column, column_marks in zip(columns, evidence, strict=True):
        mark = decimal or ("," if (column_marks or table_marks) == {","} else ".")
        # The comma in 1,234 marks thousands only if `decimal` is set, or the column has a cell such as 1,234.5.
        grouped = bool(decimal) or any(
            isinstance(c, str) and "," in c and "." in c and _parse_localized_number(c, mark) for c in column
        )
        converted.append([_convert_cell(cell, mark, grouped) for cell in column])
    return converted
