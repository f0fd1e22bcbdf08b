"""Tied sister tips, which make the likelihood unbounded at rate 0, and inference of the rounding step.

The step is inferred from the values alone, on whichever scale they were recorded.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints, expit
from dendropy_qbd._utils.flat_tree import FlatTree

_MAX_EXPONENT = 30.0  # Larger values are not treated as logarithms.
_SIGNIFICANT_DIGITS = 12  # Those that survive a logarithm and its inverse.
_WINDOW_RADIUS = 3  # The neighbors' last digits show whether 100 was rounded to 100, to 10 or to 1.
_MIN_STEP_TO_TOLERANCE = 20.0  # With a smaller step, any number would be a multiple of it.
_LATTICE_TOLERANCE = 0.02  # As a fraction of a step.
_MIN_SPACING_COUNT, _MAX_SPACING_STEPS = 2, 200
_HEAPING_RATIO = 2.5  # Last digits this much coarser than the lattice indicate coarser recording.
_MIN_COARSENING_RATIO = 5.0  # A few values fit some step on any scale.
_MIN_RELATIVE_STEP = 0.01  # Relative to the spacing of the values. Finer rounding would not cause ties.

_Scale = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]
_RECORDING_SCALES: list[_Scale] = [
    (np.exp, np.exp),
    (lambda y: 10.0**y, lambda y: math.log(10) * 10.0**y),
    (np.exp2, lambda y: math.log(2) * np.exp2(y)),
    (np.square, lambda y: 2 * np.abs(y)),
    (expit, lambda y: expit(y) * expit(-y)),
]
"""The candidate inverse transforms, each with its derivative."""


def _find_last_digit_units(values: Floats, tolerance: Floats) -> Floats:
    """Return the largest power of ten, below the leading digit, that divides each value, or 0 if there is none."""
    magnitude = np.abs(values)
    leading_exponent = np.floor(np.log10(np.where(magnitude > 0, magnitude, magnitude.max())) + 1e-9)
    units = np.zeros(len(values))
    for digit in range(_SIGNIFICANT_DIGITS, -1, -1):
        unit = 10.0 ** (leading_exponent - digit)
        is_multiple = np.abs(values - unit * np.round(values / unit)) <= tolerance
        is_plausible = (digit > 0) | (unit <= 1)
        units = np.where(is_multiple & is_plausible & (unit > _MIN_STEP_TO_TOLERANCE * tolerance), unit, units)
    return units


def _find_lattice_step(values: Floats) -> float:
    """Return the smallest spacing of `values` if all spacings are multiples of it (such as 0.25), and otherwise 0."""
    spacings = np.diff(np.unique(values))
    if len(spacings) < _MIN_SPACING_COUNT:
        return 0.0
    steps = spacings / spacings.min()
    steps = steps[steps < _MAX_SPACING_STEPS]
    is_lattice = len(steps) > len(spacings) / 2 and np.abs(steps - steps.round()).max() < _LATTICE_TOLERANCE
    return float(spacings.min()) if is_lattice else 0.0


def _get_windows(numbers: Floats) -> Floats:
    """Return a sliding window centered on each number."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(numbers, _WINDOW_RADIUS, "reflect"), 2 * _WINDOW_RADIUS + 1)


def _estimate_steps_on_scale(recorded: Floats, tolerance: Floats) -> Floats:
    digit_steps = np.median(_get_windows(_find_last_digit_units(recorded, tolerance)), axis=1)
    lattice = _find_lattice_step(recorded)
    return np.where(digit_steps > _HEAPING_RATIO * lattice, digit_steps, lattice)


def estimate_rounding_steps(values: Floats) -> Floats:
    """Estimate each value's rounding step, on the scale of `values`. At least two values must differ."""
    order = np.argsort(values)
    ordered = values[order]
    tolerance = np.full(len(values), 10.0**-_SIGNIFICANT_DIGITS * np.abs(values).max())
    coarsest = _estimate_steps_on_scale(ordered, tolerance)
    if np.abs(values).max() < _MAX_EXPONENT:
        # Logs' precision in a file.
        print_precision = max(float(np.quantile(_find_last_digit_units(ordered, tolerance), 0.25)), tolerance[0])
        for inverse, compute_derivative in _RECORDING_SCALES:
            derivative = np.maximum(compute_derivative(ordered), tolerance)
            recorded = _estimate_steps_on_scale(inverse(ordered), derivative * print_precision) / derivative
            if np.median(recorded) > _MIN_COARSENING_RATIO * np.median(coarsest):
                coarsest = recorded
    distinct, index = np.unique(ordered, return_inverse=True)
    spacings = np.diff(distinct)
    min_spacing = _get_windows(np.append(spacings, spacings[-1])).min(axis=1)[index]
    steps = np.empty(len(values))
    steps[order] = np.where(coarsest > _MIN_RELATIVE_STEP * min_spacing, coarsest.clip(max=np.ptp(values)), min_spacing)
    return steps


_UNIFORM_SD = 1 / math.sqrt(12)


class Ties(NamedTuple):
    """Each array has an entry for each tie."""

    pairs: Ints
    distance: Floats
    """The path length between the two nodes."""
    rounding_sd: Floats
    """The standard error that the rounding of their value implies."""

    @property
    def min_noise_sd(self) -> float:
        """The geometric mean of `rounding_sd`. With less noise, the ties inflate the likelihood on average."""
        return float(np.exp(np.log(self.rounding_sd).mean())) if len(self.rounding_sd) else 0.0

    def compute_log_likelihood_gain(self, slow_rate: float, fast_rate: float, error: float) -> float:
        """Compute the log-likelihood that `slow_rate` gains from the ties because rounding error is ignored."""
        is_distant = self.distance > 0
        error_variance = 2 * error**2
        missing_variance = np.maximum(2 * self.rounding_sd[is_distant] ** 2 - error_variance, 0.0)
        with np.errstate(divide="ignore"):
            slow_gain, fast_gain = (
                np.log1p(missing_variance / (rate * self.distance[is_distant] + error_variance))
                for rate in (slow_rate, fast_rate)
            )
        return float((slow_gain - fast_gain).sum()) / 2


_NO_TIES = Ties(np.empty((0, 2), dtype=np.int64), np.empty(0), np.empty(0))


def _find_branching_ancestors(tree: FlatTree, observed: Flags) -> Ints:
    """Return each node's nearest ancestor that is observed, or at which another observed lineage joins."""
    has_observed_descendant = tree.mark_ancestors(observed)
    lineage_counts = np.bincount(tree.parent[1:][has_observed_descendant[1:]], minlength=len(tree))
    is_branching = (lineage_counts + observed > 1).tolist()
    fork, anchor = [0] * len(tree), tree.anchor.tolist()
    for node, parent in enumerate(tree.parent.tolist()[1:], start=1):
        fork[node] = anchor[parent] if is_branching[parent] else fork[parent]
    return np.array(fork)


def find_ties(tree: FlatTree, values: Floats, without_error: Flags) -> Ties:
    """Find equal values among sisters, ignoring tips with no value. An observed ancestor may tie with its child."""
    nodes = np.flatnonzero(without_error)
    if not 1 < len(np.unique(values[nodes])) < len(nodes):
        return _NO_TIES
    fork = _find_branching_ancestors(tree, ~np.isnan(values))
    first_seen: dict[tuple[int, float], int] = {}
    matches = []
    for node in nodes.tolist():
        ancestors = dict.fromkeys((int(tree.anchor[node]), int(fork[node])))
        earlier = [(first_seen.setdefault((point, values[node]), node), point) for point in ancestors]
        matches += [(other, node, point) for other, point in earlier if other != node][:1]
    if not matches:
        return _NO_TIES
    first, second, ancestor = np.array(matches).T
    distance = tree.depth[first] + tree.depth[second] - 2 * tree.depth[ancestor]
    distance[tree.anchor[first] == tree.anchor[second]] = 0.0
    steps = estimate_rounding_steps(values[nodes])[np.searchsorted(nodes, second)]
    return Ties(np.column_stack([first, second]), distance, _UNIFORM_SD * steps)
