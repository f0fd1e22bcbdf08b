"""The covariance of the coefficients, from the curvature of the likelihood at its maximum.

Binary and count data carry little information on the phylogenetic signal, and maximum likelihood underestimates it,
often as 0. Standard errors at that estimate are too small, so they are averaged over a few values of the signal, each
weighted by its likelihood and by the volume of the coefficients.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, expit
from dendropy_qbd._utils.curvature import map_eigenvalues
from dendropy_qbd._utils.workers import one_blas_thread
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.standard_errors import Curvature
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Settings

from .basis import Basis

_SIGNAL_POINT_COUNT = 4
_MIN_EIGENVALUE = 1e-10  # Of the curvature, scaled to a unit diagonal.
_INDEFINITE_THRESHOLD = -1e-6


def _invert_curvature(curvature: Floats) -> Floats | None:
    """Invert `curvature`, or return None if it is not of a maximum. An unidentified direction gets a huge variance."""
    if not (np.diag(curvature) > 0).all():
        return None
    scales = np.outer(np.sqrt(np.diag(curvature)), np.sqrt(np.diag(curvature)))
    if np.linalg.eigvalsh(curvature / scales).min() < _INDEFINITE_THRESHOLD:
        return None
    return map_eigenvalues(curvature / scales, lambda values: 1 / np.maximum(values, _MIN_EIGENVALUE)) / scales


class Uncertainty:
    """The covariance of the parameters, from the residuals' fit with every column restored and the root fixed.

    The columns include the constant. The parameters of the mean are their slopes, and any trends and further optima.
    For a Gaussian model their errors are those of generalised least squares. With heavy tails, or a response that is
    not continuous, they also allow for the error of the other parameters.
    """

    def __init__(self, fit: Fit, basis: Basis) -> None:
        self._basis, residual_problem = basis, fit.problem
        root = residual_problem.data.root if residual_problem.optima_at_root else (0.0, 0.0)
        data = replace(residual_problem.data, root=root, predictors=basis.predictors)
        self.problem = problem = residual_problem.with_data(data)
        self.values = np.insert(fit.values, problem.slope_slice.start, np.zeros(len(basis.pilot)))
        intercept = sorted(residual_problem.optima_at_root, key=lambda name: abs(fit.params[name]))[:1]
        self._fixed_mask = np.isin(problem.names, [*fit.fixed, *intercept])
        free_mask = ~self._fixed_mask & ~np.isin(problem.names, fit.optimum.at_limit)
        self._mean_mask = free_mask & problem.get_role_mask(Role.SLOPE, Role.OPTIMUM, Role.TREND)
        is_flat = np.isin(problem.names, fit.optimum.flat)
        self._identified_mask = problem.get_role_mask(Role.SLOPE) | (free_mask & ~is_flat)
        self.df = fit.n - int((self._mean_mask if problem.is_normal else free_mask).sum())
        """The degrees of freedom."""
        self.variance_correction = fit.n / self.df if self.df > 0 else np.nan
        """The factor for a variance, as maximum likelihood underestimates the rate."""
        self.se_inflation = 1.0
        """The largest factor by which `mix_with_base_model` has multiplied a standard error."""
        if problem.is_latent:
            is_mean = problem.get_role_mask(Role.SLOPE, Role.OPTIMUM)
            if self._fixed_mask[~is_mean].all() and self.df > 0:  # The errors are then those of a GLM.
                self.variance_correction = 1.0
            if not self._fixed_mask[0]:
                self._average_over_signal()

    def _compute_covariance(self, values: Floats, free_mask: Flags) -> Floats | None:
        """Compute the covariance of all the parameters, with 0 outside `free_mask`."""
        params = self.problem.to_params(values)
        settings = Settings(start=params, fixed={name: params[name] for name in self.problem.select_names(~free_mask)})
        with one_blas_thread:
            curvature = Curvature(self.problem, settings, values, n_jobs=1)
        if curvature.matrix is None:
            return None
        is_identified = (np.diag(curvature.matrix) > 0) | self.problem.get_role_mask(Role.SLOPE)[free_mask]
        block, inverse = np.ix_(is_identified, is_identified), np.zeros_like(curvature.matrix)
        if (block_inverse := _invert_curvature(curvature.matrix[block])) is None:
            return None
        inverse[block] = block_inverse
        return curvature.to_covariance(inverse)

    @cached_property
    def _covariance(self) -> Floats:
        """The covariance for the first set of free parameters whose curvature is that of a maximum."""
        is_slope = self.problem.get_role_mask(Role.SLOPE)
        for free_mask in (self._mean_mask,) if self.problem.is_normal else (self._identified_mask, is_slope):
            if (covariance := self._compute_covariance(self.values, free_mask)) is not None:
                return covariance
        return np.full((len(is_slope), len(is_slope)), np.nan)

    @cached_property
    def log_volume(self) -> float:
        """The log volume of the slopes' errors, without the intercept. `mix_with_base_model` does not change it."""
        block = self.slope_covariance[self._basis.nonconstant_slice, self._basis.nonconstant_slice]
        return np.nan if np.isnan(block).any() else float(np.linalg.slogdet(block)[1] / 2)

    def mix_with_base_model(self, base: Uncertainty, difference: Floats, log_odds: float) -> None:
        """Mix in the covariance of the Gaussian model `base`, whose coefficients differ from these by `difference`.

        Slopes can always make a few residuals nearly equal, which a very slow regime then explains, or make a few look
        like outliers. That mode of the likelihood is narrow, and lies on the broad mode of the base model. Each is
        weighted by its volume.
        """
        slopes, base_covariance = self.problem.slope_slice, base.slope_covariance
        if np.isnan(self.log_volume - base.log_volume):
            return
        weight = float(expit(log_odds + self.log_volume - base.log_volume))
        step = np.linalg.solve(self._basis.directions, difference)
        mixed = weight * self._covariance
        mixed[slopes, slopes] += (1 - weight) * (base_covariance + np.outer(step, step))
        self.se_inflation = float(np.sqrt(np.diag(mixed[slopes, slopes]) / np.diag(self.slope_covariance)).max())
        self._covariance = mixed

    def _average_over_signal(self) -> None:
        """Replace the covariance of the slopes by its average over the signal, about the estimates."""
        problem, slopes, params = self.problem, self.problem.slope_slice, self.problem.to_params(self.values)
        error = float(np.nan_to_num(self._covariance[0, 0])) ** 0.5
        log_weights, covariances = [], []
        for signal, weight in islice(problem.iter_signal_grid(self.values[0], error), _SIGNAL_POINT_COUNT):
            fixed = {name: params[name] for name in problem.select_names(self._fixed_mask)} | {problem.names[0]: signal}
            optimum = Fitter().fit(problem, Settings(start=params, fixed=fixed))
            free_mask = ~np.isin(problem.names, [*fixed, *optimum.at_limit])
            if (covariance := self._compute_covariance(optimum.values, free_mask)) is not None:
                within, difference = covariance[slopes, slopes], (optimum.values - self.values)[slopes]
                log_weights.append(np.log(weight) + optimum.log_likelihood + np.linalg.slogdet(within)[1] / 2)
                covariances.append(within + np.outer(difference, difference))
        if covariances:
            weights = np.exp(np.array(log_weights) - max(log_weights))
            self._covariance[slopes, slopes] = np.average(covariances, axis=0, weights=weights)

    @property
    def slope_covariance(self) -> Floats:
        """The covariance in the directions of the basis."""
        return self._covariance[self.problem.slope_slice, self.problem.slope_slice]

    @property
    def ml_covariance(self) -> Floats:
        """The maximum-likelihood covariance of the coefficients."""
        return self._basis.directions @ self.slope_covariance @ self._basis.directions.T

    @property
    def covariance(self) -> Floats:
        return self.variance_correction * self.ml_covariance

    def compute_mean_perturbations(self) -> Floats:
        """Return independent perturbations of the mean's parameters by one standard deviation, one per row."""
        return self._factorize_covariance(self._covariance)

    @cached_property
    def conditional_perturbations(self) -> Floats:
        """The perturbations of the mean if the other parameters were known, or 0 where that is not a maximum."""
        if self.problem.is_normal:
            return self.compute_mean_perturbations()
        covariance = self._compute_covariance(self.values, self._mean_mask)
        return self._factorize_covariance(np.zeros_like(self._covariance) if covariance is None else covariance)

    def _factorize_covariance(self, covariance: Floats) -> Floats:
        variances, eigenvectors = np.linalg.eigh(np.nan_to_num(covariance[np.ix_(self._mean_mask, self._mean_mask)]))
        perturbations = np.zeros((len(variances), len(self.values)))
        perturbations[:, self._mean_mask] = (eigenvectors * np.sqrt(variances.clip(0.0))).T
        return perturbations

    @property
    def sum_of_squares(self) -> float:
        """The sum of squared standardised residuals. At a maximum it equals their count, unless errors were given."""
        form = self.problem.build_closed_form(self.problem.get_role_mask(Role.SLOPE))
        return self.problem.data.measurement_count * (1.0 if form is None else form.solve(self.values)[1])
