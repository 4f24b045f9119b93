"""The columns of a Zarr store, read in place, and what to tell a user about its layout."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any

import zarr

from typoclass.core.block import Array
from typoclass.data.coordinates import (
    MOST_KEPT,
    Coordinate,
    GridCoordinate,
    coordinate_of,
    is_geographic,
    projection_of,
)
from typoclass.data.cube_tables import as_list, table_of
from typoclass.data.dimensions import (
    Cube,
    default_dims,
)
from typoclass.data.table import Table
from typoclass.data.zarr_arrays import (
    DIMENSIONS,
    ZarrOrigin,
    unpacked,
)
from typoclass.errors import InputError, RunError
from typoclass.storage import stores
from typoclass.storage.backends import ORDER
from typoclass.storage.locations import natural_key

# The attribute of a group whose flat rows were copied from several dimensions.
ROW_SHAPE = "row_shape"
# The dimension of flat rows.
ROWS = "row"


def zarr_table(location: str, row_dims: Sequence[str] | None = None) -> Table:
    """List the columns of a Zarr array or group. Coordinates are found by name only.

    Parameters
    ----------
    location : str
        An absolute path or a URL.
    row_dims : sequence of str, optional
        The dimensions that are rows. By default `Source` takes those that its variables share.
    """
    node = stores.open_node(location)
    arrays = _arrays(node) if isinstance(node, zarr.Group) else {PurePosixPath(location).stem: node}
    every, arrays = arrays, {name: array for name, array in arrays.items() if array.ndim}
    if not arrays:
        raise InputError(f"{location} holds no array of rows; give a store of rows by columns.")
    cubes = _cubes(arrays, node.attrs, location)
    for j, cube in enumerate(cubes):
        if "grid_mapping" in cube.attributes and cube.name in arrays:
            cubes[j] = replace(
                cube, attributes={**cube.attributes, **projection_of(arrays[cube.name], every)}
            )
    copied = tuple((str(dim), int(n)) for dim, n in as_list(node.attrs.get(ROW_SHAPE)))
    if copied and (not row_dims or list(row_dims) == [dim for dim, _ in copied]):
        # An import has already flattened these dimensions.
        cubes, row_dims = [replace(cube, anonymous=True) for cube in cubes], None
    return table_of(cubes, location, row_dims, copied, node.attrs)


def zarr_cube(name: str, array: "zarr.Array[Any]", location: str | None, **more: Any) -> Cube:
    dims = _dims(array)
    more.setdefault("anonymous", array.ndim <= 2 and dims == default_dims(array.ndim))
    sizes = dict(zip(dims, array.shape, strict=True))
    return Cube(name, sizes, partial(ZarrOrigin, array, location), attributes=array.attrs, **more)


def _dims(array: "zarr.Array[Any]") -> tuple[str, ...]:
    given = as_list(getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS))
    usable = all(isinstance(dim, str) for dim in given) and len(set(given)) == array.ndim
    return tuple(given) if usable and len(given) == array.ndim else default_dims(array.ndim)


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

    located = {
        paths[name].name: name for name, array in arrays.items() if is_geographic(array.attrs)
    }

    @cache
    def values(name: str) -> Array:
        return unpacked(arrays[name], stores.read(arrays[name], ...))

    @cache
    def thinned(name: str) -> Coordinate | None:
        variable = arrays[name]
        return coordinate_of(
            variable.shape[0],
            lambda at: unpacked(variable, stores.read(variable, at)),
            variable.attrs,
        )

    def along(read: Callable[[str], Any], name: str, dim: str) -> Any:
        """Read the coordinate of one of an array's dimensions, if there is one."""
        shape = (arrays[name].shape[_dims(arrays[name]).index(dim)],)
        near = (str(group / dim) for group in paths[name].parents)
        return next((read(at) for at in near if at in axes and arrays[at].shape == shape), None)

    def whole(name: str, wanted: Sequence[str]) -> dict[str, GridCoordinate]:
        variable = arrays[name]
        near = {dim: along(lambda at: at, name, dim) for dim in wanted}
        mentioned = f"{variable.attrs.get('coordinates', '')} {attributes.get('coordinates', '')}"
        near |= {other: str(paths[name].parent / other) for other in mentioned.split()}
        near = located | {key: at for key, at in near.items() if at}
        sizes = {
            size for size in zip(_dims(variable), variable.shape, strict=True) if size[0] in wanted
        }
        by_name = {}
        for key, at in near.items():
            if at not in arrays or (other := arrays[at]).size > MOST_KEPT:
                continue
            if {*zip(_dims(other), other.shape, strict=True)} <= sizes:
                with suppress(InputError, RunError):  # the fit itself has no need of it
                    by_name[key] = GridCoordinate.of(_dims(other), values(at), other.attrs)
        return by_name

    for array in arrays.values():
        stores.require_readable(array)
    return [
        zarr_cube(
            name,
            array,
            location,
            keys=partial(along, values, name),
            scale=partial(along, thinned, name),
            coordinates=partial(whole, name),
            is_coordinate=name in coordinates,
        )
        for name, array in arrays.items()
    ]


def _arrays(group: zarr.Group) -> "dict[str, zarr.Array[Any]]":
    """Give the arrays in the order that the group lists, or else by name, x2 before x10."""
    with stores.parsing(f"an array in {stores.shown(group.store_path)}"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        members = group.members(max_depth=None, use_consolidated_for_children=False)
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    order = [str(name) for name in as_list(group.attrs.get(ORDER))]
    if lost := [name for name in order if name not in arrays]:
        raise RunError(f"The array {lost[0]!r} is missing from {group.store_path}; import again.")
    by_name = sorted(arrays, key=lambda name: (name.count("/"), natural_key(name)))
    return {name: arrays[name] for name in [*order, *by_name]}
