"""Explicit SIMD arithmetic on a *register block* of consecutive numbers.

A row of about a hundred levels is too short for the automatic vectorizer, whose alias checks and remainder loops cost
as much as the work. A block stays in registers while terms are added to it. LLVM maps these operations onto the
machine's vector unit. None of them checks bounds.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import models, register_model

from dendropy_qbd._utils.compilation import intrinsic

SIMD_WIDTH = 4
_REGISTER_COUNT = 13  # Of AVX2's 16. Two blocks hold the default 101 levels and their two ghost cells.
BLOCK_SIZE = SIMD_WIDTH * _REGISTER_COUNT

type _NumbaType = types.Type  # An intrinsic is defined on the types of its arguments, not on their values.
type _Value = ir.Value
type _Codegen = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[_Value]], _Value]
type Definition = tuple[Signature, _Codegen]

_VECTOR = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)
_VECTORS = ir.ArrayType(_VECTOR, _REGISTER_COUNT)


class _RegisterBlockType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dendropy_qbd.register_block")


@register_model(_RegisterBlockType)
class _RegisterBlockModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _NumbaType) -> None:
        super().__init__(manager, numba_type, _VECTORS)


_BLOCK_TYPE = _RegisterBlockType()


class Emitter:
    """Emits LLVM instructions for one call, whose arguments it refers to by position."""

    def __init__(
        self, context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[_Value]
    ) -> None:
        self.context = context
        self.builder = builder
        self.types = signature.args
        self.values = values
        self.accumulator: _Value | None = None  # A value carried from one register to the next.

    def get_address(self, array: int, register: int) -> _Value:
        """Return the address of a register's numbers. The argument after `array` is the offset into it."""
        data = self.context.make_array(self.types[array])(self.context, self.builder, self.values[array]).data
        offset = self.context.cast(self.builder, self.values[array + 1], self.types[array + 1], types.intp)
        start = self.builder.gep(data, [self.builder.add(offset, offset.type(SIMD_WIDTH * register))])
        return self.builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, array: int, register: int) -> _Value:
        return self.builder.load(self.get_address(array, register), align=8)

    def store(self, array: int, register: int, vector: _Value) -> None:
        self.builder.store(vector, self.get_address(array, register), align=8)

    def extract_register(self, block: int, register: int) -> _Value:
        return self.builder.extract_value(self.values[block], register)

    def broadcast(self, scalar: int) -> _Value:
        vector = _VECTOR(ir.Undefined)
        for lane in range(SIMD_WIDTH):
            vector = self.builder.insert_element(vector, self.values[scalar], ir.IntType(32)(lane))
        return vector

    def multiply_add(self, left: _Value, right: _Value, addend: _Value) -> _Value:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(self.builder.module, function_type, f"llvm.fmuladd.v{SIMD_WIDTH}f64")
        return self.builder.call(fused, [left, right, addend])


def _define_block_intrinsic(arguments: tuple[_NumbaType, ...], make: Callable[[Emitter, int], _Value]) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[_Value]) -> _Value:
        emit = Emitter(context, builder, signature, values)
        return cgutils.pack_array(builder, [make(emit, register) for register in range(_REGISTER_COUNT)])

    return _BLOCK_TYPE(*arguments), generate


def _define_void_intrinsic(arguments: tuple[_NumbaType, ...], write: Callable[[Emitter], None]) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[_Value]) -> _Value:
        write(Emitter(context, builder, signature, values))
        return context.get_dummy_value()

    return types.none(*arguments), generate


@intrinsic
def make_zeros(_: Context) -> Definition:
    """Return a block of zeros."""
    return _define_block_intrinsic((), lambda emit, r: _VECTOR([0.0] * SIMD_WIDTH))


@intrinsic
def load(_: Context, x: _NumbaType, offset: _NumbaType) -> Definition:
    """Return the block at `x[offset:]`."""
    return _define_block_intrinsic((x, offset), lambda emit, r: emit.load(0, r))


@intrinsic
def store(_: Context, x: _NumbaType, offset: _NumbaType, block: _NumbaType) -> Definition:
    """Write `block` to `x[offset:]`."""

    def write(emit: Emitter) -> None:
        for r in range(_REGISTER_COUNT):
            emit.store(0, r, emit.extract_register(2, r))

    return _define_void_intrinsic((x, offset, block), write)


@intrinsic
def add_scaled(_: Context, total: _NumbaType, factor: _NumbaType, x: _NumbaType, offset: _NumbaType) -> Definition:
    """Return `total + factor * x[offset:]`."""
    return _define_block_intrinsic(
        (total, types.float64, x, offset),
        lambda emit, r: emit.multiply_add(emit.broadcast(1), emit.load(2, r), emit.extract_register(0, r)),
    )


@intrinsic
def add_product(
    _: Context, total: _NumbaType, x: _NumbaType, x_offset: _NumbaType, y: _NumbaType, y_offset: _NumbaType
) -> Definition:
    """Return `total + x[x_offset:] * y[y_offset:]`."""
    return _define_block_intrinsic(
        (total, x, x_offset, y, y_offset),
        lambda emit, r: emit.multiply_add(emit.load(1, r), emit.load(3, r), emit.extract_register(0, r)),
    )


@intrinsic
def add_scaled_and_dot(
    _: Context,
    total: _NumbaType,
    factor: _NumbaType,
    x: _NumbaType,
    offset: _NumbaType,
    y: _NumbaType,
    y_offset: _NumbaType,
    sums: _NumbaType,
    sums_offset: _NumbaType,
) -> Definition:
    """Compute `add_scaled`, and add `x[offset:] · y[y_offset:]` to `SIMD_WIDTH` partial sums at `sums_offset`."""

    def make(emit: Emitter, r: int) -> _Value:
        loaded = emit.load(2, r)
        emit.accumulator = emit.multiply_add(loaded, emit.load(4, r), emit.accumulator if r else emit.load(6, 0))
        if r == _REGISTER_COUNT - 1:
            emit.store(6, 0, emit.accumulator)
        return emit.multiply_add(emit.broadcast(1), loaded, emit.extract_register(0, r))

    return _define_block_intrinsic((total, types.float64, x, offset, y, y_offset, sums, sums_offset), make)


@intrinsic
def prefetch(_: Context, x: _NumbaType, offset: _NumbaType) -> Definition:
    """Prefetch the block at `x[offset:]` into the cache."""

    def write(emit: Emitter) -> None:
        int32 = ir.IntType(32)
        read_access, high_locality, data_cache = int32(0), int32(3), int32(1)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        fetch = cgutils.get_or_insert_function(emit.builder.module, function_type, "llvm.prefetch.p0")
        for r in range(0, _REGISTER_COUNT, 2):  # A cache line holds two registers.
            address = emit.builder.bitcast(emit.get_address(0, r), cgutils.voidptr_t)
            emit.builder.call(fetch, [address, read_access, high_locality, data_cache])

    return _define_void_intrinsic((x, offset), write)
