"""Matching a formula and a table to a tree, and converting the formula's columns to numbers and factors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd._utils.input_types import Errors
from dendropy_qbd.io.tables.columns import match_rows_to_nodes, parse_column
from dendropy_qbd.io.tables.missing_codes import Codes, find_state_marks
from dendropy_qbd.io.tables.observations import get_stated_errors
from dendropy_qbd.io.text.names import to_name
from dendropy_qbd.io.text.values import is_missing
from dendropy_qbd.io.trees.source import SourceTree

from ..records import read_standard_errors, require_one_source_of_errors
from .design import Design
from .formula import Formula, ParseOptions
from .response import FamilyRequest
from .specimens import Specimens
from .values import get_collation_key


def parse_formula(text: str, table: pd.DataFrame, se: object = None) -> Formula:
    """Parse `text` against the columns of `table`. A column named by `se` is reserved, and is not a predictor."""
    column_names = [label for label in table.columns if isinstance(label, str)]
    logical = [label for label, dtype in table.dtypes.items() if isinstance(label, str) and dtype.kind == "b"]
    name = se.name if isinstance(se, pd.Series) else se
    return Formula(text, column_names, ParseOptions(logical=logical), reserved=[name] if isinstance(name, str) else [])


def _to_text_factor(column: pd.Series, codes: Codes) -> pd.Series:
    """Convert `column` to a factor in which any text is a level, such as "2+" or "C3/C4"."""
    marks = find_state_marks(column, codes, f"the column {column.name!r}")
    cells = [to_name(cell).strip() if cell in marks or not is_missing(cell) else None for cell in column.tolist()]
    levels = sorted(filter(None, set(cells)), key=get_collation_key)
    return parse_column(pd.Series(pd.Categorical(cells, levels), column.index, name=column.name), codes)


def _convert_column(formula: Formula, column: pd.Series, codes: Codes) -> pd.Series:
    if column.name in formula.parse_options.logical:
        return pd.Series(pd.Categorical(column.map({False: "False", True: "True"}), ["False", "True"]), column.index)
    try:
        converted = parse_column(column, codes)
    except TraitError:
        if column.name not in formula.declared_factors:
            raise
        return _to_text_factor(column, codes)
    if converted.dtype != "category" or column.dtype == "category":
        return converted
    return converted.cat.reorder_categories(sorted(converted.cat.categories, key=get_collation_key))


def convert_columns(formula: Formula, rows: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    columns = {name: _convert_column(formula, rows[name], codes).array for name in formula.column_names}
    return pd.DataFrame(columns, rows.index, copy=False)


class MatchedDesign(NamedTuple):
    design: Design
    nodes: Ints
    """The node of each row of the design's table."""
    errors: Callable[[SourceTree, list[int]], dict[int, float] | None]
    """Maps a tree and the nodes of the used rows to standard errors on the scale of the response."""
    codes: Codes = None

    @property
    def used_nodes(self) -> Ints:
        return self.nodes[self.design.used]


def _match_rows(source: SourceTree, formula: Formula, table: pd.DataFrame, codes: Codes) -> tuple[pd.DataFrame, Ints]:
    """Return the formula's columns for the rows that match a node, and those nodes."""
    for column_name in formula.column_names:
        if (count := table.columns.tolist().count(column_name)) > 1:
            raise TraitError(f"The table has {count} columns called {column_name!r}. Give each a unique name.")
    nodes = match_rows_to_nodes(source, table)
    rows = table if (nodes >= 0).all() else table[nodes >= 0]
    return convert_columns(formula, rows, codes), nodes[nodes >= 0]


def drop_duplicate_rows(
    source: SourceTree, rows: pd.DataFrame, nodes: Ints, specimens_hint: str
) -> tuple[pd.DataFrame, Ints]:
    if len(nodes) and np.bincount(nodes).max() > 1:
        is_new = ~rows.assign(**{"": nodes}).duplicated().to_numpy()
        rows, nodes = rows[is_new], nodes[is_new]
        if (counts := np.bincount(nodes)).max() > 1:
            raise TraitError(
                f"{source.describe_node(int(counts.argmax()))} has several rows in the data, with different values. "
                f"Keep one, or if they are specimens {specimens_hint}."
            )
    return rows, nodes


def _resolve_errors(table: pd.DataFrame, formula: Formula, se: Errors | None) -> Errors | None:
    if se is None:
        return get_stated_errors(table[formula.response.columns[0]]) if len(formula.response.columns) == 1 else None
    return table[se] if isinstance(se, str) and se in table.columns else se


def _propagate_errors(
    design: Design, se: Errors | None, codes: Codes, source: SourceTree, nodes: list[int]
) -> dict[int, float] | None:
    errors = read_standard_errors(source, se, sorted(nodes), codes)
    if not errors:
        return errors
    factors = dict(zip(nodes, design.compute_error_factors().tolist(), strict=True))
    return {node: error * factors[node] if error else 0.0 for node, error in errors.items()}


def map_errors_to_nodes(errors: Floats, _: SourceTree, nodes: list[int]) -> dict[int, float]:
    """Implement `MatchedDesign.errors` from one standard error for each used row."""
    return dict(sorted(zip(nodes, errors.tolist(), strict=True)))


class DesignMatcher:
    """Builds designs from a table that is parsed once, so that its warnings are issued once."""

    def __init__(
        self, source: SourceTree, text: str, table: pd.DataFrame, codes: Codes, request: FamilyRequest
    ) -> None:
        se, specimens = request.se, request.specimens
        require_one_source_of_errors(specimens, se)
        self._create_formula = partial(parse_formula, text, table, se)  # A formula can be fitted only once.
        self._codes, formula = codes, self._create_formula()
        rows, nodes = _match_rows(source, formula, table, codes)
        self._family = request.resolve_family(formula, rows)
        self._specimens = Specimens(formula, rows, nodes) if specimens else None
        if self._specimens:
            rows, nodes = self._specimens.means, self._specimens.nodes
        self._rows, self._nodes = drop_duplicate_rows(source, rows, nodes, "give specimens=True (--specimens)")
        self._se = _resolve_errors(table, formula, se)
        if self._family and self._se is not None:
            raise TraitError(
                f"The cells of {formula.response.text} state errors, but a {self._family} response has none. Give the "
                "values alone, or family='continuous'."
            )

    def build_design(self, selected_nodes: Ints | None = None) -> MatchedDesign:
        """Build the design from the rows of `selected_nodes`, or from all rows."""
        selection = slice(None) if selected_nodes is None else np.isin(self._nodes, selected_nodes)
        design, nodes = Design(self._create_formula(), self._rows.iloc[selection], self._family), self._nodes[selection]
        if self._specimens:
            errors = self._specimens.compute_errors(design.formula, nodes[design.used])
            return MatchedDesign(design, nodes, partial(map_errors_to_nodes, errors), self._codes)
        return MatchedDesign(design, nodes, partial(_propagate_errors, design, self._se, self._codes), self._codes)
