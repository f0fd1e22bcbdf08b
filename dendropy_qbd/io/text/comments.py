"""Parsing and formatting of BEAST-style comments such as `[&x=1,range={1,2}]`."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np

type Annotations = list[tuple[str, object]]
type JsonValue = "bool | int | float | str | list[JsonValue] | None"

_MAX_BRACE_DEPTH = 8
_NHX = "&&NHX"

NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(r'"[^"]*"|[{},]|[^{},"]+|"')
_UNSAFE_IN_TEXT = re.compile(r"""[\[\]{}():;,="'\x00-\x1f\x7f\x85\u2028\u2029]""")
_UNSAFE_IN_KEY = re.compile(r"""[\s\[\]{}():;,="'&\x00-\x1f]""")


def split_outside_braces(text: str) -> list[str]:
    """Split at the commas that are neither in braces nor in double quotes."""
    fields = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token == "{":
            depth += 1
        elif token == "}":
            depth -= 1
        if token == "," and depth <= 0:
            fields.append("")
        else:
            fields[-1] += token
    return fields


def _parse_value(text: str, depth: int = 0) -> JsonValue:
    text = text.strip()
    if text.startswith("{") and text.endswith("}") and depth < _MAX_BRACE_DEPTH:
        return [_parse_value(item, depth + 1) for item in split_outside_braces(text[1:-1])]
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
    return text[1:-1] if is_quoted else text


def parse_comment(comment: str) -> Annotations:
    """Parse the annotations in `comment`, with or without its brackets. Free text gets the name "comment"."""
    text = comment.strip()
    text = text[1:-1].strip() if text.startswith("[") and text.endswith("]") else text
    if not text.startswith("&"):
        return [("comment", text)] if text else []
    fields = text.removeprefix(_NHX).split(":") if text.startswith(_NHX) else split_outside_braces(text.lstrip("&"))
    pairs = [field.partition("=") for field in fields if field.strip()]
    return [(name.strip().strip('"'), _parse_value(value) if equals else True) for name, equals, value in pairs]


def escape_key(name: str) -> str:
    """Replace the characters of `name` that some readers reject by underscores."""
    return _UNSAFE_IN_KEY.sub("_", name) or "_"


def escape_comment_key(name: str) -> str:
    """Escape `name` like `escape_key`, but keep paired parentheses, as in the `prob(percent)` of MrBayes."""
    without_pairs = re.sub(r"\(([^()]*)\)", r"\1", name)
    return name if escape_key(without_pairs) == without_pairs else escape_key(name)


def escape_text(text: str) -> str:
    """Percent-encode the characters of `text` that break readers, which is lossless."""
    return _UNSAFE_IN_TEXT.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), text)


def to_json_value(value: object) -> JsonValue:
    """Convert `value` to a bool, an int, a float, a string, a list of those, or None."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, np.ndarray):
        return to_json_value(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if isinstance(value, set | frozenset):
        return [to_json_value(item) for item in sorted(value, key=str)]
    return str(value)


def is_writable(value: object) -> bool:
    """Return whether the JSON `value` is present and finite."""
    if isinstance(value, list):
        return bool(value) and all(map(is_writable, value))
    return value is not None and (not isinstance(value, float) or math.isfinite(value))


def format_value(value: object) -> str:
    """Format a JSON `value` for a comment."""
    if isinstance(value, list):  # DendroPy misreads a list of one.
        return format_value(value[0]) if len(value) == 1 else "{" + ",".join(map(format_value, value)) + "}"
    if not isinstance(value, str):
        return str(value).lower()
    needs_no_quotes = NUMBER.fullmatch(value) or re.fullmatch(r"[#\w.+-]+", value, re.ASCII)
    return value if needs_no_quotes else f'"{escape_text(value)}"'


def format_comment(annotations: Iterable[tuple[str, object]]) -> str:
    """Format writable `annotations` with JSON values as one comment, without brackets."""
    fields = ",".join(f"{escape_comment_key(name)}={format_value(value)}" for name, value in annotations)
    return f"&{fields}" if fields else ""
