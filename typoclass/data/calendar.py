"""The month, the hour and the day of the week of each row, as columns named like `time.month`."""

import re
from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.data.column import Column
from typoclass.data.origins import Origin, Part
from typoclass.data.row_times import Times, named_column_times, on_the_clock
from typoclass.data.table import Table, match_names
from typoclass.errors import InputError

#: The categories of each part of a time, by pandas's name for it.
PARTS: dict[str, tuple[Category, ...]] = {
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    "hour": tuple(range(24)),
    "dayofweek": ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"),
}
#: Stands for the rows' time, whatever its own name is.
TIME_WORD = "time"
_is_part = re.compile(rf"\s*(.+)\.({'|'.join(PARTS)})\s*").fullmatch


def codes_of(times: Array, zone: str | None, part: str) -> Array:
    """Return each time's place among a part's categories, or −1 for NaT."""
    values = np.asarray(getattr(on_the_clock(times, zone), part), np.float64) - (part == "month")
    return np.nan_to_num(values, nan=-1).astype(np.int8)


class _CalendarOrigin(Origin):
    def __init__(self, times: Times, part: str) -> None:
        super().__init__(np.broadcast_to(np.int8(0), len(times)))
        self._times, self._part = times, part

    def part(self, start: int, stop: int) -> Part:
        return partial(_codes, self._times.reader(start, stop), self._times.zone, self._part)


def _codes(read: Callable[[], Array], zone: str | None, part: str) -> Array:
    return codes_of(read(), zone, part)[:, np.newaxis]


def calendar_names(given: object) -> list[str]:
    """Return the names that were given in place of a frame. Other lists of text are data."""
    if isinstance(given, str):
        return given.split(",")
    listed = given if isinstance(given, list | tuple) else ()
    return [*listed] if all(isinstance(each, str) and _is_part(each) for each in listed) else []


def calendar_column(name: str, times: Times | None) -> Column:
    """Return the column of a name such as `time.month`, which is a part of these times."""
    match = _is_part(name)
    if not match or (times and match[1] not in (TIME_WORD, times.name)):
        raise InputError(f"{name!r} is none of {', '.join(f'time.{part}' for part in PARTS)}.")
    if times is None:
        raise InputError(
            f"{name!r} needs the rows' times, which are unknown; give rows with a DatetimeIndex, "
            "a time coordinate, or a column of timestamps written like 2024-03-01 06:30:00."
        )
    return Column(name.strip(), _CalendarOrigin(times, match[2]), labels=PARTS[match[2]])


def _split(table: Table, spec: str) -> list[str | re.Match[str]]:
    """Cut COLS into parts of a time, and the runs of words between. A real column's name wins."""

    def as_part(word: str) -> re.Match[str] | None:
        match = _is_part(word)
        return None if match and match_names([word], [c.name for c in table.columns]) else match

    runs = groupby(spec.split(","), as_part)
    return [match or ",".join(words) for match, words in runs]


def columns_needed(table: Table, spec: str) -> list[Column]:
    """Return the table's columns that `with_calendar` reads, beside that of the rows' time."""
    pieces = [each for each in _split(table, spec) if isinstance(each, str) or each[1] != TIME_WORD]
    specs = [each if isinstance(each, str) else each[1] for each in pieces]
    return [column for each in specs if each.strip() for column in table.select(each)]


def with_calendar(table: Table, spec: str, times: Times | None, n_rows: int) -> list[Column]:
    """Select COLS, among which may be parts of the rows' `times` or of a column of timestamps."""
    columns: list[Column] = []
    for each in _split(table, spec):
        if isinstance(each, str):
            columns += table.select(each) if each.strip() or not columns else []
        elif each[1] in (TIME_WORD, times and times.name):
            columns.append(calendar_column(each[0], times))
        else:
            named_times = named_column_times(table, each[1], n_rows)
            columns.append(calendar_column(f"{named_times.name}.{each[2]}", named_times))
    return columns
