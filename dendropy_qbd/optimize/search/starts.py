"""Starting points for local searches, and their results."""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from .transformed_objective import Coordinates, TransformedObjective

_PERTURBATION = 0.7  # A factor of 2 in a rate, in alternating directions, to separate identical phases.
# Optima often have some rates near zero, so this fraction of random rates is 20 times smaller.
_SMALL_RATE_FRACTION, _SMALL_RATE_OFFSET = 0.25, 3.0
_MAX_SWAPS = 15  # All pairs of six rates.
_SCREENING_MARGIN = 1000.0  # Log units below the first start.


class StartPriority(IntEnum):
    """Lower values are tried first, whatever their likelihood."""

    USER = 0
    HINTED = 1
    TYPICAL = 2
    GUESSED = 3
    RANDOM = 4


class Start(NamedTuple):
    origin: str
    point: Floats
    priority: StartPriority


class Hint(NamedTuple):
    """Values near which an optimum may lie, such as the optimum of a nested model."""

    origin: str
    values: Floats


class StartHints(NamedTuple):
    nested: list[Hint]
    """The optima of nested models."""
    guesses: list[Hint]
    get_deferred: Callable[[], list[Hint]] = list
    """Returns the hints from a fit that another thread may still be computing."""


class StartResult(NamedTuple):
    origin: str
    point: Floats
    value: float
    finished: bool
    evaluations: int


class StartResults(NamedTuple):
    results: list[StartResult]
    best_index: int

    @property
    def best(self) -> StartResult:
        return self.results[self.best_index]

    def merge_results(self, others: list[StartResult]) -> StartResults:
        merged = self.results + others
        indices = [self.best_index, *range(len(self.results), len(merged))]
        return StartResults(merged, max(indices, key=lambda index: merged[index].value))

    def with_best(self, best: StartResult) -> StartResults:
        return self._replace(results=[best if result is self.best else result for result in self.results])


def _make_perturbed_start(coordinates: Coordinates, hint: Hint) -> Start:
    """Perturb `hint`: a nested optimum is a saddle between identical phases, or has zero gradient at a zero rate."""
    floor = np.where(coordinates.logarithmic, coordinates.typical - 1, -np.inf)
    point = np.maximum(coordinates.to_point(hint.values), floor)
    directions = (-1.0) ** np.arange(1, len(point) + 1)
    return Start(hint.origin, point + _PERTURBATION * directions, StartPriority.HINTED)


def build_planned_starts(coordinates: Coordinates, user_start: Mapping[str, float], hints: list[Hint]) -> list[Start]:
    """Return the user's start, points near the hints, and the typical point."""
    starts = []
    if user_start:
        starts.append(Start("given", coordinates.to_point(coordinates.complete_params(user_start)), StartPriority.USER))
    starts += [_make_perturbed_start(coordinates, hint) for hint in hints]
    return [*starts, Start("typical", coordinates.typical, StartPriority.TYPICAL)]


def build_guessed_starts(coordinates: Coordinates, guesses: Sequence[Hint]) -> list[Start]:
    return [Start(guess.origin, coordinates.to_point(guess.values), StartPriority.GUESSED) for guess in guesses]


def draw_random_starts(
    origin: str, coordinates: Coordinates, center: Floats, count: int, rng: np.random.Generator
) -> list[Start]:
    if not len(center):
        return []
    steps = rng.normal(size=(count, len(center)))
    small = coordinates.logarithmic & (rng.random(steps.shape) < _SMALL_RATE_FRACTION)
    steps[small] -= _SMALL_RATE_OFFSET
    return [Start(origin, center + step, StartPriority.RANDOM) for step in steps]


def build_swapped_starts(coordinates: Coordinates, center: Floats) -> list[Start]:
    """Return starts with two jump rates swapped. Nearly identical phases give optima that differ only in that."""
    rates = [index for index, parameter in enumerate(coordinates.parameters) if parameter.kind == "jump_rate"]
    starts = []
    for one, other in combinations(rates, 2):
        if abs(center[one] - center[other]) > _PERTURBATION:
            point = center.copy()
            point[[one, other]] = center[[other, one]]
            starts.append(Start("near a leader", point, StartPriority.RANDOM))
    return starts[:_MAX_SWAPS]


def rank_starts(transformed: TransformedObjective, proposed: list[Start]) -> list[tuple[float, Start]]:
    """Return the feasible starts with their values, by priority and then by value. One guess per origin is kept."""
    points = transformed.coordinates.clip_point(np.array([start.point for start in proposed]))
    starts = [start._replace(point=point) for start, point in zip(proposed, points, strict=True)]
    first = transformed.compute_value(points[0])
    others = transformed.compute_values(points[1:], first - _SCREENING_MARGIN) if len(points) > 1 else np.empty(0)
    scored = sorted(zip([first, *others], starts, strict=True), key=lambda pair: (pair[1].priority, -pair[0]))
    selected: list[tuple[float, Start]] = []
    for value, start in scored:
        has_same_origin = any(other.origin == start.origin for _, other in selected)
        if value > -math.inf and not (start.priority is StartPriority.GUESSED and has_same_origin):
            selected.append((value, start))
    return selected
