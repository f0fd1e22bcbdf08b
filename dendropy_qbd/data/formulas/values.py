"""The value types of expressions (numbers, logicals and factors) and their operators, with R's semantics."""

import operator
import unicodedata
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from dendropy_qbd._utils.arrays import Floats

type Value = Any
"""Floats, a BooleanArray, a Categorical, a `CodedFactor` factor, several columns, or an argument of a function."""

_LOGICAL_VALUES = {"true": 1.0, "false": 0.0}
_MAX_RANGE_LENGTH = 10_000
# Letters that Unicode normalisation does not decompose.
_BASE_LETTERS = str.maketrans({"æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "ð": "d", "\u0131": "i"})


class CodedFactor(NamedTuple):
    """A factor with its contrasts."""

    factor: pd.Categorical
    contrasts: Value


class TextError(TypeError):
    """Text was given where numbers are needed."""


def strip_contrasts(value: Value) -> Value:
    return value.factor if isinstance(value, CodedFactor) else value


def to_list(value: Value) -> list[Value]:
    return list(value) if isinstance(value, list) or np.ndim(value) else [value]


def format_level(level: Value) -> str:
    """Format `level` so that 2, 2.0 and "2" are equal, as are TRUE and "True"."""
    text = f"{level:.15g}" if isinstance(level, float) else str(level)
    return text.upper() if text.casefold() in _LOGICAL_VALUES else text


def get_level_key(level: Value) -> str:
    """Return the name of `level`, with TRUE as "1" and FALSE as "0"."""
    name = format_level(level)
    return {"TRUE": "1", "FALSE": "0"}.get(name, name)


def get_collation_key(level: str) -> tuple[str, str, str]:
    """Return the sort key of R's `factor` in an English locale: base letters, then accents, then lower case first."""
    decomposed = unicodedata.normalize("NFKD", level.casefold())
    base_letters = "".join(character for character in decomposed if not unicodedata.combining(character))
    return base_letters.translate(_BASE_LETTERS), decomposed, level.swapcase()


def is_text(value: Value) -> bool:
    return isinstance(value, str | pd.Categorical | CodedFactor)


def to_numbers(value: Value) -> Floats:
    """Convert `value` to floats. Logicals, including those read as text, become 0 and 1."""
    if isinstance(value, BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    if isinstance(value, pd.Categorical) and all(str(c).casefold() in _LOGICAL_VALUES for c in value.categories):
        return np.array([*(_LOGICAL_VALUES[str(level).casefold()] for level in value.categories), np.nan])[value.codes]
    if is_text(value):
        raise TextError("Expected a number, not text")
    return np.asarray(getattr(value, "__wrapped__", value), dtype=float)


def to_logicals(value: Value) -> BooleanArray:
    values = np.atleast_1d(to_numbers(value))
    return BooleanArray(values != 0, np.isnan(values))


def build_factor(codes: Floats, levels: list[Value]) -> pd.Categorical:
    """Build a factor from indices into `levels`, with NaN for a missing value."""
    categories: Value = pd.Index(levels)
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), categories)


def to_factor(value: Value) -> pd.Categorical:
    if isinstance(value := strip_contrasts(value), pd.Categorical):
        return value
    if isinstance(value, BooleanArray):
        return build_factor(to_numbers(value), [False, True])
    values: Value = to_numbers(value)
    return pd.Categorical(values)


def with_levels(value: Value, levels: Iterable[Value]) -> pd.Categorical:
    """Recode `value` as a factor with `levels`. Other levels become missing."""
    factor, levels = to_factor(value), list(levels)
    exact = {level: index for index, level in enumerate(levels)}
    equivalent = {get_level_key(level): index for index, level in enumerate(levels)}
    codes = np.array([*(exact.get(level, equivalent.get(get_level_key(level), -1)) for level in factor.categories), -1])
    return pd.Categorical.from_codes(codes[factor.codes], pd.Index(levels))


def format_levels(value: Value, formatter: Callable[[Value], str] = format_level) -> Value:
    """Return an array of each row's level as text, or None where it is missing."""
    if not isinstance(value, CodedFactor) and not np.ndim(value):
        return np.array([None if pd.isna(value) else formatter(value)], dtype=object)
    factor = to_factor(value)
    return np.array([*map(formatter, factor.categories), None], dtype=object)[factor.codes]


def _compare_values(comparison: Callable[[Value, Value], Value], left: Value, right: Value) -> BooleanArray:
    if not (is_text(left) or is_text(right)):
        left, right = np.atleast_1d(to_numbers(left), to_numbers(right))
    elif comparison in (operator.eq, operator.ne):
        left, right = format_levels(left, get_level_key), format_levels(right, get_level_key)
    else:
        raise TextError("Levels have no order. To choose some, write g %in% c('a', 'b')")
    return BooleanArray(comparison(left, right), np.asarray(pd.isna(left) | pd.isna(right)))


def _is_member(value: Value, choices: Value) -> BooleanArray:
    return to_logicals(with_levels(value, dict.fromkeys(map(format_level, to_list(choices)))).codes >= 0)


def _apply_logical_operator(connective: Callable[[Value, Value], Value], left: Value, right: Value) -> Value:
    return connective(*map(to_logicals, np.broadcast_arrays(to_numbers(left), to_numbers(right))))


def _make_range(first: float, last: float) -> list[int]:
    if not (isinstance(first, int) and isinstance(last, int) and abs(last - first) < _MAX_RANGE_LENGTH):
        raise ValueError("Inside a function, a colon makes a short range of integers. For a product, write a * b")
    step = 1 if last >= first else -1
    return list(range(first, last + step, step))


def wrap_numeric_function(function: Callable[..., Value], argument_count: int = 1) -> Callable[..., Value]:
    def apply_function(*values: Value) -> Value:
        if len(values) != argument_count:  # NumPy would treat an extra argument as `out`.
            raise TypeError(f"It takes {argument_count} argument(s)")
        result = function(*map(to_numbers, values))
        if np.ndim(result):
            return result
        is_integer = all(isinstance(value, int) for value in values) and float(result).is_integer()
        return int(result) if is_integer else float(result)

    return apply_function


_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.float_power}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
UNARY_OPERATORS: dict[str, Callable[..., Value]] = {
    "-": wrap_numeric_function(np.negative),
    "+": wrap_numeric_function(np.positive),
    "!": lambda value: ~to_logicals(value),
    "{": lambda value: value,
}
BINARY_OPERATORS: dict[str, Callable[..., Value]] = {
    **{sign: wrap_numeric_function(function, 2) for sign, function in _ARITHMETIC.items()},
    **{sign: partial(_compare_values, getattr(operator, name)) for sign, name in _COMPARISONS.items()},
    "%%": wrap_numeric_function(np.mod, 2),
    "%/%": wrap_numeric_function(np.floor_divide, 2),
    "%in%": _is_member,
    "&": partial(_apply_logical_operator, operator.and_),
    "|": partial(_apply_logical_operator, operator.or_),
    ":": _make_range,
}
