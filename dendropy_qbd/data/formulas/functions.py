"""The functions that a formula may call, with R's argument names.

A function with a `_state` stores there what it estimates from the first rows, and applies it to later rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise

import numpy as np
import pandas as pd
lazy from formulaic.transforms import TRANSFORMS
lazy from scipy.interpolate import BSpline

from dendropy_qbd._utils.arrays import Floats, logit
from dendropy_qbd._utils.errors import ModelError

from .values import (
    CodedFactor,
    Value,
    build_factor,
    format_level,
    format_levels,
    get_collation_key,
    get_level_key,
    is_text,
    to_factor,
    to_list,
    to_logicals,
    to_numbers,
    with_levels,
    wrap_numeric_function,
)

type State = dict[str, Value]

FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
"""The functions that convert their first argument to a factor."""
_MAX_COLUMNS = 1000
_SPLINE_DEGREE = 3
_CUT_MARGIN = 0.001  # The fraction by which R's cut widens the range.
_NUMPY_FUNCTIONS = (
    "log2 log10 log1p exp expm1 sqrt abs sin cos tan sinh cosh tanh floor trunc sign arcsin arccos arctan"
)
_NUMPY_ALIASES = {"ceiling": "ceil"} | {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


def _validate_count(value: Value) -> int:
    if np.ndim(value) or not 0 <= value <= _MAX_COLUMNS or value % 1:
        raise ValueError(f"A degree or a number of pieces must be one integer, up to {_MAX_COLUMNS}")
    return int(value)


def _compute_log(x: Value, base: Value = None) -> Floats:
    return np.log(to_numbers(x)) if base is None else np.log(to_numbers(x)) / np.log(to_numbers(base))


def _combine_values(*values: Value) -> list[Value]:
    return [item for value in values for item in to_list(value)]


def _select_values(
    test: Value, yes: Value, no: Value, *, _sort_key: Callable[[str], Value] = get_collation_key
) -> Value:
    condition = to_numbers(to_logicals(test))
    if not (is_text(yes) or is_text(no)):
        chosen = np.where(np.isnan(condition), np.nan, np.where(condition, to_numbers(yes), to_numbers(no)))
        are_logical = all(isinstance(item, bool | pd.arrays.BooleanArray) for item in (yes, no))
        return to_logicals(chosen) if are_logical else chosen
    names: Value = np.where(condition, format_levels(yes), format_levels(no))
    names[np.isnan(condition)] = None
    return pd.Categorical(names, sorted(set(names) - {None}, key=_sort_key))


def _apply_stored_levels(x: Value, state: State) -> pd.Categorical:
    factor = to_factor(x)
    return with_levels(factor, state.setdefault("levels", factor.remove_unused_categories().categories.tolist()))


def _attach_contrasts(data: Value, contrasts: Value = None, *, levels: Value = None) -> CodedFactor:
    if isinstance(contrasts, str):
        raise TypeError("Write the contrasts with no quotes, as in C(g, contr.sum) or C(g, contr.treatment('b'))")
    factor_contrasts = data.contrasts if contrasts is None and isinstance(data, CodedFactor) else contrasts
    return CodedFactor(to_factor(data) if levels is None else with_levels(data, to_list(levels)), factor_contrasts)


def _make_factor(
    x: Value,
    levels: Value = None,
    labels: Value = None,
    *,
    ordered: bool = False,
    contrasts: Value = None,
    _state: State,
) -> CodedFactor:
    if type(levels).__name__.endswith("Contrasts"):  # As for C.
        levels, contrasts = None, levels
    factor, coding = _attach_contrasts(x, TRANSFORMS["contr"].poly() if ordered else contrasts, levels=levels)
    if labels is not None:
        factor, labels = _apply_stored_levels(factor, _state) if levels is None else factor, to_list(labels)
        if len(labels) != len(factor.categories):
            raise ValueError(f"There are {len(labels)} labels for {len(factor.categories)} levels")
        factor = pd.Categorical([None if code < 0 else labels[code] for code in factor.codes], [*dict.fromkeys(labels)])
    return CodedFactor(factor, coding)


def _make_ordered_factor(x: Value, levels: Value = None, labels: Value = None, *, _state: State) -> CodedFactor:
    return _make_factor(x, levels, labels, ordered=True, _state=_state)


def _set_reference_level(x: Value, ref: Value, *, _state: State) -> pd.Categorical:
    """Move the level `ref` to the front. A number is a level's index from 1, as in R."""
    factor = to_factor(x)
    levels = factor.categories.tolist()
    if "first" not in _state:
        names = list(map(get_level_key, levels))
        is_index = isinstance(ref, int | float) and not isinstance(ref, bool)
        if ref not in range(1, len(names) + 1) if is_index else get_level_key(ref) not in names:
            raise ValueError(f"ref must be one of the levels, in quotes: {', '.join(map(repr, names))}")
        _state["first"] = levels[int(ref) - 1 if is_index else names.index(get_level_key(ref))]
    return with_levels(factor, dict.fromkeys([_state["first"], *levels]))


def _to_numeric(x: Value, *, _state: State) -> Floats:
    """Convert `x` to numbers. A factor gives the indices of its levels from 1, as in R."""
    if not is_text(x):
        return to_numbers(x)
    if isinstance(x, pd.Categorical) and set(map(format_level, x.categories)) <= {"TRUE", "FALSE"}:
        return to_numbers(x)
    codes = with_levels(x, _state.setdefault("levels", to_factor(x).categories.tolist())).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


def _discretize_values(
    x: Value, breaks: Value, labels: Value = None, *, include_lowest: bool = False, right: bool = True, _state: State
) -> Value:
    values = to_numbers(x)
    if "ends" not in _state and len(to_list(breaks)) == 1:
        _state["ends"] = np.linspace(values.min(), values.max(), _validate_count(breaks) + 1)
        _state["ends"][[0, -1]] += np.array([-1, 1]) * _CUT_MARGIN * np.ptp(values)
    edges = _state.setdefault("ends", np.sort(np.atleast_1d(to_numbers(breaks))))
    codes = np.asarray(pd.cut(values, edges, right=bool(right), labels=False), dtype=float)
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if labels is False:
        return codes + 1
    if labels is None:
        edge_labels = ([f"{end:.{digits}g}".replace("inf", "Inf") for end in edges] for digits in range(3, 18))
        pairs = list(map(",".join, pairwise(next(item for item in edge_labels if len(set(item)) == len(item)))))
        labels = [f"({pair}]" if right else f"[{pair})" for pair in pairs]
        if include_lowest:
            labels[0 if right else -1] = f"[{pairs[0 if right else -1]}]"
    if len(labels := to_list(labels)) != len(edges) - 1:
        raise ValueError(f"There are {len(labels)} labels for {len(edges) - 1} intervals")
    return build_factor(codes, labels)


def _build_polynomial_basis(x: Value, degree: int = 1, raw: bool = False, *, _state: State) -> Value:
    if not isinstance(raw, int) or np.ndim(degree):
        raise TypeError("poly takes one column. For two, write poly(x, 2) * poly(z, 2)")
    return TRANSFORMS["poly"](to_numbers(x), _validate_count(degree), raw, _state=_state)


def _make_spline_function(name: str) -> Callable[..., Value]:
    def build_basis(x: Value, *arguments: Value, _state: State, **options: Value) -> Value:
        if "intercept" in options:
            options["include_intercept"] = options.pop("intercept")
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if options.get("knots") is not None:
            options["knots"] = sorted(to_list(options["knots"]))
        options |= {size: _validate_count(options[size]) for size in ("df", "degree") if options.get(size) is not None}
        positional = [_validate_count(a) if isinstance(a, int | float) and a > 1 else a for a in arguments]
        return TRANSFORMS[name](to_numbers(x), *positional, **options, _state=_state)

    return build_basis


def _build_natural_spline_basis(
    x: Value, df: int | None = None, knots: Value = None, *, Boundary_knots: Value = None, _state: State
) -> Floats:
    """Combine the cubic B-splines, without the first, so that they are linear at and beyond the boundary knots."""
    values = to_numbers(x)
    if not _state:
        low, high = (values.min(), values.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            probabilities = np.linspace(0, 1, _validate_count(df or 1) + 1)[1:-1]
            knots = np.quantile(values[(low <= values) & (values <= high)], probabilities)
        knot_vector = np.pad(np.sort(np.array([low, *to_list(knots), high], dtype=float)), _SPLINE_DEGREE, mode="edge")
        _state["splines"] = BSpline(knot_vector, np.eye(len(knot_vector) - _SPLINE_DEGREE - 1)[:, 1:], _SPLINE_DEGREE)
        _state["ends"] = [low, high]
    splines, ends = _state["splines"], _state["ends"]
    natural_basis = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    clipped = np.clip(values, *ends)
    return (splines(clipped) + (values - clipped)[:, None] * splines(clipped, 1)) @ natural_basis


def _scale_values(x: Value, center: Value = True, scale: Value = True, ddof: float = 1, *, _state: State) -> Value:
    return TRANSFORMS["scale"](to_numbers(x), center, scale, ddof, _state=_state)


def _make_summary_function(function: Callable[..., Value]) -> Callable[..., Value]:
    def summarize_values(x: Value, *, na_rm: bool = True, _state: State) -> Value:  # No used row lacks a value.
        if not _state:
            _state["value"] = float(function(to_numbers(x)))
        return _state["value"]

    return summarize_values


def _compute_quantile(x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), *, _state: State) -> Value:
    if not _state:
        _state["value"] = np.quantile(to_numbers(x), to_numbers(probs)).tolist()
    return _state["value"]


def _make_treatment_contrasts(base: Value = None) -> Value:
    coding = TRANSFORMS["contr"].treatment
    return coding() if base is None else coding(base)


@dataclass(frozen=True)
class SizedContrasts:
    """A call such as `contr.treatment(3, base=2)`: the number of levels, and the baseline's index from 1."""

    name: str
    level_count: int
    base: Value

    def build_contrasts(self, levels: list[Value]) -> Value:
        if self.level_count != len(levels):
            raise ModelError(
                f"contr.{self.name}({self.level_count}) is for {self.level_count} levels, but the factor has "
                f"{len(levels)}. Omit the number. To choose the baseline, write relevel(g, ref='b')."
            )
        if self.name == "treatment":
            return _make_treatment_contrasts(levels[self.base - 1])
        return getattr(TRANSFORMS["contr"], self.name)()


def _parse_contrasts(name: str, *arguments: Value, **options: Value) -> Value:
    """Interpret a leading integer as the number of levels, as R does. Other arguments are Formulaic's."""
    if "n" in options:
        arguments = (options.pop("n"), *arguments)
    if not arguments or type(arguments[0]) is not int:
        build = _make_treatment_contrasts if name == "treatment" else getattr(TRANSFORMS["contr"], name)
        return build(*arguments, **options)
    level_count, *remaining = arguments
    base = (remaining.pop() if remaining else options.pop("base", 1)) if name == "treatment" else 1
    if remaining or options or base not in range(1, level_count + 1):
        raise ValueError(f"After n={level_count}, only contr.treatment takes an argument: base, from 1 to n")
    return SizedContrasts(name, level_count, int(base))


CONSTANTS: dict[str, Value] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **{"NA": math.nan, "Inf": math.inf, "pi": math.pi},
}


@cache
def get_functions() -> dict[str, Callable[..., Value]]:
    numpy_names = {name: name for name in _NUMPY_FUNCTIONS.split()} | _NUMPY_ALIASES
    summaries: dict[str, Value] = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max, "sum": np.sum}
    return {
        **{name: wrap_numeric_function(getattr(np, numpy_name)) for name, numpy_name in numpy_names.items()},
        **{name: _make_summary_function(function) for name, function in summaries.items()},
        **{f"contr.{name}": partial(_parse_contrasts, name) for name in ("treatment", "sum", "helmert", "poly")},
        **dict.fromkeys(("logit", "qlogis"), wrap_numeric_function(logit)),
        **dict.fromkeys(("as.numeric", "as.double"), _to_numeric),
        **dict.fromkeys(("factor", "as.factor"), _make_factor),
        **dict.fromkeys(("ordered", "as.ordered"), _make_ordered_factor),
        "Treatment": TRANSFORMS["Treatment"],
        "Sum": TRANSFORMS["Sum"],
        "I": lambda x: x,
        "C": _attach_contrasts,
        "c": _combine_values,
        "log": _compute_log,
        "round": lambda x, digits=0: np.round(to_numbers(x), digits),
        "pmin": lambda *values: reduce(np.minimum, map(to_numbers, values)),
        "pmax": lambda *values: reduce(np.maximum, map(to_numbers, values)),
        "ifelse": _select_values,
        "as.integer": lambda x, *, _state: np.trunc(_to_numeric(x, _state=_state)),
        "as.logical": to_logicals,
        "droplevels": lambda x: to_factor(x),
        "relevel": _set_reference_level,
        "cut": _discretize_values,
        "sd": _make_summary_function(lambda values: np.std(values, ddof=1)),
        "quantile": _compute_quantile,
        "scale": _scale_values,
        "center": lambda x, *, _state: _scale_values(x, scale=False, _state=_state),
        "poly": _build_polynomial_basis,
        "bs": _make_spline_function("bs"),
        "cr": _make_spline_function("cr"),
        "ns": _build_natural_spline_basis,
    }


def get_legacy_functions() -> dict[str, Callable[..., Value]]:
    """Return the functions of a formula that was saved with `ParseOptions.legacy_factors`."""
    return get_functions() | {
        "contr.treatment": _make_treatment_contrasts,
        "contr.helmert": TRANSFORMS["contr"].helmert,
        "ifelse": partial(_select_values, _sort_key=lambda name: (name.casefold(), name.swapcase())),
    }
