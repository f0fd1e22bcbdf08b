"""Concurrent fitting of the candidate models of any analysis."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from dendropy_qbd._utils.errors import ModelError, QBDError, format_choices, warn
from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd._utils.workers import get_thread_count, map_parallel, one_blas_thread
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.factory import build_full_tree_problem, create_problem
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.search.transformed_objective import MAX_PARALLEL_SIZE

from .candidates import Candidate
from .options import SearchOptions


class Outcomes[F](NamedTuple):
    """The fit or the error of each model, in the order of the candidates."""

    fits: dict[str, F]
    failures: dict[str, QBDError]

    def require_fit(self) -> None:
        """Raise the first error if every model failed."""
        if not self.fits:
            raise next(iter(self.failures.values()))


def _capture_error[T](function: Callable[[], T]) -> T | QBDError:
    try:
        return function()
    except QBDError as error:
        return error
    except Exception as error:  # A user-defined model may raise any exception.
        return ModelError(f"{type(error).__name__}: {error}")


def fit_each[F](
    fit_model: Callable[[str], F],
    names: Collection[str],
    schedule_key: Callable[[str], tuple[int, ...]],
    thread_count: int,
    monitor: ProgressMonitor,
) -> Outcomes[F]:
    """Fit `names` in threads, started in the order of `schedule_key`. If a model fails, the others continue."""

    def run_step(name: str) -> F | QBDError:
        with monitor.run_step(name):
            return _capture_error(partial(fit_model, name))

    order = sorted(names, key=schedule_key)
    with one_blas_thread:  # Set in this thread, because threadpoolctl may ignore a call from a worker.
        outcomes = dict(zip(order, map_parallel(run_step, order, thread_count), strict=True))
    return Outcomes(
        {name: fit for name in names if not isinstance(fit := outcomes[name], QBDError)},
        {name: error for name in names if isinstance(error := outcomes[name], QBDError)},
    )


def warn_of_failures(failures: Mapping[str, object], prefix: str = "") -> None:
    for name, reason in failures.items():
        warn(f"{prefix}{name} could not be fitted: {reason}")


def _get_accepted_names(problem: Problem) -> set[str]:
    return {*problem.names, *problem.aliases}


class CandidateBatch:
    """Several models on one study. `problems` has those that apply to its data."""

    def __init__(self, study: Study, candidates: Mapping[str, Candidate]) -> None:
        studies = {candidate.suffix: study.with_suffix(candidate.suffix) for candidate in candidates.values()}
        self._studies = {name: studies[candidate.suffix] for name, candidate in candidates.items()}
        # Models on a grid use the full tree, so the Gaussian models beside them must too.
        build_problem = create_problem if study.options.exact else build_full_tree_problem
        self._outcomes = {
            name: _capture_error(partial(build_problem, self._studies[name], candidate.model))
            for name, candidate in candidates.items()
        }

    @property
    def problems(self) -> dict[str, Problem]:
        return {name: problem for name, problem in self._outcomes.items() if isinstance(problem, Problem)}

    def remove_model(self, name: str) -> None:
        del self._outcomes[name]

    def require_known_parameters(self, parameters: Iterable[str]) -> None:
        known = set[str]().union(*map(_get_accepted_names, self.problems.values()))
        if known and (unknown := sorted(set(parameters) - known)):
            raise ModelError(f"No model has the parameter {unknown[0]!r}. {format_choices(unknown[0], sorted(known))}")

    def _get_schedule_key(self, name: str) -> tuple[int, ...]:
        """Return a sort key that puts expensive problems first, so that no thread ends with a long fit.

        A model with noise comes after its base model, whose fit it waits for.
        """
        if isinstance(problem := self._outcomes[name], QBDError):
            return ()
        is_expensive = problem.infers_regimes or problem.is_driven
        return not is_expensive, problem.data.estimates_error, -len(problem.parameters)

    def run(
        self, search: SearchOptions, fitter: Fitter, monitor: ProgressMonitor, *, with_notes: bool = False
    ) -> Outcomes[Fit]:
        """Fit every model, with those entries of `search.fixed` that it accepts."""
        settings = {}
        for name, problem in self.problems.items():
            accepted = _get_accepted_names(problem)
            fixed = {key: value for key, value in dict(search.fixed or {}).items() if key in accepted}
            settings[name] = search.to_settings(problem, fixed)

        def fit_model(name: str) -> Fit:
            if isinstance(problem := self._outcomes[name], QBDError):
                raise problem
            fit = Fit(self._studies[name], problem, settings[name], fitter.fit(problem, settings[name]))
            if with_notes:
                _ = fit.notes  # Some need extra likelihood evaluations, so compute them in the worker thread.
            return fit

        is_large = any(problem.array_size > MAX_PARALLEL_SIZE for problem in self.problems.values())
        thread_count = 1 if is_large else get_thread_count(search.n_jobs)
        return fit_each(fit_model, self._outcomes, self._get_schedule_key, thread_count, monitor)
