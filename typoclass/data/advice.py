"""What to tell a user about the way that the data is stored."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import collect_aiterator
from zarr.storage import LocalStore

from typoclass.core.block import Array
from typoclass.data.columns import Column
from typoclass.data.cubes import HOW, CubeColumn, shown
from typoclass.data.packing import masks_fill_value, unpacked
from typoclass.data.sizes import rows_decoded
from typoclass.data.zarrs import ZarrOrigin
from typoclass.storage import stores

# A layout is slow if a pass decodes this many times what it uses, and this many bytes in all;
WASTE, WASTED_BYTES = 8, 2**29
# or if it reads more than this many chunks, each smaller than this.
MANY_CHUNKS, SMALL_BYTES = 10_000, 2**14
# A block holds whole chunks, so very tall ones put much of the data in memory at once.
TALL_BYTES = 2**30
ARRAYS_SHOWN = 4


def reading_notes(columns: Sequence[Column], bounds: Array) -> Iterator[str]:
    """Give the notes on reading these columns in blocks with these bounds."""
    used: dict[ZarrOrigin, set[int]] = {}
    for column in columns:
        if isinstance(column.origin, ZarrOrigin):
            used.setdefault(column.origin, set()).add(column.position)
    yield from _both_dimensions(columns)
    arrays = [origin.array for origin in used]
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
    # More columns than rows are read by strips, which these layouts do not slow.
    if len(columns) < bounds[-1] and (fault := _slowness(used, bounds)):
        yield f"{fault}; `typoclass import` writes a copy that suits a fit."


def _both_dimensions(columns: Sequence[Column]) -> Iterator[str]:
    """Two tables may share the name of their columns' dimension by accident."""
    named = [c for c in columns if isinstance(c, CubeColumn) and not c.cube.follows]
    if named and all(
        len(c.cube.sizes) == len(c.origin.row_shape) == 2 and not c.chosen for c in named
    ):
        yield (
            f"The variables share both dimensions {shown(named[0].origin.row_shape)}, so each is "
            f"read as one column; name the rows with {HOW} to confirm or change that."
        )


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
    if absent <= 0 or set(names).isdisjoint(stores.METADATA):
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
