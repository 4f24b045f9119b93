"""The inertia of a table, and what the move of a cell to another table does to it.

Empty rows and columns take no part.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel
from typoclass.core.linalg import pad
from typoclass.models.cell_model import SplitRequest

#: A singular value under this is rounding error, and its axis does not exist.
NO_AXIS = 1e-13
#: A smaller gain in ΣΦ² is a tie.
TIE = 1e-12
#: Counts many orders of magnitude apart could make rounding errors pass for gains without end.
MAX_SWEEPS = 500


class CorrespondenceAxes(NamedTuple):
    """Standard coordinates (categories, axes), which are the paper's a and b, and √λ."""

    rows: Floats
    columns: Floats
    correlations: Floats


def reciprocal(values: Floats) -> Floats:
    """Return 1 / values, with 0 for 0."""
    return np.asarray((values > 0) / np.where(values > 0, values, 1.0))


def residuals(tables: Floats) -> Floats:
    """Return (pᵢⱼ − pᵢ.p.ⱼ) / √(pᵢ.p.ⱼ) for tables (..., rows, columns); squares sum to Φ².

    Taking pᵢ.p.ⱼ away removes the trivial eigenvalue 1 of eq. (21).
    """
    shares = tables * reciprocal(tables.sum(axis=(-2, -1), keepdims=True))
    expected = shares.sum(axis=-1, keepdims=True) * shares.sum(axis=-2, keepdims=True)
    return np.asarray((shares - expected) * reciprocal(np.sqrt(expected)))


def inertia(tables: Floats, n_axes: int) -> Floats:
    """Return the sum of each table's first `n_axes` principal inertias."""
    deviations = residuals(tables)
    if n_axes >= min(tables.shape[-2:]) - 1:
        return np.asarray((deviations**2).sum(axis=(-2, -1)))
    if tables.shape[-2] > tables.shape[-1]:
        deviations = deviations.swapaxes(-2, -1)
    values = np.linalg.eigvalsh(deviations @ deviations.swapaxes(-2, -1))
    return np.asarray(values[..., -n_axes:].sum(axis=-1))


def principal_axes(table: Floats, n_axes: int) -> CorrespondenceAxes:
    """Solve eq. (21) in its symmetric form (§3.4). An axis that the table lacks is all zeros."""
    left, values, right = np.linalg.svd(residuals(table), full_matrices=False)
    rank = min(int((values > NO_AXIS).sum()), n_axes)
    rows, columns = (reciprocal(np.sqrt(table.sum(axis=a) / table.sum())) for a in (1, 0))
    return CorrespondenceAxes(
        pad(rows[:, None] * left[:, :rank], n_axes),
        pad(columns[:, None] * right[:rank].T, n_axes),
        pad(np.minimum(values[:rank], 1.0), n_axes),
    )


@dataclass(frozen=True)
class FilledCells:
    """A table's filled cells, row by row. A split is an array of their clusters.

    Attributes
    ----------
    rows, columns : (cells,) positions among the rows and columns that are not empty
    weights : (cells,) shares of the total
    least : the floor, as a share
    sign : 1 to seek inertia, and −1 to shun it
    """

    rows: Array
    columns: Array
    weights: Floats
    shape: tuple[int, int]
    k: int
    n_axes: int
    least: float
    sign: float

    @classmethod
    def of(cls, counts: Floats, request: SplitRequest, sign: float) -> Self:
        table, total = counts[counts.any(axis=1)][:, counts.any(axis=0)], counts.sum()
        rows, columns = map(np.ascontiguousarray, np.nonzero(table))
        least = request.least / total * (1 - 1e-13)  # a cluster may lie exactly on the floor
        weights, k, n_axes = table[rows, columns] / total, request.n_clusters, request.n_components
        return cls(rows, columns, weights, table.shape, k, n_axes, least, sign)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def all_axes(self) -> bool:
        return self.n_axes >= min(self.shape) - 1

    @property
    def n_entries(self) -> int:
        """The size of the k tables together."""
        return self.k * self.shape[0] * self.shape[1]

    def tables(self, labels: Array) -> Floats:
        tables = np.zeros((self.k, *self.shape))
        tables[labels, self.rows, self.columns] = self.weights
        return tables

    def totals(self, labels: Array) -> Floats:
        return np.asarray(np.bincount(labels, self.weights, self.k), np.float64)

    def admits(self, labels: Array) -> bool:
        smallest = self.totals(labels).min()
        return bool(smallest > 0 and smallest >= self.least)

    def merit(self, labels: Array) -> float:
        """Return what is maximised: ±Σλ, or −∞ if a cluster is empty or under the floor."""
        if not self.admits(labels):
            return -np.inf
        return self.sign * float(inertia(self.tables(labels), self.n_axes).sum())

    def exact_gains(self, labels: Array) -> Floats:
        """Return the gain (cells, k) of every move, by analysing each table that it would give."""
        tables, each = self.tables(labels), np.arange(len(self))
        toggled = np.repeat(tables[None], len(self), axis=0)
        toggled[each, :, self.rows, self.columns] = self.weights[:, None]
        toggled[each, labels, self.rows, self.columns] = 0.0
        return self._gains(labels, inertia(toggled, self.n_axes) - inertia(tables, self.n_axes))

    def fixed_factor_gains(self, labels: Array) -> Floats:
        """Return −(Rᵢ⁺ − Rᵢ) − (Rⱼ⁻ − Rⱼ) as (cells, k): the rule of §2.3.2, for a whole cell."""
        changes = np.empty((len(self), self.k))
        for i, table in enumerate(self.tables(labels)):
            a, b, root = principal_axes(table, self.n_axes)
            signals = a[self.rows]
            errors = signals - root * b[self.columns]
            share = (np.where(labels == i, -self.weights, self.weights) / table.sum())[:, None]
            # In units of the cluster's weight, Σξ² = 1 and Σe² = 1 − λ.
            ratio = 1 - root**2
            falls = share * (ratio * signals**2 - errors**2) * reciprocal(1 + share * signals**2)
            changes[:, i] = falls.sum(axis=1)
        return self._gains(labels, changes)

    def _gains(self, labels: Array, changes: Floats) -> Floats:
        """Add each cell's effect on leaving its own cluster to its effect on joining another."""
        each = np.arange(len(self))
        gains = self.sign * (changes + changes[each, labels][:, None])
        gains[each, labels] = 0.0
        alone = np.bincount(labels)[labels] == 1
        gains[alone | (self.totals(labels)[labels] - self.weights < self.least)] = 0.0
        return gains


@kernel
def transfer(
    rows: Array,
    columns: Array,
    weights: Floats,
    labels: Array,
    tables: Floats,
    order: Array,
    least: float,
    sign: float,
) -> None:
    """Move cells, visited in `order`, until no move raises sign · ΣΦ². Works in place (§3.6).

    A table has Φ² + 1 = Σ n²ₐᵦ / (rₐ cᵦ), with row totals r and column totals c. A cell touches
    only the terms of its own row and column, which come to uₐ / rₐ and vᵦ / cᵦ, where
    uₐ = Σᵦ n²ₐᵦ / cᵦ and vᵦ = Σₐ n²ₐᵦ / rₐ. With r, c, u and v at hand a move costs O(1) to judge,
    and O(p + q) to make.
    """
    k, p, q = tables.shape
    for _ in range(MAX_SWEEPS):
        # Summed afresh for each sweep, so that rounding errors do not build up.
        r, c, u, v = np.zeros((k, p)), np.zeros((k, q)), np.zeros((k, p)), np.zeros((k, q))
        in_row, in_column = np.zeros((k, p)), np.zeros((k, q))
        total, size = np.zeros(k), np.zeros(k)
        for cell in range(len(labels)):
            i, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            r[i, a] += w
            c[i, b] += w
            total[i] += w
            in_row[i, a] += 1
            in_column[i, b] += 1
            size[i] += 1
        for cell in range(len(labels)):
            i, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            u[i, a] += w * w / c[i, b]
            v[i, b] += w * w / r[i, a]

        moved = False
        for cell in order:
            home, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            if size[home] == 1 or total[home] - w < least:
                continue
            ra, cb = r[home, a], c[home, b]
            leaving = -w * w / (ra * cb)
            if in_row[home, a] > 1:
                leaving += (u[home, a] - w * w / cb) * w / (ra * (ra - w))
            if in_column[home, b] > 1:
                leaving += (v[home, b] - w * w / ra) * w / (cb * (cb - w))
            best, best_gain = home, TIE
            for i in range(k):
                ra, cb = r[i, a], c[i, b]
                joining = w * w / ((ra + w) * (cb + w))
                if in_row[i, a]:
                    joining -= u[i, a] * w / (ra * (ra + w))
                if in_column[i, b]:
                    joining -= v[i, b] * w / (cb * (cb + w))
                if i != home and sign * (leaving + joining) > best_gain:
                    best, best_gain = i, sign * (leaving + joining)
            if best == home:
                continue
            labels[cell], moved = best, True
            for i, step, added in ((home, -1.0, 0.0), (best, 1.0, w)):
                tables[i, a, b] = 0.0
                _retotal(tables[i, a], r[i], a, added, c[i], u[i], v[i])
                _retotal(tables[i, :, b], c[i], b, added, r[i], v[i], u[i])
                if step > 0:
                    tables[i, a, b] = w
                    r[i, a] += w
                    c[i, b] += w
                    u[i, a] += w * w / c[i, b]
                    v[i, b] += w * w / r[i, a]
                total[i] += step * w
                in_row[i, a] += step
                in_column[i, b] += step
                size[i] += step
        if not moved:
            return


@kernel
def _retotal(
    line: Floats, totals: Floats, at: int, added: float, across: Floats, u: Floats, v: Floats
) -> None:
    """Sum a row again without the moving cell, and mend v for that sum plus `added`.

    With the roles swapped, this serves for a column.
    """
    rest, squares = 0.0, 0.0
    for j in range(len(line)):
        rest += line[j]
    if rest > 0:
        step = 1 / (rest + added) - 1 / totals[at]
        for j in range(len(line)):
            if line[j] > 0:
                squares += line[j] * line[j] / across[j]
                v[j] += line[j] * line[j] * step
    totals[at], u[at] = rest, squares
