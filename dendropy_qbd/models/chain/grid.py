"""The discretization of a trait's range into levels."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError


def validate_levels(levels: object) -> int:
    """Return `levels` as an int. Raise unless it is an integer from 2 to the grid limit."""
    if not isinstance(levels, Integral) or int(levels) < 2:
        raise ModelError(f"levels must be an integer of at least 2, not {levels!r}.")
    limits.check_grid_size(int(levels))
    return int(levels)


@dataclass(frozen=True)
class Grid:
    """Equal bins of the trait, numbered from 0.

    Parameters
    ----------
    lower, upper : float
        The outer edges of the first and the last.
    levels : int
        How many there are.

    Examples
    --------
    >>> Grid(0.0, 1.0, 4).level_of([0.0, 0.3, 1.0]).tolist()
    [0, 1, 3]
    """

    lower: float
    upper: float
    levels: int = 101

    def __post_init__(self) -> None:
        validate_levels(self.levels)
        if not 0 < self.upper - self.lower < np.inf:
            raise ModelError(f"bounds must be finite, with the lower first; got ({self.lower}, {self.upper}).")

    @property
    def width(self) -> float:
        """The width of one level."""
        return (self.upper - self.lower) / self.levels

    @property
    def edges(self) -> Floats:
        """The `levels + 1` borders."""
        return self.lower + self.width * np.arange(self.levels + 1)

    @property
    def centres(self) -> Floats:
        """The middle of each level."""
        return self.lower + self.width * (np.arange(self.levels) + 0.5)

    def level_of(self, values: ArrayLike) -> Ints:
        """Find the level of each value. The upper bound belongs to the top level.

        Parameters
        ----------
        values : array
            On the grid's scale.

        Returns
        -------
        numpy.ndarray
            Whole numbers, in the same shape.
        """
        x = np.asarray(values, dtype=float)
        if not np.all((self.lower <= x) & (x <= self.upper)):
            raise ModelError(f"A value lies outside the grid [{self.lower}, {self.upper}]; widen the bounds.")
        level = np.floor(self.levels * (x - self.lower) / (self.upper - self.lower))
        return np.minimum(level, self.levels - 1).astype(np.int64)
