"""The columns of the rows that have each label. A mixture's own moments share every row out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel
from typoclass.core.variables import Variables
from typoclass.mixture.parts import ClusterSums
from typoclass.models.column_summaries import CategoricalSummary, ColumnSummary, NumericSummary


@dataclass(frozen=True, eq=False)
class LabelledSums(ClusterSums, kind="labelled sums"):
    """Outliers and gaps are left out.

    Attributes
    ----------
    weights, means, squares : (k, numeric columns) the last are about the means
    counts : (k, categories) the weight of each
    rows : (k,)
    """

    weights: Floats
    means: Floats
    squares: Floats
    counts: Floats
    rows: Floats

    @classmethod
    def of(cls, block: Block, labels: Array, k: int, variables: Variables) -> Self:
        values = block.values
        if variables.context.subtracts_offset and block.offsets.size:
            values = values.copy()
            values[:, -len(variables.sets[1]) :] += block.offsets[:, None]
        weights, sums, squares, origins = np.zeros((4, k, values.shape[1]))
        counts, rows = np.zeros((k, variables.offsets[-1])), np.zeros(k)
        given = values, block.codes, block.weights, labels, variables.offsets
        _add_up(*given, origins, weights, sums, squares, counts, rows)
        shifts = sums / np.where(weights > 0, weights, 1.0)
        return cls(weights, origins + shifts, squares - sums * shifts, counts, rows)

    def __add__(self, other: Self) -> Self:
        weights, steps = self.weights + other.weights, other.means - self.means
        shares = other.weights / np.where(weights > 0, weights, 1.0)
        squares = self.squares + other.squares + self.weights * shares * steps * steps
        tallies = self.counts + other.counts, self.rows + other.rows
        return type(self)(weights, self.means + shares * steps, squares, *tallies)

    def times(self, factor: float) -> Self:
        return replace(super().times(factor), means=self.means)

    def summaries(self, variables: Variables) -> list[ColumnSummary]:
        """Sum up the columns, in the order of the sets."""
        variances = self.squares.clip(0) / np.where(self.weights > 0, self.weights, 1.0)
        numbers = zip(self.weights.T, self.means.T, np.sqrt(variances).T, strict=True)
        tables = iter(np.split(self.counts, variables.offsets[1:-1], axis=1))
        return [
            NumericSummary(each.name, *next(numbers))
            if each.categories is None
            else CategoricalSummary(each.name, each.categories, next(tables))
            for members in variables.sets
            for each in members
        ]


@kernel
def _add_up(
    values: Array,
    codes: Array,
    weights: Floats,
    labels: Array,
    offsets: Array,
    origins: Floats,
    totals: Floats,
    sums: Floats,
    squares: Floats,
    counts: Floats,
    rows: Floats,
) -> None:
    """A cluster is measured from its first row, so that a far or constant one loses no digits."""
    for row in range(len(labels)):
        if labels[row] < 0:
            continue
        c, w = np.uint64(labels[row]), weights[row] if len(weights) else 1.0
        if not rows[c]:
            for j in range(values.shape[1]):
                origins[c, j] = values[row, j] if np.isfinite(values[row, j]) else 0.0
        rows[c] += 1
        for j in range(values.shape[1]):
            gap = values[row, j] - origins[c, j]
            is_seen = abs(gap) < np.inf
            gap = gap if is_seen else 0.0
            totals[c, j] += w if is_seen else 0.0
            sums[c, j] += w * gap
            squares[c, j] += w * gap * gap
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                counts[c, np.uint64(offsets[j] + codes[row, j])] += w
