"""Builds evaluations for any process and resolution: root priors, variance floors and the convergence check."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.notes.artefacts import UNRESOLVED
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import Root, RootRule
from dendropy_qbd.models.process import SwitchingDiffusion

from .engine.evaluation import Evaluation, RootTerm, RootTermKind, estimate_evaluation_seconds
from .engine.pruning.branch import INLIER, Noise
from .engine.resolution import FINER, STANDARD, Resolution
from .engine.skeleton import Observations, Outline, Skeleton, build_outline
from .engine.transition_table import compute_drive

_TOLERANCE = 2e-5  # Two resolutions that agree to this leave an error far below 1e-4 in the finer one.
_SUBDIVIDED_TOLERANCE = 3e-4  # Subdivided branches converge only as a power of the piece length, and cost far more.
_NOTE_THRESHOLD = 1e-3


class ConvergenceCheck(NamedTuple):
    log_likelihoods: dict[Resolution, float]  # From the coarsest to the finest that was needed.
    shortfall: Note | None

    @property
    def finest(self) -> Resolution:
        return list(self.log_likelihoods)[-1]

    @property
    def sufficient(self) -> Resolution:
        """The cheapest resolution with an error below `_NOTE_THRESHOLD`, or else the second finest. For posteriors."""
        *coarser, finest = self.log_likelihoods
        best = self.log_likelihoods[finest]
        accurate = (level for level in coarser if abs(self.log_likelihoods[level] - best) < _NOTE_THRESHOLD)
        return next(accurate, coarser[-1])


def check_convergence(plan: Callable[[Resolution], Evaluation], undivided_size: int) -> ConvergenceCheck:
    """Refine the resolution until two agree. A skeleton larger than `undivided_size` has subdivided branches."""
    log_likelihoods = {STANDARD: plan(STANDARD).run()}
    previous, change, is_truncated = log_likelihoods[STANDARD], math.nan, False
    for resolution in FINER:
        evaluation = plan(resolution)
        value = log_likelihoods[resolution] = evaluation.run()
        change, is_truncated = 0.0 if value == previous else abs(value - previous), evaluation.layout.is_truncated
        tolerance = _SUBDIVIDED_TOLERANCE if len(evaluation.skeleton) > undivided_size else _TOLERANCE
        if is_truncated or change < tolerance:
            break
        previous = value
    is_resolved = change < _NOTE_THRESHOLD and not is_truncated
    return ConvergenceCheck(log_likelihoods, None if is_resolved else UNRESOLVED(change=change))


_STEM_E_FOLDS = 25.0  # E-foldings of mean reversion, after which the start of a stem has no effect.
_VALUE_TOLERANCE = 1e-12


def _compute_stationary_phases(switching: Floats) -> Floats:
    """Return the long-run phase probabilities. A tiny rate of uniform restarts makes them unique in any chain."""
    count = len(switching)
    restart_rate = 1e-12 * (switching.max() or 1.0)
    outflow = np.diag(switching.sum(axis=1) + restart_rate) - switching
    outflow[:, 0] = 1.0  # One balance equation is redundant, so the normalization replaces it.
    inflow = np.full(count, restart_rate / count)
    inflow[0] = 1.0
    return np.linalg.solve(outflow.T, inflow).clip(1e-300)


class RootPrior:
    """The user's root choice. `_observed_range` is the error-free observation at node 0: equal ends for a value."""

    def __init__(self, name: str, root: Root, data: Data, has_optima: bool) -> None:
        if root.rule is RootRule.WEIGHTS:
            raise ModelError(f"Exact {name} has no levels, so root cannot be an array. Give a rule, value or range.")
        if root.rule is RootRule.STATIONARY and not has_optima:
            raise ModelError(f"Exact {name} has no stationary distribution. Use root='optimum', or a number of levels.")
        self._root = root
        is_error_free = data.exact | data.observation.ranged
        at_root = is_error_free & (data.tree.anchor == 0) & (not root.stem and root.rule is not RootRule.STATIONARY)
        low, high = data.low[at_root].max(initial=-math.inf), data.high[at_root].min(initial=math.inf)
        self._observed_range = float(low), float(high)
        self._default_value = None if data.known.any() else data.grid.lower
        self._is_observed = self._observed_range[0] == self._observed_range[1]

    def compute_stem_length(self, process: SwitchingDiffusion) -> float:
        """Return the stem length. For a stationary root it is so long that the initial value has no effect."""
        if self._root.rule is not RootRule.STATIONARY:
            return self._root.stem
        if not process.alpha.min() > 0:
            raise ModelError("alpha must be above 0 in this exact model, as the root is stationary.")
        return 2.0 ** math.ceil(math.log2(_STEM_E_FOLDS / process.alpha.min()))  # Rounded, so that it seldom changes.

    def build_root_term(self, process: SwitchingDiffusion) -> RootTerm:
        count, (low, high) = len(process.sigma2), self._observed_range
        log_uniform = np.full(count, -math.log(count))
        if self._root.rule is RootRule.STATIONARY:
            return RootTerm(RootTermKind.FIXED, np.log(_compute_stationary_phases(process.switching)), process.theta)
        if self._root.is_uniform or self._root.rule is RootRule.VALUE:
            return self._build_bounded_term(*self._root.interval, log_uniform)
        if self._is_observed:  # Condition the other data on the observed root.
            return RootTerm(RootTermKind.FIXED, log_uniform, np.full(count, low))
        if self._root.rule is RootRule.OPTIMUM:
            allowed = (low <= process.theta) & (process.theta <= high)
            return RootTerm(RootTermKind.FIXED, np.where(allowed, log_uniform, -math.inf), process.theta)
        if self._default_value is not None:  # Without trait values, the root value is arbitrary.
            return RootTerm(RootTermKind.FIXED, log_uniform, np.full(count, self._default_value))
        kind = RootTermKind.MAXIMIZED if self._root.rule is RootRule.ESTIMATED else RootTermKind.FITZJOHN
        return RootTerm(kind, log_uniform, low=low, high=high)

    def _build_bounded_term(self, lower: float, upper: float, log_phases: Floats) -> RootTerm:
        low, high = max(lower, self._observed_range[0]), min(upper, self._observed_range[1])
        log_density = -math.log(upper - lower) if lower < upper else 0.0
        if low < high:
            return RootTerm(RootTermKind.UNIFORM, log_phases, low=low, high=high, log_density=log_density)
        is_consistent = math.isclose(low, high, rel_tol=_VALUE_TOLERANCE) and (self._is_observed or lower == upper)
        log_density = log_density if is_consistent else -math.inf
        return RootTerm(RootTermKind.FIXED, log_phases, np.full(len(log_phases), low), log_density=log_density)


_MIN_RELATIVE_SD = 1e-9  # Of the largest absolute value. Rounding then moves a lattice point by 1e-7 of a step.

NEIGHBOUR_FLOOR_FRACTIONS = (1e-5, 1e-4, 1e-3)
"""Factors of `compute_neighbour_floor`, in the order of trial. Each is about its log-likelihood error for one tip."""


def compute_rounding_floor(skeleton: Skeleton, process: SwitchingDiffusion) -> Floats:
    """Return the added variance at which floating-point lattice points can resolve each branch's kernel."""
    nodes = skeleton.nodes
    magnitude = np.abs(nodes.low).max(where=np.isfinite(nodes.low), initial=0.0)
    return np.maximum((_MIN_RELATIVE_SD * magnitude) ** 2 - process.sigma2.min() * nodes.length, 0.0)


def compute_neighbour_floor(skeleton: Skeleton, process: SwitchingDiffusion, noise_variances: Floats) -> Floats:
    """Return, for the most precise measurement below each unobserved node, that node's least variance without it.

    A small fraction of that variance, added to the measurement, barely changes the likelihood. Other entries are 0.
    """
    nodes = skeleton.nodes
    diffusion = process.sigma2.min() * nodes.length / (1 + 2 * process.alpha.max() * nodes.length)
    parents, precisions = nodes.parent[1:], 1 / (diffusion + noise_variances)[1:]
    max_precisions = np.zeros(len(skeleton))
    np.maximum.at(max_precisions, parents, precisions)
    is_max = precisions == max_precisions[parents]
    is_max &= np.bincount(parents, is_max)[parents] == 1
    other_precisions = np.bincount(parents, np.where(is_max, 0.0, precisions), len(skeleton))
    other_precisions += np.append(np.inf, precisions)  # The node's own branch. The root may have a fixed value.
    takes_floor = is_max & (nodes.low == nodes.high)[1:] & np.isnan(nodes.low[parents])
    return np.append(0.0, np.where(takes_floor, 1 / other_precisions[parents], 0.0))


_SKELETON_CACHE_SIZE = 8


def _is_varying(values: Floats) -> bool:
    return bool(values.min() < values.max())


def _compute_mixing_rate(process: SwitchingDiffusion, center: float) -> float:
    """Return the rate at which a branch's history stops reducing to one number, or 0 if it always does."""
    drive = compute_drive(process, center)
    if not _is_varying(process.alpha) and not (_is_varying(process.sigma2) and _is_varying(drive)):
        return 0.0
    rate = process.alpha.max()
    if len(drive) > 2:  # Then even the times spent in the phases are several numbers.
        separation_rate = np.ptp(drive) ** 2 / process.sigma2.min()
        rate += math.sqrt(process.switching.sum(axis=1).max() * (separation_rate + process.switching.max()))
    return 2.0 ** math.ceil(math.log2(rate)) if rate else 0.0  # Rounded, so that it seldom changes.


class TipErrors(NamedTuple):
    """The inlier standard error by node of the user's tree, and the probability and added variance of an outlier."""

    inlier_sd: Floats
    outlier_fraction: float
    outlier_variance: float


def _build_noise(skeleton: Skeleton, process: SwitchingDiffusion, errors: TipErrors) -> Noise:
    measured_node = skeleton.outline.measured_node
    is_measured, fraction = measured_node >= 0, errors.outlier_fraction
    inlier = np.where(is_measured, errors.inlier_sd[measured_node] ** 2, 0.0)
    inlier = np.maximum(inlier, compute_rounding_floor(skeleton, process))
    log_fractions = [[math.log1p(-fraction)], [math.log(fraction) if fraction else -math.inf]]
    outlier = inlier + is_measured * (errors.outlier_variance if fraction else 0.0)
    return Noise(np.array([inlier, outlier]), np.where(is_measured, log_fractions, [[0.0], [-math.inf]]))


def _plan_evaluation(
    skeleton: Skeleton,
    process: SwitchingDiffusion,
    errors: TipErrors,
    root_term: RootTerm,
    threads: int,
    *,
    smooth: bool,
) -> Evaluation:
    """Add the smallest noise floor, if any, that keeps the lattices within the resolution's `max_points`.

    Above a tip on a near-zero branch, a lattice must resolve that branch and also span a jump or an outlier.
    """
    noise = _build_noise(skeleton, process, errors)
    evaluation = Evaluation(skeleton, process, noise, root_term, threads, smooth=smooth)
    if not evaluation.layout.is_truncated:
        return evaluation
    floor = compute_neighbour_floor(skeleton, process, noise.variance[INLIER])
    for fraction in NEIGHBOUR_FLOOR_FRACTIONS:
        floored_noise = noise._replace(variance=np.maximum(noise.variance, fraction * floor))
        floored = Evaluation(skeleton, process, floored_noise, root_term, threads, smooth=smooth)
        if not floored.layout.is_truncated:
            return floored
    return evaluation


class Solver:
    def __init__(self, data: Data, allowed: Flags, root: RootPrior) -> None:
        self._tree, self._columns, self.root = data.tree, data.columns, root
        self._observations = Observations(data.low, data.high, data.measured & ~data.exact, allowed)
        self.center = float(np.median(((data.low + data.high) / 2)[data.known])) if data.known.any() else 0.0
        self._outlines: dict[bool, Outline] = {}
        self._skeletons: dict[Hashable, Skeleton] = {}
        # By the values checked. Every resolution of a problem shares it.
        self.last_check: dict[bytes, ConvergenceCheck] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_outlines": {}, "_skeletons": {}}

    def get_outline(self, *, every_node: bool) -> Outline:
        if every_node not in self._outlines:
            self._outlines[every_node] = build_outline(self._tree, self._observations, every_node=every_node)
        return self._outlines[every_node]

    def get_skeleton(self, process: SwitchingDiffusion, resolution: Resolution, *, every_node: bool) -> Skeleton:
        stem, mixing = self.root.compute_stem_length(process), _compute_mixing_rate(process, self.center)
        key = resolution, every_node, stem, mixing
        skeleton = self._skeletons.get(key)
        if skeleton is None:
            outline = self.get_outline(every_node=every_node)
            lengths = np.concatenate([[stem], outline.length[1:]])
            max_pieces = np.full(len(lengths), resolution.max_pieces)
            max_pieces[0] *= 8  # A stationary stem is far longer than any branch.
            pieces = np.ceil(lengths * mixing / resolution.piece_e_folds).clip(1, max_pieces).astype(np.int64)
            skeleton = Skeleton(outline.divide_branches(pieces, stem), self.center, resolution)
            recent = list(self._skeletons.items())[-_SKELETON_CACHE_SIZE:]
            self._skeletons = dict([*recent, (key, skeleton)])  # Replaced whole, as threads share it.
        return skeleton

    def get_predictors(self, skeleton: Skeleton) -> Floats:
        """Return one row per predictor, indexed by skeleton node."""
        return skeleton.outline.map_to_data_nodes(self._columns)

    def estimate_seconds(self, process: SwitchingDiffusion, errors: TipErrors, resolution: Resolution) -> float:
        skeleton = self.get_skeleton(process, resolution, every_node=False)
        return estimate_evaluation_seconds(skeleton, process, _build_noise(skeleton, process, errors).variance[INLIER])

    def plan_evaluation(
        self,
        process: SwitchingDiffusion,
        slopes: Floats,
        errors: TipErrors,
        resolution: Resolution,
        threads: int = 1,
        *,
        every_node: bool = False,
        root_term: RootTerm | None = None,
    ) -> Evaluation:
        """Build an evaluation without running it."""
        if not process.sigma2.min() > 0:
            raise ModelError("sigma2 must be above 0 in this exact model.")
        skeleton = self.get_skeleton(process, resolution, every_node=every_node)
        if len(slopes):
            skeleton = skeleton.subtract_offsets(slopes @ self.get_predictors(skeleton))
        root_term = root_term or self.root.build_root_term(process)
        return _plan_evaluation(skeleton, process, errors, root_term, threads, smooth=every_node)

    def plan_perturbed_evaluation(
        self, other: Evaluation, process: SwitchingDiffusion, errors: TipErrors, threads: int
    ) -> Evaluation:
        """Build an evaluation for a nearby `process` on the skeleton of `other`, which keeps differences smooth."""
        root_term = self.root.build_root_term(process)
        return _plan_evaluation(other.skeleton, process, errors, root_term, threads, smooth=True)
