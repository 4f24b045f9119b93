"""The cells that are to be shared out, and what a move of each is worth."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.models.ca.inertia import inertia, principal_axes, reciprocal
from typoclass.models.cells import Request


@dataclass(frozen=True)
class Cells:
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
    def of(cls, counts: Floats, request: Request, sign: float) -> Self:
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
