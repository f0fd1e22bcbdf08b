"""Random histories, from the posterior and from the prior."""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.compilation import compile_cached, kernel

from ..array_kernels import compile_helper, find_max, log_sum_exp
from ..evaluation import Evaluation
from ..pruning.branch import (
    INLIER,
    LOGS,
    OUTLIER,
    RESIDUALS,
    Branch,
    State,
    Workspace,
    build_branch,
    can_be_outlier,
    get_end_phase,
    get_phase_view,
    get_slots,
    is_narrow,
)
from ..pruning.terms import list_narrow_terms
from ..simd import SIMD_WIDTH, broadcast
from ..skeleton import RANGE
from ..transition_table import DECAY, LOG_PEAK, SHIFT, VARIANCE


class SampledSteps(NamedTuple):
    """One draw of each node's phase and of the normal that leads to it. Given these, the model is Gaussian."""

    phase: Ints
    switched: Flags
    decay: Floats
    shift: Floats
    variance: Floats
    value: Floats  # Relative to the center. On a lattice, except at the root and in ranges.


@compile_helper
def sample_index(logs: Floats, uniform: float) -> int:
    peak, total = find_max(logs), 0.0
    for index in range(len(logs)):
        total += math.exp(logs[index] - peak)
    remaining, last = uniform * total, 0
    for index in range(len(logs)):
        weight = math.exp(logs[index] - peak)
        last = index if weight else last
        remaining -= weight
        if remaining < 0:
            break
    return last


@kernel
def _sample_in_cell(points: Floats, log_weights: Floats, index: int, uniform: float) -> float:
    """Return a value from the cell of point `index`. The weights are the cells' widths."""
    if len(points) == 1:
        return points[0]
    offset = total_width = 0.0
    for other in range(len(points)):
        offset += math.exp(log_weights[other]) if other < index else 0.0
        total_width += math.exp(log_weights[other])
    return (points[0] + points[-1] - total_width) / 2 + offset + uniform * math.exp(log_weights[index])


@compile_helper
def _list_terms(branch: Branch, slot: int, end: int, parent_value: float, workspace: Workspace) -> int:
    """List one normal's terms of the message at `parent_value`, as child values and logs. Return their count."""
    mixture, child_values, logs = branch.mixture, workspace.terms[RESIDUALS], workspace.terms[LOGS]
    mean = mixture[DECAY, slot] * parent_value + mixture[SHIFT, slot]
    if is_narrow(branch, slot):
        count = list_narrow_terms(branch, slot, end, broadcast(mean), workspace.terms, 0) // SIMD_WIDTH
        for index in range(count):
            child_values[index], logs[index] = mean + child_values[index * SIMD_WIDTH], logs[index * SIMD_WIDTH]
        return count
    partial = get_phase_view(branch.partial, len(branch.child), end)
    log_peak, half_precision = mixture[LOG_PEAK, slot], 0.5 / mixture[VARIANCE, slot]
    for index in range(len(partial)):
        child_values[index] = branch.child[index]
        log_density = log_peak - half_precision * (child_values[index] - mean) ** 2
        logs[index] = log_density + branch.log_weight[index] + partial[index]
    return len(partial)


@compile_helper
def _compute_slot_weights(branch: Branch, start: int, parent_value: float, workspace: Workspace) -> float:
    """Put each normal's log term of the message into `workspace.grad_mixture[0]`. Return their log sum."""
    slots = get_slots(branch, start)
    for slot in slots:
        count = _list_terms(branch, slot, get_end_phase(branch, start, slot), parent_value, workspace)
        workspace.grad_mixture[0, slot - slots.start] = log_sum_exp(workspace.terms[LOGS, :count])
    return log_sum_exp(workspace.grad_mixture[0, : len(slots)])


@compile_helper
def _draw_error(state: State, node: int, start: int, parent_value: float, uniform: float, workspace: Workspace) -> int:
    if not can_be_outlier(state, node):
        return INLIER
    inlier = build_branch(state, node, workspace.mixture, INLIER)
    log_inlier = _compute_slot_weights(inlier, start, parent_value, workspace)
    outlier = build_branch(state, node, workspace.mixture, OUTLIER)
    log_outlier = _compute_slot_weights(outlier, start, parent_value, workspace)
    return OUTLIER if uniform < 1 / (1 + math.exp(log_inlier - log_outlier)) else INLIER


@kernel
def _draw_descendants(state: State, workspace: Workspace, uniforms: Floats, steps: SampledSteps) -> None:
    for node in range(1, len(steps.phase)):
        parent = state.nodes.parent[node]
        start, parent_value = steps.phase[parent], steps.value[parent]
        # A measurement is never a range, so its last uniform variate is unused there.
        error = _draw_error(state, node, start, parent_value, uniforms[node, 2], workspace)
        branch = build_branch(state, node, workspace.mixture, error)
        slots, child_values, logs = get_slots(branch, start), workspace.terms[RESIDUALS], workspace.terms[LOGS]
        _compute_slot_weights(branch, start, parent_value, workspace)
        slot = slots.start + sample_index(workspace.grad_mixture[0, : len(slots)], uniforms[node, 0])
        end = get_end_phase(branch, start, slot)
        index = sample_index(logs[: _list_terms(branch, slot, end, parent_value, workspace)], uniforms[node, 1])
        steps.phase[node], steps.value[node] = end, child_values[index]
        if state.nodes.kind[node] == RANGE:
            steps.value[node] = _sample_in_cell(branch.child, branch.log_weight, index, uniforms[node, 2])
        steps.switched[node] = slot != slots.start
        steps.decay[node] = branch.mixture[DECAY, slot]
        steps.shift[node] = branch.mixture[SHIFT, slot]
        steps.variance[node] = branch.mixture[VARIANCE, slot]


def draw_root_state(evaluation: Evaluation, rng: np.random.Generator) -> tuple[int, float]:
    """Draw the root's phase and value from an evaluation that has been run."""
    probabilities, points = evaluation.root_posterior, evaluation.root_points
    state = rng.choice(probabilities.size, p=probabilities.ravel() / probabilities.sum())
    phase, index = divmod(int(state), len(points))
    if evaluation.root_term.values is not None:
        return phase, float(points[index])
    return phase, _sample_in_cell(points, evaluation.state.lattice.log_weight[: len(points)], index, rng.random())


def draw_steps(evaluation: Evaluation, rng: np.random.Generator) -> SampledSteps:
    size = len(evaluation.skeleton)
    phases, switched = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=bool)
    steps = SampledSteps(phases, switched, np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size))
    steps.phase[0], steps.value[0] = draw_root_state(evaluation, rng)
    _draw_descendants(evaluation.state, evaluation.create_workspace(), rng.random((size, 3)), steps)
    return steps


@compile_cached
def simulate_process(
    parent: Ints,
    length: Floats,
    sigma2: Floats,
    drive: Floats,
    alpha: Floats,
    switching: Floats,
    jump_sd: float,
    rng: np.random.Generator,
    phases: Ints,
    values: Floats,
) -> None:
    """Simulate from node 0 down, switch by switch. In phase i, dX = (drive[i] - alpha[i] X) dt + √sigma2[i] dW."""
    leaving = switching.sum(axis=1)
    for node in range(1, len(parent)):
        phase, value, remaining = phases[parent[node]], values[parent[node]], length[node]
        while remaining > 0:
            holding_time = min(remaining, -math.log1p(-rng.random()) / leaving[phase]) if leaving[phase] else remaining
            span = -math.expm1(-alpha[phase] * holding_time) / alpha[phase] if alpha[phase] else holding_time
            decay = 1 - alpha[phase] * span
            sd = math.sqrt(sigma2[phase] * span * (1 + decay) / 2)
            value = decay * value + drive[phase] * span + sd * rng.standard_normal()
            remaining -= holding_time
            if remaining > 0 and jump_sd:
                value += jump_sd * rng.standard_normal()
            elif remaining > 0:
                rates, uniform = switching[phase], rng.random() * leaving[phase]
                for other in range(len(rates)):
                    if rates[other] and uniform >= 0:
                        phase, uniform = other, uniform - rates[other]
        phases[node], values[node] = phase, value
