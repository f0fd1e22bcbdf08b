"""The phylogenetic MANOVA: whether each term affects any of the traits."""

import math
from collections.abc import Mapping
from functools import cache, partial

import numpy as np
import pandas as pd
lazy from scipy.linalg import eigh
lazy from scipy.special import fdtrc

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.curvature import difference_gradients, factorize_covariance
from dendropy_qbd.data.multivariate.predictors import TermIndices
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params
from dendropy_qbd.optimize.multivariate.local import maximize_constrained

from .curvature import compute_effective_fractions, compute_tip_variances, count_species_by_pair, has_exact_tests

CoefficientIndices = tuple[int, ...]
"""Row indices of the coefficient matrix."""


def _compute_exact_errors(fit: MultivariateFit) -> Floats:
    """Return independent errors of the coefficients, a column for each, under the fitted model at a rate of 1.

    The gradient is linear in the coefficients, so differences are exact.
    """
    params, approximate = fit.params, fit.problem.approximate_coefficient_errors(fit.params, optimum_error=1.0)
    unit = params.rates[0, 0] ** 0.5

    def compute_gradient(step: Floats) -> Floats:
        shifted = params._replace(coefficients=params.coefficients + np.outer(step, params.rates[0] / unit))
        return unit * approximate.T @ fit.problem.compute_value_and_gradient(shifted)[1].coefficients[:, 0]

    gradients = np.array([compute_gradient(step) for step in (np.zeros(len(approximate)), *approximate.T)])
    # An optimum is unidentified at alpha = 0.
    return approximate @ factorize_covariance(difference_gradients(gradients), np.finfo(float).eps)


def _compute_exact_log_wilks(
    fit: MultivariateFit, errors: Floats, tested: CoefficientIndices, containing: CoefficientIndices
) -> float:
    """Return the logarithm of Wilks' lambda, with the full model's residuals as in a regression's F test."""
    squares = count_species_by_pair(fit) * fit.params.rates
    whitened = np.linalg.solve(np.linalg.cholesky(squares), fit.params.coefficients.T).T
    indices = [*containing, *tested]
    r_factor = np.linalg.qr(errors[indices].T).R
    effects = np.linalg.solve(r_factor.T, whitened[indices])[len(containing) :]
    return -float(np.log1p(np.linalg.svd(effects, compute_uv=False) ** 2).sum())


def _maximize_without(fit: MultivariateFit, indices: CoefficientIndices) -> float:
    """Return the maximum log-likelihood with the coefficients at `indices` fixed at 0."""
    problem = fit.problem.approximate_near(fit.params)
    errors = fit.problem.approximate_coefficient_errors(fit.params, optimum_error=1.0)
    if not indices:
        return problem.compute_value_and_gradient(fit.params)[0]
    # The other coefficients move as in least squares, which keeps the optimizer's coordinates independent.
    q_factor, r_factor = np.linalg.qr(errors[list(indices)].T)
    projection = np.eye(len(errors))
    projection[:, list(indices)] -= errors @ q_factor @ np.linalg.inv(r_factor.T)

    def constrain(params: Params) -> Params:
        return params._replace(coefficients=projection @ params.coefficients)

    def evaluate_objective(params: Params) -> tuple[float, Params]:
        value, grad = problem.compute_value_and_gradient(constrain(params))
        return value, grad._replace(coefficients=projection.T @ grad.coefficients)

    return maximize_constrained(problem, fit.params, evaluate_objective, constrain).log_likelihood


def _count_effective_species(fit: MultivariateFit) -> float:
    """Return the effective sample size. The means are harmonic, as each direction's bias is inverse to its count."""
    sample, (rates, _, coefficients, _) = fit.problem.sample, fit.params
    species, noise = 1 / np.mean(1 / np.diag(count_species_by_pair(fit))), np.diag(compute_tip_variances(fit))
    noise_fractions = eigh(noise / sample.height, rates + noise / sample.height, eigvals_only=True).clip(0, 1)
    fractions = compute_effective_fractions(sample, 1 - noise_fractions, noise_fractions * sample.height)
    fraction = 1 / np.mean(1 / fractions)
    min_count = len(coefficients) + 2 * len(rates)  # Below this the first-order correction diverges.
    return float(min(species, max(species * fraction, min_count)))


def _compute_rao_f(log_wilks: float, trait_count: int, column_count: int, df: float) -> tuple[float, float]:
    """Return Rao's F and its p-value: exact with up to two traits or two columns, and nearly exact with more."""
    numerator_df, squares = trait_count * column_count, trait_count**2 + column_count**2
    power = math.sqrt((numerator_df**2 - 4) / (squares - 5)) if squares > 5 else 1.0
    denominator_df = power * (df - (trait_count - column_count + 1) / 2) - numerator_df / 2 + 1
    if denominator_df <= 0:
        return math.nan, math.nan
    statistic = math.expm1(-log_wilks / power) * denominator_df / numerator_df
    return statistic, float(fdtrc(numerator_df, denominator_df, statistic))


def build_manova_table(fit: MultivariateFit, terms: Mapping[str, TermIndices]) -> pd.DataFrame:
    """Test each term given all the others, except the interactions that contain it.

    Where the test is not exact, `wilks` is that of an iid sample with the same likelihood ratio and information.
    """
    trait_count, records = len(fit.params.rates), []
    species = _count_effective_species(fit)
    errors = _compute_exact_errors(fit) if terms and has_exact_tests(fit) else None
    maximize_without = cache(partial(_maximize_without, fit))
    for term in terms.values():
        tested, containing = (tuple(1 + index for index in indices) for indices in term)  # The intercept is first.
        df = species - len(fit.params.coefficients)
        if errors is not None:
            log_wilks = _compute_exact_log_wilks(fit, errors, tested, containing)
        else:
            log_wilks = -2 * max(maximize_without(containing) - maximize_without(containing + tested), 0.0) / species
            df += len(containing)
        records.append((len(tested), *_compute_rao_f(log_wilks, trait_count, len(tested), df), math.exp(log_wilks)))
    names = pd.Index(list(terms), name="term")
    return pd.DataFrame(records, names, ["df", "statistic", "p_value", "wilks"])
