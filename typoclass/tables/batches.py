"""A batch of very many columns as one Arrow array, so that no step is taken once a column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from typoclass.core.block import Array
from typoclass.parsing.categories import in_days


@dataclass(frozen=True)
class WideBatch:
    """Values of one type, row after row. It can stand for the list of its columns."""

    flat: Any
    width: int

    @property
    def n_rows(self) -> int:
        return len(self.flat) // self.width

    def __len__(self) -> int:
        return self.width

    def __getitem__(self, j: int) -> Any:
        return self.flat.take(np.arange(j, len(self.flat), self.width))

    def __iter__(self) -> Iterator[Any]:
        return (self[j] for j in range(self.width))

    def select(self, columns: Sequence[int] | Array) -> "WideBatch":
        if np.array_equal(columns, np.arange(self.width)):
            return self
        starts = np.arange(0, len(self.flat), self.width)
        return WideBatch(self.flat.take(np.add.outer(starts, columns).ravel()), len(columns))


#: Some rows of the columns that were asked for.
Batch = list[Any] | WideBatch


def by_type(batch: Batch, columns: Array) -> Iterator[tuple[Array, WideBatch]]:
    """Gather these columns by type. Give the cells of each, and their places among `columns`."""
    if isinstance(batch, WideBatch):
        yield np.arange(len(columns)), batch.select(columns)
        return
    alike: dict[object, list[int]] = {}
    for place, j in enumerate(columns.tolist()):
        # Dictionaries cannot always be merged.
        kind = batch[j].type
        alike.setdefault(place if pa.types.is_dictionary(kind) else str(kind), []).append(place)
    for places in alike.values():
        joined = pa.concat_arrays([batch[j] for j in columns[places].tolist()])
        across = np.arange(len(joined)).reshape(len(places), -1).T.ravel()
        yield np.array(places), WideBatch(joined.take(across), len(places))


def as_numbers_or_text(values: Any) -> Any | None:
    """Return an Arrow array as numbers, strings or nulls; or None if it cannot be any of those."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if pa.types.is_dictionary(values.type):
        words = values.dictionary
        if words.type in (pa.string_view(), pa.binary_view()):  # Arrow cannot take from those
            words = pa.array(
                words.to_pylist(),
                pa.large_string() if words.type == pa.string_view() else pa.large_binary(),
            )
        values = words.take(values.indices)
    kind = values.type
    if pa.types.is_duration(kind):
        return pa.array(in_days(values.to_numpy(zero_copy_only=False)), from_pandas=True)
    if pa.types.is_decimal(kind) and kind.scale > 0:  # no option about text applies to it
        return values.cast(pa.string()).cast(pa.float64())
    if kind == pa.float16():
        return values.cast(pa.float32())
    if kind == pa.bool_():
        return values.cast(pa.int8())
    if kind == pa.null() or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return values
    try:
        return values.cast(pa.string())
    except pa.ArrowException:
        return None
