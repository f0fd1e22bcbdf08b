"""The block-tridiagonal generator."""

import numpy as np
from numpy.typing import ArrayLike

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError

from .grid import validate_levels

DOWN, WITHIN, UP = range(3)
_BLOCK_NAMES = ("down", "within", "up")
_ROW_SUM_TOLERANCE = 1e-9


def stack_blocks(up: ArrayLike, down: ArrayLike, within: ArrayLike, levels: int) -> Floats:
    """Stack the blocks into one array indexed by direction, level, source phase and target phase.

    The level axis has length 1 if no block depends on the level.
    """
    try:
        blocks = [np.asarray(block) for block in (down, within, up)]
    except ValueError as error:
        raise ModelError("Each block must be a rectangular array, with rows of one length.") from error
    phases = blocks[UP].shape[-1] if blocks[UP].ndim else 0
    for name, block in zip(_BLOCK_NAMES, blocks, strict=True):
        if block.dtype.kind not in "biufc":
            raise ModelError(f"The block {name!r} must hold numbers only.")
        if not phases or block.shape not in ((phases, phases), (levels, phases, phases)):
            raise ModelError(
                f"The block {name!r} has shape {block.shape}. Each block must be (K, K), or ({levels}, K, K) "
                "if it depends on the level, with the same number of phases K."
            )
    depth = levels if any(block.ndim == 3 for block in blocks) else 1
    rates = np.empty((3, depth, phases, phases), dtype=np.result_type(float, *blocks))
    rates[DOWN], rates[WITHIN], rates[UP] = blocks
    return rates


def unstack_blocks(rates: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `(up, down, within)` from the layout of `stack_blocks`."""
    blocks = rates[:, 0] if rates.shape[1] == 1 else rates
    return blocks[UP], blocks[DOWN], blocks[WITHIN]


class Generator:
    """The jump rates of a QBD.

    Parameters
    ----------
    up, down, within : array, `(phases, phases)` or `(levels, phases, phases)`
        Rates from phase (row) to phase (column) of jumps one level up, one level down and within the level.
        A jump that would leave the range keeps the level and still changes the phase. The diagonal of
        `within` may be left at zero; otherwise it must make each row sum to zero.
    levels : int
        How many the chain has.

    Examples
    --------
    >>> Generator(up=[[2.0]], down=[[1.0]], within=[[0.0]], levels=3).matrix()
    array([[-2.,  2.,  0.],
           [ 1., -3.,  2.],
           [ 0.,  1., -1.]])
    """

    def __init__(self, up: ArrayLike, down: ArrayLike, within: ArrayLike, levels: int = 101) -> None:
        self.levels = validate_levels(levels)
        rates = stack_blocks(up, down, within, levels)
        self.phases: int = rates.shape[-1]
        limits.check_grid_size(self.levels, self.phases)
        phase = np.arange(self.phases)
        diagonal = rates[WITHIN][:, phase, phase]
        rates[WITHIN][:, phase, phase] = 0.0
        is_valid = (rates >= 0) & (rates < np.inf) & (rates.imag == 0)
        if not is_valid.all():
            index = tuple(np.argwhere(~is_valid)[0])
            block, level, row, column = index
            location = f" at level {level}" if rates.shape[1] > 1 else ""
            raise ModelError(
                f"The block {_BLOCK_NAMES[block]!r} has the rate {rates[index]} from phase {row + 1} to phase "
                f"{column + 1}{location}. Rates must be finite and not negative."
            )
        if diagonal.any() and not np.allclose(diagonal, -rates.sum(axis=(0, 3)), rtol=_ROW_SUM_TOLERANCE, atol=0):
            raise ModelError(
                "The diagonal of the block 'within' does not make the rows sum to zero. "
                "Leave it at zero and it is filled in."
            )
        self.rates: Floats = rates.real  # Internal. In the layout of `stack_blocks`, with a zero diagonal.

    @property
    def level_dependent(self) -> bool:
        """Whether the blocks differ between levels."""
        return bool((self.rates != self.rates[:, :1]).any())

    def blocks(self, level: int) -> tuple[Floats, Floats, Floats]:
        """Give the blocks as they stand in the matrix at one level, with diagonal and boundaries.

        Parameters
        ----------
        level : int
            Counted from 0.

        Returns
        -------
        up, down, within : numpy.ndarray
            Each is `(phases, phases)`.
        """
        if not 0 <= level < self.levels:
            raise ModelError(f"There is no level {level}; levels run from 0 to {self.levels - 1}.")
        down, within, up = self.rates[:, level % self.rates.shape[1]].copy()
        for edge, block in ((0, down), (self.levels - 1, up)):
            if level == edge:
                within += block
                block[:] = 0.0
        np.fill_diagonal(within, 0.0)
        np.fill_diagonal(within, -(up + down + within).sum(axis=1))
        return up, down, within

    def matrix(self) -> Floats:
        """Build the dense generator Q.

        Returns
        -------
        numpy.ndarray
            The state `(level, phase)` is row `level * phases + phase`.
        """
        size = self.levels * self.phases
        source, target, rate = list_transitions(self)
        dense = np.zeros((size, size))
        np.add.at(dense, (source, target), np.where(source == target, 0.0, rate))
        np.fill_diagonal(dense, -dense.sum(axis=1))
        return dense


def list_transitions(generator: Generator) -> tuple[Ints, Ints, Floats]:
    """Return the source state, target state and rate of each entry of the blocks, at every level."""
    levels, phases = generator.levels, generator.phases
    direction, level, row, column = np.indices((3, levels, phases, phases))
    target = np.clip(level + direction - WITHIN, 0, levels - 1) * phases + column
    return level * phases + row, target, np.broadcast_to(generator.rates, target.shape)
