"""The columns of the rows that have each label. A mixture's own moments share every row out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import (
    aligned,
    as_double,
    if_less,
    kernel,
    multiply_add,
    read_four,
    write_four,
)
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
        d = values.shape[1]
        if 0 < d < 4:
            values = np.hstack([values, np.zeros((len(values), 4 - d), values.dtype)])
        fours = aligned((k, -(-d // 4), 4, 4))
        counts, rows = np.zeros((k, variables.offsets[-1])), np.zeros(k)
        _add_up(values, block.codes, block.weights, labels, variables.offsets, fours, counts, rows)
        columns = np.arange(d)
        columns[d // 4 * 4 :] += -values.shape[1] % 4  # the last four overlap the four before
        origins, weights, sums, squares = fours.transpose(2, 0, 1, 3).reshape(4, k, -1)[
            ..., columns
        ]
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
    fours: Floats,
    counts: Floats,
    rows: Floats,
) -> None:
    """For each four columns, `fours` holds their origins, weights, sums and sums of squares.

    A cluster is measured from its first row, so that a far or constant one loses no digits.
    """
    d, n_fours = values.shape[1], fours.shape[1]
    for row in range(len(labels)):
        if labels[row] < 0:
            continue
        c, w = np.uint64(labels[row]), weights[row] if len(weights) else 1.0
        for four in range(n_fours):
            at = 16 * (np.int64(c) * n_fours + four)
            cells = as_double(read_four(values, row * d + min(4 * four, d - 4)))
            if not rows[c]:
                write_four(fours, at, if_less(cells - cells, 1.0, cells, 0.0))
            gaps = cells - read_four(fours, at)
            seen = if_less(gaps - gaps, 1.0, w, 0.0)
            gaps = if_less(gaps - gaps, 1.0, gaps, 0.0)
            write_four(fours, at + 4, read_four(fours, at + 4) + seen)
            write_four(fours, at + 8, multiply_add(w, gaps, read_four(fours, at + 8)))
            write_four(fours, at + 12, multiply_add(w * gaps, gaps, read_four(fours, at + 12)))
        rows[c] += 1
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                counts[c, np.uint64(offsets[j] + codes[row, j])] += w
