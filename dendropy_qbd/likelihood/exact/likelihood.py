"""The likelihood of a switching diffusion, its gradient, and the check of its resolution."""

import math
from functools import cached_property, partial
from typing import Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.workers import get_thread_count
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import Root, resolve_root
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.parameter import MIXTURE_ROLES, Role, Scales
from dendropy_qbd.models.process import SwitchingDiffusion

from ..base.phases import compute_allowed_phases, get_phase_labels, with_observed_names
from ..base.problem import Likelihood
from ..gaussian.brownian import estimate_scales
from .engine.evaluation import Evaluation
from .engine.gradient import Linearization
from .engine.resolution import FINER, STANDARD, Resolution
from .solver import ConvergenceCheck, RootPrior, Solver, TipErrors, check_convergence

_RELATIVE_STEP = 1e-5  # Relative to a parameter's size, for differences of the transition table.
_LOG_SCALE_ROLES = (Role.RATE, Role.SWITCH, Role.JUMP_RATE, Role.JUMP_SIZE)
_ZERO_OFFSET = 1e-9  # Of a parameter's typical size.
_MIN_RELATIVE_ERROR = 1e-30  # Of the trait's standard deviation.
_MAX_DENSE_PAIRS = 3e6  # Per node. A search rejects larger layouts, as one likelihood would take seconds.
# Of that limit, where there are no ranges and one alpha. The dense pairs then lie on a few branches, if any.
_NESTED_LAYOUT_FRACTION = 0.1


class ExactLikelihood(Likelihood):
    model_spec: Model
    is_for_reporting = False  # One-sided differences suffice for a search's gradient.

    def __init__(
        self, model: Model, data: Data, resolution: Resolution = STANDARD, solver: Solver | None = None
    ) -> None:
        self.model_spec, self.model = model, with_observed_names(model, data)
        super().__init__(data, self.model.parameters, self.model.get_aliases())
        self.model_name, self.description = self.model.name_without_grid, self.model.description
        self.phase_labels = get_phase_labels(self.model, data)
        self.resolution = resolution
        allowed = compute_allowed_phases(self.name, self.phase_labels, data)
        self.root = resolve_root(data, has_optima=self.model.has_optima)
        self._solver = solver or Solver(data, allowed, RootPrior(self.name, self.root, data, self.model.has_optima))

    def build_process(self, values: Floats) -> SwitchingDiffusion:
        process = self.model.build_process(values[: len(self.model.parameters)])
        assert process is not None, "only a model with a process is given this engine"
        return process

    def _with_resolution(self, resolution: Resolution) -> Self:
        other = type(self)(self.model_spec, self.data, resolution, self._solver)
        other.scales = self.scales
        return other

    def _get_solver(self, values: Floats) -> Solver:
        """Return the solver for `values`. With zero noise the tips are exact, which needs a different layout."""
        noise_free = self.get_noiseless_problem(values)
        return noise_free._solver if noise_free else self._solver  # noqa: SLF001  This, on other data.

    def _get_root(self, values: Floats) -> Root:
        return (self.get_noiseless_problem(values) or self).root

    def _compute_tip_errors(self, values: Floats) -> TipErrors:
        variances, weights = self.data.observation.compute_error_mixture(values[self.observation_slice])
        # Each has a normal of its own.
        inlier_sd = np.maximum(self.compute_errors(values), _MIN_RELATIVE_ERROR * self.scales.sd)
        return TipErrors(inlier_sd, float(weights[1:].sum()), float(variances[-1] - variances[0]))

    def _plan_evaluation(self, values: Floats, resolution: Resolution, threads: int) -> Evaluation:
        self.data.observation.validate_values(values[self.observation_slice])
        process, errors = self.build_process(values), self._compute_tip_errors(values)
        return self._get_solver(values).plan_evaluation(process, values[self.slope_slice], errors, resolution, threads)

    def _plan_bounded_evaluation(self, values: Floats, threads: int) -> Evaluation:
        """Plan an evaluation, and reject an oversized layout unless the resolution is one of `FINER`."""
        evaluation = self._plan_evaluation(values, self.resolution, threads)
        layout, max_pairs = evaluation.layout, _MAX_DENSE_PAIRS * len(evaluation.skeleton)
        if not (self.data.observation.ranged.any() or np.ptp(evaluation.process.alpha)):
            max_pairs *= _NESTED_LAYOUT_FRACTION
        if self.resolution not in FINER and (layout.is_truncated or layout.dense_pairs > max_pairs):
            raise FloatingPointError("These parameters need a finer resolution.")
        return evaluation

    @cached_property
    def scales(self) -> Scales:
        return estimate_scales(self.data, 0.0)

    def with_data(self, data: Data) -> Self:
        return type(self)(self.model, data, self.resolution)

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        check = self._solver.last_check.get(values.tobytes())
        if check and self.resolution == check.finest:
            return check.log_likelihoods[self.resolution]
        return self._plan_bounded_evaluation(values, threads).run()

    def _compute_step(self, values: Floats, index: int) -> float:
        """Return the difference step: relative for variances and switching rates, whose logs the table is smooth in."""
        parameter = self.parameters[index]
        if parameter.role in _LOG_SCALE_ROLES and values[index]:
            return _RELATIVE_STEP * values[index]
        typical_size = self.scales.get_typical_size(parameter.kind)
        return _RELATIVE_STEP * max(typical_size, values[index] if parameter.kind == "rate" else 0.0)

    def _shift_from_zero(self, values: Floats, gradient_mask: Flags) -> Floats:
        """Make zero switching rates and fractions slightly positive, as the engine differentiates by their logs."""
        perturbed = values.copy()
        for index in np.flatnonzero(gradient_mask & (values == 0)).tolist():
            if self.parameters[index].role in MIXTURE_ROLES:
                perturbed[index] = _ZERO_OFFSET * self.scales.get_typical_size(self.parameters[index].kind)
        return perturbed

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        values = self._shift_from_zero(values, gradient_mask)
        evaluation = self._plan_bounded_evaluation(values, threads)
        value = evaluation.run()
        if value == -math.inf:
            return value, None
        linear, parameter_count = Linearization(evaluation, central=self.is_for_reporting), len(self.model.parameters)
        root, gradient = self._get_solver(values).root, []
        for index in np.flatnonzero(gradient_mask[:parameter_count]).tolist():
            perturbed, step = values.copy(), self._compute_step(values, index)
            perturbed[index] += step
            process = self.build_process(perturbed)
            gradient.append(linear.compute_change(process, root.build_root_term(process)) / step)
        if gradient_mask[self.slope_slice].any():
            grad_slopes = -self._solver.get_predictors(evaluation.skeleton) @ linear.grad_value
            gradient.extend(grad_slopes[gradient_mask[self.slope_slice]])
        if gradient_mask[self.observation_slice].any():
            is_measured = evaluation.skeleton.outline.measured_node >= 0
            grad_added = (grad[:, is_measured].sum(axis=1) for grad in (linear.grad_noise, linear.grad_log_fraction))
            grad_errors = self.data.observation.compute_gradient(values[self.observation_slice], *grad_added)
            gradient.extend(grad_errors[gradient_mask[self.observation_slice]])
        return value, np.array(gradient)

    def _check_convergence(self, values: Floats) -> ConvergenceCheck:
        check = self._solver.last_check.get(values.tobytes())
        if check is None:
            node_count = len(self._get_solver(values).get_outline(every_node=False).parent) + 1
            check = check_convergence(partial(self._plan_evaluation, values, threads=get_thread_count()), node_count)
            self._solver.last_check = {values.tobytes(): check}
        return check

    def refine_resolution(self, values: Floats) -> Self:
        check = self._check_convergence(values)
        if (self.resolution, self.accuracy_note) == (check.finest, check.shortfall):
            return self
        resolved = self._with_resolution(check.finest)
        resolved.accuracy_note, resolved.is_for_reporting = check.shortfall, True
        return resolved

    def select_sufficient_resolution(self, values: Floats) -> Self:
        return self._with_resolution(self._check_convergence(values).sufficient)

    def estimate_seconds(self, values: Floats) -> float:
        process, errors = self.build_process(values), self._compute_tip_errors(values)
        return self._get_solver(values).estimate_seconds(process, errors, self.resolution)
