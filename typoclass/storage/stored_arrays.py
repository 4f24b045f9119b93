"""HDF5 files and Zarr stores alike: trees of arrays that any process can open by name.

A file is open only while it is read, so that its owner can write it again.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from typing import Any
from uuid import uuid4

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.errors import InputError, needs
from typoclass.storage import stores
from typoclass.storage.locations import cause_of, filesystem, is_url, reporting

#: What one request fetches of a remote file, where HDF5 asks for a few bytes at a time.
REQUEST_BYTES = 2**20
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def head(path: str, size: int = 8, start: int = 0) -> bytes:
    """Return some bytes of a regular file on this machine, and none of anything else."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            file.seek(start)
            return file.read(size)
    return b""


def is_hdf5(path: str) -> bool:
    """The signature may follow a user's block of 512 bytes, or twice that, and so on."""
    start = 0
    while (first_bytes := head(path, start=start)) and first_bytes != _SIGNATURE:
        start = max(2 * start, 512)
    return bool(first_bytes) and not head(path).startswith(b"MATLAB")


def attribute(node: Any, key: str) -> Any:
    """Return an attribute or None, with text as str even if it was stored at a fixed size."""
    value = node.attrs.get(key)
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        return np.strings.decode(value, errors="backslashreplace")
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def load_filters(dataset: Any, location: str) -> None:
    """Register the compressor that an HDF5 array needs, or say what to install."""
    h5py = needs("h5py", "cells")
    plan = dataset.id.get_create_plist()
    for code, *_ in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name} in {location} is compressed with HDF5 filter {code}, which is "
                "not installed; pip install hdf5plugin provides the usual ones."
            )


@contextmanager
def hdf5(location: str) -> Iterator[Any]:
    """Open an HDF5 file to read, from a path or a URL."""
    h5py = needs("h5py", "cells")
    with reporting("Reading", location), ExitStack() as stack:
        try:
            file: Any = location
            if is_url(location):
                system, path = filesystem(location)
                file = stack.enter_context(system.open(path, "rb", block_size=REQUEST_BYTES))
            root = stack.enter_context(h5py.File(file, "r"))
        except FileNotFoundError:
            raise InputError(f"{location} does not exist; check the path.") from None
        except BlockingIOError:
            raise InputError(f"{location} is open for writing elsewhere; close it there.") from None
        except OSError as error:
            if error.errno or type(error) is not OSError:  # the storage failed, and not HDF5
                raise
            raise InputError(
                f"{location} is not an HDF5 file, or is cut short ({cause_of(error)}); copy or "
                "write it again."
            ) from None
        yield root


@dataclass(frozen=True)
class StoredArray:
    """Where an array lies and what it is like. It is small, and can be sent to a worker.

    Attributes
    ----------
    version : differs for an array that may have been written again
    """

    location: str
    path: str
    is_zarr: bool
    version: str
    shape: tuple[int, ...] = field(compare=False)
    dtype: np.dtype[Any] = field(compare=False)
    chunks: tuple[int, ...] | None = field(compare=False)

    @classmethod
    def of(cls, array: Any, location: str) -> "StoredArray":
        """Describe an open Zarr array or HDF5 dataset."""
        if isinstance(array, zarr.Array):
            stores.require_readable(array)
            return cls(
                location, array.path, True, uuid4().hex, array.shape, array.dtype, array.chunks
            )
        version = uuid4().hex if is_url(location) else str(os.stat(location).st_mtime_ns)
        dtype = array.dtype.newbyteorder("=")
        return cls(location, array.name, False, version, array.shape, dtype, array.chunks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, *selection: slice) -> Array:
        if self.is_zarr:
            return stores.read(_zarr_array(self), selection or ...)
        with hdf5(self.location) as root:
            load_filters(dataset := root[self.path], self.location)
            if dataset.dtype.kind == "O":
                return np.asarray(dataset.asstr("utf-8", "backslashreplace")[selection])
            return np.asarray(dataset[selection], self.dtype)


@lru_cache(maxsize=256)
def _zarr_array(array: StoredArray) -> "zarr.Array[Any]":
    return stores.open_array(array.location, array.path)
