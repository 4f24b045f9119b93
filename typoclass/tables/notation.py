"""How a file writes its numbers, as far as its first rows and the user's options tell."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cache
from json import dumps, loads
from typing import Any

import pyarrow as pa

from typoclass.parsing.number_patterns import MEASURE, NO_NUMBER, NUMERAL, OTHER_MARK
from typoclass.parsing.numerals import NumberStyle, in_ascii
from typoclass.tables.dialect import ReadOptions

_compiled = cache(re.compile)


def decimal_marks(text: str, units: bool = False) -> list[str]:
    """Return the decimal marks under which this trimmed text is a number, with `units` in any."""
    if len(text) > 100:
        return []
    text = text if text.isascii() else in_ascii(text)
    patterns = MEASURE if units else NUMERAL
    return [mark for mark, pattern in patterns.items() if _compiled(pattern).match(text)]


def is_gap(text: str) -> bool:
    """Say whether this trimmed text stands for a missing value in a column of numbers."""
    return text.lower() in NO_NUMBER


@dataclass(frozen=True)
class Notation(NumberStyle):
    """How one file writes numbers. `file` tells files apart, since each may have its own mark."""

    file: str = ""

    @classmethod
    def given(cls, options: ReadOptions) -> "Notation":
        mark = options.decimal or OTHER_MARK.get(options.thousands or "")
        return cls(mark, missing=options.missing)


def shown_marks(columns: Iterable[Sequence[str]]) -> set[str]:
    """Return the decimal marks that columns of numbers prove, as 0.5 does and 1.500 does not."""
    shown = set()
    for column in columns:
        texts = [text for cell in column if not is_gap(text := cell.strip())]
        readings = [decimal_marks(text, units=True) for text in texts]
        if 10 * readings.count([]) <= len(readings):
            shown |= {marks[0] for marks in readings if len(marks) == 1}
    return shown


class NotatedText(pa.ExtensionType):  # type: ignore[misc]
    """The Arrow type of text that carries its file's notation."""

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        super().__init__(pa.string(), "typoclass.written")

    def __arrow_ext_serialize__(self) -> bytes:
        return dumps(astuple(self.notation)).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: Any, serialized: bytes) -> "NotatedText":
        decimal, likely, plain, missing, *more = loads(serialized)
        return cls(Notation(decimal, likely, plain, tuple(missing), *more))


def notation_of(values: Any, default: Notation) -> Notation:
    """Return the notation that an Arrow array carries, if it does."""
    return values.type.notation if isinstance(values.type, NotatedText) else default
