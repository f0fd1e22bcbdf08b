"""The curvature of a log-likelihood (its negative Hessian): finite differences, definiteness and inversion."""

from collections.abc import Callable

import numpy as np

from .arrays import Floats

_MIN_INVERTED_EIGENVALUE = 1e-6


def difference_gradients(gradients: Floats, step: float = 1.0) -> Floats:
    """Return the symmetric curvature. `gradients` has a row at the point, then one at a `step` along each axis."""
    curvature = (gradients[0] - gradients[1:]) / step
    return (curvature + curvature.T) / 2


def map_eigenvalues(curvature: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Return the matrix with the eigenvectors of `curvature`, and `function` of its eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    return eigenvectors * function(eigenvalues) @ eigenvectors.T


def invert_curvature(curvature: Floats) -> Floats:
    """Return the covariance. Each eigenvalue counts by its magnitude, and a flat direction gets a huge variance."""
    return map_eigenvalues(curvature, lambda values: 1 / np.maximum(np.abs(values), _MIN_INVERTED_EIGENVALUE))


def factorize_covariance(curvature: Floats, min_relative_eigenvalue: float) -> Floats:
    """Return independent errors of one standard deviation, a column for each direction that is identified."""
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    is_identified = eigenvalues > min_relative_eigenvalue * eigenvalues.max()
    return eigenvectors[:, is_identified] / np.sqrt(eigenvalues[is_identified])
