"""Leave-one-out predictions of the value at the end of a terminal branch."""

from typing import NamedTuple

import numpy as np
lazy from scipy.interpolate import CubicSpline

from dendropy_qbd._utils.arrays import Flags, Floats, Ints

from ..evaluation import Evaluation
from ..skeleton import POINT
from ..transition_table import DECAY, LOG_WEIGHT, SHIFT, VARIANCE

_MIN_POSTERIOR = 1e-22  # The downward pass drops masses that are not much smaller.
_NEGLIGIBLE_DENSITY = 1e-4  # Of the highest density.
_CONFLICT_LOG_RATIO = 6.0  # Log units. A lattice reaches to where the posterior has fallen by three times that.
_MAX_BOUNDARY_FRACTION = 3e-3  # The fraction of a sum that may lie at the ends of its lattice.
_FINE_POINTS = 2001
_MIN_SPLINE_POINTS = 4


class Prediction(NamedTuple):
    """A mixture of normals, without any error of measurement. The arrays broadcast."""

    weights: Floats
    means: Floats
    variances: Floats
    is_covered: bool
    """False if the parent's lattice lacks values that matter."""


def _compute_branch_mixture(evaluation: Evaluation, node: int) -> Floats:
    """Return the weights, decays, shifts and variances of a branch, by starting phase and normal."""
    nodes, transitions = evaluation.skeleton.nodes, evaluation.transitions
    if not nodes.length[node]:
        return np.array([1.0, 1.0, 0.0, 0.0])[:, None, None].repeat(transitions.phases, axis=1)
    first = nodes.first_knot[node] - transitions.first
    rows = np.einsum("k,krs->rs", nodes.knot_weights[node], transitions.table[first : first + transitions.taps])
    rows = rows.reshape(len(rows), transitions.phases, -1)
    # From each phase, the first normal is that of no change, and the rest go to each phase in turn.
    allowed = nodes.allowed[node]
    changed = np.tile(allowed.repeat(transitions.nodes), (transitions.phases, 1))
    weights = np.exp(rows[LOG_WEIGHT]) * np.column_stack([allowed, changed])
    return np.array([weights, np.exp(rows[DECAY]), rows[SHIFT], np.exp(rows[VARIANCE])])


def _refine_log_densities(points: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Interpolate log densities, by phase, at points close enough for the tail of a short branch."""
    fine = np.linspace(points[0], points[-1], _FINE_POINTS)
    refined = np.full((len(logs), len(fine)), -np.inf)
    for phase_logs, row in zip(logs, refined, strict=True):
        keep_mask = phase_logs > -np.inf
        if keep_mask.sum() >= _MIN_SPLINE_POINTS:
            spline = CubicSpline(points[keep_mask], phase_logs[keep_mask], extrapolate=False)
            row[:] = np.nan_to_num(spline(fine), nan=-np.inf)
    return fine, refined


def compute_tip_log_densities(evaluation: Evaluation, nodes: Ints) -> tuple[Floats, Flags]:
    """Return the log density of each node's data given all other data, and whether its parent's lattice covers that.

    The likelihood without a message is the full one times the posterior mean of 1 / message. Requires `run`.
    """
    state, phases = evaluation.state, evaluation.transitions.phases
    lattice, parents = state.lattice, state.nodes.parent[nodes]
    points = lattice.size[parents]
    sizes = phases * points
    starts, owner = sizes.cumsum() - sizes, np.arange(len(nodes)).repeat(sizes)
    offsets = np.arange(sizes.sum()) - starts[owner]
    posterior = evaluation.backward_result.posterior[phases * lattice.first[parents][owner] + offsets]
    message = state.message[phases * lattice.first_message[nodes][owner] + offsets]
    keep_mask = np.abs(posterior) > _MIN_POSTERIOR
    logs = np.log(np.abs(posterior), where=keep_mask, out=np.full(len(keep_mask), -np.inf))
    logs -= np.where(keep_mask, message, 0.0)
    log_scales = np.maximum.reduceat(logs, starts)
    terms = np.sign(posterior) * np.exp(logs - log_scales[owner])
    totals = np.add.reduceat(terms, starts)
    point, last = offsets % points[owner], points[owner] - 1
    is_boundary = (point == 0) | (point == last) | ~np.roll(keep_mask, 1) | ~np.roll(keep_mask, -1)
    boundary_sums = np.add.reduceat(np.abs(terms) * is_boundary, starts)
    is_fixed = np.where(parents == 0, evaluation.root_term.values is not None, state.nodes.kind[parents] == POINT)
    is_covered = (totals > 0) & (is_fixed | (boundary_sums < _MAX_BOUNDARY_FRACTION * totals))
    return -log_scales - np.log(totals, where=totals > 0, out=np.full(len(nodes), np.nan)), is_covered


def predict_node(evaluation: Evaluation, node: int, *, refine: bool) -> Prediction:
    """Predict `node`, after `run`. Use `refine` if the parent's lattice was not built for this node's branch."""
    state, phases = evaluation.state, evaluation.transitions.phases
    lattice, parent = state.lattice, state.nodes.parent[node]
    first, count = lattice.first[parent], lattice.size[parent]
    points, log_weights = lattice.point[first : first + count], lattice.log_weight[first : first + count]
    posterior = evaluation.backward_result.posterior[phases * first :][: phases * count].reshape(phases, count)
    message = state.message[phases * lattice.first_message[node] :][: phases * count].reshape(phases, count)
    keep_mask = posterior > _MIN_POSTERIOR
    logs = np.full(posterior.shape, -np.inf)
    logs[keep_mask] = np.log(posterior[keep_mask]) - message[keep_mask]
    is_fixed = evaluation.root_term.values is not None if parent == 0 else state.nodes.kind[parent] == POINT
    # Beside a narrow mode, interpolation leaves negative masses. Those were not dropped.
    is_dropped = np.ones((phases, count + 2), dtype=bool)  # This runs for every tip, so np.pad is too slow.
    is_dropped[:, 1:-1] = np.abs(posterior) <= _MIN_POSTERIOR
    # Where the tip's message is not low, a lattice that ends there would also end there without the tip.
    mean_message = (message[keep_mask] * posterior[keep_mask]).sum() / posterior[keep_mask].sum()
    is_conflicting = message < mean_message - _CONFLICT_LOG_RATIO
    is_relevant = is_conflicting & (logs > logs.max() + np.log(_NEGLIGIBLE_DENSITY))
    is_covered = is_fixed or not (is_relevant & (is_dropped[:, 2:] | is_dropped[:, :-2])).any()
    cell_variance = 0.0
    if refine and not is_fixed and count >= _MIN_SPLINE_POINTS:
        points, logs = _refine_log_densities(points, logs - log_weights)
        cell_variance = (points[1] - points[0]) ** 2 / 12
    masses = np.exp(logs - logs.max())
    weights, decay, shift, variances = _compute_branch_mixture(evaluation, node)[..., None]
    means = decay * points + shift + evaluation.skeleton.center
    return Prediction(weights * masses[:, None], means, variances + cell_variance, is_covered)
