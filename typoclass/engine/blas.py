"""Hold a worker's BLAS to one thread, so that its sums round as the driver's do."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from threading import Lock
from typing import Any, TypeVar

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
            _keeper(os.getpid()).submit(lambda: _process_limit.enter_context(_limit())).result()
        _running += 1
    try:
        with _limit():  # for the libraries that have a limit for each thread
            return task()
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _keeper(os.getpid()).submit(_process_limit.close).result()


def _limit() -> Any:
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
