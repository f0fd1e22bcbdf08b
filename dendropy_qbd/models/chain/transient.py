"""The distribution of one lineage at time t, and its Laplace transform by the recursions of the paper's Section 2."""

import math
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
lazy from scipy.sparse import csr_array

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices, warn

from .generator import Generator


def validate_start(generator: Generator, start: ArrayLike) -> Floats:
    """Return `start` as an array. Raise unless it is a distribution over `(levels, phases)`."""
    weights = np.asarray(start, dtype=float)
    shape = generator.levels, generator.phases
    if weights.shape != shape or not (weights >= 0).all() or not math.isclose(weights.sum(), 1.0):
        raise ModelError(f"start must be an array of shape {shape} of probabilities that sum to 1.")
    return weights


class LaplaceTransform:
    """The matrices G(s), H(s), R̃(s) and R̂(s) of a QBD at one point.

    Parameters
    ----------
    generator : Generator
        The chain.
    s : complex
        With a positive real part.

    Examples
    --------
    >>> walk = Generator(up=[[2.0]], down=[[1.0]], within=[[0.0]], levels=2)
    >>> LaplaceTransform(walk, s=2.0).H(0, 1)
    array([[0.5]])
    """

    def __init__(self, generator: Generator, s: complex) -> None:
        if not s.real > 0:
            raise ModelError(f"s must have a positive real part, not {s}.")
        self._generator = generator
        levels = generator.levels
        level_blocks = [generator.blocks(level) for level in range(levels)]
        self._up, self._down, within = map(np.array, zip(*level_blocks, strict=True))
        self._shifted = s * np.eye(generator.phases) - within
        # Discounted time in a level before the first visit to the level below it, or above it.
        self._sojourn_before_down, self._sojourn_before_up = np.zeros((2, *within.shape), dtype=self._shifted.dtype)
        for low, high in zip(range(levels), reversed(range(levels)), strict=True):
            self._sojourn_before_up[low] = np.linalg.inv(self._shifted[low] - self._compute_lower_returns(low))
            self._sojourn_before_down[high] = np.linalg.inv(self._shifted[high] - self._compute_upper_returns(high))

    def _compute_lower_returns(self, level: int) -> Floats | float:
        return self.R_hat(level - 1) @ self._up[level - 1] if level > 0 else 0.0

    def _compute_upper_returns(self, level: int) -> Floats | float:
        return self.R_tilde(level + 1) @ self._down[level + 1] if level < self._generator.levels - 1 else 0.0

    def _require_ordered_levels(self, low: int, high: int) -> None:
        if not 0 <= low < high < self._generator.levels:
            raise ModelError(
                f"Levels {low} and {high} are not a lower and a higher one of 0 to {self._generator.levels - 1}."
            )

    def G(self, level: int, lower: int) -> Floats:
        """Give the transform of the first passage down.

        Parameters
        ----------
        level, lower : int
            Where it starts, and where it ends.

        Returns
        -------
        numpy.ndarray
            By the phase at the start (row) and at the end (column).
        """
        self._require_ordered_levels(lower, level)
        return reduce(np.matmul, (self._sojourn_before_down[n] @ self._down[n] for n in range(level, lower, -1)))

    def H(self, level: int, higher: int) -> Floats:
        """Give the transform of the first passage up.

        Parameters
        ----------
        level, higher : int
            Where it starts, and where it ends.

        Returns
        -------
        numpy.ndarray
            By the phase at the start (row) and at the end (column).
        """
        self._require_ordered_levels(level, higher)
        return reduce(np.matmul, (self._sojourn_before_up[n] @ self._up[n] for n in range(level, higher)))

    def R_tilde(self, level: int) -> Floats:
        """Give the discounted time in a level per unit of time in the level below, before the return there.

        Parameters
        ----------
        level : int
            Counted from 0.

        Returns
        -------
        numpy.ndarray
            By the phase below (row) and in the level (column).
        """
        self._require_ordered_levels(level - 1, level)
        return self._up[level - 1] @ self._sojourn_before_down[level]

    def R_hat(self, level: int) -> Floats:
        """Give the discounted time in a level per unit of time in the level above, before the return there.

        Parameters
        ----------
        level : int
            Counted from 0.

        Returns
        -------
        numpy.ndarray
            By the phase above (row) and in the level (column).
        """
        self._require_ordered_levels(level, level + 1)
        return self._down[level + 1] @ self._sojourn_before_up[level]

    def distribution(self, start: ArrayLike) -> Floats:
        """Give the transform of the distribution at time t.

        Parameters
        ----------
        start : array, `(levels, phases)`
            The initial distribution.

        Returns
        -------
        numpy.ndarray
            In the same shape.
        """
        weights = validate_start(self._generator, start)
        levels = self._generator.levels
        rising, falling = np.zeros((2, *weights.shape), dtype=self._shifted.dtype)
        for low, high in zip(range(levels - 1), range(levels - 1, 0, -1), strict=True):
            rising[low + 1] = (rising[low] + weights[low]) @ self.H(low, low + 1)
            falling[high - 1] = (falling[high] + weights[high]) @ self.G(high, high - 1)
        censored_blocks = [
            self._shifted[n] - self._compute_lower_returns(n) - self._compute_upper_returns(n) for n in range(levels)
        ]
        return np.einsum("ni,nij->nj", weights + rising + falling, np.linalg.inv(censored_blocks))


# Abate and Whitt's Euler method. Aliasing is exp(-_DAMPING) and rounding grows as exp(_DAMPING / 2).
_DAMPING = 21.0
_AVERAGED_SUMS = 14
_INITIAL_TERMS = 40
_ERROR_LAG = 5  # The error is judged against the estimate with this many terms fewer.
_MAX_TERMS = 640
_INVERSION_TOLERANCE = 1e-7
_CONVERGENCE_TOLERANCE = _INVERSION_TOLERANCE / 100

_NEGLIGIBLE_TERM = 1e-18  # Of the Taylor series, relative to its sum: below rounding.


def _solve_by_squaring(generator: Generator, start: Floats, time: float) -> Floats:
    """Sum a Taylor series of non-negative terms for a short step, and square it up to `time`."""
    q = generator.matrix() * time
    squaring_count = math.ceil(math.log2(max(-q.diagonal().min(), 1.0)))
    shifted = csr_array(q / 2.0**squaring_count + np.eye(len(q)))
    total = np.eye(len(q))
    term = np.eye(len(q))
    order = 0
    while (term > _NEGLIGIBLE_TERM * total).any():
        order += 1
        term = shifted @ term / order
        total += term
    total /= total.sum(axis=1, keepdims=True)
    for _ in range(squaring_count):
        total = total @ total
        total /= total.sum(axis=1, keepdims=True)
    return (start.ravel() @ total).reshape(start.shape)


def _solve_by_inversion(generator: Generator, start: Floats, time: float) -> Floats:
    """Evaluate the Bromwich integral by Euler summation, adding terms until it converges."""
    binomial = np.array([math.comb(_AVERAGED_SUMS, k) for k in range(_AVERAGED_SUMS + 1)]) / 2**_AVERAGED_SUMS
    terms: list[Floats] = []
    count = _INITIAL_TERMS
    while True:
        for k in range(len(terms), count):
            s = complex(_DAMPING, 2 * math.pi * k) / (2 * time)
            weight = (-1) ** k if k else 0.5
            terms.append(weight * LaplaceTransform(generator, s).distribution(start).real)
        sums = math.exp(_DAMPING / 2) / time * np.cumsum(terms, axis=0)
        estimate = np.tensordot(binomial, sums[-len(binomial) :], 1)
        earlier = np.tensordot(binomial, sums[:-_ERROR_LAG][-len(binomial) :], 1)
        change = np.abs(estimate - earlier).max()
        if change < _CONVERGENCE_TOLERANCE or count >= _MAX_TERMS:
            break
        count *= 2
    error = max(change, abs(estimate.sum() - 1))
    if error > _INVERSION_TOLERANCE:
        warn(f"The Laplace inversion is off by about {error:.0e} at these rates. Use method='squaring'.")
    return np.maximum(estimate, 0.0)


def transient_distribution(generator: Generator, start: ArrayLike, time: float, *, method: str = "squaring") -> Floats:
    """Compute the probability of each state after some time.

    Parameters
    ----------
    generator : Generator
        The chain.
    start : array, `(levels, phases)`
        The initial distribution.
    time : float
        How long the chain runs.
    method : {"squaring", "laplace"}
        "squaring" is accurate in every entry. "laplace" inverts the paper's transform; its error is
        absolute, about 1e-9, so smaller probabilities are not to be relied on.

    Returns
    -------
    numpy.ndarray
        `(levels, phases)`.

    Examples
    --------
    >>> walk = Generator(up=[[1.0]], down=[[1.0]], within=[[0.0]], levels=2)
    >>> transient_distribution(walk, [[1.0], [0.0]], 0.5).round(4).ravel().tolist()
    [0.6839, 0.3161]
    """
    methods = {"squaring": _solve_by_squaring, "laplace": _solve_by_inversion}
    if method not in methods:
        raise ModelError(f"There is no method {method!r}. {format_choices(method, methods)}")
    if not 0 <= time < math.inf:
        raise ModelError(f"time must be finite and not negative, not {time}.")
    weights = validate_start(generator, start)
    return methods[method](generator, weights, time) if time else weights.copy()
