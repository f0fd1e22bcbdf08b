"""The text renderer."""

import html
import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from .sections import Block, DataTable, NoteList, Paragraph, Preformatted, Section, Table, Title

LINE_WIDTH = 100
_LABEL_WIDTH = 8


class Text(str):
    """A string whose repr, at a prompt or in a notebook, is its printed form."""

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"

    _repr_html_ = to_html


def _wrap_item(marker: str, text: str) -> str:
    return textwrap.fill(text, LINE_WIDTH, initial_indent=marker, subsequent_indent=" " * len(marker))


def build_field_section(title: str, fields: Mapping[str, str]) -> Section:
    """Build the head of a summary, with a labeled line for each of `fields`."""
    return Section([Preformatted(_wrap_item(f"  {key:<{_LABEL_WIDTH}}", text)) for key, text in fields.items()], title)


def _format_block(block: Block) -> list[str]:
    match block:
        case Title():
            return [text for text in block if text]
        case Paragraph():
            return textwrap.wrap(block.text, LINE_WIDTH)
        case Preformatted():
            return [block.text]
        case NoteList():
            return [_wrap_item("  - ", note) for note in block.notes]
        case Table():
            return [pd.DataFrame(block.rows, columns=block.columns).to_string(index=False)]
        case DataTable():
            return _format_block(block.format_cells())
    return []


def render_text(sections: Iterable[Section]) -> Text:
    """Render `sections` with a blank line between them."""
    texts = []
    for section in sections:
        if lines := [line for block in section.blocks for line in _format_block(block)]:
            texts.append("\n".join([section.title, *lines] if section.title else lines))
    return Text("\n\n".join(texts))
