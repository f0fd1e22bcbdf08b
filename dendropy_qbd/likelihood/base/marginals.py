"""Marginal posteriors of nodes, their summary statistics, and the joint error of estimated optima."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dendropy_qbd._utils.arrays import Floats

STATISTICS = ("mean", "sd", "median", "lower", "upper")
COVERAGE = 0.95
type Transform = Callable[[Floats], Floats]
_ROUNDING_TOLERANCE = 1e-9


class Marginals(ABC):
    driver_marginals: Marginals | None = None

    @abstractmethod
    def compute_statistics(self, transform: Transform) -> Floats:
        """Return the `STATISTICS` of `transform(trait)`, one row per node."""

    @abstractmethod
    def compute_quantiles(self, probabilities: Floats) -> Floats:
        """Return the posterior quantiles at `probabilities`, one row per node."""

    @abstractmethod
    def compute_phase_probabilities(self) -> Floats:
        """Return the probability of each phase, one row per node."""

    @abstractmethod
    def compute_node_probabilities(self, node: int) -> Floats:
        """Return the probability of each state at `node`, with shape `(levels, phases)`."""


def compute_moments(probability: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each row."""
    mean = (probability * points).sum(axis=-1)
    variance = (probability * (points - mean[:, None]) ** 2).sum(axis=-1)
    return mean, np.sqrt(variance)


def compute_binned_quantiles(masses: Floats, edges: Floats, probabilities: Floats) -> Floats:
    """Return the quantiles of one distribution that is uniform within each bin."""
    cdf = np.concatenate([[0.0], masses.cumsum()])
    return np.interp(probabilities * cdf[-1], cdf, edges)


def summarize_bins(probability: Floats, edges: Floats, transform: Transform) -> Floats:
    """Return the `STATISTICS` of each row. The interval is the shortest run of whole bins that holds 95%."""
    row_count, bin_count = probability.shape
    row = np.arange(row_count)
    cdf = np.column_stack([np.zeros(row_count), probability.cumsum(axis=1)])

    median_bin = (cdf < 0.5).sum(axis=1) - 1
    median = edges[median_bin] + (edges[1] - edges[0]) * (0.5 - cdf[row, median_bin]) / probability[row, median_bin]

    # The end of the interval from each bin. Offsetting each row above the previous one lets one search serve all.
    offset_cdf = cdf + 2.0 * row[:, None]
    targets = offset_cdf[:, :-1] + (COVERAGE - _ROUNDING_TOLERANCE)
    stop = np.searchsorted(offset_cdf.ravel(), targets) - (bin_count + 1) * row[:, None]
    mass = np.take_along_axis(cdf, np.minimum(stop, bin_count), axis=1) - cdf[:, :-1]
    # Among intervals of equal length, choose the one with the largest mass.
    cost = stop - np.arange(bin_count) - mass.round(10) / 2
    start = np.where(stop <= bin_count, cost, np.inf).argmin(axis=1)

    mean, sd = compute_moments(probability, transform((edges[:-1] + edges[1:]) / 2))
    return np.column_stack([mean, sd, transform(median), transform(edges[start]), transform(edges[stop[row, start]])])


_MAX_ERROR = 4.0  # In standard deviations of the trait's values.
_MIN_EIGENVALUE = 1e-10
_MIN_RELATIVE_EIGENVALUE = 1e-12


def compute_independent_errors(curvature: Floats, effects: Floats) -> Floats:
    """Decompose the error of the estimates into independent errors of one standard deviation, one per row.

    The estimates are in their typical units. `effects` has one row per estimate: the change at each node per unit, in
    standard deviations of the trait's values.

    An unidentified direction gets `_MAX_ERROR` units. A weakly identified one may get more, but only while no node
    moves by more than `_MAX_ERROR`: a distant optimum with a small alpha is a well-identified trend.
    """
    eigenvalues, columns = np.linalg.eigh((curvature + curvature.T) / 2)
    # User-supplied values need not be a maximum, and a negative eigenvalue still gives the likelihood's scale.
    eigenvalues, eigenvectors = np.abs(eigenvalues), columns.T
    is_identified = eigenvalues > max(_MIN_EIGENVALUE, _MIN_RELATIVE_EIGENVALUE * eigenvalues.max())
    max_effect = np.where(is_identified, np.abs(eigenvectors @ effects).max(axis=1).clip(max=1.0), 1.0)
    errors: Floats = eigenvectors / np.sqrt(np.maximum(eigenvalues, (max_effect / _MAX_ERROR) ** 2))[:, None]
    return errors
