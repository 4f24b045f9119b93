"""Turn text into numbers, by one rule for files, frames and stores."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typoclass.core.block import Array
from typoclass.parsing import number_patterns
from typoclass.parsing.missing_codes import equal_to
from typoclass.parsing.number_patterns import (
    DIGITS,
    GROUPING,
    MINUS,
    MISSING,
    NO_NUMBER,
    OTHER_MARK,
)

#: The row of a value, from 1, and the value; then what to do about it, if not just to correct it.
Misfit = tuple[int, str] | tuple[int, str, str]
#: Gives the row and the text of the value at a position.
Shown = Callable[[int], tuple[int, str]]
#: With more ways than this to write the signs and the unit, a column is words.
MAX_AFFIXES = 100
#: So many values mostly show what a column is, and spare a search of the rest.
HEAD = 200
#: With more endings than this, as 101 Agriculture and 102 Fishing have, figures are names.
MOST_UNITS = 12
# Digits of other scripts, full-width signs and raised powers of ten.
_RARE = "[\u0660-\u066c\u06f0-\u06f9\u0966-\u0e59\u1040-\u1049\uff01-\uff5e\u200e\u200f]|10[⁰-⁻¹²³]"
_PLAIN_SIGNS = str.maketrans("\u066a\u066b\u066c", "%.,", "\u200e\u200f")
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")


@dataclass(frozen=True)
class NumberStyle:
    """What is known of how a column's numbers are written, before it is read.

    Attributes
    ----------
    decimal : the mark that the user gave
    likely : the mark that the other columns show, for a column that could have either
    plain : whether 1.234 is a little over one when nothing shows the mark
    missing : further spellings of a missing value
    labels : whether the format declares the text to be categories, so that a word is no unit
    """

    decimal: str | None = None
    likely: str | None = None
    plain: bool = True
    missing: tuple[str, ...] = ()
    labels: bool = False

    def blanked(self, numbers: Array, mark: str | None = None) -> Array:
        """Make NaN of the numbers that the user has called missing, however they were spelt."""
        for code in _codes(self.missing, mark or self.decimal or self.likely or "."):
            numbers = np.where(equal_to(numbers, code), np.nan, numbers)
        return numbers

    def without_missing(self, texts: Any) -> Any:
        """Make null the trimmed strings that spell a missing value, or the same number as one."""
        texts = without(texts, self.missing)
        if not _codes(self.missing, "."):
            return texts
        pointed = pc.replace_substring(texts, ",", ".") if self.likely == "," else texts
        bare = pc.if_else(pc.match_substring_regex(pointed, number_patterns.BARE), pointed, "0")
        numbers = np.asarray(bare.cast(pa.float64()).to_numpy(zero_copy_only=False))
        is_code = pc.and_(np.isnan(self.blanked(numbers)), pc.equal(bare, pointed))
        return pc.if_else(is_code, None, texts)


@cache
def _codes(missing: tuple[str, ...], mark: str) -> list[float]:
    """Return the values of those spellings that are numbers, with this mark if they can have it."""
    parsed = (NumberParser(NumberStyle(likely=mark)).read(pa.array([word]), 0) for word in missing)
    pairs = zip(missing, parsed, strict=True)
    # One with a unit is matched by its spelling alone: "0 days" need not mean 0.
    bare = [one[0] for word, one in pairs if one is not None and re.search("[0-9][.,]?$", word)]
    return [float(code) for code in bare]


def may_contain(texts: Any, character: str) -> bool:
    """Say, at the speed of memory, whether an ASCII character may occur in these strings."""
    data = texts.buffers()[2]
    return data is not None and bool((np.frombuffer(data, np.uint8) == ord(character)).any())


def without(texts: Any, words: Iterable[str]) -> Any:
    """Return the strings with these made null."""
    return pc.if_else(pc.is_in(texts, pa.array(list(words), pa.string())), None, texts)


def are_gaps(texts: Any) -> Any:
    """Mark the trimmed strings that stand for a missing value in a column of numbers."""
    return pc.is_in(pc.ascii_lower(texts), pa.array(sorted(NO_NUMBER)))


def without_gaps(texts: Any, unusual: set[str]) -> Any:
    """Make null the strings that are gaps, and add their less usual spellings to a set."""
    absent = are_gaps(texts)
    unusual |= set(texts.filter(absent).unique().to_pylist()) - set(MISSING)
    return pc.if_else(absent, None, texts)


def remarks_on_gaps(unusual: set[str]) -> list[str]:
    return [f"has {listed(sorted(unusual))}, taken as missing."] if unusual else []


def listed(words: Sequence[str]) -> str:
    return " and ".join(repr(word[:40]) for word in words[:4])


def has_leading_zero(texts: Any) -> Any:
    return pc.and_(pc.starts_with(texts, "0"), pc.greater(pc.binary_length(texts), 1))


def cast_to_floats(texts: Any) -> Array | None:
    # A cast that fails is slow, so a few values go first.
    try:
        texts[:64].cast(pa.float64())
        return np.asarray(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def as_mask(answers: Any) -> Array:
    return np.asarray(answers.fill_null(False).to_numpy(zero_copy_only=False))


def strings(texts: Sequence[str]) -> Any:
    """Return Python's strings as Arrow's, which cannot hold half of a surrogate pair."""
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        return pa.array([text.encode(errors="replace").decode() for text in texts], pa.string())


def in_ascii(text: str) -> str:
    """Write digits, signs and powers of ten as ASCII does."""
    text = re.sub("(?<=10)[⁺⁻]?[⁰⁴-⁹¹²³]+", lambda m: "^" + m[0].translate(_LOWERED), text)
    text = re.sub("[\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
    return re.sub(r"(?![0-9])\d", lambda m: str(int(m[0])), text).translate(_PLAIN_SIGNS)


def _all_in_ascii(texts: Any) -> Any:
    if not pc.string_is_ascii(texts).false_count:
        return texts
    rare = pc.match_substring_regex(texts, _RARE).fill_null(False)
    plain = pa.array(map(in_ascii, texts.filter(rare).to_pylist()), pa.string())
    return pc.replace_with_mask(texts, rare, plain)


class SignAndUnit(NamedTuple):
    """What stands around a number's digits."""

    negative: bool
    unit: str

    @classmethod
    def of(cls, before: str, after: str, whole: bool) -> "SignAndUnit | None":
        """Return None if the signs clash, or if the letters make a code of the number."""
        around = f"{MINUS}+(){number_patterns.SPACES}"
        first, last = before.strip(around), after.strip(around)
        signs = re.sub(f"[{MINUS}]", "-", before.replace(first, "") + "0" + after.replace(last, ""))
        signs = "".join(signs.split())
        if signs not in ("0", "+0", "-0", "0-", "(0)"):
            return None
        if whole and re.match(number_patterns.CODE_ENDING, after):
            return None
        unit = " ".join(f"{first} {last}".split())
        # One year and two years have one unit, but a metre and a millisecond have not.
        unit = re.sub(r"(?<=[a-z]{2})s\.?$", "", unit.lower() if len(unit) > 3 else unit)
        return cls(signs not in ("0", "+0"), unit)


def is_symbol(unit: str) -> bool:
    """Say whether a unit is none, per cent or a currency's sign, which make no name of a number."""
    return bool(re.fullmatch(f"[{number_patterns.CURRENCY}%]?", unit))


class NumberParser:
    """Reads one column, and learns its decimal mark from the values that prove it.

    Attributes
    ----------
    mark : the decimal mark in use
    either : the row and the text of a value that the other mark would read differently
    misfit : the value that `read` last failed on
    stale : whether rows already read must be read again, because the mark has changed
    units : for each unit, the row and the text of its first value; "" stands for none
    negatives : a value that is negative by its brackets or by a sign at its end
    dash : a currency with a dash, which is 0
    odd_gaps : the less usual spellings that were taken as missing
    """

    def __init__(self, style: NumberStyle) -> None:
        self.style = style
        self.mark = style.decimal or style.likely or "."
        self.proven = style.decimal is not None
        self.either: tuple[int, str] | None = None
        self.misfit: Misfit | None = None
        self.stale = False
        self.units: dict[str, tuple[int, str]] = {}
        self.negatives = self.dash = ""
        self.odd_gaps: set[str] = set()

    @property
    def doubt(self) -> tuple[int, str] | None:
        """A value such as 1,234 that nothing settles."""
        if self.proven or self.style.likely or not self.either:
            return None
        return None if self.style.plain and "," not in self.either[1] else self.either

    @property
    def unit(self) -> str:
        return "" if self.flagged else max(self.units, default="")

    @property
    def flagged(self) -> str:
        """A value such as 45.3 p, if the letters differ from row to row and are all flags."""
        marks = {unit: text for unit, (_, text) in self.units.items() if unit}
        if len(self.units) < 2 or not marks.keys() <= number_patterns.FLAGS:
            return ""
        are_apart = all(text.endswith(f" {unit}") for unit, text in marks.items())
        are_units = marks.keys() <= number_patterns.UNIT_LIKE_FLAGS and {*self.units} != {"", "d"}
        return next(iter(marks.values())) if are_apart and not are_units else ""

    @property
    def remarks(self) -> list[str]:
        """The guesses that were made, in words that follow the column's name."""
        remarks = []
        if self.unit == "%":
            remarks.append("holds percentages, read as fractions: 50% is 0.5.")
        elif self.unit:
            remarks.append(
                f"holds values such as {self.units[self.unit][1][:40]!r}, read as numbers without "
                "their unit unless the column is the class or is named in `categorical`."
            )
        if self.flagged:
            remarks.append(
                f"holds values such as {self.flagged[:40]!r}, read as numbers without their flags; "
                "to leave out a flagged value, list it in `missing`."
            )
        if self.negatives:
            remarks.append(f"holds values such as {self.negatives[:40]!r}, read as negative.")
        if self.dash:
            remarks.append(
                f"has {self.dash[:40]!r}, read as 0; if it is a missing value, list it in "
                "`missing`."
            )
        return remarks + remarks_on_gaps(self.odd_gaps)

    def read(self, texts: Any, rows: int | Array) -> Array | None:
        """Return the numbers, or None if one value is not a number in the unit of the others.

        `rows` is the row of the first value, from 0, or of each.
        """

        def shown(i: int) -> tuple[int, str]:
            return 1 + (rows + i if isinstance(rows, int) else int(rows[i])), texts[i].as_py()

        if self.style.missing:
            texts = without(pc.utf8_trim_whitespace(texts), self.style.missing)
        if (numbers := self._read_bare(texts)) is None:
            texts = pc.utf8_trim_whitespace(texts)
            texts = without_gaps(texts, self.odd_gaps)
            numbers = self._read_bare(texts)
        if numbers is not None:
            affixes, which = [SignAndUnit(False, "")], None
        elif (cut := self._cut(texts, shown)) is not None:
            numbers, affixes, which = cut
        else:
            return None
        numbers = self.style.blanked(numbers, self.mark)
        for d, affix in enumerate(affixes):
            if affix.unit not in self.units:
                # Nothing, or a share of the whole, needs no unit.
                needs_unit = np.abs(numbers) > (0 if affix.unit else self._bare_up_to(affixes))
                if (needs_unit := needs_unit if which is None else needs_unit & (which == d)).any():
                    self.units[affix.unit] = shown(int(needs_unit.argmax()))
        return numbers if self._has_one_unit() else None

    def _bare_up_to(self, affixes: Sequence[SignAndUnit]) -> int:
        return int("%" in (*self.units, *(affix.unit for affix in affixes)))

    def _has_one_unit(self) -> bool:
        if self.flagged:
            return True
        is_money = is_symbol(self.unit) and self.unit != "%"
        firsts = sorted(first for unit, first in self.units.items() if unit or not is_money)
        if len(firsts) > 1:
            (row, text), later = firsts[:2]
            advice = f"row {row} holds {text[:40]!r}, so write them all in one unit"
            self.misfit = (*later, f"{advice}, or name the column in `categorical`")
        return len(firsts) < 2

    def _read_bare(self, texts: Any) -> Array | None:
        """Read bare numbers without a regular expression, if the first few teach all there is."""
        if may_contain(texts, OTHER_MARK[self.mark]):
            return None
        if shows_mark := not self.proven and may_contain(texts, self.mark):
            proof = f"^-?0[{self.mark}][0-9]+$|[{self.mark}]([0-9]{{1,2}}|[0-9]{{4,}})$"
            if not pc.match_substring_regex(texts[:HEAD], proof).true_count:
                return None
        numbers = cast_to_floats(
            texts if self.mark == "." else pc.replace_substring(texts, ",", ".")
        )
        self.proven |= shows_mark and numbers is not None
        return numbers

    def _cut(
        self, texts: Any, shown: Shown
    ) -> tuple[Array, list[SignAndUnit], Array | None] | None:
        """Return the numbers, their different signs and units, and each one's place among those."""
        head = self._with_zeros(_all_in_ascii(texts[:HEAD]))
        if (
            row := pc.index(pc.match_substring_regex(head, number_patterns.PARTS), False).as_py()
        ) >= 0:
            self.misfit = shown(row)
            return None
        bare = "|".join(f"^-?{pattern[1:]}" for pattern in DIGITS.values())
        if not pc.match_substring_regex(texts, bare).false_count:
            digits = self._with_points(pc.ascii_ltrim(texts, "-"), shown)
            if digits is None or (numbers := cast_to_floats(digits)) is None:
                return None
            negative = as_mask(pc.starts_with(texts, "-"))
            return np.where(negative, -numbers, numbers), [SignAndUnit(False, "")], None
        plain = self._with_zeros(_all_in_ascii(texts))
        fits = pc.match_substring_regex(plain, number_patterns.PARTS)
        if (row := pc.index(fits, False).as_py()) >= 0:
            self.misfit = shown(row)
            return None
        parts = pc.extract_regex(plain, number_patterns.PARTS)
        before, digits, power, after, infinite = parts.flatten()
        if (surroundings := self._affixes(before, digits, after, shown)) is None:
            return None
        affixes, which = surroundings
        if (digits := self._with_points(without(digits, [""]), shown)) is None:
            return None
        # The power of ten goes into the text, so that 7% is the very float that 0.07 is.
        powers = _signed(pc.if_else(pc.equal(power, ""), "0", power)).cast(pa.float64())
        powers = pc.subtract(powers, np.array([2 * (d.unit == "%") for d in affixes])[which])
        spelt = pc.binary_join_element_wise(digits, powers.cast(pa.int64()).cast(pa.string()), "e")
        numbers = cast_to_floats(pc.coalesce(spelt, _signed(infinite)))
        assert numbers is not None
        negative = np.array([affix.negative for affix in affixes])[which]
        return np.where(negative, -numbers, numbers), affixes, which

    def _with_zeros(self, texts: Any) -> Any:
        dashes = pc.match_substring_regex(texts, number_patterns.DASH_FOR_ZERO)
        if not dashes.true_count:
            return texts
        self.dash = self.dash or texts.filter(dashes)[0].as_py()
        return pc.if_else(dashes, "0", texts)

    def _affixes(
        self, before: Any, digits: Any, after: Any, shown: Shown
    ) -> tuple[list[SignAndUnit], Array] | None:
        whole = pc.if_else(pc.ascii_is_decimal(digits), "whole", "")
        keys = pc.binary_join_element_wise(before, after, whole, "\0").fill_null("\0\0")
        encoded = keys.dictionary_encode()
        which, affixes = encoded.indices.to_numpy(), []
        for d, key in enumerate(encoded.dictionary[:MAX_AFFIXES].to_pylist()):
            first, last, is_whole = key.split("\0")
            affix, example = SignAndUnit.of(first, last, bool(is_whole)), int((which == d).argmax())
            if (
                not affix
                or (self.style.labels and not is_symbol(affix.unit))
                or d + 1 == MAX_AFFIXES
            ):
                self.misfit = shown(example)
                return None
            if affix.negative and not re.search(f"[{MINUS}]", first):
                self.negatives = self.negatives or shown(example)[1]
            affixes.append(affix)
        return affixes, which

    def _with_points(self, digits: Any, shown: Shown) -> Any | None:
        """Return digits as Python writes them, after learning from them what the mark is."""
        fits = pc.match_substring_regex(digits, DIGITS[self.mark])
        if not self.proven:
            other = pc.match_substring_regex(digits, DIGITS[OTHER_MARK[self.mark]])
            if fits.false_count and not other.false_count:
                self.mark, self.stale = OTHER_MARK[self.mark], self.either is not None
                fits, other = other, fits
            self.proven = other.false_count > 0
            self._remember_mark(digits, shown)
        if (row := pc.index(fits, False).as_py()) >= 0:
            self.misfit = (*shown(row), "write all its numbers with one decimal mark")
            if self.style.decimal:
                self.misfit = (*shown(row), "correct that value, or check `decimal`")
            return None
        digits = pc.replace_substring_regex(digits, f"[{OTHER_MARK[self.mark]}{GROUPING}]", "")
        return pc.replace_substring(digits, ",", ".")

    def _remember_mark(self, digits: Any, shown: Shown) -> None:
        """Keep as `either` the first value with a comma or, failing that, one with a point."""
        if self.either and "," in self.either[1]:
            return
        for mark in ",.":
            if (row := pc.index(pc.match_substring(digits, mark), True).as_py()) >= 0:
                self.either = shown(row)
                return


def _signed(texts: Any) -> Any:
    return pc.replace_substring_regex(texts, f"[{MINUS}]", "-")


def classify(texts: Any) -> tuple[Array, Array, Array]:
    """Mark among trimmed strings the numerals, the other figures such as <5, and the words."""
    texts = _all_in_ascii(pc.if_else(are_gaps(texts), None, texts))
    if not pc.match_substring_regex(texts, number_patterns.LEADING_DIGIT).true_count:
        return np.zeros(len(texts), bool), np.zeros(len(texts), bool), as_mask(texts.is_valid())
    numerals = as_mask(pc.match_substring_regex(texts, number_patterns.ANY_NUMERAL))
    figures = as_mask(pc.match_substring_regex(texts, number_patterns.FIGURE)) & ~numerals
    present = as_mask(texts.is_valid())
    if figures.any():
        figures &= ~as_mask(pc.match_substring_regex(texts, number_patterns.ZIP_PLUS_FOUR))
        named, n_endings = _endings(texts, number_patterns.ENDING)
        figures &= ~named | (n_endings <= MOST_UNITS)
    if (present & ~numerals & ~figures).any():
        touching, n_endings = _endings(texts, number_patterns.TOUCHING)
        figures |= touching & ~numerals & (n_endings == 1)
    return numerals, figures, present & ~numerals & ~figures


def _endings(texts: Any, pattern: str) -> tuple[Array, int]:
    """Mark the strings that end so, and count the different endings of the first of them."""
    matches = as_mask(pc.match_substring_regex(texts, pattern))
    if not matches.any():
        return matches, 0
    return matches, len(pc.extract_regex(texts.filter(matches)[:1000], pattern).field(0).unique())
