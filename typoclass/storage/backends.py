"""Zarr's stores, with reads that are retried and writes that are durable or say why they failed."""

import asyncio
import atexit
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from zarr.core.buffer import Buffer
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from typoclass.errors import RunError
from typoclass.storage.files import put_bytes
from typoclass.storage.locations import filesystem, is_url, options_for, refusal, reporting

#: Seconds before each new attempt at a read.
BACK_OFF = (0.1, 0.4, 1.5)
#: No attempt follows one that failed this late: its client has been retrying by itself.
PATIENCE = 10.0
_systems: dict[int, Any] = {}


class Disk(LocalStore):
    async def get(self, key: str, *args: Any, **kwargs: Any) -> Buffer | None:
        return await _retried(partial(super().get, key, *args, **kwargs), f"{self.root}/{key}")

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    def set_sync(self, key: str, value: Buffer, durable: bool = True) -> None:
        self._check_writable()
        if not self.root.is_dir():  # a late task must not bring back a piece of a deleted store
            raise RunError(f"{self.root} was removed while it was being written; run again.")
        put_bytes(str(self.root), key, value.as_numpy_array().data, durable)


class Remote(FsspecStore):
    def url(self, key: str) -> str:
        system = getattr(self.fs, "sync_fs", self.fs)
        return str(system.unstrip_protocol(f"{self.path}/{key}"))

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Buffer | None:
        return await _retried(partial(super().get, key, *args, **kwargs), self.url(key))

    async def set(self, key: str, value: Buffer, *args: Any, **kwargs: Any) -> None:
        with reporting("Writing", self.url(key)):
            await super().set(key, value, *args, **kwargs)

    # Zarr deletes with fsspec's `rm`, which takes names for patterns.
    async def delete(self, key: str) -> None:
        self._check_writable()
        with reporting("Removing", self.url(key)), suppress(FileNotFoundError):
            await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        for name in await self.fs._find(f"{self.path}/{prefix}".rstrip("/")):
            await self.delete(name.removeprefix(f"{self.path}/"))


def backend(location: str, *, write: bool) -> Disk | FsspecStore:
    if not is_url(location):
        return Disk(location, read_only=not write)
    filesystem(location)  # to explain a missing package
    store = Remote.from_url(location, options_for(location), read_only=not write)
    if id(store.fs) not in _systems and hasattr(store.fs, "set_session"):
        with reporting("Opening", location):
            sync(store.fs.set_session())  # or simultaneous first requests would each open one
    _systems[id(store.fs)] = store.fs
    return store


@atexit.register
def _hang_up() -> None:
    """Close the connections on Zarr's event loop; fsspec leaves them, and aiohttp complains."""
    for system in _systems.values():
        if client := getattr(system, "_s3", None) or getattr(system, "_session", None):
            with suppress(Exception):
                sync(client.close(), timeout=1)


async def _retried(get: Callable[[], Awaitable[Buffer | None]], where: str) -> Buffer | None:
    deadline = time.monotonic() + PATIENCE
    with reporting("Reading", where):
        for wait in (*BACK_OFF, None):
            try:
                return await get()
            except FileNotFoundError:  # comes only from a store that must have every chunk
                break
            except Exception as error:
                lasting = isinstance(error, PermissionError | MemoryError) or refusal(error, where)
                if lasting or wait is None or time.monotonic() > deadline:
                    raise
                await asyncio.sleep(wait)
    raise damaged(where, "is missing")


def damaged(chunk: str, fault: str) -> RunError:
    return RunError(f"The chunk {chunk} {fault}; restore it or write the store again.")
