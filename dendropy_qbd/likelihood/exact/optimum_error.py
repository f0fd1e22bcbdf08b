"""The effect of the estimated optima's error on each node and phase, from one more evaluation per optimum.

The mean of a multimodal posterior changes mostly as weight passes between its modes. The average score (the derivative
of the log density) is insensitive to that, as it is 0 within each mode. Its change, divided by the average curvature,
is the displacement of the modes. For a normal posterior that is the change in the mean.
"""

import math
from itertools import combinations

import numpy as np
lazy from scipy.interpolate import CubicSpline

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd.models.process import SwitchingDiffusion

from ..base.marginals import compute_independent_errors
from .engine.evaluation import Evaluation
from .engine.gradient import Linearization
from .engine.inference.posteriors import Posteriors, compute_posteriors, convolve_posteriors
from .marginals import get_node_limits
from .solver import Solver, TipErrors

_MIN_PHASE_PROBABILITY = 1e-6  # Below this probability, a phase's posterior is mostly rounding.
_DENSITY_FLOOR = 1e-9  # Of a phase's probability. It floors the log density, as the far tails are not accurate.
_MIN_SMOOTHING_SD = 0.5  # In lattice steps.


def _average_by_phase(posteriors: Posteriors, values: Floats) -> Floats:
    """Average `values`, given at all points, by node and phase. A rare phase gets NaN."""
    probabilities = posteriors.sum_by_phase()
    sums = np.add.reduceat(posteriors.mass * values, posteriors.first[:-1], axis=1).T
    return sums / np.where(probabilities > _MIN_PHASE_PROBABILITY, probabilities, np.nan)


def _compute_smoothed_mass(posteriors: Posteriors, nodes: Flags, smoothing_sd: float) -> Floats:
    """Return the masses, with those of `nodes` smoothed by at most their own standard deviations."""
    first, mean = posteriors.first, posteriors.compute_mean(posteriors.points)
    variance = posteriors.compute_mean((posteriors.points - mean.repeat(np.diff(first))) ** 2)
    sd = np.minimum(smoothing_sd, np.sqrt(variance.clip(0.0)))
    sd = np.where(nodes & (sd > _MIN_SMOOTHING_SD * posteriors.weights[first[:-1]]), sd, 0.0)
    sds = sd[:, None].repeat(len(posteriors.mass), axis=1)
    return convolve_posteriors(posteriors, sds, reflecting=False).mass.clip(0.0)


class PosteriorDisplacement:
    """Displacement from the posteriors `start`. A node with `limits`, or one point per phase, uses its mean.

    Modes closer than `smoothing_sd` count as one. Otherwise a narrow mode would dominate the whole posterior.
    """

    def __init__(self, start: Posteriors, limits: Floats, smoothing_sd: float) -> None:
        self._first, self._last, counts = start.first[:-1], start.first[1:] - 1, np.diff(start.first)
        self._has_lattice = np.isinf(limits).all(axis=0) & (counts > len(start.mass))
        self._origin = start.points[self._first]
        self._spacing = np.where(self._has_lattice, start.weights[self._first], 1.0)
        floor = _DENSITY_FLOOR * np.maximum(start.sum_by_phase(), _MIN_PHASE_PROBABILITY).T.repeat(counts, axis=1)
        positions = np.arange(len(start.points))  # The lattices lie end to end, so that one spline serves them all.
        mass = _compute_smoothed_mass(start, self._has_lattice, smoothing_sd)
        self._log_density = CubicSpline(positions, np.log(mass + floor), axis=1)
        self._mean, self._score = _average_by_phase(start, start.points), self._average_score(start)
        self._curvature = _average_by_phase(start, self._log_density(positions, 2))

    def _average_score(self, posteriors: Posteriors) -> Floats:
        node = np.arange(len(self._first)).repeat(np.diff(posteriors.first))
        positions = self._first[node] + (posteriors.points - self._origin[node]) / self._spacing[node]
        return _average_by_phase(posteriors, self._log_density(positions.clip(self._first[node], self._last[node]), 1))

    def measure_displacement(self, end: Posteriors) -> Floats:
        """Return the displacement to `end`, by node and phase."""
        score_change = (self._average_score(end) - self._score) * self._spacing[:, None]
        displacement = _average_by_phase(end, end.points) - self._mean
        is_concave = self._has_lattice[:, None] & (self._curvature < 0)
        np.divide(score_change, self._curvature, out=displacement, where=is_concave)
        return np.nan_to_num(displacement)


# These three are in standard deviations of the trait's values.
_OPTIMUM_STEP = 1e-2
_GRADIENT_STEP = 1e-5
_MIN_DIFFERENCE = 1e-4
_SIMILARITY_TOLERANCE = 0.05  # Relative, for sigma2 and alpha.
_ERROR_PER_DIFFERENCE = 2.0


def _compute_prior_curvature(process: SwitchingDiffusion, shifts: Floats) -> Floats:
    """Return the curvature of a prior that couples the optima of otherwise equal hidden phases.

    Where two such optima meet their labels swap, so the likelihood is flat in their difference, though the data may
    bound it well. Its error is therefore kept proportional to it, and similar phases act as one.
    """
    curvature = np.zeros((len(shifts), len(shifts)))
    for one, other in combinations(range(len(process.theta)), 2):
        fields = process.sigma2, process.alpha
        if all(math.isclose(field[one], field[other], rel_tol=_SIMILARITY_TOLERANCE) for field in fields):
            difference = max(abs(process.theta[one] - process.theta[other]), _MIN_DIFFERENCE * shifts.max())
            jacobian = (shifts[:, one] - shifts[:, other]) / (_ERROR_PER_DIFFERENCE * difference)
            curvature += np.outer(jacobian, jacobian)
    return curvature


def _compute_directional_derivatives(solver: Solver, evaluation: Evaluation, shifts: Floats) -> Floats:
    """Return the derivative of the log-likelihood along each row of `shifts`."""
    linear, process = Linearization(evaluation), evaluation.process
    perturbed = [process._replace(theta=process.theta + _GRADIENT_STEP * shift) for shift in shifts]
    changes = [linear.compute_change(other, solver.root.build_root_term(other)) for other in perturbed]
    return np.array(changes) / _GRADIENT_STEP


def compute_optimum_loadings(
    solver: Solver, evaluation: Evaluation, errors: TipErrors, shifts: Floats, threads: int, *, phases_are_hidden: bool
) -> Floats:
    """Return each node's displacement, by independent unit error, skeleton node and phase.

    `shifts` has, for each estimate, what an increase of one standard deviation of the trait adds to each optimum.
    """
    process, start, trait_sd = evaluation.process, compute_posteriors(evaluation, signed=True), shifts.max()
    gradient = _compute_directional_derivatives(solver, evaluation, shifts)
    curvature = np.zeros((len(shifts), len(shifts)))
    ends = []
    for index, shift in enumerate(shifts):
        for step in (_OPTIMUM_STEP, -_OPTIMUM_STEP):  # Only a root's observed range can make the first impossible.
            shifted = process._replace(theta=process.theta + step * shift)
            perturbed = solver.plan_perturbed_evaluation(evaluation, shifted, errors, threads)
            if perturbed.run() > -math.inf:
                curvature[index] = (gradient - _compute_directional_derivatives(solver, perturbed, shifts)) / step
                ends.append((index, step, compute_posteriors(perturbed, signed=True)))
                break
    if phases_are_hidden:
        curvature += _compute_prior_curvature(process, shifts)
    min_error = trait_sd * np.linalg.norm(compute_independent_errors(curvature, np.eye(len(shifts))), axis=0).min()
    displacement = PosteriorDisplacement(start, get_node_limits(evaluation), min_error)
    effects = np.zeros((len(shifts), len(evaluation.skeleton), len(process.theta)))
    for index, step, end in ends:
        effects[index] = displacement.measure_displacement(end) / step
    unit_errors = compute_independent_errors(curvature, effects.reshape(len(shifts), -1) / trait_sd)
    return np.tensordot(unit_errors, effects, axes=1)
