"""Rows with gaps: what the gaps are expected to hold, and how much that leaves unknown.

With the precision P, the gaps m of a row have the covariance (P_mm)⁻¹ given its other cells. That
is worked out once for all the rows that lack the same columns, for four clusters at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    aligned,
    by_fours,
    from_fours,
    if_less,
    kernel,
    log,
    multiply_add,
    read_four,
    write_four,
)
from typoclass.core.tiles import prefetch

#: Rows are asked for so many turns ahead, since they are taken out of order.
AHEAD = 8


class Gaps(NamedTuple):
    """Row i lacks `columns[starts[i] : starts[i + 1]]`.

    Attributes
    ----------
    owners : the row of each gap
    rows : the rows with gaps, sorted so that most of those with the same pattern are adjacent
    runs : where in `rows` each run of one pattern begins, and then the end
    run_of : each row's run, counted from 1; 0 for a row without gaps
    """

    starts: Array
    columns: Array
    owners: Array
    rows: Array
    runs: Array
    run_of: Array

    @classmethod
    def of(cls, values: Array) -> "Gaps":
        starts, keys = np.zeros(len(values) + 1, np.intp), np.zeros(len(values), np.uint16)
        columns = np.flatnonzero(~np.isfinite(values))
        owners = columns // values.shape[1]
        columns -= values.shape[1] * owners
        _index(owners, columns, max(16 - values.shape[1].bit_length(), 0), starts, keys)
        rows = np.argsort(keys, kind="stable")[np.count_nonzero(starts[1:] == starts[:-1]) :]
        return cls(starts, columns, owners, rows, *_runs(starts, columns, rows))

    @property
    def counts(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    def sums(self, by_gap: Floats) -> Floats:
        """Turn figures (…, gaps) into their sums (…, rows)."""
        if by_gap.ndim > 1:
            return np.array([self.sums(each) for each in by_gap])
        return np.asarray(np.bincount(self.owners, by_gap, len(self.starts) - 1), np.float64)

    def complete(self, values: Array, origins: Floats, precisions: Floats) -> tuple[Floats, Floats]:
        """Return log det P_mm (k, rows), and the gaps' expectations (gaps, k or a few more)."""
        (k, d), width = origins.shape, len(origins) + -len(origins) % 4
        log_dets, fills = aligned((len(self.runs), width)), aligned((len(self.columns), width))
        tables = by_fours(origins), by_fours(precisions), self._scratch(), aligned([8 * d])
        _complete(values, self.starts, self.columns, self.rows, self.runs, *tables, log_dets, fills)
        return log_dets.T[:k].take(self.run_of, axis=1), fills

    def covariances(self, masses: Floats, precisions: Floats) -> Floats:
        """Return the lower triangles (k, d, d) of Σ mass × the gaps' covariance."""
        tables = by_fours(precisions), self._scratch(), (sums := by_fours(0 * precisions))
        _add_covariances(self.starts, self.columns, self.rows, self.runs, masses, *tables)
        return from_fours(sums, len(masses))

    def _scratch(self) -> Floats:
        most = int(self.starts[self.rows[-1] + 1] - self.starts[self.rows[-1]])
        return aligned([4 * most * (most + 1)])


NO_GAPS = Gaps(*[np.empty(0, np.intp)] * 6)


@kernel
def _index(owners: Array, columns: Array, bits: int, starts: Array, keys: Array) -> None:
    """A row's key holds the number of its gaps, and then a hash of their columns."""
    for gap in range(len(owners)):
        row = np.uint64(owners[gap])
        starts[owners[gap] + 1] += 1
        keys[row] = 31 * np.int64(keys[row]) + columns[gap]
    for i in range(len(keys)):
        keys[i] = starts[i + 1] << bits | np.int64(keys[i]) & (1 << bits) - 1
        starts[i + 1] += starts[i]


@kernel
def _runs(starts: Array, columns: Array, rows: Array) -> tuple[Array, Array]:
    run_of = np.zeros(len(starts) - 1, np.intp)
    runs, n_runs, before, m_before = np.empty(len(rows) + 1, np.intp), 0, 0, 0
    for at in range(len(rows)):
        first = starts[np.uint64(rows[at])]
        m = starts[np.uint64(rows[at] + 1)] - first
        differs = m != m_before
        for a in range(0 if differs else m):
            differs |= columns[np.uint64(first + a)] != columns[np.uint64(before + a)]
        runs[n_runs], before, m_before = at, first, m
        n_runs += differs
        run_of[np.uint64(rows[at])] = n_runs
    runs[n_runs] = len(rows)
    return runs[: n_runs + 1], run_of


@kernel
def _invert(precision: Floats, missing: Array, inverse: Floats) -> Any:
    """Sweep four clusters' P_mm into their inverses, whose (a, b) with a ≥ b is at 4 (a m + b).

    Returns the logarithms of the determinants.
    """
    m, d = len(missing), len(precision)
    for a in range(m):
        for b in range(a + 1):
            entry = read_four(precision, 4 * (missing[a] * d + missing[b]))
            write_four(inverse, 4 * (a * m + b), 0.0 - entry)
    log_det = 0.0 * read_four(precision, 0)
    product, column = log_det + 1.0, 4 * m * m
    for p in range(m):
        pivot = 0.0 - read_four(inverse, 4 * (p * m + p))
        least = 1e-14 * read_four(precision, 4 * missing[p] * (d + 1))
        pivot = if_less(pivot, least, least, pivot)  # rounding must leave it positive
        product, reciprocal = product * pivot, 1.0 / pivot
        if p % 4 == 3 or p == m - 1:  # before the product can overflow
            log_det, product = log_det + log(product), 0.0 * pivot + 1.0
        for a in range(m):
            write_four(inverse, column + 4 * a, read_four(inverse, 4 * (max(a, p) * m + min(a, p))))
        for a in range(m):
            scaled = read_four(inverse, column + 4 * a) * reciprocal
            for b in range(a + 1):
                at, other = 4 * (a * m + b), read_four(inverse, column + 4 * b)
                write_four(inverse, at, multiply_add(scaled, other, read_four(inverse, at)))
        for a in range(m):
            scaled = read_four(inverse, column + 4 * a) * reciprocal
            write_four(inverse, 4 * (max(a, p) * m + min(a, p)), scaled)
        write_four(inverse, 4 * (p * m + p), reciprocal)
    return log_det


@kernel
def _complete(
    values: Array,
    starts: Array,
    columns: Array,
    rows: Array,
    runs: Array,
    origins: Floats,
    precisions: Floats,
    inverse: Floats,
    scratch: Floats,
    log_dets: Floats,
    fills: Floats,
) -> None:
    """`scratch` holds the row less the origin, z, with 0 in its gaps; and then (P z)_m."""
    d, width = values.shape[1], fills.shape[1]
    for four in range(len(origins)):
        origin, precision = origins[four], precisions[four]
        zero = 0.0 * read_four(origin, 0)
        for run in range(len(runs) - 1):
            missing = columns[starts[rows[runs[run]]] : starts[rows[runs[run]] + 1]]
            write_four(log_dets, (run + 1) * width + 4 * four, _invert(precision, missing, inverse))
            m = len(missing)
            for at in range(runs[run], runs[run + 1]):
                row = np.uint64(rows[np.uint64(at)])
                prefetch(values, rows[np.uint64(min(at + AHEAD, len(rows) - 1))])
                for j in range(d):
                    write_four(scratch, 4 * j, values[row, j] - read_four(origin, 4 * j))
                for a in range(m):
                    write_four(scratch, 4 * missing[a], zero)
                for a in range(m):
                    pull, line = zero, 4 * d * missing[a]
                    for j in range(d):
                        z = read_four(scratch, 4 * j)
                        pull = multiply_add(read_four(precision, line + 4 * j), z, pull)
                    write_four(scratch, 4 * (d + a), pull)
                for a in range(m):
                    fill = read_four(origin, 4 * missing[a])
                    for b in range(m):
                        entry = read_four(inverse, 4 * (max(a, b) * m + min(a, b)))
                        fill = fill - entry * read_four(scratch, 4 * (d + b))
                    write_four(fills, (starts[row] + a) * width + 4 * four, fill)


@kernel
def _add_covariances(
    starts: Array,
    columns: Array,
    rows: Array,
    runs: Array,
    masses: Floats,
    precisions: Floats,
    inverse: Floats,
    sums: Floats,
) -> None:
    d, mass = precisions.shape[1], np.zeros(4)
    for four in range(len(precisions)):
        precision, summed = precisions[four], sums[four]
        for run in range(len(runs) - 1):
            for lane in range(4):
                c, total = np.uint64(min(4 * four + lane, len(masses) - 1)), 0.0
                for at in range(runs[run], runs[run + 1]):
                    total += masses[c, np.uint64(rows[np.uint64(at)])]
                mass[lane] = total
            if not (mass[0] or mass[1] or mass[2] or mass[3]):
                continue
            missing = columns[starts[rows[runs[run]]] : starts[rows[runs[run]] + 1]]
            _invert(precision, missing, inverse)
            for a in range(len(missing)):
                for b in range(a + 1):
                    at, entry = 4 * (missing[a] * d + missing[b]), 4 * (a * len(missing) + b)
                    more = read_four(mass, 0) * read_four(inverse, entry)
                    write_four(summed, at, read_four(summed, at) + more)
