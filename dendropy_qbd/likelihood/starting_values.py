"""Data-driven starting values for hidden-phase models, and subsampling of large data sets for the search.

Each kind of local optimum observed in such models has a family of guesses, and the search takes the best of each
family. The families and their constants were chosen with `benchmarks/reliability.py`.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.parameter import Scales
from dendropy_qbd.models.phased import Phased, PhaseValues

type Guess = tuple[str, dict[str, float]]
"""The name of a family, and values for some of the parameters."""

type _Endpoints = dict[str, tuple[float, float] | float]  # One value, or those of the first and the last phase.
type _Family = Iterator[tuple[str, _Endpoints]]

_MIN_VALUES = 4
_MEDIAN_SQUARE = 0.455  # Of a standard normal.
_MIN_RELATIVE_RATE = 1e-3  # Of the rough fit of Brownian motion, for data with many ties.
_TAIL_FRACTION = 0.08  # The assumed fraction of the values in a rare phase.
_CLADE_COUNT = 2
_RELATIVE_ALPHAS = {"weak": (0.7, 2.0), "strong": (6.0, 20.0)}  # Alpha times the tree's height.
_OPTIMUM_DISTANCES = (3.0, 8.0)  # Standard deviations of the trait.
_FAST_RATE_FACTORS = (4.0, 20.0)
_SLOW_RATE_FACTORS = (30.0, 300.0)
_TREND_FACTORS = (1.0, 3.0, 8.0)  # Typical trends.
_DIFFUSION_FRACTIONS = (0.05, 0.4)  # Diffusion's fraction of the variance; switching contributes the rest.


class _GuessGenerator:
    def __init__(self, data: Data, scales: Scales) -> None:
        tree, nodes = data.tree, np.flatnonzero(data.known)
        self._data, self._scales = data, scales
        self._values = ((data.low + data.high) / 2)[nodes]
        self._distances = np.maximum(tree.compute_distances_to_next(nodes), _MIN_RELATIVE_RATE * scales.height)
        self._low_switch_rate = 2 / float(tree.length.sum())  # Two switches in the whole tree.
        self._high_switch_rate = 0.5 / data.mean_branch_length  # One on every other branch.
        medium_rate = (self._low_switch_rate * self._high_switch_rate) ** 0.5
        self._switch_rates = self._low_switch_rate, medium_rate, self._high_switch_rate

    def _estimate_sigma2(self, alpha: float = 0.0, group: Flags | None = None) -> float:
        """Estimate sigma2 from the differences between adjacent values in the same `group`."""
        variances = -np.expm1(-alpha * self._distances) / alpha if alpha else self._distances
        rates = np.diff(self._values) ** 2 / variances
        if group is not None and (group[1:] == group[:-1]).any():
            rates = rates[group[1:] == group[:-1]]
        return max(float(rates.mean()), _MIN_RELATIVE_RATE * self._scales.sigma2)

    def _find_best_split(self) -> Flags:
        """Return the mask of the upper group in the two-group split with the smallest within-group variance."""
        order, count = np.argsort(self._values), len(self._values)
        sizes = np.arange(1, count)
        between_variance = np.cumsum(self._values[order] - self._values.mean())[:-1] ** 2 / (sizes * (count - sizes))
        return np.argsort(order) > between_variance.argmax()

    def _iter_outlying_clades(self) -> Iterator[Flags]:
        """Yield the clades with the most extreme means, each after subtracting the means of the earlier ones."""
        tree, count = self._data.tree, len(self._values)
        known_before = np.concatenate([[0], self._data.known.cumsum()])
        first, stop = known_before[:-1], known_before[tree.subtree_end]
        is_proper = (stop > first) & (stop - first < count)
        first, stop = first[is_proper], stop[is_proper]
        residuals = self._values - self._values.mean()
        for _ in range(_CLADE_COUNT):
            sums = np.concatenate([[0.0], residuals.cumsum()])
            best = ((sums[stop] - sums[first]) ** 2 / ((stop - first) * (count - stop + first))).argmax()
            in_clade = (first[best] <= np.arange(count)) & (np.arange(count) < stop[best])
            yield in_clade
            residuals = residuals - np.where(in_clade, residuals[in_clade].mean(), residuals[~in_clade].mean())

    def _iter_splits(self) -> Iterator[tuple[str, Flags]]:
        ranks = np.argsort(np.argsort(self._values))
        tail = max(1, round(_TAIL_FRACTION * len(ranks)))
        yield "two groups", self._find_best_split()
        yield "low values", ranks < tail
        yield "high values", ranks >= len(ranks) - tail
        for number, in_clade in enumerate(self._iter_outlying_clades(), start=1):
            yield f"clade {number}", in_clade

    def iter_optimum_guesses(self) -> _Family:
        height, center, sd = self._scales.height, self._scales.center, self._scales.sd
        for (split, in_group), (strength, scaled_alphas) in product(self._iter_splits(), _RELATIVE_ALPHAS.items()):
            base_mean, group_mean = float(self._values[~in_group].mean()), float(self._values[in_group].mean())
            for scaled_alpha, switch in product(scaled_alphas, self._switch_rates[:2]):
                # A lineage that switched at half the tree's height has only partly converged to its optimum.
                theta = base_mean, base_mean - (group_mean - base_mean) / np.expm1(-scaled_alpha / 2)
                sigma2 = self._estimate_sigma2(scaled_alpha / height, in_group)
                guess: _Endpoints = {"sigma2": sigma2, "alpha": scaled_alpha / height, "theta": theta, "switch": switch}
                yield f"{split}, {strength} attraction", guess
        sides = ("low", -1), ("high", 1)
        for (side, sign), distance, scaled_alpha in product(sides, _OPTIMUM_DISTANCES, _RELATIVE_ALPHAS["weak"]):
            alpha = scaled_alpha / height
            guess = {"sigma2": self._estimate_sigma2(alpha), "alpha": alpha, "switch": self._low_switch_rate}
            yield f"far {side} optimum", guess | {"theta": (center, center + sign * distance * sd / scaled_alpha)}
        for (strength, scaled_alphas), fraction, switch in product(
            _RELATIVE_ALPHAS.items(), _DIFFUSION_FRACTIONS, self._switch_rates[1:]
        ):
            for alpha in np.array(scaled_alphas) / height:
                offset = sd * ((1 - fraction) * (1 + 2 * switch / alpha)) ** 0.5
                guess = {"sigma2": fraction * self._estimate_sigma2(alpha), "alpha": alpha, "switch": switch}
                yield f"much switching, {strength} attraction", guess | {"theta": (center - offset, center + offset)}

    def iter_rate_guesses(self) -> _Family:
        mean = self._scales.sigma2
        median = float(np.median(np.diff(self._values) ** 2 / self._distances)) / _MEDIAN_SQUARE
        base_rate = min(max(median, _MIN_RELATIVE_RATE * mean), mean)
        for frequency, switches in (("rare", self._switch_rates[:2]), ("frequent", self._switch_rates[2:])):
            for switch, fast_factor in product(switches, _FAST_RATE_FACTORS):
                yield f"{frequency} fast regime", {"sigma2": (base_rate / 2, fast_factor * mean / 2), "switch": switch}
            for switch, slow_factor in product(switches, _SLOW_RATE_FACTORS):
                yield f"{frequency} slow regime", {"sigma2": (mean / slow_factor, 1.5 * mean), "switch": switch}

    def iter_trend_guesses(self) -> _Family:
        sigma2, unit = self._estimate_sigma2(), self._scales.get_typical_size("trend")
        for (side, sign), factor in product((("falling", -1), ("rising", 1)), _TREND_FACTORS):
            trend = sign * factor * unit
            for switch in self._switch_rates[:2]:
                yield f"one regime {side}", {"sigma2": sigma2, "trend": (0.0, trend), "switch": switch}
                yield f"mostly {side}", {"sigma2": sigma2, "trend": (-trend / 3, trend), "switch": switch}
            yield f"all {side}", {"sigma2": sigma2, "trend": (trend / 3, trend), "switch": self._switch_rates[1]}
        for fraction, switch in product(_DIFFUSION_FRACTIONS, (*self._switch_rates[1:], 4 * self._high_switch_rate)):
            trend = ((1 - fraction) * sigma2 * (switch + 1 / self._scales.height)) ** 0.5
            family = "much switching" if switch >= self._high_switch_rate else "opposite trends"
            yield family, {"sigma2": fraction * sigma2, "trend": (-trend, trend), "switch": switch}


def _pack_guess(model: Phased, typical: PhaseValues, endpoints: _Endpoints) -> dict[str, float]:
    """Convert `endpoints` to parameters, interpolating between the first and the last phase."""
    count = len(typical.within)
    shared, per_phase = dict(typical.shared), dict(typical.per_phase)
    for name in endpoints.keys() & shared.keys():
        shared[name] = np.array([np.mean(endpoints[name])])
    for name in endpoints.keys() & per_phase.keys():
        space_values = np.geomspace if name == "sigma2" else np.linspace
        first, last = np.broadcast_to(endpoints[name], 2)
        per_phase[name] = space_values(first, last, count)
    switch_rates: Floats = np.full((count, count), endpoints["switch"]) / (count - 1)
    values = model.pack(PhaseValues(shared, per_phase, switch_rates))
    return {parameter.name: float(value) for parameter, value in zip(model.parameters, values, strict=True)}


def generate_phase_guesses(model: Model, data: Data, scales: Scales) -> list[Guess]:
    """Return starting values for a built-in hidden-phase model, and an empty list for any other."""
    if not isinstance(model, Phased) or data.known.sum() < _MIN_VALUES:
        return []
    sizes = [scales.center if p.kind == "value" else scales.get_typical_size(p.kind) for p in model.parameters]
    typical, generator = model.unpack(np.array(sizes)), _GuessGenerator(data, scales)
    families = {
        "theta": generator.iter_optimum_guesses,
        "sigma2": generator.iter_rate_guesses,
        "trend": generator.iter_trend_guesses,
    }
    guesses = (guess for name, generate in families.items() if name in typical.per_phase for guess in generate())
    return [(family, _pack_guess(model, typical, endpoints)) for family, endpoints in guesses]


# Enough values to locate the optima, in runs long enough to contain whole clades.
_SAMPLE_SIZE = 600
_RUN_LENGTH = 30


def subsample_clades(data: Data) -> Data:
    """Subsample a large tree by whole clades, which keeps the short branches that determine rates."""
    count = data.known.sum()
    if count < 2 * _SAMPLE_SIZE:
        return data
    run_index = data.known.cumsum() // _RUN_LENGTH
    return data.select_nodes(run_index % (count // _SAMPLE_SIZE) == 0)


# The local optima of QBD4 differ in which of its five phases are slow.
_SLOW_FACTOR = 1 / 40
_RATE_PATTERNS = {
    "slow ends and rest": (_SLOW_FACTOR, 1, _SLOW_FACTOR, 1, _SLOW_FACTOR),
    "slow rest": (1, 1, _SLOW_FACTOR, 1, 1),
    "fast ends": (1, _SLOW_FACTOR, _SLOW_FACTOR, _SLOW_FACTOR, 1),
    "slow ends": (_SLOW_FACTOR, 1, 1, 1, _SLOW_FACTOR),
    "slow fall and rest": (1, 1, 2 * _SLOW_FACTOR, 1, 6 * _SLOW_FACTOR),
    "slow rise and rest": (6 * _SLOW_FACTOR, 1, 2 * _SLOW_FACTOR, 1, 1),
}
# Of the typical rate. Phases that persist need fewer jumps for the same variance.
_QBD4_RATE_FACTORS = (0.05, 0.15, 0.5, 1.5)
_BETA_VALUES = (0.05, 0.5, 0.95)


def generate_qbd4_guesses(scales: Scales) -> list[Guess]:
    guesses = []
    for (family, pattern), factor, beta in product(_RATE_PATTERNS.items(), _QBD4_RATE_FACTORS, _BETA_VALUES):
        fast_rate = factor * scales.get_typical_size("jump_rate")
        rates = {f"r{number}": fast_rate * relative_rate for number, relative_rate in enumerate(pattern, start=1)}
        guesses.append((family, {"beta": beta, **rates}))
    return guesses
