"""Tell numbers from words, list a column's categories, and turn its values into codes."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.errors import InputError

if TYPE_CHECKING:
    from typoclass.parsing.numerals import Misfit, NumberParser

MAX_CATEGORIES = 10_000
#: Figures such as 18-24 and 65+ are bands if they have at most so many values, each so many times.
BANDS = (4, 1), (12, 2), (30, 5)
#: Whole numbers with leading zeros may be postal codes from this length on.
CODE_LENGTH = 5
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

    positions, distinct = _factorize(values.reshape(-1))
    spelt = [j for j, value in enumerate(distinct) if isinstance(value, str)]
    numbers = np.array([None if isinstance(v, str) else v for v in [*distinct, None]], np.float64)
    reader = NumberParser(NumberStyle(decimal=marks[0]))
    read = reader.read(strings([str(distinct[j]) for j in spelt]), 0)
    if read is None and values.ndim == 2 and values.shape[1] > 1:  # each has its own unit
        return np.column_stack([as_numbers(column, marks[0]) for column in values.T])
    if read is None:
        raise InputError("A column's text changed while it was read; persist the data.")
    numbers[spelt] = read
    return np.asarray(numbers[positions].reshape(values.shape))


@dataclass
class ValueTally:
    """What some rows of a column hold, and so whether it is numbers, categories or neither.

    Attributes
    ----------
    numbers, numerals : how many are numbers, and text that spells one
    figures, words : how many are other text that is like a number (17 kg, <5, 1-3), and the rest
    reader : has read the text as numbers, as far as it could
    misfit : the value at which that failed
    distinct : the values, complete only up to `MAX_CATEGORIES`
    """

    numbers: int = 0
    numerals: int = 0
    figures: int = 0
    words: int = 0
    reader: "NumberParser | None" = None
    misfit: "Misfit | None" = None
    distinct: set[Category] = field(default_factory=set)

    def after(self, values: Array, start: int) -> "ValueTally":
        """Return the tally with these rows too. Dask may call this twice, so it changes nothing."""
        tally = replace(self, reader=deepcopy(self.reader), distinct=set(self.distinct))
        positions, distinct = _factorize(values.reshape(-1))
        counts = np.bincount(positions + 1, minlength=len(distinct) + 1)[1:]
        present = (value for value in distinct if value is not None)
        if not tally.overflows:
            tally.distinct.update(islice(present, MAX_CATEGORIES + 1))
        spelt = [j for j, value in enumerate(distinct) if isinstance(value, str)]
        tally.numbers += int(counts[[isinstance(v, int | float) for v in distinct]].sum())
        if spelt:
            from typoclass.parsing.numerals import NumberParser, NumberStyle, strings

            texts = strings([str(distinct[j]).strip() for j in spelt])
            tally.count(texts, counts[spelt])
            if not tally.misfit:
                # Text is numbered in the order in which it first appears.
                firsts = np.flatnonzero(np.diff(np.maximum.accumulate(positions), prepend=-1))
                tally.reader = tally.reader or NumberParser(NumberStyle())
                tally.reader.read(texts, start + firsts[spelt])
                tally.misfit = tally.reader.misfit
        return tally

    def count(self, texts: Any, counts: Array) -> None:
        """Add trimmed Arrow strings, each so many times."""
        from typoclass.parsing.numerals import kinds

        numerals, figures, words = (int(counts[which].sum()) for which in kinds(texts))
        self.numerals += numerals
        self.figures += figures
        self.words += words

    @property
    def n_present(self) -> int:
        return self.numbers + self.numerals + self.figures + self.words

    @property
    def overflows(self) -> bool:
        return len(self.distinct) > MAX_CATEGORIES

    @property
    def stray(self) -> "Misfit | None":
        """The value for which a column that is mostly digits is neither numbers nor categories."""
        if not self.misfit:
            doubt = self.reader and self.reader.doubt
            advice = "its mark could be decimal or for thousands, so convert the column to numbers"
            return (*doubt, advice) if doubt else None
        if self.are_bands or 2 * self.words > self.n_present:
            return None
        if len(self.misfit) > 2 or not self.figures:
            return self.misfit
        advice = "write each value as one number, or name the column in `categorical`"
        if self.figures < self.numbers + self.numerals:
            advice = "correct that value, list it in `missing`, or name the column in `categorical`"
        return (*self.misfit[:2], advice)

    @property
    def are_bands(self) -> bool:
        """Whether a few figures, such as 18-24 and 65+, recur as categories do."""
        few = any(self._recur(*limits) for limits in BANDS)
        if not (self.misfit and self.figures >= self.words and few):
            return False
        others = [str(v) for v in self.distinct if isinstance(v, str) and not _is_number(v)]
        exact = len(self.distinct) - len(others)
        # Exact values beside limits, as 7 is beside <5, are measurements.
        censored = exact and all(value.lstrip()[:1] in "<>≤≥" for value in others)
        few_exact = exact <= len(others) and 2 * (self.numbers + self.numerals) < self.n_present
        return few_exact and not censored

    @property
    def code_length(self) -> int:
        """The length of the values, if all are digits of one length and some have a leading 0."""
        texts = [str(value).strip() for value in self.distinct if isinstance(value, str)]
        lengths = {len(text) if text.isdecimal() else 0 for text in texts if text[-1:].isdecimal()}
        padded = len(lengths) == 1 and any(text.startswith("0") for text in texts)
        return lengths.pop() if padded and not self.numbers else 0

    @property
    def are_codes(self) -> bool:
        """Whether digits recur as zip codes do."""
        return self._recur(MAX_CATEGORIES, 2) and self.code_length >= CODE_LENGTH

    def _recur(self, most: int, times: int) -> bool:
        return 0 < len(self.distinct) <= min(most, self.n_present / times)

    @property
    def remarks(self) -> list[str]:
        """The guess that figures are categories, in words that follow the column's name."""
        if not (self.are_bands and self.misfit):
            return []
        return [
            f"has {len(self.distinct)} values such as {self.misfit[1][:40]!r}, read as categories; "
            "if they are measures, write each as one number."
        ]


def match(found: Sequence[Category], known: Sequence[Category]) -> NDArray[np.int32]:
    """Give each found category's position among the known ones, or -1.

    A number matches the text that spells it, since one table may give 1 where another, which
    also holds "3+", gives "1". Of "1.1" and "1.10" it matches the shorter.
    """
    exact = {value: code for code, value in enumerate(known)}
    numerals = [value for value in known if isinstance(value, str) and _is_number(value)]
    spelled = {float(value): exact[value] for value in sorted(numerals, key=len, reverse=True)}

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
        positions, distinct = _small_numbers(values) or _factorize(values)
        codes = [self.codes.get(value, -1) for value in distinct]
        return np.array([*codes, -1], dtype=np.int32)[positions]
