"""Fit a multivariate mixture model: several starts at a coarse resolution, then one optimum at finer ones."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.notes.estimates import ONE_REGIME_FITS
from dendropy_qbd._utils.notes.multivariate import (
    FROZEN_REGIME,
    INACCURATE_MIXTURE,
    MIXTURE_NOT_CONVERGED,
    NO_OUTLYING_SPECIES,
    TIED_TRAITS,
)
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.likelihood.multivariate.mixture import (
    COARSE_RESOLUTION,
    FINE_RESOLUTIONS,
    HIDDEN_RATES,
    MEDIUM_RESOLUTION,
    OUTLIER_SHAPES,
    REGIME_SHAPES,
    MixtureProblem,
    MixtureResolution,
)
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit, Params, ShapeParameter
from dendropy_qbd.models.registry import NOISE, OUTLIERS

from ..parameter_diagnosis import INTERVAL_DROP_95
from .local import maximize_locally

_NESTED_MODELS = {
    HIDDEN_RATES: ("BM",),
    HIDDEN_RATES + NOISE: ("BM" + NOISE, HIDDEN_RATES),
    "BM" + OUTLIERS: ("BM" + NOISE, "BM"),
    HIDDEN_RATES + OUTLIERS: ("BM" + NOISE, HIDDEN_RATES + NOISE, "BM" + OUTLIERS),
}
_SHAPES = (*REGIME_SHAPES, *OUTLIER_SHAPES)
# Rare mild shifts with a few extreme outliers; or frequent strong shifts with many mild outliers.
_START_SHAPES = [
    dict(zip(_SHAPES, (math.log(5.0), 0.0, -1.5, math.log(4.0)), strict=True)),
    dict(zip(_SHAPES, (math.log(15.0), math.log(6.0), 1.0, math.log(0.2)), strict=True)),
]
_NULL_SHAPES = dict(zip(_SHAPES, (REGIME_SHAPES[0].lower, 0.0, OUTLIER_SHAPES[0].lower, 0.0), strict=True))
_MIN_TIED_FRACTION = 0.15  # Of the pairs of neighbouring species.
_OUTLIER_START_SCALE = 0.6  # Multiplies the rates and the noise, which outliers inflate.
_MIN_ERROR_TOLERANCE, _ERROR_PER_TIP = 0.05, 0.001
_ERROR_SAFETY_FACTOR = 1.5
_MAX_ELEMENTS = 1e8  # In the mixtures of one evaluation.
_MAX_CONVERGED_GAIN = 0.5  # The log-likelihood gain of the last round.
_BOUND_TOLERANCE = 0.01


class _Stage(NamedTuple):
    resolution: MixtureResolution
    max_rounds: int
    """Each round chooses again which components to merge."""
    max_evaluations: int
    tolerance: float
    min_gain: float
    """A round that gains less is the last."""


_COARSE_STAGE = _Stage(COARSE_RESOLUTION, max_rounds=3, max_evaluations=10, tolerance=0.1, min_gain=0.5)
_MAIN_STAGE = _Stage(MEDIUM_RESOLUTION, max_rounds=5, max_evaluations=20, tolerance=0.03, min_gain=0.1)
_FINAL_STAGE = _Stage(FINE_RESOLUTIONS[1], max_rounds=1, max_evaluations=8, tolerance=0.05, min_gain=0.0)


class _StageResult(NamedTuple):
    params: Params
    log_likelihood: float
    last_gain: float


def _run_stage(problem: MixtureProblem, params: Params, stage: _Stage) -> _StageResult:
    """Maximize in rounds. A round may exploit one grouping, so it counts only if it is also higher with a new one."""
    local_problem = problem.approximate_near(params, stage.resolution)
    result = _StageResult(params, local_problem.reference_log_likelihood, 0.0)
    for _ in range(stage.max_rounds):
        params = maximize_locally(
            local_problem, result.params, max_evaluations=stage.max_evaluations, tolerance=stage.tolerance
        ).params
        local_problem = problem.approximate_near(params, stage.resolution)
        if not (gain := local_problem.reference_log_likelihood - result.log_likelihood) > 0:
            return result._replace(last_gain=0.0)
        result = _StageResult(params, local_problem.reference_log_likelihood, gain)
        if gain < stage.min_gain:
            break
    return result


def _iter_nested_fits(problem: MixtureProblem, get_fit: Callable[[str], MultivariateFit]) -> Iterator[MultivariateFit]:
    """Yield the fits of the nested models. The first must succeed, and any other that fails is skipped."""
    first, *others = _NESTED_MODELS[problem.name]
    yield get_fit(first)
    for name in others:
        with suppress(QBDError):
            yield get_fit(name)


def _extend_params(
    problem: MixtureProblem, nested_fit: MultivariateFit, default_shapes: Mapping[ShapeParameter, float]
) -> Params:
    """Return the parameters of `nested_fit`, with `default_shapes` for the shapes that it lacks."""
    values = {**default_shapes, **dict(zip(nested_fit.problem.shapes, nested_fit.params.shape.tolist(), strict=True))}
    return nested_fit.params._replace(shape=np.array([values[shape] for shape in problem.shapes]))


def _build_starts(problem: MixtureProblem, nested_fit: MultivariateFit) -> list[Params]:
    guesses = _START_SHAPES if len(nested_fit.problem.shapes) < len(problem.shapes) else _START_SHAPES[:1]
    starts = [_extend_params(problem, nested_fit, guess) for guess in guesses]
    scale = _OUTLIER_START_SCALE if problem.has_outliers and OUTLIER_SHAPES[0] not in nested_fit.problem.shapes else 1.0
    return [start._replace(rates=scale * start.rates, noise=scale * start.noise) for start in starts]


def _get_error_tolerance(problem: MixtureProblem) -> float:
    return max(_MIN_ERROR_TOLERANCE, _ERROR_PER_TIP * problem.sample.species_count)


def _estimate_log_likelihood(problem: MixtureProblem, params: Params) -> tuple[float, float]:
    """Return the log-likelihood and its error, which is near the last change as doubling the components halves it."""
    size = 3 * problem.sample.species_count * (2 * len(params.rates) + 1) * (1 + problem.has_regimes)
    affordable = [resolution for resolution in FINE_RESOLUTIONS[2:] if resolution.max_components * size < _MAX_ELEMENTS]
    value, change, error = problem.compute_log_likelihood(params, FINE_RESOLUTIONS[0]), 0.0, math.inf
    for resolution in (FINE_RESOLUTIONS[1], *affordable):
        previous, previous_change, value = value, change, problem.compute_log_likelihood(params, resolution)
        change = abs(value - previous)
        error = max(_ERROR_SAFETY_FACTOR * change, previous_change / 2)  # Two may agree by chance.
        if error < _get_error_tolerance(problem):
            break
    return value, error


def _has_frozen_regime(problem: MixtureProblem, params: Params) -> bool:
    """Return whether only the bound on the slow rate keeps the likelihood finite, as some trait has almost no noise."""
    slow_change = np.exp(-params.shape[0]) * np.diag(params.rates) * problem.sample.short_branch_length
    return bool(params.shape[0] > REGIME_SHAPES[0].upper - _BOUND_TOLERANCE and (params.noise < slow_change).any())


def _find_tied_traits(sample: Sample) -> tuple[str, ...]:
    tied_fractions = (np.diff(sample.values[sample.measured], axis=0) == 0).mean(axis=0)
    return tuple(compress(sample.traits, tied_fractions >= _MIN_TIED_FRACTION))


def _diagnose_fit(
    problem: MixtureProblem, params: Params, value: float, nested_fits: list[MultivariateFit]
) -> Iterator[Note]:
    if problem.has_regimes and value - nested_fits[0].log_likelihood < INTERVAL_DROP_95:
        yield ONE_REGIME_FITS(names=tuple(problem.get_shared_values(params)))
        return
    if problem.has_regimes and _has_frozen_regime(problem, params):
        yield FROZEN_REGIME()
    elif problem.has_outliers and value - max(fit.log_likelihood for fit in nested_fits) < INTERVAL_DROP_95:
        yield NO_OUTLYING_SPECIES()
    if problem.has_regimes and (tied := _find_tied_traits(problem.sample)):
        yield TIED_TRAITS(traits=tied)


def refit_without_noise(fit: MultivariateFit) -> MultivariateFit:
    """Refit a mixture model with its noise fixed at 0, starting from `fit`."""
    problem = MixtureProblem(fit.problem.name, fit.problem.sample)
    problem.has_noise = False
    rates = fit.params.rates + np.diag(fit.params.noise) / problem.sample.height
    params = _run_stage(problem, fit.params._replace(rates=rates, noise=np.zeros(len(rates))), _MAIN_STAGE).params
    value, error = _estimate_log_likelihood(problem, params)
    return MultivariateFit(problem, params, problem.get_shared_values(params), value, likelihood_error=error)


def fit_mixture(problem: MixtureProblem, get_fit: Callable[[str], MultivariateFit]) -> MultivariateFit:
    """Fit `problem`. `get_fit` returns the fit of another model on the same sample, by name."""
    nested_fits: list[MultivariateFit] = []
    candidates: list[Params] = []
    for fit in _iter_nested_fits(problem, get_fit):
        nested_fits.append(fit)
        candidates += [_run_stage(problem, start, _COARSE_STAGE).params for start in _build_starts(problem, fit)]
    start = max(candidates, key=lambda params: problem.compute_log_likelihood(params, MEDIUM_RESOLUTION))
    result = _run_stage(problem, start, _MAIN_STAGE)
    params, best_nested = result.params, max(nested_fits, key=lambda fit: fit.log_likelihood)
    if result.log_likelihood > nested_fits[0].log_likelihood + 1:
        params = _run_stage(problem, params, _FINAL_STAGE).params
    value, error = _estimate_log_likelihood(problem, params)
    if value < best_nested.log_likelihood:
        params = _extend_params(problem, best_nested, _NULL_SHAPES)
        value = best_nested.log_likelihood
        error = best_nested.likelihood_error
    converged = result.last_gain < _MAX_CONVERGED_GAIN
    notes = [*([] if converged else [MIXTURE_NOT_CONVERGED()]), *_diagnose_fit(problem, params, value, nested_fits)]
    if error >= _get_error_tolerance(problem):
        notes.append(INACCURATE_MIXTURE(error=error))
    return MultivariateFit(problem, params, problem.get_shared_values(params), value, converged, tuple(notes), error)
