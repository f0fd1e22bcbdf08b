"""An approximate likelihood and gradient for the search, by resolvents, at a cost independent of the rates.

P(t) is close to a short polynomial in C = 2 (I - tQ / pole)⁻¹ - I, and each power of C is one block-tridiagonal solve.
The terms have both signs, so the tails are unreliable. The reverse pass therefore estimates the error of the
log-likelihood, and a fit never reports the approximate value.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import fused_kernel
from dendropy_qbd.models.chain.generator import WITHIN

from . import simd
from .band import SCALE, Band
from .cost import RESOLVENT_DEGREE
from .evaluation import Evaluation
from .schedule import Schedule, Weights
from .tridiagonal import MARGIN, Level, factorize, solve, solve_transposed, transpose_blocks

MIN_OVERLAP = 1e-30
"""A product of messages that is smaller in every entry is dominated by their errors."""

_POLE = 17.0  # The error is smallest with the pole near the degree.
_CHECK_DEGREE = RESOLVENT_DEGREE - 2  # A lower-degree polynomial, whose difference estimates the error.
_TILTS = (0.0, 1.0, 2.0, 3.0)  # Standard deviations from the mean, out to which the fit is weighted.
_MIN_MESSAGE = 1e-100  # Replaces smaller entries, which are approximation error.


def _fit_polynomial(degree: int) -> Floats:
    """Fit by least squares on the eigenvalues of a diffusion that is tilted toward its tails or has a drift."""
    frequencies = 1j * np.concatenate([np.linspace(0, 10, 100), np.geomspace(10, 1e3, 30)])
    tilts = np.array(_TILTS)[:, None]
    exponents = np.concatenate([(tilts + frequencies) ** 2 / 2, frequencies**2 / 2 + tilts * frequencies])
    weights = np.exp(-exponents[:, :1].real).repeat(len(frequencies))
    exponents = exponents.ravel()
    powers = np.vander((_POLE + exponents) / (_POLE - exponents), degree + 1, increasing=True)
    table = np.column_stack([powers, np.exp(exponents)]) * weights[:, None]
    table = np.concatenate([table.real, table.imag])
    coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]
    return np.pad(coefficients / coefficients.sum(), (0, RESOLVENT_DEGREE - degree))  # Each row of P sums to 1.


@cache
def _get_polynomials() -> tuple[Floats, Floats]:
    """Return the coefficients of P(t), and of the estimate of its error."""
    coefficients = _fit_polynomial(RESOLVENT_DEGREE)
    return coefficients, coefficients - _fit_polynomial(_CHECK_DEGREE)


class _Branches(NamedTuple):
    """One row for the start of the stem, and then one for each node in preorder."""

    parent: Ints
    means: Floats  # Divided by the pole.
    factors: Floats
    powers: Floats  # The first is the node's source.
    messages: Floats


@fused_kernel
def _prune(
    zeros: Level, blocks: Floats, coefficients: Floats, branches: _Branches, transposed: Floats
) -> tuple[float, bool]:
    """Prune from the observations in the sources. Return the log scale factor, and whether the pass succeeded."""
    log_scale = 0.0
    for node in range(len(branches.parent) - 1, 0, -1):
        factors, powers, message = branches.factors[node], branches.powers[node], branches.messages[node]
        factorize(zeros, blocks, branches.means[node], factors)
        transpose_blocks(zeros, factors, transposed)
        for i in range(len(message)):
            message[i] = coefficients[0] * powers[0, i]
        for k in range(1, len(coefficients)):
            previous, power, coefficient = powers[k - 1], powers[k], coefficients[k]
            for i in range(MARGIN * len(zeros)):
                power[i] = power[len(power) - 1 - i] = 0.0
            solve(zeros, transposed, previous, power)
            for i in range(len(power)):
                power[i] = 2 * power[i] - previous[i]
                message[i] += coefficient * power[i]
        parent_row, largest = branches.powers[branches.parent[node], 0], 0.0
        for i in range(len(parent_row)):
            message[i] = max(message[i], _MIN_MESSAGE)
            parent_row[i] *= message[i]
            largest = max(largest, parent_row[i])
        if largest < MIN_OVERLAP:
            return log_scale, False
        for i in range(len(parent_row)):
            parent_row[i] = parent_row[i] / largest if parent_row[i] > _MIN_MESSAGE**2 else 0.0
        log_scale += math.log(largest)
    return log_scale, True


@fused_kernel
def _add_diagonals(solved: Floats, weighted_powers: Floats, margin: int, offsets: Ints, sums: Floats) -> None:
    """Add to `sums` the diagonals of the outer products of the rows of `solved` and `weighted_powers`."""
    for position in range(0, sums.shape[1], simd.BLOCK_SIZE):
        for diagonal in range(len(offsets)):
            total = simd.load(sums[diagonal], position)
            for k in range(len(solved)):
                start = margin + position
                total = simd.add_product(total, solved[k], start, weighted_powers[k], start + offsets[diagonal])
            simd.store(sums[diagonal], position, total)


@fused_kernel
def _backpropagate(
    zeros: Level,
    coefficients: Floats,
    error_coefficients: Floats,
    branches: _Branches,
    work: Floats,
    offsets: Ints,
    sums: Floats,
) -> float:
    """Convert messages to posteriors, add the gradient for B's diagonals to `sums`, and return the error estimate."""
    margin, error = MARGIN * len(zeros), 0.0
    width, degree = branches.messages.shape[1], len(coefficients) - 1
    seed, adjoint, solutions, weighted_powers = work[0, :width], work[1], work[2 : 2 + degree], work[2 + degree :]
    for node in range(1, len(branches.parent)):
        powers = branches.powers[node]
        row = branches.messages[node]
        parent_row = branches.messages[branches.parent[node]]
        mean, branch_error = branches.means[node], 0.0
        for i in range(len(seed)):
            seed[i] = parent_row[i] / row[i]
            adjoint[i] = coefficients[-1] * seed[i]
            branch_error += error_coefficients[0] * seed[i] * powers[0, i]
        for k in range(degree, 0, -1):
            solved, weighted_power = solutions[k - 1], weighted_powers[k - 1]
            solve_transposed(zeros, branches.factors[node], adjoint, solved)
            previous = powers[k - 1]
            power = powers[k]
            coefficient = coefficients[k - 1]
            error_coefficient = error_coefficients[k]
            for i in range(len(seed)):
                adjoint[i] = 2 * solved[i] - adjoint[i] + coefficient * seed[i]
            for i in range(len(seed)):
                weighted_power[i] = mean * (previous[i] + power[i])
                branch_error += error_coefficient * seed[i] * power[i]
        _add_diagonals(solutions, weighted_powers, margin, offsets, sums)
        for i in range(len(row)):
            row[i] = adjoint[i] * powers[0, i]
        error += abs(branch_error)
    return error


class ResolventPruning:
    """Like `LinearPruning`. After `backpropagate`, `error` estimates the error of the log-likelihood."""

    def __init__(self, schedule: Schedule, band: Band, weights: Weights) -> None:
        self._schedule, self._band, self._zeros = schedule, band, (0.0,) * band.phases
        rows, columns = band.locate_entries()
        (source, level), (target, target_level) = np.divmod(rows, band.levels), np.divmod(columns, band.levels)
        blocks = np.zeros((band.levels, 3, band.phases, band.phases))
        np.add.at(blocks, (level, target_level - level + WITHIN, source, target), band.probability)
        self._term_rows, self._term_columns = level * band.phases + source, target_level * band.phases + target

        nodes, count = schedule.nodes, len(schedule.nodes) + 1
        observed = np.append(-1, schedule.observed[nodes])
        observed_rows, (levels, offsets) = observed[observed >= 0], weights.scaled
        sources = np.zeros((count, band.levels + 2 * MARGIN, band.phases))
        sources[:, MARGIN:-MARGIN] = 1.0
        level_weights = levels[observed_rows, :, None] / SCALE
        sources[observed >= 0, MARGIN:-MARGIN] = level_weights * weights.phase[observed_rows, None, :]
        self._branches = _Branches(
            parent=np.append(0, np.searchsorted(nodes, schedule.tree.parent[nodes], side="right")),
            means=np.append(0.0, schedule.tree.length[nodes] * band.rate / _POLE),
            factors=np.empty((count, blocks.size)),
            powers=np.empty((count, RESOLVENT_DEGREE + 1, sources[0].size)),
            messages=np.zeros((count, sources[0].size)),
        )
        self._branches.powers[:, 0] = sources.reshape(count, -1)
        by_level, work = blocks.reshape(band.levels, -1), np.empty(blocks.size)
        log_scale, succeeded = _prune(self._zeros, by_level, _get_polynomials()[0], self._branches, work)
        self.log_scale = log_scale + float(offsets[observed_rows].sum()) if succeeded else -math.inf
        self.log_root = np.log(np.maximum(self._to_phase_major(self._branches.powers[:1, 0])[0], _MIN_MESSAGE))
        self.error = math.inf

    def _to_phase_major(self, padded: Floats) -> Floats:
        vectors = padded.reshape(len(padded), -1, self._band.phases)[:, MARGIN:-MARGIN]
        return vectors.transpose(0, 2, 1).reshape(len(padded), -1)

    @property
    def rows(self) -> Floats:
        """Each node's posterior, after `backpropagate`."""
        rows = np.zeros((len(self._schedule.tree), self._band.states))
        rows[self._schedule.nodes] = self._to_phase_major(self._branches.messages[1:])
        return rows

    def backpropagate(self, root_posterior: Floats) -> Floats:
        """Return the gradient for the terms of B, given `root_posterior`."""
        band, messages = self._band, self._branches.messages
        messages[0].reshape(-1, band.phases)[MARGIN:-MARGIN] = root_posterior.reshape(band.phases, band.levels).T
        offsets, diagonals = np.unique(self._term_columns - self._term_rows, return_inverse=True)
        padded_size = math.ceil(band.states / simd.BLOCK_SIZE) * simd.BLOCK_SIZE
        work = np.zeros((2 + 2 * RESOLVENT_DEGREE, padded_size + 2 * MARGIN * band.phases))
        sums = np.zeros((len(offsets), padded_size))
        self.error = _backpropagate(self._zeros, *_get_polynomials(), self._branches, work, offsets, sums)
        grad_terms = sums[diagonals.reshape(self._term_rows.shape), self._term_rows]
        return grad_terms if band.terms.by_level else grad_terms.sum(axis=1, keepdims=True)


_TOLERANCE = 0.05  # Of the estimated error, which is the lower-degree polynomial's and about 20 times the real one.


class ApproximateEvaluation(Evaluation):
    """Always runs the reverse pass, which gives the error, and falls back to the exact method if that is too large."""

    used_fallback = False
    _resolvent_pruning: ResolventPruning | None = None

    def compute_log_probability(self, early_exit_threshold: float = -math.inf) -> float:
        pruning = ResolventPruning(self.schedule, self._band, self.weights)
        self._root_term = self.compute_root_term(pruning.log_root)
        if pruning.log_scale > -math.inf and self._root_term.log_value > math.log(MIN_OVERLAP):
            self._grad_terms = pruning.backpropagate(self._root_term.seed)
        if not pruning.error < _TOLERANCE:
            self.used_fallback = True
            return super().compute_log_probability(early_exit_threshold)
        self.is_exact, self._resolvent_pruning = True, pruning
        return pruning.log_scale + self._root_term.log_value

    def _backpropagate(self) -> tuple[Floats, Floats]:
        pruning = self._resolvent_pruning
        return super()._backpropagate() if pruning is None else (self._grad_terms, pruning.rows)
