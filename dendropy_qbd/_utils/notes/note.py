"""Diagnostic notes, their pooling and their serialization. A message is derived from a kind and its values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from string import Formatter

from ..errors import format_items

_MAX_LISTED_NAMES = 30
# Earlier releases saved only the message. The first matching phrase determines the kind.
_LEGACY_PHRASES = {
    "The likelihood is on a plateau": "plateau",
    "The likelihood rises without limit": "unbounded",
    "the likelihood was still rising": "still_rising",
    "of sister tips are tied": "ties",
}


class Note(str):
    """A diagnostic message about a result. It is a `str`.

    Attributes
    ----------
    kind : str
        Such as "plateau". It stays the same where the wording or the numbers differ.
    values : dict
        The names and numbers that the message quotes.
    """

    kind: str
    values: dict[str, object]

    def __new__(cls, text: str, kind: str = "other", values: Mapping[str, object] | None = None) -> Note:
        note = super().__new__(cls, text)
        note.kind = str(kind)
        note.values = {key: tuple(value) if isinstance(value, list) else value for key, value in (values or {}).items()}
        return note

    def with_prefix(self, subject: str) -> Note:
        """Return a copy whose message is prefixed with `subject`."""
        return Note(f"{subject}: {self}", self.kind, self.values)


class _MessageFormatter(Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        if isinstance(value, tuple | list):
            return format_items(value, int(format_spec or _MAX_LISTED_NAMES))
        return format(value, format_spec)


class NoteKind(str):
    """A string equal to the `kind` of its notes. Call it with the values as keywords to create a note.

    `template` is a format string or a function of the values. A tuple is formatted as a list: `{tips:5}` lists 5.
    """

    _template: str | Callable[..., str]

    def __new__(cls, name: str, template: str | Callable[..., str]) -> NoteKind:
        kind = KINDS[name] = super().__new__(cls, name)
        kind._template = template
        return kind

    def __call__(self, **values: object) -> Note:
        template = self._template
        return Note(
            _MessageFormatter().format(template, **values) if isinstance(template, str) else template(**values),
            self,
            values,
        )


KINDS: dict[str, NoteKind] = {}

FAILED = NoteKind("failed", "{error}")
OTHER = NoteKind("other", "{text}")


def _merge_tuple_values(notes: list[Note]) -> dict[str, tuple[object, ...]]:
    """Merge the parallel tuples of `notes`, such as tips and their values. The first entry for each name is kept."""
    keys = [key for key, value in notes[0].values.items() if isinstance(value, tuple)]
    rows: dict[object, tuple[object, ...]] = {}
    for note in notes:
        columns = [column for key in keys if isinstance(column := note.values.get(key), tuple)]
        for row in zip(*columns, strict=True):
            rows.setdefault(row[0], row)
    return dict(zip(keys, zip(*rows.values(), strict=True), strict=True)) if rows else {}


def _merge_notes(notes: list[Note]) -> Note:
    """Merge notes of one kind, keeping the names from all of them and the numbers from the first."""
    first = notes[0]
    if all(note == first for note in notes):
        return first
    values = first.values | _merge_tuple_values(notes)
    message = KINDS[first.kind](**values) if values != first.values and first.kind in KINDS else first
    return Note(f"{message} The details differ among them.", first.kind, values)


def pool_notes(notes_by_tree: Iterable[Iterable[Note]], units: str = "trees") -> tuple[Note, ...]:
    """Return one note for each kind, the most frequent first. The notes of a single tree are returned unchanged."""
    note_groups = [tuple(notes) for notes in notes_by_tree]
    if len(note_groups) == 1:
        return note_groups[0]
    notes_by_key: dict[str, list[Note]] = {}
    trees_by_key: dict[str, set[int]] = {}
    for tree_index, notes in enumerate(note_groups):
        for note in notes:
            key = note if note.kind == OTHER else note.kind  # A legacy note may have only a message.
            notes_by_key.setdefault(key, []).append(note)
            trees_by_key.setdefault(key, set()).add(tree_index)
    return tuple(
        _merge_notes(notes_by_key[key]).with_prefix(
            f"On {len(trees_by_key[key]):,} of the {len(note_groups):,} {units}"
        )
        for key in sorted(notes_by_key, key=lambda key: -len(trees_by_key[key]))
    )


def exclude_reported_kinds(notes: Iterable[Note], reported: Iterable[Note]) -> list[Note]:
    """Return the `notes` whose kind is not in `reported`. The kinds `FAILED` and `OTHER` are always kept."""
    kinds = {note.kind for note in reported} - {FAILED, OTHER}
    return [note for note in notes if note.kind not in kinds]


def serialize_note_kinds(notes: Iterable[Note]) -> list[tuple[str, Mapping[str, object]]]:
    return [(note.kind, note.values) for note in notes]


def restore_notes(texts: Sequence[str], kinds: Sequence[tuple[str, Mapping[str, object]]] | None) -> tuple[Note, ...]:
    """Restore saved notes with their messages verbatim, even if the templates have changed."""
    if kinds is None:
        kinds = [
            (next((kind for phrase, kind in _LEGACY_PHRASES.items() if phrase in text), OTHER), {}) for text in texts
        ]
    return tuple(Note(text, kind, values) for text, (kind, values) in zip(texts, kinds, strict=True))
