"""The response of species that were not measured."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
lazy from scipy.special import ndtr

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd.likelihood.base.marginals import COVERAGE
from dendropy_qbd.likelihood.base.problem import Problem

from .discrete import predict_expected_responses
from .fit import RegressionFit
from .pooling import PooledFit, pool_estimates

_TAIL_PROBABILITY = (1 - COVERAGE) / 2
_NORMAL_QUANTILE = NormalDist().inv_cdf(1 - _TAIL_PROBABILITY)
# A distribution is stored as its quantiles at `_PROBABILITIES`, dense in the tails, with the weights `_MASSES`.
_Z_SCORES = np.linspace(-4.0, 4.0, 401)
_PROBABILITIES = np.array([NormalDist().cdf(score) for score in _Z_SCORES])
_MASSES = np.diff((_PROBABILITIES[1:] + _PROBABILITIES[:-1]) / 2, prepend=0.0, append=1.0)
_BISECTION_STEPS = 24
_MIN_ROOT_PROBABILITY = 1e-6  # The probability of a regime at the root.


def _compute_moments(problem: Problem, values: Floats) -> tuple[Floats, Floats]:
    """Compute the mean and the variance of each node's residual, at known parameters."""
    mean, sd, *_ = problem.compute_marginals(values, fixed=problem.names).compute_statistics(np.asarray).T
    return mean, sd**2


def _compute_quantiles(problem: Problem, values: Floats) -> Floats:
    return problem.compute_marginals(values, fixed=problem.names).compute_quantiles(_PROBABILITIES)


def _build_prior_problems(problem: Problem, values: Floats) -> list[tuple[float, Problem]]:
    """Return the probability of each plausible root regime, and the problem with no data that starts in it."""
    empty_data = problem.data.select_nodes(np.zeros(len(problem.data.tree), dtype=bool))
    if not problem.infers_regimes:
        return [(1.0, problem.with_data(empty_data))]
    probabilities = problem.compute_marginals(values, fixed=problem.names).compute_phase_probabilities()[0]
    return [
        (probability, problem.with_data(replace(empty_data, phases={0: frozenset([str(label)])})))
        for label, probability in zip(problem.phase_labels, probabilities.tolist(), strict=True)
        if probability > _MIN_ROOT_PROBABILITY
    ]


class _ResidualPredictor:
    """The distribution of the residuals at `nodes`, under one regression.

    A node of -1 is a species that has evolved independently from the root, for as long as any of the measured ones.
    """

    def __init__(self, regression: RegressionFit, nodes: Ints) -> None:
        self._problem, self._nodes, self._measured = regression.uncertainty.problem, nodes, regression.basis.nodes
        self._on_tree = nodes >= 0
        values = regression.uncertainty.values
        self._priors = [] if self._on_tree.all() else _build_prior_problems(self._problem, values)
        self._weights = np.repeat([probability for probability, _ in self._priors], len(self._measured))
        self._cache: dict[bytes, tuple[float, float]] = {}

    def _compute_new_species_moments(self, values: Floats) -> tuple[float, float]:
        """Compute the moments for a species outside the tree. With no data, they do not depend on the slopes."""
        key = np.delete(values, self._problem.slope_slice).tobytes()
        if key not in self._cache:
            moments = [np.array(_compute_moments(prior, values))[:, self._measured] for _, prior in self._priors]
            means, variances = np.hstack(moments)
            mean = np.average(means, weights=self._weights)
            self._cache[key] = mean, np.average(variances + (means - mean) ** 2, weights=self._weights)
        return self._cache[key]

    def compute_moments(self, values: Floats) -> tuple[Floats, Floats]:
        on_tree, (mean, variance) = self._on_tree, np.zeros((2, len(self._nodes)))
        if on_tree.any():
            mean[on_tree], variance[on_tree] = (
                moment[self._nodes[on_tree]] for moment in _compute_moments(self._problem, values)
            )
        if self._priors:
            mean[~on_tree], variance[~on_tree] = self._compute_new_species_moments(values)
        return mean, variance

    def compute_quantiles(self, values: Floats) -> Floats:
        """Compute the quantiles at `_PROBABILITIES`, one row per node."""
        table = np.empty((len(self._nodes), len(_PROBABILITIES)))
        if self._on_tree.any():
            table[self._on_tree] = _compute_quantiles(self._problem, values)[self._nodes[self._on_tree]]
        if self._priors:
            points = np.vstack([_compute_quantiles(prior, values)[self._measured] for _, prior in self._priors]).ravel()
            order = points.argsort()
            cumulative = np.outer(self._weights, _MASSES).ravel()[order].cumsum()
            table[~self._on_tree] = np.interp(_PROBABILITIES * cumulative[-1], cumulative, points[order])
        return table


def _compute_convolved_quantile(quantiles: Floats, error_sd: Floats, probability: float) -> Floats:
    """Compute a quantile of each row's distribution plus a normal error with the standard deviation `error_sd`."""
    error_sd = np.maximum(error_sd, np.finfo(float).eps)
    low, high = quantiles[:, 0] + _Z_SCORES[0] * error_sd, quantiles[:, -1] + _Z_SCORES[-1] * error_sd
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        is_below = ndtr((middle[:, None] - quantiles) / error_sd[:, None]) @ _MASSES < probability
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


def _compute_measurement_variance(regression: RegressionFit, nodes: Ints) -> Floats:
    """Add any estimated noise to the known error variance: a measured tip's, or else the mean over those tips."""
    data, measured = regression.uncertainty.problem.data, regression.basis.nodes
    known_variances = data.known_errors**2
    noise = regression.uncertainty.problem.get_noise(regression.uncertainty.values) ** 2
    return noise + np.where(np.isin(nodes, measured), known_variances[nodes], known_variances[measured].mean())


def _predict_on_tree(regression: RegressionFit, matrix: Floats, nodes: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the mean, and the variances of the normal distributions that match its lower and upper bounds."""
    uncertainty, residuals = regression.uncertainty, _ResidualPredictor(regression, nodes)
    problem, values = uncertainty.problem, uncertainty.values
    mean, variance = residuals.compute_moments(values)
    error_variance = _compute_measurement_variance(regression, nodes)
    for perturbation in uncertainty.compute_mean_perturbations():  # Slopes also change relatives' residuals.
        linear_shift = matrix @ regression.basis.directions @ perturbation[problem.slope_slice]
        error_variance += (linear_shift + residuals.compute_moments(values + perturbation)[0] - mean) ** 2
    lower_variance = upper_variance = variance + error_variance
    if problem.infers_regimes or problem.has_jumps:
        # A rare fast regime inflates the variance far more than the interval.
        centered = residuals.compute_quantiles(values) - mean[:, None]
        lower = _compute_convolved_quantile(centered, np.sqrt(error_variance), _TAIL_PROBABILITY)
        upper = _compute_convolved_quantile(centered, np.sqrt(error_variance), 1 - _TAIL_PROBABILITY)
        lower_variance = (lower.clip(max=0.0) / _NORMAL_QUANTILE) ** 2
        upper_variance = (upper.clip(min=0.0) / _NORMAL_QUANTILE) ** 2
    correction = uncertainty.variance_correction
    return matrix @ regression.estimates + mean, correction * lower_variance, correction * upper_variance


def predict_responses(
    model: PooledFit, matrix: Floats, offset: Floats, nodes: list[Ints], names: pd.Index
) -> pd.DataFrame:
    """Predict the response for each row of `matrix`. `nodes` has, per tree, each row's node or -1."""
    if model.design.family:
        return predict_expected_responses(model, matrix, offset, nodes, names)
    trees = zip(model.tree_fits, nodes, strict=True)
    moments = np.array([_predict_on_tree(regression, matrix, tree_nodes) for regression, tree_nodes in trees])
    lower, upper = (pool_estimates(moments[:, 0], moments[:, side], model.df) for side in (1, 2))
    bounds = {"lower": lower.compute_interval()["lower"], "upper": upper.compute_interval()["upper"]}
    return pd.DataFrame({"mean": lower.mean, **bounds}, names).add(offset, axis=0)
