"""P(t) v as a Poisson mixture of B^k v, and its reverse. Every term is non-negative.

The kernels take one source vector and several branches, so tips with one observation share its powers.
A branch is given by its *mean*: the uniformisation rate times its length.
"""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import kernel

from . import simd
from .band import (
    CELL_INTO,
    FIRST,
    FIRST_INTO,
    PADDING,
    SCALE,
    SOURCE,
    SOURCE_INTO,
    TERM_INTO,
    Band,
    Terms,
    allocate_aligned,
)
from .simd import BLOCK_SIZE, SIMD_WIDTH

# Callers wrap a constant in `np.int64`, or Numba would compile the kernel once more for that literal.
type _Int = int | np.int64

# Once term k is below ε times the sum in every entry, all later terms together are below (k + 1) ε times it.
_TOLERANCE = 1e-14
_MIN_WEIGHT = 1e-280
# The reverse pass drops the terms that contribute less than this to the likelihood.
_MIN_CONTRIBUTION = 1e-16
_RING_SIZE = 4
_ADJOINT_COUNT = 7
_MAX_STORED_VALUES = 1_000_000
_MAX_CHECKED_WEIGHT = 1e-9  # Convergence is not tested while the weights are larger.
_MIN_DERIVATIVE = 1e-300  # Smaller ones would soon be subnormal, which is slow.
# Poisson weights fall below `_MIN_WEIGHT` within this many standard deviations of the mean, plus this many steps.
_TAIL_DEVIATIONS = 37
_TAIL_STEPS = 250
# The last rows of `scratch`, in which `backpropagate_series` lists each step's active seeds for `_step_adjoint`.
_SEED_WEIGHT, _SEED_OFFSET = 3, 4


def allocate_workspace(band: Band, branches: int, max_mean: float | None = None) -> Floats:
    """Allocate an aligned workspace for `propagate_series` or, given `max_mean`, for `backpropagate_series`."""
    slot = band.phases * band.terms.row_size + PADDING
    powers = _RING_SIZE
    if max_mean is not None:
        steps = max_mean + _TAIL_DEVIATIONS * math.sqrt(max_mean) + _TAIL_STEPS
        # Above the memory limit, half the workspace holds checkpoints, and the powers between are recomputed.
        with_checkpoints = 2 * math.sqrt(steps) + 8
        allowed = max(_MAX_STORED_VALUES / slot, with_checkpoints)
        powers = _ADJOINT_COUNT + int(min(steps, allowed))
    return allocate_aligned(PADDING + (branches + powers) * slot)


@kernel
def _copy_padded(terms: Terms, vector: Floats, work: Floats, offset: _Int, ghost_factor: float) -> None:
    """Copy `vector` into padded rows. Ghost cells are the end levels times `ghost_factor`."""
    levels = terms.levels
    padded = work[offset - 1 : offset + terms.phases * terms.row_size + 1]
    for i in range(len(padded)):
        padded[i] = 0.0
    for phase in range(terms.phases):
        row, values = work[offset + phase * terms.row_size + 1 :], vector[phase * levels :]
        for level in range(levels):
            row[level] = values[level]
        work[offset + phase * terms.row_size] = ghost_factor * values[0]
        row[levels] = ghost_factor * values[levels - 1]


@kernel
def _extract_vector(terms: Terms, work: Floats, offset: _Int, factor: float, threshold: float, vector: Floats) -> None:
    for phase in range(terms.phases):
        row, values = work[offset + phase * terms.row_size + 1 :], vector[phase * terms.levels :]
        for level in range(terms.levels):
            value = row[level] * factor
            values[level] = value if abs(value) >= threshold else 0.0


@kernel
def _compute_powers(terms: Terms, work: Floats, source: _Int, target: _Int, stride: int, count: _Int) -> None:
    """Write B x, B² x, … at `target`, `target + stride`, …, for the vector x at `source`."""
    index, coefficient, row = terms.table, terms.coefficient, terms.row_size
    for _ in range(count):
        work[np.uint64(target - 1)] = work[np.uint64(target + terms.phases * row)] = 0.0
        for phase in range(terms.phases):
            out = target + phase * row
            start = 0
            while start < row:
                total = simd.make_zeros()
                if terms.by_level:
                    for term in range(index[FIRST, phase], index[FIRST, phase + 1]):
                        offset = source + start - 1 + index[SOURCE, term]
                        total = simd.add_product(total, coefficient, PADDING + term * row + start, work, offset)
                else:
                    for term in range(index[FIRST, phase], index[FIRST, phase + 1]):
                        offset = source + start - 1 + index[SOURCE, term]
                        total = simd.add_scaled(total, coefficient[term], work, offset)
                simd.store(work, out + start, total)
                start += BLOCK_SIZE
            work[np.uint64(out)] = work[np.uint64(out + 1)]
            work[np.uint64(out + terms.levels + 1)] = work[np.uint64(out + terms.levels)]
        source, target = target, target + stride


@kernel
def _has_converged(terms: Terms, work: Floats, power: int, weight: float, total: int) -> bool:
    """Return whether the newest term is negligible in every entry."""
    ratio = weight / _TOLERANCE
    for phase in range(terms.phases):
        term, partial_sum = work[power + phase * terms.row_size + 1 :], work[total + phase * terms.row_size + 1 :]
        # The end levels nearly always converge last.
        if ratio * term[0] > partial_sum[0] or ratio * term[terms.levels - 1] > partial_sum[terms.levels - 1]:
            return False
    unconverged = 0
    for phase in range(terms.phases):
        term, partial_sum = work[power + phase * terms.row_size + 1 :], work[total + phase * terms.row_size + 1 :]
        for level in range(terms.levels):
            unconverged += ratio * term[level] > partial_sum[level]
    return unconverged == 0


@kernel
def _compute_poisson_weight(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1.0) if count else -mean)


@kernel
def propagate_series(
    terms: Terms, source: Floats, branches: Ints, means: Floats, messages: Floats, work: Floats, scratch: Floats
) -> None:
    """Set `messages[b]` to P(t) `source` for each of the branches."""
    size = terms.phases * terms.row_size
    slot = size + PADDING
    totals, last = PADDING + _RING_SIZE * slot, PADDING + (_RING_SIZE - 1) * slot
    weights, masses = scratch[0], scratch[1]
    _copy_padded(terms, source, work, np.int64(PADDING), 1.0)
    for b in range(len(branches)):
        weights[b] = masses[b] = 0.0
        for start in range(0, size, BLOCK_SIZE):
            simd.store(work, totals + b * slot + start, simd.make_zeros())
    unfinished, k = len(branches), 0
    while unfinished:
        if k:
            _compute_powers(terms, work, last, np.int64(PADDING), slot, np.int64(_RING_SIZE))
        else:
            _compute_powers(terms, work, np.int64(PADDING), PADDING + slot, slot, np.int64(_RING_SIZE - 1))
        inverse1, inverse2, inverse3, inverse4 = 1 / (k + 1), 1 / (k + 2), 1 / (k + 3), 1 / (k + 4)
        for b in range(len(branches)):
            w0, mean, offset = weights[b], means[branches[b]], totals + b * slot
            if w0 < 0.0:  # Finished.
                continue
            if masses[b] == 0.0:  # Not begun: on a long branch the first weights underflow.
                w0 = _compute_poisson_weight(k, mean)
                if w0 < _MIN_WEIGHT:
                    continue
            w1 = w0 * (mean * inverse1)
            w2 = w1 * (mean * inverse2)
            w3 = w2 * (mean * inverse3)
            weights[b] = w3 * (mean * inverse4)
            masses[b] += (w0 + w1) + (w2 + w3)
            start = 0
            while start < size:
                total = simd.add_scaled(simd.load(work, offset + start), w0, work, PADDING + start)
                total = simd.add_scaled(total, w1, work, PADDING + slot + start)
                total = simd.add_scaled(total, w2, work, PADDING + 2 * slot + start)
                simd.store(work, offset + start, simd.add_scaled(total, w3, work, last + start))
                start += BLOCK_SIZE
            if (
                k + 3 > mean
                and w3 < _MAX_CHECKED_WEIGHT
                and (w3 < _MIN_WEIGHT or _has_converged(terms, work, last, w3, offset))
            ):
                _extract_vector(terms, work, offset, 1 / masses[b], 1 / SCALE, messages[branches[b]])
                weights[b] = -1.0
                unfinished -= 1
        k += _RING_SIZE


@kernel
def _step_adjoint(
    terms: Terms, work: Floats, source: int, target: int, scratch: Floats, seeds: _Int, power: int, sums: Floats
) -> None:
    """Write the transpose of B times the vector at `source`, plus the weighted seeds, at `target`.

    Unless `power` is 0, the products of that vector and the one at `power` are added to the derivatives. Where the
    terms depend on the level, `_add_products` does that.
    """
    index, coefficient, row = terms.table, terms.coefficient, terms.row_size
    for phase in range(terms.phases):
        out, first, stop = target + phase * row, index[FIRST_INTO, phase], index[FIRST_INTO, phase + 1]
        start = 0
        while start < row:
            total, position = simd.make_zeros(), power + phase * row + start
            if terms.by_level:
                for term in range(first, stop):
                    offset = source + start - 1 + index[SOURCE_INTO, term]
                    total = simd.add_product(total, coefficient, index[CELL_INTO, term] + start, work, offset)
            elif power:
                simd.prefetch(work, position - terms.phases * row - PADDING)
                for term in range(first, stop):
                    offset, term_id = source + start - 1 + index[SOURCE_INTO, term], index[TERM_INTO, term]
                    total = simd.add_scaled_and_dot(
                        total, coefficient[term_id], work, offset, work, position, sums, term_id * SIMD_WIDTH
                    )
            else:
                for term in range(first, stop):
                    offset = source + start - 1 + index[SOURCE_INTO, term]
                    total = simd.add_scaled(total, coefficient[index[TERM_INTO, term]], work, offset)
            for seed in range(seeds):
                total = simd.add_scaled(
                    total, scratch[_SEED_WEIGHT, seed], work, int(scratch[_SEED_OFFSET, seed]) + phase * row + start
                )
            simd.store(work, out + start, total)
            start += BLOCK_SIZE
        work[np.uint64(out + 1)] += work[np.uint64(out)]
        work[np.uint64(out + terms.levels)] += work[np.uint64(out + terms.levels + 1)]
        work[np.uint64(out)] = work[np.uint64(out + terms.levels + 1)] = 0.0


@kernel
def _locate_adjoint(step: int, slot: int) -> int:
    """Return the offset of the adjoint of power `step`. A ring buffer holds those of the last few steps."""
    return PADDING + step % _ADJOINT_COUNT * slot


@kernel
def _add_products(terms: Terms, work: Floats, step: int, count: int, power: int, sums: Floats) -> None:
    """Accumulate `count` steps from `step` at once, since `sums` is too large to load at every step."""
    index, row = terms.table, terms.row_size
    slot = terms.phases * row + PADDING
    for phase in range(terms.phases):
        for start in range(0, row, BLOCK_SIZE):
            for term in range(index[FIRST_INTO, phase], index[FIRST_INTO, phase + 1]):
                cell, offset = index[TERM_INTO, term] * row + start, start - 1 + index[SOURCE_INTO, term]
                total = simd.load(sums, cell)
                for lag in range(count):
                    position = power + lag * slot + phase * row + start
                    total = simd.add_product(
                        total, work, position, work, _locate_adjoint(step + lag + 1, slot) + offset
                    )
                simd.store(sums, cell, total)


@kernel
def _find_last_term(mean: float, seed_norm: float) -> tuple[int, float]:
    """Return the last count whose Poisson weight times `seed_norm` is not negligible, and that weight."""
    count = int(mean)
    weight = _compute_poisson_weight(count, mean)
    while count < mean + 2 or weight * seed_norm > _MIN_CONTRIBUTION:
        next_weight = weight * mean / (count + 1)
        if next_weight < _MIN_WEIGHT:
            break
        count, weight = count + 1, next_weight
    return count, weight


@kernel
def backpropagate_series(
    terms: Terms,
    source: Floats,
    branches: Ints,
    means: Floats,
    seeds: Floats,
    work: Floats,
    scratch: Floats,
    sums: Floats,
) -> None:
    """Compute the adjoint of `propagate_series`.

    `seeds[b]` is the gradient of the log-likelihood for branch b's message. The gradient for `source` is stored in the
    first branch's row. The gradient for B is added to `sums`, unless that is empty.
    """
    size, count = terms.phases * terms.row_size, len(branches)
    slot = size + PADDING
    weights, last_terms, seed_norms = scratch[0], scratch[1], scratch[2]
    seed_offset = PADDING + _ADJOINT_COUNT * slot
    steps = 0
    for b in range(count):
        seed, seed_norm = seeds[branches[b]], 0.0
        _copy_padded(terms, seed, work, seed_offset + b * slot, 0.0)
        for i in range(len(seed)):
            seed_norm += abs(seed[i])
        seed_norms[b] = seed_norm * SCALE
        last_term, weights[b] = _find_last_term(means[branches[b]], seed_norms[b])
        last_terms[b], steps = last_term, max(steps, last_term)
    for i in range(seed_offset):
        work[i] = 0.0

    powers = seed_offset + count * slot
    capacity = (len(work) - powers) // slot
    span = capacity if steps <= capacity or not len(sums) else capacity // 2
    checkpoints = powers + span * slot
    if len(sums):
        _copy_padded(terms, source, work, powers if span == capacity else checkpoints, 1.0)
        for segment in range((steps - 1) // span):
            position = checkpoints + segment * slot
            _compute_powers(terms, work, position, powers, slot, span - 1)
            _compute_powers(terms, work, powers + (span - 2) * slot, position + slot, slot, np.int64(1))
    base, pending = steps, 0
    for k in range(steps, -1, -1):
        power = 0 * k
        if len(sums) and k < steps:
            if k < base:
                base = k // span * span
                if span < capacity:
                    for start in range(0, size, BLOCK_SIZE):
                        simd.store(work, powers + start, simd.load(work, checkpoints + k // span * slot + start))
                    work[powers - 1] = work[powers + size] = 0.0
                _compute_powers(terms, work, powers, powers + slot, slot, k - base)
            power = powers + (k - base) * slot
        active = np.int64(0)
        for b in range(count):
            if k <= last_terms[b] and weights[b] > 0.0:
                scratch[_SEED_WEIGHT, active], scratch[_SEED_OFFSET, active] = weights[b], seed_offset + b * slot
                active += 1
                mean = means[branches[b]]
                is_negligible = k < mean - 2 and weights[b] * seed_norms[b] < _MIN_CONTRIBUTION
                weights[b] = 0.0 if is_negligible or not k else weights[b] * (k / mean)
        _step_adjoint(terms, work, _locate_adjoint(k + 1, slot), _locate_adjoint(k, slot), scratch, active, power, sums)
        pending += terms.by_level and power > 0
        if pending and (pending == _ADJOINT_COUNT - 1 or k == base):
            _add_products(terms, work, k, pending, power, sums)
            pending = 0
    _extract_vector(terms, work, np.int64(PADDING), 1.0, _MIN_DERIVATIVE, seeds[branches[0]])


def allocate_scratch(branches: int) -> Floats:
    """Allocate the per-branch scalars of `propagate_series` and `backpropagate_series`."""
    return np.empty((_SEED_OFFSET + 1, branches))
