"""Columns as NetCDF variables over the rows' dimensions, beside coordinates and tables."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data import Source
from typoclass.data.column import CATEGORIES
from typoclass.data.gridded import Grid
from typoclass.data.netcdf_arrays import LOCK
from typoclass.data.row_times import Times
from typoclass.data.table import distinct
from typoclass.data.zarr_tables import ROWS
from typoclass.errors import RunError, needs
from typoclass.parsing.categories import NO_TIME
from typoclass.parsing.timestamps import TIME
from typoclass.results.dataset import DatasetBuilder, netcdf_name
from typoclass.results.labels import LABELS, OUTLIERS
from typoclass.results.output_columns import ROW, Field
from typoclass.results.result import Result
from typoclass.results.row_outputs import CLUSTER, OUTLIER
from typoclass.results.sinks import Encoder, Sink, built_locally, fill, unchanged
from typoclass.results.times import CF_UNITS
from typoclass.storage.locations import reporting

#: The names that `to_xarray` gives, in which `cluster` is a dimension.
RENAMED = {CLUSTER: LABELS, OUTLIER: OUTLIERS}


@contextmanager
def new_netcdf(location: str, overwrite: bool) -> Iterator["NetCDFSink"]:
    for module in ("xarray", "netCDF4"):
        needs(module, "netcdf")
    with built_locally(location, overwrite) as path, closing(NetCDFSink(path, location)) as sink:
        yield sink


class NetCDFSink(Sink):
    _file: Any = None

    def __init__(self, path: str, location: str) -> None:
        self.path, self.location = path, location

    def lay_out(self, result: Result, source: Source | None, fitted: bool) -> None:
        self._result, self._fitted = result, fitted
        self.row_shape, self._grids = (source or result).row_shape, (source or result).grids

    def takes_coordinate(self, times: Times) -> bool:
        return times.name in self._grids.rows

    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        import netCDF4

        rows = dict(self.row_shape or ((ROWS, n_rows),))
        built = self._built = DatasetBuilder(tuple(rows.items()), self._grids)
        if self._fitted:
            built.add_tables(self._result)
        maps = [(g, at, built.place(g)) for g, at in _predicted_grids(self._result, fields)]
        mapped = {j for _, at, _ in maps for j in at}
        unfilled = {name: {"_FillValue": None} for name in built.coordinates}
        with self._writing():
            built.dataset().to_netcdf(self.path, engine="netcdf4", encoding=unfilled)
            self._file = netCDF4.Dataset(self.path, "a")
            for dim in built.sizes.keys() - self._file.dimensions.keys():
                self._file.createDimension(dim, built.sizes[dim])
            self._columns = {
                j: self._array(field, [*rows])
                for j, field in enumerate(fields)
                if field != ROW and j not in mapped
            }
            self._maps = [
                (self._array(Field(f"predicted_{grid.name}"), [*rows, *dims]), grid, at)
                for grid, at, dims in maps
            ]
        return unchanged

    def _array(self, field: Field, dims: Sequence[str]) -> Any:
        taken = {*self._file.dimensions, *self._file.variables}
        name = distinct([*taken, RENAMED.get(field) or netcdf_name(field.name)])[-1]
        kind = field.dtype.kind
        stored = {"b": np.int8, "T": str, "M": np.int64}.get(kind, field.dtype)
        absent = {"f": np.nan, "M": NO_TIME}.get(kind)
        array = self._file.createVariable(name, stored, dims, fill_value=absent)
        array.setncatts(self._built.mapping(dims))
        if field not in RENAMED:
            array.long_name = field.name
        if kind == "M":
            array.setncatts(CF_UNITS)
        if kind == "b":
            array.setncattr("dtype", "bool")  # as xarray marks it
        if field.categories is not None:
            array.setncattr(CATEGORIES, json.dumps(field.categories))
        return array

    def append(self, encoded: tuple[int, Sequence[Array]]) -> None:
        start, columns = encoded
        with self._writing():
            for j, array in self._columns.items():
                values = columns[j].astype(object) if array.dtype is str else columns[j]
                is_time = values.dtype.kind == "M"
                fill(array, start, values.astype(TIME).view(np.int64) if is_time else values)
            for array, grid, at in self._maps:
                fill(array, start, grid.spread(np.column_stack([columns[j] for j in at])))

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


def _predicted_grids(result: Result, fields: Sequence[Field]) -> Iterator[tuple[Grid, list[int]]]:
    """Give the grids that are predicted, each with its columns' places among the fields."""
    places = {field.name: j for j, field in enumerate(fields) if field.categories is None}
    for grid in (each for each in result.grids.columns if each.set == 1):
        names = [f"predicted_{result.variables.sets[1][place].name}" for place in grid.places]
        if places.keys() >= {*names}:
            yield grid, [places[name] for name in names]
