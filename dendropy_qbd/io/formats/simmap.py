"""SIMMAP segments, which are listed from the child end of a branch to its parent end.

Version 1.0 replaces the length by `:{a,2:b,1}`. Version 1.5 has `:[&map={a,2,b}]3`, where the last regime takes
the remainder. Both are stored as the annotation `simmap={a,2,b,1}`, which copies and other formats preserve. It
lists every length, so a branch that is later merged or rescaled is detected by the mismatch of their sum.

The writer emits version 1.0 as phytools reads it: no quotes, comments, internal labels or length above the root.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from dendropy_qbd._utils.errors import FileError, format_items

from ..text.comments import NUMBER, parse_comment
from ..text.names import find_duplicates, to_name
from .newick_writers import TRANSLATE, format_topology, get_tip_labels
from .tree_record import TreeRecord

SEGMENTS = "simmap"
SEGMENTS_1_5 = "map"
_OUTSIDE_PARENTHESES = r"(?![^(]*\))"

type Segments = list[tuple[str, float]]


def _parse_length(value: object) -> float:
    text = str(value).strip()
    if not NUMBER.fullmatch(text) or not 0 <= float(text) < math.inf:
        raise ValueError(f"has the length {text!r}")
    return float(text)


def _parse_regime_name(value: object) -> str:
    name = to_name(value).strip()
    if name in ("", "?"):
        raise ValueError("has no regime")
    is_quoted = name[1:] and name[0] == name[-1] and name[0] in "'\""
    return name[1:-1] if is_quoted else name


def parse_braced_segments(text: str) -> Segments:
    """Parse `{a,2:b,1}` or `{a,2; b,1}`. Raise a `ValueError` that describes an invalid segment."""
    segments = re.split(f"[:;]{_OUTSIDE_PARENTHESES}", text.strip()[1:-1])
    pairs = [[*re.split(f",{_OUTSIDE_PARENTHESES}", segment, maxsplit=1), ""] for segment in segments]
    return [(_parse_regime_name(name), _parse_length(length)) for name, length, *_ in pairs]


def parse_segment_annotation(value: object, branch_length: float | None) -> Segments:
    """Parse a `simmap` or `map` annotation. Raise a `ValueError` that describes an invalid segment.

    With a `branch_length`, as in version 1.5, the last segment may take the remaining length.
    """
    if isinstance(value, str) and value.startswith("{"):  # As XML and DendroPy's own reader leave it.
        value = parse_comment(f"&{SEGMENTS}={value}")[0][1]
    elif isinstance(value, str):  # DendroPy's NeXML writer joins a list with spaces.
        value = value.split()
    items = value if isinstance(value, list | tuple) else [value]
    names = [_parse_regime_name(item) for item in items[::2]]
    lengths = [_parse_length(item) for item in items[1::2]]
    if not names:
        raise ValueError("has no regime")
    if len(lengths) < len(names):
        if branch_length is None:
            raise ValueError("has no length")
        lengths.append(max(0.0, branch_length - sum(lengths)))
    return list(zip(names, lengths, strict=True))


def store_segments(tree: TreeRecord, node: int, segments: Segments) -> None:
    tree.annotations[node].append((SEGMENTS, [item for segment in segments for item in segment]))


def normalize_segments(tree: TreeRecord) -> None:
    """Store version 1.5 segments with all their lengths. Ignore a `map` annotation that is not a segment list."""
    for node, annotations in enumerate(tree.annotations):
        if not annotations:
            continue
        values_by_name, length = dict(annotations), tree.length[node]
        if isinstance(values_by_name.get(SEGMENTS_1_5), list) and SEGMENTS not in values_by_name and length is not None:
            with suppress(ValueError):
                store_segments(tree, node, parse_segment_annotation(values_by_name[SEGMENTS_1_5], length))


# The format has no way to quote these. A quote is harmless within a word, as in O'Brien.
_UNWRITABLE = re.compile(r"""[,:;()\[\]{}\x00-\x1f\x7f\x85\u2028\u2029]|(?<![^\s=])['"]|^\s|\s$""")
_MISREAD_IN_NEXUS = re.compile(r"""[ ='"]""")


def _require_writable(names: Iterable[str], kind: str) -> None:
    if unsupported := [name for name in names if _UNWRITABLE.search(name)]:
        raise FileError(
            f"SIMMAP cannot hold the {kind} {format_items(unsupported)}. Rename it without , : ; ( ) [ ] {{ }}, an "
            "opening quote, a line break, or a space at either end."
        )


def _format_tip_names(tree: TreeRecord) -> dict[int, str]:
    labels = get_tip_labels(tree)
    _require_writable(labels.values(), "tip")
    names = {tip: re.sub(r"\s", "_", label) for tip, label in labels.items()}
    if duplicates := find_duplicates(names.values()):
        raise FileError(f"In SIMMAP, more than one tip would be called {format_items(duplicates)}. Rename one.")
    return names


def _format_segmented_tree(tree: TreeRecord, tips: dict[int, str], branches: Sequence[Segments]) -> str:
    def format_node(node: int) -> str:
        segments = ":".join(f"{name},{length!r}" for name, length in reversed(branches[node]))
        return tips.get(node, "") + (f":{{{segments}}}" if node else "")

    return format_topology(tree, format_node)


def format_simmap(tree: TreeRecord, branches: Sequence[Segments], *, as_nexus: bool) -> str:
    """Serialize `tree` as SIMMAP. `branches` lists each node's segments from the parent end to the child end."""
    regimes = sorted({name for branch in branches for name, _ in branch})
    _require_writable(regimes, "regime")
    tips = _format_tip_names(tree)
    if not as_nexus:
        return _format_segmented_tree(tree, tips, branches) + "\n"
    misread = [name for name in (*regimes, *tips.values()) if _MISREAD_IN_NEXUS.search(name) or TRANSLATE.search(name)]
    if misread:
        raise FileError(
            f"phytools misreads a Nexus map with a space, a quote, '=' or 'translate' in a name, as in "
            f"{format_items(misread)}. Rename it, or write a .simmap file."
        )
    numbers = {tip: str(number) for number, tip in enumerate(tips, start=1)}
    lines = [
        "#NEXUS\n",
        "BEGIN TAXA;",
        f"\tDIMENSIONS NTAX = {len(tips)};",
        "\tTAXLABELS",
        *(f"\t\t{name}" for name in tips.values()),
        "\t;",
        "END;",
        "BEGIN SMPTREES;",
        "\tTRANSLATE",
        ",\n".join(f"\t\t{numbers[tip]}\t{name}" for tip, name in tips.items()),
        "\t;",
        f"\tTREE * UNTITLED = [&R] {_format_segmented_tree(tree, numbers, branches)}",
        "END;",
    ]
    return "\n".join(lines) + "\n"
