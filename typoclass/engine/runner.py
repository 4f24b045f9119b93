"""Run tasks with Dask."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dask.base import compute
from dask.delayed import Delayed, delayed

from typoclass.block import Block
from typoclass.data import Source

T = TypeVar("T")


@dataclass(frozen=True)
class Runner:
    """Runs tasks on Dask's current scheduler, which is local threads unless one was set."""

    workers: int | None = None

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        return self._compute([_task(task) for task in tasks])

    def on_blocks(
        self, source: Source, blocks: Iterable[int], jobs: Sequence[Callable[[Block], T]]
    ) -> list[T]:
        """Run each job on its block, which is read where the job runs."""
        return self._compute([block_task(source, *each) for each in zip(blocks, jobs, strict=True)])

    def _compute(self, tasks: list[Delayed]) -> list[Any]:
        return list(compute(*tasks, num_workers=self.workers, optimize_graph=False))


def run_here(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run tasks on the driver's own threads."""
    return list(compute(*map(_task, tasks), scheduler="threads"))


def block_task(source: Source, index: int, job: Callable[[Block], Any]) -> Delayed:
    loader = source.loader(int(index))
    if isinstance(loader, Delayed):
        return _task(job, loader)
    return _task(partial(_load_and_run, loader, job))


def _task(function: Callable[..., Any], *inputs: Delayed) -> Delayed:
    # Not pure: a task that reads labels must not be answered with an earlier task's result.
    task: Delayed = delayed(function, pure=False, traverse=False)(*inputs)
    return task


def _load_and_run(loader: Callable[[], Block], job: Callable[[Block], T]) -> T:
    return job(loader())
