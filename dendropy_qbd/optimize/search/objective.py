"""The interface of an objective, and the stopping criteria and result of a local search."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd.models.parameter import Parameter, Scales


class Approximation(Protocol):
    """A log-likelihood with nearly the same optima as an objective. It is cheap at any values, and has no gradient."""

    def compute_log_likelihoods(self, values: Floats) -> Floats:
        """Compute the log-likelihood of each row of `values`."""


class Objective(Protocol):
    """A log-likelihood of named parameters, and its cost."""

    parameters: tuple[Parameter, ...]
    has_many_optima: bool
    """Whether it may have many optima."""

    @property
    def name(self) -> str:
        """The name in error messages."""

    @property
    def scales(self) -> Scales:
        """The typical sizes of the parameters."""

    @property
    def array_size(self) -> int:
        """The number of array elements that one evaluation holds."""

    @property
    def search_bounds(self) -> Mapping[str, tuple[float, float]]:
        """Narrower limits than the usual ones, for some parameters."""

    def compute_log_likelihood(self, values: Floats, threads: int = ..., early_exit_threshold: float = ...) -> float:
        """Compute the log-likelihood. A result below `early_exit_threshold` may be only an upper bound."""

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = ..., early_exit_threshold: float = ...
    ) -> tuple[float, Floats | None]:
        """Compute the value, and the gradient within `gradient_mask` unless the value is -inf or only a bound."""

    def estimate_seconds(self, values: Floats) -> float:
        """Estimate the time of one evaluation, or return 0 if it is negligible."""

    def subsample(self) -> Objective:
        """Return the objective on a subsample if the data are large, and otherwise itself."""

    def get_approximation(self) -> Approximation | None:
        """Return a cheap approximation, or None if there is none."""


AGREEMENT_TOLERANCE = 0.01
"""Log-likelihoods closer than this count as the same."""

FLAT_CURVATURE = 0.05
"""A curvature that gives a standard error of 4.5 units, or a factor of 90."""


EARLY_EXIT_MARGIN = 50.0
"""A trial this far below the best so far need not be computed exactly."""

GRADIENT_COST = 3.5
"""In likelihoods, as measured in the benchmarks."""

MIN_STALL_ITERATIONS = 5
"""The minimum number of steps without a gain before a local search stops."""


class StoppingCriteria(NamedTuple):
    """A search stops after `evaluations` gradients, estimated `seconds`, or steps that gain under `tolerance`."""

    evaluations: int
    tolerance: float
    seconds: float = math.inf
    prune_margin: float = math.inf
    """It also stops when it is not projected to come within this margin of the best search."""
    grace_seconds: float = math.inf
    """After these estimated seconds, it continues only while it is, or is projected to become, the best."""


class OptimizeResult(NamedTuple):
    """The result of a local search by any method."""

    point: Floats
    value: float
    gradient: Floats
    evaluations: int
    seconds: float  # Estimated.
    finished: bool  # False if its budget ran out, or it was pruned.
    curvature: Floats | None = None  # The quasi-Newton estimate of the negative Hessian.

    @property
    def gradient_norm(self) -> float:
        """The maximum norm of `gradient`."""
        return float(abs(self.gradient).max(initial=0.0))
