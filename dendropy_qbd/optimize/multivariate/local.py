"""Local maximization of a multivariate likelihood, in coordinates invariant to the traits' units and correlations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.likelihood.multivariate.problem import MultivariateProblem, Params

from ..search.local import maximize_function

_RIDGE = 1e-10  # Keeps the rate matrix invertible.
_MIN_RELATIVE_NOISE = 1e-8  # Relative to a trait's conditional variance on a short branch.
_GRADIENT_TOLERANCE = 3e-3  # In log-likelihood units per standard error, approximately.
_LBFGS_HISTORY_SIZE = 40
_CONSTRAINED_TOLERANCE = 0.02  # Leaves the log-likelihood within about 0.01 of its maximum.
_START_RIDGE = 0.1  # Relative to the noise. An optimizer that starts at a singular matrix cannot leave it.
_MAX_RESTARTS = 3

type Objective = Callable[[Params], tuple[float, Params]]


class Coordinates:
    """Coordinates around `center`, in units of about one standard error. They reach singular rates and zero noise."""

    def __init__(self, problem: MultivariateProblem, center: Params) -> None:
        sample, trait_count = problem.sample, len(center.rates)
        self._center, self._step, self._tril_indices = center, sample.species_count**-0.5, np.tril_indices(trait_count)
        known_noise = np.median(sample.errors[sample.measured], axis=0) ** 2
        total_rates = center.rates + np.diag(center.noise + known_noise) / sample.height
        self._scale, self._ridge = np.linalg.cholesky(total_rates), _RIDGE * total_rates
        self._factor = np.linalg.solve(self._scale, np.linalg.cholesky(center.rates + self._ridge))
        short_branch_covariance = sample.short_branch_length * center.rates + np.diag(center.noise)
        conditional_variances = 1 / np.diag(np.linalg.inv(short_branch_covariance))
        self._noise_units = (2 * self._step * conditional_variances)[: trait_count * problem.has_noise]
        self._coefficient_scale = problem.approximate_coefficient_errors(center, optimum_error=0.5)
        self._shape_unit = min(4 * self._step, 0.5)
        sizes = [len(self._tril_indices[0]), len(self._noise_units), center.coefficients.size, len(center.shape)]
        self._split_indices = np.cumsum(sizes)[:-1]
        self.bounds = np.full((sum(sizes), 2), [-np.inf, np.inf])
        _, noise_bounds, _, shape_bounds = np.split(self.bounds, self._split_indices)
        if problem.has_noise:
            noise_bounds[:, 0] = (_MIN_RELATIVE_NOISE * conditional_variances - center.noise) / self._noise_units
        for limits, shape, value in zip(shape_bounds, problem.shapes, center.shape, strict=True):
            limits[:] = (np.array([shape.lower, shape.upper]) - value) / self._shape_unit
        self.origin: Floats = np.zeros(sum(sizes)).clip(*self.bounds.T)

    def _compute_rate_factor(self, steps: Floats) -> Floats:
        factor = self._factor.copy()
        factor[self._tril_indices] += self._step * steps
        return self._scale @ factor

    def to_params(self, point: Floats) -> Params:
        center, (rate_steps, noise_steps, mean_steps, shape_steps) = self._center, np.split(point, self._split_indices)
        factor = self._compute_rate_factor(rate_steps)
        noise = center.noise + self._noise_units * noise_steps if len(noise_steps) else center.noise
        mean_shifts = self._coefficient_scale @ mean_steps.reshape(center.coefficients.shape) @ self._scale.T
        shape = center.shape + self._shape_unit * shape_steps
        return Params(factor @ factor.T + self._ridge, noise, center.coefficients + mean_shifts, shape)

    def transform_gradient(self, point: Floats, grad: Params) -> Floats:
        """Convert `grad`, the gradient with respect to the parameters, to these coordinates."""
        grad_factor = 2 * self._scale.T @ grad.rates @ self._compute_rate_factor(point[: self._split_indices[0]])
        grad_means = self._coefficient_scale.T @ grad.coefficients @ self._scale
        grad_noise = grad.noise[: len(self._noise_units)] * self._noise_units
        grad_rate_steps = self._step * grad_factor[self._tril_indices]
        return np.concatenate([grad_rate_steps, grad_noise, grad_means.ravel(), self._shape_unit * grad.shape])


class LocalMaximum(NamedTuple):
    params: Params
    log_likelihood: float
    projected_gradient_norm: float
    """The largest component, in log-likelihood units per standard error, approximately."""


def maximize_locally(
    problem: MultivariateProblem,
    start: Params,
    *,
    max_evaluations: int = 300,
    tolerance: float = _GRADIENT_TOLERANCE,
    objective: Objective | None = None,
) -> LocalMaximum:
    """Maximize the likelihood of `problem`, or `objective`, until the projected gradient is below `tolerance`."""
    coordinates = Coordinates(problem, start)

    def evaluate_objective(point: Floats) -> tuple[float, Floats]:
        value, grad = (objective or problem.compute_value_and_gradient)(coordinates.to_params(point))
        return value, coordinates.transform_gradient(point, grad)

    options = {"maxfun": max_evaluations, "gtol": tolerance, "ftol": 0.0, "maxcor": _LBFGS_HISTORY_SIZE}
    result = maximize_function(evaluate_objective, coordinates.origin, coordinates.bounds, "L-BFGS-B", options)
    return LocalMaximum(coordinates.to_params(result.point), result.value, result.gradient_norm)


def maximize_constrained(
    problem: MultivariateProblem, start: Params, objective: Objective, constrain: Callable[[Params], Params]
) -> LocalMaximum:
    """Maximize `objective`, the likelihood after `constrain`, which projects parameters onto the constraint."""
    params = start._replace(rates=start.rates + _START_RIDGE * np.diag(start.noise) / problem.sample.height)
    for _ in range(_MAX_RESTARTS):
        result = maximize_locally(problem, constrain(params), tolerance=_CONSTRAINED_TOLERANCE, objective=objective)
        params = constrain(result.params)
        if result.projected_gradient_norm <= _CONSTRAINED_TOLERANCE:
            break
    return result._replace(params=params)
