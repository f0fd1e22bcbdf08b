"""The joint Gaussian posterior of all nodes, integrated over the estimated optima or trend.

The posterior means are linear in those and the log-likelihood is quadratic, so finite differences are exact.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
lazy from scipy.special import ndtr, ndtri

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.gaussian_branches import compute_brownian_branches

from ..base import marginals
from ..base.marginals import COVERAGE, Marginals, Transform
from .engine.pruning import GaussianPruning, RootTerm

_ATOMS_FOR_DRAWS = 100_000
_MAX_LIKELIHOOD_SD = 1e3  # The standard deviation of a likelihood, in widths of the root's range.


class Probe(NamedTuple):
    """The model at one parameter vector. `gradient` is the log-likelihood's, per unit of each estimate."""

    pruning: GaussianPruning
    root_term: RootTerm
    gradient: Floats
    offset: Floats | float = 0.0
    """Added to the posterior mean of each node."""


@dataclass(frozen=True)
class NormalPosterior:
    """The posterior from `pruning`, conditional on the root, plus a normal term for the error of the estimates.

    That term's mean is `offset + root_loading * (root - root_term.mean)`. Each row of `loadings` multiplies an
    independent standard normal.
    """

    pruning: GaussianPruning
    root_term: RootTerm
    root_pruning: GaussianPruning
    """The pruning that produced `root_term`."""
    loadings: Floats
    offset: Floats | float = 0.0
    root_loading: Floats | float = 0.0

    def compute_moments(self) -> tuple[Floats, Floats, Floats]:
        """Return each node's mean, variance and regression coefficient on the root's value."""
        mean, conditional_variance, loading = self.pruning.compute_posterior(self.root_term._replace(variance=0.0))
        loading = loading + self.root_loading
        variance = conditional_variance + loading**2 * self.root_term.variance + (self.loadings**2).sum(axis=0)
        return mean + self.offset, variance, loading

    def discretize_root(self, count: int) -> tuple[Floats, Floats]:
        return self.root_pruning.discretize_root(self.root_term, count)

    def draw_values(self, count: int, rng: np.random.Generator) -> Floats:
        if self.root_term.truncated_to:
            points, weights = self.discretize_root(_ATOMS_FOR_DRAWS)
            root_values = rng.choice(points, size=count, p=weights)
        else:
            root_values = rng.normal(self.root_term.mean, math.sqrt(self.root_term.variance), size=count)
        draws = self.pruning.draw_values(root_values, rng)
        if len(self.loadings):
            draws += self.offset + self.root_loading * (root_values[:, None] - self.root_term.mean)
            draws += rng.normal(size=(count, len(self.loadings))) @ self.loadings
        return draws


def _compute_errors_and_loadings(probes: list[Probe], trait_sd: float) -> tuple[Floats, Floats]:
    means = np.array([probe.pruning.compute_posterior(probe.root_term)[0] + probe.offset for probe in probes])
    gradients = np.array([probe.gradient for probe in probes])
    effects = means[1:] - means[0]
    errors = marginals.compute_independent_errors(gradients[0] - gradients[1:], effects / trait_sd)
    return errors, errors @ effects


def integrate_estimates(probes: list[Probe], trait_sd: float) -> NormalPosterior:
    """Integrate over the estimates. `probes[0]` is at them, and each other probe increases one by a unit."""
    pruning, root_term, *_ = probes[0]
    return NormalPosterior(pruning, root_term, pruning, _compute_errors_and_loadings(probes, trait_sd)[1])


def integrate_with_uniform_root(probes: list[Probe], trait_sd: float, lower: float, upper: float) -> NormalPosterior:
    """Integrate over the estimates with the root fixed, and then over the root, whose truncation is nonlinear."""
    pruning, fixed_root, gradient, _ = probes[0]
    errors, loadings = _compute_errors_and_loadings(probes, trait_sd)
    grad_root = np.array([probe.pruning.compute_root_gradient(probe.root_term) for probe in probes])
    # The optimal independent errors, and their derivatives with respect to the root.
    best_errors, coupling = errors @ gradient, errors @ (grad_root[1:] - grad_root[0])
    min_precision = (_MAX_LIKELIHOOD_SD * (upper - lower)) ** -2
    precision = max(1 / pruning.maximize_root().variance - coupling @ coupling, min_precision)
    mode = fixed_root.mean + (grad_root[0] + coupling @ best_errors) / precision
    # The remaining likelihood is that of one measurement of the root.
    single_node = FlatTree(np.array([-1]), np.zeros(1))
    branches = compute_brownian_branches(single_node.length, 0.0)
    root_pruning = GaussianPruning(single_node, np.array([mode]), np.array([precision**-0.5]), branches)
    root_term = root_pruning.apply_uniform_prior(lower, upper)
    offset = (best_errors + coupling * (root_term.mean - fixed_root.mean)) @ loadings
    return NormalPosterior(pruning, root_term, root_pruning, loadings, offset, coupling @ loadings)


_ROOT_ATOMS = 400
_HERMITE_POINTS = 40
_MIXTURE_EDGES = np.linspace(-8, 8, 1601)  # In standard deviations.
# Where the root explains less of a node's variance, its quantiles are normal to about 1% of its sd.
_MIN_ROOT_FRACTION = 0.05


def compute_normal_statistics(mean: Floats, sd: Floats, transform: Transform) -> Floats:
    """Return the `STATISTICS` of `transform` applied to each normal distribution."""
    points, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
    half_width = NormalDist().inv_cdf((1 + COVERAGE) / 2) * sd
    mean_and_sd = marginals.compute_moments(weights / weights.sum(), transform(mean[:, None] + sd[:, None] * points))
    return np.column_stack([*mean_and_sd, transform(mean), transform(mean - half_width), transform(mean + half_width)])


class NormalMarginals(Marginals):
    """Normal marginals, or mixtures over the root if the limits of a uniform root truncate the posterior."""

    def __init__(self, grid: Grid, posterior: NormalPosterior) -> None:
        self._grid, self._root_term = grid, posterior.root_term
        self._mean, self._variance, self._loading = posterior.compute_moments()
        self._atoms = posterior.discretize_root(_ROOT_ATOMS) if self._root_term.truncated_to else None

    def _find_mixture_nodes(self) -> Flags:
        root_variance = self._loading**2 * self._root_term.variance
        return (root_variance > _MIN_ROOT_FRACTION * self._variance) & (self._atoms is not None)

    def _compute_bin_masses(self, node: int, edges: Floats) -> Floats:
        """Return the posterior mass of `node` in each bin. The end bins include the mass beyond `edges`."""
        means, weights, variance = self._mean[node : node + 1], np.ones(1), self._variance[node]
        if self._atoms is not None and self._loading[node]:
            points, weights = self._atoms
            means = means + self._loading[node] * (points - self._root_term.mean)
            conditional_variance = variance - self._loading[node] ** 2 * self._root_term.variance
            variance = max(conditional_variance, (means[1] - means[0]) ** 2 / 4)  # Smooths the atoms.
        if not variance:
            return np.diff(edges[1:-1] > means[0], prepend=False, append=True).astype(float)
        cdf = ndtr((edges[1:-1, None] - means) / variance**0.5) @ weights
        return np.diff(cdf, prepend=0.0, append=1.0).clip(0.0)

    def compute_statistics(self, transform: Transform) -> Floats:
        sd = np.sqrt(self._variance)
        table = compute_normal_statistics(self._mean, sd, transform)
        for node in np.flatnonzero(self._find_mixture_nodes()).tolist():
            edges = self._mean[node] + sd[node] * _MIXTURE_EDGES
            table[node] = marginals.summarize_bins(self._compute_bin_masses(node, edges)[None], edges, transform)[0]
        return table

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        sd = np.sqrt(self._variance)
        table: Floats = self._mean[:, None] + sd[:, None] * ndtri(probabilities)
        for node in np.flatnonzero(self._find_mixture_nodes()).tolist():
            edges = self._mean[node] + sd[node] * _MIXTURE_EDGES
            table[node] = marginals.compute_binned_quantiles(
                self._compute_bin_masses(node, edges), edges, probabilities
            )
        return table

    def compute_phase_probabilities(self) -> Floats:
        return np.ones((len(self._mean), 1))

    def compute_node_probabilities(self, node: int) -> Floats:
        return self._compute_bin_masses(node, self._grid.edges)[:, None]
