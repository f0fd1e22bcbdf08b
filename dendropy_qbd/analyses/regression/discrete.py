"""Binary and count responses: R², predictions, effect sizes, and the number of changes on the tree.

An effect size is a change in probability or a ratio of counts. Species that inherit one change of a binary response are
one observation.
"""

import math
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.special import ndtri, stdtrit

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.formatting import format_list, format_rounded
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import FEW_ORIGINS
from dendropy_qbd.data.discrete import BINARY
from dendropy_qbd.data.formulas.design import Design, compute_typical_value, fill_typical_values
from dendropy_qbd.data.formulas.formula import Term
from dendropy_qbd.data.formulas.values import format_level, to_numbers, with_levels
from dendropy_qbd.likelihood.base.marginals import COVERAGE

from .fit import RegressionFit
from .pooling import PooledFit, pool_estimates
from .reference_grid import format_group
from .state import RegressionState


def compute_latent_r_squared(regression: RegressionFit) -> float:
    """Compute the explained fraction of the latent variance, as in McKelvey and Zavoina (1975)."""
    design, problem = regression.basis.design, regression.latent_problem
    explained = float((design.matrix @ regression.estimates).var())
    residual_variance = problem.compute_extant_variance(regression.uncertainty.values)
    unexplained = residual_variance + problem.family.compute_sampling_variance(design.response)
    return explained / (explained + unexplained)


def _predict_on_tree(regression: RegressionFit, matrix: Floats, offset: Floats, nodes: Ints) -> tuple[Floats, Floats]:
    """Return each mean response on the link scale, and its variance from the errors of the coefficients."""
    problem, uncertainty, on_tree = regression.latent_problem, regression.uncertainty, nodes >= 0

    def predict_link(perturbation: Floats) -> Floats:
        """Predict with perturbed parameters, which also change the residuals inferred from relatives."""
        values = uncertainty.values + perturbation
        coefficients = regression.estimates + regression.basis.directions @ perturbation[problem.slope_slice]
        linear = matrix @ coefficients + offset
        expected = problem.family.compute_expected_response(linear, problem.compute_extant_variance(values))
        if on_tree.any():
            expected[on_tree] = problem.predict_mean_response(values, nodes[on_tree], linear[on_tree])
        return problem.family.apply_link(expected)

    mean = predict_link(np.zeros(len(uncertainty.values)))
    perturbations = uncertainty.compute_mean_perturbations()
    variance = np.sum([(predict_link(perturbation) - mean) ** 2 for perturbation in perturbations], axis=0)
    return mean, uncertainty.variance_correction * variance


def predict_expected_responses(
    model: PooledFit, matrix: Floats, offset: Floats, nodes: list[Ints], names: pd.Index
) -> pd.DataFrame:
    """Predict probabilities or mean counts, with intervals. `nodes` has, per tree, each row's node or -1."""
    trees = zip(model.tree_fits, nodes, strict=True)
    moments = np.array([_predict_on_tree(regression, matrix, offset, tree_nodes) for regression, tree_nodes in trees])
    estimates, family = pool_estimates(moments[:, 0], moments[:, 1], model.df), model.tree_fits[0].latent_problem.family
    columns = {"mean": estimates.mean, **estimates.compute_interval()}
    return pd.DataFrame({name: family.apply_inverse_link(column) for name, column in columns.items()}, names)


_DIFFERENCE_QUANTILES, _MIDPOINT_QUANTILES = 2000, 50  # For the errors of a pair of linear predictors.
_MAX_EXPONENT = 100.0


class PredictorChange(NamedTuple):
    """A change of a predictor from its value in one used row to that in another."""

    rows: list[int]
    description: str
    pair_count: int = 1
    """The number of pairs from which this one was selected."""


def _format_number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def _select_extreme_levels(model: PooledFit, term: Term) -> PredictorChange:
    design, factor = model.design, term.variables[0]
    effects = design.matrix[:, term.column_indices] @ model.estimates[term.column_indices]
    levels = design.formula.levels[factor.text]
    codes, pair_count = with_levels(factor.evaluate(design.rows), levels).codes, math.comb(len(levels), 2)
    order = effects if pair_count > 1 else codes
    rows = [int(order.argmin()), int(order.argmax())]
    low, high = (format_level(levels[code]) for code in codes[rows])
    extremes = " (the lowest and the highest)" if pair_count > 1 else ""
    return PredictorChange(rows, f"From {low} to {high}{extremes}", pair_count)


def _select_quartiles(design: Design, term: Term) -> PredictorChange:
    predictor = term.variables[0]
    name = predictor.columns[0] if predictor.log_base else predictor.text
    values = design.rows[name].to_numpy(float) if predictor.log_base else to_numbers(predictor.evaluate(design.rows))
    endpoints, range_name = np.quantile(values, [0.25, 0.75], method="nearest"), "quartiles"
    if endpoints[0] == endpoints[1]:
        endpoints, range_name = np.array([values.min(), values.max()]), "range"
    low, high = map(_format_number, endpoints.tolist())
    if low == high:
        low, high = map(format_group, endpoints.tolist())
    rows = [int((values == endpoint).argmax()) for endpoint in endpoints]
    return PredictorChange(rows, f"As {name} goes from {low} to {high} (its {range_name})")


def _make_probability_grid(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _describe_probability_change(model: PooledFit, endpoints: Floats, offset: float, coverage: float) -> str:
    """Describe the change. Its interval maps both endpoints' errors through the link, so excludes 0 if the slope's
    does.
    """
    step, midpoint = endpoints[1] - endpoints[0], endpoints.mean(axis=0)
    estimates = model.predict_linear(np.array([step, midpoint, step + midpoint]))
    step_variance, midpoint_variance, sum_variance = estimates.se**2
    covariance = (sum_variance - step_variance - midpoint_variance) / 2
    errors = estimates.se[0] * stdtrit(estimates.df[0], _make_probability_grid(_DIFFERENCE_QUANTILES))[:, None]
    conditional_sd = np.sqrt(max(midpoint_variance - covariance**2 / step_variance, 0.0))
    midpoint_errors = conditional_sd * ndtri(_make_probability_grid(_MIDPOINT_QUANTILES))
    steps = estimates.mean[0] + errors
    midpoints = estimates.mean[1] + offset + covariance / step_variance * errors + midpoint_errors
    changes = model.compute_mean_response(midpoints + steps / 2) - model.compute_mean_response(midpoints - steps / 2)
    low, high = 100 * np.quantile(changes, [(1 - coverage) / 2, (1 + coverage) / 2])
    before, after = 100 * model.compute_mean_response(endpoints @ model.estimates + offset)
    return (
        f"the fitted probability goes from {before:.1f}% to {after:.1f}%, a change of {format_rounded(after - before)} "
        f"percentage points (95% interval {format_rounded(low)} to {format_rounded(high)}"
    )


def _describe_count_ratio(model: PooledFit, endpoints: Floats, coverage: float) -> str:
    estimates = model.predict_linear(endpoints[1:] - endpoints[:1])
    exponents = np.concatenate([estimates.mean, *estimates.compute_interval(coverage).values()])
    ratio, low, high = map(_format_number, np.exp(exponents.clip(-_MAX_EXPONENT, _MAX_EXPONENT)))
    return f"the expected count is multiplied by {ratio} (95% interval {low} to {high}"


def _describe_fixed_predictors(design: Design, column_names: list[str]) -> str:
    values = {name: compute_typical_value(design, name) for name in column_names}
    phrases = [
        f"{name} at {_format_number(value) if isinstance(value, float) else value}" for name, value in values.items()
    ]
    return f", with {format_list(phrases)}" if phrases else ""


def describe_effect_size(model: PooledFit, term: Term) -> str:
    """Describe the effect of a slope or a factor that is in no interaction. Return "" for any other term."""
    design, formula = model.design, model.design.formula
    if len(term.variables) > 1 or any(term.column_names.intersection(offset.columns) for offset in formula.offsets):
        return ""
    if term.variables[0].text in formula.levels:
        step = _select_extreme_levels(model, term)
    elif design.is_slope(term):
        step = _select_quartiles(design, term)
    else:
        return ""
    fixed_columns = [column_name for column_name in formula.predictor_columns if column_name not in term.column_names]
    rows = fill_typical_values(design, design.rows.iloc[step.rows], fixed_columns)
    endpoints, coverage = formula.build_matrix(rows), 1 - (1 - COVERAGE) / step.pair_count
    if not np.isfinite(endpoints).all() or np.array_equal(*endpoints):
        return ""
    adjustment = f", allowing for {step.pair_count} pairs" if step.pair_count > 1 else ""
    if design.family != BINARY:  # A ratio does not depend on the other predictors.
        return f"{step.description}, {_describe_count_ratio(model, endpoints, coverage)}{adjustment})."
    change = _describe_probability_change(model, endpoints, float(formula.compute_offset(rows)[0]), coverage)
    return f"{step.description}{_describe_fixed_predictors(design, fixed_columns)}, {change}{adjustment})."


_MAX_FEW_CHANGES = 5  # Even if so many changes all go one way, a sign test does not reach 5%.


def count_min_changes(tree: FlatTree, nodes: Ints, states: Floats) -> int:
    """Count the changes by Sankoff's parsimony, given `states` of 0 or 1 at `nodes`.

    The branches of a polytomy change independently, as in the model, also if it is resolved by zero-length branches.
    """
    costs = [[0.0, 0.0] for _ in range(len(tree))]
    for node, state in zip(nodes.tolist(), states.tolist(), strict=True):
        costs[node][1 - int(state)] = math.inf
    can_change = tree.length > 0
    can_change[nodes] = True
    for node in range(len(tree) - 1, 0, -1):
        (cost_0, cost_1), parent_costs = costs[node], costs[tree.parent[node]]
        change = 1.0 if can_change[node] else math.inf
        parent_costs[0] += min(cost_0, cost_1 + change)
        parent_costs[1] += min(cost_1, cost_0 + change)
    return int(min(costs[0]))


def diagnose_few_origins(state: RegressionState) -> list[Note]:
    design = state.design
    if design.family != BINARY or not design.formula.terms:
        return []
    tree_fits = state.best.tree_fits
    changes = median_low(
        count_min_changes(regression.fit.study.data.tree, regression.basis.nodes, design.response)
        for regression in tree_fits
    )
    if changes > _MAX_FEW_CHANGES:
        return []
    return [FEW_ORIGINS(response=design.formula.response.text, changes=changes, trees=len(tree_fits))]
