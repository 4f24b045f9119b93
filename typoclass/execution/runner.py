"""Run a wave of tasks: on local threads, or wherever Dask has been told to run things."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from operator import call
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from uuid import uuid4

import cloudpickle
import dask.config
import dask.local
import dask.threaded
from dask.base import compute, get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed

from typoclass.core.block import Block
from typoclass.data import Source
from typoclass.execution.threads import on_one_thread, submitting, thread_count

if TYPE_CHECKING:
    from distributed import Client

    from typoclass.execution.worker_checks import WorkerChecks

T = TypeVar("T")

#: A scheduler takes milliseconds over a task, so a wave goes as about this many, or one a thread.
FEW_TASKS = 100
#: The most outcomes of a wave that the driver takes in, if they can be merged.
MOST_RUNS = 200
POLL_SECONDS = 0.1


class Event(NamedTuple):
    """Progress: `done` of `total` blocks of a stage, with the objective and rows moved so far."""

    stage: str
    done: int
    total: int
    objective: float | None = None
    moved: int | None = None


def ignore(event: Event) -> None:
    """Report progress to nobody."""


def waves(
    blocks: Sequence[int],
    size: int,
    stage: str = "",
    report: Callable[[Event], None] = ignore,
    growing: bool = False,
) -> Iterator[Sequence[int]]:
    """Cut blocks into waves. `growing` ones begin small, for work that learns as it goes."""
    done = 0
    while done < len(blocks):
        report(Event(stage, done, len(blocks)))
        wave = blocks[done : done + (min(max(size // 8, done, 1), size) if growing else size)]
        yield wave
        done += len(wave)


@dataclass(frozen=True)
class Runner:
    """Runs tasks on `client`, or else on Dask's current scheduler.

    That is the active `Client` if there is one, and by default `workers` local threads.
    A task may run twice, so it must be idempotent.
    """

    workers: int | None = None
    client: "Client | None" = None
    #: What was checked of a cluster's workers, to check again on one that joins later and fails.
    needs: "list[WorkerChecks]" = field(default_factory=list, compare=False, repr=False)

    @property
    def is_remote(self) -> bool:
        """Whether tasks leave this process."""
        scheduler = self._scheduler()
        if client := _client_of(scheduler):
            return not getattr(client.scheduler, "address", "").startswith("inproc://")
        return scheduler not in (dask.threaded.get, dask.local.get_sync)

    def preflight(
        self, source: Source | None, location: str | None, wave_size: int | None = None
    ) -> list[str]:
        """Check that a cluster can read `source` and write at `location`, and return notes.

        Raises
        ------
        RunError
            If there is no worker, or one is unfit, which is then named.
        """
        if client := _client_of(self._scheduler()):
            from typoclass.execution.remote import preflight

            return preflight(client, source, location, wave_size, self.needs)
        return []

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Return the result of each task, which is a function or a Delayed that gives one."""
        scheduler = self._scheduler()
        if scheduler is dask.threaded.get or not tasks:
            return _run_here(tasks, self.workers)
        client = _client_of(scheduler)
        bundled = client and len(tasks) > FEW_TASKS and _are_plain(tasks)
        sent = _bundles(tasks, self._threads()) if bundled else tasks
        graph = [_delayed(on_one_thread, task) for task in sent]
        if client:
            from typoclass.execution.remote import run_on

            done = run_on(client, graph, self.needs)
            return (
                [each for bundle in done for each in cloudpickle.loads(bundle)] if bundled else done
            )
        options = {"num_workers": self.workers, "optimize_graph": False}
        return list(compute(*graph, scheduler=scheduler, **options))

    def map_blocks(
        self,
        task_of: Callable[[int], Callable[..., T]],
        in_waves: Iterable[Sequence[int]],
        source: Source | None = None,
    ) -> Iterator[tuple[int, T]]:
        """Run `task_of(b)` for each block b, a wave at a time, and give b and the outcome in order.

        With a `source`, a task takes its block, which is read where the task runs. A wave's tasks
        are made once the outcomes of the wave before have been taken.
        """
        for wave in in_waves:
            tasks = [_on_block(source, b, task_of(b)) if source else task_of(b) for b in wave]
            yield from zip(wave, self.run(tasks), strict=True)

    def merge_blocks(
        self,
        task_of: Callable[[int], Callable[[Block], T]],
        wave: Sequence[int],
        source: Source,
        merge: Callable[[list[T]], T],
    ) -> list[T]:
        """Run one wave. If it is large, merge the outcomes of runs of blocks, on the workers.

        The wave alone decides the runs, so the outcomes are the same on any cluster.
        """
        tasks, size = [_on_block(source, b, task_of(b)) for b in wave], -(-len(wave) // MOST_RUNS)
        if size <= 1:
            return self.run(tasks)
        runs = [slice(at, at + size) for at in range(0, len(wave), size)]
        if _are_plain(tasks) and self._threads() <= len(runs):
            return self.run([partial(_merged, merge, tasks[run]) for run in runs])
        outcomes = self.run(tasks)
        return [merge(outcomes[run]) for run in runs]

    def fetch(self, source: Source, blocks: Sequence[int]) -> list[Block]:
        """Bring these blocks to the driver."""
        return [block for _, block in self.map_blocks(lambda _: lambda x: x, [blocks], source)]

    def _threads(self) -> int:
        if client := _client_of(self._scheduler()):
            from typoclass.execution.remote import thread_total

            return thread_total(client)
        return thread_count(self.workers)

    def _scheduler(self) -> Any:
        if self.client is not None:
            return self.client.get
        # Asking Dask would import `distributed`, without which there can be no client.
        if "distributed" in sys.modules:
            with suppress(ValueError):
                sys.modules["distributed"].get_worker()
                # This fit is itself a task, and might wait for ever for the thread that it holds.
                return dask.threaded.get
        elif not dask.config.get("scheduler", None):
            return dask.threaded.get
        return get_scheduler() or dask.threaded.get


def _client_of(scheduler: Any) -> "Client | None":
    owner: Any = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "run_on_scheduler") else None


def _run_here(tasks: Sequence[Callable[[], T]], workers: int | None) -> list[T]:
    """Run tasks on the driver's threads: through Dask if they need a graph, or it is watched."""
    with submitting(threads := thread_count(workers)) as submit:
        if _are_plain(tasks) and not Callback.active:
            left = set(futures := list(map(submit, tasks)))
            while left:  # a signal that comes just before a wait would not end it
                ended, left = wait(left, POLL_SECONDS, FIRST_EXCEPTION)
                for future in filter(ended.__contains__, futures):
                    future.result()
            return [future.result() for future in futures]
        graph = [_delayed(call, task) for task in tasks]
        scheduler = partial(dask.local.get_async, submit, threads)
        return list(compute(*graph, scheduler=scheduler, optimize_graph=False))


def _bundles(tasks: Sequence[Callable[[], Any]], threads: int) -> list[Callable[[], bytes]]:
    """Deal tasks into as many bundles for each thread.

    As bytes, those and their outcomes are not taken apart into many small arrays on the way.
    """
    count = min(threads * -(-FEW_TASKS // threads), len(tasks))
    ends = pairwise(len(tasks) * i // count for i in range(count + 1))
    return [partial(_in_turn, cloudpickle.dumps(tasks[first:last])) for first, last in ends]


def _are_plain(tasks: Sequence[Callable[[], Any]]) -> bool:
    return not any(isinstance(task, Delayed) for task in tasks)


def _merged(merge: Callable[[list[T]], T], tasks: Sequence[Callable[[], T]]) -> T:
    return merge([task() for task in tasks])


def _in_turn(bundle: bytes) -> bytes:
    return bytes(cloudpickle.dumps([task() for task in cloudpickle.loads(bundle)]))


def block_task(source: Source, index: int, job: Callable[[Block], Any]) -> Delayed:
    """Return `job` of a block as a piece of a lazy collection."""
    return _delayed(call, _on_block(source, index, job))


def _on_block(source: Source, index: int, job: Callable[[Block], T]) -> Callable[[], T]:
    loader = source.loader(int(index))
    if isinstance(loader, Delayed):
        return _delayed(partial(partial, job), loader)
    return partial(_load_and_run, loader, job)


def _delayed(function: Callable[[Any], Any], argument: Any) -> Delayed:
    """Delay a call, without letting Dask take a plain argument apart."""
    waits = isinstance(argument, Delayed)
    bound, inputs = (function, [argument]) if waits else (partial(function, argument), [])
    # Not pure: a task that reads labels must not be answered with an earlier task's result.
    task: Delayed = delayed(bound, pure=False, traverse=False)(
        *inputs, dask_key_name=f"typoclass-{uuid4().hex}"
    )
    return task


def _load_and_run(loader: Callable[[], Block], job: Callable[[Block], T]) -> T:
    return job(loader())
