"""Write a column of text as the narrowest of numbers, category codes and strings."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from typoclass.block import Array
from typoclass.data import stores
from typoclass.data.categories import MAX_CATEGORIES, NUMBER, Tally
from typoclass.data.columns import CATEGORIES, COLUMNS, STRAY


class _Numbers:
    dtype: Any = np.float64
    missing: Any = np.nan

    def convert(self, texts: Any, start: int) -> Array | None:
        """Return what to store for these rows, or None if they need a wider form."""
        try:
            numbers = texts.cast(pa.float64())
        except pa.ArrowInvalid:
            trimmed = pc.utf8_trim_whitespace(texts)
            try:
                numbers = pc.if_else(pc.equal(trimmed, ""), None, trimmed).cast(pa.float64())
            except pa.ArrowInvalid:
                return None
        return np.asarray(numbers.to_numpy(zero_copy_only=False))

    def finish(self, array: "zarr.Array[Any]") -> None:
        pass


class _Strings:
    dtype: Any = str
    missing: Any = ""

    def __init__(self) -> None:
        self.tally = Tally()

    def convert(self, texts: Any, start: int) -> Array | None:
        self.count(texts, start)
        return np.asarray(texts.fill_null("").to_numpy(zero_copy_only=False))

    def count(self, texts: Any, start: int) -> None:
        is_number = pc.match_substring_regex(texts, NUMBER)
        numerals = is_number.true_count
        row = pc.index(is_number, False).as_py()
        word = None if row < 0 else (start + row + 1, texts[row].as_py())
        self.tally.add(Tally(numerals=numerals, words=is_number.false_count, first_word=word))

    def finish(self, array: "zarr.Array[Any]") -> None:
        if self.tally.stray:
            array.attrs[STRAY] = list(self.tally.stray)


class _Codes(_Strings):
    dtype = np.int16
    missing = -1

    def __init__(self) -> None:
        super().__init__()
        self.codes: dict[str, int] = {}

    def convert(self, texts: Any, start: int) -> Array | None:
        encoded = texts.dictionary_encode()
        if len(encoded.dictionary) > MAX_CATEGORIES:
            return None
        own = [self.codes.setdefault(v, len(self.codes)) for v in encoded.dictionary.to_pylist()]
        if len(self.codes) > MAX_CATEGORIES:
            return None
        self.count(texts, start)
        return np.asarray(np.array([*own, -1], np.int16)[encoded.indices.fill_null(-1).to_numpy()])

    def finish(self, array: "zarr.Array[Any]") -> None:
        super().finish(array)
        # Sorted, the categories don't depend on the order of the rows.
        rank = {value: code for code, value in enumerate(sorted(self.codes))}
        recode = np.array([*(rank[value] for value in self.codes), -1], np.int16)
        for start in range(0, array.shape[0], array.chunks[0]):
            rows = slice(start, start + array.chunks[0])
            array[rows] = recode[stores.read(array, rows)]
        array.attrs[CATEGORIES] = list(rank)


class ColumnWriter:
    """Takes a column's text a batch at a time, and holds at most about a chunk of it."""

    def __init__(self, group: zarr.Group, key: str, name: str, rows: str, chunk_rows: int) -> None:
        self.group, self.key, self.name, self.rows = group, key, name, rows
        self.chunk_rows = chunk_rows
        self.wider = iter([_Codes, _Strings])
        self.form: _Numbers | _Strings = _Numbers()
        self.array: zarr.Array[Any] | None = None
        self.held: list[Array] = []
        self.n_rows = self.n_written = 0
        self.abandoned = False

    def add(self, texts: Any) -> None:
        if self.abandoned:
            return
        while (values := self.form.convert(texts, self.n_rows)) is None:
            self.form = next(self.wider)()
            if self.n_rows:
                self._abandon()
                return
        self.held.append(values)
        self.n_rows += len(values)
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
            self.form.finish(self.array)
        return True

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
