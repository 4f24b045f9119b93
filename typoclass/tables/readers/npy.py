"""Read a .npy file through a memory map: a matrix, a vector, or records."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.errors import InputError
from typoclass.tables.readers.headers import MAX_COLUMNS
from typoclass.tables.readers.typed import batch_rows, from_numpy


class ArrayFile:
    """Columns are named after the fields of records, and otherwise as in a text with no header."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[str] = []
        array = self._mapped()
        if array.ndim not in (1, 2):
            raise InputError(
                f"{path} has {array.ndim} dimensions; save rows by columns, or write it as Zarr."
            )
        self.n_rows = len(array)
        self.names: list[str] = []
        for name, _ in _columns(array):
            self.names.append(name)
            if len(self.names) > MAX_COLUMNS:
                raise InputError(
                    f"{path} has more than {MAX_COLUMNS:,} columns; write it as a 2-D Zarr array."
                )

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        size = batch_rows(len(self.names))
        for start in range(0, self.n_rows, size):
            # A map keeps the pages that it has read, so each batch has its own.
            views = [view for _, view in _columns(self._mapped()[start : start + size])]
            yield [from_numpy(views[j]) for j in columns]

    def _mapped(self) -> Array:
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError, OSError) as error:
            raise InputError(
                f"{self.path} cannot be read as a NumPy array ({str(error)[:200]}); save it "
                "again, with numbers or strings and no Python objects."
            ) from error


def _columns(array: Array, name: str = "") -> Iterator[tuple[str, Array]]:
    """Give each 1-D view in an array, with a name such as `mass`, `at[0]` or `wind.speed`."""
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _columns(array[field], f"{name}.{field}" if name else field)
    elif name and array.ndim == 1:
        yield name, array
    else:
        for j, index in enumerate(np.ndindex(array.shape[1:])):
            yield f"{name}[{j}]" if name else f"column_{j}", array[(slice(None), *index)]
