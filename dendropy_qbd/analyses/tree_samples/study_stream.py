"""Parallel application of a function to each tree of a sample, as the trees are read."""

from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain, islice
from typing import Protocol

from dendropy_qbd._utils.errors import QBDError, TreeError, warn
from dendropy_qbd._utils.input_types import Observed
from dendropy_qbd._utils.notes.note import FAILED, Note, pool_notes
from dendropy_qbd._utils.progress import ProgressMonitor, open_monitor
from dendropy_qbd._utils.workers import resolve_worker_count, run_tasks
from dendropy_qbd.data.preparation import require_variation
from dendropy_qbd.data.study import Study, StudyOptions, create_study, detach_study
from dendropy_qbd.data.tree_samples import NO_TREES_MESSAGE, PaintedTrees, warn_of_burn_in
from dendropy_qbd.io.text.names import normalize_name
from dendropy_qbd.selection.candidates import require_no_missing_taxa
from dendropy_qbd.selection.options import SearchOptions

from .clades import SharedNodes, TargetClades

type TaskFunction[T] = Callable[[Study, SharedNodes | None, ProgressMonitor], T]
type _Task = tuple[Study, SharedNodes | None] | QBDError

_TREES_PER_WORKER = 8  # Per batch. Only one batch of posteriors is in memory at a time.


class _Record(Protocol):
    @property
    def notes(self) -> Sequence[Note]: ...


def _run_task[T](task_function: TaskFunction[T], task: _Task, monitor: ProgressMonitor) -> T | QBDError:
    if isinstance(task, QBDError):
        return task
    try:
        return task_function(*task, monitor.create_child())
    except QBDError as error:
        return error.with_traceback(None)


def _get_observed_taxa(study: Study) -> dict[str, str]:
    """Return the labels of the tips that have data, keyed by their normalized form."""
    records, source = study.records, study.source
    labels = (source.display_labels[tip] for tip in source.tips if tip in records.values or tip in records.phases)
    return {normalize_name(label): label for label in labels if label}


def _check_same_taxa(studies: Iterator[Study | QBDError], start_index: int) -> Iterator[Study | QBDError]:
    reference: tuple[int, dict[str, str]] | None = None
    for index, study in enumerate(studies, start_index):
        if isinstance(study, Study):
            taxa = _get_observed_taxa(study)
            reference_index, expected = reference = reference or (index, taxa)
            require_no_missing_taxa([expected[key] for key in expected if key not in taxa], index, reference_index)
            require_no_missing_taxa([taxa[key] for key in taxa if key not in expected], reference_index, index)
        yield study


class StudyStream:
    """A stream with one study per tree. For an invalid tree, the error replaces both the study and the outcome."""

    def __init__(self, trees: PaintedTrees, trait: Observed, options: StudyOptions, *, suffix: str = "") -> None:
        self.trees = trees
        self.labels: list[str | None] = []
        self._tree_lengths: list[float] = []
        self._cached_tasks: list[_Task] | None = None
        self._studies = self._iter_studies(trait, options, suffix)

    def _iter_studies(self, trait: Observed, options: StudyOptions, suffix: str) -> Iterator[Study | QBDError]:
        for tree, get_regimes in self.trees:
            self.labels.append(getattr(tree, "label", None) or getattr(tree, "name", None))
            try:
                study = create_study(tree, trait, regimes=get_regimes(tree), **options).with_suffix(suffix)
                require_variation(study.records)
                self._tree_lengths.append(float(study.data.tree.length.sum()))
                yield study
            except QBDError as error:
                yield error.with_traceback(None)  # Its frames would keep the tree alive.

    def require_same_taxa(self) -> None:
        """Make the stream raise at the first tree whose tips with data differ from those of the earlier trees."""
        self._studies = _check_same_taxa(self._studies, self.trees.skipped)

    def cache_tasks(self) -> None:
        """Keep the arrays of each tree that is read, without the tree, so that `run` can be called again."""
        self._cached_tasks = []

    def _iter_tasks(self, clades: TargetClades | None) -> Iterator[_Task]:
        yield from self._cached_tasks or ()
        for study in self._studies:
            task: _Task = (
                study
                if isinstance(study, QBDError)
                else (detach_study(study), clades.find_shared_nodes(study.source) if clades else None)
            )
            if self._cached_tasks is not None:
                self._cached_tasks.append(task)
            yield task

    def get_first_study(self) -> Study:
        """Return the study of the first valid tree, without consuming it from the stream."""
        errors: list[QBDError] = []
        for study in self._studies:
            if isinstance(study, Study):
                self._studies = chain(errors, [study], self._studies)
                return study
            errors.append(study)
        raise errors[0] if errors else TreeError(NO_TREES_MESSAGE)

    def run[T](
        self, task_function: TaskFunction[T], search: SearchOptions, clades: TargetClades | None = None
    ) -> Generator[T | QBDError]:
        """Yield the outcome of `task_function` on each tree. With `clades`, it also receives the shared nodes."""
        remaining_batch_size = _TREES_PER_WORKER * resolve_worker_count(search.n_jobs) - 1 if clades else None
        with open_monitor("Trees", "tree", search.progress) as monitor:
            monitor.add_steps(self.trees.count)
            tasks = ((task_function, task, monitor) for task in self._iter_tasks(clades))
            for first_task in tasks:
                batch = chain([first_task], islice(tasks, remaining_batch_size))
                yield from run_tasks(_run_task, batch, search.n_jobs, monitor, "processes")

    def check_outcomes(self, outcomes: Sequence[object]) -> None:
        """Raise if all `outcomes` are errors. Otherwise warn about failed trees and a likely burn-in."""
        indexed = enumerate(outcomes, self.trees.skipped)
        failures = [(index, outcome) for index, outcome in indexed if isinstance(outcome, QBDError)]
        if len(failures) == len(outcomes):
            raise failures[0][1] if failures else TreeError(NO_TREES_MESSAGE)
        if failures:
            index, error = failures[0]
            warn(f"{len(failures)} of {len(outcomes)} trees failed. The first is tree {index}: {error}")
        warn_of_burn_in(self._tree_lengths)

    def pool_notes(self, outcomes: Sequence[_Record | QBDError]) -> tuple[Note, ...]:
        notes = (
            [FAILED(error=str(outcome))] if isinstance(outcome, QBDError) else outcome.notes for outcome in outcomes
        )
        return pool_notes(notes, f"{self.trees.unit}s")
