"""Columns as NetCDF variables over the rows' dimensions, beside coordinates and tables."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data.columns import CATEGORIES
from typoclass.data.folding import RowShape
from typoclass.data.grids import Grids
from typoclass.data.netcdf import LOCK
from typoclass.data.stored import ROWS
from typoclass.data.table import distinct
from typoclass.errors import RunError, needs
from typoclass.results.answers import CLUSTER, OUTLIER
from typoclass.results.dataset import beside_rows, legal
from typoclass.results.fields import ROW, Field
from typoclass.results.labels import LABELS, OUTLIERS
from typoclass.results.result import Result
from typoclass.results.sinks import Encoder, Sink, fill, unchanged
from typoclass.storage.locations import reporting
from typoclass.storage.publishing import new_file

#: The names that `to_xarray` gives, in which `cluster` is a dimension.
RENAMED = {CLUSTER: LABELS, OUTLIER: OUTLIERS}


@contextmanager
def new_netcdf(location: str, overwrite: bool) -> Iterator["NetCDFSink"]:
    """Build a file on this machine, as the library must, and then publish it."""
    for module in ("xarray", "netCDF4"):
        needs(module, "netcdf")
    with new_file(location, overwrite) as file, tempfile.TemporaryDirectory("-typoclass") as folder:
        sink = NetCDFSink(os.path.join(folder, "built.nc"), location)
        try:
            yield sink
        finally:
            sink.close()
        with reporting("Writing", location), open(sink.path, "rb") as built:
            shutil.copyfileobj(built, file)


class NetCDFSink(Sink):
    _file: Any = None

    def __init__(self, path: str, location: str) -> None:
        self.path, self.location = path, location

    def lay_out(self, rows: RowShape, grids: Callable[[], Grids], tables: Result | None) -> None:
        self.row_shape, self._beside = rows, (grids().rows, tables)

    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        import netCDF4

        rows, (coordinates, tables) = self.row_shape or ((ROWS, n_rows),), self._beside
        dataset = beside_rows(tables, rows, coordinates)
        unfilled = {name: {"_FillValue": None} for name in dataset.coords}
        with self._writing():
            dataset.to_netcdf(self.path, engine="netcdf4", encoding=unfilled)
            self._file = netCDF4.Dataset(self.path, "a")
            for dim, length in rows:
                if dim not in self._file.dimensions:
                    self._file.createDimension(dim, length)
            self._arrays = [None if each == ROW else self._array(each, rows) for each in fields]
        return unchanged

    def _array(self, field: Field, rows: RowShape) -> Any:
        taken = {*self._file.dimensions, *self._file.variables}
        name = distinct([*taken, RENAMED.get(field) or legal(field.name)])[-1]
        kind = field.dtype.kind
        stored = {"b": np.int8, "T": str}.get(kind, field.dtype)
        absent = np.nan if kind == "f" else None
        array = self._file.createVariable(name, stored, [dim for dim, _ in rows], fill_value=absent)
        if field not in RENAMED:
            array.long_name = field.name
        if kind == "b":
            array.setncattr("dtype", "bool")  # as xarray marks it
        if field.categories is not None:
            array.setncattr(CATEGORIES, json.dumps(field.categories))
        return array

    def append(self, encoded: tuple[int, Sequence[Array]]) -> None:
        start, columns = encoded
        with self._writing():
            for array, values in zip(self._arrays, columns, strict=True):
                if array is not None:
                    fill(array, start, values.astype(object) if array.dtype is str else values)

    def close(self) -> None:
        if self._file is not None:
            with self._writing():
                self._file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with LOCK, reporting("Writing", self.location):
            try:
                yield
            except RuntimeError as error:  # the library's only kind, even for a full disk
                raise RunError(f"Writing {self.location} failed ({error}).") from error
