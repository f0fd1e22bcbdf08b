"""Checks of a regression: noise in a predictor that attenuates its slope, and tips at zero distance on the tree.

With `lambda` at 1, coincident tips share a residual, so only the linear predictor can distinguish them.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
lazy from scipy.optimize import linprog

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError, format_items
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import get_measured_height
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import NOISY_PREDICTOR
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.formula import Term
from dendropy_qbd.likelihood.gaussian.engine.least_squares import LeastSquares

from .state import RegressionState

_MIN_NOISE = 1e-9  # Not 0, as tips may be at no distance from one another.
_NOISE_GRID = np.geomspace(1e-4, 10, 21)  # Variances, as multiples of that from the root to the tips.
_ALPHA_GRID = np.geomspace(0.25, 64, 13)  # Values of alpha, times the tree's height.
_MIN_GAIN_OVER_BM = 3.0  # Log-likelihood units. Under 1% of noise-free predictors exceed it.
_MIN_GAIN_OVER_OU = 1.0  # Log-likelihood units. Under OU, close relatives also differ more than BM predicts.
_MIN_ATTENUATION = 0.05
_MIN_SLOPE_BIAS = 0.5  # Standard errors of the slope.
_MIN_DISTINCT_VALUES = 8
_DIFFERENCE_STEP = 1e-6
_MIN_MARGIN = 1e-6  # On the probit scale.


class _ColumnModel:
    """The residuals of `column` regressed on `covariates`, on a tree of height 1."""

    def __init__(self, tree: FlatTree, nodes: Ints, column: Floats, covariates: Floats) -> None:
        self._tree, self._lengths, self._tip_count = tree, tree.length / get_measured_height(tree), len(nodes)
        self._values = np.full((1 + covariates.shape[1], len(tree)), np.nan)
        self._values[:, nodes] = np.vstack([column, np.linalg.qr(covariates)[0].T])

    def _build_least_squares(self, noise: float, alpha: float = 0.0) -> LeastSquares:
        lengths, values = self._lengths, self._values
        variances = -np.expm1(-2 * alpha * lengths) / (2 * alpha) if alpha else lengths
        errors, decays = np.full(len(lengths), math.sqrt(noise)), np.exp(-alpha * lengths)
        least_squares = LeastSquares(self._tree, values, errors, decays, np.zeros(values.shape), variances)
        least_squares.add_normal_root(np.zeros(len(values)), 0.0)
        return least_squares

    def compute_log_likelihood(self, noise: float = _MIN_NOISE, alpha: float = 0.0) -> float:
        return self._build_least_squares(noise, alpha).compute_max_log_likelihood(rescaled=True)

    def estimate_noise(self) -> float:
        return float(max([_MIN_NOISE, *_NOISE_GRID], key=self.compute_log_likelihood))

    def estimate_rate(self, noise: float) -> float:
        return self._build_least_squares(noise).solve()[1]

    def compute_mean_weight(self, noise: float) -> float:
        """Compute the weight of a tip's noise variance in the mean square: d log det(covariance) / d noise, per tip."""
        log_det, perturbed_log_det = (
            -2 * self.compute_log_likelihood(variance) / self._tip_count - math.log(self.estimate_rate(variance))
            for variance in (noise, noise + _DIFFERENCE_STEP)
        )
        return (perturbed_log_det - log_det) / _DIFFERENCE_STEP


def _iter_linear_terms(design: Design) -> Iterator[Term]:
    """Yield the numeric predictors that enter the formula once, with one slope."""
    for term in design.formula.terms:
        is_shared = any(term.column_names & other.column_names for other in design.formula.terms if other is not term)
        is_score = len(np.unique(design.matrix[:, term.column_indices])) < _MIN_DISTINCT_VALUES
        if len(term.column_indices) == len(term.variables) == 1 and not is_shared and not is_score:
            yield term


def _detect_noise(predictor: _ColumnModel) -> float | None:
    noise = predictor.estimate_noise()
    log_likelihood = predictor.compute_log_likelihood(noise)
    if log_likelihood < predictor.compute_log_likelihood() + _MIN_GAIN_OVER_BM:
        return None
    ou_log_likelihoods = (predictor.compute_log_likelihood(alpha=alpha) for alpha in _ALPHA_GRID)
    return None if any(log_likelihood < value + _MIN_GAIN_OVER_OU for value in ou_log_likelihoods) else noise


def diagnose_noisy_predictors(state: RegressionState) -> Iterator[Note]:
    """Yield notes for the first tree. Each predictor is adjusted for the others, as its residual sets its slope."""
    design, regression = state.design, state.best.tree_fits[0]
    if design.family or design.intercept_direction is None:
        return
    build_model = partial(_ColumnModel, regression.fit.problem.data.tree, regression.basis.nodes)
    is_noiseless_bm = state.name == "BM" and not regression.fit.study.records.errors
    for term in _iter_linear_terms(design):
        (column_index,) = term.column_indices
        predictor = build_model(design.matrix[:, column_index], np.delete(design.matrix, column_index, axis=1))
        if (noise := _detect_noise(predictor)) is None:
            continue
        variance = noise * predictor.estimate_rate(noise)
        # Noise in the residuals takes weight from close relatives, whose differences the predictor's noise spoils most.
        tip_noise = _MIN_NOISE if is_noiseless_bm else build_model(design.net_response, design.matrix).estimate_noise()
        attenuation = min(variance * predictor.compute_mean_weight(tip_noise) / predictor.estimate_rate(tip_noise), 1.0)
        statistic = abs(state.best.coefficients["statistic"].iloc[column_index])
        if attenuation >= _MIN_ATTENUATION and statistic * attenuation >= _MIN_SLOPE_BIAS * (1 - attenuation):
            response = design.formula.response.text
            yield NOISY_PREDICTOR(predictor=term.name, response=response, se=math.sqrt(variance), share=attenuation)


def _find_discordant_pairs(design: Design, anchors: Ints) -> Ints:
    """Find pairs of used rows with the same anchor: the first has a response of 1, and the second of 0."""
    zeros = defaultdict(list)
    for row in np.flatnonzero(design.response == 0):
        zeros[anchors[row]].append(row)
    return np.array([(one, zero) for one in np.flatnonzero(design.response) for zero in zeros[anchors[one]]], dtype=int)


def require_separable_coincident_tips(design: Design, anchors: Ints) -> None:
    """Require coefficients that rank the 1 above the 0 in every discordant pair. `anchors` is by used row."""
    pairs = _find_discordant_pairs(design, anchors)
    if not len(pairs):
        return
    ones, zeros = pairs.T
    offset, column_count = design.formula.compute_offset(design.rows), design.matrix.shape[1]
    constraints = np.column_stack([design.matrix[zeros] - design.matrix[ones], np.ones(len(pairs))])
    bounds = [(None, None)] * column_count + [(None, 1.0)]  # The coefficients, and the minimum margin.
    solution = linprog(-np.eye(column_count + 1)[-1], constraints, offset[ones] - offset[zeros], bounds=bounds)
    if solution.success and solution.x[-1] < _MIN_MARGIN:
        raise ModelError(
            f"Tips at zero distance on the tree differ in {design.formula.response.text} "
            f"({format_items(design.rows.index[list(dict.fromkeys(pairs.ravel()))])}), and no coefficients separate "
            "them all. That is impossible with lambda fixed at 1. Leave lambda free, or give their branches a length."
        )
