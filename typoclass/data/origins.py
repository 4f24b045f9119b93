"""Where columns lie: an array in memory, in a Dask graph, or stored in chunks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array
from typoclass.data.folding import SLAB_BYTES, Box, Fold, RowShape, slab
from typoclass.data.packing import ValidRange

if TYPE_CHECKING:
    from dask.delayed import Delayed

# Some rows of an origin, not yet read. They come as (rows, columns), even from a 1-D array.
Part: TypeAlias = "Callable[[], Array] | Delayed"


class Origin(ABC):
    """A 1-D or 2-D array whose rows can be fetched a range at a time."""

    lazy = True
    delayed = False
    #: Whether this is a `SparseOrigin`, which can give its rows without making them dense.
    sparse = False
    #: The file or store that each worker opens for itself, unless this is a `ZarrOrigin`.
    location: str | None = None
    #: The dimensions that the rows run over, if they have names.
    row_shape: RowShape = ()
    #: The range outside which its values are read as missing, if it declares one.
    valid: ValidRange | None = None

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

    def narrow(self, wanted: Sequence[int]) -> tuple["Origin", Sequence[int]]:
        """Return a cheap way to read these sorted columns, and the columns that it gives."""
        return self, range(self.width)

    @abstractmethod
    def part(self, start: int, stop: int) -> Part:
        """Describe these rows without reading them."""

    def read(self, start: int, stop: int) -> Array:
        """Read these rows now, in this process."""
        return computed(self.part(start, stop))


def computed(part: Part) -> Array:
    rows: Array = part.compute() if hasattr(part, "compute") else part()
    return rows


def as_matrix(array: Array) -> Array:
    return array[:, np.newaxis] if array.ndim == 1 else array


class MemoryOrigin(Origin):
    lazy = False

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        first, end = wanted[0], wanted[-1] + 1
        return MemoryOrigin(as_matrix(self.array)[:, first:end]), range(first, end)

    def part(self, start: int, stop: int) -> Part:
        return partial(as_matrix, self.array[start:stop])


@dataclass(frozen=True, eq=False)
class StoredRows:
    """The task that reads some rows of a stored array. It is sent to a worker."""

    read: Callable[[Box], Array]
    fold: Fold | None
    columns: tuple[Any, ...]
    rows: slice

    def __call__(self) -> Array:
        if self.fold is None:
            return as_matrix(self.read((self.rows, *self.columns)))
        return self.fold.read(self.read, self.rows, self.columns)


class StoredOrigin(Origin):
    """A dense array in Zarr, NetCDF or HDF5, of which each task reads its own box.

    Parameters
    ----------
    array : has a `shape`, a `dtype`, and `chunks`, which are None if it is contiguous
    read : a picklable function that returns the decoded values in a box
    fold : which axes are the rows; None if they are the first of one or two
    """

    _task = StoredRows

    def __init__(self, array: Any, read: Callable[[Box], Array], fold: Fold | None = None) -> None:
        super().__init__(array)
        self._read, self._fold = read, fold
        self._layout = layout = fold or Fold(array.shape, (0,), array.shape[:1])
        self.n_rows, self.width = math.prod(layout.lengths), math.prod(layout.column_shape)
        self._chunks = array.chunks or (1,) * array.ndim
        self._column_chunks = [self._chunks[axis] for axis in layout.column_axes]
        self._columns: tuple[Any, ...] = (slice(None),) * len(layout.column_axes)
        self._decoded_width = self.width

    @property
    def _row_chunks(self) -> list[int]:
        axes = zip(self._layout.axes, self._layout.lengths, strict=True)
        return [1 if axis is None else min(self._chunks[axis], n) for axis, n in axes]

    @property
    def _slab(self) -> tuple[int, ...]:
        """One layer of chunks across all the rows' later dimensions, or as much of it as fits."""
        if self._fold is None:
            return (self._chunks[0],)
        layer = (self._row_chunks[0], *self._fold.lengths[1:])
        return slab(layer, SLAB_BYTES // max(self.row_bytes, 1))

    @property
    def edges(self) -> Array | None:
        step = math.prod(self._slab)
        if step == 1 and not self.array.chunks:
            return None
        return np.append(np.arange(0, self.n_rows, step), self.n_rows)

    @property
    def column_edges(self) -> Array:
        if self._fold is None and not self.array.chunks:
            return np.zeros(1, np.intp)
        step = math.prod([*self._column_chunks[:1], *self._layout.column_shape[1:]])
        return np.arange(0, self.width, step)

    @property
    def row_bytes(self) -> int:
        return self._decoded_width * self.dtype.itemsize

    @property
    def repeats(self) -> float:
        """How many times a pass decodes each chunk, even if its blocks keep to `edges`."""
        pairs = zip(self._row_chunks, self._slab, strict=True)
        return math.prod(max(chunk / taken, 1) for chunk, taken in pairs)

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if not (shape := self._layout.column_shape):
            return self, wanted
        held: Sequence[int]
        if len(shape) == 1:
            spans = [held := range(wanted[0], wanted[-1] + 1)]
        else:
            spans = [range(i.min(), i.max() + 1) for i in np.unravel_index(wanted, shape)]
            held = np.ravel_multi_index(np.ix_(*spans), shape).ravel().tolist()
        decoded = math.prod(
            (span[-1] // size - span[0] // size + 1) * size
            for span, size in zip(spans, self._column_chunks, strict=True)
        )
        return self._selecting(tuple(slice(span.start, span.stop) for span in spans), decoded), held

    def _selecting(self, columns: tuple[Any, ...], decoded_width: int) -> Origin:
        narrowed = copy(self)
        narrowed._columns, narrowed._decoded_width = columns, decoded_width
        return narrowed

    def part(self, start: int, stop: int) -> Part:
        return self._task(self._read, self._fold, self._columns, slice(start, stop))


class DaskOrigin(Origin):
    delayed = True

    def __init__(self, array: Any) -> None:
        super().__init__(with_known_chunks(array))

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0, *self.array.chunks[0]])

    @property
    def column_edges(self) -> Array:
        return np.cumsum([0, *self.array.chunks[1][:-1]] if self.array.ndim == 2 else [0])

    @cached_property
    def _grid(self) -> Array:
        return as_matrix(self.array.to_delayed())

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if len(wanted) == self.width:
            return self, wanted
        first, end = wanted[0], wanted[-1] + 1
        columns = slice(first, end) if end - first == len(wanted) else list(wanted)
        return DaskOrigin(self.array[:, columns]), wanted

    def part(self, start: int, stop: int) -> Part:
        from dask.delayed import delayed

        first, end = chunks_under(self.edges, start, stop)
        offset = int(self.edges[first])
        stitch = partial(_stitch, start - offset, stop - offset, self._grid.shape[1])
        part: Delayed = delayed(stitch, name=f"rows-{uuid4().hex}")(*self._grid[first:end].flat)
        return part


def with_known_chunks(array: Any) -> Any:
    """Count a Dask array's rows if need be. That is done on a copy, as Dask does it in place."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def chunks_under(edges: Array, start: int, stop: int) -> tuple[int, int]:
    """Return the range of the chunks that hold these rows."""
    return int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop, "left"))


def _stitch(start: int, stop: int, across: int, *chunks: Array) -> Array:
    """Join chunks that are listed row by row, `across` to a row, and cut out some rows."""
    pieces = [as_matrix(unmasked(chunk)) for chunk in chunks]
    if len(pieces) == 1:
        return pieces[0][start:stop]
    return np.block([pieces[i : i + across] for i in range(0, len(pieces), across)])[start:stop]


def unmasked(array: Any) -> Array:
    """Return a plain array, with NaN or NaT for masked entries."""
    if isinstance(array, list | tuple) and np.ma.MaskedArray in set(map(type, array)):
        array = np.ma.array(array)
    array = np.asanyarray(array)  # a variable of netCDF4 shows its mask only now
    if np.ma.is_masked(array):
        if array.dtype.kind in "Mm":
            return np.asarray(array.filled(np.array("NaT", array.dtype)))
        numbers = array.dtype.kind in "biufc"
        array = array.astype(np.result_type(array, np.float32) if numbers else object)
        return np.asarray(array.filled(np.nan))
    return np.asarray(array)
