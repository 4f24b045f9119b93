"""Find the separator and the notation of a text table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from typoclass.tables.dialect import ReadOptions
from typoclass.tables.readers.decoding import MAX_LINE
from typoclass.tables.readers.numerals import Notation, is_gap, marks_of, shown_marks

# In the order that settles a tie: the later ones are the more common inside a value.
_SEPARATORS = "\t;|, "
_TABS = re.compile(r'("[^"]*")|\t')


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    """Give the fields of each row. A space as separator stands for any run of spaces and tabs."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if separator == " ":
        lines = (_without_tabs(line).strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _without_tabs(line: str) -> str:
    return _TABS.sub(lambda found: found[1] or " ", line) if "\t" in line else line


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator that cuts the most rows alike, and into the most numbers."""
    lines = [line for line in lines if not re.match("# (?!of )", line)] or lines
    # One name above 1,5 and 2,5 is one column.
    one_name = len(lines) > 1 and not re.search(r"[,;|\t]", lines[0]) and "," in lines[1]
    if one_name and all(marks_of(text := line.strip()) or is_gap(text) for line in lines[1:]):
        return ";"
    alike: dict[str, list[list[str]]] = {}
    for separator in _SEPARATORS:
        rows = [row for row in split(lines, separator) if any(row)]
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if lengths and 2 * lengths.total() >= len(rows):
            usual = max(lengths, key=lambda length: (lengths[length], length))
            alike[separator] = [row for row in rows if len(row) == usual]
    if not alike:
        return ","

    def merit(separator: str) -> tuple[bool, bool, float, int]:
        rows = alike[separator]
        cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
        cells = [cell for cell in cells if not is_gap(cell)]
        words = [cell for cell in cells if not marks_of(cell)]
        # Cut at the wrong character, every row keeps the right one inside a word.
        rivals = [other for other in alike if other not in (separator, " ")]
        rivals = [other for other in rivals if len(alike[other]) >= len(rows)]
        kept = sum(any(other in word for other in rivals) for word in words)
        clean = 2 * kept < len(rows[-20:])
        regular = 2 * len(rows) > max(map(len, alike.values()))
        return regular, clean, round(1 - len(words) / max(len(cells), 1), 1), len(rows)

    best = max(alike, key=merit)
    # Spaces inside the values of a tabbed table must not pass for separators.
    tabbed = len(alike.get("\t", [])) >= len(alike[best]) - 1
    return "\t" if best == " " and tabbed and "\t" in alike else best


def find_notation(
    rows: Sequence[Sequence[str]], separator: str, options: ReadOptions, file: str
) -> Notation:
    """Return what rows of data show of the decimal mark."""
    columns = list(zip_longest(*(row[:200] for row in rows), fillvalue=""))
    shown = shown_marks(columns)
    # Between commas, "1,2" may as well be a list, so it says nothing of the other columns.
    no_list = any(re.match(r"\s*(-[0-9]+|0|[0-9.]+\.[0-9]{3}),", c) for row in rows for c in row)
    trusted = len(shown) == 1 and (shown != {separator} or no_list)
    # 987 above 1.234 is how a spreadsheet with decimal commas writes counts.
    counts = separator != "," and any(
        any("." in cell for cell in column) and any(cell.strip().isdecimal() for cell in column)
        for column in columns
    )
    return replace(
        Notation.given(options),
        likely=min(shown) if trusted else None,
        plain=separator != ";" and "," not in shown and not counts,
        file=file,
    )
