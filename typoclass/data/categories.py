"""Tell numbers from words, list a column's categories, and turn its values into codes."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.errors import InputError

MAX_CATEGORIES = 10_000
# NumPy's kinds of dtype.
TEXT_KINDS = "OSTU"
USABLE_KINDS = "biuf" + TEXT_KINDS
# The attribute of an array of text whose values are whole numbers, kept as they were spelt.
NUMERALS = "numerals"
_NUMBER = r"(?i)^\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity|nan)\s*$"
_is_number = re.compile(_NUMBER).match


def category(value: Any) -> Category | None:
    """Return a value as a scalar that JSON can hold, or None if it is missing."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return str(value) or None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, (float, Real, Decimal)):
        # Through text, so that 0.1 is one category in single and in double precision.
        number = float(str(value)) if isinstance(value, np.floating) else float(value)
        if not math.isfinite(number):
            return None
        return int(number) if number.is_integer() and abs(number) < 2**63 else number
    return None if value is None else str(value)


def in_order(categories: Iterable[Category]) -> tuple[Category, ...]:
    return tuple(sorted(categories, key=lambda value: (isinstance(value, str), value)))


def _factorize(values: Array) -> tuple[Array, list[Category | None]]:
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


def as_numbers(values: Array) -> Array:
    """Return numbers as they are, and convert text or objects that hold no word."""
    if values.dtype.kind not in TEXT_KINDS:
        return values
    import pandas as pd

    values = values.astype(object)
    values[pd.isna(values)] = np.nan
    values[(values == "") | (values == b"")] = np.nan
    return values.astype(np.float64)


@dataclass
class Tally:
    """What some rows of a column hold.

    Attributes
    ----------
    numbers, numerals, words : how many are numbers, text that spells a number, and other text
    first_word : its row, counted from 1, and the word
    distinct : the values, complete only up to `MAX_CATEGORIES`
    """

    numbers: int = 0
    numerals: int = 0
    words: int = 0
    first_word: tuple[int, str] | None = None
    distinct: set[Category] = field(default_factory=set)

    @classmethod
    def of(cls, values: Array, start: int) -> "Tally":
        positions, distinct = _factorize(values.reshape(-1))
        counts = np.bincount(positions + 1, minlength=len(distinct) + 1)[1:].tolist()
        tally = cls()
        for position, (value, count) in enumerate(zip(distinct, counts, strict=True)):
            if value is None:
                continue
            if not tally.overflows:
                tally.distinct.add(value)
            if not isinstance(value, str):
                tally.numbers += count
            elif _is_number(value):
                tally.numerals += count
            else:
                tally.words += count
                if tally.first_word is None:
                    tally.first_word = (start + int(np.argmax(positions == position)) + 1, value)
        return tally

    def add(self, later: "Tally") -> None:
        self.numbers += later.numbers
        self.numerals += later.numerals
        self.words += later.words
        self.first_word = self.first_word or later.first_word
        if not self.overflows:
            self.distinct |= later.distinct

    @property
    def overflows(self) -> bool:
        return len(self.distinct) > MAX_CATEGORIES

    @property
    def stray(self) -> tuple[int, str] | None:
        """The first word of a column that mostly holds numbers."""
        return self.first_word if self.numbers + self.numerals >= self.words else None


def match(found: Sequence[Category], known: Sequence[Category]) -> NDArray[np.int32]:
    """Give each found category's position among the known ones, or -1.

    A number matches the text that spells it, since one table may give 1 where another, which
    also holds "3+", gives "1".
    """
    exact = {value: code for code, value in enumerate(known)}
    spelled = {float(v): code for v, code in exact.items() if isinstance(v, str) and _is_number(v)}

    def code(value: Category) -> int:
        if value in exact:
            return exact[value]
        if isinstance(value, str):
            return exact.get(float(value), -1) if _is_number(value) else -1
        return spelled.get(value, -1)

    return np.array([code(value) for value in found], dtype=np.int32)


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
        positions, distinct = _factorize(values)
        codes = [self.codes.get(value, -1) for value in distinct]
        return np.array([*codes, -1], dtype=np.int32)[positions]
