"""Where a fit's rows and columns lie in the input's own dimensions, and weights over those."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.column import Column
from typoclass.data.coordinates import PROJECTION, GridCoordinate, geographic
from typoclass.data.dimensions import Cube, CubeColumn, shown
from typoclass.data.folding import RowShape
from typoclass.errors import InputError

Coordinates = Mapping[str, GridCoordinate]


@dataclass(frozen=True, eq=False)
class Grid:
    """The columns that a set takes from one variable, as cells of its other dimensions.

    Attributes
    ----------
    name : the variable's
    set : the index of the set
    sizes : the dimensions that are not rows
    places : the columns' places in the set
    cells : their places in the grid, counted in C order
    """

    name: str
    set: int
    sizes: RowShape
    coordinates: Coordinates
    places: Array
    cells: Array
    units: str = ""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dim for dim, _ in self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for _, length in self.sizes)

    @property
    def is_field(self) -> bool:
        return len(self.sizes) > 1

    def spread(self, values: Floats) -> Floats:
        """Lay values (…, cells) out as (…, *shape), with NaN in the other cells."""
        laid = np.full((*values.shape[:-1], math.prod(self.shape)), np.nan)
        laid[..., self.cells] = values
        return laid.reshape(*values.shape[:-1], *self.shape)

    def gathered(self, dims: Sequence[str], values: Array) -> Array:
        """Give each column its entry in an array over some of the grid's dimensions."""
        index = dict(zip(self.dims, np.unravel_index(self.cells, self.shape), strict=True))
        return np.asarray(values[tuple(index[dim] for dim in dims)])

    def is_like(self, other: "Grid") -> bool:
        """Say whether both have the same dimensions and coordinates."""
        ours, theirs = self.coordinates, other.coordinates
        same = self.sizes == other.sizes and ours.keys() == theirs.keys()
        return same and all(each.agrees(theirs[name]) for name, each in ours.items())

    def find(self, kind: str) -> GridCoordinate | None:
        """Return the coordinate that is the "latitude" or the "longitude"."""
        return geographic(self.coordinates, kind)


@dataclass(frozen=True, eq=False)
class Grids:
    """The coordinates of the rows, and the grid of each variable that gave several columns.

    `units` has the set, the place there and the unit of each array's first column, if it has one.
    `projection` has the `name`, `attributes` and `dims` of the first variable's grid mapping.
    """

    rows: Coordinates = field(default_factory=dict)
    columns: tuple[Grid, ...] = ()
    units: tuple[tuple[int, int, str], ...] = ()
    projection: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, sets: Sequence[Sequence[Column]], rows: RowShape) -> Self:
        coordinates, projection = dict[str, GridCoordinate](), None
        cubes = (c.cube for members in sets for c in members if isinstance(c, CubeColumn))
        for cube in dict.fromkeys(cubes):
            dims = [dim for dim, length in rows if cube.sizes.get(dim) == length]
            coordinates = cube.coordinates(dims) | coordinates
            if not projection and PROJECTION in cube.attributes:
                projection = cube.attributes[PROJECTION] | {"dims": [*cube.sizes]}
        grids = tuple(grid for s, columns in enumerate(sets) for grid in grids_of(columns, s))
        units = [
            (s, place, column.unit)
            for s, columns in enumerate(sets)
            for place, column in enumerate(columns)
            if (column.is_text or not place or column.origin is not columns[place - 1].origin)
            if column.unit
        ]
        return cls(coordinates, grids, tuple(units), projection)

    def require_order(self, other: "Grids") -> None:
        """Raise if some data has these rows, but in another order."""
        for name, ours in self.rows.items():
            if ours.dims == (name,) and name in other.rows and ours.reorders(other.rows[name]):
                raise InputError(
                    f"The data has {name!r} in a different order from the fit; sort it as it was "
                    "for the fit."
                )

    def stored(self) -> tuple[dict[str, Any], list[Array]]:
        """Return JSON values, and the arrays that they refer to by number."""
        arrays: list[Array] = []

        def put(values: Array) -> int:
            arrays.append(values.ravel())
            return len(arrays) - 1

        def listed(coordinates: Coordinates) -> dict[str, Any]:
            return {
                name: {"dims": c.dims, "values": put(c.values), "attributes": c.attributes}
                | {"shape": c.values.shape}
                for name, c in coordinates.items()
            }

        columns = [
            {"name": g.name, "set": g.set, "sizes": g.sizes, "coordinates": listed(g.coordinates)}
            | {"places": put(g.places), "cells": put(g.cells), "units": g.units}
            for g in self.columns
        ]
        form: dict[str, Any] = {
            "rows": listed(self.rows),
            "columns": columns,
            "units": self.units,
            "projection": self.projection,
        }
        return form | {"n_arrays": len(arrays)}, arrays

    @classmethod
    def restored(cls, form: Mapping[str, Any], arrays: Sequence[Array]) -> Self:
        def coordinates(listed: Mapping[str, Any]) -> Coordinates:
            return {
                name: GridCoordinate(
                    tuple(c["dims"]), arrays[c["values"]].reshape(c["shape"]), c["attributes"]
                )
                for name, c in listed.items()
            }

        columns = (
            Grid(
                g["name"],
                g["set"],
                tuple((dim, length) for dim, length in g["sizes"]),
                coordinates(g["coordinates"]),
                arrays[g["places"]],
                arrays[g["cells"]],
                g.get("units", ""),
            )
            for g in form["columns"]
        )
        units = tuple((s, place, unit) for s, place, unit in form.get("units", ()))
        return cls(coordinates(form["rows"]), tuple(columns), units, form.get("projection"))


def grids_of(columns: Sequence[Column], index: int = 0) -> Iterator[Grid]:
    """Give the grids of one set's columns. The columns of a plain table lie on none."""
    by_variable: dict[tuple[Cube, RowShape], list[int]] = {}
    for place, column in enumerate(columns):
        if isinstance(column, CubeColumn) and len(column.cube.possible_rows) == len(
            column.cube.sizes
        ):
            by_variable.setdefault((column.cube, column.origin.row_shape), []).append(place)
    for (cube, rows), places in by_variable.items():
        if sizes := tuple(size for size in cube.sizes.items() if size[0] not in dict(rows)):
            cells = np.array([columns[place].position for place in places])
            coordinates = cube.coordinates([dim for dim, _ in sizes])
            units = str(cube.attributes.get("units", ""))
            yield Grid(cube.name, index, sizes, coordinates, np.array(places), cells, units)


def cosines_of_latitude(columns: Sequence[Column]) -> Floats:
    """Return the cosine of each column's latitude, and NaN for a column that has none."""
    cosines = np.full(len(columns), np.nan)
    for grid in grids_of(columns):
        if (latitude := grid.find("latitude")) is not None:
            degrees = grid.gathered(latitude.dims, latitude.values).astype(np.float64)
            if str(latitude.attributes.get("units", "")).startswith("rad"):
                degrees = np.degrees(degrees)
            if (np.abs(degrees) > 90.001).any():
                raise InputError(f"The latitudes of {grid.name!r} exceed 90°; correct them.")
            cosines[grid.places] = np.cos(np.radians(degrees)).clip(0)
    return cosines


def over_columns(cube: Cube, columns: Sequence[Column]) -> Floats:
    """Repeat a variable, such as `area(lat)`, over the columns whose grids have its dimensions.

    The other columns get NaN.
    """
    sizes, dims = tuple(cube.sizes.items()), list(cube.sizes)
    origin = cube.columns(sizes)[0].origin
    values = origin.read(0, origin.n_rows).reshape(list(cube.sizes.values()))
    given, repeated = cube.coordinates(dims), np.full(len(columns), np.nan)
    for grid in grids_of(columns):
        if not {*dims} <= {*grid.dims}:
            continue
        if not {*sizes} <= {*grid.sizes}:
            raise InputError(
                f"{cube.name!r} runs along {shown(sizes)} but {grid.name!r} along "
                f"{shown(grid.sizes)}; give them on one grid."
            )
        for dim in dims:
            if dim in given and not given[dim].agrees(grid.coordinates.get(dim, given[dim])):
                raise InputError(
                    f"{cube.name!r} and {grid.name!r} have different values of {dim!r}; "
                    "give them on one grid, in one order."
                )
        repeated[grid.places] = grid.gathered(dims, values)
    return repeated
