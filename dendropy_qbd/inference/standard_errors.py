"""Standard errors, from the curvature at the maximum."""

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.curvature import invert_curvature
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.models.parameter import DOMAINS
from dendropy_qbd.optimize.optimum import Maximum, Settings
from dendropy_qbd.optimize.search.refinement import find_flat_coordinates
from dendropy_qbd.optimize.search.transformed_objective import Coordinates, TransformedObjective, make_positive_definite


class Curvature:
    """The curvature of a log-likelihood at `values`, in the search coordinates of the parameters that are free."""

    def __init__(self, problem: Problem, settings: Settings, values: Floats, n_jobs: int | None = None) -> None:
        self.coordinates = coordinates = Coordinates(problem, settings.fixed, settings.start)
        self.point = coordinates.to_point(values)
        self.interior, self.jacobian = ~coordinates.is_at_limit(self.point), coordinates.compute_jacobian(self.point)
        self.matrix = TransformedObjective(problem, coordinates, n_jobs).compute_curvature(self.point)
        """None at the boundary of the model."""

    def to_covariance(self, inverse: Floats) -> Floats:
        """Convert `inverse`, a covariance of the coordinates, to that of all the parameters. It is 0 if fixed."""
        free = self.coordinates.free
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = inverse * np.outer(self.jacobian, self.jacobian)
        return covariance


def compute_standard_errors(maximum: Maximum) -> Floats:
    """Compute the standard errors, with NaN for a parameter that is fixed, flat or at a limit."""
    problem, settings, optimum = maximum
    curvature, errors = Curvature(problem, settings, optimum.values), np.full(len(problem.names), np.nan)
    if (matrix := curvature.matrix) is not None:
        is_determined = curvature.interior & ~find_flat_coordinates(matrix, curvature.interior)
        variances = np.where(is_determined, np.diag(invert_curvature(matrix)), np.nan)
        errors[curvature.coordinates.free] = np.sqrt(variances) * curvature.jacobian
    # Bounds can curve the likelihood where the data do not.
    errors[np.isin(problem.names, optimum.flat)] = np.nan
    return errors


def compute_covariance(maximum: Maximum) -> Floats:
    """Compute the covariance. A fixed parameter's variance is zero, and that of one that is flat or at a limit huge."""
    problem, settings, optimum = maximum
    curvature = Curvature(problem, settings, optimum.values)
    if curvature.matrix is None:
        return np.full((len(problem.names), len(problem.names)), np.nan)
    return curvature.to_covariance(invert_curvature(curvature.matrix))


def draw_parameters(maximum: Maximum, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of values from a normal distribution in the search coordinates. Parameters at a limit stay there.

    A signed parameter is normal on its original scale, as a nonlinear transform would distort its correlation with the
    others. A draw outside its domain is dropped, so there may be fewer than `count`.
    """
    problem, settings, optimum = maximum
    curvature = Curvature(problem, settings, optimum.values)
    if curvature.matrix is None:
        raise ModelError("This fit lies on the edge of what its model allows, so it has no errors. Use bootstrap().")
    coordinates, interior, free = curvature.coordinates, curvature.interior, curvature.coordinates.free
    covariance = np.linalg.inv(make_positive_definite(curvature.matrix[np.ix_(interior, interior)]))
    steps = np.zeros((count, len(interior)))
    steps[:, interior] = rng.normal(size=(count, len(covariance))) @ np.linalg.cholesky(covariance).T
    draws = coordinates.to_values(coordinates.clip_point(curvature.point + steps))
    draws[:, free] = np.where(coordinates.signed, optimum.values[free] + steps * curvature.jacobian, draws[:, free])
    low, high = np.array([DOMAINS[parameter.kind] for parameter in problem.parameters]).T
    return draws[((low <= draws) & (draws <= high)).all(axis=1)]
