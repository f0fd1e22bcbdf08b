"""Multistart search for the global optimum.

The starts are optimized on the cheapest available objective. Their few distinct optima are refined on increasingly
accurate ones, and finally on the objective itself. Budgets are in steps and estimated seconds, never wall-clock time,
so machine load does not change the outcome. `benchmarks/reliability.py` measures how often this finds the best known
optimum.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError

from .local import maximize_from_points
from .objective import AGREEMENT_TOLERANCE, OptimizeResult, StoppingCriteria
from .starts import (
    Start,
    StartHints,
    StartResult,
    StartResults,
    build_guessed_starts,
    build_planned_starts,
    build_swapped_starts,
    draw_random_starts,
    rank_starts,
)
from .transformed_objective import TransformedObjective

_REFERENCE_SECONDS = 0.006  # For one likelihood with five phases on the mammals.
_LOCAL_SEARCH_SECONDS, _EXPLORATION_SECONDS = 0.6, 2.5  # For a likelihood that takes `_REFERENCE_SECONDS`.
_GRACE_FRACTION = 0.2  # Of a local search's seconds.
_TOLERANCE = 1e-3
_BATCH_SIZE = 8  # Starts.
_SCREENED_PER_START = 3
_MAX_BATCHES = 6
_REQUIRED_AGREEING = 4  # Starts at the best value, after which further ones seldom find a better.
_MAX_FINALISTS = 4
_APPROXIMATION_MARGIN = 2.5  # Log units. A cheaper objective seldom errs by more in the difference between two optima.
_FINAL_PRUNE_MARGIN = 0.5


@dataclass(eq=False)
class StartState:
    """One start and its current result."""

    origin: str
    result: OptimizeResult
    transformed: TransformedObjective  # The objective on which it was last optimized.
    evaluations: int
    duplicate_of: StartState | None = None
    """Another start that reached the same optimum, and is refined on behalf of both."""

    @property
    def representative(self) -> StartState:
        return self.duplicate_of.representative if self.duplicate_of else self


class Multistart:
    def __init__(self, transformed: TransformedObjective, method: str, seed: int) -> None:
        self._transformed, self._method, self._rng = transformed, method, np.random.default_rng(seed)
        self._size = len(transformed.coordinates.parameters)
        sample = replace(transformed, objective=transformed.objective.subsample())
        self._cheapest = sample.with_approximation()
        # In order of increasing accuracy. With no cheaper objective, the best local searches simply continue.
        self._refinement_stages = [transformed]
        if sample.objective is not transformed.objective and self._cheapest.approximation is not None:
            self._refinement_stages.insert(0, transformed.with_approximation())
        self._states: list[StartState] = []

    def _build_criteria(
        self, transformed: TransformedObjective, steps_per_parameter: int, prune_margin: float
    ) -> StoppingCriteria:
        """Build the stopping criteria. Expensive values get fewer steps, but the time budget grows with the tree."""
        seconds = _LOCAL_SEARCH_SECONDS * max(1.0, transformed.typical_seconds / _REFERENCE_SECONDS)
        evaluations = 20 + steps_per_parameter * self._size
        return StoppingCriteria(evaluations, _TOLERANCE, seconds, prune_margin, _GRACE_FRACTION * seconds)

    def _rank_states(self, transformed: TransformedObjective) -> list[StartState]:
        states = [state for state in self._states if state.transformed is transformed and state.duplicate_of is None]
        return sorted(states, key=lambda state: -state.result.value)

    def _run_starts(self, proposed: list[Start], count: int, known_value: float = math.inf) -> None:
        """Run `count` of the starts. One already at `known_value` is skipped, as it would not confirm that optimum."""
        ranked = rank_starts(self._cheapest, proposed)
        new_starts = [start for value, start in ranked if abs(value - known_value) > AGREEMENT_TOLERANCE][:count]
        if not new_starts:
            return
        points = np.array([start.point for start in new_starts])
        criteria = self._build_criteria(self._cheapest, 5, _APPROXIMATION_MARGIN)
        best = max((state.result.value for state in self._rank_states(self._cheapest)), default=-math.inf)
        runs = maximize_from_points(self._cheapest, points, self._method, criteria, best=best)
        for start, run in zip(new_starts, runs, strict=True):
            self._states.append(StartState(start.origin, run, self._cheapest, run.evaluations))

    def _draw_starts(self, origin: str, center: Floats, count: int) -> list[Start]:
        return draw_random_starts(origin, self._transformed.coordinates, center, _SCREENED_PER_START * count, self._rng)

    def _run_first_batch(self, proposed: list[Start], starts: int | None) -> None:
        objective, typical = self._transformed.objective, self._transformed.coordinates.typical
        origin_count = len({start.origin for start in proposed})
        if starts:
            count = starts
        elif self._cheapest.approximation is not None:
            count = origin_count + _BATCH_SIZE
        elif self._size >= 2 and objective.has_many_optima:
            count = max(min(2 * self._size, _BATCH_SIZE), origin_count + 1)
        else:
            count = min(1 + self._size, _BATCH_SIZE // 2)
        self._run_starts(proposed + self._draw_starts("random", typical, max(count - origin_count, 1)), count)
        if not self._states:
            self._run_starts(self._draw_starts("random", typical, count) or proposed, count)
        if not self._states:
            values = self._transformed.coordinates.to_values(proposed[0].point)
            objective.compute_log_likelihood(values)  # Raises its own error, if any.
            raise ModelError(
                f"The data are impossible under {objective.name} at every starting point. Check the fixed "
                "parameters, the root and the observed states, or give start=."
            )

    def _run_further_batches(self) -> None:
        """Run batches until enough starts agree. Optima often cluster, so alternate batches start near the best."""
        coordinates = self._transformed.coordinates
        required = _REQUIRED_AGREEING if self._transformed.objective.has_many_optima and self._size > 3 else 2
        for batch_index in range(_MAX_BATCHES if self._size >= 2 else 0):
            best = self._rank_states(self._cheapest)[0].result
            agreeing = sum(state.result.value > best.value - AGREEMENT_TOLERANCE for state in self._states)
            count = _BATCH_SIZE if batch_index % 2 else required
            mean_seconds = np.mean([state.result.seconds for state in self._states])
            if agreeing >= required or mean_seconds * (len(self._states) + count) > _EXPLORATION_SECONDS:
                return
            if batch_index % 2:
                self._run_starts(self._draw_starts("random", coordinates.typical, count), count)
            else:
                near = self._draw_starts("near a leader", best.point, count)
                self._run_starts(build_swapped_starts(coordinates, best.point) + near, count, best.value)

    def _select_finalists(self, transformed: TransformedObjective, min_value: float) -> list[StartState]:
        """Select one start for each of the best optima on `transformed`, and mark the others as its duplicates."""
        finalists: list[StartState] = []
        for state in self._rank_states(transformed):
            if finalists and state.result.value > finalists[-1].result.value - AGREEMENT_TOLERANCE:
                state.duplicate_of = finalists[-1]
            elif len(finalists) < _MAX_FINALISTS and state.result.value >= min_value:
                finalists.append(state)
        return finalists

    def _get_curvature(self, state: StartState) -> Floats | None:
        """Return the initial curvature. An approximation's is cheap to compute; a subsample's would be too low."""
        if state.transformed.objective is not self._transformed.objective:
            return None
        if state.transformed.approximation is None:
            return state.result.curvature
        return state.transformed.compute_initial_curvature(state.result.point)

    def _refine_finalists(self, finalists: list[StartState], transformed: TransformedObjective) -> None:
        prune_margin = _FINAL_PRUNE_MARGIN if transformed is self._transformed else _APPROXIMATION_MARGIN
        criteria = self._build_criteria(transformed, 10, prune_margin)
        points = np.array([state.result.point for state in finalists])
        curvatures = [self._get_curvature(state) for state in finalists]
        best = max((state.result.value for state in self._rank_states(transformed)), default=-math.inf)
        runs = maximize_from_points(transformed, points, self._method, criteria, curvatures, best)
        for state, run in zip(finalists, runs, strict=True):
            state.result, state.transformed = run, transformed
            state.evaluations += run.evaluations

    def _advance_stage(self, previous: TransformedObjective, transformed: TransformedObjective) -> None:
        min_value = self._rank_states(previous)[0].result.value - _APPROXIMATION_MARGIN
        self._refine_finalists(self._select_finalists(previous, min_value), transformed)
        # An approximation may have a spurious optimum, which caused the true one to be pruned.
        is_comparable = previous.objective is transformed.objective
        while is_comparable and (
            remaining := self._select_finalists(previous, self._rank_states(transformed)[0].result.value)
        ):
            self._refine_finalists(remaining, transformed)

    def _build_start_result(self, state: StartState) -> StartResult:
        """Return where `state` ended. Its value is NaN unless that was on the objective itself."""
        run, transformed = state.representative.result, state.representative.transformed
        is_exact = transformed.objective is self._transformed.objective and transformed.approximation is None
        value = run.value if is_exact else math.nan
        return StartResult(state.origin, run.point, value, run.finished, state.evaluations)

    def run_search(self, user_start: Mapping[str, float], hints: StartHints, starts: int | None) -> StartResults:
        """Return the result of each start. Only the likeliest guess of each origin is run."""
        coordinates = self._transformed.coordinates
        planned = build_planned_starts(coordinates, user_start, hints.nested)
        guesses = [*hints.guesses, *(hints.get_deferred() if starts else [])]
        self._run_first_batch(planned + build_guessed_starts(coordinates, guesses), starts)
        if not starts:
            self._run_further_batches()
            if deferred := hints.get_deferred():
                self._run_starts(build_guessed_starts(coordinates, deferred), len(deferred))
        for previous, transformed in pairwise([self._cheapest, *self._refinement_stages]):
            self._advance_stage(previous, transformed)
        best_index = self._states.index(self._rank_states(self._transformed)[0])
        return StartResults([self._build_start_result(state) for state in self._states], best_index)
