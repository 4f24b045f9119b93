"""Watch a table for totals while it is imported, and read it again without them."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typoclass.core.block import Array
from typoclass.errors import InputError
from typoclass.parsing.numerals import cast_to_floats
from typoclass.tables.batches import Batch, WideBatch, as_numbers_or_text
from typoclass.tables.converters import NumberConverter
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.notation import Notation, notation_of
from typoclass.tables.readers import TableReader, value_labels
from typoclass.tables.total_search import (
    HINTING_LABEL_BITS,
    MOST_COLUMNS,
    NO_LABEL_BITS,
    TOTAL_LABEL_BITS,
    WINDOW,
    TotalsDetector,
    rows_named,
)

#: In a long table a few columns are proof enough.
FEW_COLUMNS = 4
# A label only adds to what the sums show, so a language that is not here loses little.
_WORDS = (
    "(grand |sub-?|sous-)?tota(l|ls|le|al|ux)|sum|summe|summa|somme|suma|gesamt|insgesamt|"
    "zwischensumme|razem|celkem|yhteensä|toplam|итого|всего"
)
_NAMED = f"(?i)^ *({_WORDS}|合计|合計|总计|總計|小计|小計|합계):? *$"
_SUGGESTIVE = rf"(?i)(^|[ (])({_WORDS}|all|overall|world)($|[ :)])"


class WithoutTotals:
    """A reader whose first pass looks for totals. Later passes give them as missing values.

    The columns that it sums do not depend on those asked for, so every command finds the same rows.
    """

    def __init__(self, reader: TableReader, options: ReadOptions) -> None:
        self.reader, self.names, self.options = reader, reader.names, options
        self.value_labels = value_labels(reader)
        self._watching = options.totals != "keep"
        self._totals = TotalsDetector()
        self._blank = np.empty(0, np.int64)
        self._notes: list[str] = []
        self.notes: list[str] = []

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        if self._watching:
            self._watching = False
            yield from self._watched(list(columns))
            self._conclude()
            if len(self._blank):
                raise TotalsFound
        else:
            yield from self._without(columns)
        self.notes = [*self.reader.notes, *self._notes]

    def _without(self, columns: Sequence[int]) -> Iterator[Batch]:
        start = 0
        for batch in self.reader.batches(columns):
            stop = start + len(batch[0])
            rows = self._blank[slice(*np.searchsorted(self._blank, [start, stop]))]
            yield _blanked(batch, rows - start) if len(rows) else batch
            start = stop

    def _watched(self, columns: list[int]) -> Iterator[Batch]:
        width = len(self.names)
        spread = np.linspace(0, width - 1, MOST_COLUMNS).astype(int).tolist()
        tried = sorted({*range(min(width, MOST_COLUMNS)), *spread})
        read = list(dict.fromkeys([*columns, *tried]))
        batches = self.reader.batches(read)
        if (first := next(batches, None)) is None:
            return
        is_long = len(first[0]) > 2 * WINDOW
        summed, labels = self._choose({j: first[read.index(j)][:200] for j in tried}, is_long)
        needed = list(dict.fromkeys([*columns, *summed, *labels]))
        if is_long and len(needed) < len(read):
            read, batches = needed, self.reader.batches(needed)
        else:
            batches = chain([first], batches)
        del first
        summed, labels = ([read.index(j) for j in each] for each in (summed, labels))
        for batch in batches:
            if summed:
                values = np.array([self._numbers(batch[j]) for j in summed]).T
                self._add(values, [_texts(batch[j]) for j in labels])
            if isinstance(batch, WideBatch):
                yield batch.select(range(len(columns)))
            else:
                yield batch[: len(columns)]

    def _choose(self, heads: dict[int, Any], is_long: bool) -> tuple[list[int], list[int]]:
        """Return the columns to sum, and those that may hold a total's label."""
        summed, labels = [], []
        for j, head in heads.items():
            numbers = self._numbers(head)
            numbers = numbers[np.isfinite(numbers)]
            if len(numbers) < len(head) - head.null_count or not j:
                labels.append(j)
            counts_rows = len(numbers) > 5 and np.mean(np.diff(numbers) == 1) > 0.7
            if 2 * len(numbers) > len(head) - head.null_count and not counts_rows:
                summed.append(j)
        most = min(FEW_COLUMNS if is_long else MOST_COLUMNS, len(summed))
        # Ids and dates come first, so the last column is always taken.
        places = np.linspace(len(summed) - 1, 0, most, endpoint=most == len(summed))
        return [summed[int(place)] for place in places], labels[:3]

    def _numbers(self, column: Any) -> Array:
        """Read a column as an import would, but with NaN for a word."""
        notation = notation_of(column, Notation.given(self.options))
        if (values := as_numbers_or_text(column)) is None:
            return np.full(len(column), np.nan)
        is_text = values.type == pa.string()
        plain = not notation.missing and "," not in (notation.decimal, notation.likely)
        numbers: object = cast_to_floats(values) if is_text and plain else None
        if numbers is None:
            if is_text:
                figures = pc.match_substring_regex(values, r"^\PL*(\pL{1,3}\PL+)?\pN")
                values = pc.if_else(figures, values, None)
            form = NumberConverter(np.float64)
            form.whole = False  # or it would keep 007 as digits
            numbers = form.convert(values, notation, 0)
        return numbers if isinstance(numbers, np.ndarray) else np.full(len(column), np.nan)

    def _add(self, values: Array, labels: list[Any]) -> None:
        """Labels are slow to read, so past the search only those of a batch's last rows count."""
        while len(values):
            n = min(WINDOW, len(values)) if self._totals.searching else len(values)
            hints, skipped = np.zeros(n, np.int8), 0 if n <= WINDOW else n - 8
            for texts in labels:
                hints[skipped:] = np.maximum(hints[skipped:], _hints(texts[skipped:n]))
            self._totals.add(values[:n], hints)
            values, labels = values[n:], [texts[n:] for texts in labels]

    def _conclude(self) -> None:
        sure, doubtful, ambiguous = self._totals.result()
        if self.options.totals == "drop":
            sure, doubtful = sorted([*sure, *doubtful]), []
        elif ambiguous:
            what = "add up other rows" if ambiguous[1:] else "is the sum of the other rows"
            raise InputError(
                f"Data {rows_named(ambiguous)} {what}, but the numbers are so small that this may "
                'be chance; give `totals="drop"` to leave out totals, or `totals="keep"` to read '
                "every row as data."
            )
        self._blank = np.array(sure, np.int64)
        if sure:
            what = "are totals of other rows, and count" if sure[1:] else "is a total, and counts"
            self._notes.append(
                f"Data {rows_named(sure)} {what} as missing; if that is wrong, give "
                '`totals="keep"`.'
            )
        if doubtful:
            what = "totals, but were" if doubtful[1:] else "a total, but was"
            self._notes.append(
                f"Data {rows_named(doubtful)} may be {what} read as data, since the sums do not "
                'prove it; settle it with `totals="drop"` or `totals="keep"`.'
            )


class TotalsFound(Exception):
    """The pass that has just ended gave totals as data, so what was made of it must be dropped."""


def _texts(column: Any) -> Any:
    values = as_numbers_or_text(column)
    return values if values is not None and values.type == pa.string() else pa.nulls(len(column))


def _hints(texts: Any) -> Array:
    """Return the bits that each label is worth."""
    hints = np.zeros(len(texts), np.int8)
    if 2 * texts.null_count < len(texts):
        encoded = texts.dictionary_encode()
        worth = np.r_[np.zeros(len(encoded.dictionary), np.int8), NO_LABEL_BITS]
        for pattern, bits in ((_SUGGESTIVE, HINTING_LABEL_BITS), (_NAMED, TOTAL_LABEL_BITS)):
            matches = pc.match_substring_regex(encoded.dictionary, pattern)
            worth[np.flatnonzero(matches.to_numpy(zero_copy_only=False))] = bits
        hints[:] = worth[encoded.indices.fill_null(-1).to_numpy()]
    return hints


def _blanked(batch: Batch, rows: Array) -> Batch:
    def without(values: Any, width: int) -> Any:
        absent = np.zeros((len(values) // width, width), bool)
        absent[rows] = True
        return values.take(pa.array(np.arange(len(values)), mask=absent.ravel()))

    if isinstance(batch, WideBatch):
        return WideBatch(without(batch.flat, batch.width), batch.width)
    return [without(column, 1) for column in batch]
