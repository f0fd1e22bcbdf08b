"""Models with Gaussian transitions. Each builds its `Branches` and backpropagates their derivatives."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import get_measured_height, get_merged_lengths

from . import diffusions
from .gaussian_branches import Branches, compute_brownian_branches, compute_ou_branches, compute_ou_gradient
from .hypotheses import BM_DESCRIPTION, OU_DESCRIPTION, TREND_DESCRIPTION, Description, Hypothesis
from .parameter import SIGMA2, Parameter, Role


class GaussianModel(ABC):
    """Values are in the order of `parameters`, without an estimated error.

    Multiplying all parameters of the kind "variance" by one factor must multiply the noises by it, and do no more.
    """

    name: str
    description: Description
    parameters: tuple[Parameter, ...]
    root_optimum: str | None = None
    """The parameter that is the optimum at the root, if the model has optima."""
    root_rate, root_alpha = "sigma2", "alpha"
    """With `root_optimum`, the parameters that give the root a stationary distribution."""
    linear_parameters: tuple[str, ...] = ()
    """The parameters of which the shifts are a weighted sum. Decays and noises do not depend on them."""

    @abstractmethod
    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        """Compute the transition along each branch."""

    @abstractmethod
    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        """Backpropagate `grad_branches`, the derivatives with respect to `branches`, to the parameters."""

    def build_design(self, values: Floats, tree: FlatTree) -> tuple[Floats, Floats, Floats]:
        """Return the decays, a row of shifts per unit of each of `linear_parameters`, and the noise variances."""
        decay, shift, noise = self.compute_branches(np.where(self._is_linear, 1.0, values), tree)
        return decay, shift[None][: len(self.linear_parameters)], noise

    @cached_property
    def _is_linear(self) -> Flags:
        assert len(self.linear_parameters) <= 1, "a model with several has its own design"
        return np.array([parameter.name in self.linear_parameters for parameter in self.parameters])

    def get_brownian_values(self, root: float) -> dict[str, float] | None:
        """Return the values of the extra parameters that reduce this model to BM from `root`, or None."""
        return None


class BM(GaussianModel):
    name = "BM"
    description = BM_DESCRIPTION
    parameters = diffusions.BoundedBM.parameters

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        return compute_brownian_branches(tree.length, *values)

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        return np.array([tree.length @ grad_branches.noise])


class Trend(GaussianModel):
    name = "Trend"
    description = TREND_DESCRIPTION
    parameters = diffusions.Trend.parameters
    linear_parameters = ("trend",)

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        return compute_brownian_branches(tree.length, *values)

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        return np.array([tree.length @ grad_branches.noise, tree.length @ grad_branches.shift])

    def get_brownian_values(self, root: float) -> dict[str, float]:
        return {"trend": 0.0}


class OU(GaussianModel):
    name = "OU"
    description = OU_DESCRIPTION
    parameters = diffusions.BoundedOU.parameters
    root_optimum = "theta"
    linear_parameters = ("theta",)

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        return compute_ou_branches(tree.length, *values)

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        sigma2, alpha, theta = values
        return compute_ou_gradient(tree.length, sigma2, alpha, theta, branches, grad_branches)

    def get_brownian_values(self, root: float) -> dict[str, float]:
        return {"alpha": 0.0, "theta": root}


_SERIES_LIMIT = 1e-4  # Of rate × length. Below it, the closed form of a derivative cancels.


class Rescaled(GaussianModel):
    """Brownian motion on rescaled branch lengths. The stem is not rescaled."""

    _identity_value: float  # The value that leaves the tree as it is.
    is_time_dependent = False  # Whether all lineages of one age have one rate.

    @abstractmethod
    def _rescale_lengths(self, value: float, tree: FlatTree) -> tuple[Floats, Floats]:
        """Return the rescaled length of each branch but the stem, and its derivative with respect to `value`."""

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        lengths, _ = self._rescale_lengths(values[1], tree)
        return compute_brownian_branches(np.append(tree.length[0], lengths), values[0])

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        _, derivatives = self._rescale_lengths(values[1], tree)
        grad_sigma2 = branches.noise @ grad_branches.noise / values[0]
        return np.array([grad_sigma2, values[0] * derivatives @ grad_branches.noise[1:]])

    def get_brownian_values(self, root: float) -> dict[str, float]:
        return {self.parameters[1].name: self._identity_value}


def _get_parent_depths(tree: FlatTree) -> Floats:
    return tree.depth[tree.parent[1:]]


def _compute_safe_log(values: Floats) -> Floats:
    return np.log(np.where(values > 0, values, 1.0))


class EB(Rescaled):
    """The variance per unit time is sigma2 exp(rate × depth)."""

    name = "EB"
    is_time_dependent = True
    description = Description(
        Hypothesis("an early burst"), "diffuses at a rate that falls exponentially through time", "Harmon et al. 2010"
    )
    parameters = (SIGMA2, Parameter("rate", "decline", role=Role.RESCALING))
    _identity_value = 0.0

    def _rescale_lengths(self, value: float, tree: FlatTree) -> tuple[Floats, Floats]:
        length, parent_depth = tree.length[1:], _get_parent_depths(tree)
        exponent, start_rate = value * length, np.exp(value * parent_depth)
        small = np.abs(exponent) < _SERIES_LIMIT
        safe = np.where(small, 1.0, exponent)
        # The means of exp(exponent × u) and of u × exp(exponent × u), for u from 0 to 1.
        mean = np.where(small, 1 + exponent / 2 + exponent**2 / 6, np.expm1(safe) / safe)
        moment = np.where(small, 1 / 2 + exponent / 3, (np.exp(safe) - mean) / safe)
        return start_rate * length * mean, start_rate * length * (parent_depth * mean + length * moment)


class Lambda(Rescaled):
    """Every branch shrinks by lambda, and each tip then grows back to its own depth."""

    name = "Lambda"
    description = Description(
        Hypothesis("less resemblance between relatives than diffusion gives"),
        "diffuses, but relatives share only the part λ of the covariance that the tree implies",
        "Pagel 1999",
    )
    parameters = (SIGMA2, Parameter("lambda", "probability", role=Role.RESCALING))
    _identity_value = 1.0

    def _rescale_lengths(self, value: float, tree: FlatTree) -> tuple[Floats, Floats]:
        tip_depth = np.where(tree.is_tip, tree.depth, 0.0)[1:]
        return value * tree.length[1:] + (1 - value) * tip_depth, tree.length[1:] - tip_depth


class Kappa(Rescaled):
    """Each length is raised to the power kappa. A branch of no length stays so."""

    name = "Kappa"
    description = Description(
        Hypothesis("change that follows speciation more than time"),
        "diffuses along branches whose lengths are raised to the power κ",
        "Pagel 1999",
    )
    # The unit of sigma2 depends on kappa, so its limits cannot be derived from BM.
    parameters = (
        replace(SIGMA2, lower=1e-150, upper=1e150),
        Parameter("kappa", "positive", lower=1e-7, upper=3.0, role=Role.RESCALING),
    )
    _identity_value = 1.0

    def _rescale_lengths(self, value: float, tree: FlatTree) -> tuple[Floats, Floats]:
        # Branches that pruning merges divide the merged length ** kappa in proportion to their own lengths.
        logs = _compute_safe_log(get_merged_lengths(tree)[1:])
        lengths = tree.length[1:] * np.exp((value - 1) * logs)
        return lengths, lengths * logs


class Delta(Rescaled):
    """Each depth, as a fraction of the height, is raised to the power delta."""

    name = "Delta"
    is_time_dependent = True
    description = Description(
        Hypothesis("a rate that changes through time"),
        "diffuses on a tree whose depths are raised to the power δ",
        "Pagel 1999",
    )
    parameters = (SIGMA2, Parameter("delta", "positive", lower=1e-5, upper=3.0, role=Role.RESCALING))
    _identity_value = 1.0

    def _rescale_lengths(self, value: float, tree: FlatTree) -> tuple[Floats, Floats]:
        if not value:
            raise ModelError("delta must be above 0.")
        height, length, parent_depth = get_measured_height(tree), tree.length[1:], _get_parent_depths(tree)
        log_end_depth = _compute_safe_log(tree.depth[1:] / height)
        end_depth = np.where(tree.depth[1:] > 0, height * np.exp(value * log_end_depth), 0.0)
        # From the ratio of the two depths, as their difference would lose a short branch.
        growth = np.log1p(length / np.where(parent_depth > 0, parent_depth, 1.0))
        lengths = np.where(parent_depth > 0, -end_depth * np.expm1(-value * growth), end_depth)
        return lengths, lengths * log_end_depth + (end_depth - lengths) * growth
