"""Matrices on disk as AnnData keeps them: plain, masked, or in compressed rows or columns."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.data.folding import Box
from typoclass.data.origins import Origin, StoredOrigin
from typoclass.data.sparse import Csr, SparseOrigin, SparsePart, chosen_rows
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.backends import backend
from typoclass.storage.locations import locate, reporting
from typoclass.storage.stored_arrays import StoredArray

#: Compressed columns are scanned this many entries at a time. Of more, a copy by rows is made,
SCAN_ENTRIES = 2**21
#: a band of about this many entries at a time, in chunks of this many.
BAND_ENTRIES, CHUNK_ENTRIES = 2**24, 2**18


def stored_dense(array: StoredArray, mask: StoredArray | None = None) -> Origin:
    """Take an array of one or two dimensions. Where `mask` is true, a value is missing."""
    origin = StoredOrigin(array, partial(_dense, array, mask))
    origin.location = array.location
    if mask and origin.dtype.kind in "biuf":
        origin.dtype = np.dtype(np.float64)
    return origin


def _dense(array: StoredArray, mask: StoredArray | None, selection: Box) -> Array:
    values = array.read(*selection)
    if mask and values.dtype.kind in "biuf":
        values = np.where(mask.read(*selection), np.nan, values.astype(np.float64))
    elif mask:
        values[mask.read(*selection)] = ""
    return values


@dataclass(frozen=True)
class StoredSparse:
    """The three arrays of a sparse matrix. Its lines are the rows, or else the columns."""

    data: StoredArray
    indices: StoredArray
    pointers: StoredArray
    shape: tuple[int, int]
    by_rows: bool

    ndim = 2

    def __post_init__(self) -> None:
        n_lines = self.shape[not self.by_rows]
        if self.pointers.shape != (n_lines + 1,) or self.data.shape != self.indices.shape:
            raise self._damaged("arrays that do not fit its shape")

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    def lines(self, start: int, stop: int, chosen: Array | None = None) -> Csr:
        """Read these lines as the rows of a matrix, or only some places along them."""
        pointers = self.pointers.read(slice(start, stop + 1)).astype(np.int64)
        # SciPy trusts both, and would read or write outside its arrays.
        if (np.diff(pointers, prepend=0, append=self.data.shape[0]) < 0).any():
            raise self._damaged("an indptr that is out of order")
        entries, length = slice(int(pointers[0]), int(pointers[-1])), self.shape[self.by_rows]
        indices = self.indices.read(entries)
        if len(indices) and not 0 <= indices.min() <= indices.max() < length:
            raise self._damaged("indices outside its shape")
        return chosen_rows(self.data.read(entries), indices, pointers, length, chosen, shared=False)

    def _damaged(self, fault: str) -> InputError:
        name = self.data.path.rpartition("/")[0].strip("/")
        return InputError(
            f"The sparse matrix {name!r} in {self.data.location} has {fault}; write it again."
        )


class _StoredSparseOrigin(SparseOrigin):
    def __init__(self, matrix: StoredSparse) -> None:
        super().__init__(matrix)
        self.location, self.entries = matrix.data.location, matrix.data.shape[0]


class CsrOrigin(_StoredSparseOrigin):
    """Compressed rows, of which a block reads its own entries and no others."""

    @property
    def row_bytes(self) -> int:
        """Whole rows are read, however few of their columns are kept."""
        return 8 + self.entries * (self.dtype.itemsize + 4) // max(self.n_rows, 1)

    def sparse_part(self, start: int, stop: int) -> SparsePart:
        return partial(self.array.lines, start, stop, self.columns)


class CscOrigin(_StoredSparseOrigin):
    """Compressed columns. Each block would scan them all, so many are first copied by rows."""

    @cached_property
    def _counts(self) -> Array:
        return np.asarray(np.diff(self.array.pointers.read()))

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if self.columns is None and self._counts[wanted].sum() > SCAN_ENTRIES:
            return CsrOrigin(_copy_by_rows(self.array)).narrow(wanted)
        return super().narrow(wanted)

    def sparse_part(self, start: int, stop: int) -> SparsePart:
        return partial(_scan, self.array, start, stop, self.columns)


def _scan(matrix: StoredSparse, start: int, stop: int, columns: Array | None = None) -> Csr:
    """Gather some rows from compressed columns."""
    from scipy.sparse import vstack

    runs = [matrix.lines(*run)[:, start:stop] for run in _runs(matrix, columns)]
    return vstack(runs, "csr").T.tocsr()


def _runs(matrix: StoredSparse, columns: Array | None) -> Iterator[tuple[int, int]]:
    """Cut columns into ranges of neighbours, with about `SCAN_ENTRIES` entries at most."""
    columns = np.arange(matrix.shape[1]) if columns is None else columns
    scans = matrix.pointers.read()[columns] // SCAN_ENTRIES
    for run in np.split(columns, np.flatnonzero((np.diff(columns) > 1) | (np.diff(scans) > 0)) + 1):
        yield int(run[0]), int(run[-1]) + 1


@cache
def _copy_by_rows(matrix: StoredSparse) -> StoredSparse:
    """Write compressed columns as compressed rows, in a store that lasts as long as the process."""
    folder = tempfile.mkdtemp(prefix="typoclass-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    n_rows, n_entries = matrix.shape[0], matrix.data.shape[0]
    bands = np.linspace(0, n_rows, math.ceil(n_entries / BAND_ENTRIES) + 1).astype(int).tolist()
    with reporting("Writing", folder):
        group = zarr.open_group(backend(folder, write=True))
        create = partial(stores.create_array, group, chunks=[CHUNK_ENTRIES])
        arrays = data, indices, pointers = [
            create(name, shape=[length], dtype=dtype, dimensions=[name])
            for name, length, dtype in [
                ("data", n_entries, matrix.dtype),
                ("indices", n_entries, np.dtype(np.int32)),
                ("indptr", n_rows + 1, np.dtype(np.int64)),
            ]
        ]
        done = 0
        for start, stop in pairwise(bands):
            rows = _scan(matrix, start, stop)
            entries = slice(done, done + rows.nnz)
            data[entries], indices[entries] = rows.data, rows.indices
            pointers[start : stop + 1] = done + rows.indptr.astype(np.int64)
            done = entries.stop
    first, second, third = (StoredArray.of(array, folder) for array in arrays)
    return StoredSparse(first, second, third, matrix.shape, by_rows=True)


def backed_origin(matrix: Any) -> Origin | None:
    """Take a matrix that anndata left on disk, if other processes can find its file or store."""
    node = getattr(matrix, "group", matrix)
    if not isinstance(node, zarr.Group):
        node.file.flush()
        location = locate(node.file.filename) if os.path.isfile(node.file.filename) else None
    else:
        location = stores.location_of(node.store)
    if location is None:
        return None
    if node is matrix:
        return stored_dense(StoredArray.of(node, location))
    return stored_sparse(node, location)


def stored_sparse(group: Any, location: str) -> SparseOrigin:
    """Take the HDF5 or Zarr group of a sparse matrix."""
    kind = str(group.attrs.get("encoding-type") or group.attrs["h5sparse_format"])
    n_rows, width = map(int, group.attrs.get("shape", group.attrs.get("h5sparse_shape")))
    data, indices, pointers = (
        StoredArray.of(group[name], location) for name in ("data", "indices", "indptr")
    )
    matrix = StoredSparse(data, indices, pointers, (n_rows, width), by_rows="csr" in kind)
    return CsrOrigin(matrix) if matrix.by_rows else CscOrigin(matrix)
