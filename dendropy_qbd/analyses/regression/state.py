"""The internal state of a regression: every model's pooled fits, their ranking, and the call's arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.special import ndtri

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.selection.model_selection import ModelSelection, Policy, select_model
from dendropy_qbd.selection.ranking import COLUMNS, Ranking, RankingEntry
lazy from dendropy_qbd.plot.regressions import ResidualScores

from .pooling import PooledFit
from .sensitivity import diagnose_sensitivity

_MIN_PROBABILITY = 1e-300


class CallArguments(NamedTuple):
    """The arguments of `regress` that its fits do not record, for the call that reproduces it."""

    se: float | str | None = None
    """One number, a column name, or "estimate"."""
    has_errors_by_taxon: bool = False
    burnin: float | None = None


def _to_builtin_number(number: object) -> float | None:
    """Convert a real `number` to int if it is whole, else to float. Return None for any other type."""
    if not isinstance(number, Real):
        return None
    return int(float(number)) if float(number).is_integer() else float(number)


def extract_call_arguments(options: Mapping[str, object]) -> CallArguments:
    se = options.get("se")
    scalar_se = str(se) if isinstance(se, str) else _to_builtin_number(se)
    return CallArguments(scalar_se, se is not None and scalar_se is None, _to_builtin_number(options.get("burnin")))


class RegressionPolicy(Policy[PooledFit]):
    """Selects the best model of the residuals. They are a nuisance, so no hypothesis is preferred for simplicity."""

    def build_entry(self, name: str, fit: PooledFit) -> RankingEntry:
        return RankingEntry(fit.k, fit.n, fit.log_likelihood, fit.converged, fit.notes, not fit.is_artifact)


@dataclass(frozen=True, eq=False)
class RegressionState:
    design: Design
    nodes: list[Ints]
    """For each tree, the node of each row of the design's table, or -1."""
    models: dict[str, PooledFit]
    failures: dict[str, str]
    """The error message of each model that could not be fitted."""
    call_arguments: CallArguments | None = None
    """None if loaded from a release that did not save them."""

    @cached_property
    def selection(self) -> ModelSelection[PooledFit]:
        return select_model(self.models | self.failures, RegressionPolicy())

    @property
    def ranking(self) -> Ranking:
        return self.selection.ranking

    @property
    def name(self) -> str:
        return self.selection.verdict.model

    @property
    def best(self) -> PooledFit:
        return self.models[self.name]

    @property
    def ranked(self) -> dict[str, PooledFit]:
        return {name: self.models[name] for name in self.ranking.ranked}

    @cached_property
    def sensitivity_notes(self) -> tuple[Note, ...]:
        """The notes on influential species, and on signs that change between models."""
        return tuple(diagnose_sensitivity(self.ranked))

    @property
    def influential_tips(self) -> tuple[str, ...]:
        """The tips that `sensitivity_notes` name."""
        tip_groups = (tips for note in self.sensitivity_notes if isinstance(tips := note.values["tips"], tuple))
        return tuple(dict.fromkeys(tip for tips in tip_groups for tip in tips))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ranking table, with each model's coefficients."""
        column_names = self.design.get_coefficient_labels(COLUMNS)
        estimates = pd.DataFrame([model.estimates for model in self.models.values()], list(self.models), column_names)
        return self.ranking.table.join(estimates)

    @property
    def coefficients(self) -> Floats:
        return self.best.estimates

    def predict_mean_response(self, matrix: Floats, offset: Floats) -> dict[str, Floats]:
        """Return the mean response at each row of `matrix`, as "mean", and its interval, as "lower" and "upper"."""
        estimates = self.best.predict_linear(matrix)
        linear = {"mean": estimates.mean} | estimates.compute_interval()
        return {name: self.best.compute_mean_response(values + offset) for name, values in linear.items()}

    def compute_residual_scores(self) -> ResidualScores:
        """Compute the scores on the first tree. Models with no linear whitening use leave-one-out predictions."""
        regression_fit, response = self.best.tree_fits[0], self.design.response
        fit, nodes = regression_fit.fit, regression_fit.basis.nodes
        names = pd.Index([str(getattr(name, "label", name)) for name in self.design.rows.index])
        is_influential = names.isin(self.influential_tips)
        if self.design.family:
            uncertainty = regression_fit.uncertainty
            leave_one_out = uncertainty.problem.compute_leave_one_out(uncertainty.values, fit.fixed)
            expected = response - leave_one_out.difference[nodes]
            return ResidualScores(names, expected, leave_one_out.residual[nodes], is_influential, are_independent=False)
        fitted = response - regression_fit.basis.compute_residuals(regression_fit.estimates)
        is_last = np.isin(np.arange(len(fit.problem.data.tree)), nodes[is_influential])
        if (sequential := fit.problem.compute_sequential_residuals(fit.values, is_last)) is not None:
            return ResidualScores(names, fitted, sequential[nodes], is_influential, are_independent=True)
        magnitudes = -ndtri(fit.leave_one_out.p_value[nodes].clip(_MIN_PROBABILITY) / 2)
        residuals = np.copysign(magnitudes, fit.leave_one_out.difference[nodes])
        return ResidualScores(names, fitted, residuals, is_influential, are_independent=False)
