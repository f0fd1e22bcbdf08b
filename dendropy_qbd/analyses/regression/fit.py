"""One model's regression on one tree."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import QBDWarning
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.notes.regression import NO_SIGNAL, OVERFITTED_SLOPES
from dendropy_qbd._utils.notes.search import PLATEAU
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.latent import LatentProblem
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.convergence import create_ties_note
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Optimum

from .basis import Basis
from .covariance import Uncertainty

_REFIT_START_COUNT = 3
_NARROW_MODE_THRESHOLD = 2.0  # Log units of the volume of the slopes' errors.


@dataclass(frozen=True, eq=False)
class RegressionFit:
    basis: Basis
    estimates: Floats
    """A coefficient for each column of the design."""
    fit: Fit
    """The fit of the residuals. Its root, or the optimum there, is 0."""
    is_artifact: bool
    """Whether the likelihood is unbounded, or inflated by ties or overfitted slopes, and so cannot be compared."""
    base_fit: RegressionFit | None = None
    """Under hidden regimes, jumps or outliers, the regression without them."""

    @property
    def k(self) -> int:
        """The number of parameters. The intercept is counted once, as the root or the optimum."""
        return self.fit.k + len(self.estimates[self.basis.nonconstant_slice])

    @property
    def converged(self) -> bool:
        """Whether the coefficients converged. A plateau leaves only the rates unidentified."""
        return self.fit.optimum.converged or any(note.kind == PLATEAU for note in self.fit.optimum.notes)

    @property
    def notes(self) -> list[Note]:
        return [NO_SIGNAL() if note.kind == PLATEAU else note for note in self.fit.notes]

    @property
    def latent_problem(self) -> LatentProblem:
        """For a binary or count response, the problem that takes `uncertainty.values`."""
        return cast(LatentProblem, self.uncertainty.problem)

    def _compute_penalized_gain(self, base: RegressionFit, penalty: float) -> float:
        """Return the log-likelihood gain over `base`, minus `penalty` for each additional parameter."""
        return self.fit.optimum.log_likelihood - base.fit.optimum.log_likelihood - (self.k - base.k) * penalty

    @property
    def is_overfitted(self) -> bool:
        """Whether this beats `base_fit` by AIC only at a narrow mode, where the slopes make a few residuals equal."""
        if self.base_fit is None or (aic_gain := self._compute_penalized_gain(self.base_fit, 1)) <= 0:
            return False
        volume_loss = self.base_fit.uncertainty.log_volume - self.uncertainty.log_volume
        return bool(volume_loss > max(aic_gain, _NARROW_MODE_THRESHOLD))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        uncertainty = Uncertainty(self.fit, self.basis)
        if (base := self.base_fit) is not None:
            # The odds by Schwarz's criterion. `mix_with_base_model` adds the volume of the coefficients.
            log_odds = self._compute_penalized_gain(base, math.log(self.fit.n) / 2)
            uncertainty.mix_with_base_model(base.uncertainty, base.estimates - self.estimates, log_odds)
        return uncertainty

    @property
    def r_squared(self) -> float:
        """The explained fraction of the weighted sum of squares about an intercept-only model."""
        contrast_matrix = np.linalg.inv(self.basis.directions)[self.basis.nonconstant_slice]
        effects = contrast_matrix @ self.estimates
        covariance = contrast_matrix @ self.uncertainty.ml_covariance @ contrast_matrix.T
        explained = effects @ np.linalg.solve(covariance, effects)
        return float(explained / (explained + self.uncertainty.sum_of_squares))


def _compute_intercept(problem: Problem, values: Floats) -> float:
    optima = [float(values[problem.names.index(name)]) for name in problem.optima_at_root]
    if not optima:  # An estimated root is one value, so the generator is not used.
        return float(problem.draw_fitted_root(values, np.random.default_rng(0))[0])
    most_probable = problem.estimate_root_optimum(values) if len(optima) > 1 else None
    return optima[0] if most_probable is None else most_probable


def _build_residual_optimum(joint_fit: Fit, intercept: float) -> Optimum:
    """Return the optimum of `joint_fit` without the slopes, and with the optima relative to `intercept`."""
    problem, optimum = joint_fit.problem, joint_fit.optimum
    slopes, optima = problem.names[problem.slope_slice], problem.select_names(problem.get_role_mask(Role.OPTIMUM))
    starts = [
        {
            name: float(value) - intercept if name in optima else value
            for name, value in record.items()
            if name not in slopes
        }
        for record in optimum.starts
    ]
    values = np.delete(optimum.values - intercept * problem.get_role_mask(Role.OPTIMUM), problem.slope_slice)
    return replace(optimum, values=values, starts=starts)


def _add_note(fit: Fit, note: Note) -> Fit:
    return replace(fit, optimum=replace(fit.optimum, notes=(*fit.optimum.notes, note)))


def refit_subset(regression: RegressionFit, design: Design, keep_mask: Flags) -> RegressionFit:
    """Refit on `design`, which has only the rows in `keep_mask`. An expensive search is shortened and warm-started."""
    fit = regression.fit
    basis = Basis(design, fit.study.data.tree, regression.basis.nodes[keep_mask])
    values, errors = basis.to_observations(basis.pilot), fit.study.records.errors
    errors = errors and {node: error for node, error in errors.items() if node in values}
    records = replace(fit.study.records, values=values, errors=errors)
    predictors = basis.free_predictors
    study = replace(fit.study, records=records, predictors=predictors if predictors.slopes else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QBDWarning)  # The warnings about the tree were already issued.
        problem = fit.problem.with_data(replace(study.data, tree=fit.problem.data.tree))
    settings, fitter = fit.maximum.settings, Fitter()
    if problem.has_heavy_tails:
        slopes = np.linalg.solve(basis.directions, regression.estimates - basis.pilot)[basis.nonconstant_slice]
        start = fit.params | dict(zip(problem.names[problem.slope_slice], slopes.tolist(), strict=True))
        settings = replace(settings, start=start, starts=_REFIT_START_COUNT)
    return build_regression_fit(Fit(study, problem, settings, fitter.fit(problem, settings)), basis, fitter)


def build_regression_fit(joint_fit: Fit, basis: Basis, fitter: Fitter) -> RegressionFit:
    """Build the regression from `joint_fit`, the fit of the slopes and the model to the pilot's residuals."""
    problem, constant = joint_fit.problem, basis.design.intercept_direction
    estimates = basis.pilot + basis.directions[:, basis.nonconstant_slice] @ joint_fit.values[problem.slope_slice]
    intercept = 0.0
    if constant is not None:
        intercept = _compute_intercept(problem, joint_fit.values)
        estimates = estimates + intercept * constant
    name = f"residual {basis.design.formula.response.text}"
    records = replace(joint_fit.study.records, name=name, values=basis.to_observations(estimates))
    study = replace(joint_fit.study, records=records, predictors=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QBDWarning)  # The warnings about the tree were already issued.
        data = replace(study.data, tree=problem.data.tree)
    fit = Fit(study, problem.with_data(data), joint_fit.settings, _build_residual_optimum(joint_fit, intercept))
    if joint_fit.depends_on_ties and not fit.depends_on_ties:  # A slope of nearly 0 hides the ties from the residuals.
        fit = _add_note(fit, create_ties_note(problem, joint_fit.ties_error))
    base_fit = None
    if problem.has_heavy_tails and (base_maximum := fitter.fit_gaussian_submodel(problem, joint_fit.maximum.settings)):
        base_study = joint_fit.study.with_suffix(base_maximum.problem.data.observation.suffix)
        base_fit = build_regression_fit(Fit(base_study, *base_maximum), basis, fitter)
    regression = RegressionFit(basis, estimates, fit, joint_fit.is_unbounded or joint_fit.depends_on_ties, base_fit)
    if not regression.is_artifact and regression.is_overfitted:
        return replace(regression, fit=_add_note(fit, OVERFITTED_SLOPES()), is_artifact=True)
    return regression
