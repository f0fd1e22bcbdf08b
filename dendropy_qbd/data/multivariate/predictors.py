"""The right side of a formula, as the predictors that all the traits share."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.notes.multivariate import LACKS_PREDICTORS
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.io.tables.missing_codes import Codes

from ..formulas.design import Design, UnmeasuredRows
from ..formulas.formula import Formula, ParseOptions
from ..formulas.matching import convert_columns
from ..formulas.syntax import FORMULA_HINT

_USAGE_HINT = "Give the right side of a formula, as in on='log(mass) + habitat'."


class TermIndices(NamedTuple):
    """The indices of a term among the columns of the sample's predictors."""

    columns: tuple[int, ...]
    interaction_columns: tuple[int, ...]
    """The columns of the interactions that contain the term."""


class SharedPredictors(NamedTuple):
    text: str
    names: tuple[str, ...]
    """The names of the coefficients, without the intercept."""
    terms: dict[str, TermIndices]
    predictors: Floats
    """By node, and NaN where missing. Tips without a trait may have predictors too."""


def parse_predictor_formula(on: object, table: pd.DataFrame, reserved: Collection[str]) -> Formula:
    """Parse `on` with a placeholder response for all the traits. A dot excludes the `reserved` columns."""
    if not isinstance(on, str):
        raise ModelError(
            f"on is a {type(on).__name__}, but must be text that names columns of the table. {_USAGE_HINT}"
        )
    if not (text := on.strip().removeprefix("~").strip()):
        raise ModelError(f"on is {on!r}. {_USAGE_HINT}")
    if "~" in text and "`" not in text:
        raise ModelError(f"on is {on!r}, but the traits are the left side. {_USAGE_HINT}")
    column_names = [name for name in table.columns if isinstance(name, str)]
    response = "traits"
    while response in column_names:
        response += "_"
    logical = [name for name, dtype in table.dtypes.items() if isinstance(name, str) and dtype.kind == "b"]
    full_text = f"{response} ~ {text}"
    try:
        formula = Formula(full_text, column_names, ParseOptions(logical=logical), reserved, external_response=response)
    except ModelError as error:  # The user wrote no response, and must not be asked for one.
        raise ModelError(str(error).replace(repr(full_text), repr(text)).replace(FORMULA_HINT, _USAGE_HINT)) from None
    if formula.offsets:
        raise ModelError("on takes no offset, as each trait has its own scale. Subtract it from the traits instead.")
    return formula


def select_predictor_columns(formula: Formula, rows: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    return convert_columns(formula, rows.assign(**{formula.response.text: np.nan}), codes)


def build_predictors(
    formula: Formula, columns: pd.DataFrame, nodes: Ints, measured: Flags
) -> tuple[SharedPredictors, list[Note]]:
    """Build the predictors. `columns` has a row for each of `nodes`, and `measured` is indexed by node."""
    placeholder = np.where(measured[nodes], np.arange(len(nodes)), np.nan)
    design = Design(formula, columns.assign(**{formula.response.text: placeholder}))
    if any(0 in term.column_indices for term in formula.terms):
        raise ModelError("on must keep the intercept, which is each trait's root. Leave out the 0 or the - 1.")
    predictors, unmeasured = np.full((len(measured), len(formula.names)), np.nan), UnmeasuredRows(design)
    predictors[nodes[design.used]], predictors[nodes[unmeasured.rows]] = design.matrix, unmeasured.matrix
    terms = {
        term.name: TermIndices(
            tuple(index - 1 for index in term.column_indices),
            tuple(index - 1 for other in formula.terms if other.contains(term) for index in other.column_indices),
        )
        for term in formula.terms
    }
    notes = [*design.notes, *unmeasured.notes]
    if len(incomplete := columns.index[design.has_response & design.table.isna().any(axis=1).to_numpy()]):
        notes.append(LACKS_PREDICTORS(count=len(incomplete), tips=tuple(map(str, incomplete))))
    return SharedPredictors(formula.text.partition(" ~ ")[2], tuple(formula.names[1:]), terms, predictors[:, 1:]), notes
