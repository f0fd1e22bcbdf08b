"""Tip labels and clade bars beside a tree."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TreeError, format_choices
from dendropy_qbd._utils.formatting import format_taxon
from dendropy_qbd._utils.input_types import NodeKey, NodeName
from dendropy_qbd.io.tables.observations import find_node
from dendropy_qbd.io.trees.source import SourceTree

from . import canvas, style
from .layout import Layout, NodeRows

type Labels = bool | Sequence[NodeName] | None
type Clades = Mapping[str, NodeKey]
CLADE_TRACK_WIDTH = 13.0  # The width of a clade's bar and name, in points.
_WIDE_CHARACTER_RATIO = 0.62  # Character width divided by font size, for a name of wide characters.
_MEAN_CHARACTER_RATIO = 0.58
_LENGTH_QUANTILES = (0.1, 0.5)  # Quantiles of name length that bound the length limit for sampled names.
_MEASURED_NAME_COUNT = 30  # Only this many of the longest names are measured to find the widest.


def _resolve_node(source: SourceTree, key: object) -> int:
    for member in key if isinstance(key, tuple | list | set) else [key]:
        if find_node(source, member) is None:
            raise TreeError(
                f"The tree has no tip {member!r}. {format_choices(member, filter(None, source.display_labels))}"
            )
    node = find_node(source, key)
    if node is None:
        raise TreeError("A clade needs the names of some tips, as in {'Bears': (tip, tip)}.")
    return node


def resolve_labeled_tips(source: SourceTree, labels: Labels) -> list[int]:
    """Return the tips that `labels` requests, in tree order."""
    if labels is None or isinstance(labels, bool):
        return [] if labels is False else [tip for tip in source.tips if source.labels[tip]]
    nodes = sorted({_resolve_node(source, key) for key in ([labels] if isinstance(labels, str) else labels)})
    for node in set(nodes) - set(source.tips):
        raise TreeError(f"labels= takes tips, and {source.describe_node(node)} is not one. Name it with clades=.")
    return nodes


def resolve_clades(source: SourceTree, clades: Clades | None) -> dict[str, int]:
    if clades is not None and not isinstance(clades, Mapping):
        raise ModelError("clades must give each name the tips that span its clade, as in {'Bears': (tip, tip)}.")
    return {str(name): _resolve_node(source, key) for name, key in (clades or {}).items()}


def measure_label_width(source: SourceTree, tips: list[int], max_width: float) -> float:
    """Return the width in points of the widest name of `tips`, up to `max_width`."""
    longest = sorted((format_taxon(source.display_labels[tip]) for tip in tips), key=len)[-_MEASURED_NAME_COUNT:]
    return min(max((canvas.measure_text(name, canvas.SMALL_FONT_SIZE) for name in longest), default=0.0), max_width)


def select_short_names(source: SourceTree, tips: list[int], max_width: float) -> list[int]:
    """Select the `tips` whose names fit `max_width` without truncation, for trees where few can be labeled."""
    name_lengths = np.array([len(source.display_labels[tip] or "") for tip in tips])
    fitting_length = max_width / (_WIDE_CHARACTER_RATIO * canvas.SMALL_FONT_SIZE)
    max_length = np.clip(fitting_length, *np.quantile(name_lengths, _LENGTH_QUANTILES))
    return [tip for tip, count in zip(tips, name_lengths, strict=True) if count <= max_length]


def _list_abbreviations(name: str) -> list[str]:
    """List `name` and its abbreviations, longest first: each replaces one more leading word by its initial."""
    tokens = name.split()
    if not (tokens and tokens[0].istitle() and tokens[0].isalpha()):
        return [name]
    return [" ".join([*(f"{word[0]}." for word in tokens[:count]), *tokens[count:]]) for count in range(len(tokens))]


def format_tip_label(source: SourceTree, tip: int, max_width: float) -> str:
    abbreviations = _list_abbreviations(format_taxon(source.display_labels[tip]))
    fitting = (text for text in abbreviations if canvas.measure_text(text, canvas.SMALL_FONT_SIZE) <= max_width)
    return next(fitting, None) or canvas.truncate_text(abbreviations[-1], canvas.SMALL_FONT_SIZE, max_width)


def select_labeled_tips(source: SourceTree, tips: list[int], positions: Floats, max_width: float) -> list[int]:
    """Select tips whose labels do not overlap. If some must be omitted, prefer names that need no truncation."""
    selected = _select_nonoverlapping(tips, positions)
    if len(selected) == len(tips):
        return selected
    name_lengths = np.array([len(_list_abbreviations(format_taxon(source.display_labels[tip]))[-1]) for tip in tips])
    fitting_length = max_width / (_MEAN_CHARACTER_RATIO * canvas.SMALL_FONT_SIZE)
    fits_mask = name_lengths <= max(fitting_length, np.quantile(name_lengths, _LENGTH_QUANTILES[0]))
    return _select_nonoverlapping(np.array(tips)[fits_mask].tolist(), positions[fits_mask])


def _select_nonoverlapping(tips: list[int], positions: Floats) -> list[int]:
    """Select tips whose labels do not overlap. `positions` are in points, in ascending order."""
    selected, last_position = [], -np.inf
    for tip, position in zip(tips, positions, strict=True):
        if position - last_position >= canvas.LINE_HEIGHT:
            selected.append(tip)
            last_position = position
    return selected


def create_count_note(ax: Axes) -> Annotation:
    """Create the empty note for `update_count_note`. Call this before the layout, as the note takes space."""
    note = ax.annotate(" ", (1, 0), xycoords=("axes fraction", ax.xaxis.label), ha="right", va="top", gid="named")
    note.set(fontsize=canvas.SMALL_FONT_SIZE, color=style.GRAY, annotation_clip=False)
    return note


def write_footnote(ax: Axes, text: str) -> None:
    """Write `text` below the label of the time axis. Call this before the layout, as the text takes space."""
    lines = canvas.wrap_label(text, canvas.compute_layout_size(ax)[0], canvas.SMALL_FONT_SIZE)
    footnote = ax.annotate(lines, (0, 0), (0, -10), ("axes fraction", ax.xaxis.label), "offset points", va="top")
    footnote.set(fontproperties=canvas.make_font(canvas.SMALL_FONT_SIZE), annotation_clip=False, gid="marked")


def update_count_note(note: Annotation, labeled_count: int, requested_count: int, tip_count: int) -> None:
    if labeled_count < requested_count:
        note.set_text(f"{labeled_count:,} of {tip_count:,} tips are named")
    else:
        note.remove()


class CladeBar(NamedTuple):
    name: str
    start: float  # In rows.
    stop: float
    label_center: float  # In rows.
    track: int


def place_clade_bars(clades: dict[str, int], rows: NodeRows, row_spacing: float) -> list[CladeBar]:
    """Assign each clade, smallest first, to the first track in which its bar and name overlap no other."""
    bars, tip_count = [], int(rows.count[0])
    tracks: list[list[tuple[float, float]]] = []
    for full_name, node in sorted(clades.items(), key=lambda clade: rows.count[clade[1]]):
        name = canvas.truncate_text(full_name, canvas.FONT_SIZE, tip_count * row_spacing)
        start, stop = rows.first[node] - 0.3, rows.first[node] + rows.count[node] - 0.7
        half_length = (canvas.measure_text(name, canvas.FONT_SIZE) / 2 + 1) / row_spacing
        center = float(np.clip((start + stop) / 2, half_length - 0.5, tip_count - 0.5 - half_length))
        low, high = min(start, center - half_length), max(stop, center + half_length)
        is_free = [all(high < lower or low > upper for lower, upper in intervals) for intervals in tracks]
        track = is_free.index(True) if any(is_free) else len(tracks)
        if track == len(tracks):
            tracks.append([])
        tracks[track].append((low, high))
        bars.append(CladeBar(name, start, stop, center, track))
    return bars


def draw_clade_bars(layout: Layout, bars: list[CladeBar], margin: float) -> None:
    for bar in bars:
        offset = margin + CLADE_TRACK_WIDTH * bar.track + 3
        line = layout.build_connectors(np.array([-offset / layout.scale]), np.array([bar.start]), np.array([bar.stop]))
        layout.ax.add_collection(LineCollection(line, colors="black", linewidths=1, clip_on=False), autolim=False)
        layout.draw_label(bar.name, 0.0, bar.label_center, offset + 5.5, crosswise=True)
