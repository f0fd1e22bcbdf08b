"""The likelihood of one process on one skeleton under a root prior, its reverse pass, and its estimated running time.

A search skips optional work by that estimate, whose constants are from one AVX-512 core.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.cancellation import MAX_OPERATIONS_PER_CALL, map_in_threads
from dendropy_qbd.models.process import SwitchingDiffusion

from .lattice import Layout, compute_effective_separation
from .pruning.branch import INLIER, Noise, State, Workspace, allocate_workspace
from .pruning.passes import Derivatives, run_downward_pass, run_upward_pass
from .simd import SIMD_WIDTH
from .skeleton import FREE, POINT, RANGE, Skeleton
from .transition_table import IMPOSSIBLE, MIXTURE_ROWS, TABLE_ROWS, TransitionTableBuilder
from .windows import HIGH, INSIDE, INSIDE_SD, LINK_COLUMNS, LOW, WINDOW_COLUMNS, Belief, ValueBounds, find_windows


class RootTermKind(Enum):
    FIXED = auto()  # Each phase starts at its own fixed value.
    UNIFORM = auto()  # Between two limits. If they are infinite, the density is taken as 1.
    MAXIMIZED = auto()  # At the value with the highest likelihood.
    FITZJOHN = auto()  # Each state is weighted by its own likelihood.


class RootTerm(NamedTuple):
    rule: RootTermKind
    log_phases: Floats  # The prior of each phase.
    values: Floats | None = None  # For `FIXED`.
    low: float = -math.inf
    high: float = math.inf
    log_density: float = 0.0  # Of the prior over values.


def compute_logsumexp(logs: Floats, axis: int | None = None) -> Floats:
    """Compute the log of a sum of exponentials. SciPy's takes longer than a small tree's whole likelihood."""
    peak = logs.max()
    if peak == -math.inf:
        return np.asarray(logs.max(axis=axis))
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=axis)) + peak


def find_highest_peak(points: Floats, logs: Floats) -> int:
    """Return the index nearest to the highest peak. Parabolas estimate narrow peaks that fall between points."""
    left, right = np.diff(logs[:-1]) / np.diff(points[:-1]), np.diff(logs[1:]) / np.diff(points[1:])
    curvature = (left - right) / (points[2:] - points[:-2])
    derivative = left - curvature * np.diff(points[:-1])
    peak_logs = logs.copy()
    is_peak = (left > 0) & (right <= 0)
    peak_logs[1:-1][is_peak] += derivative[is_peak] ** 2 / (4 * curvature[is_peak])
    return int(peak_logs.argmax())


_FLAT_BELIEF = np.array([0.0, 0.0, math.inf, math.inf])
_HULL_MARGIN = 0.25  # Of the span of all that is known.
_NEGLIGIBLE_LOG_RATIO = 100.0  # Log units: far more than a switch at the root costs.
_ARRAYS_PER_POINT = 4
_STENCIL = np.linspace(-1.0, 1.0, 5)
_QUARTIC = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_PEAK_SEARCH = np.linspace(-1.0, 1.0, 41)
_MAX_REFINEMENTS = 12
_MIN_POSTERIOR_SEPARATION = 8.0  # A posterior resolves this much of a kernel's shape, even where the data below do not.


def _compute_value_bounds(
    skeleton: Skeleton, process: SwitchingDiffusion, root_low: float, root_high: float
) -> ValueBounds:
    """Compute value bounds, with a hull where unequal alphas or very wide ranges make interval bounds loose."""
    nodes = skeleton.nodes
    has_unequal_alphas = process.alpha.min() < process.alpha.max()
    if not has_unequal_alphas and not (nodes.kind == RANGE).any():
        return ValueBounds(root_low, root_high, -math.inf, math.inf, -math.inf, math.inf)
    optima = process.theta - skeleton.center if process.has_optima else np.empty(0)
    # The trait must come as low as the lowest upper end, and as high as the highest lower end.
    ends = np.nanmin(nodes.high, initial=root_high), np.nanmax(nodes.low, initial=root_low)
    known = [value for value in (*ends, *optima) if math.isfinite(value)] or [0.0]
    margin = _HULL_MARGIN * (max(known) - min(known)) + 2 * np.abs(process.trend).max() * skeleton.height
    low, high = min(known) - margin, max(known) + margin
    excursion = skeleton.resolution.half_width_sd * math.sqrt(2 * process.total_variance_rate.max() * skeleton.height)
    # However rare they are, the data may show some.
    excursion += skeleton.resolution.half_width_sd * 2 * process.jump_sd
    hull_low, hull_high = (low, high) if has_unequal_alphas else (-math.inf, math.inf)
    return ValueBounds(root_low, root_high, hull_low, hull_high, low - excursion, high + excursion)


class BackwardResult(NamedTuple):
    posterior: Floats  # The probability of each node's phases and points, laid out as the partials are.
    grad: Derivatives


class Evaluation:
    """With `smooth`, the lattices also serve for quantiles and draws."""

    def __init__(
        self,
        skeleton: Skeleton,
        process: SwitchingDiffusion,
        noise: Noise,
        root_term: RootTerm,
        threads: int = 1,
        *,
        smooth: bool = False,
    ) -> None:
        self.skeleton, self.process, self.root_term, self._threads = skeleton, process, root_term, threads
        self._noise, self._phases = noise, len(process.sigma2)
        separation = compute_effective_separation(skeleton, process, noise.variance[INLIER])
        separation = max(separation, _MIN_POSTERIOR_SEPARATION if smooth else 0.0)
        resolution = skeleton.resolution
        self.table_builder = TransitionTableBuilder(process, skeleton.center, *skeleton.knots, resolution, separation)
        self.transitions = self.table_builder.build_table(process)
        self._root_values = None if root_term.values is None else np.unique(root_term.values - skeleton.center)
        self.windows, root_belief = self._find_windows()
        if self._root_values is not None:
            selected = self._select_root_values(root_belief)
            if len(selected) < len(self._root_values):
                self._root_values = selected
                self.windows, _ = self._find_windows()
        kind = skeleton.nodes.kind.copy()
        kind[0] = self._classify_root()
        root_point_count = 0 if self._root_values is None else len(self._root_values)
        self.layout = Layout(skeleton.nodes.parent, kind, self.windows, resolution, root_point_count, smooth=smooth)

    def _get_root_limits(self) -> tuple[float, float]:
        if self._root_values is not None:
            return float(self._root_values[0]), float(self._root_values[-1])
        return self.root_term.low - self.skeleton.center, self.root_term.high - self.skeleton.center

    def _find_windows(self) -> tuple[Floats, Belief]:
        """Return the windows, and the belief about the root from the data alone."""
        skeleton, size = self.skeleton, len(self.skeleton)
        bounds = _compute_value_bounds(skeleton, self.process, *self._get_root_limits())
        windows, beliefs = np.empty((size, WINDOW_COLUMNS)), np.empty((size, 4, len(_FLAT_BELIEF)))
        beliefs[:] = _FLAT_BELIEF
        mixture, links = np.empty((MIXTURE_ROWS, self.transitions.table.shape[2])), np.empty((size, LINK_COLUMNS))
        is_root_fixed = self._root_values is not None
        model = skeleton.nodes, self.transitions, self._noise.variance
        find_windows(*model, bounds, is_root_fixed, skeleton.resolution.half_width_sd, mixture, links, beliefs, windows)
        if not np.isfinite(windows[:, [LOW, HIGH]]).all():
            raise FloatingPointError("The data do not bound the trait at these parameters.")
        return windows, Belief(*beliefs[0, INSIDE])

    def _select_root_values(self, root_belief: Belief) -> Floats:
        """Drop root values that a nearer one outweighs under every history, as they would widen every window."""
        assert self._root_values is not None
        starts, (low, high, _, max_variance) = self._root_values, root_belief
        may_switch = np.count_nonzero(self.process.switching) == self._phases * (self._phases - 1)
        is_any_phase = np.isfinite(self.root_term.log_phases).all() and self.skeleton.nodes.allowed[0].all()
        if not (may_switch and is_any_phase and max_variance):
            return starts
        nearest = np.abs(starts - starts.clip(low, high))
        furthest = np.maximum(starts - low, high - starts)
        return starts[nearest**2 - furthest.min() ** 2 < 2 * _NEGLIGIBLE_LOG_RATIO * max_variance]

    def _classify_root(self) -> int:
        if self._root_values is not None:
            return POINT
        low, high = self._get_root_limits()
        return RANGE if self.windows[0, LOW] <= low or self.windows[0, HIGH] >= high else FREE

    def _map_tasks[T](self, run_task: Callable[[Ints, Workspace], T], tasks: Sequence[Ints]) -> list[T]:
        """Tasks that may be long run in a worker thread even if `threads` is 1, so that SIGINT can cancel them."""
        if self._threads > 1 and len(tasks) > 1:
            return map_in_threads(lambda task: run_task(task, self.create_workspace()), tasks, self._threads)
        if self._may_be_long:
            return map_in_threads(lambda task: run_task(task, self._workspace), tasks, 1)
        return [run_task(task, self._workspace) for task in tasks]

    def _prune_tasks(self, tasks: Sequence[Ints]) -> None:
        self._map_tasks(lambda task, workspace: run_upward_pass(self.state, task, workspace), tasks)

    def create_workspace(self) -> Workspace:
        return allocate_workspace(self.transitions, self._max_points)

    def _fill_external_messages(self) -> None:
        """Fill the messages of any nodes that the skeleton's tasks omit."""

    def run(self) -> float:
        """Run the upward pass and return the log-likelihood."""
        phases, layout = self._phases, self.layout
        cells = _ARRAYS_PER_POINT * phases * int(layout.count.sum())
        limits.check_limit(cells, "MAX_CELLS", "The working size of this model", "Use fewer regimes or a subtree.")
        lattice = layout.build_lattice()
        if self._root_values is not None:
            lattice.point[: len(self._root_values)] = self._root_values
        partial, message = np.empty(phases * lattice.first[-1]), np.empty(phases * lattice.first_message[-1])
        self.state = State(self.skeleton.nodes, self.transitions, lattice, self._noise, partial, message)
        self._max_points = int(layout.count.max())
        self._workspace = self.create_workspace()
        self._may_be_long = layout.pair_count * self.transitions.table.shape[2] / SIMD_WIDTH > MAX_OPERATIONS_PER_CALL
        self._fill_external_messages()
        subtrees, upper_nodes = self.skeleton.tasks
        self._prune_tasks(subtrees)
        self._prune_tasks([np.append(0, upper_nodes)])
        if self.root_term.rule is RootTermKind.MAXIMIZED:
            self._maximize_root()
        value = self._integrate_root()
        return value if value > IMPOSSIBLE / 2 else -math.inf

    @property
    def root_points(self) -> Floats:
        return self.state.lattice.point[: self.state.lattice.size[0]]

    def _compute_root_logs(self) -> Floats:
        """Return the log of the likelihood times the phase prior, by phase and root point."""
        partial = self.state.partial[: self._phases * len(self.root_points)]
        return partial.reshape(self._phases, -1) + self.root_term.log_phases[:, None]

    def _evaluate_root_at(self, points: Floats) -> Floats:
        """Move the root's lattice to `points`, and return the log-likelihood at each."""
        lattice, children = self.state.lattice, self.skeleton.root_children
        lattice.size[0], lattice.stride[children] = len(points), 0
        lattice.point[: len(points)], lattice.log_weight[: len(points)] = points, 0.0
        self._prune_tasks([np.append(0, children)])
        return compute_logsumexp(self._compute_root_logs(), axis=0)

    def _maximize_root(self) -> None:
        """Move the root to its maximum, from the best lattice point, by quartics through ever closer points."""
        logs = compute_logsumexp(self._compute_root_logs(), axis=0)
        if logs.max() == -math.inf:
            return
        peak = self.root_points[find_highest_peak(self.root_points, np.maximum(logs, logs.max() + IMPOSSIBLE))]
        low, high = self._get_root_limits()
        sd = min(self.windows[0, INSIDE_SD], (high - low) / 2)
        half_width = sd / 2
        for _ in range(_MAX_REFINEMENTS):
            middle = min(max(peak, low + half_width), high - half_width)
            quartic = _QUARTIC @ self._evaluate_root_at(middle + half_width * _STENCIL)
            best = _PEAK_SEARCH[np.polynomial.polynomial.polyval(_PEAK_SEARCH, quartic).argmax()]
            derivative = quartic[1] + best * (2 * quartic[2] + best * (3 * quartic[3] + 4 * best * quartic[4]))
            curvature = 2 * quartic[2] + best * (6 * quartic[3] + 12 * best * quartic[4])
            inside = abs(best) < 1 and curvature < 0
            peak = middle + half_width * (best - derivative / curvature if inside else best)
            if inside or not low < peak < high:
                if half_width <= sd * self.skeleton.resolution.peak_half_width or not inside:
                    break
                half_width /= 8
        self._evaluate_root_at(np.array([min(max(peak, low), high)]))

    def _integrate_root(self) -> float:
        """Return the log-likelihood. Set the root's posterior and adjoint, which differ only for FitzJohn's rule."""
        root_term, logs = self.root_term, self._compute_root_logs()
        if root_term.values is not None:
            logs[root_term.values[:, None] - self.skeleton.center != self.root_points] = -math.inf
        log_weights = self.state.lattice.log_weight[: logs.shape[1]]
        value = float(compute_logsumexp(logs + log_weights))
        if value == -math.inf:
            return value
        self.root_posterior = self._root_adjoint = np.exp(logs + log_weights - value)
        if root_term.rule is RootTermKind.FITZJOHN:
            squares = 2 * logs - root_term.log_phases[:, None] + log_weights
            log_square_sum = float(compute_logsumexp(squares))
            self.root_posterior = np.exp(squares - log_square_sum)
            self._root_adjoint = 2 * self.root_posterior - self._root_adjoint
            value = log_square_sum - value
        return value + root_term.log_density

    def run_backward(self, root_weights: Floats, *, by_branch: bool) -> BackwardResult:
        """Compute the posteriors and derivatives from `root_weights`. Requires `run`."""
        state, size = self.state, len(self.skeleton)
        posterior = np.empty_like(state.partial)
        posterior[: root_weights.size] = root_weights.ravel()
        grad_ends, grad_noise, grad_fraction = np.zeros((3, 2, size))
        branches = np.zeros((size if by_branch else 0, TABLE_ROWS, self.transitions.table.shape[2]))

        def run_task(task: Ints, workspace: Workspace) -> Derivatives:
            grad_table, grad_root = np.zeros_like(self.transitions.table), np.zeros(self._phases)
            grad = Derivatives(grad_table, grad_root, grad_ends, grad_noise, grad_fraction, branches)
            run_downward_pass(state, task, workspace, posterior, self.process.has_optima, grad)
            return grad

        subtrees, upper_nodes = self.skeleton.tasks
        (total,) = self._map_tasks(run_task, [upper_nodes])
        for task_grad in self._map_tasks(run_task, subtrees):
            np.add(total.table, task_grad.table, out=total.table)
            np.add(total.root_value, task_grad.root_value, out=total.root_value)
        return BackwardResult(posterior, total)

    @cached_property
    def backward_result(self) -> BackwardResult:
        """The one backward pass that serves the posteriors and the gradient. Requires `run`."""
        return self.run_backward(self.root_posterior, by_branch=False)

    def compute_derivatives(self) -> Derivatives:
        """Return the derivatives of the log-likelihood. Requires `run`."""
        if self._root_adjoint is self.root_posterior:
            return self.backward_result.grad
        return self.run_backward(self._root_adjoint, by_branch=False).grad


_OVERHEAD_SECONDS = 3e-4
_SECONDS_PER_NORMAL = 6e-8
_SECONDS_PER_POINT = 3e-8
# For each squared size, and for each product in Lanczos's method.
_SECONDS_PER_RULE, _SECONDS_PER_PRODUCT = 2e-7, 2e-10
_LATTICE_OVERSIZE = 1.5  # Of a lattice, from the range of the means and from nesting.


def estimate_evaluation_seconds(skeleton: Skeleton, process: SwitchingDiffusion, noise: Floats) -> float:
    """Estimate the time of one likelihood, which grows with the rate ratio and the separation of the phases."""
    resolution, separation = skeleton.resolution, compute_effective_separation(skeleton, process, noise)
    builder = TransitionTableBuilder(process, skeleton.center, *skeleton.knots, resolution, separation)
    phases, size, nodes = len(process.sigma2), builder.nodes, len(skeleton)
    ratio = float(process.sigma2.max() / process.sigma2.min())
    if process.jump_sd:
        ratio += size * process.jump_sd**2 / (process.sigma2[0] * skeleton.nodes.length.mean() + noise.max())
    width = _LATTICE_OVERSIZE * 2 * resolution.half_width_sd * math.sqrt(ratio) + builder.effective_separation * size
    points = width / resolution.spacing
    table_seconds = builder.knot_count * size**2 * (_SECONDS_PER_RULE + _SECONDS_PER_PRODUCT * phases * size**2)
    pass_seconds = nodes * (_SECONDS_PER_NORMAL * (size + 1) + _SECONDS_PER_POINT * min(points, resolution.max_points))
    return _OVERHEAD_SECONDS + phases**2 * (table_seconds + pass_seconds)
