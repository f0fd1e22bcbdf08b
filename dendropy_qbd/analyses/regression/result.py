"""The public result of a regression."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import ModelError, TraitError, format_items, warn
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.formulas.design import UnmeasuredRows, build_prediction_matrix
from dendropy_qbd.io.tables.columns import (
    Table,
    load_table,
    match_rows_to_nodes,
    parse_factor_column,
    parse_numeric_column,
)
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC
from dendropy_qbd.io.tables.observations import find_node
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.reporting.result import OutputOptions, Purpose, Result
from dendropy_qbd.reporting.sections import Section

from ..trait.result import FitResult
from . import groups, storage
from .discrete import compute_latent_r_squared
from .prediction import predict_responses
from .report.outputs import list_output_files, list_report_sections
from .report.summary import collect_notes, list_summary_sections
from .sensitivity import compute_influence
from .state import RegressionState


def _find_named_nodes(source: SourceTree, table: pd.DataFrame) -> Ints:
    """Find the node of each row of `table`, or -1. A RangeIndex names no tip."""
    is_numbered = isinstance(table.index, pd.RangeIndex)
    if is_numbered or all(find_node(source, name) is None for name in table.index):
        return np.full(len(table), -1)
    return match_rows_to_nodes(source, table, quiet=True)


class Regression(Result[RegressionState]):
    """What `regress` returns. With many trees, likelihoods and R² are the means over them.

    Attributes
    ----------
    formula : str
    name : str
        Of the model of the residuals that is used: the first in `table`.
    n, k : int
        The numbers of tips that were used, and of estimated parameters, the coefficients among them.
    log_likelihood, aic, aicc : float
    """

    def __init__(self, state: RegressionState) -> None:
        super().__init__(state)
        best = state.best
        self.formula, self.name = state.design.formula.text, state.name
        self.n, self.k, self.log_likelihood = best.n, best.k, best.log_likelihood
        self.aic, self.aicc, _ = best.criteria

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return list_summary_sections(self._state, self.r_squared, options.against)
            case "report":
                return list_report_sections(self)
            case "files":
                return [Section(list(list_output_files(self, options.against)))]

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each column of the predictors: `estimate`, `se`, `lower`, `upper`, `statistic` and `p_value`.

        The interval is of 95%, and the statistic is Student's t.
        """
        return self._state.best.coefficients.copy()

    @property
    def terms(self) -> pd.DataFrame:
        """A row for each term: `df`, the F `statistic` and its `p_value`.

        Each is tested beside all the others, except the interactions that contain it.
        """
        return self._state.best.terms.copy()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, best first, with the columns of a comparison and one for each coefficient."""
        return self._state.table.copy()

    @cached_property
    def r_squared(self) -> float:
        """The fall in the residual sum of squares from an intercept alone, under the same covariance.

        For a binary or count response, the proportion of the latent value's variance that the predictors explain.
        """
        family, fits = self._state.design.family, self._state.best.tree_fits
        return float(np.mean([compute_latent_r_squared(fit) if family else fit.r_squared for fit in fits]))

    @property
    def residuals(self) -> pd.Series:
        """The response less the line, for each tip that was used, under its name in the data.

        For a binary or count response, less the probability or the mean count that the line gives.
        """
        best, design = self._state.best, self._state.design
        fitted = best.compute_mean_response(design.matrix @ best.estimates + design.offset)
        return pd.Series(design.response - fitted, design.rows.index, name="residual")

    @cached_property
    def residual_fit(self) -> FitResult:
        """The fit of the residuals, on the first tree, for `shifts()`, `adequacy()` and the figures.

        It takes the coefficients as known, and does not count them in its `k`. A binary or count response has none.
        Its optima are those of the residuals: the root's is 0, and the others are differences from it.
        """
        if family := self._state.design.family:
            raise ModelError(
                f"The residuals of a {family} response are not measured, so they have no fit of their own. The "
                "summary and the report give their parameters, and influence() checks each tip."
            )
        return FitResult(self._state.best.tree_fits[0].fit)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """Every diagnostic note on the regression."""
        return collect_notes(self._state)

    def means(self, factor: str | Sequence[str]) -> pd.DataFrame:
        """Give the adjusted mean of the response in each level of a factor, on the formula's scale.

        As in emmeans, each column of numbers is at its mean over the tips that were used, so `log(mass)` is at the
        logarithm of the mean mass. The levels of other factors have equal weights, and so have the values of a column
        that has only two. An offset is included.

        Parameters
        ----------
        factor : str or list of str
            As the formula spells it, or its column. Several give a row for each combination of their levels.

        Returns
        -------
        pandas.DataFrame
            A row for each level, with the columns of `coefficients`. The test is against 0: to compare the levels,
            use `contrasts`.
        """
        return groups.estimate_means(self._state.best, factor)

    def slopes(self, predictor: str, by: str | Sequence[str] | None = None, against: float = 0) -> pd.DataFrame:
        """Give the slope of a predictor, in each group, and test it against a value.

        The other columns are fixed as for `means`. An offset is no part of the slope.

        Parameters
        ----------
        predictor : str
            As the formula spells it: `"log(mass)"` gives the change for a unit of log(mass), the allometric slope.
            A column that enters through one predictor stands for that, so `"mass"` gives the same slope. A curve,
            such as `poly(log(mass), 2)` or `x + I(x^2)`, gives its slope along log(mass) or x, at the column's mean.
        by : str or list of str, optional
            A factor, or several. By default one slope, the mean over the levels.
        against : float, default 0
            The slope that `statistic` and `p_value` test, such as 1/3 for the isometry of a length with a mass.

        Returns
        -------
        pandas.DataFrame
            A row for each level, with the columns of `coefficients`. The p-values are not adjusted.
        """
        return groups.estimate_slopes(self._state.best, predictor, by, against)

    def contrasts(self, factor: str | Sequence[str], slope: str | None = None) -> pd.DataFrame:
        """Compare each pair of levels of a factor, in their adjusted means or in a slope.

        Parameters
        ----------
        factor : str or list of str
            As for `means`.
        slope : str, optional
            A predictor, as for `slopes`, whose slopes are compared in place of the means.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, such as `"forest - grassland"`, with the columns of `coefficients`. The p-values have
            Holm's adjustment. That gives no intervals, so these are Bonferroni's, as in emmeans: all hold at once
            with a probability of at least 95%.
        """
        return groups.estimate_contrasts(self._state.best, factor, slope)

    def influence(self) -> pd.DataFrame:
        """Compare each tip with what its predictors and the other tips suggest, and see what it does to the line.

        Nothing is fitted again: the parameters of the residuals are fixed. With normal residuals the figures are then
        exact, and under hidden regimes, jumps or outliers the moves are approximate.

        Returns
        -------
        pandas.DataFrame
            By tip: the `expected` response, on the formula's scale, the `residual` from it in standard deviations, and
            its `p_value`, multiplied by the number of tips. Under "+outliers", `outlier` is a probability. Then a
            column for each coefficient: its value without that tip, less that with it, in standard errors.
            NaN for a tip that alone fixes a coefficient. With many trees, the means over them.

        Examples
        --------
        >>> from dendropy_qbd import datasets, regress
        >>> tree, traits = datasets.load("mammals")
        >>> list(regress(tree, "log(home_range) ~ log(body_mass)", traits, "BM").influence().columns)
        ['expected', 'residual', 'p_value', 'Intercept', 'log(body_mass)']
        """
        return compute_influence(self._state.best)

    def _cast_predictors(self, table: pd.DataFrame) -> pd.DataFrame:
        design, codes = self._state.design, self._state.best.tree_fits[0].fit.study.records.codes
        if missing := [name for name in design.formula.predictor_columns if name not in table]:
            raise TraitError(f"The data to predict from lack the column {format_items(missing)}. Add it.")
        columns = {}
        for name in design.formula.predictor_columns:
            if isinstance(dtype := design.rows[name].dtype, pd.CategoricalDtype):
                columns[name] = parse_factor_column(table[name], codes, dtype.categories.tolist()).array
            else:
                columns[name] = parse_numeric_column(table[name], codes).array
        return pd.DataFrame(columns, table.index)

    def predict(self, data: Table | pd.Series | None = None) -> pd.DataFrame:
        """Predict the response, on the scale that the formula gives it.

        Parameters
        ----------
        data : DataFrame, mapping, Series or path, optional
            The predictors, with a row for each species, or the values of one, as in `{"mass": 3.0}`. By default, the
            tips that have them and lack the response.
            A tip of the tree borrows from its relatives, and from its own response if the fit had that. Any other
            row is a species whose position on the tree is unknown.

        Returns
        -------
        pandas.DataFrame
            `mean`, and the `lower` and `upper` ends of a 95% interval for a new measurement, with its error.
            For a binary or count response, the probability or the expected count, and its interval from the errors of
            the coefficients.
        """
        state, design = self._state, self._state.design
        if data is None:
            unmeasured = UnmeasuredRows(design)
            nodes = [tree_nodes[unmeasured.rows] for tree_nodes in state.nodes]
            tips = design.table.iloc[unmeasured.rows]
            return predict_responses(state.best, unmeasured.matrix, design.compute_offset(tips), nodes, tips.index)
        sources = [fit.fit.study.source for fit in state.best.tree_fits]
        rows = pd.DataFrame([data]) if isinstance(data, pd.Series) else data
        table = load_table(rows, sources[0], AUTOMATIC)
        typed = self._cast_predictors(table)
        matrix = build_prediction_matrix(design, typed)
        nodes = [_find_named_nodes(source, table) for source in sources]
        if (missing := np.isnan(matrix[:, 0])).any():
            names = format_items(table.index[missing])
            warn(f"{missing.sum()} row(s) lack a predictor, and have no prediction: {names}.")
        return predict_responses(state.best, matrix, design.compute_offset(typed), nodes, table.index)

    def _encode(self) -> str:
        return storage.serialize_state(self._state)
