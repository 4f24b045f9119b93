"""Put a block together from the parts of several arrays. This is what a worker runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data.categories import as_numbers
from typoclass.data.derived import Derivation
from typoclass.errors import InputError

# Columns are interleaved over this much of a block at a time, so that it stays in the cache.
TILE_BYTES = 2**19


class Place(NamedTuple):
    """Adjacent columns in one of the parts that a block reads, and their text's decimal mark."""

    part: int
    first: int
    width: int = 1
    mark: str = "."

    def of(self, parts: Sequence[Array]) -> Array:
        return parts[self.part][:, self.first : self.first + self.width]

    def numbers(self, parts: Sequence[Array]) -> Array:
        return as_numbers(self.of(parts), self.mark)


@dataclass(frozen=True)
class Places:
    """Where the values, codes and weights of any block lie in its parts."""

    dtype: type[np.float32] | type[np.float64]
    values: tuple[Place, ...]
    codes: tuple[tuple[Place, Callable[[Array], Array]], ...]
    weights: Place | None = None
    #: With whether the column holds positions among labels.
    groups: tuple[Place, bool] | None = None
    #: With the labels, if the column holds positions among such.
    series: tuple[Place, Sequence[object] | None] | None = None
    in_time: bool = False
    #: With the number of categories of each categorical one.
    concomitants: "tuple[Places, tuple[int, ...]] | None" = None
    offsets: Place | None = None
    trials: Place | None = None
    #: The last so many values are given less the offset.
    n_shifted: int = 0
    #: The parts that follow those that are read, each with the places of its formula's columns.
    derived: tuple[tuple[Derivation, tuple[Place, ...]], ...] = ()

    def cells(self, parts: Sequence[Array]) -> tuple[Array, Array]:
        """Return the values and the codes."""
        n_rows = len(parts[0])
        values = interleave([p.numbers(parts) for p in self.values], n_rows, self.dtype)
        codes = [encode(place.of(parts)[:, 0])[:, np.newaxis] for place, encode in self.codes]
        return values, interleave(codes, n_rows, np.int32)


@dataclass(frozen=True)
class Loader:
    """Reads one block. Dask passes in the parts that are None here."""

    layout: Places
    start: int
    parts: tuple[Callable[[], Array] | None, ...]

    def __call__(self, *computed: Array) -> Block:
        given = iter(computed)
        parts = [next(given) if part is None else part() for part in self.parts]
        layout = self.layout
        parts += [
            derive(self.start, [place.numbers(parts) for place in places])
            for derive, places in layout.derived
        ]
        weights = None if layout.weights is None else self._weights(layout.weights.numbers(parts))
        block = Block.of(*layout.cells(parts), weights)
        if layout.groups:
            place, coded = layout.groups
            block = replace(block, groups=_group_keys(place.of(parts)[:, 0], coded))
        if layout.in_time:
            block = replace(block, positions=np.arange(self.start, self.start + len(block)))
        if layout.series:
            ids, labels = layout.series[0].of(parts)[:, 0], layout.series[1]
            if labels is None:
                keys = _group_keys(ids, False)
            else:  # a series goes on in the next rows of a stream, where it may have another code
                known = _group_keys(np.array([*labels, None], object), False)
                keys = known[np.where(ids >= 0, ids, -1).astype(np.intp)]
            block = replace(block, series=keys)
        if layout.concomitants:
            own, sizes = layout.concomitants
            values, codes = own.cells(parts)
            dummies = [
                np.where(each[:, None] < 0, np.nan, each[:, None] == np.arange(1, size))
                for each, size in zip(codes.T, sizes, strict=True)
            ]
            block = replace(block, concomitants=np.hstack([values, *dummies], dtype=np.float64))
        if layout.trials:
            block = replace(block, trials=layout.trials.numbers(parts)[:, 0].astype(np.float64))
        return self._offset(block, layout.offsets.numbers(parts)) if layout.offsets else block

    def _offset(self, block: Block, column: Array) -> Block:
        offsets, values = column[:, 0].astype(np.float64), block.values
        if (infinite := np.isinf(offsets)).any():
            row = int(infinite.argmax())
            raise InputError(
                f"Row {self.start + row + 1} has the offset {offsets[row]:g}, as the logarithm "
                "of 0 is; leave out the rows with no exposure."
            )
        if n := self.layout.n_shifted:
            values = values.astype(np.float64)
            values[:, -n:] -= offsets[:, None]
        return replace(block, values=values, offsets=offsets)

    def _weights(self, column: Array) -> Array:
        weights = rounded_to_zero(column[:, 0])
        if (negative := weights < 0).any():
            row = int(negative.argmax())
            raise InputError(
                f"Row {self.start + row + 1} has the negative weight {weights[row]:g}; "
                "give weights of 0 or more."
            )
        return weights


def rounded_to_zero(weights: Array) -> Array:
    """Clear the weights that only rounding made negative: cos 90° is −4e-8 in single precision."""
    if not (negative := weights < 0).any():
        return weights
    slack = 2e-7 * weights.max(initial=1, where=np.isfinite(weights))
    return np.where(negative & (weights > -slack), 0, weights)


def _group_keys(ids: Array, coded: bool) -> Array:
    """Return 64 bits for each id, and 0 for a missing one. Text is hashed."""
    if ids.dtype.kind in "iubMm":
        keys, missing = ids.astype(np.int64).view(np.uint64), coded and ids < 0
    elif ids.dtype.kind == "f":
        keys, missing = (
            (ids.astype(np.float64) + 0.0).view(np.uint64),
            ~(ids >= 0) if coded else np.isnan(ids),
        )
    else:
        import pandas as pd

        places, found = pd.factorize(ids.astype(object))
        hashes = pd.util.hash_array(np.array([*map(str, found), ""], object), categorize=False)
        keys, missing = hashes[places], (hashes == hashes[-1])[places]
    return np.where(missing, np.uint64(0), keys ^ np.uint64(1 << 63))  # which also clears NaT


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
