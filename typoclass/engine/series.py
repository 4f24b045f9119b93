"""A source whose rows are in time: where its series begin, and what its blocks tell each other."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.execution.runner import Runner
from typoclass.mixture import Mixture

#: The rows that are held from each end of a block, and the most bytes of them all.
EDGE_ROWS, EDGE_BYTES = 1024, 32 * 2**20

Waves = Callable[[Sequence[int]], Iterable[Sequence[int]]]


@dataclass(frozen=True)
class Series:
    """A chain mostly forgets within a few hundred rows, so the ends of a block give its messages.

    Attributes
    ----------
    starts : the first row of each series
    edges : each block's first and last rows, if there is room for them
    reads : those that this took
    """

    source: Source
    starts: Array
    edges: Sequence[tuple[Block, Block]]
    reads: int

    @classmethod
    def of(cls, source: Source, runner: Runner, waves: Waves) -> Self:
        name, n_blocks = source.variables.context.sequence, source.n_blocks
        size = min(EDGE_BYTES // (2 * n_blocks * source.row_bytes), int(source.bounds[1]) // 8)
        size = min(size, EDGE_ROWS) if n_blocks > 1 and size >= EDGE_ROWS // 8 else 0
        if not (size or name):
            return cls(source, np.zeros(1, np.int64), (), 0)
        task = partial(_outline, size)
        outlines = runner.map_blocks(lambda _: task, waves(range(n_blocks)), source)
        ids, rows, edges = zip(*(each for _, each in outlines), strict=True)
        keys, starts = _runs(np.concatenate(ids), np.concatenate(rows))
        firsts = np.unique(keys, return_index=True)[1]
        if len(firsts) < len(keys):
            row = starts[np.setdiff1d(np.arange(len(keys)), firsts)[0]]
            raise InputError(
                f"Row {row + 1:,} returns to an earlier series of {name!r}; sort the rows by that "
                "column, and then by time."
            )
        return cls(source, np.append(0, starts[1:]), edges if size else (), 1)

    def resolved(self, mixture: Mixture, runner: Runner, waves: Waves) -> tuple[Mixture, int]:
        """Return the mixture that can take any block, and whether that took a read of them."""
        if self.source.n_blocks == 1 or mixture.k == 1:
            return mixture, 0
        links = {}
        for b, pair in enumerate(self.edges):
            head, tail = map(mixture.summary, pair)
            if head and tail and head.forgets and tail.forgets:
                links[b] = head.across(tail)
        blocks = range(self.source.n_blocks)
        if unknown := [b for b in blocks if b not in links]:
            links |= dict(runner.map_blocks(lambda _: mixture.summary, waves(unknown), self.source))
        return mixture.resolved(links[b] for b in blocks), int(2 * len(unknown) > len(blocks))


def _outline(size: int, block: Block) -> tuple[Array, Array, tuple[Block, Block]]:
    named = np.flatnonzero(block.series)
    rows = np.arange(min(size, len(block)))
    edges = block.take(rows), block.take(rows + len(block) - len(rows))
    return *_runs(block.series[named], block.positions[named]), edges


def _runs(keys: Array, positions: Array) -> tuple[Array, Array]:
    """Return the key and the position of the first of each run of equal keys."""
    is_first = np.append(np.ones(min(len(keys), 1), bool), keys[1:] != keys[:-1])
    return keys[is_first], positions[is_first]
