"""Answers that shift the numbers alike in every cluster, as a penguin's sex does its size.

Were that left out, the clusters would have to account for it, and would follow such an item in
place of the groups. An item has an effect only if that pays for its parameters by BIC, and if it
divides the numbers less than the clusters do. One that divides them more marks the groups.
"""

from dataclasses import dataclass

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel
from typoclass.mixture.items import kernels
from typoclass.mixture.items.multinomial import IndependentItems
from typoclass.mixture.parts import Stored

#: The rows, with no shift, that are added to each answer.
PRIOR_ROWS = 1.0


@dataclass(frozen=True, eq=False)
class Effects(Stored, kind="item effects"):
    """They follow the clusters during the starts, and are then fixed.

    Attributes
    ----------
    shifts : (slots, numbers) what each answer adds to the numbers; 0 for a gap, and on average
    n_parameters, price : their number, and what BIC charges for each
    """

    shifts: Floats
    n_parameters: int = 0
    price: float = 0.0
    is_fixed: bool = False

    def removed(self, items: IndependentItems, codes: Array, values: Array) -> Floats:
        """Return the values less the shifts of the rows' answers."""
        shifting = np.flatnonzero(np.logical_or.reduceat(self.shifts.any(axis=1), items.bases - 1))
        left = np.array(values, np.float64, order="C")
        kernels.subtract_shifts(
            codes, items.bases, shifting, np.ascontiguousarray(self.shifts), left
        )
        return left

    def refitted(
        self,
        items: IndependentItems,
        answers: Floats,
        cross: Floats,
        root: Floats,
        n_rows: float,
        between: float,
    ) -> "Effects":
        """Choose the items one at a time, by least squares within the clusters.

        `answers` and `cross` are the sums of products there of the answers' indicators, with
        themselves and with the numbers less their present shifts. `between` is the sum of squares
        between the clusters, after whitening by the inverse `root` of their pooled covariance.
        """
        price, offsets = float(np.log(max(n_rows, 3))), items.layout.variables.offsets
        cross = cross + answers @ self.shifts[items.slots]
        answers = answers + PRIOR_ROWS * np.eye(len(answers))
        sizes, chosen = (items.sizes - 1) * len(root), np.zeros(len(items.sizes), bool)
        _choose(answers.copy(), cross @ root.T, offsets, price * sizes, between, chosen)
        kept, shifts = np.flatnonzero(chosen.repeat(items.sizes)), np.zeros_like(cross)
        shifts[kept] = np.linalg.solve(answers[np.ix_(kept, kept)], cross[kept])
        by_slot = np.zeros_like(self.shifts)
        by_slot[items.slots] = shifts - items.totals(items.overall * shifts.T).T
        return Effects(by_slot, int(sizes[chosen].sum()), price)


@kernel
def _choose(
    answers: Floats, cross: Floats, offsets: Array, prices: Floats, most: float, chosen: Array
) -> None:
    """Mark the item that gains most beyond its price, sweep it out of both tables, and repeat."""
    room = len(answers)
    square, right = np.empty((room, room)), np.empty((room, cross.shape[1]))
    while True:
        best, best_gain = -1, 0.0
        for item in range(len(chosen)):
            first, size, gain = offsets[item], offsets[item + 1] - offsets[item], 0.0
            if chosen[item]:
                continue
            for a in range(size):
                for b in range(size):
                    square[a, b] = answers[first + a, first + b]
                for j in range(cross.shape[1]):
                    right[a, j] = cross[first + a, j]
            for pivot in range(size):
                gain += _eliminate(square, right, pivot, pivot + 1, size)
            if gain < most and gain - prices[item] > best_gain:
                best, best_gain = item, gain - prices[item]
        if best < 0:
            return
        chosen[best] = True
        for pivot in range(offsets[best], offsets[best + 1]):
            _eliminate(answers, cross, pivot, 0, len(answers))


@kernel
def _eliminate(square: Floats, right: Floats, pivot: int, start: int, stop: int) -> float:
    """Take a step of Gauss's elimination in these rows. Return the sum of squares it explains."""
    line, of_line, explained = square[pivot], right[pivot], 0.0
    for a in range(start, stop):
        factor = square[a, pivot] / line[pivot]
        if a != pivot:
            for b in range(stop):
                square[a, b] -= factor * line[b]
            for j in range(len(of_line)):
                right[a, j] -= factor * of_line[j]
    for j in range(len(of_line)):
        explained += of_line[j] ** 2
    return float(explained / line[pivot])
