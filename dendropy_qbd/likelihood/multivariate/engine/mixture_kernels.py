"""Kernels for mixture pruning: the upward pass, moment merging, and the downward pass for exact derivatives.

A pass is a list of steps that each make one mixture for each regime. A list of normals has a column for each: its log
weight, then a mean for each trait, then a variance for each.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.compilation import compile_link_only, fused_kernel
from dendropy_qbd._utils.flat_tree import FlatTree

fused_helper = partial(compile_link_only, fastmath=True)
_MIN_SCORE = -1e300
# A low-weight normal may be the one that the rest of the tree favors, so weights are tempered in choosing centers.
_WEIGHT_EXPONENT = 0.35


@fused_helper
def assign_clusters(normals: Floats, count: int, max_components: int, groups: Ints, workspace: Floats) -> None:
    """Assign each normal to the nearest of `max_components` centers, chosen by farthest-point traversal."""
    traits = len(normals) // 2
    weight, nearest, distance = workspace[0], workspace[1], workspace[2]
    center = 0
    for index in range(count):
        groups[index] = index
        if normals[0, index] > normals[0, center]:
            center = index
    if count <= max_components:
        return
    for index in range(count):
        weight[index] = math.exp(max(_WEIGHT_EXPONENT * (normals[0, index] - normals[0, center]), -600.0))
        nearest[index] = -_MIN_SCORE
    for group in range(max_components):
        for index in range(count):
            distance[index] = 0.0
        for trait in range(1, traits + 1):
            means, variances = normals[trait], normals[traits + trait]
            mean, variance = means[center], variances[center]
            for index in range(count):
                inverse = 1 / (variances[index] + variance)
                widths = abs(variances[index] - variance) / traits
                distance[index] += ((means[index] - mean) ** 2 + widths) * inverse
        distance[center] = -1.0  # It keeps its own group, even among equals.
        best = _MIN_SCORE
        for index in range(count):
            if distance[index] < nearest[index]:
                nearest[index], groups[index] = distance[index], group
            score = nearest[index] * weight[index] if nearest[index] >= 0 else _MIN_SCORE
            if score > best:
                best, center = score, index


@fused_helper
def _compute_moments(
    normals: Floats, count: int, groups: Ints, size: int, weights: Floats, out: Floats, scatter: Floats
) -> None:
    """Compute each normal's weight in its group, and each group's weight, means, mean variances and scatter."""
    traits, totals = len(normals) // 2, scatter[0]
    for group in range(size):
        out[0, group], totals[group] = _MIN_SCORE, 0.0
    for index in range(count):
        out[0, groups[index]] = max(out[0, groups[index]], normals[0, index])
    for index in range(count):
        weights[index] = math.exp(max(normals[0, index] - out[0, groups[index]], -600.0))
        totals[groups[index]] += weights[index]
    for group in range(size):
        out[0, group] += math.log(totals[group])
        for field in range(1, traits + 1):
            out[field, group] = out[traits + field, group] = scatter[field, group] = 0.0
    for index in range(count):
        group = groups[index]
        weights[index] /= totals[group]
        for field in range(1, len(normals)):
            out[field, group] += weights[index] * normals[field, index]
    for index in range(count):
        group = groups[index]
        for trait in range(1, traits + 1):
            scatter[trait, group] += weights[index] * (normals[trait, index] - out[trait, group]) ** 2


@fused_helper
def _compute_inflation(merged: Floats, scatter: Floats, group: int) -> float:
    """Return one variance factor for all traits, so that no basis is favored among traits with the same noise."""
    traits, total = len(merged) // 2, 0.0
    for trait in range(1, traits + 1):
        total += scatter[trait, group] / merged[traits + trait, group]
    return 1 + total / traits


@fused_helper
def merge_groups(
    normals: Floats, count: int, groups: Ints, size: int, weights: Floats, out: Floats, scatter: Floats
) -> None:
    traits = len(normals) // 2
    _compute_moments(normals, count, groups, size, weights, out, scatter)
    for group in range(size):
        inflation = _compute_inflation(out, scatter, group)
        for field in range(traits + 1, len(normals)):
            out[field, group] *= inflation


@fused_helper
def backpropagate_merge(
    normals: Floats, count: int, groups: Ints, size: int, weights: Floats, grad_out: Floats, workspace: Floats
) -> None:
    """Replace the normals with the derivatives by them, from those by the merged ones."""
    traits, merged, scatter, grad_moments = len(normals) // 2, workspace[0], workspace[1], workspace[2]
    _compute_moments(normals, count, groups, size, weights, merged, scatter)
    for group in range(size):
        inflation, grad_inflation = _compute_inflation(merged, scatter, group), 0.0
        for field in range(traits + 1, len(normals)):
            grad_inflation += grad_out[field, group] * merged[field, group]
        for trait in range(1, traits + 1):
            variance = merged[traits + trait, group]
            grad_scatter = grad_moments[trait, group] = grad_inflation / (traits * variance)
            indirect = grad_scatter * scatter[trait, group] / variance
            grad_moments[traits + trait, group] = grad_out[traits + trait, group] * inflation - indirect
    for index in range(count):
        group, weight = groups[index], weights[index]
        grad_weight = grad_out[0, group]
        for trait in range(1, traits + 1):
            difference = normals[trait, index] - merged[trait, group]
            grad_scatter, grad_var = grad_moments[trait, group], grad_moments[traits + trait, group]
            grad_weight += grad_out[trait, group] * difference + grad_scatter * (
                difference * difference - scatter[trait, group]
            )
            grad_weight += grad_var * (normals[traits + trait, index] - merged[traits + trait, group])
            normals[trait, index] = weight * (grad_out[trait, group] + 2 * grad_scatter * difference)
            normals[traits + trait, index] = weight * grad_var
        normals[0, index] = weight * grad_weight


BRANCH, PRODUCT = range(2)
KIND, FIRST, SECOND = range(3)
"""The columns of a step. A branch has its mixture and its node, and a product has two mixtures."""


class PruningPlan:
    """The mixtures are numbered: first one for each measured node, and then one for each step."""

    def __init__(self, tree: FlatTree, measured: Flags) -> None:
        self.measured = np.flatnonzero(measured)
        mixture_index = np.full(len(tree), -1)
        mixture_index[self.measured] = np.arange(len(self.measured))
        partial, parent, length = mixture_index.tolist(), tree.parent.tolist(), tree.length.tolist()
        steps: list[tuple[int, int, int]] = []

        def add_step(kind: int, first: int, second: int) -> int:
            steps.append((kind, first, second))
            return len(self.measured) + len(steps) - 1

        for node in range(len(tree) - 1, 0, -1):
            if partial[node] >= 0:
                message = add_step(BRANCH, partial[node], node) if length[node] else partial[node]
                siblings = partial[parent[node]]
                partial[parent[node]] = message if siblings < 0 else add_step(PRODUCT, siblings, message)
        self.table = np.array(steps, dtype=np.int64).reshape(-1, 3)
        self.partial = np.array(partial)
        """By node: the mixture that is the likelihood of the data at and below it, or -1 if there are none."""


LOG_WEIGHT, VARIANCE = range(2)
"""The first index of the rules. Then come the node, the initial regime of its branch, and the path."""
_TWO_PI = 2 * math.pi
_MAX_PRODUCT = 1e100  # A product between this and its inverse can take one more variance.


class State(NamedTuple):
    steps: Ints
    rules: Floats
    ends: Ints  # The regime in which each path ends, by the one in which it starts.
    mixtures: Floats  # By number and regime, a list of normals.
    sizes: Ints
    groups: Ints  # By step and regime: which normals are merged. With one row, they are not kept.


class Workspace(NamedTuple):
    normals: Floats
    per_normal: Floats  # Three rows.
    per_group: Floats  # Three lists.


@fused_helper
def _propagate_branch(state: State, source: int, node: int, regime: int, out: Floats) -> int:
    traits, count = len(out) // 2, 0
    for path in range(state.ends.shape[1]):
        end = state.ends[regime, path]
        partial, size = state.mixtures[source, end], state.sizes[source, end]
        for index in range(size):
            out[0, count + index] = partial[0, index] + state.rules[LOG_WEIGHT, node, regime, path]
        for trait in range(1, traits + 1):
            for index in range(size):
                out[trait, count + index] = partial[trait, index]
                out[traits + trait, count + index] = (
                    partial[traits + trait, index] + state.rules[VARIANCE, node, regime, path]
                )
        count += size
    return count


@fused_helper
def _backpropagate_branch(state: State, source: int, node: int, regime: int, grad_out: Floats, grad: State) -> None:
    traits, count = len(grad_out) // 2, 0
    for path in range(state.ends.shape[1]):
        end = state.ends[regime, path]
        grad_partial, size = grad.mixtures[source, end], state.sizes[source, end]
        for field in range(len(grad_out)):
            total = 0.0
            for index in range(size):
                grad_partial[field, index] += grad_out[field, count + index]
                total += grad_out[field, count + index]
            if not field or field > traits:
                grad.rules[VARIANCE if field else LOG_WEIGHT, node, regime, path] += total
        count += size


@fused_helper
def _multiply_mixtures(first: Floats, first_count: int, second: Floats, second_count: int, out: Floats) -> int:
    traits = len(out) // 2
    for i in range(first_count):
        for j in range(second_count):
            index, deviance, product = i * second_count + j, 0.0, 1.0
            for trait in range(1, traits + 1):
                var1, var2 = first[traits + trait, i], second[traits + trait, j]
                difference, inverse = first[trait, i] - second[trait, j], 1 / (var1 + var2)
                out[trait, index] = first[trait, i] - difference * var1 * inverse
                out[traits + trait, index] = var1 * var2 * inverse
                deviance += difference * difference * inverse
                product *= _TWO_PI * (var1 + var2)
                if not 1 / _MAX_PRODUCT < product < _MAX_PRODUCT:  # A logarithm for each would take most of the time.
                    deviance, product = deviance + math.log(product), 1.0
            out[0, index] = first[0, i] + second[0, j] - (deviance + math.log(product)) / 2
    return first_count * second_count


@fused_helper
def _backpropagate_product(state: State, operands: Ints, regime: int, grad_out: Floats, grad: State) -> None:
    first, second = state.mixtures[operands[FIRST], regime], state.mixtures[operands[SECOND], regime]
    grad_first, grad_second = grad.mixtures[operands[FIRST], regime], grad.mixtures[operands[SECOND], regime]
    traits, second_count = len(grad_out) // 2, state.sizes[operands[SECOND], regime]
    for i in range(state.sizes[operands[FIRST], regime]):
        for j in range(second_count):
            index = i * second_count + j
            grad_weight = grad_out[0, index]
            grad_first[0, i] += grad_weight
            grad_second[0, j] += grad_weight
            for trait in range(1, traits + 1):
                inverse = 1 / (first[traits + trait, i] + second[traits + trait, j])
                var1, var2 = first[traits + trait, i] * inverse, second[traits + trait, j] * inverse
                score = (first[trait, i] - second[trait, j]) * inverse
                grad_mean, grad_var = grad_out[trait, index], grad_out[traits + trait, index]
                grad_total = grad_weight * (score * score - inverse) / 2
                grad_first[trait, i] += grad_mean * var2 - grad_weight * score
                grad_second[trait, j] += grad_mean * var1 + grad_weight * score
                grad_first[traits + trait, i] += grad_total + (grad_var * var2 - grad_mean * score) * var2
                grad_second[traits + trait, j] += grad_total + (grad_var * var1 + grad_mean * score) * var1


@fused_kernel
def run_steps(
    state: State, first: int, stop: int, workspace: Workspace, regroup: bool, backward: bool, grad: State
) -> None:
    """Run the steps from `first` to `stop`. The two directions are one kernel, so that shared code compiles once."""
    mixtures, sizes, normals, max_components = state.mixtures, state.sizes, workspace.normals, state.mixtures.shape[3]
    for offset in range(stop - first):
        step = stop - 1 - offset if backward else first + offset
        operands, target = state.steps[step], len(mixtures) - len(state.steps) + step
        first_operand, second_operand = operands[FIRST], operands[SECOND]
        for regime in range(len(state.ends)):
            if operands[KIND] == BRANCH:
                count = _propagate_branch(state, first_operand, second_operand, regime, normals)
            else:
                count = _multiply_mixtures(
                    mixtures[first_operand, regime],
                    sizes[first_operand, regime],
                    mixtures[second_operand, regime],
                    sizes[second_operand, regime],
                    normals,
                )
            groups, size = state.groups[min(step, len(state.groups) - 1), regime], min(count, max_components)
            if not backward:
                if regroup:
                    assign_clusters(normals, count, max_components, groups, workspace.per_normal)
                merge_groups(
                    normals,
                    count,
                    groups,
                    size,
                    workspace.per_normal[0],
                    mixtures[target, regime],
                    workspace.per_group[0],
                )
                sizes[target, regime] = size
                continue
            backpropagate_merge(
                normals,
                count,
                groups,
                size,
                workspace.per_normal[0],
                grad.mixtures[target, regime],
                workspace.per_group,
            )
            if operands[KIND] == BRANCH:
                _backpropagate_branch(state, first_operand, second_operand, regime, normals, grad)
            else:
                _backpropagate_product(state, operands, regime, normals, grad)
