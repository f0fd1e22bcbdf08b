"""Starts and search limits for jumps, outliers and hidden regimes.

Slow phases and fast switching are expensive, so the limits exclude what the data cannot identify. Heavy-tailed models
also start from robust slopes: a species that is wrong in the response and in a predictor has high leverage and a small
least-squares residual, so no local optimization from there finds the line on which it is an outlier.
"""

import math
from itertools import product

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.observation import ERROR, OUTLIER_FRACTION, OUTLIER_SD
from dendropy_qbd.models.diffusions import JUMP_RATE, JUMP_SD
from dendropy_qbd.models.parameter import SIGMA2, Role, Scales

from ..base.specification import Specification
from ..gaussian.brownian import build_brownian_solver
from ..starting_values import Guess

_DIFFUSION_FRACTIONS = {"some diffusion": (0.3, 0.7), "little diffusion": (0.01, 0.08)}  # Fractions of the variance.
_JUMPS_PER_BRANCH = {"rare": (0.01, 0.04), "frequent": (0.15, 0.6)}
_MAX_RARE_JUMPS_PER_BRANCH = 0.1
_MAX_JUMPS_PER_BRANCH = 10.0  # More are equivalent to diffusion.
_NOISE_RATE_FACTOR = 0.1  # Of the slowest rate. The noise then keeps the lattices small.
_MIN_NOISE = 1e-3  # Of the trait's standard deviation. Beside outliers, less would only make the lattices finer.
# The fraction, and the size in the same unit.
_OUTLIER_GUESSES = {"one far outlier": (0.01, 2.0), "many outliers": (0.08, 0.6)}
_OUTLIER_RATE_FACTORS = (0.05, 0.3, 1.0)  # Of the rate of Brownian motion, which outliers inflate.


def build_jump_guesses(data: Data, scales: Scales) -> list[Guess]:
    """Build guesses that each preserve the variance of Brownian motion."""
    guesses = []
    for (frequency, counts), (amount, fractions) in product(_JUMPS_PER_BRANCH.items(), _DIFFUSION_FRACTIONS.items()):
        for count, fraction in product(counts, fractions):
            rate = count / data.mean_branch_length
            size = math.sqrt((1 - fraction) * scales.sigma2 / rate)
            params = {SIGMA2.name: fraction * scales.sigma2, JUMP_RATE.name: rate, JUMP_SD.name: size}
            guesses.append((f"{frequency} jumps, {amount}", params))
    return guesses


def classify_jump_rate(jump_rate: float, data: Data) -> str:
    """Classify `jump_rate` as rare or frequent. The likelihood often has one optimum in each class."""
    return "rare jumps" if jump_rate * data.mean_branch_length < _MAX_RARE_JUMPS_PER_BRANCH else "frequent jumps"


def compute_jump_limits(data: Data, min_rate: float) -> dict[str, tuple[float, float]]:
    """Return limits for sigma2 and the jump rate, as jumps can replace all the diffusion."""
    return {
        SIGMA2.name: (min_rate * (_NOISE_RATE_FACTOR if data.estimates_error else 1.0), math.inf),
        JUMP_RATE.name: (0.0, _MAX_JUMPS_PER_BRANCH / data.mean_branch_length),
    }


def add_outlier_guesses(guesses: list[Guess], scales: Scales) -> list[Guess]:
    """Combine `guesses`, or default rates if there are none, with each outlier guess."""
    defaults = [("one rate", {SIGMA2.name: factor * scales.sigma2}) for factor in _OUTLIER_RATE_FACTORS]
    return [
        (f"{family}, {kind}", params | {OUTLIER_FRACTION.name: fraction, OUTLIER_SD.name: size * scales.sd})
        for (family, params), (kind, (fraction, size)) in product(guesses or defaults, _OUTLIER_GUESSES.items())
    ]


def compute_outlier_limits(scales: Scales, min_noise: float) -> dict[str, tuple[float, float]]:
    return {ERROR.name: (max(min_noise, _MIN_NOISE * scales.sd), math.inf)}


# Under one rate, a tenth of the squared contrasts lie below 0.016 of it, so the limit is then 600 times slower.
_QUANTILE, _MARGIN = 0.1, 0.1
_MIN_FACTOR, _MAX_FACTOR = 2e-5, 2e-3  # Factors of the typical rate.
# A shared rate must explain similar neighbors. A quarter lie below 0.1 of it: five times slower.
_SHARED_QUANTILE, _SHARED_MARGIN, _SHARED_MAX_FACTOR = 0.25, 2.0, 0.2
_PREDICTOR_FACTOR = 0.5  # The residuals at the best slopes may be more similar than those used here.
_SHARED_MAX_FACTOR_WITH_ERRORS = 0.02
_MAX_OPTIMUM_DISTANCE = 10.0  # Beyond the values, in their standard deviations.
_MAX_SWITCHES_PER_BRANCH = 4.0  # Of the mean length. More only add up to a diffusion.
_MAX_SWITCHES_PER_HEIGHT = 40.0  # Allowed on any tree, however few its branches.


def _compute_rate_floor(data: Data, typical_rate: float, quantile: float, margin: float, max_factor: float) -> float:
    """Return a rate below a quantile of the squared contrasts between neighbors.

    Ties are uninformative and excluded.
    """
    nodes, tree = np.flatnonzero(data.known), data.tree
    if len(nodes) < 2:
        return _MAX_FACTOR * typical_rate
    distance = tree.compute_distances_to_next(nodes)
    squares = np.diff((data.low + data.high)[nodes] / 2) ** 2
    is_informative = (squares > 0) & (distance > 0)
    if not is_informative.any():
        return _MAX_FACTOR * typical_rate
    rate = margin * np.quantile(squares[is_informative] / distance[is_informative], quantile)
    rate = np.clip(rate, _MIN_FACTOR * typical_rate, max_factor * typical_rate)
    return float(rate if data.predictors is None else max(_PREDICTOR_FACTOR * rate, _MIN_FACTOR * typical_rate))


def compute_min_rate(data: Data, typical_rate: float) -> float:
    """Return a rate well below those between the most similar neighbors."""
    return _compute_rate_floor(data, typical_rate, _QUANTILE, _MARGIN, _MAX_FACTOR)


def _compute_min_shared_rate(data: Data, typical_rate: float) -> float:
    """Return the minimum shared rate. It is lower if errors, ranges or predictors can explain close relatives."""
    is_exact = data.predictors is None and data.exact[data.known].all()
    max_factor = _SHARED_MAX_FACTOR if is_exact else _SHARED_MAX_FACTOR_WITH_ERRORS
    return _compute_rate_floor(data, typical_rate, _SHARED_QUANTILE, _SHARED_MARGIN, max_factor)


def compute_hidden_optima_limits(problem: Specification) -> dict[str, tuple[float, float]]:
    """Return limits on diffusion, switching and optima, beyond which switches would mimic jumps."""
    data, scales = problem.data, problem.scales
    max_switching = max(_MAX_SWITCHES_PER_BRANCH / data.mean_branch_length, _MAX_SWITCHES_PER_HEIGHT / scales.height)
    margin = _MAX_OPTIMUM_DISTANCE * scales.sd
    role_limits = {
        Role.RATE: (_compute_min_shared_rate(data, scales.sigma2), math.inf),
        Role.SWITCH: (0.0, max_switching),
        Role.OPTIMUM: (float(np.nanmin(data.low)) - margin, float(np.nanmax(data.high)) + margin),
    }
    return {p.name: role_limits[p.role] for p in problem.parameters if p.role in role_limits}


_CONTRAST_NOISE = 0.1  # Of the standard deviation at the tips. It limits the leverage of a very short branch.
_MAX_TRIMMED, _TRIMMED_FRACTION = 12, 0.15  # Of the contrasts. One wrong tip spoils those of a few ancestors too.
_MIN_SLOPE_DISTANCE = 2.0  # Standard errors from least squares.


def _compute_contrasts(data: Data) -> Floats:
    """Return one row per contrast, with the response first and then the predictors."""
    tree, values = data.tree, np.vstack([np.where(data.measured, data.low, np.nan), data.columns])
    return build_brownian_solver(tree, values, tree.length / tree.depth.max(), _CONTRAST_NOISE).residuals.T


def _fit_slopes(contrasts: Floats) -> Floats:
    return np.linalg.lstsq(contrasts[:, 1:], contrasts[:, 0], rcond=None)[0].astype(float)


def _trim_high_leverage(contrasts: Floats) -> Floats:
    """Remove the contrasts of highest leverage one at a time, as each may mask the next."""
    for _ in range(min(_MAX_TRIMMED, int(_TRIMMED_FRACTION * len(contrasts)))):
        leverage = ((contrasts @ np.linalg.pinv(contrasts.T @ contrasts)) * contrasts).sum(axis=1)
        contrasts = np.delete(contrasts, leverage.argmax(), axis=0)
    return contrasts


def add_robust_slope_guesses(guesses: list[Guess], data: Data) -> list[Guess]:
    """Return `guesses`, plus a copy of each with robust slopes if those differ from least squares."""
    if data.predictors is None:
        return guesses
    contrasts = _compute_contrasts(data)
    trimmed = _trim_high_leverage(contrasts)
    slopes = _fit_slopes(trimmed)
    residual_sd = np.sqrt(np.mean((trimmed[:, 0] - trimmed[:, 1:] @ slopes) ** 2))
    if np.linalg.norm(contrasts[:, 1:] @ (slopes - _fit_slopes(contrasts))) <= _MIN_SLOPE_DISTANCE * residual_sd:
        return guesses
    slope_params = {slope.name: value for slope, value in zip(data.predictors.slopes, slopes.tolist(), strict=True)}
    return guesses + [(f"{family}, resistant slopes", params | slope_params) for family, params in guesses]
