"""The rule by which two tables' ids are the same: they are spelt alike."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from typoclass.core.block import Array
from typoclass.data.column import Column
from typoclass.data.dimensions import CubeColumn
from typoclass.errors import InputError
from typoclass.parsing.categories import NUMERALS
from typoclass.parsing.number_patterns import MISSING
from typoclass.parsing.numerals import cast_to_floats, without
from typoclass.tables.binary import from_numpy
from typoclass.tables.converters import Converter
from typoclass.tables.notation import Notation

_DATE = "([0-9]{4}-[0-9]{2}-[0-9]{2})"
# What a format adds by itself: 7.0 in a column with a gap, and zeros after a date or a time.
_RESPELT = (
    (r"^(-?[0-9]+)\.0+$", r"\1"),
    (rf"^{_DATE}[T ]00:00(:00(\.0+)?)?$", r"\1"),
    (rf"^{_DATE}[T ]([0-9]{{2}}:[0-9]{{2}})(:00(\.0+)?|(:[0-9]{{2}})(\.0+)?)?$", r"\1 \2\5"),
)


def ids_of(column: Column, stored: Array) -> Array:
    """Return some of a column's stored values as the texts to compare, None where missing."""
    if column.labels is not None:
        labels = pa.array(map(str, column.labels), pa.string())
        values = labels.take(pa.array(stored, mask=stored < 0))
    else:
        values = from_numpy(_with_dates(column, stored))
    texts = _as_text(values, column.name)
    for pattern, plain in _RESPELT:
        texts = pc.replace_substring_regex(texts, pattern, plain)
    return np.asarray(pc.utf8_normalize(texts, "NFC").to_numpy(zero_copy_only=False))


def loose_key(spelling: str) -> str:
    """Return what ids have in common that differ only by case or by leading zeros."""
    return spelling.casefold().lstrip("0")


def _with_dates(column: Column, stored: Array) -> Array:
    """Decode the times that Zarr and NetCDF keep as, say, days since 1900."""
    given = column.cube.attributes if isinstance(column, CubeColumn) else {}
    if " since " not in str(given.get("units")):
        return stored
    attributes = {key: given[key] for key in ("units", "calendar") if key in given}
    try:
        import xarray as xr

        return np.asarray(xr.decode_cf(xr.Dataset({"id": ("row", stored, attributes)}))["id"])
    except (ValueError, ImportError):  # months have no fixed length, and xarray is optional
        return stored


def _as_text(values: Any, name: str) -> Any:
    """Return numbers or texts as trimmed text, null where missing."""
    if pa.types.is_floating(values.type):
        numbers = values.to_numpy(zero_copy_only=False)
        if (np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)).any():
            raise InputError(
                f"The ids in {name!r} are too long for the floating-point numbers that hold "
                "them, so they may have lost digits; save them as text or as integers."
            )
        whole = values.cast(pa.int64(), safe=False).cast(pa.string())
        values = pc.if_else(np.trunc(numbers) == numbers, whole, values.cast(pa.string()))
    texts = pc.utf8_trim_whitespace(values.cast(pa.string()))
    # Among countries, NA is Namibia.
    codes = pc.match_substring_regex(without(texts, MISSING), "^[A-Z]{2}$")
    is_code = codes.true_count and not codes.false_count
    return without(texts, [word for word in MISSING if not (is_code and word == "NA")])


class IdConverter:
    """The form of a column to join on: as it is spelt, for 1.10 is not 1.1, nor 2E3 2000."""

    dtype: Any = str
    missing: Any = ""

    def __init__(self, name: str) -> None:
        self.name = name
        self.numerals = True

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        texts = notation.without_missing(_as_text(values, self.name))
        self.numerals = self.numerals and cast_to_floats(texts) is not None
        return np.asarray(texts.fill_null("").to_numpy(zero_copy_only=False))

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        if self.numerals:
            array.attrs[NUMERALS] = True
        return []
