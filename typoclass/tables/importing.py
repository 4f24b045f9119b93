"""Stream a table into a Zarr group: one array a column, in the narrowest type that holds it.

In a wide table, the columns of plain numbers share one array.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import zarr

from typoclass.data.block_sizes import MANY_COLUMNS, default_block_size, scan_ranges
from typoclass.data.column import COLUMNS, HISTORY, VALUE_LABELS
from typoclass.data.cube_tables import PLACES
from typoclass.data.table import Table, quoted
from typoclass.data.zarr_tables import ROW_SHAPE, ROWS
from typoclass.errors import InputError
from typoclass.storage.backends import ORDER
from typoclass.tables.appending import Appender
from typoclass.tables.batches import Batch, WideBatch, as_numbers_or_text
from typoclass.tables.binary import from_numpy
from typoclass.tables.converters import Converter, CopyConverter, NumberConverter
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.matrix_writer import MatrixWriter
from typoclass.tables.notation import Notation, notation_of
from typoclass.tables.readers import TableReader, value_labels

#: The most columns that take an array each.
MAX_ARRAYS = 10_000
_MATRIX = "numbers"
_PORTABLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")


def write_columns(
    reader: TableReader,
    wanted: Sequence[int],
    group: zarr.Group,
    source: str,
    options: ReadOptions | None = None,
    chunk_rows: int | None = None,
    converters: Mapping[int, Converter] | None = None,
) -> tuple[int, tuple[str, ...]]:
    """Write the wanted columns, and return the number of rows and the notes for the user.

    A column's converter follows from its values, unless `converters` gives it.
    """
    names = reader.names
    if not names:
        raise InputError(f"{source} has no columns; give a table with data.")
    # Of all the columns, so that the blocks of a fit don't depend on which were imported.
    chunk_rows = chunk_rows or default_block_size([], 8 * len(names))
    converters, wide = converters or {}, len(wanted) > MANY_COLUMNS
    shared = [j for j in wanted if j not in converters] if wide else []
    notation = Notation.given(options or ReadOptions())
    matrix = MatrixWriter(group, _MATRIX, shared, chunk_rows, notation)
    writers: dict[int, ColumnWriter] = {}
    taken = {ROWS, _MATRIX, f"{_MATRIX}_column"} if wide else {ROWS}

    def begin(columns: list[int]) -> list[int]:
        if len(writers) + len(columns) > MAX_ARRAYS:
            raise InputError(
                f"{source} has more than {MAX_ARRAYS:,} columns that are not plain numbers, such "
                f"as {quoted([names[j] for j in columns[-3:]], 3)}; code them as numbers, give "
                "fewer, or check `decimal` and `missing`."
            )
        for j in columns:
            key = _new_key(names[j], j, taken)
            writers[j] = ColumnWriter(group, key, names[j], chunk_rows, options)
            writers[j].converter = converters.get(j, writers[j].converter)
        return columns

    # A column whose type changes after its first batch is written again by a later pass.
    pending = begin(sorted({*wanted} - {*shared}))
    while asked := [*shared, *pending]:
        places = {j: place for place, j in enumerate(asked)}
        late: list[int] = []
        for i, batch in enumerate(reader.batches(asked)):
            if shared:
                (late if i else pending).extend(begin(matrix.add(batch)))
            for j in pending:
                writers[j].add(batch[places[j]])
        pending = [j for j in pending if not writers[j].finish()] + late
        shared = matrix.columns.tolist() if shared and not matrix.finish(names) else []
    separate = {place: writers[j] for place, j in enumerate(wanted) if j in writers}
    every: list[MatrixWriter | ColumnWriter] = [matrix, *separate.values()]
    if not (n_rows := max(writer.output.n_rows for writer in every)):
        raise InputError(f"{source} has a header but no rows; give a table with data.")
    keys = [writer.output.key for writer in separate.values()]
    group.attrs.update(
        {ORDER: [*keys, _MATRIX], PLACES: [*separate]} if matrix.output.n_rows else {ORDER: keys}
    )
    if reader.notes:
        group.attrs[HISTORY] = list(reader.notes)
    labels = value_labels(reader)
    for writer in every:
        if (array := writer.output.array) is None:
            continue
        held: Any = array.attrs[COLUMNS]
        if pairs := {name: [*labels[name].items()] for name in held if name in labels}:
            array.attrs[VALUE_LABELS] = pairs
        # Each array has the table's notes too, since Python may be given it alone.
        if history := [*reader.notes, *writer.notes]:
            array.attrs[HISTORY] = history
    return n_rows, (*reader.notes, *(note for writer in every for note in writer.notes))


def _new_key(name: str, j: int, taken: set[str]) -> str:
    """An array takes its column's name, if every file system and xarray can."""
    key = name if _PORTABLE.fullmatch(name) else f"column_{j}"
    while key.casefold() in taken:
        key += "_"
    taken.add(key.casefold())
    return key


class ColumnWriter:
    """Takes a column as Arrow arrays of any types, and holds at most about a chunk of it.

    Attributes
    ----------
    notes : what a user of this column should know; complete once `finish` has returned True
    """

    def __init__(
        self,
        group: zarr.Group,
        key: str,
        name: str,
        chunk_rows: int,
        options: ReadOptions | None = None,
    ) -> None:
        self.name, self.output = name, Appender(group, key, chunk_rows, **{COLUMNS: [name]})
        self.notation = Notation.given(options or ReadOptions())
        self.converter: Converter = NumberConverter()
        self.notes: list[str] = []
        self.abandoned = False

    def add(self, values: Any) -> None:
        if self.abandoned or not len(values):
            return
        notation = notation_of(values, self.notation)
        if pa.types.is_dictionary(values.type):
            notation = replace(notation, labels=True)
        values = self._simple(values)
        stored = self.converter.convert(values, notation, self.output.n_rows)
        while not isinstance(stored, np.ndarray):
            self.converter = stored
            if self.output.n_rows:
                self.output.discard()
                self.abandoned = True
                return
            stored = self.converter.convert(values, notation, 0)
        self.output.append(stored, self.converter.dtype, self.converter.missing)

    def finish(self) -> bool:
        """Complete the array, or return False to ask for the column again from its first row."""
        if self.abandoned:
            self.abandoned = False
            return False
        self.output.flush()
        if self.output.array is not None:
            for remark in self.converter.finish(self.output.array):
                self._note(remark)
        return True

    def _simple(self, values: Any) -> Any:
        if pa.types.is_duration(values.type):
            self._note("holds durations, read as numbers of days.")
        if (plain := as_numbers_or_text(values)) is not None:
            return plain
        self._note(f"holds {str(values.type)[:40]} values, which cannot be used; it is left empty.")
        return pa.nulls(len(values))

    def _note(self, remark: str) -> None:
        if (note := f"Column {self.name!r} {remark}") not in self.notes:
            self.notes.append(note)


def copy_store(
    table: Table, group: zarr.Group, source: str, chunk_rows: int | None
) -> tuple[int, tuple[str, ...]]:
    """Write the columns of a Zarr store as those of a table file are, to give them new chunks."""
    if len(table.row_shape) > 1:
        group.attrs[ROW_SHAPE] = [list(size) for size in table.row_shape]
    reader = _StoreReader(table)
    converters = {
        j: CopyConverter(column)
        for j, column in enumerate(reader.columns)
        if CopyConverter.suits(column)
    }
    wanted = range(len(reader.names))
    return write_columns(
        reader, wanted, group, source, chunk_rows=chunk_rows, converters=converters
    )


class _StoreReader:
    """The columns of a store that run along its rows, or else have its commonest length."""

    def __init__(self, table: Table) -> None:
        self.n_rows = Counter(column.n_rows for column in table.columns).most_common(1)[0][0]
        if len(table.row_shape) > 1:
            self.n_rows = math.prod(length for _, length in table.row_shape)
        self.columns = [column for column in table.columns if column.n_rows == self.n_rows]
        self.names = [column.name for column in self.columns]
        self.value_labels = {c.name: dict(c.value_labels) for c in self.columns if c.value_labels}
        self.notes = list(table.guesses)
        if others := [column.name for column in table.columns if column.n_rows != self.n_rows]:
            self.notes.append(
                f"Columns that don't have {self.n_rows:,} rows were left out: {quoted(others, 6)}."
            )

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        wanted = [self.columns[j] for j in columns]
        origins = list(dict.fromkeys(column.origin for column in wanted))
        for start, stop in scan_ranges(origins):
            read = {origin: origin.read(start, stop) for origin in origins}
            if len(origins) == 1 and len(wanted) > MANY_COLUMNS:
                rows = read[origins[0]].take([column.position for column in wanted], axis=1)
                yield WideBatch(from_numpy(rows.ravel()), len(wanted))
            else:
                yield [from_numpy(read[column.origin][:, column.position]) for column in wanted]
