"""A switching diffusion on data, with the approximation, limits, starts and nested models for its search."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.models.base import Embedding, Model
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.process import SwitchingDiffusion
from dendropy_qbd.models.registry import GAUSSIAN_MODELS

from ..base.phases import list_nested_models
from ..base.problem import Problem
from ..base.specification import Specification
from ..gaussian.problem import GaussianProblem
from ..starting_values import Guess, generate_phase_guesses, subsample_clades
from . import search_ranges
from .engine.approximation import MomentPruning, RootLikelihood
from .engine.resolution import COARSE, STANDARD, Resolution
from .engine.skeleton import Outline
from .inference import ExactInference
from .solver import Solver


def _get_process_fields(process: SwitchingDiffusion) -> tuple[Floats, ...]:
    return process.sigma2, process.trend, process.alpha, process.theta, process.switching, np.array([process.jump_sd])


class MomentApproximation:
    """The search's `Approximation`."""

    def __init__(self, problem: Specification, model: Model, outline: Outline) -> None:
        self._root, self._scales, self._observation = problem.root, problem.scales, problem.data.observation
        outline = outline.divide_branches(np.ones(len(outline.parent), dtype=np.int64), self._root.stem)
        self._slopes, self._observation_slice = problem.slope_slice, problem.observation_slice
        self._pruning = MomentPruning(outline, problem.data.known_errors, problem.data.columns, self._scales.center)
        self._has_observed_root = bool(outline.low[0] == outline.high[0])
        # Each field of a process is one of the parameters, or 0, so unit vectors give its Jacobian.
        units = [model.build_process(unit) for unit in np.eye(len(model.parameters))]
        fields = [_get_process_fields(unit) for unit in units if unit]
        self._field_jacobians = [np.array(field) for field in zip(*fields, strict=True)]
        self._model_parameter_count, self._has_optima = len(units), model.has_optima

    def _build_processes(self, values: Floats) -> SwitchingDiffusion:
        model_values = values[:, : self._model_parameter_count]
        sigma2, trend, alpha, theta, switching, jump_sd = (
            np.einsum("sp,p...->s...", model_values, jacobian) for jacobian in self._field_jacobians
        )
        return SwitchingDiffusion(sigma2, trend, alpha, theta, switching, self._has_optima, jump_sd)

    def _compute_reference_variance(self, processes: SwitchingDiffusion) -> Floats:
        """Return a variance that covers the data and every phase's range. The approximation fails far outside it."""
        scales = self._scales
        displacement = processes.theta - scales.center if self._has_optima else processes.trend * scales.height
        root_offset = np.mean(self._root.interval) - scales.center if self._root.rule is RootRule.VALUE else 0.0
        diffusion = processes.total_variance_rate * scales.height / (1 + 2 * processes.alpha * scales.height)
        process_variance = diffusion + processes.jump_sd**2
        return scales.sd**2 + root_offset**2 + (displacement**2 + process_variance).max(axis=1)

    def _compute_root_prior(
        self, processes: SwitchingDiffusion, root: RootLikelihood
    ) -> tuple[Floats | float, Floats | float]:
        """Return the mean and the variance of the root's prior."""
        low, high = self._root.interval
        match self._root.rule:
            case RootRule.OPTIMUM:
                return processes.theta, 0.0
            case RootRule.STATIONARY:
                return processes.theta, processes.sigma2 / (2 * processes.alpha)
            case RootRule.VALUE | RootRule.RANGE | RootRule.BOUNDS:
                return (low + high) / 2, (high - low) ** 2 / 12
            case _:  # Near the peak of the phases' sum.
                log_peaks = root.log_weight - np.log(root.variance) / 2
                weights = np.exp(log_peaks - log_peaks.max(axis=1, keepdims=True)) / root.variance
                return np.average(root.mean, axis=1, weights=weights, keepdims=True), 0.0

    def compute_log_likelihoods(self, values: Floats) -> Floats:
        """Return the log-likelihood for each row of `values`."""
        processes = self._build_processes(values)
        noise, error_weights = self._observation.compute_error_mixture(values[:, self._observation_slice])
        reference = self._compute_reference_variance(processes) + noise[:, -1] - noise[:, 0]
        root = self._pruning.run(processes, values[:, self._slopes], noise, error_weights, reference)
        log_terms = root.log_weight
        if not self._has_observed_root:
            mean, variance = self._compute_root_prior(processes, root)
            total = root.variance + variance
            log_terms = log_terms - ((root.mean - mean) ** 2 / total + np.log(2 * math.pi * total)) / 2
        return np.logaddexp.reduce(log_terms, axis=1) - math.log(log_terms.shape[1])


_MAX_RELATIVE_RATE = 1e3  # Of the typical rate.


class ExactProblem(ExactInference, Problem):
    def __init__(
        self, model: Model, data: Data, resolution: Resolution = STANDARD, solver: Solver | None = None
    ) -> None:
        super().__init__(model, data, resolution, solver)
        self.identity = "exact", self.name, *self.names
        self.has_many_optima = self.model.is_multimodal or data.has_outliers

    @property
    def array_size(self) -> int:
        return 100 * len(self.data.tree) * len(self.phase_labels)

    @cached_property
    def search_bounds(self) -> Mapping[str, tuple[float, float]]:
        rates, limits = self.select_names(self.get_role_mask(Role.RATE)), dict(super().search_bounds)
        min_rate = search_ranges.compute_min_rate(self.data, self.scales.sigma2)
        if len(rates) > 1:
            limits |= dict.fromkeys(rates, (min_rate, _MAX_RELATIVE_RATE * self.scales.sigma2))
        elif self.infers_regimes and self.model.has_optima and not self.data.phases:
            limits |= search_ranges.compute_hidden_optima_limits(self)
        elif len(self.phase_labels) > 1:
            # Switching can replace all the diffusion, at a cost that grows without limit.
            limits |= dict.fromkeys(rates, (min_rate, math.inf))
        if self.has_jumps:
            limits |= search_ranges.compute_jump_limits(self.data, min_rate)
        if self.data.has_outliers:
            limits |= search_ranges.compute_outlier_limits(self.scales, self.min_noise)
        return limits

    def to_coarse(self) -> ExactProblem:
        return self._with_resolution(COARSE)

    def get_approximation(self) -> MomentApproximation | None:
        """Return None for one normal phase, which uses this engine only for ranges. Those are poorly approximated."""
        if len(self.phase_labels) == 1 and not self.has_heavy_tails:
            return None
        return MomentApproximation(self, self.model, self._solver.get_outline(every_node=False))

    def subsample(self) -> ExactProblem:
        sample = subsample_clades(self.data)
        return self if sample is self.data else self.with_data(sample)

    def generate_guesses(self) -> list[Guess]:
        if self.has_jumps:
            guesses = search_ranges.build_jump_guesses(self.data, self.scales)
        else:
            guesses = generate_phase_guesses(self.model, self.data, self.scales)
        if self.data.has_outliers:
            guesses = search_ranges.add_outlier_guesses(guesses, self.scales)
        return search_ranges.add_robust_slope_guesses(guesses, self.data) if self.has_heavy_tails else guesses

    def classify_values(self, values: Floats) -> str | None:
        jump_rates = values[self.get_role_mask(Role.JUMP_RATE)]
        return search_ranges.classify_jump_rate(jump_rates.item(), self.data) if self.has_jumps else None

    def list_nested_problems(self) -> list[tuple[Problem, Embedding]]:
        nested = []
        for model, embed in list_nested_models(self.model, self.phase_labels, self.data):
            if model.has_optima or self.root.rule not in (RootRule.OPTIMUM, RootRule.STATIONARY):
                nested.append((build_gridless_problem(model, self.data), embed))
            elif self.root.rule is RootRule.OPTIMUM:
                nested_problem = build_gridless_problem(model, self.data)
                nested.append((nested_problem, self._build_root_embedding(nested_problem, embed)))
        if nested_observation := self.data.observation.nested_observation:
            observation, fixed = nested_observation
            nested_problem = build_gridless_problem(self.model, replace(self.data, observation=observation))
            nested.append((nested_problem, lambda params: params | fixed))
        return nested

    def _build_root_embedding(self, nested_problem: Problem, embed: Embedding) -> Embedding:
        """Extend `embed` to set the optima to the nested model's root estimate, their only role at alpha = 0."""
        optima = [parameter.name for parameter in self.parameters if parameter.kind == "value"]

        def embed_with_root(params: dict[str, float]) -> dict[str, float]:
            # An estimated root is one value, so the generator is not used.
            root = nested_problem.draw_fitted_root(nested_problem.parse_params(params), np.random.default_rng(0))
            return embed(params) | dict.fromkeys(optima, float(root[0]))

        return embed_with_root

    def sort_phases(self, values: Floats) -> Floats:
        if self.data.phases:
            return values
        parameter_count = len(self.model.parameters)
        return np.concatenate([self.model.sort_phases(values[:parameter_count]), values[parameter_count:]])


def build_gridless_problem(model: Model, data: Data) -> Problem:
    """Build the problem, on the far faster Gaussian engine if one phase and point data make every posterior normal."""
    name = model.name_without_grid
    if name in GAUSSIAN_MODELS and not data.phases and not data.has_outliers and not data.observation.ranged.any():
        return GaussianProblem(GAUSSIAN_MODELS[name], data)
    return ExactProblem(model, data)
