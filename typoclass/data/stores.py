"""Open, create and read Zarr stores without the surprises of Zarr's defaults."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import LocalStore

from typoclass.block import Array
from typoclass.errors import InputError, RunError

# On a group this attribute says what kind of store it is; on an array, that no chunk may be absent.
MARK = "typoclass"
DATA = "data"
DENSE = "dense"

Location = str | os.PathLike[str]


def locate(path: Location) -> str:
    """Return what names the same store from any working directory: a URL or an absolute path."""
    text = os.fspath(path)
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def is_url(location: str) -> bool:
    return "://" in location


def open_node(
    location: Location, path: str = "", *, write: bool = False
) -> "zarr.Array[Any] | zarr.Group":
    """Open the array or group at `path` in an existing store. Nothing is ever created."""
    location = locate(location)
    if not is_url(location) and not os.path.exists(location):
        raise InputError(f"{location} does not exist; check the path.")
    where = f"{location}/{path}" if path else location
    options: dict[str, Any] = {"store": location, "path": path, "mode": "r+" if write else "r"}
    try:
        try:
            return zarr.open_array(**options)
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            return zarr.open_group(**options, use_consolidated=False)
    except (FileNotFoundError, FileExistsError, NotADirectoryError):
        raise InputError(f"{where} is not a Zarr array or group; check the path.") from None
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The Zarr metadata of {where} cannot be read ({error}); write the store again."
        ) from error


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
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        fill_value=fill_value,
        dimension_names=tuple(dimensions),
        attributes={**(attributes or {}), MARK: DENSE},
    )
    return array.with_config({"write_empty_chunks": True})


def read(array: "zarr.Array[Any]", selection: Any) -> Array:
    """Return `array[selection]`.

    Raises
    ------
    RunError
        If a chunk cannot be decoded, or is absent from an array that `create_array` made.
    """
    if array.attrs.get(MARK) == DENSE:
        for key, _ in _chunks(array, selection):
            if not _exists(array, key):
                raise _damaged(array, key, "is missing")
    try:
        return np.asarray(array[selection])
    except (IndexError, MemoryError):
        raise
    except Exception as error:
        # Codecs raise errors of many types, and none of them names the chunk.
        for key, region in _chunks(array, selection):
            try:
                array[region]
            except OSError as cause:
                raise _damaged(array, key, f"cannot be read ({cause})") from error
            except Exception:
                raise _damaged(array, key, "is corrupt") from error
        raise RunError(f"Reading {array.store_path} failed ({error}); try again.") from error


def _chunks(array: "zarr.Array[Any]", selection: Any) -> Iterator[tuple[str, tuple[slice, ...]]]:
    """Give the key and the region of each stored object that a selection touches."""
    unit = array.shards or array.chunks
    parts = list(selection) if isinstance(selection, tuple) else [selection]
    gap = next((axis for axis, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[gap : gap + 1] = []
    parts[gap:gap] = [slice(None)] * (array.ndim - len(parts))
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
    where = str(array.store_path / key).removeprefix("file://")
    return RunError(f"The chunk {where} {fault}; restore it or write the store again.")


@contextmanager
def new_data_store(path: Location, *, overwrite: bool) -> Iterator[zarr.Group]:
    """Give an empty group to fill, which takes its place at `path` only once it is complete.

    An existing path is replaced only with `overwrite`, and only if it is such a data store.
    """
    if is_url(locate(path)):
        raise InputError(f"A data store cannot be written to {path}; give a local path.")
    target = Path(locate(path)).resolve()
    _check_replaceable(target, overwrite)
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist; create it first.")
    # Beside the target, so that renaming never crosses file systems.
    staging = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    new, old = staging / "new", staging / "old"
    try:
        group = zarr.create_group(str(new), zarr_format=3, attributes={MARK: DATA})
        yield group
        _check_replaceable(target, overwrite)
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(staging, ignore_errors=True)


def _check_replaceable(target: Path, overwrite: bool) -> None:
    if not target.exists():
        return
    try:
        ours = open_group(target).attrs.get(MARK) == DATA
    except InputError:
        ours = False
    if not ours:
        raise InputError(
            f"{target} exists and is not a data store that typoclass wrote; choose another path."
        )
    if not overwrite:
        raise InputError(
            f"{target} exists; pass --overwrite to replace it, or choose another path."
        )
