"""The likelihood and posterior of the multivariate mixture models: hidden rates and outliers."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints, expit
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES, OUTLYING_DIFFUSION
from dendropy_qbd.models.parameter import DOMAINS
from dendropy_qbd.models.registry import NOISE, OUTLIERS

from ..histories import PhaseChanges
from .engine.mixture_kernels import PruningPlan
from .engine.mixture_pruning import MixturePruning, TipData
from .problem import MultivariateProblem, Params, Posterior, ShapeParameter
from .regime_paths import REGIME_COUNT, HiddenBranches, Knots, build_single_regime_rules, compute_regime_multipliers

_NOISE_RTOL = 1e-10  # Between noise variances that are this close, any rotation of the basis gives the same likelihood.


class WhitenedBasis:
    """The basis in which the rate matrix is the identity and the noise is diagonal.

    Its values are `whitening @ traits`, and `noise` is their variance at the tips.
    """

    def __init__(self, rates: Floats, noise: Floats) -> None:
        factor = np.linalg.cholesky(rates)
        self.whitening, self.noise = np.linalg.inv(factor), np.zeros(len(rates))
        if noise.any():
            rotation, sds, _ = np.linalg.svd(self.whitening * np.sqrt(noise))
            self.whitening, self.noise = rotation.T @ self.whitening, sds**2
        self.log_jacobian = -float(np.log(np.diag(factor)).sum())

    def backpropagate_gradient(self, values: Floats, grad_values: Floats, grad_noise: Floats) -> tuple[Floats, Floats]:
        """Convert gradients in this basis to those for the rate matrix and the traits' noise, with the log Jacobian."""
        grad_rotation = grad_values.T @ values + len(values) * np.eye(len(self.noise))
        differences = self.noise[:, None] - self.noise
        is_distinct = np.abs(differences) > _NOISE_RTOL * (self.noise[:, None] + self.noise)
        antisymmetric = grad_rotation - grad_rotation.T
        noise_term = np.divide(antisymmetric, 2 * differences, out=np.diag(grad_noise), where=is_distinct)
        rate_term = -grad_rotation.T / 2 - self.noise[:, None] * noise_term
        grad_rates = self.whitening.T @ rate_term @ self.whitening
        grad_trait_noise = self.whitening.T @ noise_term @ self.whitening
        return (grad_rates + grad_rates.T) / 2, np.diag(grad_trait_noise).copy()


def _propagate_regime_prior(initial: Floats, switches: float) -> tuple[Floats, Floats]:
    """Return the regime probabilities at the end of a branch with no data below it, and their mean along it."""
    uniform = np.full(len(initial), 1 / len(initial))
    mean_decay = -math.expm1(-2 * switches) / (2 * switches) if switches else 1.0
    return uniform + (initial - uniform) * math.exp(-2 * switches), uniform + (initial - uniform) * mean_decay


def _summarize_mixture(sample: Sample, params: Params, evaluation: MixtureEvaluation, has_outliers: bool) -> Posterior:
    """Compute ancestors, regimes and outliers. The variances ignore correlations that the mixture induces."""
    tree, branches, pruning = sample.tree, evaluation.branches, evaluation.pruning
    descent = pruning.run_backward(flat_root=True)
    has_data = tree.mark_ancestors(sample.measured)
    lengths, regimes = tree.length / sample.height, np.zeros((len(tree), 1 if branches is None else REGIME_COUNT))
    mean, variance = np.zeros((2, *sample.values.shape))
    regimes[has_data], mean[has_data], variance[has_data] = pruning.compute_posterior(descent, np.flatnonzero(has_data))
    rates, switches, fractions, changes = np.ones(1), np.zeros(len(tree)), np.ones((len(tree), 1)), None
    if branches is not None:
        rates, switches = compute_regime_multipliers(params.shape[0]), math.exp(params.shape[1]) * lengths
        changes = branches.compute_changes(descent.rules)
        fractions = changes.time_fractions
    for node in np.flatnonzero(~has_data).tolist():
        parent = tree.parent[node]
        regimes[node], fractions[node] = _propagate_regime_prior(regimes[parent], switches[node])
        mean[node], variance[node] = mean[parent], variance[parent] + lengths[node] * fractions[node] @ rates
    if isinstance(tree, MeasuredTree):  # After the loop, as the outgroups' lengths already include these distances.
        switch_rate = 0.0 if branches is None else math.exp(params.shape[1])
        for node in np.flatnonzero(tree.distance_above_root).tolist():
            distance = tree.distance_above_root[node] / sample.height
            regimes[node], path_fractions = _propagate_regime_prior(regimes[node], switch_rate * distance)
            variance[node] += distance * path_fractions @ rates
    unwhitening = np.linalg.inv(evaluation.basis.whitening).T
    posterior = Posterior(mean @ unwhitening + params.coefficients[0], variance @ unwhitening**2)
    if has_outliers:
        outliers = np.zeros(len(tree))
        outliers[sample.measured] = descent.errors[:, 1].clip(0.0, 1.0)
        posterior = posterior._replace(outliers=outliers)
    if changes is None:
        return posterior
    prior = -np.expm1(-switches)
    prior_counts = (switches[:, None] * fractions)[:, :, None] * (1 - np.eye(REGIME_COUNT))
    expected = np.where(has_data[:, None, None], changes.expected_counts, prior_counts)
    changes = PhaseChanges(np.where(has_data, changes.probability, prior), expected, fractions * (lengths > 0)[:, None])
    mean_multipliers = np.where(lengths > 0, fractions @ rates, regimes @ rates)
    return posterior._replace(regimes=regimes, changes=changes, prior_changes=prior, multipliers=mean_multipliers)


HIDDEN_RATES = "HiddenRates"
MIXTURE_MODEL_NAMES = (HIDDEN_RATES, HIDDEN_RATES + NOISE, "BM" + OUTLIERS, HIDDEN_RATES + OUTLIERS)
_MAX_OUTLIER_FRACTION = DOMAINS["minority"][1]
REGIME_SHAPES = (ShapeParameter("ratio", 0.01, math.log(2e4)), ShapeParameter("switch", math.log(1e-3), math.log(1e3)))
OUTLIER_SHAPES = (
    ShapeParameter("outlier_share", -9.0, 9.0),
    ShapeParameter("outlier_scale", math.log(1e-3), math.log(1e7)),
)


class MixtureResolution(NamedTuple):
    max_components: int
    """The maximum number of normal components in a mixture."""
    quadrature_points: int
    """The order of the Gauss rule for a branch with a regime switch."""


COARSE_RESOLUTION, MEDIUM_RESOLUTION = MixtureResolution(2, 2), MixtureResolution(6, 3)
FINE_RESOLUTIONS = (
    MixtureResolution(8, 4),
    MixtureResolution(16, 5),
    MixtureResolution(32, 6),
    MixtureResolution(64, 8),
    MixtureResolution(128, 10),
)
_MAX_COMPONENT_PAIRS = 3e6  # Summed over all the mixture products of one posterior.


class MixtureEvaluation(NamedTuple):
    basis: WhitenedBasis
    tips: TipData
    branches: HiddenBranches | None
    pruning: MixturePruning
    log_likelihood: float


class MixtureProblem(MultivariateProblem):
    """A mixture model. The shapes are logarithms, except the logit `outlier_share`. Time is in tree heights.

    An outlier has an extra error whose covariance is the rate matrix times `outlier_scale` times the tree's height.
    """

    is_normal = False

    def __init__(self, name: str, sample: Sample) -> None:
        super().__init__(name, name != HIDDEN_RATES, sample)
        self.has_regimes, self.has_outliers = name.startswith(HIDDEN_RATES), name.endswith(OUTLIERS)
        self.hypothesis = HIDDEN_REGIMES if self.has_regimes else OUTLYING_DIFFUSION
        self.shapes = REGIME_SHAPES * self.has_regimes + OUTLIER_SHAPES * self.has_outliers
        self._steps, self._lengths = PruningPlan(sample.tree, sample.measured), sample.tree.length / sample.height
        self._knots = Knots(self._lengths) if self.has_regimes else None
        self._values, self._design = sample.values[sample.measured], sample.design[sample.measured]
        self.resolution = MEDIUM_RESOLUTION
        self.groups: Ints | None = None
        self.reference_log_likelihood = math.nan
        """The log-likelihood at the parameters for which `groups` was chosen."""

    def with_data(self, sample: Sample) -> MixtureProblem:
        return MixtureProblem(self.name, sample)

    def approximate_near(self, params: Params, resolution: MixtureResolution = MEDIUM_RESOLUTION) -> MixtureProblem:
        """Return a copy that always merges the components that are merged at `params`."""
        local_problem, evaluation = copy(self), self.evaluate(params, resolution)
        local_problem.resolution = resolution
        local_problem.groups = evaluation.pruning.groups
        local_problem.reference_log_likelihood = evaluation.log_likelihood
        return local_problem

    def _get_outlier_params(self, params: Params) -> tuple[float, float]:
        """Return the fraction of outliers and their extra variance in the whitened basis."""
        return _MAX_OUTLIER_FRACTION * float(expit(params.shape[-2])), math.exp(params.shape[-1])

    def evaluate(
        self, params: Params, resolution: MixtureResolution, groups: Ints | None = None, *, keep: bool = True
    ) -> MixtureEvaluation:
        basis = WhitenedBasis(params.rates * self.sample.height, params.noise)
        values = (self._values - self._design @ params.coefficients) @ basis.whitening.T
        tips = TipData(values, np.zeros(1), basis.noise[None])
        if self.has_outliers:
            fraction, extra_variance = self._get_outlier_params(params)
            variances = np.array([basis.noise, basis.noise + extra_variance])
            tips = TipData(values, np.log([1 - fraction, fraction]), variances)
        if self._knots is None:
            branches, rules = None, build_single_regime_rules(self._lengths)
        else:
            branches = HiddenBranches(self._knots, params.shape[:2], resolution.quadrature_points)
            rules = branches.rules
        pruning = MixturePruning(self._steps, tips, rules, resolution.max_components, groups, keep=keep)
        log_likelihood = pruning.log_likelihood + len(values) * basis.log_jacobian
        return MixtureEvaluation(basis, tips, branches, pruning, log_likelihood)

    def compute_log_likelihood(self, params: Params, resolution: MixtureResolution) -> float:
        return self.evaluate(params, resolution, keep=False).log_likelihood

    def compute_value_and_gradient(self, params: Params) -> tuple[float, Params]:
        basis, tips, branches, pruning, value = self.evaluate(params, self.resolution, self.groups)
        grad = pruning.run_backward()
        grad_variances = grad.tips.variances
        grad_rates, grad_noise = basis.backpropagate_gradient(tips.values, grad.tips.values, grad_variances.sum(axis=0))
        grad_shape: list[float] = [] if branches is None else list(branches.compute_gradient(grad.rules))
        if self.has_outliers:
            fraction, extra_variance = self._get_outlier_params(params)
            grad_inlier, grad_outlier = grad.tips.log_fractions
            grad_log_fraction = grad_outlier - grad_inlier * fraction / (1 - fraction)
            grad_shape.append(grad_log_fraction * (1 - fraction / _MAX_OUTLIER_FRACTION))
            grad_shape.append(extra_variance * grad_variances[1].sum())
        grad_coefficients = -self._design.T @ grad.tips.values @ basis.whitening
        return value, Params(grad_rates * self.sample.height, grad_noise, grad_coefficients, np.array(grad_shape))

    def get_shared_values(self, params: Params) -> dict[str, float]:
        shared = {}
        if self.has_regimes:
            slow, fast = compute_regime_multipliers(params.shape[0]).tolist()
            switch_rate = math.exp(params.shape[1]) / self.sample.height
            shared = {"multiplier_1": slow, "multiplier_2": fast, "switch": switch_rate}
        if self.has_outliers:
            shared |= zip(("outlier_share", "outlier_scale"), self._get_outlier_params(params), strict=True)
        return shared

    def compute_posterior(self, params: Params) -> Posterior:
        affordable = (
            resolution
            for resolution in FINE_RESOLUTIONS[3::-1]
            if resolution.max_components**2 * self.sample.species_count <= _MAX_COMPONENT_PAIRS
        )
        evaluation = self.evaluate(params, next(affordable, FINE_RESOLUTIONS[0]))
        return _summarize_mixture(self.sample, params, evaluation, self.has_outliers)


def build_mixture_problem(name: str, sample: Sample) -> MixtureProblem:
    if not sample.is_complete_and_exact:
        raise ModelError(
            f"{name} needs every trait of each species, and no known errors. Leave out the species or the traits "
            "with missing values, and se; or use BM or OU, with '+noise' if you like."
        )
    return MixtureProblem(name, sample)
