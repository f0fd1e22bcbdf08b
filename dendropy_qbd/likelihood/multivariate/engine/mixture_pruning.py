"""Pruning with Gaussian mixtures, in a basis in which the traits are independent and have a rate of 1."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.cancellation import split_work

from .mixture_kernels import PruningPlan, State, Workspace, run_steps

_MIN_VARIANCE = 1e-14
_OPERATIONS_PER_NORMAL = 30  # For each trait, apart from the distances to the cluster centres.


class BranchRules(NamedTuple):
    """A branch takes one of several paths, each of which adds the same variance to every trait."""

    table: Floats  # Log weights, and then variances. Each is by node, initial regime and path.
    ends: Ints  # The final regime, by initial regime and path.


class TipData(NamedTuple):
    """The measurements, or the derivatives by them. A measurement has one of several errors."""

    values: Floats  # By measured node and trait.
    log_fractions: Floats  # By error.
    variances: Floats  # By error and trait.


class MixturePruning:
    """Pruning with at most `max_components` normals in a mixture. The root is 0, in any regime.

    Given the `groups` of an earlier pruning, it merges the same normals, which is faster, and smooth in the parameters.
    Unless `keep`, neither groups nor derivatives are available.
    """

    def __init__(
        self,
        steps: PruningPlan,
        tips: TipData,
        rules: BranchRules,
        max_components: int,
        groups: Ints | None = None,
        *,
        keep: bool = True,
    ) -> None:
        (regimes, paths), (measured, traits), errors = rules.ends.shape, tips.values.shape, len(tips.log_fractions)
        shape, max_terms = (
            (measured + len(steps.table), regimes, 1 + 2 * traits, max_components),
            max_components * max(max_components, paths),
        )
        limits.check_limit(
            math.prod(shape), "MAX_CELLS", "The working size of this mixture", "Use fewer traits or a subtree."
        )
        mixtures, sizes = np.zeros(shape), np.full(shape[:2], errors)
        tip_terms = mixtures[:measured, :, :, :errors]
        tip_terms[:, :, 0] = tips.log_fractions
        tip_terms[:, :, 1 : 1 + traits] = tips.values[:, None, :, None]
        tip_terms[:, :, 1 + traits :] = tips.variances.T + _MIN_VARIANCE
        regroup = groups is None
        if groups is None:
            groups = np.empty((len(steps.table) if keep else 1, regimes, max_terms), dtype=np.int64)
        self.groups, self._steps, self._traits, self._errors = groups, steps, traits, errors
        self._state = State(steps.table, rules.table, rules.ends, mixtures, sizes, groups)
        self._workspace = Workspace(
            np.empty((shape[2], max_terms)), np.empty((3, max_terms)), np.empty((3, *shape[2:]))
        )
        self._operations_per_step = regimes * max_terms * (1 + traits) * (max_components + _OPERATIONS_PER_NORMAL)
        for chunk in split_work(len(steps.table), self._operations_per_step):
            run_steps(self._state, chunk.start, chunk.stop, self._workspace, regroup, False, self._state)

    def _split_fields(self, mixtures: Floats) -> tuple[Floats, Floats, Floats]:
        return mixtures[..., 0, :], mixtures[..., 1 : 1 + self._traits, :], mixtures[..., 1 + self._traits :, :]

    def _evaluate_root(self, *, is_flat: bool) -> tuple[float, Floats]:
        """Return the log-likelihood, and its derivatives by the root's mixtures."""
        root, sizes = (array[self._steps.partial[0]] for array in (self._state.mixtures, self._state.sizes))
        is_used, grad = np.arange(root.shape[-1]) < sizes[:, None], np.zeros(root.shape)
        logs, means, variances = self._split_fields(root)
        variances = np.where(is_used[:, None], variances, 1.0)
        if not is_flat:
            logs = logs - (means**2 / variances + np.log(2 * math.pi * variances)).sum(axis=1) / 2
        logs = np.where(is_used, logs, -np.inf)
        total = float(np.logaddexp.reduce(logs, axis=None))
        grad_weight, grad_mean, grad_variance = self._split_fields(grad)
        grad_weight[:] = np.exp(logs - total)
        if not is_flat:
            grad_mean[:] = -grad_weight[:, None] * means / variances
            grad_variance[:] = grad_weight[:, None] * (means**2 / variances - 1) / (2 * variances)
        return total - math.log(len(root)), grad

    @cached_property
    def log_likelihood(self) -> float:
        return self._evaluate_root(is_flat=False)[0]

    def run_backward(self, *, flat_root: bool = False) -> MixtureGradient:
        state = self._state
        grad = state._replace(rules=np.zeros(state.rules.shape), mixtures=np.zeros(state.mixtures.shape))
        grad.mixtures[self._steps.partial[0]] = self._evaluate_root(is_flat=flat_root)[1]
        for chunk in split_work(len(state.steps), self._operations_per_step, reverse=True):
            run_steps(state, chunk.start, chunk.stop, self._workspace, False, True, grad)
        weights, means, variances = self._split_fields(
            grad.mixtures[: len(self._steps.measured), :, :, : self._errors].sum(axis=1)
        )
        tip_terms = TipData(means.sum(axis=2), weights.sum(axis=0), variances.sum(axis=0).T)
        return MixtureGradient(tip_terms, grad.rules, weights, grad.mixtures)

    def compute_posterior(self, gradient: MixtureGradient, nodes: Ints) -> tuple[Floats, Floats, Floats]:
        """Return each regime's probability, and each trait's mean and variance, at `nodes` with data below.

        They are the derivatives by a factor exp(a x + b x²) there, at a = b = 0.
        """
        indices = self._steps.partial[nodes]
        _, means, variances = self._split_fields(self._state.mixtures[indices])
        grad_weight, grad_mean, grad_variance = self._split_fields(gradient.mixtures[indices])
        mean = (grad_weight[:, :, None] * means + grad_mean * variances).sum(axis=(1, 3))
        residuals = means - mean[:, None, :, None]
        squares = grad_weight[:, :, None] * (residuals**2 + variances) + 2 * variances * (
            grad_mean * residuals + grad_variance * variances
        )
        return grad_weight.sum(axis=2).clip(0.0, 1.0), mean, squares.sum(axis=(1, 3)).clip(0.0)


class MixtureGradient(NamedTuple):
    """The derivatives of the log-likelihood. That by a log weight is a posterior probability."""

    tips: TipData
    rules: Floats
    errors: Floats  # By measured node and error, its probability.
    mixtures: Floats
