"""The interface of a multivariate likelihood, with its parameter, posterior and fit types."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.notes.estimates import UNBOUNDED_ALPHA
from dendropy_qbd._utils.notes.multivariate import FROZEN_REGIME, NO_SHARED_SIGNAL
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.search import UNBOUNDED
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.models.hypotheses import Hypothesis

from ..gaussian.brownian import compute_r_factor
from ..histories import PhaseChanges

_PILOT_NOISE = 0.1  # Relative to the standard deviation at the tips. Limits the weight of a very short branch.


class Params(NamedTuple):
    """Parameter values or their gradient. That for `rates` is symmetric: a change adds `sum(gradient * change)`."""

    rates: Floats
    """The rate matrix. Where regimes multiply it, their multipliers have a mean of 1."""
    noise: Floats
    """By trait, the estimated variance at the tips. 0 in a model without noise."""
    coefficients: Floats
    """A row for each column of the sample's design, and then for any further optimum. A column for each trait."""
    shape: Floats
    """One value for each of the problem's `shapes`, on the optimizer's scale."""


class ShapeParameter(NamedTuple):
    """A parameter that the traits share, on a scale where 1 is a large change."""

    name: str
    lower: float
    upper: float


class Posterior(NamedTuple):
    """Posterior summaries by node. The traits exclude noise and the contribution of the predictors."""

    mean: Floats
    variance: Floats
    regimes: Floats | None = None
    """The probability of each hidden regime."""
    changes: PhaseChanges | None = None
    prior_changes: Floats | None = None
    """The prior probability of a regime change on each branch."""
    multipliers: Floats | None = None
    """The mean multiplier of the rate matrix along each branch."""
    outliers: Floats | None = None
    """The probability that each species is an outlier."""


class MultivariateProblem(ABC):
    """The likelihood of one model on one sample."""

    hypothesis: Hypothesis
    shapes: tuple[ShapeParameter, ...] = ()
    is_normal = True
    """Whether the values are jointly normal, and not a mixture of normals."""

    def __init__(self, name: str, has_noise: bool, sample: Sample) -> None:
        self.name, self.has_noise, self.sample = name, has_noise, sample
        self.values = sample.values
        """The values in the likelihood. A model without noise has NaN for duplicates at zero distance."""

    @cached_property
    def is_observed(self) -> Flags:
        return ~np.isnan(self.values)

    @cached_property
    def is_complete(self) -> bool:
        """Whether each species has all its values or none, with no known errors."""
        return self.sample.is_complete_and_exact and bool((self.is_observed == self.is_observed[:, :1]).all())

    @cached_property
    def _design_errors(self) -> Floats:
        sample = self.sample
        rows = np.where(sample.measured, sample.design.T, np.nan)
        return np.linalg.inv(compute_r_factor(sample.tree, rows, sample.tree.length, _PILOT_NOISE * sample.height**0.5))

    def approximate_coefficient_errors(self, params: Params, optimum_error: float) -> Floats:
        """Return independent errors of the coefficients, a column for each, under Brownian motion at a rate of 1.

        That of each additional optimum is `optimum_error` times the standard deviation at the tips.
        """
        errors = np.eye(len(params.coefficients)) * self.sample.height**0.5 * optimum_error
        errors[: len(self._design_errors), : len(self._design_errors)] = self._design_errors
        return errors

    @abstractmethod
    def with_data(self, sample: Sample) -> MultivariateProblem:
        """Return the same model on the values and predictors of `sample`."""

    @abstractmethod
    def compute_value_and_gradient(self, params: Params) -> tuple[float, Params]:
        """Return the log-likelihood and its gradient."""

    @abstractmethod
    def compute_posterior(self, params: Params) -> Posterior: ...

    @abstractmethod
    def get_shared_values(self, params: Params) -> dict[str, float]:
        """Return the shape parameters on the scale that users see, such as `alpha`."""

    def approximate_near(self, params: Params) -> MultivariateProblem:
        """Return a likelihood that is smooth near `params` and cheap enough to optimize."""
        return self


@dataclass(frozen=True, eq=False)
class MultivariateFit:
    problem: MultivariateProblem
    params: Params
    shared: dict[str, float]
    """`problem.get_shared_values(params)`, cached. A loaded fit has the stored, platform-independent values."""
    log_likelihood: float
    converged: bool = True
    notes: tuple[Note, ...] = ()
    likelihood_error: float = 0.0

    artifact_bias = 0.0  # There is no grid, and a fit that gains from ties is excluded as unbounded.

    @property
    def hypothesis(self) -> Hypothesis:
        return self.problem.hypothesis

    @property
    def is_unbounded(self) -> bool:
        """Whether the likelihood is due to values that the model fits exactly, such as duplicates."""
        return any(note.kind in (UNBOUNDED, FROZEN_REGIME) for note in self.notes)

    depends_on_ties = is_unbounded  # The notes do not distinguish the two.

    def has_no_upper_limit(self, parameter_name: str) -> bool:
        """Return whether the notes report that the data set no upper limit on this key of `shared`."""
        is_noted = any(note.kind in (UNBOUNDED_ALPHA, NO_SHARED_SIGNAL) for note in self.notes)
        return parameter_name == "alpha" and is_noted

    @property
    def k(self) -> int:
        trait_count = len(self.params.rates)
        covariance_count = math.comb(trait_count + 1, 2) + trait_count * self.problem.has_noise
        return covariance_count + self.params.coefficients.size + len(self.params.shape)
