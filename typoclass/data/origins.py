"""Where columns lie: an array in memory, in a Dask graph, or stored in chunks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array
from typoclass.data.folding import SLAB_BYTES, Fold, RowShape, slab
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

    @abstractmethod
    def narrow(self, wanted: Sequence[int]) -> tuple["Origin", Sequence[int]]:
        """Return a cheap way to read these sorted columns, and the columns that it gives."""

    @abstractmethod
    def part(self, start: int, stop: int) -> Part:
        """Describe these rows without reading them."""


def as_matrix(array: Array) -> Array:
    return array[:, np.newaxis] if array.ndim == 1 else array


class MemoryOrigin(Origin):
    lazy = False

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        first, end = wanted[0], wanted[-1] + 1
        return MemoryOrigin(as_matrix(self.array)[:, first:end]), range(first, end)

    def part(self, start: int, stop: int) -> Part:
        return partial(as_matrix, self.array[start:stop])


class ChunkedOrigin(Origin):
    """A stored array of equal chunks. `_part` is a dataclass that reads the `columns` it names."""

    #: How many times a pass decodes each chunk, even if its blocks keep to `edges`.
    repeats = 1.0
    _part: Any
    _decoded_width: int

    @property
    @abstractmethod
    def _chunk_rows(self) -> int: ...

    @property
    def edges(self) -> Array:
        return np.append(np.arange(0, self.n_rows, self._chunk_rows), self.n_rows)

    @property
    def row_bytes(self) -> int:
        return self._decoded_width * self.dtype.itemsize

    def _with(self, columns: tuple[Any, ...], decoded_width: int) -> Origin:
        narrowed = copy(self)
        narrowed._part = replace(self._part, columns=columns)
        narrowed._decoded_width = decoded_width
        return narrowed


class BoxOrigin(ChunkedOrigin):
    """One of any number of dimensions, whose rows are read as a few boxes."""

    def _folded(self, fold: Fold, chunks: Sequence[int]) -> None:
        self.n_rows, self.width = math.prod(fold.lengths), math.prod(fold.column_shape)
        self._fold, self._chunks, self._decoded_width = fold, chunks, self.width
        self._column_chunks = [chunks[axis] for axis in fold.column_axes]

    @property
    def _row_chunks(self) -> list[int]:
        pairs = zip(self._fold.axes, self._fold.lengths, strict=True)
        return [1 if axis is None else min(self._chunks[axis], n) for axis, n in pairs]

    @property
    def _slab(self) -> tuple[int, ...]:
        """One layer of chunks across all the rows' later dimensions, or as much of it as fits."""
        layer = (self._row_chunks[0], *self._fold.lengths[1:])
        return slab(layer, SLAB_BYTES // max(self.row_bytes, 1))

    @property
    def _chunk_rows(self) -> int:
        return math.prod(self._slab)

    @property
    def repeats(self) -> float:  # type: ignore[override]
        pairs = zip(self._row_chunks, self._slab, strict=True)
        return math.prod(max(chunk / taken, 1) for chunk, taken in pairs)

    @property
    def column_edges(self) -> Array:
        step = math.prod([*self._column_chunks[:1], *self._fold.column_shape[1:]])
        return np.arange(0, self.width, step)

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if not (shape := self._fold.column_shape):
            return self, wanted
        spans = [range(i.min(), i.max() + 1) for i in np.unravel_index(wanted, shape)]
        held = np.ravel_multi_index(np.ix_(*spans), shape).ravel().tolist()
        decoded = math.prod(
            (span[-1] // size - span[0] // size + 1) * size
            for span, size in zip(spans, self._column_chunks, strict=True)
        )
        return self._with(tuple(slice(span.start, span.stop) for span in spans), decoded), held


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
