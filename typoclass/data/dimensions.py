"""Variables with named dimensions, and the choice of the dimensions that are the rows of all."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, product
from typing import Any

from typoclass.core.block import Array
from typoclass.data.column import COLUMNS, Column, array_columns
from typoclass.data.coordinates import Coordinate, GridCoordinate
from typoclass.data.folding import Fold, RowShape
from typoclass.data.origins import Origin
from typoclass.errors import InputError

QUALIFIED = "{name}[{key}]"


def default_dims(ndim: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(ndim))


@dataclass(frozen=True, eq=False)
class Cube:
    """A variable of any number of dimensions.

    Attributes
    ----------
    sizes : the length of each dimension, in the array's order
    origin : gives the variable as rows by columns
    keys : gives a dimension's coordinate, if it has one
    naming : formats of a column's name, from its keys and from its position alone
    anonymous : whether the names of its dimensions count only when they are asked for
    is_coordinate : whether it is a coordinate or its bounds, and so takes the others' rows
    separate_coordinates : whether its coordinates may differ from those of other variables
    scale : gives the little of a dimension's coordinate that a result keeps
    coordinates : gives those, by name, that run along some of these dimensions and no other
    """

    name: str
    sizes: Mapping[str, int]
    origin: Callable[[Fold], Origin]
    keys: Callable[[str], Array | None] = lambda dim: None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    naming: tuple[str, str] = (QUALIFIED, QUALIFIED)
    anonymous: bool = False
    is_coordinate: bool = False
    separate_coordinates: bool = False
    scale: Callable[[str], Coordinate | None] = lambda dim: None
    coordinates: Callable[[Sequence[str]], dict[str, GridCoordinate]] = lambda dims: {}

    @property
    def possible_rows(self) -> RowShape:
        """The dimensions that could be rows: not one whose columns an attribute names."""
        sizes = tuple(self.sizes.items())
        named = len(sizes) == 2 and isinstance(self.attributes.get(COLUMNS), list | tuple)
        return sizes[:1] if named else sizes

    @property
    def default_rows(self) -> RowShape:
        """The rows when nothing else tells: all the dimensions but the last."""
        return tuple(self.sizes.items())[: max(len(self.sizes) - 1, 1)]

    def runs_along(self, rows: RowShape) -> bool:
        same_length = [self.sizes[dim] == length for dim, length in rows if dim in self.sizes]
        return bool(same_length) and all(same_length)

    def columns(self, rows: RowShape, chosen: bool = False) -> list[Column]:
        """List the columns. Unless the rows were `chosen`, `aligned` may choose others."""
        dims = list(self.sizes)
        axes = tuple(dims.index(dim) if dim in dims else None for dim, _ in rows)
        fold = Fold(tuple(self.sizes.values()), axes, tuple(length for _, length in rows))
        origin = self.origin(fold)
        attributes = dict(self.attributes)
        if not fold.is_plain and len(dims) > 1:
            attributes.pop(COLUMNS, None)
        names = self._names([dims[axis] for axis in fold.column_axes])
        columns = array_columns(origin, names, attributes)
        if self.anonymous and not chosen:
            return columns
        origin.row_shape = rows
        return [CubeColumn(**vars(column), cube=self, chosen=chosen) for column in columns]

    def _names(self, dims: Sequence[str]) -> list[str]:
        if not dims:
            return [self.name]
        coordinates = [self.keys(dim) for dim in dims]
        form = QUALIFIED
        if len(dims) == 1:
            by_key, by_position = self.naming
            form = by_position if coordinates[0] is None else by_key
        spelled = [
            map(str, range(self.sizes[dim])) if keys is None else map(_spelled, keys)
            for dim, keys in zip(dims, coordinates, strict=True)
        ]
        return [form.format(name=self.name, key=",".join(key)) for key in product(*spelled)]


@dataclass(frozen=True, eq=False, kw_only=True)
class CubeColumn(Column):
    """A column that remembers its variable, and whether the user chose its rows."""

    cube: Cube
    chosen: bool


def _spelled(key: Any) -> str:
    return key.decode(errors="backslashreplace") if isinstance(key, bytes) else str(key)


def list_columns(cubes: Sequence[Cube], row_dims: Sequence[str] | None) -> list[list[Column]]:
    """List each variable's columns: along `row_dims`, or as beside its closest companion."""
    if row_dims:
        if len(set(row_dims)) < len(row_dims):
            raise InputError("`row_dims` names a dimension twice; name each once.")
        return [_along(cube, cubes, row_dims) for cube in cubes]
    voters = [cube for cube in cubes if not (cube.anonymous or cube.is_coordinate)]
    kinds: dict[RowShape, list[Cube]] = {}
    for cube in sorted(voters, key=lambda cube: -len(cube.possible_rows)):
        kinds.setdefault(cube.possible_rows, []).append(cube)
    order = list(dict.fromkeys(size for kind in kinds for size in kind))
    rows = {}
    for kind, members in kinds.items():
        others = [other for other in kinds if other != kind or len(members) > 1]
        best = max(({*kind} & {*other} for other in others), key=len, default=None)
        for cube in members:
            rows[cube] = (
                tuple(size for size in order if size in best) if best else cube.default_rows
            )
    main = max(rows.values(), key=len, default=())
    for cube in cubes:
        if cube.is_coordinate and {*cube.sizes.items()} <= {*main}:
            rows[cube] = main
    return [cube.columns(rows.get(cube, cube.default_rows)) for cube in cubes]


def _along(cube: Cube, cubes: Sequence[Cube], row_dims: Sequence[str]) -> list[Column]:
    if not cube.sizes.keys() & {*row_dims}:
        return cube.columns(cube.default_rows)
    holders = (c for c in (cube, *cubes) if {*row_dims} <= c.sizes.keys())
    for holder in holders:
        if cube.runs_along(rows := tuple((dim, holder.sizes[dim]) for dim in row_dims)):
            return cube.columns(rows, chosen=True)
    # It lacks a dimension, whose length `aligned` takes from the other variables.
    return cube.columns(cube.default_rows)


def require_dims(cubes: Sequence[Cube], row_dims: Sequence[str], where: str) -> None:
    if not any({*row_dims} <= cube.sizes.keys() for cube in cubes):
        known = ", ".join(dict.fromkeys(dim for cube in cubes for dim in cube.sizes))
        raise InputError(
            f"No variable in {where} has the dimensions ({', '.join(row_dims)}); "
            + (f"choose the rows among {known}." if known else "leave out `row_dims`.")
        )


def shown(rows: RowShape) -> str:
    return f"({', '.join(f'{dim}: {length:,}' for dim, length in rows)})"


def aligned(
    sets: Sequence[Sequence[Column]], weights: Column | None, settled: bool
) -> tuple[Sequence[Sequence[Column]], Column | None]:
    """List whole variables again, with the dimensions that they all share as their rows.

    If the columns are `settled`, as a fitted model's are, only those variables move that lack
    some of the rows' dimensions or have them in another order.
    """
    if not any(isinstance(column, CubeColumn) for members in sets for column in members):
        return sets, weights
    runs = [[list(run) for _, run in groupby(members, lambda c: c.origin)] for members in sets]
    flat = [run for members in runs for run in members]
    longest = max((run[0].origin.row_shape for run in flat), key=len)
    if not (rows := longest if settled else _shared_rows(flat)):
        return sets, weights
    again: dict[Origin, list[Column]] = {}

    def moved(run: list[Column]) -> list[Column]:
        first = run[0]
        if not isinstance(first, CubeColumn) or first.origin.row_shape == rows:
            return run
        if not (_is_whole(run) and first.cube.runs_along(rows)):
            return run
        if first.origin not in again:
            again[first.origin] = first.cube.columns(rows)
        return run if settled and len(again[first.origin]) != len(run) else again[first.origin]

    if weights is not None:
        weights, *more = moved([weights])
        if more:
            raise InputError(f"The weights have more dimensions than the rows {shown(rows)}.")
    return [[column for run in members for column in moved(run)] for members in runs], weights


def along(columns: Sequence[Column], rows: RowShape) -> list[Column]:
    """List whole variables again with these rows, repeating those that lack a dimension."""
    moved: list[Column] = []
    for _, group in groupby(columns, lambda column: column.origin):
        first = (run := list(group))[0]
        if isinstance(first, CubeColumn) and _is_whole(run) and first.cube.runs_along(rows):
            run = first.cube.columns(rows, chosen=True)
        moved += run
    return moved


def require_rows(
    what: str, n_rows: int, rows: RowShape, n_fitted: int, fitted: RowShape, or_else: str = ""
) -> None:
    """Raise unless some rows can be those of a fit, by their number and their dimensions."""
    if n_rows != n_fitted:
        raise InputError(
            f"{what} has {n_rows:,} rows but the fit had {n_fitted:,}; "
            f"give the data of the fit{or_else}."
        )
    if min(len(rows), len(fitted)) > 1 and rows != fitted:
        raise InputError(
            f"The fit's rows run over {dict(fitted)} but the data's over {dict(rows)}; "
            f"pass `row_dims={[dim for dim, _ in fitted]}`."
        )


def _is_whole(run: Sequence[Column]) -> bool:
    return [column.position for column in run] == list(range(run[0].origin.width))


def _shared_rows(runs: Sequence[Sequence[Column]]) -> RowShape:
    """Choose the rows for runs of columns, each of which lies in one array."""
    named = [
        (c, run) for run in runs if isinstance(c := run[0], CubeColumn) and not c.cube.is_coordinate
    ]
    for column, run in named:
        if column.chosen or not _is_whole(run):
            return column.origin.row_shape
    if not (cubes := list(dict.fromkeys(column.cube for column, _ in named))):
        return ()
    shared = tuple(
        size for size in cubes[0].possible_rows if all(size in cube.possible_rows for cube in cubes)
    )
    # Two selections from one dimension, such as other levels, are columns.
    shared = shared[:1] + tuple(size for size in shared[1:] if not _apart(cubes, size[0]))
    if plain := [run[0].n_rows for run in runs if not isinstance(run[0], CubeColumn)]:
        while shared and math.prod(length for _, length in shared) != plain[0]:
            shared = shared[:-1]
        return shared
    return shared if len(cubes) > 1 else named[0][0].origin.row_shape


def _apart(cubes: Sequence[Cube], dim: str) -> bool:
    """Say whether two variables have no coordinate of this dimension in common."""
    coordinates = [
        keys for cube in cubes if cube.separate_coordinates and (keys := cube.keys(dim)) is not None
    ]
    return any({*k.tolist()}.isdisjoint(coordinates[0].tolist()) for k in coordinates)


def common_rows(columns: Sequence[Column]) -> RowShape:
    """Return the dimensions of the rows, if they have names; raise if rows would be mismatched."""
    named = list({c.origin: c for c in columns if c.origin.row_shape}.values())
    if not named:
        return ()
    first, rows = named[0], named[0].origin.row_shape
    for column in named[1:]:
        other = column.origin.row_shape
        if other != rows and len(other) + len(rows) > 2:
            raise InputError(
                f"Column {first.name!r} runs along {shown(rows)} but {column.name!r} along "
                f"{shown(other)}; choose the rows with `row_dims`."
            )
    cubes = [column.cube for column in named if isinstance(column, CubeColumn)]
    # The variables of one store share their coordinates, which may be too long to read.
    for dim, _ in rows:
        _require_same_order([cube for cube in cubes if cube.separate_coordinates], dim)
    return rows


def row_coordinates(columns: Sequence[Column], rows: RowShape) -> dict[str, Coordinate]:
    """Return a coordinate for each dimension of the rows along which some variable has one."""
    cubes = dict.fromkeys(column.cube for column in columns if isinstance(column, CubeColumn))
    coordinates = {}
    for dim, length in rows:
        scales = (cube.scale(dim) for cube in cubes if cube.sizes.get(dim) == length)
        if coordinate := next(filter(None, scales), None):
            coordinates[dim] = coordinate
    return coordinates


def _require_same_order(cubes: Sequence[Cube], dim: str) -> None:
    coordinates = [(cube.name, keys) for cube in cubes if (keys := cube.keys(dim)) is not None]
    for name, keys in coordinates[1:]:
        if GridCoordinate.of((dim,), keys, {}).reorders(
            GridCoordinate.of((dim,), coordinates[0][1], {})
        ):
            raise InputError(
                f"{coordinates[0][0]!r} and {name!r} have {dim!r} in different orders; "
                "match them with reindex_like."
            )
