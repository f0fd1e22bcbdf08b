"""Name matching that tolerates differences in spelling."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import cached_property

from dendropy_qbd._utils.errors import TraitError, format_items

_CHARACTER_REPLACEMENTS = str.maketrans({"\u200b": None, "\ufeff": None, "‘": "'", "’": "'"})
_SEPARATOR = "|"
_IRREGULAR_SEQUENCES = ("  ", "| ", " |", "|'", "'|", '|"', '"|')  # In names that are joined by `_SEPARATOR`.


def normalize_name(name: str) -> str:
    """Normalize the case, outer quotes, whitespace, underscores and Unicode composition of `name`."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name).translate(_CHARACTER_REPLACEMENTS)
    return " ".join(name.replace("_", " ").strip().strip("'\"").split()).casefold()


def normalize_names(names: Collection[str]) -> list[str]:
    """Apply `normalize_name` to all `names`. Regular ASCII names are processed as one string, which is faster."""
    text = _SEPARATOR.join(["", *names, ""]).replace("_", " ")
    is_regular = text.isascii() and text.isprintable() and not any(part in text for part in _IRREGULAR_SEQUENCES)
    if is_regular and text.count(_SEPARATOR) == len(names) + 1:
        return text.lower().split(_SEPARATOR)[1:-1]
    return [normalize_name(name) for name in names]


def find_duplicates[T](items: Iterable[T]) -> list[T]:
    return [item for item, count in Counter(items).items() if count > 1]


def to_name(key: object) -> str:
    """Convert `key` to a string. Spreadsheets and pandas turn the name 7 into 7.0."""
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key)


class NameIndex:
    """A lookup of nodes by name: by exact spelling first, then by normalized spelling."""

    def __init__(self, labeled_nodes: Iterable[tuple[str, int]]) -> None:
        self.exact: dict[str, int] = {}
        self._repeated: set[str] = set()
        for label, index in labeled_nodes:
            if self.exact.setdefault(label, index) != index:
                self._repeated.add(label)

    @cached_property
    def _normalized(self) -> dict[str, tuple[str, ...]]:
        spellings: dict[str, tuple[str, ...]] = {}
        for label in self.exact:
            key = normalize_name(label)
            spellings[key] = (*spellings.get(key, ()), label)
        return spellings

    def __contains__(self, name: object) -> bool:
        return name in self.exact or normalize_name(str(name)) in self._normalized

    def find_nodes(self, names: list[str]) -> list[int] | None:
        """Return the node of each name, or None if a name is unknown or the labels are ambiguous."""
        if self._repeated:
            return None
        with suppress(KeyError):
            return [self.exact[name] for name in names]
        nodes = dict(zip(normalize_names(self.exact), self.exact.values(), strict=True))
        if len(nodes) == len(self.exact):
            with suppress(KeyError):
                return [nodes[name] for name in normalize_names(names)]
        return None

    def find_node(self, name: str) -> int | None:
        labels = (name,) if name in self.exact else self._normalized.get(normalize_name(name))
        if not labels:
            return None
        if len(labels) > 1:
            raise TraitError(f"{name!r} could be any of {format_items(labels)} in the tree. Use the exact spelling.")
        if labels[0] in self._repeated:
            raise TraitError(f"The label {labels[0]!r} occurs more than once in the tree. Make the labels unique.")
        return self.exact[labels[0]]
