"""Open, create and read Zarr stores without the surprises of Zarr's defaults."""

import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from typoclass.core.block import Array
from typoclass.errors import InputError, RunError
from typoclass.storage import publishing
from typoclass.storage.backends import METADATA, Remote, backend, damaged, remote
from typoclass.storage.direct import COMPRESSION, read_rows
from typoclass.storage.locations import Location, cause_of, is_url, locate, redact, reporting

# On a group this attribute says what kind of store it is; on an array, that no chunk may be absent.
MARK = "typoclass"
DATA = "data"
DENSE = "dense"
_DATA_STORE = publishing.OutputKind("a data store that typoclass wrote", {MARK: DATA})
# The packages of codecs, by how their names begin.
_PACKAGES = {
    "pcodec": "pcodec",
    "zfpy": "zfpy",
    "msgpack": "msgpack",
    "imagecodecs": "imagecodecs",
    "gribberish": "gribberish",
    "blosc2": "ocf-blosc2",
}


def store_at(location: str, *, write: bool = False) -> Store:
    """Return the store in a folder, in a zip file or at a URL. Nothing is ever created."""
    if not is_url(location) and not os.path.exists(location):
        raise InputError(f"{location} does not exist; check the path.")
    if not os.path.isfile(location):
        return backend(location, write=write)
    if write or zipped_root(location) is None:
        raise InputError(f"{location} is not a Zarr array or group; check the path.")
    return ZipStore(Path(location), mode="r")


def open_node(
    location: Location | Store, path: str = "", *, write: bool = False
) -> "zarr.Array[Any] | zarr.Group":
    """Open the array or group at `path` in an existing store."""
    store = location if isinstance(location, Store) else store_at(locate(location), write=write)
    if isinstance(store, ZipStore):
        path = path or zipped_root(str(store.path)) or ""
    where = shown(StorePath(store, path))
    options: dict[str, Any] = {"store": store, "path": path}
    node: zarr.Array[Any] | zarr.Group
    options["mode"] = "r+" if write else "r"
    try:
        with parsing(where):
            try:
                node = zarr.open_array(**options)
            except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
                node = zarr.open_group(**options, use_consolidated=False)
    except (FileNotFoundError, FileExistsError, NotADirectoryError):
        if isinstance(store, Remote):
            sync(store.require_access(f"{path}/{publishing.ROOT}".lstrip("/")))
        raise InputError(f"{where} is not a Zarr array or group; check the path.") from None
    if node.attrs.get(MARK) == DATA and node.attrs.get("complete") is False:
        raise InputError(f"{where} is an unfinished data store; redo it with `overwrite=True`.")
    return node


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Say why Zarr cannot make sense of some metadata."""
    try:
        yield
    except (InputError, OSError):
        raise
    except (ValueError, TypeError, KeyError) as error:
        if "rectilinear" in str(error).lower():
            raise _uneven(what) from None
        raise _lacking_codec(error, what) or InputError(
            f"The Zarr metadata of {what} cannot be read ({error}); write the store again."
        ) from error


def _uneven(what: str) -> InputError:
    return InputError(
        f"The chunks of {what} are rectilinear, of several sizes, which typoclass cannot read; "
        "write it again with chunks of one shape."
    )


def _lacking_codec(error: Exception, what: str) -> InputError | None:
    # Zarr and numcodecs each have a class of this name, whose message quotes the codec.
    if type(error).__name__ != "UnknownCodecError" and not isinstance(error, ImportError):
        return None
    codec = quoted[1] if (quoted := re.search(r"'+([\w.-]+)'", str(error))) else cause_of(error)
    known = (name for start, name in _PACKAGES.items() if start in codec)
    package = next(known, None)
    remedy = f"run: pip install {package}" if package else "install the package that provides it."
    return InputError(f"The codec {codec!r} of {what} is not installed; {remedy}")


def shown(path: StorePath) -> str:
    """Return the path or URL of a node or a chunk, for a message."""
    if isinstance(store := path.store, FsspecStore):
        system = getattr(store.fs, "sync_fs", store.fs)
        url = system.unstrip_protocol(f"{store.path}/{path.path}".rstrip("/"))
        return redact(url) if "=" in url or "@" in url else str(url)
    return str(path).removeprefix("file://").removeprefix("zip://")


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


def open_array(location: Location | Store, path: str, *, write: bool = False) -> "zarr.Array[Any]":
    """Open an existing array. Writing to it stores every chunk, even one of fill values alone."""
    node = open_node(location, path, write=write)
    if not isinstance(node, zarr.Array):
        raise InputError(f"{shown(node.store_path)} is a Zarr group; give an array.")
    require_readable(node)
    return node.with_config({"write_empty_chunks": True}) if write else node


def require_readable(array: "zarr.Array[Any]") -> None:
    """Raise if this array's chunks are uneven, or if decoding them would unpickle them."""
    metadata: dict[str, Any] = array.metadata.to_dict()
    if metadata.get("chunk_grid", {}).get("name", "regular") != "regular":
        raise _uneven(shown(array.store_path))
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
        if lacking := _lacking_codec(error, shown(array.store_path)):
            raise lacking from error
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
    path = StorePath(remote(store.fs, store.path, True, allowed_exceptions=absences), array.path)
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
    return damaged(shown(array.store_path / key), fault)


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
