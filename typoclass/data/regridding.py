"""Find the cells of a fitted grid in a new field: axes by name, and coordinates by value."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.column import Column
from typoclass.data.coordinates import GridCoordinate, geographic
from typoclass.data.dimensions import CubeColumn, shown
from typoclass.data.gridded import Grid
from typoclass.errors import InputError

ABSENT = -1


class _Key(NamedTuple):
    """A coordinate as the fit and the new field have it, in steps within which two values are one.

    `turn` is 360° in such steps, for a longitude.
    """

    fitted: Floats
    new: Floats
    turn: float = 0.0


def cells_in(
    column: CubeColumn, grid: Grid, row_dims: Sequence[str], by_position: bool
) -> tuple[list[Column | None], list[str]] | None:
    """Give the column that a variable has for each cell of a fitted grid, or None, and notes.

    Return None if it lacks the grid's dimensions. With `by_position`, a dimension whose
    coordinate only one side has is taken in the order that it comes.
    """
    cube, notes = column.cube, list[str]()
    if (names := _paired_dimensions(column, grid, row_dims)) is None:
        return None
    rows = column.origin.row_shape
    others = [size for size in cube.sizes.items() if size[0] not in names.values()]
    if {dim for dim, _ in rows} & cube.sizes.keys() != {dim for dim, _ in others}:
        if sum(length > 1 for _, length in others) > max(len(row_dims), 1):
            return None
        order = [*row_dims, *cube.sizes]
        rows = tuple(sorted(others, key=lambda size: order.index(size[0])))
        rows = rows or tuple((dim, 1) for dim in row_dims)  # a single time step
    sizes = tuple(size for size in cube.sizes.items() if size[0] in names.values())
    every = np.arange(math.prod(length for _, length in sizes))
    new = Grid(cube.name, grid.set, sizes, cube.coordinates([*names.values()]), every, every)

    keys, labelled, unplaced = {}, set(), []
    for dim, length in grid.sizes:
        given = _index(grid, dim), _index(new, names[dim])
        counted = _counting(length), _counting(cube.sizes[names[dim]])
        ours, theirs = given[0] or counted[0], given[1] or counted[1]
        if all(given) and not (ours.counts and theirs.counts):
            labelled.add(dim)
        elif not all(given) and not _is_reordered(ours, theirs):
            ours, theirs = counted
            unplaced.append(dim)
        is_longitude = any(geographic(c, "longitude") for c in ({dim: ours}, {names[dim]: theirs}))
        keys[dim] = _key(ours, theirs, is_longitude)
    places = {dim: _places([key]) for dim, key in keys.items()}
    indices = {names[dim]: grid.gathered([dim], places[dim]) for dim in grid.dims}
    cells = np.ravel_multi_index([indices[dim] for dim in new.dims], new.shape, mode="clip")
    cells[np.min([*indices.values()], axis=0) == ABSENT] = ABSENT

    # On a curvilinear grid, or among stations, other coordinates say which cell is which.
    auxiliary, covered = _auxiliary_keys(grid, new, names, labelled)
    if any((cells == ABSENT).any() or not _agree(key, cells).all() for key in auxiliary):
        for dim in set(grid.dims) - covered:
            along = new.gathered([names[dim]], np.arange(cube.sizes[names[dim]]))
            auxiliary.append(_Key(2.0 * indices[names[dim]], 2.0 * along))
        cells = _places(auxiliary)
    for dim in (dim for dim in unplaced if dim not in covered):
        fault = f"{cube.name!r} and the fit do not both have a coordinate for {dim!r}"
        if not by_position or cube.sizes[names[dim]] != dict(grid.sizes)[dim]:
            raise InputError(
                f"{fault}, and have the dimensions {shown(sizes)} and {shown(grid.sizes)}; give "
                "the field on the grid of the fit, with the same coordinates."
            )
        notes.append(f"{fault}, so its cells are paired by position.")
    guessed = [dim for dim in grid.dims if names[dim] != dim and dim not in labelled | covered]
    if len(guessed) > 1:
        notes.append(
            f"The dimensions {shown(sizes)} of {cube.name!r} were matched with the fit's "
            f"{shown(grid.sizes)}, in that order; if that is wrong, give them the fit's names."
        )
    columns = cube.columns(rows, chosen=True)
    return [None if cell == ABSENT else columns[cell] for cell in cells.tolist()], notes


def _paired_dimensions(
    column: CubeColumn, grid: Grid, row_dims: Sequence[str]
) -> dict[str, str] | None:
    """Give the variable's name for each of the grid's dimensions.

    One of another name is known as the latitude or the longitude, or else by its order.
    """
    cube = column.cube
    names = {dim: dim for dim in grid.dims if dim in cube.sizes}
    spare = [dim for dim in cube.sizes if dim not in (*names, *row_dims)]
    for kind in ("latitude", "longitude"):
        ours = geographic(grid.coordinates, kind)
        theirs = geographic(cube.coordinates(spare), kind)
        if (
            ours
            and theirs
            and len(ours.dims) == len(theirs.dims) == 1
            and ours.dims[0] not in names
        ):
            names[ours.dims[0]] = spare.pop(spare.index(theirs.dims[0]))
    lacking = [dim for dim in grid.dims if dim not in names]
    if lacking and len(spare) > len(lacking):  # its rows have another name too
        rows = dict(column.origin.row_shape if column.chosen else ())
        spare = [dim for dim in spare if dim not in rows][-len(lacking) :]
    return names | dict(zip(lacking, spare, strict=False)) if len(spare) >= len(lacking) else None


def _index(grid: Grid, dim: str) -> GridCoordinate | None:
    index = grid.coordinates.get(dim)
    return index if index and index.dims == (dim,) else None


def _counting(length: int) -> GridCoordinate:
    return GridCoordinate(("",), np.arange(length), {})


def _is_reordered(one: GridCoordinate, other: GridCoordinate) -> bool:
    return sorted(one.values.tolist()) == sorted(other.values.tolist())


def _auxiliary_keys(
    grid: Grid, new: Grid, names: dict[str, str], labelled: set[str]
) -> tuple[list[_Key], set[str]]:
    """Give, cell by cell, the coordinates that stand in for an index; and their dimensions."""
    pairs = [(grid.find(kind), new.find(kind), kind) for kind in ("latitude", "longitude")]
    pairs += [
        (ours, new.coordinates.get(name), name)
        for name, ours in grid.coordinates.items()
        if ours.values.ndim == 1 and len(np.unique(ours.values)) == len(ours.values)
        if not any(ours is pair[0] for pair in pairs)
    ]
    keys, covered = [], set[str]()
    for ours, theirs, kind in pairs:
        if not (ours and theirs) or {*ours.dims} <= labelled or ours is _index(grid, ours.dims[0]):
            continue
        if {names[dim] for dim in ours.dims} == {*theirs.dims}:
            key = _key(ours, theirs, kind == "longitude")
            cells = grid.gathered(ours.dims, key.fitted), new.gathered(theirs.dims, key.new)
            keys.append(_Key(*cells, key.turn))
            covered.update(ours.dims)
    return keys, covered


def _key(ours: GridCoordinate, theirs: GridCoordinate, is_longitude: bool = False) -> _Key:
    """Make two coordinates comparable, whatever their types, precisions and units of time."""
    converted = theirs.in_units_of(ours)
    both = ours.values, theirs.values if converted is None else converted.values
    kinds = {each.dtype.kind for each in both}
    if kinds != {"T"} and (is_longitude or not kinds <= {*"iu"}):
        with suppress(ValueError):  # words beside numbers
            return _numeric_key(both[0].astype(float), both[1].astype(float), is_longitude)
    texts = [str(value).strip() for each in both for value in each.flat]
    codes = 2.0 * np.unique(texts, return_inverse=True)[1]
    fitted, new = np.split(codes, [both[0].size])
    return _Key(fitted.reshape(both[0].shape), new.reshape(both[1].shape))


def _numeric_key(fitted: Floats, new: Floats, is_longitude: bool) -> _Key:
    size = 360 if is_longitude else np.nanmax(np.abs(fitted), initial=1e-30)
    slack = 4 * float(np.finfo(np.float32).eps) * size
    if fitted.ndim == 1 and len(steps := np.diff(np.unique(fitted[np.isfinite(fitted)]))):
        slack = np.clip(slack, steps.min() / 1000, steps.min() / 10)
    fitted, new = (np.where(np.isfinite(each), each / slack, 1e30) for each in (fitted, new))
    return _Key(fitted, new, 360 / slack if is_longitude else 0.0)


def _agree(key: _Key, places: Array) -> Array:
    gaps = np.abs(key.fitted - key.new[places])
    return np.asarray((np.minimum(gaps, np.abs(gaps - key.turn)) if key.turn else gaps) < 1)


def _places(keys: Sequence[_Key]) -> Array:
    """Return where each fitted point is among the new ones; `ABSENT` if not there, or twice."""
    places = np.arange(len(keys[0].fitted))
    if all(len(key.new) == len(places) and _agree(key, places).all() for key in keys):
        return places
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([key.new for key in keys]))
    fitted, places = np.column_stack([key.fitted for key in keys]), np.full(len(places), ABSENT)
    turn = np.array([key.turn for key in keys])
    for shift in (0, -turn, turn) if turn.any() else (0,):
        sought = np.flatnonzero(places == ABSENT)
        gaps, nearest = tree.query(fitted[sought] + shift, 2, p=np.inf, distance_upper_bound=1)
        is_clear = 2 * gaps[:, 0] < gaps[:, 1]
        places[sought[is_clear]] = nearest[is_clear, 0]
    return places
