"""Hold a worker's BLAS to one thread, so that its sums round as the driver's do."""

from collections.abc import Callable
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_lock = Lock()
# One for each running task. The first remembers the worker's own setting.
_limits: list[Any] = []


def on_one_thread(task: Callable[[], T]) -> T:
    """Run a task. The limit is the whole process's, so only the last task to end lifts it."""
    with _lock:
        _limits.append(_libraries().limit(limits=1))
    try:
        return task()
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@cache
def _libraries() -> Any:
    # Loaded now so that the limit covers it too: the kernels multiply with SciPy's BLAS.
    import scipy.linalg.cython_blas  # noqa: F401

    return ThreadpoolController().select(user_api="blas")
