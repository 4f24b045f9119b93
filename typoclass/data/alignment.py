"""Give the variables of an analysis the same rows, where they have named dimensions."""

import math
from collections.abc import Sequence
from itertools import groupby

from typoclass.data.columns import Column
from typoclass.data.cubes import HOW, Cube, CubeColumn, shown
from typoclass.data.folding import RowShape
from typoclass.data.origins import Origin
from typoclass.errors import InputError


def aligned(
    sets: Sequence[Sequence[Column]], weights: Column | None, settled: bool
) -> tuple[Sequence[Sequence[Column]], Column | None]:
    """List whole variables again, with the dimensions that they all share as their rows.

    If the columns are `settled`, as a fitted model's are, only those variables move that lack
    some of the rows' dimensions or have them in another order.
    """
    if not any(isinstance(column, CubeColumn) for own in sets for column in own):
        return sets, weights
    runs = [[list(run) for _, run in groupby(own, lambda c: c.origin)] for own in sets]
    flat = [run for own in runs for run in own]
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
    return [[column for run in own for column in moved(run)] for own in runs], weights


def _is_whole(run: Sequence[Column]) -> bool:
    return [column.position for column in run] == list(range(run[0].origin.width))


def _shared_rows(runs: Sequence[Sequence[Column]]) -> RowShape:
    """Choose the rows for runs of columns, each of which lies in one array."""
    named = [(c, run) for run in runs if isinstance(c := run[0], CubeColumn) and not c.cube.follows]
    for column, run in named:
        if column.chosen or not _is_whole(run):
            return column.origin.row_shape
    if not (cubes := list(dict.fromkeys(column.cube for column, _ in named))):
        return ()
    shared = tuple(size for size in cubes[0].free if all(size in cube.free for cube in cubes))
    # Two selections from one dimension, such as other levels, are columns.
    shared = shared[:1] + tuple(size for size in shared[1:] if not _apart(cubes, size[0]))
    if plain := [run[0].n_rows for run in runs if not isinstance(run[0], CubeColumn)]:
        while shared and math.prod(length for _, length in shared) != plain[0]:
            shared = shared[:-1]
        return shared
    return shared if len(cubes) > 1 else named[0][0].origin.row_shape


def _apart(cubes: Sequence[Cube], dim: str) -> bool:
    """Say whether two variables have no coordinate of this dimension in common."""
    found = [keys for cube in cubes if cube.own_keys and (keys := cube.keys(dim)) is not None]
    return any({*k.tolist()}.isdisjoint(found[0].tolist()) for k in found)


def common_rows(columns: Sequence[Column]) -> RowShape:
    """Return the dimensions of the rows, if they have names; raise if rows would be mismatched."""
    named = list({c.origin: c for c in columns if c.origin.row_shape}.values())
    if not named:
        return ()
    first, rows = named[0], named[0].origin.row_shape
    for column in named[1:]:
        own = column.origin.row_shape
        if own != rows and len(own) + len(rows) > 2:
            raise InputError(
                f"Column {first.name!r} runs along {shown(rows)} but {column.name!r} along "
                f"{shown(own)}; choose the rows with {HOW}."
            )
    cubes = [column.cube for column in named if isinstance(column, CubeColumn)]
    # The variables of one store share their coordinates, which may be too long to read.
    for dim, _ in rows:
        _require_same_order([cube for cube in cubes if cube.own_keys], dim)
    return rows


def _require_same_order(cubes: Sequence[Cube], dim: str) -> None:
    found = [(cube.name, keys) for cube in cubes if (keys := cube.keys(dim)) is not None]
    for name, keys in found[1:]:
        first = found[0][1]
        comparable = keys.dtype.kind == first.dtype.kind and keys.shape == first.shape
        if comparable and (keys != first).any() and {*keys.tolist()} == {*first.tolist()}:
            raise InputError(
                f"{found[0][0]!r} and {name!r} have {dim!r} in different orders; "
                "match them with reindex_like."
            )
