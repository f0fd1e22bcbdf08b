"""Binary and count responses.

Each depends on a latent value: the linear predictor plus a residual that evolves. `low` and `high` hold an
approximation of that residual, the working response minus the linear predictor. It sets the optimizer's scale and
starting point, and the linear predictor can be recovered from it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
lazy from scipy.special import erfcx, gammainc, gammaincinv, gammaln, log_ndtr, ndtr, ndtri

from dendropy_qbd._utils.arrays import Flags, Floats

from .observation import Observation

BINARY, COUNT = "binary", "count"
_HALF_NORMAL_MEAN = 0.8
_INFINITE_VARIANCE = 1e12
_Z_SCORE_RANGE = (-1e3, 8.0)  # Outside this range the normal CDF is log-quadratic, or 1.
_MIN_LOG_MEAN, _MAX_LOG_MEAN, _MAX_SAMPLED_LOG_MEAN = -25.0, 200.0, 40.0
_QUADRATURE_POINTS = 20


@dataclass(frozen=True, eq=False)
class Discrete(Observation, ABC):
    responses: Floats
    """Indexed by node."""

    family: ClassVar[str]
    model: ClassVar[str]
    """The name of the model of the residuals."""
    absorbs_variance: ClassVar[bool]
    """Whether the methods integrate over a normal error in the latent value. If not, they ignore `variance`."""

    @cached_property
    def measured(self) -> Flags:
        return np.zeros(len(self.low), dtype=bool)

    def with_data(self, other: Self) -> Self:
        return other

    @staticmethod
    @abstractmethod
    def compute_working_response(responses: Floats) -> Floats:
        """Return a rough estimate of the latent values."""

    @staticmethod
    @abstractmethod
    def compute_log_probability(response: Floats, value: Floats, variance: Floats) -> Floats: ...

    @staticmethod
    @abstractmethod
    def compute_derivatives(
        response: Floats, value: Floats, variance: Floats, log_probability: Floats
    ) -> tuple[Floats, Floats]:
        """Return the derivatives of the log probability with respect to `value` and `variance`."""

    @staticmethod
    @abstractmethod
    def approximate_as_gaussian(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the measurement and variance whose log-likelihood has the same gradient and curvature at `value`."""

    @staticmethod
    def clip_newton_step(response: Floats, value: Floats, proposed: Floats) -> Floats:
        """Limit the Newton step from `value` to `proposed`."""
        return proposed

    @staticmethod
    @abstractmethod
    def compute_variance_range(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the Gaussian variances that match the likelihood's peak curvature and its tails near `value`."""

    @staticmethod
    @abstractmethod
    def compute_expected_response(mean: Floats, variance: Floats | float) -> Floats:
        """Return the mean response for a normally distributed latent value."""

    @staticmethod
    def compute_sampling_variance(responses: Floats) -> float:
        """Return the variance of a response conditional on its latent value, on the latent scale."""
        return 0.0

    @staticmethod
    @abstractmethod
    def apply_link(expected: Floats) -> Floats:
        """Map the mean response to the scale of the coefficients."""

    @staticmethod
    @abstractmethod
    def apply_inverse_link(linear_predictor: Floats) -> Floats: ...

    @staticmethod
    @abstractmethod
    def compute_variance_and_p_value(
        response: Floats, expected: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the variance of `response` and its two-sided p-value, twice the smaller tail probability."""

    @staticmethod
    @abstractmethod
    def sample_responses(values: Floats, rng: np.random.Generator) -> Floats:
        """Draw responses from the latent `values`."""


def _compute_mills_ratio(scores: Floats, log_probabilities: Floats) -> Floats:
    return np.exp(-(scores**2) / 2 - log_probabilities) / math.sqrt(2 * math.pi)


class Threshold(Discrete):
    """A binary response that is 1 where the latent value is above 0."""

    family, model, absorbs_variance = BINARY, "Lambda", True

    @staticmethod
    def compute_working_response(responses: Floats) -> Floats:
        return _HALF_NORMAL_MEAN * (2 * responses - 1)

    @staticmethod
    def compute_log_probability(response: Floats, value: Floats, variance: Floats) -> Floats:
        return log_ndtr((2 * response - 1) * value / np.sqrt(variance))

    @staticmethod
    def compute_derivatives(
        response: Floats, value: Floats, variance: Floats, log_probability: Floats
    ) -> tuple[Floats, Floats]:
        scale = (2 * response - 1) / np.sqrt(variance)
        grad_value = scale * _compute_mills_ratio(scale * value, log_probability)
        return grad_value, -grad_value * value / (2 * variance)

    @staticmethod
    def approximate_as_gaussian(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        scale = (2 * response - 1) / np.sqrt(variance)
        scores = (scale * value).clip(*_Z_SCORE_RANGE)
        ratio = math.sqrt(2 / math.pi) / erfcx(-scores / math.sqrt(2))
        target = np.where(scale * value > scores, value, (scores + 1 / (ratio + scores)) / scale)
        return target, variance / (ratio * (ratio + scores))

    @staticmethod
    def compute_variance_range(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return variance, np.full(len(value), _INFINITE_VARIANCE)

    @staticmethod
    def compute_expected_response(mean: Floats, variance: Floats | float) -> Floats:
        return Threshold.apply_inverse_link(mean / np.sqrt(variance))

    @staticmethod
    def apply_link(expected: Floats) -> Floats:
        return ndtri(expected.clip(np.finfo(float).tiny, 1 - np.finfo(float).eps))

    @staticmethod
    def apply_inverse_link(linear_predictor: Floats) -> Floats:
        return ndtr(linear_predictor)

    @staticmethod
    def compute_variance_and_p_value(
        response: Floats, expected: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        return expected * (1 - expected), np.minimum(2 * np.where(response, expected, 1 - expected), 1.0)

    @staticmethod
    def sample_responses(values: Floats, rng: np.random.Generator) -> Floats:
        return (values > 0).astype(float)


def _compute_upper_tail(count: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return P(response >= count): the probability that the log mean exceeds the log of a gamma variable.

    The quadrature is over the narrower of the two distributions.
    """
    scores, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_POINTS)
    shape, mean, sd = np.maximum(count, 1.0)[:, None], mean[:, None], np.sqrt(variance)[:, None]
    over_means = gammainc(shape, np.exp(mean + sd * scores))
    over_gammas = ndtr((mean - np.log(gammaincinv(shape, ndtr(scores)))) / sd)
    probability = np.where(sd**2 * shape < 1, over_means, over_gammas) @ weights / weights.sum()
    return np.where(count > 0, probability, 1.0)


class Counts(Discrete):
    """A Poisson response whose latent value is the logarithm of the mean."""

    family, model, absorbs_variance = COUNT, "BM+noise", False

    @staticmethod
    def compute_working_response(responses: Floats) -> Floats:
        return np.log(responses + 0.5)

    @staticmethod
    def compute_log_probability(response: Floats, value: Floats, variance: Floats) -> Floats:
        return response * value - Counts.apply_inverse_link(value) - gammaln(response + 1)

    @staticmethod
    def compute_derivatives(
        response: Floats, value: Floats, variance: Floats, log_probability: Floats
    ) -> tuple[Floats, Floats]:
        return response - Counts.apply_inverse_link(value), np.zeros(len(value))

    @staticmethod
    def approximate_as_gaussian(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        mean = Counts.apply_inverse_link(np.maximum(value, _MIN_LOG_MEAN))
        return value + (response - mean) / mean, 1 / mean

    @staticmethod
    def clip_newton_step(response: Floats, value: Floats, proposed: Floats) -> Floats:
        return np.minimum(proposed, np.maximum(value, Counts.compute_working_response(response)) + 1)

    @staticmethod
    def compute_variance_range(response: Floats, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood decays exponentially to the right, but only linearly, by the count, to the left."""
        mean = Counts.apply_inverse_link(value)
        decay_rate = np.maximum(np.minimum(response, mean), 1 / _INFINITE_VARIANCE)
        return 1 / (mean + 2 * np.sqrt(mean) + 4), (1 / np.sqrt(decay_rate) + 3 / decay_rate) ** 2

    @staticmethod
    def compute_expected_response(mean: Floats, variance: Floats | float) -> Floats:
        return Counts.apply_inverse_link(mean + variance / 2)

    @staticmethod
    def compute_sampling_variance(responses: Floats) -> float:
        """Use the lognormal approximation of Nakagawa, Johnson and Schielzeth (2017)."""
        return math.log1p(1 / responses.mean())

    @staticmethod
    def apply_link(expected: Floats) -> Floats:
        return np.log(expected)

    @staticmethod
    def apply_inverse_link(linear_predictor: Floats) -> Floats:
        return np.exp(np.minimum(linear_predictor, _MAX_LOG_MEAN))

    @staticmethod
    def compute_variance_and_p_value(
        response: Floats, expected: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        upper_tail = _compute_upper_tail(response, mean, variance)
        lower_tail = 1 - _compute_upper_tail(response + 1, mean, variance)
        return expected + expected**2 * np.expm1(variance), (2 * np.minimum(upper_tail, lower_tail)).clip(0.0, 1.0)

    @staticmethod
    def sample_responses(values: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.exp(np.minimum(values, _MAX_SAMPLED_LOG_MEAN))).astype(float)


FAMILIES: dict[str, type[Discrete]] = {each.family: each for each in (Threshold, Counts)}
