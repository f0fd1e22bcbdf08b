"""Pruning with a full covariance matrix at each node, and its reverse pass.

The message from the values below a node is `y = loading * node + N(0, covariance)`, with a loading for each trait. A
trait that was not measured there has 0 in all three. Two such messages are rotated, trait by trait, into one that
depends on the node and a contrast that does not. Only the variance of a contrast is inverted, so exact values, branches
of length 0 and decays of 0 need no special case.

Row `nodes` of the messages is the start of the stem, which the root's parent index of -1 selects.
"""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.cancellation import split_work
from dendropy_qbd._utils.compilation import fused_kernel
from dendropy_qbd._utils.flat_tree import FlatTree

# Strong mean reversion erases a loading below this. The square of a far smaller one would underflow.
_MIN_LOADING = 1e-100


@fused_kernel
def prune_nodes(
    parent: Ints,
    decay: Floats,
    shifts: Floats,
    noise: Floats,
    rates: Floats,
    y: Floats,
    loading: Floats,
    covariance: Floats,
    rotations: Floats,
    gains: Floats,
    contrasts: Floats,
    pair: Floats,
    joint: Floats,
    first_node: int,
    stop_node: int,
) -> float:
    """Return the log-likelihood terms of the nodes from `first_node` to `stop_node`, once all later nodes are pruned.

    The messages start as each node's own values. `pair` and `joint` are scratch space. For each branch and trait,
    `rotations` gets the cosine and sine, `contrasts` gets a contrast over its variance and one over that variance, and
    `gains` gets the regressions on that contrast of all that precedes it in `pair`.
    """
    traits, total = len(rates), 0.0
    for node in range(stop_node - 1, first_node - 1, -1):
        parent_node = parent[node]
        for i in range(traits):
            first, second = loading[parent_node, i], loading[node, i] * decay[node]
            norm = math.hypot(first, second)
            cosine, sine, norm = (first / norm, second / norm, norm) if norm > _MIN_LOADING else (1.0, 0.0, 0.0)
            loading[parent_node, i], rotations[node, 0, i], rotations[node, 1, i] = norm, cosine, sine
            centered = y[node, i] - loading[node, i] * shifts[node, i]
            pair[i], pair[traits + i] = (
                cosine * y[parent_node, i] + sine * centered,
                sine * y[parent_node, i] - cosine * centered,
            )
        for i in range(traits):
            ci, si = rotations[node, 0, i], rotations[node, 1, i]
            for j in range(traits):
                cj, sj = rotations[node, 0, j], rotations[node, 1, j]
                first = covariance[parent_node, i, j]
                second = covariance[node, i, j] + noise[node] * loading[node, i] * loading[node, j] * rates[i, j]
                joint[i, j] = ci * cj * first + si * sj * second
                joint[traits + i, j] = si * cj * first - ci * sj * second
                joint[traits + i, traits + j] = si * sj * first + ci * cj * second
        for trait in range(traits - 1, -1, -1):
            last = traits + trait
            if joint[last, last] <= 0.0:  # Only one side has this trait.
                continue
            precision = 1 / joint[last, last]
            contrasts[node, 0, trait], contrasts[node, 1, trait] = pair[last] * precision, precision
            total -= (pair[last] ** 2 * precision + math.log(2 * math.pi * joint[last, last])) / 2
            for i in range(last):
                gain = gains[node, trait, i] = joint[last, i] * precision
                pair[i] -= gain * pair[last]
                for j in range(i + 1):
                    joint[i, j] -= gain * joint[last, j]
        for i in range(traits):
            y[parent_node, i] = pair[i]
            for j in range(i + 1):
                covariance[parent_node, i, j] = covariance[parent_node, j, i] = joint[i, j]
    return total


@fused_kernel
def backpropagate_nodes(
    parent: Ints,
    noise: Floats,
    rates: Floats,
    loading: Floats,
    rotations: Floats,
    gains: Floats,
    contrasts: Floats,
    adjoint: Floats,
    weight: Floats,
    grad_shifts: Floats,
    grad_noise: Floats,
    grad_rates: Floats,
    pair: Floats,
    joint: Floats,
    first_node: int,
    stop_node: int,
) -> None:
    """Run the reverse pass. A message's `y` and covariance have derivatives `-adjoint` and `(adjoint adjoint' - weight)
    / 2`.

    Both arrays and the `grad_*` arrays must start as 0. They end as those of each node's own values.
    """
    traits = len(rates)
    for node in range(first_node, stop_node):
        parent_node = parent[node]
        for i in range(traits):
            pair[i] = adjoint[parent_node, i]
            for j in range(traits):
                joint[i, j] = weight[parent_node, i, j]
        for trait in range(traits):
            last = traits + trait
            pair[last], joint[last, last] = contrasts[node, 0, trait], contrasts[node, 1, trait]
            for i in range(last):
                cross_term = 0.0
                if contrasts[node, 1, trait] > 0.0:
                    for j in range(last):
                        cross_term -= joint[i, j] * gains[node, trait, j]
                joint[last, i] = joint[i, last] = cross_term
                pair[last] -= gains[node, trait, i] * pair[i]
                joint[last, last] -= gains[node, trait, i] * cross_term
        for i in range(traits):
            ci, si = rotations[node, 0, i], rotations[node, 1, i]
            adjoint[parent_node, i], adjoint[node, i] = (
                ci * pair[i] + si * pair[traits + i],
                si * pair[i] - ci * pair[traits + i],
            )
            grad_shifts[node, i] = loading[node, i] * adjoint[node, i]
        for i in range(traits):
            ci, si = rotations[node, 0, i], rotations[node, 1, i]
            for j in range(traits):
                cj, sj = rotations[node, 0, j], rotations[node, 1, j]
                upper_left, lower_right = joint[i, j], joint[traits + i, traits + j]
                upper_right, lower_left = joint[i, traits + j], joint[traits + i, j]
                weight[parent_node, i, j] = ci * (cj * upper_left + sj * upper_right) + si * (
                    cj * lower_left + sj * lower_right
                )
                weight[node, i, j] = si * (sj * upper_left - cj * upper_right) - ci * (
                    sj * lower_left - cj * lower_right
                )
                expected = loading[node, i] * loading[node, j] * weight[node, i, j]
                grad_step = (grad_shifts[node, i] * grad_shifts[node, j] - expected) / 2
                grad_noise[node] += grad_step * rates[i, j]
                grad_rates[i, j] += grad_step * noise[node]


@fused_kernel
def accumulate_changes(parent: Ints, decay: Floats, values: Floats) -> None:
    """Replace each row of `values`, the change on a branch, with the value at the branch's child end."""
    for node in range(1, len(parent)):
        for i in range(values.shape[1]):
            values[node, i] += decay[node] * values[parent[node], i]


_MIN_DECAY = 1e-300


class BranchSteps(NamedTuple):
    """child = decay * parent + shifts + N(0, noise * rates), with a row for each node. The stem starts at 0."""

    decay: Floats
    shifts: Floats
    noise: Floats
    rates: Floats

    def compute_means(self, tree: FlatTree, grad_shifts: Floats) -> Floats:
        """Return the posterior mean of each node and trait, from the derivatives by the shifts."""
        changes = self.shifts + self.noise[:, None] * grad_shifts @ self.rates
        accumulate_changes(tree.parent, self.decay, changes)
        return changes


class PruningGradient(NamedTuple):
    """The derivatives of the log-likelihood."""

    values: Floats
    variances: Floats
    """By trait, for a variance that is added to all its errors."""
    decay: Floats
    shifts: Floats
    noise: Floats
    rates: Floats


class MatrixPruning:
    """`values` has a row for each node, with NaN where missing, and `variances` has those of their errors.

    No trait may have two exact values at one point of the tree, or one at the start of the stem.
    """

    def __init__(self, tree: FlatTree, values: Floats, variances: Floats, steps: BranchSteps) -> None:
        nodes, traits = values.shape
        self._tree, self._steps, self._known = tree, steps, ~np.isnan(values)
        y, self._loading = np.zeros((2, nodes + 1, traits))
        self._covariance = np.zeros((nodes + 1, traits, traits))
        self._values, self._variances = np.where(self._known, values, 0.0), self._known * variances
        y[:-1], self._loading[:-1], self._loading[-1] = self._values, self._known, 1.0
        np.einsum("nii->ni", self._covariance)[:-1] = self._variances
        self._record = np.empty((nodes, 2, traits)), np.zeros((nodes, traits, 2 * traits)), np.zeros((nodes, 2, traits))
        self._workspace = np.empty(2 * traits), np.empty((2 * traits, 2 * traits))
        decay = np.append(0.0, steps.decay[1:])  # So all of the root's message becomes contrasts.
        self._operations_per_node = (2 * traits) ** 3
        arguments = tree.parent, decay, *steps[1:], y, self._loading, self._covariance, *self._record, *self._workspace
        chunks = split_work(nodes, self._operations_per_node, reverse=True)
        self.log_likelihood = sum(prune_nodes(*arguments, chunk.start, chunk.stop) for chunk in chunks)

    def compute_gradient(self) -> PruningGradient:
        steps = self._steps
        adjoint, weight = np.zeros(self._loading.shape), np.zeros(self._covariance.shape)
        grad = np.zeros(steps.shifts.shape), np.zeros(len(steps.noise)), np.zeros(steps.rates.shape)
        inputs = self._tree.parent, steps.noise, steps.rates, self._loading, *self._record
        for chunk in split_work(len(self._tree), self._operations_per_node):
            backpropagate_nodes(*inputs, adjoint, weight, *grad, *self._workspace, chunk.start, chunk.stop)
        grad_values, (grad_shifts, grad_noise, _) = -adjoint[:-1] * self._known, grad
        grad_variances = (adjoint**2 - np.einsum("nii->ni", weight))[:-1] / 2 * self._known
        # Scaling up all values, errors and steps below a branch equals scaling down its decay, up to a Jacobian.
        grad_scale = self._known + self._values * grad_values + 2 * self._variances * grad_variances
        node_terms = (grad_scale + steps.shifts * grad_shifts).sum(axis=1) + 2 * steps.noise * grad_noise
        cumulative = np.append(0.0, node_terms.cumsum())
        grad_decay = (cumulative[:-1] - cumulative[self._tree.subtree_end]) / np.maximum(steps.decay, _MIN_DECAY)
        return PruningGradient(grad_values, grad_variances.sum(axis=0), grad_decay, *grad)

    def compute_variances(self) -> Floats:
        """Return the posterior variance of each node and trait."""
        steps, loading, identity = self._steps, self._loading[:-1], np.eye(len(self._steps.rates))
        step = steps.noise[:, None, None] * steps.rates
        cross_term = loading[:, :, None] * step
        innovation = self._covariance[:-1] + cross_term * loading[:, None, :]
        innovation[steps.noise == 0] = 0.0
        # An uninformative trait gets a gain of 0.
        innovation += identity * (np.einsum("nii->ni", innovation) <= 0)[:, None, :]
        shrinkage = identity - np.linalg.solve(innovation, cross_term).transpose(0, 2, 1) * loading[:, None, :]
        covariance, parent_gain = shrinkage @ step, shrinkage * steps.decay[:, None, None]
        for node, parent_node in enumerate(self._tree.parent.tolist()[1:], start=1):
            covariance[node] += parent_gain[node] @ covariance[parent_node] @ parent_gain[node].T
        return np.einsum("nii->ni", covariance).clip(0.0)


def _build_matrix_gradient(weighted: Floats, scores: Floats, diagonal: list[float]) -> Floats:
    """Return a derivative by a covariance matrix. Between independent traits, it is half their adjoints' product."""
    grad_matrix = weighted.T @ scores / 2
    np.fill_diagonal(grad_matrix, diagonal)
    return grad_matrix


def prune_in_diagonal_basis(
    tree: FlatTree, values: Floats, variances: Floats, steps: BranchSteps
) -> tuple[float, PruningGradient]:
    """Prune independent combinations of the traits, in a time that grows far less with them than `MatrixPruning`'s.

    Species must have all their values, and `variances` has one entry for each trait.
    """
    is_measured = ~np.isnan(values[:, 0])
    whiten = np.linalg.inv(np.linalg.cholesky(steps.rates * steps.noise.mean() + np.diag(variances))).T
    basis = whiten @ np.linalg.eigh(whiten.T * variances @ whiten)[1]
    rates, errors = np.einsum("ij,ij->j", basis, steps.rates @ basis), variances @ basis**2
    total, gradients = is_measured.sum() * np.linalg.slogdet(basis)[1], []
    for column, shifts, rate, error in zip((values @ basis).T, (steps.shifts @ basis).T, rates, errors, strict=True):
        trait_steps = steps._replace(shifts=shifts[:, None].copy(), rates=np.full((1, 1), rate))
        pruning = MatrixPruning(tree, column[:, None], np.full(1, error), trait_steps)
        total += pruning.log_likelihood
        gradients.append(pruning.compute_gradient())
    grad_values, grad_shifts = (
        np.hstack([grad.values for grad in gradients]),
        np.hstack([grad.shifts for grad in gradients]),
    )
    grad_errors = _build_matrix_gradient(grad_values, grad_values, [grad.variances.item() for grad in gradients])
    grad_rates = _build_matrix_gradient(
        steps.noise[:, None] * grad_shifts, grad_shifts, [grad.rates.item() for grad in gradients]
    )
    return float(total), PruningGradient(
        grad_values @ basis.T,
        np.einsum("ij,ij->i", basis @ grad_errors, basis),
        np.sum([grad.decay for grad in gradients], axis=0),
        grad_shifts @ basis.T,
        np.sum([grad.noise for grad in gradients], axis=0),
        basis @ grad_rates @ basis.T,
    )
