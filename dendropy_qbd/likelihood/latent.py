"""The likelihood, predictions and leave-one-out statistics of a binary or count response.

Each family's residuals have a Brownian rate and an independent variance for each species.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import COARSE_QUADRATURE
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.discrete import BINARY, COUNT, Discrete
from dendropy_qbd.data.observation import ERROR
from dendropy_qbd.data.root import Root, RootRule
from dendropy_qbd.models.gaussian import Lambda
from dendropy_qbd.models.gaussian_branches import compute_brownian_branches
from dendropy_qbd.models.hypotheses import BM_DESCRIPTION, Description
from dendropy_qbd.models.parameter import SIGMA2, THETA, Parameter, Scales

from .base.leave_one_out import LeaveOneOut, drop_values
from .base.problem import LocalSearchPlan, Problem
from .exact.engine.inference.predictions import compute_tip_log_densities, predict_node
from .exact.engine.latent import LatentEvaluation, LatentOutline, LatticeGuide, LatticePoints
from .exact.engine.pruning.branch import INLIER
from .exact.engine.resolution import FINER, STANDARD, Resolution
from .gaussian.engine.pruning import GaussianPruning


class ResidualModel(ABC):
    """The rate and the node variances are linear in the parameters raised to their `exponents`."""

    parameters: tuple[Parameter, ...]
    exponents: tuple[int, ...]
    description: Description

    def __init__(self, tree: FlatTree) -> None:
        self.depth, self.height = tree.depth, float(tree.depth.max())

    @abstractmethod
    def compute_variances(self, values: Floats) -> tuple[float, Floats]:
        """Return the Brownian rate and each node's independent variance."""

    @abstractmethod
    def compute_gradient(self, values: Floats, grad_rate: float, grad_node_variance: Floats) -> Floats: ...

    @abstractmethod
    def compute_full_scales(self, variance: float) -> Floats:
        """Return, for each parameter, the value at which it alone gives residuals of about `variance`."""

    def transform_fraction(self, fraction: float) -> float:
        """Apply a variance-stabilizing transform to the first parameter, given as a `fraction` of its full scale."""
        return math.sqrt(fraction)

    def invert_transform(self, transformed: float) -> float | None:
        """Invert `transform_fraction`, or return None if `transformed` is out of range."""
        return transformed**2 if transformed >= 0 else None


class _UnitVarianceResiduals(ResidualModel):
    parameters, exponents, description = (Lambda.parameters[1],), (1,), Lambda.description

    def compute_variances(self, values: Floats) -> tuple[float, Floats]:
        return values[0] / self.height, (1 - values[0]) * self.depth / self.height

    def compute_gradient(self, values: Floats, grad_rate: float, grad_node_variance: Floats) -> Floats:
        return np.array([(grad_rate - grad_node_variance @ self.depth) / self.height])

    def compute_full_scales(self, variance: float) -> Floats:
        return np.ones(1)

    def transform_fraction(self, fraction: float) -> float:
        return math.asin(math.sqrt(min(fraction, 1.0)))

    def invert_transform(self, transformed: float) -> float | None:
        return math.sin(transformed) ** 2 if 0 <= transformed <= math.pi / 2 else None


class _NoisyResiduals(ResidualModel):
    parameters, exponents, description = (SIGMA2, ERROR), (1, 2), BM_DESCRIPTION

    def compute_variances(self, values: Floats) -> tuple[float, Floats]:
        return values[0], np.full(len(self.depth), values[1] ** 2)

    def compute_gradient(self, values: Floats, grad_rate: float, grad_node_variance: Floats) -> Floats:
        return np.array([grad_rate, 2 * values[1] * grad_node_variance.sum()])

    def compute_full_scales(self, variance: float) -> Floats:
        return np.array([variance / self.height, variance**0.5])


RESIDUAL_MODELS: dict[str, type[ResidualModel]] = {BINARY: _UnitVarianceResiduals, COUNT: _NoisyResiduals}


_MAX_POINTS = 1_000_000  # A threshold on a very short branch is nearly a step function.
_DEFAULT_RESOLUTION, _FINE_RESOLUTION, FINEST_RESOLUTION = (
    resolution._replace(max_points=_MAX_POINTS) for resolution in (STANDARD, *FINER[:2])
)
# Of a parameter's full scale. The gradient's error is the lattice error divided by the variance.
_SMALL_FRACTION = 0.02
_MIN_RATE = 1e-14  # Relative to a typical variance per tree height.
_MIN_NODE_VARIANCE = 1e-9  # Of a typical variance.
_MIN_THRESHOLD_VARIANCE = 1e-6  # For a threshold on a zero-length branch. A sharper one would need huge lattices.
_MIN_SMOOTHING = 0.05  # Of the prior variance. Smoothing the thresholds by this much moves the mode nearer the mean.
_MAX_NEWTON_STEPS, _MODE_TOLERANCE = 60, 0.2  # In prior or posterior standard deviations.
_NOTE_THRESHOLD = 1e-3
_START_FRACTIONS = np.array([[0.6, 0.4], [0.0, 1.0]])  # Of the variance, by start and parameter of the residuals.
_SIGNAL_OFFSETS = (0, 1, -1, 2, 3)  # The likelihood falls slowly above the estimate.
_SIGNAL_SPACING = 1.4  # Standard errors.
_MAX_SIGNAL_SPACING = 0.3


class LatentProblem(Problem):
    """The likelihood of a latent-variable regression. `theta` is the intercept."""

    is_normal, is_latent = False, True

    def __init__(self, data: Data) -> None:
        assert isinstance(data.observation, Discrete)
        self.family, self.residual_model = data.observation, RESIDUAL_MODELS[data.observation.family](data.tree)
        super().__init__(data, (*self.residual_model.parameters, THETA), {})
        self.identity = self.model_spec = self.model_name = self.family.model
        self.description, self.root = self.residual_model.description, Root(RootRule.OPTIMUM)
        self.residual_slice = slice(len(self.residual_model.parameters))
        self.outline = LatentOutline(data.tree, data.known, absorbed=self.family.absorbs_variance)
        self._responses = self.family.responses[self.outline.observed]

    def with_data(self, data: Data) -> Self:
        return type(self)(data)

    @cached_property
    def scales(self) -> Scales:
        sd = 1.0 if self.family.absorbs_variance else float(np.nanstd(self.data.low))
        return Scales(self.residual_model.height, 0.0, sd, sd**2 / self.residual_model.height, 0.0)

    def compute_linear_predictor(self, values: Floats) -> Floats:
        """Return the linear predictor at each node that has a response."""
        working_response = self.family.compute_working_response(self.family.responses)
        return working_response - self.compute_residuals(values) + values[self.residual_slice.stop]

    def compute_variances(self, values: Floats) -> tuple[float, Floats]:
        """Return the Brownian rate and each node's independent variance."""
        rate, node_variances = self.residual_model.compute_variances(values[self.residual_slice])
        return max(rate, _MIN_RATE * self.scales.sigma2), node_variances

    def compute_extra_variances(self, values: Floats) -> Floats:
        """Return the variance that each node has gained since it diverged from the nearest node of the outline."""
        rate, node_variances = self.compute_variances(values)
        is_step_function = (self.outline.distance_to_nearest == 0) & self.family.absorbs_variance
        min_variance = np.where(is_step_function, _MIN_THRESHOLD_VARIANCE, _MIN_NODE_VARIANCE * self.scales.sd**2)
        return np.maximum(rate * self.outline.distance_to_nearest + node_variances, min_variance)

    def _compute_branch_variances(self, values: Floats) -> Floats:
        variances = self.compute_variances(values)[0] * self.outline.length
        variances[self.outline.last] = self.compute_extra_variances(values)[self.outline.observed]
        return variances

    def _build_guide(self, predictor: Floats, variances: Floats) -> LatticeGuide:
        """Center the lattices on the mode of the latent values, found approximately by Newton's method."""
        family, ends, responses = self.family, self.outline.ends, self._responses
        lengths, parents = variances.copy(), self.outline.parent[ends]
        lengths[ends] = 0.0
        tree = FlatTree(self.outline.parent, lengths)
        prior = tree.depth[parents]
        smoothed = np.maximum(variances[ends], _MIN_SMOOTHING * prior)
        measurements, errors = np.full(len(tree), np.nan), np.zeros(len(tree))
        value = family.compute_working_response(responses)
        for _ in range(_MAX_NEWTON_STEPS):
            target, variance = family.approximate_as_gaussian(responses, value, smoothed)
            measurements[ends], errors[ends] = target - predictor, np.sqrt(variance)
            pruning = GaussianPruning(tree, measurements, errors, compute_brownian_branches(lengths, 1.0))
            center = pruning.compute_posterior(pruning.apply_fixed_root(0.0))[0]
            previous, value = value, family.clip_newton_step(responses, value, predictor + center[parents])
            if ((value - previous) ** 2 <= _MODE_TOLERANCE**2 * np.minimum(variance, prior).clip(max=1.0)).all():
                break
        return LatticeGuide(center, *family.compute_variance_range(responses, value, variances[ends]))

    def build_evaluation(self, values: Floats, resolution: Resolution = _DEFAULT_RESOLUTION) -> LatentEvaluation:
        """Build the evaluation at `values` without running it."""
        predictor = self.compute_linear_predictor(values)[self.outline.observed]
        variances = self._compute_branch_variances(values)
        absorbed = variances[self.outline.ends]

        def compute_log_probabilities(points: LatticePoints) -> Floats:
            owner, latent = points.owner, predictor[points.owner] + points.value
            return self.family.compute_log_probability(self._responses[owner], latent, absorbed[owner])

        guide = self._build_guide(predictor, variances)
        return LatentEvaluation(self.outline, variances, guide, compute_log_probabilities, resolution)

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        return self.build_evaluation(values).run()

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        """Return the value and gradient. The derivative with respect to a variance loses precision near 0."""
        model, outline, model_values = self.residual_model, self.outline, values[self.residual_slice]
        fractions = (model_values / model.compute_full_scales(self.scales.sd**2)) ** model.exponents
        is_near_zero = (fractions[gradient_mask[self.residual_slice]] < _SMALL_FRACTION).any()
        evaluation = self.build_evaluation(values, _FINE_RESOLUTION if is_near_zero else _DEFAULT_RESOLUTION)
        if (value := evaluation.run()) == -math.inf:
            return value, None
        points, observed = evaluation.parent_points, outline.observed
        masses, owner = evaluation.get_masses(points), points.owner
        latent = self.compute_linear_predictor(values)[observed][owner] + points.value
        absorbed = self._compute_branch_variances(values)[outline.ends][owner]
        responses = self._responses[owner]
        derivatives = self.family.compute_derivatives(responses, latent, absorbed, evaluation.log_probabilities)
        grad_predictor, grad_absorbed = (points.sum_by_node(masses * derivative) for derivative in derivatives)
        grad_variance = evaluation.backward_result.grad.noise[INLIER].copy()
        grad_node_variance = np.zeros(len(self.data.tree))
        grad_variance[outline.ends] = grad_absorbed
        grad_node_variance[observed] = grad_variance[outline.last]
        grad_residual = model.compute_gradient(model_values, grad_variance @ outline.length, grad_node_variance)
        grad_slopes = self.data.columns[:, observed] @ grad_predictor
        return value, np.concatenate([grad_residual, [grad_predictor.sum()], grad_slopes])[gradient_mask]

    def check_resolution(self, values: Floats, value: float) -> list[Note]:
        finer = self.build_evaluation(values, FINEST_RESOLUTION)
        change = abs(finer.run() - value)
        return [] if change < _NOTE_THRESHOLD and not finer.layout.is_truncated else [COARSE_QUADRATURE(change=change)]

    def plan_local_search(self) -> LocalSearchPlan:
        """Plan a search that is linear in the variances.

        For fixed residuals the log-likelihood is concave in the coefficients, so multiple starts are unnecessary.
        """
        model, residuals, sd = self.residual_model, self.residual_slice, self.scales.sd
        scales, exponents = np.ones((2, len(self.names)))
        scales[residuals], exponents[residuals] = model.compute_full_scales(sd**2), model.exponents
        units = np.full(len(scales), 2 / math.sqrt(self.data.known.sum()))
        units[residuals.stop] = sd / 2
        sizes = np.zeros((2, len(scales)))
        sizes[:, residuals] = _START_FRACTIONS[:, residuals]
        return LocalSearchPlan(scales, exponents, units, *(scales * sizes ** (1 / exponents)))

    def iter_signal_grid(self, estimate: float, error: float) -> Iterator[tuple[float, float]]:
        model = self.residual_model
        full_scale = model.compute_full_scales(self.scales.sd**2)[0]
        center, upper = (model.transform_fraction(value / full_scale) for value in (estimate, estimate + error))
        spacing = min(_SIGNAL_SPACING * (upper - center), _MAX_SIGNAL_SPACING) or _MAX_SIGNAL_SPACING
        direction = -1 if model.invert_transform(center + spacing) is None else 1
        for step in _SIGNAL_OFFSETS:
            if (size := model.invert_transform(center + direction * step * spacing)) is not None:
                yield full_scale * size, 1.0 if step or error else 0.5

    def _raise_unsupported(self, *_: object, **__: object) -> NoReturn:
        raise ModelError(
            f"The residuals of a {self.family.family} response are not measured, so they have no ancestral states, "
            "shifts or contrasts. Use the regression's influence() and predict()."
        )

    compute_marginals = draw_states = _raise_unsupported

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> tuple[float, float]:
        return 0.0, 0.0

    def simulate_responses(self, values: Floats, rng: np.random.Generator) -> Data:
        (rate, node_variances), tree, family = self.compute_variances(values), self.data.tree, self.family
        phylogenetic_effect = FlatTree(tree.parent, rng.normal(0.0, np.sqrt(rate * tree.length))).depth
        known, responses = self.data.known, np.full(len(tree), np.nan)
        latent = rng.normal(self.compute_linear_predictor(values) + phylogenetic_effect, np.sqrt(node_variances))
        responses[known] = family.sample_responses(latent[known], rng)
        simulated, observed = map(family.compute_working_response, (responses, family.responses))
        low = self.data.low + simulated - observed
        return replace(self.data, observation=replace(family, low=low, high=low, responses=responses))

    def compute_extant_variance(self, values: Floats) -> float:
        """Return the residual variance from the root to an extant tip."""
        rate, node_variances = self.compute_variances(values)
        return rate * self.residual_model.height + float(node_variances.max())

    def predict_mean_response(self, values: Floats, nodes: Ints, linear_predictor: Floats) -> Floats:
        """Return the posterior mean response at `nodes`, given their `linear_predictor`."""
        outline = self.outline
        anchors, extra_variances = outline.nearest.copy(), self.compute_extra_variances(values)
        if not self.family.absorbs_variance:
            anchors[outline.observed], extra_variances[outline.observed] = outline.last, 0.0
        evaluation = self.build_evaluation(values)
        evaluation.run()
        points = evaluation.get_points(anchors[nodes])
        latent = linear_predictor[points.owner] + points.value
        conditional_means = self.family.compute_expected_response(latent, extra_variances[nodes][points.owner])
        return points.sum_by_node(evaluation.get_masses(points) * conditional_means)

    def _drop_node(self, node: int) -> LatentProblem:
        return self.with_data(drop_values(self.data, [node]))

    def compute_predictive_log_densities(self, values: Floats, max_recomputed: int | None = None) -> Floats:
        evaluation, observed = self.build_evaluation(values), self.outline.observed
        full_value, log_densities = evaluation.run(), np.full(len(self.data.tree), np.nan)
        log_densities[observed], is_reliable = compute_tip_log_densities(evaluation, self.outline.last)
        unreliable = observed[~is_reliable]
        for node in unreliable[np.argsort(log_densities[unreliable])][:max_recomputed].tolist():
            log_densities[node] = full_value - self._drop_node(node).compute_log_likelihood(values)
        return log_densities

    def compute_attachment_posterior(self, values: Floats, node: int) -> tuple[Floats, Floats]:
        """Return the masses and values of the residual's posterior where `node` diverges from the nodes with data."""
        evaluation = self.build_evaluation(values)
        evaluation.run()
        points = evaluation.get_points(self.outline.nearest[[node]])
        return evaluation.get_masses(points), points.value

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        """Return Pearson residuals. The p-value of a count treats its latent value as normal."""
        evaluation, outline = self.build_evaluation(values), self.outline
        evaluation.run()
        linear_predictor = self.compute_linear_predictor(values)
        extra_variances = self.compute_extra_variances(values)
        moments = []
        for node, last_node in zip(outline.observed.tolist(), outline.last.tolist(), strict=True):
            masses, points, _, is_reliable = predict_node(evaluation, last_node, refine=False)
            if not is_reliable:
                masses, points = self._drop_node(node).compute_attachment_posterior(values, node)
            masses, latent = masses.ravel() / masses.sum(), linear_predictor[node] + points.ravel()
            mean = masses @ latent
            expected = masses @ self.family.compute_expected_response(latent, extra_variances[node])
            moments.append((expected, mean, masses @ (latent - mean) ** 2 + extra_variances[node]))
        expected, mean, variance = np.array(moments).T
        responses = self._responses
        response_variance, p_value = self.family.compute_variance_and_p_value(responses, expected, mean, variance)
        result, difference = LeaveOneOut.create_empty(len(self.data.tree)), responses - expected
        result.difference[outline.observed], result.p_value[outline.observed] = difference, p_value
        result.residual[outline.observed] = difference / np.sqrt(np.maximum(response_variance, np.finfo(float).eps))
        return result
