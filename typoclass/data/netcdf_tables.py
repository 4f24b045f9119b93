"""The variables of NetCDF and HDF5 files as one table: side by side, and joined along time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.data.column import same_unit
from typoclass.data.coordinates import (
    MOST_KEPT,
    Coordinate,
    GridCoordinate,
    coordinate_of,
    is_geographic,
    is_time,
    projection_of,
)
from typoclass.data.cube_tables import table_of
from typoclass.data.dimensions import Cube, default_dims, shown
from typoclass.data.netcdf_arrays import (
    CLASSIC,
    FileSegment,
    JoinedVariable,
    opened_groups,
    reading,
)
from typoclass.data.netcdf_header import promised_size
from typoclass.data.packing import masking_of
from typoclass.data.table import Table
from typoclass.errors import InputError
from typoclass.storage.stored_arrays import head

#: Two products stamp one period differently, so times within this part of a step are the same.
SAME_TIME = 0.25


@dataclass(frozen=True)
class FileVariable:
    """What one file says of one variable.

    Attributes
    ----------
    file : the user's name for the file
    coordinates : those that run along its dimensions
    is_coordinate : whether it is a coordinate, or the bounds of one
    along : the dimension along which other files would continue it, if any
    """

    file: str
    piece: FileSegment
    dims: tuple[str, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None
    attributes: dict[str, Any]
    coordinates: dict[str, GridCoordinate]
    is_coordinate: bool
    along: str | None

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.piece.shape, strict=True))


def file_table(files: Mapping[str, str], row_dims: Sequence[str] | None = None) -> Table:
    """List the columns of local files, given by path with their names for the user."""
    variables: dict[str, list[FileVariable]] = {}
    seen: dict[str, GridCoordinate] = {}
    for path, file in files.items():
        for name, each in _survey(path, file, seen, several=len(files) > 1):
            variables.setdefault(name, []).append(each)
    where = next(iter(files.values())) + (" and the other files" if len(files) > 1 else "")
    if not variables:
        raise InputError(f"There is no array of rows in {where}; give rows by columns.")
    measured = [
        parts for parts in variables.values() if parts[0].along and not parts[0].is_coordinate
    ]
    for name, parts in variables.items():
        if parts[0].is_coordinate:
            # Files of other variables repeat a coordinate, so it keeps to those of the first.
            beside = ({each.file for each in other} for other in measured)
            theirs = next((each for each in beside if parts[0].file in each), {parts[0].file})
            variables[name] = [each for each in parts if each.file in theirs]
    variables = {name: _in_order(name, parts) for name, parts in variables.items()}
    times = {name: _joined(parts).get(parts[0].along or "") for name, parts in variables.items()}
    spans = _shared_times({name: each for name, each in times.items() if each and each.is_time})
    cubes = [
        _cube(name, parts, spans.get(name), len(files) > 1) for name, parts in variables.items()
    ]
    if all(cube.is_coordinate for cube in cubes):
        cubes = [replace(cube, is_coordinate=False) for cube in cubes]
    notes = tuple(
        f"Of the {each.values.size:,} times of {name!r}, only those that all the files have are "
        f"read: {each._replace(values=each.values[spans[name]]).span()}."
        for name, each in times.items()
        if each and name in spans and not variables[name][0].is_coordinate
    )
    return replace(table_of(cubes, where, row_dims), notes=notes)


def _survey(
    path: str, file: str, seen: dict[str, GridCoordinate], several: bool
) -> list[tuple[str, FileVariable]]:
    """Read one file's header and coordinates. Those that were `seen` already are held once."""
    variables: list[tuple[str, FileVariable]] = []
    with reading(file, InputError), opened_groups(path) as (groups, is_bare):
        if head(path).startswith(CLASSIC) and (size := os.path.getsize(path)) < promised_size(path):
            raise InputError(
                f"{file} is cut short: it has {size:,} bytes, and its header promises "
                f"{promised_size(path):,}; copy it again."
            )
        for group, dataset in groups.items():
            above = [ds for name, ds in groups.items() if f"{group}/".startswith(f"{name}/")]
            near = _coordinates([groups["/"], *above], seen)
            variables += _variables(
                FileSegment(path, group, "", (), is_bare=is_bare), file, dataset, near, several
            )
    return variables


def _coordinates(groups: Sequence[Any], seen: dict[str, GridCoordinate]) -> dict[str, Any]:
    """Read the coordinates of some groups; the last one's win."""
    coordinates = {}
    variables = {
        str(name): each
        for group in groups
        for name, each in group.variables.items()
        if name in group.coords or is_geographic(each.attrs)
    }
    for name, variable in variables.items():
        if variable.size <= MOST_KEPT:
            new = GridCoordinate.of(variable.dims, np.asarray(variable.values), variable.attrs)
            old = seen.get(name)
            same = old and (old.dims, old.attributes) == (new.dims, new.attributes)
            coordinates[name] = seen[name] = old if old and same and old.agrees(new) else new
    return coordinates


def _variables(
    place: FileSegment, file: str, dataset: Any, near: dict[str, GridCoordinate], several: bool
) -> Iterator[tuple[str, FileVariable]]:
    along = _joining_dimension(dataset, near)
    stamp: tuple[str, ...] = ()
    if several and along in near and not near[along].dims:  # the file holds one time
        stamp = (along,)
        near = near | {along: near[along]._replace(dims=stamp, values=near[along].values[None])}
    bounds = {str(each.attrs.get("bounds")) for each in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        is_coordinate = name in dataset.coords or name in bounds
        added = stamp if name == along or (variable.ndim and not is_coordinate) else ()
        dims, shape = (*added, *variable.dims), (1,) * len(added) + variable.shape
        if not dims:
            continue
        if len(set(dims)) < len(dims) or all(dim.startswith("phony_dim_") for dim in dims):
            dims = default_dims(len(dims))  # xarray's names would pair axes of equal length
        chunks = variable.encoding.get("chunksizes")
        dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind in "iuf" else variable.dtype
        masking = (
            None if is_coordinate else masking_of(name, dtype, variable.attrs, variable.encoding)
        )
        yield (
            f"{place.group}/{name}".lstrip("/"),
            FileVariable(
                file,
                replace(place, name=name, shape=shape, masking=masking),
                dims,
                masking.dtype if masking else dtype,
                chunks and (1,) * len(added) + tuple(chunks)[: variable.ndim],
                {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
                | projection_of(variable, dataset.variables),
                {key: each for key, each in near.items() if each.dims and {*each.dims} <= {*dims}},
                is_coordinate,
                next((dim for dim in (along, *default_dims(1)) if dim in dims), None),
            ),
        )


def _joining_dimension(dataset: Any, near: Mapping[str, GridCoordinate]) -> str:
    """Choose time; or else the unlimited dimension, or the first of the largest variable."""
    times = [name for name in near if is_time(near[name].attributes)]
    largest = max(dataset.data_vars.values(), key=lambda each: each.size, default=None)
    choices = [
        *(name for name in times if near[name].dims == (name,)),
        *(dim for dim in dataset.dims if dim.lower() == "time"),
        *sorted(dataset.encoding.get("unlimited_dims", ())),
        *sorted((name for name in times if not near[name].dims), key=lambda name: name != "time"),
        *(() if largest is None else largest.dims),
    ]
    return str(choices[0]) if choices else ""


def _in_order(name: str, parts: list[FileVariable]) -> list[FileVariable]:
    """Put a variable's pieces in the order of their times, and refuse those that don't join.

    Of a variable that does not run along time, such as a mask, the first file's serves.
    """
    first, dim = parts[0], parts[0].along
    if dim is None or len(parts) == 1:
        return [first]
    for other in parts[1:]:
        _require_alike(name, first, other, dim)
    parts = [each for each in parts if each.sizes[dim]] or [first]
    if name != dim and is_time(first.attributes):
        parts = [_recounted(name, parts[0], each) for each in parts]
    if any(dim not in each.coordinates for each in parts):
        return parts
    parts = [_in_units_of(parts[0], each, dim) for each in parts]
    if first.coordinates[dim].is_time or dim.lower() == "time":
        parts.sort(key=lambda each: each.coordinates[dim].values[:1].tolist())
    _require_apart(name, parts, dim)
    return parts


def _require_alike(name: str, first: FileVariable, other: FileVariable, dim: str) -> None:
    both = f"{first.file} and {other.file} cannot be joined along {dim!r}"
    if first.dims != other.dims or first.sizes | {dim: 0} != other.sizes | {dim: 0}:
        shapes = " and ".join(shown(tuple(each.sizes.items())) for each in (first, other))
        raise InputError(
            f"{both}, because {name!r} has the dimensions {shapes}; give files on one grid."
        )
    for key, ours in first.coordinates.items():
        theirs = other.coordinates.get(key, ours)
        if dim not in ours.dims and ours is not theirs and not ours.agrees(theirs):
            raise InputError(
                f"{both}, because their {key!r} differs ({ours.span()}; {theirs.span()}); give "
                "files on one grid."
            )
    units = [each.attributes.get("units") for each in (first, other)]
    if all(units) and not same_unit(*map(str, units)) and not is_time(first.attributes):
        raise InputError(
            f"{both}, because {name!r} is in {units[0]!r} and in {units[1]!r}; give it one unit."
        )
    if len({each.dtype.kind in "biuf" for each in (first, other)}) > 1:
        raise InputError(f"{both}, because {name!r} holds numbers in only one; give it one type.")


def _in_units_of(first: FileVariable, other: FileVariable, dim: str) -> FileVariable:
    """Count a file's times as the first file does; each may count from its own beginning."""
    ours, theirs = first.coordinates[dim], other.coordinates[dim]
    if (times := theirs.in_units_of(ours)) is None:
        raise InputError(
            f"The times of {other.file} cannot be converted to the units of {first.file} "
            f"({theirs.attributes}; {ours.attributes}); give them one unit and calendar."
        )
    if other.piece.name == dim and times is not theirs:
        other = replace(other, piece=replace(other.piece, held=times.values))
        other = replace(other, dtype=times.values.dtype)
    return replace(other, coordinates=other.coordinates | {dim: times})


def _recounted(name: str, first: FileVariable, other: FileVariable) -> FileVariable:
    """Count a variable of times, other than the one that the files are joined along, likewise."""
    steps = np.array([0.0, 86_400.0])
    ours, theirs = (GridCoordinate.of(("",), steps, each.attributes) for each in (first, other))
    if (counts := theirs.in_units_of(ours) if theirs.is_time else theirs) is theirs:
        return other
    if counts is None:
        raise InputError(
            f"{name!r} in {other.file} cannot be converted to its units in {first.file} "
            f"({theirs.attributes}; {ours.attributes}); give them one unit and calendar."
        )
    start, end = counts.values.tolist()
    piece = replace(other.piece, recount=((end - start) / steps[1], start))
    return replace(other, piece=piece, dtype=np.dtype(np.float64))


def _require_apart(name: str, parts: Sequence[FileVariable], dim: str) -> None:
    for early, late in pairwise(parts):
        ours, theirs = early.coordinates[dim], late.coordinates[dim]
        overlap = ours.is_time and ours.values.max() >= theirs.values.min()
        if overlap or np.isin(ours.values, theirs.values).any():
            raise InputError(
                f"{early.file} and {late.file} both hold {name!r}, and overlap in {dim!r} "
                f"({ours.span()}; {theirs.span()}); leave out the repeats, or rename one variable."
            )


def _joined(variables: Sequence[FileVariable]) -> dict[str, GridCoordinate]:
    """Return the coordinates that all the pieces of a variable have."""
    known, dim = dict(variables[0].coordinates), variables[0].along
    for key, coordinate in variables[0].coordinates.items():
        if dim in coordinate.dims and len(variables) > 1:
            parts = [
                c.in_units_of(coordinate) for each in variables if (c := each.coordinates.get(key))
            ]
            values = [part.values for part in parts if part]
            if len(values) < len(variables):
                del known[key]
            else:
                known[key] = coordinate._replace(
                    values=np.concatenate(values, coordinate.dims.index(dim))
                )
    return known


def _shared_times(times: Mapping[str, GridCoordinate]) -> dict[str, range]:
    """Say which variables to cut, and where, if all have an unbroken run of times in common."""
    first = next(iter(times.values()), None)
    counted = {name: first and each.in_units_of(first) for name, each in times.items()}
    values = {name: each.values for name, each in counted.items() if each}
    if not values or len(values) < len(times):
        return {}
    steps = np.concatenate([np.diff(series) for series in values.values()])
    if not len(steps) or not (slack := SAME_TIME * steps.min()) > 0:
        return {}

    def among(series: Array, others: Array) -> Array:
        return np.asarray(others.searchsorted(series - slack) < others.searchsorted(series + slack))

    shared, spans = (
        reduce(lambda series, others: series[among(series, others)], values.values()),
        {},
    )
    for name, series in values.items():
        at = np.flatnonzero(among(series, shared))
        if len(at) < 2 or (np.diff(at) > 1).any():
            return {}
        if len(at) < len(series):
            spans[name] = range(at[0], at[-1] + 1)
    return spans


def _cube(name: str, parts: Sequence[FileVariable], span: range | None, several: bool) -> Cube:
    first, dim, known = parts[0], parts[0].along, _joined(parts)
    axis = first.dims.index(dim) if dim else 0
    for key, coordinate in known.items():
        if span and dim in coordinate.dims:
            known[key] = coordinate._replace(
                values=coordinate.values.take(span, coordinate.dims.index(dim))
            )
    pieces = tuple(each.piece for each in parts)
    span = span or range(sum(piece.shape[axis] for piece in pieces))
    array = JoinedVariable(
        pieces, axis, span, np.result_type(*(f.dtype for f in parts)), first.chunks
    )

    def keys(dim: str) -> Array | None:
        return known[dim].values if dim in known and known[dim].dims == (dim,) else None

    def scale(dim: str) -> Coordinate | None:
        if (values := keys(dim)) is None:
            return None
        return coordinate_of(len(values), values.__getitem__, known[dim].attributes)

    return Cube(
        name,
        dict(zip(first.dims, array.shape, strict=True)),
        array.origin,
        keys,
        first.attributes,
        anonymous=array.ndim <= 2 and first.dims == default_dims(array.ndim),
        is_coordinate=first.is_coordinate,
        separate_coordinates=several,
        scale=scale,
        coordinates=lambda dims: {key: c for key, c in known.items() if {*c.dims} <= {*dims}},
    )
