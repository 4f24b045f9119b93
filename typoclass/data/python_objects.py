"""The columns of the arrays and frames that Python callers hold."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.data.anndata_arrays import backed_origin
from typoclass.data.anndata_tables import unique_names
from typoclass.data.block_sizes import BLOCK_ROWS, MANY_COLUMNS
from typoclass.data.column import COLUMNS, Column, array_columns, as_labels
from typoclass.data.coordinates import (
    MOST_KEPT,
    Coordinate,
    GridCoordinate,
    coordinate_of,
    projection_of,
)
from typoclass.data.dimensions import QUALIFIED, Cube, default_dims, list_columns
from typoclass.data.folding import Fold
from typoclass.data.frames import as_pandas, speaks_arrow
from typoclass.data.origins import DaskOrigin, MemoryOrigin, Origin, Part, chunks_under, unmasked
from typoclass.data.packing import Packing, masking_of
from typoclass.data.sparse import DaskSparse, MemorySparse
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.data.zarr_tables import zarr_cube
from typoclass.errors import InputError
from typoclass.parsing.categories import in_order

NUMBERED = "{name}{key}"


def columns_of(obj: Any, prefix: str, row_dims: Sequence[str] | None = None) -> list[Column]:
    """List the columns of an array or a frame, without loading a lazy one.

    Parameters
    ----------
    obj : array-like of shape (rows,) or (rows, columns)
        From NumPy, pandas, Polars, Arrow, Zarr, Dask, xarray, SciPy or anndata, or a list.
    prefix : str
        Names the columns that have no name: `x0, x1, ...`, or `x` for a 1-D array.
    row_dims : sequence of str, optional
        The dimensions that are rows, for an object that names its own and may have more than two.
    """
    if _is(obj, "pandas", "DataFrame"):
        names = _frame_names(obj, len(obj), prefix)
        kinds = [d if isinstance(d, np.dtype) and d.kind in "biuf" else None for d in obj.dtypes]
        shared = _matrices(names, kinds, lambda at: obj.iloc[:, at].to_numpy())
        return [shared.get(j) or _series(obj.iloc[:, j], name) for j, name in enumerate(names)]
    if _is(obj, "polars", "DataFrame"):
        names = _frame_names(obj, len(obj), prefix)
        kinds = [dtype if dtype.is_float() or dtype.is_integer() else None for dtype in obj.dtypes]
        shared = _matrices(names, kinds, lambda at: obj[:, at].to_numpy())
        return [shared.get(j) or _polars_series(obj[name], name) for j, name in enumerate(names)]
    if _is(obj, "polars", "Series"):
        if _is(obj.dtype, "polars", "Struct"):
            return columns_of(obj.struct.unnest(), prefix)
        if _is(obj.dtype, "polars", "Array"):
            return columns_of(obj.to_numpy(), prefix)
        return [_polars_series(obj, obj.name or prefix)]
    if _is(obj, "polars", "LazyFrame"):
        raise InputError(f"{prefix} is a Polars LazyFrame; pass {prefix}.collect().")
    if _is(obj, "dask.dataframe", "DataFrame"):
        return _dask_columns(obj, _frame_names(obj, 0, prefix))  # its length would cost a pass
    if _is(obj, "dask.dataframe", "Series"):
        return _dask_columns(
            obj.to_frame("values"), [prefix if obj.name is None else str(obj.name)]
        )
    if _is(obj, "pandas", "Series", "Index", "Categorical"):
        name = getattr(obj, "name", None)
        return [_series(sys.modules["pandas"].Series(obj), prefix if name is None else str(name))]
    if _is(obj, "anndata", "AnnData", "Raw"):
        whole = getattr(obj, "_adata", None)
        if whole is not None and whole.isbacked and whole.raw is not obj:
            raise InputError(
                "anndata does not apply a selection to the X of a backed raw; select from "
                "adata.to_memory().raw, or pass the whole of adata.raw."
            )
        if (matrix := obj.X) is None:
            raise InputError("The AnnData has no X; pass one of its layers or of its obsm.")
        return array_columns(_origin(matrix, prefix), unique_names(obj.var_names), {})
    if cubes := cubes_of(obj, prefix):
        return [column for members in list_columns(cubes, row_dims) for column in members]
    if speaks_arrow(obj):
        return columns_of(as_pandas(obj, prefix), prefix)
    if has_fields(obj):
        return _fields(obj, prefix)
    origin = _origin(obj, prefix)
    names = [prefix] if origin.array.ndim == 1 else [f"{prefix}{j}" for j in range(origin.width)]
    return array_columns(origin, names, {})


def cubes_of(obj: Any, prefix: str) -> list[Cube]:
    """List the variables of an object that can name its dimensions."""
    if _is(obj, "xarray", "Dataset"):
        if not obj.data_vars:
            raise InputError(f"{prefix} holds no variable; give at least one.")
        return [_cube(array, prefix, qualify=True) for array in obj.data_vars.values()]
    if _is(obj, "xarray", "DataArray"):
        return [_cube(obj, prefix)]
    if not isinstance(obj, zarr.Array):
        return []
    _check_shape(obj.shape[:2], prefix)
    return [zarr_cube(prefix, obj, None, naming=(NUMBERED, NUMBERED), anonymous=obj.ndim <= 2)]


def has_fields(obj: Any) -> bool:
    """Say whether this is a structured array, whose fields are its columns."""
    return bool(getattr(getattr(obj, "dtype", None), "names", None))


def _fields(records: Any, prefix: str, within: str = "") -> list[Column]:
    """Name them as those of a `.npy` file are: `wind.speed`, `at[0]`."""
    if records.ndim != 1:
        raise InputError(f"{prefix} has records in {records.ndim} dimensions; give one a row.")
    columns = []
    for key in records.dtype.names:
        name, values = within + key, records[key]
        if has_fields(values):
            columns += _fields(values, name, f"{name}.")
        else:
            origin = _origin(values, name)
            names = [f"{name}[{j}]" for j in range(origin.width)] if values.ndim > 1 else [name]
            columns += array_columns(origin, names, {})
    return columns


def _is(obj: Any, module: str, *classes: str) -> bool:
    """Test a type without importing its library: an instance implies that it is loaded."""
    return isinstance(obj, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def _origin(obj: Any, name: str) -> Origin:
    kind: type[Origin]
    if _is(obj, "anndata.abc", "CSRDataset", "CSCDataset"):
        return backed_origin(obj) or MemorySparse(obj.to_memory())
    in_file = _is(obj, "h5netcdf", "Variable") or _is(obj, "h5py", "Dataset")
    if in_file and (masking := masking_of(name, np.dtype(obj.dtype), obj.attrs, {})):
        return _masked(obj[...], name, masking)
    if _is(obj, "h5py", "Dataset") and obj.dtype.kind in "biuf":
        _check_shape(obj.shape, name)
        return backed_origin(obj) or MemoryOrigin(obj[...])
    if isinstance(obj, zarr.Array):
        return ZarrOrigin(obj)
    if _is_sparse(obj):
        kind = MemorySparse
    elif _is(obj, "dask.array", "Array"):
        kind = DaskSparse if _is_sparse(obj._meta) else DaskOrigin
        if np.ma.isMaskedArray(obj._meta) and obj.dtype.kind in "biu":
            obj = obj.astype(np.result_type(obj.dtype, np.float32))  # any block may have a gap
    else:
        kind, obj = MemoryOrigin, _in_memory(obj, name)
    _check_shape(obj.shape, name)
    if obj.dtype.kind == "c":
        raise InputError(f"Complex data not supported: split {name} into real and imaginary parts.")
    return kind(obj)


def _masked(values: Any, name: str, packing: Packing) -> Origin:
    if _is(values, "dask.array", "Array"):
        values = values.map_blocks(packing, meta=np.empty((0,) * values.ndim, packing.dtype))
    else:
        values = packing(values)
    origin = _origin(values, name)
    origin.valid = packing.valid
    return origin


def _is_sparse(obj: Any) -> bool:
    return _is(obj, "scipy.sparse", "sparray", "spmatrix") or _is(obj, "sparse", "SparseArray")


def _in_memory(obj: Any, name: str) -> Array:
    if isinstance(obj, zarr.Group):
        raise InputError(f"{name} is a Zarr group; pass one of its arrays.")
    try:
        array = unmasked(obj)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length; give a rectangle.") from None
    # NumPy would turn the numbers of a mixed list into text.
    mixed = isinstance(obj, list | tuple) and array.dtype.kind in "SU"
    return np.array(obj, dtype=object) if mixed else array


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has {len(shape)} dimensions; give an array of rows by columns.")
    if shape[1:] == (0,):
        # scikit-learn's checks look for these words.
        raise InputError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )


def _frame_names(frame: Any, n_rows: int, prefix: str) -> list[str]:
    _check_shape((n_rows, len(frame.columns)), prefix)
    unnamed = _is(frame.columns, "pandas", "RangeIndex")
    return [f"{prefix}{key}" if unnamed else str(key) for key in frame.columns]


def _matrices(
    names: Sequence[str], kinds: Sequence[Any], take: Callable[[Any], Array]
) -> dict[int, Column]:
    """Make one matrix of each kind of number that a frame has very many columns of."""
    alike: dict[Any, list[int]] = {}
    for j, kind in enumerate(kinds):
        if kind is not None:
            alike.setdefault(kind, []).append(j)
    columns: dict[int, Column] = {}
    for indices in alike.values():
        if len(indices) > MANY_COLUMNS:
            adjacent = indices[-1] - indices[0] + 1 == len(indices)  # which may need no copy
            origin = MemoryOrigin(take(slice(indices[0], indices[-1] + 1) if adjacent else indices))
            columns |= {j: Column(names[j], origin, position) for position, j in enumerate(indices)}
    return columns


def _series(series: Any, name: str) -> Column:
    if _is_categorical(series):
        labels = as_labels(series.dtype.categories, name)
        return Column(name, MemoryOrigin(series.cat.codes.to_numpy()), labels=labels)
    return Column(name, _origin(_values_of(series), name))


def _polars_series(series: Any, name: str) -> Column:
    if series.dtype.is_nested():  # which is refused only if it is used
        return Column(name, MemoryOrigin(np.empty(len(series), "V1")))
    if not _is(series.dtype, "polars", "Categorical", "Enum"):
        return Column(name, _origin(series.to_numpy(), name))
    import pandas as pd

    return _series(pd.Series(series.to_numpy(), dtype="category"), name)


def _cube(array: Any, prefix: str, *, qualify: bool = False) -> Cube:
    name = prefix if array.name is None else str(array.name)
    _check_shape(array.shape[:2], name)
    dims = {str(dim): dim for dim in array.dims}

    def keys(dim: str) -> Array | None:
        has_keys = dim in dims and dims[dim] in array.coords
        return np.asarray(array[dims[dim]].values) if has_keys else None

    def scale(dim: str) -> Coordinate | None:
        if dims[dim] not in array.coords or (coordinate := array[dims[dim]]).ndim != 1:
            return None
        return coordinate_of(
            len(coordinate), lambda part: np.asarray(coordinate[part].values), coordinate.attrs
        )

    def coordinates(wanted: Sequence[str]) -> dict[str, GridCoordinate]:
        return {
            str(key): GridCoordinate.of(along, np.asarray(coordinate.values), coordinate.attrs)
            for key, coordinate in array.coords.items()
            if (along := tuple(map(str, coordinate.dims))) and {*along} <= {*wanted}
            if coordinate.size <= MOST_KEPT
        }

    # Attributes outlive a selection of columns, after which their names no longer apply.
    attributes, width = (
        dict(array.attrs) | projection_of(array, array.coords),
        array.shape[1:] or (1,),
    )
    if np.shape(attributes.get(COLUMNS, ())) != width or {*array.dims[1:]} & {*array.coords}:
        attributes.pop(COLUMNS, None)
    return Cube(
        name,
        dict(zip(dims, array.shape, strict=True)),
        partial(_folded, array, name),
        keys,
        attributes,
        naming=(QUALIFIED if qualify else "{key}", NUMBERED if array.name is None else QUALIFIED),
        anonymous=array.ndim <= 2 and tuple(dims) == default_dims(array.ndim),
        separate_coordinates=True,
        scale=scale,
        coordinates=coordinates,
    )


def _folded(array: Any, name: str, fold: Fold) -> Origin:
    if array.chunks is None and not array.variable._in_memory:
        # Still on disk, where `.data` would load it whole.
        stored = array.encoding.get("preferred_chunks", {})
        rows = [array.dims[axis] for axis in fold.axes if axis is not None]
        default = BLOCK_ROWS if fold.is_plain else "auto"
        array = array.chunk({dim: stored.get(dim, default) for dim in rows})
    values = array.data if fold.is_plain else fold.matrix(array.data)
    masking = masking_of(name, array.dtype, array.attrs, array.encoding)
    if masking is None or _is_sparse(getattr(values, "_meta", values)):
        return _origin(values, name)
    return _masked(values, name, masking)


def _is_categorical(series: Any) -> bool:
    return str(series.dtype) == "category"


def _values_of(series: Any) -> Array:
    """Return a pandas column as a NumPy array, with NaN for missing numbers."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return np.asarray(series.to_numpy())
    if dtype.kind in "biuf" and not series.hasnans:
        return np.asarray(series.to_numpy(getattr(dtype, "numpy_dtype", None)))
    if dtype.kind in "biuf":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind in "Mm" and hasattr(dtype, "pyarrow_dtype"):
        return np.asarray(series.array.__arrow_array__().to_numpy())
    return np.asarray(series.to_numpy(dtype.base if dtype.kind == "M" else object))


def _dask_columns(frame: Any, names: Sequence[str]) -> list[Column]:
    """List a Dask frame's columns, after one pass for its partitions' lengths and categories."""
    from dask.base import compute
    from dask.delayed import delayed

    partitions = frame.to_delayed()
    samples = [series for _, series in frame._meta.items()]
    coded = {j: names[j] for j, series in enumerate(samples) if _is_categorical(series)}
    surveys = compute(*map(delayed(partial(_survey, coded), pure=False), partitions))
    edges = np.cumsum([0, *(length for length, _ in surveys)])
    columns = []
    for j, (name, sample) in enumerate(zip(names, samples, strict=True)):
        labels = None
        if j in coded:
            lists = {listed[j] for _, listed in surveys if listed[j]}
            labels = next(iter(lists)) if len(lists) == 1 else in_order(set().union(*lists))
            dtype: np.dtype[Any] = np.dtype(np.int32)
        elif not isinstance(sample.dtype, np.dtype) and sample.dtype.kind in "biuf":
            dtype = np.dtype(np.float64)  # any partition may hold a missing value
        else:
            dtype = _values_of(sample).dtype
        origin = _FrameOrigin(partitions, edges, j, dtype, labels)
        columns.append(Column(name, origin, labels=labels))
    return columns


def _survey(coded: dict[int, str], frame: Any) -> tuple[int, dict[int, tuple[Category, ...]]]:
    return len(frame), {j: _labels(frame.iloc[:, j], name) for j, name in coded.items()}


def _labels(series: Any, name: str) -> tuple[Category, ...]:
    return as_labels(series.astype("category").cat.categories, name)


class _FrameOrigin(Origin):
    """One column. All the columns of a block share the tasks that make its partitions."""

    delayed = True

    def __init__(
        self,
        partitions: Sequence[Any],
        edges: Array,
        position: int,
        dtype: np.dtype[Any],
        labels: tuple[Category, ...] | None,
    ) -> None:
        super().__init__(np.broadcast_to(np.zeros((), dtype), int(edges[-1])))
        self._partitions, self._edges = partitions, edges
        self._read = partial(_rows, position, labels)

    @property
    def edges(self) -> Array:
        return self._edges

    def part(self, start: int, stop: int) -> Part:
        from dask.delayed import Delayed, delayed

        first, end = chunks_under(self._edges, start, stop)
        edges = (self._edges[first : end + 1] - start).tolist()
        task = delayed(partial(self._read, edges, stop - start), name=f"rows-{uuid4().hex}")
        part: Delayed = task(*self._partitions[first:end])
        return part


def _rows(
    position: int, labels: tuple[Category, ...] | None, edges: list[int], count: int, *frames: Any
) -> Array:
    """Take `count` rows of a column from partitions whose `edges` count from the first of them."""
    if [len(frame) for frame in frames] != np.diff(edges).tolist():
        raise InputError(
            "The Dask frame gives other rows each time it is computed; persist it or write it out."
        )
    pieces = []
    for frame, edge in zip(frames, edges, strict=False):
        series = frame.iloc[max(-edge, 0) : count - edge, position]
        pieces.append(_values_of(series) if labels is None else _codes(series, labels))
    return np.concatenate(pieces)[:, np.newaxis]


def _codes(series: Any, labels: tuple[Category, ...]) -> Array:
    series, known = series.astype("category"), {label: i for i, label in enumerate(labels)}
    codes = [known[label] for label in _labels(series, str(series.name))]
    return np.asarray(np.array([*codes, -1], np.int32)[series.cat.codes.to_numpy()])
