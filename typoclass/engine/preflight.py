"""Find a worker that cannot do its share before the run begins, and name it."""

import asyncio
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any

from distributed import Client
from zarr.storage import FsspecStore

from typoclass.data import Source, stores
from typoclass.data.locations import redact
from typoclass.data.zarrs import ZarrOrigin
from typoclass.engine.remote import cluster_errors, wait_for_a_worker
from typoclass.errors import InputError, RunError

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
    columns = [column for members in source.sets for column in members]
    origins = dict.fromkeys(column.origin for column in [*columns, source.weights] if column)
    # Reading no rows opens an array just as a task will.
    probes: list[tuple[Any, str]] = [
        (origin.part(0, 0), _unseen_input(_where(origin)))
        for origin in origins
        if isinstance(origin, ZarrOrigin)
    ]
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


def _unseen_result(location: str) -> str:
    if _is_temporary(location):
        return (
            "cannot see the temporary folder on this machine that holds the labels when no "
            f"output is given; give `output=` (or -o) on {SHARED}."
        )
    return f"cannot write to {location}; put the result on {SHARED}."


def _is_temporary(location: str) -> bool:
    prefix = os.path.join(tempfile.gettempdir(), "typoclass-")
    return location.startswith((prefix, os.path.realpath(prefix)))


def _open_to_write(location: str) -> None:
    stores.open_group(location, write=True)
    if not stores.is_url(location) and not os.access(location, os.W_OK):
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
