"""The likelihood, gradient and posterior of a multivariate Gaussian model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.curvature import difference_gradients, factorize_covariance
from dendropy_qbd._utils.errors import ModelError, TraitError, format_choices
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.models.hypotheses import DIFFUSION, NOISY_DIFFUSION
from dendropy_qbd.models.registry import NOISE, WHITE

from .engine.matrix_pruning import BranchSteps, MatrixPruning, PruningGradient, prune_in_diagonal_basis
from .problem import MultivariateProblem, Params, Posterior
from .processes import GAUSSIAN_MODEL_NAMES, PROCESSES, UnitBranches

_MIN_DIAGONAL_TRAITS = 10  # From this count on, one pass per trait is faster than one pass with matrices.
_RELATIVE_JITTER = 1e-4  # Relative to the variance of a short branch. An exact value has a posterior variance of 0.
_MIN_RELATIVE_INFORMATION = 1e-10  # For a combination of optima, relative to the largest information.


def _find_coincident_values(sample: Sample) -> Floats:
    """Return, for each exact value, its trait's first value at zero distance from it, or NaN if it is that first."""
    earlier = np.full(sample.values.shape, np.nan)
    if not sample.tree.length[1:].all():
        for trait, is_exact in enumerate((~np.isnan(sample.values) & (sample.errors == 0)).T):
            nodes = np.flatnonzero(is_exact)
            _, first, point = np.unique(sample.tree.anchor[nodes], return_index=True, return_inverse=True)
            earlier[nodes, trait] = sample.values[nodes[first[point]], trait]
            earlier[nodes[first], trait] = np.nan
    return earlier


def _build_star_sample(sample: Sample) -> Sample:
    """Return `sample` on a star tree of height 1 with the same node indices.

    The optimizer and the tests take their scales from the tree, so White must not see the original branch lengths.
    """
    is_child = np.arange(len(sample.tree)) > 0
    return replace(sample, tree=FlatTree(np.where(is_child, 0, -1), is_child.astype(float)), painting=None)


class MultivariateGaussianProblem(MultivariateProblem):
    """A Gaussian model. The traits minus root and predictors start at 0, which is the optimum of the root's regime."""

    def __init__(self, base_name: str, has_noise: bool, sample: Sample) -> None:
        is_white = base_name == WHITE
        super().__init__(base_name + NOISE * has_noise, has_noise, _build_star_sample(sample) if is_white else sample)
        self.base_name, self.process = base_name, PROCESSES[base_name](self.sample)
        self.shapes, self.hypothesis = self.process.shapes, self.process.hypothesis
        if has_noise and self.hypothesis == DIFFUSION:
            self.hypothesis = NOISY_DIFFUSION
        if not has_noise and not is_white:
            self.values = self._drop_duplicates()

    def _drop_duplicates(self) -> Floats:
        """Return the values with NaN for each exact value that duplicates another at zero distance."""
        sample, earlier = self.sample, _find_coincident_values(self.sample)
        is_duplicate = ~np.isnan(earlier)
        if (differs := is_duplicate & (earlier != sample.values)).any():
            node, trait = np.argwhere(differs)[0]
            raise TraitError(
                f"Two species at no distance on the tree differ in {sample.traits[trait]!r} "
                f"({earlier[node, trait]:g} and {sample.values[node, trait]:g}), which {self.name} cannot explain. "
                f"Use {self.name}{NOISE}, give se, or give their branches a length."
            )
        at_root = sample.tree.anchor == 0
        if not sample.tree.length[0] and (~np.isnan(sample.values[at_root]) & (sample.errors[at_root] == 0)).any():
            raise TraitError(
                "A species with exact values is at no distance from the root, so the likelihood of "
                f"{self.name} has no maximum. Give se for it, give its branch a length, or leave it out."
            )
        return np.where(is_duplicate, np.nan, sample.values)

    def with_data(self, sample: Sample) -> MultivariateGaussianProblem:
        return MultivariateGaussianProblem(self.base_name, self.has_noise, sample)

    @cached_property
    def design(self) -> Floats:
        return np.where(self.sample.measured[:, None], self.sample.design, 0.0)

    @cached_property
    def _error_variances(self) -> Floats:
        return np.where(self.is_observed, self.sample.errors**2, 0.0)

    def _build_pruning_inputs(self, params: Params, unit: UnitBranches) -> tuple[Floats, Floats, BranchSteps]:
        column_count = self.design.shape[1]
        residuals = self.values - self.design @ params.coefficients[:column_count]
        shifts = unit.optimum_shifts.T @ params.coefficients[column_count:]
        steps = BranchSteps(unit.decay, shifts, unit.noise, np.ascontiguousarray(params.rates))
        return residuals, self._error_variances + params.noise, steps

    def _differentiate_pruning(
        self, residuals: Floats, variances: Floats, steps: BranchSteps
    ) -> tuple[float, PruningGradient]:
        if self.is_complete and len(steps.rates) >= _MIN_DIAGONAL_TRAITS:
            return prune_in_diagonal_basis(self.sample.tree, residuals, variances[0], steps)
        pruning = MatrixPruning(self.sample.tree, residuals, variances, steps)
        return pruning.log_likelihood, pruning.compute_gradient()

    def _compute_coefficient_gradient(self, unit: UnitBranches, grad: PruningGradient) -> Floats:
        return np.concatenate([-self.design.T @ grad.values, unit.optimum_shifts @ grad.shifts])

    def compute_value_and_gradient(self, params: Params) -> tuple[float, Params]:
        unit = self.process.compute_unit_branches(params.shape)
        value, grad = self._differentiate_pruning(*self._build_pruning_inputs(params, unit))
        grad_optimum_shifts = params.coefficients[self.design.shape[1] :] @ grad.shifts.T
        grad_unit = UnitBranches(grad.decay, grad_optimum_shifts, grad.noise)
        grad_shape = self.process.compute_gradient(params.shape, unit, grad_unit)
        return value, Params(grad.rates, grad.variances, self._compute_coefficient_gradient(unit, grad), grad_shape)

    def compute_posterior(self, params: Params) -> Posterior:
        """Integrate the posterior over the root and the optima, in which the means and the gradient are linear."""
        tree, unit = self.sample.tree, self.process.compute_unit_branches(params.shape)
        is_location = np.ones(params.coefficients.shape, dtype=bool)
        is_location[1 : self.design.shape[1]] = False

        def evaluate_at(coefficients: Floats) -> tuple[Floats, Floats]:
            residuals, variances, steps = self._build_pruning_inputs(params._replace(coefficients=coefficients), unit)
            grad = self._differentiate_pruning(residuals, variances, steps)[1]
            gradient = self._compute_coefficient_gradient(unit, grad)[is_location]
            return coefficients[0] + steps.compute_means(tree, grad.shifts), gradient

        sds = np.sqrt(np.diag(params.rates) * self.sample.height + params.noise)
        offsets = np.eye(is_location.size)[is_location.ravel()].reshape(-1, *is_location.shape) * sds
        evaluations = [evaluate_at(params.coefficients + offset) for offset in (0.0, *offsets)]
        means, gradients = map(np.array, zip(*evaluations, strict=True))
        curvature = difference_gradients(gradients * offsets.sum(axis=0)[is_location])
        loadings = np.tensordot(factorize_covariance(curvature, _MIN_RELATIVE_INFORMATION).T, means[1:] - means[0], 1)
        variance = MatrixPruning(tree, *self._build_pruning_inputs(params, unit)).compute_variances()
        variance += (loadings**2).sum(axis=0)
        variance += np.outer(self.process.compute_variance_above_root(params.shape), np.diag(params.rates))
        return Posterior(means[0], variance, multipliers=self.process.compute_multipliers(params.shape))

    def compute_deleted_residuals(self, params: Params, excluded: Flags) -> Floats:
        """Return the standardized leave-one-out residual of each value, or 0 where it is missing or `excluded`."""
        unit = self.process.compute_unit_branches(params.shape)
        residuals, variances, steps = self._build_pruning_inputs(params, unit)
        variances = variances + _RELATIVE_JITTER * np.diag(params.rates) * self.sample.short_branch_length
        pruning = MatrixPruning(self.sample.tree, np.where(excluded, np.nan, residuals), variances, steps)
        precisions = (variances - pruning.compute_variances()) / variances**2
        return -pruning.compute_gradient().values / np.sqrt(np.where(precisions > 0, precisions, np.inf))

    def get_shared_values(self, params: Params) -> dict[str, float]:
        return self.process.get_shared_values(params.shape)


def build_gaussian_problem(name: str, sample: Sample) -> MultivariateGaussianProblem:
    """Build the problem for one of `GAUSSIAN_MODEL_NAMES`, with or without "+noise", or for White."""
    base_name = name.removesuffix(NOISE)
    if base_name not in PROCESSES:
        raise ModelError(
            f"{name!r} is no Gaussian model of several traits. {format_choices(base_name, GAUSSIAN_MODEL_NAMES)}"
        )
    return MultivariateGaussianProblem(base_name, base_name != name, sample)
