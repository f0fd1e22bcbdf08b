"""The rate of evolution on each branch, and through time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_items
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import get_measured_height, get_root_index
from dendropy_qbd.likelihood.base.marginals import COVERAGE
from dendropy_qbd.models.gaussian import Rescaled
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import GAUSSIAN_MODELS

from .ancestors import build_branch_table
from .fit import Fit
from .intervals import attach_note
from .standard_errors import draw_parameters

_SLICE_COUNT = 80
_DRAW_COUNT = 400
_MAX_BRANCHES_DRAWN = 200_000  # Over all the histories, which are expensive. Each may serve several draws.
_MIN_HISTORIES = 20


def get_rescaling_model(fit: Fit) -> Rescaled | None:
    name = fit.problem.model_spec
    model = GAUSSIAN_MODELS.get(name) if isinstance(name, str) else None
    return model if isinstance(model, Rescaled) else None


def _get_rate_indices(fit: Fit) -> list[int]:
    """Return the index of each regime's rate among the parameters."""
    problem = fit.problem
    if problem.is_driven:
        raise ModelError(f"Under {problem.name} the trait's changes depend on the driver. Use plot.driver to see how.")
    if problem.has_jumps:
        raise ModelError(
            f"Under {problem.name} the trait changes in jumps, beside one steady rate, so branches have no rates of "
            "their own. Use shifts() or plot.shifts to see where it jumped."
        )
    rates = {p.regime: index for index, p in enumerate(problem.parameters) if p.role is Role.RATE}
    if not rates:
        raise ModelError(
            f"{problem.name} has no rate of diffusion along the branches. Fit HiddenRates, a painted model such as "
            "BMS, or a rescaled one such as EB."
        )
    return [rates[str(label) if str(label) in rates else None] for label in problem.phase_labels]


def has_variable_rates(fit: Fit) -> bool:
    """Return whether the model lets branches differ in rate."""
    has_regime_rates = fit.problem.get_role_mask(Role.RATE).sum() > 1 and not fit.problem.is_driven
    return bool(get_rescaling_model(fit) or has_regime_rates)


def _list_undetermined_parameters(fit: Fit) -> list[str]:
    """List the parameters on which the rates depend and which the data do not bound."""
    problem, diagnostics = fit.problem, fit.estimate_diagnostics
    rates = problem.get_role_mask(Role.RATE)
    switches = problem.get_role_mask(Role.SWITCH) & has_variable_rates(fit)
    needed = rates | problem.get_role_mask(Role.RESCALING) | switches
    # A rate near zero is a valid estimate if another rate is determined.
    exempt = diagnostics.vanishing_rates if len(diagnostics.vanishing_rates) < rates.sum() else []
    return [name for name in problem.select_names(needed) if name in diagnostics.unbounded and name not in exempt]


def format_rate_warning(fit: Fit) -> str:
    """Return a warning about the rates, or an empty string if none is needed."""
    model, sentences = get_rescaling_model(fit), []
    if undetermined := _list_undetermined_parameters(fit):
        sentences.append(
            f"The fit left {format_items(undetermined)} unmeasured or at a limit, so do not quote these rates."
        )
    if model and not model.is_time_dependent:
        sentences.append(f"Under {model.name} the rates follow the shape of the tree, and are no history.")
    if has_variable_rates(fit) and fit.problem.get_role_mask(Role.MEAN_REVERSION).sum() > 1:
        sentences.append("Regimes differ in alpha too. A large alpha makes a rate less certain, and undoes changes.")
    return " ".join(sentences)


def _compute_rescaled_rates(model: Rescaled, values: Floats, tree: FlatTree) -> Floats:
    variances = model.compute_branches(values[: len(model.parameters)], tree).noise
    return variances / np.where(tree.length > 0, tree.length, np.nan)


def compute_branch_rates(fit: Fit) -> Floats:
    """Compute each branch's rate, by child node. A zero-length branch has its node's, unless the tree is rescaled."""
    tree, rates = fit.study.data.tree, fit.values[_get_rate_indices(fit)]
    if model := get_rescaling_model(fit):
        return _compute_rescaled_rates(model, fit.values, fit.problem.data.tree)
    if not has_variable_rates(fit):
        return np.full(len(tree), rates[0])
    fractions = fit.changes.time_fractions
    if not (has_length := fractions.sum(axis=1) > 0)[1:].all():
        fractions = np.where(has_length[:, None], fractions, fit.marginals.compute_phase_probabilities())
    return fractions @ rates


def build_rate_table(fit: Fit) -> pd.DataFrame:
    branches = build_branch_table(fit.study.source, fit.study.data.tree)
    table = branches[["node", "age_top", "age_foot"]].assign(sigma2=compute_branch_rates(fit)).iloc[1:]
    return attach_note(table, format_rate_warning(fit))


class RateCurve(NamedTuple):
    """The mean over lineages, in equal slices of time from the root down."""

    ages: Floats
    mean: Floats
    lower: Floats
    upper: Floats


def _integrate_by_slice(starts: Floats, lengths: Floats, weights: Floats, edges: Floats) -> Floats:
    """Sum each branch segment's weight times its length within each slice."""
    points, slopes = np.concatenate([starts, starts + lengths]), np.concatenate([weights, -weights])
    slice_indices = np.searchsorted(edges, points)
    slope, offset = (
        np.bincount(slice_indices, terms, len(edges) + 1).cumsum()[:-1] for terms in (slopes, slopes * points)
    )
    return np.diff(slope * edges - offset)


def _compute_regime_fractions(painting: Painting, tree: FlatTree, edges: Floats) -> Floats:
    """Compute the fraction of lineages in each regime (rows) and slice (columns)."""
    before = painting.length.cumsum() - painting.length
    starts = tree.depth[tree.parent[painting.node]] + before - before[painting.offsets[painting.node]]
    in_regimes = np.eye(len(painting.names))[:, painting.regime]
    times = np.array([_integrate_by_slice(starts, painting.length, indicator, edges) for indicator in in_regimes])
    times = times.clip(0.0)
    return times / times.sum(axis=0)


def _average_rescaled_rates(model: Rescaled, values: Floats, tree: FlatTree, edges: Floats) -> Floats:
    if model.is_time_dependent:  # One lineage, with a node at each edge, represents all.
        lineage = FlatTree(np.arange(-1, len(edges) - 1), np.diff(edges, prepend=0.0))
        return _compute_rescaled_rates(model, values, lineage)[1:]
    starts, lengths = tree.depth[tree.parent[1:]], tree.length[1:]
    rates = np.nan_to_num(_compute_rescaled_rates(model, values, tree)[1:])
    total_lengths = _integrate_by_slice(starts, lengths, np.ones(len(rates)), edges)
    return _integrate_by_slice(starts, lengths, rates, edges) / total_lengths


def _draw_histories(fit: Fit, rng: np.random.Generator) -> list[Painting]:
    count = np.clip(_MAX_BRANCHES_DRAWN // len(fit.study.data.tree), _MIN_HISTORIES, _DRAW_COUNT // 2)
    return fit.draw_paintings(1 if fit.problem.painting else int(count), rng)


def compute_rate_curve(fit: Fit) -> RateCurve:
    """Compute the mean rate through time, with a band for the error of the parameters and of any hidden history.

    The parameters' error is from the curvature. The band is NaN where the curvature does not determine it.
    """
    tree, rate_indices, rng = fit.study.data.tree, _get_rate_indices(fit), np.random.default_rng(0)
    edges = np.linspace(0.0, tree.depth.max(), _SLICE_COUNT + 1)
    has_band = not _list_undetermined_parameters(fit)
    is_estimated = has_band and fit.settings is not None
    draws = draw_parameters(fit.maximum, _DRAW_COUNT, rng) if is_estimated else np.tile(fit.values, (_DRAW_COUNT, 1))
    root_age = edges[-1]
    if model := get_rescaling_model(fit):  # Its time runs from the root of the measured clade.
        fitted_tree = fit.problem.data.tree
        root_age -= tree.depth[get_root_index(fitted_tree)] - tree.depth[0]
        edges = np.linspace(0.0, get_measured_height(fitted_tree), _SLICE_COUNT + 1)
        mean, *curves = (_average_rescaled_rates(model, values, fitted_tree, edges) for values in (fit.values, *draws))
    else:
        fractions = np.full((1, len(rate_indices), _SLICE_COUNT), 1 / len(rate_indices))
        if has_variable_rates(fit):
            histories = _draw_histories(fit, rng)
            fractions = np.array([_compute_regime_fractions(history, tree, edges) for history in histories])
        mean = fit.values[rate_indices] @ fractions.mean(axis=0)
        curves = [values[rate_indices] @ fractions[number % len(fractions)] for number, values in enumerate(draws)]
    lower, upper = np.quantile(curves, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], axis=0)
    if not has_band:
        lower = upper = np.full(_SLICE_COUNT, np.nan)
    return RateCurve(root_age - (edges[:-1] + edges[1:]) / 2, mean, lower, upper)
