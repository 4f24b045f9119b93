"""See an array of any number of dimensions as rows by columns, both counted in C order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from typoclass.core.block import Array

#: The name and the length of each dimension that the rows run over.
RowShape: TypeAlias = tuple[tuple[str, int], ...]
Box: TypeAlias = tuple[slice, ...]

# The most that one array gives to a block in order that no chunk be decoded twice.
SLAB_BYTES = 64 * 2**20


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """Cover a range of flat positions with boxes, in order: at most two for each dimension."""
    while start < stop:
        index = [int(i) for i in np.unravel_index(start, shape)]
        for axis in range(len(shape)):
            step = math.prod(shape[axis + 1 :])
            if start % step == 0 and step <= stop - start:
                break
        count = min((stop - start) // step, shape[axis] - index[axis])
        lengths = [*[1] * axis, count, *shape[axis + 1 :]]
        yield tuple(slice(i, i + n) for i, n in zip(index, lengths, strict=True))
        start += count * step


def slab(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """Return the shape of the largest box of consecutive positions that holds at most `most`."""
    return tuple(
        max(min(most // max(math.prod(shape[axis + 1 :]), 1), length), 1)
        for axis, length in enumerate(shape)
    )


@dataclass(frozen=True)
class Fold:
    """Which axes of an array are its rows; the others are its columns.

    Attributes
    ----------
    shape : the array's
    axes : for each dimension of the rows, the array's axis, or None if it is repeated along it
    lengths : the length of each dimension of the rows
    """

    shape: tuple[int, ...]
    axes: tuple[int | None, ...]
    lengths: tuple[int, ...]

    @property
    def column_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self.axes]

    @property
    def column_shape(self) -> list[int]:
        return [self.shape[axis] for axis in self.column_axes]

    @property
    def is_plain(self) -> bool:
        return self.axes == (0,) and len(self.shape) <= 2

    def arranged(self, array: Any, lengths: Sequence[int]) -> Any:
        """Put the dimensions of the rows first, repeating the values along those that it lacks."""
        row_axes = [axis for axis in self.axes if axis is not None]
        array = array.transpose([*row_axes, *self.column_axes])
        if len(row_axes) == len(self.axes):
            return array
        array = array[tuple(np.newaxis if axis is None else slice(None) for axis in self.axes)]
        return np.broadcast_to(array, (*lengths, *array.shape[len(lengths) :]))

    def matrix(self, array: Any) -> Any:
        """Fold a whole NumPy array, or a Dask array lazily."""
        array, n = self.arranged(array, self.lengths), len(self.axes)
        if not isinstance(array, np.ndarray):
            # Left to itself, Dask would cut each chunk into planes and read it once for each.
            first = max(array.chunks[0]) * math.prod(array.shape[1:]) * array.dtype.itemsize
            if first <= SLAB_BYTES:
                array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        return array.reshape(math.prod(self.lengths), math.prod(array.shape[n:]))

    def read(self, get: Callable[[Box], Array], rows: slice, columns: Box) -> Array:
        """Fold some rows, and a box of the columns, of an array that `get` reads by boxes."""
        pieces = []
        for box in list(boxes(self.lengths, rows.start, rows.stop)) or [self._nothing]:
            parts = dict(zip([*self.axes, *self.column_axes], [*box, *columns], strict=True))
            stored = get(tuple(parts[axis] for axis in range(len(self.shape))))
            lengths = [part.stop - part.start for part in box]
            piece = self.arranged(stored, lengths)
            pieces.append(piece.reshape(math.prod(lengths), math.prod(piece.shape[len(box) :])))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    @property
    def _nothing(self) -> Box:
        return (slice(0, 0),) * len(self.axes)
