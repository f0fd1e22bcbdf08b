"""The `Problem` of a QBD on a grid."""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.observation import ERROR
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.data.root import Root, RootRule, resolve_root
from dendropy_qbd.models.base import Embedding, Model
from dendropy_qbd.models.chain.generator import Generator, unstack_blocks
from dendropy_qbd.models.chain.stationary import drift
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.paper_models import QBD4
from dendropy_qbd.models.parameter import Scales
from dendropy_qbd.models.registry import BUILT_IN

from ..base import phases
from ..base.leave_one_out import LeaveOneOut
from ..base.problem import Problem
from ..gaussian.brownian import estimate_scales
from ..histories import PhaseChanges
from ..starting_values import Guess, generate_phase_guesses, generate_qbd4_guesses, subsample_clades
from .discretization import build_coarse_data, build_observations, diagnose_crowding
from .engine.band import Band
from .engine.cost import estimate_approximate_seconds, estimate_exact_seconds, should_use_resolvent
from .engine.evaluation import Evaluation, compute_prior_at_optima
from .engine.resolvent import ApproximateEvaluation
from .engine.schedule import Observations, Schedule
from .engine.switches import SwitchTracer
from .posterior import LevelMarginals, compute_grid_leave_one_out

_MIN_RELATIVE_RATE = 1e-30
_MAX_JUMPS = 100  # Past this, a model's rates are not simply sums of its parameters.
_ENGINE_ROOT_RULES = {
    RootRule.ESTIMATED: "ml",
    RootRule.OBSERVED: "ml",
    RootRule.OPTIMUM: "optimum",
    RootRule.STATIONARY: "stationary",
    RootRule.FITZJOHN: "fitzjohn",
}


def build_root_prior(resolved: Root, data: Data, phase_count: int) -> str | Floats:
    """Return the name of a root rule, or probabilities over `(levels, phases)`."""
    grid, root = data.grid, data.root
    if resolved.rule is RootRule.BOUNDS:
        return np.full((grid.levels, phase_count), 1 / (grid.levels * phase_count))
    if isinstance(root, str):
        return _ENGINE_ROOT_RULES[resolved.rule]
    if isinstance(root, tuple):
        if root[0] < grid.lower or root[1] > grid.upper:
            raise ModelError("The root lies outside the bounds. Give bounds that contain it, in the trait's own units.")
        first, last = grid.level_of(root)
        root = np.zeros(grid.levels)
        root[first : last + 1] = 1 / (last + 1 - first)
    if root.shape == (grid.levels,):
        return root[:, None].repeat(phase_count, axis=1) / phase_count
    if root.shape not in ((grid.levels * phase_count,), (grid.levels, phase_count)):
        raise ModelError(
            f"root has the shape {root.shape}. Give ({grid.levels}, {phase_count}) for levels and regimes, or "
            f"({grid.levels},)."
        )
    return root.reshape(-1, phase_count)


def draw_values_in_levels(levels: Ints, data: Data, rng: np.random.Generator) -> Floats:
    """Draw uniformly within each of `levels`. Nodes at one point of the tree share a value."""
    offsets = rng.random(levels.shape)[:, data.tree.anchor]
    return data.grid.lower + data.grid.width * (levels + offsets)


class GridProblem(Problem):
    """The base of the grid engine's problems: schedules, a root at the optimum and leave-one-out predictions."""

    model: Model
    model_spec: Model
    _observations: Observations

    @abstractmethod
    def build_evaluation(self, values: Floats, threads: int = 1, *, every_node: bool = False) -> Evaluation: ...

    @abstractmethod
    def _compute_value(self, values: Floats, threads: int, early_exit_threshold: float) -> float: ...

    @abstractmethod
    def _compute_optima(self, model_values: Floats) -> Floats:
        """Return the optimum of each phase, which must be linear in `model_values`."""

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.data.tree, self._observations.row_of_node, every_node=False)

    @cached_property
    def _full_schedule(self) -> Schedule:
        return Schedule(self.data.tree, self._observations.row_of_node, every_node=True)

    def _get_model_values(self, values: Floats) -> Floats:
        """Return `values` without a driver's rate and the estimated error."""
        return values[: len(self.model.parameters)]

    def _differentiate_rates(self, values: Floats, index: int) -> Floats:
        scale = self.scales.get_typical_size(self.parameters[index].kind)
        return self.model.differentiate_rates(self._get_model_values(values), self.data.grid, index, scale)

    def _compute_optimum_prior(self, values: Floats) -> tuple[Floats, Floats]:
        return compute_prior_at_optima(self._compute_optima(self._get_model_values(values)), self.data.grid)

    def _compute_root_gradient(self, evaluation: Evaluation, values: Floats) -> Floats:
        """Return the part of the gradient for the model's parameters that comes from a root at the optimum."""
        units = np.eye(len(self.model.parameters))
        if self.root.rule is not RootRule.OPTIMUM:
            return np.zeros(len(units))
        grad_optimum = (evaluation.compute_prior_gradient() * self._compute_optimum_prior(values)[1]).sum(axis=0)
        return np.array([self._compute_optima(unit) @ grad_optimum for unit in units])

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        if self.noiseless_problem and not self.get_noise(values):
            return self.noiseless_problem.compute_log_likelihood(values[:-1], threads, early_exit_threshold)
        return self._compute_value(values, threads, early_exit_threshold)

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        def evaluate_data(data: Data) -> Evaluation:
            return (self if data is self.data else self.with_data(data)).build_evaluation(values, every_node=True)

        return compute_grid_leave_one_out(self.data, self.compute_errors(values), evaluate_data, max_recomputed)

    def diagnose(self, values: Floats) -> list[Note]:
        return [note] if (note := diagnose_crowding(self.data)) else []


class QBDProblem(GridProblem):
    has_many_optima = True
    coarse_is_smooth = True

    def __init__(self, model: Model, data: Data, *, is_approximate: bool = False) -> None:
        # The values at which the resolvent method failed.
        self._fallback_points = set[bytes]() if is_approximate else None
        self.model_spec, self.model = model, phases.with_observed_names(model, data)
        super().__init__(data, self.model.parameters, self.model.get_aliases())
        if self.names.count(ERROR.name) > 1:
            raise ModelError(f"{model.name} has a parameter 'se', which se='estimate' needs for itself. Rename it.")
        self.model_name, self.grid, self.chain_model = self.model.name, data.grid, self.model
        self.description = self.model.description.with_bounds()
        self.identity = (self.name, *self.names) if type(model) in BUILT_IN.values() else model
        self.phase_labels = phases.get_phase_labels(self.model, data)
        limits.check_grid_size(data.grid.levels, len(self.phase_labels), len(data.tree))
        self.root = resolve_root(data, has_optima=self.model.has_optima, on_grid=True)
        self._prior = build_root_prior(self.root, data, len(self.phase_labels))
        self._at_optimum = self.root.rule is RootRule.OPTIMUM
        self._observations = build_observations(data, phases.compute_allowed_phases(self.name, self.phase_labels, data))

    def build_generator(self, values: Floats) -> Generator:
        return self.model.build_generator(self._get_model_values(values), self.data.grid)

    def build_evaluation(
        self, values: Floats, threads: int = 1, *, every_node: bool = False, generator: Generator | None = None
    ) -> Evaluation:
        weights = self._observations.get_weights(self.get_noise(values))
        schedule = self._full_schedule if every_node else self._schedule
        root = self._compute_optimum_prior(values)[0] if self._at_optimum else self._prior
        for_gradient, generator = generator is not None, generator or self.build_generator(values)
        is_approximate = self._fallback_points is not None
        use_resolvent = is_approximate and should_use_resolvent(schedule, Band(generator), gradient=for_gradient)
        return (ApproximateEvaluation if use_resolvent else Evaluation)(schedule, generator, weights, root, threads)

    def _compute_optima(self, model_values: Floats) -> Floats:
        process = self.model.build_process(model_values)
        assert process is not None
        return process.theta

    def with_data(self, data: Data) -> QBDProblem:
        return QBDProblem(self.model, data)

    def _compute_value(self, values: Floats, threads: int, early_exit_threshold: float) -> float:
        return self._run_evaluation(self.build_evaluation(values, threads), values, early_exit_threshold)

    def _run_evaluation(self, evaluation: Evaluation, values: Floats, early_exit_threshold: float) -> float:
        log_probability = evaluation.compute_log_probability(early_exit_threshold + self.log_widths)
        used_fallback = isinstance(evaluation, ApproximateEvaluation) and evaluation.used_fallback
        if used_fallback and self._fallback_points is not None:
            self._fallback_points.add(values.tobytes())
        return log_probability - self.log_widths

    def _replace_zero_rates(self, generator: Generator, jacobians: list[Floats]) -> Generator:
        """Make the zero rates with nonzero `jacobians` tiny, since the engine differentiates nonzero rates only."""
        rates = generator.rates
        is_activated = (rates == 0) & (sum(map(np.abs, jacobians)) > 0)
        if not is_activated.any():
            return generator
        negligible = _MIN_RELATIVE_RATE * (rates.max() or 1 / self.scales.height)
        return Generator(*unstack_blocks(np.where(is_activated, negligible, rates)), generator.levels)

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        model_mask, generator = gradient_mask[: len(self.model.parameters)], self.build_generator(values)
        jacobians = [self._differentiate_rates(values, index) for index in np.flatnonzero(model_mask).tolist()]
        evaluation = self.build_evaluation(values, threads, generator=self._replace_zero_rates(generator, jacobians))
        value = self._run_evaluation(evaluation, values, early_exit_threshold)
        if value == -math.inf or not evaluation.is_exact:
            return value, None
        gradient = self._compute_root_gradient(evaluation, values)[model_mask]
        grad_rate, grad_weight = evaluation.compute_gradient()
        gradient += [(grad_rate * jacobian).sum() for jacobian in jacobians]
        if gradient_mask[len(model_mask) :].any():
            grad_se = self._observations.compute_se_gradient(self.get_noise(values), evaluation.weights, grad_weight)
            gradient = np.append(gradient, grad_se)
        return value, gradient

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> LevelMarginals:
        evaluation = self.build_evaluation(values, threads, every_node=True)
        return LevelMarginals(self.data.grid, evaluation.compute_posteriors())

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        phase_indices, levels = self.build_evaluation(values, every_node=True).draw_states(count, rng)
        return draw_values_in_levels(levels, self.data, rng), phase_indices

    def _build_switch_tracer(self, values: Floats) -> SwitchTracer:
        if len(self.phase_labels) == 1:
            raise self._build_single_regime_error()
        return SwitchTracer(self.build_evaluation(values, every_node=True))

    def compute_phase_changes(self, values: Floats) -> PhaseChanges:
        return self._build_switch_tracer(values).compute_changes()

    def draw_paintings(self, values: Floats, count: int, rng: np.random.Generator) -> list[Painting]:
        histories = self._build_switch_tracer(values).draw_histories(count, rng)
        return [phases.build_painting(history, self.data.tree, self.phase_labels) for history in histories]

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        return self.build_evaluation(values).compute_root_posterior().reshape(-1, self.data.grid.levels).T

    def compute_drift(self, values: Floats) -> float:
        return drift(self.build_generator(values))

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        lines = {}
        # A diffusion's parameters already describe its drift.
        is_diffusion = self.model.build_process(self._get_model_values(values)) is not None
        levels = math.nan if is_diffusion else self.compute_drift(values)
        if levels == 0:
            lines["Drift"] = "none"
        elif not math.isnan(levels):
            lines["Drift"] = f"{levels:.4g} levels, or {levels * self.data.grid.width:.4g} in {trait}, per unit time"
        if self.model.remark:
            lines["Model"] = self.model.remark
        return lines

    @cached_property
    def scales(self) -> Scales:
        scales = estimate_scales(self.data, self.data.grid.width)
        jumps = self.model.compute_probe_rates(self.data.grid).sum(axis=(0, 3)).max()
        return scales._replace(max_total_rate=jumps) if 1 < jumps < _MAX_JUMPS else scales

    @property
    def array_size(self) -> int:
        return len(self.data.tree) * len(self.phase_labels) * self.data.grid.levels

    def estimate_seconds(self, values: Floats) -> float:
        is_exact = self._fallback_points is None or values.tobytes() in self._fallback_points
        estimate = estimate_exact_seconds if is_exact else estimate_approximate_seconds
        return estimate(self._schedule, Band(self.build_generator(values)))

    def to_coarse(self) -> QBDProblem:
        coarse = QBDProblem(self.model_spec, self.data, is_approximate=True)
        coarse.scales = self.scales
        return coarse

    def subsample(self) -> QBDProblem:
        data = build_coarse_data(self.model, subsample_clades(self.data), self.scales.sigma2)
        return self if data is self.data else self.with_data(data).to_coarse()

    def generate_guesses(self) -> list[Guess]:
        if isinstance(self.model, QBD4):
            return generate_qbd4_guesses(self.scales)
        return generate_phase_guesses(self.model, self.data, self.scales)

    def list_nested_problems(self) -> list[tuple[Problem, Embedding]]:
        nested_problems: list[tuple[Problem, Embedding]] = []
        for model, embed in phases.list_nested_models(self.model, self.phase_labels, self.data):
            data = self.data
            if model.count_phases(data.grid) < len(self.phase_labels) and isinstance(data.root, np.ndarray):
                data = replace(data, root=np.asarray(self._prior).sum(axis=1))
            nested = QBDProblem(model, data)
            needs_root = self._at_optimum and not model.has_optima
            nested_problems.append((nested, self._with_optima_at_root(nested, embed) if needs_root else embed))
        return nested_problems

    def _with_optima_at_root(self, nested: QBDProblem, embed: Embedding) -> Embedding:
        """Extend `embed` to set the optima to the root that `nested` estimates, their only effect when alpha is 0."""
        optima = [parameter.name for parameter in self.parameters if parameter.kind == "value"]

        def embed_with_root(params: dict[str, float]) -> dict[str, float]:
            grid = self.data.grid
            state = nested.build_evaluation(nested.parse_params(params)).compute_root_posterior().argmax()
            return embed(params) | dict.fromkeys(optima, float(grid.centres[state % grid.levels]))

        return embed_with_root

    def sort_phases(self, values: Floats) -> Floats:
        distinguishes_phases = not isinstance(self._prior, str) and (self._prior != self._prior[:, :1]).any()
        if distinguishes_phases or self.data.phases:
            return values
        model_values = self._get_model_values(values)
        return np.concatenate([self.model.sort_phases(model_values), values[len(model_values) :]])
