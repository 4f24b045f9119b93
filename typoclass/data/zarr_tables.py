"""The columns of a Zarr store, read in place, and what to tell a user about its layout."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import collect_aiterator
from zarr.storage import LocalStore

from typoclass.core.block import Array
from typoclass.data.block_sizes import rows_decoded
from typoclass.data.column import Column, history_of
from typoclass.data.coordinates import (
    MOST_KEPT,
    Coordinate,
    GridCoordinate,
    coordinate_of,
    locates,
    projection_of,
)
from typoclass.data.dimensions import (
    Cube,
    CubeColumn,
    default_dims,
    list_columns,
    require_dims,
    shown,
)
from typoclass.data.folding import Fold, RowShape
from typoclass.data.netcdf_arrays import FileOrigin
from typoclass.data.origins import Origin
from typoclass.data.table import Table
from typoclass.data.zarr_arrays import (
    DIMENSIONS,
    FoldedOrigin,
    ZarrOrigin,
    masks_fill_value,
    unpacked,
)
from typoclass.errors import InputError, RunError
from typoclass.storage import stores
from typoclass.storage.backends import METADATA, ORDER
from typoclass.storage.locations import natural_key

# The attribute of a wide import. The last array in its order is a matrix, and this lists where
# the others stand among the table's columns.
PLACES = "typoclass_places"
# The attribute of a group whose flat rows were copied from several dimensions.
ROW_SHAPE = "row_shape"
# The dimension of flat rows.
ROWS = "row"
# A layout is slow if a pass decodes this many times what it uses, and this many bytes in all;
WASTE, WASTED_BYTES = 8, 2**29
# or if it reads more than this many chunks, each smaller than this.
MANY_CHUNKS, SMALL_BYTES = 10_000, 2**14
# A block holds whole chunks, so very tall ones put much of the data in memory at once.
TALL_BYTES = 2**30
ARRAYS_SHOWN = 4
# Arrays with valid ranges are searched for gaps if they are no larger than this in all.
SEARCHED_BYTES = 2**26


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
    every, found = found, {name: array for name, array in found.items() if array.ndim}
    if not found:
        raise InputError(f"{location} holds no array of rows; give a store of rows by columns.")
    cubes = _cubes(found, node.attrs, location)
    for j, cube in enumerate(cubes):
        if "grid_mapping" in cube.attributes and cube.name in found:
            cubes[j] = replace(
                cube, attributes={**cube.attributes, **projection_of(found[cube.name], every)}
            )
    copied = tuple((str(dim), int(n)) for dim, n in _list(node.attrs.get(ROW_SHAPE)))
    if copied and (not row_dims or list(row_dims) == [dim for dim, _ in copied]):
        # An import has already flattened these dimensions.
        cubes, row_dims = [replace(cube, anonymous=True) for cube in cubes], None
    return table_of(cubes, location, row_dims, copied, node.attrs)


def table_of(
    cubes: Sequence[Cube],
    where: str,
    row_dims: Sequence[str] | None,
    copied: RowShape = (),
    attributes: Mapping[str, Any] = {},
) -> Table:
    """List the columns of some variables. `copied` are the dimensions that flat rows came from."""
    if row_dims:
        require_dims(cubes, row_dims, where)
    arrays = {c.name: own for c, own in zip(cubes, list_columns(cubes, row_dims), strict=True)}
    columns = [column for cube in cubes if not cube.follows for column in arrays[cube.name]]
    if PLACES in attributes:
        places = _list(attributes[PLACES])
        apart, columns = columns[: len(places)], columns[len(places) :]
        for place, column in zip(places, apart, strict=True):
            columns.insert(place, column)
        del arrays[cubes[len(places)].name]  # no name of the user's, so no pattern must match it
    for column in columns:
        column.origin.row_shape = column.origin.row_shape or copied
    row_shape = max((column.origin.row_shape for column in columns), key=len, default=())
    return Table(
        columns,
        _by_key(arrays) | arrays,
        row_shape=row_shape if len(row_shape) > 1 else (),
        history=history_of(attributes),
        along=None
        if row_dims or copied or PLACES in attributes
        else partial(table_of, cubes, where),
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

    located = {paths[name].name: name for name, array in arrays.items() if locates(array.attrs)}

    @cache
    def values(name: str) -> Array:
        return unpacked(arrays[name], stores.read(arrays[name], ...))

    @cache
    def thinned(name: str) -> Coordinate | None:
        own = arrays[name]
        return coordinate_of(
            own.shape[0], lambda at: unpacked(own, stores.read(own, at)), own.attrs
        )

    def along(read: Callable[[str], Any], name: str, dim: str) -> Any:
        """Read the coordinate of one of an array's dimensions, if there is one."""
        shape = (arrays[name].shape[_dims(arrays[name]).index(dim)],)
        near = (str(group / dim) for group in paths[name].parents)
        return next((read(at) for at in near if at in axes and arrays[at].shape == shape), None)

    def whole(name: str, wanted: Sequence[str]) -> dict[str, GridCoordinate]:
        own = arrays[name]
        near = {dim: along(lambda at: at, name, dim) for dim in wanted}
        mentioned = f"{own.attrs.get('coordinates', '')} {attributes.get('coordinates', '')}"
        near |= {other: str(paths[name].parent / other) for other in mentioned.split()}
        near = located | {key: at for key, at in near.items() if at}
        sizes = {size for size in zip(_dims(own), own.shape, strict=True) if size[0] in wanted}
        found = {}
        for key, at in near.items():
            if at not in arrays or (other := arrays[at]).size > MOST_KEPT:
                continue
            if {*zip(_dims(other), other.shape, strict=True)} <= sizes:
                with suppress(InputError, RunError):  # the fit itself has no need of it
                    found[key] = GridCoordinate.of(_dims(other), values(at), other.attrs)
        return found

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
            follows=name in coordinates,
        )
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
    with stores.parsing(f"an array in {stores.shown(group.store_path)}"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        members = group.members(max_depth=None, use_consolidated_for_children=False)
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    order = [str(name) for name in _list(group.attrs.get(ORDER))]
    if lost := [name for name in order if name not in arrays]:
        raise RunError(f"The array {lost[0]!r} is missing from {group.store_path}; import again.")
    by_name = sorted(arrays, key=lambda name: (name.count("/"), natural_key(name)))
    return {name: arrays[name] for name in [*order, *by_name]}


def _used(columns: Sequence[Column]) -> dict[ZarrOrigin, set[int]]:
    used: dict[ZarrOrigin, set[int]] = {}
    for column in columns:
        if isinstance(column.origin, ZarrOrigin):
            used.setdefault(column.origin, set()).add(column.position)
    return used


def reading_notes(columns: Sequence[Column]) -> Iterator[str]:
    """Give what is assumed in reading these columns."""
    yield from _both_dimensions(columns)
    yield from _other_coordinates(columns)
    yield from _valid_ranges(columns)
    arrays = [origin.array for origin in _used(columns)]
    if gaps := [gap for array in arrays if (gap := _gap(array))]:
        hidden = len(gaps) - ARRAYS_SHOWN
        more = f", and {hidden:,} more arrays" if hidden > 0 else ""
        yield (
            f"The store lacks {', '.join(gaps[:ARRAYS_SHOWN])}{more}. Zarr leaves out a chunk that "
            "holds only its fill value; if these held more, copy the store again."
        )
    if zeros := [a for a in arrays if masks_fill_value(a) and a.fill_value == 0]:
        yield (
            f"Zeros in {_name(zeros[0])!r} count as missing, as they do in xarray, because its "
            "fill_value is 0; if they are values, set its fill_value to null."
        )


def layout_notes(columns: Sequence[Column], bounds: Array) -> Iterator[str]:
    """Say so if these columns are slow to read in blocks with these bounds."""
    # More columns than rows are read by strips, which these layouts do not slow.
    if len(columns) < bounds[-1] and (fault := _slowness(_used(columns), bounds)):
        yield f"{fault}; `typoclass import` writes a copy that suits a fit."


def _both_dimensions(columns: Sequence[Column]) -> Iterator[str]:
    """Two tables may share the name of their columns' dimension by accident."""
    named = [c for c in columns if isinstance(c, CubeColumn) and not c.cube.follows]
    if named and all(
        len(c.cube.sizes) == len(c.origin.row_shape) == 2 and not c.chosen for c in named
    ):
        yield (
            f"The variables share both dimensions {shown(named[0].origin.row_shape)}, so each is "
            f"read as one column; name the rows with `row_dims` to confirm or change that."
        )


def _other_coordinates(columns: Sequence[Column]) -> Iterator[str]:
    """Variables from different files or objects may have as many times, but not the same ones."""
    named = {c.origin: c.cube for c in columns if isinstance(c, CubeColumn) and c.cube.own_keys}
    first: dict[int, tuple[str, GridCoordinate]] = {}
    for origin, cube in named.items() if len(named) > 1 else ():
        for axis, (dim, _) in enumerate(origin.row_shape):
            own = cube.coordinates([dim]).get(dim) if isinstance(origin, FileOrigin) else None
            if own is None and (keys := cube.keys(dim)) is not None:
                own = GridCoordinate.of((dim,), keys, {})
            if own:
                name, other = first.setdefault(axis, (cube.name, own))
                if own is not other and not own.agrees(other):
                    yield (
                        f"{name!r} and {cube.name!r} have different values of {dim!r} "
                        f"({other.span()}; {own.span()}), and are paired by position."
                    )
                    return


def _valid_ranges(columns: Sequence[Column]) -> Iterator[str]:
    """Such an attribute may have outlived a change of units, so say what it does."""
    limited = {c.origin: (c, c.origin.valid) for c in columns if c.origin.valid}
    small = sum(origin.n_rows * origin.row_bytes for origin in limited) <= SEARCHED_BYTES
    if ranges := [
        f"{column.cube.name if isinstance(column, CubeColumn) else column.name!r} "
        f"({valid.low:g} to {valid.high:g})"
        for origin, (column, valid) in limited.items()
        if not small or _may_have_gaps(origin)
    ]:
        listed = ", ".join(ranges[:ARRAYS_SHOWN]) + ", …" * (len(ranges) > ARRAYS_SHOWN)
        yield (
            f"Any value outside the valid range of {listed} counts as missing; if that range no "
            "longer holds, drop the attributes valid_range, valid_min and valid_max."
        )


def _may_have_gaps(origin: Origin) -> bool:
    read: Any = origin.part(0, origin.n_rows)
    return origin.delayed or bool(np.isnan(read()).any())


def _name(array: "zarr.Array[Any]") -> str:
    return array.basename or os.path.basename(str(array.store_path))


def _n_pieces(array: "zarr.Array[Any]", unit: Sequence[int]) -> int:
    return math.prod(-(-length // size) for length, size in zip(array.shape, unit, strict=True))


def _gap(array: "zarr.Array[Any]") -> str | None:
    """Count the absent chunks from one listing, with no read."""
    if array.attrs.get(stores.MARK) == stores.DENSE or not array.store.supports_listing:
        return None
    if isinstance(array.store, LocalStore):
        folder = os.path.join(array.store.root, array.path)
        names = [name for _, _, own in os.walk(folder, followlinks=True) for name in own]
    else:
        try:
            keys = collect_aiterator(array.store.list_prefix(f"{array.path}/".lstrip("/")))
        except Exception:  # the right to read need not bring the right to list
            return None
        names = [key.rpartition("/")[2] for key in set(keys)]
    total = _n_pieces(array, array.shards or array.chunks)
    absent = total - sum(name.removeprefix("c.").replace(".", "").isdigit() for name in names)
    if absent <= 0 or set(names).isdisjoint(METADATA):
        return None
    kind = "shards" if array.shards else "chunks"
    return f"{absent:,} of the {total:,} {kind} of {_name(array)!r} (read as {_filling(array)})"


def _filling(array: "zarr.Array[Any]") -> str:
    stored = np.full(1, 0 if array.fill_value is None else array.fill_value, array.dtype)
    (value,) = unpacked(array, stored).tolist()
    return "missing" if value != value or value == "" else repr(value)


def _slowness(used: dict[ZarrOrigin, set[int]], bounds: Array) -> str | None:
    held = 0
    for whole, positions in used.items():
        origin, _ = whole.narrow(sorted(positions))
        assert isinstance(origin, ZarrOrigin)
        array, rows = origin.array, rows_decoded(origin, bounds)
        about = f"The chunks of {_name(array)!r}, of shape {array.chunks},"
        decoded = int(rows.sum()) * origin.row_bytes * origin.repeats
        waste = decoded / (origin.n_rows * len(positions) * origin.dtype.itemsize)
        if waste >= WASTE and decoded >= WASTED_BYTES:
            return f"{about} make each pass decode {waste:,.0f} times what it uses"
        small = math.prod(array.chunks) * array.dtype.itemsize < SMALL_BYTES
        if small and (count := _n_pieces(array, array.chunks)) > MANY_CHUNKS:
            return f"{about} are small and many ({count:,}), which is slow to read"
        held += int(rows.max()) * origin.row_bytes
        if held > TALL_BYTES:
            return f"{about} hold so many rows that one block takes over 1 GB"
    return None
