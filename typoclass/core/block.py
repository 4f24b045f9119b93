"""A block of rows in memory: the paper's H(m)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from typoclass.core.variables import Variables

Floats = NDArray[np.float64]
Array = NDArray[Any]

LABEL = np.int16
EXCLUDED = -1
_PLAIN: Any = "CAWE"  # C-ordered, aligned, writeable and no subclass


@dataclass(frozen=True)
class Block:
    """Rows in the column order that `Variables` describes. All arrays are C-contiguous.

    Attributes
    ----------
    values : (rows, numeric variables) float32 or float64, NaN where missing
    codes : (rows, categorical variables) int32, a position among the categories or -1
    weights : (rows,) float64, or of length 0 when every row weighs 1
    groups : (rows,) uint64, a key for each group and 0 for none; or of length 0
    concomitants : (rows, columns) float64, what the clusters' shares depend on; or of length 0
    offsets, trials : (rows,) float64, those of a regression; or of length 0
    positions : (rows,) int64, their numbers in the source, if they are in time; or of length 0
    series : (rows,) uint64, then a key for each series and 0 for none; or of length 0
    """

    values: Array
    codes: NDArray[np.int32]
    weights: Floats
    groups: Array = field(default_factory=lambda: np.empty(0, np.uint64))
    concomitants: Floats = field(default_factory=lambda: np.empty((0, 0)))
    offsets: Floats = field(default_factory=lambda: np.empty(0))
    trials: Floats = field(default_factory=lambda: np.empty(0))
    positions: Array = field(default_factory=lambda: np.empty(0, np.int64))
    series: Array = field(default_factory=lambda: np.empty(0, np.uint64))

    @classmethod
    def of(cls, values: Array, codes: Array | None = None, weights: Array | None = None) -> Self:
        """Bring arrays to the types that the kernels are compiled for, copying only if needed."""
        precision = np.float32 if values.dtype == np.float32 else np.float64
        return cls(
            np.require(values, precision, _PLAIN),
            np.require(np.empty((len(values), 0)) if codes is None else codes, np.int32, _PLAIN),
            np.require(np.empty(0) if weights is None else weights, np.float64, _PLAIN),
        )

    @classmethod
    def empty(cls, n_numeric: int, n_categorical: int) -> Self:
        return cls.of(np.empty((0, n_numeric)), np.empty((0, n_categorical)))

    @classmethod
    def concatenate(cls, blocks: Sequence[Self]) -> Self:
        return cls(
            *map(np.concatenate, zip(*(vars(each).values() for each in blocks), strict=True))
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice) -> Self:
        """Return a view of adjacent rows."""
        return type(self)(*(array[span] for array in vars(self).values()))

    def take(self, rows: Array) -> Self:
        """Return a copy of the rows at these positions."""
        return type(self)(*(a.take(rows, axis=0) if len(a) else a for a in vars(self).values()))

    def with_cells(self, cells: "Block") -> Self:
        """Return the same rows with another block's values and codes."""
        return replace(self, values=cells.values, codes=cells.codes)

    def first_set(self, variables: Variables) -> Self:
        """Return the same rows with the first set's columns alone, which lead in any block."""
        d = sum(each.categories is None for each in variables.sets[0])
        return self.with_cells(
            Block.of(self.values[:, :d], self.codes[:, : len(variables.sets[0]) - d])
        )

    def in_context(self) -> NDArray[np.bool_]:
        """Mark the rows that have a weight, and a group or a series if there are such."""
        usable = np.ones(len(self), dtype=bool)
        if self.weights.size:
            usable &= np.isfinite(self.weights) & (self.weights > 0)
        if self.groups.size:
            usable &= self.groups != 0
        if self.series.size:
            usable &= self.series != 0
        return usable

    def has_offsets(self) -> NDArray[np.bool_] | bool:
        """Mark the rows that have their offset and their trials, if there are such."""
        present = [np.isfinite(each) for each in (self.offsets, self.trials) if each.size]
        return np.all(present, axis=0) if present else True

    def row_weights(self) -> Floats:
        return self.weights if self.weights.size else np.ones(len(self))

    def usable(self) -> NDArray[np.bool_]:
        """Mark the rows with no missing or infinite value, and with a positive weight."""
        usable = self.in_context()
        if self.offsets.size or self.trials.size:
            usable &= self.has_offsets()
        # Reducing along short rows is slow, and a product is not. These sums cannot overflow.
        values, d = self.values, self.values.shape[1]
        with np.errstate(all="ignore"):
            if not np.isfinite(np.dot(flat := values.ravel(), flat)):
                usable &= np.isfinite(values @ np.full(d, 0.5 / d, values.dtype))
        if self.codes.size and self.codes.min() < 0:
            usable &= (self.codes >= 0).all(axis=1)
        return usable
