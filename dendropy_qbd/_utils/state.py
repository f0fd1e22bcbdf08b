"""The internal state of a public result, which the layers below the result classes can read."""

from .errors import ModelError


class StateHolder[State]:
    def __init__(self, state: State) -> None:
        self._state = state


def get_state[State](result: StateHolder[State]) -> State:
    return result._state  # noqa: SLF001


def find_state(result: object) -> object:
    """Return the internal state of `result`, or None if it is no `StateHolder`."""
    return result._state if isinstance(result, StateHolder) else None  # noqa: SLF001


def require_state[State](result: StateHolder[State], state_type: type, function_name: str) -> State:
    """Return the internal state of `result`. Raise `ModelError` unless it is a `state_type`, from `function_name`."""
    if not isinstance(find_state(result), state_type):
        raise ModelError(f"This takes what {function_name}() returns, not a {type(result).__name__}.")
    return result._state  # noqa: SLF001
