"""Ancestral states, regime shifts and branch rates of several traits, as tables and as tree annotations."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, count
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, QBDError
from dendropy_qbd.data.records import Records
from dendropy_qbd.inference.ancestors import (
    add_phase_columns,
    build_branch_table,
    build_node_table,
    validate_transformed_flag,
)
from dendropy_qbd.inference.intervals import attach_note
from dendropy_qbd.inference.shifts import MIN_AICC_DIFFERENCE, ShiftEvidence, build_change_table, build_shift_evidence
from dendropy_qbd.io.text.comments import Annotations, escape_key
from dendropy_qbd.likelihood.base.marginals import STATISTICS
from dendropy_qbd.likelihood.base.phases import count_painting_changes
from dendropy_qbd.likelihood.gaussian.posterior import compute_normal_statistics
from dendropy_qbd.likelihood.histories import PhaseChanges
from dendropy_qbd.models.hypotheses import PAINTED_REGIMES, REGIME_HYPOTHESES
from dendropy_qbd.models.registry import NOISE
from dendropy_qbd.optimize.multivariate.fitter import MultivariateFitter
from dendropy_qbd.optimize.optimum import compute_information_criteria
from dendropy_qbd.selection.multivariate_policy import MultivariatePolicy

from ..trait.annotation import EstimateAnnotations, build_prefixed_annotations, extract_node_columns, sanitize_name
from .state import MultivariateState


class RegimeHistory(NamedTuple):
    labels: Sequence[int | str]
    """Hidden regimes are numbered from the slowest."""
    at_nodes: Floats
    changes: PhaseChanges
    prior_changes: Floats
    """NaN for painted regimes, which are assumed and so have no evidence."""


def get_regime_history(state: MultivariateState) -> RegimeHistory | None:
    """Return the regime history under the selected model, or None if it has no regimes."""
    tree, painting, posterior = state.inputs.source.to_flat_tree(), state.inputs.sample.painting, state.posterior
    if painting is not None and state.best.problem.hypothesis == PAINTED_REGIMES:
        at_nodes = np.eye(len(painting.names))[painting.node_regimes]
        painted_changes = count_painting_changes(painting, tree)
        return RegimeHistory(painting.names, at_nodes, painted_changes, np.full(len(tree), np.nan))
    hidden, changes, prior = posterior.regimes, posterior.changes, posterior.prior_changes
    if hidden is None or changes is None or prior is None or hidden.shape[1] == 1:
        return None
    return RegimeHistory(range(1, hidden.shape[1] + 1), hidden, changes, prior)


def _build_no_regimes_error(state: MultivariateState, description: str, painted_model: str) -> ModelError:
    verdict_clause = ", the model that the verdict names," if len(state.fits) > 1 else ""
    return ModelError(
        f"{state.name}{verdict_clause} has {description}. For hidden regimes fit model='HiddenRates', and for painted "
        f"ones give regimes= with model={painted_model!r}."
    )


def build_shift_table(state: MultivariateState) -> pd.DataFrame:
    if (regimes := get_regime_history(state)) is None:
        raise _build_no_regimes_error(state, "no regimes, and so no shifts", "OUM")
    branches = build_branch_table(state.inputs.source, state.inputs.source.to_flat_tree())
    return build_change_table(branches, regimes.changes, regimes.labels, regimes.prior_changes)


def build_rate_table(state: MultivariateState) -> pd.DataFrame:
    if state.posterior.multipliers is None:
        raise _build_no_regimes_error(state, "the same rates on every branch, those of rate_matrix", "BMS")
    branches = build_branch_table(state.inputs.source, state.inputs.source.to_flat_tree())
    return branches[["node", "age_top", "age_foot"]].assign(multiplier=state.posterior.multipliers).iloc[1:]


def _find_unbeaten_baseline(state: MultivariateState) -> str | None:
    """Return a one-regime model that the selected one does not clearly beat. BM is tried even if not a candidate."""
    fits = {name: fit for name, fit in state.fits.items() if fit.problem.hypothesis not in REGIME_HYPOTHESES}
    base_model = "BM" + NOISE * state.best.problem.has_noise
    if base_model not in fits:
        with suppress(QBDError):
            fits[base_model] = MultivariateFitter(state.inputs.sample).get_fit(base_model)
    policy, criterion = MultivariatePolicy(), state.ranking.criterion
    scores = {name: policy.compute_score(name, fit, criterion) for name, fit in fits.items()}
    best_score = policy.compute_score(state.name, state.best, criterion)
    unbeaten = [name for name in scores if not 2 * (best_score - scores[name]) >= MIN_AICC_DIFFERENCE]
    return max(unbeaten, key=scores.__getitem__, default=None)


def _describe_direction(source: int | None, target: int | None) -> str:
    if source is None or target is None:
        return ""
    return "slower to faster" if target > source else "faster to slower"


def compute_shift_evidence(state: MultivariateState) -> ShiftEvidence:
    """Compute the evidence for shifts under hidden regimes."""
    table = build_shift_table(state)
    directions = list(map(_describe_direction, table["from"], table["to"], strict=True))
    branches = table.assign(is_tip=state.inputs.sample.tree.is_tip[table.index], direction=directions)
    return build_shift_evidence(branches, _find_unbeaten_baseline(state))


def _find_exact_values(state: MultivariateState) -> Flags:
    """Return, by node and trait, whether the model treats the measurement as free of error."""
    sample = state.inputs.sample
    has_no_error = (sample.errors == 0) & (state.best.params.noise == 0) & (state.posterior.outliers is None)
    return ~np.isnan(sample.values) & has_no_error


def describe_adjustment(state: MultivariateState) -> str:
    """Return the note on adjusted ancestors, or "" if there are no predictors."""
    if (on := state.inputs.on) is None:
        return ""
    return (
        f"The ancestors' predictors ({on.text}) are unknown. So an ancestor is adjusted: it has the traits that its "
        "lineage would have at the mean predictors of the measured species, which are not the traits that it had. A "
        "species with predictors has its own traits. The intervals take the slopes as known."
    )


def build_ancestral_table(state: MultivariateState, transformed: bool = False) -> pd.DataFrame:
    """Build a table with a row for each node and trait, indexed by the node's preorder index."""
    validate_transformed_flag(transformed)
    inputs, sample, means = state.inputs, state.inputs.sample, state.compute_adjusted_means()
    nodes = build_node_table(inputs.source, sample.tree)
    if inputs.on is not None:
        nodes["adjusted"] = is_adjusted = np.asarray(np.isnan(inputs.on.predictors).any(axis=1))
        unadjusted_means = state.posterior.mean + state.compute_predictor_effects(inputs.on.predictors)
        means = np.where(is_adjusted[:, None], means, unadjusted_means)
    is_exact, regimes, tables = _find_exact_values(state), get_regime_history(state), []
    means = np.where(is_exact, sample.values, means)
    sds = np.where(is_exact, 0.0, np.sqrt(state.posterior.variance.clip(0.0)))
    for index, trait in enumerate(sample.traits):
        scale = np.asarray if transformed else inputs.get_transform(trait).inverse
        table = nodes.assign(trait=trait, measured=~np.isnan(sample.values[:, index]))
        table[list(STATISTICS)] = compute_normal_statistics(means[:, index], sds[:, index], scale)
        table.loc[is_exact[:, index], "mean"], table.loc[is_exact[:, index], "sd"] = table["median"], 0.0
        if regimes is not None:
            add_phase_columns(table, regimes.labels, regimes.at_nodes)
        tables.append(table)
    return attach_note(pd.concat(tables).sort_index(kind="stable"), describe_adjustment(state))


_SHARED_PREFIX = "traits"  # For annotations that belong to no single trait.
_REGIME_COLUMNS = ("phase", "phase_prob")


def _make_unique_keys(names: Iterable[str]) -> list[str]:
    """Return an annotation key for each name, numbering those that differ only in punctuation."""
    keys: list[str] = []
    for key in map(escape_key, names):
        candidates = chain([key], (f"{key}_{number}" for number in count(2)))
        keys.append(next(candidate for candidate in candidates if candidate not in keys))
    return keys


def _build_fit_annotations(state: MultivariateState) -> Annotations:
    fit = state.best
    return [
        ("model", sanitize_name(state.name)),
        ("log_likelihood", fit.log_likelihood),
        ("k", fit.k),
        ("aic", compute_information_criteria(fit.log_likelihood, fit.k, state.inputs.sample.value_count).aic),
        ("converged", fit.converged),
    ]


def build_annotation_estimates(state: MultivariateState, prefix: str | None) -> EstimateAnnotations:
    """Build the tree annotations. A viewer colors the tree by the first trait."""
    inputs, states, traits = state.inputs, build_ancestral_table(state), state.inputs.sample.traits
    keys = _make_unique_keys(trait if prefix is None else f"{prefix}_{trait}" for trait in traits)

    def build_group(key: str, on_tree: Annotations, columns: dict[str, list]) -> EstimateAnnotations:
        return build_prefixed_annotations(Records(name=key, annotations=traits), None, on_tree, columns)

    groups, shared = [], dict[str, list]()
    for trait, key in zip(traits, keys, strict=True):
        columns = extract_node_columns(states[states["trait"] == trait])
        shared = {name: columns.pop(name) for name in _REGIME_COLUMNS if name in columns}
        groups.append(build_group(key, [("transform", inputs.transforms[trait] or "none")], columns))
    on_nodes = [
        list(chain(*annotations)) for annotations in zip(*(group.node_annotations for group in groups), strict=True)
    ]
    if (multipliers := state.posterior.multipliers) is not None:
        shared["multiplier"] = [None, *(rate if np.isfinite(rate) else None for rate in multipliers[1:].tolist())]
    shared_group = build_group(_SHARED_PREFIX if prefix is None else str(prefix), _build_fit_annotations(state), shared)
    # `shared_group` has no node annotations if `shared` is empty.
    for annotations, shared_annotations in zip(on_nodes, shared_group.node_annotations, strict=False):
        annotations += [(name, value) for name, value in shared_annotations if value is not None]
    tree_annotations = [pair for group in (shared_group, *groups) for pair in group.tree_annotations]
    return EstimateAnnotations(groups[0].prefix, tree_annotations, on_nodes)
