"""Pooling of one model's fits on several trees by Rubin's rules. One tree is the trivial case."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy.special import fdtrc, stdtr, stdtrit

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.notes.note import Note, pool_notes
from dendropy_qbd.data.formulas.formula import Term
from dendropy_qbd.likelihood.base.marginals import COVERAGE
from dendropy_qbd.optimize.optimum import compute_information_criteria

from .fit import RegressionFit
from .reference_grid import LinearCombinations


class Estimates(NamedTuple):
    """Estimates with their standard errors, and the degrees of freedom of each one's t distribution."""

    mean: Floats
    se: Floats
    df: Floats

    def compute_interval(self, coverage: float = COVERAGE) -> dict[str, Floats]:
        half_width = self.se * stdtrit(self.df, (1 + coverage) / 2)
        return {"lower": self.mean - half_width, "upper": self.mean + half_width}


def pool_estimates(means: Floats, variances: Floats, df: float) -> Estimates:
    """Pool `means` and `variances`, one row per tree. The degrees of freedom are Barnard and Rubin's (1999)."""
    tree_count, within = len(means), variances.mean(axis=0)
    if tree_count == 1:
        return Estimates(means[0], np.sqrt(within), np.full(len(within), float(df)))
    between = (1 + 1 / tree_count) * means.var(axis=0, ddof=1)
    total = within + between
    between_fraction = np.divide(between, total, out=np.zeros(len(total)), where=total > 0)
    observed_df = (df + 1) / (df + 3) * df * (1 - between_fraction)
    pooled_df = observed_df / (1 + observed_df * between_fraction**2 / (tree_count - 1))
    return Estimates(means.mean(axis=0), np.sqrt(total), pooled_df)


def _adjust_holm(p_values: Floats) -> Floats:
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)[np.argsort(order)]


class PooledFit:
    def __init__(self, tree_fits: Sequence[RegressionFit]) -> None:
        self.tree_fits, self.design = list(tree_fits), tree_fits[0].basis.design
        self._tree_estimates = np.array([fit.estimates for fit in tree_fits])
        self.estimates: Floats = self._tree_estimates.mean(axis=0)
        self.log_likelihood = float(np.mean([fit.fit.optimum.log_likelihood for fit in tree_fits]))
        self.k, self.n = max(fit.k for fit in tree_fits), tree_fits[0].fit.n
        self.criteria = compute_information_criteria(self.log_likelihood, self.k, self.n)
        self.is_artifact = any(fit.is_artifact for fit in tree_fits)
        self.converged = all(fit.converged for fit in tree_fits)

    @property
    def df(self) -> float:
        min_df = min(fit.uncertainty.df for fit in self.tree_fits)
        return min_df if min_df > 0 else np.nan

    def compute_mean_response(self, linear: Floats) -> Floats:
        """Compute the mean response of a living species with no known relatives, at the linear predictor `linear`."""
        if not self.design.family:
            return linear
        variances = [fit.latent_problem.compute_extant_variance(fit.uncertainty.values) for fit in self.tree_fits]
        return self.tree_fits[0].latent_problem.family.compute_expected_response(linear, float(np.mean(variances)))

    def predict_linear(self, matrix: Floats) -> Estimates:
        """Estimate the linear predictor at each row of `matrix`."""
        variances = [((matrix @ fit.uncertainty.covariance) * matrix).sum(axis=1) for fit in self.tree_fits]
        return pool_estimates(self._tree_estimates @ matrix.T, np.array(variances), self.df)

    @cached_property
    def _coefficient_estimates(self) -> Estimates:
        return self.predict_linear(np.eye(len(self.estimates)))

    def test_combinations(
        self, combinations: LinearCombinations, against: float = 0.0, *, as_family: bool = False
    ) -> pd.DataFrame:
        """Tabulate estimates, intervals and t tests. `as_family` gives Holm's p-values and Bonferroni's intervals."""
        estimates = self.predict_linear(combinations.matrix)
        estimates = estimates._replace(mean=estimates.mean + combinations.offset)
        is_estimated = combinations.matrix.any(axis=1)  # The formula may fix a slope, or a difference, at 0.
        statistic = (estimates.mean - against) / np.where(is_estimated, estimates.se, np.nan)
        p_values, coverage = 2 * stdtr(estimates.df, -np.abs(statistic)), COVERAGE
        if as_family and is_estimated.any():
            p_values[is_estimated] = _adjust_holm(p_values[is_estimated])
            coverage = 1 - (1 - COVERAGE) / is_estimated.sum()
        columns = {"estimate": estimates.mean, "se": estimates.se, **estimates.compute_interval(coverage)}
        return pd.DataFrame(columns | {"statistic": statistic, "p_value": p_values}, combinations.names)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        names = pd.Index(self.design.formula.names, name="coefficient")
        return self.test_combinations(LinearCombinations(names, np.eye(len(names)), np.zeros(len(names))))

    @cached_property
    def _covariance(self) -> Floats:
        tree_count = len(self.tree_fits)
        within = np.mean([fit.uncertainty.covariance for fit in self.tree_fits], axis=0)
        return within if tree_count == 1 else within + (1 + 1 / tree_count) * np.cov(self._tree_estimates.T)

    def _compute_term_wald(self, terms: Sequence[Term]) -> tuple[float, int]:
        """Return the Wald statistic of `terms` and its degrees of freedom. A constant that they span is not tested."""
        indices, constant = [index for term in terms for index in term.column_indices], self.design.intercept_direction
        contrasts = np.eye(len(self.estimates))[indices]
        if constant is not None and not np.delete(constant, indices).any():
            first = int(np.flatnonzero(constant[indices])[0])
            contrasts -= np.outer(constant[indices] / constant[indices[first]], contrasts[first])
            contrasts = np.delete(contrasts, first, axis=0)
        return self._compute_wald(contrasts)

    def _compute_wald(self, contrasts: Floats) -> tuple[float, int]:
        effects = contrasts @ self.estimates
        return float(effects @ np.linalg.solve(contrasts @ self._covariance @ contrasts.T, effects)), len(contrasts)

    def test_term(self, term: Term, contrasts: Floats | None = None) -> tuple[int, float, float]:
        """Test `term` given all other terms, except the interactions that contain it: a test of type II.

        `contrasts` of the coefficients replace the term and those interactions, if only a part of it is tested.
        """
        interactions = [other for other in self.design.formula.terms if other.contains(term)]
        full_wald, full_df = (
            self._compute_term_wald([term, *interactions]) if contrasts is None else self._compute_wald(contrasts)
        )
        reduced_wald, reduced_df = self._compute_term_wald(interactions)
        term_df = full_df - reduced_df
        if term_df <= 0:
            return 0, np.nan, np.nan
        statistic = np.maximum(full_wald - reduced_wald, 0.0) / term_df
        return term_df, statistic, fdtrc(term_df, self._coefficient_estimates.df[term.column_indices].min(), statistic)

    @cached_property
    def terms(self) -> pd.DataFrame:
        terms = self.design.formula.terms
        names = pd.Index([term.name for term in terms], name="term")
        return pd.DataFrame([self.test_term(term) for term in terms], names, ["df", "statistic", "p_value"])

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The notes on the residuals."""
        return pool_notes(fit.notes for fit in self.tree_fits)

    @property
    def failure_note(self) -> Note:
        """The reason for not converging, which is the first note of an unconverged fit."""
        return pool_notes(() if fit.converged else fit.notes[:1] for fit in self.tree_fits)[0]
