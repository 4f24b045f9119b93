"""Read a Zarr store as a table file is read, so that `import` can give it new chunks."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from typoclass.data.sizes import scan_ranges
from typoclass.data.table import Table
from typoclass.tables.readers import quoted
from typoclass.tables.readers.typed import from_numpy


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
                f"Columns that don't have {self.n_rows:,} rows were left out: {quoted(others, 6)}."
            )

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted = [self.columns[j] for j in columns]
        origins: list[Any] = list(dict.fromkeys(column.origin for column in wanted))
        for start, stop in scan_ranges(origins):
            read = {origin: origin.part(start, stop)() for origin in origins}
            yield [from_numpy(read[column.origin][:, column.position]) for column in wanted]
