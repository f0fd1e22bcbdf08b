"""Standard errors of a rate matrix and effective sample sizes, for tests on several traits.

The curvature is taken along straight lines, on which a singular matrix or a noise of 0 still has a standard error.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.curvature import difference_gradients
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, MultivariateProblem, Params
from dendropy_qbd.optimize.multivariate.gaussian import fit_gaussian
from dendropy_qbd.optimize.multivariate.local import Coordinates

_DIFFERENCE_STEP = 1e-3  # In standard errors, approximately.
_MAX_OBSERVED_TRAITS = 8  # With more, the shapes and the hidden history are precise enough to be treated as fixed.
_MIN_CURVATURE = 1e-3  # For a shape, which the data may leave unconstrained.


class RateMatrixErrors(NamedTuple):
    correlations: Floats
    """By pair of traits."""
    log_rates: Floats
    """By trait, with the shapes fixed. Shapes rescale all the rates together, which changes no correlation."""


def _flatten_params(params: Params) -> Floats:
    return np.concatenate([array.ravel() for array in params])


def _unpack_params(flat: Floats, template: Params) -> Params:
    arrays = np.split(flat, np.cumsum([array.size for array in template])[:-1])
    return Params(*(array.reshape(original.shape) for array, original in zip(arrays, template, strict=True)))


class _Directions:
    """A row of `steps` for each parameter, of about one standard error, and never out of range."""

    def __init__(self, problem: MultivariateProblem, params: Params) -> None:
        sample, trait_count = problem.sample, len(params.rates)
        scale = np.linalg.cholesky(params.rates + np.diag(params.noise) / sample.height)
        pairs = zip(*np.tril_indices(trait_count), strict=True)
        axes = [(scale[:, first] + scale[:, second]) / 2 for first, second in pairs]
        rate_steps = np.zeros((len(axes), len(_flatten_params(params))))
        rate_steps[:, : trait_count**2] = [np.outer(axis, axis).ravel() / sample.species_count**0.5 for axis in axes]
        coordinates = Coordinates(problem, params)
        origin = coordinates.origin
        inward = np.diag(np.where(origin + _DIFFERENCE_STEP < coordinates.bounds[:, 1], 1.0, -1.0))[len(axes) :]
        other_points = np.array([_flatten_params(coordinates.to_params(origin + step)) for step in inward])
        self.steps = np.vstack([rate_steps, other_points - _flatten_params(coordinates.to_params(origin))])
        self.covariance_count = len(axes) + trait_count * problem.has_noise
        """The number of leading rows of `steps` that belong to the rate matrix and the noise."""

    def compute_derivatives(self, problem: MultivariateProblem, params: Params, count: int) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature along the first `count` directions."""
        steps, center = self.steps[:count], _flatten_params(params)
        points = [_unpack_params(point, params) for point in (center, *(center + _DIFFERENCE_STEP * steps))]
        full_gradients = [_flatten_params(problem.compute_value_and_gradient(point)[1]) for point in points]
        gradients = np.array(full_gradients) @ steps.T
        return gradients[0], difference_gradients(gradients, _DIFFERENCE_STEP)


def _compute_observed_information(problem: MultivariateProblem, params: Params, directions: _Directions) -> Floats:
    gradient, curvature = directions.compute_derivatives(problem, params, len(directions.steps))
    # At a bound the gradient is not 0, and gives the interval that a curvature equal to its square would.
    gradient[: int(np.tri(len(params.rates)).sum())] = 0.0
    diagonal = gradient**2
    diagonal[len(diagonal) - len(params.shape) :] += _MIN_CURVATURE
    return np.diag(diagonal) + curvature


def _compute_expected_information(problem: MultivariateProblem, params: Params, directions: _Directions) -> Floats:
    """Return the expected information of a Gaussian model: the Hessian where every value equals its mean."""
    null_problem = problem.with_data(replace(problem.sample, values=0 * problem.sample.values))
    at_zero = params._replace(coefficients=0 * params.coefficients)
    return -directions.compute_derivatives(null_problem, at_zero, directions.covariance_count)[1]


def _refit_given_history(fit: MultivariateFit) -> MultivariateFit:
    """Refit Brownian motion on the tree rescaled by the hidden rates, without the outliers."""
    sample, posterior = fit.problem.sample, fit.problem.compute_posterior(fit.params)
    if posterior.multipliers is not None:
        sample = replace(sample, tree=replace(sample.tree, length=sample.tree.length * posterior.multipliers))
    if posterior.outliers is not None:
        sample = replace(sample, values=np.where(posterior.outliers[:, None] > 0.5, np.nan, sample.values))
    return fit_gaussian(build_gaussian_problem("BM+noise" if fit.problem.has_noise else "BM", sample))


def _propagate_errors(rates: Floats, information: Floats, directions: _Directions) -> RateMatrixErrors | None:
    """Apply the delta method, or return None unless `information` is positive definite."""
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    errors = np.linalg.solve(factor, directions.steps[: len(factor), : rates.size]).reshape(-1, *rates.shape)
    scales = np.outer(np.diag(rates), np.diag(rates)) ** 0.5
    relative = np.diagonal(errors, axis1=1, axis2=2) / np.diag(rates)
    pair_errors = np.linalg.norm((errors - rates * (relative[:, :, None] + relative[:, None, :]) / 2) / scales, axis=0)
    return RateMatrixErrors(pair_errors, np.linalg.norm(relative[: directions.covariance_count], axis=0))


def compute_correlation_errors(fit: MultivariateFit) -> RateMatrixErrors | None:
    """Return the standard errors, or None if the data cannot distinguish the rates from the noise."""
    params, trait_count = fit.params, len(fit.params.rates)
    directions = _Directions(fit.problem, params)
    if trait_count <= _MAX_OBSERVED_TRAITS:
        information = _compute_observed_information(fit.problem.approximate_near(params), params, directions)
        if (errors := _propagate_errors(params.rates, information, directions)) is not None:
            return errors
    if fit.problem.is_normal:
        information = _compute_expected_information(fit.problem, params, directions)
        return _propagate_errors(params.rates, information, directions)
    # Unknown branch rates inflate the variance by at most this factor (Tyler 1987).
    if (errors := compute_correlation_errors(_refit_given_history(fit))) is None:
        return None
    return errors._replace(correlations=errors.correlations * (1 + 2 / trait_count) ** 0.5)


def has_exact_tests(fit: MultivariateFit) -> bool:
    """Return whether whitening by the tree gives iid normal observations, so that the classical tests are exact."""
    return fit.problem.is_normal and fit.problem.is_complete and not fit.problem.has_noise


def count_species_by_pair(fit: MultivariateFit) -> Floats:
    """Count the species that have both traits of each pair. Duplicates that the model drops count once."""
    measured = fit.problem.is_observed.astype(float)
    return measured.T @ measured


def _compute_contrast_variances(sample: Sample) -> Floats:
    """Return, at a rate of 1, the variance of each difference between the unweighted means of two sister clades.

    The differences are scaled so that noise adds exactly its variance to each.
    """
    counts, variances, contrast_variances = (1 * sample.measured).tolist(), [0.0] * len(sample.tree), []
    parents, lengths = sample.tree.parent.tolist(), sample.tree.length.tolist()
    for node in range(len(parents) - 1, 0, -1):
        if count := counts[node]:
            parent, variance = parents[node], variances[node] + lengths[node]
            if sibling_count := counts[parent]:
                contrast_variances.append((variance + variances[parent]) / (1 / count + 1 / sibling_count))
            counts[parent] += count
            variances[parent] = (count**2 * variance + sibling_count**2 * variances[parent]) / counts[parent] ** 2
    return np.array(contrast_variances)


def compute_tip_variances(fit: MultivariateFit) -> Floats:
    """Return, by trait, the noise variance plus the mean square of the known errors."""
    sample = fit.problem.sample
    return fit.params.noise + np.mean(sample.errors**2, axis=0, where=~np.isnan(sample.values))


def compute_effective_fractions(sample: Sample, rates: Floats, noises: Floats) -> Floats:
    """Return, for each rate and noise, the fraction of the species with which an iid estimate is equally skewed.

    Noise dominates the contrasts between close relatives, so the rate depends on a few deep contrasts.
    """
    contrast_variances, fractions = _compute_contrast_variances(sample), np.ones(len(rates))
    for index in np.flatnonzero(noises > 0):
        weights = contrast_variances / (contrast_variances * rates[index] + noises[index])
        weights /= weights.max()
        fractions[index] = (1 + (weights**2).sum() ** 3 / (weights**3).sum() ** 2) / sample.species_count
    return fractions
