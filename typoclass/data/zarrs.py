"""Columns that lie in a Zarr array, which each worker opens for itself.

Missing markers, scale and offset follow the CF conventions, as xarray writes them.
"""

import base64
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.data.columns import CATEGORIES
from typoclass.data.folding import Fold
from typoclass.data.origins import BoxOrigin, ChunkedOrigin, Origin, Part, as_matrix
from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.addresses import Address, address_of

# Where xarray keeps the names of the dimensions in format 2.
DIMENSIONS = "_ARRAY_DIMENSIONS"
# By the stored kind of integer and the attribute `_Unsigned`.
_REAL_KIND = {("i", "true"): "u", ("u", "false"): "i"}


@dataclass(frozen=True)
class Packing:
    """Turns stored numbers into the ones that they stand for.

    Attributes
    ----------
    markers : the stored values that mean "missing"
    integers : the type that `_Unsigned` says the stored integers really have
    dtype : the type of the result
    """

    markers: tuple[Any, ...]
    integers: np.dtype[Any] | None
    scale: float | None
    offset: float | None
    dtype: np.dtype[Any]

    def __call__(self, stored: Array) -> Array:
        values = stored if self.integers is None else stored.astype(self.integers)
        values = values.astype(self.dtype)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        for marker in self.markers:
            values[stored == marker] = np.nan
        return values


def packing_of(array: "zarr.Array[Any]") -> Packing | None:
    """Return how to decode an array, or None if its values stand for themselves."""
    stored, attributes = array.dtype, array.attrs
    if stored.kind not in "iuf":
        return None
    try:
        markers = _markers(array)
        scale, offset = (
            None if (given := attributes.get(key)) is None else float(np.asarray(given).item())
            for key in ("scale_factor", "add_offset")
        )
    except (ValueError, TypeError, struct.error):
        raise InputError(
            f"The _FillValue, missing_value, scale_factor or add_offset of {array.name!r} is not "
            "a number; correct that attribute."
        ) from None
    kind = _REAL_KIND.get((stored.kind, str(attributes.get("_Unsigned"))))
    integers = np.dtype(f"{kind}{stored.itemsize}") if kind else None
    if scale is not None or offset is not None:
        return Packing(markers, integers, scale, offset, np.dtype(np.float64))
    if markers:
        return Packing(markers, integers, None, None, np.result_type(stored, np.float32))
    return None if integers is None else Packing((), integers, None, None, integers)


def unpacked(array: "zarr.Array[Any]", stored: Array) -> Array:
    """Return what some of an array's stored values stand for."""
    packing = packing_of(array)
    return stored if packing is None else packing(stored)


def masks_fill_value(array: "zarr.Array[Any]") -> bool:
    """In format 2 xarray keeps its marker as the fill value; other writers mean no such thing."""
    named = array.metadata.zarr_format == 2 and DIMENSIONS in array.attrs
    return named and array.fill_value is not None and array.dtype.kind in "iuf"


def _markers(array: "zarr.Array[Any]") -> tuple[Any, ...]:
    fill: Any = array.fill_value if masks_fill_value(array) else array.attrs.get("_FillValue")
    if isinstance(fill, str) and fill.endswith("="):
        (fill,) = struct.unpack("<d", base64.standard_b64decode(fill))
    others: Any = array.attrs.get("missing_value")
    given = [fill, *(others if isinstance(others, list | tuple) else [others])]
    numbers = [float(v) if isinstance(v, str) else np.asarray(v).item() for v in given]
    # As Python numbers they are compared in the array's own precision.
    return tuple({number for number in numbers if number is not None and not np.isnan(number)})


@dataclass(frozen=True)
class _ZarrPart:
    array: "Address | zarr.Array[Any]"
    packing: Packing | None
    fold: Fold | None
    columns: tuple[Any, ...]
    rows: tuple[int, int] = (0, 0)

    def __call__(self) -> Array:
        array = self.array.open() if isinstance(self.array, Address) else self.array
        if self.fold is None:
            stored = as_matrix(stores.read(array, (slice(*self.rows), *self.columns)))
        else:
            stored = self.fold.read(partial(stores.read, array), slice(*self.rows), self.columns)
        return stored if self.packing is None else self.packing(stored)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.array, Address):
            return _ZarrPart, (self.array, self.packing, self.fold, self.columns, self.rows)
        # A store in memory would travel whole, and unpickling a writable zip truncates it.
        return partial, (as_matrix, self())


class ZarrOrigin(ChunkedOrigin):
    """A Zarr array; with `location`, the one that workers find there under the array's path."""

    def __init__(self, array: "zarr.Array[Any]", location: str | None = None) -> None:
        super().__init__(array)
        stores.require_readable(array)
        handle = address_of(array, location) or array
        coded = isinstance(array.attrs.get(CATEGORIES), list | tuple)
        if packing := None if coded else packing_of(array):
            self.dtype = packing.dtype
        self._part = _ZarrPart(handle, packing, None, (slice(None),) * (array.ndim - 1))
        self._decoded_width = self.width

    @property
    def _chunk_rows(self) -> int:
        return int(self.array.chunks[0])

    @property
    def column_edges(self) -> Array:
        return np.arange(0, self.width, self.array.chunks[-1])

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if self.array.ndim == 1:
            return self, wanted
        size = self.array.chunks[1]
        touched = {column // size for column in wanted}
        first, end = wanted[0], wanted[-1] + 1
        # Zarr copies a range much faster than a list, so a list serves only to skip chunks.
        if len(touched) <= max(touched) - min(touched):
            return self._with((list(wanted),), len(touched) * size), wanted
        return self._with((slice(first, end),), len(touched) * size), range(first, end)

    def part(self, start: int, stop: int) -> Part:
        whole = self._part
        return _ZarrPart(whole.array, whole.packing, whole.fold, whole.columns, (start, stop))


class FoldedOrigin(BoxOrigin, ZarrOrigin):
    """A Zarr array whose rows are not simply its first axis."""

    def __init__(self, array: "zarr.Array[Any]", location: str | None, fold: Fold) -> None:
        super().__init__(array, location)
        self._part = replace(self._part, fold=fold, columns=(slice(None),) * len(fold.column_axes))
        self._folded(fold, array.chunks)
