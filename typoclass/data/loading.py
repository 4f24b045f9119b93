"""Put a block together from the parts of several arrays. This is what a worker runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data.derived import Derivation
from typoclass.errors import InputError
from typoclass.parsing.categories import as_numbers

# Columns are interleaved over this much of a block at a time, so that it stays in the cache.
TILE_BYTES = 2**19


class ColumnSpan(NamedTuple):
    """Adjacent columns in one of the parts that a block reads, and their text's decimal mark.

    `truths` turns one column of the words true and false into 1 and 0, and a gap into -1.
    """

    part: int
    first: int
    width: int = 1
    mark: str = "."
    truths: Callable[[Array], Array] | None = None

    def of(self, parts: Sequence[Array]) -> Array:
        return parts[self.part][:, self.first : self.first + self.width]

    def numbers(self, parts: Sequence[Array]) -> Array:
        if self.truths:
            codes = self.truths(self.of(parts)[:, 0])[:, np.newaxis]
            return np.where(codes < 0, np.nan, codes)
        return as_numbers(self.of(parts), self.mark)


class IdColumn(NamedTuple):
    """A column of ids. If it holds positions among labels, `of_codes` has their keys and then 0.

    A key depends on the id alone, so a table gives the same sample however it is stored.
    """

    place: ColumnSpan
    of_codes: Array | None

    @classmethod
    def of(cls, place: ColumnSpan, labels: Sequence[object] | None) -> "IdColumn":
        if labels is None:
            return cls(place, None)
        return cls(place, np.append(_keys(np.array(labels, object)), np.uint64(0)))

    def keys(self, parts: Sequence[Array]) -> Array:
        ids = self.place.of(parts)[:, 0]
        if self.of_codes is None:
            return _keys(ids)
        return np.asarray(self.of_codes[np.where(ids >= 0, ids, -1).astype(np.intp)])


@dataclass(frozen=True)
class BlockLayout:
    """Where the values, codes and weights of any block lie in its parts."""

    dtype: type[np.float32] | type[np.float64]
    values: tuple[ColumnSpan, ...]
    codes: tuple[tuple[ColumnSpan, Callable[[Array], Array]], ...]
    weights: ColumnSpan | None = None
    groups: "IdColumn | None" = None
    series: "IdColumn | None" = None
    in_time: bool = False
    #: With the number of categories of each categorical one.
    concomitants: "tuple[BlockLayout, tuple[int, ...]] | None" = None
    offsets: ColumnSpan | None = None
    trials: ColumnSpan | None = None
    #: The last so many values are given less the offset.
    n_shifted: int = 0
    #: The parts that follow those that are read, each with the places of its formula's columns.
    derived: tuple[tuple[Derivation, tuple[ColumnSpan, ...]], ...] = ()

    def cells(self, parts: Sequence[Array]) -> tuple[Array, Array]:
        """Return the values and the codes."""
        n_rows = len(parts[0])
        values = interleave([p.numbers(parts) for p in self.values], n_rows, self.dtype)
        codes = [encode(place.of(parts)[:, 0])[:, np.newaxis] for place, encode in self.codes]
        return values, interleave(codes, n_rows, np.int32)


@dataclass(frozen=True)
class BlockLoader:
    """Reads one block. Dask passes in the parts that are None here."""

    layout: BlockLayout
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
            block = replace(block, groups=layout.groups.keys(parts))
        if layout.series:
            block = replace(block, series=layout.series.keys(parts))
        if layout.in_time:
            block = replace(block, positions=np.arange(self.start, self.start + len(block)))
        if layout.concomitants:
            terms, sizes = layout.concomitants
            values, codes = terms.cells(parts)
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
                f"Row {self.start + row + 1} has the offset {offsets[row]:g}, which is not "
                "finite; if it is the logarithm of an exposure of 0, leave out such rows."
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


def _keys(ids: Array) -> Array:
    """Return 64 bits for each id, and 0 for a missing one. Text is hashed."""
    missing: Any = False
    if ids.dtype.kind in "iubMm":
        keys = ids.astype(np.int64).view(np.uint64)
    elif ids.dtype.kind == "f":
        numbers, missing = ids.astype(np.float64), np.isnan(ids)
        is_whole = (numbers == np.rint(numbers)) & (np.abs(numbers) < 2**62)
        whole = np.where(is_whole, numbers, 0).astype(np.int64)
        keys = np.where(is_whole, whole, numbers.view(np.int64)).view(np.uint64)
    else:
        import pandas as pd

        places, distinct = pd.factorize(ids.astype(object))
        are_numbers = pd.api.types.infer_dtype(distinct) in ("integer", "floating")
        if are_numbers and (plain := np.array(distinct.tolist())).dtype.kind in "iuf":
            return np.asarray(np.append(_keys(plain), np.uint64(0))[places])
        hashes = pd.util.hash_array(np.array([*map(str, distinct), ""], object), categorize=False)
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
