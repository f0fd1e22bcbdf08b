"""The `Problem` interface: a model bound to data.

`Likelihood` evaluates it, `Searchable` adds what the optimizer needs, and `Inference` adds what results need.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.observation import ERROR
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.models.base import Embedding
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Parameter

from ..histories import PhaseChanges
from ..starting_values import Guess
from .leave_one_out import LeaveOneOut
from .marginals import Marginals
from .specification import Specification


class Likelihood(Specification, ABC):
    accuracy_note: Note | None = None
    """Why the likelihood is inaccurate, if `refine_resolution` could not make it accurate."""

    @abstractmethod
    def with_data(self, data: Data) -> Self:
        """Return the same model bound to `data`."""

    @abstractmethod
    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        """Return the log-likelihood. A result below `early_exit_threshold` may be only an upper bound."""

    @abstractmethod
    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        """Return the log-likelihood and its gradient in `gradient_mask` (None if the value is -inf or a bound)."""

    def refine_resolution(self, values: Floats) -> Self:
        """Return the problem at a resolution that is verified at `values`. Reported figures come from it."""
        return self

    def select_sufficient_resolution(self, values: Floats) -> Self:
        """Return the problem at the cheapest resolution whose error at `values` is too small for a note."""
        return self

    @cached_property
    def noiseless_problem(self) -> Self | None:
        """The base model nested in a "+noise" model, if the data are possible under it."""
        if (observation := self.data.observation.without_noise) is None:
            return None
        data = replace(self.data, observation=observation)
        return None if data.is_contradictory else self.with_data(data)

    def get_noiseless_problem(self, values: Floats) -> Self | None:
        """Return `noiseless_problem`, which takes `values[:-1]`, if the noise in `values` is 0."""
        if self.get_noise(values) or self.data.observation.without_noise is None:
            return None
        if self.noiseless_problem is None:
            raise ModelError("se must be above 0, as tips at zero distance on the tree have different values.")
        return self.noiseless_problem


class ClosedForm(NamedTuple):
    """Parameters whose estimates follow from the others without a search. Each array has one entry per parameter."""

    linear_mask: Flags
    """The parameters that are solved by least squares."""
    rate_exponents: Floats
    """The power of the overall rate to which each parameter is proportional. All 0 if that rate is not solved."""
    solve: Callable[[Floats], tuple[Floats, float]]
    """Map values to those with the optimal linear parameters, and the optimal factor for the overall rate."""
    profile_log_likelihood: Callable[[Floats], float]
    """The log-likelihood at that solution, up to a constant. It is faster than solving and then evaluating."""


class LocalSearchPlan(NamedTuple):
    """The parameter transform and the starts for a likelihood that needs no multistart search.

    Each array has one entry per parameter. A value's size is `(value / scale) ** exponent`, so 0 is reachable.
    """

    scales: Floats
    exponents: Floats
    units: Floats
    """The change in size that is about one standard error."""
    start: Floats
    null_start: Floats
    """A start with no phylogenetic signal: its first parameter is 0."""


class Inference(Likelihood):
    """Posteriors, predictions and diagnostics at one parameter vector."""

    @abstractmethod
    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        """Return each node's posterior. Without a grid, it includes the error of the optima that are not `fixed`."""

    @abstractmethod
    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        """Draw every node's trait and phase index from their joint posterior. Each array is `(count, nodes)`."""

    @abstractmethod
    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        """Return a root for simulations that is consistent with the data."""

    def draw_observations(self, values: Floats, traits: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the low and high ends for `traits` (last axis: nodes), with the data's missingness and errors."""
        observation = self.data.observation
        low, high = observation.draw_intervals(traits, values[self.observation_slice], rng)
        if grid := self.grid:
            low = np.where(observation.ranged, low.clip(grid.lower, grid.upper), low)
            high = np.where(observation.ranged, high.clip(grid.lower, grid.upper), high)
        return low, high

    def simulate_responses(self, values: Floats, rng: np.random.Generator) -> Data | None:
        """Simulate binary or count responses for the same species and predictors. None for a measured trait."""
        return None

    def iter_signal_grid(self, estimate: float, error: float) -> Iterator[tuple[float, float]]:
        """Yield values of a latent trait's signal, each with its quadrature weight. `error` is 0 at a bound."""
        yield from ()

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        """Predict each measured tip from all other data. A Gaussian model allows for estimates that are not `fixed`.

        Other engines need a separate pass for a tip that alone determines its parent. At most `max_recomputed` tips get
        one, the most extreme first, and the rest appear less extreme than they are.
        """
        raise ModelError(f"{self.name} cannot predict one tip from the others. Use a model such as BM for this.")

    def compute_predictive_log_densities(self, values: Floats, max_recomputed: int | None = None) -> Floats:
        """Return, by node, the log density of each measured tip given all other data, at known parameters."""
        return self.compute_leave_one_out(values, self.names, max_recomputed).log_density

    def compute_sequential_residuals(self, values: Floats, is_last: Flags) -> Floats | None:
        """Return independent standardized residuals by node, or None unless the data are jointly normal.

        The nodes in `is_last` are conditioned on their relatives.
        """
        return None

    def estimate_root_optimum(self, values: Floats) -> float | None:
        """Return the most probable optimum, if the root is at one and that is far cheaper than the posteriors."""
        return None

    def compute_outlier_probabilities(self, values: Floats) -> Floats:
        """Return, by node, the probability that the measurement is an outlier."""
        return np.zeros(len(self.data.tree))

    def compute_phase_changes(self, values: Floats) -> PhaseChanges:
        """Return the posterior changes of phase on each branch."""
        raise self._build_single_regime_error()

    def draw_paintings(self, values: Floats, count: int, rng: np.random.Generator) -> list[Painting]:
        """Draw complete phase histories from the posterior."""
        raise self._build_single_regime_error()

    def _build_single_regime_error(self) -> ModelError:
        return ModelError(
            f"{self.name} has one regime, so there are no shifts to find. Fit HiddenRates or HiddenOptima for this."
        )

    def evaluate_driver_curve(self, values: Floats, driver: Floats) -> Floats:
        """Return the log rate, or the value toward which the trait moves, at each value in `driver`."""
        raise ModelError(f"In {self.name} the driver has no curve. Fit DrivenRate, DrivenOptimum or Correlated.")

    def estimate_driver_curve_offset(self, values: Floats) -> tuple[float, float]:
        """Return the mean and variance of the offset that the data add to the driver curve, beyond the parameters."""
        return 0.0, 0.0

    def compute_drift(self, values: Floats) -> float:
        """Return the drift in levels per unit time, or NaN if it is not a single number."""
        return math.nan

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        """Return additional summary lines, keyed by label."""
        return {}

    def diagnose(self, values: Floats) -> list[Note]:
        """Return engine-specific diagnostic notes, phrased for a biologist."""
        return []


class Approximation(Protocol):
    def compute_log_likelihoods(self, values: Floats) -> Floats:
        """Approximate the log-likelihood of each row of `values`, cheaply at any values."""


class Searchable(Likelihood):
    """The optimizer's `Objective`. The defaults suit a cheap likelihood with one optimum."""

    identity: Hashable
    """Equal for two problems on one set of data if their models are the same."""
    has_many_optima = False
    supports_scan = False
    """Whether evaluation is cheap enough to scan the whole range of each parameter."""
    coarse_is_smooth = False
    """Whether `to_coarse()` is smooth and accurate enough for Newton's method."""

    @property
    def array_size(self) -> int:
        """The number of array elements that one evaluation holds."""
        return len(self.data.tree)

    def estimate_seconds(self, values: Floats) -> float:
        """Estimate the time of one likelihood evaluation, or return 0 if it is negligible."""
        return 0.0

    @property
    def search_bounds(self) -> Mapping[str, tuple[float, float]]:
        """The bounds of those parameters whose range is narrower than the optimizer's default."""
        return {ERROR.name: (self.min_noise, math.inf)} if self.min_noise else {}

    def to_coarse(self) -> Self:
        """Return the problem at a cheaper resolution, accurate to about 0.01 and not exactly smooth, or `self`."""
        return self

    def subsample(self) -> Self:
        """Return the problem on fewer tips or levels, with nearly the same optima, or `self`."""
        return self

    def get_approximation(self) -> Approximation | None:
        return None

    def plan_local_search(self) -> LocalSearchPlan | None:
        """Return the plan of a local search that finds the maximum, or None if that needs a global search."""
        return None

    def check_resolution(self, values: Floats, value: float) -> list[Note]:
        """Return a note if the log-likelihood at a finer resolution differs from `value`, a local search's result."""
        return []

    def build_closed_form(self, free: Flags) -> ClosedForm | None:
        """Return the solver for those `free` parameters that need no search, or None if there are none."""
        return None

    def project_onto_ridge(self, values: Floats, candidates: Floats) -> Floats:
        """Adjust the rates in each row of `candidates` to compensate for its difference from `values`."""
        return candidates

    def generate_guesses(self) -> list[Guess]:
        """Return starting values derived from the data, in families. The search tries the best of each family."""
        return []

    def classify_values(self, values: Floats) -> str | None:
        """Name the region of parameter space that holds `values`, if each region needs a start on the likelihood."""
        return None

    def sort_phases(self, values: Floats) -> Floats:
        """Return equivalent values with the interchangeable phases sorted."""
        return values


class Companion(NamedTuple):
    """An observed character or a driver that evolves alongside a trait and is part of its likelihood."""

    problem: Problem
    fixed_values: dict[str, float]
    """The leading parameters of `problem`, which have no effect."""
    rates: tuple[Parameter, ...]
    """The remaining parameters, under their names in the joint problem."""
    subject: str

    @property
    def name_map(self) -> dict[str, str]:
        """The map from parameter names in the joint problem to those in `problem`."""
        return dict(zip((rate.name for rate in self.rates), self.problem.names[len(self.fixed_values) :], strict=True))


class Problem(Searchable, Inference):
    """The interface that an engine implements. The optimizer uses only `Searchable`."""

    companion: Companion | None = None
    """It shares no parameter with the trait, so the two likelihoods multiply."""

    def list_nested_problems(self) -> Sequence[tuple[Problem, Embedding]]:
        """Return the nested problems, each with the map from its parameters to some or all of this problem's."""
        return []

    @property
    def trait_problem(self) -> Problem:
        """The problem without the companion."""
        return self

    @cached_property
    def _trait_mask(self) -> Flags:
        return np.array([name in self.trait_problem.names for name in self.names], dtype=bool)

    def get_trait_values(self, values: Floats) -> Floats:
        return values[self._trait_mask]

    def get_companion_values(self, values: Floats) -> Floats:
        fixed_values = [] if self.companion is None else list(self.companion.fixed_values.values())
        return np.append(fixed_values, values[~self._trait_mask])

    def compute_companion_log_likelihood(self, values: Floats) -> float:
        if self.companion is None:
            return 0.0
        return self.companion.problem.compute_log_likelihood(self.get_companion_values(values))

    def merge_entries(self, trait_entries: Floats, rate_entries: Floats, mask: Flags | None = None) -> Floats:
        """Merge the trait's and the companion's entries into one array over all parameters, or those in `mask`."""
        is_trait = self._trait_mask if mask is None else self._trait_mask[mask]
        merged = np.empty(len(is_trait))
        merged[is_trait], merged[~is_trait] = trait_entries, rate_entries
        return merged
