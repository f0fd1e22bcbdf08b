"""A branch's kernel between nested lattices, as tables with an entry for each diagonal, and products with it.

The kernel between a point of the *coarse* lattice and a point of the *fine* one is entry
`stride * (last coarse index - coarse index) + fine index` of its table. Tables and vectors are read and
written up to `PADDING` past their ends, where they must be finite. A table is 0 outside its `band` of entries.
"""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats

from ..array_kernels import compile_helper, compile_inline, fill_array
from ..simd import SIMD_WIDTH, SimdVector, broadcast, exp, load, load_masked, multiply_add, reduce_sum, store
from ..transition_table import DECAY, LOG_PEAK, SHIFT, VARIANCE
from .branch import (
    CHILD,
    GRAD_KERNEL,
    GRAD_KERNEL_PARENT,
    KERNEL,
    PADDING,
    PARENT,
    PARENT_MOMENT,
    PROPAGATED,
    SPARE,
    UNROLL,
    VECTOR_COUNT,
    Branch,
    Workspace,
    add_derivatives,
    can_end_in,
    count_normals,
    get_slot,
)
from .multigrid import PEAK, Level, build_level, count_levels, get_parent_step

type Band = tuple[int, int]


@compile_inline
def _store_unrolled(values: Floats, i: int, a: SimdVector, b: SimdVector, c: SimdVector, d: SimdVector) -> None:
    store(values, i, a)
    store(values, i + SIMD_WIDTH, b)
    store(values, i + 2 * SIMD_WIDTH, c)
    store(values, i + 3 * SIMD_WIDTH, d)


@compile_helper
def add_to_coarse(table: Floats, band: Band, stride: int, fine: Floats, coarse: Floats) -> None:
    last = len(coarse) - 1
    for index in range(0, len(coarse), UNROLL):
        first, second = stride * (last - index), stride * max(last - index - 1, 0)
        third, fourth = stride * max(last - index - 2, 0), stride * max(last - index - 3, 0)
        a = b = c = d = broadcast(0.0)
        for i in range(max(band[0] - first, 0) & -SIMD_WIDTH, min(band[1] - fourth, len(fine)), SIMD_WIDTH):
            values = load_masked(fine, i, 0.0)
            a = multiply_add(values, load(table, first + i), a)
            b = multiply_add(values, load(table, second + i), b)
            c = multiply_add(values, load(table, third + i), c)
            d = multiply_add(values, load(table, fourth + i), d)
        coarse[index] += reduce_sum(a)
        coarse[index + 1] += reduce_sum(b)
        coarse[index + 2] += reduce_sum(c)
        coarse[index + 3] += reduce_sum(d)


@compile_helper
def add_to_fine(table: Floats, band: Band, stride: int, coarse: Floats, fine: Floats) -> None:
    last = len(coarse) - 1
    for i in range(0, len(fine), PADDING):
        a, b = load(fine, i), load(fine, i + SIMD_WIDTH)
        c, d = load(fine, i + 2 * SIMD_WIDTH), load(fine, i + 3 * SIMD_WIDTH)
        for row in range(max((band[0] - i - PADDING) // stride + 1, 0), min((band[1] - i) // stride, last) + 1):
            value, entry = broadcast(coarse[last - row]), i + stride * row
            a = multiply_add(value, load(table, entry), a)
            b = multiply_add(value, load(table, entry + SIMD_WIDTH), b)
            c = multiply_add(value, load(table, entry + 2 * SIMD_WIDTH), c)
            d = multiply_add(value, load(table, entry + 3 * SIMD_WIDTH), d)
        _store_unrolled(fine, i, a, b, c, d)


@compile_helper
def compute_correlation(band: Band, stride: int, coarse: Floats, fine: Floats, padded: Floats, table: Floats) -> None:
    """Fill each entry of `table` with the sum of products over its pairs. `padded` is scratch space for `fine`."""
    for i in range(0, PADDING, SIMD_WIDTH):
        store(padded, i, broadcast(0.0))
    for i in range(0, len(fine) + PADDING, SIMD_WIDTH):
        store(padded, PADDING + i, load_masked(fine, i, 0.0))
    last = len(coarse) - 1
    for entry in range(band[0], band[1], PADDING):
        a = b = c = d = broadcast(0.0)
        for row in range(max((entry - len(fine)) // stride + 1, 0), min((entry + PADDING - 1) // stride, last) + 1):
            value, i = broadcast(coarse[last - row]), PADDING + entry - stride * row
            a = multiply_add(value, load(padded, i), a)
            b = multiply_add(value, load(padded, i + SIMD_WIDTH), b)
            c = multiply_add(value, load(padded, i + 2 * SIMD_WIDTH), c)
            d = multiply_add(value, load(padded, i + 3 * SIMD_WIDTH), d)
        _store_unrolled(table, entry, a, b, c, d)


_LANE_INDICES = np.arange(float(SIMD_WIDTH))


@compile_inline
def _count_entries(rows: int, count: int, stride: int) -> int:
    return stride * (rows - 1) + count if stride > 0 else rows - stride * (count - 1)


@compile_inline
def is_tabulated(branch: Branch, workspace: Workspace) -> bool:
    """Return whether the lattices nest so closely that pairs of points share entries."""
    rows, count = len(branch.parent), len(branch.child)
    max_entries = min(rows * count, workspace.tables.shape[1] - 2 * PADDING)
    return branch.stride != 0 and _count_entries(rows, count, branch.stride) <= max_entries


@compile_inline
def _compute_first_residual(branch: Branch, level: Level, slot: int) -> float:
    """Return the child's value minus a normal's mean, at the table's first entry."""
    return branch.child[0] - branch.mixture[DECAY, slot] * branch.parent[0] - branch.mixture[SHIFT, slot] + level.origin


@compile_helper
def _compute_band(branch: Branch, level: Level, slot: int, half_width: float) -> Band:
    """Return the entries that a normal covers, starting at a multiple of `SIMD_WIDTH`."""
    if not (half_width and level.min_variance <= branch.mixture[VARIANCE, slot] < level.max_variance):
        return 0, 0
    middle, half = -_compute_first_residual(branch, level, slot) / level.increment, half_width / abs(level.increment)
    size = float(_count_entries(level.parent_count, level.child_count, level.stride))
    return int(min(max(middle - half, 0.0), size)) & -SIMD_WIDTH, int(min(max(middle + half + 1, 0.0), size))


@compile_helper
def _add_normal(
    branch: Branch, level: Level, slot: int, log_scale: float, differentiating: bool, workspace: Workspace
) -> None:
    """Add one normal to the kernel. If `differentiating`, reduce the GRAD_KERNEL rows into `workspace.grad_mixture`."""
    low, high = _compute_band(branch, level, slot, workspace.half_widths[slot])
    if low >= high:
        return
    table = workspace.tables[KERNEL]
    grad_kernel = workspace.tables[GRAD_KERNEL]
    grad_kernel_parent = workspace.tables[GRAD_KERNEL_PARENT]
    full_variance = branch.mixture[VARIANCE, slot]
    variance = full_variance - 2 * level.filter_variance
    log_gain = math.log(full_variance / variance) / 2 if level.filter_variance else 0.0
    peak = branch.mixture[LOG_PEAK, slot] - log_scale + log_gain
    curvature, increment = broadcast(-0.5 / variance), broadcast(level.increment)
    first_residual = _compute_first_residual(branch, level, slot)
    first_residuals = multiply_add(load(_LANE_INDICES, 0), increment, broadcast(first_residual))
    weight = moments = squares = cross_moments = broadcast(0.0)
    for i in range(low, high, SIMD_WIDTH):
        residual = multiply_add(broadcast(i), increment, first_residuals)
        density = exp(multiply_add(curvature * residual, residual, broadcast(peak)))
        store(table, i, load(table, i) + density)
        if differentiating:
            mass = density * load(grad_kernel, i)
            weight, moments = weight + mass, multiply_add(mass, residual, moments)
            squares = multiply_add(mass * residual, residual, squares)
            cross_moments = multiply_add(density * load(grad_kernel_parent, i), residual, cross_moments)
    if differentiating:
        scale = math.exp(-PEAK)
        total, moment = scale * reduce_sum(weight), scale * reduce_sum(moments)
        sums = total, moment, scale * reduce_sum(squares), scale * reduce_sum(cross_moments)
        add_derivatives(workspace.grad_mixture, slot, variance, sums)


@compile_helper
def _apply_level(
    branch: Branch, level: Level, start: int, end: int, backward: bool, has_alpha: bool, workspace: Workspace
) -> None:
    """Apply the level's part of the kernel from phase `start` to phase `end`."""
    size, phases = _count_entries(level.parent_count, level.child_count, level.stride), branch.phases
    low, high = size, 0
    for index in range(count_normals(branch, start, end)):
        slot = get_slot(branch, start, end, index)
        first, stop = _compute_band(branch, level, slot, workspace.half_widths[slot])
        if first < stop:
            low, high = min(low, first), max(high, stop)
    if low >= high:
        return
    band, stride, is_parent_coarse = (low, high + SIMD_WIDTH), abs(level.stride), level.stride > 0
    vectors = workspace.vectors[VECTOR_COUNT * phases if level.margin else 0 :]
    at_child = vectors[CHILD * phases + end, : level.child_count]
    for extra in range((2 if has_alpha else 1) if backward else 0):
        at_parent = vectors[(PARENT + extra) * phases + start, : level.parent_count]
        coarse, fine = (at_parent, at_child) if is_parent_coarse else (at_child, at_parent)
        compute_correlation(band, stride, coarse, fine, workspace.tables[SPARE], workspace.tables[GRAD_KERNEL + extra])
    if backward and not has_alpha:
        fill_array(workspace.tables[GRAD_KERNEL_PARENT, low : high + SIMD_WIDTH], 0.0)
    fill_array(workspace.tables[KERNEL, : size + PADDING], 0.0)
    for index in range(count_normals(branch, start, end)):
        slot = get_slot(branch, start, end, index)
        _add_normal(branch, level, slot, workspace.log_scales[start], backward, workspace)
    at_parent = vectors[PARENT * phases + start, : level.parent_count]
    propagated = vectors[PROPAGATED * phases + end, : level.child_count]
    source, sums = (at_parent, propagated) if backward else (at_child, at_parent)
    if backward == is_parent_coarse:
        add_to_fine(workspace.tables[KERNEL], band, stride, source, sums)
    else:
        add_to_coarse(workspace.tables[KERNEL], band, stride, source, sums)


@compile_helper
def _fill_filter(level: Level, step: float, coarse: int, fine: int, table: Floats) -> tuple[Band, int]:
    """Fill `table` with the filter between `level` and a lattice with `step`. Return its band and stride."""
    stride = int(level.increment / step + 0.5)
    middle, half = stride * (coarse - 1 - level.margin), stride * level.margin
    fill_array(table[: _count_entries(coarse, fine, stride) + PADDING], 0.0)
    peak = broadcast(level.increment / math.sqrt(2 * math.pi * level.filter_variance))
    curvature = broadcast(-0.5 / level.filter_variance)
    for i in range(middle - half, middle + half + 1, SIMD_WIDTH):
        residual = (load(_LANE_INDICES, 0) + broadcast(i - middle)) * broadcast(step)
        store(table, i, peak * exp(curvature * residual * residual))
    return (middle - half, middle + half + SIMD_WIDTH), stride


@compile_helper
def _move_between_levels(
    branch: Branch, level: Level, vector: int, is_source: bool, to_fine: bool, workspace: Workspace
) -> None:
    """Restrict a source to a coarse level, or clear a sum there, or with `to_fine` add that sum to the lattice's."""
    if vector < PARENT:
        step, coarse, fine = branch.step, level.child_count, len(branch.child)
    else:
        step, coarse, fine = get_parent_step(branch), level.parent_count, len(branch.parent)
    table = workspace.tables[SPARE]
    band, stride = _fill_filter(level, step, coarse, fine, table) if is_source or to_fine else ((0, 0), 0)
    for row in range(vector * branch.phases, (vector + 1) * branch.phases):
        on_lattice, on_level = workspace.vectors[row, :fine], workspace.vectors[VECTOR_COUNT * branch.phases + row]
        if to_fine:
            add_to_fine(table, band, stride, on_level[:coarse], on_lattice)
        else:
            fill_array(on_level[: coarse + PADDING], 0.0)
        if is_source:
            add_to_coarse(table, band, stride, on_lattice, on_level[:coarse])


@compile_helper
def multiply_kernel(branch: Branch, backward: bool, has_alpha: bool, workspace: Workspace) -> None:
    """Multiply the kernel by CHILD into PARENT, or if `backward` by PARENT into PROPAGATED, with derivatives."""
    out, points = (PROPAGATED, len(branch.child)) if backward else (PARENT, len(branch.parent))
    for phase in range(branch.phases):
        fill_array(workspace.vectors[out * branch.phases + phase, : points + PADDING], 0.0)
    for level_index in range(count_levels(branch)):
        level = build_level(branch, level_index, workspace)
        if not level.parent_count:
            continue
        for vector in range(VECTOR_COUNT if level_index else 0):
            is_source = vector == CHILD or (backward and (vector == PARENT or (has_alpha and vector == PARENT_MOMENT)))
            _move_between_levels(branch, level, vector, is_source, False, workspace)
        for start in range(branch.phases):
            for end in range(branch.phases):
                if can_end_in(branch, end):
                    _apply_level(branch, level, start, end, backward, has_alpha, workspace)
        if level_index:
            _move_between_levels(branch, level, out, False, True, workspace)
