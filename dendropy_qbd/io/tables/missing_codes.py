"""Missing-value codes such as -999, and marks such as `-` and `NA` that may also be states (a score, North America)."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import TraitError, format_items, warn

from ..text.values import is_missing, parse_range

type Code = float | str
type Missing = Code | Iterable[Code] | None  # As the user gives it.
type Codes = frozenset[Code] | None  # None requests automatic detection.

AUTOMATIC = "auto"
NO_CODES: frozenset[Code] = frozenset()
# A key of a table's `attrs`, which its columns inherit: the user specified `missing`.
CODES_WERE_NAMED = "missing_codes_named"

_COMMON_CODE = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-8{3,}|-7{3,}|-9{2,}8|-3276[78]|-214748364[78]")
_MIN_CODE_MAGNITUDE = 99
# Skewed traits such as mass have real outliers above, so a positive code must stand out far more.
_POSITIVE_CODE_RATIO = 20


def _extract_candidate_codes(value: object) -> tuple[Code, ...]:
    """Return the possible codes in `value`: its number, the bounds of its range, or its text."""
    if isinstance(value, float):
        return () if math.isnan(value) else (value,)
    if is_missing(value):
        return ()
    with suppress(TraitError):
        return parse_range(value)
    return (value.strip().casefold(),) if isinstance(value, str) else ()


def validate_codes(missing: Missing) -> Codes:
    if missing is None or missing is False:
        return frozenset()
    user_codes = list(missing) if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in user_codes):
        raise TraitError(f"missing is {missing!r}. Give a code such as -999, a list of codes, 'none' or 'auto'.")
    for code in user_codes:
        if isinstance(code, str) and re.fullmatch(r"[-+0-9. ]+(,[-+0-9. ]+)+", code):
            raise TraitError(f"The missing code {code!r} is ambiguous. Give codes separately, with decimal points.")
    codes = frozenset(candidate for code in user_codes for candidate in _extract_candidate_codes(code))
    codes |= {code.strip().casefold() for code in user_codes if isinstance(code, str) and is_missing(code)}
    if codes == {AUTOMATIC}:
        return None
    return frozenset() if codes == {"none"} else codes


def _is_outlier(code: float, lowest: float, highest: float) -> bool:
    """Return whether `code` is far from all other values, which span `lowest` to `highest`."""
    if code > 0:
        return code > _POSITIVE_CODE_RATIO * max(abs(lowest), abs(highest))
    distance = lowest - code
    return lowest >= 0 or distance > max(highest - lowest, -code / 2)


def _is_common_code(number: float) -> bool:
    return abs(number) >= _MIN_CODE_MAGNITUDE and bool(_COMMON_CODE.fullmatch(f"{number:.15g}"))


def _detect_codes(numbers: set[float]) -> set[Code]:
    common = set(filter(_is_common_code, numbers))
    others = numbers - common
    if not others:
        return {code for code in common if code < 0}
    return {code for code in common if _is_outlier(code, min(others), max(others))}


def find_codes(values: Sequence[object], codes: Codes) -> tuple[list[bool], set[Code]]:
    """Return a mask of the `values` that are codes, and the codes that were detected automatically."""
    detected: set[Code] = set()
    if set(map(type, values)) == {float}:  # Fast path: each value is its own only candidate.
        if codes is None:
            detected = _detect_codes({value for value in cast("Sequence[float]", values) if not math.isnan(value)})
        active_codes = codes or detected
        return [value in active_codes for value in values], detected
    candidates = [_extract_candidate_codes(value) for value in values]
    if codes is None:
        detected = _detect_codes({code for group in candidates for code in group if isinstance(code, float)})
    active_codes = codes or detected
    return [not active_codes.isdisjoint(value_candidates) for value_candidates in candidates], detected


def can_contain_codes(numbers: Floats, codes: Codes) -> bool:
    """Return whether `numbers` may contain a code. This fast check lets most columns skip `find_codes`."""
    if codes is not None:
        return bool(np.isin(numbers, [code for code in codes if isinstance(code, float)]).any())
    return any(map(_is_common_code, set(numbers[np.abs(numbers) >= _MIN_CODE_MAGNITUDE])))


def warn_detected_codes(codes: Iterable[Code], count: int, location: str) -> None:
    formatted = " and ".join(sorted(f"{code:.15g}" for code in codes))
    warn(
        f"In {location}, {formatted} lies far from all other values and is taken as a code for missing data ({count} "
        "value(s)). If it is real, give missing='none' (--missing none); or name the codes yourself."
    )


def replace_codes_with_nan(table: pd.DataFrame, codes: Codes, path: str) -> pd.DataFrame:
    """Return a copy of `table` with NaN for each code. Codes are detected per column."""
    cleared = table.copy()
    column_names = []
    count = 0
    detected: set[Code] = set()
    for position, (column_name, column) in enumerate(table.items()):
        is_code, column_codes = find_codes(column.tolist(), codes)
        if any(is_code):
            cells = [math.nan if coded else cell for cell, coded in zip(column, is_code, strict=True)]
            cleared.isetitem(position, pd.Series(cells).array)
            column_names.append(column_name)
            count += sum(is_code)
            detected |= column_codes
    if detected:
        warn_detected_codes(detected, count, f"column(s) {format_items(column_names)} of {path}")
    if codes is not None:
        cleared.attrs[CODES_WERE_NAMED] = True
    return cleared


_SIGNS = {"-", "–", "—", "."}
_NOT_AVAILABLE = "NA"
_MARK_LIKE_STATE = re.compile(r"[A-Z]{2}|[-+±/]+")


def find_state_marks(cells: Iterable[object], codes: Codes, description: str, *, warn_na: bool = False) -> set[str]:
    """Return the marks in `cells` that are kept as states under `missing="none"`, and warn about the others.

    `NA` is common, so by default it causes a warning only if the states resemble it or `warn_na` is True.
    """
    counts = Counter(cell.strip() for cell in cells if isinstance(cell, str))
    keeps_marks = codes is not None and not codes
    is_na_plausible = any(_MARK_LIKE_STATE.fullmatch(text) for text in counts if not is_missing(text))
    plausible = counts.keys() & (_SIGNS | {_NOT_AVAILABLE} if is_na_plausible else _SIGNS)
    state_marks = plausible if keeps_marks else set()
    ambiguous = plausible | (counts.keys() & {_NOT_AVAILABLE} if warn_na or keeps_marks else set())
    if dropped := sorted(mark for mark in ambiguous - state_marks if mark.casefold() not in (codes or ())):
        option = "give missing='none' (--missing none), or " if plausible.issuperset(dropped) else "rename it, or "
        warn(
            f"In {description}, {format_items(dropped)} is taken as missing ({sum(counts[mark] for mark in dropped)} "
            f"value(s)). To keep it as a state, {option}give the column as a pandas Categorical. If it does mean "
            "missing, name it in missing= (--missing)."
        )
    return state_marks
