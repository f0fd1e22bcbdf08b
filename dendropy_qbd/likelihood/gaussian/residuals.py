"""Leave-one-out and sequential residuals of Gaussian models, in closed form.

The log-likelihood is quadratic in each measurement: its maximum is the leave-one-out prediction and its curvature is
the precision. Both come from the downward pass. Estimates on which the means depend linearly are then projected out, as
in least squares.

Sequential residuals condition each measurement on the earlier ones. They are independent, with one for each tip.
"""

import math
from typing import NamedTuple

import numpy as np
lazy from scipy.special import ndtr, stdtr

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.models.gaussian_branches import Branches

from ..base.leave_one_out import LeaveOneOut, get_measured_tip_mask
from .engine.pruning import GaussianPruning, RootTerm


def _build_child_stacks(tree: FlatTree, is_last: Flags) -> list[list[int]]:
    """Return a stack of children per node.

    The child with most `is_last` descendants pops last; ties keep tree order.
    """
    parents, counts = tree.parent.tolist(), is_last.astype(int).tolist()
    for node in range(len(tree) - 1, 0, -1):
        counts[parents[node]] += counts[node]
    children: list[list[int]] = [[] for _ in parents]
    for node in (np.argsort(counts[1:], kind="stable")[::-1] + 1).tolist():
        children[parents[node]].append(node)
    return children


def compute_kalman_residuals(
    tree: FlatTree, values: Floats, errors: Floats, branches: Branches, prior: tuple[float, float], is_last: Flags
) -> Floats:
    """Return standardized residuals by node, or NaN. `prior` is the mean and variance at the start of the stem.

    A Kalman filter traverses the tree depth first, and smooths on each return to a parent. The nodes in `is_last` come
    after their relatives.
    """
    children, residuals = _build_child_stacks(tree, is_last), np.full(len(tree), np.nan)
    transitions = list(zip(*(column.tolist() for column in branches), strict=True))
    measured, error_variances = values.tolist(), (errors**2).tolist()
    (mean, variance), node, path = prior, 0, []
    while True:
        path.append((node, mean, variance))
        decay, shift, noise = transitions[node]
        mean, variance = decay * mean + shift, decay**2 * variance + noise
        innovation, total = measured[node] - mean, variance + error_variances[node]
        if not math.isnan(innovation) and total > 0:
            residuals[node] = innovation / math.sqrt(total)
            mean, variance = mean + innovation * variance / total, variance * error_variances[node] / total
        while not children[path[-1][0]]:
            finished, parent_mean, parent_variance = path.pop()
            if not path:
                return residuals
            decay, shift, noise = transitions[finished]
            predicted = decay**2 * parent_variance + noise
            gain, shrinkage = (decay * parent_variance / predicted, noise / predicted) if predicted else (0.0, 1.0)
            mean = parent_mean + gain * (mean - decay * parent_mean - shift)
            variance = shrinkage * parent_variance + gain**2 * variance
        node = children[path[-1][0]].pop()


_MIN_EIGENVALUE = 1e-10  # Relative to the largest eigenvalue, or to 1.
_ROUNDING_TOLERANCE = 1e-9


class MeasurementDerivatives(NamedTuple):
    """By node, the negated first and second derivatives of the log-likelihood with respect to the measurement."""

    score: Floats
    precision: Floats


def compute_measurement_derivatives(
    data: Data, measurements: Floats, errors: Floats, pruning: GaussianPruning, root_term: RootTerm
) -> MeasurementDerivatives:
    """Take a tip's derivatives from its branch, and an exact value's from all branches at zero distance from it."""
    tree, adjoint = data.tree, pruning.compute_derivatives(root_term).branches
    score, precision = adjoint.shift, adjoint.shift**2 - 2 * adjoint.noise
    anchor, decay = FlatTree(tree.parent, pruning.branches.noise).anchor, pruning.branches.decay
    exact = data.measured & (errors == 0)
    parent_anchor = anchor[tree.parent[1:]]
    anchor_score = score - np.bincount(parent_anchor, (decay * score)[1:], len(tree))
    anchor_precision = precision + np.bincount(parent_anchor, (decay**2 * precision)[1:], len(tree))
    inner = np.flatnonzero(data.measured & ~exact & ~tree.is_tip)
    if len(inner):
        differences = measurements[inner] - pruning.compute_posterior(root_term)[0][inner]
        np.subtract.at(anchor_score, anchor[inner], differences / errors[inner] ** 2)
        np.add.at(anchor_precision, anchor[inner], errors[inner] ** -2.0)
    score = np.where(exact, anchor_score[anchor], score)
    precision = np.where(exact, anchor_precision[anchor], precision)
    is_repeated = exact & (np.bincount(anchor[exact], minlength=len(tree))[anchor] > 1)
    return MeasurementDerivatives(np.where(is_repeated, 0.0, score), precision)


def compute_studentized_residuals(
    tips: Flags, baseline: MeasurementDerivatives, score_changes: Floats, contrasts: Floats, dof: int | None
) -> LeaveOneOut:
    """Return the leave-one-out statistics of `tips`, with the linear estimates projected out.

    `contrasts` has the independent residuals, and then their change with each estimate; `score_changes` is that of the
    scores. `dof` is the number of contrasts if their scale is estimated.
    """
    constant, columns = contrasts[0], contrasts[1:]
    eigenvalues, eigenvectors = np.linalg.eigh(columns @ columns.T)
    is_identified = eigenvalues > _MIN_EIGENVALUE * eigenvalues.max(initial=1.0)
    whitening = (eigenvectors[:, is_identified] / np.sqrt(eigenvalues[is_identified])).T
    steps, leverage = whitening @ columns @ constant, whitening @ score_changes
    score, precision = baseline.score - steps @ leverage, baseline.precision - (leverage**2).sum(axis=0)
    # A tip that alone fixes an estimate, such as the optimum of its own regime, has no prediction.
    precision = np.where(tips & (precision > _ROUNDING_TOLERANCE * baseline.precision), precision, np.nan)
    residual = score / np.sqrt(precision)
    log_density = (np.log(precision / (2 * np.pi)) - residual**2) / 2
    if dof is None:
        return LeaveOneOut(score / precision, residual, 2 * ndtr(-np.abs(residual)), log_density)
    dof -= int(is_identified.sum()) + 1
    sum_squares = constant @ constant - steps @ steps
    other_squares = np.maximum(sum_squares - residual**2, _ROUNDING_TOLERANCE * sum_squares)
    residual = residual * np.sqrt(dof / other_squares) if dof > 0 and sum_squares > 0 else residual * np.nan
    return LeaveOneOut(score / precision, residual, 2 * stdtr(dof, -np.abs(residual)), log_density)


def find_predictable_tips(data: Data, *, root_is_free: bool) -> Flags:
    """Return the mask of measured tips, without an exact value at the root unless `root_is_free`."""
    at_root = data.exact & (data.tree.anchor == 0) & (not data.tree.length[0])
    return get_measured_tip_mask(data) & (root_is_free | ~at_root)
