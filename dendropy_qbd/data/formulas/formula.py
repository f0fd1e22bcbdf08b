"""From a formula and a table to the response and the columns of the predictors.

Formulaic codes the factors and multiplies the columns. It would run a formula's text, so it gets only placeholders.
"""

import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy import formulaic
lazy from formulaic import ModelSpec, SimpleFormula
lazy from formulaic.parser import types
lazy from formulaic.transforms import C

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError

from .expressions import Expression
from .functions import SizedContrasts
from .syntax import FORMULA_HINT, Call, Literal, Node, format_node, get_label, parse_sides
from .terms import Expansion
from .values import CodedFactor, Value, strip_contrasts, to_factor, to_numbers, with_levels

_DELIMITER = "\U000f0000"  # A private-use character, which no level contains.
_PLACEHOLDER = re.compile(f"{_DELIMITER}[0-9]+{_DELIMITER}")


class Term(NamedTuple):
    """A predictor, or an interaction of several."""

    name: str
    variables: tuple[Expression, ...]
    column_indices: list[int]
    """The indices of its columns in the design matrix."""

    def contains(self, other: Term) -> bool:
        return set(self.variables) > set(other.variables)

    @property
    def column_names(self) -> set[str]:
        """The names of the data columns that the term uses."""
        return {name for part in self.variables for name in part.columns}


class ParseOptions(NamedTuple):
    """The settings that, with its text, determine a formula's meaning. They are saved with it."""

    dot: Sequence[str] | None = None
    """The columns that the dot expands to. By default all but the response's and the reserved ones."""
    logical: Sequence[str] = ()
    """The names of the Boolean columns."""
    old_rules: bool = False
    """Parse as 0.2.0 did: the left side as terms, a comparison as a number, and omitted levels as the first."""
    legacy_factors: bool = False
    """For files saved without this key: `contr.treatment(3)` names the baseline, and `ifelse` sorts accents last."""


def _is_logical(value: Value) -> bool:
    return isinstance(value, pd.arrays.BooleanArray)


def _quote_label(label: str) -> str:
    return f"`{label}`" if ":" in label else label


class Formula:
    """A parsed formula. Call `fit_encoding` before computing anything. The dot excludes the `reserved` columns.

    `external_response` names a response that is not in `column_names`, and so cannot be a predictor.
    """

    def __init__(
        self,
        text: str,
        column_names: Collection[str],
        parse_options: ParseOptions | None = None,
        reserved: Collection[str] = (),
        external_response: str | None = None,
    ) -> None:
        self.text, self.parse_options = text, parse_options or ParseOptions()
        try:
            self._parse_text(column_names, reserved, external_response)
        except RecursionError:
            raise ModelError("The formula is too long or too deeply nested. For all columns, write a dot.") from None
        right_side = [*self.predictors.values(), *self.offsets]
        self.predictor_columns = list(dict.fromkeys(name for item in right_side for name in item.columns))
        self.column_names = list(dict.fromkeys([*self.response.columns, *self.predictor_columns]))
        self.declared_factors = {name for item in self.predictors.values() for name in item.declared_factors}
        """The names of the columns that the formula declares to be factors."""
        for expression in (self.response, *right_side):
            if not expression.columns:
                raise ModelError(f"In the formula, {expression.text} names no column of the data. {FORMULA_HINT}")

    def _parse_text(
        self, column_names: Collection[str], reserved: Collection[str], external_response: str | None
    ) -> None:
        dot, logical, old_rules, legacy_factors = self.parse_options
        left, right = parse_sides(self.text, old_rules=old_rules)
        if old_rules:
            left = next((term[0] for term in Expansion(left, (), old_rules=True).terms if term), left)
        compile_node = partial(Expression, logical=logical, legacy_factors=legacy_factors)
        self.response = compile_node(left, [external_response] if external_response else column_names)
        if dot is None:
            dot = [name for name in column_names if name not in self.response.columns and name not in reserved]
        expansion = Expansion(right, dot, old_rules=old_rules)
        self.parse_options = self.parse_options._replace(dot=list(dot) if expansion.has_dot else None)
        self._products = expansion.terms
        if not self._products:
            raise ModelError(f"The formula {self.text!r} is not that of a regression: it has no term. {FORMULA_HINT}")
        variables = {get_label(node): node for term in self._products for node in term if not isinstance(node, Literal)}
        self.predictors = {text: compile_node(node, column_names) for text, node in variables.items()}
        self.offsets = [compile_node(self._get_offset_argument(node), column_names) for node in expansion.offsets]
        self._placeholders = {text: f"{_DELIMITER}{index}{_DELIMITER}" for index, text in enumerate(self.predictors)}

    @property
    def response_label(self) -> str:
        """The label of the quantity that the coefficients predict."""
        return f"{self.response.text} less the offset" if self.offsets else self.response.text

    @staticmethod
    def _get_offset_argument(offset: Node) -> Node:
        match offset:
            case Call(_, (inner,), ()):
                return inner
        raise ModelError(f"In the formula, {format_node(offset)} must hold one expression, as in offset(log(n)).")

    def _build_placeholder_formula(self) -> SimpleFormula:
        def to_factor(node: Node) -> types.Factor:
            if isinstance(node, Literal):
                return types.Factor(repr(node.value), eval_method="literal")
            return types.Factor(self._placeholders[get_label(node)], eval_method="lookup")

        return SimpleFormula([types.Term(map(to_factor, term or [Literal(1)])) for term in self._products])

    def _is_factor(self, value: Value) -> bool:
        is_logical_factor = _is_logical(value) and not self.parse_options.old_rules
        return is_logical_factor or isinstance(strip_contrasts(value), pd.Categorical)

    def _evaluate_predictors(self, table: pd.DataFrame) -> dict[str, Value]:
        values = {text: expression.evaluate(table) for text, expression in self.predictors.items()}
        for text, value in values.items():
            if isinstance(getattr(value, "__wrapped__", None), dict):  # Several columns.
                continue
            if isinstance(value, list) or np.shape(strip_contrasts(value))[:1] != (len(table),):
                raise ModelError(f"In the formula, {text} does not give a value for each tip. {FORMULA_HINT}")
        return values

    def _to_formulaic_value(self, text: str, value: Value) -> Value:
        if text not in self.levels:
            return to_numbers(value) if _is_logical(value) else value
        contrasts = value.contrasts if isinstance(value, CodedFactor) else None
        if isinstance(contrasts, SizedContrasts):
            contrasts = contrasts.build_contrasts(self.levels[text])
        return C(pd.Series(with_levels(value, self.levels[text])), contrasts, levels=self.levels[text])

    def _encode_values(self, spec: ModelSpec, values: dict[str, Value], row_count: int) -> tuple[Floats, ModelSpec]:
        context = {self._placeholders[text]: self._to_formulaic_value(text, value) for text, value in values.items()}
        try:
            # Formulaic warns about unseen levels, which `Design` reports.
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(row_count)), context=context)
        except (formulaic.errors.FormulaicError, ValueError, TypeError, LookupError) as error:
            raise ModelError(
                f"Cannot make the columns of {self.text!r}: {self._expand_placeholders(str(error)).rstrip('.')}. To "
                "choose a factor's first level, write relevel(g, ref='b')."
            ) from error
        return np.asarray(matrix, dtype=float), matrix.model_spec

    def _expand_placeholders(self, name: str) -> str:
        texts = list(self.predictors)
        return _PLACEHOLDER.sub(lambda match: texts[int(match[0].strip(_DELIMITER))], name)

    def find_rows_without_level(self, table: pd.DataFrame) -> dict[str, Flags]:
        """Return, for each factor, a mask of the rows that have no level. Only factors keep state from these rows."""
        outside = {}
        for text, value in self._evaluate_predictors(table).items():
            if not self._is_factor(value):
                self.predictors[text].reset_state()
            elif not _is_logical(value) and not self.parse_options.old_rules:
                outside[text] = to_factor(value).codes < 0
        return outside

    def count_min_columns(self, table: pd.DataFrame) -> tuple[int, dict[str, int]]:
        """Return lower bounds on the column count of the design matrix and of each term, without building it."""
        full_widths, reduced_widths = {}, {}
        for text, value in self._evaluate_predictors(table).items():
            if self._is_factor(value):
                full_widths[text] = len(to_factor(value).remove_unused_categories().categories)
                reduced_widths[text] = full_widths[text] - 1
            else:
                columns: Value = getattr(value, "__wrapped__", value)
                width = len(columns) if isinstance(columns, dict) else math.prod(np.shape(columns)[1:])
                full_widths[text] = reduced_widths[text] = width
        terms = [[get_label(node) for node in term if not isinstance(node, Literal)] for term in self._products]
        term_counts = {":".join(labels): math.prod(reduced_widths[label] for label in labels) for labels in terms}
        # A term spans all of its cells, together with any marginal terms.
        max_cell_count = max(math.prod(full_widths[label] for label in labels) for labels in terms)
        return max(sum(term_counts.values()), max_cell_count), term_counts

    def fit_encoding(self, table: pd.DataFrame) -> Floats:
        """Fit the factor levels and stateful functions, such as `scale`, to `table`. Return the design matrix."""
        values = self._evaluate_predictors(table)
        factors = {text: to_factor(value) for text, value in values.items() if self._is_factor(value)}
        self.levels: dict[str, list[Value]] = {
            text: (factor if self.parse_options.old_rules else factor.remove_unused_categories()).categories.tolist()
            for text, factor in factors.items()
        }
        """The levels of each expression that is a factor."""
        spec = ModelSpec(formula=self._build_placeholder_formula(), na_action="ignore", output="numpy")
        matrix, self._spec = self._encode_values(spec, values, len(table))
        names = list(map(str, self._spec.column_names))
        for text in (text for text, value in values.items() if _is_logical(value)):  # The effect of being true.
            names = [name.replace(f"{self._placeholders[text]}[T.True]", self._placeholders[text]) for name in names]
        self.names = list(map(self._expand_placeholders, names))
        self.terms = []
        for term, column_indices in self._spec.term_indices.items():
            labels = [self._expand_placeholders(factor.expr) for factor in term.factors]
            if variables := tuple(self.predictors[label] for label in labels if label in self.predictors):
                self.terms.append(Term(":".join(map(_quote_label, labels)), variables, list(column_indices)))
        return np.where(self._find_missing_logicals(values, len(table)), np.nan, matrix)

    def _find_missing_logicals(self, values: dict[str, Value], row_count: int) -> Flags:
        """Return a mask of the cells that come from a comparison with NaN, as in `log(x) > 1` for a negative x."""
        cells = np.zeros((row_count, len(self.names)), dtype=bool)
        for term in self.terms:
            for value in filter(_is_logical, (values[part.text] for part in term.variables)):
                cells[:, term.column_indices] |= value.isna()[:, None]
        return cells

    def build_matrix(self, table: pd.DataFrame, overrides: Mapping[str, Value] | None = None) -> Floats:
        """Build the design matrix of `table`, with a column for each of `names`. `overrides` replaces predictors."""
        if not len(table):
            return np.empty((0, len(self.names)))
        values = self._evaluate_predictors(table)
        for text, value in (overrides or {}).items():
            values[text] = values[text]._replace(factor=value) if isinstance(values[text], CodedFactor) else value
        return self._encode_values(self._spec, values, len(table))[0]

    def evaluate_factor(self, factor: Expression, table: pd.DataFrame) -> pd.Series:
        levels: Value = with_levels(factor.evaluate(table), self.levels[factor.text]) if len(table) else []
        return pd.Series(np.asarray(levels, dtype=object), table.index)

    def compute_offset(self, table: pd.DataFrame) -> Floats:
        """Compute the part of each row's linear predictor that has no coefficient."""
        total = np.zeros(len(table))
        for offset in self.offsets if len(table) else ():
            if (values := _evaluate_numeric_column(offset, table)) is None:
                raise ModelError(f"The offset, {offset.text}, is not one column of numbers. Correct the formula.")
            total += values
        return total

    def compute_responses(self, table: pd.DataFrame) -> Floats:
        if (values := _evaluate_numeric_column(self.response, table)) is None:
            raise ModelError(
                f"The response, {self.response.text}, is not one column of numbers. Give a measurement or a count, "
                "or with family='binary' a trait with two levels."
            )
        return values


def _evaluate_numeric_column(expression: Expression, table: pd.DataFrame) -> Floats | None:
    value = expression.evaluate(table)
    try:
        values = to_numbers(value)
    except TypeError, ValueError:
        return None
    return values if values.shape == (len(table),) else None
