"""Maximize the likelihood of a multivariate Gaussian model, and diagnose the maximum.

Least squares is exact for complete data without noise, and otherwise gives the starting values.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
lazy from scipy.optimize import minimize_scalar

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd._utils.notes.multivariate import (
    MULTIVARIATE_NOT_CONVERGED,
    NO_SHARED_SIGNAL,
    create_unbounded_alpha_note,
)
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.search import UNBOUNDED
from dendropy_qbd._utils.workers import OnceCache
from dendropy_qbd.likelihood.gaussian.engine.least_squares import LeastSquares
from dendropy_qbd.likelihood.multivariate.gaussian import MultivariateGaussianProblem
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params
from dendropy_qbd.likelihood.multivariate.processes import UnitBranches
from dendropy_qbd.models.registry import WHITE

from ..parameter_diagnosis import INTERVAL_DROP_95
from .local import LocalMaximum, maximize_locally

_MAX_CONVERGED_GRADIENT = 0.05  # In log-likelihood units per standard error, approximately.
_MIN_RELATIVE_VARIANCE = 1e-6  # A variance below this fraction of its reference counts as 0.
_SINGULAR_GRADIENT = -0.25  # For a log variance. Each value that a variance of 0 would fit exactly gives -0.5.
_MIN_WEIGHT = 1e-3  # The smallest weight with which a standardized trait counts as part of a sum.
_SPEEDUP_FACTOR = 4
_LOG_LIKELIHOOD_TOLERANCE = 0.01
_MIN_INHERITED_FRACTION = 1e-3  # Of the variance at the tips.


def _find_singular_traits(problem: MultivariateGaussianProblem, params: Params, grad: Params) -> Flags:
    """Flag traits whose noise, or the rate of whose weighted sum, is near 0 with the likelihood still increasing."""
    sds = np.sqrt(np.diag(params.rates) + params.noise / problem.sample.height)
    lacks_noise = params.noise < _MIN_RELATIVE_VARIANCE * sds**2 * problem.sample.height
    eigenvalues, eigenvectors = np.linalg.eigh(params.rates / np.outer(sds, sds))
    null_direction = eigenvectors[:, 0]
    is_singular = eigenvalues[0] < _MIN_RELATIVE_VARIANCE
    is_diverging = eigenvalues[0] * (null_direction * sds) @ grad.rates @ (null_direction * sds) < _SINGULAR_GRADIENT
    has_singular_noise = lacks_noise & (params.noise * grad.noise < _SINGULAR_GRADIENT)
    return has_singular_noise | (np.abs(null_direction) > _MIN_WEIGHT) & is_singular & is_diverging


def _has_frozen_regime(problem: MultivariateGaussianProblem, params: Params, grad: Params) -> bool:
    if problem.base_name != "BMS":
        return False
    multipliers = np.array(list(problem.get_shared_values(params).values()))
    grad_log_rates = np.append(-grad.shape.sum(), grad.shape)
    return bool(((multipliers < _MIN_RELATIVE_VARIANCE) & (grad_log_rates < _SINGULAR_GRADIENT)).any())


def _has_no_signal(problem: MultivariateGaussianProblem, best: LocalMaximum) -> bool:
    params, shared = best.params, problem.get_shared_values(best.params)
    inherited = problem.process.compute_unit_branches(params.shape).noise.max() * np.diag(params.rates)
    is_only_noise = (inherited < _MIN_INHERITED_FRACTION * params.noise).all()
    if is_only_noise or shared.get("lambda", 1.0) < _MIN_INHERITED_FRACTION:
        return True
    if shared.get("alpha", 0.0) * problem.sample.height < 1:
        return False
    faster_shape = np.arcsinh(_SPEEDUP_FACTOR * np.sinh(params.shape))
    faster = params._replace(rates=_SPEEDUP_FACTOR * params.rates, shape=faster_shape)
    return problem.compute_value_and_gradient(faster)[0] > best.log_likelihood - _LOG_LIKELIHOOD_TOLERANCE


def _diagnose_maximum(problem: MultivariateGaussianProblem, best: LocalMaximum) -> tuple[bool, tuple[Note, ...]]:
    """Return whether `best` is a converged maximum, and the diagnostic notes."""
    if not _has_closed_form(problem) or problem.base_name == "BMS":
        grad = problem.compute_value_and_gradient(best.params)[1]
        if (is_singular := _find_singular_traits(problem, best.params, grad)).any():
            return False, (UNBOUNDED(pairs=0, traits=np.array(problem.sample.traits)[is_singular].tolist()),)
        if _has_frozen_regime(problem, best.params, grad):
            return False, (UNBOUNDED(pairs=0),)
    if _has_no_signal(problem, best):
        return True, (NO_SHARED_SIGNAL(),)
    converged = best.projected_gradient_norm < _MAX_CONVERGED_GRADIENT
    return converged, () if converged else (MULTIVARIATE_NOT_CONVERGED(),)


def build_infinite_alpha_problem(problem: MultivariateGaussianProblem) -> MultivariateGaussianProblem:
    """Return the limit of `problem` as alpha tends to infinity: White, with one mean for each optimum.

    Its covariance matrix includes any noise.
    """
    sample = replace(problem.sample, values=problem.values)
    if problem.process.optima and (painting := sample.painting) is not None:
        for regime_index in range(len(painting.names)):
            indicator = painting.node_regimes == regime_index
            extended = replace(sample, predictors=np.column_stack([sample.predictors, indicator]))
            design = extended.design[sample.measured]
            # Skip an indicator that is redundant, as for a regime without species or one that `on` already encodes.
            if design[:, -1].any() and np.linalg.matrix_rank(design / np.linalg.norm(design, axis=0)) == len(design.T):
                sample = extended
    return MultivariateGaussianProblem(WHITE, False, sample)


_SCAN_STEP = 0.6
_SCAN_OPTIONS = {"xatol": 1e-6}
_RCOND = 1e-10  # The smallest singular value that counts, with columns of norm 1.


def _regress_traits(
    problem: MultivariateGaussianProblem, values: Floats, unit: UnitBranches, noise: float
) -> tuple[Floats, Floats, float]:
    """Return the coefficients, rates and log-likelihood of traits that are missing in the same species.

    The variance at the tips is `noise` times the rates.
    """
    tree, trait_count, optimum_count = problem.sample.tree, values.shape[1], len(unit.optimum_shifts)
    center = values[~np.isnan(values[:, 0])].mean(axis=0)
    columns = np.vstack([(values - center).T, problem.design.T, np.zeros(unit.optimum_shifts.shape)])
    shifts = np.zeros(columns.shape)
    shifts[len(shifts) - optimum_count :] = -unit.optimum_shifts
    errors = np.full(len(tree), math.sqrt(noise))
    solver = LeastSquares(tree, np.ascontiguousarray(columns), errors, unit.decay, shifts, unit.noise)
    solver.add_normal_root(np.zeros(len(columns)), 0.0)
    responses, design = solver.residuals[:trait_count].T, solver.residuals[trait_count:].T
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    coefficients = np.linalg.lstsq(design / norms, responses, rcond=_RCOND)[0] / norms[:, None]
    residuals, count = responses - design @ coefficients, len(responses)
    rates = residuals.T @ residuals / count
    coefficients[0] += center
    sign, log_determinant = np.linalg.slogdet(rates)
    if sign <= 0:
        raise TraitError(
            f"Under {problem.name}, some traits follow exactly from the others and the predictors, so their rates "
            "cannot be measured. Leave out a trait or a predictor, or add species."
        )
    log_variances = solver._log_variances  # noqa: SLF001  Its own likelihood is of one column.
    deviance = count * (trait_count * math.log(2 * math.pi * math.e) + log_determinant) + trait_count * log_variances
    return coefficients, rates, float(-deviance / 2)


def fit_least_squares(problem: MultivariateGaussianProblem, shape: Floats, noise: float = 0.0) -> LocalMaximum:
    """Fit at fixed `shape`. With missing values or known errors, fit each trait separately as if it were exact."""
    unit = problem.process.compute_unit_branches(shape)
    if problem.is_complete:
        coefficients, rates, value = _regress_traits(problem, problem.values, unit, noise)
    else:
        trait_fits = [_regress_traits(problem, values[:, None], unit, noise) for values in problem.values.T]
        coefficients, rates = np.hstack([fit[0] for fit in trait_fits]), np.diag([fit[1].item() for fit in trait_fits])
        value = sum(fit[2] for fit in trait_fits)
    return LocalMaximum(Params(rates, noise * np.diag(rates), coefficients, shape), value, 0.0)


def _scan_shape(problem: MultivariateGaussianProblem, noise: float) -> LocalMaximum:
    """Return the best least-squares fit over the only shape. Where that fit is exact, refine each local maximum."""

    def fit_at(shape: float) -> LocalMaximum:
        return fit_least_squares(problem, np.array([shape]), noise)

    _, lower, upper = problem.shapes[0]
    points = np.linspace(lower, upper, 2 + int((upper - lower) / _SCAN_STEP))
    fits = [fit_at(point) for point in points]
    log_likelihoods = np.array([-np.inf, *(fit.log_likelihood for fit in fits), -np.inf])
    is_peak = (log_likelihoods[1:-1] > log_likelihoods[:-2]) & (log_likelihoods[1:-1] >= log_likelihoods[2:])
    for peak in np.flatnonzero(is_peak & _has_closed_form(problem)).tolist():
        bounds = points[max(peak - 1, 0)], points[min(peak + 1, len(points) - 1)]
        result = minimize_scalar(lambda x: -fit_at(x).log_likelihood, bounds=bounds, options=_SCAN_OPTIONS)
        fits.append(fit_at(result.x))
    return max(fits, key=lambda fit: fit.log_likelihood)


_MIN_IMPROVEMENT = 1e-5  # In log-likelihood units.
_MAX_RESTARTS = 12
_MAX_EVALUATIONS = 60  # Before the coordinates are centered again.
_PILOT_NOISE, _START_NOISE = 0.01, 0.5  # Relative to the variance on a short branch.


def _maximize_once(problem: MultivariateGaussianProblem, start: Params) -> LocalMaximum:
    """Run one local maximization. Additional optima are scaled to their effect at the tips, finite as alpha -> 0."""
    if not problem.process.optima:
        return maximize_locally(problem, start, max_evaluations=_MAX_EVALUATIONS)
    is_optimum = np.arange(len(start.coefficients))[:, None] >= problem.design.shape[1]

    def compute_scale(params: Params) -> Floats:
        return np.where(is_optimum, np.tanh(params.shape), 1.0)

    def to_optima(params: Params) -> Params:
        return params._replace(coefficients=params.coefficients / compute_scale(params))

    def evaluate_objective(params: Params) -> tuple[float, Params]:
        unscaled = to_optima(params)
        value, grad = problem.compute_value_and_gradient(unscaled)
        grad_via_optima = (is_optimum * unscaled.coefficients * grad.coefficients).sum() * 2 / np.sinh(2 * params.shape)
        grad_coefficients = grad.coefficients / compute_scale(params)
        return value, grad._replace(coefficients=grad_coefficients, shape=grad.shape - grad_via_optima)

    start = start._replace(coefficients=start.coefficients * compute_scale(start))
    result = maximize_locally(problem, start, max_evaluations=_MAX_EVALUATIONS, objective=evaluate_objective)
    return result._replace(params=to_optima(result.params))


def _maximize_with_restarts(problem: MultivariateGaussianProblem, start: Params) -> LocalMaximum:
    best = LocalMaximum(start, -math.inf, math.inf)
    with suppress(np.linalg.LinAlgError):  # The matrix has become singular, and gives no new coordinates.
        for _ in range(_MAX_RESTARTS):
            previous, best = best, _maximize_once(problem, best.params)
            if best.log_likelihood < previous.log_likelihood + _MIN_IMPROVEMENT:
                break
    return best


def _has_closed_form(problem: MultivariateGaussianProblem) -> bool:
    return problem.is_complete and not problem.has_noise and len(problem.shapes) < 2


def _fit_pilot(problem: MultivariateGaussianProblem) -> LocalMaximum:
    """Fit by least squares. A model with noise starts at a large noise, as its base model gives a start with none."""
    relative_noise = _START_NOISE if problem.has_noise else 0.0 if problem.is_complete else _PILOT_NOISE
    noise = problem.sample.short_branch_length * relative_noise
    if len(problem.shapes) == 1:
        best = _scan_shape(problem, noise)
    else:
        best = fit_least_squares(problem, np.zeros(len(problem.shapes)), noise)
    return best._replace(params=best.params._replace(noise=best.params.noise * problem.has_noise))


def _embed_params(problem: MultivariateGaussianProblem, nested_params: Params) -> Params:
    """Convert `nested_params`, the estimates of a nested model, to parameters of `problem`."""
    missing_count = problem.design.shape[1] + len(problem.process.optima) - len(nested_params.coefficients)
    shape = nested_params.shape if len(nested_params.shape) else np.zeros(len(problem.shapes))
    return nested_params._replace(
        coefficients=np.pad(nested_params.coefficients, ((0, missing_count), (0, 0))),
        shape=np.maximum(shape, [parameter.lower for parameter in problem.shapes]),
    )


def _search_maximum(problem: MultivariateGaussianProblem, maxima: OnceCache[LocalMaximum]) -> LocalMaximum:
    pilot = _fit_pilot(problem)
    if _has_closed_form(problem):
        return pilot
    submodels = []
    if nested_model := problem.process.nested_model:
        submodels.append(MultivariateGaussianProblem(nested_model, problem.has_noise, problem.sample))
    if problem.has_noise:
        with suppress(TraitError):  # Only noise can explain some samples.
            submodels.append(MultivariateGaussianProblem(problem.base_name, False, problem.sample))
    # A submodel that drops duplicates has other data, and would start this model at the singularity that they cause.
    nested = [
        _embed_params(problem, _get_maximum(other, maxima).params)
        for other in submodels
        if (other.is_observed == problem.is_observed).all()
    ]
    has_errors = problem.has_noise or problem.sample.errors.any()
    extra_starts = [pilot.params._replace(shape=shape) for shape in problem.process.extra_start_shapes if has_errors]
    results = [_maximize_with_restarts(problem, start) for start in (*nested, pilot.params, *extra_starts)]
    return max(results, key=lambda result: result.log_likelihood)


def _get_maximum(problem: MultivariateGaussianProblem, maxima: OnceCache[LocalMaximum]) -> LocalMaximum:
    return maxima.get_or_compute(problem.name, partial(_search_maximum, problem, maxima))


def _is_alpha_unbounded(problem: MultivariateGaussianProblem, log_likelihood: float) -> bool:
    """Return whether the 95% profile interval of `alpha` extends to infinity."""
    try:
        limit = _search_maximum(build_infinite_alpha_problem(problem), OnceCache())
    except TraitError:  # The covariance matrix is singular in the limit, so the likelihood there is infinite.
        return True
    return limit.log_likelihood > log_likelihood - INTERVAL_DROP_95


def fit_gaussian(
    problem: MultivariateGaussianProblem, maxima: OnceCache[LocalMaximum] | None = None
) -> MultivariateFit:
    """Fit `problem`. It starts from its nested models, so the models of one sample may share their `maxima`."""
    best = _get_maximum(problem, maxima or OnceCache())
    converged, notes = _diagnose_maximum(problem, best)
    shared = problem.get_shared_values(best.params)
    if "alpha" in shared and not notes and _is_alpha_unbounded(problem, best.log_likelihood):
        notes = (create_unbounded_alpha_note(),)
    return MultivariateFit(problem, best.params, shared, best.log_likelihood, converged, notes)
