"""The sample: the usable rows of lowest key, where a key is a hash of the seed and the position.

So a smaller sample is the head of a larger one, however the rows are cut into blocks. The starts,
the choice of k, the structure check and the plots all see the same rows. Rows with groups are
drawn by the hash of their group, so that groups come whole.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.compiled import kernel
from typoclass.data.sentinels import extremes
from typoclass.engine.job import Job

#: The most rows, and bytes, that the starts run on.
SAMPLE_ROWS, SAMPLE_BYTES = 50_000, 64 * 2**20
#: The most rows, and values, that a result keeps.
KEPT_ROWS, KEPT_VALUES = 5000, 1_000_000
#: Blocks to draw from. Evenly spread, they meet every cluster of 2% or more in a sorted store.
SAMPLE_BLOCKS = 50
#: So many times the rows that are wanted are looked at first, if a gap rules a row out, and if not.
SPARE = 4, 1.25
#: A sample of fewer groups than this is drawn again, with only some rows of each.
FEWEST_GROUPS = 200
#: The head of a sample has at most so many rows of a group, before it has more of any.
ROWS_A_GROUP = 30
LAST_KEY = 2**64 - 1
#: The rows whose values keep a block's running extremes.
FOLDED = 256


class Sample(NamedTuple):
    """Usable rows in random order.

    Attributes
    ----------
    labels : their clusters, once there are some
    positions : their places in the source, if those are known
    fraction : about what share they are of all usable rows; exactly 1 if they are all
    ends : the `extremes` of the blocks that they were drawn from, if those are known
    """

    block: Block
    labels: Array = np.empty(0, np.int16)
    positions: Array = np.empty(0, np.intp)
    fraction: float = 1.0
    ends: Array | None = None

    def head(self, size: int) -> "Sample":
        fraction = self.fraction * min(size / max(len(self.block), 1), 1)
        return Sample(
            self.block[:size], self.labels[:size], self.positions[:size], fraction, self.ends
        )

    def take(self, rows: Array) -> "Sample":
        labels, positions = (a[rows] if len(a) else a for a in (self.labels, self.positions))
        return Sample(self.block.take(rows), labels, positions, self.fraction)


class Draw(NamedTuple):
    """The rows of lowest key among `read` rows, of which about `usable` are usable."""

    block: Block
    positions: Array
    keys: Array
    read: int
    usable: float
    ends: Array

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        blocks, positions, keys, read, usable, ends = zip(*draws, strict=True)
        rows = Block.concatenate(blocks), np.concatenate(positions), np.concatenate(keys)
        return cls(*rows, sum(read), sum(usable), extremes(np.vstack(ends)))

    def take(self, rows: Array) -> "Draw":
        return Draw(self.block.take(rows), self.positions[rows], self.keys[rows], *self[3:])


class Reservoir:
    """Gathers a sample from blocks, in any order. It holds one row over, to know if it has all."""

    def __init__(self, job: Job, size: int, share: float = 1.0, thinning: float = 1.0) -> None:
        """At most about `share` of rows or groups are drawn, and `thinning` of a group."""
        self._thinning = thinning
        self._job, self.size, self._cut = job, size, min(int(share * LAST_KEY), LAST_KEY)
        self.held: Draw | None = None
        self._drawn: set[int] = set()

    def take_over(self, other: "Reservoir") -> None:
        """Spare drawing again from the blocks that one of no smaller size has seen."""
        assert other.held is not None
        self._drawn = set(other._drawn)
        self.add([other.held.take(np.flatnonzero(other.held.keys <= np.uint64(self._cut)))])

    @property
    def is_full(self) -> bool:
        return self.held is not None and len(self.held.keys) > self.size

    def lacks(self, b: int) -> bool:
        return b not in self._drawn

    def drawer(self, b: int) -> Callable[[Block], Draw]:
        """Return the workers' part for block b."""
        self._drawn.add(b)
        offset = int(self._job.source.bounds[b])
        return partial(
            _draw,
            self._job.usable,
            self._thinning,
            offset,
            self._job.settings.seed,
            self.size + 1,
            self._cut,
        )

    def add(self, draws: Iterable[Draw]) -> None:
        self.held = Draw.joined([*filter(None, [self.held, *draws])])
        if self.is_full:
            self.held = self.held.take(_lowest(self.held.keys, self.size + 1))
            self._cut = int(self.held.keys.max())

    def sample(self) -> Sample:
        assert self.held is not None
        if (self.held.keys[:-1] > self.held.keys[1:]).any():
            self.held = self.held.take(np.argsort(self.held.keys))
        block, positions, _, read, usable, ends = self.held
        share = len(block) / max(usable, len(block)) if self.is_full else 1.0
        fraction = self._thinning * share * read / self._job.source.n_rows
        return Sample(block, positions=positions, fraction=fraction, ends=ends).head(self.size)


def draw_sample(
    job: Job, size: int, thinning: float = 1.0, heir: Reservoir | None = None
) -> tuple[Sample, int]:
    """Read blocks from across the source until there is a sample; count the reads of them all.

    An `heir` is left the rows that it would have drawn from those blocks.
    """
    source, reads = job.source, 0
    # Unless few rows are usable, the lowest keys are known to lie under a cut.
    likely = SPARE[job.settings.soft] * size / source.bounds[min(SAMPLE_BLOCKS, source.n_blocks)]
    for share in (1.0,) if source.groups or likely >= 1 else (likely, 1.0):
        reservoir, read = Reservoir(job, size, share, thinning), 0
        for wave in job.waves("Sampling", spread(source.n_blocks), growing=True):
            reservoir.add(d for _, d in job.runner.map_blocks(reservoir.drawer, [wave], source))
            read += len(wave)
            enough = reservoir.held and reservoir.held.usable > 2 * size and not source.groups
            if read >= SAMPLE_BLOCKS and enough:
                break
        reads += read == source.n_blocks
        if reservoir.is_full:
            break
    sample = reservoir.sample()
    if not source.groups:
        if heir:
            heir.take_over(reservoir)
        return sample, reads
    _, firsts, places = np.unique(sample.block.groups, return_index=True, return_inverse=True)
    if len(firsts) < FEWEST_GROUPS and len(places) == size:
        sample, more = draw_sample(job, size, thinning * len(firsts) / FEWEST_GROUPS / 2)
        return sample, reads + more
    order = np.argsort((np.arange(len(places)) - firsts[places]) // ROWS_A_GROUP, kind="stable")
    return sample._replace(block=sample.block.take(order), positions=sample.positions[order]), reads


def sample_size(job: Job) -> int:
    """Return the number of rows that the starts run on."""
    needed = 8 * job.settings.n_clusters * job.model.min_rows(job.source.variables)
    return max(min(SAMPLE_ROWS, SAMPLE_BYTES // (8 * _width(job))), needed)


def kept_size(job: Job) -> int:
    """Return the number of rows that the result keeps."""
    return min(KEPT_ROWS, KEPT_VALUES // _width(job) + 1)


def spread(n_blocks: int) -> list[int]:
    """Order the blocks so that every first few are spread evenly over the store."""
    golden = (np.sqrt(5) - 1) / 2
    return list(map(int, np.argsort(np.argsort(np.arange(n_blocks) * golden % 1))))


def _width(job: Job) -> int:
    return sum(map(len, job.source.variables.sets))


def _draw(
    is_usable: Callable[[Block], Array],
    thinning: float,
    offset: int,
    seed: int,
    size: int,
    cut: int,
    block: Block,
) -> Draw:
    keys = hashed(np.arange(offset, offset + len(block), dtype=np.uint64), seed)
    if block.groups.size:  # the row's own hash only orders a group
        drawn = keys <= np.uint64(min(int(thinning * LAST_KEY), LAST_KEY))
        keys = hashed(block.groups.copy(), seed) & ~np.uint64(0xFFFFF) | keys & np.uint64(0xFFFFF)
        keys[~drawn], cut = LAST_KEY, min(cut, LAST_KEY - 1)
    # Twice the rows that are wanted are mostly enough, and spare a look at all the others.
    for limit in (min(cut, LAST_KEY * 2 * size // len(block)), cut):
        seen = np.flatnonzero(keys <= np.uint64(limit))
        rows = seen[is_usable(block.take(seen))]
        if len(rows) >= size or limit == cut:
            break
    usable = thinning * len(block) * (len(rows) / len(seen) if len(seen) else 1)
    rows = rows[_lowest(keys[rows], size)]
    return Draw(
        block.take(rows), offset + rows, keys[rows], len(block), usable, _ends(block.values)
    )


def _lowest(keys: Array, count: int) -> Array:
    """Return, in order, the positions of the `count` lowest keys."""
    if len(keys) <= count:
        return np.arange(len(keys))
    return np.sort(np.argpartition(keys, count)[:count])


def hashed(keys: Array, seed: int) -> Array:
    """Hash 64-bit keys in place."""
    _mix(keys, np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    return keys


@kernel
def _mix(keys: Array, salt: np.uint64) -> None:
    """SplitMix64's mixer."""
    for i in range(len(keys)):
        key = (keys[i] + salt) * np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        keys[i] = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)


def _ends(values: Array) -> Array:
    """Return the `extremes`, having folded all but the last rows onto the first, in one read."""
    if len(values) > 2 * FOLDED and values.size:
        low, high = values[:FOLDED].copy(), values[:FOLDED].copy()
        _fold(values.ravel(), low.ravel(), high.ravel())
        values = np.vstack([low, high, values[-FOLDED:]])
    return extremes(values)


@kernel
def _fold(values: Array, low: Array, high: Array) -> None:
    n = len(low)
    for start in range(n, len(values) - n, n):
        own = values[start : start + n]
        for j in range(n):
            low[j], high[j] = np.fmin(low[j], own[j]), np.fmax(high[j], own[j])
