"""Where columns lie: an array in memory, in a Zarr store or in a Dask graph."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from typoclass.block import Array
from typoclass.data import stores

if TYPE_CHECKING:
    from dask.delayed import Delayed

# Some rows of an origin, not yet read. They come as (rows, columns), even from a 1-D array.
Part: TypeAlias = "Callable[[], Array] | Delayed"


class Origin(ABC):
    """A 1-D or 2-D array whose rows can be fetched a range at a time."""

    lazy = True
    delayed = False

    def __init__(self, array: Any) -> None:
        self.array = array
        self.dtype: np.dtype[Any] = array.dtype
        self.n_rows = int(array.shape[0])
        self.width = int(array.shape[1]) if array.ndim == 2 else 1

    @property
    def edges(self) -> Array | None:
        """The row offsets of the chunks, if there are any."""
        return None

    @property
    def column_edges(self) -> Array | None:
        """The first column of each chunk, if there are any."""
        return None

    @property
    def row_bytes(self) -> int:
        """The bytes decoded for each row of a chunk that is read."""
        return self.width * self.dtype.itemsize

    @abstractmethod
    def narrow(self, wanted: Sequence[int]) -> tuple["Origin", Sequence[int]]:
        """Return a cheap way to read these sorted columns, and the columns that it gives."""

    @abstractmethod
    def part(self, start: int, stop: int) -> Part:
        """Describe these rows without reading them."""


def _matrix(array: Array) -> Array:
    return array[:, np.newaxis] if array.ndim == 1 else array


class MemoryOrigin(Origin):
    lazy = False

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        first, end = wanted[0], wanted[-1] + 1
        return MemoryOrigin(_matrix(self.array)[:, first:end]), range(first, end)

    def part(self, start: int, stop: int) -> Part:
        return partial(_matrix, self.array[start:stop])


@dataclass(frozen=True)
class _Address:
    """How any process finds an array. The token is new each time the caller opens the store, so
    a worker never serves a rewritten store from the metadata of the old one."""

    location: str
    path: str
    token: str


@lru_cache(maxsize=4096)
def _reopen(address: _Address) -> "zarr.Array[Any]":
    return stores.open_array(address.location, address.path)


@dataclass(frozen=True)
class _ZarrPart:
    array: "_Address | zarr.Array[Any]"
    selection: tuple[slice | list[int], ...]

    def __call__(self) -> Array:
        array = _reopen(self.array) if isinstance(self.array, _Address) else self.array
        return _matrix(stores.read(array, self.selection))

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.array, _Address) or isinstance(self.array.store, FsspecStore):
            return _ZarrPart, (self.array, self.selection)
        # A store in memory would travel whole, and unpickling a writable zip truncates it.
        return partial, (_matrix, self())


class ZarrOrigin(Origin):
    """A Zarr array; with `location`, the one that workers find there under the array's path."""

    def __init__(self, array: "zarr.Array[Any]", location: str | None = None) -> None:
        super().__init__(array)
        stores.refuse_pickle(array)
        if location is None and isinstance(array.store, LocalStore):
            location = stores.locate(array.store.root)
        handle = array if location is None else _Address(location, array.path, uuid4().hex)
        self._all_rows = _ZarrPart(handle, (slice(None),) * array.ndim)
        self._decoded_width = self.width

    @property
    def edges(self) -> Array:
        return np.append(np.arange(0, self.n_rows, self.array.chunks[0]), self.n_rows)

    @property
    def column_edges(self) -> Array:
        return np.arange(0, self.width, self.array.chunks[-1])

    @property
    def row_bytes(self) -> int:
        return self._decoded_width * self.dtype.itemsize

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if self.array.ndim == 1:
            return self, wanted
        size = self.array.chunks[1]
        touched = {column // size for column in wanted}
        first, end = wanted[0], wanted[-1] + 1
        # Zarr copies a range much faster than a list, so a list serves only to skip chunks.
        skips = len(touched) <= max(touched) - min(touched)
        columns = list(wanted) if skips else slice(first, end)
        narrowed = copy(self)
        narrowed._all_rows = replace(self._all_rows, selection=(slice(None), columns))
        narrowed._decoded_width = len(touched) * size
        return narrowed, wanted if skips else range(first, end)

    def part(self, start: int, stop: int) -> Part:
        whole = self._all_rows
        return _ZarrPart(whole.array, (slice(start, stop), *whole.selection[1:]))


class DaskOrigin(Origin):
    delayed = True

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            # On a copy, because Dask records the sizes in place.
            array = array.copy().compute_chunk_sizes()
        super().__init__(array)

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0, *self.array.chunks[0]])

    @property
    def column_edges(self) -> Array:
        return np.cumsum([0, *self.array.chunks[1][:-1]] if self.array.ndim == 2 else [0])

    @cached_property
    def _grid(self) -> Array:
        return _matrix(self.array.to_delayed())

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if len(wanted) == self.width:
            return self, wanted
        first, end = wanted[0], wanted[-1] + 1
        columns = slice(first, end) if end - first == len(wanted) else list(wanted)
        return DaskOrigin(self.array[:, columns]), wanted

    def part(self, start: int, stop: int) -> Part:
        from dask.delayed import delayed

        first = int(np.searchsorted(self.edges, start, side="right")) - 1
        end = int(np.searchsorted(self.edges, stop, side="left"))
        offset = int(self.edges[first])
        stitch = partial(_stitch, start - offset, stop - offset, self._grid.shape[1])
        part: Delayed = delayed(stitch, name=f"rows-{uuid4().hex}")(*self._grid[first:end].flat)
        return part


def _stitch(start: int, stop: int, across: int, *chunks: Array) -> Array:
    """Join chunks that are listed row by row, `across` to a row, and cut out some rows."""
    pieces = [_matrix(unmasked(chunk)) for chunk in chunks]
    if len(pieces) == 1:
        return pieces[0][start:stop]
    return np.block([pieces[i : i + across] for i in range(0, len(pieces), across)])[start:stop]


def unmasked(array: Any) -> Array:
    """Return a plain array, with NaN for masked entries."""
    if np.ma.is_masked(array):
        numbers = array.dtype.kind in "biufc"
        array = array.astype(np.result_type(array, np.float32) if numbers else object)
        return np.asarray(array.filled(np.nan))
    return np.asarray(array)
