"""The characters of a Nexus or NeXML file, as a table of values, ranges, errors and states."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import pandas as pd

from dendropy_qbd._utils.errors import FileError, format_items, warn

from ..text.values import is_missing, to_numbers

type Entry = float | str | tuple[float | str, float | str]
type Items = dict[str, float | str]

# Keys of a table's `attrs`: by trait and taxon, the value with its standard error; and the columns that are no traits.
STATED_ERRORS = "stated_errors"
DETAIL_COLUMNS = "detail_columns"
DISCRETE_COLUMNS = "discrete_columns"  # They are among the details too.

INDIVIDUALS = ("states",)
DISCRETE = ("discrete",)  # In place of items: a cell lists the possible states, and none where it is unknown.
_CENTER_ITEMS = ("average", "mean", "median", "states", "unnamed")
_ERROR_ITEMS = ("stderror", "stderr", "se")
_SD_ITEMS = ("stddev", "stdev", "sd")


class Character(NamedTuple):
    """Each taxon's cell has a text for each of the `items`, or under `INDIVIDUALS` one for each specimen."""

    name: str
    items: tuple[str, ...]
    cells: dict[str, list[str]]


class _Column(NamedTuple):
    name: str
    entries: Mapping[str, Sequence[Entry]]  # Several for a taxon where there are several specimens.


def _get_first_item(cell: Items, names: Sequence[str]) -> float | str:
    return next((cell[name] for name in names if not is_missing(cell.get(name))), math.nan)


def _get_value(cell: Items) -> Entry:
    center = _get_first_item(cell, _CENTER_ITEMS)
    low, high = _get_first_item(cell, ["min"]), _get_first_item(cell, ["max"])
    if not is_missing(center) or is_missing(low) or is_missing(high):
        return center
    return low if low == high else (low, high)


def _compute_standard_error(cell: Items) -> float | str:
    if not is_missing(stated := _get_first_item(cell, _ERROR_ITEMS)):
        return stated
    variance = _get_first_item(cell, ["variance"])
    deviation = _get_first_item(cell, _SD_ITEMS)
    count = _get_first_item(cell, ["samplesize"])
    if is_missing(count) or (is_missing(variance) and is_missing(deviation)):
        return math.nan
    if isinstance(deviation, float) and deviation >= 0:
        variance = deviation**2
    if isinstance(variance, float) and isinstance(count, float) and variance >= 0 and count > 0:
        return math.sqrt(variance / count)
    return f"variance {variance} from {count} specimens"  # A model that receives this text quotes it in its error.


def _parse_cells(character: Character) -> dict[str, list[float | str]]:
    return dict(zip(character.cells, to_numbers(list(character.cells.values()), "."), strict=True))


def _split_items(character: Character, path: str) -> tuple[_Column, _Column | None, list[_Column]]:
    """Return the value column, the standard error column or None, and the columns of the other items."""
    name, items = character.name, set(character.items)
    if items.isdisjoint(_CENTER_ITEMS) and not items >= {"min", "max"}:
        raise FileError(f"{path}: ITEMS has {format_items(character.items)}. Add AVERAGE, MEDIAN, or MIN and MAX.")
    cells = {taxon: dict(zip(character.items, row, strict=True)) for taxon, row in _parse_cells(character).items()}
    values = _Column(name, {taxon: [_get_value(cell)] for taxon, cell in cells.items()})
    bounded = [taxon for taxon, cell in cells.items() if not is_missing(_get_first_item(cell, ["min", "max"]))]
    if incomplete := [taxon for taxon in bounded if is_missing(_get_value(cells[taxon]))]:
        warn(f"{path}: the range of {name!r} lacks an end for {format_items(incomplete)}, and is taken as missing.")
    has_dispersion = not items.isdisjoint(("variance", *_SD_ITEMS))
    errors = None
    if not items.isdisjoint(_ERROR_ITEMS) or (has_dispersion and "samplesize" in items):
        errors = _Column(f"{name}_se", {taxon: [_compute_standard_error(cell)] for taxon, cell in cells.items()})
    elif has_dispersion:
        warn(
            f"{path}: the spread of {name!r} gives no standard error without SAMPLESIZE, so the values count as "
            "exact. Add that item, or give se (--se)."
        )
    centers = [center for center in _CENTER_ITEMS if center in items]
    used = {centers[0]} if centers else {"min", "max"}
    others = [
        _Column(f"{name}_{item}", {taxon: [cell[item]] for taxon, cell in cells.items()})
        for item in character.items
        if item not in used and item not in _ERROR_ITEMS
    ]
    return values, errors, others


def _build_frame(columns: Sequence[_Column]) -> pd.DataFrame:
    specimen_counts: dict[str, int] = {}
    for column in columns:
        for taxon, entries in column.entries.items():
            specimen_counts[taxon] = max(specimen_counts.get(taxon, 1), len(entries))
    rows = [(taxon, specimen) for taxon, count in specimen_counts.items() for specimen in range(count)]

    def get_entry(column: _Column, taxon: str, specimen: int) -> Entry:
        entries = column.entries.get(taxon, [])
        return entries[specimen] if specimen < len(entries) else math.nan

    cells = {position: [get_entry(column, *row) for row in rows] for position, column in enumerate(columns)}
    table = pd.DataFrame(cells, index=[taxon for taxon, _ in rows])
    return table.set_axis([column.name for column in columns], axis=1)


def build_matrix_table(characters: Sequence[Character], path: str) -> pd.DataFrame:
    """Build a column for each character, followed by columns such as `mass_se` for the other items."""
    if not characters:
        raise FileError(f"{path} contains no continuous matrix, nor a discrete one. Give a table, or such a matrix.")
    traits, details, discrete, stated = [], [], [], {}
    for character in characters:
        if character.items == DISCRETE:
            states = {taxon: ["|".join(cell) or math.nan] for taxon, cell in character.cells.items()}
            discrete.append(_Column(character.name, cast("dict[str, list[Entry]]", states)))
            continue
        if len(character.items) == 1:
            traits.append(_Column(character.name, _parse_cells(character)))
            continue
        values, errors, others = _split_items(character, path)
        traits.append(values)
        if errors is not None:
            details.append(errors)
            stated[values.name] = {taxon: (row[0], errors.entries[taxon][0]) for taxon, row in values.entries.items()}
        details += others
    details += discrete
    table = _build_frame(traits + details)
    if discrete:
        table.attrs[DISCRETE_COLUMNS] = [column.name for column in discrete]
    if details:
        table.attrs.update({STATED_ERRORS: stated, DETAIL_COLUMNS: [column.name for column in details]})
    return table
