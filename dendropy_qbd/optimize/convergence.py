"""Convergence diagnostics for the result of a search.

These include likelihoods that are unbounded as a rate tends to zero, and bounded ones that tied values inflate.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.notes.artefacts import TIES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.search import NOT_CONVERGED, PLATEAU, UNBOUNDED, UNCONFIRMED
from dendropy_qbd.likelihood.base.problem import Searchable
from dendropy_qbd.models.parameter import Role

from .optimum import Optimum, StartRecord
from .parameter_diagnosis import (
    INTERVAL_DROP_95,
    NestedGains,
    SearchOutcome,
    diagnose_parameters,
    find_unidentifiable_parameters,
    has_similar_regimes,
)
from .search.objective import AGREEMENT_TOLERANCE
from .search.refinement import RefinementResult
from .search.transformed_objective import TransformedObjective

# With respect to the log of a rate. Each value that is fitted exactly adds -1/2; a bounded likelihood gives 0.
_UNBOUNDED_GRADIENT = -0.25


def _count_ties_in_regime(problem: Searchable, values: Floats, regime: str | None) -> int:
    """Count the tied pairs at a positive distance whose observed states allow `regime`."""
    ties = problem.find_ties(values)
    pairs = ties.pairs[ties.distance > 0].tolist()
    return sum(all(regime in problem.observed_regimes.get(node, [regime]) for node in pair) for pair in pairs)


def _get_reference_rate(problem: Searchable, values: Floats) -> float:
    """Return the rate relative to which other rates count as slow.

    With jumps, or hidden regimes that share one rate, change need not be diffusion, so the typical rate is a minimum.
    """
    rates = values[problem.get_role_mask(Role.RATE)]
    if len(rates) == 1 and (problem.infers_regimes or problem.has_jumps):
        return max(float(rates[0]), problem.scales.sigma2)
    return float(rates.max(initial=0.0))


def is_unbounded(problem: Searchable, values: Floats, at_limit: Collection[str]) -> bool:
    """Return whether the search ended at a singularity. A grid or noise bounds the likelihood."""
    rates = problem.get_role_mask(Role.RATE)
    vanishing = rates & np.isin(problem.names, list(at_limit)) & (values < _get_reference_rate(problem, values))
    has_error_variance = problem.grid is not None or values[problem.get_role_mask(Role.NOISE)].any()
    if has_error_variance or not vanishing.any():
        return False
    if problem.painting is not None:  # The rate gets so near to 0 that the gradient is decisive.
        _, gradient = problem.compute_value_and_gradient(values, vanishing)
        return gradient is not None and bool((gradient * values[vanishing] < _UNBOUNDED_GRADIENT).any())
    regimes = [problem.parameters[index].regime for index in np.flatnonzero(vanishing)]
    return any(_count_ties_in_regime(problem, values, regime) for regime in regimes)


def estimate_tie_bias(problem: Searchable, values: Floats) -> float:
    """Estimate the log-likelihood that a slow hidden regime gains by treating rounded, tied values as exact."""
    rates = values[problem.get_role_mask(Role.RATE)]
    reference_rate = _get_reference_rate(problem, values)
    if problem.painting is not None or not 0 < rates.min(initial=reference_rate) < reference_rate:
        return 0.0
    noise = float(values[problem.get_role_mask(Role.NOISE)].sum())
    if noise and noise >= problem.min_noise * (1 - 1e-6):
        return 0.0
    grid_sd = problem.grid.width / 12**0.5 if problem.grid else 0.0
    ties = problem.find_ties(values)
    return ties.compute_log_likelihood_gain(rates.min(), reference_rate, float(np.hypot(noise, grid_sd)))


def create_ties_note(problem: Searchable, bias: float) -> Note:
    return TIES(pairs=len(problem.data.ties.pairs), gain=bias, has_noise=problem.data.estimates_error)


_BRANCH_STRETCH_FACTOR = 4
_STRONG_ALPHA = 10.0  # Alpha times tree height. Above this, a ridge is too narrow for a reliable curvature.
_INSTANTANEOUS_ALPHA = 1000.0
_STARTS_IN_ONE_DIMENSION = 2


def _is_on_plateau(problem: Searchable, transformed: TransformedObjective, values: Floats, value: float) -> bool:
    """Return whether much longer branches give the same likelihood. A driver would distinguish the two trees."""
    if problem.data.driver is not None:
        return False
    tree = FlatTree(problem.data.tree.parent, _BRANCH_STRETCH_FACTOR * problem.data.tree.length)
    stretched = replace(transformed, objective=problem.with_data(replace(problem.data, tree=tree)))
    stretched_value, _ = stretched.evaluate_parameters(values, early_exit_threshold=value - 1)
    return abs(stretched_value - value) < AGREEMENT_TOLERANCE


def _is_reversion_instantaneous(outcome: SearchOutcome) -> bool:
    """Return whether alpha, with a single optimum, is at its upper limit. Tiny branches may then mask the plateau."""
    alpha_mask, optima = map(outcome.problem.get_role_mask, (Role.MEAN_REVERSION, Role.OPTIMUM))
    is_instantaneous = outcome.at_upper[alpha_mask] & (outcome.scaled_alphas > _INSTANTANEOUS_ALPHA)
    return bool(alpha_mask.sum() == 1 and is_instantaneous.all() and optima.sum() == 1)


def _check_optimum_confirmed(outcome: SearchOutcome, start_records: list[StartRecord]) -> Note | None:
    """Return a note if only one start reached the best value. Starts that ended lower are no evidence against it."""
    is_simple = outcome.problem.supports_scan or len(start_records) <= _STARTS_IN_ONE_DIMENSION
    is_single_start_enough = is_simple and not outcome.problem.has_many_optima
    if is_single_start_enough or outcome.free.sum() < 2 or sum(bool(record["agrees"]) for record in start_records) > 1:
        return None
    return UNCONFIRMED(starts=max(20, 2 * len(start_records)))


def diagnose_optimum(
    problem: Searchable,
    transformed: TransformedObjective,
    values: Floats,
    value: float,
    refined: RefinementResult,
    start_records: list[StartRecord],
    gains: NestedGains,
) -> Optimum:
    """Return the optimum with all its diagnostic notes. The reason for non-convergence, if any, comes first."""
    free, sides = transformed.coordinates.free, np.zeros(len(values))
    sides[free] = transformed.coordinates.find_limit_sides(refined.point)
    at_limit, is_flat = sides != 0, np.zeros_like(free)
    is_flat[free] = refined.flat
    outcome = SearchOutcome(problem, values, free, is_flat, sides < 0, sides > 0, gains)
    alpha_mask = problem.get_role_mask(Role.MEAN_REVERSION) & free
    has_strong_alpha = (values[alpha_mask] * problem.scales.height > _STRONG_ALPHA).any()
    may_be_plateau = outcome.undetermined.any() or has_strong_alpha
    plateau = bool(may_be_plateau and _is_on_plateau(problem, transformed, values, value))
    plateau = plateau or _is_reversion_instantaneous(outcome)
    unbounded = is_unbounded(problem, values, problem.select_names(at_limit))
    notes = [PLATEAU()] if plateau else []
    if unbounded:
        notes.append(UNBOUNDED(pairs=len(problem.data.ties.pairs)))
    if refined.remaining_gain > AGREEMENT_TOLERANCE:
        notes.append(NOT_CONVERGED())
    converged = not notes

    unidentifiable = find_unidentifiable_parameters(problem, values, free)
    flat = outcome.flat | np.isin(problem.names, [name for finding in unidentifiable for name in finding.names])
    flat |= outcome.get_redundant_mask(Role.JUMP_RATE) | outcome.get_redundant_mask(Role.OUTLIER_FRACTION)
    if outcome.regime_gain < INTERVAL_DROP_95 and not has_similar_regimes(outcome):
        flat |= outcome.regime_mask & free
    if plateau:  # That note accounts for every rate.
        flat |= alpha_mask | (problem.get_role_mask(Role.RATE) & free)
    elif not unbounded:
        notes += diagnose_parameters(outcome, unidentifiable)
        if note := _check_optimum_confirmed(outcome, start_records):
            notes.append(note)
    names_at_limit, flat_names = problem.select_names(at_limit), problem.select_names(flat & ~at_limit)
    return Optimum(values, value, converged, names_at_limit, flat_names, tuple(notes), start_records)
