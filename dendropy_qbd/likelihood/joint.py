"""The joint likelihood of a trait and an independent companion: an observed character or a driver."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data, DriverData
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.diffusions import BoundedBM
from dendropy_qbd.models.driven import DRIVER_RATE
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import SIGMA2
from dendropy_qbd.models.phased import describe_independent_character

from .base.leave_one_out import LeaveOneOut
from .base.marginals import Marginals
from .base.problem import Companion, Problem
from .grid.problem import QBDProblem
from .histories import PhaseChanges

_SWITCH, _OBSERVED_SWITCH = "switch", "switch_observed"


def build_character_companion(data: Data, model: Model | None, *, trait_has_regimes: bool) -> Companion:
    """Build the companion of an observed character, as a chain whose trait is unobserved and constant."""
    root = "fitzjohn" if isinstance(data.root, str) and data.root == "fitzjohn" else "uniform"
    unobserved = data.drop_observations(data.tree, root).with_errors(np.zeros(len(data.tree)))
    character_data = replace(unobserved, phases=data.phases, grid=Grid(0.0, 1.0, 2), bounds_estimated=False)
    problem = QBDProblem(model or BoundedBM(), character_data)
    prefix = _OBSERVED_SWITCH if trait_has_regimes else _SWITCH
    rates = tuple(replace(rate, name=prefix + rate.name.removeprefix(_SWITCH)) for rate in problem.parameters[1:])
    return Companion(problem, {SIGMA2.name: 0.0}, rates, "The observed states")


def build_driver_companion(driver: DriverData) -> Companion:
    problem = QBDProblem(BoundedBM(), driver.data)
    problem.identity = "driver"
    return Companion(problem, {}, (replace(DRIVER_RATE, start=problem.scales.sigma2),), "The driver's values")


class JointProblem(Problem):
    """The product of the trait's and the companion's likelihoods. Phases in results are those of the trait's model."""

    companion: Companion

    def __init__(
        self, model: Model | str, trait_problem: Problem, data: Data, companion: Companion | None = None
    ) -> None:
        if companion is None and data.driver is not None:
            companion = build_driver_companion(data.driver)
        self._trait_problem = trait_problem
        has_regimes = len(trait_problem.phase_labels) > 1
        self.companion = companion or build_character_companion(data, None, trait_has_regimes=has_regimes)
        trait_parameters = trait_problem.parameters[: trait_problem.observation_slice.start]
        super().__init__(data, (*trait_parameters, *self.companion.rates), trait_problem.aliases)
        self.model_spec, self.identity = model, ("joint", trait_problem.identity)
        self.model_name = model if isinstance(model, str) else model.name
        self.description = trait_problem.description if isinstance(model, str) else model.description
        if isinstance(model, Model) and trait_problem.grid:
            self.description = self.description.with_bounds()
        self.phase_labels = trait_problem.phase_labels
        self.has_many_optima = trait_problem.has_many_optima
        self.grid = trait_problem.grid
        self.accuracy_note = trait_problem.accuracy_note
        self.scales = trait_problem.scales
        self.root = trait_problem.root

    @staticmethod
    def strip_companion(data: Data) -> Data:
        """Return `data` without observed phases or a driver, for the trait's problem."""
        return replace(data, phases={}, driver=None)

    @property
    def trait_problem(self) -> Problem:
        return self._trait_problem

    @property
    def observed_regimes(self) -> dict[int, frozenset[str]]:
        return {}

    def _with_trait_problem(self, trait_problem: Problem) -> Self:
        return type(self)(self.model_spec, trait_problem, self.data, self.companion)

    def with_data(self, data: Data) -> Self:
        trait_problem, companion = self.trait_problem.with_data(self.strip_companion(data)), None
        if data.driver is None:  # Other data may lack some of the character's states.
            model, has_regimes = self.companion.problem.chain_model, len(trait_problem.phase_labels) > 1
            companion = build_character_companion(data, model, trait_has_regimes=has_regimes)
        return type(self)(self.model_spec, trait_problem, data, companion)

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        companion_value = self.compute_companion_log_likelihood(values)
        if companion_value == -math.inf:
            return companion_value
        trait_values, threshold = self.get_trait_values(values), early_exit_threshold - companion_value
        return companion_value + self.trait_problem.compute_log_likelihood(trait_values, threads, threshold)

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        rate_mask = np.pad(gradient_mask[~self._trait_mask], (len(self.companion.fixed_values), 0))
        companion_values, trait_values = self.get_companion_values(values), self.get_trait_values(values)
        companion_value, grad_rates = self.companion.problem.compute_value_and_gradient(companion_values, rate_mask)
        trait_mask = gradient_mask[self._trait_mask]
        trait_value, grad_trait = self.trait_problem.compute_value_and_gradient(trait_values, trait_mask, threads)
        if grad_rates is None or grad_trait is None:
            return trait_value + companion_value, None
        return trait_value + companion_value, self.merge_entries(grad_trait, grad_rates, gradient_mask)

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        marginals = self.trait_problem.compute_marginals(self.get_trait_values(values), threads, fixed)
        if self.data.driver is not None:
            marginals.driver_marginals = self.companion.problem.compute_marginals(self.get_companion_values(values))
        return marginals

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        return self.trait_problem.draw_states(self.get_trait_values(values), count, rng, fixed)

    def compute_outlier_probabilities(self, values: Floats) -> Floats:
        return self.trait_problem.compute_outlier_probabilities(self.get_trait_values(values))

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        return self.trait_problem.compute_leave_one_out(self.get_trait_values(values), fixed, max_recomputed)

    def compute_phase_changes(self, values: Floats) -> PhaseChanges:
        return self.trait_problem.compute_phase_changes(self.get_trait_values(values))

    def draw_paintings(self, values: Floats, count: int, rng: np.random.Generator) -> list[Painting]:
        return self.trait_problem.draw_paintings(self.get_trait_values(values), count, rng)

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        return self.trait_problem.draw_fitted_root(self.get_trait_values(values), rng)

    def compute_drift(self, values: Floats) -> float:
        return self.trait_problem.compute_drift(self.get_trait_values(values))

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        lines = self.trait_problem.describe_details(self.get_trait_values(values), trait)
        if self.data.driver is None and self.companion.name_map:
            lines["States"] = describe_independent_character(list(self.companion.name_map))
        return lines

    def diagnose(self, values: Floats) -> list[Note]:
        return self.trait_problem.diagnose(self.get_trait_values(values))

    @property
    def array_size(self) -> int:
        return self.trait_problem.array_size

    def estimate_seconds(self, values: Floats) -> float:
        return self.trait_problem.estimate_seconds(self.get_trait_values(values))

    @property
    def search_bounds(self) -> Mapping[str, tuple[float, float]]:
        return self.trait_problem.search_bounds

    def to_coarse(self) -> Self:
        coarse = self.trait_problem.to_coarse()
        return self if coarse is self.trait_problem else self._with_trait_problem(coarse)

    def refine_resolution(self, values: Floats) -> Self:
        resolved = self.trait_problem.refine_resolution(self.get_trait_values(values))
        return self if resolved is self.trait_problem else self._with_trait_problem(resolved)

    def select_sufficient_resolution(self, values: Floats) -> Self:
        return self._with_trait_problem(self.trait_problem.select_sufficient_resolution(self.get_trait_values(values)))
