"""Find the rows that are sums of other rows, in one pass and bounded memory.

A match is weighed in bits, by how seldom a real row would come so close: 1,234.5 to the last digit
is worth 14 and a 6 under 3, so small whole numbers seldom make a total. Subtotals are weighed
together, as a chain of groups that each begin where the last one ended.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb, log2
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array

#: So many columns are summed.
MOST_COLUMNS = 12
#: So many rows are searched at a time. Of earlier ones the largest stay, with the sums between.
WINDOW, LARGEST = 4096, 256
#: The bits that make a total of all the rows sure, or worth a mention; and subtotals sure.
GRAND_TOTAL_BITS, DOUBTFUL_BITS, SUBTOTAL_BITS = 13, 10, 16
#: The bits of a label: of none among rows that have one, of "All ages", and of a plain "Total".
NO_LABEL_BITS, HINTING_LABEL_BITS, TOTAL_LABEL_BITS = 4, 8, 10
_LEVELS = 8


class TotalRows(NamedTuple):
    """Rows, from 0: totals, those that may be, and those of the latter that must be settled."""

    sure: list[int]
    doubtful: list[int]
    ambiguous: list[int]


class _HeldRows(NamedTuple):
    """Rows of the table, and between them runs of rows that have been added up.

    Attributes
    ----------
    values : (n, columns) with 0 for a missing value
    places : in the table, or -1 for a run
    counts : the rows that each stands for
    hints : the bits that each one's label is worth
    sizes : by which the largest are told
    """

    values: Array
    places: Array
    counts: Array
    hints: Array
    sizes: Array

    def take(self, rows: Array | slice) -> "_HeldRows":
        return _HeldRows(*(each[rows] for each in self))

    def before(self, other: "_HeldRows") -> "_HeldRows":
        return _HeldRows(*map(np.concatenate, zip(self, other, strict=True)))


class TotalsDetector:
    """Takes a few columns of numbers, some rows at a time, and says which rows are totals."""

    def __init__(self) -> None:
        self.n_rows = 0
        #: Whether the search goes on row by row, as it does unless the first rows have no subtotal.
        self.searching = True
        self._sure: set[int] = set()
        self._held: _HeldRows | None = None
        self._fresh = 0

    def add(self, values: Array, hints: Array | None = None) -> None:
        """Take rows by columns, and the bits that their labels are worth."""
        values = values.astype(np.float64, copy=False)
        if not (usable := np.abs(values) < 1e100).all():
            values = np.where(usable, values, 0)
        hints = np.zeros(len(values), np.int8) if hints is None else hints
        while len(values):
            if self._held is None:
                self._scale = 1 / (np.abs(values[:WINDOW]).mean(axis=0) + 1e-100)
            elif self._fresh >= WINDOW:
                if self.searching:
                    self.searching = bool(subtotals := _search(self._held, final=False).sure)
                    self._sure.update(subtotals)
                self._held, self._fresh = self._shortened(self._held), 0
            n = min(WINDOW - self._fresh, len(values)) if self.searching else len(values)
            places, sizes = (
                np.arange(self.n_rows, self.n_rows + n),
                np.abs(values[:n]) @ self._scale,
            )
            new = _HeldRows(values[:n], places, np.ones(n, np.int64), hints[:n], sizes)
            new = self._shortened(new) if n > WINDOW else new
            self._held = new if self._held is None else self._held.before(new)
            self.n_rows, self._fresh = self.n_rows + n, self._fresh + n
            values, hints = values[n:], hints[n:]

    def result(self) -> TotalRows:
        last = TotalRows([], [], []) if self._held is None else _search(self._held, final=True)
        sure = self._sure.union(last.sure)
        return TotalRows(sorted(sure), *(sorted(set(rows) - sure) for rows in last[1:]))

    def _shortened(self, rows: _HeldRows) -> _HeldRows:
        """Add up the earlier rows, but for the first few and the largest. Totals add nothing."""
        if (n := len(rows.places) - WINDOW // 4) <= LARGEST:
            return rows
        old = rows.take(slice(n))
        kept = np.r_[:4, np.argpartition(old.sizes, -LARGEST)[-LARGEST:]]
        if self.searching:
            totals = np.flatnonzero([place in self._sure for place in old.places.tolist()])
            old.values[totals], old.counts[totals], old.hints[totals] = 0, 0, 0
            kept = np.r_[kept, totals[-1:]]
        starts = np.unique(np.r_[kept, kept + 1].clip(max=n - 1))
        alone = np.diff(starts, append=n) == 1
        short = _HeldRows(
            np.add.reduceat(old.values, starts),
            np.where(alone, old.places[starts], -1),
            np.add.reduceat(old.counts, starts),
            old.hints[starts] * alone,
            old.sizes[starts] * alone,
        )
        return short.before(rows.take(slice(n, None)))


def _search(rows: _HeldRows, final: bool) -> TotalRows:
    """Find one level of totals after another. Unless `final`, more rows are to come."""
    named = rows.places[rows.hints == TOTAL_LABEL_BITS].tolist()
    rows = rows.take(np.flatnonzero(rows.values.any(axis=1)))
    result = TotalRows([], named, [])
    if len(rows.places) < 3:
        return result
    digits = _Precision.of(rows.values[rows.places >= 0])
    for _ in range(_LEVELS):
        totals: set[int] = set()
        # Upside down, a total above its rows is one below them.
        for side in (rows, rows.take(slice(None, None, -1))):
            sums = _SubtotalSearch(side, digits, final)
            for margin, chain in sums.chains():
                places = side.places[[link.row for link in chain]].tolist()
                if margin >= 0:
                    totals.update(places)
                elif margin >= DOUBTFUL_BITS - GRAND_TOTAL_BITS:
                    result.doubtful.extend(places)
                    if sums.add_up_throughout(chain):
                        result.ambiguous.extend(places)
            if totals:
                break
        result.sure.extend(totals)
        rows = rows.take(~np.isin(rows.places, list(totals)))
        if not totals or len(rows.places) < 3:
            break
    return result


def _last_digit(values: Array) -> Array:
    """Return the worth of each value's last decimal: 0.01 for 2.25, 1 for 300, 0 past six."""
    worth, left = np.zeros(values.shape), np.abs(values)
    for decimals in range(7):
        scaled = left * 10**decimals
        # The allowance is for single precision, and for differences that were taken in it.
        allowed = np.minimum(1e-7 * scaled + 1e-3 * (scaled > 0.5), 0.01)
        ends = np.abs(scaled - np.rint(scaled)) <= allowed
        worth[ends & (worth == 0)] = 10.0**-decimals
    return worth


class _Precision(NamedTuple):
    """By column: what it is rounded to, what its values are multiples of, and their median size."""

    unit: Array
    grain: Array
    usual: Array

    @classmethod
    def of(cls, values: Array) -> "_Precision":
        unit, grain, usual = np.zeros((3, values.shape[1]))
        values = values[:: len(values) // 500 + 1]
        for j, (column, worth) in enumerate(zip(values.T, _last_digit(values).T, strict=True)):
            if len(worths := np.sort(worth[column != 0])):
                unit[j] = grain[j] = worths[len(worths) // 3]
                usual[j] = np.median(np.abs(column[column != 0]))
            if unit[j] and np.abs(column).max() < 1e15 * unit[j]:
                grain[j] *= max(np.gcd.reduce(np.rint(column / unit[j]).astype(np.int64)), 1)
        return cls(unit, grain, usual)


@dataclass(frozen=True)
class _Subtotal:
    """A row that is the sum, in these columns, of the rows from `start` up to it."""

    start: int
    row: int
    bits: float
    columns: Array
    whole: bool = False


class _SubtotalSearch:
    """The search for totals that stand below their rows."""

    def __init__(self, rows: _HeldRows, digits: _Precision, final: bool) -> None:
        self.rows, self.digits, self.final = rows, digits, final
        self.n, width = rows.values.shape
        self.every = np.ones(width, bool)
        self.sums = np.r_[np.zeros((1, width)), rows.values.cumsum(axis=0)]
        self.gross = np.r_[np.zeros((1, width)), np.abs(rows.values).cumsum(axis=0)]
        self.counts = np.r_[0, rows.counts.cumsum()]

    def chains(self) -> Iterator[tuple[float, list[_Subtotal]]]:
        """Give runs of totals, each with the bits by which it is more than sure."""
        n, taken = self.n, np.zeros(self.n, bool)
        largest = np.argsort(self.rows.sizes)[:-5:-1]
        labelled = np.flatnonzero(self.rows.hints >= HINTING_LABEL_BITS)[:4]
        # A total of subtotals matches nothing while they are there, but one stands just above it.
        rows = np.r_[n - 1, n - 2, n - 3, largest, largest - 1, labelled]
        seeds = (self._ending(row, self.every) for row in np.unique(rows[rows > 1]).tolist())
        for seed in sorted(filter(None, seeds), key=lambda link: -link.bits):
            if taken[seed.row] or seed.bits < -6:
                continue
            if seed.whole:
                yield seed.bits - GRAND_TOTAL_BITS, [seed]
                continue
            chain = self._extended(seed)
            grand = self._grand(chain, seed.columns)
            if (margin := self._margin(seed, chain, grand)) is not None:
                taken[chain[0].start : chain[-1].row + 1] |= margin >= 0
                yield margin, chain + grand
        if self.final and not taken.any():
            yield from self._anywhere()

    def add_up_throughout(self, chain: list[_Subtotal]) -> bool:
        """Say whether these totals cover the table, and agree in all of its several columns."""
        covers = self.final and self._left_over(chain) == 0
        return covers and len(self.every) > 1 and all(link.columns.all() for link in chain)

    def _left_over(self, chain: list[_Subtotal]) -> int:
        """Count the rows that are neither these subtotals nor in their groups."""
        return int(self.counts[-1]) - sum(self._count(link.start, link.row + 1) for link in chain)

    def _grand(self, chain: list[_Subtotal], columns: Array) -> list[_Subtotal]:
        """Give the only row left over, if it is first or last and is the sum of these subtotals."""
        if not self.final or len(chain) < 2 or self._left_over(chain) != 1:
            return []
        row = 0 if chain[0].start else self.n - 1
        if row == chain[-1].row:
            return []
        parts = self.rows.take(np.array([link.row for link in chain]))
        sums, gross = (each.sum(axis=0)[np.newaxis] for each in (parts.values, abs(parts.values)))
        counts = np.array([len(chain)])
        return [
            _Subtotal(row, row, max(self._worth(row, parts, bits, near, columns, False), 0), near)
            for _, bits, near in self._matches(np.array([row]), sums, gross, counts, columns)
            if near[columns & (self.rows.values[row] != 0)].all()
        ]

    def _margin(
        self, seed: _Subtotal, chain: list[_Subtotal], grand: list[_Subtotal]
    ) -> float | None:
        """Judge subtotals: by their bits and, without a label, by how much they span."""
        at_edge = chain[0].start < 2 or (self.final and chain[-1].row > self.n - 3)
        margin = sum(link.bits for link in chain + grand) - SUBTOTAL_BITS
        margin -= 0 if at_edge else log2(self.n)
        if covers := self.final and len(chain) > 1 and self._left_over(chain + grand) == 0:
            # The last group takes the rows that are left, so its length was not searched for.
            margin += log2(min(self._count(link.start, link.row) for link in chain))
        if margin < 0 and not covers:
            return None
        if self.rows.hints[seed.row]:
            return margin
        summed = sum(self._count(link.start, link.row) for link in chain)
        if summed < 3:  # 1, 2, 3 begins many a real table, in every column that follows it
            return None
        if 2 * sum(link.row + 1 - link.start for link in chain) >= self.n:
            return margin
        if 2 * seed.columns.sum() <= np.count_nonzero(self.rows.values[seed.row]):
            return None
        # On a menu, 40 pieces may well follow 4, 6, 10 and 20.
        return margin if summed >= 10 else -1

    def _anywhere(self) -> Iterator[tuple[float, list[_Subtotal]]]:
        """Look for the total of all the others among them, where sorting by name leaves it."""
        rows = np.arange(1, self.n - 1)
        counts = np.full(len(rows), self.counts[-1] - 1)
        others = self.sums[-1] - self.rows.values[rows]
        gross = self.gross[-1] - np.abs(self.rows.values[rows])
        for i, bits, near in self._matches(rows, others, gross, counts, self.every):
            row = int(rows[i])
            members = self.rows.take(np.arange(self.n) != row)
            worth = self._worth(row, members, bits, near, self.every, whole=True)
            if (margin := worth - log2(self.n) - GRAND_TOTAL_BITS) >= 0:
                yield margin, [_Subtotal(0, row, worth, near, whole=True)]

    def _extended(self, seed: _Subtotal) -> list[_Subtotal]:
        """Add the groups before and after, past any totals of a higher level between them."""
        above, below = [seed], [seed]
        while link := self._next(above[-1], seed.columns, up=True):
            above.append(link)
        while link := self._next(below[-1], seed.columns, up=False):
            below.append(link)
        return [*above[:0:-1], *below]

    def _next(self, link: _Subtotal, columns: Array, up: bool) -> _Subtotal | None:
        for skipped in range(3):
            for reach in (64, self.n):
                if up:
                    neighbour = self._ending(link.start - 1 - skipped, columns, reach, fewest=1)
                else:
                    start = link.row + 1 + skipped
                    rows = np.arange(start + 1, min(start + reach, self.n))
                    neighbour = self._best(np.full(len(rows), start), rows, columns)
                if neighbour and (
                    neighbour.bits > 2 or (not skipped and neighbour.columns[columns].all())
                ):
                    return neighbour
        return None

    def _ending(
        self, row: int, columns: Array, reach: int = 0, fewest: int = 2
    ) -> _Subtotal | None:
        starts = np.arange(row - fewest, max(row - (reach or row), 0) - 1, -1)
        return self._best(starts, np.full(len(starts), row), columns)

    def _count(self, start: int, row: int) -> int:
        return int(self.counts[row] - self.counts[start])

    def _best(self, starts: Array, rows: Array, columns: Array) -> _Subtotal | None:
        sums, counts = self.sums[rows] - self.sums[starts], self.counts[rows] - self.counts[starts]
        gross, links = self.gross[rows] - self.gross[starts], []
        for i, bits, near in self._matches(rows, sums, gross, counts, columns):
            start, row = int(starts[i]), int(rows[i])
            count = self._count(start, row)
            if count == 1:  # a repeated row proves nothing, but may be a group of one in a chain
                if (self.rows.values[row] == self.rows.values[start])[columns].all():
                    links.append(_Subtotal(start, row, 0, near))
                continue
            others = int(self.counts[-1]) - count - 1
            whole = self.final and others <= min(3, count // 5)
            # In 1, 2, 4, 8 or 2, 3, 5, 8 the row above is such a sum too.
            series = ~self.every
            if row - start > 1:
                above = self.rows.values[row - 1]
                total = self.sums[row - 1] - self.sums[max(start - 1, 0)]
                gap = np.abs(self.rows.values[row] - self.sums[row] + self.sums[start])
                allowed = 2 * gap + self.digits.unit + 1e-6 * np.abs(above)
                series = np.abs(above - total) <= allowed
            members = self.rows.take(slice(start, row))
            worth = self._worth(row, members, bits, near, columns, whole, series)
            cost = others + 6 * (count < 3) if whole else log2(count) + 2
            links.append(_Subtotal(start, row, worth - cost, near, whole))
        return max(links, key=lambda link: link.bits, default=None)

    def _matches(
        self, rows: Array, sums: Array, gross: Array, counts: Array, columns: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """Give the few best of these pairs, with the bits of each column and whether it agrees.

        Each row is paired with a sum of `counts` rows, which would be `gross` without their signs.
        """
        values = self.rows.values[rows]
        gaps, sizes = np.abs(values - sums), np.abs(values)
        # Each row is off by half a unit at most, and their sum by four standard deviations.
        units = np.minimum((counts + 1) / 2, 0.5 + 1.2 * np.sqrt(counts))[:, np.newaxis]
        slack = units * self.digits.unit + 5e-6 * sizes
        close = (gaps <= slack + np.minimum(sizes / 50, 0.5)) & (sizes > 0) & columns
        at = np.flatnonzero(close.any(axis=1) & (self.rows.places[rows] >= 0))
        if not len(at):
            return
        gaps, sizes = gaps[at], sizes[at]
        last = _last_digit(sizes)  # a total may be rounded more than its rows
        near = close[at] & (gaps <= slack[at] + last / 2)
        step = np.maximum(self.digits.grain, 1e-9 * sizes + 1e-300)
        # Where signs cancel, a real row could lie anywhere among the others, however small the sum.
        mean = gross[at] / counts[at, np.newaxis]
        spread = np.maximum(sizes, np.minimum(2 * mean, 3 * self.digits.usual))
        bits = np.log2(np.maximum(spread / (2 * gaps + step), 1)) * near
        # To be 1 off 12 is no match, though it may be rounding.
        bits[(bits < 4) & (gaps > step / 2)] = 0
        for i in np.argsort(np.log2(counts[at] + 1) - bits.sum(axis=1))[:3]:
            if bits[i].any():
                yield int(at[i]), bits[i], near[i]

    def _worth(
        self,
        row: int,
        members: _HeldRows,
        bits: Array,
        near: Array,
        columns: Array,
        whole: bool,
        series: Array | bool = False,
    ) -> float:
        """Return the bits of a match in all, less those of the columns that do not agree."""
        candidate = self.rows.values[row]
        # A value that one of its rows has too needs no sum to explain it, nor does a column's copy.
        repeated = (np.abs(members.values - candidate) <= 1e-9 * np.abs(candidate)).any(axis=0)
        matched, explained = near & (bits > 0), repeated | series
        if not (matched & ~explained).any():
            return -SUBTOTAL_BITS
        # But a sum whose signs cancel is no larger than its rows, and may meet one by chance.
        cancels = np.abs(members.values).sum(axis=0) > 3 * np.abs(candidate)
        telling = matched & (cancels | ~explained)
        # Levels such as 0.5, 1 and 1.5 are sums of each other as often as they occur.
        times = (self.rows.values == candidate).sum(axis=0)
        bits = np.where(times > 2, np.minimum(bits, np.log2(self.n / times)), bits)
        worth = float(bits[telling][np.unique(candidate[telling], return_index=True)[1]].sum())
        if whole:
            usual = np.abs(members.values[:, telling]) / members.counts[:, np.newaxis]
            worth += 2 * log2(max((np.abs(candidate[telling]) / usual.max(axis=0)).max(), 1))
        # A year, a code or a rate is not summed.
        agree = int(near.sum())
        if differ := int((columns & ~near & (candidate != 0)).sum()):
            worth -= log2(comb(agree + differ, agree)) + 2 + 3 * (differ >= agree)
        return float(worth + self.rows.hints[row])


def rows_named(rows: list[int]) -> str:
    """Name some rows for a message, counting from 1."""
    names = [f"{row + 1:,}" for row in rows[:5]]
    if len(rows) > 5:
        names.append(f"{len(rows) - 5:,} more")
    *first, last = names
    return f"rows {', '.join(first)} and {last}" if first else f"row {last}"
