"""Put the rows read from several arrays together as one block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data.categories import TEXT_KINDS, to_numbers
from typoclass.errors import InputError

# Columns are interleaved over this much of a block at a time, so that it stays in the cache.
TILE_BYTES = 2**19


class Place(NamedTuple):
    """Adjacent columns in one of the parts that a block reads."""

    part: int
    first: int
    width: int = 1

    def of(self, parts: Sequence[Array]) -> Array:
        return parts[self.part][:, self.first : self.first + self.width]


def runs(places: Sequence[Place]) -> tuple[Place, ...]:
    """Join the columns that are neighbours both in their part and in the block."""
    joined: list[Place] = []
    for place in places:
        last = joined[-1] if joined else None
        if last and last.part == place.part and last.first + last.width == place.first:
            joined[-1] = last._replace(width=last.width + place.width)
        else:
            joined.append(place)
    return tuple(joined)


@dataclass(frozen=True)
class Layout:
    """Where the values, codes and weights of any block lie in its parts."""

    dtype: type[np.float32] | type[np.float64]
    values: tuple[Place, ...]
    codes: tuple[tuple[Place, Callable[[Array], Array]], ...]
    weights: Place | None


@dataclass(frozen=True)
class Loader:
    """Reads one block. Dask passes in the parts that are None here."""

    layout: Layout
    start: int
    parts: tuple[Callable[[], Array] | None, ...]

    def __call__(self, *computed: Array) -> Block:
        given = iter(computed)
        parts = [next(given) if part is None else part() for part in self.parts]
        layout, n_rows = self.layout, len(parts[0])
        values = interleave([as_numbers(p.of(parts)) for p in layout.values], n_rows, layout.dtype)
        codes = [encode(place.of(parts)[:, 0])[:, np.newaxis] for place, encode in layout.codes]
        weights = None if layout.weights is None else self._weights(layout.weights.of(parts))
        return Block.of(values, interleave(codes, n_rows, np.int32), weights)

    def _weights(self, column: Array) -> Array:
        weights = as_numbers(column)[:, 0]
        if (negative := weights < 0).any():
            row = int(negative.argmax())
            raise InputError(
                f"Row {self.start + row + 1} has the negative weight {weights[row]:g}; "
                "give weights of 0 or more."
            )
        return weights


def as_numbers(piece: Array) -> Array:
    return to_numbers(piece) if piece.dtype.kind in TEXT_KINDS else piece


def interleave(pieces: Sequence[Array], n_rows: int, dtype: type[np.generic]) -> Array:
    """Lay (rows, columns) pieces side by side, in C order. A lone piece may be returned as is."""
    if len(pieces) == 1 and pieces[0].dtype == dtype and pieces[0].flags.c_contiguous:
        return pieces[0]
    out = np.empty((n_rows, sum(piece.shape[1] for piece in pieces)), dtype)
    copies = []
    first = 0
    for piece in pieces:
        target = out[:, first : first + piece.shape[1]]
        first += piece.shape[1]
        if piece.shape[1] > 1 and piece.dtype == dtype and piece.strides[1] == piece.itemsize:
            # NumPy copies short rows far faster when it sees each as a single item.
            row = np.dtype((np.void, piece.shape[1] * piece.itemsize))
            copies.append((target.view(row), piece.view(row)))
        else:
            copies.append((target, piece))
    tile = max(TILE_BYTES // max(out.shape[1] * out.itemsize, 1), 1024)
    for start in range(0, n_rows, tile):
        for target, piece in copies:
            target[start : start + tile] = piece[start : start + tile]
    return out
