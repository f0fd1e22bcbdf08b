"""Diagnosis of parameters that are flat, at a search limit, or unidentifiable on a tree of this shape.

Bounds may give the likelihood some curvature even in the last case.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.notes import estimates
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.likelihood.base.problem import Searchable
from dendropy_qbd.models.parameter import DOMAINS, Role

INTERVAL_DROP_95 = 1.92
"""The drop in log-likelihood from the maximum to the ends of a 95% interval."""

_SIMILARITY_TOLERANCE = 0.05  # Relative to the rate, or to the typical size of an optimum or a trend.
_NEGLIGIBLE_ALPHA = 0.01  # Alpha times tree height: a half-life of 70 tree heights.
_WEAK_ALPHA = 0.1  # Where an optimum reaches the limit of the search, alpha stops short of zero.
_NEGLIGIBLE_NOISE = 0.01  # Of the trait's standard deviation.
NEARLY_NEUTRAL = 1e-3
_SIZE_ROLES = {Role.JUMP_RATE: Role.JUMP_SIZE, Role.OUTLIER_FRACTION: Role.OUTLIER_SIZE}
_FAST_SWITCHING = 30.0  # Switches per tree height.
_AGE_TOLERANCE = 1e-3  # Relative to tree height. Files round their branch lengths.
# Above this alpha times tree height, a free root's whole range moves theta by less than half the trait's sd.
_MAX_CONFOUNDED_ALPHA = 2.0


class Finding(NamedTuple):
    """Diagnosed parameters, and the note that explains them if a warning is needed."""

    names: tuple[str, ...]
    note: Note | None


def _has_equal_ages(data: Data) -> bool:
    depths = data.tree.depth[data.known]
    return bool(len(depths) and np.ptp(depths) <= _AGE_TOLERANCE * depths.max())


def _is_star_tree(data: Data) -> bool:
    """Return whether no two observed nodes share any history below the root."""
    tree = data.tree
    if not data.known[1:].any():
        return False
    shared = tree.compute_mrca_depths(np.flatnonzero(data.known))
    return bool((shared <= _AGE_TOLERANCE * tree.depth.max()).all())


def _check_trend(problem: Searchable, free: Flags) -> Finding | None:
    trends = problem.get_role_mask(Role.TREND)
    if not trends.any() or not free[trends].all() or problem.root.is_user_specified:
        return None
    names = problem.select_names(trends)
    return Finding(names, estimates.UNIDENTIFIABLE_TREND(names=names))


def _check_optimum(problem: Searchable, values: Floats, free: Flags) -> Finding | None:
    optima, alpha_mask = problem.get_role_mask(Role.OPTIMUM), problem.get_role_mask(Role.MEAN_REVERSION)
    if not (optima.any() and alpha_mask.any() and free[optima].all() and problem.root.is_free):
        return None
    scaled_alpha = float(values[alpha_mask].max()) * problem.scales.height
    if scaled_alpha > _MAX_CONFOUNDED_ALPHA:
        return None
    names = problem.select_names(optima)
    return Finding(names, estimates.OPTIMUM_OR_ROOT(names=names, remains=math.exp(-scaled_alpha)))


def _check_star_tree(problem: Searchable, free: Flags) -> Finding | None:
    rates = problem.get_role_mask(Role.RATE) & free
    confounded = problem.get_role_mask(Role.NOISE, Role.MEAN_REVERSION, Role.RESCALING) & free
    if not (rates.any() and confounded.any() and _is_star_tree(problem.data)):
        return None
    names = problem.select_names(rates | confounded)
    return Finding(names, estimates.STAR_TREE(names=names))


def find_unidentifiable_parameters(problem: Searchable, values: Floats, free: Flags) -> list[Finding]:
    """Find the unidentifiable `free` parameters. Observations of different ages identify all of them."""
    if not _has_equal_ages(problem.data):
        return []
    findings = _check_trend(problem, free), _check_optimum(problem, values, free), _check_star_tree(problem, free)
    return [finding for finding in findings if finding]


class NestedGains(NamedTuple):
    """The log-likelihood gains of a fit over its nested models."""

    by_role: Mapping[Role, float]
    """The gain over the best nested model with no switches, jumps or outliers. Infinite if there is none."""
    has_outlier_substitute: bool


class SearchOutcome(NamedTuple):
    """Where a search ended. Each array has an entry for every parameter."""

    problem: Searchable
    values: Floats
    free: Flags
    flat: Flags
    at_lower: Flags
    at_upper: Flags
    gains: NestedGains

    @property
    def regime_gain(self) -> float:
        """The log-likelihood gain over a single regime."""
        return self.gains.by_role[Role.SWITCH]

    def get_redundant_mask(self, frequency_role: Role) -> Flags:
        """Return the mask of the jump or outlier parameters, if the model fits about as well without them."""
        mask = self.problem.get_role_mask(frequency_role, _SIZE_ROLES[frequency_role])
        return mask & self.free & (self.gains.by_role[frequency_role] < INTERVAL_DROP_95)

    @property
    def scaled_alphas(self) -> Floats:
        """Each mean-reversion parameter times the tree's height."""
        return self.values[self.problem.get_role_mask(Role.MEAN_REVERSION)] * self.problem.scales.height

    @property
    def undetermined(self) -> Flags:
        return self.flat | self.at_lower | self.at_upper

    @property
    def switch_mask(self) -> Flags:
        return self.problem.get_role_mask(Role.SWITCH)

    @property
    def regime_mask(self) -> Flags:
        """The mask of the parameters that a single regime would not need."""
        return self.switch_mask | [parameter.regime is not None for parameter in self.problem.parameters]

    def get_phase_mask(self, label: int | str) -> Flags:
        """Return the mask of the parameters that are specific to the phase `label`."""
        return np.array([parameter.regime == str(label) for parameter in self.problem.parameters], dtype=bool)


def _diagnose_zero_alpha(outcome: SearchOutcome) -> Finding | None:
    problem = outcome.problem
    alpha_mask, slopes = problem.get_role_mask(Role.MEAN_REVERSION), problem.get_role_mask(Role.SLOPE)
    if not (alpha_mask & outcome.undetermined).any() or outcome.scaled_alphas.max() > _NEGLIGIBLE_ALPHA:
        return None
    names = problem.select_names(alpha_mask | problem.get_role_mask(Role.OPTIMUM) | slopes)
    return Finding(names, estimates.NO_MEAN_REVERSION(has_driver=bool(slopes.any())))


def _diagnose_neutral_rescaling(outcome: SearchOutcome) -> Finding | None:
    """Diagnose early burst and Pagel's models at the boundary where they leave the tree unchanged."""
    problem = outcome.problem
    is_fraction = np.array([parameter.kind == "probability" for parameter in problem.parameters])
    is_decline = np.array([parameter.kind == "decline" for parameter in problem.parameters])
    at_boundary = (is_fraction & (outcome.values > 1 - NEARLY_NEUTRAL)) | (is_decline & outcome.at_upper)
    neutral = problem.get_role_mask(Role.RESCALING) & at_boundary
    if not (neutral & outcome.undetermined).any():
        return None
    names = problem.select_names(neutral)
    return Finding(names, estimates.NO_RESCALING(names=names))


def _diagnose_zero_regime_alphas(outcome: SearchOutcome) -> Finding | None:
    """Diagnose regimes where only alpha times the distance to theta matters, a ridge that leads to a search limit."""
    problem = outcome.problem
    alpha_mask, optima = problem.get_role_mask(Role.MEAN_REVERSION), problem.get_role_mask(Role.OPTIMUM)
    if alpha_mask.sum() < 2 or alpha_mask.sum() != optima.sum():
        return None
    weak = outcome.free[alpha_mask] & (outcome.scaled_alphas < _WEAK_ALPHA)
    labels = tuple(str(problem.phase_labels[index]) for index in np.flatnonzero(weak & outcome.undetermined[optima]))
    if not labels:
        return None
    phase_mask = np.any([outcome.get_phase_mask(label) for label in labels], axis=0)
    note = estimates.NO_MEAN_REVERSION_IN_REGIMES(regimes=labels, names=problem.select_names(phase_mask & optima))
    return Finding(problem.select_names(phase_mask & (alpha_mask | optima)), note)


def _diagnose_painted_optima(outcome: SearchOutcome, explained: set[str]) -> Finding | None:
    optima = outcome.problem.select_names(outcome.problem.get_role_mask(Role.OPTIMUM) & outcome.flat)
    names = tuple(name for name in optima if name not in explained)
    if not names or outcome.problem.painting is None:
        return None
    return Finding(names, estimates.FLAT_OPTIMA(names=names))


def _diagnose_zero_noise(outcome: SearchOutcome) -> Finding | None:
    problem, scales = outcome.problem, outcome.problem.scales
    noise = problem.get_role_mask(Role.NOISE) & outcome.undetermined
    # Noise from rounding alone, or error from outliers alone, is a valid estimate and needs no note.
    if problem.data.has_outliers or (problem.min_noise and (noise & outcome.at_lower).any()):
        return Finding(problem.select_names(noise), None)
    if not noise.any() or outcome.values[noise].max() > max(_NEGLIGIBLE_NOISE * scales.sd, scales.width):
        return None
    return Finding(problem.select_names(noise), estimates.NO_NOISE())


def _diagnose_jumps(outcome: SearchOutcome) -> Finding | None:
    if names := outcome.problem.select_names(outcome.get_redundant_mask(Role.JUMP_RATE)):
        return Finding(names, estimates.NO_JUMPS())
    names = outcome.problem.select_names(outcome.problem.get_role_mask(Role.RATE) & outcome.at_lower)
    return Finding(names, estimates.ONLY_JUMPS()) if names and outcome.problem.has_jumps else None


def _diagnose_outliers(outcome: SearchOutcome) -> Finding | None:
    redundant = outcome.get_redundant_mask(Role.OUTLIER_FRACTION)
    if outcome.gains.has_outlier_substitute:  # Separate notes would advise dropping both.
        either = redundant | outcome.get_redundant_mask(Role.JUMP_RATE) | outcome.regime_mask
        return Finding(outcome.problem.select_names(either), estimates.CONFOUNDED_OUTLIERS())
    if names := outcome.problem.select_names(redundant):
        return Finding(names, estimates.NO_OUTLIERS())
    names = outcome.problem.select_names(outcome.problem.get_role_mask(Role.OUTLIER_FRACTION) & outcome.at_upper)
    return Finding(names, estimates.MANY_OUTLIERS()) if names else None


def _has_similar_values(outcome: SearchOutcome, one: Flags, other: Flags) -> bool:
    if not one.any() or one.sum() != other.sum() or not outcome.free[one | other].any():
        return False
    kinds = [outcome.problem.parameters[index].kind for index in np.flatnonzero(one)]
    for kind, first, second in zip(kinds, outcome.values[one], outcome.values[other], strict=True):
        size = max(first, second) if kind == "variance" else outcome.problem.scales.get_typical_size(kind)
        if abs(first - second) > _SIMILARITY_TOLERANCE * size:
            return False
    return True


def has_similar_regimes(outcome: SearchOutcome) -> bool:
    first, *others = map(outcome.get_phase_mask, outcome.problem.phase_labels)
    return all(_has_similar_values(outcome, first, other) for other in others)


def _diagnose_phases(outcome: SearchOutcome) -> Finding | None:
    problem, labels = outcome.problem, outcome.problem.phase_labels
    phase_masks = [outcome.get_phase_mask(label) for label in labels]
    if len(labels) < 2 or not phase_masks[0].any() or not outcome.switch_mask.any():
        return None
    regime_names = problem.select_names(outcome.regime_mask)
    if has_similar_regimes(outcome):
        return Finding(regime_names, estimates.SIMILAR_REGIMES())
    switching = outcome.values[outcome.switch_mask] * problem.scales.height
    if outcome.undetermined[outcome.switch_mask].all() and switching.min() > _FAST_SWITCHING:
        return Finding(regime_names, estimates.FAST_SWITCHING())
    if outcome.regime_gain < INTERVAL_DROP_95:
        return Finding(regime_names, estimates.ONE_REGIME_FITS(names=regime_names))
    for label, mask in zip(labels, phase_masks, strict=True):
        if outcome.flat[mask].all() and not outcome.flat[np.any(phase_masks, axis=0)].all():
            names = problem.select_names(mask)
            return Finding(names, estimates.RARE_REGIME(regime=label, names=names))
    return None


def _describe_unexplained(outcome: SearchOutcome, explained: set[str]) -> list[Note]:
    """Create generic notes for the remaining parameters.

    Only a magnitude can be too small or too large. The lower limit of an optimum, a trend or a slope is far from zero.
    """
    unexplained = np.array([name not in explained for name in outcome.problem.names], dtype=bool)
    signed = np.array([DOMAINS[parameter.kind][0] < 0 for parameter in outcome.problem.parameters], dtype=bool)
    masks_by_kind = {
        estimates.TOO_SMALL: outcome.at_lower & ~signed,
        estimates.AT_LOWER_LIMIT: outcome.at_lower & signed,
        estimates.TOO_LARGE: outcome.at_upper & ~signed,
        estimates.AT_UPPER_LIMIT: outcome.at_upper & signed,
        estimates.FLAT: outcome.flat,
    }
    names_by_kind = {kind: outcome.problem.select_names(mask & unexplained) for kind, mask in masks_by_kind.items()}
    return [kind(names=names) for kind, names in names_by_kind.items() if names]


def diagnose_parameters(outcome: SearchOutcome, unidentifiable: list[Finding]) -> list[Note]:
    """Return one note for each cause. A simpler cause takes precedence over the `unidentifiable` findings."""
    notes: list[Note | None] = []
    explained: set[str] = set()
    for finding in (
        _diagnose_zero_alpha(outcome),
        _diagnose_zero_regime_alphas(outcome),
        _diagnose_neutral_rescaling(outcome),
        *unidentifiable,
        _diagnose_zero_noise(outcome),
        _diagnose_outliers(outcome),
        _diagnose_jumps(outcome),
        _diagnose_phases(outcome),
    ):
        if finding and not explained.issuperset(finding.names):
            notes.append(finding.note)
            explained.update(finding.names)
    if finding := _diagnose_painted_optima(outcome, explained):
        notes.append(finding.note)
        explained.update(finding.names)
    return [note for note in notes if note] + _describe_unexplained(outcome, explained)
