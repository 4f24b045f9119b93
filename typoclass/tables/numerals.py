"""Turn text into numbers, as spreadsheets of any country write them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from json import dumps, loads
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typoclass.core.block import Array
from typoclass.tables.dialect import ReadOptions

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#NA", "<NA>", "\\N")
# Among words each of these may be a category, so it is missing only among numbers.
_NO_NUMBER = frozenset(
    [word.lower() for word in MISSING]
    + ["none", "nil", "missing", "n.a.", "-nan", ".", "..", "-", "--", "–", "—", "?"]
    + ["#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?", "#nv"]
)
_OTHER = {".": ",", ",": "."}
_GAPS = " \u00a0\u202f\u2009'’"
_UNITS = "$€£¥₹%"
_UNIT = f"[ \u00a0\u202f]?[{_UNITS}][ \u00a0]?"


def _pattern(mark: str) -> str:
    """Return the numbers with this decimal mark, in the syntax that Python and Arrow share."""
    # Groups of two come first in Indian lakhs and crores.
    grouped = f"[1-9][0-9]{{0,2}}([{_OTHER[mark]}{_GAPS}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    digits = f"(([0-9]+|{grouped}{lakhs})([{mark}][0-9]*)?|[{mark}][0-9]+)(e[-+−]?[0-9]+)?"
    amount = f"({_UNIT}[-−]?{digits}|{digits}({_UNIT})?)"
    return rf"(?i)^([-+−]?({amount}|inf|infinity)|\({amount}\))$"


PATTERNS = {mark: _pattern(mark) for mark in _OTHER}
_MATCHERS = {mark: re.compile(pattern).match for mark, pattern in PATTERNS.items()}


def marks_of(text: str) -> list[str]:
    """Return the decimal marks under which this trimmed text is a number."""
    return [mark for mark, match in _MATCHERS.items() if match(text)]


def is_gap(text: str) -> bool:
    """Say whether this trimmed text stands for a missing value in a column of numbers."""
    return text.lower() in _NO_NUMBER


@dataclass(frozen=True)
class Notation:
    """How one file writes numbers.

    Attributes
    ----------
    decimal : the mark that the user gave
    likely : the mark that the file's columns show, for a column that could have either
    plain : whether 1.234 is a little over one when nothing shows the mark
    missing : further spellings of a missing value
    file : tells files apart, since each may have its own mark
    """

    decimal: str | None = None
    likely: str | None = None
    plain: bool = True
    missing: tuple[str, ...] = ()
    file: str = ""

    @classmethod
    def given(cls, options: ReadOptions) -> "Notation":
        return cls(options.decimal or _OTHER.get(options.thousands or ""), missing=options.missing)


def shown_marks(columns: Iterable[Sequence[str]]) -> set[str]:
    """Return the decimal marks that columns of numbers prove, as 0.5 does and 1.500 does not."""
    shown = set()
    for column in columns:
        readings = [marks_of(text) for cell in column if not is_gap(text := cell.strip())]
        if 10 * readings.count([]) <= len(readings):
            shown |= {marks[0] for marks in readings if len(marks) == 1}
    return shown


class Written(pa.ExtensionType):  # type: ignore[misc]
    """The Arrow type of text that carries its file's notation."""

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        super().__init__(pa.string(), "typoclass.written")

    def __arrow_ext_serialize__(self) -> bytes:
        return dumps(astuple(self.notation)).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: Any, serialized: bytes) -> "Written":
        decimal, likely, plain, missing, file = loads(serialized)
        return cls(Notation(decimal, likely, plain, tuple(missing), file))


def holds(texts: Any, character: str) -> bool:
    """Say, at the speed of memory, whether an ASCII character may occur in these strings."""
    data = texts.buffers()[2]
    return data is not None and bool((np.frombuffer(data, np.uint8) == ord(character)).any())


def without(texts: Any, spellings: Iterable[str]) -> Any:
    """Return the strings with these spellings made null."""
    return pc.if_else(pc.is_in(texts, pa.array(list(spellings), pa.string())), None, texts)


def gaps(texts: Any) -> Any:
    """Apply `is_gap` to trimmed strings."""
    return pc.is_in(pc.ascii_lower(texts), pa.array(sorted(_NO_NUMBER)))


def floats(texts: Any) -> Array | None:
    # A cast that fails is slow, so a few values go first.
    try:
        texts[:64].cast(pa.float64())
        return np.asarray(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


class Numerals:
    """Reads one column of one file, and learns its decimal mark from the values that prove it.

    Attributes
    ----------
    mark : the decimal mark in use
    either : the row and the text of a value that the other mark would read differently
    misfit : the row and the text of the value that `read` last failed on
    stale : whether rows already read must be read again, because the mark has changed
    unit : the currency or per cent sign that the values carry
    odd_gaps : the less usual spellings that were taken as missing
    """

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        self.mark = notation.decimal or notation.likely or "."
        self.proven = notation.decimal is not None
        self.either: tuple[int, str] | None = None
        self.misfit: tuple[int, str] | None = None
        self.stale = False
        self.unit = ""
        self.odd_gaps: set[str] = set()

    @property
    def doubt(self) -> tuple[int, str] | None:
        """A value such as 1,234 that nothing in the file settles."""
        if self.proven or self.notation.likely or not self.either:
            return None
        return None if self.notation.plain and "," not in self.either[1] else self.either

    def read(self, texts: Any, start: int) -> Array | None:
        """Return the numbers in rows from `start`, or None if one value is not a number."""
        if self.notation.missing:
            texts = without(pc.utf8_trim_whitespace(texts), self.notation.missing)
        if (numbers := self._quickly(texts)) is not None:
            return numbers
        texts = pc.utf8_trim_whitespace(texts)
        absent = gaps(texts)
        self.odd_gaps |= set(texts.filter(absent).unique().to_pylist()) - set(MISSING)
        texts = pc.if_else(absent, None, texts)
        if (numbers := self._quickly(texts)) is not None:
            return numbers
        fits = pc.match_substring_regex(texts, PATTERNS[self.mark])
        if not self.proven:
            other = pc.match_substring_regex(texts, PATTERNS[_OTHER[self.mark]])
            if fits.false_count and not other.false_count:
                self.mark, self.stale = _OTHER[self.mark], self.either is not None
                fits, other = other, fits
            self.proven = other.false_count > 0
            self._remember_mark(texts, start)
        if not fits.false_count:
            units = pc.struct_field(pc.extract_regex(texts, f"(?P<unit>[{_UNITS}])"), "unit")
            self.unit = self.unit or next(iter(units.drop_null()[:1].to_pylist()), "")
            fits = pc.equal(units, self.unit)
        if (row := pc.index(fits, False).as_py()) >= 0:
            self.misfit = (start + row + 1, texts[row].as_py())
            return None
        return floats(self._plain(texts))

    def _remember_mark(self, texts: Any, start: int) -> None:
        """Keep as `either` the first value with a comma or, failing that, one with a point."""
        if self.either and "," in self.either[1]:
            return
        for mark in ",.":
            if (row := pc.index(pc.match_substring(texts, mark), True).as_py()) >= 0:
                self.either = (start + row + 1, texts[row].as_py())
                return

    def _quickly(self, texts: Any) -> Array | None:
        """Read bare numbers without a regular expression, if they can teach nothing."""
        if (not self.proven and holds(texts, self.mark)) or holds(texts, _OTHER[self.mark]):
            return None
        return floats(texts if self.mark == "." else pc.replace_substring(texts, ",", "."))

    def _plain(self, texts: Any) -> Any:
        texts = pc.replace_substring_regex(texts, "[−(]", "-")
        texts = pc.replace_substring_regex(texts, f"[{_OTHER[self.mark]}{_GAPS}$€£¥₹)]", "")
        texts = pc.replace_substring(texts, ",", ".")
        return pc.replace_substring(texts, "%", "e-2") if self.unit == "%" else texts
