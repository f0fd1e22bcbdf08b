"""The sensitivity of a regression to single species, and to the model of the residuals.

The influence of each tip on the coefficients is computed without refitting.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import compress

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.formatting import SIGNIFICANCE_LEVEL
from dendropy_qbd._utils.notes.artefacts import OUTLYING_VALUES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import COEFFICIENT_SHIFT, INFLUENTIAL_SPECIES, SIGN_CHANGE
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.formula import Term
from dendropy_qbd.likelihood.base.leave_one_out import drop_values
from dendropy_qbd.optimize.search.local import maximize_function

from .covariance import Uncertainty
from .fit import RegressionFit, refit_subset
from .pooling import PooledFit

COLUMNS = ("expected", "residual", "p_value", "outlier")
_FULL_LEVERAGE = 1 - 1e-9  # The leverage of a tip that fixes a coefficient by itself.
_MAX_LEVERAGE = 0.9  # For non-Gaussian residuals, where the quadratic approximation fails beyond it.
_REOPTIMIZE_SHIFT, _MAX_REOPTIMIZATIONS = 0.5, 8  # Tips with a larger shift, in standard errors, are reoptimized.
_BFGS_OPTIONS = {"gtol": 0.03}  # In standard errors.


def _has_full_leverage(design: Design) -> Flags:
    """Return, by used row, whether it alone determines a coefficient, as the only tip of a level does."""
    return (np.linalg.qr(design.matrix)[0] ** 2).sum(axis=1) > _FULL_LEVERAGE


def _maximize_without_node(uncertainty: Uncertainty, node: int) -> Floats:
    """Find the nearest maximum in the parameters of the mean without `node`, in units of one standard error."""
    problem, steps = uncertainty.problem, uncertainty.conditional_perturbations
    reduced_problem, gradient_mask = problem.with_data(drop_values(problem.data, [node])), np.abs(steps).sum(axis=0) > 0

    def evaluate_objective(point: Floats) -> tuple[float, Floats | None]:
        value, gradient = reduced_problem.compute_value_and_gradient(uncertainty.values + point @ steps, gradient_mask)
        return value, None if gradient is None else steps[:, gradient_mask] @ gradient

    try:
        return maximize_function(evaluate_objective, np.zeros(len(steps)), None, "BFGS", _BFGS_OPTIONS).point
    except FloatingPointError:
        return np.full(len(steps), np.nan)


def _compute_tree_shifts(regression: RegressionFit, max_recomputed: int | None) -> Floats:
    """Take one Newton step on the likelihood without each tip, which is exact for a Gaussian model.

    That log-likelihood is the full one minus the tip's log density given the other tips. The steps are of one standard
    error, so the full one has a curvature of 1, and the tip's curvature sums to its leverage.
    """
    uncertainty, nodes = regression.uncertainty, regression.basis.nodes
    problem, steps = uncertainty.problem, uncertainty.conditional_perturbations

    def compute_log_densities(step: Floats | float) -> Floats:
        return problem.compute_predictive_log_densities(uncertainty.values + step, max_recomputed)[nodes]

    center = compute_log_densities(0.0)
    above, below = (np.array([compute_log_densities(sign * step) for step in steps]) for sign in (1, -1))
    scores, leverage = (above - below) / 2, (2 * center - above - below).sum(axis=0)
    if not problem.is_normal:
        leverage = leverage.clip(0.0, _MAX_LEVERAGE)
    has_full_leverage = _has_full_leverage(regression.basis.design) | (leverage > _FULL_LEVERAGE)
    scaled_shifts = (-scores / np.where(has_full_leverage, np.nan, 1 - leverage)).T
    if not problem.is_normal:
        magnitudes = np.nan_to_num(np.linalg.norm(scaled_shifts, axis=1))
        count = min((magnitudes > _REOPTIMIZE_SHIFT).sum(), max_recomputed or _MAX_REOPTIMIZATIONS)
        for row in np.argsort(-magnitudes)[:count].tolist():
            scaled_shifts[row] = _maximize_without_node(uncertainty, int(nodes[row]))
    return scaled_shifts @ steps[:, problem.slope_slice] @ regression.basis.directions.T


def compute_coefficient_shifts(model: PooledFit, max_recomputed: int | None = None) -> Floats:
    """Compute, by used row, each coefficient without the row minus that with it, in standard errors."""
    shifts = np.mean([_compute_tree_shifts(regression, max_recomputed) for regression in model.tree_fits], axis=0)
    return shifts / model.coefficients["se"].to_numpy()


def _compute_leave_one_out(regression: RegressionFit) -> dict[str, Floats]:
    uncertainty, nodes = regression.uncertainty, regression.basis.nodes
    problem, values = uncertainty.problem, uncertainty.values
    leave_one_out = problem.compute_leave_one_out(values, regression.fit.fixed)
    columns = {
        "expected": regression.basis.design.response - leave_one_out.difference[nodes],
        "residual": leave_one_out.residual[nodes],
        "p_value": np.minimum(leave_one_out.p_value[nodes] * problem.data.tree.is_tip[nodes].sum(), 1.0),
    }
    if problem.data.has_outliers:
        columns["outlier"] = problem.compute_outlier_probabilities(values)[nodes]
    has_full_leverage = _has_full_leverage(regression.basis.design)
    return {name: np.where(has_full_leverage, np.nan, column) for name, column in columns.items()}


def compute_influence(model: PooledFit) -> pd.DataFrame:
    """Build the influence table. With many trees, it has the means over them."""
    design, first = model.design, model.tree_fits[0]
    tree_tables = [_compute_leave_one_out(fit) for fit in model.tree_fits]
    columns = {name: np.mean([tree_table[name] for tree_table in tree_tables], axis=0) for name in tree_tables[0]}
    columns |= zip(design.get_coefficient_labels(COLUMNS), compute_coefficient_shifts(model).T, strict=True)
    table = pd.DataFrame(columns, design.rows.index.rename("label"))
    return table[first.fit.study.data.tree.is_tip[first.basis.nodes]]


_MIN_REFIT_SHIFT, _MIN_NOTE_SHIFT = 1.0, 2.0  # Shifts of a coefficient, in standard errors.
_MAX_SPECIES = 3
_MAX_RECOMPUTED = 3  # Tips whose density is recomputed in a separate pass.


def _get_tip_names(model: PooledFit, rows: list[int]) -> tuple[str, ...]:
    return tuple(str(getattr(name, "label", name)) for name in model.design.rows.index[rows])


def _list_term_indices(terms: list[Term]) -> list[int]:
    return [index for term in terms for index in term.column_indices]


def _find_influential_rows(model: PooledFit, indices: list[int], min_shift: float) -> list[int]:
    """Find the rows that shift a coefficient in `indices` by at least `min_shift`, the largest first."""
    magnitudes = np.nan_to_num(np.abs(compute_coefficient_shifts(model, _MAX_RECOMPUTED)[:, indices])).max(axis=1)
    return [row for row in np.argsort(-magnitudes)[:_MAX_SPECIES].tolist() if magnitudes[row] >= min_shift]


def _get_outlier_residuals(regression: RegressionFit) -> dict[int, float]:
    """Map each outlying row to its value minus the expected one."""
    nodes = regression.basis.nodes
    return {int(np.argmax(nodes == tip.node)): tip.value - tip.expected for tip in regression.fit.outlier_tips}


def _find_outliers(model: PooledFit) -> dict[int, float]:
    """Map each outlying row to its expected response. With many trees, the first and the last must agree."""
    first, last = (_get_outlier_residuals(model.tree_fits[index]) for index in (0, -1))
    return {row: float(model.design.response[row] - residual) for row, residual in first.items() if row in last}


def _refit_without_row(model: PooledFit, row: int) -> PooledFit | None:
    """Refit `model` without `row`. Return None if too few data remain."""
    keep_mask = np.arange(len(model.design.rows)) != row
    with suppress(QBDError, FloatingPointError):
        design = model.design.select_rows(keep_mask)
        reduced = PooledFit([refit_subset(regression, design, keep_mask) for regression in model.tree_fits])
        if reduced.coefficients["se"].notna().all():
            return reduced
    return None


def _find_fallback_rows(model: PooledFit, indices: list[int]) -> list[int]:
    """Find other rows to remove. Heavy tails discount outliers, but may start from a base fit that one tip biased."""
    base_fits = [regression.base_fit for regression in model.tree_fits if regression.base_fit is not None]
    if not base_fits:
        return list(_find_outliers(model))
    return _find_influential_rows(PooledFit(base_fits), indices, _MIN_REFIT_SHIFT)


def _iter_reduced_fits(model: PooledFit) -> Iterator[tuple[tuple[str, ...], PooledFit]]:
    """Yield suspect species and the fit without them, one at a time, as one may mask another or bias its sister."""
    is_expensive = not model.tree_fits[0].fit.problem.is_normal
    indices, tips = _list_term_indices(model.design.formula.terms), list[str]()
    for _ in range(1 if is_expensive else _MAX_SPECIES):
        rows = _find_influential_rows(model, indices, _MIN_REFIT_SHIFT) or _find_fallback_rows(model, indices)
        if not rows or (reduced := _refit_without_row(model, rows[0])) is None:
            return
        tips += _get_tip_names(model, rows[:1])
        yield tuple(tips), (model := reduced)


def _find_significant_terms(model: PooledFit) -> Flags:
    """Return a mask of the significant terms."""
    return model.terms["p_value"].to_numpy() < SIGNIFICANCE_LEVEL


def _diagnose_significance_change(model: PooledFit, reduced: PooledFit, tips: tuple[str, ...]) -> Note | None:
    if not (changed := _find_significant_terms(model) != _find_significant_terms(reduced)).any():
        return None
    before, after = (tuple(fit.terms["p_value"][changed].tolist()) for fit in (model, reduced))
    return INFLUENTIAL_SPECIES(tips=tips, terms=tuple(model.terms.index[changed]), before=before, after=after)


def _diagnose_coefficient_shift(model: PooledFit, reduced: PooledFit, tips: tuple[str, ...]) -> Note | None:
    shifts = np.abs(reduced.estimates - model.estimates) / model.coefficients["se"].to_numpy()
    index = max(_list_term_indices(model.design.formula.terms), key=lambda column: shifts[column])
    if shifts[index] < _MIN_NOTE_SHIFT:
        return None
    before, after = (float(fit.estimates[index]) for fit in (model, reduced))
    name = model.design.formula.names[index]
    return COEFFICIENT_SHIFT(tips=tips, coefficient=name, before=before, after=after, errors=float(shifts[index]))


def _diagnose_influential_species(model: PooledFit) -> Note | None:
    """Report the fewest species that change a term's significance, or else that shift a coefficient far."""
    shift_note = None
    for tips, reduced in _iter_reduced_fits(model):
        if note := _diagnose_significance_change(model, reduced, tips):
            return note
        shift_note = shift_note or _diagnose_coefficient_shift(model, reduced, tips)
    return shift_note


def find_sign_changes(model: PooledFit, other: PooledFit, term: Term) -> list[int]:
    """Find the coefficients of `term` whose signs differ, unless none of them is significant in either model."""
    table, other_table = (fit.coefficients.iloc[term.column_indices] for fit in (model, other))
    differs = table["estimate"] * other_table["estimate"] < 0
    is_significant = (table["p_value"] < SIGNIFICANCE_LEVEL) | (other_table["p_value"] < SIGNIFICANCE_LEVEL)
    exceeds_se = (table["estimate"] - other_table["estimate"]).abs() > table["se"]
    return np.array(term.column_indices)[differs].tolist() if (differs & is_significant & exceeds_se).any() else []


def _diagnose_sign_changes(ranked: Mapping[str, PooledFit]) -> Note | None:
    """Report the best model that reverses a significant effect, and the species that cause the difference."""
    (name, model), *others = ranked.items()
    significant = list(compress(model.design.formula.terms, _find_significant_terms(model)))
    for other_name, other in others:
        if indices := [index for term in significant for index in find_sign_changes(model, other, term)]:
            return SIGN_CHANGE(
                coefficients=tuple(model.design.formula.names[index] for index in indices),
                ours=tuple(model.estimates[indices].tolist()),
                theirs=tuple(other.estimates[indices].tolist()),
                model=name,
                other=other_name,
                tips=_get_tip_names(other, _find_influential_rows(other, indices, _MIN_NOTE_SHIFT)),
            )
    return None


def diagnose_sensitivity(ranked: Mapping[str, PooledFit]) -> Iterator[Note]:
    """Yield the sensitivity notes for the first model of `ranked`."""
    model = next(iter(ranked.values()))
    if expected := _find_outliers(model):
        rows = list(expected)
        values = tuple(model.design.response[rows].tolist())
        note = OUTLYING_VALUES(tips=_get_tip_names(model, rows), values=values, expected=tuple(expected.values()))
        yield note.with_prefix(f"In {model.design.formula.response.text}, allowing for the predictors")
    if model.design.formula.terms and model.coefficients["se"].notna().all():
        yield from filter(None, (_diagnose_influential_species(model), _diagnose_sign_changes(ranked)))
