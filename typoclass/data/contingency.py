"""A contingency table as weighted rows: one for each cell, row by row."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.data.column import Column, as_labels
from typoclass.data.frames import speaks_arrow
from typoclass.data.origins import MemoryOrigin
from typoclass.data.python_objects import columns_of, has_fields
from typoclass.data.source import Source
from typoclass.data.table import Table
from typoclass.errors import InputError

#: A table is held in memory. Past this many rows it is more likely to be a list of observations.
MOST_ROWS = 10_000


def cells_of(counts: Any) -> Source:
    """Return the cells of an array or a DataFrame. An array's rows and columns count from 0."""
    columns = columns_of(counts, "counts")
    values = _numbers(columns)
    if not (hasattr(counts, "columns") and hasattr(counts, "index")):
        named = speaks_arrow(counts) or has_fields(counts)
        names = [column.name if named else j for j, column in enumerate(columns)]
        return _cells(values, range(len(values)), names)
    index, header = counts.index, counts.columns
    return _cells(values, index.tolist(), header.tolist(), index.name, header.name)


def cells_of_table(table: Table, rows: str | None, counts: str | None) -> Source:
    """Return the cells of a table whose column `rows` names the rows of the columns `counts`.

    By default the one text column names the rows, and all the numeric columns hold counts.
    """
    columns = table.select(counts) if counts else []
    if rows:
        naming = table.select(rows)
    else:
        naming = [c for c in table.columns if c not in columns and _holds_names(c)]
    if len(naming) > 1:
        raise InputError(
            f"Both {naming[0].name!r} and {naming[1].name!r} could name the table's rows; "
            "choose one with `x`."
        )
    columns = columns or [c for c in table.columns if c not in naming and not c.is_categorical()]
    if not columns:
        raise InputError("The table has no column of counts; name them with `y`.")
    values, header = _numbers(columns), [column.name for column in columns]
    filled = ~np.isnan(values).all(axis=1)  # a row of totals is read as an empty one
    if not naming:
        return _cells(values[filled], np.flatnonzero(filled).tolist(), header)
    codes = _read(Source([naming], categorical=[0])).codes[:, 0]
    if (unnamed := filled & (codes < 0)).any():
        raise InputError(f"Row {unnamed.argmax() + 1} has no {naming[0].name!r}; name every row.")
    values, codes = values[codes >= 0], codes[codes >= 0]
    names = naming[0].shown(naming[0].distinct())
    return _cells(values, [names[code] for code in codes], header, naming[0].name)


def _holds_names(column: Column) -> bool:
    """Each row has a name of its own, so figures such as 18-24 need not recur to be names."""
    return column.is_categorical() or (
        bool(column.misfit or column.spellings) and _all_words(column)
    )


def _all_words(column: Column) -> bool:
    return all(isinstance(name, str) and not name.isdecimal() for name in column.distinct())


def _numbers(columns: Sequence[Column]) -> Floats:
    if columns[0].n_rows > MOST_ROWS:
        raise InputError(
            f"A contingency table can have {MOST_ROWS:,} rows, not {columns[0].n_rows:,}; "
            "if these are observations, give their two categorical columns instead."
        )
    for column in columns:
        if column.is_categorical():
            raise InputError(f"Column {column.name!r} holds text; give only columns of counts.")
    return _read(Source([columns])).values.astype(np.float64)


def _read(source: Source) -> Block:
    loaders: list[Any] = [source.loader(b) for b in range(source.n_blocks)]
    return Block.concatenate([f.compute() if hasattr(f, "compute") else f() for f in loaders])


def _cells(
    counts: Floats,
    rows: Sequence[Any],
    columns: Sequence[Any],
    row_title: object = None,
    column_title: object = None,
) -> Source:
    if not (usable := np.isfinite(counts) & (counts >= 0)).all():
        i, j = np.argwhere(~usable)[0]
        fault = "is missing" if np.isnan(counts[i, j]) else f"is {counts[i, j]:g}"
        raise InputError(
            f"The count in row {rows[i]!r}, column {columns[j]!r} {fault}; "
            "give a finite number from 0 up."
        )
    if min(counts.shape) < 2 or np.count_nonzero(counts) < 2:
        raise InputError(
            f"The table is {len(rows)} × {len(columns)} with {np.count_nonzero(counts)} counts "
            "above zero; give at least two rows, two columns and two such counts."
        )
    sets = []
    sides = (("row", row_title, rows), ("column", column_title, columns))
    for (side, title, names), codes in zip(sides, np.indices(counts.shape), strict=True):
        name, times = Counter(names).most_common(1)[0]
        if times > 1:
            raise InputError(
                f"The table has {times} {side}s named {name!r}; add them up or rename."
            )
        origin = MemoryOrigin(codes.ravel())
        sets.append([Column(str(title or side), origin, labels=as_labels(names, side))])
    return Source(sets, weights=Column("count", MemoryOrigin(counts.ravel())))
