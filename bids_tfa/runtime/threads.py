"""Threaded loops whose results do not depend on the number of threads.

The package spreads its own work over threads in a fixed order. BLAS would add its sums in an order
that depends on its threads, so it is kept to one.
"""

import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ContextDecorator
from functools import cache, lru_cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  NumPy's and SciPy's BLAS must be loaded before they are listed.
from threadpoolctl import ThreadpoolController

from bids_tfa.runtime.resources import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
_libraries = cache(ThreadpoolController)  # finding them takes longer than a small ISFC


def one_thread_in_every_pool() -> AbstractContextManager[Any]:
    """Limit OpenMP as well as BLAS. Pools are sought again only after further imports."""
    return _libraries_after(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _libraries_after(_n_modules: int) -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread(ContextDecorator):
    """The limit is the whole process's: the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if self.callers == 0:
                self.limit = _libraries().select(user_api="blas").limit(limits=1)
            self.callers += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.callers -= 1
            if self.callers == 0:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()  # a context manager, and a decorator


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> list[Result]:
    """Apply ``function`` on ``n_jobs`` threads, each with one BLAS thread, keeping the order."""
    threads = thread_count(n_jobs)
    with one_blas_thread:
        if threads == 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, items))


def stream_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Generator[Result, None, None]:
    """Yield ``function(item)`` in order, with only a few results waiting at any time.

    BLAS has one thread until the last is read, or the iterator is closed.
    """
    threads = thread_count(n_jobs)
    if threads == 1:
        with one_blas_thread:
            yield from map(function, items)
        return
    with one_blas_thread, ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
