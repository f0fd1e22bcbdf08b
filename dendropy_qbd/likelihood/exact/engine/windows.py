"""Bounds on each node's posterior under every history of the phase.

Given a history, the model is Gaussian. Its belief propagation is run here on intervals that contain the mean and the
variance under every history, so a window is a bound and not an estimate.
"""

import math
from typing import NamedTuple

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.compilation import kernel

from .array_kernels import compile_helper
from .skeleton import FREE, POINT, Nodes
from .transition_table import DECAY, LOG_WEIGHT, SHIFT, VARIANCE, TransitionTable, interpolate_mixture

_DECAY_FLOOR = 1e-50
_FLAT_VARIANCE = 1e150  # A belief with this variance is uninformative.
# Normals with lower log weights need not be resolved, and need not be covered.
_MIN_RESOLVED_LOG_WEIGHT, _MIN_COVERED_LOG_WEIGHT = -25.0, -700.0

INSIDE, MESSAGE, LATER, EARLIER = range(4)
"""Beliefs about a node from below; about its parent from it and from its later siblings; and a running one."""
LOW, HIGH, KERNEL_SD, INSIDE_SD, POSTERIOR_SD, MIN_DECAY, MAX_DECAY, RANGE_Z_SCORE, MAX_SD = range(9)
"""The columns of the windows. Each sd is a lower bound, except MAX_SD, the posterior's upper bound."""
WINDOW_COLUMNS = 9
LINK_COLUMNS = 6


class Belief(NamedTuple):
    """A normal with a mean from `low` to `high` and a variance from `min_variance` to `max_variance`."""

    low: float
    high: float
    min_variance: float
    max_variance: float


class ValueBounds(NamedTuple):
    """Bounds on the values that do not depend on the tree."""

    root_low: float
    root_high: float
    hull_low: float  # No posterior mean is taken to lie outside the hull.
    hull_high: float
    range_low: float  # Observed ranges are cut to these limits.
    range_high: float


@compile_helper
def _read_belief(row: Floats) -> Belief:
    return Belief(row[0], row[1], row[2], row[3])


@compile_helper
def _write_belief(row: Floats, belief: Belief) -> None:
    row[0], row[1], row[2], row[3] = belief


@compile_helper
def _multiply_beliefs(first: Belief, second: Belief) -> Belief:
    """Multiply two beliefs. The mean is a weighted average, whose extremes occur at the extreme weights."""
    if first.min_variance >= _FLAT_VARIANCE:
        return second
    if second.min_variance >= _FLAT_VARIANCE:
        return first
    low, high = math.inf, -math.inf
    for first_variance, second_variance in (
        (first.min_variance, second.max_variance),
        (first.max_variance, second.min_variance),
    ):
        first_weight = second_variance / (first_variance + second_variance)
        second_weight = first_variance / (first_variance + second_variance)
        low = min(low, first_weight * first.low + second_weight * second.low)
        high = max(high, first_weight * first.high + second_weight * second.high)
    min_variance = 1 / (1 / first.min_variance + 1 / second.min_variance)
    return Belief(low, high, min_variance, 1 / (1 / first.max_variance + 1 / second.max_variance))


@compile_helper
def _summarize_branch(mixture: Floats, link: Floats) -> None:
    """Fill `link` with the minimum and maximum of a branch's decay, shift and variance."""
    for column in range(0, LINK_COLUMNS, 2):
        link[column], link[column + 1] = math.inf, -math.inf
    for slot in range(mixture.shape[1]):
        if mixture[LOG_WEIGHT, slot] > _MIN_COVERED_LOG_WEIGHT:
            decay, shift = max(mixture[DECAY, slot], _DECAY_FLOOR), mixture[SHIFT, slot]
            link[0], link[1] = min(link[0], decay), max(link[1], decay)
            link[2], link[3] = min(link[2], shift), max(link[3], shift)
            link[5] = max(link[5], mixture[VARIANCE, slot])
        if mixture[LOG_WEIGHT, slot] > _MIN_RESOLVED_LOG_WEIGHT:
            link[4] = min(link[4], mixture[VARIANCE, slot])


@compile_helper
def _propagate_up(belief: Belief, link: Floats) -> Belief:
    low, high = belief.low - link[3], belief.high - link[2]
    min_variance = (belief.min_variance + link[4]) / link[1] ** 2
    if min_variance >= _FLAT_VARIANCE:
        return Belief(0.0, 0.0, math.inf, math.inf)
    max_variance = min((belief.max_variance + link[5]) / link[0] ** 2, _FLAT_VARIANCE)
    return Belief(min(low / link[0], low / link[1]), max(high / link[0], high / link[1]), min_variance, max_variance)


@compile_helper
def _propagate_down(belief: Belief, link: Floats) -> Belief:
    low = min(belief.low * link[0], belief.low * link[1]) + link[2]
    high = max(belief.high * link[0], belief.high * link[1]) + link[3]
    return Belief(low, high, belief.min_variance * link[0] ** 2 + link[4], belief.max_variance * link[1] ** 2 + link[5])


@compile_helper
def _set_window(
    belief: Belief, low: float, high: float, bounds: ValueBounds, half_width_sd: float, window: Floats
) -> None:
    """Fill `window` for a node whose value is known to lie from `low` to `high`."""
    window[POSTERIOR_SD] = math.sqrt(belief.min_variance)
    window[MAX_SD] = math.sqrt(belief.max_variance)
    window[RANGE_Z_SCORE] = 0.0
    if low == high or belief.min_variance >= _FLAT_VARIANCE:
        window[LOW], window[HIGH] = low, high
        return
    sd = math.sqrt(belief.max_variance)
    min_mean = min(max(belief.low, bounds.hull_low), bounds.hull_high)
    max_mean = min(max(belief.high, bounds.hull_low), bounds.hull_high)
    # A range far from the belief holds its posterior close to the nearer end.
    window[LOW] = max(low, min_mean - math.hypot(max(min_mean - high, 0.0), half_width_sd * sd))
    window[HIGH] = min(high, max_mean + math.hypot(max(low - max_mean, 0.0), half_width_sd * sd))
    window[RANGE_Z_SCORE] = max(min_mean - high, low - max_mean, 0.0) / sd


@compile_helper
def _contains_posterior(low: float, high: float, belief: Belief) -> bool:
    """Return whether the limits keep a third of the posterior under every history, so that windows may ignore them."""
    is_informative = belief.min_variance < _FLAT_VARIANCE
    return is_informative and low <= belief.low and belief.high <= high and (high - low) ** 2 >= 4 * belief.max_variance


@compile_helper
def _get_node_limits(nodes: Nodes, node: int, bounds: ValueBounds) -> tuple[float, float]:
    if nodes.kind[node] == FREE:
        return -math.inf, math.inf
    if nodes.kind[node] == POINT:
        return nodes.low[node], nodes.low[node]
    return max(nodes.low[node], bounds.range_low), min(nodes.high[node], bounds.range_high)


@kernel
def find_windows(
    nodes: Nodes,
    transitions: TransitionTable,
    noise: Floats,
    bounds: ValueBounds,
    is_root_fixed: bool,
    half_width_sd: float,
    mixture: Floats,
    links: Floats,
    beliefs: Floats,
    windows: Floats,
) -> None:
    """Fill `windows`. `noise` has rows for the minimum and maximum. `beliefs` must start with infinite variances."""
    for node in range(len(links) - 1, 0, -1):
        taps = transitions.taps if nodes.length[node] else 0
        weights = nodes.knot_weights[node, :taps]
        interpolate_mixture(transitions, nodes.first_knot[node], weights, noise[0, node], mixture)
        _summarize_branch(mixture, links[node])
        links[node, 5] += noise[1, node] - noise[0, node]
        low, high = _get_node_limits(nodes, node, bounds)
        belief = _read_belief(beliefs[node, INSIDE]) if nodes.kind[node] == FREE else Belief(low, high, 0.0, 0.0)
        message, siblings = _propagate_up(belief, links[node]), _read_belief(beliefs[nodes.parent[node], INSIDE])
        _write_belief(beliefs[node, MESSAGE], message)
        _write_belief(beliefs[node, LATER], siblings)
        _write_belief(beliefs[nodes.parent[node], INSIDE], _multiply_beliefs(siblings, message))

    for node in range(len(links)):
        window, inside = windows[node], _read_belief(beliefs[node, INSIDE])
        if node:
            parent_row = beliefs[nodes.parent[node], EARLIER]
            context = _read_belief(parent_row)
            if context.max_variance:  # Otherwise the parent is fixed within its window, and siblings add nothing.
                _write_belief(parent_row, _multiply_beliefs(context, _read_belief(beliefs[node, MESSAGE])))
                context = _multiply_beliefs(context, _read_belief(beliefs[node, LATER]))
            outside = _propagate_down(context, links[node])
            low, high = _get_node_limits(nodes, node, bounds)
            window[KERNEL_SD] = math.sqrt(links[node, 4])
            window[MIN_DECAY], window[MAX_DECAY] = links[node, 0], links[node, 1]
        else:
            outside, low, high = Belief(0.0, 0.0, math.inf, math.inf), bounds.root_low, bounds.root_high
            window[KERNEL_SD] = math.inf
        window[INSIDE_SD] = math.sqrt(inside.min_variance)
        _set_window(_multiply_beliefs(inside, outside), low, high, bounds, half_width_sd, window)
        if is_root_fixed and not node:
            window[LOW], window[HIGH] = low, high
        is_fixed = nodes.kind[node] != FREE if node else is_root_fixed or not _contains_posterior(low, high, inside)
        _write_belief(beliefs[node, EARLIER], Belief(window[LOW], window[HIGH], 0.0, 0.0) if is_fixed else outside)
