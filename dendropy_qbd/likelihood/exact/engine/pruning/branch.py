"""The data structures and accessors of one branch, for the kernels."""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.cancellation import get_cancellation_flag

from .. import transition_table
from ..array_kernels import allocate_aligned_rows, compile_helper, compile_inline, compile_view
from ..lattice import ENTRIES_PER_POINT, Lattice
from ..simd import SIMD_WIDTH
from ..skeleton import Nodes
from ..transition_table import DECAY, LOG_PEAK, LOG_WEIGHT, MIXTURE_ROWS, SHIFT, TABLE_ROWS, VARIANCE, TransitionTable

CHILD, PROPAGATED, PARENT, PARENT_MOMENT = range(4)
"""A workspace's vectors, each with a row per phase. Two lie on the node's points, and two on its parent's."""
VECTOR_COUNT = 4
KERNEL, GRAD_KERNEL, GRAD_KERNEL_PARENT, SPARE = range(4)
"""The rows of a workspace's tables."""
RESIDUALS, LOGS = range(2)
"""The rows of a workspace's terms."""

UNROLL = 4  # Independent sums, which hide the latency of multiplication.
PADDING = UNROLL * SIMD_WIDTH
_LISTED_TERMS = 128 * SIMD_WIDTH  # They stay in the fast cache.
_MIN_ENTRIES = 1024  # Of a table.


INLIER, OUTLIER = range(2)
"""The errors that a measurement may have."""


class Noise(NamedTuple):
    """What is added to each branch, by error and node."""

    variance: Floats
    log_fraction: Floats


class State(NamedTuple):
    """All that a pass reads and writes. Partials, messages and posteriors lie node by node, then phase by phase."""

    nodes: Nodes
    transitions: TransitionTable
    lattice: Lattice
    noise: Noise
    partial: Floats
    message: Floats


class Branch(NamedTuple):
    """A branch between the lattice points `parent` and `child`."""

    mixture: Floats
    parent: Floats
    child: Floats
    log_weight: Floats
    partial: Floats
    phases: int
    nodes: int  # Of each Gauss rule.
    step: float
    stride: int
    narrow_variance: float
    spacing: float


class Workspace(NamedTuple):
    """The scratch arrays of one thread."""

    mixture: Floats
    grad_mixture: Floats  # Derivatives by the log weights, decays, shifts and variances.
    half_widths: Floats  # How far from its mean each normal is tabulated.
    log_scales: Floats  # Of each starting phase's tables.
    tables: Floats
    vectors: Floats  # On the lattices themselves, and then on a coarser level.
    terms: Floats
    cancellation_flag: Floats  # If it is non-zero, the kernels return early and leave their outputs undefined.


def allocate_workspace(transitions: TransitionTable, max_points: int) -> Workspace:
    slots = transitions.table.shape[2]
    return Workspace(
        np.empty((MIXTURE_ROWS, slots)),
        np.empty((TABLE_ROWS, slots)),
        np.empty(slots),
        np.empty(transitions.phases),
        allocate_aligned_rows(SPARE + 1, _MIN_ENTRIES + ENTRIES_PER_POINT * max_points + 2 * PADDING),
        allocate_aligned_rows(2 * VECTOR_COUNT * transitions.phases, max_points + 2 * PADDING),
        allocate_aligned_rows(2, max(_LISTED_TERMS, max_points)),
        get_cancellation_flag(),
    )


@compile_view
def get_node_view(values: Floats, lattice: Lattice, phases: int, node: int) -> Floats:
    """Return a node's part of the partials or the posteriors."""
    start = phases * lattice.first[node]
    return values[start : start + phases * lattice.size[node]]


@compile_view
def get_message(state: State, node: int) -> Floats:
    phases = state.transitions.phases
    start = phases * state.lattice.first_message[node]
    return state.message[start : start + phases * state.lattice.size[state.nodes.parent[node]]]


@compile_inline
def can_be_outlier(state: State, node: int) -> bool:
    return state.noise.log_fraction[OUTLIER, node] > -math.inf


@compile_helper
def build_branch(state: State, node: int, mixture: Floats, error: int) -> Branch:
    """Build the part of the branch's kernel in which its measurement, if it has one, has this `error`."""
    nodes, transitions, lattice = state.nodes, state.transitions, state.lattice
    taps = transitions.taps if nodes.length[node] else 0
    weights, noise = nodes.knot_weights[node, :taps], state.noise.variance[error, node]
    transition_table.interpolate_mixture(transitions, nodes.first_knot[node], weights, noise, mixture)
    for slot in range(mixture.shape[1] if can_be_outlier(state, node) else 0):
        mixture[LOG_WEIGHT, slot] += state.noise.log_fraction[error, node]
        mixture[LOG_PEAK, slot] += state.noise.log_fraction[error, node]
    parent = nodes.parent[node]
    return Branch(
        mixture,
        get_node_view(lattice.point, lattice, 1, parent),
        get_node_view(lattice.point, lattice, 1, node),
        get_node_view(lattice.log_weight, lattice, 1, node),
        get_node_view(state.partial, lattice, transitions.phases, node),
        transitions.phases,
        transitions.nodes,
        lattice.step[node],
        lattice.stride[node],
        lattice.narrow_variance[node],
        lattice.spacing,
    )


@compile_inline
def get_slots(branch: Branch, start: int) -> range:
    width = 1 + branch.phases * branch.nodes
    return range(start * width, (start + 1) * width)


@compile_inline
def count_normals(branch: Branch, start: int, end: int) -> int:
    return branch.nodes + 1 if start == end else branch.nodes


@compile_inline
def get_slot(branch: Branch, start: int, end: int, index: int) -> int:
    """Return the slot of normal `index` from phase `start` to phase `end`."""
    unswitched = start * (1 + branch.phases * branch.nodes)
    return unswitched + 1 + end * branch.nodes + index if index < branch.nodes else unswitched


@compile_inline
def can_end_in(branch: Branch, end: int) -> bool:
    return branch.partial[end * len(branch.child)] > -math.inf


@compile_inline
def get_end_phase(branch: Branch, start: int, slot: int) -> int:
    offset = slot - get_slots(branch, start).start
    return (offset - 1) // branch.nodes if offset else start


@compile_view
def get_phase_view(values: Floats, count: int, phase: int) -> Floats:
    return values[phase * count : (phase + 1) * count]


@compile_inline
def is_narrow(branch: Branch, slot: int) -> bool:
    return branch.mixture[VARIANCE, slot] < branch.narrow_variance


@compile_inline
def add_derivatives(grad_mixture: Floats, slot: int, variance: float, sums: tuple[float, float, float, float]) -> None:
    """Add one normal's derivatives, from its posterior `sums` of 1, residual, residual² and residual × parent."""
    weight, moments, squares, cross_moments = sums
    precision = 1 / variance
    grad_mixture[LOG_WEIGHT, slot] += weight
    grad_mixture[DECAY, slot] += cross_moments * precision
    grad_mixture[SHIFT, slot] += moments * precision
    grad_mixture[VARIANCE, slot] += (squares * precision - weight) * precision / 2
