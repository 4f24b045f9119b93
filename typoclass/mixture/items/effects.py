"""Answers that shift the numbers alike in every cluster, as a penguin's sex does its size.

Were that left out, the clusters would have to account for it, and would follow such an item in
place of the groups. An item has an effect only if that pays for its parameters by BIC, and if it
divides the numbers less than the clusters do. One that divides them more marks the groups.
"""

from dataclasses import dataclass

import numpy as np

from typoclass.core.block import Array, Floats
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

    def of_rows(self, items: IndependentItems, codes: Array) -> Floats:
        """Return the shifts (rows, numbers) of rows with these answers."""
        sizes = np.add.reduceat(np.abs(self.shifts).sum(axis=1), items.bases - 1)
        shifts = (
            self.shifts.take(codes[:, j] + items.bases[j], axis=0) for j in np.flatnonzero(sizes)
        )
        return np.asarray(sum(shifts))

    def refitted(
        self,
        items: IndependentItems,
        answers: Floats,
        cross: Floats,
        precision: Floats,
        n_rows: float,
        between: float,
    ) -> "Effects":
        """Choose the items one at a time, by least squares within the clusters.

        `answers` and `cross` are the sums of products there of the answers' indicators, with
        themselves and with the numbers less their present shifts. `between` is the sum of squares
        between the clusters, in the metric of the `precision`.
        """
        price, offsets = float(np.log(max(n_rows, 3))), items.layout.variables.offsets
        cross = cross + answers @ self.shifts[items.slots]
        answers, item_columns = (
            answers + PRIOR_ROWS * np.eye(len(answers)),
            list(map(range, offsets, offsets[1:])),
        )
        sizes, chosen, left, unexplained = (items.sizes - 1) * len(precision), [], answers, cross
        while True:
            gains = [
                0.0
                if j in chosen
                else np.vdot(
                    np.linalg.solve(left[np.ix_(at, at)], unexplained[at]) @ precision,
                    unexplained[at],
                )
                for j, at in enumerate(item_columns)
            ]
            net = np.where(np.array(gains) < between, gains - price * sizes, 0.0)
            if not net.max() > 0:
                break
            chosen.append(best := int(net.argmax()))
            sweep = np.linalg.solve(
                left[np.ix_(item_columns[best], item_columns[best])], left[item_columns[best]]
            ).T
            left, unexplained = (
                left - sweep @ left[item_columns[best]],
                unexplained - sweep @ unexplained[item_columns[best]],
            )
        kept, shifts = [c for j in chosen for c in item_columns[j]], np.zeros_like(cross)
        shifts[kept] = np.linalg.solve(answers[np.ix_(kept, kept)], cross[kept])
        by_slot = np.zeros_like(self.shifts)
        by_slot[items.slots] = shifts - items.totals(items.overall * shifts.T).T
        return Effects(by_slot, int(sizes[chosen].sum()), price)
