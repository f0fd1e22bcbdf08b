"""The likelihood of a tree on a grid under a root prior, by the cheapest method whose accuracy can be verified.

`compute_log_probability_by_slices` is the paper's Algorithm 1, which moves all lineages between speciation times.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.models.chain.generator import Generator
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.chain.stationary import Equilibrium

from .band import Band, Jumps
from .cost import should_use_matrix_powers
from .linear_pruning import LinearPruning
from .log_pruning import LogPruning, Propagator, UnderflowMode, normalize_log_rows
from .matrix_powers import MatrixPowerTable
from .schedule import Schedule, Weights


class RootTerm(NamedTuple):
    log_root: Floats  # The likelihood given each root state.
    log_value: float
    posterior: Floats
    seed: Floats  # The gradient of `log_value` for each log entry: the posterior, unless the prior depends on them.


def _normalize_log_weights(log_weights: Floats) -> tuple[float, Floats]:
    largest = log_weights.max()
    if largest == -np.inf:
        return -math.inf, np.zeros_like(log_weights)
    weights = np.exp(log_weights - largest)
    return float(largest + math.log(weights.sum())), weights / weights.sum()


class RootPrior:
    """`rule` is "stationary", "fitzjohn", "ml", or probabilities over `(levels, phases)`."""

    def __init__(self, rule: str | Floats, generator: Generator | Jumps) -> None:
        self._rule = rule if isinstance(rule, str) else "given"
        self._shape = generator.phases, generator.levels
        if not isinstance(rule, str):
            with np.errstate(divide="ignore"):
                self._log_prior = np.log(rule.T.ravel())
        elif rule == "stationary":
            assert isinstance(generator, Generator), "a stationary root needs dense blocks"
            self._equilibrium = Equilibrium(generator)
            self._log_prior = self._equilibrium.log_probability.T.ravel()

    def apply(self, log_root: Floats) -> RootTerm:
        if self._rule == "fitzjohn":
            log_sum, normalized = _normalize_log_weights(log_root)
            log_squares, posterior = _normalize_log_weights(2 * log_root)
            log_value = log_squares - log_sum if log_sum > -np.inf else log_sum
            return RootTerm(log_root, log_value, posterior, 2 * posterior - normalized)
        if self._rule == "ml":  # The best level, with the phases equally likely.
            phases, levels = self._shape
            best_level = np.logaddexp.reduce(log_root.reshape(self._shape)).argmax()
            log_prior = np.tile(np.where(np.arange(levels) == best_level, -math.log(phases), -np.inf), phases)
        else:
            log_prior = self._log_prior
        log_value, posterior = _normalize_log_weights(log_root + log_prior)
        return RootTerm(log_root, log_value, posterior, posterior)

    def compute_rate_gradient(self, term: RootTerm) -> Floats | float:
        """Return the part of the rate gradient that comes from the prior."""
        if self._rule != "stationary":
            return 0.0
        return self._equilibrium.compute_rate_gradient(term.posterior.reshape(self._shape).T)


def compute_prior_at_optima(optima: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Return the prior of a root at its phase's optimum, `(levels, phases)`, and its derivative for that optimum.

    The mass is split between the two nearest centers, so that the likelihood is continuous. An optimum beyond the last
    center goes to the end level.
    """
    phases = np.arange(len(optima))
    position = (optima - grid.lower) / grid.width - 0.5
    clipped = position.clip(0, grid.levels - 1)
    lower_level = np.minimum(clipped.astype(np.int64), grid.levels - 2)
    prior, derivative = np.zeros((2, grid.levels, len(optima)))
    prior[lower_level + 1, phases] = clipped - lower_level
    prior[lower_level, phases] = 1 - (clipped - lower_level)
    derivative[lower_level + 1, phases] = (position == clipped) / grid.width
    derivative[lower_level, phases] = -derivative[lower_level + 1, phases]
    return prior / len(optima), derivative / len(optima)


_LOG_ACCURACY = math.log(1e-12)
# The lower and upper bounds on the log probability agree if they differ by no more than rounding.
_ROUNDING = 1e-11
_ROUNDING_PER_NODE = 1e-13
_MAX_LOG_RATIO = 300.0  # Keeps the derivative finite for a state with zero prior probability.


@dataclass
class Evaluation:
    """One generator and one table of weights on one schedule."""

    schedule: Schedule
    generator: Generator | Jumps
    weights: Weights
    root: str | Floats
    threads: int = 1

    def __post_init__(self) -> None:
        self._band = Band(self.generator)
        self._prior = RootPrior(self.root, self.generator)
        self._uses_matrix_powers = should_use_matrix_powers(self.schedule, self._band)
        self._underflow = UnderflowMode.DROP

    @cached_property
    def _power_table(self) -> MatrixPowerTable:
        max_mean = self._band.rate * self.schedule.job_lengths.max() if self._uses_matrix_powers else 0.0
        return MatrixPowerTable(self._band, max_mean)

    def build_propagator(self, underflow: UnderflowMode = UnderflowMode.RESOLVE) -> Propagator:
        return Propagator(self._band, self._power_table, underflow)

    def run_log_pruning(self, underflow: UnderflowMode = UnderflowMode.RESOLVE) -> LogPruning:
        """Run pruning in log space. By default every entry of every message is exact."""
        propagator = self.build_propagator(underflow)
        return LogPruning(self.schedule, propagator, self.weights, exact=underflow is UnderflowMode.RESOLVE)

    def compute_root_term(self, log_root: Floats) -> RootTerm:
        return self._prior.apply(log_root)

    def _prune(self, underflow: UnderflowMode) -> tuple[float, LinearPruning | LogPruning, RootTerm]:
        pruning: LinearPruning | LogPruning
        if self._uses_matrix_powers or underflow is UnderflowMode.RESOLVE:
            pruning = self.run_log_pruning(underflow)
        else:
            padded = underflow is UnderflowMode.PAD
            pruning = LinearPruning(self.schedule, self._band, self.weights, self.threads, padded=padded)
        term = self.compute_root_term(pruning.log_root)
        return pruning.log_scale + term.log_value, pruning, term

    def compute_log_probability(self, early_exit_threshold: float = -math.inf) -> float:
        """Return the log probability of the data.

        The slow exact method runs only if underflow may have mattered. If the result is certainly below
        `early_exit_threshold`, an upper bound is returned instead, and `is_exact` is false.
        """
        self.is_exact = True
        value, self._pruning, self._root_term = self._prune(UnderflowMode.DROP)
        if value > -math.inf and self._pruning.log_error <= self._root_term.log_value + _LOG_ACCURACY:
            return value
        upper = self._prune(UnderflowMode.PAD)[0]
        if upper - value <= _ROUNDING + _ROUNDING_PER_NODE * len(self.schedule.nodes):
            return value
        if upper < early_exit_threshold:
            self.is_exact = False
            return upper
        self._underflow = UnderflowMode.RESOLVE
        del self._pruning  # Frees its rows before more are allocated.
        value, self._pruning, self._root_term = self._prune(UnderflowMode.RESOLVE)
        return value

    def _require_possible(self) -> None:
        if self.compute_log_probability() == -math.inf:
            raise ModelError("The data are impossible at these parameters. Make the rates that they need positive.")

    def _backpropagate(self) -> tuple[Floats, Floats]:
        grad_terms = self._pruning.backpropagate(self._root_term.seed, gradient=True)
        assert grad_terms is not None
        return grad_terms, self._pruning.rows

    def compute_gradient(self) -> tuple[Floats, Floats]:
        """Return the gradients for the nonzero rates and the nodes' log weights, after `compute_log_probability`."""
        grad_terms, posteriors = self._backpropagate()
        grad_prior = self._prior.compute_rate_gradient(self._root_term)
        return self._band.compute_rate_gradient(grad_terms) + grad_prior, posteriors

    def compute_prior_gradient(self) -> Floats:
        """Return the gradient for an explicit root prior, `(levels, phases)`, after `compute_log_probability`."""
        log_ratio = np.minimum(self._root_term.log_root - self._root_term.log_value, _MAX_LOG_RATIO)
        return np.exp(log_ratio).reshape(self._band.phases, self._band.levels).T

    def compute_root_posterior(self) -> Floats:
        """Return the posterior over states at the start of the stem."""
        self._require_possible()
        return self._root_term.posterior

    def compute_posteriors(self) -> Floats:
        """Return each node's posterior, `(nodes, phases, levels)`. The schedule must have every node."""
        self._require_possible()
        self._pruning.backpropagate(self._root_term.posterior, gradient=False)
        rows = self._pruning.rows[:-1]
        rows /= rows.sum(axis=1, keepdims=True)
        return rows.reshape(len(rows), self._band.phases, self._band.levels)

    def run_sufficient_log_pruning(self) -> LogPruning:
        """Run pruning in log space, with the underflow mode that the last `compute_log_probability` needed."""
        del self._pruning  # Frees its rows before more are allocated.
        return self.run_log_pruning(self._underflow)

    def draw_states(self, count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Draw the phases and levels jointly, each `(count, nodes)`. The schedule must have every node."""
        self._require_possible()
        states = self.run_sufficient_log_pruning().draw_states(self._root_term.posterior, count, rng)
        phases, levels = np.divmod(states, self._band.levels)
        return phases, levels


def compute_log_probability_by_slices(evaluation: Evaluation) -> float:
    """Run Algorithm 1 on an ultrametric tree. Its cost is quadratic in the tips, whereas pruning's is linear."""
    schedule, propagator = evaluation.schedule, evaluation.build_propagator()
    tree = schedule.tree
    states = evaluation.generator.levels * evaluation.generator.phases
    vectors = np.zeros((len(tree), states))
    is_observed = schedule.observed >= 0
    vectors[is_observed] = evaluation.weights.compute_log_state_weights(schedule.observed[is_observed])
    # Each lineage has its own entry in `times`, so rounding in the branch lengths is reproduced exactly.
    times, is_active = tree.depth.copy(), tree.is_tip.copy()
    speciations = np.flatnonzero(~tree.is_tip)
    log_scale = 0.0
    for node in speciations[np.lexsort((-speciations, -tree.depth[speciations]))]:
        moving = np.flatnonzero(is_active & (times > tree.depth[node]))
        sources = vectors[moving]
        log_scale += normalize_log_rows(sources).sum()
        vectors[moving] = propagator.propagate(sources, times[moving] - tree.depth[node])
        times[moving] = tree.depth[node]
        children = tree.parent == node
        vectors[node] += vectors[children].sum(axis=0)
        is_active[children], is_active[node] = False, True
    log_scale += normalize_log_rows(vectors[:1]).sum()
    log_root = propagator.propagate(vectors[:1], tree.length[:1])[0]
    return float(log_scale + evaluation.compute_root_term(log_root).log_value)
