"""Judge whether a column holds numbers, categories, or numbers with a stray word.

An import and a scan of an array both count their values here, so they reach the same verdict.
"""

import re
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.parsing.categories import MAX_CATEGORIES, factorize, is_numeral

if TYPE_CHECKING:  # Arrow is loaded only if there is text
    from typoclass.parsing.numerals import Misfit, NumberParser

#: Figures such as 18-24 and 65+ are bands if they have at most so many values, each so many times.
BANDS = (4, 1), (12, 2), (30, 5)
#: Whole numbers with leading zeros may be postal codes from this length on.
CODE_LENGTH = 5
_NAMES_CODES = re.compile(r"(?i)(.*[ _.])?(zip|zcta|fips|plz|post(al)?[ _]?code|zip[ _]?code)5?")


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
        positions, distinct = factorize(values.reshape(-1))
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
        from typoclass.parsing.numerals import classify

        numerals, figures, words = (int(counts[which].sum()) for which in classify(texts))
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
            advice = (
                "its comma or point could be a decimal mark or a thousands separator, so convert "
                "the column to numbers"
            )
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
        others = [str(v) for v in self.distinct if isinstance(v, str) and not is_numeral(v)]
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

    def are_postal_codes(self, name: str) -> bool:
        """Say whether digits recur as postal codes do, or stand under such a column name."""
        if self._recur(MAX_CATEGORIES, 2) and self.code_length >= CODE_LENGTH:
            return True
        return not self.numbers and bool(_NAMES_CODES.fullmatch(name))

    def are_categories(self, name: str, known_numerals: bool) -> bool:
        """Judge text with no `stray` value. An import may have found it to be numerals."""
        only_gaps = self.distinct and not (self.n_present or known_numerals)
        return bool(self.misfit or only_gaps) or self.are_postal_codes(name)

    def _recur(self, most: int, times: int) -> bool:
        return 0 < len(self.distinct) <= min(most, self.n_present / times)

    @property
    def remarks(self) -> list[str]:
        """The guess that figures are categories, in words that follow the column's name."""
        if not (self.are_bands and self.misfit):
            return []
        return [
            f"has {len(self.distinct)} values such as {self.misfit[1][:40]!r}, read as "
            "categories; if they are measurements, write each as one number."
        ]

    def remarks_as_categories(self, name: str) -> list[str]:
        if not self.misfit and self.numerals and self.are_postal_codes(name):
            return ["holds digits that look like postal codes, read as categories."]
        return self.remarks

    def remarks_as_numbers(self, known_numerals: bool) -> list[str]:
        if not self.reader or (known_numerals and self.code_length < CODE_LENGTH):
            return []
        if self.reader.unit:
            return self.reader.remarks
        comma = " with a decimal comma" if self.reader.mark == "," else ""
        spelt = "digits with leading zeros" if self.code_length else "text"
        return [
            f"holds {spelt}, read as numbers{comma}; if they are codes, name the column in "
            "`categorical`.",
            *self.reader.remarks,
        ]
