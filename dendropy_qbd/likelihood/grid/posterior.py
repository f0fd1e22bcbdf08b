"""Posteriors over levels and phases, and leave-one-out predictions on a grid.

A tip's prediction is its parent's posterior, divided by the tip's message and propagated down its branch.
"""

from collections.abc import Callable

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.models.chain.grid import Grid

from ..base.leave_one_out import LeaveOneOut, get_measured_tip_mask, with_uninformative_error
from ..base.marginals import Marginals, Transform, compute_binned_quantiles, summarize_bins
from .engine.evaluation import Evaluation

_MIN_POSTERIOR = 1e-90  # The downward pass truncates entries slightly below this.
_NEGLIGIBLE = 1e-10
_UNIFORM_VARIANCE = 1 / 12
_CHUNK_CELLS = 500_000  # A chunk needs several arrays of this size.


def _predict_tips(evaluation: Evaluation, posteriors: Floats, tips: Ints) -> tuple[Floats, Flags]:
    """Return predictions by tip and level, and whether the posterior had dropped states that matter without the tip."""
    tree, weights, propagator = evaluation.schedule.tree, evaluation.weights, evaluation.build_propagator()
    rows, lengths = evaluation.schedule.observed[tips], tree.length[tips]
    log_sources = weights.compute_log_state_weights(rows)
    log_messages = propagator.propagate(log_sources - log_sources.max(axis=1, keepdims=True), lengths)
    parents = posteriors[tree.parent[tips]]
    log_messages = log_messages.reshape(parents.shape)
    kept = (parents > _MIN_POSTERIOR) & (log_messages > -np.inf)
    log_cavity = np.where(kept, np.log(np.where(kept, parents, 1.0)) - np.where(kept, log_messages, 0.0), -np.inf)
    cavity = np.exp(log_cavity - log_cavity.max(axis=(1, 2), keepdims=True))
    dropped = np.pad(~kept, ((0, 0), (0, 0), (1, 1)))
    is_unreliable = ((cavity > _NEGLIGIBLE) & (dropped[..., 2:] | dropped[..., :-2])).any(axis=(1, 2))
    zeros = np.zeros_like(log_sources)
    predictions = propagator.backpropagate(zeros, lengths, zeros, cavity.reshape(zeros.shape), gradient=False)
    return np.einsum("tpl,tp->tl", predictions.reshape(parents.shape), weights.phase[rows]), is_unreliable


def compute_grid_leave_one_out(
    data: Data, errors: Floats, evaluate_data: Callable[[Data], Evaluation], max_recomputed: int | None
) -> LeaveOneOut:
    """Predict each measured tip. `evaluate_data` must return an evaluation with every node."""
    result, is_unreliable = LeaveOneOut.create_empty(len(data.tree)), np.zeros(len(data.tree), dtype=bool)
    variances = errors**2 + _UNIFORM_VARIANCE * data.grid.width**2

    def predict(conditioning_data: Data, tips: Ints) -> None:
        evaluation = evaluate_data(conditioning_data)
        posteriors = evaluation.compute_posteriors()
        for chunk in np.array_split(tips, min(len(tips), 1 + len(tips) * posteriors[0].size // _CHUNK_CELLS)):
            levels, is_unreliable[chunk] = _predict_tips(evaluation, posteriors, chunk)
            for tip, probabilities in zip(chunk.tolist(), levels, strict=True):
                result.set_from_mixture(tip, data.low[tip], probabilities, data.grid.centres, variances[tip])

    predict(data, np.flatnonzero(get_measured_tip_mask(data)))
    result.recompute_unreliable(
        is_unreliable, max_recomputed, lambda tip: predict(with_uninformative_error(data, tip), np.array([tip]))
    )
    return result


class LevelMarginals(Marginals):
    def __init__(self, grid: Grid, posteriors: Floats) -> None:
        self._grid, self._posteriors = grid, posteriors

    def compute_statistics(self, transform: Transform) -> Floats:
        cells = len(self._posteriors) * self._grid.levels
        chunks = np.array_split(self._posteriors, 1 + cells // _CHUNK_CELLS)
        return np.concatenate([summarize_bins(chunk.sum(axis=1), self._grid.edges, transform) for chunk in chunks])

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        edges = self._grid.edges
        return np.array([compute_binned_quantiles(row.sum(axis=0), edges, probabilities) for row in self._posteriors])

    def compute_phase_probabilities(self) -> Floats:
        return self._posteriors.sum(axis=2).clip(0.0, 1.0)

    def compute_node_probabilities(self, node: int) -> Floats:
        return self._posteriors[node].T.copy()
