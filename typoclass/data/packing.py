"""What the CF conventions say of stored values: which are missing, and what the others stand for.

Markers, scale and offset are read as xarray reads them, and valid ranges as netCDF4 does.
"""

import base64
import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.errors import InputError

MARKERS = ("_FillValue", "missing_value")
SCALING = ("scale_factor", "add_offset")
LIMITS = ("valid_range", "valid_min", "valid_max")
# By the stored kind of integer and the attribute `_Unsigned`.
_REAL_KIND = {("i", "true"): "u", ("u", "false"): "i"}


@dataclass(frozen=True)
class ValidRange:
    """The least and the greatest unpacked value, and how far past them rounding may take one."""

    low: float
    high: float
    slack: float = 0.0

    def excludes(self, values: Array) -> Array:
        # As Python numbers the ends are compared in the array's own precision.
        with np.errstate(over="ignore"):
            return np.asarray((values < self.low - self.slack) | (values > self.high + self.slack))


@dataclass(frozen=True)
class Packing:
    """Turns stored values into the ones that they stand for.

    Attributes
    ----------
    dtype : the type of the result
    markers : the stored values that mean "missing"
    integers : the type that `_Unsigned` says the stored integers really have
    """

    dtype: np.dtype[Any]
    markers: tuple[Any, ...] = ()
    valid: ValidRange | None = None
    integers: np.dtype[Any] | None = None
    scale: float | None = None
    offset: float | None = None

    def __call__(self, stored: Array) -> Array:
        real = stored if self.integers is None else stored.astype(self.integers)
        values = real.astype(self.dtype)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        for marker in self.markers:
            values[real == marker] = np.nan if self.dtype.kind == "f" else ""
        if self.valid:
            values[self.valid.excludes(values)] = np.nan
        return values


def packing_of(name: str, stored: np.dtype[Any], attributes: Mapping[str, Any]) -> Packing | None:
    """Return how to decode an array, or None if its values stand for themselves."""
    given = [each for key in MARKERS for each in _listed(attributes.get(key))]
    if stored.kind in "OTU":
        words = tuple(each for each in given if each and isinstance(each, str))
        return Packing(stored, words) if words else None
    if stored.kind not in "iuf":
        return None
    unsigned = attributes.get("_Unsigned")
    said = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)  # as h5py gives it
    kind = _REAL_KIND.get((stored.kind, said))
    integers = np.dtype(f"{kind}{stored.itemsize}") if kind else None
    try:
        scale, offset = (
            None if (factor := attributes.get(key)) is None else float(np.asarray(factor).item())
            for key in SCALING
        )
    except (ValueError, TypeError):
        raise InputError(
            f"The scale_factor or add_offset of {name!r} is not a number; correct that attribute."
        ) from None
    markers = tuple({_as_real(n, integers) for n in map(_number, given) if n is not None})
    packing = Packing(np.dtype(np.float64), markers, None, integers, scale, offset)
    packing = replace(packing, valid=_valid_range(attributes, stored, packing))
    if scale is not None or offset is not None:
        return packing
    if markers or packing.valid:
        return replace(packing, dtype=np.result_type(stored, np.float32))
    return None if integers is None else replace(packing, dtype=integers)


def masking_of(
    name: str, dtype: np.dtype[Any], attributes: Mapping[str, Any], encoding: Mapping[str, Any]
) -> Packing | None:
    """Return how to mark the gaps of a variable that is otherwise taken as it is.

    `encoding` says how xarray unpacked it, for the valid range still speaks of packed values.
    """
    if dtype.kind not in "iuf" or attributes.keys() & {*SCALING, "_Unsigned"}:
        packing = packing_of(name, dtype, attributes)
        return packing and _left_packed(packing)
    done = {key: encoding[key] for key in (*SCALING, "_Unsigned") if key in encoding}
    stored = np.dtype(encoding.get("dtype", dtype) if done else dtype)
    before = packing_of(name, stored, {**attributes, **done})
    markers_only = packing_of(name, dtype, {key: attributes.get(key) for key in MARKERS})
    if not (before and before.valid):
        return markers_only
    return Packing(
        np.result_type(dtype, np.float32),
        markers_only.markers if markers_only else (),
        before.valid,
    )


def _left_packed(packing: Packing) -> Packing | None:
    scale, offset = packing.scale or 1, packing.offset or 0
    if valid := packing.valid:
        low, high = sorted((end - offset) / scale for end in (valid.low, valid.high))
        valid = ValidRange(low, high, valid.slack / abs(scale))
    if not (packing.markers or valid or packing.integers is not None):
        return None
    return replace(packing, valid=valid, scale=None, offset=None)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else np.ravel(given).tolist()


def _number(given: Any) -> float | None:
    """Read a marker or a limit. A word, such as "N/A", is none."""
    with suppress(ValueError, TypeError, struct.error):
        if isinstance(given, str) and given.endswith("="):  # as xarray writes a float in format 3
            (given,) = struct.unpack("<d", base64.standard_b64decode(given))
        number = int(given) if isinstance(given, int | np.integer) else float(given)
        return None if math.isnan(number) else number
    return None


def _as_real(number: float, integers: np.dtype[Any] | None) -> float:
    """Under `_Unsigned` a byte is written as −1 by some programs, and as 255 by others."""
    if integers is None:
        return number
    span = 1 << 8 * integers.itemsize
    if integers.kind == "u":
        return number + span if -span // 2 <= number < 0 else number
    return number - span if span // 2 <= number < span else number


def _valid_range(
    attributes: Mapping[str, Any], stored: np.dtype[Any], packing: Packing
) -> ValidRange | None:
    both, *apart = (_listed(attributes.get(key)) for key in LIMITS)
    given = both if len(both) == 2 else [each[0] if len(each) == 1 else None for each in apart]
    ends = [_number(each) for each in given]
    low, high = (
        open_end if end is None else _as_real(end, packing.integers)
        for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low >= high or (low, high) == (-math.inf, math.inf):
        return None
    if packing.scale is None and packing.offset is None:
        return ValidRange(low, high)

    def unpacked(*numbers: float) -> list[float]:
        return sorted(each * (packing.scale or 1) + (packing.offset or 0) for each in numbers)

    if stored.kind == "f":
        size = max(abs(each) for each in (0, *unpacked(low, high)) if math.isfinite(each))
        low, high = unpacked(low, high)
        return ValidRange(low, high, 2 * float(np.finfo(stored).eps) * size)
    # CF gives the limits of packed integers as such. Some products give floats, already unpacked.
    held = np.iinfo(packing.integers or stored)
    least, most = unpacked(held.min, held.max)
    if not (any(isinstance(end, float) for end in ends) and low < most and high > least):
        low, high = unpacked(low, high)
    return ValidRange(low, high, abs(packing.scale or 1) / 2)
