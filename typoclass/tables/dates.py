"""A table file's column of timestamps: finding it, and importing it as dates."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import zarr

from typoclass.core.block import Array
from typoclass.errors import InputError
from typoclass.parsing import timestamps
from typoclass.parsing.number_patterns import MISSING
from typoclass.parsing.numerals import without
from typoclass.parsing.timestamps import FIRST_ROWS, TIME, ZONE
from typoclass.tables.batches import as_numbers_or_text
from typoclass.tables.converters import CategoryConverter, Converter
from typoclass.tables.notation import Notation
from typoclass.tables.readers import TableReader


def likeliest_time(reader: TableReader) -> int | None:
    """Return the place of the column that holds the rows' time, to judge by the first rows."""
    wanted, heads = timestamps.candidates(reader.names), {}
    with suppress(InputError):  # the import reports it, if it is in a column that is used
        for j, values in zip(
            wanted, next(reader.batches(wanted), ()) if wanted else (), strict=False
        ):
            head = as_numbers_or_text(values[:FIRST_ROWS])
            if head and head.type == pa.string() and timestamps.are_timestamps(head.to_pylist()):
                heads[j] = timestamps.parsed(head)
    return timestamps.likeliest(reader.names, heads)


class DateConverter:
    """Timestamps, or else text if the column's first values are none."""

    dtype: Any = TIME
    missing: Any = np.datetime64("NaT", "us")

    def __init__(self) -> None:
        self.begun, self.n_unread = False, 0
        self.zone: str | None = None
        self.first_unread: tuple[int, str] | None = None

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        texts = notation.without_missing(without(values.cast(pa.string()), ["", *MISSING]))
        if not self.begun and (head := texts.drop_null()[:FIRST_ROWS].to_pylist()):
            if not (start or timestamps.are_timestamps(head)):
                return CategoryConverter(None)
            self.begun, self.zone = True, timestamps.zone_of(head)
        times = timestamps.parsed(texts)
        unread = np.flatnonzero(np.isnat(times) & np.asarray(texts.is_valid())).tolist()
        if unread and not self.first_unread:
            self.first_unread = start + unread[0] + 1, texts[unread[0]].as_py()[:40]
        self.n_unread += len(unread)
        return times

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        if self.zone:
            array.attrs[ZONE] = self.zone
        if not self.first_unread:
            return []
        row, text = self.first_unread
        return [
            f"has no timestamp in {self.n_unread:,} of its rows, such as {text!r} in row {row}."
        ]
