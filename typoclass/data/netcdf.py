"""Columns that lie in NetCDF or HDF5 files, which each task opens for itself through xarray."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data.folding import Box, Fold
from typoclass.data.origins import BoxOrigin, Part
from typoclass.data.packing import Packing
from typoclass.errors import InputError, RunError, needs
from typoclass.storage.locations import is_url

#: The NetCDF library may be in one thread at a time, whichever files they have.
LOCK = threading.RLock()
CLASSIC, HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF\r\n\x1a\n"
NETCDF_ENDINGS, HDF5_ENDINGS = (".nc", ".nc4"), (".h5", ".hdf5", ".hdf", ".he5")
#: What NetCDF puts in a float that was never written, if the variable names no other value.
UNWRITTEN = 9.969209968386869e36


def signature(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(len(HDF5))
    except OSError:
        return b""


def is_netcdf(location: str) -> bool:
    """Know a file by its first bytes, and one at a URL by its name. AnnData has its own reader."""
    if is_url(location):
        return location.lower().endswith((*NETCDF_ENDINGS, *HDF5_ENDINGS))
    plain = os.path.isfile(location) and not location.lower().endswith(".h5ad")
    return plain and signature(location).startswith((*CLASSIC, HDF5))


def reader_options(path: str) -> dict[str, Any]:
    """Return xarray's options for a file. Times stay numbers, as they do in Zarr."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    options["create_default_indexes"] = False
    if path.lower().endswith(HDF5_ENDINGS) and signature(path) == HDF5:
        for module in ("xarray", "h5netcdf", "h5py"):
            needs(module, "hdf5")
        return options | {"engine": "h5netcdf", "phony_dims": "access"}
    for module in ("xarray", "netCDF4"):
        needs(module, "netcdf")
    return options | {"engine": "netcdf4"}


@contextmanager
def reading(path: str, fault: type[Exception] = RunError) -> Iterator[None]:
    """Hold the lock, and name the file if its library fails."""
    with LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "variable .* has multiple fill values")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has its own kinds
            cause = getattr(error, "strerror", None) or error
            raise fault(f"{path} cannot be read ({cause}); check the file.") from error


@dataclass(frozen=True, eq=False)
class Piece:
    """A variable in one file.

    Attributes
    ----------
    shape : as it is joined, so with a first axis of length 1 if the file holds one time
    held : its values, if they are not to be read from the file
    masking : applies the valid range, which xarray leaves alone
    """

    path: str
    group: str
    name: str
    shape: tuple[int, ...]
    held: Array | None = None
    masking: Packing | None = None

    def read(self, box: Box) -> Array:
        if self.held is not None:
            return self.held[box]
        options = reader_options(self.path)
        import xarray

        with reading(self.path), xarray.open_dataset(self.path, group=self.group, **options) as ds:
            variable = ds.variables[self.name]
            added = len(self.shape) - variable.ndim
            if variable.shape != self.shape[added:]:
                raise ValueError(f"the shape of {self.name!r} has changed since it was opened")
            values = np.asarray(variable[box[added:]].values)
        if values.dtype.char in "fd" and (unwritten := values == UNWRITTEN).any():
            values = np.where(unwritten, np.nan, values)
        if self.masking:
            values = self.masking(values)
        return values[(np.newaxis,) * added][box[:added]]


@dataclass(frozen=True, eq=False)
class Joined:
    """A variable whose pieces follow one another along `axis`, where it keeps to `span`."""

    pieces: tuple[Piece, ...]
    axis: int
    span: range
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None

    @property
    def shape(self) -> tuple[int, ...]:
        shape = list(self.pieces[0].shape)
        shape[self.axis] = len(self.span)
        return tuple(shape)

    @property
    def ndim(self) -> int:
        return len(self.pieces[0].shape)

    def read(self, box: Box) -> Array:
        wanted = self.span[box[self.axis]]
        start, stop = wanted.start, wanted.stop
        parts: list[Array] = []
        for piece in self.pieces:
            length = piece.shape[self.axis]
            if (start < length and stop > 0) or (start == stop and not parts):
                own = slice(max(start, 0), min(stop, length))
                parts.append(piece.read((*box[: self.axis], own, *box[self.axis + 1 :])))
            start, stop = start - length, stop - length
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, self.axis)
        return values.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class _FilePart:
    array: Joined
    fold: Fold
    columns: Box
    rows: tuple[int, int] = (0, 0)

    def __call__(self) -> Array:
        return self.fold.read(self.array.read, slice(*self.rows), self.columns)


class FileOrigin(BoxOrigin):
    """A variable of one file or several. No file stays open between two reads."""

    array: Joined

    def __init__(self, array: Joined, fold: Fold) -> None:
        super().__init__(array)
        self.valid = next((each.masking.valid for each in array.pieces if each.masking), None)
        self._part = _FilePart(array, fold, (slice(None),) * len(fold.column_axes))
        self._folded(fold, array.chunks or (1,) * array.ndim)

    def part(self, start: int, stop: int) -> Part:
        part: _FilePart = replace(self._part, rows=(start, stop))
        return part
