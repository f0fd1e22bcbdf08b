"""Mixing the posteriors of several fits, one fit at a time and in constant memory.

Means, variances and phases mix exactly. The rest comes from many quantiles of each node, which follow a posterior
however narrow it is. Between quantiles, the log odds of lying below a value are taken to be linear in that value.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.interpolate import PchipInterpolator

from dendropy_qbd._utils.arrays import Floats, Ints, expit, logit
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd.data.study import Study
from dendropy_qbd.data.transforms import get_transform
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.base.marginals import COVERAGE, STATISTICS

from .ancestors import compute_node_statistics, get_exact_values
from .fit import Fit

_LOG_ODDS = np.linspace(-10, 10, 201)
_PROBABILITIES = expit(_LOG_ODDS)
_MEDIAN_INDEX = len(_PROBABILITIES) // 2
# Candidates for the shortest interval.
_LOWER_TAILS = np.linspace(_PROBABILITIES[0], _PROBABILITIES[-1] - COVERAGE, 201)
_NODE_BATCH_SIZE = 1000
_MEAN, _SD = STATISTICS.index("mean"), STATISTICS.index("sd")
_ORIGINAL, _TRANSFORMED = 0, 1


class Component(NamedTuple):
    """One fit's posteriors, at some of its nodes."""

    statistics: Floats  # By node, scale (original or transformed) and `STATISTICS`.
    quantiles: Floats  # By node and probability, on the transformed scale.
    phases: dict[int | str, Floats]

    def select_nodes(self, nodes: Ints) -> Component:
        phases = {label: probabilities[nodes] for label, probabilities in self.phases.items()}
        return Component(self.statistics[nodes], self.quantiles[nodes], phases)


def build_component(fit: Fit) -> Component:
    study, marginals = fit.study, fit.marginals
    transformed = compute_node_statistics(study, marginals, transformed=True)
    original = compute_node_statistics(study, marginals, transformed=False) if study.options.transform else transformed
    exact = get_exact_values(study, transformed=True)[:, None]
    quantiles = np.where(np.isnan(exact), marginals.compute_quantiles(_PROBABILITIES), exact)
    phases = dict(zip(fit.problem.phase_labels, marginals.compute_phase_probabilities().T, strict=True))
    return Component(np.stack([original, transformed], axis=1), quantiles, phases)


def exponentiate_component(component: Component) -> Component:
    """Convert the posteriors of a fit on the log scale for a `Mixture` that has no transform."""
    return component._replace(
        statistics=component.statistics[:, [_ORIGINAL, _ORIGINAL]], quantiles=np.exp(component.quantiles)
    )


@kernel
def _interpolate_cdf(quantiles: Floats, rank: int, value: float) -> float:
    """Interpolate the cumulative probability at `value`, which exceeds exactly `rank` of the quantiles."""
    if rank == 0:
        return float(_PROBABILITIES[0])
    if rank == len(quantiles):
        return float(_PROBABILITIES[-1])
    spacing = quantiles[rank] - quantiles[rank - 1]
    fraction = (value - quantiles[rank - 1]) / spacing if spacing > 0 else 0.0
    return 1 / (1 + math.exp(-_LOG_ODDS[rank - 1] - fraction * (_LOG_ODDS[rank] - _LOG_ODDS[rank - 1])))


@kernel
def _mix_quantiles(old: Floats, new: Floats, weight: float, mixed: Floats) -> None:
    """Merge both sets of quantiles, recording where the mixture's CDF passes each of `_PROBABILITIES`."""
    count = len(mixed)
    old_index = new_index = filled = 0
    last_value, last_odds = min(old[0], new[0]), _LOG_ODDS[0]
    for _ in range(2 * count):
        if new_index == count or (old_index < count and old[old_index] <= new[new_index]):
            value = old[old_index]
            probability = (1 - weight) * _PROBABILITIES[old_index] + weight * _interpolate_cdf(new, new_index, value)
            old_index += 1
        else:
            value = new[new_index]
            probability = (1 - weight) * _interpolate_cdf(old, old_index, value) + weight * _PROBABILITIES[new_index]
            new_index += 1
        odds = math.log(probability / (1 - probability))
        while filled < count and _LOG_ODDS[filled] < odds:
            fraction = (_LOG_ODDS[filled] - last_odds) / (odds - last_odds)
            mixed[filled] = min(last_value + fraction * (value - last_value), value)
            filled += 1
        last_value, last_odds = value, odds
    for index in range(filled, count):
        mixed[index] = last_value


@kernel
def _mix_node_quantiles(quantiles: Floats, nodes: Ints, new: Floats, weights: Floats, workspace: Floats) -> None:
    for row in range(len(nodes)):
        old = quantiles[nodes[row]]
        is_same_point = old[0] == old[-1] == new[row, 0] == new[row, -1]
        if is_same_point:
            continue
        _mix_quantiles(old, new[row], weights[row], workspace)
        for index in range(len(workspace)):
            old[index] = workspace[index]


def _find_shortest_intervals(quantiles: Floats) -> Floats:
    """Find the shortest intervals. The width is flat near its minimum, so linear interpolation would shift the ends."""
    curve = PchipInterpolator(_LOG_ODDS, quantiles, axis=1)
    lower, upper = curve(logit(_LOWER_TAILS)), curve(logit(_LOWER_TAILS + COVERAGE))
    rows, best = np.arange(len(quantiles)), (upper - lower).argmin(axis=1)
    return np.column_stack([lower[rows, best], upper[rows, best]])


class Mixture:
    """A running mixture of posteriors. `weight` is each node's total weight so far."""

    def __init__(self, nodes: int, transform: str | None) -> None:
        self.weight = np.zeros(nodes)
        self._transform = transform
        self._is_mixed = np.zeros(nodes, dtype=bool)
        self._statistics = np.full((nodes, 2, len(STATISTICS)), np.nan)  # After mixing, only the moments are updated.
        self._quantiles = np.zeros((nodes, len(_PROBABILITIES)))
        self._phases: dict[int | str, Floats] = {}

    def add_component(self, component: Component, nodes: Ints, weight: float = 1.0) -> None:
        """Add `component`, which has one row for each of `nodes`."""
        is_first = self.weight[nodes] == 0
        self.weight[nodes] += weight
        self._statistics[nodes[is_first]] = component.statistics[is_first]
        self._quantiles[nodes[is_first]] = component.quantiles[is_first]
        for label, probabilities in component.phases.items():
            self._phases.setdefault(label, np.zeros(len(self.weight)))[nodes] += weight * probabilities

        repeated, added = nodes[~is_first], component.select_nodes(np.flatnonzero(~is_first))
        if len(repeated):
            fractions = weight / self.weight[repeated]
            self._is_mixed[repeated] = True
            self._mix_moments(repeated, added.statistics, fractions[:, None])
            quantiles, workspace = np.ascontiguousarray(added.quantiles), np.empty(len(_PROBABILITIES))
            _mix_node_quantiles(self._quantiles, repeated, quantiles, fractions, workspace)

    def _mix_moments(self, nodes: Ints, new: Floats, fraction: Floats) -> None:
        old = self._statistics[nodes]
        shift = new[..., _MEAN] - old[..., _MEAN]
        within = (1 - fraction) * old[..., _SD] ** 2 + fraction * new[..., _SD] ** 2
        self._statistics[nodes, :, _MEAN] += fraction * shift
        self._statistics[nodes, :, _SD] = np.sqrt(within + fraction * (1 - fraction) * shift**2)

    def build_state_table(self, transformed: bool) -> pd.DataFrame:
        """Build the table of `STATISTICS` for each node, with NaN for a node that has no component."""
        statistics = self._statistics[:, _TRANSFORMED if transformed else _ORIGINAL].copy()
        scale = get_transform(None if transformed else self._transform).inverse
        varied = np.flatnonzero(self._is_mixed & (self._statistics[:, _TRANSFORMED, _SD] > 0))
        for start in range(0, len(varied), _NODE_BATCH_SIZE):
            nodes = varied[start : start + _NODE_BATCH_SIZE]
            quantiles = self._quantiles[nodes]
            median_and_bounds = np.column_stack([quantiles[:, _MEDIAN_INDEX], _find_shortest_intervals(quantiles)])
            statistics[nodes, STATISTICS.index("median") :] = scale(median_and_bounds)
        return pd.DataFrame(statistics, columns=list(STATISTICS))

    def build_phase_table(self) -> pd.DataFrame:
        """Build the table of phase probabilities, with one column per label."""
        return pd.DataFrame(self._phases).div(np.where(self.weight > 0, self.weight, np.nan), axis=0)


class PooledPosterior(NamedTuple):
    """The internal state of a `TreeSample`: a mixture for each node of `target`. `study` supplies the trait's scale."""

    study: Study
    target: SourceTree
    mixture: Mixture
