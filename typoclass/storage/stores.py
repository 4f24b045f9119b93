"""Open, create and read Zarr stores without the surprises of Zarr's defaults."""

import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from typoclass.core.block import Array
from typoclass.errors import InputError, RunError
from typoclass.storage import files, publishing
from typoclass.storage.backends import Remote, backend, damaged
from typoclass.storage.direct import COMPRESSION, read_rows
from typoclass.storage.locations import Location, cause_of, is_url, locate, reporting

# On a group this attribute says what kind of store it is; on an array, that no chunk may be absent.
MARK = "typoclass"
DATA = "data"
DENSE = "dense"
# The files that make a folder a Zarr array or group, in format 3 and in format 2.
METADATA = ("zarr.json", ".zgroup", ".zarray")
_DATA_STORE = publishing.Kind("a data store that typoclass wrote", {MARK: DATA})


def open_node(
    location: Location, path: str = "", *, write: bool = False
) -> "zarr.Array[Any] | zarr.Group":
    """Open the array or group at `path` in an existing store. Nothing is ever created."""
    location = locate(location)
    if not is_url(location) and not os.path.exists(location):
        raise InputError(f"{location} does not exist; check the path.")
    where = f"{location}/{path}" if path else location
    options: dict[str, Any]
    if not os.path.isfile(location):
        options = {"store": backend(location, write=write), "path": path}
    elif not write and (root := zipped_root(location)) is not None:
        options = {"store": ZipStore(location, mode="r"), "path": path or root}
    else:
        raise InputError(f"{where} is not a Zarr array or group; check the path.")
    node: zarr.Array[Any] | zarr.Group
    options["mode"] = "r+" if write else "r"
    try:
        try:
            node = zarr.open_array(**options)
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            node = zarr.open_group(**options, use_consolidated=False)
    except (FileNotFoundError, FileExistsError, NotADirectoryError):
        if is_url(location):
            files.get_bytes(location, publishing.ROOT)  # raises if it is the bucket that is missing
        raise InputError(f"{where} is not a Zarr array or group; check the path.") from None
    except InputError:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The Zarr metadata of {where} cannot be read ({error}); write the store again."
        ) from error
    if node.attrs.get(MARK) == DATA and node.attrs.get("complete") is False:
        raise InputError(f"{where} is an unfinished data store; redo it with `overwrite=True`.")
    return node


def zipped_root(location: str) -> str | None:
    """Return the folder of a zip file that is a Zarr store, "" for its top; or None if none is."""
    try:
        with zipfile.ZipFile(location) as archive:
            paths = [name.rpartition("/") for name in archive.namelist()]
    except (zipfile.BadZipFile, OSError):
        return None
    return min((folder for folder, _, name in paths if name in METADATA), key=len, default=None)


def location_of(store: Any) -> str | None:
    """Return the path by which another process can open a caller's local store, if it has one."""
    if isinstance(store, LocalStore):
        return locate(store.root)
    return locate(store.path) if isinstance(store, ZipStore) and store.read_only else None


def open_group(location: Location, *, write: bool = False) -> zarr.Group:
    """Open an existing group, ignoring consolidated metadata, which may be stale."""
    node = open_node(location, write=write)
    if not isinstance(node, zarr.Group):
        raise InputError(f"{locate(location)} is a Zarr array; give a Zarr group.")
    return node


def open_array(location: Location, path: str, *, write: bool = False) -> "zarr.Array[Any]":
    """Open an existing array. Writing to it stores every chunk, even one of fill values alone."""
    node = open_node(location, path, write=write)
    if not isinstance(node, zarr.Array):
        raise InputError(f"{path!r} in {locate(location)} is a Zarr group; give an array.")
    refuse_pickle(node)
    return node.with_config({"write_empty_chunks": True}) if write else node


def refuse_pickle(array: "zarr.Array[Any]") -> None:
    """Raise if decoding this array would unpickle its chunks."""
    metadata = array.metadata.to_dict()
    if "pickle" in str([metadata.get(key) for key in ("filters", "compressor", "codecs")]).lower():
        raise InputError(
            f"The array {array.name!r} uses the pickle codec, which can run code when read; "
            "write it again with another codec."
        )


def create_array(
    group: zarr.Group,
    name: str,
    *,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: DTypeLike,
    dimensions: Sequence[str],
    fill_value: Any = 0,
    attributes: Mapping[str, Any] | None = None,
) -> "zarr.Array[Any]":
    """Create a compressed, checksummed array in which every chunk written is stored."""
    array = group.create_array(
        name,
        shape=tuple(int(length) for length in shape),
        chunks=tuple(max(int(length), 1) for length in chunks),
        dtype=dtype,
        compressors=[BloscCodec(**COMPRESSION, shuffle="shuffle"), Crc32cCodec()],
        fill_value=fill_value,
        dimension_names=tuple(dimensions),
        attributes={**(attributes or {}), MARK: DENSE},
        overwrite=True,
    )
    return array.with_config({"write_empty_chunks": True})


def read(array: "zarr.Array[Any]", selection: Any) -> Array:
    """Return `array[selection]`.

    Raises
    ------
    RunError
        If a chunk cannot be decoded, or is absent from an array that `create_array` made.
    """
    if (rows := read_rows(array, selection)) is not None:
        return rows
    dense = array.attrs.get(MARK) == DENSE
    if isinstance(array.store, FsspecStore):
        array = _remote(array, array.store, dense)
    elif dense:
        for key, _ in _chunks(array, selection):
            if not _exists(array, key):
                raise _damaged(array, key, "is missing")
    try:
        return np.asarray(array[selection])
    except (IndexError, MemoryError, InputError, RunError):
        raise
    except Exception as error:
        # Codecs raise errors of many types, and none of them names the chunk.
        for key, region in _chunks(array, selection):
            try:
                array[region]
            except (InputError, RunError):
                raise
            except OSError as cause:
                raise _damaged(array, key, f"cannot be read ({cause_of(cause)})") from error
            except Exception:
                raise _damaged(array, key, "is corrupt") from error
        raise RunError(f"Reading {array.name} failed ({cause_of(error)}); try again.") from error


def _remote(array: "zarr.Array[Any]", store: FsspecStore, dense: bool) -> "zarr.Array[Any]":
    """Return the array with retried reads; if dense, the read itself reports an absent chunk."""
    absences = () if dense else store.allowed_exceptions
    path = StorePath(Remote(store.fs, True, store.path, absences), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))


def _chunks(array: "zarr.Array[Any]", selection: Any) -> Iterator[tuple[str, tuple[slice, ...]]]:
    """Give the key and the region of each stored object that a selection touches."""
    unit = array.shards or array.chunks
    parts = list(selection) if isinstance(selection, tuple) else [selection]
    # The axes that the selection leaves out, at its ellipsis or its end, are taken whole.
    gap = next((axis for axis, part in enumerate(parts) if part is Ellipsis), len(parts))
    before, after = parts[:gap], parts[gap + 1 :]
    parts = [*before, *[slice(None)] * (array.ndim - len(before) - len(after)), *after]
    for position in product(*map(_touched, parts, array.shape, unit)):
        region = tuple(slice(i * n, (i + 1) * n) for i, n in zip(position, unit, strict=True))
        yield array.metadata.encode_chunk_key(position), region


def _touched(part: Any, length: int, size: int) -> Sequence[int]:
    if isinstance(part, slice):
        span = range(length)[part]
        if span and 0 < span.step <= size:
            return range(span[0] // size, span[-1] // size + 1)
        part = span
    index = np.asarray(part)
    index = np.flatnonzero(index) if index.dtype == bool else index.astype(np.int64) % length
    return [int(i) for i in np.unique(index // size)]


def _exists(array: "zarr.Array[Any]", key: str) -> bool:
    if isinstance(array.store, LocalStore):
        # A round trip through Zarr's event loop would cost as much as reading a small chunk.
        return os.path.exists(os.path.join(array.store.root, array.path, key))
    return sync((array.store_path / key).exists())


def _damaged(array: "zarr.Array[Any]", key: str, fault: str) -> RunError:
    if isinstance(array.store, Remote):
        return damaged(array.store.url((array.store_path / key).path), fault)
    return damaged(str(array.store_path / key).removeprefix("file://"), fault)


@contextmanager
def new_data_store(path: Location, *, overwrite: bool) -> Iterator[zarr.Group]:
    """Give an empty group to fill, which takes its place at `path` only once it is complete.

    An existing path is replaced only with `overwrite`, and only if it is such a data store.
    """
    with publishing.publish(path, _DATA_STORE, overwrite) as location:
        with reporting("Writing", location):
            group = zarr.open_group(
                backend(location, write=True), mode="r+", zarr_format=3, use_consolidated=False
            )
        yield group
        group.attrs["complete"] = True
