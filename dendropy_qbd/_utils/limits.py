"""Size limits, checked before anything large is allocated. Assign to one to raise it."""

from .errors import LimitError

__all__ = ["MAX_CELLS", "MAX_FILE_BYTES", "MAX_PHASES", "MAX_STATES", "MAX_TIPS", "MAX_TRAITS"]

MAX_STATES = 20_000
"""Levels × regimes."""

MAX_PHASES = 50
"""Regimes of one model."""

MAX_TIPS = 1_000_000
"""Tips of one tree."""

MAX_TRAITS = 40
"""Traits that are fitted together."""

MAX_CELLS = 1_000_000_000
"""Numbers in one working array, such as nodes × levels × regimes: 8 GB."""

MAX_FILE_BYTES = 1_000_000_000
"""Size of an input file, after unpacking."""


def check_limit(amount: float, limit: str, description: str, remedy: str) -> None:
    """Raise `LimitError` if `amount` exceeds the limit named `limit`."""
    maximum = globals()[limit]
    if amount > maximum:
        raise LimitError(
            f"{description} is {amount:,.0f}, above the limit of {maximum:,} (dendropy_qbd.limits.{limit}). {remedy}"
        )


def check_grid_size(levels: int, phases: int = 1, nodes: int = 1) -> None:
    """Raise `LimitError` if the state space is too large, by itself or for a tree of `nodes` nodes."""
    check_limit(phases, "MAX_PHASES", "The number of regimes", "Use fewer regimes.")
    check_limit(levels * phases, "MAX_STATES", "Levels × regimes", "Use fewer levels or regimes.")
    check_limit(nodes * levels * phases, "MAX_CELLS", "Nodes × levels × regimes", "Use fewer levels or a subtree.")
