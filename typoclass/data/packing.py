"""Missing markers, scale and offset: the CF conventions, as xarray writes them in Zarr."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import Array
from typoclass.errors import InputError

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
