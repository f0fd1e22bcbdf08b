"""Gaussian branch transitions for Brownian motion and the Ornstein-Uhlenbeck process."""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import kernel

_LOG_2 = math.log(2)
_SERIES_LIMIT = 1e-3  # Of 2αt. Below it, the closed form of the noise's derivative cancels.


class Branches(NamedTuple):
    """child = decay * parent + shift + N(0, noise), with an entry for each node. Entry 0 is the stem."""

    decay: Floats
    shift: Floats
    noise: Floats


def compute_brownian_branches(length: Floats, sigma2: float, trend: float = 0.0) -> Branches:
    return Branches(np.ones(len(length)), trend * length, sigma2 * length)


@kernel
def _fill_ou_branches(
    length: Floats, sigma2: float, alpha: float, theta: float, decay: Floats, shift: Floats, noise: Floats
) -> None:
    stationary_variance = sigma2 / (2 * alpha)
    for node in range(len(length)):
        # Compute the smaller of `reversion` and `retention` directly, to avoid cancellation.
        if alpha * length[node] < _LOG_2:
            reversion = -math.expm1(-alpha * length[node])
            retention = 1 - reversion
        else:
            retention = math.exp(-alpha * length[node])
            reversion = 1 - retention
        decay[node] = retention
        shift[node] = theta * reversion
        noise[node] = stationary_variance * reversion * (1 + retention)


def compute_ou_branches(length: Floats, sigma2: float, alpha: float, theta: float) -> Branches:
    """Compute the Ornstein-Uhlenbeck transitions, which are Brownian if `alpha` is 0."""
    if not alpha:
        return compute_brownian_branches(length, sigma2)
    branches = Branches(*np.empty((3, len(length))))
    _fill_ou_branches(length, float(sigma2), float(alpha), float(theta), *branches)
    return branches


@kernel
def _accumulate_ou_gradient(
    length: Floats,
    sigma2: float,
    alpha: float,
    theta: float,
    decay: Floats,
    noise: Floats,
    grad_decay: Floats,
    grad_shift: Floats,
    grad_noise: Floats,
) -> tuple[float, float, float]:
    grad_log_sigma2 = grad_alpha = grad_theta = 0.0
    for node in range(len(length)):
        t, retention = length[node], decay[node]
        x = 2 * alpha * t
        if x < _SERIES_LIMIT:
            d_noise_d_alpha = 2 * sigma2 * t * t * (x * (1 / 3 - x / 8) - 0.5)
        else:
            d_noise_d_alpha = (sigma2 * t * retention * retention - noise[node]) / alpha
        reversion = 2 * alpha * noise[node] / (sigma2 * (1 + retention))
        grad_log_sigma2 += noise[node] * grad_noise[node]
        grad_alpha += t * retention * (theta * grad_shift[node] - grad_decay[node]) + d_noise_d_alpha * grad_noise[node]
        grad_theta += reversion * grad_shift[node]
    return grad_log_sigma2 / sigma2, grad_alpha, grad_theta


def compute_ou_gradient(
    length: Floats, sigma2: float, alpha: float, theta: float, branches: Branches, grad_branches: Branches
) -> Floats:
    """Backpropagate `grad_branches` through `compute_ou_branches` to sigma2, alpha and theta."""
    values = float(sigma2), float(alpha), float(theta)
    return np.array(_accumulate_ou_gradient(length, *values, branches.decay, branches.noise, *grad_branches))
