"""A Gaussian approximation of the built-in driven models, with no grid or bounds, for optimizing starting values.

`DrivenOptimum` is then exactly normal. In `DrivenRate`, each branch gets its expected rate given the driver's data
alone. The width of a level is treated as measurement error.
"""

import math
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.models.driven import DrivenOptimum, DrivenRate

from ..base.problem import Problem
from ..base.specification import Specification
from ..gaussian.engine.bivariate import PairTransitions, prune_pairs

_MIN_EXPONENT = 1e-12  # The lower bound of alpha times a length, which avoids division by zero.


def _to_normal_observations(data: Data, center: float) -> tuple[Floats, Floats]:
    """Return each observation and its variance. A value with no error moves to the center of its level."""
    grid, midpoints = data.grid, (data.low + data.high) / 2
    if data.exact.any():
        midpoints[data.exact] = grid.centres[grid.level_of(midpoints[data.exact].clip(grid.lower, grid.upper))]
    return midpoints - center, data.known_errors**2 + (grid.width**2 + np.nan_to_num(data.high - data.low) ** 2) / 12


def _integrate_gaussian(log_weight: Floats, information: Floats, precision: Floats) -> Floats:
    return log_weight + (information**2 / precision + np.log(2 * math.pi / precision)) / 2


class NormalApproximation:
    """The search's `Approximation`. `prior` is that of the trait's levels at the root, if it has a fixed one."""

    def __init__(
        self, problem: Specification, model: DrivenRate | DrivenOptimum, driver: Problem, prior: Floats | None
    ) -> None:
        self._data, self._model, self._driver, self._prior = problem.data, model, driver, prior
        self._center, self._at_optimum = problem.scales.center, problem.root.rule is RootRule.OPTIMUM
        trait = _to_normal_observations(problem.data, self._center)
        predictor = _to_normal_observations(driver.data, model.driver.mean)
        self._values, self._variances = np.stack([trait, predictor], axis=1)

    @cached_property
    def _times_at_levels(self) -> Floats:
        """The expected time that each branch spends at each level of the driver."""
        tree = self._data.tree
        marginals = self._driver.compute_marginals(np.array([self._driver.scales.sigma2]))
        probabilities = np.array([marginals.compute_node_probabilities(node)[:, 0] for node in range(len(tree))])
        return tree.length[:, None] * (probabilities + probabilities[tree.parent.clip(0)]) / 2

    def _compute_transitions(self, values: Floats) -> PairTransitions:
        length, model = self._data.tree.length, self._model
        driver_rate, zero = values[:, [len(model.parameters)]], np.zeros(1)
        if isinstance(model, DrivenRate):
            noise = model.compute_rates(values, model.driver.values) @ self._times_at_levels.T
            return PairTransitions(zero + 1, zero, zero, noise, zero, driver_rate * length)
        sigma2, alpha, theta, slope = values.T[: len(model.parameters), :, None]
        exponent = np.maximum(alpha * length, _MIN_EXPONENT)
        decayed = -np.expm1(-exponent)
        decay_integral = length * decayed / exponent  # The integral of exp(-alpha t), and then that of its square.
        square_integral = decay_integral * (1 - decayed / 2)
        return PairTransitions(
            decay=1 - decayed,
            coupling=slope * decayed,
            shift=(theta - self._center) * decayed,
            noise_yy=sigma2 * square_integral
            + slope**2 * driver_rate * (length - 2 * decay_integral + square_integral),
            noise_yd=slope * driver_rate * (length - decay_integral),
            noise_dd=driver_rate * length,
        )

    def compute_log_likelihoods(self, values: Floats) -> Floats:
        """Return the approximate log-likelihood of each row of `values`."""
        variances = np.tile(self._variances, (len(values), 1, 1))
        if self._data.estimates_error:
            variances[:, 0] += values[:, -1:] ** 2 * self._data.measured
        root_message = prune_pairs(self._data.tree.parent, self._compute_transitions(values), self._values, variances)
        weight, info_y, info_d, yy, yd, dd = root_message[:, :, None]
        weight = weight - math.log(np.ptp(self._driver.data.grid.edges))
        # The trait at the root is start + slope × the driver there, over which we integrate.
        start, slope = self._data.grid.centres - self._center, np.zeros(1)
        if self._at_optimum:
            start, slope = values[:, [2]] - self._center, values[:, [3]]
        information = info_d - yd * start + slope * (info_y - yy * start)
        precision = dd + slope * (2 * yd + slope * yy)
        log_values = _integrate_gaussian(weight + start * (info_y - yy * start / 2), information, precision)
        max_log = log_values.max(axis=1)
        return max_log if self._prior is None else max_log + np.log(np.exp(log_values - max_log[:, None]) @ self._prior)
