"""Quick fits of Brownian motion, which give every model its scales and every regression its basis."""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import get_measured_height
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.models.gaussian_branches import compute_brownian_branches
from dendropy_qbd.models.parameter import TYPICAL_ERROR_FRACTION, Scales

from .engine.least_squares import LeastSquares
from .engine.pruning import GaussianPruning

# Factors of variance / height. Very short branches between dissimilar tips can require a huge rate.
_COARSE_FACTORS = 10.0 ** np.arange(-2, 14)
_FINE_FACTORS = 10.0 ** np.linspace(-0.5, 0.5, 7)
_UNIFORM_VARIANCE = 1 / 12


def _estimate_rate_without_errors(data: Data, initial_rate: float) -> float:
    """Return the maximum-likelihood rate of Brownian motion for exact values.

    The contrasts' log density is constant - (sum_squares / rate + count × log rate) / 2, so two rates determine it.
    """
    errors = np.zeros(len(data.tree))
    log_density, log_density_doubled = (
        GaussianPruning(data.tree, data.low, errors, compute_brownian_branches(data.tree.length, rate)).log_contrasts
        for rate in (initial_rate, 2 * initial_rate)
    )
    contrast_count = data.measurement_count - 1
    sum_squares = initial_rate * (4 * (log_density_doubled - log_density) + 2 * contrast_count * math.log(2))
    return sum_squares / data.measurement_count


def estimate_scales(data: Data, width: float) -> Scales:
    """Estimate the typical scales. `sigma2` is a rough Brownian fit that treats `width` and ranges as errors."""
    height = get_measured_height(data.tree)
    if data.known.sum() < 2:
        return Scales(height, data.grid.lower, data.grid.width, data.grid.width**2 / height, width)
    midpoints = (data.low + data.high) / 2
    center = float(np.nanmean(midpoints))
    # Without a grid, wide bounds must not inflate `sd`.
    data_range = float(np.nanmax(data.high) - np.nanmin(data.low))
    min_sd = width or min(data_range / data.grid.levels, data.grid.width) or data.grid.width
    sd = max(float(np.nanstd(midpoints)), min_sd)
    se = np.hypot(data.known_errors, sd * TYPICAL_ERROR_FRACTION if data.estimates_error else 0.0)
    errors = np.sqrt(se**2 + (width**2 + (data.high - data.low) ** 2) * _UNIFORM_VARIANCE)

    if not width and not errors[data.known].any():
        initial_rate = sd**2 / height
        rate = _estimate_rate_without_errors(data, initial_rate)
        return Scales(
            height,
            center,
            sd,
            float(np.clip(rate, initial_rate * _COARSE_FACTORS[0], initial_rate * _COARSE_FACTORS[-1])),
            width,
        )

    def compute_score(sigma2: float) -> float:
        pruning = GaussianPruning(data.tree, midpoints, errors, compute_brownian_branches(data.tree.length, sigma2))
        return pruning.log_contrasts + pruning.apply_normal_prior(center, sd**2).log_value

    coarse_rate = max(sd**2 / height * _COARSE_FACTORS, key=compute_score)
    sigma2 = max(coarse_rate * _FINE_FACTORS, key=compute_score)
    return Scales(height, center, sd, float(sigma2), width)


def build_brownian_solver(tree: FlatTree, rows: Floats, variances: Floats, error: float) -> LeastSquares:
    """Build the least squares of `rows`, with `variances` by branch and the standard `error` at each measured node."""
    size = len(tree)
    return LeastSquares(tree, rows, np.full(size, error), np.ones(size), np.zeros(rows.shape), variances)


def compute_r_factor(tree: FlatTree, rows: Floats, variances: Floats, error: float) -> Floats:
    """Return R of the QR decomposition of the whitened variables in `rows`, for Brownian motion from a root at 0."""
    solver = build_brownian_solver(tree, rows, variances, error)
    solver.add_normal_root(np.zeros(len(rows)), 0.0)
    return np.asarray(np.linalg.qr(solver.residuals.T, mode="r"))
