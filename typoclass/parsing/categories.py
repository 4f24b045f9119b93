"""Turn a column's stored values into numbers, or into categories and their codes."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.errors import InputError

MAX_CATEGORIES = 10_000
SHORT_RANGE = 1000
# NumPy's kinds of dtype.
TEXT_KINDS = "OSTU"
TIME_KINDS = "Mm"
USABLE_KINDS = "biuf" + TEXT_KINDS
#: NaT as a whole number, which is how xarray stores it and what a cast makes of it.
NO_TIME = -(2**63)
# The attribute of an array of text whose values are numbers, kept as they were spelt.
NUMERALS = "numerals"
_NUMBER = r"(?i)^\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity|nan)\s*$"
TRUTHS = {"false": False, "true": True}
is_numeral = re.compile(_NUMBER).match


def category(value: Any) -> Category | None:
    """Return a value as a scalar that JSON can hold, or None if it is missing."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return str(value) or None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return None if value == NO_TIME else int(value)
    if isinstance(value, (float, Real, Decimal)):
        # Through text, so that 0.1 is one category in single and in double precision.
        number = float(str(value)) if isinstance(value, np.floating) else float(value)
        if not math.isfinite(number):
            return None
        return int(number) if number.is_integer() and abs(number) < 2**63 else number
    return None if value is None else str(value)


def in_order(categories: Iterable[Category]) -> tuple[Category, ...]:
    return tuple(sorted(categories, key=lambda value: (isinstance(value, str), value)))


def factorize(values: Array) -> tuple[Array, list[Category | None]]:
    """Return each row's position among the distinct values (-1 if missing), and those values."""
    if values.dtype.kind not in TEXT_KINDS:
        distinct, positions = np.unique(values, return_inverse=True)
    else:
        import pandas as pd

        try:
            positions, distinct = pd.factorize(values.astype(object, copy=False))
        except TypeError as error:
            raise TypeError(
                f"Each entry of the argument must be a string or a number ({error})."
            ) from None
    return positions, [category(value) for value in distinct]


def _small_numbers(values: Array) -> tuple[Array, list[Category | None]] | None:
    """Place whole numbers of a short range in that range, which needs no sorting."""
    if values.dtype.kind not in "iuf" or not values.size:
        return None
    values = np.ascontiguousarray(values)
    low, high = np.fmin.reduce(values).item(), np.fmax.reduce(values).item()
    if not (-SHORT_RANGE < low <= high < SHORT_RANGE):
        return None
    low, high = int(low), int(high)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), low - 1, values)
    whole = values.astype(np.intp)
    if values.dtype.kind == "f" and (whole != values).any():
        return None
    return whole - low, list(range(low, high + 1))


def in_days(times: Array) -> Array:
    """Count durations in days, and dates in days since 1970. NaT becomes NaN."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):  # of no one length
        times = times.astype(f"{times.dtype.kind}8[s]")
    spans = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
    return np.asarray(spans / np.timedelta64(1, "D"))


def as_numbers(values: Array, marks: str = ".") -> Array:
    """Return numbers as they are, and convert text or objects that hold no word.

    `marks` is the decimal mark of all the columns, or of each. Times are counted in days.
    """
    if values.dtype.kind in TIME_KINDS:
        return in_days(values)
    if values.dtype.kind == "i" and values.itemsize == 8 and values.min(initial=0) == NO_TIME:
        return np.where(values == NO_TIME, np.nan, values)
    if values.dtype.kind not in TEXT_KINDS:
        return values
    if len(set(marks)) > 1:
        return np.column_stack([as_numbers(values[:, j], mark) for j, mark in enumerate(marks)])
    import pandas as pd

    values = values.astype(object)
    values[pd.isna(values)] = np.nan
    values[(values == "") | (values == b"")] = np.nan
    if "," not in marks:
        with suppress(ValueError):
            return values.astype(np.float64)
    from typoclass.parsing.numerals import NumberParser, NumberStyle, strings

    positions, distinct = factorize(values.reshape(-1))
    spelt = [j for j, value in enumerate(distinct) if isinstance(value, str)]
    numbers = np.array([None if isinstance(v, str) else v for v in [*distinct, None]], np.float64)
    reader = NumberParser(NumberStyle(decimal=marks[0]))
    read = reader.read(strings([str(distinct[j]) for j in spelt]), 0)
    if read is None and values.ndim == 2 and values.shape[1] > 1:  # each has its own unit
        return np.column_stack([as_numbers(column, marks[0]) for column in values.T])
    if read is None:
        raise InputError(
            "A column's text changed between two reads; persist the data in Dask, or save it to "
            "a file first."
        )
    numbers[spelt] = read
    return np.asarray(numbers[positions].reshape(values.shape))


def match(new: Sequence[Category], known: Sequence[Category]) -> NDArray[np.int32]:
    """Give each found category's position among the known ones, or -1.

    A number matches the text that spells it, since one table may give 1 where another, which
    also holds "3+", gives "1". Of "1.1" and "1.10" it matches the shorter. Likewise True and
    False match the words that a text file has for them, in any letter case.
    """
    exact = {value: code for code, value in enumerate(known)}
    numerals = [value for value in known if isinstance(value, str) and is_numeral(value)]
    spelled = {float(value): exact[value] for value in sorted(numerals, key=len, reverse=True)}
    truths = _truths(known)

    def code(value: Category) -> int:
        if value in exact:
            return exact[value]
        if truths and (word := str(value).strip().lower()) in TRUTHS:
            return truths.get(TRUTHS[word], -1)
        if isinstance(value, str):
            return exact.get(float(value), -1) if is_numeral(value) else -1
        return spelled.get(value, truths.get(value, -1))

    return np.array([code(value) for value in new], dtype=np.int32)


def _truths(known: Sequence[Category]) -> dict[Category, int]:
    """Return the positions of true and false, if these categories are those and no others."""
    meanings = [TRUTHS.get(v.lower(), v) if isinstance(v, str) else v for v in known]
    positions = {meaning: code for code, meaning in enumerate(meanings)}
    return positions if positions.keys() <= {0, 1} and len(positions) == len(known) else {}


@dataclass(frozen=True)
class Recode:
    """Turn stored codes, negative where missing, into the codes of the analysis."""

    name: str
    codes: NDArray[np.int32]

    def __call__(self, stored: Array) -> NDArray[np.int32]:
        if stored.max() >= len(self.codes):
            raise InputError(
                f"Column {self.name!r} holds the code {stored.max()} but lists only "
                f"{len(self.codes)} categories; correct its 'categories' attribute."
            )
        return np.append(self.codes, np.int32(-1))[np.maximum(stored.astype(np.intp), -1)]


@dataclass(frozen=True)
class Lookup:
    """Turn values into the codes of the analysis."""

    codes: dict[Category | None, int]

    def __call__(self, values: Array) -> NDArray[np.int32]:
        positions, distinct = _small_numbers(values) or factorize(values)
        codes = [self.codes.get(value, -1) for value in distinct]
        return np.array([*codes, -1], dtype=np.int32)[positions]
