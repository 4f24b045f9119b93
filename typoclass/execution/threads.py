"""The driver's own threads, and BLAS held to one, so that sums round alike everywhere."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from threading import Lock
from typing import Any, TypeVar

import dask.config
import scipy.linalg  # noqa: F401 (it brings a second BLAS, which the limit must cover)
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

#: Fewer rows than this do not repay a hand-over to another thread.
SHORTEST_SPAN = 12_000
MOST_SPANS = 16


def thread_count(workers: int | None) -> int:
    return int(workers or dask.config.get("num_workers", None) or CPU_COUNT)


def spans(n_rows: int) -> list[slice]:
    """Cut rows into even parts for threads. So that results agree, the rows alone decide how.

    Each part has its cost under Python's lock, so four times the rows make only twice the parts.
    """
    count = min(1 << ((n_rows // SHORTEST_SPAN).bit_length() // 2), MOST_SPANS)
    return [slice(*ends) for ends in pairwise(n_rows * i // count for i in range(count + 1))]


def on_threads(tasks: Sequence[Callable[[], T]], workers: int | None) -> list[T]:
    """Return the result of each task. The calling thread works too, since waking one is slow."""
    if len(tasks) == 1:
        return [tasks[0]()]
    waiting, results = deque(enumerate(tasks)), dict[int, T]()

    def work() -> None:
        try:
            while (taken := _next(waiting)) is not None:
                results[taken[0]] = taken[1]()
        finally:
            waiting.clear()  # after an error, the others start nothing new

    threads = thread_count(workers)
    with submitting(threads) as submit:
        helpers = [submit(work) for _ in range(min(threads, len(tasks)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[i] for i in range(len(tasks))]


def _next(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextmanager
def submitting(threads: int) -> Iterator[Callable[..., Future[Any]]]:
    """Give an executor's `submit`. After an error, none of its calls is left running."""
    futures: list[Future[Any]] = []

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        # Listed before it can start, so that an interrupt cannot make us lose sight of it.
        futures.append(Future())
        _pool(threads).submit(copy_context().run, _fulfil, futures[-1], function, *arguments)
        return futures[-1]

    try:
        yield submit
    except BaseException:
        wait([future for future in reversed(futures) if not future.cancel()])
        raise


def _fulfil(future: Future[T], function: Callable[..., T], *arguments: Any) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="typoclass")


if hasattr(os, "register_at_fork"):
    # A forked process has the pools but not their threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


_lock = Lock()
_running = 0
_process_limit = ExitStack()


@cache
def _blas_thread(pid: int) -> ThreadPoolExecutor:
    """OpenBLAS's limit is the whole process's, and only the thread that set it may lift it."""
    return ThreadPoolExecutor(1, thread_name_prefix="typoclass-blas")


def on_one_thread(task: Callable[[], T]) -> T:
    """Run a task. The last one to end gives the worker its own setting back."""
    global _running
    with _lock:
        if not _running:
            _blas_thread(os.getpid()).submit(
                lambda: _process_limit.enter_context(one_thread())
            ).result()
        _running += 1
    try:
        with one_thread():  # for the libraries that have a limit for each thread
            return task()
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _blas_thread(os.getpid()).submit(_process_limit.close).result()


def one_thread() -> Any:
    """Return a context in which the limit holds."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
