"""Model comparison over a stream of trees or maps, with the results accumulated incrementally."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from dendropy_qbd._utils.errors import ModelError, QBDError, warn
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.posterior_mixture import Mixture, exponentiate_component
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.reporting.result import OutputOptions, Purpose
from dendropy_qbd.reporting.sections import Section
from dendropy_qbd.selection.baselines import Baseline, create_log_study
from dendropy_qbd.selection.options import SearchOptions
from dendropy_qbd.selection.verdict import Finding, combine_verdicts

from ..tree_samples.clades import SharedNodes
from ..tree_samples.pooling import Pool, PoolContribution, PoolingTarget, build_contribution
from ..tree_samples.result import TreeSample, build_pooled_states, get_sample_metadata
from ..tree_samples.study_stream import StudyStream
from . import report
from .result import NEGLIGIBLE_WEIGHT, Comparison, TreeComparison, get_table_notes


class _ComparisonRecord(NamedTuple):
    """The retained fields of one tree's comparison."""

    table: pd.DataFrame
    finding: Finding
    notes: tuple[Note, ...]
    baselines: tuple[Baseline, ...]


class SampleResults(NamedTuple):
    records: dict[int, _ComparisonRecord]
    """By tree index."""
    notes: Sequence[Note]
    notes_by_model: Mapping[str, Sequence[Note]]
    samples: dict[str, TreeSample]
    averaged_mixture: Mixture
    first_study: Study


def _concatenate_tables(records: Mapping[int, _ComparisonRecord]) -> pd.DataFrame:
    table = pd.concat({tree_index: record.table for tree_index, record in records.items()}, names=["tree"])
    is_reported = [records[tree_index].finding.verdict.model == name for tree_index, name in table.index]
    table.insert(list(table.columns).index("weight") + 1, "reported", is_reported)
    return table


def _average_tables(by_tree: pd.DataFrame, notes: Mapping[str, Sequence[Note]], tree_count: int) -> pd.DataFrame:
    """Average `by_tree` per model. A model has weight 0 on a tree where it failed, so the weights sum to 1."""
    groups = by_tree.groupby("model", sort=False)
    table = groups[["k", "log_likelihood", "aic", "aicc", "delta"]].mean()
    if (table["k"] % 1 == 0).all():
        table["k"] = table["k"].astype(int)
    table["weight"] = groups["weight"].sum(min_count=1) / tree_count
    table["share"] = groups["reported"].sum() / tree_count
    table["converged"] = groups["converged"].all()
    table["note"] = [" ".join(notes[name]) for name in table.index]
    return table.sort_values("weight", ascending=False, kind="stable")


class SampleComparison(Comparison[SampleResults]):
    """The `Comparison` of many trees or maps. `comparison[name]` is one model's `TreeSample`.

    Attributes
    ----------
    table : pandas.DataFrame
        The means over the trees, by `weight`, with the `share` of them on which the model is the one to report.
        `converged` is whether it did on all.
    by_tree : pandas.DataFrame
        Each tree's own table, by tree and model, with whether the model is the one `reported`.
    verdict : Verdict
        How far the finding depends on the tree. Its `weights` are means.
    best : TreeSample
        The first model.
    """

    def __init__(self, results: SampleResults) -> None:
        metadata = get_sample_metadata(next(iter(results.samples.values())))
        self._metadata = metadata._replace(first_study=results.first_study)
        self.by_tree = _concatenate_tables(results.records)
        table = _average_tables(self.by_tree, results.notes_by_model, len(results.records))
        criterion = "aicc" if self.by_tree["aicc"].count() == self.by_tree["aic"].count() else "aic"
        findings = {tree_index: record.finding for tree_index, record in results.records.items()}
        super().__init__(results, results.samples, table, criterion, combine_verdicts(findings, metadata.unit))

    def _collect_notes(self) -> tuple[Note, ...]:
        return tuple(self._state.notes)

    def _average_states(self, transformed: bool) -> pd.DataFrame:
        mixture = self._state.averaged_mixture
        states = build_pooled_states(self._metadata.target, mixture, transformed)
        return states.assign(support=mixture.weight / len(self._state.records))

    def _get_source(self) -> SourceTree:
        return self._metadata.target

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return report.list_sample_summary_sections(self, self._metadata, options)
            case "report":
                return report.list_sample_report_sections(self)
            case "files":
                return [Section(list(report.list_sample_output_files(self)))]

    def _get_saved_result(self) -> None:
        return None


type CompareFunction = Callable[[Study, SearchOptions, ProgressMonitor, Collection[Baseline]], TreeComparison]
_MODEL_ABSENT_MESSAGE = "It is not among the candidates on this tree."


def _run_comparison(
    compare: CompareFunction,
    search: SearchOptions,
    baselines: Collection[Baseline],
    study: Study,
    shared_nodes: SharedNodes | None,
    monitor: ProgressMonitor,
) -> tuple[_ComparisonRecord, dict[str, PoolContribution | QBDError]]:
    comparison = compare(study, search, monitor, baselines)
    contributions: dict[str, PoolContribution | QBDError] = {
        name: build_contribution(get_fit(comparison[name]), shared_nodes) if name in comparison else ModelError(note)
        for name, note in zip(comparison.table.index, comparison.table["note"], strict=True)
    }
    finding = Finding(comparison.verdict, get_fit(comparison[comparison.verdict.model]).hypothesis.description)
    record = _ComparisonRecord(comparison.table, finding, get_table_notes(comparison), get_state(comparison).baselines)
    return record, contributions


class _ComparisonAccumulator:
    def __init__(self, target: PoolingTarget, baselines: Collection[Baseline]) -> None:
        self._target = target
        self._log_model_names = {baseline.name for baseline in baselines if baseline.is_log_scale}
        self.outcomes: list[_ComparisonRecord | QBDError] = []
        self.averaged_mixture = target.create_mixture(target.first_study)
        self._pools: dict[str, Pool] = {}

    def _ensure_pool(self, name: str) -> Pool:
        """Return the pool of model `name`, created on first use because the default models can differ by tree."""
        if name not in self._pools:
            study = self._target.first_study
            if name in self._log_model_names:
                study = create_log_study(study)
            pool = self._pools[name] = Pool(self._target, study)
            for earlier in self.outcomes:
                pool.add_contribution(earlier if isinstance(earlier, QBDError) else ModelError(_MODEL_ABSENT_MESSAGE))
        return self._pools[name]

    def add_failure(self, error: QBDError) -> None:
        for pool in self._pools.values():
            pool.add_contribution(error)
        self.outcomes.append(error)

    def add_comparison(self, record: _ComparisonRecord, contributions: dict[str, PoolContribution | QBDError]) -> None:
        for name in dict.fromkeys([*self._pools, *contributions]):
            contribution = contributions.get(name, ModelError(_MODEL_ABSENT_MESSAGE))
            self._ensure_pool(name).add_contribution(contribution)
            if isinstance(contribution, QBDError):
                continue
            if (weight := float(record.table["weight"][name])) > NEGLIGIBLE_WEIGHT:
                posteriors = contribution.posteriors
                if name in self._log_model_names:
                    posteriors = exponentiate_component(posteriors)
                self.averaged_mixture.add_component(posteriors._replace(phases={}), contribution.nodes, weight)
        self.outcomes.append(record)

    def build_comparison(self, sample_notes: Sequence[Note]) -> SampleComparison:
        trees = self._target.stream.trees
        outcomes = enumerate(self.outcomes, trees.skipped)
        records = {index: outcome for index, outcome in outcomes if isinstance(outcome, _ComparisonRecord)}
        samples = {name: pool.build_sample() for name, pool in self._pools.items() if pool.fits}
        for name, pool in self._pools.items():
            model_outcomes = (pool.outcomes[index - trees.skipped] for index in records)
            if failures := [outcome for outcome in model_outcomes if isinstance(outcome, QBDError)]:
                warn(f"{name} could not be fitted on {len(failures)} of {len(records)} {trees.unit}s: {failures[0]}")
        notes = [*sample_notes, *self._target.stream.pool_notes(self.outcomes)]
        notes_by_model = {name: pool.notes for name, pool in self._pools.items()}
        return SampleComparison(
            SampleResults(records, notes, notes_by_model, samples, self.averaged_mixture, self._target.first_study)
        )


def _gather_comparisons(
    target: PoolingTarget, compare: CompareFunction, search: SearchOptions
) -> _ComparisonAccumulator:
    """Compare on every tree.

    If a tree adds a baseline, restart with it on all trees, so that the means are comparable.
    """
    baselines: list[Baseline] = []
    while True:
        accumulator = _ComparisonAccumulator(target, baselines)
        task_function = partial(_run_comparison, compare, replace(search, n_jobs=1), tuple(baselines))
        with closing(target.stream.run(task_function, search, target.clades)) as outcomes:
            for outcome in outcomes:
                if isinstance(outcome, QBDError):
                    accumulator.add_failure(outcome)
                elif added := [baseline for baseline in outcome[0].baselines if baseline not in baselines]:
                    baselines += added
                    break
                else:
                    accumulator.add_comparison(*outcome)
            else:
                return accumulator


def compare_sample(
    stream: StudyStream,
    compare: CompareFunction,
    search: SearchOptions,
    target: Tree | str | None,
    notes: Sequence[Note],
) -> SampleComparison:
    """Compare on each tree of `stream`. `notes` are those on the sample as a whole."""
    stream.require_same_taxa()
    stream.cache_tasks()
    pooling_target = PoolingTarget(target, stream)
    accumulator = _gather_comparisons(pooling_target, compare, search)
    stream.check_outcomes(accumulator.outcomes)
    pooling_target.check_coverage(accumulator.averaged_mixture)
    return accumulator.build_comparison(notes)
