"""Draw a sample of the usable rows from across the whole store."""

from functools import partial
from typing import NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import Moments, moments_by_label
from typoclass.core.variables import Variables
from typoclass.engine.job import Job

SAMPLE_ROWS = 50_000
SAMPLE_BYTES = 64 * 2**20
#: Blocks to draw from. Evenly spread, they meet every cluster of 2% or more in a sorted store.
SAMPLE_BLOCKS = 50


class Draw(NamedTuple):
    """The usable rows of lowest key, out of `usable` rows in all."""

    block: Block
    positions: Array
    keys: Array
    usable: int


class Sample(NamedTuple):
    """Rows in random order, and their positions in the source.

    `fraction` estimates their share of all usable rows; `read_all` says that every block was read.
    """

    block: Block
    positions: Array
    fraction: float
    read_all: bool

    @property
    def is_everything(self) -> bool:
        return self.read_all and self.fraction == 1


def spread(n_blocks: int) -> Array:
    """Order the blocks so that every first few are spread evenly over the store."""
    golden = (np.sqrt(5) - 1) / 2
    return np.argsort(np.argsort(np.arange(n_blocks) * golden % 1))


def sample_size(job: Job) -> int:
    variables = job.source.variables
    row_bytes = 8 * (len(variables.numeric) + len(variables.categorical))
    needed = 8 * job.settings.n_clusters * job.model.min_rows(variables)
    return max(min(SAMPLE_ROWS, SAMPLE_BYTES // row_bytes), needed)


def draw_sample(job: Job, size: int) -> Sample:
    """Keep the `size` usable rows of lowest key: a hash of the seed and the position."""
    source, order = job.source, spread(job.source.n_blocks)
    kept: list[Draw] = []
    cut, read, rows_read = np.uint64(2**64 - 1), 0, 0
    for wave in job.growing_waves(order, "Sampling"):
        jobs = [partial(_draw, int(source.bounds[b]), job.settings.seed, size, cut) for b in wave]
        kept = [_lowest([*kept, *job.runner.on_blocks(source, wave, jobs)], size)]
        read, rows_read = read + len(wave), rows_read + int(np.diff(source.bounds)[wave].sum())
        if len(kept[0].keys) == size:
            cut = kept[0].keys[-1]
            if read >= SAMPLE_BLOCKS and kept[0].usable > 2 * size:
                break
    draw = kept[0]
    fraction = len(draw.keys) / max(draw.usable, 1) * (rows_read / source.n_rows)
    return Sample(draw.block, draw.positions, fraction, read == source.n_blocks)


def pooled_moments(block: Block, variables: Variables) -> Moments:
    """Return the moments of sampled rows, all of which are usable."""
    return moments_by_label(block, np.zeros(len(block), LABEL), 1, variables.offsets)[0]


def _draw(offset: int, seed: int, size: int, cut: np.uint64, block: Block) -> Draw:
    keys, usable = _keys(offset, len(block), seed), block.usable()
    rows = np.flatnonzero(usable & (keys <= cut))
    if len(rows) > size:
        rows = rows[np.argpartition(keys[rows], size)[:size]]
    return Draw(block.take(rows), offset + rows, keys[rows], int(usable.sum()))


def _lowest(draws: list[Draw], size: int) -> Draw:
    keys = np.concatenate([draw.keys for draw in draws])
    rows = np.argsort(keys)[:size]
    return Draw(
        Block.concatenate([draw.block for draw in draws]).take(rows),
        np.concatenate([draw.positions for draw in draws])[rows],
        keys[rows],
        sum(draw.usable for draw in draws),
    )


def _keys(offset: int, count: int, seed: int) -> Array:
    """Hash positions with SplitMix64's mixer, so that the sample ignores how rows are blocked."""
    keys = np.arange(offset, offset + count, dtype=np.uint64)
    keys += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    keys *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return keys
