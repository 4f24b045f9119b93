"""Where columns go, a block at a time: Zarr, Parquet, or CSV that a spreadsheet opens safely."""

import csv
import io
import math
import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import zarr

from typoclass.core.block import EXCLUDED, Array
from typoclass.data import Source
from typoclass.data.column import CATEGORIES, COLUMNS
from typoclass.data.coordinates import GridCoordinate
from typoclass.data.folding import RowShape, boxes, slab
from typoclass.data.row_times import Times
from typoclass.data.table import distinct
from typoclass.data.zarr_tables import ROWS
from typoclass.parsing.timestamps import ZONE
from typoclass.results.output_columns import Field
from typoclass.results.result import Result
from typoclass.storage import stores
from typoclass.storage.backends import ORDER
from typoclass.storage.locations import reporting
from typoclass.storage.publishing import new_file

#: Runs on a worker, with a block's first row and its columns. What it returns goes to `append`.
Encoder = Callable[[int, Sequence[Array]], Any]
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NEGATIVE = r"^-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


class Sink(ABC):
    #: Whether the rows come back to the driver.
    gathers = True
    #: Where the output is being written.
    location: str
    #: The dimensions that the rows run over, for a format that can keep them.
    row_shape: RowShape = ()

    def takes_coordinate(self, times: Times) -> bool:
        """Keep a coordinate's times as a coordinate, if the format can; else they are a column."""
        return False

    def lay_out(self, result: Result, source: Source | None, fitted: bool) -> None:
        """Learn whose rows these are: the source's or, with none, those that were `fitted`."""
        rows = (source or result).row_shape
        self.row_shape = rows if len(rows) > 1 else ()

    @abstractmethod
    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        """Prepare for these columns, and return the workers' part."""

    @abstractmethod
    def append(self, encoded: Any) -> None:
        """Take what the encoder returned for the next block."""


class ZarrSink(Sink):
    """One array a column and one chunk a block, so that no two tasks write the same chunk.

    Where blocks cut across the chunks of a grid, the driver writes them, one after another.
    """

    def __init__(self, group: zarr.Group) -> None:
        self.group, self.location = group, stores.shown(group.store_path)

    def takes_coordinate(self, times: Times) -> bool:
        if not (self.row_shape and times.along):
            return False
        dim = times.along[0]
        _, counts, attributes = GridCoordinate.of((dim,), np.asarray(times.values), {})
        layout: dict[str, Any] = {"shape": counts.shape, "chunks": counts.shape}
        stores.create_array(
            self.group, dim, **layout, dtype=counts.dtype, dimensions=[dim], attributes=attributes
        )[:] = counts
        return True

    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        keys = distinct(re.sub(r"[^A-Za-z0-9-]+", "_", f.name)[:100] or "_" for f in fields)
        dimensions, shape = zip(*(self.row_shape or [(ROWS, n_rows)]), strict=True)
        keys = distinct([*dimensions, *keys])[len(shape) :] if self.row_shape else keys
        chunks = slab(shape, block_size)
        # Chunks are equal runs of rows unless an inner dimension ends in a short one.
        even = all(length % size == 0 for length, size in zip(shape[1:], chunks[1:], strict=True))
        self.gathers = block_size < n_rows and not (even and block_size % math.prod(chunks) == 0)
        self.arrays: list[zarr.Array[Any]] = []
        for key, field in zip(keys, fields, strict=True):
            coded = {} if field.categories is None else {CATEGORIES: list(field.categories)}
            zone = {ZONE: field.zone} if field.zone else {}
            array = stores.create_array(
                self.group,
                key,
                shape=shape,
                chunks=chunks,
                dtype=field.dtype,
                dimensions=dimensions,
                fill_value={"f": np.nan, "i": EXCLUDED}.get(field.dtype.kind),
                attributes={COLUMNS: [field.name], **coded, **zone},
            )
            self.arrays.append(array)
        self.group.attrs[ORDER] = keys
        return unchanged if self.gathers else partial(_write_chunks, self.arrays)

    def append(self, encoded: tuple[int, Sequence[Array]] | None) -> None:
        if encoded is not None:
            _write_chunks(self.arrays, *encoded)


@contextmanager
def built_locally(location: str, overwrite: bool) -> Iterator[str]:
    """Give a path on this machine, for a library that needs one, and then publish that file."""
    with new_file(location, overwrite) as file, tempfile.TemporaryDirectory("-typoclass") as folder:
        yield (path := os.path.join(folder, "built"))
        with reporting("Writing", location), open(path, "rb") as built:
            shutil.copyfileobj(built, file)


def unchanged(start: int, columns: Sequence[Array]) -> tuple[int, Sequence[Array]]:
    return start, columns


def _write_chunks(
    arrays: "Sequence[zarr.Array[Any]]", start: int, columns: Sequence[Array]
) -> None:
    for array, values in zip(arrays, columns, strict=True):
        fill(array, start, values)


def fill(array: Any, start: int, values: Array) -> None:
    """Write values into an array whose first dimensions are the rows, from a flat row on."""
    done, inner = 0, values.shape[1:]
    for box in boxes(array.shape[: array.ndim - len(inner)], start, start + len(values)):
        lengths = [part.stop - part.start for part in box]
        array[box] = values[done : done + math.prod(lengths)].reshape(*lengths, *inner)
        done += math.prod(lengths)


class FileSink(Sink):
    def __init__(self, file: IO[bytes], location: str) -> None:
        self.file, self.location = file, location

    def append(self, encoded: Any) -> None:
        with reporting("Writing", self.location):
            self._write(encoded)

    @abstractmethod
    def _write(self, encoded: Any) -> None: ...

    def close(self) -> None:
        """Write whatever ends the format."""


class CsvSink(FileSink):
    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        self.file.write(csv_header(fields))
        return partial(_encode, csv_rows, fields)

    def _write(self, encoded: Any) -> None:
        self.file.write(memoryview(encoded))


class ParquetSink(FileSink):
    """One row group a block."""

    writer: Any = None

    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        from pyarrow.parquet import ParquetWriter

        schema = _arrow_table(fields, [np.empty(0, f.dtype) for f in fields]).schema
        repeating = [f.name for f in fields if f.categories or f.dtype.itemsize <= 2]
        self.writer = ParquetWriter(self.file, schema, use_dictionary=repeating)
        return partial(_encode, _arrow_table, fields)

    def _write(self, encoded: Any) -> None:
        self.writer.write_table(encoded)

    def close(self) -> None:
        if self.writer is not None:
            with reporting("Writing", self.location):
                self.writer.close()


def _encode(
    form: Callable[..., Any], fields: Sequence[Field], start: int, columns: Sequence[Array]
) -> Any:
    return form(fields, columns)


def _arrow_table(fields: Sequence[Field], columns: Sequence[Array]) -> Any:
    """Return the columns with categories spelled out, and null for whatever is missing."""
    return pa.table(list(map(_arrow, fields, columns)), [field.name for field in fields])


def _arrow(field: Field, values: Array) -> Any:
    if field.categories is not None:
        mixed = len(set(map(type, field.categories))) > 1
        names = [str(each) for each in field.categories] if mixed else list(field.categories)
        return pa.array(names).take(pa.array(values, mask=values < 0))
    if values.dtype.kind == "T":
        return pa.array(values.astype(object), pa.string(), mask=values == "")
    cells = pa.array(values, from_pandas=True)
    return cells.cast(pa.timestamp(cells.type.unit, field.zone)) if field.zone else cells


def csv_header(fields: Sequence[Field]) -> bytes:
    line = io.StringIO()
    # With this ending, a name that holds either of its characters is quoted.
    csv.writer(line, lineterminator="\r\n").writerow(
        _as_text(pa.array([field.name for field in fields])).to_pylist()
    )
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def csv_rows(fields: Sequence[Field], columns: Sequence[Array]) -> Any:
    """Return the lines of these rows, as an Arrow buffer."""
    cells = list(map(_cells, fields, columns))
    out = pa.BufferOutputStream()
    table = pa.table(cells, [field.name for field in fields])
    pyarrow.csv.write_csv(table, out, pyarrow.csv.WriteOptions(include_header=False))
    return out.getvalue()


def _cells(field: Field, values: Array) -> Any:
    cells = _arrow(field, values)
    if pa.types.is_string(cells.type):
        return _as_text(cells)
    if values.dtype == np.float64:
        # Long identifiers that were stored as floats would otherwise get an exponent.
        present = values[~np.isnan(values)]
        if (np.abs(present) <= 2**53).all() and (present == np.rint(present)).all():
            return cells.cast(pa.int64())
    return cells


def _as_text(texts: Any) -> Any:
    """Put an apostrophe before what a spreadsheet would run; quotation marks do not stop it."""
    runs = pc.and_not(*(pc.match_substring_regex(texts, form) for form in (_FORMULA, _NEGATIVE)))
    return pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)
