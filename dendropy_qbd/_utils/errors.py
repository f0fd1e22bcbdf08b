"""The errors and the warning of this package, and helpers for formatting their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

_MAX_ITEM_LENGTH = 80  # Characters.
_MAX_CHOICES = 30


class QBDError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class TreeError(QBDError):
    """The tree cannot be used as it is."""


class TraitError(QBDError):
    """The observations cannot be used as they are."""


class ModelError(QBDError):
    """A model, a parameter or an option is wrong."""


class FileError(QBDError):
    """A file cannot be read or written."""


class LimitError(QBDError):
    """The input is past one of the limits in `dendropy_qbd.limits`."""


class QBDWarning(UserWarning):
    """A problem that did not stop the computation, but should be checked."""


def warn(message: str) -> None:
    """Issue a `QBDWarning`, attributed to the first caller outside this package."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == __name__.partition(".")[0]:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, QBDWarning, stacklevel=depth)


def format_items(items: Iterable[object], max_items: int = 5) -> str:
    """List the first `max_items` items, and count the rest."""
    names = [repr(str(item)[:_MAX_ITEM_LENGTH]) for item in items]
    if not names:
        return "none"
    suffix = f" and {len(names) - max_items} more" if len(names) > max_items else ""
    return ", ".join(names[:max_items]) + suffix


def format_choices(user_value: object, valid_values: Iterable[object]) -> str:
    """List `valid_values`, after suggesting the one whose spelling is nearest to `user_value`."""
    names = {str(name).casefold(): str(name) for name in valid_values}
    matches = difflib.get_close_matches(str(user_value).casefold(), names, n=1)
    hint = f"Did you mean {names[matches[0]]!r}? " if matches else ""
    return f"{hint}The choices are {format_items(names.values(), max_items=_MAX_CHOICES)}."
