"""Each column's mean and variance, over the values that it has."""

from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core.block import Floats

#: A deviation under this part of the mean is rounding error.
ROUNDING = 1e-13


class ColumnMoments(NamedTuple):
    """(columns,) the weight of the rows with a value, their mean, and their sum of squares."""

    weight: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Any, weights: Floats) -> Self:
        """Sum up dense or sparse rows."""
        if not isinstance(values, np.ndarray):
            return cls._of_sparse(values, weights)
        weight = np.full(values.shape[1], weights.sum())
        if has_gaps := not (known := np.isfinite(values)).all():
            values, weight = np.where(known, values, 0.0), weights @ known
        mean = _over(weights @ values, weight)
        gaps = values - mean
        if has_gaps:
            gaps *= known
        return cls(weight, mean, weights @ np.square(gaps, out=gaps))

    @classmethod
    def _of_sparse(cls, rows: Any, weights: Floats) -> Self:
        def by_column(entries: Floats) -> Floats:
            return np.bincount(columns, entries, rows.shape[1]).astype(np.float64, copy=False)

        values, columns = rows.data, rows.indices.astype(np.intp)
        each, total = np.repeat(weights, np.diff(rows.indptr)), weights.sum()
        zeros = total - (weight := by_column(each))
        zeros[zeros < 1e-10 * total] = 0.0
        if not (known := np.isfinite(values)).all():
            values, each = np.where(known, values, 0.0), each * known
            weight = by_column(each)
        mean = _over(by_column(each * values), weight := weight + zeros)
        return cls(weight, mean, by_column(each * (values - mean[columns]) ** 2) + zeros * mean**2)

    def joined(self, other: Self) -> Self:
        """Add other rows."""
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = _over(other.weight, weight)
        squares = self.squares + other.squares + step**2 * share * self.weight
        return type(self)(weight, self.mean + share * step, squares)

    @property
    def centre(self) -> Floats:
        """The mean, or NaN for a column with no value."""
        return np.where(self.weight > 0, self.mean, np.nan)

    @property
    def deviation(self) -> Floats:
        """With the divisor n; 0 for a constant column, and NaN for one with no value."""
        deviation = np.sqrt(_over(self.squares, self.weight))
        return np.asarray(
            deviation * (deviation > ROUNDING * np.abs(self.centre)) + 0 * self.centre
        )

    def scale(self, standardize: bool, column_weights: Floats) -> Floats:
        """Return what to divide each column by; NaN for one with no value or no weight."""
        deviation, used = self.deviation, (self.weight > 0) & (column_weights > 0)
        units = np.where((deviation > 0) & standardize, deviation, 1.0)
        return np.asarray(units / np.sqrt(np.where(used, column_weights, np.nan)))

    def factors(self, standardize: bool, column_weights: Floats) -> Floats:
        """Return 1 / `scale`, but 0 for a column that is constant or set aside."""
        return np.nan_to_num(1 / self.scale(standardize, column_weights)) * (self.deviation > 0)


def _over(sums: Floats, weight: Floats) -> Floats:
    return sums / np.where(weight > 0, weight, 1.0)
