"""Linear-time pruning with Gaussian transitions along the branches.

The likelihood of a subtree given the value x at its root is a normal density of some `y`, with mean `loading * x` and
variance `y_variance`. That form represents exact observations (`y_variance` = 0) and independence from the ancestor
(`loading` = 0) without infinities. An infinite `y_variance` marks a subtree with no data.
"""

import math
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.gaussian_branches import Branches

_LOG_TWO_PI = math.log(2 * math.pi)
# Two numbers between this and its inverse can be multiplied without underflow or overflow.
_MIN_SAFE_FACTOR = 1e-140
_MIN_LOADING = 1e-290


@kernel
def compute_rotation(loading1: float, loading2: float) -> tuple[float, float, float]:
    """Return the norm, cosine and sine of the rotation that splits two messages into a contrast and a remainder.

    The contrast is independent of x, and the norm is the remainder's loading.
    """
    norm = math.sqrt(loading1 * loading1 + loading2 * loading2)
    if norm < _MIN_SAFE_FACTOR:
        norm = math.hypot(loading1, loading2)
    return (norm, loading1 / norm, loading2 / norm) if norm > _MIN_LOADING else (norm, 1.0, 0.0)


@kernel
def prune(
    parent: Ints,
    values: Floats,
    errors: Floats,
    decay: Floats,
    shift: Floats,
    noise: Floats,
    y: Floats,
    loading: Floats,
    y_variance: Floats,
) -> float:
    """Fill `y`, `loading` and `y_variance` for each node, and return the log density of the contrasts."""
    for node in range(len(parent)):
        if math.isnan(values[node]):
            y[node], loading[node], y_variance[node] = 0.0, 0.0, math.inf
        else:
            y[node], loading[node], y_variance[node] = values[node], 1.0, errors[node] ** 2
    deviance = 0.0
    product = 1.0  # Of the variances. Its logarithm is taken only when it nears underflow or overflow.
    for node in range(len(parent) - 1, 0, -1):
        if y_variance[node] == math.inf:
            continue
        p = parent[node]
        y2, b2 = y[node] - loading[node] * shift[node], loading[node] * decay[node]
        v2 = y_variance[node] + loading[node] ** 2 * noise[node]
        if y_variance[p] == math.inf:
            y[p], loading[p], y_variance[p] = y2, b2, v2
            continue
        norm, c1, c2 = compute_rotation(loading[p], b2)
        variance = c2 * c2 * y_variance[p] + c1 * c1 * v2
        if variance > 0.0:  # Otherwise the same value was observed twice at one point.
            deviance += (c2 * y[p] - c1 * y2) ** 2 / variance + _LOG_TWO_PI
            if _MIN_SAFE_FACTOR < variance < 1 / _MIN_SAFE_FACTOR and _MIN_SAFE_FACTOR < product < 1 / _MIN_SAFE_FACTOR:
                product *= variance
            else:
                deviance += math.log(product) + math.log(variance)
                product = 1.0
            y[p] = c1 * (v2 / variance) * y[p] + c2 * (y_variance[p] / variance) * y2
            loading[p], y_variance[p] = norm, y_variance[p] * (v2 / variance)
    return -(deviance + math.log(product)) / 2


@kernel
def propagate_down(parent: Ints, gain: Floats, values: Floats, root_value: float) -> None:
    """Add `gain` times the parent's value to each node's value, in preorder."""
    values[0] += gain[0] * root_value
    for node in range(1, len(parent)):
        values[node] += gain[node] * values[parent[node]]


@kernel
def differentiate(
    parent: Ints,
    is_tip: Flags,
    values: Floats,
    errors: Floats,
    branches: tuple[Floats, Floats, Floats],
    messages: tuple[Floats, Floats, Floats],
    root_mean: float,
    root_variance: float,
    out: Floats,
) -> None:
    """Compute each branch's score, averaged over the posterior, in one downward pass.

    The rows of `out` are the gradients for decay, shift, noise and error variance, then the means and variances.
    """
    decay, shift, noise = branches
    y, loading, y_variance = messages
    grad_decay, grad_shift, grad_noise, grad_error, means, variances = out[0], out[1], out[2], out[3], out[4], out[5]
    for node in range(len(parent)):
        mean, variance = (means[parent[node]], variances[parent[node]]) if node else (root_mean, root_variance)
        b = loading[node]
        total = y_variance[node] + b * b * noise[node]
        has_data = 0.0 < total < math.inf
        precision = 1 / total if has_data else 0.0
        shrinkage = y_variance[node] * precision if has_data else 1.0
        expected = decay[node] * mean + shift[node]
        inherited = decay[node] ** 2 * variance
        score = b * (y[node] - b * expected) * precision
        curvature = b * b * precision
        grad_shift[node] = score
        grad_decay[node] = score * mean - curvature * decay[node] * variance
        grad_noise[node] = (score**2 + curvature * (curvature * inherited - 1)) / 2
        means[node] = expected + noise[node] * score
        variances[node] = shrinkage * (shrinkage * inherited + noise[node])
        if math.isnan(values[node]):
            grad_error[node] = 0.0
        elif is_tip[node] and has_data:  # At a tip, error variance and noise are interchangeable.
            grad_error[node] = grad_noise[node]
        elif errors[node] > 0.0:
            squared_error = (values[node] - means[node]) ** 2 + variances[node]
            grad_error[node] = (squared_error / errors[node] ** 2 - 1) / (2 * errors[node] ** 2)
        else:
            grad_error[node] = math.nan


_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(96)


@kernel
def _compute_truncated_moments(y: float, loading: float, low: float, high: float) -> tuple[float, float, float]:
    """Return the log mass, mean and variance of exp(-(y - loading * x)² / 2) for x from `low` to `high`."""
    half_width, mode = (high - low) / 2, min(max(y / loading, low), high)
    min_square = (y - loading * mode) ** 2
    mass = first = second = 0.0
    for i in range(len(_LEGENDRE_POINTS)):
        x = low + half_width * (_LEGENDRE_POINTS[i] + 1)
        weight = _LEGENDRE_WEIGHTS[i] * math.exp((min_square - (y - loading * x) ** 2) / 2)
        mass += weight
        first += weight * (x - mode)
        second += weight * (x - mode) ** 2
    return math.log(mass * half_width) - min_square / 2, mode + first / mass, second / mass - (first / mass) ** 2


class RootTerm(NamedTuple):
    """The root's term in the log-likelihood, and the posterior at the start of the stem."""

    log_value: float
    mean: float
    variance: float
    truncated_to: tuple[float, float] | None = None


class Derivatives(NamedTuple):
    """Derivatives of the log-likelihood, with one entry per node."""

    branches: Branches
    error_variance: Floats  # 0 where nothing is observed. NaN for an exact value that does not end a noisy branch.


class GaussianPruning:
    """One pass to the root. `values` is NaN where nothing is observed; `errors` are standard errors."""

    def __init__(self, tree: FlatTree, values: Floats, errors: Floats, branches: Branches) -> None:
        self._tree, self._values, self._errors = tree, values, errors
        self.branches = branches
        y, b, v = np.empty((3, len(tree)))
        self.log_contrasts = prune(tree.parent, values, errors, *branches, y, b, v)
        self._messages = y, b, v
        # The root's message, propagated to the start of the stem.
        self._y = y[0] - b[0] * branches.shift[0]
        self._loading = b[0] * branches.decay[0]
        self._y_variance = v[0] + b[0] ** 2 * branches.noise[0]

    def _compute_log_density(self, x: Floats | float, extra_variance: float = 0.0) -> Floats:
        variance = self._y_variance + extra_variance
        if variance == math.inf:  # There are no data.
            return np.zeros(np.shape(x))
        return -((self._y - self._loading * x) ** 2 / variance + np.log(2 * math.pi * variance)) / 2

    def apply_fixed_root(self, value: float) -> RootTerm:
        """Return the term of a root that is fixed at `value`."""
        return RootTerm(float(self._compute_log_density(value)), value, 0.0)

    def apply_observed_root(self) -> RootTerm:
        """Return the term of an exactly observed root, on which the other data are conditioned."""
        return RootTerm(-math.log(self._loading), self._y / self._loading, 0.0)

    def maximize_root(self) -> RootTerm:
        """Return the term of the maximum-likelihood root, with the variance of that estimate."""
        loading = max(self._loading, 1e-100)
        return RootTerm(-math.log(2 * math.pi * self._y_variance) / 2, self._y / loading, self._y_variance / loading**2)

    def apply_normal_prior(self, mean: float, variance: float) -> RootTerm:
        """Return the term of a root with a normal prior."""
        y, b, v = self._y, self._loading, self._y_variance
        if v == math.inf:
            return RootTerm(0.0, mean, variance)
        total = v + b * b * variance
        posterior_mean = mean + variance * b * (y - b * mean) / total
        return RootTerm(float(self._compute_log_density(mean, b * b * variance)), posterior_mean, variance * v / total)

    def apply_uniform_prior(self, lower: float, upper: float) -> RootTerm:
        """Return the term of a root with a uniform prior, by quadrature, since differences of erf would cancel."""
        y, b, sd = self._y, max(self._loading, 1e-100), math.sqrt(self._y_variance)
        if not sd:
            inside = lower <= y / b + 1e-12 * (upper - lower) and y / b <= upper + 1e-12 * (upper - lower)
            return RootTerm(-math.log(b * (upper - lower)) if inside else -math.inf, y / b, 0.0)
        if sd == math.inf:  # There are no data.
            return RootTerm(0.0, (lower + upper) / 2, (upper - lower) ** 2 / 12, (lower, upper))
        half_width = math.hypot(y - b * min(max(y / b, lower), upper), 9 * sd)
        low, high = max(lower, (y - half_width) / b), min(upper, (y + half_width) / b)
        if not low < high:  # The data put the root so far outside that only the nearer end counts.
            end = min(max(y / b, lower), upper)
            mass = sd * sd / max(b * abs(y - b * end), b * sd) / (upper - lower)
            return RootTerm(float(self._compute_log_density(end)) + math.log(mass), end, 0.0)
        log_mass, mean, variance = _compute_truncated_moments(y / sd, b / sd, low, high)
        log_value = log_mass - math.log(math.sqrt(2 * math.pi) * sd * (upper - lower))
        is_truncated = abs(variance * (b / sd) ** 2 - 1) > 1e-4
        return RootTerm(log_value, mean, variance, (low, high) if is_truncated else None)

    def discretize_root(self, root_term: RootTerm, count: int) -> tuple[Floats, Floats]:
        """Return `count` equally spaced points and their probabilities for a truncated root posterior."""
        assert root_term.truncated_to is not None
        low, high = root_term.truncated_to
        x = low + (high - low) * (np.arange(count) + 0.5) / count
        weights = np.exp(self._compute_log_density(x) - self._compute_log_density(x).max())
        return x, weights / weights.sum()

    def _compute_conditionals(self) -> tuple[Floats, Floats, Floats]:
        """Return the terms of N(gain * x + offset, variance), each node's posterior given its parent's value x."""
        y, b, v = self._messages
        decay, shift, noise = self.branches
        total = v + b * b * noise
        has_data = (total > 0) & (v < np.inf)
        total = np.where(has_data, total, 1.0)
        shrinkage = np.where(has_data, v / total, 1.0)
        offset = shrinkage * shift + np.where(has_data, noise * b * y / total, 0.0)
        return shrinkage * decay, offset, shrinkage * noise

    def _propagate_down(self, gain: Floats, offset: Floats, root_value: float) -> Floats:
        values = offset.copy()
        propagate_down(self._tree.parent, gain, values, float(root_value))
        return values

    def compute_posterior(self, root_term: RootTerm) -> tuple[Floats, Floats, Floats]:
        """Return each node's mean, variance and regression coefficient on the root's value."""
        gain, offset, variance = self._compute_conditionals()
        means = self._propagate_down(gain, offset, root_term.mean)
        variances = self._propagate_down(gain**2, variance, root_term.variance)
        return means, variances, self._propagate_down(gain, np.zeros_like(gain), 1.0)

    def draw_values(self, root_values: Floats, rng: np.random.Generator) -> Floats:
        """Draw all nodes jointly, once for each of `root_values`."""
        gain, offset, variance = self._compute_conditionals()
        sd = np.sqrt(variance)
        return np.array([self._propagate_down(gain, rng.normal(offset, sd), value) for value in root_values])

    def compute_root_gradient(self, root_term: RootTerm) -> float:
        """Return the derivative of the log-likelihood with respect to a fixed root value."""
        return float(self._loading * (self._y - self._loading * root_term.mean) / self._y_variance)

    def compute_derivatives(self, root_term: RootTerm) -> Derivatives:
        """Differentiate with the root's prior fixed. For a maximum-likelihood root, pass a variance of 0."""
        tree, (decay, shift, noise) = self._tree, self.branches
        out = np.empty((6, len(tree)))
        observed = tree.parent, tree.is_tip, self._values, self._errors
        root = float(root_term.mean), float(root_term.variance)
        differentiate(*observed, (decay, shift, noise), self._messages, *root, out)
        return Derivatives(Branches(*out[:3]), out[3])
