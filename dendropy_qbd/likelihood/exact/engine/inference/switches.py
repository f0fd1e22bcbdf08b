"""Changes of phase: their probability and expected count on each branch, and draws of their times."""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import compile_cached, kernel
from dendropy_qbd._utils.flat_tree import FlatTree

from ....histories import PhaseChanges, create_empty_changes, normalize_rows
from .. import transition_table
from ..array_kernels import compile_helper
from ..evaluation import BackwardResult, Evaluation
from ..pruning.branch import (
    INLIER,
    State,
    Workspace,
    build_branch,
    get_message,
    get_node_view,
    get_phase_view,
    get_slots,
)
from ..pruning.terms import sum_terms
from ..simd import SIMD_WIDTH, broadcast, exp, load_masked, reduce_sum
from ..skeleton import Nodes
from ..transition_table import DECAY, LOG_PEAK, LOG_WEIGHT, MIXTURE_ROWS, SHIFT, VARIANCE, TransitionTable
from .draws import SampledSteps, sample_index

_SERIES_TERMS = 12  # Of a series in at most `_MAX_SERIES_SWITCHES` switches, which leaves only rounding error.
_MAX_SERIES_SWITCHES = 0.125


def _integrate_transitions(switching: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Return exp(Qt) and its integral for each length, by a series and doubling. No term is negative."""
    leaving = switching.sum(axis=1)
    max_rate, count = leaving.max(), len(switching)
    doublings = int(np.log2(max(max_rate * lengths.max(initial=0.0) / _MAX_SERIES_SWITCHES, 1.0))) + 1
    times = (lengths / 2**doublings)[:, None, None]
    # The series is that of exp([[Q, I], [0, 0]] t), with `max_rate` added to its diagonal.
    step, identity = switching + np.diag(max_rate - leaving), np.eye(count)
    transition, integral = identity * np.ones_like(times), 0 * identity
    for order in range(_SERIES_TERMS, 0, -1):
        transition, integral = (
            identity + transition @ step * times / order,
            (transition + max_rate * integral) * times / order,
        )
    transition, integral = transition * np.exp(-max_rate * times), integral * np.exp(-max_rate * times)
    for _ in range(doublings):
        transition, integral = transition @ transition, integral + transition @ integral
        transition /= transition.sum(axis=2, keepdims=True)
    return transition, integral


def compute_unobserved_changes(switching: Floats, phases: Floats, delays: Floats, lengths: Floats) -> PhaseChanges:
    """Compute the changes on branches without data below, which begin `delays` after the probabilities `phases`."""
    transition, integral = _integrate_transitions(switching, np.concatenate([delays, lengths]))
    initial = np.einsum("ni,nij->nj", phases, transition[: len(delays)])
    times = np.einsum("ni,nij->nj", initial, integral[len(delays) :])
    probabilities = -(initial * np.expm1(-switching.sum(axis=1) * lengths[:, None])).sum(axis=1)
    return PhaseChanges(probabilities, times[:, :, None] * switching, normalize_rows(times))


_SWITCH_STEP = 1e-6  # A relative change in one rate of switching, with the rates of leaving fixed.
_LEAVING_STEP = 1e-5  # A change in one rate of leaving, times the longest branch.
# A change is uniform within a segment that has been halved this often, and is unlikely to contain another.
_MIN_HALVINGS, _MAX_HALVINGS, _NEGLIGIBLE_SWITCHES = 10, 30, 1e-3


@kernel
def _add_stay_probabilities(
    state: State, workspace: Workspace, posterior: Floats, parents: Ints, children: Ints, normals: Floats, out: Floats
) -> None:
    """Add to `out` the probability of no switch. `normals` has that path's mixture rows, by branch and phase."""
    lattice, phases = state.lattice, state.transitions.phases
    for index in range(len(children)):
        branch, first_piece = build_branch(state, children[index], workspace.mixture, INLIER), children[index]
        while state.nodes.parent[first_piece] != parents[index]:
            first_piece = state.nodes.parent[first_piece]
        points, message = get_node_view(lattice.point, lattice, 1, parents[index]), get_message(state, first_piece)
        parent_posterior = get_node_view(posterior, lattice, phases, parents[index])
        for slot in range(branch.mixture.shape[1]):
            branch.mixture[LOG_WEIGHT, slot] = branch.mixture[LOG_PEAK, slot] = -math.inf
        for phase in range(phases):
            for row in range(MIXTURE_ROWS):
                branch.mixture[row, get_slots(branch, phase).start] = normals[index, phase, row]
            probabilities = get_phase_view(parent_posterior, len(points), phase)
            phase_message = get_phase_view(message, len(points), phase)
            for at in range(0, len(points), SIMD_WIDTH):
                values = load_masked(points, at, points[-1])
                logs = sum_terms(branch, phase, values, broadcast(-math.inf), False, workspace)
                ratios = exp(logs - load_masked(phase_message, at, math.inf))
                out[index] += reduce_sum(load_masked(probabilities, at, 0.0) * ratios)


def _build_unswitched_normals(evaluation: Evaluation, lengths: Floats, noise: Floats, log_fraction: Floats) -> Floats:
    process, times = evaluation.process, lengths[:, None]
    has_alpha = process.alpha > 0
    span = np.where(has_alpha, -np.expm1(-process.alpha * times) / np.where(has_alpha, process.alpha, 1.0), times)
    normals = np.empty((*span.shape, MIXTURE_ROWS))
    normals[..., LOG_WEIGHT] = log_fraction[:, None] - process.switching.sum(axis=1) * times
    normals[..., DECAY] = np.exp(-process.alpha * times)
    normals[..., SHIFT] = transition_table.compute_drive(process, evaluation.skeleton.center) * span
    normals[..., VARIANCE] = process.sigma2 * span * (1 + normals[..., DECAY]) / 2 + noise[:, None]
    normals[..., LOG_PEAK] = normals[..., LOG_WEIGHT] - np.log(2 * math.pi * normals[..., VARIANCE]) / 2
    return normals


def _compute_piece_expectations(evaluation: Evaluation, grad_mixture: Floats) -> tuple[Floats, Floats]:
    """Return the expected counts of changes and times in the phases, as derivatives through each branch.

    A count is the derivative by the log of a switching rate, and a time is minus that by a rate of leaving.
    """
    process, transitions, nodes = evaluation.process, evaluation.transitions, evaluation.skeleton.nodes
    leaving = process.switching.sum(axis=1)
    base_table = evaluation.table_builder.build_table(process, leaving).table
    # One product pairs each branch's derivatives with every knot's difference. A branch then reads its own knots.
    grad_entries, knots = grad_mixture.reshape(len(grad_mixture), -1), nodes.first_knot[:, None] - transitions.first
    knots = knots + np.arange(transitions.taps)

    def compute_change(switching: Floats, leaving: Floats) -> Floats:
        table = evaluation.table_builder.build_table(process._replace(switching=switching), leaving).table
        difference = table - base_table
        knot_changes = np.take_along_axis(grad_entries @ difference.reshape(len(difference), -1).T, knots, axis=1)
        return (nodes.knot_weights * knot_changes).sum(axis=1)

    expected = np.zeros((len(nodes.parent), *process.switching.shape))
    for source, target in np.argwhere(process.switching > 0):
        perturbed = process.switching.copy()
        perturbed[source, target] *= 1 + _SWITCH_STEP
        expected[:, source, target] = compute_change(perturbed, leaving) / _SWITCH_STEP
    step = _LEAVING_STEP / nodes.length.max()
    times = [-compute_change(process.switching, leaving + step * unit) / step for unit in np.eye(len(leaving))]
    return expected, np.column_stack(times)


def _compute_stay_probabilities(
    evaluation: Evaluation, backward: BackwardResult, parents: Ints, children: Ints, lengths: Floats
) -> Floats:
    """Return the posterior weight of the path with no switch. The downward pass gives it for undivided branches."""
    phases = evaluation.transitions.phases
    staying = backward.grad.branches[children, LOG_WEIGHT].reshape(len(children), phases, -1)[..., 0].sum(axis=1)
    divided = np.flatnonzero(evaluation.skeleton.nodes.parent[children] != parents)
    if len(divided):
        sums, workspace = np.zeros(len(divided)), evaluation.create_workspace()
        starts, ends = parents[divided], children[divided]
        for variance, log_fraction in zip(*evaluation.state.noise, strict=True):
            normals = _build_unswitched_normals(evaluation, lengths[divided], variance[ends], log_fraction[ends])
            _add_stay_probabilities(evaluation.state, workspace, backward.posterior, starts, ends, normals, sums)
        staying[divided] = sums
    return staying


def _compute_phase_probabilities(evaluation: Evaluation, backward: BackwardResult) -> Floats:
    """Return the posterior probabilities by skeleton node and phase."""
    lattice, phases = evaluation.state.lattice, evaluation.transitions.phases
    starts = phases * lattice.first[:-1, None] + lattice.size[:, None] * np.arange(phases)
    probabilities = np.add.reduceat(backward.posterior, starts.ravel()).reshape(starts.shape).clip(0.0)
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def compute_branch_changes(tree: FlatTree, evaluation: Evaluation) -> PhaseChanges:
    """Compute the changes on `tree` from a completed `evaluation`, which may omit the subtrees with no data."""
    node_index, switching = evaluation.skeleton.outline.node_index, evaluation.process.switching
    backward = evaluation.run_backward(evaluation.root_posterior, by_branch=True)
    branches = 1 + np.flatnonzero(tree.length[1:])
    changes = create_empty_changes(len(tree), len(switching))
    nodes, unobserved = branches[node_index[branches] >= 0], branches[node_index[branches] < 0]
    if len(nodes):
        parents, children = node_index[tree.parent[nodes]], node_index[nodes]
        staying = _compute_stay_probabilities(evaluation, backward, parents, children, tree.length[nodes])
        changes.probability[nodes] = (1 - staying).clip(0.0, 1.0)
        # A branch's pieces directly precede its child node, and nodes between branches have length 0.
        counts, times = (
            np.add.reduceat(by_piece[: children[-1] + 1], 1 + np.append(node_index[0], children[:-1])).clip(0.0)
            for by_piece in _compute_piece_expectations(evaluation, backward.grad.branches)
        )
        changes.expected_counts[nodes], changes.time_fractions[nodes] = counts, normalize_rows(times)
    ancestors = tree.parent[unobserved]
    while (is_omitted := node_index[ancestors] < 0).any():
        ancestors = np.where(is_omitted, tree.parent[ancestors], ancestors)
    phases = _compute_phase_probabilities(evaluation, backward)[node_index[ancestors]]
    delays = tree.depth[tree.parent[unobserved]] - tree.depth[ancestors]
    changes.probability[unobserved], changes.expected_counts[unobserved], changes.time_fractions[unobserved] = (
        compute_unobserved_changes(switching, phases, delays, tree.length[unobserved])
    )
    return changes


@compile_helper
def _compute_pair_weights(
    mixture: Floats, transitions: TransitionTable, ends: tuple[int, float, int, float], logs: Floats
) -> None:
    """Fill `logs` with the log probability that each pair of half-branch normals joins `ends` with a switch."""
    start, start_value, end, end_value = ends
    width = 1 + transitions.phases * transitions.nodes
    for upper in range(width):
        first, middle = start * width + upper, (upper - 1) // transitions.nodes if upper else start
        mean = mixture[DECAY, first] * start_value + mixture[SHIFT, first]
        for lower in range(width):
            second, last = middle * width + lower, (lower - 1) // transitions.nodes if lower else middle
            logs[upper * width + lower] = -math.inf
            if last == end and (upper or lower):
                decay = mixture[DECAY, second]
                residual = end_value - decay * mean - mixture[SHIFT, second]
                variance = decay * decay * mixture[VARIANCE, first] + mixture[VARIANCE, second]
                log_weight = mixture[LOG_WEIGHT, first] + mixture[LOG_WEIGHT, second]
                logs[upper * width + lower] = log_weight - (residual * residual / variance + math.log(variance)) / 2


@compile_cached
def _locate_switches(
    nodes: Nodes,
    transitions: TransitionTable,
    steps: SampledSteps,
    values: Floats,
    max_rate: float,
    rng: np.random.Generator,
) -> Floats:
    """Return rows of a node, a fraction of its branch and a new phase, by bisecting segments that have a switch."""
    width = 1 + transitions.phases * transitions.nodes
    mixture, logs = np.empty((MIXTURE_ROWS, transitions.phases * width)), np.empty(width * width)
    switches = []
    for node in np.flatnonzero(steps.switched):
        parent = nodes.parent[node]
        stack = [(np.int64(0), 0.0, (steps.phase[parent], values[parent], steps.phase[node], values[node]))]
        while stack:
            halvings, offset, ends = stack.pop()
            (start, start_value, end, end_value), fraction = ends, 0.5**halvings
            is_short = halvings >= _MIN_HALVINGS and max_rate * fraction * nodes.length[node] < _NEGLIGIBLE_SWITCHES
            if start != end and (is_short or halvings == _MAX_HALVINGS):
                switches.append((float(node), offset + fraction * rng.random(), float(end)))
                continue
            if halvings == _MAX_HALVINGS:
                continue
            first_knot = nodes.first_knot[node] - (halvings + 1) * transitions.per_octave
            transition_table.interpolate_mixture(transitions, first_knot, nodes.knot_weights[node], 0.0, mixture)
            _compute_pair_weights(mixture, transitions, ends, logs)
            upper, lower = divmod(sample_index(logs, rng.random()), width)
            middle = (upper - 1) // transitions.nodes if upper else start
            first, second = mixture[:, start * width + upper], mixture[:, middle * width + lower]
            mean = first[DECAY] * start_value + first[SHIFT]
            variance = second[DECAY] ** 2 * first[VARIANCE] + second[VARIANCE]
            mean += first[VARIANCE] * second[DECAY] * (end_value - second[DECAY] * mean - second[SHIFT]) / variance
            value = mean + math.sqrt(first[VARIANCE] * second[VARIANCE] / variance) * rng.standard_normal()
            if upper:
                stack.append((halvings + 1, offset, (start, start_value, middle, value)))
            if lower:
                stack.append((halvings + 1, offset + fraction / 2, (middle, value, end, end_value)))
    rows = np.empty((len(switches), 3))
    for index in range(len(switches)):
        rows[index, 0], rows[index, 1], rows[index, 2] = switches[index]
    return rows


class SwitchTimeSampler:
    """Draws the times of the switches, given the values and phases at the ends of every branch."""

    def __init__(self, tree: FlatTree, evaluation: Evaluation) -> None:
        skeleton, process = evaluation.skeleton, evaluation.process
        first, last = skeleton.knots
        first -= _MAX_HALVINGS * skeleton.resolution.per_octave
        builder = transition_table.TransitionTableBuilder(process, skeleton.center, first, last, skeleton.resolution)
        self._transitions = builder.build_table(process)
        self._nodes, self._max_rate = skeleton.nodes, float(process.switching.sum(axis=1).max())
        self._branches = 1 + np.flatnonzero(tree.length[1:])
        self._root, self._children = skeleton.outline.node_index[0], skeleton.outline.node_index[self._branches]
        self._lengths = tree.length[self._branches]

    def draw_switches(self, steps: SampledSteps, values: Floats, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """Draw the last three fields of a `PhaseHistory`."""
        rows = _locate_switches(self._nodes, self._transitions, steps, values, self._max_rate, rng)
        rows = rows[rows[:, 0] > self._root]
        piece = rows[:, 0].astype(np.int64)
        branch = np.searchsorted(self._children, piece)
        distance_to_child = (self._children[branch] - piece + 1 - rows[:, 1]) * self._nodes.length[piece]
        times = (self._lengths[branch] - distance_to_child).clip(0.0)
        return self._branches[branch], times, rows[:, 2].astype(np.int64)
