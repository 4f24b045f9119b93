"""Zarr's stores, with reads that are retried and writes that are durable or say why they failed."""

import asyncio
import atexit
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from typoclass.errors import InputError, RunError
from typoclass.storage.files import put_bytes, unless_absent
from typoclass.storage.locations import filesystem, is_forbidden, is_url, is_web, refusal, reporting

#: Seconds before each new attempt at a read.
BACK_OFF = (0.1, 0.4, 1.5)
#: No attempt follows one that failed this late: its client has been retrying by itself.
PATIENCE = 10.0
#: The files that make a folder a Zarr array or group, in format 3 and in format 2.
METADATA = ("zarr.json", ".zgroup", ".zarray")
#: The attribute of a group that lists its arrays in the order of the table's columns.
ORDER = "typoclass_order"
_PROBED = (*METADATA, ".zattrs", ".zmetadata")
_systems: dict[int, Any] = {}
T = TypeVar("T")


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
        return await _retried(partial(self._get_once, key, *args, **kwargs), self.url(key))

    async def _get_once(self, key: str, *args: Any, **kwargs: Any) -> Buffer | None:
        try:
            return await self._fetch(key, *args, **kwargs)
        except Exception as error:
            # Zarr asks for the files of both formats. To one who may not list, S3 says of an
            # absent file that it is forbidden.
            if self.read_only and is_forbidden(error) and key.rpartition("/")[2] in _PROBED:
                return None
            raise

    async def require_access(self, key: str) -> None:
        """Raise if a file seems absent only because its bucket is, or because access is refused."""
        with unless_absent("Reading", self.url(key)):
            await self.fs._cat_file(f"{self.path}/{key}")

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await super().get(key, prototype, byte_range)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """List a group; or, if the service will not, give the members that its metadata names.

        Only names are taken from there, so that a stale copy of an array's metadata is never used.
        """
        prefix = prefix.strip("/")
        if (names := await self._listed(prefix)) is None:
            if not (paths := await self._catalogue()):
                raise InputError(
                    f"{self.url(prefix).rstrip('/')} cannot be listed and has no consolidated "
                    "metadata, so its arrays are unknown; run zarr.consolidate_metadata on the "
                    "store, or give the URL of one array."
                )
            start = f"{prefix}/".lstrip("/")
            names = {p.removeprefix(start).split("/")[0] for p in paths if p.startswith(start)}
        for name in sorted(names):
            yield name

    async def _listed(self, prefix: str) -> set[str] | None:
        folder = f"{self.path}/{prefix}".rstrip("/")
        with reporting("Listing", self.url(prefix)):
            try:
                paths = await self.fs._ls(folder, detail=False)
            except FileNotFoundError:
                return set()
            except Exception as error:
                if self.read_only and is_forbidden(error):
                    return None
                raise
        return {name.rstrip("/").rpartition("/")[2] for name in paths if name.rstrip("/") != folder}

    async def _catalogue(self) -> list[str]:
        """Return the paths in the root's consolidated metadata, and in our own list of arrays."""
        for key in ("zarr.json", ".zmetadata"):
            if (content := await self.get(key, default_buffer_prototype())) is not None:
                root = json.loads(content.to_bytes())
                consolidated = root.get("consolidated_metadata") or root
                return [
                    *consolidated.get("metadata", ()),
                    *root.get("attributes", {}).get(ORDER, ()),
                ]
        return []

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


class Web(Remote):
    """A store on a web server, which need have neither listings nor ranges."""

    #: The last file that came whole when a range was asked for. A shard is read in many ranges.
    _whole = "", b""

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None:
            return await super()._fetch(quote(key), prototype)
        header, part = _spelled(byte_range)
        name, content = self._whole
        if name != key:
            options = dict(self.fs.kwargs)
            options["headers"] = {**options.get("headers", {}), "Range": f"bytes={header}"}
            session, url = await self.fs.set_session(), f"{self.path}/{quote(key)}"
            async with session.get(self.fs.encode_url(url), **options) as response:
                if response.status == 404:
                    return await super()._fetch(quote(key), prototype)
                response.raise_for_status()
                content = await response.read()
                if response.status == 206:
                    return prototype.buffer.from_bytes(content)
            self._whole = key, content
        return prototype.buffer.from_bytes(content[part])

    async def _listed(self, prefix: str) -> set[str] | None:
        folder = f"{self.path}/{quote(prefix)}".rstrip("/") + "/"
        try:
            links = await _retried(partial(self.fs._ls, folder, detail=False), folder)
        except (InputError, RunError):  # servers have many ways of saying that they do not list
            return None
        names = {unquote(link.removeprefix(folder).rstrip("/")) for link in links}
        # A page that shows no metadata file may be no listing, or one that hides dot files.
        if names.isdisjoint(_PROBED) and await self._catalogue():
            return None
        return {name for name in names if name.strip(".") and "/" not in name} or None


def _spelled(asked: ByteRequest) -> tuple[str, slice]:
    """Return a range as HTTP writes it, and as a slice."""
    if isinstance(asked, RangeByteRequest):
        return f"{asked.start}-{asked.end - 1}", slice(asked.start, asked.end)
    if isinstance(asked, OffsetByteRequest):
        return f"{asked.offset}-", slice(asked.offset, None)
    return f"-{asked.suffix}", slice(-asked.suffix, None)


def remote(system: Any, path: str, read_only: bool, **options: Any) -> Remote:
    """Return the store at a path of an asynchronous file system."""
    return (Web if is_web(path) else Remote)(system, read_only, path, **options)


def backend(location: str, *, write: bool) -> Disk | Remote:
    """Return the store at a location. Zarr is never given a string, which it would parse anew."""
    if not is_url(location):
        return Disk(Path(location), read_only=not write)
    system, path = filesystem(location)
    if system.async_impl:
        system = filesystem(location, asynchronous=True)[0]
    else:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        system = AsyncFileSystemWrapper(system, asynchronous=True)
    store = remote(system, path, not write)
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


async def _retried(get: Callable[[], Awaitable[T]], where: str) -> T:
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
