"""Linear solves with the block-tridiagonal matrix I + mean (I - B).

A vector is stored level by level. A `Level` is a tuple of phases whose length is known at compile time, so it stays in
registers; the argument `zeros` is one, and gives the block size. The intrinsics exist because Numba does not vectorize
unrolled code. None of them checks bounds.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.cpython.unsafe.tuple import tuple_setitem

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import fused_kernel, intrinsic
from dendropy_qbd.models.chain.generator import DOWN, UP, WITHIN

from .simd import Definition, Emitter

type Level = tuple[float, ...]

_INT32 = ir.IntType(32)


class _LevelEmitter(Emitter):
    """The first argument is a level, the second an array, and the third an offset into that."""

    @property
    def size(self) -> int:
        return len(self.types[0])

    def pack_vector(self, scalars: Sequence[ir.Value]) -> ir.Value:
        vector = ir.VectorType(ir.DoubleType(), self.size)(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _INT32(lane))
        return vector

    def unpack_level(self, level: int) -> list[ir.Value]:
        return list(cgutils.unpack_tuple(self.builder, self.values[level]))

    def to_level(self, vector: ir.Value) -> ir.Value:
        scalars = [self.builder.extract_element(vector, _INT32(lane)) for lane in range(self.size)]
        return cgutils.pack_array(self.builder, scalars)

    def get_row_address(self, index: int) -> ir.Value:
        """Return the address of row `index` of the block."""
        first = self.builder.bitcast(self.get_address(1, 0), ir.DoubleType().as_pointer())
        start = self.builder.gep(first, [_INT32(index * self.size)])
        return self.builder.bitcast(start, ir.VectorType(ir.DoubleType(), self.size).as_pointer())


@intrinsic
def write_level(_: Context, level: types.Type, x: types.Type, offset: types.Type) -> Definition:
    """Write `level` to `x[offset:]`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]) -> ir.Value:
        emit = _LevelEmitter(context, builder, call, values)
        builder.store(emit.pack_vector(emit.unpack_level(0)), emit.get_row_address(0), align=8)
        return context.get_dummy_value()

    return types.none(level, x, offset), generate


def _define_add_product(
    _: Context, start: types.Type, x: types.Type, offset: types.Type, level: types.Type
) -> Definition:
    """Define `start + level @ block`, for the square block at `x[offset:]`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]) -> ir.Value:
        emit, fused = _LevelEmitter(context, builder, call, values), ("contract",)
        terms = [
            builder.fmul(
                emit.pack_vector([scalar] * emit.size), builder.load(emit.get_row_address(index), align=8), flags=fused
            )
            for index, scalar in enumerate(emit.unpack_level(3))
        ]
        # Each level depends on the previous one, and two short dependency chains have less latency than one.
        sums = [emit.pack_vector(emit.unpack_level(0)), terms.pop()]
        for index, term in enumerate(terms):
            sums[index % 2] = builder.fadd(sums[index % 2], term, flags=fused)
        return emit.to_level(builder.fadd(*sums, flags=fused))

    return start(start, x, offset, level), generate


add_block_product = cast(Callable[[Level, Floats, int, Level], Level], intrinsic(_define_add_product))


MARGIN = 2
"""Levels of zeros at each end of a vector, into which B's diagonals reach."""

_INVERSE, _FROM_BELOW, _FROM_ABOVE = range(3)  # The blocks of each level's factors.


@fused_kernel
def _read_level(zeros: Level, vector: Floats, offset: int) -> Level:
    level = zeros
    for i in range(len(zeros)):
        level = tuple_setitem(level, i, vector[np.uint64(offset + i)])
    return level


@fused_kernel
def _add_scaled(level: Level, factor: float, addend: Level) -> Level:
    result = addend
    for i in range(len(level)):
        result = tuple_setitem(result, i, addend[i] + factor * level[i])
    return result


@fused_kernel
def factorize(zeros: Level, blocks: Floats, mean: float, factors: Floats) -> None:
    """Eliminate the levels of I + mean (I - B) from the bottom up. It is diagonally dominant, so needs no pivots."""
    size, block_size = len(zeros), len(zeros) ** 2
    for level in range(len(blocks)):
        block, offset = blocks[level], 3 * block_size * level
        for i in range(size):
            row = _read_level(zeros, block, WITHIN * block_size + i * size)
            if level:
                down = _read_level(zeros, block, DOWN * block_size + i * size)
                row = add_block_product(row, factors, offset + (_FROM_ABOVE - 3) * block_size, down)
            write_level(_add_scaled(row, -mean, zeros), factors, offset + i * size)
            factors[offset + i * size + i] += 1 + mean
        for k in range(size):  # Gauss-Jordan, in place.
            pivot, factors[offset + k * size + k] = factors[offset + k * size + k], 1.0
            row = _add_scaled(_read_level(zeros, factors, offset + k * size), 1 / pivot, zeros)
            for i in range(size):
                multiple, factors[offset + i * size + k] = factors[offset + i * size + k], 0.0
                eliminated = _add_scaled(row, -multiple, _read_level(zeros, factors, offset + i * size))
                write_level(eliminated, factors, offset + i * size)
            write_level(row, factors, offset + k * size)
        for i in range(size):
            row = _add_scaled(_read_level(zeros, factors, offset + i * size), mean, zeros)
            from_below = add_block_product(zeros, block, DOWN * block_size, row)
            write_level(from_below, factors, offset + _FROM_BELOW * block_size + i * size)
            from_above = add_block_product(zeros, block, UP * block_size, row)
            write_level(from_above, factors, offset + _FROM_ABOVE * block_size + i * size)


@fused_kernel
def transpose_blocks(zeros: Level, factors: Floats, transposed: Floats) -> None:
    size = len(zeros)
    for offset in range(0, len(factors), size * size):
        for i in range(size):
            column = zeros
            for j in range(size):
                column = tuple_setitem(column, j, factors[np.uint64(offset + j * size + i)])
            write_level(column, transposed, offset + i * size)


@fused_kernel
def solve(zeros: Level, factors: Floats, rhs: Floats, solution: Floats) -> None:
    """Solve for `rhs` into `solution`. `factors` come from `transpose_blocks`, so each column is one vector."""
    size, block_size = len(zeros), len(zeros) ** 2
    levels = len(factors) // (3 * block_size)
    carry = zeros
    for level in range(levels):
        offset, position = 3 * block_size * level, size * (level + MARGIN)
        local = add_block_product(zeros, factors, offset + _INVERSE * block_size, _read_level(zeros, rhs, position))
        carry = add_block_product(local, factors, offset + _FROM_BELOW * block_size, carry)
        write_level(carry, solution, position)
    carry = zeros
    for level in range(levels - 1, -1, -1):
        offset, position = 3 * block_size * level, size * (level + MARGIN)
        local = _read_level(zeros, solution, position)
        carry = add_block_product(local, factors, offset + _FROM_ABOVE * block_size, carry)
        write_level(carry, solution, position)


@fused_kernel
def solve_transposed(zeros: Level, factors: Floats, rhs: Floats, solution: Floats) -> None:
    size, block_size = len(zeros), len(zeros) ** 2
    levels = len(factors) // (3 * block_size)
    carry = _read_level(zeros, rhs, size * MARGIN)
    for level in range(levels):
        offset, position = 3 * block_size * level, size * (level + MARGIN)
        write_level(carry, solution, position)
        local = _read_level(zeros, rhs, position + size)
        carry = add_block_product(local, factors, offset + _FROM_ABOVE * block_size, carry)
    carry = _read_level(zeros, solution, size * (levels - 1 + MARGIN))
    for level in range(levels - 1, -1, -1):
        offset, position = 3 * block_size * level, size * (level + MARGIN)
        write_level(add_block_product(zeros, factors, offset + _INVERSE * block_size, carry), solution, position)
        local = _read_level(zeros, solution, position - size)
        carry = add_block_product(local, factors, offset + _FROM_BELOW * block_size, carry)
