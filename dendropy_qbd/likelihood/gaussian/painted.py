"""Brownian motion and Ornstein-Uhlenbeck with known regimes that are painted on the tree.

`Segments` gives the Gaussian transition along a branch with several regimes, and its derivatives.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.measured_tree import get_root_index
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.models.base import Embedding
from dendropy_qbd.models.gaussian import BM, OU, GaussianModel
from dendropy_qbd.models.gaussian_branches import Branches
from dendropy_qbd.models.hypotheses import PAINTED_REGIMES, Description
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Parameter
from dendropy_qbd.models.registry import PAINTED

from ..base.marginals import Marginals, Transform
from ..base.phases import count_painting_changes
from ..base.problem import Problem
from ..histories import PhaseChanges
from ..starting_values import Guess
from .problem import GaussianProblem

_SERIES_LIMIT = 1e-3  # Of 2αt. Below it, the closed form of the noise's derivative cancels.
_TINY = 1e-300


class RegimeParameters(NamedTuple):
    """Each field has one entry per regime."""

    sigma2: Floats
    alpha: Floats
    theta: Floats


class _DecayTerms(NamedTuple):
    """The terms that depend only on the alphas. All fields but `decay` have one entry per segment."""

    decay: Floats
    time: Floats
    exponent: Floats  # The segment's alpha times its time.
    attenuation: Floats  # The fraction of a change at the segment's end that remains at the branch's end.
    unit_shift: Floats  # At the branch's end, for an optimum of 1.
    unit_noise: Floats  # At the branch's end, for a rate of 1.


def _compute_mean_decay(x: Floats) -> Floats:
    """Return the mean of exp(-u) for u from 0 to `x`."""
    x = np.maximum(x, _TINY)
    return -np.expm1(-x) / x


def _differentiate_mean_decay(x: Floats) -> Floats:
    closed_form = (np.exp(-x) - _compute_mean_decay(x)) / np.maximum(x, _SERIES_LIMIT)
    return np.where(x < _SERIES_LIMIT, x * (1 / 3 - x / 8) - 0.5, closed_form)


class Segments:
    """A painting as fractions of each branch, so that it scales with the tree. The stem is in the root's regime."""

    def __init__(self, painting: Painting) -> None:
        self.painting, self._regime_count = painting, len(painting.names)
        self._node_count = len(painting.offsets) - 1
        ends = painting.offsets[1:] + 1
        self._node = np.repeat(np.arange(self._node_count), np.diff(ends, prepend=0))
        self._regime = np.append(painting.root_regime, painting.regime)
        length = np.append(1.0, painting.length)
        self._fraction = length / np.maximum(self._sum_by_branch(length), _TINY)[self._node]
        fractions = self._fraction[:, None] * np.eye(self._regime_count)[self._regime]
        cumulative = fractions.cumsum(axis=0)
        self._fractions_below = cumulative[ends[self._node] - 1] - cumulative
        self.regime_fractions = np.column_stack([self._sum_by_branch(column) for column in fractions.T])
        """The fraction of each branch in each regime."""
        self.node_regimes = self._regime[ends - 1]
        """The regime in which each branch ends."""

    def _sum_by_branch(self, segment_values: Floats) -> Floats:
        return np.bincount(self._node, segment_values, self._node_count).astype(float, copy=False)

    def _sum_by_regime(self, segment_values: Floats) -> Floats:
        return np.bincount(self._regime, segment_values, self._regime_count).astype(float, copy=False)

    def _compute_decay_terms(self, alpha: Floats, tree: FlatTree) -> _DecayTerms:
        branch_length = tree.length[self._node]
        time = branch_length * self._fraction
        exponent = alpha[self._regime] * time
        attenuation = np.exp(-branch_length * self._fractions_below.dot(alpha))
        decay = np.exp(-tree.length * self.regime_fractions.dot(alpha))
        unit_noise = time * _compute_mean_decay(2 * exponent) * attenuation**2
        return _DecayTerms(decay, time, exponent, attenuation, -np.expm1(-exponent) * attenuation, unit_noise)

    def compute_branches(self, values: RegimeParameters, tree: FlatTree) -> Branches:
        terms = self._compute_decay_terms(values.alpha, tree)
        shift = self._sum_by_branch(values.theta[self._regime] * terms.unit_shift)
        return Branches(terms.decay, shift, self._sum_by_branch(values.sigma2[self._regime] * terms.unit_noise))

    def build_design(self, values: RegimeParameters, tree: FlatTree) -> tuple[Floats, Floats, Floats]:
        """Return the decays, one row of shifts per unit of each optimum, and the noise variances."""
        terms = self._compute_decay_terms(values.alpha, tree)
        cells = self._regime * self._node_count + self._node
        shifts = np.bincount(cells, terms.unit_shift, self._regime_count * self._node_count)
        noise = self._sum_by_branch(values.sigma2[self._regime] * terms.unit_noise)
        return terms.decay, shifts.reshape(self._regime_count, -1).astype(float, copy=False), noise

    def compute_gradient(self, values: RegimeParameters, tree: FlatTree, adjoint: Branches) -> RegimeParameters:
        """Backpropagate `adjoint`, the gradient with respect to the output of `compute_branches`."""
        terms = self._compute_decay_terms(values.alpha, tree)
        grad_shift, grad_noise = adjoint.shift[self._node], adjoint.noise[self._node]
        grad_unit_shift = grad_shift * values.theta[self._regime]
        grad_unit_noise = grad_noise * values.sigma2[self._regime]
        # An alpha affects its own segments, all earlier segments, and the value at the branch's start.
        grad_within = grad_unit_shift * np.exp(-terms.exponent)
        decay_derivative = _differentiate_mean_decay(2 * terms.exponent)
        grad_within += 2 * grad_unit_noise * terms.time * decay_derivative * terms.attenuation
        grad_earlier = grad_unit_shift * terms.unit_shift + 2 * grad_unit_noise * terms.unit_noise
        grad_alpha = self._sum_by_regime(grad_within * terms.time * terms.attenuation)
        grad_alpha -= (grad_earlier * tree.length[self._node]).dot(self._fractions_below)
        grad_alpha -= (adjoint.decay * terms.decay * tree.length).dot(self.regime_fractions)
        grad_sigma2 = self._sum_by_regime(grad_noise * terms.unit_noise)
        grad_theta = self._sum_by_regime(grad_shift * terms.unit_shift)
        return RegimeParameters(grad_sigma2, grad_alpha, grad_theta)


_NESTED_MODELS = {"BMS": ("BM",), "OUM": ("OU",), "OUMV": ("OUM", "BMS"), "OUMA": ("OUM",), "OUMVA": ("OUMV", "OUMA")}
_CITATIONS = {"BMS": "O'Meara et al. 2006", "OUM": "Butler and King 2004"}
_MAX_OPTIMUM_DISTANCE = 1e4  # Times the range of the data.
_RELATIVE_ALPHAS = (0.3, 1.0, 3.0, 10.0, 30.0)  # Alpha times the tree's height.
_ALPHA_RATIOS = {"strong": 10.0, "weak": 0.05}  # One regime's alpha over that of the others.


def _widen_optimum_bounds(parameter: Parameter, data: Data) -> Parameter:
    """Widen an optimum's bounds, since a regime with a steady trend has alpha → 0 and an unbounded optimum."""
    values = data.low[data.known]
    if parameter.kind != "value" or not len(values) or not np.ptp(values):
        return parameter
    margin = _MAX_OPTIMUM_DISTANCE * np.ptp(values)
    return replace(parameter, lower=values.min() - margin, upper=values.max() + margin)


class _PaintedModel(GaussianModel):
    def __init__(self, name: str, segments: Segments, base_model: type[GaussianModel]) -> None:
        self.name, self.segments = name, segments
        self.regimes = segments.painting.names
        varying = [parameter for parameter in base_model.parameters if parameter.name in PAINTED[name]]
        self.parameters = tuple(
            variant
            for parameter in base_model.parameters
            for variant in (map(parameter.with_regime, self.regimes) if parameter in varying else [parameter])
        )
        self.base_names = {base.with_regime(regime).name: base.name for base in varying for regime in self.regimes}
        roles = format_list(parameter.role.value for parameter in varying if parameter.role)
        dynamics = "is attracted towards an optimum" if base_model.root_optimum else "diffuses"
        definition = f"{dynamics}, with its own {roles} in each painted regime"
        self.description = Description(PAINTED_REGIMES, definition, _CITATIONS.get(name, "Beaulieu et al. 2012"))

    def list_regime_names(self, base_name: str) -> list[str]:
        """Return the name of sigma2, alpha or theta in each regime."""
        return [f"{base_name}_{regime}" if base_name in PAINTED[self.name] else base_name for regime in self.regimes]


class _PaintedBM(_PaintedModel):
    def __init__(self, name: str, segments: Segments) -> None:
        super().__init__(name, segments, BM)

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        noise = tree.length * self.segments.regime_fractions.dot(values)
        return Branches(np.ones(len(tree)), np.zeros(len(tree)), noise)

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        return (tree.length * grad_branches.noise).dot(self.segments.regime_fractions)


class _PaintedOU(_PaintedModel):
    def __init__(self, name: str, segments: Segments, root_regime: int) -> None:
        super().__init__(name, segments, OU)
        names = [parameter.name for parameter in self.parameters]
        regime_names = [self.list_regime_names(base_name) for base_name in RegimeParameters._fields]
        self._indices = np.array([[names.index(parameter_name) for parameter_name in row] for row in regime_names])
        self.root_rate, self.root_alpha, self.root_optimum = (row[root_regime] for row in regime_names)
        self.linear_parameters = tuple(self.list_regime_names("theta"))

    def compute_branches(self, values: Floats, tree: FlatTree) -> Branches:
        return self.segments.compute_branches(RegimeParameters(*values[self._indices]), tree)

    def build_design(self, values: Floats, tree: FlatTree) -> tuple[Floats, Floats, Floats]:
        return self.segments.build_design(RegimeParameters(*values[self._indices]), tree)

    def compute_gradient(self, values: Floats, tree: FlatTree, branches: Branches, grad_branches: Branches) -> Floats:
        gradients = self.segments.compute_gradient(RegimeParameters(*values[self._indices]), tree, grad_branches)
        return np.bincount(self._indices.ravel(), np.concatenate(gradients)).astype(float, copy=False)


class _PaintedMarginals(Marginals):
    """Marginals in which each node is in its painted regime with probability 1."""

    def __init__(self, trait_marginals: Marginals, probabilities: Floats) -> None:
        self._trait_marginals, self._probabilities = trait_marginals, probabilities

    def compute_statistics(self, transform: Transform) -> Floats:
        return self._trait_marginals.compute_statistics(transform)

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return self._trait_marginals.compute_quantiles(probabilities)

    def compute_phase_probabilities(self) -> Floats:
        return self._probabilities

    def compute_node_probabilities(self, node: int) -> Floats:
        return self._trait_marginals.compute_node_probabilities(node) * self._probabilities[node]


class PaintedProblem(GaussianProblem):
    """A problem whose phases are painted regimes. `with_data` requires a tree of the same topology."""

    def __init__(self, name: str, segments: Segments, data: Data) -> None:
        root_regime = int(segments.node_regimes[get_root_index(data.tree)])
        self.root_regime_name = segments.painting.names[root_regime]
        has_optima = "theta" in PAINTED[name]
        self._painted_model = _PaintedOU(name, segments, root_regime) if has_optima else _PaintedBM(name, segments)
        super().__init__(self._painted_model, data)
        self.segments, self.phase_labels = segments, self._painted_model.regimes
        self.painting = segments.painting
        self.has_many_optima = "alpha" in PAINTED[name]
        self.parameters = tuple(_widen_optimum_bounds(parameter, data) for parameter in self.parameters)

    def with_data(self, data: Data) -> PaintedProblem:
        return PaintedProblem(self.model_name, self.segments, data)

    @property
    def optima_at_root(self) -> tuple[str, ...]:
        return tuple(name for name in super().optima_at_root if name == self._painted_model.root_optimum)

    def list_nested_problems(self) -> list[tuple[Problem, Embedding]]:
        needs_alpha = self.root.rule is RootRule.STATIONARY
        names = [name for name in _NESTED_MODELS[self.model_name] if name != "BMS" or not needs_alpha]
        return [self._build_nested_problem(name) for name in names]

    def _build_nested_problem(self, name: str) -> tuple[Problem, Embedding]:
        if name in PAINTED:
            nested: GaussianProblem = PaintedProblem(name, self.segments, self.data)
        else:
            nested = GaussianProblem(BM() if name == "BM" else OU(), self.data)

        def embed(params: dict[str, float]) -> dict[str, float]:
            if name == "BMS":
                params = params | {"alpha": 0.0, "theta": nested.estimate_root(nested.parse_params(params))}
            return {key: params[key if key in params else self._painted_model.base_names[key]] for key in self.names}

        return nested, embed

    def generate_guesses(self) -> list[Guess]:
        """Return starts for local optima, which differ in which regimes have a large or a near-zero alpha."""
        if not self.has_many_optima:
            return []
        alphas, rates = self._painted_model.list_regime_names("alpha"), self._painted_model.list_regime_names("sigma2")
        guesses = []
        for alpha_name, regime in zip(alphas, self.phase_labels, strict=True):
            for strength, ratio in _ALPHA_RATIOS.items():
                for scaled_alpha in _RELATIVE_ALPHAS:
                    params = dict.fromkeys(alphas, scaled_alpha / self.scales.height)
                    params[alpha_name] *= ratio
                    params |= dict.fromkeys(rates, max(self.scales.sigma2, self.scales.sd**2 * params[alphas[0]]))
                    guesses.append((f"{strength} attraction in {regime}", params))
        return guesses

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        trait_marginals = super().compute_marginals(values, threads, fixed)
        return _PaintedMarginals(trait_marginals, np.eye(len(self.phase_labels))[self.segments.node_regimes])

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        traits, _ = super().draw_states(values, count, rng, fixed)
        return traits, np.tile(self.segments.node_regimes, (count, 1))

    def compute_phase_changes(self, values: Floats) -> PhaseChanges:
        return count_painting_changes(self.segments.painting, self.data.tree)

    def draw_paintings(self, values: Floats, count: int, rng: np.random.Generator) -> list[Painting]:
        return [self.segments.painting] * count

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        time = self.data.tree.length[1:].dot(self.segments.regime_fractions[1:])
        pairs = zip(self.phase_labels, time / time.sum(), strict=True)
        fractions = ", ".join(f"{name} {fraction:.1%}" for name, fraction in pairs)
        return {"Regimes": f"{fractions} of the tree, taken as known; the root is in {self.root_regime_name}"}
