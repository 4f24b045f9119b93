"""Hold BLAS to one thread, so that sums round alike everywhere and the cores are left to Dask."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (it brings a second BLAS, which the limit must cover)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_lock = Lock()
_running = 0
_process_limit = ExitStack()


@cache
def _keeper(pid: int) -> ThreadPoolExecutor:
    """OpenBLAS's limit is the whole process's, and only the thread that set it may lift it."""
    return ThreadPoolExecutor(1, thread_name_prefix="typoclass-blas")


def on_one_thread(task: Callable[[], T]) -> T:
    """Run a task. The last one to end gives the worker its own setting back."""
    global _running
    with _lock:
        if not _running:
            _keeper(os.getpid()).submit(lambda: _process_limit.enter_context(one_thread())).result()
        _running += 1
    try:
        with one_thread():  # for the libraries that have a limit for each thread
            return task()
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _keeper(os.getpid()).submit(_process_limit.close).result()


def one_thread() -> Any:
    """Return a context in which the limit holds."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
