"""What a user can say about a table file, where detection would have to guess."""

import codecs
from collections.abc import Iterable
from dataclasses import dataclass

from typoclass.errors import InputError

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table file. Whatever is None is detected.

    Attributes
    ----------
    encoding : a name that Python knows, such as "cp1250"
    separator : one character, or "tab", "space", "comma", "semicolon" or "pipe"
    decimal : "." or ","
    thousands : ",", ".", "'" or "space"
    skip_rows : the lines above the header, or above the data if there is no header
    header : whether the first row names the columns
    missing : spellings of a missing value, besides the usual ones
    sheet : the sheet of a workbook
    widths : those of the columns of fixed-width text, as numbers or as a comma list
    header_rows : how many rows the header takes, with any of units or questions below the names
    totals : "keep" to read rows of totals as data, or "drop" to leave out the doubtful ones too
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    widths: tuple[int, ...] | None = None
    header_rows: int | None = None
    totals: str | None = None

    def __post_init__(self) -> None:
        for name in ("separator", "decimal", "thousands"):
            given = getattr(self, name)
            object.__setattr__(self, name, _NAMED.get(given, given))
        spellings = [self.missing] if isinstance(self.missing, str) else self.missing
        object.__setattr__(self, "missing", tuple(str(word).strip() for word in spellings))
        if self.widths is not None:
            object.__setattr__(self, "widths", _widths(self.widths))
            if self.separator is not None:
                raise InputError("Text has either `widths` or a `separator`; give one.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.encoding!r} is not an encoding; give `encoding` a name such as "
                    "utf-8, cp1252 or cp1250."
                ) from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
        if (mark := self.separator) is not None and (len(mark) != 1 or mark in '"\r\n\0'):
            raise InputError(f"`separator` is {mark!r}; give one character, 'tab' or 'space'.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is {self.decimal!r}; give '.' or ','.")
        if self.thousands not in (None, ",", ".", "'", " "):
            raise InputError(f"`thousands` is {self.thousands!r}; give one of , . ' or 'space'.")
        if self.decimal and self.decimal == self.thousands:
            raise InputError(f"`decimal` and `thousands` are both {self.decimal!r}; change one.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"`skip_rows` is {self.skip_rows}; give 0 or more.")
        if self.header_rows is not None and self.header_rows < 1:
            raise InputError(f"`header_rows` is {self.header_rows}; give 1 or more.")
        if self.header_rows and self.header is False:
            raise InputError("`header_rows` contradicts `header=False`; drop one.")
        if self.totals not in (None, "keep", "drop"):
            raise InputError(f"`totals` is {self.totals!r}; give 'keep' or 'drop'.")


def _widths(given: str | Iterable[int]) -> tuple[int, ...]:
    words = given.split(",") if isinstance(given, str) else map(str, given)
    widths = tuple(int(word) if word.strip().isdecimal() else 0 for word in words)
    if not widths or not all(widths):
        raise InputError(f"`widths` is {given!r}; give whole numbers above 0, such as 8,5,5.")
    return widths
