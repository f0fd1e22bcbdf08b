"""A regression's response (continuous, binary or count), and the choice of its family."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TraitError, format_items
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.input_types import Errors

from ..discrete import BINARY, COUNT, FAMILIES
from .formula import Formula
from .values import Value, format_level, is_text, strip_contrasts, to_factor, to_logicals

CONTINUOUS = ""
_FAMILY_ALIASES = {
    **dict.fromkeys((BINARY, "binomial", "bernoulli", "probit", "threshold"), BINARY),
    **dict.fromkeys((COUNT, "counts", "poisson"), COUNT),
    **dict.fromkeys(("continuous", "gaussian", "normal"), CONTINUOUS),
}
_LOGICAL_LEVELS = {"FALSE", "TRUE"}
_MAX_COUNT = 2.0**53  # Above this, every float is an integer.


class Response(NamedTuple):
    values: Floats
    family: str
    success: str = ""
    """What counts as 1 in a binary response."""
    failure: str = ""

    @property
    def working_values(self) -> Floats:
        """The response on the link scale."""
        return FAMILIES[self.family].compute_working_response(self.values) if self.family else self.values


def validate_family(family: object) -> str | None:
    """Return the canonical name of `family`. None means that it is inferred from the response."""
    if family is None:
        return None
    if not isinstance(family, str) or (name := family.strip().casefold().removesuffix("()")) not in _FAMILY_ALIASES:
        raise ModelError(
            f"There is no family {family!r}. Give 'binary' for two levels (the link is the probit), 'count' for "
            "counts (Poisson, with overdispersion), or 'continuous'."
        )
    return _FAMILY_ALIASES[name]


def is_logical(value: Value) -> bool:
    """Return whether `value` is Boolean, including TRUE and FALSE read from a file as text."""
    if isinstance(value, pd.Categorical):
        return {format_level(level) for level in value.categories} <= _LOGICAL_LEVELS
    return isinstance(value, pd.arrays.BooleanArray)


def implies_binary(value: Value) -> bool:
    """Return whether a response is text, logical, or numeric with exactly the values 0 and 1."""
    if is_text(value) or is_logical(value):
        return True
    return isinstance(value, np.ndarray) and np.array_equal(np.unique(value), [0, 1])


def _create_level_count_error(text: str, factor: pd.Categorical, taxa: pd.Index) -> TraitError:
    levels = [format_level(level) for level in factor.categories]
    if len(levels) == 1:
        return TraitError(
            f"The response, {text}, is constant: it is {levels[0]} for all {len(taxa):,} tips that have every column. "
            "Choose a trait that varies, or leave out a sparse predictor."
        )
    rarest = int(np.bincount(factor.codes).argmin())
    last = factor.categories[-1]
    test = f"{text} == {last!r}" if isinstance(last, str) else f"{text} > {format_level(factor.categories[0])}"
    return TraitError(
        f"The response, {text}, has {len(levels):,} values ({format_items(levels)}), but a binary one has two. The "
        f"rarest is {levels[rarest]}, as in {taxa[int((factor.codes == rarest).argmax())]!r}. Correct it if it is a "
        f'typo, or set one side against the rest, as in "({test}) ~ ...".'
    )


def _build_binary_response(text: str, factor: pd.Categorical, taxa: pd.Index) -> Response:
    """Encode `factor` as 0 and 1. The second level is the success, as in R."""
    if (factor.codes < 0).any():
        raise TraitError(
            f"The response, {text}, has no value for {taxa[int(factor.codes.argmin())]!r}. Correct the formula or the "
            "value, or write NA."
        )
    factor = factor.remove_unused_categories()
    if len(factor.categories) != 2:
        raise _create_level_count_error(text, factor, taxa)
    failure, success = map(format_level, factor.categories)
    return Response(factor.codes.astype(float), BINARY, success, failure)


def _build_count_response(text: str, values: Floats, taxa: pd.Index) -> Response:
    violations = {
        "a count cannot be negative. Correct the value, or write NA if it is a code for none": values < 0,
        "a count is an integer. Give the counts themselves, with no transform, and any effort as "
        "offset(log(effort)). For means or rates, leave out family": values != values.round(),
        "that is too large for a count. Leave out family, and take the logarithm": values > _MAX_COUNT,
    }
    for reason, is_invalid in violations.items():
        if is_invalid.any():
            row, other_count = int(is_invalid.argmax()), int(is_invalid.sum()) - 1
            suffix = f" (and alike for {other_count:,} more)" if other_count else ""
            raise TraitError(f"The response, {text}, is {values[row]:.15g} for {taxa[row]!r}{suffix}, but {reason}.")
    if not np.ptp(values):
        raise TraitError(
            f"The response, {text}, is constant: it is {values[0]:.0f} for all {len(taxa):,} tips that have every "
            "column. Choose a trait that varies, or leave out a sparse predictor."
        )
    return Response(values, COUNT)


def build_response(formula: Formula, rows: pd.DataFrame, family: str) -> Response:
    """Evaluate the response on `rows`. The caller rejects non-finite values."""
    text, value = formula.response.text, strip_contrasts(formula.response.evaluate(rows))
    if family == BINARY and isinstance(value, pd.Categorical) and not is_logical(value):
        return _build_binary_response(text, value, rows.index)
    values = formula.compute_responses(rows)
    if family == CONTINUOUS or not np.isfinite(values).all():
        return Response(values, family)
    if family == COUNT:
        return _build_count_response(text, values, rows.index)
    return _build_binary_response(text, to_factor(to_logicals(values) if is_logical(value) else values), rows.index)


_SPECIAL_CASE_HINTS = {
    BINARY: "For BM give fixed={'lambda': 1} (--fixed lambda=1), and to ignore the tree fixed={'lambda': 0}.",
    COUNT: "For BM alone give fixed={'se': 0} (--fixed se=0), and to ignore the tree fixed={'sigma2': 0}.",
}
_SPECIMEN_HINTS = {
    BINARY: "Give one row for each species.",
    COUNT: "Sum the counts of each species, and give their number n as offset(log(n)).",
}


class FamilyRequest(NamedTuple):
    family: str | None
    models: Sequence[str]
    """The names of the models that the user specified."""
    se: Errors | None
    specimens: bool
    has_regimes: bool
    has_stem: bool
    is_stationary: bool

    def _iter_conflicts(self, family: str) -> Iterator[str]:
        family_model = FAMILIES[family].model
        if others := [name for name in self.models if name != family_model]:
            yield (
                f"has residuals under {family_model}, and not {format_list(others)}. Leave out model. "
                f"{_SPECIAL_CASE_HINTS[family]}"
            )
        if self.se is not None:
            yield "has no standard errors, as its model includes all residual variance. Leave out se."
        if self.specimens:
            yield f"cannot be averaged over specimens. {_SPECIMEN_HINTS[family]}"
        if self.has_regimes:
            yield "takes no regimes. Put the character in the formula as a factor."
        if self.has_stem:
            yield "has residuals that start from 0 at the root. Leave out stem."
        if self.is_stationary:
            yield "has residuals that start from 0 at the root. Leave out root."

    def _infer_family(self, formula: Formula, rows: pd.DataFrame) -> str:
        if len(complete := rows.dropna()) < 2:  # `Design` reports the missing values.
            return CONTINUOUS
        value = formula.response.evaluate(complete)
        formula.response.reset_state()  # Its state must come from the rows that the design uses.
        return BINARY if implies_binary(value) else CONTINUOUS

    def resolve_family(self, formula: Formula, rows: pd.DataFrame) -> str:
        family = self._infer_family(formula, rows) if self.family is None else self.family
        for conflict in self._iter_conflicts(family) if family else ():
            alternative = "" if self.family else " To fit 0 and 1 as measurements, give family='continuous'."
            raise ModelError(f"{formula.response.text} is taken as a {family} response, which {conflict}{alternative}")
        return family
