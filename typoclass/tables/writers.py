"""Write a column, a batch at a time, in the narrowest form that holds all its values."""

from typing import Any

import numpy as np
import pyarrow as pa
import zarr

from typoclass.core.block import Array
from typoclass.data.columns import COLUMNS
from typoclass.storage import stores
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.forms import Form, Numbers
from typoclass.tables.readers.numerals import Notation, Written


class ColumnWriter:
    """Takes a column as Arrow arrays of any types, and holds at most about a chunk of it.

    Attributes
    ----------
    n_rows : the rows taken so far
    notes : what a user of this column should know; complete once `finish` has returned True
    """

    def __init__(
        self,
        group: zarr.Group,
        key: str,
        name: str,
        rows: str,
        chunk_rows: int,
        options: ReadOptions | None = None,
    ) -> None:
        self.group, self.key, self.name, self.rows = group, key, name, rows
        self.chunk_rows = chunk_rows
        self.notation = Notation.given(options or ReadOptions())
        self.form: Form = Numbers()
        self.array: zarr.Array[Any] | None = None
        self.held: list[Array] = []
        self.notes: list[str] = []
        self.n_rows = self.n_written = 0
        self.abandoned = False

    def add(self, values: Any) -> None:
        if self.abandoned or not len(values):
            return
        notation = values.type.notation if isinstance(values.type, Written) else self.notation
        values = self._simple(values)
        stored = self.form.convert(values, notation, self.n_rows)
        while not isinstance(stored, np.ndarray):
            self.form = stored
            if self.n_rows:
                self._abandon()
                return
            stored = self.form.convert(values, notation, 0)
        self.held.append(stored)
        self.n_rows += len(stored)
        if (whole := self.n_rows - self.n_rows % self.chunk_rows) > self.n_written:
            self._write(whole)

    def finish(self) -> bool:
        """Complete the array, or return False to ask for the column again from its first row."""
        if self.abandoned:
            self.abandoned = False
            return False
        if self.n_rows > self.n_written:
            self._write(self.n_rows)
        if self.array is not None:
            for remark in self.form.finish(self.array):
                self._note(remark)
        return True

    def _simple(self, values: Any) -> Any:
        """Return any Arrow array as numbers, strings or nulls."""
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        if isinstance(values, pa.ExtensionArray):
            values = values.storage
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        kind = values.type
        if kind == pa.float16():
            return values.cast(pa.float32())
        if kind == pa.bool_():
            return values.cast(pa.int8())
        if kind == pa.null() or pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return values
        try:
            return values.cast(pa.string())
        except pa.ArrowException:
            self._note(f"holds {str(kind)[:40]} values, which cannot be used; it is left empty.")
            return pa.nulls(len(values))

    def _note(self, remark: str) -> None:
        if (note := f"Column {self.name!r} {remark}") not in self.notes:
            self.notes.append(note)

    def _abandon(self) -> None:
        if self.array is not None:
            del self.group[self.key]
        self.array, self.held, self.abandoned = None, [], True
        self.n_rows = self.n_written = 0

    def _write(self, stop: int) -> None:
        if self.array is None:
            self.array = stores.create_array(
                self.group,
                self.key,
                shape=[stop],
                chunks=[min(self.chunk_rows, stop)],
                dtype=self.form.dtype,
                dimensions=[self.rows],
                fill_value=self.form.missing,
                attributes={COLUMNS: [self.name]},
            )
        else:
            self.array.resize((stop,))
        values, count = np.concatenate(self.held), stop - self.n_written
        self.array[self.n_written : stop] = values[:count]
        self.held, self.n_written = [values[count:].copy()], stop
