"""Cooperative cancellation, by which SIGINT stops worker threads and compiled kernels.

Python raises `KeyboardInterrupt` only in the main thread, and only between kernel calls. So a long computation is
split into calls of bounded work by `split_work`, or runs in `map_in_threads` and polls its cancellation flag.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar

import numpy as np

from .arrays import Floats

MAX_OPERATIONS_PER_CALL = 2e8
"""Scalar operations in one kernel call, which take well under a second."""

_POLL_INTERVAL_SECONDS = 0.05
_NEVER_SET = np.zeros(1)
_FLAG: ContextVar[Floats] = ContextVar("cancellation_flag", default=_NEVER_SET)


class Cancelled(BaseException):
    """Raised in a worker thread whose caller no longer waits for its result."""


def get_cancellation_flag() -> Floats:
    """Return this thread's flag: a one-element array, which kernels can read, and which is 1 after cancellation."""
    return _FLAG.get()


def raise_if_cancelled() -> None:
    if _FLAG.get()[0]:
        raise Cancelled


def split_work(item_count: int, operations_per_item: float, *, reverse: bool = False) -> Iterator[slice]:
    """Yield slices of `MAX_OPERATIONS_PER_CALL` operations or of one item, and check for cancellation before each."""
    chunk_size = max(1, int(MAX_OPERATIONS_PER_CALL / max(operations_per_item, 1)))
    for start in range(0, item_count, chunk_size)[:: -1 if reverse else 1]:
        raise_if_cancelled()
        yield slice(start, min(start + chunk_size, item_count))


def map_in_threads[S, T](function: Callable[[S], T], items: Iterable[S], thread_count: int) -> list[T]:
    """Apply `function` to `items` in a new thread pool. An exception or a cancellation here cancels the workers."""
    flag, results = np.zeros(1), []
    pool = ThreadPoolExecutor(thread_count, initializer=_FLAG.set, initargs=(flag,))
    try:
        for future in [pool.submit(function, item) for item in items]:
            raise_if_cancelled()
            while not wait([future], _POLL_INTERVAL_SECONDS).done:
                raise_if_cancelled()
            results.append(future.result())
    except BaseException:
        flag[0] = 1.0
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results
