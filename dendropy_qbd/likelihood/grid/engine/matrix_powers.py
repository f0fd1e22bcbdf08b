"""Propagation of many vectors at once, at a cost that is logarithmic in the rate.

The matrix powers P(h), P(2h), P(4h), … are computed once for all branches, by repeated squaring. A branch covers the
remainder of its length by uniformization, then applies the powers selected by the binary digits of length / h. Vectors
are rows, so the powers are stored transposed. Dense products are split into cancellable BLAS calls of bounded work.

The variant in log space is slow, but serves messages that exceed the floating-point range. In its reverse pass, the
derivative with respect to a logarithm is a posterior probability, so it is stored in linear space.
"""

import math

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.cancellation import raise_if_cancelled, split_work
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd._utils.errors import LimitError

from .band import SCALE, UNDERFLOW_BOUND, Band
from .cost import BASE_POWER_MEAN
from .uniformization import allocate_scratch, allocate_workspace, backpropagate_series, propagate_series

_BLAS_SPEEDUP = 25  # Multiply-adds in the time of one scalar operation.


def multiply_matrices(left: Floats, right: Floats) -> Floats:
    product = np.empty((len(left), right.shape[1]))
    for rows in split_work(len(left), right.size / _BLAS_SPEEDUP):
        np.matmul(left[rows], right, out=product[rows])
    return product


MAX_POWERS = 70  # The underflow error doubles with each power; beyond this it could exceed `UNDERFLOW_BOUND`.
# A power whose entries differ by no more than these is independent of the initial state.
_STATIONARY_RTOL = 1e-13
_STATIONARY_ATOL = UNDERFLOW_BOUND * SCALE / 1e6


def require_power_limits(count: int, states: int) -> None:
    """Raise `LimitError` if `count` matrix powers exceed the limit on their number or memory."""
    limits.check_limit(count * states**2, "MAX_CELLS", "At these rates, the working size", "Use fewer levels.")
    if count > MAX_POWERS:
        raise LimitError(
            f"The fastest rate times the longest branch exceeds the limit of {BASE_POWER_MEAN * 2**MAX_POWERS:.0e}. "
            "Check the units of the rates."
        )


def group_rows_by_bit(counts: Floats) -> list[Ints]:
    """Return, for each power, the rows whose count has that bit set. `counts` may exceed the integer range."""
    rows = []
    while counts.any():
        counts, digit = np.divmod(counts, 2.0)
        rows.append(np.flatnonzero(digit))
    return rows


def _rescale(product: Floats, factor: Floats | float) -> Floats:
    product *= factor
    product[product < 1 / SCALE] = 0.0
    return product


class MatrixPowerTable:
    """The powers P(2^k h). With a `max_mean` of 0 there are none, and each row uses uniformization alone."""

    def __init__(self, band: Band, max_mean: float) -> None:
        self._band = band
        self._powers: list[Floats] = []
        while BASE_POWER_MEAN * 2.0 ** len(self._powers) <= max_mean and not self._is_stationary():
            require_power_limits(len(self._powers) + 1, band.states)
            if self._powers:
                power = multiply_matrices(self._powers[-1], self._powers[-1])
            else:
                power = self._propagate_series(*self._build_base_step())
            # Rounding in the row sums of P would otherwise double with each power.
            self._powers.append(_rescale(power, SCALE / power.sum(axis=0)))
        self._sums = band.allocate_sums()
        self._pending: list[list[tuple[Floats, Floats]]] = [[] for _ in self._powers]
        self._grad_powers: list[Floats | float] = [0.0] * len(self._powers)

    def _build_base_step(self) -> tuple[Floats, Floats]:
        return SCALE * np.eye(self._band.states), np.full(self._band.states, BASE_POWER_MEAN)

    def _is_stationary(self) -> bool:
        """Return whether the last power is independent of the initial state, and so is valid for any longer time."""
        if not self._powers:
            return False
        minimum, maximum = self._powers[-1].min(axis=1), self._powers[-1].max(axis=1)
        return bool((maximum - minimum <= _STATIONARY_RTOL * minimum + _STATIONARY_ATOL).all())

    def _split_means(self, means: Floats) -> tuple[list[Ints], Floats]:
        if not self._powers:
            return [], means
        counts, remainder = np.divmod(means, BASE_POWER_MEAN)
        exceeds_table = counts >= 2.0 ** len(self._powers)
        counts = np.where(exceeds_table, 2.0 ** (len(self._powers) - 1), counts)  # The last power alone suffices.
        return group_rows_by_bit(counts), np.where(exceeds_table, 0.0, remainder)

    def _propagate_series(self, sources: Floats, means: Floats) -> Floats:
        messages = np.empty_like(sources)
        rows = np.arange(len(sources))
        work, scratch = allocate_workspace(self._band, 1), allocate_scratch(1)
        for row in range(len(sources)):
            raise_if_cancelled()
            propagate_series(self._band.terms, sources[row], rows[row : row + 1], means, messages, work, scratch)
        return messages

    def _backpropagate_series(self, sources: Floats, means: Floats, seeds: Floats, sums: Floats) -> None:
        max_mean = means.max(initial=0.0) if len(sums) else 0.0
        work, scratch = allocate_workspace(self._band, 1, max_mean), allocate_scratch(1)
        rows = np.arange(len(sources))
        for row in range(len(sources)):
            raise_if_cancelled()
            backpropagate_series(self._band.terms, sources[row], rows[row : row + 1], means, seeds, work, scratch, sums)

    def _apply_powers(self, vectors: Floats, rows_by_power: list[Ints]) -> list[Floats]:
        """Apply the powers to `vectors` in place, and return the input of each."""
        inputs = []
        for power, rows in zip(self._powers, rows_by_power, strict=False):
            inputs.append(vectors[rows])
            vectors[rows] = _rescale(multiply_matrices(inputs[-1], power), 1 / SCALE)
        return inputs

    def propagate(self, sources: Floats, means: Floats) -> Floats:
        """Return P(t) times each row of `sources`."""
        rows_by_power, remainder = self._split_means(means)
        messages = self._propagate_series(sources, remainder)
        self._apply_powers(messages, rows_by_power)
        return messages

    def backpropagate(self, sources: Floats, means: Floats, seeds: Floats, *, gradient: bool) -> Floats:
        """Convert `seeds` in place from gradients for the messages to gradients for the sources."""
        rows_by_power, remainder = self._split_means(means)
        needs_inputs = gradient and rows_by_power
        inputs = self._apply_powers(self._propagate_series(sources, remainder), rows_by_power) if needs_inputs else []
        for index, rows in reversed(list(enumerate(rows_by_power))):
            if inputs and len(rows):
                self._pending[index].append((inputs[index], seeds[rows]))
                if sum(len(batch) for batch, _ in self._pending[index]) > self._band.states / 2:
                    self._accumulate_pending(index)
            seeds[rows] = multiply_matrices(seeds[rows], self._powers[index].T) / SCALE
        self._backpropagate_series(sources, remainder, seeds, self._sums if gradient else np.empty(0))
        return seeds

    def _accumulate_pending(self, index: int) -> None:
        """Sum a power's outer products, which are buffered until they form one efficient matrix product."""
        if self._pending[index]:
            inputs, seeds = map(np.concatenate, zip(*self._pending[index], strict=True))
            self._grad_powers[index] = self._grad_powers[index] + multiply_matrices(inputs.T, seeds) / SCALE
            self._pending[index].clear()

    def compute_term_gradient(self) -> Floats:
        """Return the gradient for the terms of B, summed over all calls to `backpropagate`. Call it once."""
        if not self._powers:
            return self._band.compute_term_gradient(self._sums)
        grad_power = np.zeros((self._band.states, self._band.states))
        for index, power in reversed(list(enumerate(self._powers))):
            if index < len(self._powers) - 1:
                grad_power = (multiply_matrices(grad_power, power.T) + multiply_matrices(power.T, grad_power)) / SCALE
            self._accumulate_pending(index)
            grad_power += self._grad_powers[index]
            # The adjoint of the renormalization. It removes a large term that would cancel and lose precision.
            grad_power -= np.einsum("ij,ij->j", grad_power, power) / SCALE
        self._backpropagate_series(*self._build_base_step(), grad_power, self._sums)
        return self._band.compute_term_gradient(self._sums)


_OPERATIONS_PER_TERM = 10  # Each term needs an exponential.
_LOG_NEGLIGIBLE = -45.0  # The log of a fraction that is far below rounding.
_LOG_TOLERANCE = math.log(1e-15)
_MIN_SHIFT = -1e300  # Finite, so that shifting a row of -inf gives no NaN.
_MIN_RELIABLE = 1e-280  # A smaller entry of a linear-space product may have lost terms to underflow.
_TINY = 1e-300


@kernel
def _compute_log_poisson(count: int, mean: float) -> float:
    return count * math.log(mean) - mean - math.lgamma(count + 1.0)


@kernel
def sum_log_series(
    rows: Ints, columns: Ints, log_b: Floats, mean: float, powers: Floats, total: Floats, sums: Floats
) -> int:
    """Fill `powers` from its first row, and `total` with their Poisson mixture.

    Return the index of the last power used, or -1 if `powers` has too few rows.
    """
    for i in range(len(total)):
        total[i] = powers[0, i] - mean
    for k in range(1, len(powers)):
        old, new = powers[k - 1], powers[k]
        for i in range(len(new)):
            new[i], sums[i] = -math.inf, 0.0
        for e in range(len(rows)):
            new[rows[e]] = max(new[rows[e]], log_b[e] + old[columns[e]])
        for e in range(len(rows)):
            log_ratio = log_b[e] + old[columns[e]] - new[rows[e]]
            if log_ratio > _LOG_NEGLIGIBLE:
                sums[rows[e]] += math.exp(log_ratio) if log_ratio else 1.0
        log_weight, converged = _compute_log_poisson(k, mean), k > mean
        for i in range(len(new)):
            if sums[i]:
                new[i] += math.log(sums[i])
                term = log_weight + new[i]
                converged = converged and term - total[i] < _LOG_TOLERANCE
                log_difference = -abs(term - total[i])
                correction = math.log1p(math.exp(log_difference)) if log_difference > _LOG_NEGLIGIBLE else 0.0
                total[i] = max(term, total[i]) + correction
        if converged:
            return k
    return -1


@kernel
def backpropagate_log_series(
    rows: Ints,
    columns: Ints,
    log_b: Floats,
    mean: float,
    powers: Floats,
    total: Floats,
    seed: Floats,
    adjoints: Floats,
    counts: Floats,
) -> None:
    """Store the gradient for `powers[0]` in `adjoints[0]`, and add the gradient for `log_b` to `counts`."""
    for k in range(len(powers) - 1, -1, -1):
        adjoint, next_adjoint, log_weight = adjoints[k % 2], adjoints[1 - k % 2], _compute_log_poisson(k, mean)
        for i in range(len(seed)):
            adjoint[i] = seed[i] * math.exp(log_weight + powers[k, i] - total[i]) if total[i] > -math.inf else 0.0
        if k < len(powers) - 1:
            for e in range(len(rows)):
                if next_adjoint[rows[e]]:
                    flow = next_adjoint[rows[e]] * math.exp(log_b[e] + powers[k, columns[e]] - powers[k + 1, rows[e]])
                    adjoint[columns[e]] += flow
                    counts[e] += flow


@kernel
def _refine_entries(left: Floats, right_transposed: Floats, rows: Ints, columns: Ints, product: Floats) -> None:
    for cell in range(len(rows)):
        a, b, largest, total = left[rows[cell]], right_transposed[columns[cell]], -math.inf, 0.0
        for k in range(len(a)):
            largest = max(largest, a[k] + b[k])
        for k in range(len(a)):
            if a[k] + b[k] - largest > _LOG_NEGLIGIBLE:
                total += math.exp(a[k] + b[k] - largest)
        product[rows[cell], columns[cell]] = largest + np.log(total)


def multiply_log_matrices(left: Floats, right: Floats) -> Floats:
    """Multiply in log space, by BLAS where rescaling keeps an entry in range and term by term elsewhere."""
    row_max = left.max(axis=1, keepdims=True, initial=_MIN_SHIFT)
    column_max = right.max(axis=0, keepdims=True, initial=_MIN_SHIFT)
    linear = multiply_matrices(np.exp(left - row_max), np.exp(right - column_max))
    result = np.log(np.maximum(linear, _TINY)) + row_max + column_max
    rows, columns = map(np.ascontiguousarray, np.nonzero(linear < _MIN_RELIABLE))
    right_transposed = np.ascontiguousarray(right.T)
    for cells in split_work(len(rows), _OPERATIONS_PER_TERM * len(right)):
        _refine_entries(left, right_transposed, rows[cells], columns[cells], result)
    return result


def backpropagate_log_product(
    left: Floats, right: Floats, result: Floats, seed: Floats, grad_left: Floats, grad_right: Floats
) -> None:
    """Add the gradients for both factors of `multiply_log_matrices` to `grad_left` and `grad_right`."""
    for rows in split_work(len(left), _OPERATIONS_PER_TERM * right.size):
        _add_product_derivatives(left[rows], right, result[rows], seed[rows], grad_left[rows], grad_right)


@kernel
def _add_product_derivatives(
    left: Floats, right: Floats, result: Floats, seed: Floats, grad_left: Floats, grad_right: Floats
) -> None:
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                log_fraction = left[i, k] + right[k, j] - result[i, j]
                if seed[i, j] and log_fraction > 3 * _LOG_NEGLIGIBLE:
                    flow = seed[i, j] * math.exp(log_fraction)
                    grad_left[i, k] += flow
                    grad_right[k, j] += flow


_BASE_MEAN = 4.0
_MAX_SERIES_MEAN = 2048.0  # Matrix powers are expensive in log space, so only longer branches use them.
# A first guess at the length of a series, and its growth when that was too short. They affect only speed.
_TAIL_DEVIATIONS = 10
_EXTRA_TERMS = 50
_GROWTH_FACTOR = 4


class LogMatrixPowerTable:
    """Like `MatrixPowerTable`, with powers computed lazily. Seeds are gradients with respect to logarithms."""

    def __init__(self, band: Band) -> None:
        self._band = band
        rows, columns = band.locate_entries()
        self._probability = np.broadcast_to(band.probability, rows.shape)
        with np.errstate(divide="ignore"):
            self._chain = rows.ravel(), columns.ravel(), np.log(self._probability).ravel()
        self._counts = np.zeros(rows.size)
        self._powers: list[Floats] = []
        self._grad_powers: list[Floats] = []

    def _sum_series(self, source: Floats, mean: float) -> tuple[Floats, Floats]:
        capacity = int(mean + _TAIL_DEVIATIONS * math.sqrt(mean)) + 2 * self._band.levels + _EXTRA_TERMS
        last = -1
        while last < 0:
            raise_if_cancelled()
            powers, total = np.empty((capacity, len(source))), np.empty(len(source))
            powers[0] = source
            last = sum_log_series(*self._chain, mean, powers, total, np.empty(len(source)))
            capacity *= _GROWTH_FACTOR
        return powers[: last + 1], total

    def _propagate_series(self, sources: Floats, means: Floats) -> Floats:
        return np.array([self._sum_series(v, mean)[1] if mean else v for v, mean in zip(sources, means, strict=True)])

    def _backpropagate_series(self, sources: Floats, means: Floats, seeds: Floats) -> None:
        adjoints = np.empty((2, self._band.states))
        for row in np.flatnonzero(means):
            powers, total = self._sum_series(sources[row], means[row])
            backpropagate_log_series(*self._chain, means[row], powers, total, seeds[row], adjoints, self._counts)
            seeds[row] = adjoints[0]

    def _build_base_step(self) -> tuple[Floats, Floats]:
        states = self._band.states
        return np.where(np.eye(states), 0.0, -np.inf), np.full(states, _BASE_MEAN)

    def _split_means(self, means: Floats) -> tuple[list[Ints], Floats]:
        counts = np.where(means > _MAX_SERIES_MEAN, means // _BASE_MEAN, 0.0)
        rows_by_power = group_rows_by_bit(counts)
        while len(self._powers) < len(rows_by_power):
            require_power_limits(len(self._powers) + 1, self._band.states)
            if self._powers:
                power = multiply_log_matrices(self._powers[-1], self._powers[-1])
            else:
                power = self._propagate_series(*self._build_base_step())
            self._powers.append(power - np.log(np.exp(power).sum(axis=0)))
            self._grad_powers.append(np.zeros(power.shape))
        return rows_by_power, means - counts * _BASE_MEAN

    def _apply_powers(self, vectors: Floats, rows_by_power: list[Ints]) -> list[tuple[Floats, Floats]]:
        """Apply the powers to `vectors` in place, and return the input and output of each."""
        steps = []
        for power, rows in zip(self._powers, rows_by_power, strict=False):
            inputs = vectors[rows]
            outputs = multiply_log_matrices(inputs, power) if len(rows) else inputs
            steps.append((inputs, outputs))
            vectors[rows] = outputs
        return steps

    def propagate(self, sources: Floats, means: Floats) -> Floats:
        rows_by_power, remainder = self._split_means(means)
        messages = self._propagate_series(sources, remainder)
        self._apply_powers(messages, rows_by_power)
        return messages

    def backpropagate(self, sources: Floats, means: Floats, seeds: Floats) -> Floats:
        rows_by_power, remainder = self._split_means(means)
        steps = self._apply_powers(self._propagate_series(sources, remainder), rows_by_power) if rows_by_power else []
        for index, rows in reversed(list(enumerate(rows_by_power))):
            inputs, outputs = steps[index]
            grad_inputs = np.zeros_like(inputs)
            power, grad_power = self._powers[index], self._grad_powers[index]
            backpropagate_log_product(inputs, power, outputs, seeds[rows], grad_inputs, grad_power)
            seeds[rows] = grad_inputs
        self._backpropagate_series(sources, remainder, seeds)
        return seeds

    def compute_term_gradient(self) -> Floats:
        """Return the gradient for the terms of B, summed over all calls to `backpropagate`. Call it once."""
        for index, power in reversed(list(enumerate(self._powers))):
            seed = self._grad_powers[index]
            seed -= np.exp(power) * seed.sum(axis=0)
            if index:
                lower, grad_lower = self._powers[index - 1], self._grad_powers[index - 1]
                backpropagate_log_product(lower, lower, power, seed, grad_lower, grad_lower)
            else:
                self._backpropagate_series(*self._build_base_step(), seed)
        counts = self._counts.reshape(self._probability.shape)
        grad_terms = np.divide(counts, self._probability, out=np.zeros_like(counts), where=self._probability > 0)
        return grad_terms if self._band.terms.by_level else grad_terms.sum(axis=1, keepdims=True)
