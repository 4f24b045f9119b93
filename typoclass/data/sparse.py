"""Sparse matrices, read by rows. Only the rows and columns that are asked for are made dense."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array
from typoclass.data.origins import Origin, Part, chunks_under, with_known_chunks

if TYPE_CHECKING:
    from dask.delayed import Delayed

#: A `scipy.sparse.csr_array` with sorted indices and no entry twice, which shares no memory.
Csr: TypeAlias = Any
SparsePart: TypeAlias = "Callable[[], Csr] | Delayed"


class SparseOrigin(Origin):
    """A matrix of which only the entries that are not zero are kept.

    Attributes
    ----------
    columns : the rising positions of the columns that are read, or None for all
    entries : how many values the whole matrix keeps
    """

    sparse = True
    columns: Array | None = None
    entries: int

    @property
    def column_edges(self) -> Array:
        return np.zeros(1, np.intp)

    @property
    def row_bytes(self) -> int:
        """As the rows are kept, on average, and not as `part` gives them."""
        cells = max(self.n_rows * math.prod(self.array.shape[1:]), 1)
        return 8 + self.entries * self.width * (self.dtype.itemsize + 4) // cells

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if len(wanted) == self.width:
            return self, wanted
        narrowed, chosen = copy(self), np.asarray(wanted)
        narrowed.columns = chosen if self.columns is None else self.columns[chosen]
        narrowed.width = len(wanted)
        return narrowed, wanted

    def part(self, start: int, stop: int) -> Part:
        rows = self.sparse_part(start, stop)
        if not self.delayed:
            return partial(_dense, rows)
        from dask.delayed import delayed

        part: Delayed = delayed(_dense, name=f"dense-{uuid4().hex}")(rows)
        return part

    @abstractmethod
    def sparse_part(self, start: int, stop: int) -> SparsePart:
        """Describe these rows as a sparse matrix, without reading them."""


def _dense(rows: "Callable[[], Csr] | Csr") -> Array:
    return np.asarray((rows() if callable(rows) else rows).toarray())


def chosen_rows(
    data: Array,
    indices: Array,
    pointers: Array,
    width: int,
    columns: Array | None,
    shared: bool = True,
) -> Csr:
    """Take some columns of adjacent rows. `pointers` may count from any entry of the whole.

    Arrays that are `shared` with the caller's matrix are copied.
    """
    from scipy.sparse import csr_array

    pointers = pointers - pointers[0]
    if pointers[-1] < 2**31 and width < 2**31:  # SciPy would widen the indices to match
        indices, pointers = indices.astype(np.int32, copy=False), pointers.astype(np.int32)
    if data.dtype == np.float16:  # which SciPy cannot work with
        data = data.astype(np.float32)
    shape = len(pointers) - 1, width
    rows = csr_array((data, indices, pointers), shape, copy=shared and columns is None)
    rows = rows if columns is None else rows[:, columns]
    rows.sum_duplicates()
    return rows


def as_csr(matrix: Any) -> Any:
    """Return any matrix in compressed rows, which may share its memory. A vector is one column."""
    from scipy.sparse import csr_array

    if matrix.ndim == 1:
        matrix = matrix.reshape((-1, 1))
    return csr_array(matrix.tocsr() if hasattr(matrix, "tocsr") else matrix)


class MemorySparse(SparseOrigin):
    """A SciPy matrix or array. Any format but compressed rows is copied to that, once."""

    lazy = False

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self._rows = as_csr(matrix)
        self.entries = int(self._rows.nnz)

    def sparse_part(self, start: int, stop: int) -> SparsePart:
        return _viewed(self._rows, start, stop, self.columns)


def _viewed(rows: Any, start: int, stop: int, columns: Array | None) -> Callable[[], Csr]:
    """Until it is called this copies nothing, and its pickle holds these rows alone."""
    pointers = rows.indptr[start : stop + 1]
    entries = slice(pointers[0], pointers[-1])
    return partial(
        chosen_rows, rows.data[entries], rows.indices[entries], pointers, rows.shape[1], columns
    )


class DaskSparse(SparseOrigin):
    """A Dask array of sparse blocks. They are sliced here, since not every format can be."""

    delayed = True

    def __init__(self, array: Any) -> None:
        super().__init__(array := with_known_chunks(array))
        self._grid = array.to_delayed().reshape(array.numblocks[0], -1)
        self._first_columns = np.cumsum([0, *(array.chunks[1] if array.ndim == 2 else [1])])
        # Only a pass would tell. This is about what counts of genes or of words fill.
        self.entries = self.n_rows * self.width // 10

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0, *self.array.chunks[0]])

    def sparse_part(self, start: int, stop: int) -> SparsePart:
        from dask.delayed import delayed

        first, end = chunks_under(self.edges, start, stop)
        takes = by_tile(self.columns, self._first_columns)
        join = partial(
            _join, (self.edges[first:end] - start).tolist(), stop - start, [*takes.values()]
        )
        chunks = self._grid[first:end, list(takes)].flat
        part: Delayed = delayed(join, name=f"rows-{uuid4().hex}")(*chunks)
        return part


def by_tile(columns: Array | None, edges: Array) -> dict[int, Array | None]:
    """Give the tiles between these column edges that hold any of `columns`, each with its own."""
    if columns is None:
        return dict.fromkeys(range(len(edges) - 1))
    shares = np.split(columns, columns.searchsorted(edges[1:-1]))
    return {j: share - edges[j] for j, share in enumerate(shares) if len(share)}


def _join(edges: list[int], count: int, takes: list[Array | None], *chunks: Any) -> Csr:
    """Take `count` rows from chunks, listed row by row, whose `edges` count from the first."""
    given = iter(chunks)
    return joined(
        [
            [_viewed(as_csr(next(given)), max(-edge, 0), count - edge, take)() for take in takes]
            for edge in edges
        ]
    )


def joined(grid: Sequence[Sequence[Csr]]) -> Csr:
    """Put matrices together that are given as rows of tiles."""
    from scipy.sparse import hstack, vstack

    bands = [tiles[0] if len(tiles) == 1 else hstack(tiles, "csr") for tiles in grid]
    return bands[0] if len(bands) == 1 else vstack(bands, "csr")
