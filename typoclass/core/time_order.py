"""Rows in time. A block of a source is unbroken; a sample holds stretches, in any order."""

import numpy as np

from typoclass.core.block import Array, Block

#: A stretch goes on while its rows are at most so many steps apart.
BRIDGED = 8


def is_unbroken(block: Block) -> bool:
    """Say whether each row follows the one before. Rows without positions do."""
    positions = block.positions
    if len(positions) < 2:
        return True
    return bool(
        positions[-1] - positions[0] == len(block) - 1 and (positions[1:] > positions[:-1]).all()
    )


def in_time(block: Block) -> Array:
    """Return the order of the rows in time."""
    if not block.positions.size:
        return np.arange(len(block))
    return np.argsort(block.positions, kind="stable")


def stretches(block: Block) -> list[Array]:
    """Return the rows of each stretch, in time."""
    order = in_time(block)
    breaks = np.diff(block.positions[order]) > BRIDGED
    if block.series.size:
        breaks |= block.series[order[1:]] != block.series[order[:-1]]
    return np.split(order, np.flatnonzero(breaks) + 1)
