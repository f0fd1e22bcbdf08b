"""Observation models: how each node's data depend on its true value, for engines, simulations and reports."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.models.parameter import Parameter, Role
from dendropy_qbd.models.registry import NOISE, OUTLIERS

ERROR = Parameter("se", "spread", role=Role.NOISE)
OUTLIER_FRACTION = Parameter("outlier_share", "minority", role=Role.OUTLIER_FRACTION)
OUTLIER_SD = Parameter("outlier_sd", "spread", role=Role.OUTLIER_SIZE)
_UNIFORM_VARIANCE = 1 / 12


@dataclass(frozen=True, eq=False)
class Observation:
    """Observations by node: exact, with a known normal error, as a range, or missing.

    `low` and `high` are equal for a measurement, and NaN where it is missing. A subclass may have `parameters`, which
    follow the model's; the methods take their values as `error_values`.
    """

    low: Floats
    high: Floats
    known_errors: Floats

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    suffix: ClassVar[str] = ""
    """The suffix of the model's name."""
    accepts_known_errors: ClassVar[bool] = True

    @cached_property
    def known(self) -> Flags:
        return ~np.isnan(self.low)

    @cached_property
    def measured(self) -> Flags:
        return self.low == self.high

    @cached_property
    def ranged(self) -> Flags:
        return self.low < self.high

    @cached_property
    def exact(self) -> Flags:
        return self.measured & (self.known_errors == 0) & (not self.parameters)

    @property
    def without_noise(self) -> Observation | None:
        """The observation model with its one parameter at 0, or None if that is not allowed."""
        return None

    @property
    def nested_observation(self) -> tuple[Observation, dict[str, float]] | None:
        """A nested observation model, and the values of the extra parameters that reduce this one to it."""
        return None

    def with_errors(self, errors: Floats) -> Observation:
        """Return the same data with the known `errors` and no estimated error."""
        return Observation(self.low, self.high, errors)

    def with_intervals(self, low: Floats, high: Floats) -> Self:
        """Return the same observation model with the data `low` and `high`."""
        return replace(self, low=low, high=high)

    def with_data(self, other: Self) -> Self:
        """Return the same observation model with the data of `other`."""
        return self.with_intervals(other.low, other.high)

    def create_empty(self, node_count: int) -> Self:
        missing = np.full(node_count, np.nan)
        return replace(self, low=missing, high=missing, known_errors=np.zeros(node_count))

    def validate_values(self, error_values: Floats) -> None:
        """Raise `ModelError` for `error_values` that no engine with exact tips supports."""

    def get_noise_sd(self, error_values: Floats) -> float:
        """Return the standard deviation of the estimated error."""
        return 0.0

    def compute_errors(self, error_values: Floats) -> Floats:
        """Return the standard error of each measurement that is not an outlier."""
        return self.known_errors

    def compute_error_mixture(self, error_values: Floats) -> tuple[Floats, Floats]:
        """Return the variance and weight of each normal component of the estimated error, along the last axis."""
        variance = (error_values[..., :1] ** 2).sum(axis=-1, keepdims=True)
        return variance, np.ones_like(variance)

    def compute_gradient(self, error_values: Floats, grad_variance: Floats, grad_log_weight: Floats) -> Floats:
        """Backpropagate the derivatives with respect to the outputs of `compute_error_mixture` to `error_values`."""
        return 2 * error_values * grad_variance[0]

    def compute_variances(self, error_values: Floats) -> Floats:
        """Return the variance of each interval's midpoint about the true value, for Gaussian approximations."""
        return self.compute_errors(error_values) ** 2 + (self.high - self.low) ** 2 * _UNIFORM_VARIANCE

    def draw_measurements(self, traits: Floats, error_values: Floats, rng: np.random.Generator) -> Floats:
        """Draw measurements of the true values `traits`, whose last axis is the nodes."""
        return rng.normal(traits, self.compute_errors(error_values))

    def draw_intervals(self, traits: Floats, error_values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw new `low` and `high` with the same missing values, errors and range widths."""
        width = self.high - self.low
        low = self.draw_measurements(traits, error_values, rng) - width * rng.random(traits.shape)
        return low, low + width


class EstimatedError(Observation):
    """One normal error of unknown size for all measurements."""

    parameters: ClassVar[tuple[Parameter, ...]] = (ERROR,)
    accepts_known_errors = False

    def validate_values(self, error_values: Floats) -> None:
        if not self.get_noise_sd(error_values) and self.without_noise is None:
            raise ModelError("An estimated se must be above 0. For exact values, leave se out.")

    def get_noise_sd(self, error_values: Floats) -> float:
        return float(error_values[0])

    def compute_errors(self, error_values: Floats) -> Floats:
        return np.where(self.measured, np.hypot(self.known_errors, self.get_noise_sd(error_values)), 0.0)


class AddedNoise(EstimatedError):
    """An estimated error that adds to the known errors, and may be 0."""

    suffix = NOISE
    accepts_known_errors = True

    @property
    def without_noise(self) -> Observation | None:
        return self.with_errors(self.known_errors)


class Outliers(EstimatedError):
    """Like `AddedNoise`, but a fraction of the measurements has an additional normal error."""

    parameters = (ERROR, OUTLIER_FRACTION, OUTLIER_SD)
    suffix = OUTLIERS
    accepts_known_errors = True

    @property
    def nested_observation(self) -> tuple[Observation, dict[str, float]]:
        return AddedNoise(self.low, self.high, self.known_errors), {OUTLIER_FRACTION.name: 0.0}

    def validate_values(self, error_values: Floats) -> None:
        """Accept a noise of 0, because each measurement may still be an outlier."""

    def compute_error_mixture(self, error_values: Floats) -> tuple[Floats, Floats]:
        noise, fraction, outlier_sd = np.moveaxis(error_values, -1, 0)
        return np.stack([noise**2, noise**2 + outlier_sd**2], axis=-1), np.stack([1 - fraction, fraction], axis=-1)

    def compute_gradient(self, error_values: Floats, grad_variance: Floats, grad_log_weight: Floats) -> Floats:
        noise, fraction, outlier_sd = error_values
        grad_fraction = grad_log_weight[1] / fraction - grad_log_weight[0] / (1 - fraction) if fraction else 0.0
        return np.array([2 * noise * grad_variance.sum(), grad_fraction, 2 * outlier_sd * grad_variance[1]])

    def draw_measurements(self, traits: Floats, error_values: Floats, rng: np.random.Generator) -> Floats:
        _, fraction, outlier_sd = error_values
        is_outlier = self.measured & (rng.random(traits.shape) < fraction)
        return rng.normal(super().draw_measurements(traits, error_values, rng), outlier_sd * is_outlier)


OBSERVATION_BY_SUFFIX: dict[str, type[Observation]] = {each.suffix: each for each in (AddedNoise, Outliers)}
