"""The branch transitions of each model at a rate of 1: the one-trait models, parameterized by `shape`."""

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.models import gaussian
from dendropy_qbd.models.gaussian_branches import Branches, compute_ou_branches, compute_ou_gradient
from dendropy_qbd.models.hypotheses import DIFFUSION, NO_SIGNAL, PAINTED_REGIMES, SINGLE_OPTIMUM
from dendropy_qbd.models.registry import WHITE

from ..gaussian.painted import RegimeParameters, Segments
from ..measured_clade import build_ancestor_star
from .problem import ShapeParameter

_MAX_SCALED_ALPHA = 100.0  # Alpha times a short branch.
_MIN_SCALED_ALPHA = 1e-6  # Alpha times the height. At alpha = 0 the optima have no effect.
_MAX_LOG_RATE_DECLINE = 50.0  # The fall in the logarithm of the rate, from the root to the tips.
_START_LOG_RATIO, _MAX_LOG_RATIO = 4.0, 20.0  # The logarithm of one regime's rate over another's.


class UnitBranches(NamedTuple):
    """The transition on each branch. `optimum_shifts` has a row of shifts per unit of each additional optimum."""

    decay: Floats
    optimum_shifts: Floats
    noise: Floats


class Process:
    """Brownian motion. With its shapes at 0 and no additional optima, each subclass equals its `nested_model`."""

    hypothesis = DIFFUSION
    shapes: tuple[ShapeParameter, ...] = ()
    nested_model: str | None = None
    optima: tuple[str, ...] = ()
    """The regimes of the additional optima."""
    extra_start_shapes: tuple[Floats, ...] = ()
    """Starts near other local maxima, for a model with noise or known errors."""

    def __init__(self, sample: Sample) -> None:
        self.tree, self.height = sample.tree, sample.height

    def _build_brownian_branches(self, noise: Floats) -> UnitBranches:
        return UnitBranches(np.ones(len(noise)), np.empty((0, len(noise))), noise)

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        return self._build_brownian_branches(self.tree.length)

    def compute_variance_above_root(self, shape: Floats) -> Floats:
        """Return, by node, the unit-rate variance gained from the measured clade's root back to its ancestors."""
        if not isinstance(self.tree, MeasuredTree) or not self.tree.root_index:
            return np.zeros(len(self.tree))
        star_process = copy(self)
        star_process.tree, order = build_ancestor_star(self.tree)
        return star_process.compute_unit_branches(shape).noise[order]

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        """Convert `grad`, the gradient with respect to `unit`, to the gradient with respect to `shape`."""
        return np.empty(0)

    def get_shared_values(self, shape: Floats) -> dict[str, float]:
        return {}

    def compute_multipliers(self, shape: Floats) -> Floats | None:
        return None


class _White(Process):
    """Independent nodes: no node inherits from its parent, and the rate matrix is the covariance matrix of each."""

    hypothesis = NO_SIGNAL

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        node_count = len(self.tree)
        return UnitBranches(np.zeros(node_count), np.empty((0, node_count)), np.ones(node_count))


class _OU(Process):
    hypothesis, nested_model = SINGLE_OPTIMUM, "BM"
    _min_shape = 0.0

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        max_shape = math.asinh(_MAX_SCALED_ALPHA * self.height / sample.short_branch_length)
        self.shapes = (ShapeParameter("alpha", self._min_shape, max_shape),)

    def _get_alpha(self, shape: Floats) -> float:
        return math.sinh(max(shape[0], 0.0)) / self.height

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        decay, _, noise = compute_ou_branches(self.tree.length, 1.0, self._get_alpha(shape), 0.0)
        return UnitBranches(decay, np.empty((0, len(noise))), noise)

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        zeros = np.zeros(len(self.tree))
        steps, grad_steps = Branches(unit.decay, zeros, unit.noise), Branches(grad.decay, zeros, grad.noise)
        grad_alpha = compute_ou_gradient(self.tree.length, 1.0, self._get_alpha(shape), 0.0, steps, grad_steps)[1]
        return grad_alpha * np.cosh(shape) / self.height

    def get_shared_values(self, shape: Floats) -> dict[str, float]:
        return {"alpha": self._get_alpha(shape)}


class _Rescaled(Process, ABC):
    """Brownian motion on a tree that the one shape of `_model` rescales."""

    nested_model = "BM"
    _model: gaussian.Rescaled

    @abstractmethod
    def _to_model_values(self, shape: Floats) -> Floats:
        """Return the values of `_model`: a rate of 1, and its second parameter."""

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        branches = self._model.compute_branches(self._to_model_values(shape), self.tree)
        return self._build_brownian_branches(branches.noise)

    def _compute_model_derivative(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> float:
        values = self._to_model_values(shape)
        return float(self._model.compute_gradient(values, self.tree, Branches(*unit), Branches(*grad))[1])

    def get_shared_values(self, shape: Floats) -> dict[str, float]:
        return {self.shapes[0].name: float(self._to_model_values(shape)[1])}


class _EB(_Rescaled):
    _model = gaussian.EB()
    hypothesis = _model.description.hypothesis
    shapes = (ShapeParameter("rate", 0.0, math.asinh(_MAX_LOG_RATE_DECLINE)),)

    def _to_model_values(self, shape: Floats) -> Floats:
        return np.array([1.0, 0.0 - math.sinh(shape[0]) / self.height])

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        return -self._compute_model_derivative(shape, unit, grad) * np.cosh(shape) / self.height

    def compute_multipliers(self, shape: Floats) -> Floats:
        length, end_multipliers = self.tree.length, np.exp(self._to_model_values(shape)[1] * self.tree.depth)
        return np.divide(self.compute_unit_branches(shape).noise, length, out=end_multipliers, where=length > 0)


class _Lambda(_Rescaled):
    """The shape is the logarithm of how much a short branch to a tip grows."""

    _model = gaussian.Lambda()
    hypothesis = _model.description.hypothesis

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._upper = math.log1p(self.height / sample.short_branch_length)
        self.shapes = (ShapeParameter("lambda", 0.0, self._upper),)

    def _to_model_values(self, shape: Floats) -> Floats:
        return np.array([1.0, min(max(1 - math.expm1(shape[0]) / math.expm1(self._upper), 0.0), 1.0)])

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        return -self._compute_model_derivative(shape, unit, grad) * np.exp(shape) / math.expm1(self._upper)


def _build_segments(name: str, sample: Sample) -> Segments:
    if sample.painting is None or len(sample.painting.names) < 2:
        raise ModelError(f"{name} needs two or more regimes painted on the tree. Give them as regimes=.")
    return Segments(sample.painting)


class _OUM(_OU):
    hypothesis, nested_model = PAINTED_REGIMES, "OU"
    _min_shape = _MIN_SCALED_ALPHA

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._segments = _build_segments("OUM", sample)
        painting = self._segments.painting
        root_regime_index = sample.get_root_regime_index(painting)
        self._optimum_basis = np.delete(np.eye(len(painting.names)), root_regime_index, axis=0)
        self.optima = tuple(name for index, name in enumerate(painting.names) if index != root_regime_index)

    def _to_regime_values(self, shape: Floats, optima: Floats) -> RegimeParameters:
        return RegimeParameters(np.ones(len(optima)), np.full(len(optima), self._get_alpha(shape)), optima)

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        regime_values = self._to_regime_values(shape, self._optimum_basis[0])
        decay, optimum_shifts, noise = self._segments.build_design(regime_values, self.tree)
        return UnitBranches(decay, self._optimum_basis @ optimum_shifts, noise)

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        zeros = np.zeros(len(self.tree))
        grad_via_optima = sum(
            self._segments.compute_gradient(
                self._to_regime_values(shape, optima), self.tree, Branches(zeros, grad_shift, zeros)
            ).alpha.sum()
            for optima, grad_shift in zip(self._optimum_basis, grad.optimum_shifts, strict=True)
        )
        return super().compute_gradient(shape, unit, grad) + grad_via_optima * np.cosh(shape) / self.height


class _BMS(Process):
    """Each shape is the logarithm of a regime's rate over that of the first."""

    hypothesis, nested_model = PAINTED_REGIMES, "BM"

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        segments = _build_segments("BMS", sample)
        self._fractions = segments.regime_fractions
        self._names = [f"multiplier_{name}" for name in segments.painting.names]
        self.shapes = tuple(ShapeParameter(name, -_MAX_LOG_RATIO, _MAX_LOG_RATIO) for name in self._names[1:])
        start_log_rates = -_START_LOG_RATIO * np.eye(len(self._names))
        self.extra_start_shapes = tuple(start_log_rates[:, 1:] - start_log_rates[:, :1])

    def _compute_regime_multipliers(self, shape: Floats) -> Floats:
        ratios = np.exp(np.append(0.0, shape))
        return ratios / ratios.mean()

    def compute_unit_branches(self, shape: Floats) -> UnitBranches:
        return self._build_brownian_branches(self.tree.length * self.compute_multipliers(shape))

    def compute_gradient(self, shape: Floats, unit: UnitBranches, grad: UnitBranches) -> Floats:
        multipliers = self._compute_regime_multipliers(shape)
        grad_log_rates = (self.tree.length * grad.noise) @ self._fractions * multipliers
        return (grad_log_rates - grad_log_rates.mean() * multipliers)[1:]

    def get_shared_values(self, shape: Floats) -> dict[str, float]:
        return dict(zip(self._names, self._compute_regime_multipliers(shape).tolist(), strict=True))

    def compute_multipliers(self, shape: Floats) -> Floats:
        return np.where(self._fractions.any(axis=1), self._fractions @ self._compute_regime_multipliers(shape), 1.0)


PROCESSES: dict[str, type[Process]] = {"BM": Process, "OU": _OU, "EB": _EB, "Lambda": _Lambda, "OUM": _OUM, "BMS": _BMS}
GAUSSIAN_MODEL_NAMES = tuple(PROCESSES)
"""The models that accept "+noise". White does not, as its covariance matrix already includes any noise."""
PROCESSES[WHITE] = _White
