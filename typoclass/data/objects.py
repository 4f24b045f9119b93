"""The columns of the arrays and frames that Python callers hold."""

import sys
from typing import Any

import numpy as np
import zarr

from typoclass.block import Array
from typoclass.data.columns import COLUMNS, Column, array_columns, as_labels
from typoclass.data.origins import DaskOrigin, MemoryOrigin, Origin, ZarrOrigin, unmasked
from typoclass.data.sizes import BLOCK_ROWS
from typoclass.errors import InputError


def columns_of(obj: Any, prefix: str) -> list[Column]:
    """List the columns of an array or a frame, without loading a lazy one.

    Parameters
    ----------
    obj : array-like of shape (rows,) or (rows, columns)
        From NumPy, pandas, Zarr, Dask or xarray, or a list.
    prefix : str
        Names the columns that have no name: `x0, x1, ...`, or `x` for a 1-D array.
    """
    if _is(obj, "pandas", "DataFrame"):
        _check_shape(obj.shape, prefix)
        unnamed = _is(obj.columns, "pandas", "RangeIndex")
        return [_series(s, f"{prefix}{key}" if unnamed else str(key)) for key, s in obj.items()]
    if _is(obj, "pandas", "Series", "Index", "Categorical"):
        name = getattr(obj, "name", None)
        return [_series(sys.modules["pandas"].Series(obj), prefix if name is None else str(name))]
    if _is(obj, "xarray", "Dataset"):
        return _dataset(obj, prefix)
    if _is(obj, "xarray", "DataArray"):
        return _data_array(obj, prefix)
    origin = _origin(obj, prefix)
    names = [prefix] if origin.array.ndim == 1 else [f"{prefix}{j}" for j in range(origin.width)]
    return array_columns(origin, names, obj.attrs if isinstance(obj, zarr.Array) else {})


def _is(obj: Any, module: str, *classes: str) -> bool:
    """Test a type without importing its library: an instance implies that it is loaded."""
    return isinstance(obj, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def _origin(obj: Any, name: str) -> Origin:
    if _is(obj, "scipy.sparse", "sparray", "spmatrix"):
        raise InputError(f"{name} is sparse, which is not supported; pass {name}.toarray().")
    if _is(obj, "dask.dataframe", "DataFrame", "Series"):
        raise InputError(f"{name} is a Dask frame; pass {name}.to_dask_array().")
    kind: type[Origin]
    if isinstance(obj, zarr.Array):
        kind = ZarrOrigin
    elif _is(obj, "dask.array", "Array"):
        kind = DaskOrigin
    else:
        kind, obj = MemoryOrigin, _in_memory(obj, name)
    _check_shape(obj.shape, name)
    if obj.dtype.kind == "c":
        raise InputError(f"Complex data not supported: split {name} into real and imaginary parts.")
    return kind(obj)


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


def _series(series: Any, name: str) -> Column:
    dtype = series.dtype
    if _is(dtype, "pandas", "CategoricalDtype"):
        labels = as_labels(dtype.categories, name)
        return Column(name, MemoryOrigin(series.cat.codes.to_numpy()), labels=labels)
    if isinstance(dtype, np.dtype):
        values = series.to_numpy()
    elif dtype.kind in "biuf" and not series.hasnans:
        values = np.asarray(series.to_numpy(getattr(dtype, "numpy_dtype", None)))
    elif dtype.kind in "biuf":
        values = series.to_numpy(np.float64, na_value=np.nan)
    else:
        values = series.to_numpy(dtype.base if dtype.kind == "M" else object)
    return Column(name, _origin(values, name))


def _dataset(dataset: Any, prefix: str) -> list[Column]:
    columns = []
    rows = None
    for name, array in dataset.data_vars.items():
        _check_shape(array.shape, str(name))
        rows = array.dims[0] if rows is None else rows
        if rows not in array.dims:
            raise InputError(
                f"{name!r} in {prefix} does not run along {rows!r}; select variables that do."
            )
        columns += _data_array(array.transpose(rows, ...), prefix, qualify=True)
    return columns


def _data_array(array: Any, prefix: str, *, qualify: bool = False) -> list[Column]:
    name = prefix if array.name is None else str(array.name)
    _check_shape(array.shape, name)
    if array.chunks is None and not array.variable._in_memory:
        # Still on disk, where `.data` would load it whole.
        rows = array.dims[0]
        array = array.chunk(
            {rows: array.encoding.get("preferred_chunks", {}).get(rows, BLOCK_ROWS)}
        )
    origin = _origin(array.data, name)
    if array.ndim == 1:
        names = [name]
    elif array.dims[1] in array.coords:
        keys = array.coords[array.dims[1]].values
        names = [f"{name}[{key}]" if qualify else str(key) for key in keys]
    else:
        names = [
            f"{name}{j}" if array.name is None else f"{name}[{j}]" for j in range(origin.width)
        ]
    # Attributes outlive a selection of columns, after which their names no longer apply.
    attributes = dict(array.attrs)
    if np.shape(attributes.get(COLUMNS, ())) != (origin.width,) or set(array.dims[1:]) & {
        *array.coords
    }:
        attributes.pop(COLUMNS, None)
    return array_columns(origin, names, attributes)
