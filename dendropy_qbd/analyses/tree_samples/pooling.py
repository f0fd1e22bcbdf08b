"""Incremental pooling of the fits to a stream of trees: their table, and their ancestors on a target tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import QBDError, TreeError, format_items, warn
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.study import Study
from dendropy_qbd.data.tree_samples import find_most_credible_tree
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.posterior_mixture import Component, Mixture, build_component
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.optimize.optimum import compute_information_criteria

from .clades import SharedNodes, TargetClades
from .result import SampleMetadata, TreeSample
from .study_stream import StudyStream

MCC = "mcc"
_RARE_CLADE_FRACTION = 0.1  # A fraction of the trees.
_WEIGHT_DIGITS = 3  # The model weights of one tree sum to 1 only approximately.


class TreeFit(NamedTuple):
    """The retained fields of a fit to one tree."""

    model: str
    params: dict[str, float]
    cells: dict[str, object]
    notes: tuple[Note, ...]


def build_tree_fit(fit: Fit) -> TreeFit:
    root_mean, root_sd, *_ = fit.marginals.compute_statistics(fit.study.transform.inverse)[0]
    criteria = compute_information_criteria(fit.optimum.log_likelihood, fit.k, fit.n)
    cells = {
        "root_mean": root_mean,
        "root_sd": root_sd,
        "log_likelihood": fit.optimum.log_likelihood,
        "k": fit.k,
        "n": fit.n,
        "aic": criteria.aic,
        "aicc": criteria.aicc,
        "converged": fit.optimum.converged,
        "note": " ".join(fit.all_notes),
    }
    return TreeFit(fit.problem.name, fit.params, cells, fit.all_notes)


def build_tree_table(outcomes: Sequence[TreeFit | QBDError], stream: StudyStream) -> pd.DataFrame:
    """Build one row per tree, parameters first. The columns are a union, because maps can differ in regimes."""
    fits = [fit for fit in outcomes if isinstance(fit, TreeFit)]
    columns = [*dict.fromkeys(name for fit in fits for name in fit.params), *fits[0].cells]
    rows = [
        fit.params | fit.cells if isinstance(fit, TreeFit) else {"converged": False, "note": str(fit)}
        for fit in outcomes
    ]
    table = pd.DataFrame(rows, columns=columns).rename_axis("tree")
    table.index += stream.trees.skipped
    table.insert(0, "label", stream.labels)
    return table


class PoolContribution(NamedTuple):
    """The contribution of one fit to a `Pool`."""

    fit: TreeFit
    posteriors: Component
    nodes: Ints
    """The target's node index for each of `posteriors`."""


def build_contribution(fit: Fit, shared_nodes: SharedNodes | None) -> PoolContribution:
    assert shared_nodes is not None
    posteriors = build_component(fit).select_nodes(shared_nodes.tree_indices)
    return PoolContribution(build_tree_fit(fit), posteriors, shared_nodes.target_indices)


def _validate_target(target: Tree) -> SourceTree:
    """Validate `target` before fitting, because an invalid tree could not be annotated or written afterwards."""
    try:
        source = wrap_tree(target)
        source.to_flat_tree()
    except TreeError as error:
        raise TreeError(f"The target cannot be used. {error}") from error
    return source


def _resolve_target(target: Tree | str | None, stream: StudyStream) -> SourceTree | None:
    if not isinstance(target, str):
        return None if target is None else _validate_target(target)
    if target.casefold() != MCC:
        raise TreeError(f"target is {target!r}. Give a tree, as from read_tree, or {MCC!r}.")
    trees = stream.trees.load_remaining()
    return _validate_target(find_most_credible_tree(trees)) if trees else None


def _warn_of_rare_clades(target: SourceTree, mixture: Mixture) -> None:
    weights = mixture.weight.round(_WEIGHT_DIGITS)
    counts, tree_count = np.delete(weights, [0, *target.tips]), weights[0]
    rare_count = int((counts <= max(1, _RARE_CLADE_FRACTION * tree_count)).sum())
    if tree_count >= 1 / (2 * _RARE_CLADE_FRACTION) and rare_count > len(counts) / 2:
        warn(
            f"{rare_count} of the target's {len(counts)} clades are rare in the sample, so their estimates rest on "
            "few trees or none. Give target='mcc' (--target mcc), and leave out any burn-in with burnin= (--burnin)."
        )


def _check_tips(target: SourceTree, mixture: Mixture) -> None:
    missing = [target.display_labels[tip] for tip in target.tips if not mixture.weight[tip]]
    if len(missing) == len(target.tips):
        raise TreeError(
            f"No tree has any of the target's tips, {format_items(missing)}. Give a target with the same names."
        )
    if missing:
        warn(
            f"No tree has the target's tip(s) {format_items(missing)}, so the clades that hold them have no estimates."
        )


class PoolingTarget:
    """The tree on whose clades the ancestors of a stream are pooled."""

    def __init__(self, target: Tree | str | None, stream: StudyStream) -> None:
        user_target = _resolve_target(target, stream)
        self.stream = stream
        self.first_study: Study = stream.get_first_study()
        self.clades = TargetClades(user_target or self.first_study.source)
        self.source = self.clades.source

    def create_mixture(self, study: Study) -> Mixture:
        return Mixture(len(self.source.nodes), study.options.transform)

    def check_coverage(self, mixture: Mixture) -> None:
        """Check that the sample covers the target's tips and clades, after all trees were added to `mixture`."""
        _check_tips(self.source, mixture)
        _warn_of_rare_clades(self.source, mixture)


class Pool:
    """The fits of one model, in the order of the trees."""

    def __init__(self, target: PoolingTarget, first_study: Study) -> None:
        """`first_study` is on the scale of the model."""
        self._target, self._first_study = target, first_study
        self.outcomes: list[TreeFit | QBDError] = []
        self.mixture = target.create_mixture(first_study)

    @property
    def fits(self) -> list[TreeFit]:
        return [fit for fit in self.outcomes if isinstance(fit, TreeFit)]

    def add_contribution(self, contribution: PoolContribution | QBDError) -> None:
        if isinstance(contribution, QBDError):
            self.outcomes.append(contribution)
        else:
            self.outcomes.append(contribution.fit)
            self.mixture.add_component(contribution.posteriors, contribution.nodes)

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._target.stream.pool_notes(self.outcomes)

    def build_sample(self) -> TreeSample:
        target, stream = self._target, self._target.stream
        metadata = SampleMetadata(self.fits[0].model, self._first_study, target.source, stream.trees.unit)
        return TreeSample(build_tree_table(self.outcomes, stream), metadata, self.mixture, self.notes)
