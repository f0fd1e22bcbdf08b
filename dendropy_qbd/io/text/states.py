"""The parser of discrete states from tables, matrices, annotations and labels."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Sequence

from dendropy_qbd._utils.errors import TraitError, format_items, warn

from .names import normalize_name, to_name
from .values import COLLECTION_TYPES

_JOINER = re.compile(r"[&/+]")
_BRACKETED = re.compile(r"\{(?P<braced>.*)\}|\((?P<parenthesised>.*)\)")
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")
_TYPO_SIMILARITY = 0.8  # As difflib measures it.


def normalize_state(name: str) -> str:
    """Return the key that all spellings of the state `name` share."""
    return normalize_name(name).replace(" ", "") or name


def _format_state_name(name: object) -> str:
    text = to_name(name).strip()
    integer_match = _WHOLE_NUMBER.fullmatch(text)
    return integer_match[1] if integer_match else text


def split_states(value: object) -> tuple[str, ...]:
    """Split a collection or a `|`-separated string into state names. Error messages are predicates about `value`."""
    if isinstance(value, str):
        is_braced_list = re.fullmatch(r"\s*\{.*[,|].*\}\s*", value)
        value = re.split(r"[,|]", value.strip()[1:-1]) if is_braced_list else value.split("|")
    names = {_format_state_name(name) for name in (value if isinstance(value, COLLECTION_TYPES) else [value])}
    if not names or any(not name.strip("{} ") for name in names):
        raise TraitError("has an empty state. Name each possible state, or write NA")
    return tuple(sorted(names))


def _is_state_list(components: Sequence[str], simple_states: Container[str]) -> bool:
    """Return whether all `components` are states. A digit is a state even if no tip has it alone."""
    return bool(components) and all(normalize_state(c) in simple_states or re.fullmatch("[0-9]", c) for c in components)


def _expand_state_name(name: str, simple_states: Container[str]) -> list[str]:
    """Expand a `name` such as `a&b` or `(01)` to its states. If its components are not states, it is a single state."""
    bracketed = _BRACKETED.fullmatch(name)
    inner = name[1:-1].strip() if bracketed else name
    candidates = [[component.strip() for component in _JOINER.split(inner)]]
    if bracketed:
        candidates += [[component.strip() for component in inner.split(",")], inner.split(), list(inner)]
    for components in candidates:
        if _is_state_list(components, simple_states):
            return components
    return inner.split() if bracketed and bracketed["braced"] else [name]


def _remove_digits(key: str) -> str:
    return re.sub("[0-9]", "", key)


def _warn_possible_typos(counts: Counter[str], canonical_names: dict[str, str], description: str) -> None:
    """Warn about unique states that resemble a common one, unless they differ only in digits (`group1`, `group2`)."""
    common = [key for key, count in counts.items() if count > 1]
    for rare in (key for key, count in counts.items() if count == 1):
        others = [key for key in common if _remove_digits(key) != _remove_digits(rare)]
        for similar in difflib.get_close_matches(rare, others, n=1, cutoff=_TYPO_SIMILARITY):
            warn(
                f"In {description}, the state {canonical_names[rare]!r} occurs once, and resembles "
                f"{canonical_names[similar]!r}. They are taken as two states. If that is a typo, correct it."
            )


def _warn_merged_spellings(keys: dict[str, str], names: dict[str, str], description: str) -> None:
    """Warn about spellings that are merged into one state, unless they differ only in Unicode composition."""
    groups: dict[str, set[str]] = {key: set() for key in names}
    for state, key in keys.items():
        groups[key].add(unicodedata.normalize("NFC", state))
    merged = [f"{format_items(sorted(group))} as {names[key]!r}" for key, group in groups.items() if len(group) > 1]
    if merged:
        warn(
            f"In {description}, spellings that differ only in case or spaces are taken as one state: "
            f"{'; '.join(merged)}. To keep them apart, rename them, or give the column as a pandas Categorical."
        )


def read_states(cells: Iterable[Sequence[str]], description: str) -> list[frozenset[str]]:
    """Return the possible states of `cells` from `split_states`, each in its most frequent spelling."""
    cells = list(cells)
    names = {name for cell in cells for name in cell}
    simple = {normalize_state(name) for name in names if not (_JOINER.search(name) or _BRACKETED.fullmatch(name))}
    expansions = {name: _expand_state_name(name, simple) for name in names}
    spellings = Counter(state for cell in cells for name in cell for state in expansions[name])
    keys = {state: normalize_state(state) for state in spellings}
    canonical_names: dict[str, str] = {}
    counts = Counter[str]()
    for state in sorted(spellings, key=lambda state: (-spellings[state], state)):
        canonical_names.setdefault(keys[state], state)
        counts[keys[state]] += spellings[state]
    _warn_merged_spellings(keys, canonical_names, description)
    _warn_possible_typos(counts, canonical_names, description)
    return [frozenset(canonical_names[keys[state]] for name in cell for state in expansions[name]) for cell in cells]
