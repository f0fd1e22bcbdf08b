"""The continuous process along each branch, and its discretization into jumps between levels.

Scharfetter and Gummel's exponentially fitted rates are positive at any drift, and second order in the level width.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from .chain.grid import Grid


class SwitchingDiffusion(NamedTuple):
    """In phase i, dX = (trend[i] + alpha[i] (theta[i] - X)) dt + √sigma2[i] dW.

    Each of the four has an entry for every phase, which is 0 where the model has no such parameter.
    """

    sigma2: Floats
    trend: Floats
    alpha: Floats
    theta: Floats
    switching: Floats  # The rate from each phase (row) to each other. The diagonal is 0, but for jumps.
    has_optima: bool
    jump_sd: float = 0.0
    """With one phase, a switch from it to itself is a jump: it adds a normal with this standard deviation."""

    @property
    def total_variance_rate(self) -> Floats:
        """The variance that each phase gains per unit time, jumps included."""
        return self.sigma2 + self.switching.sum(axis=-1) * self.jump_sd**2


_MAX_PECLET = 600  # Safely below 709, where the exponential overflows.
_SERIES_PECLET = 1e-2  # Below this the series is exact to rounding, and the quotient's derivative is not.


def _compute_upwind_rate(speed: Floats, diffusion: Floats) -> Floats:
    """Compute `speed / (exp(speed / diffusion) - 1)`, with its limits, for real or complex arguments."""
    vanishing = np.abs(speed.real) >= _MAX_PECLET * diffusion.real
    peclet = np.where(vanishing, 0.0, speed) / np.where(vanishing, 1.0, diffusion)
    small = np.abs(peclet.real) < _SERIES_PECLET
    safe = np.where(small, 1.0, peclet)
    series = 1 - peclet / 2 + peclet**2 / 12 - peclet**4 / 720
    bernoulli = np.where(small, series, safe / np.expm1(safe))
    # Without diffusion a lineage only follows the drift. With neither, diffusion is the first to act.
    limit = np.where(speed.real < 0, -speed, np.where(speed.real == 0, diffusion - speed / 2, 0.0))
    return np.where(vanishing, limit, diffusion * bernoulli)


def compute_level_rates(drift: Floats, variance: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Compute the up and down rates from `drift` and `variance` at `grid.edges`, with a column for each phase.

    Both have shape `(phases,)` if they do not depend on the trait's value.
    """
    speed, diffusion = np.broadcast_arrays(drift / grid.width, variance / (2 * grid.width**2))
    if speed.any():
        up, down = _compute_upwind_rate(-speed, diffusion), _compute_upwind_rate(speed, diffusion)
    else:
        up = down = diffusion
    if speed.ndim == 2:
        up, down = up[1:], down[:-1]
    return up, down


def build_diagonal_blocks(rates: Floats) -> Floats:
    """Build the blocks of jumps that keep the phase."""
    return rates[..., None] * np.eye(rates.shape[-1])


def build_diffusion_blocks(named: Mapping[str, Floats], within: Floats, grid: Grid) -> tuple[Floats, Floats, Floats]:
    """Build the blocks from sigma2, trend, alpha and theta in `named`, each a scalar or one value for each phase."""
    drift = named.get("trend", 0.0) + np.zeros(len(within))
    if "alpha" in named:
        drift = drift + named["alpha"] * (named["theta"] - grid.edges[:, None])
    up, down = compute_level_rates(drift, named["sigma2"], grid)
    return build_diagonal_blocks(up), build_diagonal_blocks(down), within


def build_diffusion_process(named: Mapping[str, Floats], within: Floats) -> SwitchingDiffusion:
    """Build the process that `build_diffusion_blocks` discretizes."""

    def broadcast_to_phases(name: str) -> Floats:
        return named.get(name, 0.0) + np.zeros(len(within))

    sigma2, trend, alpha, theta = map(broadcast_to_phases, ("sigma2", "trend", "alpha", "theta"))
    return SwitchingDiffusion(sigma2, trend, alpha, theta, within, has_optima="theta" in named)
