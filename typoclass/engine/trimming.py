"""Keep outliers out of a hard criterion's moments. They still get their nearest cluster."""

from dataclasses import dataclass

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.criteria.base import UNASSIGNED, Change, Step, outlying
from typoclass.mixture import Mixture


@dataclass(frozen=True)
class Trimmed:
    """A step that spares the rows which the noise of a fixed mixture, the `fence`, takes.

    With `by_position`, the step depends on where a row lies in its block.
    """

    step: Step
    fence: Mixture
    by_position: bool

    def __call__(self, block: Block, before: Array) -> tuple[Array, Change, Array | None]:
        marks = self.fence.assign(block).labels if (before == UNASSIGNED).any() else before
        out = (marks < UNASSIGNED) & (before != EXCLUDED)
        labels, change, margins = self.step(block, np.where(out, LABEL(EXCLUDED), before))
        rows, alone = np.flatnonzero(out), np.where(out, LABEL(UNASSIGNED), LABEL(EXCLUDED))
        if self.by_position:
            nearest = self.step(block, alone)[0][rows]
        else:
            nearest = self.step(block.take(rows), alone[rows])[0]
        labels[rows] = np.where(nearest >= 0, outlying(nearest), before[rows])
        tally = outlier_tally(block, labels, len(change.gained))
        return labels, change._replace(outliers=tally), margins


def outlier_tally(block: Block, labels: Array, k: int) -> Array:
    """Return the number and weight (k, 2) of the outliers that are nearest to each cluster."""
    rows = np.flatnonzero(labels < UNASSIGNED)
    nearest, weights = outlying(labels[rows]), block.take(rows).row_weights()
    return np.column_stack([np.bincount(nearest, each, k) for each in (None, weights)]).astype(
        float
    )
