"""Scanning the whole range of each coordinate, for an objective that is cheap enough to locate every peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from .optimum import Settings
from .search.local import maximize_from_points
from .search.multistart import Multistart
from .search.objective import AGREEMENT_TOLERANCE, FLAT_CURVATURE, StoppingCriteria
from .search.starts import StartHints, StartResult, StartResults
from .search.transformed_objective import Coordinates, TransformedObjective

# In coordinates. A variance takes several units of its logarithm to pass from negligible to dominant, so no peak is
# much narrower than that. The other kinds represent a variance's square root or its exponent.
_INITIAL_STEP = 3.0
_INITIAL_STEP_BY_KIND = {"spread": 1.5, "decline": 1.3, "positive": 2.0}
_HALVINGS = 2
_PLATEAU_TOLERANCE = 0.02  # Log units. Steps that change less cross a plateau.
_REFINEMENT_MARGIN = 6.0  # Log units below the maximum. Lower down, only the steps next to a peak are halved.
_MIN_PROMINENCE = 1e-3  # Between two peaks.
_ROUNDING_TOLERANCE = 1e-10
_LINEAR_KINDS = ("value", "trend", "real")  # They shift a mean, in which the likelihood is unimodal.


class Peak(NamedTuple):
    position: float
    drop: float
    """The difference from the highest peak."""
    curvature: float


def list_scanned_axes(coordinates: Coordinates) -> list[int]:
    return [axis for axis, parameter in enumerate(coordinates.parameters) if parameter.kind not in _LINEAR_KINDS]


def _find_local_maxima(values: list[float]) -> list[int]:
    """Return the indices of the local maxima that are separated by dips of at least `_MIN_PROMINENCE`."""
    maxima, peak_index, lowest, rising = [], 0, -math.inf, True
    for index, value in enumerate(values):
        if not rising:
            lowest = min(lowest, value)
            peak_index, rising = index, value > lowest + _MIN_PROMINENCE
        elif value > values[peak_index] + _ROUNDING_TOLERANCE:
            peak_index = index
        elif value < values[peak_index] - _MIN_PROMINENCE:
            maxima.append(peak_index)
            lowest, rising = value, False
    return [*maxima, peak_index] if rising and values[peak_index] > -math.inf else maxima


def _select_midpoints(positions: list[float], values: list[float]) -> list[float]:
    """Return the midpoints of the steps that may contain a maximum."""
    maxima, threshold = _find_local_maxima(values), max(values) - _REFINEMENT_MARGIN
    return [
        (positions[left] + positions[left + 1]) / 2
        for left, (one, other) in enumerate(pairwise(values))
        if (left in maxima or left + 1 in maxima or max(one, other) > threshold)
        and not _is_plateau(values[max(left - 1, 0) : left + 3])
    ]


def _is_plateau(values: list[float]) -> bool:
    """Return whether a step and both its neighbors are flat. Two equal values alone may straddle a maximum."""
    return max(values) - min(values) < _PLATEAU_TOLERANCE


def _interpolate_peak(positions: list[float], values: list[float], peak_index: int) -> Peak:
    """Return the vertex of the parabola through three points, if it is concave enough."""
    drop = max(values) - values[peak_index]
    if 0 < peak_index < len(positions) - 1:
        a, b, c = positions[peak_index - 1 : peak_index + 2]
        left, middle, right = values[peak_index - 1 : peak_index + 2]
        left_slope, right_slope = (middle - left) / (b - a), (right - middle) / (c - b)
        curvature = 2 * (left_slope - right_slope) / (c - a)
        if FLAT_CURVATURE < curvature < math.inf:
            return Peak((a + b) / 2 + left_slope / curvature, drop, curvature)
    return Peak(positions[peak_index], drop, FLAT_CURVATURE)


def find_peaks(
    evaluate_line: Callable[[Floats], Floats], coordinates: Coordinates, axis: int, known_position: float | None = None
) -> list[Peak]:
    """Find the peaks along `axis`, highest first, except the one at `known_position`.

    `evaluate_line` may be offset by a constant.
    """
    lower, upper = float(coordinates.lower[axis]), float(coordinates.upper[axis])
    step = _INITIAL_STEP_BY_KIND.get(coordinates.parameters[axis].kind, _INITIAL_STEP)
    pending = np.linspace(lower, upper, max(math.ceil((upper - lower) / step), 1) + 1).tolist()
    if known_position is not None:
        pending.append(known_position)
    evaluated: dict[float, float] = {}
    for _ in range(_HALVINGS + 1):
        if pending:
            evaluated.update(zip(pending, evaluate_line(np.array(pending)).tolist(), strict=True))
        positions = sorted(evaluated)
        values = [evaluated[position] for position in positions]
        pending = _select_midpoints(positions, values)
    maxima = _find_local_maxima(values)
    if known_position is not None:
        index = positions.index(known_position)
        maxima = [peak_index for peak_index in maxima if not _is_same_peak(values, peak_index, index)]
    peaks = [_interpolate_peak(positions, values, peak_index) for peak_index in maxima]
    return sorted(peaks, key=lambda peak: peak.drop)


def _is_same_peak(values: list[float], peak_index: int, index: int) -> bool:
    return min(values[min(peak_index, index) : max(peak_index, index) + 1]) > values[peak_index] - _MIN_PROMINENCE


_STOPPING_CRITERIA = StoppingCriteria(evaluations=60, tolerance=1e-3, prune_margin=2.5)
_MAX_ROUNDS = 4
# In coordinates: the rates relative to the best ones, and the noise to its typical size.
_RATE_NOISE_OFFSETS = ((-2.0, 0.5), (-4.0, 1.3))


@dataclass(frozen=True)
class AxisScanner:
    transformed: TransformedObjective
    value_only: TransformedObjective
    """The same objective up to a constant, without gradients."""
    move_along_ridge: Callable[[Floats, Floats], Floats]
    """Takes values and rows that differ from them in one parameter, and moves the rows' rates along the ridge."""

    def _build_line(self, base_point: Floats, axis: int, positions: Floats) -> Floats:
        coordinates = self.transformed.coordinates
        points = np.tile(base_point, (len(positions), 1))
        points[:, axis] = positions
        if len(base_point) == 1 or coordinates.parameters[axis].kind in ("variance", "spread"):
            return points
        moved = self.move_along_ridge(coordinates.to_values(base_point), coordinates.to_values(points))
        return coordinates.to_point(moved)

    def _evaluate_line(self, base_point: Floats, axis: int, positions: Floats) -> Floats:
        return self.value_only.compute_values(self._build_line(base_point, axis, positions))

    def _maximize_from(
        self, points: Floats, method: str, best: float, curvatures: list[Floats] | None = None
    ) -> list[StartResult]:
        points = self.transformed.coordinates.clip_point(points)
        runs = maximize_from_points(self.transformed, points, method, _STOPPING_CRITERIA, curvatures, best)
        valid_runs = [run for run in runs if run.value > -math.inf]
        return [StartResult("scan", run.point, run.value, run.finished, run.evaluations) for run in valid_runs]

    def _search_single_axis(self, method: str) -> list[StartResult]:
        coordinates = self.transformed.coordinates
        peaks = find_peaks(partial(self._evaluate_line, coordinates.typical, 0), coordinates, 0)
        if not peaks:
            return []
        points, curvatures = [[peak.position] for peak in peaks], [np.array([[peak.curvature]]) for peak in peaks]
        return self._maximize_from(np.array(points), method, -math.inf, curvatures)

    def _search_other_peaks(self, best: StartResult, method: str) -> list[StartResult]:
        """Maximize from the other peaks on the axis-parallel lines through `best`."""
        coordinates, points = self.transformed.coordinates, []
        for axis in list_scanned_axes(coordinates):
            evaluate_line = partial(self._evaluate_line, best.point, axis)
            if peaks := find_peaks(evaluate_line, coordinates, axis, known_position=float(best.point[axis])):
                points.append(self._build_line(best.point, axis, np.array([peak.position for peak in peaks])))
        return self._maximize_from(np.vstack(points), method, best.value) if points else []

    def _search_noise_tradeoff(self, best: StartResult, method: str) -> list[StartResult]:
        """Search for a maximum with lower rates and more noise, which no axis-parallel line would cross."""
        coordinates = self.transformed.coordinates
        kinds = np.array([parameter.kind for parameter in coordinates.parameters], dtype=str)
        is_rate, is_noise = kinds == "variance", kinds == "spread"
        if not is_rate.any() or not is_noise.any():
            return []
        points = [np.where(is_noise, noise, best.point + rate * is_rate) for rate, noise in _RATE_NOISE_OFFSETS]
        return self._maximize_from(np.array(points), method, best.value)

    def _choose_start_count(self, settings: Settings, hints: StartHints) -> int | None:
        """Omit random starts where two scan lines cover a plane, or where the rate-noise offsets replace them."""
        kinds = [parameter.kind for parameter in self.transformed.coordinates.parameters]
        if settings.starts or settings.start or self.transformed.objective.has_many_optima:
            return settings.starts
        planned = 1 + len(hints.nested)
        if "spread" in kinds:  # One more start is the optimum with no noise.
            return planned + 1 if "variance" in kinds else None
        return planned if len(kinds) == 2 else None

    def run_search(self, settings: Settings, hints: StartHints, extra_start: Floats | None = None) -> StartResults:
        """Run the starts, including `extra_start`, and the scans. By default, a single parameter needs only a scan."""
        coordinates, method = self.transformed.coordinates, settings.method
        is_single_axis = len(coordinates.parameters) == len(list_scanned_axes(coordinates)) == 1
        if is_single_axis and not (settings.starts or settings.start) and (results := self._search_single_axis(method)):
            return StartResults(results, int(np.argmax([result.value for result in results])))
        multistart = Multistart(self.transformed, method, settings.seed)
        explored = multistart.run_search(settings.start, hints, self._choose_start_count(settings, hints))
        if extra_start is not None:
            explored = explored.merge_results(self._maximize_from(extra_start[None], method, explored.best.value))
        tradeoffs = self._search_noise_tradeoff(explored.best, method)
        min_value = explored.best.value + AGREEMENT_TOLERANCE
        explored = explored.merge_results([result for result in tradeoffs if result.value > min_value])
        for _ in range(_MAX_ROUNDS):
            previous_best = explored.best
            others = self._search_other_peaks(previous_best, method)
            explored = explored.merge_results([result for result in others if result.value > previous_best.value])
            if explored.best.value < previous_best.value + AGREEMENT_TOLERANCE:
                break
        return explored
