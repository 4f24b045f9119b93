"""The plain numbers of a wide table, read and stored together as one matrix.

A number is plain if it reads the same whatever else its column holds. A column with any other
value is left to `converters`, so a table has the same values and types at any width.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from typoclass.core.block import Array
from typoclass.data.column import COLUMNS
from typoclass.data.table import quoted
from typoclass.parsing.number_patterns import BARE, MISSING
from typoclass.parsing.numerals import (
    are_gaps,
    as_mask,
    cast_to_floats,
    has_leading_zero,
    may_contain,
    without,
)
from typoclass.tables.appending import Appender
from typoclass.tables.batches import Batch, as_numbers_or_text, by_type
from typoclass.tables.converters import EXACT
from typoclass.tables.notation import Notation, notation_of


class MatrixWriter:
    """Takes batches whose first columns are its own, and holds about a chunk of their rows.

    Attributes
    ----------
    columns : those of the table that have held only plain numbers so far
    """

    def __init__(
        self,
        group: zarr.Group,
        key: str,
        columns: Sequence[int],
        chunk_rows: int,
        notation: Notation,
    ) -> None:
        self.output, self.notation = Appender(group, key, chunk_rows), notation
        self.columns = np.array(columns, np.intp)
        self.places = np.arange(len(columns))  # of the columns, in the batches of this pass
        self.dtype: Any = np.float32
        self.odd_gaps: set[str] = set()
        self.abandoned = False

    def add(self, batch: Batch) -> list[int]:
        """Take a batch, and return the columns that it shows not to be plain."""
        if not len(self.columns):
            return []
        numbers = np.empty((len(batch[0]), len(self.columns)))
        plain = np.ones(len(self.columns), bool)
        dtype = self.dtype
        for places, cells in by_type(batch, self.places):
            numbers[:, places], plain[places] = self._read(cells.flat, cells.width)
            if cells.flat.type not in (pa.float16(), pa.float32(), pa.null()):
                dtype = np.float64 if plain[places].any() else dtype
        if self.output.n_rows and not (plain.all() and dtype == self.dtype):
            # The pass goes on, to find every such column before the next.
            self.abandoned = True
            self.output.discard()
        others: list[int] = self.columns[~plain].tolist()
        self.columns, self.places, self.dtype = self.columns[plain], self.places[plain], dtype
        if len(self.columns) and not self.abandoned:
            kept = numbers.compress(plain, axis=1).astype(dtype, copy=False)
            self.output.append(kept, dtype, np.nan)
        return others

    def finish(self, names: Sequence[str]) -> bool:
        """Complete the array, or return False to ask for `columns` again from the first row."""
        if self.abandoned:
            self.abandoned, self.places = False, np.arange(len(self.columns))
            self.odd_gaps.clear()
            return not len(self.columns)
        self.output.flush()
        if self.output.array is not None:
            self.output.array.attrs[COLUMNS] = [names[j] for j in self.columns]
        return True

    @property
    def notes(self) -> list[str]:
        listed = quoted(sorted(self.odd_gaps), 4)
        return [f"Columns of numbers have {listed}, taken as missing."] if listed else []

    def _read(self, flat: Any, width: int) -> tuple[Array, Array]:
        """Return the rows by columns of numbers, and which of the columns are plain."""
        notation = notation_of(flat, self.notation)
        odd_gaps = None
        if (values := as_numbers_or_text(flat)) is None:
            numbers, faults = np.zeros(len(flat)), np.ones(len(flat), bool)
        elif values.type == pa.string():
            numbers, faults, odd_gaps = _from_text(values, notation)
        else:
            numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            faults = (np.abs(numbers) >= EXACT) & pa.types.is_integer(values.type)
            if values.type == pa.float32():  # in which -999.9 is another number
                numbers = numbers.astype(np.float32)
        plain = np.asarray(~faults.reshape(-1, width).any(axis=0))
        if odd_gaps is not None:
            words = odd_gaps.filter(np.tile(plain, len(flat) // width)).unique().drop_null()
            self.odd_gaps |= set(words.to_pylist()) - set(MISSING)
        return notation.blanked(numbers).reshape(-1, width), plain


def _from_text(texts: Any, notation: Notation) -> tuple[Array, Array, Any | None]:
    """Return the numbers, which cells are not plain, and any words that were taken as missing."""
    texts = pc.utf8_trim_whitespace(texts)
    if notation.missing:
        texts = without(texts, notation.missing)
    faults, words = np.zeros(len(texts), bool), None
    mark = notation.decimal or notation.likely or ("." if notation.plain else None)
    pointed = mark != "." and may_contain(texts, ".")
    if pointed or (numbers := cast_to_floats(_with_points(texts, mark))) is None:
        absent = are_gaps(texts)
        words, texts = pc.if_else(absent, texts, None), pc.if_else(absent, None, texts)
        if pointed:
            faults |= as_mask(pc.match_substring(texts, "."))
        texts = _with_points(texts, mark)
        if (numbers := cast_to_floats(texts)) is None:
            bare = pc.match_substring_regex(texts, BARE)
            faults |= as_mask(pc.invert(bare))
            numbers = cast_to_floats(pc.if_else(bare, texts, None))
            assert numbers is not None
    # Such as 007, or more digits than a float keeps.
    suspect = as_mask(has_leading_zero(texts)) | (np.abs(numbers) >= EXACT)
    return numbers, faults | (suspect & as_mask(pc.ascii_is_decimal(texts))), words


def _with_points(texts: Any, mark: str | None) -> Any:
    return pc.replace_substring(texts, ",", ".") if mark == "," else texts
