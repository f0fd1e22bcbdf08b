"""The uniformized chain B = I + Q / rate, packed for the kernels.

Each nonzero of the blocks is a *term*: one shifted multiply-add along the levels. In the kernels' workspace, a phase's
levels fill a padded row between two ghost cells that repeat the end levels. A jump out of the range lands on a ghost
cell, so the boundary needs no extra terms.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd.models.chain.generator import WITHIN, Generator

from .simd import BLOCK_SIZE, SIMD_WIDTH

SCALE = 2.0**480
"""Vectors are stored with this as their largest entry, and as zero below its inverse. So the product of
two entries neither overflows nor becomes subnormal, which is slow."""

UNDERFLOW_BOUND = 1e-260
"""The bound on an entry's underflow error along one branch, relative to `SCALE`."""

PADDING = 8
"""The number of entries between two vectors in the workspace: shifted loads read one past each end."""

_RATE_FACTOR = 1 + 2.0**-10  # The rate slightly exceeds the largest exit rate, so every diagonal term has a logarithm.
_CACHE_LINE = 8  # Numbers in a cache line.
_MIN_RATE = 1e-300  # For a chain that never moves.

type _Table = NDArray[np.uint32]


def allocate_aligned(size: int, allocate: Callable[[int], Floats] = np.empty) -> Floats:
    """Allocate an array that starts at a cache line."""
    buffer = allocate(size + _CACHE_LINE)
    start = (-buffer.ctypes.data // buffer.itemsize) % _CACHE_LINE
    return buffer[start : start + size]


class Terms(NamedTuple):
    """What the kernels need of B. Indices are unsigned, which spares Numba's check for negative ones."""

    levels: int
    phases: int
    row_size: int  # Padded length of one phase.
    by_level: bool
    coefficient: Floats  # One for each term, or a padded row for each term after `PADDING`.
    table: _Table  # Rows as named below.


FIRST, SOURCE, FIRST_INTO, TERM_INTO, SOURCE_INTO, CELL_INTO = range(6)
# FIRST: where each phase's terms begin. SOURCE: the offset that a term reads, plus 1.
# The rows *_INTO serve the transpose, with terms ordered by the phase that they lead into.


class Jumps(NamedTuple):
    """A generator as a list of its kinds of jump, so that nothing costs the square of the phases.

    None of them leads from a state to itself.
    """

    levels: int
    phases: int
    direction: Ints
    source: Ints
    target: Ints
    rate: Floats  # A row for each kind, with one number, or one for each level.


def to_jumps(generator: Generator) -> Jumps:
    rates = generator.rates
    direction, source, target = np.nonzero(rates.any(axis=1))
    return Jumps(generator.levels, generator.phases, direction, source, target, rates[direction, :, source, target])


@lru_cache(maxsize=64)
def _build_layout(kinds: bytes, phases: int, row_size: int) -> tuple[Ints, Ints, Ints, Ints, _Table]:
    """Sort the terms, which are the kinds of jump and then the diagonal.

    The first result is each one's sorted index.
    """
    diagonal = np.array([np.full(phases, WITHIN), np.arange(phases), np.arange(phases)])
    unsorted = np.hstack([np.frombuffer(kinds, dtype=np.int64).reshape(3, -1), diagonal])
    order = np.lexsort(unsorted[[2, 0, 1]])
    direction, source, target = unsorted[:, order]
    shift = direction - WITHIN
    target_order = np.argsort(target, kind="stable")
    index = np.zeros((6, len(source) + 1), dtype=np.uint32)
    index[FIRST, : phases + 1] = np.searchsorted(source, np.arange(phases + 1))
    index[SOURCE, :-1] = target * row_size + shift + 1
    index[FIRST_INTO, : phases + 1] = np.searchsorted(target[target_order], np.arange(phases + 1))
    index[TERM_INTO, :-1] = target_order
    index[SOURCE_INTO, :-1] = (source * row_size - shift + 1)[target_order]
    index[CELL_INTO, :-1] = PADDING + target_order * row_size - shift[target_order]
    return np.argsort(order), direction, source, target, index


class Band:
    """B for one generator, and the conversion of gradients for its terms to gradients for the rates."""

    def __init__(self, generator: Generator | Jumps) -> None:
        self._is_dense = isinstance(generator, Generator)
        self._jumps = jumps = to_jumps(generator) if isinstance(generator, Generator) else generator
        self.levels, self.phases = levels, phases = jumps.levels, jumps.phases
        self.states = levels * phases
        exit_rates = np.zeros((phases, jumps.rate.shape[1]))
        np.add.at(exit_rates, jumps.source, jumps.rate)
        self.rate = float(exit_rates.max()) * _RATE_FACTOR or _MIN_RATE
        row_size = math.ceil((levels + 2) / BLOCK_SIZE) * BLOCK_SIZE
        kinds = np.array([jumps.direction, jumps.source, jumps.target], dtype=np.int64).tobytes()
        self._term_index, self._direction, self._source, self._target, index = _build_layout(kinds, phases, row_size)
        self.probability: Floats = np.empty((len(self._term_index), exit_rates.shape[1]))
        self.probability[self._term_index] = np.vstack([jumps.rate, self.rate - exit_rates]) / self.rate
        by_level = exit_rates.shape[1] > 1
        coefficient = self.probability.ravel()
        if by_level:
            coefficient = allocate_aligned(len(self.probability) * row_size + 2 * PADDING, np.zeros)
            coefficient[PADDING:-PADDING].reshape(-1, row_size)[:, 1 : levels + 1] = self.probability
        self.terms = Terms(levels, phases, row_size, by_level, coefficient, index)

    def locate_entries(self) -> tuple[Ints, Ints]:
        """Return the row and the column in B of each term at each level."""
        level = np.arange(self.levels)
        target_level = np.clip(level + self._direction[:, None] - WITHIN, 0, self.levels - 1)
        return self._source[:, None] * self.levels + level, self._target[:, None] * self.levels + target_level

    def allocate_sums(self) -> Floats:
        """Allocate the array in which the kernels accumulate the gradient for the terms."""
        row_size = self.terms.row_size if self.terms.by_level else SIMD_WIDTH
        return allocate_aligned(len(self.probability) * row_size, np.zeros)

    def compute_term_gradient(self, sums: Floats) -> Floats:
        """Reduce the kernels' `sums` to the shape of `probability`."""
        if self.terms.by_level:  # Each is stored at its jump's target level, so that the stores are aligned.
            target_level = np.arange(1, self.levels + 1) + self._direction[:, None] - WITHIN
            return np.take_along_axis(sums.reshape(-1, self.terms.row_size), target_level, axis=1)
        return sums.reshape(-1, SIMD_WIDTH).sum(axis=1, keepdims=True)

    def compute_rate_gradient(self, grad_terms: Floats) -> Floats:
        """Return the gradient for the nonzero rates, in the input's layout. A larger rate lowers its row's diagonal."""
        jumps = self._jumps
        off_diagonal, diagonal = np.split(grad_terms[self._term_index], [-self.phases])
        grad_jumps = (off_diagonal - diagonal[jumps.source]) / self.rate
        if not self._is_dense:
            return grad_jumps
        gradient = np.zeros((3, grad_jumps.shape[1], self.phases, self.phases))
        gradient[jumps.direction, :, jumps.source, jumps.target] = grad_jumps
        return gradient
