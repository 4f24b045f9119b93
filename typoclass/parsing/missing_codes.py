"""Numbers that stand for a missing value, such as -999: match them, and spot undeclared ones."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from typoclass.core.block import Array

#: From here on a code is known to a few digits only: 9.96921e36, or 1e20 in single precision.
HUGE = 1e15
_NINES = [10.0**n - 1 for n in range(2, 11)]
_NINES += [nines + part for nines in _NINES[:4] for part in (0.9, 0.99, 0.999)]
_VAST = [1e20, 1e30, 1e31, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.96921e36, 3.4028235e38]
_OTHERS = [998, 9998, 8888, 32767, 32768, 65535, 2.0**31 - 1, 2.0**31, 2.0**32 - 1, 1e99, 1e100]
_SIZES = [*_NINES, *_VAST, *_OTHERS, 9.999e20, 1.70141e38, 1.7976931e308]
USUAL = np.sort([*_SIZES, *(-size for size in _SIZES), -9, -98, -88, -77, -777, -888, -999.25])
#: A code inside the range of its column must be so many times as common as any other value.
SPIKE = 5
#: Smaller codes, such as 99, are often real values too.
LARGE = 990
ROWS_SEARCHED, MOST_SEARCHED = 5000, 20
#: The most codes that have a note each.
MOST_NOTES = 3


def equal_to(numbers: Array, code: float | Array) -> Array:
    """Mark the numbers that are this code, even if one of the two was once in single precision."""
    size = np.abs(code)
    slack = size * np.where(size >= HUGE, 2e-6, np.where(code == np.trunc(code), 0, 1e-7))
    with np.errstate(over="ignore", invalid="ignore"):
        near = np.abs(numbers.astype(np.float64, copy=False) - code) <= slack
        if numbers.dtype == np.float32:
            near |= np.isfinite(numbers) & (numbers == np.asarray(code).astype(np.float32))
    return np.asarray(near)


def usual_codes(numbers: Array) -> Array:
    """Return for each number the usual code that it equals, or else 0."""
    codes = np.zeros(numbers.shape)
    large = np.abs(numbers) >= 9
    values = numbers[large]
    above = USUAL.searchsorted(values).clip(1, len(USUAL) - 1)
    low, high = USUAL[above - 1], USUAL[above]
    codes[large] = np.where(equal_to(values, low), low, np.where(equal_to(values, high), high, 0))
    return codes


def extremes(values: Array) -> Array:
    """Return the least and the greatest value of each column, (2, columns); NaN if it has none."""
    values, width = values if values.dtype.kind == "f" else values.astype(float), values.shape[1]
    # Reducing along short rows is slow, so many are laid side by side.
    across = max(1024 // max(width, 1), 1)
    even = len(values) - len(values) % across
    folded = values[:even].reshape(even // across, across * width)
    ends = []
    for pick in (np.fmin, np.fmax):
        most = pick.reduce(folded, axis=0, initial=np.nan).reshape(across, width)
        ends.append(pick.reduce(np.vstack([most, values[even:]]), axis=0))
    return np.array(ends)


def suspects(rows: Array, ends: Array | None = None) -> Iterator[tuple[int, float]]:
    """Give each column and code that looks like a missing value.

    `rows` are some of the rows, and `ends` the `extremes` of them all.
    """
    values = rows if ends is None else np.vstack([rows, ends.astype(rows.dtype)])
    codes = usual_codes(values)
    for j in np.flatnonzero(codes.any(axis=0)).tolist():
        row_codes, column = codes[:, j], values[: len(rows), j].astype(np.float64)
        # A small code may be one value among many, and must then count in their range.
        ordinary = (np.abs(row_codes[: len(rows)]) < LARGE) & np.isfinite(column)
        for code in np.unique(row_codes[row_codes != 0]).tolist():
            others = column[ordinary & (row_codes[: len(rows)] != code)]
            if _stands_out(code, int((row_codes[: len(rows)] == code).sum()), others):
                yield j, code


def gross_suspects(rows: Array, ends: Array) -> list[tuple[int, float]]:
    """Give the `suspects` of a very wide block: only large codes, and in only a few columns."""
    columns = np.flatnonzero((np.abs(usual_codes(ends)) >= LARGE).any(axis=0))[:MOST_SEARCHED]
    pairs = suspects(rows[:ROWS_SEARCHED, columns], ends[:, columns])
    return [(int(columns[j]), code) for j, code in pairs if abs(code) >= LARGE]


def _stands_out(code: float, count: int, others: Array) -> bool:
    size, (distinct, counts) = abs(code), np.unique(others, return_counts=True)
    if size >= HUGE and np.abs(others).max(initial=0) < size / 1000:
        return True
    if len(distinct) < 2:
        return size >= LARGE and (code < 0 or len(distinct) == 1)
    low, high = distinct[0], distinct[-1]
    if code < 0 <= low and (size > 9 or len(distinct) > 2):
        return True
    if size == 9 or (np.abs(distinct) % 10 >= 9).mean() > 0.5:  # as prices are
        return False
    gap = max(low - code, code - high) / (high - low)
    if size < LARGE:  # chance gives a long tail one such value too often
        heaped = count >= max(10, counts.max())
        return bool(gap > (0.25 if heaped else 2 if count > 1 else 5))
    commonest = counts[distinct != 0].max()
    spike = len(distinct) >= 20 and count >= SPIKE * commonest
    return bool(gap > (0.25 if count > 1 else 1) or spike)


def notes_on_codes(names: Sequence[str], pairs: Iterable[tuple[int, float]]) -> Iterator[str]:
    """Name each of the `suspects`, with the columns that hold it."""
    holders: dict[float, dict[str, None]] = {}
    for j, code in pairs:
        holders.setdefault(code, {})[names[j]] = None
    for code in sorted(holders, key=lambda code: -abs(code))[:MOST_NOTES]:
        who, spelt = columns_hold([*holders[code]]), f"{code:.12g}".replace("e+", "e")
        yield (
            f"{who} {spelt}, which looks like a code for a missing value but counts as a number. "
            f'If it is one, give `missing="{spelt}"` in reading a table file, set the '
            "missing_value attribute of a stored array, or put NaN in its place."
        )


def notes_on_empty(
    names: Sequence[str], ends: Array | None, cells: Sequence[int] = ()
) -> Iterator[str]:
    """Name the columns whose `extremes` show no value. A field's `cells` may be masked."""
    if ends is None:
        return
    is_empty = np.isnan(ends[0])
    is_empty[[*cells]] = False
    if empty := [*compress(names, is_empty)]:
        yield f"{columns_hold(empty)} only missing values, which add nothing to the fit."


def columns_hold(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:4]))
    if len(names) > 4:
        listed += f" and {len(names) - 4:,} more"
    return f"Column {listed} holds" if len(names) == 1 else f"Columns {listed} hold"
