"""Read a Zarr store as a table file is read, so that `import` can give it new chunks."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from typoclass.block import Array
from typoclass.data.columns import Column
from typoclass.data.readers.typed import from_numpy
from typoclass.data.sizes import block_bounds, default_block_size
from typoclass.data.table import Table


class StoredColumns:
    """The columns of a store that run along its rows, or else have its commonest length."""

    def __init__(self, table: Table) -> None:
        self.n_rows = Counter(column.n_rows for column in table.columns).most_common(1)[0][0]
        if len(table.row_shape) > 1:
            self.n_rows = math.prod(length for _, length in table.row_shape)
        self.columns = [column for column in table.columns if column.n_rows == self.n_rows]
        self.names = [column.name for column in self.columns]
        self.notes = list(table.notes)
        if others := [column.name for column in table.columns if column.n_rows != self.n_rows]:
            self.notes.append(
                f"Columns that don't have {self.n_rows:,} rows were left out: "
                f"{', '.join(map(repr, others[:6]))}{', …' * (len(others) > 6)}."
            )

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted = [self.columns[j] for j in columns]
        origins: list[Any] = list(dict.fromkeys(column.origin for column in wanted))
        size = default_block_size(origins, sum(origin.row_bytes for origin in origins))
        for start, stop in pairwise(block_bounds(self.n_rows, size).tolist()):
            read = {origin: origin.part(start, stop)() for origin in origins}
            yield [_arrow(column, read[column.origin][:, column.position]) for column in wanted]


def _arrow(column: Column, values: Array) -> Any:
    if column.labels is None:
        return from_numpy(values)
    codes = pa.array(values.astype(np.int64), mask=values < 0)
    return pa.DictionaryArray.from_arrays(codes, [str(label) for label in column.labels])
