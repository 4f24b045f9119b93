"""Find the title, the header and the first row of data among a table's first rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.numerals import is_gap, marks_of

MAX_COLUMNS = 100_000
#: A table may have so many more, for the ids and the classes beside a round number of measures.
SPARE_COLUMNS = 1_000
#: The header is told from the data by the first so many columns.
_JUDGED = 10_000
#: How many rows `find_header` needs.
SAMPLE_ROWS = 200

Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    """The columns' names, the index of the first row below them, and what was assumed."""

    names: list[str]
    start: int
    notes: list[str]


def find_header(rows: Sequence[Sequence[object]], options: ReadOptions, file: str) -> Header:
    """Name the columns of a table.

    Parameters
    ----------
    rows : the first rows, empty ones included, after the caller has dropped `options.skip_rows`.
        A cell is None, text, or anything whose `str` spells it. Rows may differ in length.
    options : ReadOptions
    file : what messages call the table
    """
    cells = [["" if cell is None else str(cell).strip(" \t") for cell in row] for row in rows]
    places = [i for i, row in enumerate(cells) if any(row)]
    if not places:
        raise InputError(f"{file} has no rows to read; give a table with data.")
    filled = [cells[i] for i in places]
    body = filled[len(filled) // 2 :]
    width = max(map(_extent, body))
    require_width(width, file)
    judged = range(min(width, _JUDGED))
    numeric = [j for j in judged if _holds_numbers([r[j] for r in body[:30] if j < len(r)])]
    top = 0 if options.skip_rows is not None else _title_rows(filled, places, numeric)
    first, below = filled[top], filled[top + 1 :]
    notes = []
    if top:
        title = " ".join(filter(None, filled[0]))[:40]
        notes.append(
            f"{file}: skipped {title!r} and all else above row {places[top] + 1} as a title; "
            "if that is wrong, give `skip_rows`."
        )
    named = options.header
    if named is None:
        named = _is_header(first, below, numeric, options.missing)
        if not named:
            notes.append(
                f"{file} seems to have no header, so its columns are column_0, column_1 and so "
                "on; if its first row names them, give `header=True`."
            )
        elif any(marks_of(first[j]) for j in numeric if j < len(first)):
            notes.append(
                f"{file}: the first row was taken as the header though it holds numbers; if it "
                "is data, give `header=False`."
            )
    if not named:
        width = max(_extent(first), _usual_length(body), width)
        return Header([f"column_{j}" for j in range(width)], places[top], notes)

    start = places[top] + 1
    if len(below) > 1 and _holds_units(below[0], numeric):
        start, below = places[top + 1] + 1, below[1:]
        notes.append(f"{file}: skipped row {start}, below the header, as a row of units.")
    names, remarks = _names(first, below, file)
    return Header(names, start, notes + remarks)


def require_width(width: int, file: str) -> None:
    if width > MAX_COLUMNS + SPARE_COLUMNS:
        raise InputError(
            f"{file} has {width:,} columns, and a table file may have about {MAX_COLUMNS:,}; "
            "give fewer, or a 2-D Zarr array."
        )


def _names(header: Row, below: Sequence[Row], file: str) -> tuple[list[str], list[str]]:
    """Return one name for each column of the rows below a header, and notes on them."""
    names, notes = [unicodedata.normalize("NFC", name) for name in header], []
    if names[0].startswith("# ") and not names[0].startswith("# of "):
        names[0] = names[0][2:]
    elif names[0] == "#" and below and _usual_length(below) == len(names) - 1:
        del names[0]
    if below and _has_row_names(names, below):
        names.insert(0, "")
    # A column with neither a name nor a value comes from a trailing separator.
    names = names[: max(map(_extent, [names, *below]))]
    if not names[0] and "index" not in names and any(row[0] for row in below):
        names[0] = "index"
        notes.append(
            f"{file}: the first column has no name; it is called 'index', and counts as 0."
        )
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        notes.append(
            f"{file} has more than one column named {', '.join(map(repr, twice[:5]))}; choose "
            "among them by index."
        )
    return names, notes


def _extent(row: Row) -> int:
    """Return the length of a row without its trailing empty cells."""
    return next((j for j in range(len(row), 0, -1) if row[j - 1]), 0)


def _count(row: Row) -> int:
    return sum(map(bool, row))


def _usual_length(rows: Sequence[Row]) -> int:
    return Counter(map(_extent, rows)).most_common(1)[0][0]


def _holds_numbers(cells: Row) -> bool:
    present = [bool(marks_of(cell)) for cell in cells if not is_gap(cell)]
    return 2 * sum(present) > len(present)


def _kinds(row: Row, numeric: Sequence[int]) -> tuple[list[str], list[str]]:
    """Return the numbers and the words that a row has in the columns of numbers."""
    present = [row[j] for j in numeric if j < len(row) and not is_gap(row[j])]
    return [c for c in present if marks_of(c)], [c for c in present if not marks_of(c)]


def _others(row: Row, numeric: Sequence[int]) -> list[int]:
    """Return the places of a row's cells that are not in columns of numbers."""
    return sorted(set(range(min(len(row), _JUDGED))) - set(numeric))


def _title_rows(rows: Sequence[Row], places: Sequence[int], numeric: Sequence[int]) -> int:
    """Count the rows above the one that starts the table."""
    body = rows[len(rows) // 2 :]
    length = _usual_length(body)
    usual = Counter(map(_count, body)).most_common(1)[0][0]

    def is_full(row: Row) -> bool:
        # Row names leave a header one name short.
        return 2 * _count(row) > usual or (usual == 2 and not row[0])

    def is_data(row: Row) -> bool:
        numbers, words = _kinds(row, numeric)
        return bool(numbers) and not words and len(row) >= length

    end = next((i for i, row in enumerate(rows) if is_data(row) and is_full(row)), None)
    if end is None:  # a table of words
        full = [i for i, row in enumerate(rows[:20]) if is_full(row) and len(row) >= length - 1]
        uncommented = [i for i in full if not rows[i][0].startswith("# ")] or full or [0]
        top = uncommented[0]
        # A title may fill most of a row too, but stands apart from a fuller one.
        apart = top + 1 in uncommented and places[top + 1] > places[top] + 1
        return top + 1 if apart and _count(rows[top]) < _count(rows[top + 1]) else top
    widest = max(map(len, rows[end:]))
    above = [i for i in range(end) if is_full(rows[i]) and not is_data(rows[i])]
    above = [i for i in above if length - 1 <= len(rows[i])]
    if not above:
        return next(i for i, row in enumerate(rows) if is_data(row))

    def merit(i: int) -> tuple[bool, int, bool, int]:
        joined = places[i + 1] == places[i] + 1 and not rows[i][0].startswith("#")
        # The name of an index is empty, and NumPy puts "#" before the names.
        count = _count(rows[i]) + (not rows[i][0])
        fits = _extent(rows[i]) <= widest + (rows[i][0] == "#")
        return fits, count, joined, -i

    return max(above, key=merit)


def _is_header(first: Row, below: Sequence[Row], numeric: Sequence[int], missing: Row) -> bool:
    numbers, words = _kinds(["" if cell in missing else cell for cell in first], numeric)
    if words or not below:
        return True
    # A word that comes again in its column is a category, not a name.
    recurs = [any(row[j : j + 1] == [first[j]] for row in below) for j in _others(first, numeric)]
    if not numbers:
        return not (recurs and all(recurs))
    if any(recurs):
        return False
    if _has_row_names(first, below) or (not first[0] and all(row[0] for row in below)):
        return True
    return _is_series(numbers) and not any(_is_series(_kinds(r, numeric)[0]) for r in below[:5])


def _holds_units(row: Row, numeric: Sequence[int]) -> bool:
    """Say whether a row has short words without digits above the numbers, and nothing else."""
    numbers, words = _kinds(row, numeric)
    others = [row[j] for j in _others(row, numeric) if not is_gap(row[j])]
    if numbers or not words or any(cell[0] not in "([" for cell in others):
        return False
    signs = all(word[0] in "([$€£¥%°" and not word[1:2].isdigit() for word in words)
    return signs or (len(set(words)) > 1 and all(len(w) < 12 and not w[0].isdigit() for w in words))


def _is_series(numbers: Row) -> bool:
    """Say whether numbers rise as names do: years, wavelengths, or 0, 1, 2."""
    if len(numbers) >= 50 and all(re.fullmatch(r"[0-9]+([.,][0-9]+)?", cell) for cell in numbers):
        # The axis of a spectrum may be uneven, and may fall.
        axis = [float(cell.replace(",", ".")) for cell in numbers]
        return len(set(axis)) == len(axis) and sorted(axis) in (axis, axis[::-1])
    if len(numbers) < 2 or not all(cell.isdecimal() and len(cell) < 9 for cell in numbers):
        return False
    values = [int(cell) for cell in numbers]
    steps = {b - a for a, b in pairwise(values)}
    years = values[0] >= 1800 and values[-1] <= 2200
    even = len(steps) == 1 and (len(values) > 3 or values[:2] == [0, 1] or values == [1, 2, 3])
    return min(steps) > 0 and (years or even)


def _has_row_names(names: Row, below: Sequence[Row]) -> bool:
    """Say whether the header is one field short, as R writes it."""
    longer = [row for row in below if len(row) == len(names) + 1]
    labels = {row[0] for row in longer}
    distinct = len(labels) == len(longer) and "" not in labels
    return 2 * len(longer) > len(below) and distinct and any(row[-1] for row in longer)
