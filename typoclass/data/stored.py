"""The columns of a Zarr store, read in place."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any

import zarr

from typoclass.core.block import Array
from typoclass.data.columns import Column
from typoclass.data.cubes import Cube, default_dims, list_columns, require_dims
from typoclass.data.folding import Fold
from typoclass.data.packing import DIMENSIONS, unpacked
from typoclass.data.table import Table
from typoclass.data.zarrs import FoldedOrigin, ZarrOrigin
from typoclass.errors import InputError, RunError
from typoclass.storage import stores
from typoclass.storage.locations import natural_key

# The attribute of a group that lists its arrays in the order of the table's columns.
ORDER = "typoclass_order"
# The attribute of a group whose flat rows were copied from several dimensions.
ROW_SHAPE = "row_shape"


def stored_table(location: str, row_dims: Sequence[str] | None = None) -> Table:
    """List the columns of a Zarr array or group. Coordinates are found by name only.

    Parameters
    ----------
    location : str
        An absolute path or a URL.
    row_dims : sequence of str, optional
        The dimensions that are rows. By default `Source` takes those that its variables share.
    """
    node = stores.open_node(location)
    found = _arrays(node) if isinstance(node, zarr.Group) else {PurePosixPath(location).stem: node}
    found = {name: array for name, array in found.items() if array.ndim}
    if not found:
        raise InputError(f"{location} holds no array of rows; give a store of rows by columns.")
    cubes = _cubes(found, node.attrs, location)
    copied = tuple((str(dim), int(n)) for dim, n in _list(node.attrs.get(ROW_SHAPE)))
    if copied and (not row_dims or list(row_dims) == [dim for dim, _ in copied]):
        # An import has already flattened these dimensions.
        cubes, row_dims = [replace(cube, anonymous=True) for cube in cubes], None
    if row_dims:
        require_dims(cubes, row_dims, location)
    arrays = dict(zip(found, list_columns(cubes, row_dims), strict=True))
    columns = [column for cube in cubes if not cube.follows for column in arrays[cube.name]]
    for column in columns:
        column.origin.row_shape = column.origin.row_shape or copied
    row_shape = max((column.origin.row_shape for column in columns), key=len, default=())
    return Table(
        columns, _by_key(arrays) | arrays, row_shape=row_shape if len(row_shape) > 1 else ()
    )


def zarr_cube(name: str, array: "zarr.Array[Any]", location: str | None, **more: Any) -> Cube:
    dims = _dims(array)
    more.setdefault("anonymous", array.ndim <= 2 and dims == default_dims(array.ndim))
    sizes = dict(zip(dims, array.shape, strict=True))
    return Cube(name, sizes, partial(_origin, array, location), attributes=array.attrs, **more)


def _origin(array: "zarr.Array[Any]", location: str | None, fold: Fold) -> ZarrOrigin:
    return ZarrOrigin(array, location) if fold.is_plain else FoldedOrigin(array, location, fold)


def _dims(array: "zarr.Array[Any]") -> tuple[str, ...]:
    given = _list(getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS))
    usable = all(isinstance(dim, str) for dim in given) and len(set(given)) == array.ndim
    return tuple(given) if usable and len(given) == array.ndim else default_dims(array.ndim)


def _list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else []


def _cubes(
    arrays: "Mapping[str, zarr.Array[Any]]", attributes: Mapping[str, Any], location: str
) -> list[Cube]:
    paths = {name: PurePosixPath(name) for name in arrays}
    axes = {name for name, array in arrays.items() if _dims(array) == (paths[name].name,)}
    coordinates = axes | set(str(attributes.get("coordinates", "")).split())
    for name, array in arrays.items():
        mentioned = f"{array.attrs.get('coordinates', '')} {array.attrs.get('bounds', '')}"
        coordinates |= {str(paths[name].parent / other) for other in mentioned.split()}
    if coordinates >= arrays.keys():
        coordinates = set()

    @cache
    def values(name: str) -> Array:
        return unpacked(arrays[name], stores.read(arrays[name], ...))

    def keys(name: str, dim: str) -> Array | None:
        shape = (arrays[name].shape[_dims(arrays[name]).index(dim)],)
        near = (str(group / dim) for group in paths[name].parents)
        return next((values(at) for at in near if at in axes and arrays[at].shape == shape), None)

    for array in arrays.values():
        stores.refuse_pickle(array)
    return [
        zarr_cube(name, array, location, keys=partial(keys, name), follows=name in coordinates)
        for name, array in arrays.items()
    ]


def _by_key(arrays: Mapping[str, list[Column]]) -> dict[str, list[Column]]:
    """Let `depth` select the column `x[depth]`, if no other has that word as its key."""
    found: dict[str, list[Column]] = {}
    for name, columns in arrays.items():
        for column in columns:
            key = column.name[len(name) + 1 : -1]
            if column.name.startswith(f"{name}[") and key[:1].isalpha():
                found.setdefault(key, []).append(column)
    return {key: own for key, own in found.items() if len(own) == 1}


def _arrays(group: zarr.Group) -> "dict[str, zarr.Array[Any]]":
    """Give the arrays in the order that the group lists, or else by name, x2 before x10."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            members = group.members(max_depth=None, use_consolidated_for_children=False)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"An array in {group.store_path} cannot be opened ({error}); write it again."
        ) from error
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    order = [str(name) for name in _list(group.attrs.get(ORDER))]
    if lost := [name for name in order if name not in arrays]:
        raise RunError(f"The array {lost[0]!r} is missing from {group.store_path}; import again.")
    by_name = sorted(arrays, key=lambda name: (name.count("/"), natural_key(name)))
    return {name: arrays[name] for name in [*order, *by_name]}
