"""Comparison of regressions of one response on the same tips: a ranking of formulas, or a nested pair to test."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Unpack

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import ModelError, TraitError, format_items, warn
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd._utils.notes.regression import EXCLUSION_REASON
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.matching import DesignMatcher, MatchedDesign
from dendropy_qbd.io.tables.columns import Table
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import WHITE
from dendropy_qbd.optimize.optimum import Maximum
from dendropy_qbd.selection.candidates import describe_data_difference
from dendropy_qbd.selection.ranking import Ranking, RankingEntry

from .fit import RegressionFit
from .fitting import RegressOptions, fit_formulas, warn_of_failed_fits
from .state import RegressionState

_RANKING_HINT = "Rank them with compare_formulas."
_SIGNAL_HINT = "To test for phylogenetic signal, fit both under Lambda, the null with fixed={'lambda': 0}."
_RESPONSE_TOLERANCE = 1e-9  # Relative to the range of the response.
_NESTING_TOLERANCE = 1e-7  # The fraction of a column's norm that the other formula may leave unexplained.


def _require_same_family(first: Design, other: Design) -> None:
    if first.family != other.family:
        first_text, other_text = (
            f"{design.formula.response.text} as {design.family or 'continuous'}" for design in (first, other)
        )
        raise ModelError(
            f"One regression takes {first_text}, and another {other_text}, so their likelihoods cannot be compared. "
            "Give all the same family."
        )


def _require_same_response(first: Design, other: Design, order: tuple[Ints, Ints]) -> None:
    """Require equal response values, however spelt. `order` indexes the same tips in each design's used rows."""
    first_values, other_values = first.response[order[0]], other.response[order[1]]
    if np.abs(first_values - other_values).max() <= _RESPONSE_TOLERANCE * np.ptp(first.response):
        return
    first_text, other_text = first.formula.response.text, other.formula.response.text
    if first_text == other_text:
        raise ModelError(f"The values of {first_text} differ between the two. Fit both to the same table.")
    raise ModelError(
        f"The responses {first_text} and {other_text} differ, so their likelihoods cannot be compared. Give "
        "every formula the same left side, with the same transform."
    )


def _is_nested(inner: Design, outer: Design, order: tuple[Ints, Ints]) -> bool:
    """Return whether `outer` spans every linear predictor of `inner`. So `offset(x)` is nested in `x`."""
    targets = np.column_stack([inner.matrix[order[0]], inner.offset[order[0]] - outer.offset[order[1]]])
    span = np.linalg.qr(outer.matrix[order[1]])[0]
    residuals = targets - span @ (span.T @ targets)
    return bool((np.linalg.norm(residuals, axis=0) <= _NESTING_TOLERANCE * np.linalg.norm(targets, axis=0)).all())


def _is_same_model(first: MatchedDesign, other: MatchedDesign) -> bool:
    order = first.used_nodes.argsort(), other.used_nodes.argsort()
    return first.design.matrix.shape == other.design.matrix.shape and _is_nested(first.design, other.design, order)


def _match_shared_tips(matchers: list[DesignMatcher]) -> list[MatchedDesign]:
    matches = [matcher.build_design() for matcher in matchers]
    names = {
        node: name
        for matched in matches
        for node, name in zip(matched.used_nodes, matched.design.rows.index, strict=True)
    }
    while True:  # On fewer rows, `cut` may learn other breaks, and leave out another.
        shared_nodes = reduce(np.intersect1d, (matched.used_nodes for matched in matches))
        if len(shared_nodes) < 2:
            raise TraitError("Fewer than two tips have every column of all the formulas. Leave out a sparse column.")
        if all(len(matched.used_nodes) == len(shared_nodes) for matched in matches):
            break
        matches = [matcher.build_design(shared_nodes) for matcher in matchers]
    first, *others = matches
    for other in others:
        _require_same_family(first.design, other.design)
        _require_same_response(first.design, other.design, (first.used_nodes.argsort(), other.used_nodes.argsort()))
    if excluded := [names[node] for node in np.setdiff1d(list(names), shared_nodes)]:
        warn(
            f"{len(excluded):,} tip(s) that only some of the formulas can use are left out of all, which leaves "
            f"{len(shared_nodes):,}: {format_items(excluded)}."
        )
    for earlier, other in combinations(matches, 2):
        if _is_same_model(earlier, other):
            warn(
                f"{earlier.design.formula.text!r} and {other.design.formula.text!r} are one model, which therefore "
                "counts twice in the weights. Leave one out."
            )
    return matches


def _build_ranking_entry(state: RegressionState) -> RankingEntry:
    entry = state.ranking.entries[state.name]
    return entry._replace(notes=[*state.design.notes, *entry.notes])


def compare_formulas(
    tree: Tree | Iterable[Tree],
    formulas: Iterable[str],
    data: Table,
    model: str | Model | Iterable[str | Model] | None = None,
    **options: Unpack[RegressOptions],
) -> pd.DataFrame:
    """Rank several formulas for one response by AICc, on the tips that all of them can use.

    Parameters
    ----------
    tree : tree, or a list or stream of trees
        With many trees, the likelihoods are the means over them.
    formulas : list of str
        With the same response, under the same transform. A warning counts the tips that only some can use.
    data, model : as for `regress`
        Of several models, each formula takes its own best.
    **options
        As for `regress`.

    Returns
    -------
    pandas.DataFrame
        By formula, best first: the `model` of its residuals, the number of tips `n`, and then the columns of
        `Comparison.table`. Where the tips are too few for AICc, `delta` and `weight` are by AIC.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree, traits = datasets.load("mammals")
    >>> compare_formulas(tree, ["log(home_range) ~ 1", "log(home_range) ~ log(body_mass)"], traits, "BM").index[0]
    'log(home_range) ~ log(body_mass)'
    """
    texts = list(formulas) if isinstance(formulas, Iterable) and not isinstance(formulas, str) else [formulas]
    if not texts or isinstance(formulas, Mapping) or not all(isinstance(text, str) for text in texts):
        raise ModelError("formulas must be a list of strings, such as ['y ~ 1', 'y ~ x', 'y ~ x + habitat'].")
    texts = list(dict.fromkeys(texts))
    states = dict(zip(texts, fit_formulas(tree, texts, data, model, options, _match_shared_tips), strict=True))
    for text, state in states.items():
        warn_of_failed_fits(state, f"For {text}: ")
    table = Ranking({text: _build_ranking_entry(state) for text, state in states.items()}).table.rename_axis("formula")
    table.insert(0, "model", [states[text].name for text in table.index])
    table.insert(1, "n", [states[text].best.n for text in table.index])
    return table


def _require_same_data(null: RegressionFit, alternative: RegressionFit, order: tuple[Ints, Ints]) -> None:
    null_data, other_data = null.fit.study.data, alternative.fit.study.data
    has_same_topology = np.array_equal(null_data.tree.parent, other_data.tree.parent)
    if has_same_topology and (null_data.known != other_data.known).any():
        raise ModelError(
            f"The two regressions are not of the same tips: they use {null.fit.n:,} and {alternative.fit.n:,}. Fit "
            "both to the rows that have every column, as from data.dropna(subset=[...]), or use compare_formulas."
        )
    if has_same_topology:  # The values are residuals, which differ between the two.
        other_data = other_data.with_intervals(null_data.low, null_data.high)
    if difference := describe_data_difference(null_data, other_data):
        raise ModelError(f"The two regressions differ in the {difference}. Give both the same tree, stem and se.")
    _require_same_response(null.basis.design, alternative.basis.design, order)


def _collect_nested_names(problem: Problem) -> set[str]:
    submodels = [submodel for submodel, _ in problem.list_nested_problems()]
    if problem.noiseless_problem:
        submodels.append(problem.noiseless_problem)
    return {problem.name}.union(*map(_collect_nested_names, submodels))


def _get_user_fixed(regression: RegressionFit) -> dict[str, float]:
    """Return the parameters that the user fixed. A fixed optimum belongs to the formula."""
    optima = regression.fit.problem.select_names(regression.fit.problem.get_role_mask(Role.OPTIMUM))
    return {name: value for name, value in regression.fit.fixed.items() if name not in optima}


def _has_same_regimes(null: RegressionFit, alternative: RegressionFit) -> bool:
    null_map, other_map = null.fit.problem.painting, alternative.fit.problem.painting
    if null_map is None or other_map is None:
        return null_map is None
    return np.array_equal(null_map.regime, other_map.regime) and np.array_equal(null_map.length, other_map.length)


def _is_special_case(null: RegressionFit, alternative: RegressionFit) -> bool:
    """Return whether the residual model of `null` is nested in that of `alternative`."""
    null_problem, full_problem = null.fit.problem, alternative.fit.problem
    return (
        null_problem.name in _collect_nested_names(full_problem)
        and _get_user_fixed(alternative).items() <= _get_user_fixed(null).items()
        and (null.fit.study.options.root == "stationary") == (alternative.fit.study.options.root == "stationary")
        and _has_same_regimes(null, alternative)
    )


def _select_models(null: RegressionState, alternative: RegressionState) -> tuple[str, str]:
    """Select one model for both if possible, so that the test does not confound the predictors with the model."""
    if null.name == alternative.name:
        return null.name, null.name
    for name in alternative.ranking.ranked:
        if name in null.ranking.ranked:
            warn(
                f"The two regressions chose different models of the residuals, {null.name} and {alternative.name}. "
                f"Both are taken under {name}, so that only the formulas are tested."
            )
            return name, name
    return null.name, alternative.name


def _restore_free_slopes(regression: RegressionFit) -> Maximum:
    """Prepare a refit to simulated residuals. Both formulas span the null's linear predictor, so it is not added."""
    problem, settings, optimum = regression.fit.maximum
    predictors = regression.basis.free_predictors
    data = replace(problem.data, predictors=predictors if predictors.slopes else None)
    return Maximum(problem.with_data(data), settings, optimum)


class NestedPair:
    """The fits `null` and `alternative`, validated as nested."""

    def __init__(self, null: RegressionState, alternative: RegressionState) -> None:
        if len(null.nodes) > 1 or len(alternative.nodes) > 1:
            raise ModelError(
                "A likelihood ratio is of one tree. Over many, read the tests in .terms, or use compare_formulas."
            )
        first, second = null.best.tree_fits[0], alternative.best.tree_fits[0]
        order = first.basis.nodes.argsort(), second.basis.nodes.argsort()
        _require_same_family(null.design, alternative.design)
        _require_same_data(first, second, order)
        null_spans_alternative = _is_nested(alternative.design, null.design, (order[1], order[0]))
        if not _is_nested(null.design, alternative.design, order):
            remedy = "Give the simpler one first." if null_spans_alternative else _RANKING_HINT
            raise ModelError(
                f"{null.design.formula.text!r} is not nested in {alternative.design.formula.text!r}. {remedy}"
            )
        names = (null.name, alternative.name) if null_spans_alternative else _select_models(null, alternative)
        self.null, self.alternative = null.models[names[0]].tree_fits[0], alternative.models[names[1]].tree_fits[0]
        if not _is_special_case(self.null, self.alternative):
            signal_hint = f" {_SIGNAL_HINT}" if names[0] == WHITE else ""
            raise ModelError(
                f"The null's model of the residuals, {names[0]}, is not nested in the alternative's, {names[1]}. Give "
                f"both the same model=, root, regimes and fixed, or give the simpler one first.{signal_hint}"
            )
        self.df = self.alternative.k - self.null.k
        if self.df <= 0:
            raise ModelError(
                "The two regressions are one model, so there is nothing to test. Add a term to the second."
            )
        for name, regression in zip(names, (self.null, self.alternative), strict=True):
            prefix = f"Do not rely on this test: the fit of {regression.basis.design.formula.text} under {name}"
            if regression.is_artifact:
                warn(f"{prefix} has a likelihood that is {EXCLUSION_REASON}.")
            elif not regression.converged:
                warn(f"{prefix} has not converged.")

    @property
    def statistic(self) -> float:
        return 2 * (self.alternative.fit.optimum.log_likelihood - self.null.fit.optimum.log_likelihood)

    @property
    def follows_chi_squared(self) -> bool:
        """Whether χ² applies: not if the null is on the boundary, nor if slopes can overfit a mixture of normals.

        For a binary or count response, χ² rejects the null too often.
        """
        is_one_model = _is_special_case(self.alternative, self.null)
        return is_one_model and not self.null.fit.problem.has_heavy_tails and not self.null.basis.design.family

    @property
    def maxima_to_refit(self) -> list[Maximum]:
        return [_restore_free_slopes(self.null), _restore_free_slopes(self.alternative)]
