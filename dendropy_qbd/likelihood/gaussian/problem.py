"""The `Problem` of a model with Gaussian transitions."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.data.root import RootRule, resolve_root
from dendropy_qbd.models.base import Embedding
from dendropy_qbd.models.gaussian import BM, GaussianModel, Trend
from dendropy_qbd.models.parameter import Role, Scales

from ..base.leave_one_out import LeaveOneOut
from ..base.marginals import Marginals
from ..base.problem import ClosedForm, Problem
from ..measured_clade import build_ancestor_star, compute_excess_depth
from . import residuals
from .brownian import estimate_scales
from .engine.least_squares import LeastSquares
from .engine.pruning import Derivatives, GaussianPruning, RootTerm
from .posterior import NormalMarginals, NormalPosterior, Probe, integrate_estimates, integrate_with_uniform_root

_RATE_EXPONENTS = {"variance": 1.0, "spread": 0.5}


def _compute_stationary_root_gradient(values: Floats, root_term: RootTerm) -> Floats:
    """Return the part of OU's gradient that comes from the root's stationary prior."""
    sigma2, alpha, theta = values
    variance = sigma2 / (2 * alpha)
    grad_log_variance = (((root_term.mean - theta) ** 2 + root_term.variance) / variance - 1) / 2
    return np.array([grad_log_variance / sigma2, -grad_log_variance / alpha, (root_term.mean - theta) / variance])


class GaussianProblem(Problem):
    supports_scan = True

    def __init__(self, model: GaussianModel, data: Data) -> None:
        super().__init__(data, model.parameters, {})
        self._model = model
        self.identity = self.model_spec = name = model.name
        self.model_name, self.description = name, model.description
        self._optimum_index = None if model.root_optimum is None else self.names.index(model.root_optimum)
        self.root = resolve_root(data, has_optima=self._optimum_index is not None)
        if self.root.rule is RootRule.WEIGHTS:
            raise ModelError(f"{name} has no states, so root cannot be an array. Give a rule, a value or a range.")
        if self._optimum_index is None and self.root.rule is RootRule.STATIONARY:
            raise ModelError(
                f"{name} has no stationary distribution. Use root='uniform', or a model with bounds, such as BoundedBM."
            )

    @cached_property
    def scales(self) -> Scales:
        return estimate_scales(self.data, 0.0)

    def with_data(self, data: Data) -> GaussianProblem:
        return GaussianProblem(self._model, data)

    def list_nested_problems(self) -> list[tuple[Problem, Embedding]]:
        if self._model.get_brownian_values(0.0) is None or self.root.rule is RootRule.STATIONARY:
            return []
        brownian = GaussianProblem(BM(), self.data)

        def embed(params: dict[str, float]) -> dict[str, float]:
            root = brownian.estimate_root(brownian.parse_params(params))
            return params | (self._model.get_brownian_values(root) or {})

        return [(brownian, embed)]

    def estimate_root(self, values: Floats) -> float:
        """Return the posterior mean at the start of the stem."""
        return self._prune(values)[1].mean

    @property
    def _root_indices(self) -> list[int]:
        """The indices of the root's sigma2, alpha and theta in `values`."""
        model = self._model
        return [self.names.index(str(name)) for name in (model.root_rate, model.root_alpha, model.root_optimum)]

    def _get_model_values(self, values: Floats) -> Floats:
        """Return `values` without the slopes and the estimated error."""
        return values[: len(self._model.parameters)]

    def _require_positive(self, values: Floats) -> None:
        self.data.observation.validate_values(values[self.observation_slice])
        for parameter, value in zip(self.parameters, values, strict=True):
            is_root_alpha = parameter.name == self._model.root_alpha and self.root.rule is RootRule.STATIONARY
            if (parameter.kind == "variance" or is_root_alpha) and not value:
                raise ModelError(f"{parameter.name} must be above 0 in this exact model.")

    def _prune(self, values: Floats) -> tuple[GaussianPruning, RootTerm]:
        if isinstance(noiseless := self.get_noiseless_problem(values), GaussianProblem):
            return noiseless._prune(values[:-1])  # noqa: SLF001  Same class, other data.
        self._require_positive(values)
        branches = self._model.compute_branches(self._get_model_values(values), self.data.tree)
        pruning = GaussianPruning(self.data.tree, self.compute_residuals(values), self.compute_errors(values), branches)
        return pruning, self._compute_root_term(pruning, values)

    def _compute_root_term(self, pruning: GaussianPruning, values: Floats) -> RootTerm:
        match self.root.rule:
            case RootRule.STATIONARY:
                sigma2, alpha, theta = values[self._root_indices]
                return pruning.apply_normal_prior(theta, sigma2 / (2 * alpha))
            case RootRule.BOUNDS | RootRule.RANGE:
                return pruning.apply_uniform_prior(*self.root.interval)
            case RootRule.OBSERVED:
                return pruning.apply_observed_root()
            case RootRule.VALUE:
                value, observed = self.root.interval[0], self.data.observed_root
                if observed is None:
                    return pruning.apply_fixed_root(value)
                is_consistent = math.isclose(value, observed, rel_tol=1e-12)
                return pruning.apply_observed_root() if is_consistent else RootTerm(-math.inf, observed, 0.0)
            case RootRule.OPTIMUM:
                return pruning.apply_fixed_root(float(values[self._optimum_index]))
            case RootRule.FITZJOHN:  # The likelihood, weighted by itself.
                best = pruning.maximize_root()
                return RootTerm(best.log_value - math.log(2) / 2, best.mean, best.variance / 2)
            case _:
                return pruning.maximize_root()

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        pruning, root_term = self._prune(values)
        return pruning.log_contrasts + root_term.log_value

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        if noiseless := self.get_noiseless_problem(values):
            value, nested_gradient = noiseless.compute_value_and_gradient(
                values[:-1], gradient_mask[:-1], threads, early_exit_threshold
            )
            return value, None if nested_gradient is None else np.pad(nested_gradient, (0, int(gradient_mask[-1])))
        pruning, root_term = self._prune(values)
        if root_term.log_value == -math.inf:
            return -math.inf, None
        derivatives = self._compute_derivatives(pruning, root_term)
        model_values = self._get_model_values(values)
        gradient = self._model.compute_gradient(model_values, self.data.tree, pruning.branches, derivatives.branches)
        if self.root.rule is RootRule.OPTIMUM:
            gradient[self._optimum_index] += pruning.compute_root_gradient(root_term)
        elif self.root.rule is RootRule.STATIONARY:
            gradient[self._root_indices] += _compute_stationary_root_gradient(values[self._root_indices], root_term)
        if self.data.predictors is not None:
            gradient = np.append(gradient, self._compute_slope_gradient(values, gradient_mask, root_term))
        if self.data.estimates_error:
            gradient = np.append(gradient, 2 * self.get_noise(values) * derivatives.error_variance.sum())
        return pruning.log_contrasts + root_term.log_value, gradient[gradient_mask]

    def _compute_derivatives(self, pruning: GaussianPruning, root_term: RootTerm) -> Derivatives:
        at_maximum = self.root.rule in (RootRule.ESTIMATED, RootRule.FITZJOHN)
        return pruning.compute_derivatives(root_term._replace(variance=0.0) if at_maximum else root_term)

    def _compute_slope_gradient(self, values: Floats, gradient_mask: Flags, root_term: RootTerm) -> Floats:
        if not gradient_mask[self.slope_slice].any():
            return np.zeros(len(self.data.columns))
        regression, steps = self._build_least_squares(self.get_role_mask(Role.SLOPE), values)
        if self.root.is_uniform:  # The gradient is linear in the root, so its mean is sufficient.
            regression.add_normal_root(np.pad([root_term.mean], (0, len(steps))), 0.0)
        return regression.compute_gradient()

    def build_closed_form(self, free: Flags) -> ClosedForm | None:
        data = self.data
        if self.root.is_uniform or data.measurement_count < 2:
            return None
        linear = free & (np.isin(self.names, self._model.linear_parameters) | self.get_role_mask(Role.SLOPE))
        exponents = np.array([_RATE_EXPONENTS.get(parameter.kind, 0.0) for parameter in self.parameters])
        if data.known_errors.any() or not free[exponents > 0].all():
            exponents[:] = 0.0
        if not linear.any() and not exponents.any():
            return None
        profile = partial(self._compute_profile_log_likelihood, linear, bool(exponents.any()))
        return ClosedForm(linear, exponents, partial(self._solve_linear, linear), profile)

    def _solve_linear(self, linear: Flags, values: Floats) -> tuple[Floats, float]:
        regression, steps = self._build_least_squares(linear, values)
        coefficients, mean_square = regression.solve()
        return values + coefficients @ steps, mean_square

    def _compute_profile_log_likelihood(self, linear: Flags, rate_is_solved: bool, values: Floats) -> float:
        return self._build_least_squares(linear, values)[0].compute_max_log_likelihood(rescaled=rate_is_solved)

    def project_onto_ridge(self, values: Floats, candidates: Floats) -> Floats:
        """Rescale the rates in each row of `candidates` so that the branches keep their total variance."""
        rows = map(self._get_model_values, (values, *candidates))
        totals = np.array([self._model.compute_branches(row, self.data.tree).noise.sum() for row in rows])
        is_rate = [parameter.kind == "variance" for parameter in self.parameters]
        return candidates * np.where(is_rate, totals[0] / totals[1:, None], 1.0) if totals.all() else candidates

    @cached_property
    def _unit_steps(self) -> Floats:
        return np.diag([self.scales.get_typical_size(parameter.kind) for parameter in self.parameters])

    @cached_property
    def _linear_indices(self) -> Ints:
        return np.array([self.names.index(name) for name in self._model.linear_parameters], dtype=np.int64)

    def _build_least_squares(self, solved_mask: Flags, values: Floats) -> tuple[LeastSquares, Floats]:
        """Return the regression and its steps. Coefficients count steps from `values`, to avoid cancellation."""
        self._require_positive(values)
        steps = self._unit_steps[solved_mask]
        terms = np.concatenate([values[None], steps])  # The parameters, as a constant and a row for each coefficient.
        decay, unit_shifts, noise = self._model.build_design(self._get_model_values(values), self.data.tree)
        shifts = np.dot(terms[:, self._linear_indices], unit_shifts)
        responses = np.dot(-terms[:, self.slope_slice], self.data.columns)
        responses[0] += self.data.low
        regression = LeastSquares(self.data.tree, responses, self.compute_errors(values), decay, shifts, noise)
        self._add_root(regression, terms)
        return regression, steps

    def _add_root(self, regression: LeastSquares, terms: Floats) -> None:
        """Add the root's residual to `regression`, with the same rules as `_compute_root_term`."""
        match self.root.rule:
            case RootRule.STATIONARY:
                sigma2, alpha, _ = terms[0, self._root_indices]
                regression.add_normal_root(terms[:, self._optimum_index], sigma2 / (2 * alpha))
            case RootRule.VALUE if self.data.observed_root is None:
                regression.add_normal_root(np.pad([self.root.interval[0]], (0, len(terms) - 1)), 0.0)
            case RootRule.OPTIMUM:
                regression.add_normal_root(terms[:, self._optimum_index], 0.0)
            case RootRule.ESTIMATED | RootRule.FITZJOHN:
                regression.add_free_root()
            case _:
                regression.add_observed_root()

    def compute_drift(self, values: Floats) -> float:
        return 0.0 if isinstance(self._model, BM) else math.nan

    def _evaluate_probes(self, values: Floats, estimated: Flags) -> list[Probe]:
        """Evaluate at `values`, and then with each `estimated` parameter increased by its typical unit."""
        units = self._unit_steps.diagonal()
        probes = []
        for point in (values, *(values + self._unit_steps[estimated])):
            gradient = self.compute_value_and_gradient(point, estimated)[1]
            assert gradient is not None, "optima and trends cannot make possible data impossible"
            probes.append(Probe(*self._prune(point), gradient * units[estimated], self._compute_trend_offset(point)))
        return probes

    def _compute_trend_offset(self, values: Floats) -> Floats | float:
        """Return the correction to each node's mean for the path above the measured clade, where time runs back."""
        if not isinstance(self._model, Trend) or not isinstance(self.data.tree, MeasuredTree):
            return 0.0
        return -float(values[self.names.index("trend")]) * compute_excess_depth(self.data.tree)

    def _compute_variance_above_root(self, values: Floats, tree: MeasuredTree) -> Floats:
        """Return the variance that the process gains from `tree.root_index` back to each of that node's ancestors."""
        star, order = build_ancestor_star(tree)
        return self._model.compute_branches(self._get_model_values(values), star).noise[order]

    def compute_posterior(self, values: Floats, fixed: Collection[str]) -> NormalPosterior:
        posterior, tree = self._integrate_estimates(values, fixed), self.data.tree
        if not isinstance(tree, MeasuredTree) or not tree.root_index:
            return posterior
        loading = np.sqrt(self._compute_variance_above_root(values, tree))
        offset = posterior.offset + self._compute_trend_offset(values)
        return replace(posterior, offset=offset, loadings=np.vstack([posterior.loadings, loading]))

    def _integrate_estimates(self, values: Floats, fixed: Collection[str]) -> NormalPosterior:
        pruning, root_term = self._prune(values)
        estimated = np.array([name in self._model.linear_parameters and name not in fixed for name in self.names])
        if not estimated.any() or not self.data.known.any() or root_term.log_value == -math.inf:
            return NormalPosterior(pruning, root_term, pruning, np.empty((0, len(self.data.tree))))
        if self.root.is_uniform and root_term.variance:
            fixed_root = self.with_data(replace(self.data, root=(root_term.mean, root_term.mean)))
            probes = fixed_root._evaluate_probes(values, estimated)  # noqa: SLF001  Same class.
            return integrate_with_uniform_root(probes, self.scales.sd, *self.root.interval)
        return integrate_estimates(self._evaluate_probes(values, estimated), self.scales.sd)

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        return NormalMarginals(self.data.grid, self.compute_posterior(values, fixed))

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        draws = self.compute_posterior(values, fixed).draw_values(count, rng)
        return draws, np.zeros(draws.shape, dtype=np.int64)

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        if noiseless := self.get_noiseless_problem(values):
            return noiseless.compute_leave_one_out(values[:-1], fixed)
        free = np.array([name not in fixed for name in self.names])
        linear = free & (np.isin(self.names, self._model.linear_parameters) | self.get_role_mask(Role.SLOPE))
        regression, steps = self._build_least_squares(linear, values)
        # A truncated uniform root is replaced by a normal with the same mean and variance, to stay linear.
        is_truncated = self.root.is_uniform and self._prune(values)[1].truncated_to is not None
        is_free = self.root.rule in (RootRule.ESTIMATED, RootRule.FITZJOHN, RootRule.OBSERVED)
        is_free |= self.root.is_uniform and not is_truncated
        midpoint, variance = sum(self.root.interval) / 2, (self.root.interval[1] - self.root.interval[0]) ** 2 / 12
        if is_truncated:
            regression.add_normal_root(np.pad([midpoint], (0, len(steps))), variance)

        def compute_derivatives_at(point: Floats) -> residuals.MeasurementDerivatives:
            pruning, root_term = self._prune(point)
            if is_truncated:
                root_term = pruning.apply_normal_prior(midpoint, variance)
            elif is_free and self.data.observed_root is None:
                root_term = pruning.maximize_root()
            measurements, errors = self.compute_residuals(point), self.compute_errors(point)
            return residuals.compute_measurement_derivatives(self.data, measurements, errors, pruning, root_term)

        baseline = compute_derivatives_at(values)
        changes = np.array([compute_derivatives_at(values + step).score - baseline.score for step in steps])
        changes = changes.reshape(-1, len(baseline.score))
        has_scale = any(p.kind == "variance" and p.name not in fixed for p in self.parameters)
        dof = self.data.measurement_count - is_free if has_scale else None
        tips = residuals.find_predictable_tips(self.data, root_is_free=is_free)
        return residuals.compute_studentized_residuals(tips, baseline, changes, regression.residuals, dof)

    def compute_sequential_residuals(self, values: Floats, is_last: Flags) -> Floats:
        pruning, root_term = self._prune(values)
        start = root_term.mean, 0.0
        if self.root.rule is RootRule.STATIONARY:
            sigma2, alpha, theta = values[self._root_indices]
            start = theta, sigma2 / (2 * alpha)
        tree, measurements, errors = self.data.tree, self.compute_residuals(values), self.compute_errors(values)
        return residuals.compute_kalman_residuals(tree, measurements, errors, pruning.branches, start, is_last)

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        root_term = self._prune(values)[1]
        low, high = root_term.truncated_to or (-math.inf, math.inf)
        is_one_value = self.root.rule in (RootRule.ESTIMATED, RootRule.OPTIMUM, RootRule.OBSERVED)
        value = root_term.mean if is_one_value else rng.normal(root_term.mean, math.sqrt(root_term.variance))
        value = min(max(value, low), high)
        return value, value
