"""Find each id of one table among those of another, in memory that does not grow with either.

The ids are hashed to 128 bits and kept in files, and searched a share of the hashes at a time.
"""

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from typoclass.core.block import Array

#: The most ids that are searched at once, and the rows that are read at once.
HELD_IDS, STEP = 2**20, 2**18
#: In place of a row of the other table.
ABSENT, BLANK = -1, -2
_RECORD = np.dtype([("first", np.uint64), ("second", np.uint64), ("row", np.int64)])


class DiskIntegers:
    """A whole number for each row, in a file."""

    def __init__(self, path: str, n_rows: int, start_value: int) -> None:
        self.path, self.n_rows = path, n_rows
        with open(path, "wb") as file:
            for start in range(0, n_rows, STEP):
                np.full(min(STEP, n_rows - start), start_value, np.int64).tofile(file)

    def read(self, start: int, stop: int) -> Array:
        return np.fromfile(self.path, np.int64, min(stop, self.n_rows) - start, offset=8 * start)

    def put(self, rows: Array, values: Array) -> None:
        """Set the numbers of some rising rows."""
        with open(self.path, "r+b") as file:
            cuts = np.flatnonzero(np.diff(rows // STEP)) + 1
            for some_rows, new in zip(np.split(rows, cuts), np.split(values, cuts), strict=True):
                if len(some_rows):
                    held = self.read(start := int(some_rows[0]), int(some_rows[-1]) + 1)
                    held[some_rows - start] = new
                    file.seek(8 * start)
                    file.write(held.data)

    def parts(self) -> Iterator[tuple[int, Array]]:
        return ((start, self.read(start, start + STEP)) for start in range(0, self.n_rows, STEP))

    def first_rows(self, low: int, high: float, most: int) -> tuple[Array, int]:
        """Return the first rows whose numbers lie within these ends, and count them all."""
        rows, count = np.empty(0, np.int64), 0
        for start, values in self.parts():
            within = start + np.flatnonzero((values >= low) & (values <= high))
            rows, count = np.append(rows, within[: most - len(rows)]), count + len(within)
        return rows, count


class HashedIds:
    """A column's ids with their rows, dealt by hash into `n_shares` files. Blanks are left out."""

    def __init__(self, path: str, ids: Iterable[tuple[slice, Array]], n_shares: int) -> None:
        self.path, self.n_shares, self.n_rows = path, n_shares, 0
        for at, texts in ids:
            rows = np.flatnonzero(pd.notna(texts))
            records = np.empty(len(rows), _RECORD)
            for field in ("first", "second"):
                salt = field.ljust(16)
                records[field] = pd.util.hash_array(texts[rows], hash_key=salt, categorize=False)
            records["row"], self.n_rows = at.start + rows, at.stop
            shares = records["second"] % np.uint64(n_shares)
            for share in range(n_shares):
                with open(f"{path}.{share}", "ab") as file:
                    records[shares == share].tofile(file)

    def parts(self, share: int) -> Iterator[Array]:
        path = f"{self.path}.{share}"
        for offset in range(0, os.path.getsize(path), STEP * _RECORD.itemsize):
            yield np.fromfile(path, _RECORD, STEP, offset=offset)

    def sorted(self, share: int) -> Array:
        records = np.fromfile(f"{self.path}.{share}", _RECORD)
        return records[np.lexsort((records["second"], records["first"]))]

    def repeats(self, most: int) -> tuple[Array, int]:
        """Return the first rows of some ids that come again, and count such ids."""
        rows, count = np.empty(0, np.int64), 0
        for share in range(self.n_shares):
            records = self.sorted(share)
            first, second = (
                records[field][1:] == records[field][:-1] for field in ("first", "second")
            )
            begins = np.flatnonzero(np.diff((first & second).astype(np.int8), prepend=0) == 1)
            rows, count = (
                np.sort(np.append(rows, records["row"][begins]))[:most],
                count + len(begins),
            )
        return rows, count


class RowPairs(NamedTuple):
    """By row of the first table, its row in the second; and by row of the second, its uses."""

    rows: DiskIntegers
    uses: DiskIntegers


def n_shares(n_rows: int) -> int:
    return n_rows // HELD_IDS + 1


def paired(ours: HashedIds, theirs: HashedIds) -> RowPairs:
    """Pair ids with those of a table that has none twice."""
    rows = DiskIntegers(f"{ours.path}.rows", ours.n_rows, BLANK)
    uses = DiskIntegers(f"{theirs.path}.uses", theirs.n_rows, BLANK)
    for share in range(theirs.n_shares):
        known = theirs.sorted(share)
        keys, counts = known["first"].copy(), np.zeros(len(known), np.int64)
        for sought in ours.parts(share):
            places = _places(known, keys, sought)
            hits, matches = places[places >= 0], np.full(len(sought), ABSENT)
            matches[places >= 0] = known["row"][hits]
            rows.put(sought["row"], matches)
            np.add.at(counts, hits, 1)
        order = np.argsort(known["row"])
        uses.put(known["row"][order], counts[order])
    return RowPairs(rows, uses)


def _places(known: Array, keys: Array, sought: Array) -> Array:
    places, tried = np.full(len(sought), ABSENT), np.searchsorted(keys, sought["first"])
    left = np.arange(len(sought))
    while len(left := left[tried[left] < len(keys)]):  # twice only if two ids share half a hash
        left = left[keys[tried[left]] == sought["first"][left]]
        same = known["second"][tried[left]] == sought["second"][left]
        places[left[same]] = tried[left[same]]
        left = left[~same]
        tried[left] += 1
    return places
