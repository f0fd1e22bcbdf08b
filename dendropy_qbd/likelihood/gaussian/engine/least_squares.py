"""Generalized least squares by pruning.

The rotations of `pruning.prune` depend only on the decays and the noises, and its `y` is linear in the data and the
shifts. So one pass can carry a column of `y` for each parameter on which the values or the shifts depend linearly.
"""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd._utils.flat_tree import FlatTree

from .pruning import compute_rotation

_MIN_SAFE_PRODUCT = 1e-100  # A product between this and its inverse can take one more standard deviation.
_MIN_MEAN_SQUARE = 1e-300
_MIN_EIGENVALUE = 1e-10  # A unit step that adds less than this to the sum of squares is rounding error.
_MIN_RELATIVE_EIGENVALUE = 1e-14


@kernel
def _prune_columns(
    parent: Ints,
    errors: Floats,
    decay: Floats,
    shifts: Floats,
    noise: Floats,
    y: Floats,
    loading: Floats,
    y_variance: Floats,
    contrasts: Floats,
) -> tuple[int, float]:
    """Fill the last four arrays; `y` initially holds the values. Return the contrasts' count and total log variance."""
    for node in range(len(parent)):
        if math.isnan(y[0, node]):
            loading[node], y_variance[node] = 0.0, math.inf
        else:
            loading[node], y_variance[node] = 1.0, errors[node] ** 2
    count, log_variances, product = 0, 0.0, 1.0
    for node in range(len(parent) - 1, 0, -1):
        if y_variance[node] == math.inf:
            continue
        p, b = parent[node], loading[node]
        b2, v2 = b * decay[node], y_variance[node] + b * b * noise[node]
        if y_variance[p] == math.inf:
            for column in range(len(y)):
                y[column, p] = y[column, node] - b * shifts[column, node]
            loading[p], y_variance[p] = b2, v2
            continue
        norm, c1, c2 = compute_rotation(loading[p], b2)
        variance = c2 * c2 * y_variance[p] + c1 * c1 * v2
        if variance > 0.0:  # Otherwise the same value was observed twice at one point.
            sd, weight1, weight2 = math.sqrt(variance), v2 / variance, y_variance[p] / variance
            for column in range(len(y)):
                y2 = y[column, node] - b * shifts[column, node]
                contrasts[column, count] = (c2 * y[column, p] - c1 * y2) / sd
                y[column, p] = c1 * weight1 * y[column, p] + c2 * weight2 * y2
            loading[p], y_variance[p] = norm, y_variance[p] * weight1
            count += 1
            product *= sd
            # A logarithm for each would take most of the time.
            if not _MIN_SAFE_PRODUCT < product < 1 / _MIN_SAFE_PRODUCT:
                log_variances, product = log_variances + 2 * math.log(product), 1.0
    return count, log_variances + 2 * math.log(product)


class LeastSquares:
    """Independent standardized residuals, as linear functions of some coefficients.

    `values` and `shifts` each have a row with all coefficients at 0, and then one for each coefficient. The residuals
    are the contrasts, which are independent of the root, until an `add_*_root` method is called.
    """

    def __init__(
        self, tree: FlatTree, values: Floats, errors: Floats, decay: Floats, shifts: Floats, noise: Floats
    ) -> None:
        y, self._residuals = values.copy(), np.zeros(shifts.shape)
        b, v = np.empty((2, len(tree)))
        self._count, self._log_variances = _prune_columns(
            tree.parent, errors, decay, shifts, noise, y, b, v, self._residuals
        )
        # The root's message, propagated to the start of the stem.
        self._y = y[:, 0] - b[0] * shifts[:, 0]
        self._loading = b[0] * decay[0]
        self._y_variance = v[0] + b[0] ** 2 * noise[0]

    def add_normal_root(self, mean: Floats, variance: float) -> None:
        """Add a normal prior. Like `shifts`, `mean` has a constant and then an entry for each coefficient."""
        total = self._y_variance + self._loading**2 * variance
        self._residuals[:, self._count] = (self._y - self._loading * mean) / math.sqrt(total)
        self._log_variances += math.log(total)
        self._count += 1

    def add_free_root(self) -> None:
        """Treat the root as one more coefficient, which makes its residual 0."""
        self._log_variances += math.log(self._y_variance) if self._y_variance else -math.inf
        self._count += 1

    def add_observed_root(self) -> None:
        """Condition the other data on the root, which therefore has no residual."""
        self._log_variances += 2 * math.log(self._loading)

    def compute_gradient(self) -> Floats:
        """Return the gradient of the log-likelihood with respect to the coefficients, at 0."""
        return -self._residuals[1:] @ self._residuals[0]

    @property
    def residuals(self) -> Floats:
        """A row for the constant, and one for each coefficient."""
        return self._residuals[:, : self._count]

    def solve(self) -> tuple[Floats, float]:
        """Return the optimal coefficients and the residual mean square. Unidentified directions stay at 0."""
        constant, columns = self.residuals[0], self.residuals[1:]
        if not len(columns):
            return np.empty(0), float(constant @ constant) / self._count
        if len(columns) == 1:  # The usual case, in which eigenvectors would cost more than the pass.
            sum_squares = columns[0] @ columns[0]
            coefficient = -(columns[0] @ constant) / sum_squares if sum_squares > _MIN_EIGENVALUE else 0.0
            residuals = constant + coefficient * columns[0]
            return np.array([coefficient]), float(residuals @ residuals) / self._count
        eigenvalues, eigenvectors = np.linalg.eigh(columns @ columns.T)
        is_identified = eigenvalues > max(_MIN_EIGENVALUE, _MIN_RELATIVE_EIGENVALUE * eigenvalues.max(initial=0.0))
        eigenvectors = eigenvectors[:, is_identified]
        coefficients = -eigenvectors @ (columns @ constant @ eigenvectors / eigenvalues[is_identified])
        residuals = constant + np.dot(coefficients, columns)
        return coefficients, float(residuals @ residuals) / self._count

    def compute_max_log_likelihood(self, *, rescaled: bool) -> float:
        """Maximize over the coefficients and, if `rescaled`, over a common factor of all variances."""
        mean_square = self.solve()[1]
        deviance = 1 + math.log(max(mean_square, _MIN_MEAN_SQUARE)) if rescaled else mean_square
        return -(self._count * (math.log(2 * math.pi) + deviance) + self._log_variances) / 2
