"""A QBD whose phase is the level of the driver."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.data.root import RootRule, resolve_root
from dendropy_qbd.models.base import Embedding, Model
from dendropy_qbd.models.chain.generator import DOWN, UP, WITHIN
from dendropy_qbd.models.driven import SLOPE, DrivenOptimum, DrivenRate
from dendropy_qbd.models.parameter import Role, Scales
from dendropy_qbd.models.registry import BUILT_IN

from ..base.marginals import Marginals
from ..base.problem import Problem
from ..gaussian.brownian import estimate_scales
from ..grid.discretization import build_observations
from ..grid.engine.band import Band, Jumps
from ..grid.engine.cost import estimate_exact_seconds
from ..grid.engine.evaluation import Evaluation
from ..grid.posterior import LevelMarginals
from ..grid.problem import GridProblem, QBDProblem, build_root_prior, draw_values_in_levels
from ..joint import JointProblem, build_driver_companion
from .approximation import NormalApproximation
from .correlated import build_slope_parameter

_MIN_RELATIVE_RATE = 1e-30  # Relative to the fastest rate. The engine differentiates nonzero rates only.
_MIN_WEIGHT = 1e-130  # Of a level of the driver. Smaller ones would make subnormal products, which are slow.
# The cost is proportional to a rate or an alpha, so the search stays within these multiples of typical values.
_MIN_RATE_FACTOR, _MAX_RATE_FACTOR, _MAX_ALPHA_FACTOR = 1e-4, 100.0, 50.0
_CACHE_SIZE = 16


def _compute_level_weights(driver: Data) -> Floats:
    """Return the observation weights of `driver`, by node and level."""
    observations = build_observations(driver, np.ones((len(driver.tree), 1)))
    rows = np.vstack([np.exp(observations.get_weights(0.0).log_level), np.ones(driver.grid.levels)])
    return np.where(rows > _MIN_WEIGHT, rows, 0.0)[observations.row_of_node]


class DrivenProblem(GridProblem):
    """A driven model on a grid. It exposes one regime, since the driver's levels are internal phases."""

    is_driven = True

    def __init__(self, model: Model, data: Data) -> None:
        assert data.driver is not None
        self.model_spec, self.model = model, model.with_driver(data.driver.scale)
        self.driver, _, rates, _ = build_driver_companion(data.driver)
        parameters = tuple(build_slope_parameter(data) if p is SLOPE else p for p in model.parameters)
        super().__init__(data, (*parameters, *rates), {})
        if len(set(self.names)) < len(self.names):
            raise ModelError(f"{model.name} uses the reserved parameter name 'se' or {rates[0].name!r}. Rename it.")
        self.model_name, self.grid, self.has_many_optima = model.name, data.grid, model.is_multimodal
        self.description, self.chain_model = model.description.with_bounds(), self.model
        self.identity = self.name if type(model) in BUILT_IN.values() else model
        self._model_size, self._phase_count = len(parameters), self.driver.data.grid.levels
        limits.check_grid_size(data.grid.levels * self._phase_count, 1, len(data.tree))
        self.root = resolve_root(data, has_optima=model.has_optima, on_grid=True)
        self._prior = build_root_prior(self.root, data, 1)
        self._observations = build_observations(data, _compute_level_weights(data.driver.data))
        self._cache: dict[tuple[str, ...], tuple[float, Floats | None]] = {}  # A search revisits its best points.

    @cached_property
    def _unit_rate(self) -> float:
        """The driver's jump rate in each direction, for a variance of 1."""
        return 1 / (2 * self.driver.data.grid.width**2)

    def _build_jumps(self, values: Floats) -> Jumps:
        """Return the trait's upward jumps, then its downward jumps, then the driver's jumps."""
        trait_rates = self.model.compute_jump_rates(values[: self._model_size], self.data.grid)
        if not np.isfinite(trait_rates).all():
            raise ModelError(f"{self.model.name} has a drift or a variance that is not finite. Check its parameters.")
        phases, lower = np.arange(self._phase_count), np.arange(self._phase_count - 1)
        direction = np.repeat([UP, DOWN, WITHIN], [len(phases), len(phases), 2 * len(lower)])
        driver_rates = np.full((2 * len(lower), trait_rates.shape[1]), values[self._model_size] * self._unit_rate)
        rates = np.vstack([*trait_rates.transpose(0, 2, 1), driver_rates])
        source, target = np.hstack([phases, phases, lower, lower + 1]), np.hstack([phases, phases, lower + 1, lower])
        rates = np.maximum(rates, _MIN_RELATIVE_RATE * rates.max())
        return Jumps(self.data.grid.levels, self._phase_count, direction, source, target, rates)

    def _compute_optima(self, model_values: Floats) -> Floats:
        assert isinstance(self.model, DrivenOptimum), "no other driven model has optima"
        return self.model.compute_optima(model_values, self.model.driver.values)

    def build_evaluation(self, values: Floats, threads: int = 1, *, every_node: bool = False) -> Evaluation:
        schedule, root = self._full_schedule if every_node else self._schedule, self._prior
        if self.root.rule is RootRule.OPTIMUM:
            root = self._compute_optimum_prior(values)[0]
        elif not isinstance(root, str):
            root = root.repeat(self._phase_count, axis=1) / self._phase_count
        weights = self._observations.get_weights(self.get_noise(values))
        return Evaluation(schedule, self._build_jumps(values), weights, root, threads)

    def _compute_gradient(self, evaluation: Evaluation, values: Floats) -> Floats:
        gradient = np.zeros(len(values))
        gradient[: self._model_size] = self._compute_root_gradient(evaluation, values)
        grad_jump, grad_weight = evaluation.compute_gradient()
        grad_trait_rates = grad_jump[: 2 * self._phase_count].reshape(2, self._phase_count, -1).transpose(0, 2, 1)
        for index in range(self._model_size):
            gradient[index] += (grad_trait_rates * self._differentiate_rates(values, index)).sum()
        gradient[self._model_size] = grad_jump[2 * self._phase_count :].sum() * self._unit_rate
        if self.data.estimates_error:
            noise = self.get_noise(values)
            gradient[-1] = self._observations.compute_se_gradient(noise, evaluation.weights, grad_weight)
        return gradient

    def _evaluate_cached(
        self, values: Floats, threads: int, early_exit_threshold: float, *, gradient: bool
    ) -> tuple[float, Floats | None]:
        # The coordinate transform's round trip changes the last digits.
        key = tuple(f"{value:.12e}" for value in values)
        cached = self._cache.get(key)
        if cached is not None and (cached[1] is not None or not gradient):
            return cached
        evaluation = self.build_evaluation(values, threads)
        value = evaluation.compute_log_probability(early_exit_threshold + self.log_widths) - self.log_widths
        if value == -math.inf or not evaluation.is_exact:
            return value, None
        result = value, self._compute_gradient(evaluation, values) if gradient else None
        self._cache = dict([*list(self._cache.items())[-_CACHE_SIZE:], (key, result)])  # Threads share it.
        return result

    def with_data(self, data: Data) -> DrivenProblem:
        return DrivenProblem(self.model_spec, data)

    def _compute_value(self, values: Floats, threads: int, early_exit_threshold: float) -> float:
        return self._evaluate_cached(values, threads, early_exit_threshold, gradient=False)[0]

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        value, gradient = self._evaluate_cached(values, threads, early_exit_threshold, gradient=True)
        return value, None if gradient is None else gradient[gradient_mask]

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        joint = self.build_evaluation(values, threads, every_node=True).compute_posteriors()
        marginals = LevelMarginals(self.data.grid, joint.sum(axis=1)[:, None])
        marginals.driver_marginals = LevelMarginals(self.driver.data.grid, joint.sum(axis=2)[:, None])
        return marginals

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        _, levels = self.build_evaluation(values, every_node=True).draw_states(count, rng)
        return draw_values_in_levels(levels, self.data, rng), np.zeros_like(levels)

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        if self.root.rule is RootRule.OPTIMUM:
            return self.data.root
        return self.build_evaluation(values).compute_root_posterior().reshape(self._phase_count, -1).sum(axis=0)

    def evaluate_driver_curve(self, values: Floats, driver: Floats) -> Floats:
        if isinstance(self.model, DrivenRate):
            return np.log(self.model.compute_rates(values, driver))
        if isinstance(self.model, DrivenOptimum):
            return self.model.compute_optima(values[: self._model_size], driver)
        return super().evaluate_driver_curve(values, driver)

    @cached_property
    def scales(self) -> Scales:
        return estimate_scales(self.data, self.data.grid.width)

    @property
    def array_size(self) -> int:
        return len(self.data.tree) * self._phase_count * self.data.grid.levels

    def estimate_seconds(self, values: Floats) -> float:
        return estimate_exact_seconds(self._schedule, Band(self._build_jumps(values)))

    @property
    def search_bounds(self) -> Mapping[str, tuple[float, float]]:
        rate, driver_rate = self.scales.sigma2, self.driver.scales.sigma2
        bounds_by_role: dict[Role | None, tuple[float, float]] = {
            Role.RATE: (_MIN_RATE_FACTOR * rate, _MAX_RATE_FACTOR * rate),
            Role.MEAN_REVERSION: (0.0, _MAX_ALPHA_FACTOR / self.scales.height),
            Role.DRIVER_RATE: (_MIN_RATE_FACTOR * driver_rate, _MAX_RATE_FACTOR * driver_rate),
        }
        bounds = {p.name: bounds_by_role[p.role] for p in self.parameters if p.role in bounds_by_role}
        return {**super().search_bounds, **bounds}

    @cached_property
    def _approximation(self) -> NormalApproximation | None:
        if not isinstance(self.model, DrivenRate | DrivenOptimum):
            return None
        prior = None if isinstance(self._prior, str) else self._prior[:, 0]
        return NormalApproximation(self, self.model, self.driver, prior)

    def get_approximation(self) -> NormalApproximation | None:
        return self._approximation

    def list_nested_problems(self) -> list[tuple[Problem, Embedding]]:
        trait_data = JointProblem.strip_companion(self.data)
        return [
            (JointProblem(nested, QBDProblem(nested, trait_data), self.data), embed)
            for nested, embed in self.model.list_nested_models()
        ]
