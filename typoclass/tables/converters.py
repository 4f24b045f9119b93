"""The forms that an imported column can take: numbers, digits, category codes and strings."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from typoclass.core.block import Array
from typoclass.data.column import CATEGORIES, SPELLINGS, STRAY, UNITS, Column
from typoclass.parsing.categories import MAX_CATEGORIES, NUMERALS
from typoclass.parsing.column_type import ValueTally
from typoclass.parsing.number_patterns import MISSING
from typoclass.parsing.numerals import (
    Misfit,
    NumberParser,
    has_leading_zero,
    is_symbol,
    listed,
    remarks_on_gaps,
    without,
    without_gaps,
)
from typoclass.storage import stores
from typoclass.tables.notation import Notation

# From here on, float64 skips whole numbers.
EXACT = 2**53
#: A column of numbers with at most so many values may be codes, whose spellings count.
MOST_SPELLINGS = 300
_PADDED = r"^ *0[0-9]+\.[0-9]"
_CHOICES = re.compile(r"[1-9][0-9]?(,[1-9][0-9]?)?")
_DOTTED = re.compile(r"[0-9]+\.[0-9]*[1-9]0+")


class Converter(Protocol):
    dtype: Any
    missing: Any

    def convert(self, values: Any, notation: Notation, start: int) -> "Array | Converter":
        """Return what to store for these rows, or the form in which to start the column again."""
        ...

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        """Complete the array, and return remarks that each follow the column's name."""
        ...


class NumberConverter:
    """Floats, in single precision for as long as the values come in it."""

    missing: Any = np.nan

    def __init__(self, dtype: Any = np.float32) -> None:
        self.dtype = dtype
        self.files: dict[Notation, NumberParser] = {}
        self.whole = self.may_be_codes = True
        self.spellings: dict[str, float] | None = {}
        self.most_spellings = MOST_SPELLINGS
        self.padded: str | None = None

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        if self.dtype == np.float32 and values.type not in (pa.float32(), pa.null()):
            return NumberConverter(np.float64)
        if values.type == pa.string():
            numerals = self._numerals(notation)
            if (numbers := numerals.read(values, start)) is None:
                return CategoryConverter(numerals.misfit)
            if numerals.stale:
                numerals.stale = False
                self.spellings = {}
                return self  # the same form, but from the first row
        else:
            cast = values.cast(pa.from_numpy_dtype(self.dtype), safe=False)
            numbers = notation.blanked(np.asarray(cast.to_numpy(zero_copy_only=False)))
        self.whole = self.whole and _all_whole(numbers)
        if self.whole and _loses_digits(values, numbers):
            return DigitConverter()
        if values.type == pa.string() and (numerals.unit or not self.whole):
            self._keep_spellings(values, numbers)
            if not self.padded and (self.spellings or not start):  # measures soon have too many
                self.padded = _first_padded(values[: 2 * MOST_SPELLINGS])
            if self._has_twins():
                return DigitConverter(dotted=True)
        return numbers

    def _numerals(self, notation: Notation) -> NumberParser:
        """Each file has its own decimal mark, but all must have one unit."""
        if notation not in self.files:
            self.files[notation] = NumberParser(notation)
            self.files[notation].units = next(iter(self.files.values())).units
        return self.files[notation]

    def _keep_spellings(self, texts: Any, numbers: Array) -> None:
        if self.spellings is None:
            return
        head = texts[: 2 * MOST_SPELLINGS].unique()
        distinct = head if len(head) > self.most_spellings else texts.unique()
        if len(distinct) > self.most_spellings - len(self.spellings) and self._may_have_twins(head):
            self.most_spellings, distinct = MAX_CATEGORIES, texts.unique()
        if len(distinct) <= self.most_spellings:
            spelt = _stripped(distinct)
            if not self.spellings.keys() >= {*spelt}:
                values = numbers[pc.index_in(distinct, texts).to_numpy()].tolist()
                self.spellings = dict(zip(spelt, values, strict=True)) | self.spellings
            if len(self.spellings) <= self.most_spellings:
                return
        self.spellings = None

    def _may_have_twins(self, head: Any) -> bool:
        """Measures keep all their final zeros or none, so 1.10 beside 2.3 hints at codes."""
        if self.most_spellings == MAX_CATEGORIES or not self.may_be_codes:
            return False
        spelt = [text for text in (*(self.spellings or ()), *_stripped(head)) if "." in text]
        widths = {len(text.partition(".")[2]) for text in spelt}
        return len(widths) > 1 and any(map(_DOTTED.fullmatch, spelt)) and _are_dotted(spelt)

    def _has_twins(self) -> bool:
        """Say whether plain numbers include such a pair as 1.1 and 1.10."""
        spelt = [text for text, value in (self.spellings or {}).items() if value == value]
        twins = {text.rstrip("0") for text in spelt if _DOTTED.fullmatch(text)}
        plain = all(parser.mark == "." and not parser.doubt for parser in self.files.values())
        return self.may_be_codes and plain and not twins.isdisjoint(spelt) and _are_dotted(spelt)

    def _choices(self) -> list[str]:
        """Return the values such as 1,3 if all could be a survey's options, ticked in order."""
        spelt = [text for text, value in (self.spellings or {}).items() if value == value]
        if not all(map(_CHOICES.fullmatch, spelt)):
            return []
        pairs = {text: [*map(int, text.split(","))] for text in spelt if "," in text}
        return sorted(pairs) if all(first < second for first, second in pairs.values()) else []

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        remarks, choices = [], self._choices()
        if choices and not any(notation.decimal for notation in self.files):
            remarks.append(
                f"holds values such as {choices[0]!r}, read with a decimal comma; if they list "
                "several answers, name the column in `categorical`."
            )
        if self.padded:
            remarks.append(
                f"holds values such as {self.padded!r}, with leading zeros, read as numbers; if "
                "they are codes, name the column in `categorical`."
            )
        for parser in self.files.values():
            if parser.doubt:
                advice = (
                    "its comma or point could be a decimal mark or a thousands separator, so "
                    "give `decimal`"
                )
                array.attrs[STRAY] = [*parser.doubt, advice]
                remarks.append(
                    f"holds {parser.doubt[1]!r} in row {parser.doubt[0]}; {advice} to use it."
                )
            elif (
                parser.either
                and not parser.proven
                and (parser.mark == "," or "," in parser.either[1])
            ):
                remarks.append(
                    f"holds {parser.either[1]!r}, read with {parser.mark!r} as the decimal mark, "
                    "as in the other columns; if that is wrong, give `decimal`."
                )
            remarks += parser.remarks
        if unit := max((each.unit for each in self.files.values()), default=""):
            array.attrs[UNITS] = unit
        named = any(not is_symbol(parser.unit) for parser in self.files.values())
        spelt = {
            value: text
            for text, value in (self.spellings or {}).items()
            if np.isfinite(value) and (named or text in choices or _DOTTED.fullmatch(text))
        }
        if spelt:
            array.attrs[SPELLINGS] = sorted(spelt.items())
        return remarks


def _first_padded(texts: Any) -> str | None:
    padded = texts.filter(pc.match_substring_regex(texts, _PADDED))
    return str(padded[0]).strip() if len(padded) else None


def _stripped(texts: Any) -> list[str]:
    return [(text or "").strip() for text in texts.to_pylist()]


def _are_dotted(texts: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", text) for text in texts)


def _all_whole(numbers: Array) -> bool:
    return bool(((np.trunc(numbers) == numbers) | np.isnan(numbers)).all())


def _loses_digits(values: Any, numbers: Array) -> bool:
    """Say whether these whole numbers hold an identifier that a float would change."""
    large = bool((np.abs(numbers) >= EXACT).any())
    if values.type != pa.string():
        return large and pa.types.is_integer(values.type)
    texts = pc.ascii_trim_whitespace(values)
    suspects = texts if large else texts.filter(has_leading_zero(texts))
    return bool(pc.match_substring_regex(suspects, "^(0[0-9]+|[0-9]{16,})$").true_count)


def _texts(values: Any, notation: Notation) -> Any:
    unpadded = pc.utf8_rtrim(values.cast(pa.string()), "\0")  # as fixed-width exports pad text
    return notation.without_missing(without(pc.utf8_trim_whitespace(unpadded), [""]))


def _stored(texts: Any) -> Array:
    return np.asarray(texts.fill_null("").to_numpy(zero_copy_only=False))


class DigitConverter:
    """Numbers kept as they are spelt: whole ones such as 007, or `dotted` ones such as 1.10."""

    dtype: Any = str
    missing: Any = ""

    def __init__(self, dotted: bool = False) -> None:
        self.pattern = r"^[0-9]+(\.[0-9]+)?$" if dotted else "^-?[0-9]+$"
        self.odd_gaps: set[str] = set()

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        texts = without_gaps(_texts(values, notation), self.odd_gaps)
        if pc.match_substring_regex(texts, self.pattern).false_count:
            numbers = NumberConverter(np.float64)
            numbers.whole = numbers.may_be_codes = False
            return numbers
        return _stored(texts)

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        array.attrs[NUMERALS] = True
        return remarks_on_gaps(self.odd_gaps)


class StringConverter:
    """Text as it is. `misfit` is the row and the value that kept it from being numbers."""

    dtype: Any = str
    missing: Any = ""

    def __init__(self, misfit: Misfit | None) -> None:
        self.misfit = misfit
        self.tally = ValueTally(misfit=misfit)

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        texts = without(_texts(values, notation), MISSING)
        self.count(texts.dictionary_encode(), notation)
        return _stored(texts)

    def count(self, encoded: Any, notation: Notation) -> None:
        counts = np.bincount(encoded.indices.drop_null().to_numpy(), None, len(encoded.dictionary))
        self.tally.count(encoded.dictionary, counts)
        if notation.labels:
            self.tally.words, self.tally.figures = self.tally.words + self.tally.figures, 0

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        if self.tally.stray:
            array.attrs[STRAY] = list(self.tally.stray)
        return self.tally.remarks


class CategoryConverter(StringConverter):
    """Positions among the distinct words, while there are few enough of those."""

    dtype = np.int16
    missing = -1

    def __init__(self, misfit: Misfit | None) -> None:
        super().__init__(misfit)
        self.codes: dict[str, int] = {}
        self.spellings: dict[str, str] = {}  # from each word as written to its category

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        encoded = values.cast(pa.string()).dictionary_encode()
        if len(encoded.dictionary) > 2 * MAX_CATEGORIES:
            return StringConverter(self.misfit)
        trimmed = _texts(encoded.dictionary, notation)
        batch_codes = []
        for spelt, word in zip(encoded.dictionary.to_pylist(), trimmed.to_pylist(), strict=True):
            # An accent is the same whether it is stored with its letter or after it.
            word = word and unicodedata.normalize("NFC", word)
            batch_codes.append(-1 if word is None else self.codes.setdefault(word, len(self.codes)))
            if word is not None and len(self.spellings) <= 2 * MAX_CATEGORIES:
                self.spellings[spelt] = word
        if len(self.codes) > MAX_CATEGORIES:
            return StringConverter(self.misfit)
        self.count(pa.DictionaryArray.from_arrays(encoded.indices, trimmed), notation)
        return np.asarray(
            np.array([*batch_codes, -1], np.int16)[encoded.indices.fill_null(-1).to_numpy()]
        )

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        kept = [word for word in self.codes if word not in MISSING]
        self.tally.distinct = {*kept}
        remarks = super().finish(array)
        if "NA" in self.codes and len(kept) > 1 and all(re.fullmatch("[A-Z]{2}", w) for w in kept):
            kept.append("NA")
            remarks.append(
                "has 'NA' among two-letter codes; if it means missing, give `missing=\"NA\"`."
            )
        # Sorted, the categories don't depend on the order of the rows.
        rank = {word: code for code, word in enumerate(sorted(kept))}
        recode = np.array([*(rank.get(word, -1) for word in self.codes), -1], np.int16)
        for start in range(0, array.shape[0], array.chunks[0]):
            rows = slice(start, start + array.chunks[0])
            array[rows] = recode[stores.read(array, rows)]
        array.attrs[CATEGORIES] = list(rank)

        if same := _first_group({s: word for s, word in self.spellings.items() if word in rank}):
            remarks.append(f"has {listed(same)}, taken as one category.")
        if alike := _first_group({word: _folded(word) for word in rank}):
            remarks.append(
                f"has categories that differ only by case, spaces or a full stop, such as "
                f"{listed(alike)}; they are kept apart."
            )
        if odd := [word for word in rank if word in ("?", ".", "-")]:
            remarks.append(f"has the category {odd[0]!r}; if it means missing, give `missing`.")
        return remarks


class CopyConverter:
    """A column of a Zarr store whose attributes say more than its values would."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.dtype: Any = np.float64 if column.labels is None else np.int32
        self.missing: Any = np.nan if column.labels is None else -1

    @staticmethod
    def suits(column: Column) -> bool:
        return not column.is_text and bool(
            column.labels is not None or column.stray or column.spellings
        )

    def convert(self, values: Any, notation: Notation, start: int) -> Array | Converter:
        return np.asarray(values.to_numpy(), self.dtype)

    def finish(self, array: "zarr.Array[Any]") -> list[str]:
        if self.column.labels is not None:
            array.attrs[CATEGORIES] = list(self.column.labels)
        if self.column.stray:
            array.attrs[STRAY] = [*self.column.stray, self.column.advice]
        if self.column.spellings:
            array.attrs[SPELLINGS] = list(self.column.spellings)
        return []


def _folded(word: str) -> str:
    return "".join(unicodedata.normalize("NFKC", word).casefold().split()).rstrip(".")


def _first_group(keys: dict[str, str]) -> list[str]:
    """Return the first words that share a key."""
    groups = defaultdict(list)
    for word, key in keys.items():
        groups[key].append(word)
    return next((group for group in groups.values() if len(group) > 1), [])
