"""The passes over branches and nodes: messages up, posteriors and derivatives down. No term is negative."""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.cancellation import get_cancellation_flag, raise_if_cancelled
from dendropy_qbd._utils.compilation import kernel

from ..array_kernels import add_scaled, compile_helper, compile_inline, fill_array, find_max
from ..simd import SIMD_WIDTH, broadcast, exp, load, load_masked, log, multiply_add, reduce_min, store, store_masked
from ..transition_table import DECAY, LOG_WEIGHT, SHIFT, TABLE_ROWS, VARIANCE
from .branch import (
    CHILD,
    PARENT,
    PARENT_MOMENT,
    PROPAGATED,
    SPARE,
    Branch,
    State,
    Workspace,
    build_branch,
    can_be_outlier,
    can_end_in,
    count_normals,
    get_message,
    get_node_view,
    get_phase_view,
    get_slot,
    get_slots,
    is_narrow,
)
from .multigrid import PEAK, measure_normals
from .terms import is_negligible, propagate_normal, sum_terms
from .toeplitz import is_tabulated, multiply_kernel

# A sum of at least exp(this) units has lost nothing to underflow. Smaller ones are redone term by term.
_MIN_SAFE_LOG_SUM = 30.0
_PANEL_SIZE = 8  # The weights of a lattice repeat after this many points.


@compile_helper
def _prepare_tables(branch: Branch, workspace: Workspace) -> float:
    """Put the weighted partial into the CHILD vectors, on the linear scale. Return the log of its scale."""
    measure_normals(branch, workspace)
    count = len(branch.child)
    log_scale = find_max(branch.partial) + find_max(branch.log_weight[:_PANEL_SIZE]) - PEAK
    for phase in range(branch.phases):
        partial = get_phase_view(branch.partial, count, phase)
        weighted = workspace.vectors[CHILD * branch.phases + phase]
        for i in range(0, count, SIMD_WIDTH):
            logs = load_masked(partial, i, -math.inf) + load_masked(branch.log_weight, i, 0.0)
            store(weighted, i, exp(logs - broadcast(log_scale)))
    return log_scale


@compile_inline
def _has_narrow_normal(branch: Branch, start: int) -> bool:
    has_narrow = False
    if branch.narrow_variance:
        for slot in get_slots(branch, start):
            has_narrow |= is_narrow(branch, slot)
    return has_narrow


@compile_helper
def compute_message(branch: Branch, workspace: Workspace, message: Floats, accumulate: bool) -> None:
    """Fill `message`, or with `accumulate` add to the message of another part of the kernel."""
    rows, tabulated, log_scale = len(branch.parent), not accumulate and is_tabulated(branch, workspace), 0.0
    if tabulated:
        log_scale = _prepare_tables(branch, workspace)
        multiply_kernel(branch, False, False, workspace)
    for start in range(branch.phases):
        phase_message = get_phase_view(message, rows, start)
        sums = workspace.vectors[PARENT * branch.phases + start, :rows]
        base, narrow = workspace.log_scales[start] + log_scale, _has_narrow_normal(branch, start)
        for i in range(0, rows, SIMD_WIDTH):
            if workspace.cancellation_flag[0]:
                return
            points, logs, is_safe = load_masked(branch.parent, i, branch.parent[-1]), broadcast(-math.inf), False
            if tabulated:
                logs = log(load_masked(sums, i, sums[-1])) + broadcast(base)
                if narrow:
                    logs = sum_terms(branch, start, points, logs, True, workspace)
                is_safe = not reduce_min(logs) < base + _MIN_SAFE_LOG_SUM
            if not is_safe:
                previous = load_masked(phase_message, i, -math.inf) if accumulate else broadcast(-math.inf)
                logs = sum_terms(branch, start, points, previous, False, workspace)
            store_masked(phase_message, i, logs)


@compile_helper
def _split_posterior(
    branch: Branch, start: int, base: float, phase_message: Floats, masses: Floats, workspace: Workspace
) -> bool:
    """Split `masses` between the tables, as ratios to the message, and row SPARE. Return whether SPARE got any."""
    ratios = workspace.vectors[PARENT * branch.phases + start]
    weighted_ratios = workspace.vectors[PARENT_MOMENT * branch.phases + start]
    has_remainder = False
    for i in range(0, len(phase_message), SIMD_WIDTH):
        logs, mass, remainder = load_masked(phase_message, i, math.inf), load_masked(masses, i, 0.0), broadcast(0.0)
        # In two factors, as `exp` would drop the whole.
        factor = exp((broadcast(base + PEAK) - logs) * broadcast(0.5))
        ratio = mass * factor * factor
        if is_negligible(mass):
            ratio = remainder
        elif not reduce_min(logs) >= base + _MIN_SAFE_LOG_SUM or not base > -math.inf:
            ratio, remainder, has_remainder = remainder, mass, True
        store(ratios, i, ratio)
        store(weighted_ratios, i, ratio * load_masked(branch.parent, i, 0.0))
        store(workspace.tables[SPARE], i, remainder)
    return has_remainder


@compile_helper
def propagate_posterior(
    branch: Branch, workspace: Workspace, message: Floats, parent_posterior: Floats, posterior: Floats, has_alpha: bool
) -> None:
    """Add to the node's `posterior`, and fill `workspace.grad_mixture`: its decays only if `has_alpha`."""
    rows, count, tabulated = len(branch.parent), len(branch.child), is_tabulated(branch, workspace)
    log_scale = _prepare_tables(branch, workspace) if tabulated else 0.0
    for field in range(len(workspace.grad_mixture)):
        fill_array(workspace.grad_mixture[field], 0.0)
    for start in range(branch.phases):
        phase_message, masses = get_phase_view(message, rows, start), get_phase_view(parent_posterior, rows, start)
        base = workspace.log_scales[start] + log_scale
        has_remainder = not tabulated or _split_posterior(branch, start, base, phase_message, masses, workspace)
        remainder = workspace.tables[SPARE, :rows] if tabulated else masses
        for end in range(branch.phases if has_remainder or branch.narrow_variance else 0):
            for index in range(count_normals(branch, start, end) if can_end_in(branch, end) else 0):
                slot = get_slot(branch, start, end, index)
                narrow = is_narrow(branch, slot)
                if narrow or has_remainder:
                    source, target = masses if narrow else remainder, get_phase_view(posterior, count, end)
                    propagate_normal(branch, slot, end, source, phase_message, workspace, target)
    if not tabulated:
        return
    multiply_kernel(branch, True, has_alpha, workspace)
    for end in range(branch.phases):
        child_posterior = get_phase_view(posterior, count, end)
        propagated = workspace.vectors[PROPAGATED * branch.phases + end]
        weighted = workspace.vectors[CHILD * branch.phases + end]
        for i in range(0, count, SIMD_WIDTH):
            product = load(propagated, i) * load(weighted, i)
            total = multiply_add(product, broadcast(math.exp(-PEAK)), load_masked(child_posterior, i, 0.0))
            store_masked(child_posterior, i, total)


class Derivatives(NamedTuple):
    """Derivatives of the log-likelihood. Each thread adds to its own `table` and `root_value`."""

    table: Floats  # By each entry of the transition table.
    root_value: Floats  # By the root's value, in each phase.
    ends: Floats  # By the values at the parent and child ends of each branch, through that branch alone.
    noise: Floats  # By the added variance, for each error and node.
    log_fraction: Floats  # The same by each error's log fraction, which gives its probability.
    branches: Floats  # As `table`, but by each branch's own mixture. It may have no rows.


@compile_helper
def _compute_partial(state: State, node: int) -> None:
    """Compute a node's partial from its observed phases and its children's messages."""
    phases = state.transitions.phases
    partial = get_node_view(state.partial, state.lattice, phases, node)
    for phase in range(phases):
        log_weight = 0.0 if state.nodes.allowed[node, phase] else -math.inf
        fill_array(get_phase_view(partial, state.lattice.size[node], phase), log_weight)
    child = node + 1
    while child < state.nodes.end[node]:
        add_scaled(partial, 1.0, get_message(state, child))
        child = state.nodes.end[child]


@compile_helper
def _accumulate_derivatives(
    state: State, node: int, error: int, branch: Branch, grad_mixture: Floats, grad: Derivatives
) -> None:
    """Propagate `grad_mixture` to the table entries, noise and end values that the branch depends on."""
    nodes, transitions, mixture = state.nodes, state.transitions, branch.mixture
    for start in range(transitions.phases):
        for slot in get_slots(branch, start):
            grad.noise[error, node] += grad_mixture[VARIANCE, slot]
            grad.log_fraction[error, node] += grad_mixture[LOG_WEIGHT, slot]
            grad_parent = grad_mixture[SHIFT, slot] * mixture[DECAY, slot]
            grad.ends[0, node] += grad_parent
            grad.ends[1, node] -= grad_mixture[SHIFT, slot]
            if not nodes.parent[node]:
                grad.root_value[start] += grad_parent
            # The table stores the logs of these two.
            grad_mixture[DECAY, slot] *= mixture[DECAY, slot]
            grad_mixture[VARIANCE, slot] *= mixture[VARIANCE, slot] - state.noise.variance[error, node]
    for row in range(TABLE_ROWS if nodes.length[node] else 0):
        for tap in range(transitions.taps):
            knot = nodes.first_knot[node] - transitions.first + tap
            add_scaled(grad.table[knot, row], nodes.knot_weights[node, tap], grad_mixture[row])
        if len(grad.branches):
            add_scaled(grad.branches[node, row], 1.0, grad_mixture[row])


@kernel
def _traverse_nodes(
    state: State,
    task: Ints,
    workspace: Workspace,
    backward: bool,
    has_alpha: bool,
    posterior: Floats,
    grad: Derivatives,
) -> None:
    """Visit the preorder nodes in `task`. The two directions are one kernel, so that shared code compiles once."""
    lattice, phases = state.lattice, state.transitions.phases
    for index in range(len(task)):
        if workspace.cancellation_flag[0]:
            return
        node = task[index if backward else len(task) - 1 - index]
        if not backward:
            _compute_partial(state, node)
        if not node:
            continue
        message, node_posterior = get_message(state, node), get_node_view(posterior, lattice, phases, node)
        if backward:
            fill_array(node_posterior, 0.0)
        for error in range(2 if can_be_outlier(state, node) else 1):
            branch = build_branch(state, node, workspace.mixture, error)
            if backward:
                parent_posterior = get_node_view(posterior, lattice, phases, state.nodes.parent[node])
                propagate_posterior(branch, workspace, message, parent_posterior, node_posterior, has_alpha)
                _accumulate_derivatives(state, node, error, branch, workspace.grad_mixture, grad)
            else:
                compute_message(branch, workspace, message, error > 0)


_NO_DERIVATIVES = Derivatives._make(np.empty((0,) * dimensions) for dimensions in (3, 1, 2, 2, 2, 3))


def run_upward_pass(state: State, task: Ints, workspace: Workspace) -> None:
    """Compute each node's partial, and its message unless it is the root."""
    workspace = workspace._replace(cancellation_flag=get_cancellation_flag())
    _traverse_nodes(state, task, workspace, False, False, state.partial, _NO_DERIVATIVES)
    raise_if_cancelled()


def run_downward_pass(
    state: State, task: Ints, workspace: Workspace, posterior: Floats, has_alpha: bool, grad: Derivatives
) -> None:
    """Compute each node's posterior from its parent's, and its branch's derivatives."""
    workspace = workspace._replace(cancellation_flag=get_cancellation_flag())
    _traverse_nodes(state, task, workspace, True, has_alpha, posterior, grad)
    raise_if_cancelled()
