"""Formatting of numbers and lists for messages."""

import math
from collections.abc import Iterable

SIGNIFICANCE_LEVEL = 0.05
_MIN_P_VALUE = 0.001


def format_number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def format_rounded(value: float) -> str:
    """Format `value` to two significant digits."""
    return format_number(float(f"{value:.2g}"))


def format_range(low: float, high: float) -> str:
    return f"{format_number(low)} to {format_number(high)}"


def format_p_value(p_value: float) -> str:
    """Format `p_value` without rounding it across 0.05."""
    if math.isnan(p_value):
        return "-"
    if p_value < _MIN_P_VALUE:
        return f"< {_MIN_P_VALUE}"
    texts = (f"{p_value:.{digits}g}" for digits in range(2, 18))
    return next(text for text in texts if (float(text) < SIGNIFICANCE_LEVEL) == (p_value < SIGNIFICANCE_LEVEL))


def format_p_clause(p_value: float) -> str:
    return f"p {format_p_value(p_value)}" if p_value < _MIN_P_VALUE else f"p = {format_p_value(p_value)}"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_taxon(label: str | None) -> str:
    """Replace the underscores in `label`, which files write for spaces."""
    return (label or "").replace("_", " ")


def format_list(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
