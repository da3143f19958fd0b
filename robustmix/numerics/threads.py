"""Running things side by side: on this process's threads, or on joblib's workers."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # the GIL leaves no work for more

Item = TypeVar("Item")
Result = TypeVar("Result")

_is_worker = contextvars.ContextVar("is_worker", default=False)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS's threads, taken from it for as long as any fit in the process is running."""

    def __init__(self) -> None:
        self._lock, self._users, self._threads = threading.Lock(), 0, 1

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with self._lock:
            if not self._users:
                self._allowed = [(own, own.num_threads) for own in _blas().lib_controllers]
                counts = [count for _, count in self._allowed]
                self._threads = min(counts) if counts else os.cpu_count() or 1
                for library, _ in self._allowed:
                    library.set_num_threads(1)
            self._users += 1
        try:
            yield min(self._threads, _MOST_THREADS)
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    for library, count in self._allowed:
                        library.set_num_threads(count)


_blas_limit = _BlasLimit()


@contextmanager
def numerics() -> Iterator[int]:
    """Silence NumPy, and hold BLAS to one thread. Yield the number of threads that it had.

    Whatever limits BLAS thus limits the block loop, and no sum's order depends on the limit.
    """
    with np.errstate(all="ignore"), _blas_limit() as threads:
        yield threads


def on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order."""
    if len(items) < 2 or _is_worker.get():
        yield from map(function, items)
        return
    context = contextvars.copy_context()  # it holds NumPy's error state
    context.run(_is_worker.set, True)
    with _blas_limit() as threads, ThreadPoolExecutor(threads) as pool:
        run = pool.map if threads > 1 else map
        yield from run(lambda item: context.copy().run(function, item), items)


def on_workers(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield results in order, from the workers of the caller's ``joblib.parallel_config``.

    Work goes out in waves, so that a caller who stops early wastes little.
    """
    workers = 1 if _is_worker.get() else joblib.effective_n_jobs(None)
    if workers == 1:
        yield from map(function, items)
        return
    for first in range(0, len(items), workers):
        wave = items[first : first + workers]
        yield from joblib.Parallel()(joblib.delayed(portable(function))(item) for item in wave)


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a `Job` that any of joblib's backends can send, those that use plain pickle too."""
    return joblib.wrap_non_picklable_objects(Job(function), keep_wrapper=False)


class Job:
    """A function to be run in another process, which has its core to itself and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        token = _is_worker.set(True)
        try:
            with numerics():
                return self._function(*arguments)
        finally:
            _is_worker.reset(token)
