"""Clusters that the calendar or the clock explains: seasons, hours, weekdays, or a trend."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data.calendar import PARTS, codes_of
from typoclass.data.row_times import Times

#: Time explains clusters if it saves this share of the errors of always guessing the largest.
MIN_ERRORS_SAVED = 0.5
#: Fewer rows, or fewer different times, show nothing.
MIN_TIMES = 24
#: A richer account, or a trend in place of a cycle, must save this share more.
MIN_EXTRA_SAVED = 0.1
TREND = "trend"
_NAMES = {"month": "the month", "hour": "the hour", "dayofweek": "the day of the week"}
_CYCLES = {"month": "seasonal", "hour": "daily", "dayofweek": "weekly"}


class TimePattern(NamedTuple):
    """The parts of the time, or `TREND`, that give the cluster of this share of the rows."""

    parts: tuple[str, ...]
    share: float

    def words(self) -> str:
        if self.parts == (TREND,):
            return (
                f"These clusters follow a trend, or a lasting change: they are periods, and the "
                f"date alone gives the cluster of {self.share:.0%} of the rows. To look for other "
                "groups, take the trend out first."
            )
        names, cycles = (
            " and ".join(map(wording.__getitem__, self.parts)) for wording in (_NAMES, _CYCLES)
        )
        verb, noun = ("gives", "cycle") if len(self.parts) == 1 else ("give", "cycles")
        return (
            f"These clusters follow {names}, which alone {verb} the cluster of {self.share:.0%} of "
            f"the rows. To look for other groups, take the {cycles} {noun} out first."
        )


def time_pattern(
    times: Times | None, positions: Array, labels: Array, weights: Floats
) -> TimePattern | None:
    """Say what in their times, if anything, explains the clusters of the rows at `positions`.

    A cycle must repeat: the rule of the odd years, days or weeks is tried on the even ones, and
    the other way round. So one long spell that fell in summer is no season.
    """
    if times is None or len(positions) != len(labels):
        return None
    when = times.at(positions)
    known = ~np.isnat(when) & (labels >= 0)
    when, labels, weights = when[known], labels[known].astype(np.intp), weights[known]
    if len(np.unique(when)) < MIN_TIMES or len(np.unique(labels)) < 2:
        return None
    weights, days = weights / weights.sum(), times.on_the_clock(when).to_numpy().astype("M8[D]")
    codes = {part: codes_of(when, times.zone, part).astype(np.intp) for part in PARTS}
    months = days.astype("M8[M]").view(np.int64)
    turns = {
        "month": (months - months.min()) // 12,
        "hour": days.view(np.int64),
        "dayofweek": (days.view(np.int64) + 3) // 7,  # 1970 began on a Thursday
    }

    def cycle(*parts: str) -> TimePattern:
        cells = np.ravel_multi_index([codes[p] for p in parts], [len(PARTS[p]) for p in parts])
        halves = np.unique(turns[parts[0]], return_inverse=True)[1] % 2
        return TimePattern(
            parts, float(weights @ (_by_cell(cells, halves, labels, weights) == labels))
        )

    trend = TimePattern((TREND,), float(weights @ (_by_period(when, labels, weights) == labels)))
    errors = 1 - np.bincount(labels, weights).max()
    accounts = [*map(cycle, PARTS), trend, cycle("month", "hour"), cycle("dayofweek", "hour")]
    accounts = [each for each in accounts if 1 - each.share <= (1 - MIN_ERRORS_SAVED) * errors]
    best = max((each.share for each in accounts), default=0.0)
    return next((each for each in accounts if each.share >= best - MIN_EXTRA_SAVED * errors), None)


def is_sorted(positions: Array, labels: Array) -> bool:
    """Say whether the rows' order explains their clusters, as in a table sorted by class."""
    if len(positions) != len(labels):
        return False
    wrong = np.mean(_by_period(positions, labels, np.full(len(labels), 1 / len(labels))) != labels)
    return bool(wrong <= (1 - MIN_ERRORS_SAVED) * (1 - np.bincount(labels).max() / len(labels)))


def _by_cell(cells: Array, halves: Array, labels: Array, weights: Floats) -> Array:
    """Guess the commonest cluster of each row's cell in the other half, or else of all rows."""
    table = np.zeros((2, cells.max() + 1, labels.max() + 1))
    np.add.at(table, (halves, cells, labels), weights)
    guesses = np.where(table.any(axis=2), table.argmax(axis=2), table.sum(axis=(0, 1)).argmax())
    return np.asarray(guesses[1 - halves, cells])


def _by_period(when: Array, labels: Array, weights: Floats) -> Array:
    """Give each cluster one period, as long as its share, in the order of their mean ranks."""
    moments = np.unique(when, return_inverse=True)[1]
    at_each, shares = np.bincount(moments, weights), np.bincount(labels, weights)
    ranks = (at_each.cumsum() - at_each / 2)[moments]
    order = np.argsort(np.bincount(labels, weights * ranks) / np.where(shares > 0, shares, 1))
    return np.asarray(order[shares[order].cumsum()[:-1].searchsorted(ranks)])
