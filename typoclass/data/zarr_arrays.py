"""Columns that lie in a Zarr array, which each worker opens for itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.data.column import CATEGORIES
from typoclass.data.folding import Fold
from typoclass.data.origins import BoxOrigin, ChunkedOrigin, Origin, Part, as_matrix
from typoclass.data.packing import Packing, packing_of
from typoclass.storage import stores
from typoclass.storage.addresses import Address, address_of

# Where xarray keeps the names of the dimensions in format 2.
DIMENSIONS = "_ARRAY_DIMENSIONS"


def _packing(array: "zarr.Array[Any]") -> Packing | None:
    fill = {"_FillValue": array.fill_value} if masks_fill_value(array) else {}
    return packing_of(array.name, array.dtype, {**array.attrs, **fill})


def unpacked(array: "zarr.Array[Any]", stored: Array) -> Array:
    """Return what some of an array's stored values stand for."""
    packing = _packing(array)
    return stored if packing is None else packing(stored)


def masks_fill_value(array: "zarr.Array[Any]") -> bool:
    """In format 2 xarray keeps its marker as the fill value; other writers mean no such thing."""
    named = array.metadata.zarr_format == 2 and DIMENSIONS in array.attrs
    return named and array.fill_value is not None and array.dtype.kind in "iuf"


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
        if packing := None if coded else _packing(array):
            self.dtype, self.valid = packing.dtype, packing.valid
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
