"""What each column of a table holds: its type, its gaps and its range."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from typoclass.core.block import Array
from typoclass.data.block_sizes import scan_ranges
from typoclass.data.column import Column
from typoclass.data.origins import Origin
from typoclass.data.table import Table
from typoclass.parsing.categories import NO_TIME, TEXT_KINDS, USABLE_KINDS, as_numbers
from typoclass.parsing.missing_codes import (
    MOST_SEARCHED,
    ROWS_SEARCHED,
    notes_on_codes,
    suspects,
    usual_codes,
)

#: Of a larger table, evenly spaced blocks of about this size in all are read.
SCAN_BYTES = 2**29
#: A column of whole numbers in a shorter range than this may be an item.
MOST_CODES = 10


@dataclass
class Profile:
    """A column's kind (number, category, text, mixed or other) and what a scan of it found."""

    column: Column
    kind: str
    n_categories: int | None = None
    n_scanned: int = 0
    n_missing: int = 0
    low: float = np.inf
    high: float = -np.inf
    counts_rows: bool = True
    is_whole: bool = True
    #: The numbers in it that look like codes for a missing value.
    codes: tuple[float, ...] = ()

    def add(self, values: Array) -> None:
        if self.kind == "number":
            _add_numbers([self], as_numbers(values, self.column.mark)[:, np.newaxis])
        else:
            self.n_scanned += len(values)
            self.n_missing += int(np.count_nonzero(_absent(values, self.column.labels is not None)))


def _add_numbers(profiles: Sequence[Profile], values: Array) -> None:
    """Add rows by columns of numbers, a column to each profile."""
    present = np.isfinite(values)
    given, values = values, values.astype(np.float64, copy=False)
    counts = present.sum(axis=0).tolist()
    lows = values.min(axis=0, where=present, initial=np.inf).tolist()
    highs = values.max(axis=0, where=present, initial=-np.inf).tolist()
    for j, (each, count, low, high) in enumerate(zip(profiles, counts, lows, highs, strict=True)):
        each.n_scanned += len(values)
        each.n_missing += len(values) - count
        each.low, each.high = min(each.low, low), max(each.high, high)
        if each.is_whole and high - low < MOST_CODES:
            each.is_whole = not (values[present[:, j], j] % 1).any()
        if each.counts_rows and count:
            spans = high - low == count - 1
            each.counts_rows = spans and bool((np.diff(values[present[:, j], j]) == 1).all())
    ends = np.array([lows, highs])
    columns = np.flatnonzero(usual_codes(ends).any(axis=0))[:MOST_SEARCHED]
    rows = given[:ROWS_SEARCHED, columns]
    for j, code in suspects(rows if rows.dtype.kind == "f" else 1.0 * rows, ends[:, columns]):
        suspect = profiles[columns[j]]
        suspect.codes = tuple({*suspect.codes, code})


def notes_on_profiles(profiles: Sequence[Profile]) -> list[str]:
    """Tell what a fit would guess of text, and which numbers look like missing values."""
    read = [each for each in profiles if each.kind in ("number", "category")]
    guesses = [note for each in read for note in each.column.text_notes(each.kind == "number")]
    codes = [(j, code) for j, each in enumerate(profiles) for code in each.codes]
    return [*guesses, *notes_on_codes([each.column.name for each in profiles], codes)]


def _absent(values: Array, coded: bool) -> Array:
    kind = values.dtype.kind
    if kind in TEXT_KINDS:
        return np.asarray(values == (b"" if kind == "S" else ""))
    if kind in "fcmM":
        return np.asarray(~np.isfinite(values))
    return np.asarray(values < 0 if coded else values == NO_TIME)


def profile(table: Table) -> list[Profile]:
    """Describe every column, reading each array once."""
    profiles = [_unscanned(column) for column in table.columns]
    by_origin: dict[Origin, list[Profile]] = defaultdict(list)
    for each in profiles:
        by_origin[each.column.origin].append(each)
    total_bytes = sum(origin.n_rows * origin.row_bytes for origin in by_origin)
    step = max(math.ceil(total_bytes / SCAN_BYTES), 1)
    for origin, members in by_origin.items():
        for start, stop in scan_ranges([origin])[::step]:
            values = origin.read(start, stop)
            if len(members) > 1 and all(each.kind == "number" for each in members):
                marks = "".join(each.column.mark for each in members)
                _add_numbers(
                    members, as_numbers(values[:, [p.column.position for p in members]], marks)
                )
                continue
            for each in members:
                each.add(values[:, each.column.position])
    return profiles


def _unscanned(column: Column) -> Profile:
    if column.origin.dtype.kind not in USABLE_KINDS:
        return Profile(column, "other")
    if column.misfit:
        return Profile(column, "mixed")
    if not column.is_categorical():
        return Profile(column, "number")
    if column.labels is None and column.tally.overflows:
        return Profile(column, "text")
    return Profile(column, "category", len(column.labels or column.distinct()))
