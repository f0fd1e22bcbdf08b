"""The default saved format of a result: its sections, with the figures rendered."""

from collections.abc import Iterable, Mapping

from dendropy_qbd.io.storage import Json, encode_with_checksum

from .sections import Block, Image, NoteList, Paragraph, Preformatted, Section, Table, Title, TreeView
lazy from .html import prepare_section

FORMAT, VERSION = "dendropy-qbd sections", 1
# By stored type name: the class of the block, and its stored keys.
_BLOCK_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "title": (Title, ("text", "subtitle")),
    "paragraph": (Paragraph, ("text", "style", "id", "link")),
    "preformatted": (Preformatted, ("text", "id")),
    "notes": (NoteList, ("notes", "label", "remark")),
    "table": (Table, ("columns", "rows", "numeric", "id")),
    "image": (Image, ("source", "caption")),
    "tree": (TreeView, ("data", "model")),
}


def _to_stored_value(value: object) -> object:
    return list(value) if isinstance(value, range) else value


def _serialize_section(section: Section) -> Json:
    blocks = [
        {"type": type_name, **{key: _to_stored_value(getattr(block, key)) for key in keys}}
        for block in prepare_section(section).blocks
        for type_name, (block_type, keys) in _BLOCK_TYPES.items()
        if isinstance(block, block_type)
    ]
    return {"title": section.title, "id": section.id, "blocks": blocks}


def encode_sections(sections_by_purpose: Mapping[str, Iterable[Section]]) -> str:
    entries = {purpose: list(map(_serialize_section, sections)) for purpose, sections in sections_by_purpose.items()}
    return encode_with_checksum(FORMAT, VERSION, entries)


def _deserialize_block(entry: Json) -> Block:
    block_type, keys = _BLOCK_TYPES[entry["type"]]
    block: Block = block_type(**{key: entry[key] for key in keys})
    return block


def deserialize_sections(entries: Json) -> list[Section]:
    return [Section(list(map(_deserialize_block, entry["blocks"])), entry["title"], entry["id"]) for entry in entries]
