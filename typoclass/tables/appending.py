"""A Zarr array that grows by rows, of which at most about a chunk is held in memory."""

from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.data.zarr_tables import ROWS
from typoclass.storage import stores

#: About the size of a matrix's chunk.
CHUNK_BYTES = 2**21


class Appender:
    """Writes whole chunks as rows come. `array` is None until the first is written."""

    def __init__(self, group: zarr.Group, key: str, chunk_rows: int, **attributes: Any) -> None:
        self._attributes = attributes
        self.group, self.key, self.chunk_rows = group, key, chunk_rows
        self.array: zarr.Array[Any] | None = None
        self.n_rows = self._n_written = 0
        self._held: list[Array] = []

    def append(self, values: Array, dtype: Any, missing: Any) -> None:
        self._held.append(values)
        self._dtype, self._missing = dtype, missing
        self.n_rows += len(values)
        self._write(self.n_rows - self.n_rows % self.chunk_rows)

    def flush(self) -> None:
        self._write(self.n_rows)

    def discard(self) -> None:
        """Delete what was written, and start again from the first row."""
        if self.array is not None:
            del self.group[self.key]
        self.array, self._held = None, []
        self.n_rows = self._n_written = 0

    def _write(self, stop: int) -> None:
        if stop <= self._n_written:
            return
        values, count = np.concatenate(self._held), stop - self._n_written
        shape = (stop, *values.shape[1:])
        if self.array is None:
            rows = min(self.chunk_rows, stop)
            self.array = stores.create_array(
                self.group,
                self.key,
                shape=shape,
                chunks=[rows, *(min(CHUNK_BYTES // (8 * rows), width) for width in shape[1:])],
                dtype=self._dtype,
                dimensions=[ROWS, f"{self.key}_column"][: len(shape)],
                fill_value=self._missing,
                attributes=self._attributes,
            )
        else:
            self.array.resize(shape)
        self.array[self._n_written : stop] = values[:count]
        self._held, self._n_written = [values[count:].copy()], stop
