"""Find the title, the header and the first row of data among a table's first rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.notation import decimal_marks, is_gap

MAX_COLUMNS = 100_000
#: A table may have so many more, for the ids and the classes beside a round number of measures.
SPARE_COLUMNS = 1_000
#: The header is told from the data by the first so many columns.
_JUDGED = 10_000
#: How many rows `find_header` needs.
SAMPLE_ROWS = 200
_MOST_HEADER_ROWS = 8
#: The mark that opens a comment.
COMMENT = re.compile(r"#+(?!N/?A|NUM!|DIV/|VALUE!|REF!)|%+(?= |$)|//|/\*|!(?= |$)|\*(?= )")
_FIGURE = re.compile(r"[<>≤≥~]|[-+(]?[$€£¥]?[0-9][-–±+/:.,0-9 ]*\w{0,3}\)?$")
_YEAR = re.compile("(1[89]|2[01])[0-9]{2}")
_UNIT = re.compile(r"[(\[$€£¥%°](?![0-9])")
_DESCRIPTION = re.compile(rf"^{_UNIT.pattern}|^\{{|\?$|^\w+/\w\w|\w+ \w+ \w+")
#: How a field is written, as RDB, C and Fortran say it: 14n, %8.2f, F8.2.
_FIELD_FORMAT = re.compile(r"[0-9]+[sdnSDN]|%-?[0-9.]*[sdfeg]|[AI][0-9]+|[FE][0-9]+\.[0-9]+")

Row = Sequence[str]
#: The columns of numbers, and whether those of each carry a unit.
Numeric = dict[int, bool]


@dataclass(frozen=True)
class Header:
    """The columns' names, the index of the first row below them, and what was assumed.

    `repeats` says that a later row which spells the same can only be the header again.
    """

    names: list[str]
    start: int
    notes: list[str]
    repeats: bool = False


def find_header(
    rows: Sequence[Sequence[object]], options: ReadOptions, file: str, offset: int = 0
) -> Header:
    """Name the columns of a table.

    Parameters
    ----------
    rows : the first rows, empty ones included, after the caller has dropped `options.skip_rows`.
        A cell is None, text, or anything whose `str` spells it. Rows may differ in length.
    options : ReadOptions
    file : what messages call the table
    offset : how many rows the caller has dropped
    """
    cells = [["" if cell is None else str(cell).strip(" \t") for cell in row] for row in rows]
    places = [i for i, row in enumerate(cells) if any(row)]
    if not places:
        raise InputError(f"{file} has no rows to read; give a table with data.")
    comments = [cells[i] for i in places[: _comment_rows([cells[i] for i in places])]]
    if options.skip_rows is not None and options.header is not None:
        comments = []
    all_places, places = places, places[len(comments) :]
    filled = [cells[i] for i in places]
    body = filled[len(filled) // 2 :]
    width = max(map(_extent, body))
    require_width(width, file)
    numeric = _numeric_columns(body[:30], min(width, _JUDGED))
    top = 0 if options.skip_rows is not None else _title_rows(filled, places, numeric)
    first, below = filled[top], filled[top + 1 :]
    named, notes = True if options.header_rows else options.header, []
    looks_named = _is_header(first, below, numeric, options.missing)

    if comments and named is not False and not top:
        # Among words alone, nothing but the comment can tell the names from the first row.
        sure = not numeric and len(comments) == 1 and len(comments[0]) == width > 1
        at, names = _names_in_comments(comments, _usual_length(body))
        if names and (sure or not looks_named):
            if len(comments) > 1:
                row = offset + all_places[at] + 1
                notes.append(
                    f"{file}: the names were taken from the comment on row {row}, "
                    "and the other comments skipped; if that is wrong, give `header=False`."
                )
            names, remarks = _names(names, filled, file)
            return Header(names, places[0], notes + remarks, repeats=bool(numeric))

    if top and named is not False and not options.header_rows:
        joined = places[top - 1] + 1 == places[top]
        top -= joined and _is_upper_level(filled[top - 1], first)
        first, below = filled[top], filled[top + 1 :]
    if top or comments:
        title = " ".join(filter(None, cells[all_places[0]]))[:40]
        notes.append(
            f"{file}: skipped {title!r} and all else above row {offset + places[top] + 1} as a "
            "title; if that is wrong, give `skip_rows`."
        )
    if named is None:
        named = looks_named
        if not named:
            notes.append(
                f"{file} seems to have no header, so its columns are column_0, column_1 and so "
                "on; if its first row names them, give `header=True`."
            )
        elif not all(map(str.isalpha, _kinds(first, numeric)[0])):  # inf may be inflation
            notes.append(
                f"{file}: the first row was taken as the header though it holds numbers; if it "
                "is data, give `header=False`."
            )
    if not named:
        width = max(_extent(first), _usual_length(body), width)
        return Header([f"column_{j}" for j in range(width)], places[top], notes)

    if options.header_rows:
        more = options.header_rows - 1
    else:
        more = _more_header_rows(first, below, numeric)
        more += _starts_with_years(below[more:], numeric)
    if more and not options.header_rows:
        shown = " ".join(filter(None, below[0]))[:40]
        notes.append(
            f"{file}: the header was taken to have {more + 1} rows, the second being {shown!r}; "
            "if that is wrong, give `header_rows`."
        )
    more = min(more, len(below))
    names, remarks = _names(_merged([first, *below[:more]]), below[more:], file)
    # A row of data may spell the same as a header of numbers, or of letters above letters.
    words = [cell for cell in first if cell and not decimal_marks(cell)]
    repeats = bool(words) and (bool(numeric) or (len(words) > 1 and min(map(len, words)) > 2))
    repeats = repeats or (len(first) > 1 and _are_names(first, below, numeric))
    return Header(names, places[top + more] + 1, notes + remarks, repeats)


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
    names = names or [""]
    if not names[0] and "index" not in names and any(row[0] for row in below):
        names[0] = "index"
        notes.append(
            f"{file}: the first column has no name; it is called 'index', and is column 0."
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


def _are_alike(one: Row, other: Row) -> bool:
    return one[: _extent(one)] == other[: _extent(other)]


def _count(row: Row) -> int:
    return sum(map(bool, row))


def _usual_length(rows: Sequence[Row]) -> int:
    return Counter(map(_extent, rows)).most_common(1)[0][0]


def _numeric_columns(rows: Sequence[Row], width: int) -> Numeric:
    numeric = {}
    for j in range(width):
        cells = [row[j] for row in rows if j < len(row) and not is_gap(row[j])]
        for units in (False, True):
            if 2 * sum(bool(decimal_marks(cell, units)) for cell in cells) > len(cells):
                numeric[j] = units
                break
    return numeric


def _kinds(row: Row, numeric: Numeric) -> tuple[list[str], list[str]]:
    """Return the numbers and the words that a row has in the columns of numbers."""
    numbers, words = list[str](), list[str]()
    for j, units in numeric.items():
        if j < len(row) and not is_gap(row[j]):
            (numbers if decimal_marks(row[j], units) else words).append(row[j])
    return numbers, words


def _others(row: Row, numeric: Numeric) -> list[int]:
    """Return the places of a row's cells that are not in columns of numbers."""
    return sorted(set(range(min(len(row), _JUDGED))) - set(numeric))


def _title_rows(rows: Sequence[Row], places: Sequence[int], numeric: Numeric) -> int:
    """Count the rows above the one that starts the table."""
    body = rows[len(rows) // 2 :]
    length = _usual_length(body)
    usual = Counter(map(_count, body)).most_common(1)[0][0]

    def is_full(row: Row) -> bool:
        # Row names leave a header one name short.
        return 2 * _count(row) > usual or (usual == 2 and not row[0])

    def is_data(row: Row) -> bool:
        numbers, words = _kinds(row, numeric)
        plain = bool(numbers) and not words and len(row) >= length
        return plain and not _are_names(row, body, numeric)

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


def _is_header(first: Row, below: Sequence[Row], numeric: Numeric, missing: Row) -> bool:
    numbers, words = _kinds(["" if cell in missing else cell for cell in first], numeric)
    if not below or (words and not (numbers and _has_codes(first, below, numeric))):
        return True
    # A word that comes again in its column is a category, not a name.
    names_numbers = _are_names(first, below, numeric)
    below = [row for row in below if not (names_numbers and _are_alike(row, first))]
    labels = [j for j in _others(first, numeric) if first[j]]
    recurs = [any(row[j : j + 1] == [first[j]] for row in below) for j in labels]
    if not numbers:
        return not (recurs and all(recurs))
    if any(recurs):
        return False
    if (
        names_numbers
        or (labels and _lie_far_out(first, below, numeric))
        or _has_row_names(first, below)
        or (not first[0] and all(row[0] for row in below))
    ):
        return True
    return _is_series(numbers) and not any(_is_series(_kinds(r, numeric)[0]) for r in below[:5])


def _has_codes(row: Row, below: Sequence[Row], numeric: Numeric) -> bool:
    """Say whether a row's words among numbers come again in rows of data, as MM for a gap does."""
    numbers, words = _kinds(row, numeric)
    data = (
        [other for other in below if _kinds(other, numeric)[0] != numbers]
        if len(words) < 50
        else []
    )
    return all(
        any(other[j : j + 1] == [row[j]] for other in data)
        for j in numeric
        if j < len(row) and row[j] in words
    )


def _lie_far_out(row: Row, below: Sequence[Row], numeric: Numeric) -> bool:
    """Say whether a row has different numbers, each ten ranges beyond the values beneath it."""
    numbers = {j: value for j in islice(numeric, 50) if (value := _value(row, j)) is not None}
    for j, name in numbers.items():
        column = [value for other in below if (value := _value(other, j)) is not None]
        if len(column) < 8 or min(column) == max(column):
            return False
        reach = 10 * (max(column) - min(column))
        # A total of the rows lies far out too, but is no further than their sum.
        if min(column) - reach <= name <= max(max(column) + reach, 1.1 * sum(column)):
            return False
    return len(set(numbers.values())) == min(len(numeric), 50) > 1


def _are_names(row: Row, below: Sequence[Row], numeric: Numeric) -> bool:
    """Say whether a row's numbers are years or levels, unlike the values beneath them."""
    numbers = {j: value for j in islice(numeric, 50) if (value := _value(row, j)) is not None}
    values = list(numbers.values())
    years = all(
        1800 <= v <= 2200 and v.is_integer() and len(row[j]) == 4 for j, v in numbers.items()
    )
    ordered = len(set(values)) == len(values) > 2 and sorted(values) in (values, values[::-1])
    if (
        not numbers
        or not (years or ordered)
        or len(numbers) < min(len(_kinds(row, numeric)[0]), 50)
    ):
        return False
    apart, below = [], [other for other in below[:30] if not _are_alike(other, row)]
    for j, name in numbers.items():
        cells = [other[j] for other in below if j < len(other) and not is_gap(other[j])]
        column = [value for other in below if (value := _value(other, j)) is not None]
        if years and len(cells) > 1:
            alike = sum(bool(re.fullmatch("(1[5-9]|2[0-4])[0-9]{2}", cell)) for cell in cells)
            # One year alone proves little, so nothing may be like it.
            apart.append(alike == 0 if len(numbers) == 1 else 2 * alike < len(cells))
        elif len(column) > 1:
            low, high = min(column), max(column)
            fractions = 10 * sum(value.is_integer() for value in column) <= 3 * len(column)
            far = not 2 * low - high <= name <= 2 * high - low
            apart.append(len(column) > 7 and (far or (fractions and row[j].isdecimal())))
    return bool(apart) and all(apart)


def _value(row: Row, j: int) -> float | None:
    plain = j < len(row) and re.fullmatch(r"-?[0-9]{1,15}([.,][0-9]+)?", row[j])
    return float(row[j].replace(",", ".")) if plain else None


def _comment_rows(rows: Sequence[Row]) -> int:
    """Count the comments at the top. Ids such as #12, and a header such as #id, are not any."""
    marked = next((i for i, row in enumerate(rows) if not COMMENT.match(row[0])), 0)
    if marked == 1 and re.match("#[^ ]|# of |%", rows[0][0]) and len(rows[0]) >= len(rows[1]):
        return 0
    if marked == 1 and rows[0][0] == "#" and len(rows[0]) == len(rows[1]):
        return 0
    last = rows[marked - 1]
    numbers = sum(bool(decimal_marks(cell)) for cell in last[1:])
    is_row = marked and re.match(r"#\w", last[0]) and len(last) == len(rows[marked]) and numbers
    return next(i for i, row in enumerate(rows) if re.match(r"#\w", row[0])) if is_row else marked


def _names_in_comments(comments: Sequence[Row], width: int) -> tuple[int, list[str]]:
    """Return the last comment that has a name for each column, or the one above its units."""
    best: tuple[int, list[str]] = (0, [])
    for i in range(len(comments) - 1, max(len(comments) - 5, -1), -1):
        names = [COMMENT.sub("", comments[i][0]).strip(), *comments[i][1:]]
        names = names[: _extent(names)]
        if len(names) == width + 1 and not names[0]:
            del names[0]
        elif len(names) == 1:
            names = names[0].split()
        if not any(re.search(r"\w", name) for name in names):
            continue
        if len(names) != width or any(name.endswith(":") for name in names):
            break
        best = (i, names)
        if not any(re.search(r"^[(\[%°]|/", name) for name in names) and len(set(names)) == width:
            break
    return best


def _is_upper_level(upper: Row, names: Row) -> bool:
    """Say whether a row has the groups that tell apart the repeated names below it."""
    merged, filled = _merged([upper, names]), list(filter(None, names))
    is_title = _count(upper) == 1 and bool(upper[0])
    return not is_title and len(set(filled)) < len(filled) and len(set(merged)) == len(merged)


def _more_header_rows(header: Row, below: Sequence[Row], numeric: Numeric) -> int:
    """Count the rows of units, questions or further names between the header and the data."""
    header = header[: _extent(header)]
    unfinished = len(set(header)) < len(header) or not all(header[1:])
    for i, row in enumerate(below[: min(_MOST_HEADER_ROWS, len(below) - 1)]):
        rest = below[i + 1 :]
        numbers, words = _kinds(row, numeric)
        if numeric and _are_formats(row) and not any(map(_are_formats, rest[:5])):
            continue
        if numbers and not words:
            if not (unfinished and not i and _are_names(row, rest, numeric)):
                return i
        elif not words:
            names_index = i == 1 and not header[0] and row[0] and _count(row) == 1
            return i + bool(names_index)
        elif len(numbers) >= len(words) or not _describes(row, rest, numeric, sure=i > 0):
            return i
    return max(min(_MOST_HEADER_ROWS, len(below) - 1), 0)


def _are_formats(row: Row) -> bool:
    return len(row) > 1 and all(map(_FIELD_FORMAT.fullmatch, row))


def _starts_with_years(rows: Sequence[Row], numeric: Numeric) -> bool:
    """Say whether the first row has a year above each column, where no value is spelt like one."""
    if len(numeric) < 2 or len(rows) < 8:
        return False
    years = set(_kinds(rows[0], numeric)[0])
    if len(years) < len(numeric) or not all(map(_YEAR.fullmatch, years)):
        return False
    below = [row for row in rows[1:31] if not _are_alike(row, rows[0])]
    return not any(cell.isdecimal() for row in below for cell in _kinds(row, numeric)[0])


def _describes(row: Row, below: Sequence[Row], numeric: Numeric, sure: bool) -> bool:
    """Say whether the words that a row has above numbers describe them, and are not values."""
    words, others = _kinds(row, numeric)[1], _others(row, numeric)
    if 2 * sum(bool(_FIGURE.match(word)) for word in words) > len(words):
        return False
    few = dict(islice(numeric.items(), 50))
    data = [other for other in below if _kinds(other, few)[0]]
    # A word that comes again among the data is a value.
    if any(
        j < len(row) and not is_gap(row[j]) and other[j : j + 1] == [row[j]]
        for j in [*few, *others[:50]]
        for other in data
    ):
        return False
    if sure or all(_DESCRIPTION.search(word) for word in words):
        return True
    labelled = any(not is_gap(row[j]) and row[j][0] not in "([" for j in others)
    if len(set(words)) > 1:
        return len(words) > 2 or not labelled or 2 * len(words) > len(numeric)
    return not labelled and (len(words) > 1 or len(words[0]) < 4)


def _merged(levels: Sequence[Row]) -> list[str]:
    """Return the first row's names, completed from the rows below where they repeat or lack."""
    width = max(map(len, levels))
    names, *lower = ([*row, *[""] * (width - len(row))] for row in levels)
    for level in lower:
        parts = list(filter(None, level))
        indent = next((j for j, name in enumerate(names) if name), width)
        spans = [j > indent and not names[j] and bool(level[j]) for j in range(width)]
        if not any(spans) and len(set(filter(None, names))) == _count(names):
            names = [name or part for name, part in zip(names, level, strict=True)]
        elif len(set(parts)) == len(parts) >= _count(names) and not any(map(_UNIT.match, parts)):
            names = [part or name for name, part in zip(names, level, strict=True)]
        else:
            for j in range(1, width):  # a group's name stands above its first column alone
                names[j] = names[j - 1] if spans[j] else names[j]
            times = Counter(names)
            names = [
                f"{name}_{part}" if name and part and times[name] > 1 else name or part
                for name, part in zip(names, level, strict=True)
            ]
    return names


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
