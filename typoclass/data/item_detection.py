"""Columns of numbers that are really items: answers with a few codes."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from typoclass.core.block import Array
from typoclass.data.block_sizes import scan_ranges
from typoclass.data.column import Column, by_origin
from typoclass.data.table import Table
from typoclass.errors import InputError
from typoclass.parsing.categories import category
from typoclass.parsing.column_type import ValueTally
from typoclass.parsing.missing_codes import columns_hold

#: A number is seldom a code if its column has fewer rows than this for each value.
ROWS_A_VALUE = 2
#: Fewer whole numbers than this may well differ by chance.
FEWEST_IDS = 50
NAMES_ROWS = re.compile(r"(?i)\s*(|id|index|row|unnamed: ?\d+|__index_level_\d+__|.*[ _.]id)\s*")


def coded_items(
    columns: Sequence[Column], most: int, numeric: Collection[str] = ()
) -> tuple[list[Column], list[str]]:
    """Find the numeric columns of up to two values, or of at most so many whole ones; give a note.

    Those named in `numeric` are passed over. Where more than two values may be an item's, so may
    codes with a word among them, and a column that numbers the rows is refused.
    """
    spared = {column for name in numeric for column in Table(list(columns)).named(name)}
    candidates = [column for column in columns if column not in spared]
    numbers = (c for c in candidates if c.origin.dtype.kind in "biuf" and c.labels is None)
    values: dict[Column, Array] = {}
    for group in by_origin(numbers).values():
        values |= _few_values(group, most)
    for column, distinct in values.items():  # which spares each a scan of its own
        vars(column).setdefault(
            "tally",
            ValueTally(
                numbers=column.n_rows,
                distinct={c for c in map(category, distinct) if c is not None},
            ),
        )
    for column in candidates:
        if column.is_text and not (column.misfit or column.is_categorical()):
            distinct = np.array([v for v in column.tally.distinct if not isinstance(v, str)], float)
            if len(distinct) == len(column.tally.distinct) and _are_few(distinct, most):
                values[column] = distinct
    items = [
        c for c in columns if c in values and len(values[c]) <= max(c.n_rows / ROWS_A_VALUE, 2)
    ]
    worded = [c for c in candidates if most > 2 and c.misfit and len(c.tally.distinct) <= most]
    notes = []
    if graded := [column.name for column in items if len(values[column]) > 2]:
        notes.append(
            f"{columns_hold(graded)} a few whole numbers, which were treated as categories; to "
            "fit such a column as a number, name it in `numeric`."
        )
    if worded and (misfit := worded[0].misfit):
        notes.append(
            f"{columns_hold([column.name for column in worded])} a few numbers and words, such as "
            f"{misfit[1]!r}, which were all treated as categories; if a word means a missing "
            "value, list it in `missing`."
        )
    return items + worded, notes


def _refuse_identifier(column: Column, first: Array) -> None:
    """Judge by the first values: whole and all different, and rising or under an id's name."""
    if len(first) < FEWEST_IDS or not np.isfinite(first).all() or (first % 1).any():
        return
    is_named = NAMES_ROWS.fullmatch(column.name) and len(np.unique(first)) == len(first)
    if is_named or (first[1:] > first[:-1]).all():
        raise InputError(
            f"Column {column.name!r} numbers the rows, like an identifier; leave it out or, if it "
            "is a measure, name it in `numeric`."
        )


def _are_few(values: Array, most: int) -> bool:
    return len(values) <= 2 or (len(values) <= most and bool((values % 1 == 0).all()))


def _few_values(columns: Sequence[Column], most: int) -> dict[Column, Array]:
    """Read the columns of one array together, for as long as any has few values."""
    origin, held = columns[0].origin.narrow(sorted({column.position for column in columns}))
    places = {position: j for j, position in enumerate(held)}
    distinct = {column: np.empty(0, origin.dtype) for column in columns}
    for start, stop in scan_ranges([origin]):
        rows = origin.read(start, stop)
        for column, known in list(distinct.items()):
            values = rows[:, places[column.position]]
            for some in (
                values[:1000],
                values,
            ):  # the first few rule out most columns of measurements
                new = some[_is_new(np.ascontiguousarray(some), known)]
                known = distinct[column] = np.union1d(known, new).astype(known.dtype)
                if not _are_few(known.astype(np.float64), most):
                    if most > 2 and not start:
                        _refuse_identifier(column, values[:1000])
                    del distinct[column]
                    break
        if not distinct:
            break
    return distinct


def _is_new(values: Array, known: Array) -> Array:
    is_new = np.isfinite(values)
    for value in known:
        is_new &= values != value
    return np.asarray(is_new)
