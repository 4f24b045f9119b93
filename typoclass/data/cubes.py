"""Variables with named dimensions, and the choice of the dimensions that are their rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from typoclass.core.block import Array
from typoclass.data.columns import COLUMNS, Column, array_columns
from typoclass.data.folding import Fold, RowShape
from typoclass.data.origins import Origin
from typoclass.errors import InputError

HOW = "--row-dims (row_dims in Python)"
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
    follows : whether it takes the rows of the other variables, as a coordinate does
    own_keys : whether its coordinates may differ from those of the other variables
    """

    name: str
    sizes: Mapping[str, int]
    origin: Callable[[Fold], Origin]
    keys: Callable[[str], Array | None] = lambda dim: None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    naming: tuple[str, str] = (QUALIFIED, QUALIFIED)
    anonymous: bool = False
    follows: bool = False
    own_keys: bool = False

    @property
    def free(self) -> RowShape:
        """The dimensions that could be rows: not one whose columns an attribute names."""
        sizes = tuple(self.sizes.items())
        named = len(sizes) == 2 and isinstance(self.attributes.get(COLUMNS), list | tuple)
        return sizes[:1] if named else sizes

    @property
    def alone(self) -> RowShape:
        """The rows when nothing else tells: all the dimensions but the last."""
        return tuple(self.sizes.items())[: max(len(self.sizes) - 1, 1)]

    def runs_along(self, rows: RowShape) -> bool:
        own = [self.sizes[dim] == length for dim, length in rows if dim in self.sizes]
        return bool(own) and all(own)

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
        found = [self.keys(dim) for dim in dims]
        form = QUALIFIED
        if len(dims) == 1:
            by_key, by_position = self.naming
            form = by_position if found[0] is None else by_key
        spelled = [
            map(str, range(self.sizes[dim])) if keys is None else map(_spelled, keys)
            for dim, keys in zip(dims, found, strict=True)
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
            raise InputError(f"{HOW} names a dimension twice; name each once.")
        return [_along(cube, cubes, row_dims) for cube in cubes]
    voters = [cube for cube in cubes if not (cube.anonymous or cube.follows)]
    kinds: dict[RowShape, list[Cube]] = {}
    for cube in sorted(voters, key=lambda cube: -len(cube.free)):
        kinds.setdefault(cube.free, []).append(cube)
    order = list(dict.fromkeys(size for kind in kinds for size in kind))
    rows = {}
    for kind, members in kinds.items():
        others = [other for other in kinds if other != kind or len(members) > 1]
        best = max(({*kind} & {*other} for other in others), key=len, default=None)
        for cube in members:
            rows[cube] = tuple(size for size in order if size in best) if best else cube.alone
    main = max(rows.values(), key=len, default=())
    for cube in cubes:
        if cube.follows and {*cube.sizes.items()} <= {*main}:
            rows[cube] = main
    return [cube.columns(rows.get(cube, cube.alone)) for cube in cubes]


def _along(cube: Cube, cubes: Sequence[Cube], row_dims: Sequence[str]) -> list[Column]:
    if not cube.sizes.keys() & {*row_dims}:
        return cube.columns(cube.alone)
    holders = (c for c in (cube, *cubes) if {*row_dims} <= c.sizes.keys())
    for holder in holders:
        if cube.runs_along(rows := tuple((dim, holder.sizes[dim]) for dim in row_dims)):
            return cube.columns(rows, chosen=True)
    # It lacks a dimension, whose length `aligned` takes from the other variables.
    return cube.columns(cube.alone)


def require_dims(cubes: Sequence[Cube], row_dims: Sequence[str], where: str) -> None:
    if not any({*row_dims} <= cube.sizes.keys() for cube in cubes):
        known = ", ".join(dict.fromkeys(dim for cube in cubes for dim in cube.sizes))
        raise InputError(
            f"No variable in {where} has the dimensions ({', '.join(row_dims)}); "
            + (f"choose the rows among {known}." if known else f"leave out {HOW}.")
        )


def shown(rows: RowShape) -> str:
    return f"({', '.join(f'{dim}: {length:,}' for dim, length in rows)})"
