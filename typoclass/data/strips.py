"""Read very many numeric columns a strip at a time, in place of a block of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.column import Column
from typoclass.data.origins import Origin
from typoclass.data.sparse import Csr, SparseOrigin, joined
from typoclass.parsing.categories import as_numbers

STRIP_BYTES = 8 * 2**20
T = TypeVar("T")


@dataclass(frozen=True)
class ColumnGroup:
    """Columns of one array: their rising `positions` in it, and their `places` in the set.

    `commas` are the positions of text that has a decimal comma.
    """

    origin: Origin
    positions: Array
    places: Array
    commas: frozenset[int] = frozenset()

    @property
    def marks(self) -> str:
        return "".join(".,"[j in self.commas] for j in self.positions) if self.commas else "."


@dataclass(frozen=True)
class Strip:
    """Pieces that are read together."""

    pieces: tuple[ColumnGroup, ...]

    @property
    def places(self) -> Array:
        return np.concatenate([piece.places for piece in self.pieces])

    @property
    def delayed(self) -> bool:
        return any(piece.origin.delayed for piece in self.pieces)

    @property
    def sparse(self) -> bool:
        return all(piece.origin.sparse for piece in self.pieces)

    def task(
        self, function: Callable[[Any], T], start: int, stop: int, sparse: bool = False
    ) -> Callable[[], T]:
        """Return a task that applies `function` to its own copy of these rows, in float64.

        With `sparse`, a strip that is sparse gives a canonical `scipy.sparse.csr_array`.
        For Dask input the task is itself a Delayed.
        """
        sparse = sparse and self.sparse
        parts, takes = [], []
        for piece in self.pieces:
            wanted = piece.positions[np.diff(piece.positions, prepend=-1) > 0]
            origin, held = piece.origin.narrow(wanted.tolist())
            read = (
                origin.sparse_part if sparse and isinstance(origin, SparseOrigin) else origin.part
            )
            parts.append(read(start, stop))
            same = len(held) == len(wanted) == len(piece.positions)
            takes.append(slice(None) if same else np.searchsorted(held, piece.positions))
        if sparse:
            return bound(partial(_read_sparse, function, takes), parts, self.delayed)
        marks = [piece.marks for piece in self.pieces]
        return bound(partial(_read, function, takes, marks), parts, self.delayed)


def bound(function: Callable[..., T], inputs: Sequence[Any], lazily: bool) -> Callable[[], T]:
    """Bind a function's inputs: now or, if Dask must work some of them out, in its graph."""
    if not lazily:
        return partial(function, *inputs)
    from dask.delayed import Delayed, delayed

    wrapped = [x if isinstance(x, Delayed) else delayed(x, traverse=False) for x in inputs]
    task: Callable[[], T] = delayed(partial(partial, function), pure=False)(*wrapped)
    return task


def _read(
    function: Callable[[Floats], T], takes: Sequence[Any], marks: Sequence[str], *parts: Any
) -> T:
    pieces = (
        as_numbers((part() if callable(part) else part)[:, take], mark)
        for part, take, mark in zip(parts, takes, marks, strict=True)
    )
    return function(np.concatenate(list(pieces), axis=1, dtype=np.float64))


def _read_sparse(function: Callable[[Csr], T], takes: Sequence[Any], *parts: Any) -> T:
    pieces = []
    for part, take in zip(parts, takes, strict=True):
        rows = part() if callable(part) else part.copy()
        pieces.append(rows if isinstance(take, slice) else rows[:, take].sorted_indices())
    rows = joined([pieces])
    rows.data = rows.data.astype(np.float64, copy=False)
    return function(rows)


def strip_width(n_rows: int) -> int:
    return max(STRIP_BYTES // (8 * n_rows), 1)


def strips_of(columns: Sequence[Column], n_rows: int) -> list[Strip]:
    """Cut columns into strips of whole chunks, of about `STRIP_BYTES` for this many rows."""
    most = strip_width(n_rows)
    strips: list[list[ColumnGroup]] = []
    room = 0
    for piece in _pieces(columns, most):
        if piece.origin.sparse:  # a dense neighbour would make it dense
            strips.append([piece])
            room = 0
            continue
        if len(piece.places) > room:
            strips.append([])
            room = most
        strips[-1].append(piece)
        room -= len(piece.places)
    return [Strip(tuple(pieces)) for pieces in strips]


def _pieces(columns: Sequence[Column], most: int) -> Iterator[ColumnGroup]:
    by_origin: dict[Origin, list[int]] = {}
    for place, column in enumerate(columns):
        by_origin.setdefault(column.origin, []).append(place)
    for origin, places in by_origin.items():
        positions = np.array([columns[place].position for place in places])
        order = np.argsort(positions, kind="stable")
        commas = frozenset(
            columns[place].position for place in places if columns[place].mark == ","
        )
        yield from cut(ColumnGroup(origin, positions[order], np.array(places)[order], commas), most)


def cut(piece: ColumnGroup, width: int) -> Iterator[ColumnGroup]:
    """Cut a piece about every `width` columns, but never inside a chunk."""
    positions, edges = piece.positions, piece.origin.column_edges
    starts = positions if edges is None else edges[edges.searchsorted(positions, "right") - 1]
    cuts = np.flatnonzero(np.diff(starts // width)) + 1
    for parts in zip(np.split(positions, cuts), np.split(piece.places, cuts), strict=True):
        yield ColumnGroup(piece.origin, parts[0], parts[1], piece.commas)
