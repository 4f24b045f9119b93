"""One named column of an array, and what it holds."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.data.block_sizes import scan_ranges
from typoclass.data.origins import Origin
from typoclass.errors import InputError
from typoclass.parsing.categories import (
    MAX_CATEGORIES,
    NUMERALS,
    TEXT_KINDS,
    TIME_KINDS,
    USABLE_KINDS,
    category,
    in_order,
    match,
)
from typoclass.parsing.column_type import ValueTally
from typoclass.parsing.missing_codes import columns_hold

# Attributes of a Zarr array.
COLUMNS = "columns"
CATEGORIES = "categories"
STRAY = "stray_word"
SPELLINGS = "spellings"
VALUE_LABELS = "value_labels"
UNITS = "units"
# Of a group too.
HISTORY = "typoclass_history"

_CORRECT = "correct that value, leave it empty, or list it in `missing`"
_is_decimal = re.compile("[0-9.]+").fullmatch
_UNIT_NAMES = {"kelvin": "K", "celsiu": "C", "meter": "m", "metre": "m", "percent": "%"}


@dataclass(frozen=True, eq=False)
class Column:
    """One named column of an array or a frame. Nothing is read until it is used.

    Attributes
    ----------
    name : str
    origin, position : the array, and the column's place in it
    labels : the categories, if the array holds positions among them
    stray : the row and the value of a word among numbers, if an import found one
    advice : what to do about that value
    numerals : whether an import found the text to be numbers, and kept them as they were spelt
    spellings : how an import found a few of the numbers spelt, such as "3 months" or "1.10"
    value_labels : pairs of a code and what it stands for, as SPSS, Stata and SAS keep them
    history : what was assumed when it was imported
    alias : its name by position, such as `X[0]` for a gene
    declared_unit : the unit that its array's attributes give
    """

    name: str
    origin: Origin
    position: int = 0
    labels: tuple[Category, ...] | None = None
    stray: tuple[int, str] | None = None
    advice: str = _CORRECT
    numerals: bool = False
    spellings: tuple[tuple[float, str], ...] = ()
    history: tuple[str, ...] = ()
    value_labels: tuple[tuple[Category, str], ...] = ()
    alias: str | None = None
    declared_unit: str = ""

    @property
    def n_rows(self) -> int:
        return self.origin.n_rows

    @property
    def categories(self) -> tuple[Category, ...] | None:
        """The categories, or None for numbers. Text is scanned the first time."""
        return self.distinct() if self.is_categorical() else None

    @property
    def is_text(self) -> bool:
        return self.origin.dtype.kind in TEXT_KINDS

    @property
    def is_time(self) -> bool:
        return self.origin.dtype.kind in TIME_KINDS

    @property
    def mark(self) -> str:
        """The decimal mark of numbers that are stored as text."""
        return reader.mark if self.is_text and (reader := self.tally.reader) else "."

    @property
    def unit(self) -> str:
        """The unit of its numbers, if an attribute or their spelling gives one."""
        reader = self.tally.reader if self.is_text and not self.tally.misfit else None
        return reader.unit if reader else self.declared_unit

    @property
    def misfit(self) -> tuple[int, str, str] | None:
        """The row and the value that keep a column of mostly digits from use, and what to do."""
        stray = self.stray or (self.tally.stray if self.is_text else None)
        return (stray[0], stray[1], (self.advice, *stray[2:])[-1]) if stray else None

    def is_categorical(self) -> bool:
        """Say whether the column holds categories by nature; numbers with a stray word don't."""
        if self.misfit:
            return False
        if not self.is_text:
            return self.labels is not None
        return self.tally.are_categories(self.name, self.numerals)

    def text_notes(self, as_numbers: bool) -> list[str]:
        """Say what was guessed in reading text or times as numbers, or else as categories."""
        if self.is_time:
            days = "days since 1970" if self.origin.dtype.kind == "M" else "days"
            return [f"Column {self.name!r} holds times, read as numbers of {days}."]
        if not self.is_text or self.stray:
            return []
        if as_numbers:
            remarks = self.tally.remarks_as_numbers(self.numerals)
        else:
            remarks = self.tally.remarks_as_categories(self.name)
        return [f"Column {self.name!r} {remark}" for remark in remarks]

    def require_numbers(self) -> None:
        """Raise unless every value is a number or missing."""
        word = self.misfit
        if not word and self.is_text and (other := self.tally.misfit):
            word = other[0], other[1], self.advice
        if word:
            raise InputError(
                f"Column {self.name!r} should hold numbers, but row {word[0]} holds "
                f"{word[1][:60]!r}; {word[2]}."
            )
        if self.labels is not None:
            raise InputError(f"Column {self.name!r} holds categories; give a column of numbers.")
        if not self.is_time:
            self._require_readable()

    def distinct(self) -> tuple[Category, ...]:
        """Return the categories that the column has when it is taken as categorical."""
        categories = self.labels
        if categories is None:
            # "3 months" is a category's name, but "1.50" is just 1.5.
            named = {value: text for value, text in self.spellings if not _is_decimal(text)}
            categories = in_order(named.get(value, value) for value in self.tally.distinct)  # type: ignore[arg-type]
        if len(categories) > MAX_CATEGORIES:
            raise InputError(
                f"Column {self.name!r} has more than {MAX_CATEGORIES:,} categories; "
                "leave it out or group its values."
            )
        return categories

    def shown(self, categories: tuple[Category, ...]) -> tuple[Category, ...]:
        """Call these categories by their value labels, with the code where two would be alike."""
        if not self.value_labels:
            return categories
        codes, labels = zip(*self.value_labels, strict=True)
        places = zip(categories, match(categories, codes), strict=True)
        names = [str(value) if place < 0 else labels[place] for value, place in places]
        times = Counter(names)
        pairs = zip(names, categories, strict=True)
        return tuple(name if times[name] == 1 else f"{name} ({value})" for name, value in pairs)

    def is_labelled(self) -> bool:
        """Say whether every value has a label; a measure may have one only for its top code."""
        codes = [code for code, _ in self.value_labels]
        return bool(codes) and bool((match(list(self.tally.distinct), codes) >= 0).all())

    @cached_property
    def tally(self) -> ValueTally:
        """Scan the stored values, a block at a time."""
        self._require_readable()
        origin, _ = self.origin.narrow([self.position])
        total = ValueTally()
        for start, stop in scan_ranges([origin]):
            part: Any = origin.part(start, stop)
            if origin.delayed:
                from dask.delayed import delayed

                total = delayed(partial(total.after, start=start))(part).compute()
            else:
                total = total.after(part(), start)
            # Only a column that may yet prove numeric is worth reading past the limit.
            if total.overflows and (not self.is_text or (total.misfit and not total.stray)):
                break
        return total

    def _require_readable(self) -> None:
        dtype = self.origin.dtype
        if dtype.kind == "c":
            raise InputError(
                f"Complex data not supported: give the real and imaginary parts of {self.name!r} "
                "as two columns."
            )
        if dtype.kind not in USABLE_KINDS:
            raise InputError(
                f"Column {self.name!r} holds {dtype} values; convert them to numbers or text."
            )


def array_columns(
    origin: Origin, names: Sequence[str], attributes: Mapping[str, Any]
) -> list[Column]:
    """List an array's columns, under `names` unless its attributes name them."""
    given = attributes.get(COLUMNS)
    if isinstance(given, list | tuple):
        if len(given) != origin.width:
            raise InputError(
                f"The {COLUMNS!r} attribute {str(given)[:60]} has {len(given)} names for "
                f"{origin.width} columns; correct it."
            )
        names = [str(name) for name in given]
    labels = None
    coded = origin.width == 1 and origin.dtype.kind in "iu"
    if coded and isinstance(listed := attributes.get(CATEGORIES), list | tuple):
        labels = as_labels(listed, names[0])
    stray, advice = None, _CORRECT
    if STRAY in attributes:
        row, word, *more = attributes[STRAY]
        stray = int(row), str(word)
        advice = str(more[0]) if more else _CORRECT
    numerals = bool(attributes.get(NUMERALS))
    spellings = tuple((float(value), str(text)) for value, text in attributes.get(SPELLINGS, ()))
    facts = labels, stray, advice, numerals, spellings, history_of(attributes)
    unit = str(attributes.get(UNITS, ""))
    return [
        Column(name, origin, j, *facts, _labelled(attributes, name), declared_unit=unit)
        for j, name in enumerate(names)
    ]


def _labelled(attributes: Mapping[str, Any], name: str) -> tuple[tuple[Category, str], ...]:
    try:
        return tuple((code, str(label)) for code, label in attributes[VALUE_LABELS][name])
    except (LookupError, TypeError, ValueError):  # another program may use the attribute its way
        return ()


def same_unit(one: str, other: str) -> bool:
    """Say whether two spellings, such as "m s**-1" and "m/s", are plainly one unit."""

    def plain(unit: str) -> str:
        unit = re.sub(r"/([a-zA-Z]+)\^?(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", unit)
        unit = re.sub(r"(?i)deg(rees?)?|[°_^*.\s]", "", unit)
        return _UNIT_NAMES.get(unit.lower().removesuffix("s"), unit)

    return plain(one) == plain(other)


def history_of(attributes: Mapping[str, Any]) -> tuple[str, ...]:
    notes = attributes.get(HISTORY, ())
    return tuple(map(str, notes)) if isinstance(notes, list | tuple) else (str(notes),)


def histories(columns: Iterable[Column]) -> tuple[str, ...]:
    """Return what was assumed when these columns were imported, each note once."""
    return tuple(dict.fromkeys(note for column in columns for note in column.history))


def by_origin(columns: Iterable[Column]) -> dict[Origin, list[Column]]:
    """Group columns by the array that holds them, in their order."""
    groups: dict[Origin, list[Column]] = {}
    for column in columns:
        groups.setdefault(column.origin, []).append(column)
    return groups


def require_values(columns: Sequence[Column]) -> None:
    """Name the columns that have no value at all. Each array is read until it shows values."""
    names = []
    for origin, empty in by_origin(columns).items():
        for start, stop in scan_ranges([origin]):
            rows = origin.read(start, stop)
            if not (empty := [c for c in empty if not _has_value(c, rows[:, c.position])]):
                break
        names += [column.name for column in empty]
    if names:
        them = "it" if len(names) == 1 else "them"
        raise InputError(f"{columns_hold(names)} only missing values; leave {them} out.")


def _has_value(column: Column, values: Array) -> bool:
    if column.is_text:
        return bool(column.tally.distinct)
    return bool((np.isfinite(values) if column.labels is None else values >= 0).any())


def as_labels(listed: Sequence[Any], name: str) -> tuple[Category, ...]:
    """Return declared categories as plain scalars, in their own order."""
    labels = tuple(str(v) if (plain := category(v)) is None else plain for v in listed)
    if len(set(labels)) < len(labels):
        raise InputError(f"Column {name!r} lists a category twice; list each once.")
    return labels
