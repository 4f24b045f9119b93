"""Run a wave on a `distributed` cluster, and say in one sentence what went wrong with it."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask.config
from dask.delayed import Delayed
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, wait
from distributed.comm.core import CommClosedError

from typoclass.data import Source
from typoclass.errors import RunError
from typoclass.execution.worker_checks import WorkerChecks

POLL_SECONDS = 1.0


def connect_timeout() -> float:
    """Return the seconds to wait for a scheduler, or for its first worker."""
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def run_on(
    client: Client, tasks: Sequence[Delayed], checked: Sequence[WorkerChecks] = ()
) -> list[Any]:
    """Send the tasks as one graph, in which whatever they share is pickled once."""
    with cluster_errors(client), client.as_current():
        futures = client.compute(list(tasks), optimize_graph=False)
        try:
            while not _ended(futures):
                wait_for_a_worker(client)
            return list(client.gather(futures))
        except Exception:
            # The cause may be a worker that joined after the checks.
            if any(future.status == "error" for future in futures):
                for needs in checked:
                    needs.check(client, client.nthreads())
            raise
        finally:
            # At once: while a result is wanted, the loss of its worker runs the task again.
            for future in futures:
                future.release()


def thread_total(client: Client) -> int:
    with cluster_errors(client):
        return sum(wait_for_a_worker(client).values())


def _ended(futures: Sequence[Any]) -> bool:
    """Wait a moment, and say whether all have finished or one has failed."""
    with suppress(TimeoutError):
        wait(futures, timeout=POLL_SECONDS)
        return True
    return any(future.status in ("error", "cancelled") for future in futures)


def wait_for_a_worker(client: Client) -> dict[str, int]:
    """Return the number of threads at each worker's address, once there is a worker."""
    deadline, request = time.monotonic() + connect_timeout(), None
    try:
        while not (threads := client.nthreads()):
            # An adaptive cluster starts a worker only when a task waits for one.
            request = request or client.submit(int, pure=False)
            if time.monotonic() > deadline:
                raise RunError(
                    f"The scheduler has had no workers for {connect_timeout():g} s; start some "
                    "with `dask worker`, or, if they wait in a queue, allow longer with "
                    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=10m."
                )
            time.sleep(0.1)
    finally:
        if request is not None:
            request.release()
    return dict(threads)


@contextmanager
def cluster_errors(client: Client) -> Iterator[None]:
    """Turn the cluster's own failures into RunError. A task's error passes as it is."""
    lost = RunError("The connection to the scheduler was lost; check that it runs and try again.")
    if client.status != "running":
        raise lost
    try:
        yield
    except KilledWorker as error:
        raise RunError(
            "One block killed every worker that tried it, the last at "
            f"{error.last_worker.address}; memory is the usual cause, so give the workers more or "
            "lower the block size."
        ) from None
    except (CancelledError, CommClosedError):
        raise lost from None
    except Exception:
        # A client without its scheduler raises errors of many types.
        if client.status != "running":
            raise lost from None
        raise


def preflight(
    client: Client,
    source: Source | None,
    location: str | None,
    wave_size: int | None,
    checked: list[WorkerChecks],
) -> list[str]:
    """Raise RunError unless every worker is fit for the run. Return notes for the user."""
    needs = WorkerChecks.of(source, location)
    with cluster_errors(client):
        workers = wait_for_a_worker(client)
        needs.check(client, workers)
    checked.append(needs)
    threads = sum(workers.values())
    if source is None or wave_size is None or min(threads, source.n_blocks) < 2 * wave_size:
        return []
    return [
        f"The cluster has {threads:,} threads but runs only one wave of {wave_size:,} blocks at "
        f"a time; raise the wave size to {min(threads, source.n_blocks):,} to use more of it."
    ]
