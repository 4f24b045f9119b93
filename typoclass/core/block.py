"""A block of rows in memory: the paper's H(m)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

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
    """

    values: Array
    codes: NDArray[np.int32]
    weights: Floats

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
            np.concatenate([block.values for block in blocks]),
            np.concatenate([block.codes for block in blocks]),
            np.concatenate([block.weights for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice) -> Self:
        """Return a view of adjacent rows."""
        return type(self)(self.values[span], self.codes[span], self.weights[span])

    def take(self, rows: Array) -> Self:
        """Return a copy of the rows at these positions."""
        weights = self.weights.take(rows) if self.weights.size else self.weights
        return type(self)(self.values.take(rows, axis=0), self.codes.take(rows, axis=0), weights)

    def row_weights(self) -> Floats:
        return self.weights if self.weights.size else np.ones(len(self))

    def usable(self) -> NDArray[np.bool_]:
        """Mark the rows with no missing or infinite value, and with a positive weight."""
        usable = np.ones(len(self), dtype=bool)
        # Reducing along short rows is slow, so look at the whole block first.
        if not (finite := np.isfinite(self.values)).all():
            usable &= finite.all(axis=1)
        if self.codes.size and self.codes.min() < 0:
            usable &= (self.codes >= 0).all(axis=1)
        if self.weights.size:
            usable &= np.isfinite(self.weights) & (self.weights > 0)
        return usable
