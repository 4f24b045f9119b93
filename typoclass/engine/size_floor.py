"""Bring clusters that a start left too small up to the size floor."""

from collections.abc import Sequence

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import Moments
from typoclass.criteria import Floor
from typoclass.criteria.costs import QuadraticCosts, slabs
from typoclass.errors import InputError

#: (donor, recipient, the share of the donor's rows to hand over)
Transfer = tuple[int, int, float]
#: Rows are whole, so a plan may fall short or overdraw, and be followed by another.
MAX_ROUNDS = 8


def no_partition() -> InputError:
    return InputError(
        "No partition was found in which every cluster has the minimum size; "
        "lower `min_cluster_size` or the number of clusters."
    )


def plan_transfers(moments: Sequence[Moments], floor: Floor) -> list[Transfer]:
    """Plan for each cluster under the floor to take what it lacks from those with most to spare."""
    rows = np.array([m.rows for m in moments], dtype=float)
    weights = np.array([m.weight for m in moments])
    transfers = []
    for recipient in np.flatnonzero((rows < floor.rows) | (weights < floor.weight)):
        for donor in np.argsort(-weights, kind="stable"):
            if not rows[donor]:
                continue
            each = weights[donor] / rows[donor]
            need = max(floor.rows - rows[recipient], (floor.weight - weights[recipient]) / each)
            spare = min(rows[donor] - floor.rows, (weights[donor] - floor.weight) / each)
            if (count := min(np.ceil(need), np.floor(spare))) > 0:
                transfers.append((int(donor), int(recipient), count / rows[donor]))
                rows[[donor, recipient]] += -count, count
                weights[[donor, recipient]] += -count * each, count * each
    return transfers


def apply_transfers(
    transfers: Sequence[Transfer],
    costs: QuadraticCosts,
    rounding: float,
    block: Block,
    labels: Array,
) -> None:
    """Carry out this block's part of the transfers, with the rows that lose least by it.

    `rounding`, from 0 to 1, rounds the block's part to whole rows.
    """
    for donor, recipient, share in transfers:
        members = np.flatnonzero(labels == donor)
        if count := int(share * len(members) + rounding):
            tables = (costs.table(block, rows) for rows in slabs(members))
            with np.errstate(invalid="ignore"):  # a cost may be infinite
                loss = np.concatenate([table[recipient] - table[donor] for table in tables])
            labels[members[np.argsort(loss, kind="stable")[:count]]] = recipient
