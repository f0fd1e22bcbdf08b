"""Adjusted means, slopes by group and their contrasts, for the user's names and for the summary."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Literal, NamedTuple

import pandas as pd

from dendropy_qbd._utils.errors import ModelError, format_choices, format_items
from dendropy_qbd._utils.formatting import SIGNIFICANCE_LEVEL, format_list, format_number
from dendropy_qbd.data.formulas.expressions import Expression
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.data.formulas.formula import Formula, Term
from dendropy_qbd.data.formulas.syntax import Call, get_label, parse_sides
from dendropy_qbd.data.formulas.values import to_numbers

from .pooling import PooledFit
from .reference_grid import ReferenceGrid, format_group


def _normalize_name(name: object, reference: ReferenceGrid) -> str:
    """Return `name` as the formula spells it, whatever its spaces, quotes and backticks."""
    if not isinstance(name, str):
        raise ModelError(f"Name a predictor with text, as the formula spells it, not with {type(name).__name__}.")
    formula = reference.design.formula
    if name in formula.predictors or name in formula.column_names:
        return name
    try:
        return get_label(parse_sides(f"y ~ {name}")[1])
    except ModelError:
        return name


def _find_factors(name: str, reference: ReferenceGrid) -> list[str]:
    if name in reference.levels:
        return [name]
    formula = reference.design.formula
    return [text for text in formula.levels if formula.predictors[text].columns == [name]]


def _resolve_factor(user_name: object, reference: ReferenceGrid) -> str:
    name, formula = _normalize_name(user_name, reference), reference.design.formula
    match _find_factors(name, reference):
        case [factor]:
            return factor
        case [_, *_] as factors:
            raise ModelError(f"{user_name!r} stands in several factors. Name one of {format_items(factors)}.")
    if name in formula.predictors or name in formula.predictor_columns:
        raise ModelError(
            f"{user_name!r} is not a factor in {formula.text}, so it has no levels. For the effect of a number, use "
            "slopes(). If its values are groups, put it in factor() in the formula."
        )
    remedy = format_choices(user_name, formula.levels) if formula.levels else "It has none: add one to the formula."
    raise ModelError(f"{user_name!r} is not a factor of {formula.text}. {remedy}")


def _resolve_factors(user_name: str | Sequence[str], reference: ReferenceGrid) -> list[str]:
    names = user_name if isinstance(user_name, list | tuple) else [user_name]
    if not names:
        raise ModelError("The list of factors is empty. Name at least one.")
    return list(dict.fromkeys(_resolve_factor(name, reference) for name in names))


def _is_curve(predictor: Expression, reference: ReferenceGrid) -> bool:
    """Return whether `predictor` makes several columns, as a polynomial or a spline does."""
    value = predictor.evaluate(reference.design.rows.iloc[:2])
    return isinstance(getattr(value, "__wrapped__", value), dict) or to_numbers(value).ndim > 1


def _get_curve_argument(curve: Expression, reference: ReferenceGrid) -> Expression:
    """Return the argument of `curve`, such as the `log(mass)` of `poly(log(mass), 2)`."""
    design = reference.design
    match parse_sides(f"y ~ {curve.text}")[1]:
        case Call(_, (first, *_), _) | Call(_, (), (("x", first), *_)):
            inner = Expression(first, design.formula.column_names, design.formula.parse_options.logical)
            inner.evaluate(design.rows)  # Learns any centre and scale.
            if inner.columns and not _is_curve(inner, reference) and reference.has_linked_predictors(inner):
                return inner
    return curve


def _resolve_predictor(user_name: str, reference: ReferenceGrid) -> Expression:
    name, formula = _normalize_name(user_name, reference), reference.design.formula
    curve_arguments = {
        item.text: _get_curve_argument(item, reference) for item in reference.numeric if _is_curve(item, reference)
    }
    linear = {
        item.text: item for item in (*curve_arguments.values(), *reference.numeric) if item.text not in curve_arguments
    }
    dependents = [item for item in linear.values() if name in item.columns]
    if name in linear:
        return linear[name]
    if len(dependents) == 1 and dependents[0].columns == [name]:
        return dependents[0]
    if dependents:
        raise ModelError(
            f"{name!r} enters the formula through {format_list(item.text for item in dependents)}, so it is not "
            f"clear which slope is meant. Name the predictor as the formula spells it, such as {dependents[0].text!r}."
        )
    if curves := [text for text in curve_arguments if name in (text, *formula.predictors[text].columns)]:
        inner = curve_arguments[curves[0]].text
        remedy = f"name {inner!r}" if inner in linear else "make what is inside it a column of the data"
        raise ModelError(f"{curves[0]} is a curve, with no one slope. For its slope at the mean, {remedy}.")
    if _find_factors(name, reference):
        raise ModelError(
            f"{user_name!r} is a factor in {formula.text}, so it has no slope. Use means() or contrasts(), or "
            "give it as by= beside a predictor of numbers."
        )
    remedy = format_choices(user_name, linear) if linear else "It has none: add one to the formula."
    raise ModelError(f"{user_name!r} is not a numeric predictor of {formula.text}. {remedy}")


def estimate_means(model: PooledFit, factor: str | Sequence[str]) -> pd.DataFrame:
    reference = ReferenceGrid(model.design)
    return model.test_combinations(reference.build_combinations(_resolve_factors(factor, reference)))


def estimate_slopes(model: PooledFit, predictor: str, by: str | Sequence[str] | None, against: float) -> pd.DataFrame:
    if not isinstance(against, Real) or not math.isfinite(against):
        raise ModelError(f"against is {against!r}. Give one finite number, the slope to test, such as 0.75.")
    reference = ReferenceGrid(model.design)
    along = _resolve_predictor(predictor, reference)
    factors = [] if by is None else _resolve_factors(by, reference)
    return model.test_combinations(reference.build_combinations(factors, along), float(against))


def estimate_contrasts(model: PooledFit, factor: str | Sequence[str], slope: str | None) -> pd.DataFrame:
    reference = ReferenceGrid(model.design)
    factors = _resolve_factors(factor, reference)
    along = None if slope is None else _resolve_predictor(slope, reference)
    pairs = reference.build_combinations(factors, along).compute_pairwise_differences()
    if along is not None and not pairs.matrix.any():
        raise ModelError(
            f"In {model.design.formula.text}, {along.text} has the same slope in every level of "
            f"{format_list(factors)}. To let the slopes differ, write {' * '.join([along.text, *factors])} in "
            "the formula."
        )
    return model.test_combinations(pairs, as_family=True)


MAX_COMPARED_GROUPS = 30  # More groups than this make too many pairs to read.


class PostHocTable(NamedTuple):
    kind: Literal["slopes", "means", "contrasts"]
    title: str
    table: pd.DataFrame
    """With the columns of the coefficients."""
    factors: tuple[str, ...]
    """The factors whose levels are the groups. Empty for a slope that is common to all."""
    predictor: str | None
    """The predictor whose slopes are estimated or compared."""

    @property
    def flat_table(self) -> pd.DataFrame:
        """The table with one string as the label of each row."""
        return self.table.set_axis(list(map(format_group, self.table.index)))


def _list_slope_predictors(reference: ReferenceGrid) -> list[Expression]:
    """List the numeric predictors except polynomials and splines.

    Of linked ones, as `x` and `I(x^2)`, keep the first.
    """
    representatives: dict[str, Expression] = {}
    for predictor in reference.numeric:
        if not _is_curve(predictor, reference):
            key = predictor.columns[0] if reference.has_linked_predictors(predictor) else predictor.text
            representatives.setdefault(key, predictor)
    return list(representatives.values())


def _list_groupings(formula: Formula, terms: Iterable[Term]) -> list[tuple[str, ...]]:
    """List the distinct, nonempty sets of factors in `terms`."""
    groupings = (tuple(text for text in formula.levels if formula.predictors[text] in term.variables) for term in terms)
    return [factors for factors in dict.fromkeys(groupings) if factors]


def _format_slope_title(reference: ReferenceGrid, predictor: Expression, factors: tuple[str, ...]) -> str:
    formula = reference.design.formula
    partners = {part.text: part for term in formula.terms if predictor in term.variables for part in term.variables}
    others = [part for text, part in partners.items() if text not in (predictor.text, *factors)]
    if reference.has_linked_predictors(predictor):
        others += [item for item in reference.numeric if predictor.columns[0] in item.columns]
    groups = f" by {format_list(factors)}" if factors else ""
    return f"{predictor.text}{groups}{_describe_conditions(reference, others)}"


def _describe_conditions(reference: ReferenceGrid, others: list[Expression]) -> str:
    """Describe the values at which `others` are fixed, and the scale if it is not the formula's."""
    levels = reference.design.formula.levels
    column_names = dict.fromkeys(name for item in others if item.text not in levels for name in item.columns)
    fixed = [name for name in column_names if name in reference.fixed_values]
    averaged = [item.text for item in others if item.text in levels]
    averaged += [name for name in column_names if name not in reference.fixed_values]
    conditions = f", at {reference.describe_fixed_values(fixed)}" if fixed else ""
    conditions += f", averaged over {format_list(averaged)}" if averaged else ""
    scale = describe_family(reference.design).scale_phrase
    return f"{conditions},{scale}" if scale else conditions


def _iter_slope_tables(
    model: PooledFit, reference: ReferenceGrid, against: float, *, include_common: bool
) -> Iterator[PostHocTable]:
    formula = model.design.formula
    test = f", tested against {format_number(against)}" if against else ""
    for predictor in _list_slope_predictors(reference):
        terms = [term for term in formula.terms if predictor in term.variables]
        for factors in _list_groupings(formula, terms) or ([()] if include_common else []):
            with suppress(ModelError):  # The formula has no value at the means.
                slopes = reference.build_combinations(factors, predictor)
                title = _format_slope_title(reference, predictor, factors)
                table = model.test_combinations(slopes, against)
                yield PostHocTable("slopes", f"Slope of {title}{test}", table, factors, predictor.text)
                if 1 < len(table) <= MAX_COMPARED_GROUPS:
                    table = model.test_combinations(slopes.compute_pairwise_differences(), as_family=True)
                    contrast_title = f"Differences in the slope of {title}"
                    yield PostHocTable("contrasts", contrast_title, table, factors, predictor.text)


def _iter_mean_tables(model: PooledFit, reference: ReferenceGrid) -> Iterator[PostHocTable]:
    formula = model.design.formula
    for factors in dict.fromkeys([*((text,) for text in formula.levels), *_list_groupings(formula, formula.terms)]):
        others = [item for item in (*formula.predictors.values(), *formula.offsets) if item.text not in factors]
        title = f"{formula.response.text} by {format_list(factors)}{_describe_conditions(reference, others)}"
        with suppress(ModelError):  # The formula has no value at the means.
            means = reference.build_combinations(factors)
            yield PostHocTable("means", f"Adjusted mean of {title}", model.test_combinations(means), factors, None)
            if len(means.names) <= MAX_COMPARED_GROUPS:
                table = model.test_combinations(means.compute_pairwise_differences(), as_family=True)
                yield PostHocTable("contrasts", f"Differences in the adjusted mean of {title}", table, factors, None)


def build_post_hoc_tables(model: PooledFit, against: float | None = None) -> list[PostHocTable]:
    """Build the tables of slopes, then of means, each followed by its contrasts.

    A slope that is common to all groups is a coefficient, so it is included only if `against` is given.
    """
    reference = ReferenceGrid(model.design)
    return [
        *_iter_slope_tables(model, reference, against or 0.0, include_common=against is not None),
        *_iter_mean_tables(model, reference),
    ]


_MAX_LISTED_PAIRS = 6
_LINE_WIDTH = 100


def _describe_contrasts(contrasts: PostHocTable) -> str:
    p_values = contrasts.table["p_value"]
    if len(p_values) == 1 or p_values.isna().all():  # The test of the interaction is that of the only pair.
        return ""
    significant = p_values.index[p_values < SIGNIFICANCE_LEVEL]
    opening = f"With Holm's adjustment for {p_values.count()} pairs,"
    if significant.empty:
        return f"{opening} the data do not show that any two of these slopes differ."
    if len(significant) > _MAX_LISTED_PAIRS:
        return f"{opening} the slopes differ in {len(significant)} of them."
    return f"{opening} the slopes differ in {format_list(map(repr, significant))}."


def format_slope_lines(model: PooledFit, format_table: Callable[[pd.DataFrame], str]) -> list[str]:
    """Format the slopes, and describe their contrasts, for each numeric predictor that interacts with a factor."""
    if not model.design.formula.levels:
        return []
    lines = []
    for post_hoc in _iter_slope_tables(model, ReferenceGrid(model.design), 0.0, include_common=False):
        if post_hoc.kind == "slopes":
            lines += ["", post_hoc.title, format_table(post_hoc.flat_table)]
        elif sentence := _describe_contrasts(post_hoc):
            lines.append(textwrap.fill(sentence, _LINE_WIDTH))
    return lines
