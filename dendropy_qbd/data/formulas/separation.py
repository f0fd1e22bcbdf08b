"""Detection of separation: predictors that determine a discrete response, so that a coefficient is infinite.

It occurs if the coefficients can move so that no tip becomes less likely and some become more likely (Albert and
Anderson 1984, Biometrika 71: 1; for counts, Haberman 1974). That is a linear program, independent of the tree.
"""

from typing import Protocol

import numpy as np
import pandas as pd
lazy from scipy.optimize import linprog

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, format_items
from dendropy_qbd._utils.formatting import format_list

from ..discrete import BINARY
from .formula import Formula, Term

_FEASIBILITY_TOLERANCE = 1e-10  # The solver's finest tolerance.
_MIN_MARGIN = 1e-6  # For rows of unit norm and coefficient changes of at most 1.


class _Design(Protocol):
    """The attributes of `Design` that this module reads. `Design` imports this module."""

    formula: Formula
    rows: pd.DataFrame
    matrix: Floats
    response: Floats
    family: str
    success: str
    failure: str


def _get_response_signs(design: _Design) -> Floats:
    """Return the direction in which each tip's likelihood increases without limit: 1, -1, or 0 for a positive count."""
    return np.where(design.response == 0, -1.0, 1.0 if design.family == BINARY else 0.0)


def _normalize_matrix(matrix: Floats) -> Floats:
    """Orthogonalize the columns and normalize the rows, neither of which affects separation."""
    scaled = matrix / np.abs(matrix).max(axis=0)
    rows = scaled @ np.linalg.inv(np.linalg.qr(scaled, mode="r"))
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(norms, norms, 1.0))


def find_separated_rows(matrix: Floats, signs: Floats) -> Flags:
    """Return a mask of the rows whose fit improves without limit at no cost to others. `matrix` needs full rank."""
    is_separated = np.zeros(len(matrix), dtype=bool)
    if not matrix.shape[1] or not signs.any():
        return is_separated
    rows = _normalize_matrix(matrix)
    signed_rows, equalities = rows * signs[:, None], np.linalg.qr(rows[signs == 0], mode="r")
    options = {"presolve": False, "primal_feasibility_tolerance": _FEASIBILITY_TOLERANCE}
    while True:  # One direction need not move every row that can be moved.
        objective = signed_rows[~is_separated].sum(axis=0)
        constraints = -signed_rows, np.zeros(len(signed_rows)), equalities, np.zeros(len(equalities))
        direction = linprog(-objective, *constraints, bounds=(-1, 1), options=options).x
        if direction is None or not (newly_separated := (signed_rows @ direction > _MIN_MARGIN) & ~is_separated).any():
            return is_separated
        is_separated |= newly_separated


def _find_minimal_terms(design: _Design, tips: Flags) -> tuple[list[Term], Flags]:
    """Return a minimal set of separating terms, and a mask of the tips that they separate."""
    needed, columns = list[Term](), np.ones(design.matrix.shape[1], dtype=bool)
    for term in reversed(design.formula.terms):
        columns[term.column_indices] = False
        if (remaining := find_separated_rows(design.matrix[:, columns], _get_response_signs(design))).any():
            tips = remaining
        else:
            columns[term.column_indices] = True
            needed.insert(0, term)
    return needed, tips


def _format_outcome(design: _Design, response: float) -> str:
    if design.family != BINARY:
        return "0"
    return design.success if response else design.failure


def _describe_separated_levels(design: _Design, factors: list[str], tips: Flags) -> str:
    formula, rows = design.formula, design.rows[tips]
    cells = zip(*(formula.evaluate_factor(formula.predictors[text], rows) for text in factors), strict=True)
    groups = pd.Series(design.response[tips]).groupby([":".join(map(str, cell)) for cell in cells])
    levels, name = groups.first(), ":".join(factors)
    clauses = (
        f"{_format_outcome(design, response)} in every tip whose {name} is "
        f"{format_items(levels.index[levels == response])}"
        for response in sorted(set(levels))
    )
    return f"{formula.response.text} is {format_list(clauses)} ({format_items(rows.index)})"


def _describe_separation(design: _Design, terms: list[Term], tips: Flags) -> str:
    response, names = design.formula.response.text, format_list(term.name for term in terms)
    if not terms:
        return f"{response} is {_format_outcome(design, design.response[0])} in every tip. Choose a trait that varies."
    variables = list(dict.fromkeys(variable.text for term in terms for variable in term.variables))
    if all(text in design.formula.levels for text in variables):
        cause = _describe_separated_levels(design, variables, tips)
        remedy = "Merge such a level with another, leave out its tips, or"
    else:
        listed = f"{tips.sum():,} tip(s) ({format_items(design.rows.index[tips])})"
        tip_phrase = f"all {len(tips):,} tips" if tips.all() else listed
        outcome = response if design.family == BINARY else f"that {response} is 0"
        cause = f"A cut-off in {names} predicts {outcome} exactly for {tip_phrase}"
        remedy = "Check that the response was not made from it. Report the cut-off itself, add species, or"
    kind = "perfect" if tips.all() else "quasi-complete"
    return (
        f"{cause}. This is {kind} separation: the larger the effect of {names}, the better the fit, so it has no "
        f"finite estimate. {remedy} leave out {terms[-1].name}."
    )


def require_overlap(design: _Design) -> None:
    if (tips := find_separated_rows(design.matrix, _get_response_signs(design))).any():
        raise ModelError(_describe_separation(design, *_find_minimal_terms(design, tips)))
