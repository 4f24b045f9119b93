"""Run a wave on a `distributed` cluster, and say in one sentence what went wrong with it."""

import asyncio
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any

import dask.config
from dask.delayed import Delayed
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, wait
from distributed.comm.core import CommClosedError
from zarr.storage import FsspecStore

from typoclass.data import Source
from typoclass.data.netcdf import FileOrigin
from typoclass.data.zarrs import ZarrOrigin
from typoclass.errors import InputError, RunError
from typoclass.storage import stores
from typoclass.storage.locations import is_url, redact

POLL_SECONDS = 1.0


def patience() -> float:
    """Return the seconds to wait for a scheduler, or for its first worker."""
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def run_on(client: Client, tasks: Sequence[Delayed]) -> list[Any]:
    """Send the tasks as one graph, in which whatever they share is pickled once."""
    with cluster_errors(client), client.as_current():
        futures = client.compute(list(tasks), optimize_graph=False)
        try:
            while not _ended(futures):
                wait_for_a_worker(client)
            return list(client.gather(futures))
        finally:
            # At once: while a result is wanted, the loss of its worker runs the task again.
            for future in futures:
                future.release()


def _ended(futures: Sequence[Any]) -> bool:
    """Wait a moment, and say whether all have finished or one has failed."""
    with suppress(TimeoutError):
        wait(futures, timeout=POLL_SECONDS)
        return True
    return any(future.status in ("error", "cancelled") for future in futures)


def wait_for_a_worker(client: Client) -> dict[str, int]:
    """Return the number of threads at each worker's address, once there is a worker."""
    deadline = time.monotonic() + patience()
    while not (threads := client.nthreads()):
        if time.monotonic() > deadline:
            raise RunError(
                f"The scheduler has had no workers for {patience():g} s; "
                "start some with `dask worker` and run again."
            )
        time.sleep(0.1)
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
            f"Each worker that tried one block died, the last at {error.last_worker.address}; "
            "memory is the usual cause, so give the workers more or lower the block size."
        ) from None
    except (CancelledError, CommClosedError):
        raise lost from None
    except Exception:
        # A client without its scheduler raises errors of many types.
        if client.status != "running":
            raise lost from None
        raise


# Looked up by a function of the standard library, which a worker without typoclass can unpickle.
VERSION = "typoclass:__version__"
SHARED = "storage that every worker sees at the same path"


def preflight(
    client: Client, source: Source, location: str | None, wave_size: int | None
) -> list[str]:
    """Raise RunError unless every worker is fit for the run. Return notes for the user."""
    with cluster_errors(client):
        threads = sum(wait_for_a_worker(client).values())
        _check_versions(client)
        _check_stores(client, source, location)
    if wave_size is None or min(threads, source.n_blocks) < 2 * wave_size:
        return []
    return [
        f"The cluster has {threads:,} threads but runs only one wave of {wave_size:,} blocks at "
        f"a time; raise the wave size to {min(threads, source.n_blocks):,} to use more of it."
    ]


def _check_versions(client: Client) -> None:
    own = resolve_name(VERSION)
    found = client.run(resolve_name, VERSION, on_error="return")
    if unfit := {a: version for a, version in _answered(found).items() if version != own}:
        version = unfit[min(unfit)]
        alike = [address for address in unfit if str(unfit[address]) == str(version)]
        raise _wrong_version(_named(client, alike), version, own)
    # The scheduler unpickles the tasks too.
    try:
        version = client.run_on_scheduler(resolve_name, VERSION)
    except (ImportError, AttributeError) as error:
        version = error
    if version != own:
        raise _wrong_version("The scheduler", version, own)


def _wrong_version(who: str, version: object, own: str) -> RunError:
    fault = f"has typoclass {version}" if isinstance(version, str) else "cannot import typoclass"
    return RunError(f"{who} {fault}; install typoclass {own} there, as on this machine.")


def _check_stores(client: Client, source: Source, location: str | None) -> None:
    origins = dict.fromkeys(column.origin for column in source.columns)
    # Reading no rows opens an array just as a task will.
    probes: list[tuple[Any, str]] = [
        (origin.part(0, 0), _unseen_input(_where(origin)))
        for origin in origins
        if isinstance(origin, ZarrOrigin)
    ]
    probes += [
        (read.part(0, 0), _unseen_input(read.location)) for read in source.reads if read.location
    ]
    files = (o.array.pieces for o in origins if isinstance(o, FileOrigin))
    paths = dict.fromkeys(piece.path for pieces in files for piece in pieces)
    probes += [(partial(os.stat, path), _unseen_file(path)) for path in paths]
    if location is not None:
        probes.append((partial(_open_to_write, location), _unseen_result(location)))
    if not probes:
        return
    found = client.run(_first_failure, [probe for probe, _ in probes], on_error="return")
    if unfit := {a: index for a, index in _answered(found).items() if index is not None}:
        first = unfit[min(unfit)]
        who = _named(client, [address for address in unfit if unfit[address] == first])
        if isinstance(first, Exception):
            raise RunError(f"{who} cannot run typoclass ({first}); install it there again.")
        raise RunError(f"{who} {probes[first][1]}")


def _where(origin: ZarrOrigin) -> str:
    store = origin.array.store
    if isinstance(store, FsspecStore):
        return redact(f"{store.fs.unstrip_protocol(store.path)}/{origin.array.path}")
    return str(origin.array.store_path).removeprefix("file://")


def _unseen_input(location: str) -> str:
    if _is_temporary(location):
        return (
            "cannot see the temporary store that the table was imported to on this machine; "
            f"run `typoclass import` to put it on {SHARED}, and fit that store."
        )
    return f"cannot read {location}; put the data on {SHARED}."


def _unseen_file(path: str) -> str:
    return f"cannot read {path}; put the file on a disk that all the workers share."


def _unseen_result(location: str) -> str:
    if _is_temporary(location):
        return (
            "cannot see the temporary folder on this machine that holds the labels when no "
            f"output is given; give `output` on {SHARED}."
        )
    return f"cannot write to {location}; put the result on {SHARED}."


def _is_temporary(location: str) -> bool:
    prefix = os.path.join(tempfile.gettempdir(), "typoclass-")
    return location.startswith((prefix, os.path.realpath(prefix)))


def _open_to_write(location: str) -> None:
    stores.open_group(location, write=True)
    if not is_url(location) and not os.access(location, os.W_OK):
        raise PermissionError(location)


async def _first_failure(probes: Sequence[Callable[[], object]]) -> int | None:
    for index, probe in enumerate(probes):
        try:
            # Off the worker's event loop, which must go on answering the scheduler.
            await asyncio.to_thread(probe)
        except (InputError, RunError, OSError):
            return index
    return None


def _answered(found: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the workers that left while they were asked."""
    return {address: reply for address, reply in found.items() if not isinstance(reply, OSError)}


def _named(client: Client, addresses: Sequence[str]) -> str:
    """Name the first of these workers, and count the rest."""
    address = min(addresses)
    workers = client.scheduler_info(n_workers=-1)["workers"]
    name = workers.get(address, {}).get("name", address)
    who = f"Worker {address}" if name == address else f"Worker {name!r} at {address}"
    return who if len(addresses) == 1 else f"{who} (like {len(addresses) - 1:,} more)"
