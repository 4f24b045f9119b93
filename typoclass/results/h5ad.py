"""Columns as the `obs` of an AnnData file with no X, laid out as anndata documents it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data import Source
from typoclass.data.anndata_tables import CELLS
from typoclass.data.table import distinct
from typoclass.errors import needs
from typoclass.results.output_columns import ROW, Field
from typoclass.results.result import Result
from typoclass.results.row_outputs import CLUSTER
from typoclass.results.sinks import Encoder, Sink, built_locally, unchanged
from typoclass.storage.locations import reporting

INDEX = "_index"


@contextmanager
def new_h5ad(location: str, overwrite: bool) -> Iterator["AnnDataSink"]:
    h5py = needs("h5py", "cells")
    with built_locally(location, overwrite) as path, h5py.File(path, "w") as root:
        yield AnnDataSink(root, location)


class AnnDataSink(Sink):
    """The cluster is a categorical of text, as scanpy's own are. Memberships go to `obsm`."""

    def __init__(self, root: Any, location: str) -> None:
        self._root, self.location = _marked(root, "anndata", "0.1.0"), location

    def lay_out(self, result: Result, source: Source | None, fitted: bool) -> None:
        self._k = len(result.moments)

    def begin(self, fields: Sequence[Field], n_rows: int, block_size: int) -> Encoder:
        names = [each.name for each in fields]
        self._cells = names.index(CELLS) if CELLS in names else None
        self._memberships = [
            names.index(n) for i in range(self._k) if (n := f"membership_{i}") in names
        ]
        kept = {
            j: each
            for j, each in enumerate(fields)
            if each != ROW and j not in (self._cells, *self._memberships)
        }
        keys = distinct([INDEX, *(each.name.replace("/", "_") for each in kept.values())])[1:]
        obs = self._frame("obs", keys, n_rows)
        self._frame("var", [], 0)
        pairs = zip(kept.items(), keys, strict=True)
        self._columns = {j: self._column(obs, key, each, n_rows) for (j, each), key in pairs}
        obsm = _marked(self._root.create_group("obsm"), "dict", "0.1.0")
        if self._memberships:
            _array(obsm, "memberships", (n_rows, self._k), np.dtype(np.float64))
        return unchanged

    def _frame(self, name: str, keys: list[str], n_rows: int) -> Any:
        frame = _marked(self._root.create_group(name), "dataframe")
        frame.attrs[INDEX] = INDEX
        frame.attrs.create("column-order", np.array(keys, object), dtype=_text())
        _array(frame, INDEX, (n_rows,), np.dtype(object))
        return frame

    def _column(self, obs: Any, key: str, field: Field, n_rows: int) -> Any:
        categories = range(self._k) if field == CLUSTER else field.categories
        if categories is None:
            return _array(obs, key, (n_rows,), field.dtype)
        group = _marked(obs.create_group(key), "categorical")
        group.attrs["ordered"] = False
        names = np.array([*map(str, categories)], object)
        _array(group, "categories", names.shape, names.dtype)[:] = names
        return _array(group, "codes", (n_rows,), field.dtype)

    def append(self, encoded: tuple[int, Sequence[Array]]) -> None:
        start, columns = encoded
        rows = slice(start, start + len(columns[0]))
        cells = np.arange(rows.start, rows.stop) if self._cells is None else columns[self._cells]
        with reporting("Writing", self.location):
            for array, values in (
                (self._root["obs"][INDEX], cells),
                *((array, columns[j]) for j, array in self._columns.items()),
            ):
                is_text = array.dtype == object
                array[rows] = (
                    values.astype(np.dtypes.StringDType()).astype(object) if is_text else values
                )
            if self._memberships:
                memberships = np.column_stack([columns[j] for j in self._memberships])
                self._root["obsm/memberships"][rows] = memberships


def _array(group: Any, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "biuf":
        return _marked(group.create_dataset(name, shape, dtype), "array")
    return _marked(group.create_dataset(name, shape, _text()), "string-array")


def _text() -> Any:
    return needs("h5py", "cells").string_dtype()


def _marked(node: Any, kind: str, version: str = "0.2.0") -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node
