"""A trait that changes instantly with its driver: a regression on the driver, times the driver's likelihood.

The residual is Brownian motion, and the predictor is imputed at nodes where the driver is not measured.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd.data.arrays import Data, Predictors
from dendropy_qbd.data.study import Study
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.driven import CORRELATED, CORRELATED_DESCRIPTION, SLOPE
from dendropy_qbd.models.gaussian import BM
from dendropy_qbd.models.parameter import Parameter, Role

from ..base.marginals import Marginals
from ..base.problem import ClosedForm, Companion, Problem
from ..gaussian.posterior import NormalMarginals, NormalPosterior
from ..gaussian.problem import GaussianProblem
from ..joint import JointProblem, build_driver_companion


class ImputedPredictorProblem(GaussianProblem):
    """The predictor's `variances`, times the squared slope, add to the errors. They are taken as independent."""

    def __init__(self, data: Data, variances: Floats) -> None:
        super().__init__(BM(), data)
        self._variances = variances

    def with_data(self, data: Data) -> ImputedPredictorProblem:
        return ImputedPredictorProblem(data, self._variances)

    def compute_errors(self, values: Floats) -> Floats:
        return np.sqrt(super().compute_errors(values) ** 2 + values[self.slope_slice] ** 2 * self._variances)

    def build_closed_form(self, free: Flags) -> ClosedForm | None:
        """Return None, since least squares cannot estimate a slope on which the errors depend."""
        return None

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        value, gradient = super().compute_value_and_gradient(values, gradient_mask, threads, early_exit_threshold)
        if gradient is None or self.get_noiseless_problem(values):  # The noiseless problem has added the error term.
            return value, gradient
        grad_variances = self._compute_derivatives(*self._prune(values)).error_variance
        grad_slope = 2 * values[self.slope_slice] * (self._variances @ grad_variances)
        return value, gradient + grad_slope * self.get_role_mask(Role.SLOPE)[gradient_mask]

    def compute_posterior(self, values: Floats, fixed: Collection[str]) -> NormalPosterior:
        """Return the posterior with the predictor fixed, so that a measured trait keeps its value."""
        return GaussianProblem(BM(), self.data).compute_posterior(values, fixed)


def build_slope_parameter(data: Data) -> Parameter:
    """Return the slope parameter, scaled so that the driver's range maps to about the trait's range."""
    assert data.driver is not None
    trait_grid, driver_grid = data.grid, data.driver.data.grid
    return replace(SLOPE, start=(trait_grid.upper - trait_grid.lower) / (driver_grid.upper - driver_grid.lower) / 2)


def find_correlated_data_error(study: Study) -> str | None:
    """Return a clause that explains why the correlated model cannot use these data, or None."""
    data = study.data
    violations = {
        "has a range for the trait": data.known & ~data.measured,
        "lies at the root": data.exact & (data.tree.anchor == 0) & (data.observed_root is not None),
    }
    for violation, nodes in violations.items():
        if nodes.any():
            others = f" (as do {nodes.sum() - 1:,} more)" if nodes.sum() > 1 else ""
            return f"{study.source.describe_node(int(nodes.argmax()))} {violation}{others}"
    return None


def _build_residual_problem(data: Data) -> GaussianProblem:
    """Build the residual's problem. Where the trait is known but the driver is not measured, the driver is imputed."""
    assert data.driver is not None
    driver_data = data.driver.data
    driver, variances = driver_data.low, np.zeros(len(data.tree))
    if (is_missing := data.known & ~driver_data.measured).any():
        driver_problem = build_driver_companion(data.driver).problem
        marginals = driver_problem.compute_marginals(np.array([driver_problem.scales.sigma2]))
        mean, sd, *_ = marginals.compute_statistics(np.asarray).T
        driver, variances = np.where(is_missing, mean, driver), np.where(is_missing, sd**2, 0.0)
    column = np.where(data.known, driver - data.driver.scale.mean, np.nan)
    residual = replace(data, driver=None, predictors=Predictors((build_slope_parameter(data),), column[None], data.low))
    return ImputedPredictorProblem(residual, variances) if is_missing.any() else GaussianProblem(BM(), residual)


class CorrelatedProblem(JointProblem):
    """A joint problem whose `trait_problem` is the residual's. A measured driver is treated as exact."""

    _trait_problem: GaussianProblem
    is_driven = True

    def __init__(self, model: Model | str, trait: Problem, data: Data, companion: Companion | None = None) -> None:
        super().__init__(model, trait, data, companion)
        assert data.driver is not None
        self.description, self._driver = CORRELATED_DESCRIPTION, data.driver

    def with_data(self, data: Data) -> Self:
        return type(self)(self.model_spec, _build_residual_problem(data), data)

    def _compute_driver_effect(self, values: Floats, driver: Floats) -> Floats:
        driver_data, imputed = self._driver.data, self._trait_problem.data.columns[0] + self._driver.scale.mean
        driver = np.where(driver_data.measured, driver_data.low, np.where(self.data.known, imputed, driver))
        return self.evaluate_driver_curve(values, driver)

    def evaluate_driver_curve(self, values: Floats, driver: Floats) -> Floats:
        return values[self.names.index(SLOPE.name)] * (driver - self._driver.scale.mean)

    def estimate_driver_curve_offset(self, values: Floats) -> tuple[float, float]:
        """Return the mean and variance of the residual at the root, which is the intercept."""
        means, variances, _ = self._trait_problem.compute_posterior(self.get_trait_values(values), ()).compute_moments()
        return float(means[0]), float(variances[0])

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        """Return the marginals, approximating the driver's effect as normal."""
        driver_marginals = self.companion.problem.compute_marginals(self.get_companion_values(values))
        mean, sd, *_ = driver_marginals.compute_statistics(np.asarray).T
        effect = self._compute_driver_effect(values, mean)
        residual = self._trait_problem.compute_posterior(self.get_trait_values(values), fixed)
        loadings = np.vstack([residual.loadings, self._compute_driver_effect(values, mean + sd) - effect])
        posterior = replace(residual, loadings=loadings, offset=residual.offset + effect)
        marginals = NormalMarginals(self.data.grid, posterior)
        marginals.driver_marginals = driver_marginals
        return marginals

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        residuals, phases = super().draw_states(values, count, rng, fixed)
        driver, _ = self.companion.problem.draw_states(self.get_companion_values(values), count, rng)
        return residuals + self._compute_driver_effect(values, driver), phases


def build_correlated_problem(study: Study) -> CorrelatedProblem:
    if reason := find_correlated_data_error(study):
        raise TraitError(f"{CORRELATED} cannot be used, as {reason}. Leave that value out, or use another model.")
    return CorrelatedProblem(CORRELATED, _build_residual_problem(study.data), study.data)
