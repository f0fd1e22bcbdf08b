"""The reference grid, on which adjusted means and slopes are weighted sums of the coefficients.

Numeric columns are at their means, and the levels of the factors are crossed with equal weights. A term depends on
few factors, so each term is averaged over its own: the whole grid may be too large to write down.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.formatting import format_list, format_number
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.expressions import Expression
from dendropy_qbd.data.formulas.values import Value, build_factor, to_numbers, with_levels

_DIFFERENCE_STEP = 1e-5  # Of a column's standard deviation, for the slope of a curve.


class LinearCombinations(NamedTuple):
    """One quantity for each of `names`: its row of `matrix` times the coefficients, plus its `offset`."""

    names: pd.Index
    matrix: Floats
    offset: Floats

    def compute_pairwise_differences(self) -> LinearCombinations:
        """Subtract from each combination each later one."""
        first, second = np.triu_indices(len(self.names), 1)
        texts = list(map(format_group, self.names))
        index = pd.Index([f"{texts[a]} - {texts[b]}" for a, b in zip(first, second, strict=True)], name="contrast")
        matrix, offset = self.matrix[first] - self.matrix[second], self.offset[first] - self.offset[second]
        return LinearCombinations(index, matrix, offset)


def format_group(level: Value) -> str:
    """Format the name of a level, or of a combination of levels."""
    if isinstance(level, tuple):
        return " ".join(map(format_group, level))
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _has_two_values(column: pd.Series) -> bool:
    return bool(column.isin([column.min(), column.max()]).all())


def _is_condition(predictor: Expression, design: Design) -> bool:
    """Return whether a factor is computed by a comparison or by `ifelse`. emmeans evaluates those on the grid."""
    if predictor.is_column or predictor.text not in design.formula.levels:
        return False
    return predictor.text.startswith("ifelse(") or isinstance(predictor.evaluate(design.rows), pd.arrays.BooleanArray)


def _compute_group_means(values: Floats, groups: Ints) -> Floats:
    _, indices, counts = np.unique(groups, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), values.shape[1]))
    np.add.at(sums, indices, values)
    return sums / counts[:, None]


class ReferenceGrid:
    """An axis of the grid is a factor of the formula, or a column with levels on which several things depend.

    A column of numbers with only two values counts as having levels, as in emmeans.
    """

    def __init__(self, design: Design) -> None:
        self.design, formula, rows = design, design.formula, design.rows
        self.numeric = [item for text, item in formula.predictors.items() if text not in formula.levels]
        self._conditions = {text: item for text, item in formula.predictors.items() if _is_condition(item, design)}
        computed = (*self.numeric, *self._conditions.values(), *formula.offsets)
        numeric_columns = {name for item in computed for name in item.columns}
        use_counts = Counter(name for item in formula.predictors.values() for name in item.columns)
        discrete = [
            name
            for name in formula.predictor_columns
            if name in formula.declared_factors or rows[name].dtype == "category" or _has_two_values(rows[name])
        ]
        self._columns = {
            name: rows[name].drop_duplicates().sort_values()
            for name in discrete
            if name in numeric_columns or use_counts[name] > 1
        }
        self._factors = [text for text in formula.levels if {*formula.predictors[text].columns} - {*self._columns}]
        self.levels = {name: column.tolist() for name, column in self._columns.items()} | formula.levels
        """The levels of every factor and column that can divide the tips into groups."""
        continuous = numeric_columns.difference(discrete)
        self.fixed_values = {name: float(rows[name].mean()) for name in formula.predictor_columns if name in continuous}

    def describe_fixed_values(self, column_names: Iterable[str]) -> str:
        assignments = [f"{name} = {format_number(self.fixed_values[name])}" for name in column_names]
        return format_list(assignments) if assignments else ""

    def _find_axes(self, expressions: Iterable[Expression], factor_axes: Sequence[str]) -> set[str]:
        axes: set[str] = set()
        for item in expressions:
            axes |= {item.text} if item.text in factor_axes else self._columns.keys() & item.columns
        return axes

    def _build_cells(self, axes: set[str]) -> pd.DataFrame:
        """Build the level indices of all combinations of `axes`. Every other axis is at its first level."""
        all_axes = [*self._columns, *self._factors]
        sizes = [len(self._columns.get(axis, self.levels[axis])) if axis in axes else 1 for axis in all_axes]
        return pd.DataFrame(np.indices(sizes).reshape(len(all_axes), int(np.prod(sizes))).T, columns=all_axes)

    def _build_table(self, cells: pd.DataFrame) -> pd.DataFrame:
        table = self.design.rows.iloc[np.zeros(len(cells), dtype=int)].reset_index(drop=True)
        for name, mean in self.fixed_values.items():
            table[name] = mean
        for name, column in self._columns.items():
            table[name] = column.array[cells[name].to_numpy()]
        return table

    def _compute_group_indices(self, by: Sequence[str], table: pd.DataFrame, factors: Mapping[str, Value]) -> Ints:
        """Compute the index of each row among the combinations of the levels of `by`."""
        groups, predictors = np.zeros(len(table), dtype=np.int64), self.design.formula.predictors
        for name in by:
            value = factors.get(name, predictors[name].evaluate(table) if name in predictors else table[name].array)
            groups = groups * len(self.levels[name]) + with_levels(value, self.levels[name]).codes
        return groups

    def _compute_slopes(self, table: pd.DataFrame, factors: Mapping[str, Value], along: Expression) -> Floats:
        formula, column = self.design.formula, along.columns[0]
        if not self.has_linked_predictors(along):  # The columns are then linear in it.
            high, low = (
                formula.build_matrix(table, {**factors, along.text: np.full(len(table), value)}) for value in (1.0, 0.0)
            )
            return high - low
        step = _DIFFERENCE_STEP * self.design.rows[column].std()
        above, below = (table.assign(**{column: table[column] + delta}) for delta in (step, -step))
        predictor_change = to_numbers(along.evaluate(above)) - to_numbers(along.evaluate(below))
        with np.errstate(all="ignore"):
            matrix_change = formula.build_matrix(above, factors) - formula.build_matrix(below, factors)
            return matrix_change / predictor_change[:, None]

    def has_linked_predictors(self, along: Expression) -> bool:
        """Return whether other predictors must change with `along`, as `I(x^2)` does with `x`."""
        name, *other_columns = along.columns
        if other_columns or self.design.rows[name].dtype == "category":
            return False
        return any(name in item.columns for item in self.numeric if item is not along)

    def build_combinations(self, by: Sequence[str], along: Expression | None = None) -> LinearCombinations:
        """Build the mean in each group, or the slope of `along`. An offset contributes to the mean only."""
        formula = self.design.formula
        factor_axes = [text for text in self._factors if text in by or text not in self._conditions]
        by_predictors = [formula.predictors[name] for name in by if name in formula.predictors]
        shared_axes = self._find_axes(by_predictors, factor_axes) | (self._columns.keys() & by)
        # The intercept is averaged with the offset, which is put in a last column.
        in_terms = {index for term in formula.terms for index in term.column_indices}
        other_indices = [index for index in range(len(formula.names) + 1) if index not in in_terms]
        blocks = [(formula.offsets, other_indices), *((term.variables, term.column_indices) for term in formula.terms)]
        grids = [self._build_cells(shared_axes | self._find_axes(variables, factor_axes)) for variables, _ in blocks]
        cells = pd.concat(grids, ignore_index=True)
        table = self._build_table(cells)
        factors = {text: condition.evaluate(table) for text, condition in self._conditions.items()}
        factors |= {text: build_factor(cells[text].to_numpy(), self.levels[text]) for text in factor_axes}
        if along is None:
            values = np.column_stack([formula.build_matrix(table, factors), formula.compute_offset(table)])
        else:
            values = np.column_stack([self._compute_slopes(table, factors, along), np.zeros(len(table))])

        groups = self._compute_group_indices(by, table, factors)
        present = np.unique(groups)
        block_indices = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
        averages = np.empty((len(present), values.shape[1]))
        for block, (_, indices) in enumerate(blocks):
            block_mask = block_indices == block
            averages[:, indices] = _compute_group_means(values[np.ix_(block_mask, indices)], groups[block_mask])
        if not np.isfinite(averages).all():
            raise ModelError(
                f"{formula.text} has no finite {'slope' if along else 'value'} at the means of its columns "
                f"({self.describe_fixed_values(self.fixed_values)}). Add the transformed predictor to the data as a "
                "column, and use that in the formula."
            )
        return LinearCombinations(self._build_index(by, along)[present], averages[:, :-1], averages[:, -1])

    def _build_index(self, by: Sequence[str], along: Expression | None) -> pd.Index:
        if along is not None and not by:
            return pd.Index([along.text], name="predictor")
        if len(by) == 1:
            return pd.Index(self.levels[by[0]], name=by[0])
        return pd.MultiIndex.from_tuples(list(product(*(self.levels[name] for name in by))), names=list(by))
