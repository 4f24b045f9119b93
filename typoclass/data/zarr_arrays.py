"""Columns that lie in a Zarr array, which each worker opens for itself."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import zarr

from typoclass.core.block import Array
from typoclass.data.column import CATEGORIES
from typoclass.data.folding import Box, Fold
from typoclass.data.origins import Origin, StoredOrigin, StoredRows, as_matrix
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


def _read(array: "Address | zarr.Array[Any]", packing: Packing | None, box: Box) -> Array:
    stored = stores.read(array.open() if isinstance(array, Address) else array, box)
    return stored if packing is None else packing(stored)


class _PickledAsValues(StoredRows):
    """A store in memory would travel whole, and unpickling a writable zip truncates it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (as_matrix, self())


class ZarrOrigin(StoredOrigin):
    """A Zarr array; with `location`, the one that workers find there under the array's path."""

    def __init__(
        self, array: "zarr.Array[Any]", location: str | None = None, fold: Fold | None = None
    ) -> None:
        stores.require_readable(array)
        address = address_of(array, location)
        is_coded = isinstance(array.attrs.get(CATEGORIES), list | tuple)
        packing = None if is_coded else _packing(array)
        read = partial(_read, address or array, packing)
        super().__init__(array, read, None if fold and fold.is_plain else fold)
        self._task = StoredRows if address else _PickledAsValues
        if packing:
            self.dtype, self.valid = packing.dtype, packing.valid

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        if self._fold is None and self.array.ndim == 2:
            size = self._chunks[1]
            touched = {column // size for column in wanted}
            # Zarr copies a range much faster than a list, so a list serves only to skip chunks.
            if len(touched) <= max(touched) - min(touched):
                return self._selecting((list(wanted),), len(touched) * size), wanted
        return super().narrow(wanted)
