"""The rows that a stream holds on to, so that it can tell a new regime from the earlier ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.mixture.parts import Stored
from typoclass.mixture.statistics import Statistics

#: The most rows that are held.
HELD_ROWS = 5000
_GOLDEN = (5**0.5 - 1) / 2


def as_held(rows: Block, arrivals: Array) -> Block:
    """Spell out what only some calls may give, and place rows that are in time in the stream."""
    rows = replace(rows, weights=rows.row_weights())
    if not rows.positions.size:
        return rows
    series = rows.series if rows.series.size else np.ones(len(rows), np.uint64)
    # A stored result keeps 53 bits of a number.
    keys = np.where(series == 0, series, series % np.uint64(2**53 - 111) + np.uint64(1))
    return replace(rows, positions=arrivals.astype(np.int64), series=keys)


@dataclass(frozen=True, eq=False)
class Recent(Stored, kind="recent"):
    """The latest rows, and ever fewer of the earlier ones: about as many for each doubling of age.

    Which rows are held depends on their age alone, never on their values.

    Attributes
    ----------
    rows, arrivals : in the order in which they came, with their numbers in the stream
    n_seen : the rows of the whole stream
    n_pending : the last rows, whose clusters may still change
    settled : the statistics of all the others, held or not
    """

    rows: Block
    arrivals: Array
    n_seen: int
    n_pending: int
    settled: Statistics

    @property
    def pending(self) -> Block:
        return self.rows[len(self.rows) - self.n_pending :]

    @property
    def ages(self) -> Array:
        """The last row's is 1."""
        return self.n_seen - self.arrivals

    def joined(self, block: Block) -> Self:
        """Return it with these rows too, which are pending."""
        arrivals = self.n_seen + np.arange(len(block))
        block = as_held(block, arrivals)
        return replace(
            self,
            rows=Block.concatenate([self.rows, block]) if len(self.rows) else block,
            arrivals=np.r_[self.arrivals, arrivals],
            n_seen=self.n_seen + len(block),
            n_pending=self.n_pending + len(block),
        )

    def thinned(self) -> Self:
        if len(self.rows) <= HELD_ROWS:
            return self
        keys = (self.arrivals * _GOLDEN % 1) * self.ages
        keys[len(keys) - self.n_pending :] = -1
        kept = np.flatnonzero(keys < np.partition(keys, HELD_ROWS)[HELD_ROWS])
        return replace(self, rows=self.rows.take(kept), arrivals=self.arrivals[kept])
