"""Keep a few rows of every block as the first pass reads it, for plots and checks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data import Source
from typoclass.execution.runner import Runner

MOST_ROWS = 5000
MOST_VALUES = 1_000_000
T = TypeVar("T")


class Kept(NamedTuple):
    """Usable rows, and their positions in the source."""

    block: Block
    positions: Array


@dataclass(frozen=True)
class Tap(Runner):
    """A runner that also draws from each block the first time that it is read."""

    seed: int = 0
    drawn: dict[int, Kept] = field(default_factory=dict)

    def on_blocks(
        self, source: Source, blocks: Iterable[int], jobs: Sequence[Callable[[Block], T]]
    ) -> list[T]:
        blocks = [int(b) for b in blocks]
        share = _size(source) / source.n_rows
        tapped = [
            partial(
                _also_draw, job, int(source.bounds[b]), share * (b not in self.drawn), self.seed
            )
            for b, job in zip(blocks, jobs, strict=True)
        ]
        outcomes = super().on_blocks(source, blocks, tapped)
        for b, (_, kept) in zip(blocks, outcomes, strict=True):
            if len(kept.positions):
                self.drawn[b] = kept
        return [outcome for outcome, _ in outcomes]

    def kept(self, source: Source) -> Kept | None:
        """Return what was drawn, in random order."""
        if not self.drawn:
            return None
        blocks, positions = zip(*(self.drawn[b] for b in sorted(self.drawn)), strict=True)
        block = Block.concatenate(blocks)
        order = np.random.default_rng(self.seed).permutation(len(block))[: _size(source)]
        return Kept(block.take(order), np.concatenate(positions)[order])


def _size(source: Source) -> int:
    width = len(source.variables.numeric) + len(source.variables.categorical)
    return min(MOST_ROWS, MOST_VALUES // width + 1)


def _also_draw(
    job: Callable[[Block], T], offset: int, share: float, seed: int, block: Block
) -> tuple[T, Kept]:
    count = min(int(np.ceil(share * (offset + len(block))) - np.ceil(share * offset)), len(block))
    rows = np.sort(np.random.default_rng([seed, offset]).choice(len(block), count, replace=False))
    rows = rows[block.take(rows).usable()]
    return job(block), Kept(block.take(rows), offset + rows)
