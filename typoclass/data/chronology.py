"""Whether the rows' times run forwards, and where they break off."""

from collections.abc import Iterator, Sequence
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array
from typoclass.data.row_times import Times

#: A break is a step over so many times the median one, and so many times the ninth decile. Events
#: that come at random then give about one break in a million steps.
MEDIANS, DECILES = 10, 6
#: The breaks that are kept.
MOST_BREAKS = 5


class TimeStep(NamedTuple):
    """A row, from 0, with its time and the last known time before it in its series."""

    row: int
    before: np.datetime64
    time: np.datetime64

    @property
    def length(self) -> np.timedelta64:
        return self.time - self.before


class Chronology(NamedTuple):
    """What one read of the times shows. Equal times and unknown ones are no fault.

    Attributes
    ----------
    backwards : the first step back in time, at which the read ended
    usual : the median step forwards among the first million rows that have some
    n_breaks, breaks : the number of far longer steps, and the longest few, longest first
    """

    backwards: TimeStep | None
    usual: np.timedelta64 | None
    n_breaks: int
    breaks: tuple[TimeStep, ...]


def chronology(times: Times, starts: Sequence[int] | Array = ()) -> Chronology:
    """Read the times in order. They may begin anew at `starts`, the series' first rows, sorted."""
    usual, limit, n_breaks, breaks = None, np.inf, 0, list[TimeStep]()
    for rows, before, after in _steps(times, np.asarray(starts, np.int64)):
        lengths = (after - before).view(np.int64)
        if len(back := np.flatnonzero(lengths < 0)):
            first = TimeStep(int(rows[back[0]]), before[back[0]], after[back[0]])
            return Chronology(first, usual, n_breaks, tuple(breaks))
        if usual is None and lengths.any():
            median, decile = np.quantile(lengths[lengths > 0], [0.5, 0.9], method="lower").tolist()
            usual, limit = np.timedelta64(median, "us"), max(MEDIANS * median, DECILES * decile)
        long = np.flatnonzero(lengths > limit)
        n_breaks += len(long)
        longest = long[np.argsort(-lengths[long], kind="stable")[:MOST_BREAKS]]
        breaks += [TimeStep(int(rows[i]), before[i], after[i]) for i in longest]
        breaks = nlargest(MOST_BREAKS, breaks, key=lambda step: step.length)
    return Chronology(None, usual, n_breaks, tuple(breaks))


def _steps(times: Times, starts: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Give the rows that follow a known time of their own series, with that time and theirs."""
    rows, known = np.empty(0, np.int64), np.empty(0, "M8[us]")
    for start, chunk in times.chunks():
        present = np.flatnonzero(~np.isnat(chunk))
        rows, known = np.r_[rows[-1:], start + present], np.r_[known[-1:], chunk[present]]
        within = np.diff(starts.searchsorted(rows, "right")) == 0
        yield rows[1:][within], known[:-1][within], known[1:][within]
