"""Read Parquet, Arrow and .npy files, whose values have types already, a batch at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from typoclass.core.block import Array
from typoclass.data.block_sizes import MANY_COLUMNS
from typoclass.errors import InputError
from typoclass.parsing.categories import NO_TIME
from typoclass.storage.locations import cause_of
from typoclass.tables.batches import Batch, WideBatch
from typoclass.tables.headers import require_width

BATCH_CELLS = 2**21
#: Parquet costs something for each column of each batch, so a wide one has this many rows.
WIDE_ROWS = 128


def batch_rows(width: int) -> int:
    return min(max(BATCH_CELLS // max(width, 1), 1), 2**17)


def from_numpy(values: Array) -> Any:
    """Return a 1-D array of any type and byte order as an Arrow array, null where missing."""
    kind = values.dtype.kind
    if kind in "biuf":
        # Arrow has no long double, and computes little on halves.
        size = min(max(values.dtype.itemsize, 4), 8) if kind == "f" else values.dtype.itemsize
        absent = values == NO_TIME if (kind, size) == ("i", 8) else None
        return pa.array(np.ascontiguousarray(values, f"{kind}{size}"), mask=absent)
    if kind == "S":
        values = np.strings.decode(values, "utf-8", "backslashreplace")
    absent = np.isnat(values) if kind in "mM" else None
    texts = [str(value) or None for value in values]
    return pa.array(texts, pa.string(), mask=absent)


class ParquetFile:
    """The columns of one file. It is open only while it is read, for a folder may hold many."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[str] = []
        with self._opened() as file:
            self.names: list[str] = file.schema_arrow.names
        require_width(len(self.names), path)

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted = [self.names[j] for j in columns]
        # Arrow selects by name, and takes "a.b" for a field of "a" too; failing that, read all.
        roots = {name.partition(".")[0] for name in self.names if "." in name}
        by_name = len(set(self.names)) == len(self.names) and roots.isdisjoint(self.names)
        width = len(wanted if by_name else self.names)
        size = max(batch_rows(width), WIDE_ROWS * (width > MANY_COLUMNS))
        with self._opened(width) as file:
            for batch in file.iter_batches(size, columns=wanted if by_name else None):
                keys: Sequence[str | int] = wanted if by_name else columns
                yield [batch.column(key) for key in keys]

    @contextmanager
    def _opened(self, width: int = 1) -> Iterator[Any]:
        import pyarrow.parquet as pq

        # With a buffer, a large row group is not loaded whole. Each column has its own.
        buffer = min(max(2**26 // width, 2**10), 2**18)
        options = {"buffer_size": buffer, "pre_buffer": False, "page_checksum_verification": True}
        with _reading(self.path, "Parquet"), pq.ParquetFile(self.path, **options) as file:
            yield file


class ArrowFile:
    """Feather, or Arrow's stream format, read in the batches that it was written in."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[str] = []
        with self._opened() as file:
            self.names: list[str] = file.schema.names
        require_width(len(self.names), path)

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        fields, size = sorted(set(columns)), batch_rows(len(columns))
        places = np.searchsorted(fields, columns).tolist()
        with self._opened(fields) as file:
            is_stream = isinstance(file, pa.RecordBatchReader)
            for batch in file if is_stream else map(file.get_batch, range(file.num_record_batches)):
                batch.validate(full=True)  # the format has no checksum
                for start in range(0, batch.num_rows, size):
                    yield [batch.column(place).slice(start, size) for place in places]

    @contextmanager
    def _opened(self, fields: list[int] | None = None) -> Iterator[Any]:
        with _reading(self.path, "Arrow"), open(self.path, "rb") as source:
            is_file = source.peek(6).startswith(b"ARROW1")
            opener = pa.ipc.open_file if is_file else pa.ipc.open_stream
            yield opener(source, options=pa.ipc.IpcReadOptions(included_fields=fields))


@contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({cause_of(error)[:200]}); copy or write it again."
        ) from error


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
        require_width(_width(array.dtype) * math.prod(array.shape[1:]), path)
        self.names = [name for name, _ in _columns(array)]

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        size = batch_rows(len(self.names))
        for start in range(0, self.n_rows, size):
            # A map keeps the pages that it has read, so each batch has its own.
            rows = self._mapped()[start : start + size]
            if len(self.names) > MANY_COLUMNS and not rows.dtype.names:
                yield WideBatch(from_numpy(rows.take(columns, axis=1).ravel()), len(columns))
            else:
                views = [view for _, view in _columns(rows)]
                yield [from_numpy(views[j]) for j in columns]

    def _mapped(self) -> Array:
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError, OSError) as error:
            raise InputError(
                f"{self.path} cannot be read as a NumPy array ({str(error)[:200]}); save it "
                "again, with numbers or strings and no Python objects."
            ) from error


def _width(dtype: np.dtype[Any]) -> int:
    """Count the values in one item, which may be a record."""
    fields = dtype.base.names or ()
    return math.prod(dtype.shape) * (sum(_width(dtype.base[name]) for name in fields) or 1)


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
