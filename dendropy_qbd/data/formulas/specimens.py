"""Aggregation of several specimen rows into one row per taxon.

A mean is computed on the scale that the formula gives its column, and stored in the column's units: under `log(mass)`
it is the geometric mean. The result is an ordinary table, so a saved regression needs nothing more.
"""

from itertools import takewhile

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError, TraitError, format_items, warn

from .expressions import Expression
from .formula import Formula

_BISECTION_STEPS = 60
_RELATIVE_TOLERANCE = 1e-9  # Relative to the largest scaled value.


def _evaluate_scale(scale: Expression, values: Floats) -> Floats | None:
    """Apply `scale` to `values`. Return None if it yields a factor, a Boolean or several columns."""
    result = scale.evaluate(pd.DataFrame({scale.columns[0]: values}))
    is_numeric = isinstance(result, np.ndarray) and result.dtype.kind == "f" and result.shape == values.shape
    return np.asarray(result) if is_numeric else None


def _invert_scale_means(scale: Expression, values: Floats, scaled: Floats, taxa: Ints) -> pd.Series | None:
    """Find, by taxon, the value that `scale` maps to the mean of `scaled`. Return None if none exists (`round`)."""
    groups = pd.Series(scaled).groupby(taxa)
    means = groups.mean()
    below, above = values[groups.idxmin().to_numpy()], values[groups.idxmax().to_numpy()]
    for _ in range(_BISECTION_STEPS):
        middle = (below + above) / 2
        residual = np.asarray(_evaluate_scale(scale, middle), dtype=float) - means.to_numpy()
        below, above = np.where(residual <= 0, middle, below), np.where(residual >= 0, middle, above)
    has_converged = np.abs(residual).max() <= _RELATIVE_TOLERANCE * np.abs(scaled).max()
    return pd.Series(middle, means.index) if has_converged else None


class Specimens:
    """Per-taxon means of `rows`, whose taxa are `nodes`. Each column is averaged over its non-missing rows."""

    def __init__(self, formula: Formula, rows: pd.DataFrame, nodes: Ints) -> None:
        self._formula, self._rows, self._taxa = formula, rows, nodes
        is_first = ~pd.Series(nodes).duplicated().to_numpy()
        self.nodes: Ints = nodes[is_first]
        columns = {name: self._aggregate_column(name).reindex(self.nodes).array for name in formula.column_names}
        self.means = pd.DataFrame(columns, rows.index[is_first])
        self._has_response = rows[formula.response.columns].notna().all(axis=1).to_numpy()
        self._counts = pd.Series(nodes[self._has_response]).value_counts()
        self._degrees_of_freedom = int((self._counts - 1).sum())
        if not self._degrees_of_freedom:
            warn("No taxon has more than one specimen, so there is no variance to pool. The values count as exact.")

    def _aggregate_column(self, name: str) -> pd.Series:
        present = self._rows[name].notna().to_numpy()
        column, taxa = self._rows[name][present], self._taxa[present]
        groups = column.groupby(taxa)
        differs = groups.nunique() > 1
        if not differs.any():
            return groups.first()
        if column.dtype == "category" or name in self._formula.declared_factors:
            conflicting = column[taxa == differs.idxmax()]
            raise TraitError(
                f"The specimens of {conflicting.index[0]!r} differ in the factor {name!r}: "
                f"{format_items(conflicting.unique().tolist())}. A factor must have one level for each taxon. Correct "
                "it, or keep the specimens of one level."
            )
        return self._average_column(column, taxa)

    def _find_shared_scales(self, name: str) -> list[Expression]:
        """Return the layers that all uses of the column `name` share, from the column outwards."""
        formula = self._formula
        expressions = formula.response, *formula.predictors.values(), *formula.offsets
        uses = [expression for expression in expressions if name in expression.columns]
        for use in uses:
            if len(use.columns) > 1:
                raise ModelError(
                    f"Specimens are averaged column by column, but {use.text} is made of several. Add it to the data "
                    "as a column of its own."
                )
        if uses[0] is formula.response:
            return uses[0].layers
        levels = zip(*(use.layers for use in uses), strict=False)
        return [level[0] for level in takewhile(lambda level: len({layer.text for layer in level}) == 1, levels)]

    def _average_column(self, column: pd.Series, taxa: Ints) -> pd.Series:
        values, means = column.to_numpy(float), column.groupby(taxa).mean()
        for scale in self._find_shared_scales(str(column.name))[1:]:
            if (scaled := _evaluate_scale(scale, values)) is None:
                break
            if not (is_finite := np.isfinite(scaled)).all():
                row = int(is_finite.argmin())
                raise TraitError(
                    f"A specimen of {column.index[row]!r} has the value {values[row]:.12g}, for which {scale.text} has "
                    "no finite value. Correct it, write NA, or choose another function."
                )
            if (scale_means := _invert_scale_means(scale, values, scaled, taxa)) is None:
                break
            means = scale_means
        return means

    def compute_errors(self, fitted_formula: Formula, nodes: Ints) -> Floats:
        """Compute the standard errors of the means at `nodes`, on the response scale, from the pooled variance."""
        if not self._degrees_of_freedom:
            return np.zeros(len(nodes))
        responses = pd.Series(fitted_formula.compute_responses(self._rows[self._has_response]))
        deviations = responses - responses.groupby(self._taxa[self._has_response]).transform("mean")
        return np.sqrt((deviations**2).sum() / self._degrees_of_freedom / self._counts[nodes].to_numpy())
