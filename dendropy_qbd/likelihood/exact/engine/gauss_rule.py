"""Compressing many weighted normals to a few, by the Gauss rule of their fluid.

The rule's weights are positive, and it is exact for polynomials of the log fluid up to twice its size. Each
node's normal is found by regression on the fluid, which is exact where the fluid decides the normal.
"""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from . import simd
from .array_kernels import allocate_aligned_rows, compile_helper, compile_inline, fill_array
from .simd import SIMD_WIDTH, broadcast, load, load_masked, multiply_add, reduce_sum, store

WEIGHT, FLUID, LOG_DECAY, SHIFT, VARIANCE = range(5)
"""The rows of a set of normals: child = exp(LOG_DECAY) * parent + SHIFT + N(0, VARIANCE)."""
FIELDS = 5

_MAX_TERMS = 8  # Of a regression. Higher powers magnify rounding at nodes far out in the tails.
_MAX_SWEEPS = 60
_EPSILON = 2e-16
_ORTHOGONALITY_TOLERANCE = 1e-13
_TINY = 1e-150
_CONSTANT_TOLERANCE = 1e-14  # Smaller relative differences are rounding error.
_MIN_SQRT_WEIGHT = 1e-6  # Below it, a residual is mostly rounding error.


class LanczosWorkspace(NamedTuple):
    """Rows over the normals are processed in whole SIMD vectors. The basis is 0 past the last normal."""

    basis: Floats  # Orthonormal polynomials at the normals, times the roots of their weights.
    position: Floats
    fitted: Floats
    basis_sum: Floats  # Of the rows so far. A vector that overlaps any of them overlaps their sum.
    diagonal: Floats
    off_diagonal: Floats
    vectors: Floats  # The first rows of the Jacobi matrix's eigenvectors.
    coefficients: Floats  # Of each polynomial in a vector.


def create_lanczos_workspace(normals: int, nodes: int) -> LanczosWorkspace:
    terms = min(nodes, _MAX_TERMS)
    rows = allocate_aligned_rows(nodes + 3, normals + SIMD_WIDTH)
    position, fitted, basis_sum = rows[nodes:]
    diagonal, off_diagonal = np.empty(nodes), np.empty(nodes)
    vectors, coefficients = np.empty((terms, nodes)), np.empty(nodes + 3)
    return LanczosWorkspace(rows[:nodes], position, fitted, basis_sum, diagonal, off_diagonal, vectors, coefficients)


@compile_helper
def _project_out(basis: Floats, degrees: int, count: int, vector: Floats, coefficients: Floats) -> None:
    """Subtract from `vector` its projections on the first `degrees` rows of `basis`, four at once for throughput."""
    last = degrees - 1
    for first in range(0, degrees, 4):
        p, q, r, s = basis[first], basis[min(first + 1, last)], basis[min(first + 2, last)], basis[min(first + 3, last)]
        a = b = c = d = broadcast(0.0)
        for i in range(0, count, SIMD_WIDTH):
            chunk = load(vector, i)
            a, b = multiply_add(chunk, load(p, i), a), multiply_add(chunk, load(q, i), b)
            c, d = multiply_add(chunk, load(r, i), c), multiply_add(chunk, load(s, i), d)
        coefficients[first] = reduce_sum(a)
        coefficients[first + 1] = reduce_sum(b) if first + 1 <= last else 0.0
        coefficients[first + 2] = reduce_sum(c) if first + 2 <= last else 0.0
        coefficients[first + 3] = reduce_sum(d) if first + 3 <= last else 0.0
        a, b = broadcast(-coefficients[first]), broadcast(-coefficients[first + 1])
        c, d = broadcast(-coefficients[first + 2]), broadcast(-coefficients[first + 3])
        for i in range(0, count, SIMD_WIDTH):
            chunk = multiply_add(b, load(q, i), multiply_add(a, load(p, i), load(vector, i)))
            store(vector, i, multiply_add(d, load(s, i), multiply_add(c, load(r, i), chunk)))


@compile_inline
def _scale_vector(source: Floats, count: int, factor: float, out: Floats) -> None:
    for i in range(0, count, SIMD_WIDTH):
        store(out, i, load(source, i) * broadcast(factor))


@compile_helper
def _run_lanczos(scratch: LanczosWorkspace, count: int) -> None:
    """Compute the Jacobi matrix. Clustered fluids lose orthogonality quickly, so each step checks and restores it."""
    basis, position, following, norm = scratch.basis, scratch.position, scratch.fitted, 0.0
    basis_sum = scratch.basis_sum
    fill_array(basis_sum, 0.0)
    for degree in range(len(basis)):
        current, previous, sums = basis[degree], basis[max(degree - 1, 0)], broadcast(0.0)
        for i in range(0, count, SIMD_WIDTH):
            update = multiply_add(broadcast(-norm), load(previous, i), load(position, i) * load(current, i))
            sums = multiply_add(update, load(current, i), sums)
            store(following, i, update)
        mean = reduce_sum(sums)
        scratch.diagonal[degree], scratch.off_diagonal[degree] = mean, 0.0
        if degree + 1 == len(basis):
            break
        sums = overlap = broadcast(0.0)
        for i in range(0, count, SIMD_WIDTH):
            residual = multiply_add(broadcast(-mean), load(current, i), load(following, i))
            cumulative = load(basis_sum, i) + load(current, i)
            sums, overlap = multiply_add(residual, residual, sums), multiply_add(residual, cumulative, overlap)
            store(following, i, residual)
            store(basis_sum, i, cumulative)
        if not reduce_sum(overlap) ** 2 < _ORTHOGONALITY_TOLERANCE**2 * reduce_sum(sums):
            _project_out(basis, degree + 1, count, following, scratch.coefficients)
            sums = broadcast(0.0)
            for i in range(0, count, SIMD_WIDTH):
                sums = multiply_add(load(following, i), load(following, i), sums)
        scratch.off_diagonal[degree] = norm = max(math.sqrt(reduce_sum(sums)), _TINY)
        _scale_vector(following, count, 1 / norm, basis[degree + 1])


@compile_helper
def _apply_qr_step(diagonal: Floats, off_diagonal: Floats, vectors: Floats, first: int, last: int) -> None:
    """Apply one implicit QR step to an unreduced block, with Wilkinson's shift."""
    half_difference, corner = (diagonal[last - 1] - diagonal[last]) / 2, off_diagonal[last - 1]
    root = math.copysign(math.sqrt(half_difference * half_difference + corner * corner), half_difference)
    pivot = diagonal[first] - diagonal[last] + corner * corner / (half_difference + root)
    bulge = off_diagonal[first]
    for i in range(first, last):
        norm = max(math.sqrt(pivot * pivot + bulge * bulge), _TINY)
        cos, sin = pivot / norm, bulge / norm
        if i > first:
            off_diagonal[i - 1] = norm
        upper, lower, coupling = diagonal[i], diagonal[i + 1], off_diagonal[i]
        update = sin * (sin * (lower - upper) + 2 * cos * coupling)
        diagonal[i], diagonal[i + 1] = upper + update, lower - update
        pivot = off_diagonal[i] = cos * sin * (lower - upper) + (cos * cos - sin * sin) * coupling
        if i + 1 < last:
            bulge = sin * off_diagonal[i + 1]
            off_diagonal[i + 1] *= cos
        for row in range(len(vectors)):
            left, right = vectors[row, i], vectors[row, i + 1]
            vectors[row, i], vectors[row, i + 1] = cos * left + sin * right, cos * right - sin * left


@compile_helper
def _solve_eigenproblem(diagonal: Floats, off_diagonal: Floats, vectors: Floats) -> None:
    """Compute the eigenvalues in ascending order. At these sizes, LAPACK's call overhead alone would cost more."""
    size, scale = len(diagonal), 0.0
    for i in range(size):
        scale = max(scale, abs(diagonal[i]) + off_diagonal[i])
        for row in range(len(vectors)):
            vectors[row, i] = 1.0 if row == i else 0.0
    for last in range(size - 1, 0, -1):
        for _ in range(_MAX_SWEEPS):
            first = last
            while first and abs(off_diagonal[first - 1]) > _EPSILON * scale:
                first -= 1
            if first == last:
                break
            _apply_qr_step(diagonal, off_diagonal, vectors, first, last)
    for unsorted in range(1, size):
        i = unsorted
        while i and diagonal[i - 1] > diagonal[i]:
            diagonal[i - 1], diagonal[i] = diagonal[i], diagonal[i - 1]
            for row in range(len(vectors)):
                vectors[row, i - 1], vectors[row, i] = vectors[row, i], vectors[row, i - 1]
            i -= 1


@compile_helper
def _regress_on_fluid(scratch: LanczosWorkspace, values: Floats, at_nodes: Floats) -> None:
    """Fill `at_nodes` with fitted `values`, clipped to their range. `scratch.fitted` gets the weighted residuals."""
    residual, sqrt_weights, count, terms = scratch.fitted, scratch.basis[0], len(values), len(scratch.vectors)
    low = high = broadcast(values[0])
    for i in range(0, count, SIMD_WIDTH):
        chunk = load_masked(values, i, values[0])
        low, high = simd.minimum(chunk, low), simd.maximum(chunk, high)
        store(residual, i, load(sqrt_weights, i) * chunk)
    min_value, max_value = simd.reduce_min(low), simd.reduce_max(high)
    if max_value - min_value <= _CONSTANT_TOLERANCE * abs(max_value):
        fill_array(at_nodes, min_value)
        _scale_vector(residual, count, 0.0, residual)
        return
    _project_out(scratch.basis, terms, count, residual, scratch.coefficients)
    for node in range(len(at_nodes)):
        fitted = 0.0
        for term in range(terms):
            fitted += scratch.coefficients[term] * scratch.vectors[term, node]
        first = scratch.vectors[0, node]
        at_nodes[node] = min(max(fitted / (first if first else _TINY), min_value), max_value)


@compile_helper
def compress_normals(normals: Floats, count: int, scratch: LanczosWorkspace, out: Floats, start: int) -> float:
    """Put the rule for the first `count` normals into `out` from `start`, with weights that sum to 1.

    Returns the total weight. The normals' variances are overwritten.
    """
    weight, fluid, variance = normals[WEIGHT, :count], normals[FLUID, :count], normals[VARIANCE, :count]
    sqrt_weights, stop, center, sums = scratch.basis[0], start + len(scratch.diagonal), fluid[0], broadcast(0.0)
    for i in range(0, count, SIMD_WIDTH):
        sums = sums + load_masked(weight, i, 0.0)
    mass = reduce_sum(sums)
    for i in range(0, count, SIMD_WIDTH):
        store(sqrt_weights, i, simd.sqrt(load_masked(weight, i, 0.0) / broadcast(mass)))
        store(scratch.position, i, simd.log(load_masked(fluid, i, center) / broadcast(center)))
    _run_lanczos(scratch, count)
    _solve_eigenproblem(scratch.diagonal, scratch.off_diagonal, scratch.vectors)
    _regress_on_fluid(scratch, normals[LOG_DECAY, :count], out[LOG_DECAY, start:stop])
    _regress_on_fluid(scratch, normals[SHIFT, :count], out[SHIFT, start:stop])
    # What the fluid does not explain of the shift becomes variance, so that both moments are kept.
    for i in range(0, count, SIMD_WIDTH):
        unexplained = load(scratch.fitted, i) / simd.maximum(load(sqrt_weights, i), broadcast(_MIN_SQRT_WEIGHT))
        store(variance, i, multiply_add(unexplained, unexplained, load(variance, i)) / load_masked(fluid, i, 1.0))
    _regress_on_fluid(scratch, variance, out[VARIANCE, start:stop])
    for node in range(stop - start):
        out[WEIGHT, start + node] = max(scratch.vectors[0, node] ** 2, _TINY)
        out[FLUID, start + node] = center * math.exp(scratch.diagonal[node])
        out[VARIANCE, start + node] *= out[FLUID, start + node]
    return mass
