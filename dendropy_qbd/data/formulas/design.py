"""The validated design of a regression: its rows, response, matrix and nested terms, and the matrices of new rows."""

from collections.abc import Collection, Iterable, Iterator
from copy import copy
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.linalg import null_space

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, TraitError, format_items
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import (
    COLLINEAR,
    LEGACY_FORMULA,
    NO_PREDICTION,
    NO_VALUE_EXPLANATION,
    OTHER_LEVELS,
    SINGLETON_LEVEL,
)

from .expressions import Expression
from .formula import Formula, Term
from .response import CONTINUOUS, Response, build_response
from .separation import require_overlap
from .values import Value

_RANK_TOLERANCE = 1e-7  # The fraction of a column's norm that the other columns must leave unexplained.
_MAX_CORRELATION = 0.99  # This correlation inflates each slope's standard error sevenfold.
_RELATIVE_STEP = 1e-6  # For the derivative of the response's transform.


def _format_cells(row: pd.Series, columns: list[str]) -> str:
    return format_list(f"{c} is {row[c]:g}" if isinstance(row[c], float) else f"{c} is {row[c]!r}" for c in columns)


def _create_nonfinite_error(text: str, column_names: list[str], table: pd.DataFrame, is_finite: Flags) -> TraitError:
    row, other_count = int(is_finite.argmin()), int((~is_finite).sum()) - 1
    suffix = f" (and for {other_count} more)" if other_count else ""
    return TraitError(
        f"{text} has no finite value for {table.index[row]!r}{suffix}, where "
        f"{_format_cells(table.iloc[row], column_names)}. Correct the value, write NA, or choose another function: a "
        "logarithm needs values above 0."
    )


def _find_dependent_column(matrix: Floats) -> tuple[int, Flags] | None:
    """Return the first column that is a linear combination of earlier ones, and a mask of those columns."""
    norms = np.linalg.norm(matrix, axis=0)
    r_factor = np.asarray(np.linalg.qr(matrix / np.where(norms, norms, 1.0), mode="r"))
    for index in np.flatnonzero(np.abs(np.diag(r_factor)) < _RANK_TOLERANCE)[:1].tolist():
        return index, np.abs(np.linalg.solve(r_factor[:index, :index], r_factor[:index, index])) > _RANK_TOLERANCE**0.5
    return None


def _drop_unused_levels(rows: pd.DataFrame) -> pd.DataFrame:
    factors = rows.select_dtypes("category").columns.tolist()
    return rows.assign(**{name: rows[name].cat.remove_unused_categories() for name in factors}) if factors else rows


class Design:
    """A regression design. `table` has the formula's columns, as numbers and factors, and a row per taxon on the tree.

    `response`, `matrix` and `offset` cover the `used` rows, which have the response and every predictor. `offset` is
    the part of the linear predictor with no coefficient, and `net_response` is the response minus `offset`.

    `family` is empty for a continuous response. Otherwise `net_response` is only an approximation on the link scale. A
    binary response is 1 for `success` and 0 for `failure`.
    """

    def __init__(self, formula: Formula, table: pd.DataFrame, family: str = CONTINUOUS) -> None:
        self.formula, self.table = formula, table
        present = {name: table[name].notna().to_numpy() for name in formula.column_names}
        self.has_response: Flags = np.all([present[name] for name in formula.response.columns], axis=0)
        self.used: Flags = np.all(list(present.values()), axis=0)
        if self.used.sum() < 2:
            counts = format_list(f"{name!r} has {mask.sum()}" for name, mask in present.items())
            raise TraitError(
                f"Fewer than two tips have a value in every column of the formula: {counts}. Leave out a sparse column."
            )
        self.rows = _drop_unused_levels(table if self.used.all() else table[self.used])
        self._exclusion_notes = self._drop_rows_without_level()
        response, self.offset = self._read_response(family), self._compute_finite_offset(self.rows)
        self.response, self.family, self.success, self.failure = response
        self.net_response: Floats = response.working_values - self.offset
        self._require_column_count(*formula.count_min_columns(self.rows))
        self.matrix = formula.fit_encoding(self.rows)
        self._require_finite(self.rows, self.matrix)
        self._require_variation()
        self.require_estimable()

    def require_estimable(self) -> None:
        term_counts = {term.name: len(term.column_indices) for term in self.formula.terms}
        self._require_column_count(self.matrix.shape[1], term_counts)
        self._require_independent_columns()
        if self.family:
            require_overlap(self)

    def _drop_rows_without_level(self) -> list[Note]:
        """Drop the rows that `levels=` omits or that lie outside the breaks of `cut`. Return a note for each factor."""
        outside = {text: mask for text, mask in self.formula.find_rows_without_level(self.rows).items() if mask.any()}
        if not outside:
            return []
        keep_mask = ~np.any(list(outside.values()), axis=0)
        if keep_mask.sum() < 2:
            raise TraitError(f"Fewer than two tips have one of the levels of {format_list(outside)}. Correct them.")
        notes = [
            OTHER_LEVELS(count=int(mask.sum()), factor=text, tips=tuple(map(str, self.rows.index[mask])))
            for text, mask in outside.items()
        ]
        self.used[self.used] = keep_mask
        self.rows = _drop_unused_levels(self.rows[keep_mask])
        return notes

    def _compute_finite_offset(self, rows: pd.DataFrame) -> Floats:
        values = self.formula.compute_offset(rows)
        if not np.isfinite(values).all():
            column_names = sorted({name for offset in self.formula.offsets for name in offset.columns})
            raise _create_nonfinite_error("The offset", column_names, rows, np.isfinite(values))
        return values

    def compute_offset(self, table: pd.DataFrame) -> Floats:
        """Compute the offset for the rows of `table`, with NaN where it is not finite."""
        values = self.formula.compute_offset(table)
        return np.where(np.isfinite(values), values, np.nan)

    def _read_response(self, family: str) -> Response:
        response, parsed = self.formula.response, build_response(self.formula, self.rows, family)
        values = parsed.values
        if not np.isfinite(values).all():
            raise _create_nonfinite_error(response.text, response.columns, self.rows, np.isfinite(values))
        if not np.ptp(values):
            raise TraitError(f"The response, {response.text}, is constant. Choose a trait that varies.")
        return parsed

    def _require_finite(self, rows: pd.DataFrame, matrix: Floats) -> None:
        for term in self.formula.terms:
            is_finite = np.isfinite(matrix[:, term.column_indices].sum(axis=1))
            if not is_finite.all():
                raise _create_nonfinite_error(term.name, sorted(term.column_names), rows, is_finite)

    def _require_variation(self) -> None:
        for text, predictor in self.formula.predictors.items():
            cells = [self.rows[name].to_numpy() for name in predictor.columns]
            if all((column == column[0]).all() for column in cells) or len(self.formula.levels.get(text, "ab")) < 2:
                raise TraitError(
                    f"The predictor {text} is constant among the {len(self.rows)} tips that have every column, so it "
                    "can explain nothing. Leave it out of the formula."
                )

    def _require_column_count(self, column_count: int, term_counts: dict[str, int]) -> None:
        if len(self.rows) <= column_count:
            widest = max(reversed(term_counts), key=term_counts.__getitem__)
            raise ModelError(
                f"The formula makes {column_count:,} columns or more, but only {len(self.rows):,} tips have all its "
                f"values, and there must be more tips than columns. The term {widest} makes {term_counts[widest]:,} "
                "or more. Leave out a term, or merge the levels of a factor."
            )

    def _require_independent_columns(self) -> None:
        if (dependency := _find_dependent_column(self.matrix)) is None:
            return
        index, dependency_mask = dependency
        names, column = self.formula.names, self.matrix[:, index]
        term = next(term for term in self.formula.terms if index in term.column_indices)
        if not column.any():
            reason = "is 0 for every tip, as when no tip has that combination of levels"
        elif not np.ptp(column):
            reason = "is constant"
        else:
            reason = f"is collinear with {format_items(np.array(names[:index])[dependency_mask])}"
        raise ModelError(
            f"The column {names[index]!r} {reason}, so its effect cannot be measured. Leave out the term {term.name}, "
            "or merge levels that have few tips."
        )

    @cached_property
    def intercept_direction(self) -> Floats | None:
        """The coefficients that add 1 to every row (an intercept, or all levels of a factor), or None."""
        if not np.ptp(self.matrix[:, 0]):
            return np.eye(self.matrix.shape[1])[0] / self.matrix[0, 0]
        weights = np.linalg.lstsq(self.matrix, np.ones(len(self.matrix)), rcond=None)[0].astype(float)
        weights[np.abs(weights) * np.abs(self.matrix).max(axis=0) < _RANK_TOLERANCE] = 0.0
        return weights if np.allclose(self.matrix @ weights, 1.0, rtol=0.0, atol=_RANK_TOLERANCE) else None

    def compute_error_factors(self) -> Floats:
        """Return, for each used row, the factor that converts a standard error to the scale of the response."""
        response = self.formula.response
        if response.is_column:
            return np.ones(len(self.rows))
        if len(response.columns) > 1:
            raise ModelError(
                f"se is in the units of one column, but {response.text} is made of several. Add the response to the "
                "data as a column of its own, and give the errors of that."
            )
        name = response.columns[0]
        values = self.rows[name].to_numpy()
        step = _RELATIVE_STEP * np.where(values, np.abs(values), np.ptp(values))
        above = self.formula.compute_responses(self.rows.assign(**{name: values + step}))
        below = self.formula.compute_responses(self.rows.assign(**{name: values - step}))
        return np.abs(above - below) / (2 * step)

    def _has_known_levels(self, rows: pd.DataFrame, factor: Expression) -> Flags:
        return self.formula.evaluate_factor(factor, rows).isin(self.formula.levels[factor.text]).to_numpy()

    def build_matrix(self, table: pd.DataFrame, *, strict: bool) -> Floats:
        """Build the matrix of `table`, with NaN rows for missing predictors and, unless `strict`, invalid ones."""
        complete = _has_predictors(self, table)
        rows = table[complete]
        complete_matrix = self.formula.build_matrix(rows).copy()
        if strict:
            self._require_finite(rows, complete_matrix)
            self._compute_finite_offset(rows)
        complete_matrix[np.isnan(self.compute_offset(rows))] = np.nan
        for text, levels in self.formula.levels.items():
            is_known = self._has_known_levels(rows, self.formula.predictors[text])
            if strict and not is_known.all():
                row = rows.iloc[int(is_known.argmin())]
                raise TraitError(
                    f"For {row.name!r}, {_format_cells(row, self.formula.predictors[text].columns)}, a level that the "
                    f"fit has not seen. Give one of {format_items(levels, len(levels))}."
                )
            complete_matrix[~is_known] = np.nan
        matrix = np.full((len(table), len(self.formula.names)), np.nan)
        matrix[complete] = np.where(np.isfinite(complete_matrix).all(axis=1, keepdims=True), complete_matrix, np.nan)
        return matrix

    def get_coefficient_labels(self, columns: Collection[str]) -> list[str]:
        """Return coefficient names that do not collide with `columns`, as a predictor named `weight` could."""
        return [f"{name} (coefficient)" if name in columns else name for name in self.formula.names]

    def select_rows(self, keep_mask: Flags) -> Design:
        """Return the design of the used rows in `keep_mask`.

        The coding is unchanged, so coefficients are comparable.
        """
        subset = copy(self)
        subset.used = np.isin(np.arange(len(self.used)), np.flatnonzero(self.used)[keep_mask])
        subset.rows, subset.matrix = self.rows[keep_mask], self.matrix[keep_mask]
        subset.response, subset.offset = self.response[keep_mask], self.offset[keep_mask]
        subset.net_response = self.net_response[keep_mask]
        subset.require_estimable()
        return subset

    def is_slope(self, term: Term) -> bool:
        """Return whether `term` is a single continuous predictor."""
        is_single = len(term.variables) == len(term.column_indices) == 1
        return is_single and term.variables[0].text not in self.formula.levels

    def _diagnose_singleton_levels(self) -> Iterator[Note]:
        for text in self.formula.levels:
            levels = self.formula.evaluate_factor(self.formula.predictors[text], self.rows)
            if len(unique := levels[~levels.duplicated(keep=False)]):
                yield SINGLETON_LEVEL(factor=text, levels=tuple(map(str, unique)), tips=tuple(map(str, unique.index)))

    def _diagnose_collinearity(self) -> Iterator[Note]:
        for first, second in combinations(filter(self.is_slope, self.formula.terms), 2):
            pair = self.matrix[:, [*first.column_indices, *second.column_indices]]
            correlation = np.asarray(np.corrcoef(pair.T))[0, 1]
            if abs(correlation) > _MAX_CORRELATION and not first.column_names & second.column_names:
                yield COLLINEAR(one=first.name, other=second.name, correlation=float(correlation))

    @cached_property
    def notes(self) -> list[Note]:
        legacy = [LEGACY_FORMULA()] if self.formula.parse_options.old_rules else []
        return [*legacy, *self._exclusion_notes, *self._diagnose_singleton_levels(), *self._diagnose_collinearity()]


_SPAN_TOLERANCE = 1e-7  # For columns of unit norm.


class Nesting(NamedTuple):
    """An interaction without its marginal terms, as in `diet/x`, whose test is therefore not one of interaction."""

    within: list[Expression]
    """The factors in each of whose levels the rest of the term has an effect of its own."""
    differences: Floats
    """Contrasts of the coefficients, a row for each. They are 0 if that effect is the same in all the levels, and
    the terms that contain this one have none."""


def _build_product_columns(design: Design, variables: Iterable[Expression]) -> Floats:
    """Build the columns of the product of `variables`, with an indicator for every level."""
    rows, product = design.rows, np.ones((len(design.rows), 1))
    for item in variables:
        is_factor = item.text in design.formula.levels
        values = pd.get_dummies(design.formula.evaluate_factor(item, rows)) if is_factor else item.evaluate(rows)
        values = getattr(values, "__wrapped__", values)
        columns = np.column_stack(list(values.values())) if isinstance(values, dict) else values
        columns = np.asarray(columns, dtype=float).reshape(len(rows), 1, -1)
        product = (product[:, :, None] * columns).reshape(len(rows), -1)
    return product[:, product.any(axis=0)]


def find_nesting(design: Design, term: Term) -> Nesting | None:
    """Return the nesting of `term`, or None if it is a pure interaction."""
    factors = [variable for variable in term.variables if variable.text in design.formula.levels]
    if len(term.variables) == 1 or not factors:
        return None
    norms = np.linalg.norm(design.matrix, axis=0)
    matrix = design.matrix / norms
    containing = [other for other in design.formula.terms if other is term or other.contains(term)]
    tested = [index for other in containing for index in other.column_indices]
    within, allowed = [], [np.delete(np.eye(len(norms)), tested, axis=1)]
    for factor in factors:
        margin = _build_product_columns(design, (variable for variable in term.variables if variable is not factor))
        margin /= np.linalg.norm(margin, axis=0)
        weights = np.linalg.lstsq(matrix, margin, rcond=None)[0]
        is_in_model = np.abs(matrix @ weights - margin).max() < _SPAN_TOLERANCE
        if is_in_model and np.abs(weights[term.column_indices]).max() > _SPAN_TOLERANCE:
            within.append(factor)
            allowed.append(weights)
    return Nesting(within, null_space(np.hstack(allowed).T, _SPAN_TOLERANCE).T * norms) if within else None


def is_factor(design: Design, column_name: str) -> bool:
    return column_name in design.formula.declared_factors or design.rows[column_name].dtype == "category"


def compute_typical_value(design: Design, column_name: str) -> Value:
    """Return the median of a numeric column, or the mode of a factor."""
    column = design.rows[column_name]
    return column.mode().iloc[0] if is_factor(design, column_name) else column.median()


def fill_typical_values(design: Design, rows: pd.DataFrame, fixed_columns: list[str]) -> pd.DataFrame:
    rows = rows.copy()
    for column_name in fixed_columns:
        rows[column_name] = pd.Series(
            compute_typical_value(design, column_name), rows.index, design.rows[column_name].dtype
        )
    return rows


def _build_partial_matrix(design: Design, table: pd.DataFrame) -> Floats:
    """Build the matrix with NaN for invalid rows, found by bisection because one such row makes a spline raise."""
    try:
        return design.build_matrix(table, strict=False)
    except ModelError:
        if len(table) <= 1:
            return np.full((len(table), len(design.formula.names)), np.nan)
        half = len(table) // 2
        return np.vstack([_build_partial_matrix(design, rows) for rows in (table.iloc[:half], table.iloc[half:])])


def _has_predictors(design: Design, table: pd.DataFrame) -> Flags:
    return table[design.formula.predictor_columns].notna().all(axis=1).to_numpy()


def build_prediction_matrix(design: Design, table: pd.DataFrame) -> Floats:
    """Build the design matrix of the user's `table`. Raise `TraitError` for rows outside the formula's domain."""
    try:
        return design.build_matrix(table, strict=True)
    except ModelError as error:
        is_out_of_domain = _has_predictors(design, table) & np.isnan(_build_partial_matrix(design, table)).any(axis=1)
        raise TraitError(
            f"{design.formula.text} has no value for the row(s) {format_items(table.index[is_out_of_domain])}. "
            f"{NO_VALUE_EXPLANATION} Leave them out."
        ) from error


class UnmeasuredRows:
    """The rows of a design's table that have every predictor and no response."""

    def __init__(self, design: Design) -> None:
        rows = np.flatnonzero(~design.has_response & _has_predictors(design, design.table))
        matrix = _build_partial_matrix(design, design.table.iloc[rows]) if len(rows) else design.matrix[:0]
        is_valid = np.isfinite(matrix).all(axis=1)
        self.rows, self.matrix = rows[is_valid], matrix[is_valid]
        self._out_of_domain = design.table.index[rows[~is_valid]]

    @property
    def notes(self) -> list[Note]:
        return [NO_PREDICTION(tips=tuple(map(str, self._out_of_domain)))] if len(self._out_of_domain) else []
