"""Approximate pruning of many processes on one tree, one in each SIMD lane.

The change along a branch is one weighted normal for no switch, and one for each phase in which switches may end. So,
given a node's phase, the likelihood of its subtree is a mixture of normals in the node's value. It is reduced to one by
matching moments. That needs a measure on the value, which is a broad normal about 0, the *reference*.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.cancellation import split_work
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.process import SwitchingDiffusion

from .array_kernels import compile_helper, compile_inline
from .simd import SIMD_WIDTH, SimdVector, broadcast, exp, load, log, maximum, minimum, multiply_add, store
from .skeleton import Outline
from .transition_table import compute_stencils

LOG_WEIGHT, DECAY, MEAN, VARIANCE = (SIMD_WIDTH * field for field in range(4))
"""Where each field of a normal begins. A step leads from x to DECAY * x + N(MEAN, VARIANCE)."""
FIELDS = 4

_TWO_PI = 2 * math.pi


@compile_inline
def store_normal(
    normal: Floats, log_weight: SimdVector, decay: SimdVector, mean: SimdVector, variance: SimdVector
) -> None:
    store(normal, LOG_WEIGHT, log_weight)
    store(normal, DECAY, decay)
    store(normal, MEAN, mean)
    store(normal, VARIANCE, variance)


@compile_inline
def compute_log_density(residual: SimdVector, variance: SimdVector) -> SimdVector:
    return broadcast(-0.5) * (residual * residual / variance + log(broadcast(_TWO_PI) * variance))


@compile_helper
def combine_steps(upper: Floats, lower: Floats, out: Floats) -> None:
    """Compose the step `upper` and then the step `lower` into `out`."""
    decay = load(lower, DECAY)
    mean = multiply_add(load(upper, MEAN), decay, load(lower, MEAN))
    variance = multiply_add(load(upper, VARIANCE), decay * decay, load(lower, VARIANCE))
    store_normal(out, load(upper, LOG_WEIGHT) + load(lower, LOG_WEIGHT), load(upper, DECAY) * decay, mean, variance)


@compile_helper
def merge_normals(normals: Floats, count: int, out: Floats) -> None:
    """Match the weight, mean and variance of the first `count` normals with one in `out`, which may alias them."""
    max_log_weight = load(normals[0], LOG_WEIGHT)
    for index in range(1, count):
        max_log_weight = maximum(max_log_weight, load(normals[index], LOG_WEIGHT))
    total = decay = mean = square = broadcast(0.0)
    for index in range(count):
        normal = normals[index]
        weight = exp(load(normal, LOG_WEIGHT) - max_log_weight)
        total = total + weight
        decay = multiply_add(weight, load(normal, DECAY), decay)
        mean = multiply_add(weight, load(normal, MEAN), mean)
        store(normal, LOG_WEIGHT, weight)
    mean = mean / total
    for index in range(count):
        normal = normals[index]
        residual = load(normal, MEAN) - mean
        moment = multiply_add(residual, residual, load(normal, VARIANCE))
        square = multiply_add(load(normal, LOG_WEIGHT), moment, square)
    store_normal(out, max_log_weight + log(total), decay / total, mean, square / total)


@compile_inline
def update_belief(
    belief: Floats, log_weight: SimdVector, decay: SimdVector, observed: SimdVector, noise: SimdVector, out: Floats
) -> None:
    """Apply the Kalman update to a belief about x, given `observed` = decay * x + N(0, noise)."""
    mean, variance = load(belief, MEAN), load(belief, VARIANCE)
    total, innovation = multiply_add(variance * decay, decay, noise), observed - decay * mean
    ratio = variance / total
    log_weight = log_weight + load(belief, LOG_WEIGHT) + compute_log_density(innovation, total)
    store_normal(out, log_weight, decay, multiply_add(ratio * decay, innovation, mean), ratio * noise)


SIGMA2, DRIVE, ALPHA, LEAVING = (SIMD_WIDTH * field for field in range(4))
"""The fields of a phase, in which dX = (DRIVE - ALPHA X) dt + √SIGMA2 dW."""
PER_OCTAVE, TAPS = 2, 4
"""The table's lengths in each doubling, and how many of them a branch is interpolated from."""

_DIVISOR_OFFSET = 1e-9


@compile_inline
def _integrate_decay(rate: SimdVector, time: SimdVector) -> SimdVector:
    """Return ∫ exp(-rate s) ds over `time`.

    The closed form is too small at a low rate, and the series at a high one.
    """
    one, exponent = broadcast(1.0), rate * time
    closed = (one - exp(broadcast(0.0) - exponent)) / (exponent + broadcast(_DIVISOR_OFFSET))
    return time * maximum(closed, one - broadcast(0.5) * exponent)


@compile_helper
def compute_stay_step(phase: Floats, length: float, out: Floats) -> None:
    span = _integrate_decay(load(phase, ALPHA), broadcast(length))
    decay = exp(broadcast(-length) * load(phase, ALPHA))
    variance = load(phase, SIGMA2) * span * broadcast(0.5) * (broadcast(1.0) + decay)
    store_normal(out, broadcast(-length) * load(phase, LEAVING), decay, load(phase, DRIVE) * span, variance)


@compile_helper
def _restore_mass(phase: Floats, length: float, steps: Floats) -> None:
    """Rescale the steps from one phase to sum to the switching probability. An error would double with the length."""
    total = broadcast(0.0)
    for end in range(len(steps)):
        total = total + exp(load(steps[end], LOG_WEIGHT))
    log_correction = log(load(phase, LEAVING) * _integrate_decay(load(phase, LEAVING), broadcast(length)) / total)
    for end in range(len(steps)):
        store(steps[end], LOG_WEIGHT, load(steps[end], LOG_WEIGHT) + log_correction)


@compile_helper
def build_step_table(
    phases: Floats, log_rates: Floats, jump: Floats, min_length: float, table: Floats, scratch: Floats
) -> None:
    """Fill `table`, by length, first phase and last phase. A switch adds the variance `jump`.

    Each length is composed of two halves, and the shortest lengths switch once, at their midpoint.
    """
    count = len(phases)
    for row in range(len(table)):
        length = min_length * 2.0 ** (row / PER_OCTAVE)
        upper, lower = scratch[count + 2], scratch[count + 3]
        for start in range(count):
            compute_stay_step(phases[start], length / 2, upper)
            for end in range(count):
                compute_stay_step(phases[end], length / 2, lower)
                step = table[row, start, end]
                if row < PER_OCTAVE:
                    combine_steps(upper, lower, step)
                    store(step, LOG_WEIGHT, load(log_rates[start, end], 0) + broadcast(math.log(length)))
                    store(step, VARIANCE, load(step, VARIANCE) + load(jump, 0))
                    continue
                half = table[row - PER_OCTAVE]
                for via in range(count):
                    combine_steps(half[start, via], half[via, end], scratch[via])
                combine_steps(upper, half[start, end], scratch[count])
                combine_steps(half[start, end], lower, scratch[count + 1])
                merge_normals(scratch, count + 2, step)
            _restore_mass(phases[start], length, table[row, start])
    for row in range(len(table)):
        for start in range(count):
            for end in range(count):
                step = table[row, start, end]
                store(step, VARIANCE, log(load(step, VARIANCE)))  # Its logarithm is nearly linear.


@compile_helper
def interpolate_switch_step(table: Floats, first_row: int, weights: Floats, start: int, end: int, out: Floats) -> None:
    for field in range(0, FIELDS * SIMD_WIDTH, SIMD_WIDTH):
        value = broadcast(0.0)
        for tap in range(TAPS):
            value = multiply_add(broadcast(weights[tap]), load(table[first_row + tap, start, end], field), value)
        store(out, field, value)
    store(out, VARIANCE, exp(load(out, VARIANCE)))


EXCLUDED_LOG_WEIGHT = -1e9
"""The log weight of a phase that was not observed."""
_MIN_GAIN = 0.01  # The minimum fraction of the reference's variance that the data are taken to remove.


class Nodes(NamedTuple):
    """In preorder."""

    end: Ints  # One past the node's last descendant.
    length: Floats
    value: Floats
    predictors: Floats  # A row for each node. These times the slopes are subtracted from the value.
    range_variance: Floats  # 0 for a point, and NaN where nothing is known.
    known_noise: Floats  # Variance that is added to the branch.
    has_noise: Flags  # Whether the estimated one is added too.
    allowed: Flags
    first_row: Ints
    row_weights: Floats


class ParameterBlocks(NamedTuple):
    """Sets of parameters, eight to a block."""

    phases: Floats
    log_rates: Floats
    jump: Floats  # Its variance.
    slopes: Floats
    noise: Floats  # The variance of each estimated error, for an inlier and perhaps for an outlier.
    log_fraction: Floats  # Of each.
    reference: Floats  # Its variance.
    path_count: int  # Per branch: one with no switch, and one with switches that end in each phase.


class Workspace(NamedTuple):
    table: Floats
    partials: Floats  # By node and phase.
    beliefs: Floats  # Two lists of them.
    step: Floats


@compile_helper
def _apply_child(
    nodes: Nodes,
    child: int,
    start: int,
    blocks: ParameterBlocks,
    block: int,
    workspace: Workspace,
    priors: Floats,
    posteriors: Floats,
) -> int:
    """Update each belief with each path along the child's branch. Return the number of new beliefs."""
    phases, noise, log_fraction = blocks.phases[block], blocks.noise[block], blocks.log_fraction[block]
    step, count, is_measured = workspace.step, 0, broadcast(1.0 * nodes.has_noise[child])
    for path in range(blocks.path_count if nodes.length[child] else 1):
        end = path - 1 if path else start
        if not nodes.allowed[child, end]:
            continue
        if path:
            interpolate_switch_step(workspace.table, nodes.first_row[child], nodes.row_weights[child], start, end, step)
        else:
            compute_stay_step(phases[start], nodes.length[child], step)
        partial = workspace.partials[child, end]
        log_weight = load(step, LOG_WEIGHT) + load(partial, LOG_WEIGHT)
        observed = load(partial, MEAN) - load(step, MEAN)
        variance = load(step, VARIANCE) + load(partial, VARIANCE) + broadcast(nodes.known_noise[child])
        for error in range(len(noise) if nodes.has_noise[child] else 1):
            log_term = log_weight + is_measured * load(log_fraction[error], 0)
            with_error = variance + is_measured * load(noise[error], 0)
            for index in range(len(priors)):
                update_belief(priors[index], log_term, load(step, DECAY), observed, with_error, posteriors[count])
                count += 1
    return count


@compile_helper
def _remove_reference(partial: Floats, reference: Floats) -> None:
    reference_variance = load(reference, 0)
    gain = maximum(broadcast(1.0) - load(partial, VARIANCE) / reference_variance, broadcast(_MIN_GAIN))
    max_variance = reference_variance * broadcast(1 - _MIN_GAIN)
    variance = minimum(load(partial, VARIANCE), max_variance) / gain
    mean = load(partial, MEAN) / gain
    log_weight = load(partial, LOG_WEIGHT) - compute_log_density(mean, variance + reference_variance)
    store_normal(partial, log_weight, gain, mean, variance)


@compile_helper
def _compute_partial(
    nodes: Nodes, node: int, phase: int, blocks: ParameterBlocks, block: int, workspace: Workspace
) -> None:
    reference, terms_per_child = blocks.reference[block], blocks.path_count * blocks.noise.shape[1]
    zero, one, value = broadcast(0.0), broadcast(1.0), broadcast(nodes.value[node])
    for column in range(nodes.predictors.shape[1]):
        value = value - broadcast(nodes.predictors[node, column]) * load(blocks.slopes[block, column], 0)
    beliefs, buffer, count = workspace.beliefs[0], workspace.beliefs[1], 1
    is_point = nodes.range_variance[node] == 0
    store_normal(beliefs[0], zero, one, value if is_point else zero, zero if is_point else load(reference, 0))
    if nodes.range_variance[node] > 0:
        update_belief(beliefs[0], zero, one, value, broadcast(nodes.range_variance[node]), beliefs[0])
    child = node + 1
    while child < nodes.end[node]:
        if count > terms_per_child:  # Two children are multiplied out, so that each informs the other's path.
            merge_normals(beliefs, count, beliefs[0])
            count = 1
        count = _apply_child(nodes, child, phase, blocks, block, workspace, beliefs[:count], buffer)
        beliefs, buffer, child = buffer, beliefs, nodes.end[child]
    partial = workspace.partials[node, phase]
    if count > 1:
        merge_normals(beliefs, count, partial)
    else:
        store_normal(partial, load(beliefs[0], LOG_WEIGHT), one, load(beliefs[0], MEAN), load(beliefs[0], VARIANCE))
    if not is_point:
        _remove_reference(partial, reference)


@kernel
def prune_blocks(
    nodes: Nodes,
    blocks: ParameterBlocks,
    min_length: float,
    workspace: Workspace,
    roots: Floats,
    first_block: int,
    stop_block: int,
) -> None:
    """Fill `roots` with the partial at node 0, by block and phase, from `first_block` to `stop_block`."""
    for block in range(first_block, stop_block):
        phases = blocks.phases[block]
        if blocks.path_count > 1:
            log_rates, jump = blocks.log_rates[block], blocks.jump[block]
            build_step_table(phases, log_rates, jump, min_length, workspace.table, workspace.beliefs[0])
        for node in range(len(nodes.end) - 1, -1, -1):
            for phase in range(len(phases)):
                if nodes.allowed[node, phase]:
                    _compute_partial(nodes, node, phase, blocks, block, workspace)
                else:
                    zero, one = broadcast(0.0), broadcast(1.0)
                    store_normal(workspace.partials[node, phase], broadcast(EXCLUDED_LOG_WEIGHT), one, zero, one)
        for phase in range(len(phases)):
            for field in range(0, FIELDS * SIMD_WIDTH, SIMD_WIDTH):
                store(roots[block, phase], field, load(workspace.partials[0, phase], field))


_MIN_RELATIVE_LENGTH = 1e-5  # Of the height. Even the fastest switching that a search tries is rare on this length.
_OCTAVES_BELOW = 3  # The error of the shortest lengths fades with each doubling.
_MIN_RATE = 1e-60
# Of the height, so that the interpolation error, and with it the path of a search, is independent of the unit of time.
# It is irrational, so that no simple fraction of the height lies on a knot, where rounding would select the stencil.
_TIME_UNIT = 1 / math.e
_OPERATIONS_PER_UPDATE = 50


class RootLikelihood(NamedTuple):
    """By process and phase: the likelihood of the root value x is exp(log_weight) N(x; mean, variance)."""

    log_weight: Floats
    mean: Floats
    variance: Floats


@lru_cache(maxsize=256)
def _compute_block_indices(shape: tuple[int, ...]) -> Ints:
    """Return the indices that pack an array of `shape` into blocks. The last process fills the spare lanes."""
    count, *item_shape = shape
    blocks = -(-count // SIMD_WIDTH)
    padded = np.arange(math.prod(shape)).reshape(shape)[np.minimum(np.arange(blocks * SIMD_WIDTH), count - 1)]
    return np.ascontiguousarray(np.moveaxis(padded.reshape(blocks, SIMD_WIDTH, *item_shape), 1, -1))


def _pack_blocks(values: Floats) -> Floats:
    """Convert a row for each process to a row for each block, with the lanes last."""
    return values.take(_compute_block_indices(values.shape))


class MomentPruning:
    """`errors`, the known ones, and each row of `predictors` are by node of the user's tree.

    Values are relative to `center`.
    """

    def __init__(self, outline: Outline, errors: Floats, predictors: Floats, center: float) -> None:
        tree, self._center = FlatTree(outline.parent, outline.length), center
        time_unit = _TIME_UNIT * float(tree.depth.max())
        first, weights = compute_stencils(outline.length / time_unit, PER_OCTAVE, TAPS)
        min_knot = min(first.min(), PER_OCTAVE * math.log2(_MIN_RELATIVE_LENGTH / _TIME_UNIT))
        min_knot = math.floor(min_knot) - _OCTAVES_BELOW * PER_OCTAVE
        self._min_length = time_unit * 2.0 ** (min_knot / PER_OCTAVE)
        self._row_count = int(first.max()) + TAPS - min_knot
        is_measured = outline.measured_node >= 0
        self._nodes = Nodes(
            end=tree.subtree_end,
            length=outline.length,
            value=(outline.low + outline.high) / 2 - center,
            predictors=np.ascontiguousarray(outline.map_to_data_nodes(predictors).T),
            range_variance=(outline.high - outline.low) ** 2 / 12,
            known_noise=np.where(is_measured, errors[outline.measured_node] ** 2, 0.0),
            has_noise=is_measured,
            allowed=outline.allowed,
            first_row=first.astype(np.int64) - min_knot,
            row_weights=weights,
        )

    def run(
        self, processes: SwitchingDiffusion, slopes: Floats, noise: Floats, fractions: Floats, reference: Floats
    ) -> RootLikelihood:
        """Prune all processes. Each array has a row per process. `noise` (by error) and `reference` are variances."""
        count, phases = processes.sigma2.shape
        drive = processes.trend + processes.alpha * (processes.theta - self._center)
        rates = processes.switching + _MIN_RATE
        fields = np.stack([processes.sigma2, drive, processes.alpha, rates.sum(axis=2)], axis=2)
        blocks = ParameterBlocks(
            _pack_blocks(fields).reshape(-1, phases, FIELDS * SIMD_WIDTH),
            _pack_blocks(np.log(rates)),
            _pack_blocks(np.ravel(processes.jump_sd) ** 2 + np.zeros(count)),
            _pack_blocks(slopes),
            _pack_blocks(noise),
            _pack_blocks(np.log(fractions + _MIN_RATE)),
            _pack_blocks(reference),
            phases + 1 if phases > 1 or np.any(processes.jump_sd) else 1,
        )
        row = FIELDS * SIMD_WIDTH
        workspace = Workspace(
            table=np.empty((self._row_count, phases, phases, row)),
            partials=np.empty((len(self._nodes.end), phases, row)),
            beliefs=np.empty((2, ((phases + 1) * noise.shape[1]) ** 2 + 1, row)),
            step=np.empty(row),
        )
        roots = np.empty((len(blocks.noise), phases, row))
        updates_per_block = len(self._nodes.end) * phases * workspace.beliefs.shape[1]
        for chunk in split_work(len(roots), _OPERATIONS_PER_UPDATE * updates_per_block):
            prune_blocks(self._nodes, blocks, self._min_length, workspace, roots, chunk.start, chunk.stop)
        by_field = roots.reshape(-1, phases, FIELDS, SIMD_WIDTH).transpose(2, 0, 3, 1).reshape(FIELDS, -1, phases)
        log_weight, _, mean, variance = by_field[:, :count]
        return RootLikelihood(log_weight, mean + self._center, variance)
