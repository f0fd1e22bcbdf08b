"""SIMD vectors of eight floats.

Lattices of some tens of points are too short for the automatic vectorizer, and letting it reorder sums would make
results depend on how the code was compiled. LLVM maps these operations onto the available vector unit.
"""

import math
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import intrinsic

SIMD_WIDTH = 8
MIN_EXPONENT = -300.0
"""`exp` is 0 below this, so that the product of two results is never subnormal, which is slow."""

_FLOATS = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), SIMD_WIDTH)
_INT32 = ir.IntType(32)
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # Adding this leaves the nearest whole number in the lowest bits.
_EXP_SERIES = [1 / math.factorial(power) for power in range(10, -1, -1)]  # To 1e-12.
_ATANH_SERIES = [1 / power for power in range(19, 0, -2)]  # To rounding.

type _Definition = tuple[Signature, Callable[..., ir.Value]]


class SimdVector(Protocol):
    def __add__(self, other: SimdVector, /) -> SimdVector: ...
    def __sub__(self, other: SimdVector, /) -> SimdVector: ...
    def __mul__(self, other: SimdVector, /) -> SimdVector: ...
    def __truediv__(self, other: SimdVector, /) -> SimdVector: ...


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dendropy_qbd.lanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR = _VectorType()


def _define_operator(function: Callable[..., object], instruction: str) -> None:
    def typer(left: types.Type, right: types.Type) -> types.Type | None:
        return _VECTOR if left == right == _VECTOR else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _VECTOR, _VECTOR)(
        lambda context, builder, _, values: getattr(builder, instruction)(*values)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


class _Emitter:
    """Writes LLVM's instructions for one call. Only the masked operations check bounds."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, signature: Signature) -> None:
        self._context, self.builder, self._array_type = context, builder, signature.args[0]

    def _call_intrinsic(self, name: str, return_type: ir.Type, *values: ir.Value) -> ir.Value:
        function_type = ir.FunctionType(return_type, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, function_type, name), values)

    def _locate_vector(self, array: ir.Value, index: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return the address of the vector at `index`, and the mask of its lanes that lie within `array`."""
        builder, struct = self.builder, self._context.make_array(self._array_type)(self._context, self.builder, array)
        remaining = self.broadcast(builder.sub(builder.extract_value(struct.shape, 0), index))
        mask = builder.icmp_signed("<", _INTEGERS(list(range(SIMD_WIDTH))), remaining)
        return builder.bitcast(builder.gep(struct.data, [index]), _FLOATS.as_pointer()), mask

    def broadcast(self, value: ir.Value) -> ir.Value:
        first_lane = self.builder.insert_element(ir.VectorType(value.type, SIMD_WIDTH)(ir.Undefined), value, _INT32(0))
        return self.builder.shuffle_vector(first_lane, first_lane, ir.VectorType(_INT32, SIMD_WIDTH)([0] * SIMD_WIDTH))

    def load(self, array: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.load(self._locate_vector(array, index)[0], align=8)

    def load_masked(self, array: ir.Value, index: ir.Value, fill_value: ir.Value) -> ir.Value:
        """Load a vector. Lanes past the end of `array` get `fill_value`."""
        address, mask = self._locate_vector(array, index)
        fill = self.broadcast(fill_value)
        return self._call_intrinsic(f"llvm.masked.load.v{SIMD_WIDTH}f64.p0", _FLOATS, address, _INT32(8), mask, fill)

    def store(self, array: ir.Value, index: ir.Value, vector: ir.Value) -> ir.Value:
        self.builder.store(vector, self._locate_vector(array, index)[0], align=8)
        return self._context.get_dummy_value()

    def store_masked(self, array: ir.Value, index: ir.Value, vector: ir.Value) -> ir.Value:
        address, mask = self._locate_vector(array, index)
        self._call_intrinsic(f"llvm.masked.store.v{SIMD_WIDTH}f64.p0", ir.VoidType(), vector, address, _INT32(8), mask)
        return self._context.get_dummy_value()

    def multiply_add(self, left: ir.Value, right: ir.Value, addend: ir.Value) -> ir.Value:
        return self._call_intrinsic(f"llvm.fmuladd.v{SIMD_WIDTH}f64", _FLOATS, left, right, addend)

    def maximum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered(">", left, right), left, right)

    def minimum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered("<", left, right), left, right)

    def floor(self, vector: ir.Value) -> ir.Value:
        return self._call_intrinsic(f"llvm.floor.v{SIMD_WIDTH}f64", _FLOATS, vector)

    def sqrt(self, vector: ir.Value) -> ir.Value:
        return self._call_intrinsic(f"llvm.sqrt.v{SIMD_WIDTH}f64", _FLOATS, vector)

    def _compute_addresses(self, array: ir.Value, indices: ir.Value, offset: ir.Value) -> list[ir.Value]:
        builder, struct = self.builder, self._context.make_array(self._array_type)(self._context, self.builder, array)
        integers = builder.fptosi(indices, ir.VectorType(_INT32, SIMD_WIDTH))
        lanes = [builder.extract_element(integers, _INT32(lane)) for lane in range(SIMD_WIDTH)]
        return [builder.gep(builder.gep(struct.data, [index]), [offset]) for index in lanes]

    def gather(self, array: ir.Value, indices: ir.Value, offset: ir.Value) -> ir.Value:
        """Load the entries at `indices + offset`."""
        vector = _FLOATS(ir.Undefined)
        for lane, address in enumerate(self._compute_addresses(array, indices, offset)):
            vector = self.builder.insert_element(vector, self.builder.load(address), _INT32(lane))
        return vector

    def scatter_add(self, array: ir.Value, indices: ir.Value, offset: ir.Value, vector: ir.Value) -> ir.Value:
        """Add `vector` to the entries that `gather` reads. Lanes may share an index."""
        builder = self.builder
        for lane, address in enumerate(self._compute_addresses(array, indices, offset)):
            builder.store(builder.fadd(builder.load(address), builder.extract_element(vector, _INT32(lane))), address)
        return self._context.get_dummy_value()

    def _reduce_vector(self, vector: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
        shift = SIMD_WIDTH
        while shift := shift // 2:
            order = ir.VectorType(_INT32, SIMD_WIDTH)([(lane + shift) % SIMD_WIDTH for lane in range(SIMD_WIDTH)])
            vector = combine(vector, self.builder.shuffle_vector(vector, vector, order))
        return self.builder.extract_element(vector, _INT32(0))

    def reduce_sum(self, vector: ir.Value) -> ir.Value:
        return self._reduce_vector(vector, self.builder.fadd)

    def reduce_max(self, vector: ir.Value) -> ir.Value:
        return self._reduce_vector(vector, self.maximum)

    def reduce_min(self, vector: ir.Value) -> ir.Value:
        return self._reduce_vector(vector, self.minimum)

    def _evaluate_series(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        total = _FLOATS(coefficients[0])
        for coefficient in coefficients[1:]:
            total = self.multiply_add(total, x, _FLOATS(coefficient))
        return total

    def exp(self, x: ir.Value) -> ir.Value:
        """Compute exp, for exponents below 700."""
        builder = self.builder
        is_in_range = builder.fcmp_ordered(">", x, _FLOATS(MIN_EXPONENT))
        x = builder.select(is_in_range, x, _FLOATS(0.0))
        rounded = self.multiply_add(x, _FLOATS(1 / math.log(2)), _FLOATS(_ROUNDER))
        remainder = self.multiply_add(builder.fsub(rounded, _FLOATS(_ROUNDER)), _FLOATS(-math.log(2)), x)
        exponent = builder.add(builder.bitcast(rounded, _INTEGERS), _INTEGERS(_EXPONENT_BIAS))
        power = builder.bitcast(builder.shl(exponent, _INTEGERS(_FRACTION_BITS)), _FLOATS)
        result = builder.fmul(self._evaluate_series(remainder, _EXP_SERIES), power)
        return builder.select(is_in_range, result, _FLOATS(0.0))

    def log(self, x: ir.Value) -> ir.Value:
        """Compute log, for 0 and normal positive numbers."""
        builder, bits = self.builder, self.builder.bitcast(x, _INTEGERS)
        exponent = builder.ashr(builder.sub(bits, _INTEGERS(_BITS_OF_ROOT_HALF)), _INTEGERS(_FRACTION_BITS))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTEGERS(_FRACTION_BITS))), _FLOATS)
        ratio = builder.fdiv(builder.fsub(mantissa, _FLOATS(1.0)), builder.fadd(mantissa, _FLOATS(1.0)))
        series = self._evaluate_series(builder.fmul(ratio, ratio), _ATANH_SERIES)
        remainder = builder.fmul(builder.fadd(ratio, ratio), series)
        result = self.multiply_add(builder.sitofp(exponent, _FLOATS), _FLOATS(math.log(2)), remainder)
        return builder.select(builder.fcmp_ordered(">", x, _FLOATS(0.0)), result, _FLOATS(-math.inf))


def _define_operation(method: Callable[..., ir.Value], result: types.Type, *declared: types.Type) -> Callable[..., Any]:
    """Make an intrinsic from a method of `_Emitter`. An argument that is declared as `_ARRAY` keeps its own type."""

    @wraps(method)
    def define(_: object, *actual: types.Type) -> _Definition:
        signature = result(*(own if kind is _ARRAY else kind for own, kind in zip(actual, declared, strict=True)))
        return signature, lambda context, builder, _, values: method(_Emitter(context, builder, signature), *values)

    return intrinsic(define)


type _Unary = Callable[[SimdVector], SimdVector]
type _Binary = Callable[[SimdVector, SimdVector], SimdVector]
type _Reduction = Callable[[SimdVector], float]
type _Store = Callable[[Floats, int, SimdVector], None]

_ARRAY, _INDEX, _FLOAT = types.Any, types.intp, types.float64

broadcast: Callable[[float], SimdVector] = _define_operation(_Emitter.broadcast, _VECTOR, _FLOAT)
load: Callable[[Floats, int], SimdVector] = _define_operation(_Emitter.load, _VECTOR, _ARRAY, _INDEX)
load_masked: Callable[[Floats, int, float], SimdVector] = _define_operation(
    _Emitter.load_masked, _VECTOR, _ARRAY, _INDEX, _FLOAT
)
store: _Store = _define_operation(_Emitter.store, types.none, _ARRAY, _INDEX, _VECTOR)
store_masked: _Store = _define_operation(_Emitter.store_masked, types.none, _ARRAY, _INDEX, _VECTOR)
gather: Callable[[Floats, SimdVector, int], SimdVector] = _define_operation(
    _Emitter.gather, _VECTOR, _ARRAY, _VECTOR, _INDEX
)
scatter_add: Callable[[Floats, SimdVector, int, SimdVector], None] = _define_operation(
    _Emitter.scatter_add, types.none, _ARRAY, _VECTOR, _INDEX, _VECTOR
)
multiply_add: Callable[[SimdVector, SimdVector, SimdVector], SimdVector] = _define_operation(
    _Emitter.multiply_add, _VECTOR, _VECTOR, _VECTOR, _VECTOR
)
maximum: _Binary = _define_operation(_Emitter.maximum, _VECTOR, _VECTOR, _VECTOR)
minimum: _Binary = _define_operation(_Emitter.minimum, _VECTOR, _VECTOR, _VECTOR)
floor: _Unary = _define_operation(_Emitter.floor, _VECTOR, _VECTOR)
sqrt: _Unary = _define_operation(_Emitter.sqrt, _VECTOR, _VECTOR)
exp: _Unary = _define_operation(_Emitter.exp, _VECTOR, _VECTOR)
log: _Unary = _define_operation(_Emitter.log, _VECTOR, _VECTOR)
reduce_sum: _Reduction = _define_operation(_Emitter.reduce_sum, _FLOAT, _VECTOR)
reduce_min: _Reduction = _define_operation(_Emitter.reduce_min, _FLOAT, _VECTOR)
reduce_max: _Reduction = _define_operation(_Emitter.reduce_max, _FLOAT, _VECTOR)
