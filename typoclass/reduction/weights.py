"""Column weights, from the forms that users give them in to a number for each column."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.data import Column, Table
from typoclass.data.dimensions import Cube, CubeColumn
from typoclass.data.gridded import cosines_of_latitude, over_columns
from typoclass.data.loading import rounded_to_zero
from typoclass.data.python_objects import cubes_of
from typoclass.errors import InputError

LATITUDE = "latitude"


def by_set(given: Any, sets: Sequence[Sequence[Column]]) -> dict[int, Floats]:
    """Return the weights of the sets that have some.

    A lone array is the first set's. "latitude", or a variable with dimensions, serves every set
    that lies on those.
    """
    if given is None:
        return {}
    if not (isinstance(given, list | tuple) and any(not isinstance(e, Real) for e in given)):
        given = [given] * len(sets) if _is_gridded(given) else [given, *[None] * (len(sets) - 1)]
    elif len(given) != len(sets):
        raise InputError(
            f"`column_weights` has {len(given)} entries for {len(sets)} sets; give one for each."
        )
    weights_by_set = {
        s: _of_set(entry, sets[s]) for s, entry in enumerate(given) if entry is not None
    }
    if weights_by_set and all(entry is None for entry in weights_by_set.values()):
        raise InputError(
            "No column lies along the latitudes or the dimensions of `column_weights`; check "
            "`row_dims`, or give a number for each column."
        )
    return {s: entry for s, entry in weights_by_set.items() if entry is not None}


def named(name: str, table: Table, sets: Sequence[Sequence[Column]]) -> Any:
    """Return the weights that a word stands for: latitude, a variable of the table, or a file.

    A file has a number a line, for the columns of the first set or of all in their order.
    """
    if name == LATITUDE:
        return name
    if not os.path.isfile(name):
        if isinstance(column := table.named(name)[0], CubeColumn):
            return column.cube
        raise InputError(f"{name!r} has a value for each row; for that, use `sample_weight`.")
    try:
        numbers = np.array(Path(name).read_text("utf-8-sig").split(), np.float64)
    except (ValueError, OSError):
        raise InputError(f"{name} must hold one number a line, for `column_weights`.") from None
    ends = np.cumsum([len(members) for members in sets])
    if len(numbers) == ends[-1]:
        return np.split(numbers, ends[:-1])
    return [numbers, *[None] * (len(sets) - 1)]


def _is_gridded(given: Any) -> bool:
    return isinstance(given, str | Cube) or hasattr(given, "dims")


def _of_set(given: Any, columns: Sequence[Column]) -> Floats | None:
    if not _is_gridded(given):
        if hasattr(given, "reindex") and all(column.name in given.index for column in columns):
            given = given.reindex([column.name for column in columns])
        return _checked(given, columns)
    if not isinstance(given, str):
        cube = given if isinstance(given, Cube) else cubes_of(given, "column_weights")[0]
        weights = over_columns(cube, columns)
    elif given == LATITUDE:
        weights = cosines_of_latitude(columns)
    else:
        raise InputError(f"`column_weights` must be {LATITUDE!r} or numbers, not {given!r}.")
    return None if np.isnan(weights).all() else _checked(weights, columns)


def _checked(given: Any, columns: Sequence[Column]) -> Floats:
    try:
        weights = rounded_to_zero(np.array(given, np.float64).ravel())
    except (TypeError, ValueError):
        raise InputError("`column_weights` must be numbers, one for each column.") from None
    if len(weights) != len(columns):
        raise InputError(
            f"`column_weights` has {len(weights):,} values for {len(columns):,} columns; "
            "give one for each."
        )
    for j in np.flatnonzero((weights < 0) | np.isinf(weights)).tolist():
        raise InputError(
            f"Column {columns[j].name!r} has the weight {weights[j]:g}; give `column_weights` that "
            "are finite, and 0 or more."
        )
    return np.nan_to_num(weights)
