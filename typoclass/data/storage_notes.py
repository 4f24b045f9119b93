"""What to tell a user about stored arrays: what is assumed of them, and what makes them slow."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import collect_aiterator
from zarr.storage import LocalStore

from typoclass.core.block import Array
from typoclass.data.block_sizes import rows_decoded
from typoclass.data.column import Column, by_origin
from typoclass.data.coordinates import (
    GridCoordinate,
)
from typoclass.data.dimensions import (
    CubeColumn,
    shown,
)
from typoclass.data.netcdf_arrays import JoinedVariable
from typoclass.data.origins import Origin
from typoclass.data.zarr_arrays import (
    ZarrOrigin,
    masks_fill_value,
    unpacked,
)
from typoclass.storage import stores
from typoclass.storage.backends import METADATA

# A layout is slow if a pass decodes this many times what it uses, and this many bytes in all;
WASTE, WASTED_BYTES = 8, 2**29
# or if it reads more than this many chunks, each smaller than this.
MANY_CHUNKS, SMALL_BYTES = 10_000, 2**14
# A block holds whole chunks, so very tall ones put much of the data in memory at once.
TALL_BYTES = 2**30
ARRAYS_SHOWN = 4
# Arrays with valid ranges are searched for gaps if they are no larger than this in all.
SEARCHED_BYTES = 2**26


def _used(columns: Sequence[Column]) -> dict[ZarrOrigin, set[int]]:
    return {
        origin: {column.position for column in group}
        for origin, group in by_origin(columns).items()
        if isinstance(origin, ZarrOrigin)
    }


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
    named = [c for c in columns if isinstance(c, CubeColumn) and not c.cube.is_coordinate]
    if named and all(
        len(c.cube.sizes) == len(c.origin.row_shape) == 2 and not c.chosen for c in named
    ):
        yield (
            f"The variables share both dimensions {shown(named[0].origin.row_shape)}, so each is "
            f"read as one column; name the rows with `row_dims` to confirm or change that."
        )


def _other_coordinates(columns: Sequence[Column]) -> Iterator[str]:
    """Variables from different files or objects may have as many times, but not the same ones."""
    named = {
        c.origin: c.cube
        for c in columns
        if isinstance(c, CubeColumn) and c.cube.separate_coordinates
    }
    first: dict[int, tuple[str, GridCoordinate]] = {}
    for origin, cube in named.items() if len(named) > 1 else ():
        for axis, (dim, _) in enumerate(origin.row_shape):
            in_file = isinstance(origin.array, JoinedVariable)
            coordinate = cube.coordinates([dim]).get(dim) if in_file else None
            if coordinate is None and (keys := cube.keys(dim)) is not None:
                coordinate = GridCoordinate.of((dim,), keys, {})
            if coordinate:
                name, other = first.setdefault(axis, (cube.name, coordinate))
                if coordinate is not other and not coordinate.agrees(other):
                    yield (
                        f"{name!r} and {cube.name!r} have different values of {dim!r} "
                        f"({other.span()}; {coordinate.span()}), and are paired by position."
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
        listed = ", ".join(ranges[:ARRAYS_SHOWN]) + (", …" if ranges[ARRAYS_SHOWN:] else "")
        yield (
            f"Any value outside the valid range of {listed} counts as missing; if that range no "
            "longer holds, drop the attributes valid_range, valid_min and valid_max."
        )


def _may_have_gaps(origin: Origin) -> bool:
    return origin.delayed or bool(np.isnan(origin.read(0, origin.n_rows)).any())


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
        names = [name for _, _, files in os.walk(folder, followlinks=True) for name in files]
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
