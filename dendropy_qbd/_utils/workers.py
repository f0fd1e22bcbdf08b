"""Parallel work in threads or through joblib, and seeds that make it repeatable."""

import random
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from functools import cache, partial
from numbers import Integral

import numpy as np
lazy import joblib
lazy from threadpoolctl import ThreadpoolController

from .cancellation import map_in_threads
from .errors import ModelError
from .input_types import Seed
from .progress import ProgressMonitor

_SEED_BITS = 48  # Few enough that a seed survives being read as a float.


def validate_count(value: object, name: str) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"{name} must be an integer of at least 1, not {value!r}.")
    return int(value)


def resolve_seed(rng: Seed | None, default: int | None = None) -> int:
    """Return an integer seed from a seed or a generator; if `rng` is None, `default` or else a random seed."""
    if rng is None:
        return random.SystemRandom().getrandbits(_SEED_BITS) if default is None else default
    if isinstance(rng, np.random.Generator | np.random.RandomState | random.Random):
        return int(rng.random() * 2**_SEED_BITS)
    if not isinstance(rng, Integral) or int(rng) < 0:
        raise ModelError(f"rng is {rng!r}. Give an integer of 0 or more, or a NumPy or Python generator.")
    return int(rng)


def resolve_worker_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs` as joblib does, but default to every core unless a `parallel_config` sets it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise ModelError(f"n_jobs is {n_jobs!r}. Give a number of workers, or -1 for every core.")
    _, configured = joblib.parallel.get_active_backend()
    return int(joblib.effective_n_jobs(n_jobs or configured or -1))


def get_max_threads(n_jobs: int | None) -> int:
    return min(resolve_worker_count(n_jobs), _count_cores())


def get_thread_count(n_jobs: int | None = None) -> int:
    """Return how many threads one likelihood may use now."""
    return count_free_threads(get_max_threads(n_jobs))


@cache
def _count_cores() -> int:
    return int(joblib.cpu_count())


class _BlasThreadLimit:
    """Limits BLAS to one thread, as more would contend with ours and change the rounding. It is reference-counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.optimize  # noqa: F401  It loads a BLAS of its own, which the controller must see.

                self._controller = ThreadpoolController()
            if not self._users:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


one_blas_thread = _BlasThreadLimit()


class OnceCache[T]:
    """Computes each key's result or exception once. A thread waits for a key that another thread is computing."""

    def __init__(self) -> None:
        self._futures: dict[Hashable, Future[T]] = {}
        self._lock = threading.Lock()

    def get_or_compute(self, key: Hashable, compute: Callable[[], T]) -> T:
        new_future = Future[T]()
        with self._lock:
            future = self._futures.setdefault(key, new_future)
        if future is new_future:
            try:
                future.set_result(compute())
            except BaseException as error:  # Includes KeyboardInterrupt, or waiting threads would block forever.
                future.set_exception(error)
        return future.result()


class _ThreadBudget:
    """The threads of one pool. Once its items run out, the running tasks share the idle threads' cores."""

    def __init__(self, threads: int, items: int) -> None:
        self._threads, self._unfinished = threads, items
        self._lock = threading.Lock()

    @property
    def threads_per_task(self) -> int:
        return max(1, self._threads // self._unfinished)

    def run_task[S, T](self, function: Callable[[S], T], item: S) -> T:
        _THREAD_BUDGET.set(self)
        try:
            return function(item)
        finally:
            with self._lock:
                self._unfinished -= 1


_THREAD_BUDGET: ContextVar[_ThreadBudget | None] = ContextVar("thread_budget", default=None)


def count_free_threads(max_threads: int) -> int:
    """Return how many of `max_threads` may start now. More than the idle cores would only contend for the GIL."""
    budget = _THREAD_BUDGET.get()
    return max_threads if budget is None else min(max_threads, budget.threads_per_task)


def map_parallel[S, T](function: Callable[[S], T], items: Sequence[S], threads: int) -> list[T]:
    """Map short GIL-releasing work over `items` in threads, started in order. joblib's overhead would exceed it."""
    threads = count_free_threads(threads)
    if min(threads, len(items)) < 2:
        return [function(item) for item in items]
    return map_in_threads(partial(_ThreadBudget(threads, len(items)).run_task, function), items, threads)


def _call_with_blas_limit[T](function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    with one_blas_thread:
        return function(*arguments)


def run_tasks[T](
    function: Callable[..., T],
    tasks: Iterable[tuple[object, ...]],
    n_jobs: int | None,
    monitor: ProgressMonitor,
    prefer: str,
) -> list[T]:
    """Call the function with each tuple of arguments. `prefer` is "threads" or "processes"."""
    workers = resolve_worker_count(n_jobs)
    if isinstance(tasks, list):
        monitor.add_steps(len(tasks))
        workers = min(workers, max(1, len(tasks)))
    backend, _ = joblib.parallel.get_active_backend()
    supports_generator = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(workers, prefer=prefer, return_as="generator" if supports_generator else "list")
    results = []
    for result in parallel(joblib.delayed(_call_with_blas_limit)(function, task) for task in tasks):
        results.append(result)
        monitor.report_progress(1)
    return results
