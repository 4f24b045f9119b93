"""Columns that lie in NetCDF or HDF5 files, which each task opens for itself through xarray."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data.column import CATEGORIES, UNITS
from typoclass.data.folding import Box, Fold
from typoclass.data.origins import Origin, StoredOrigin
from typoclass.data.packing import LIMITS, MARKERS, SCALING, Packing
from typoclass.errors import InputError, RunError, needs
from typoclass.parsing.categories import NO_TIME, as_numbers
from typoclass.storage.locations import is_url
from typoclass.storage.stored_arrays import (
    StoredArray,
    attribute,
    hdf5,
    head,
    is_hdf5,
    load_filters,
)

#: The NetCDF library may be in one thread at a time, whichever files they have.
LOCK = threading.RLock()
CLASSIC = b"CDF\x01", b"CDF\x02", b"CDF\x05"
NETCDF_ENDINGS, HDF5_ENDINGS = (".nc", ".nc4"), (".h5", ".hdf5", ".hdf", ".he5")
#: What NetCDF puts in a float that was never written, if the variable names no other value.
UNWRITTEN, UNWRITTEN_LONG = 9.969209968386869e36, -(2**63) + 2
#: The same by type. A byte has too few values to spare one.
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1} | dict.fromkeys(
    ("f4", "f8"), UNWRITTEN
)
_MEANINGS = (*MARKERS, *SCALING, *LIMITS, "_Unsigned", UNITS)


def is_netcdf(location: str) -> bool:
    """Know a file by its first bytes, and one at a URL by its name."""
    if is_url(location):
        return location.lower().endswith((*NETCDF_ENDINGS, *HDF5_ENDINGS))
    return head(location).startswith(CLASSIC) or is_hdf5(location)


def _is_plain_hdf5(path: str) -> bool:
    return path.lower().endswith(HDF5_ENDINGS) and is_hdf5(path)


def _reader_options(path: str) -> dict[str, Any]:
    """Return xarray's options for a file, which leave the values as they are stored."""
    # `open_groups` takes no notice of `decode_cf`.
    steps = "mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"
    options = dict.fromkeys((*steps, "concat_characters", "cache", "create_default_indexes"), False)
    if _is_plain_hdf5(path):
        for module in ("xarray", "h5netcdf", "h5py"):
            needs(module, "hdf5")
        return options | {"engine": "h5netcdf", "phony_dims": "access"}
    for module in ("xarray", "netCDF4"):
        needs(module, "netcdf")
    return options | {"engine": "netcdf4"}


def _has_default_fills(path: str) -> bool:
    return not _is_plain_hdf5(path) or b"_NCProperties" in head(path, 2**16)


def _decoded(dataset: Any, default_fills: bool) -> Any:
    """Unpack and mask a dataset's variables, lazily. Times stay numbers, as they do in Zarr."""
    import xarray

    listed = (each.attrs.get("coordinates", "") for each in (dataset, *dataset.variables.values()))
    keys = {*dataset.dims, *" ".join(map(str, listed)).split()}
    for name, variable in dataset.variables.items() if default_fills else ():
        kind, said = variable.dtype.str[1:], variable.attrs.keys()
        is_measure = name not in keys and not said & {"_Unsigned", CATEGORIES}
        if is_measure and kind in DEFAULT_FILLS and (kind[0] != "f" or said & {*SCALING}):
            variable.attrs.setdefault("_FillValue", variable.dtype.type(DEFAULT_FILLS[kind]))
    return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)


@contextmanager
def opened_groups(path: str) -> Iterator[tuple[dict[str, Any], bool]]:
    """Give a file's groups as datasets, and whether those are only outlines made by h5py.

    xarray refuses a whole HDF5 file for one ragged array, named type or broken link.
    """
    options = _reader_options(path)
    import xarray

    with ExitStack() as stack:
        try:
            stored = xarray.open_groups(path, **options)
            for dataset in stored.values():
                stack.callback(dataset.close)
            fills = _has_default_fills(path)
            opened = {name: _decoded(dataset, fills) for name, dataset in stored.items()}, False
        except (ValueError, AttributeError, KeyError, TypeError):
            if not _is_plain_hdf5(path) or _has_default_fills(path):
                raise
            opened = _outlines(path), True
        yield opened


def _outlines(path: str) -> dict[str, Any]:
    """List the arrays of numbers and of text in an HDF5 file, with stand-ins for their values."""
    import dask.array

    h5py = needs("h5py", "hdf5")
    groups: dict[str, dict[str, Any]] = {"/": {}}

    def add(name: str, node: Any) -> None:
        if not (isinstance(node, h5py.Dataset) and node.shape):
            return
        is_text = h5py.check_string_dtype(node.dtype)
        if is_text or node.dtype.kind in "biuf":
            values = dask.array.zeros(
                node.shape, dtype=object if is_text else node.dtype, chunks=-1
            )
            group, _, name = name.rpartition("/")
            groups.setdefault(f"/{group}", {})[name] = values, node

    with hdf5(path) as root:
        root.visititems(add)
        return {group: _from_h5py(arrays) for group, arrays in groups.items()}


def _from_h5py(arrays: Mapping[str, tuple[Any, Any]]) -> Any:
    """Make a decoded dataset of some values, each with the attributes of an HDF5 array."""
    import xarray

    dataset = xarray.Dataset()
    for name, (values, node) in arrays.items():
        said = {key: attribute(node, key) for key in _MEANINGS if key in node.attrs}
        dims = [f"phony_dim_{axis}_{length}" for axis, length in enumerate(values.shape)]
        dataset[name] = xarray.Variable(dims, values, said, {"chunksizes": node.chunks})
    return _decoded(dataset, False)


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
class FileSegment:
    """A variable in one file.

    Attributes
    ----------
    shape : as it is joined, so with a first axis of length 1 if the file holds one time
    held : its values, if they are not to be read from the file
    masking : applies the valid range, which xarray leaves alone
    is_bare : whether h5py reads it, since xarray cannot open its file
    recount : the factor and the offset that turn its times into those of the first file
    """

    path: str
    group: str
    name: str
    shape: tuple[int, ...]
    held: Array | None = None
    masking: Packing | None = None
    is_bare: bool = False
    recount: tuple[float, float] | None = None

    def read(self, box: Box) -> Array:
        if self.held is not None:
            return self.held[box]
        with reading(self.path):
            values, added = self._stored(box)
        if values.dtype == np.int64 and _has_default_fills(self.path):  # a float would lose digits
            values = np.where(values == UNWRITTEN_LONG, NO_TIME, values)
        if values.dtype.char in "fd" and (unwritten := values == UNWRITTEN).any():
            values = np.where(unwritten, np.nan, values)
        if self.masking:
            values = self.masking(values)
        if self.recount:
            values = as_numbers(values).astype(np.float64) * self.recount[0] + self.recount[1]
        return values[(np.newaxis,) * added][box[:added]]

    def _stored(self, box: Box) -> tuple[Array, int]:
        """Return the decoded values, and the number of axes that the variable lacks."""
        where = f"{self.group}/{self.name}"
        if self.is_bare:
            with hdf5(self.path) as root:
                self._require_shape(root[where].shape)
                values = StoredArray.of(root[where], self.path).read(*box)
                return _from_h5py({self.name: (values, root[where])})[self.name].values, 0
        options = _reader_options(self.path)
        import xarray

        with xarray.open_dataset(self.path, group=self.group, **options) as dataset:
            variable = _decoded(dataset, _has_default_fills(self.path)).variables[self.name]
            self._require_shape(variable.shape)
            added = len(self.shape) - variable.ndim
            try:
                return np.asarray(variable[box[added:]].values), added
            except OSError:
                if not _is_plain_hdf5(self.path):
                    raise
            with hdf5(self.path) as root:
                load_filters(root[where], self.path)
            return np.asarray(variable[box[added:]].values), added

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape[len(self.shape) - len(shape) :]:
            raise ValueError(f"the shape of {self.name!r} has changed since it was opened")


@dataclass(frozen=True, eq=False)
class JoinedVariable:
    """A variable whose pieces follow one another along `axis`, where it keeps to `span`."""

    pieces: tuple[FileSegment, ...]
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
                local = slice(max(start, 0), min(stop, length))
                parts.append(piece.read((*box[: self.axis], local, *box[self.axis + 1 :])))
            start, stop = start - length, stop - length
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, self.axis)
        return values.astype(self.dtype, copy=False)

    def origin(self, fold: Fold) -> Origin:
        """Return it as rows by columns. No file stays open between two reads."""
        origin = StoredOrigin(self, self.read, fold)
        origin.valid = next((each.masking.valid for each in self.pieces if each.masking), None)
        return origin
