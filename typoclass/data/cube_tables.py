"""The variables of a store or of some files, listed as one table."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from typoclass.data.column import Column, history_of
from typoclass.data.dimensions import (
    Cube,
    list_columns,
    require_dims,
)
from typoclass.data.folding import RowShape
from typoclass.data.table import Table

# The attribute of a wide import. The last array in its order is a matrix, and this lists where
# the others stand among the table's columns.
PLACES = "typoclass_places"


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
    arrays = {
        c.name: members for c, members in zip(cubes, list_columns(cubes, row_dims), strict=True)
    }
    columns = [column for cube in cubes if not cube.is_coordinate for column in arrays[cube.name]]
    if PLACES in attributes:
        places = as_list(attributes[PLACES])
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


def _by_key(arrays: Mapping[str, list[Column]]) -> dict[str, list[Column]]:
    """Let `depth` select the column `x[depth]`, if no other has that word as its key."""
    by_key: dict[str, list[Column]] = {}
    for name, columns in arrays.items():
        for column in columns:
            key = column.name[len(name) + 1 : -1]
            if column.name.startswith(f"{name}[") and key[:1].isalpha():
                by_key.setdefault(key, []).append(column)
    return {key: members for key, members in by_key.items() if len(members) == 1}


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else []
