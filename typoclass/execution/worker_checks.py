"""Whether a cluster's workers can do a run, and the cause that one gives if it cannot."""

import asyncio
import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from distributed import Client

from typoclass.data import Source
from typoclass.data.netcdf_arrays import JoinedVariable
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.errors import InputError, RunError
from typoclass.execution.digest import SOURCE_DIGEST
from typoclass.storage import files, publishing, stores
from typoclass.storage.locations import cause_of, is_url, locate, real
from typoclass.version import __version__

# Looked up by a function of the standard library, which a worker without typoclass can unpickle.
VERSION = "typoclass:__version__"
DIGEST = "typoclass.execution.digest:SOURCE_DIGEST"
SHARED = "storage that every worker sees at the same path"


class Probe(NamedTuple):
    """Something that a worker must be able to do, what it means if not, and the way out."""

    attempt: Callable[[], object]
    fault: str
    remedy: str


@dataclass
class WorkerChecks:
    """What a run asks of each worker, and the addresses of those that passed."""

    probes: Sequence[Probe]
    passed: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, source: Source | None, output: str | None) -> "WorkerChecks":
        return cls([*(_inputs(source) if source else ()), *([_output(output)] if output else ())])

    def check(self, client: Client, workers: Collection[str]) -> None:
        """Raise RunError if one of these workers, that was not checked before, is unfit."""
        if new := sorted({*workers} - self.passed):
            _check_code(client, new)
            _check_stores(client, new, self.probes)
            self.passed.update(new)


def _check_code(client: Client, workers: list[str]) -> None:
    if mismatch := _mismatch(client, workers, VERSION, __version__):
        who, other = mismatch
        fault = f"has typoclass {other}" if isinstance(other, str) else "cannot import typoclass"
        raise RunError(f"{who} {fault}; install typoclass {__version__} there, as on this machine.")
    if mismatch := _mismatch(client, workers, DIGEST, SOURCE_DIGEST):
        who, other = mismatch
        raise RunError(
            f"{who} has typoclass {__version__} too, but its source code differs from this "
            f"process's (digest {other if isinstance(other, str) else 'unknown'} there, "
            f"{SOURCE_DIGEST} here); install the same commit or wheel on both, and restart "
            "whichever was running before that."
        )


def _mismatch(
    client: Client, workers: list[str], name: str, expected: str
) -> tuple[str, object] | None:
    """Return who has another value for this constant, and that value or the error in reading it."""
    replies = _answered(client.run(resolve_name, name, workers=workers, on_error="return"))
    if others := {address: value for address, value in replies.items() if value != expected}:
        value = others[min(others)]
        return _named(client, [a for a in others if str(others[a]) == str(value)]), value
    # The scheduler unpickles the tasks too.
    try:
        value = client.run_on_scheduler(resolve_name, name)
    except (ImportError, AttributeError) as error:
        value = error
    return None if value == expected else ("The scheduler", value)


def _check_stores(client: Client, workers: list[str], probes: Sequence[Probe]) -> None:
    if not probes:
        return
    attempts = [probe.attempt for probe in probes]
    replies = client.run(_first_failure, attempts, workers=workers, on_error="return")
    if unfit := {a: failure for a, failure in _answered(replies).items() if failure is not None}:
        first = unfit[min(unfit)]
        who = _named(client, [address for address in unfit if unfit[address] == first])
        if isinstance(first, Exception):
            raise RunError(f"{who} cannot run typoclass ({first}); install it there again.")
        index, cause = first
        _, fault, remedy = probes[index]
        raise RunError(f"{who} {fault}; {remedy}. It says: {cause}")


def _inputs(source: Source) -> Iterator[Probe]:
    origins = dict.fromkeys(column.origin for column in source.columns)
    # Reading no rows opens an array just as a task will.
    for origin in origins:
        if isinstance(origin, ZarrOrigin):
            yield _input(origin.part(0, 0), stores.shown(origin.array.store_path))
    yield from (_input(read.part(0, 0), read.location) for read in source.reads if read.location)
    in_files = (origin.array for origin in origins if isinstance(origin.array, JoinedVariable))
    for path in dict.fromkeys(piece.path for array in in_files for piece in array.pieces):
        remedy = "put the file on a disk that all the workers share"
        yield Probe(partial(os.stat, path), f"cannot read {path}", remedy)


def _input(attempt: Any, location: str) -> Probe:
    if _is_temporary(location):
        return Probe(
            attempt,
            "cannot see the temporary store that the table was imported to on this machine",
            f"run `typoclass import` to put it on {SHARED}, and fit that store",
        )
    return Probe(attempt, f"cannot read {location}", _way_out("the data", location))


def _output(location: str) -> Probe:
    attempt = partial(_open_to_write, location)
    if _is_temporary(location):
        return Probe(
            attempt,
            "cannot see the temporary folder on this machine that holds the labels when no "
            "output is given",
            f"give `output` on {SHARED}",
        )
    return Probe(attempt, f"cannot write to {location}", _way_out("the output", location))


def _way_out(what: str, location: str) -> str:
    if is_url(location) and not location.startswith("memory://"):
        return "each worker needs the credentials and the endpoint in its own environment"
    return f"put {what} on {SHARED}"


def _is_temporary(location: str) -> bool:
    prefix = locate(os.path.join(tempfile.gettempdir(), "typoclass-"))
    return location.startswith((prefix, real(prefix)))


def _open_to_write(location: str) -> None:
    if files.get_bytes(location, publishing.ROOT) is None:
        raise RunError(f"{location} does not exist.")
    if not is_url(location) and not os.access(location, os.W_OK):
        raise RunError(f"{location} is read-only.")


async def _first_failure(attempts: Sequence[Callable[[], object]]) -> tuple[int, str] | None:
    for index, attempt in enumerate(attempts):
        try:
            # Off the worker's event loop, which must go on answering the scheduler.
            await asyncio.to_thread(attempt)
        except (InputError, RunError) as error:
            return index, str(error)
        except OSError as error:
            return index, f"{cause_of(error)}."
    return None


def _answered(replies: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the workers that left while they were asked."""
    return {address: reply for address, reply in replies.items() if not isinstance(reply, OSError)}


def _named(client: Client, addresses: Sequence[str]) -> str:
    """Name the first of these workers, and count the rest."""
    address = min(addresses)
    workers = client.scheduler_info(n_workers=-1)["workers"]
    name = workers.get(address, {}).get("name", address)
    who = f"Worker {address}" if name == address else f"Worker {name!r} at {address}"
    return who if len(addresses) == 1 else f"{who} (like {len(addresses) - 1:,} more)"
