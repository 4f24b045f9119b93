"""Bring clusters that a start left too small up to the size floor."""

from collections.abc import Sequence

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import Moments
from typoclass.criteria import Floor
from typoclass.criteria.costs import QuadraticCosts, slabs
from typoclass.errors import InputError

#: (donor, taker, the share of the donor's rows to hand over)
Gift = tuple[int, int, float]
#: Rows are whole, so a plan may fall short or overdraw, and be followed by another.
MAX_ROUNDS = 8


def no_partition() -> InputError:
    return InputError(
        "No partition was found that gives every cluster its least size; "
        "lower `min_cluster_size` or the number of clusters."
    )


def plan_gifts(moments: Sequence[Moments], floor: Floor) -> list[Gift]:
    """Plan for each cluster under the floor to take what it lacks from those with most to spare."""
    rows = np.array([m.rows for m in moments], dtype=float)
    weights = np.array([m.weight for m in moments])
    gifts = []
    for taker in np.flatnonzero((rows < floor.rows) | (weights < floor.weight)):
        for donor in np.argsort(-weights, kind="stable"):
            if not rows[donor]:
                continue
            each = weights[donor] / rows[donor]
            need = max(floor.rows - rows[taker], (floor.weight - weights[taker]) / each)
            spare = min(rows[donor] - floor.rows, (weights[donor] - floor.weight) / each)
            if (count := min(np.ceil(need), np.floor(spare))) > 0:
                gifts.append((int(donor), int(taker), count / rows[donor]))
                rows[[donor, taker]] += -count, count
                weights[[donor, taker]] += -count * each, count * each
    return gifts


def give(
    gifts: Sequence[Gift], costs: QuadraticCosts, luck: float, block: Block, labels: Array
) -> None:
    """Carry out this block's part of the gifts, with the rows that lose least by it.

    `luck`, from 0 to 1, rounds the block's part to whole rows.
    """
    for donor, taker, share in gifts:
        members = np.flatnonzero(labels == donor)
        if count := int(share * len(members) + luck):
            tables = (costs.table(block, rows) for rows in slabs(members))
            with np.errstate(invalid="ignore"):  # a cost may be infinite
                loss = np.concatenate([table[taker] - table[donor] for table in tables])
            labels[members[np.argsort(loss, kind="stable")[:count]]] = taker
