"""What a fit on a cluster costs its driver: memory, graph size and time. Needs Linux."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from time import perf_counter, process_time
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from distributed import Client
from distributed.protocol.pickle import dumps

from typoclass import fitting
from typoclass.core.settings import Settings
from typoclass.data import Source
from typoclass.engine import loop
from typoclass.engine.job import FitJob
from typoclass.execution.runner import Event, Runner
from typoclass.models.cca import CCA
from typoclass.tables import open_table


class Costs(NamedTuple):
    """Bytes and seconds. The last three times are those of the second pass."""

    blocks: int
    peak: int
    graph_tasks: int
    graph_bytes: int
    empty_task: float
    whole_pass: float
    on_cluster_a_task: float
    on_driver_a_wave: float


class Overhead(NamedTuple):
    """The processor seconds of one pass that are spent off the workers."""

    scheduler: float
    driver: float
    settling: float


class EnoughPasses(Exception):
    """Ends a fit early."""


class WeighingClient(Client):
    """Notes the largest graph that it is given, and the seconds that weighing them took."""

    most_tasks, most_bytes, weighing = 0, 0, 0.0

    def compute(self, collections: Any, **options: Any) -> Any:
        start = perf_counter()
        graph = {key: task for each in collections for key, task in each.dask.items()}
        self.most_tasks = max(self.most_tasks, len(graph))
        self.most_bytes = max(self.most_bytes, len(dumps(graph)))
        self.weighing += perf_counter() - start
        return super().compute(collections, **options)


@dataclass(frozen=True)
class TimedRunner(Runner):
    """Notes the tasks and the seconds of each wave."""

    waves: list[tuple[int, float]] = field(default_factory=list)

    def run(self, tasks: Any) -> list[Any]:
        start = perf_counter() - self.client.weighing
        results = super().run(tasks)
        self.waves.append((len(tasks), perf_counter() - self.client.weighing - start))
        return results


def own_peak() -> int:
    """Unlike getrusage, this leaves out the process that started ours."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def drive(address: str, store: Path, result: Path, k: int, block_size: int) -> Costs:
    """Fit a first and a second pass on the cluster at `address`."""
    settings, ends = Settings(k, 2), []
    with WeighingClient(address, set_as_default=False) as client, open_table(store) as table:
        runner = TimedRunner(client=client)

        def note(event: Event) -> None:
            if event.objective is not None and event.done == event.total:
                ends.append((perf_counter() - client.weighing, len(runner.waves)))
                if len(ends) == 2:
                    raise EnoughPasses

        source = Source([table.select("x"), table.select("y")], block_size=block_size)
        with suppress(EnoughPasses):
            fitting.fit(
                FitJob(source, CCA(), settings, runner, note), output=result, overwrite=True
            )
        graph = client.most_tasks, client.most_bytes
        (began, first), (ended, last) = ends
        tasks, waited = map(sum, zip(*runner.waves[first:last], strict=True))
        for _ in range(9):
            runner.run([int] * settings.wave_size)
    empty = median(seconds / count for count, seconds in runner.waves[last:])
    whole, n_waves = ended - began, -(-source.n_blocks // settings.wave_size)
    times = empty, whole, waited / tasks, (whole - waited) / n_waves
    return Costs(source.n_blocks, own_peak(), *graph, *times)


def scheduling(
    address: str, store: Path, result: Path, block_size: int, wave_size: int
) -> list[Overhead]:
    """Fit on the cluster at `address`, and give the processor time that workers cannot share."""
    marks, settling, settle = [], [0.0], loop.settle

    def timed_settle(*arguments: Any) -> Any:
        before, start = settling[0], process_time()  # it calls itself
        typology = settle(*arguments)
        settling[0] = before + process_time() - start
        return typology

    with Client(address, set_as_default=False) as client, open_table(store) as table:

        def note(event: Event) -> None:
            ended = event.objective is not None and event.done == event.total
            if ended or (event.stage.startswith("Pass") and not marks):
                own = process_time() - settling[0]
                marks.append((client.run_on_scheduler(process_time), own, settling[0]))

        source = Source([table.select("x"), table.select("y")], block_size=block_size)
        job = FitJob(
            source, CCA(), Settings(8, 2, wave_size=wave_size), Runner(client=client), note
        )
        with patch.object(loop, "settle", timed_settle):
            fitting.fit(job, output=result, overwrite=True)
    return [Overhead(*each) for each in np.diff(marks, axis=0).tolist()]
