"""Model adequacy: statistics of Felsenstein's independent contrasts, compared with those of simulated data.

A model is fitted to the observed data, so these look more typical than new data do, and a naive comparison rejects too
seldom. Refitting each replicate would correct that, but is expensive. Instead, the part of each statistic that a refit
would absorb is removed by regression on the gradient of the log-likelihood, as in Robins, van der Vaart and Ventura
(2000, J. Am. Stat. Assoc. 95: 1143).
"""

import math
from collections.abc import Iterator
from itertools import chain
from statistics import NormalDist

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, QBDError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.input_types import Seed
from dendropy_qbd._utils.progress import open_monitor
from dendropy_qbd._utils.workers import one_blas_thread, resolve_seed, validate_count
from dendropy_qbd.likelihood.base.problem import Problem

STATISTICS = ("rate", "rate_spread", "slope_on_length", "slope_on_value", "slope_on_depth")
_MEDIAN_SQUARE = NormalDist().inv_cdf(0.75) ** 2  # Of a standard normal.
_CONSTANT_TOLERANCE = 1e-9  # A predictor that varies by less than this fraction of its size is constant.


class Contrasts:
    """Independent contrasts for one pattern of observations.

    `errors` holds the variance of each node's observation, as a branch length, and inf where there is none. A polytomy
    is resolved in the order of its children, and an observed ancestor is a tip on a zero-length branch.
    """

    def __init__(self, tree: FlatTree, errors: Floats) -> None:
        parents, lengths, node_variances = tree.parent.tolist(), tree.length.tolist(), errors.tolist()
        # The node whose row holds the estimate of each subtree, so that a missing value needs no copy.
        storage_index = list(range(len(tree)))
        self._steps: list[tuple[int, int, float]] = []
        variances, depths = [], []
        for node in range(len(tree) - 1, 0, -1):
            parent, child_variance = parents[node], node_variances[node] + lengths[node]
            total = node_variances[parent] + child_variance
            if node_variances[parent] == math.inf:
                node_variances[parent], storage_index[parent] = child_variance, storage_index[node]
            elif 0 < total < math.inf:  # At 0, one value was observed twice at one point.
                weight = node_variances[parent] / total
                self._steps.append((storage_index[parent], storage_index[node], weight))
                variances.append(total)
                depths.append(tree.depth[parent])
                node_variances[parent] = weight * child_variance
        self._sd, self._depth = np.sqrt(variances)[:, None], np.array(depths)[:, None]

    def __len__(self) -> int:
        return len(self._steps)

    def compute_contrasts(self, values: Floats) -> tuple[Floats, Floats]:
        """Map `(nodes, sets)` values to standardized contrasts and ancestral estimates, `(contrasts, sets)`."""
        estimates = np.array(values, order="C")
        differences, ancestors = np.empty((2, len(self), values.shape[1]))
        for step, (target, source, weight) in enumerate(self._steps):
            differences[step] = estimates[source] - estimates[target]
            estimates[target] += weight * differences[step]
            ancestors[step] = estimates[target]
        return differences / self._sd, ancestors

    def compute_statistics(self, values: Floats) -> tuple[Floats, Floats]:
        """Compute the `STATISTICS`, `(sets, statistics)`, and the root mean square of each set's contrasts."""
        contrasts, ancestors = self.compute_contrasts(values)
        sizes = np.abs(contrasts)
        mean = sizes.mean(axis=0)
        relative = sizes / np.where(mean > 0, mean, np.nan)
        rate = np.median(sizes**2, axis=0) / _MEDIAN_SQUARE
        slopes = [_compute_slopes(relative, predictor) for predictor in (self._sd, ancestors, self._depth)]
        return np.column_stack([rate, relative.std(axis=0, ddof=1), *slopes]), np.sqrt((sizes**2).mean(axis=0))


def _compute_slopes(response: Floats, predictor: Floats) -> Floats:
    """Compute each column's slope per standard deviation of `predictor`, or NaN where that is constant."""
    sd = predictor.std(axis=0)
    varies = sd > _CONSTANT_TOLERANCE * np.abs(predictor).max(axis=0)
    standardized = (predictor - predictor.mean(axis=0)) / np.where(varies, sd, np.nan)
    return (response * standardized).mean(axis=0)


_TAIL_PROBABILITY = 0.025
_MIN_CONTRASTS = 3
_BATCH_CELLS = 4_000_000
_CHEAP_SECONDS = 0.01  # For one likelihood. A more expensive model is not evaluated on each replicate.
_REPLICATES_PER_PREDICTOR = 5
_NONNEGATIVE_COLUMNS = [STATISTICS.index("rate"), STATISTICS.index("rate_spread")]


def _build_contrasts(problem: Problem, values: Floats) -> Contrasts:
    """Build the contrasts. A range counts as its midpoint, with the variance of a uniform error."""
    data = problem.data
    variances = data.observation.compute_variances(values[problem.observation_slice])
    contrasts = Contrasts(data.tree, np.where(data.known, variances / problem.scales.sigma2, np.inf))
    if len(contrasts) < _MIN_CONTRASTS:
        raise ModelError(
            f"adequacy() needs values at {_MIN_CONTRASTS + 1} or more separate points of the tree. Add more taxa."
        )
    return contrasts


def _simulate_batches(
    problem: Problem, values: Floats, count: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yield batches of lower and upper bounds, `(sets, nodes)`, as in the bootstrap but from one fitted root."""
    data = problem.data
    unobserved_problem = problem.with_data(data.drop_observations(data.tree, problem.draw_fitted_root(values, rng)))
    batch = max(1, _BATCH_CELLS // len(data.tree))
    for offset in range(0, count, batch):
        traits, _ = unobserved_problem.draw_states(values, min(batch, count - offset), rng)
        yield problem.draw_observations(values, traits, rng)


def _compute_gradient(problem: Problem, values: Floats, free: Flags, low: Floats, high: Floats) -> Floats:
    """Compute the gradient on the data `low` and `high`, or NaN if it is unavailable."""
    try:
        replicate_problem = problem.with_data(problem.data.with_intervals(low, high)).to_coarse()
        _, gradient = replicate_problem.compute_value_and_gradient(values, free)
    except QBDError:
        gradient = None
    return np.full(free.sum(), np.nan) if gradient is None else gradient


def _adjust_by_regression(statistics: Floats, predictors: Floats) -> Floats:
    """Adjust each row's statistics to the predictors of the first row."""
    usable = predictors[:, np.isfinite(predictors).all(axis=0)]
    usable = usable[:, usable.std(axis=0) > 0]
    if not usable.size or len(usable) < _REPLICATES_PER_PREDICTOR * usable.shape[1]:
        return statistics
    standardized = (usable - usable.mean(axis=0)) / usable.std(axis=0)
    slopes = np.linalg.pinv(standardized) @ np.nan_to_num(statistics - statistics[0])
    adjusted = statistics - (standardized - standardized[0]) @ slopes
    adjusted[:, _NONNEGATIVE_COLUMNS] = adjusted[:, _NONNEGATIVE_COLUMNS].clip(0.0)
    return adjusted


def _summarize_statistic(observed: float, simulated: Floats) -> list[float]:
    simulated = simulated[~np.isnan(simulated)]
    if np.isnan(observed) or not len(simulated):
        return [observed, np.nan, np.nan, np.nan]
    extreme_count = min((simulated <= observed).sum(), (simulated >= observed).sum())
    p_value = min(1.0, 2 * (extreme_count + 1) / (len(simulated) + 1))
    return [observed, *np.quantile(simulated, [_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY], method="weibull"), p_value]


def build_adequacy_table(
    problem: Problem,
    values: Floats,
    free: Flags,
    replicates: int,
    rng: Seed | None,
    progress: bool | None,
    *,
    has_gradient: bool,
) -> pd.DataFrame:
    """Compare observed with simulated statistics. `free` marks the parameters that were estimated from these data.

    Where gradients are expensive or unavailable, only the overall size of the contrasts is matched.
    """
    data, count = problem.data, validate_count(replicates, "replicates")
    generator = np.random.default_rng(resolve_seed(rng, 0))
    contrasts = _build_contrasts(problem, values)
    supports_gradient = has_gradient and not (data.phases or data.driver)
    uses_gradient = free.any() and supports_gradient and problem.estimate_seconds(values) < _CHEAP_SECONDS
    batches, gradients = [], []
    with open_monitor("Adequacy", "replicate", progress) as monitor, one_blas_thread:
        monitor.add_steps(count + 1)
        observed = data.low[None], data.high[None]
        for low, high in chain([observed], _simulate_batches(problem, values, count, generator)):
            batches.append(contrasts.compute_statistics((low + high).T / 2))
            for bounds in zip(low, high, strict=True):
                if uses_gradient:
                    gradients.append(_compute_gradient(problem, values, free, *bounds))
                monitor.report_progress(1)
    statistics, sizes = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
    if uses_gradient and np.isfinite(gradients).all(axis=0).any():
        statistics = _adjust_by_regression(statistics, np.array(gradients))
    elif free.any():
        statistics = _adjust_by_regression(statistics, sizes[:, None])
    rows = [_summarize_statistic(column[0], column[1:]) for column in statistics.T]
    index = pd.Index(STATISTICS, name="statistic")
    return pd.DataFrame(rows, index=index, columns=["observed", "lower", "upper", "p_value"])
