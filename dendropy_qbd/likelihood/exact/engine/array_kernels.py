"""Small loops over arrays, and the ways in which this engine's kernels are compiled."""

import math
from collections.abc import Callable

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import compile_cached, compile_link_only

from .simd import SIMD_WIDTH, broadcast, exp, load_masked, maximum, multiply_add, reduce_max, reduce_sum, store_masked


def compile_inline[**Arguments, Returned](function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a kernel that is inlined in its caller. Python never calls it, so it needs no wrapper."""
    return compile_link_only(function, forceinline=True)


def compile_helper[**Arguments, Returned](function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a kernel that only other kernels call. Without a wrapper for Python it compiles far faster."""
    return compile_link_only(function)


def compile_view[**Arguments, Returned](function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a helper that returns an array view. Without reference counts, only inlined code may do that."""
    return compile_cached(function, _nrt=False, inline="always")


def allocate_aligned_rows(rows: int, min_length: int) -> Floats:
    """Allocate uninitialized rows of whole SIMD vectors, none of which straddles two cache lines."""
    length = -(-min_length // SIMD_WIDTH) * SIMD_WIDTH
    memory = np.empty(rows * length + SIMD_WIDTH)
    start = -memory.ctypes.data // memory.itemsize % SIMD_WIDTH
    return memory[start : start + rows * length].reshape(rows, length)


@compile_inline
def add_scaled(sums: Floats, factor: float, addend: Floats) -> None:
    """Add `factor * addend` to `sums`, over the length of `sums`."""
    for i in range(0, len(sums), SIMD_WIDTH):
        store_masked(sums, i, multiply_add(broadcast(factor), load_masked(addend, i, 0.0), load_masked(sums, i, 0.0)))


@compile_inline
def fill_array(values: Floats, value: float) -> None:
    for i in range(0, len(values), SIMD_WIDTH):
        store_masked(values, i, broadcast(value))


@compile_inline
def find_max(values: Floats) -> float:
    maxima = broadcast(-math.inf)
    for i in range(0, len(values), SIMD_WIDTH):
        maxima = maximum(load_masked(values, i, -math.inf), maxima)
    return reduce_max(maxima)


@compile_helper
def log_sum_exp(logs: Floats) -> float:
    peak, sums = find_max(logs), broadcast(0.0)
    for i in range(0, len(logs), SIMD_WIDTH):
        sums = sums + exp(load_masked(logs, i, -math.inf) - broadcast(peak))
    return peak + math.log(reduce_sum(sums))
