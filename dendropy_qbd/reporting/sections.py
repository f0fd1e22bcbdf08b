"""The sections that a result lists, and the blocks that they hold. All strings are plain text."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

_MAX_SVG_TIPS = 300  # Past this an SVG is larger than a PNG, and slow to scroll.


class Title(NamedTuple):
    text: str
    subtitle: str = ""


class Paragraph(NamedTuple):
    text: str
    style: Literal["", "headline", "caution", "aside"] = ""
    id: str = ""
    link: str = ""
    """The id of the element to which the text links."""


class Preformatted(NamedTuple):
    text: str
    id: str = ""


class NoteList(NamedTuple):
    notes: Sequence[str]
    label: str = ""
    """If set, the page collapses the list under this label."""
    remark: str = ""


class Table(NamedTuple):
    """A table of formatted cells."""

    columns: list[str]
    rows: list[list[str]]
    numeric: Sequence[int] = ()
    """The indices of the right-aligned columns."""
    id: str = ""
    """By default, that of the section with the suffix "-table"."""


class DataTable(NamedTuple):
    """A table of values, which `--out` writes as `<name>.csv`. The index of `frame` is not shown or written."""

    name: str
    frame: pd.DataFrame

    def format_cells(self) -> Table:
        numeric = [index for index, dtype in enumerate(self.frame.dtypes) if dtype.kind in "iuf"]
        cells = self.frame.map(lambda value: f"{value:.4g}" if isinstance(value, float) else str(value))
        return Table(list(map(str, self.frame.columns)), cells.to_numpy().tolist(), numeric, self.name)


class Figure(NamedTuple):
    """A figure, drawn only when a page or a file needs it. `--out` writes it as `<name>.<format>`."""

    name: str
    draw: Callable[..., Any]
    """Like the functions of `plot`, it draws on `ax=`, or without it on a new figure, and returns the axes."""
    caption: str = ""
    tip_count: int = 0
    """The number of tips drawn, which determines the image format in a page."""
    height: float = 110.0
    """In a page, in millimetres. A tree takes the height that its tips need."""

    @property
    def image_format(self) -> str:
        return "svg" if self.tip_count <= _MAX_SVG_TIPS else "png"


class Image(NamedTuple):
    """A rendered `Figure`. `source` is a data URL."""

    source: str
    caption: str


class TreeView(NamedTuple):
    """The interactive tree of a page. `data` is the input of `tree.js`."""

    data: Mapping[str, object]
    model: str


class File(NamedTuple):
    """Any other file of `--out`. `name` includes the suffix."""

    name: str
    write: Callable[[Path], None]


class Message(NamedTuple):
    """A line for standard error while `--out` is written, such as the reason why a file is missing."""

    text: str


type FileBlock = DataTable | Figure | File | Message
type Block = Title | Paragraph | Preformatted | NoteList | Table | Image | TreeView | FileBlock


class Section(NamedTuple):
    """A run of blocks. Each output skips the blocks that it cannot show, and a section with no block."""

    blocks: Sequence[Block]
    title: str = ""
    id: str = ""
    finding: str = ""
    """A sentence for the top of the page."""
    method: str = ""
    """The section's sentence in the methods paragraph."""
    call: str = ""
    """The line of code that reproduces the section's numbers."""


def format_cell(value: float, format_spec: str = ".2f") -> str:
    return "–" if pd.isna(value) else format(value, format_spec)


def build_numeric_table(columns: list[str], rows: list[list[str]], table_id: str = "") -> Table:
    """Build a table whose first column has labels, and whose others are numeric."""
    return Table(columns, rows, range(1, len(columns)), table_id)


def build_finding_section(
    headlines: Sequence[str], details: Sequence[str], notes: Sequence[str], cautions: Sequence[str] = ()
) -> Section:
    """Build the section at the top of a page. It links to any `notes`."""
    paragraphs = [Paragraph(text, "caution") for text in cautions]
    paragraphs += [Paragraph(text, "headline") for text in headlines]
    paragraphs += map(Paragraph, details)
    if notes:
        paragraphs.append(Paragraph("Read the notes before you rely on this.", link="notes"))
    return Section(paragraphs, id="finding")


def build_note_section(notes: Sequence[str], other_model_notes: Sequence[str] = ()) -> Section:
    blocks = [NoteList(notes)] if notes else []
    if other_model_notes:
        remark = "Their advice holds only if you use those models."
        blocks.append(NoteList(other_model_notes, "Notes on the other models", remark))
    return Section(blocks, "Notes" if notes else "", "notes")


def build_other_model_section(notes: Sequence[str]) -> Section:
    """Build the section of a summary that mentions the models other than the reported one."""
    return Section([NoteList(notes)], "Other models")


def build_method_section(methods: str, *references: str) -> Section:
    return Section([Paragraph(methods, id="methods"), *(Paragraph(text, "aside") for text in references)], "Methods")


def build_call_section(*statements: str) -> Section:
    code = Preformatted("\n".join(filter(None, statements)), "call")
    return Section([code, Paragraph("The variables stand for the data as you gave them.", "aside")], "To reproduce it")
