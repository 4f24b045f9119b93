"""Rows with gaps: their distances over the cells that they hold, and what the gaps may hold.

With the precision P, the gaps m of a row have the covariance (P_mm)⁻¹ given its other cells. Rows
with as many gaps go through the kernels together, one to a lane, whichever cells they lack.
"""

from typing import Any, NamedTuple

import numpy as np

from typoclass.core import compiled
from typoclass.core.block import Array, Floats
from typoclass.core.compiled import if_less, kernel, load, log, multiply_add, splat, store
from typoclass.core.tiles import LANES, fill


class Gaps(NamedTuple):
    """Row i lacks `columns[starts[i] : starts[i + 1]]`. `rows` are those with gaps, in order."""

    starts: Array
    columns: Array
    rows: Array

    @classmethod
    def of(cls, values: Array) -> "Gaps":
        starts, columns = np.zeros(len(values) + 1, np.intp), np.empty(values.size + 1, np.intp)
        keys = np.empty(len(values), np.uint16)
        _list(values, max(16 - values.shape[1].bit_length(), 0), starts, columns, keys)
        rows = np.argsort(keys, kind="stable")[np.count_nonzero(starts[1:] == starts[:-1]) :]
        return cls(starts, columns[: starts[-1]].copy(), rows)

    @property
    def counts(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    def sums(self, by_column: Floats) -> Floats:
        """Turn figures (…, columns) into their sums (…, rows) over each row's gaps."""
        table = np.atleast_2d(by_column)
        sums = np.zeros((len(table), len(self.starts) - 1))
        _sum(table, self.starts, self.columns, sums)
        return sums if by_column.ndim > 1 else sums[0]

    def complete(
        self, values: Array, origins: Floats, precisions: Floats, distances: Floats
    ) -> tuple[Floats, Floats]:
        """Correct the rows' distances. Return log det P_mm (k, rows), and the fills (k, gaps)."""
        gap_log_dets, fills = np.zeros_like(distances), np.empty((len(origins), len(self.columns)))
        room = self._scratch(2 * origins.shape[1])
        _complete(values, *self, origins, precisions, *room, distances, gap_log_dets, fills)
        return gap_log_dets, fills

    def add_covariances(self, masses: Floats, precisions: Floats, products: Floats) -> None:
        """Add the gaps' conditional covariances to the lower triangle of the products."""
        _add_covariances(*self, masses, precisions, *self._scratch(0), products)

    def _scratch(self, more: int) -> tuple[Array, Floats]:
        most = int(self.counts.max())
        scratch = compiled.table(most * (most + 1) + 1 + more, np.float64)
        return np.zeros((most, LANES), np.intp), scratch


NO_GAPS = Gaps(*[np.empty(0, np.intp)] * 3)


@kernel
def _list(values: Array, bits: int, starts: Array, columns: Array, keys: Array) -> None:
    """A key holds the number of a row's gaps, and then a hash of their columns."""
    count = np.uint64(0)
    for row in range(len(values)):
        for j in range(values.shape[1]):  # with no branch, which could not be foretold
            columns[count] = j
            count += np.uint64(not np.isfinite(values[row, j]))
        starts[row + 1], pattern = count, 0
        for gap in range(starts[row], starts[row + 1]):
            pattern = (31 * pattern + columns[gap]) & ((1 << bits) - 1)
        keys[row] = (starts[row + 1] - starts[row]) << bits | pattern


@kernel
def _sum(table: Floats, starts: Array, columns: Array, sums: Floats) -> None:
    for row in range(len(starts) - 1):
        for gap in range(starts[row], starts[row + 1]):
            for i in range(len(table)):
                sums[i, row] += table[i, columns[gap]]


@kernel
def _next_strip(
    starts: Array, columns: Array, rows: Array, missing: Array
) -> tuple[int, int, bool]:
    """Take the first rows that have as many gaps, and list those in `missing` (gaps, lanes).

    Returns the number of rows, that of their gaps, and whether `missing` held the same before.
    """
    m, used, same = starts[rows[0] + 1] - starts[rows[0]], 1, True
    while used < min(len(rows), LANES) and starts[rows[used] + 1] - starts[rows[used]] == m:
        used += 1
    for lane in range(LANES):
        first = starts[rows[min(lane, used - 1)]]
        for a in range(m):
            same &= missing[a, lane] == columns[first + a]
            missing[a, lane] = columns[first + a]
    return used, m, same


@kernel
def _invert(precision: Floats, missing: Array, m: int, scratch: Floats) -> Any:
    """Sweep each lane's P_mm into its inverse, whose (a, b) with a ≥ b is `scratch[a m + b]`.

    Returns the determinant's logarithm.
    """
    work, zero, one = m * m, splat(0.0), splat(1.0)
    for a in range(m):
        for b in range(a + 1):
            for lane in range(LANES):
                entry = precision[np.uint64(missing[a, lane]), np.uint64(missing[b, lane])]
                scratch[np.uint64(a * m + b), lane] = -entry
    product, log_det = one, zero
    for p in range(m):
        pivot = zero - load(scratch, p * m + p)
        if p:  # rounding must leave it positive
            for lane in range(LANES):
                scratch[work, lane] = 1e-14 * precision[missing[p, lane], missing[p, lane]]
            pivot = if_less(pivot, load(scratch, work), load(scratch, work), pivot)
        product, reciprocal = product * pivot, one / pivot
        if p % 4 == 3 or p == m - 1:  # before the product can overflow
            product, log_det = one, log_det + log(product)
        for a in range(m):
            store(scratch, work + a, load(scratch, max(a, p) * m + min(a, p)))
        for a in range(m):
            scaled = load(scratch, work + a) * reciprocal
            for b in range(a + 1):
                at = a * m + b
                store(scratch, at, multiply_add(scaled, load(scratch, work + b), load(scratch, at)))
        for a in range(m):
            store(scratch, max(a, p) * m + min(a, p), load(scratch, work + a) * reciprocal)
        store(scratch, p * m + p, reciprocal)
    return log_det


@kernel
def _complete(
    values: Array,
    starts: Array,
    columns: Array,
    rows: Array,
    origins: Floats,
    precisions: Floats,
    missing: Array,
    scratch: Floats,
    distances: Floats,
    gap_log_dets: Floats,
    fills: Floats,
) -> None:
    (k, d), zero, one = origins.shape, splat(0.0), splat(1.0)
    z, y, out = scratch[-2 * d : -d], scratch[-d:], scratch[-2 * d - 1 :]
    for c in range(k):
        at, last, log_det, precision = 0, 0, zero, precisions[c]
        while at < len(rows):
            used, m, same = _next_strip(starts, columns, rows[at:], missing)
            if not same or m != last:
                log_det, last = _invert(precision, missing, m, scratch), m
            strip_rows, distance = rows[at : at + used], zero
            fill(z, values, strip_rows, origins[c])
            for j in range(d):
                store(z, j, if_less(load(z, j) - load(z, j), one, load(z, j), zero))
            for j in range(d):
                product = zero
                for other in range(d):
                    product = multiply_add(splat(precision[j, other]), load(z, other), product)
                store(y, j, product)
                distance = multiply_add(product, load(z, j), distance)
            for a in range(m):  # from here on, z holds y at the gaps
                for lane in range(LANES):
                    z[a, lane] = y[np.uint64(missing[a, lane]), lane]
            for a in range(m):
                shift = zero
                for b in range(m):
                    shift = multiply_add(
                        load(scratch, max(a, b) * m + min(a, b)), load(z, b), shift
                    )
                distance = distance - shift * load(z, a)
                store(out, 0, shift)
                for lane in range(used):
                    fills[c, starts[strip_rows[lane]] + a] = (
                        origins[c, missing[a, lane]] - out[0, lane]
                    )
            store(y, 0, if_less(distance, zero, zero, distance))
            store(out, 0, log_det)
            for lane in range(used):
                row = np.uint64(strip_rows[lane])
                distances[c, row], gap_log_dets[c, row] = y[0, lane], out[0, lane]
            at += used


@kernel
def _add_covariances(
    starts: Array,
    columns: Array,
    rows: Array,
    masses: Floats,
    precisions: Floats,
    missing: Array,
    scratch: Floats,
    products: Floats,
) -> None:
    members = np.empty(len(rows) + 1, np.intp)
    for c in range(len(masses)):
        count, at, last = 0, 0, 0
        for row in rows:
            members[count] = row
            count += masses[c, row] > 0
        while at < count:
            used, m, same = _next_strip(starts, columns, members[at:count], missing)
            if not same or m != last:
                _invert(precisions[c], missing, m, scratch)
                last = m
            for lane in range(used):
                mass = masses[c, members[at + lane]]
                for a in range(m):
                    line = products[c, missing[a, lane]]
                    for b in range(a + 1):
                        line[np.uint64(missing[b, lane])] += mass * scratch[a * m + b, lane]
            at += used
