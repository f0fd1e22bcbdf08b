"""Leave-one-out predictions of the measured tips."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
lazy from scipy.special import ndtr

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd.data.arrays import Data

_UNINFORMATIVE_ERROR = 1e3  # In widths of the bounds. A measurement with this error carries no information.


class LeaveOneOut(NamedTuple):
    """Leave-one-out statistics by node. They are NaN except at measured tips."""

    difference: Floats
    """The measurement minus its mean given all other data."""
    residual: Floats
    """`difference` in standard deviations."""
    p_value: Floats
    """Twice the probability of a more extreme measurement on the same side."""
    log_density: Floats
    """The log density of the measurement, given that it is not an outlier."""

    @classmethod
    def create_empty(cls, node_count: int) -> LeaveOneOut:
        return cls(*np.full((len(cls._fields), node_count), np.nan))

    def set_from_mixture(
        self, node: int, value: float, weights: Floats, means: Floats, variances: Floats | float
    ) -> None:
        """Set the statistics of `node` from the mixture of normals that predicts its measurement."""
        weights, differences = weights / weights.sum(), value - means
        difference, z_scores = (weights * differences).sum(), differences / np.sqrt(variances)
        self.difference[node] = difference
        self.residual[node] = difference / np.sqrt((weights * (variances + (differences - difference) ** 2)).sum())
        self.p_value[node] = min(2 * (weights * ndtr(z_scores)).sum(), 2 * (weights * ndtr(-z_scores)).sum(), 1.0)
        density = (weights * np.exp(-(z_scores**2) / 2) / np.sqrt(2 * math.pi * variances)).sum()
        self.log_density[node] = math.log(density) if density > 0 else -math.inf

    def recompute_unreliable(
        self, is_unreliable: Flags, max_count: int | None, recompute_node: Callable[[int], object]
    ) -> None:
        """Call `recompute_node` on the `max_count` most extreme unreliable nodes, or on all of them if it is None."""
        nodes = np.flatnonzero(is_unreliable)
        for node in nodes[np.argsort(self.p_value[nodes])][:max_count].tolist():
            recompute_node(node)


def get_measured_tip_mask(data: Data) -> Flags:
    return data.measured & data.tree.is_tip


def with_uninformative_error(data: Data, node: int) -> Data:
    """Make the measurement at `node` uninformative, while it keeps its position in an engine's layout."""
    errors = data.known_errors.copy()
    errors[node] = _UNINFORMATIVE_ERROR * (data.grid.upper - data.grid.lower)
    return replace(data, observation=replace(data.observation, known_errors=errors))


def drop_values(data: Data, nodes: list[int]) -> Data:
    """Remove the trait values of `nodes`, and keep their observed states and driver values."""
    low, high = data.low.copy(), data.high.copy()
    low[nodes] = high[nodes] = np.nan
    return data.with_intervals(low, high)
