"""The quadrature rules of each branch under two hidden rates, from the exact engine's transition table."""

import math
from functools import cached_property

import numpy as np
lazy from scipy.sparse import csr_array

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.models.process import SwitchingDiffusion

from ..exact.engine.resolution import STANDARD
from ..exact.engine.transition_table import LOG_WEIGHT, VARIANCE, TransitionTableBuilder, compute_stencils
from ..histories import PhaseChanges, normalize_rows
from .engine.mixture_pruning import BranchRules

REGIME_COUNT = 2
_RESOLUTION = STANDARD._replace(per_octave=3, taps=6)
_DIFFERENCE_STEP = 1e-5


def compute_regime_multipliers(log_ratio: float) -> Floats:
    """Return the rate multipliers of the slow and the fast regime. Their mean is 1."""
    return 2 * np.array([1.0, math.exp(log_ratio)]) / (1 + math.exp(log_ratio))


def build_single_regime_rules(lengths: Floats) -> BranchRules:
    table = np.array([np.zeros(len(lengths)), lengths])[:, :, None, None].copy()
    return BranchRules(table, np.zeros((1, 1), dtype=np.int64))


def _build_process(shape: Floats) -> SwitchingDiffusion:
    zeros, switching = np.zeros(REGIME_COUNT), math.exp(shape[1]) * (1 - np.eye(REGIME_COUNT))
    return SwitchingDiffusion(compute_regime_multipliers(shape[0]), zeros, zeros, zeros, switching, has_optima=False)


class Knots:
    """Interpolation weights that give each branch length from the knots of the transition table."""

    def __init__(self, lengths: Floats) -> None:
        first, weights = compute_stencils(lengths, _RESOLUTION.per_octave, _RESOLUTION.taps)
        self.lengths, self.first, self.last = lengths, int(first.min()), int(first.max()) + _RESOLUTION.taps - 1
        columns = (first[:, None] - self.first + np.arange(_RESOLUTION.taps)).astype(np.int64)
        self.weights = csr_array((weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, _RESOLUTION.taps)))
        self.transposed = self.weights.T.tocsr()


class HiddenBranches:
    """Gauss rules of order `point_count`. `shape` has the logarithms of the rate ratio and of the switching rate."""

    def __init__(self, knots: Knots, shape: Floats, point_count: int) -> None:
        self._knots, self._shape, self._process = knots, shape, _build_process(shape)
        resolution = _RESOLUTION._replace(min_nodes=point_count, max_nodes=point_count)
        self._table_builder = TransitionTableBuilder(self._process, 0.0, knots.first, knots.last, resolution)
        self._table = self._compute_log_table(self._process)
        switched = np.tile(np.arange(REGIME_COUNT).repeat(point_count), (REGIME_COUNT, 1))
        self._end_regimes = np.column_stack([np.arange(REGIME_COUNT), switched])

    def _compute_log_table(self, process: SwitchingDiffusion, exit_rates: Floats | None = None) -> Floats:
        """Return, by knot, the log weights followed by the log variances."""
        transitions = self._table_builder.build_table(process, exit_rates)
        table = transitions.table[self._knots.first - transitions.first :, [LOG_WEIGHT, VARIANCE]]
        return table.reshape(len(table), -1)

    def _interpolate_to_branches(self, log_table: Floats) -> Floats:
        return (self._knots.weights @ log_table).reshape(-1, 2, *self._end_regimes.shape).swapaxes(0, 1).copy()

    @cached_property
    def rules(self) -> BranchRules:
        table = self._interpolate_to_branches(self._table)
        table[1] = np.exp(table[1])
        return BranchRules(table, self._end_regimes)

    def _to_log_gradient(self, grad_rules: Floats) -> Floats:
        return np.array([grad_rules[0], grad_rules[1] * self.rules.table[1]])

    def compute_gradient(self, grad_rules: Floats) -> Floats:
        """Return the gradient for the shape. Only the transition table, which is small and smooth, is differenced."""
        grad_by_branch = self._to_log_gradient(grad_rules).swapaxes(0, 1).reshape(grad_rules.shape[1], -1)
        grad_table = self._knots.transposed @ grad_by_branch
        shapes = self._shape + _DIFFERENCE_STEP * np.eye(2)
        perturbed = (self._compute_log_table(_build_process(shape)) for shape in shapes)
        return np.array([(grad_table * (table - self._table)).sum() / _DIFFERENCE_STEP for table in perturbed])

    def _compute_sensitivity(self, grad_rules: Floats, switching: Floats, exit_rates: Floats) -> Floats:
        """Return, by branch, the change in log-likelihood under slightly perturbed `switching` and `exit_rates`."""
        table = self._compute_log_table(self._process._replace(switching=switching), exit_rates)
        change = self._interpolate_to_branches(table - self._table)
        return (self._to_log_gradient(grad_rules) * change).sum(axis=(0, 2, 3))

    def compute_changes(self, grad_rules: Floats) -> PhaseChanges:
        """Compute expected switch counts and times in each regime, as derivatives for the switching and exit rates."""
        switching, lengths = self._process.switching, self._knots.lengths
        exit_rates, expected, times = switching.sum(axis=1), np.zeros((len(lengths), REGIME_COUNT, REGIME_COUNT)), []
        for regime, indicator in enumerate(np.eye(REGIME_COUNT)):
            perturbed_switching = switching * (1 + _DIFFERENCE_STEP * indicator[:, None])
            sensitivity = self._compute_sensitivity(grad_rules, perturbed_switching, exit_rates)
            expected[:, regime, 1 - regime] = sensitivity / _DIFFERENCE_STEP
            perturbed_exit_rates = exit_rates + _DIFFERENCE_STEP * indicator / lengths.max()
            times.append(-self._compute_sensitivity(grad_rules, switching, perturbed_exit_rates))
        probability = grad_rules[0, :, :, 1:].sum(axis=(1, 2)).clip(0.0, 1.0)
        return PhaseChanges(probability, expected.clip(0.0), normalize_rows(np.transpose(times).clip(0.0)))
