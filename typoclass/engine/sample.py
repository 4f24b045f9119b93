"""The sample: the usable rows of lowest key, where a key is a hash of the seed and the position.

So a smaller sample is the head of a larger one, however the rows are cut into blocks. The starts,
the choice of k, the structure check and the plots all see the same rows. Rows with groups are
drawn by the hash of their group, so that groups come whole, and rows in time by that of their run.

The hash is divided by the weight, so that the sample stands for the weight and not for the rows
(Duffield, Lund and Thorup's priority sampling). A row that is drawn because its key is under τ then
weighs max(w, 1/τ). A mixture's sample also has the first few rows of every category, and of every
column that is nearly empty; those have a larger τ.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.compiled import kernel
from typoclass.engine.job import FitJob
from typoclass.parsing.missing_codes import extremes

#: The most rows, and bytes, that the starts run on.
SAMPLE_ROWS, SAMPLE_BYTES = 50_000, 64 * 2**20
#: The most rows, and values, that a result keeps.
KEPT_ROWS, KEPT_VALUES = 5000, 1_000_000
#: Blocks to draw from. Evenly spread, they meet every cluster of 2% or more in a sorted store.
SAMPLE_BLOCKS = 50
#: So many times the rows that are wanted are looked at first, if a gap rules a row out, and if not.
OVERSAMPLING = 4, 1.25
#: A sample of fewer groups than this is drawn again, with only some rows of each.
MIN_GROUPS = 200
#: The head of a sample has at most so many rows of a group, before it has more of any.
ROWS_PER_GROUP = 30
#: Rows in time are drawn in runs of so many. The head of a sample has a piece of each.
RUN_ROWS, PIECE_ROWS = 512, 32
#: The rows of a rare category for each cluster, and the most such rows in all.
RARE_ROWS, MAX_RARE_ROWS = 10, 10_000
#: The rows whose values keep a block's running extremes.
FOLDED = 256


class Sample(NamedTuple):
    """Usable rows in random order. Their mean weight is that of all rows.

    Attributes
    ----------
    labels : their clusters, once there are some
    positions : their places in the source, if those are known
    fraction : about what share they are of all usable rows; exactly 1 if they are all
    ends : the `extremes` of the blocks that they were drawn from, if those are known
    keys : if those are known, in units in which a key times its row's weight is uniform
    weight_unit : the weight that counts as one row: the mean, unless the weights are counts
    design_effect : the mean square of all rows' weights, over the square of their mean
    """

    block: Block
    labels: Array = np.empty(0, np.int16)
    positions: Array = np.empty(0, np.intp)
    fraction: float = 1.0
    ends: Array | None = None
    keys: Floats = np.empty(0)
    weight_unit: float = 1.0
    design_effect: float | None = None

    def head(self, size: int, rare_rows: int = 0) -> "Sample":
        """Return the first rows, and later ones until every category has `rare_rows`."""
        if size >= len(self.block):
            return self
        if not len(self.keys):
            return self.take(np.arange(size))._replace(
                fraction=self.fraction * size / len(self.block)
            )
        limit = self.keys[self.keys > self.keys[:size].max()].min(initial=np.inf)
        return self._under(size, limit, rare_rows, float(self.block.row_weights().mean()))

    def _under(self, size: int, limit: float, rare_rows: int, mean_weight: float) -> "Sample":
        """Keep the first rows, whose keys are those under the limit, and the rare ones."""
        block, keys = self.block, self.keys
        limits, kept = np.full(len(block), limit), np.arange(len(block)) < size
        for members in _rare(block, np.arange(size), rare_rows):
            members = members[np.argsort(keys[members], kind="stable")]
            rare_limit = keys[members[rare_rows]] if len(members) > rare_rows else np.inf
            limits[members] = np.maximum(limits[members], rare_limit)
            kept[members[:rare_rows]] = True
        rows = np.flatnonzero(kept)
        head = self.take(rows)
        weights = head.block.row_weights()
        weights = weights * np.maximum(1 / (limits[rows] * _unit_weights(head.block)), 1.0)
        scale = mean_weight / weights.mean()
        if np.ptp(weights) > 1e-12 * weights[0]:
            head = head._replace(block=replace(head.block, weights=weights * scale))
        elif block.weights.size and (head.block.weights != mean_weight).any():
            head = head._replace(block=replace(head.block, weights=np.full(len(rows), mean_weight)))
        return head._replace(
            keys=head.keys / scale, fraction=self.fraction * len(rows) / len(block)
        )

    def take(self, rows: Array) -> "Sample":
        taken = {
            name: a[rows]
            for name in ("labels", "positions", "keys")
            if len(a := getattr(self, name))
        }
        return self._replace(block=self.block.take(rows), **taken)


class Draw(NamedTuple):
    """The rows of lowest key among `read` rows, of which about `usable` are usable.

    `weights` counts the rows that have one, sums those and their squares, and counts the ones that
    are no whole numbers.
    """

    block: Block
    positions: Array
    keys: Floats
    read: int
    usable: float
    weights: Floats
    ends: Array

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        blocks, positions, keys, read, usable, weights, ends = zip(*draws, strict=True)
        rows = Block.concatenate(blocks), np.concatenate(positions), np.concatenate(keys)
        return cls(
            *rows, sum(read), sum(usable), np.sum(weights, axis=0), extremes(np.vstack(ends))
        )

    def take(self, rows: Array) -> "Draw":
        return Draw(self.block.take(rows), self.positions[rows], self.keys[rows], *self[3:])


class Reservoir:
    """Gathers a sample from blocks, in any order. It holds one row over, to know if it has all."""

    def __init__(self, job: FitJob, size: int, share: float = 1.0, thinning: float = 1.0) -> None:
        """About `share` of unweighted rows or groups are drawn, and `thinning` of a group."""
        self._job, self.size, self._thinning, self._rare_rows = job, size, thinning, rare_rows(job)
        self._cut = share if share < 1 and not job.source.weighted else np.inf
        self.held: Draw | None = None
        self._drawn: set[int] = set()

    def inherit(self, other: "Reservoir") -> None:
        """Spare drawing again from the blocks that one of no smaller size has seen."""
        assert other.held is not None
        self._drawn = set(other._drawn)
        self.add([other.held])

    @property
    def is_full(self) -> bool:
        return self._n_under_cut > self.size

    @property
    def _n_under_cut(self) -> int:
        return 0 if self.held is None else int(np.count_nonzero(self.held.keys <= self._cut))

    @property
    def lacks_rare_rows(self) -> bool:
        """Whether a category or a column has fewer rows so far than it should."""
        assert self.held is not None
        block, sizes = self.held.block, np.diff(self._job.source.variables.offsets)
        counts = [
            np.bincount(c + 1, minlength=n + 1)[1:]
            for c, n in zip(block.codes.T, sizes, strict=True)
        ]
        least = np.concatenate([np.isfinite(block.values).sum(axis=0), *counts]).min()
        return bool(least < self._rare_rows)

    def lacks(self, b: int) -> bool:
        return b not in self._drawn

    def drawer(self, b: int) -> Callable[[Block], Draw]:
        """Return the workers' part for block b."""
        self._drawn.add(b)
        job, wanted = self._job, (self.size, self._rare_rows, self._cut)
        seed, offset = job.settings.seed, int(job.source.bounds[b])
        return partial(_draw, job.usable, self._thinning, seed, offset, *wanted)

    def add(self, draws: Iterable[Draw]) -> None:
        held = Draw.joined([*filter(None, [self.held, *draws])])
        rows = np.flatnonzero(held.keys <= self._cut)
        if len(rows) > self.size:
            rows = _lowest(held.keys, rows, self.size + 1)
            self._cut = float(held.keys[rows].max())
        rows = _with_rare(held.block, held.keys, rows, self._rare_rows)
        self.held = held if len(rows) == len(held.keys) else held.take(rows)

    def sample(self) -> Sample:
        assert self.held is not None
        if (self.held.keys[:-1] > self.held.keys[1:]).any():
            self.held = self.held.take(np.argsort(self.held.keys, kind="stable"))
        block, positions, keys, read, usable, (count, total, squares, fractional), ends = self.held
        mean, effect = (total / count, squares * count / total**2) if count else (1.0, 1.0)
        fraction = self._thinning * read / self._job.source.n_rows
        unit = float(mean) if fractional else 1.0
        sample = Sample(
            block, np.empty(0, np.int16), positions, fraction, ends, keys, unit, float(effect)
        )
        size = min(self._n_under_cut, self.size)
        if self._cut == np.inf or not size:
            return sample
        sample = sample._replace(fraction=fraction * len(block) / max(usable, len(block)))
        return sample._under(size, self._cut, self._rare_rows, float(mean))


def draw_sample(
    job: FitJob, size: int, thinning: float = 1.0, successor: Reservoir | None = None
) -> tuple[Sample, int]:
    """Read blocks from across the source until there is a sample; count the reads of them all.

    A `successor` is left the rows that it would have drawn from those blocks.
    """
    source, reads = job.source, 0
    # Unless few rows are usable, the lowest keys are known to lie under a cut.
    likely = (
        OVERSAMPLING[job.settings.soft] * size / source.bounds[min(SAMPLE_BLOCKS, source.n_blocks)]
    )
    for share in (1.0,) if source.groups or source.weighted or likely >= 1 else (likely, 1.0):
        reservoir, read = Reservoir(job, size, share, thinning), 0
        for wave in job.waves("Sampling", spread_order(source.n_blocks), growing=True):
            reservoir.add(d for _, d in job.runner.map_blocks(reservoir.drawer, [wave], source))
            read += len(wave)
            enough = reservoir.held and reservoir.held.usable > 2 * size and not source.groups
            if read >= SAMPLE_BLOCKS and enough and not reservoir.lacks_rare_rows:
                break
        reads += read == source.n_blocks
        if reservoir.is_full:
            break
    sample = reservoir.sample()
    if not source.groups:
        if successor:
            successor.inherit(reservoir)
        if job.settings.markov:
            order = np.argsort(sample.positions[:size] % RUN_ROWS // PIECE_ROWS, kind="stable")
            sample = sample.take(np.r_[order, len(order) : len(sample.block)])
        return sample, reads
    _, firsts, places = np.unique(
        sample.block.groups[:size], return_index=True, return_inverse=True
    )
    if len(firsts) < MIN_GROUPS and len(places) == size:
        sample, more = draw_sample(job, size, thinning * len(firsts) / MIN_GROUPS / 2)
        return sample, reads + more
    order = np.argsort((np.arange(len(places)) - firsts[places]) // ROWS_PER_GROUP, kind="stable")
    return sample.take(np.r_[order, len(order) : len(sample.block)]), reads


def sample_size(job: FitJob) -> int:
    """Return the number of rows that the starts run on."""
    needed = 8 * job.settings.n_clusters * job.model.min_rows(job.source.variables)
    return max(min(SAMPLE_ROWS, SAMPLE_BYTES // (8 * _width(job))), needed)


def kept_size(job: FitJob) -> int:
    """Return the number of rows that the result keeps."""
    return min(KEPT_ROWS, KEPT_VALUES // _width(job) + 1)


def rare_rows(job: FitJob) -> int:
    """Return the rows that a sample should have of every category, if a mixture is fitted to it."""
    if not (job.settings.soft or job.settings.trims):
        return 0
    return rare_rows_of(job.settings.n_clusters, job.source.variables.n_features)


def rare_rows_of(n_clusters: int, n_features: int) -> int:
    return max(min(RARE_ROWS * n_clusters, MAX_RARE_ROWS // n_features), 1)


def spread_order(n_blocks: int) -> list[int]:
    """Order the blocks so that every first few are spread evenly over the store."""
    golden = (np.sqrt(5) - 1) / 2
    return list(map(int, np.argsort(np.argsort(np.arange(n_blocks) * golden % 1))))


def _width(job: FitJob) -> int:
    return sum(map(len, job.source.variables.sets))


def _draw(
    is_usable: Callable[[Block], Array],
    thinning: float,
    seed: int,
    offset: int,
    size: int,
    rare_rows: int,
    cut: float,
    block: Block,
) -> Draw:
    hashes, drawn = hashed(np.arange(offset, offset + len(block), dtype=np.uint64), seed), None
    if block.groups.size:  # the row's own hash only orders a group
        drawn = hashes * 2.0**-64 <= thinning
        hashes = hashed(block.groups.copy(), seed) & ~np.uint64(0xFFFFF) | hashes & np.uint64(
            0xFFFFF
        )
    if block.positions.size:  # a run's rows are in order, in the bits that a key keeps
        runs, places = np.divmod(block.positions.view(np.uint64), np.uint64(RUN_ROWS))
        hashes = hashed(runs, seed) & ~np.uint64(0xFFFFF) | places * np.uint64(2**20 // RUN_ROWS)
    keys, weights = hashes * 2.0**-64, block.weights[(block.weights > 0) & (block.weights < np.inf)]
    # Twice the rows that are wanted are mostly enough, and spare a look at all the others.
    likely = 2 * (size + 1) / (weights.sum() or len(block))
    if block.weights.size:
        with np.errstate(divide="ignore", invalid="ignore"):
            keys /= _unit_weights(block)
        keys[keys == np.inf] = np.nan
    if drawn is not None:
        keys[~drawn] = np.nan
    for limit in (min(cut, likely), cut):
        seen = np.flatnonzero(keys <= limit)
        rows = seen[is_usable(block if len(seen) == len(block) else block.take(seen))]
        if len(rows) > size or limit == cut:
            break
    usable = thinning * (len(weights) if block.weights.size else len(block))
    usable *= len(rows) / len(seen) if len(seen) else 1
    rows = _with_rare(block, keys, _lowest(keys, rows, size + 1), rare_rows, is_usable)
    sums = len(weights), weights.sum(), weights @ weights, np.count_nonzero(weights % 1)
    counted = len(block), usable, np.array(sums), _block_extremes(block.values)
    return Draw(block.take(rows), offset + rows, keys[rows], *counted)


def _unit_weights(block: Block) -> Floats:
    """Return each row's weight or, if it has a group, the mean weight of that group's rows."""
    if not (block.groups.size and block.weights.size):
        return block.row_weights()
    places, counted = np.unique(block.groups, return_inverse=True)[1], block.in_context()
    sums = np.bincount(places, np.where(counted, block.weights, 0.0))
    return np.asarray((sums / np.maximum(np.bincount(places, counted), 1))[places])


def _rare(block: Block, chosen: Array, least: int) -> Iterator[Array]:
    """Give the rows of each category, or that hold each column, if too few of them are chosen."""
    if not least or len(chosen) == len(block):
        return
    chosen = chosen[: 200 * least]  # these settle it for all but the rare ones
    for codes in block.codes.T:
        is_rare = np.bincount(codes[chosen] + 1, minlength=codes.max() + 2) < least
        is_rare[0] = False
        if is_rare.any() and len(rows := np.flatnonzero(is_rare[codes + 1])):
            rows = rows[np.argsort(codes[rows], kind="stable")]
            yield from np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
    for j in np.flatnonzero(np.isfinite(block.values[chosen]).sum(axis=0) < least):
        yield np.flatnonzero(np.isfinite(block.values[:, j]))


def _with_rare(
    block: Block,
    keys: Floats,
    rows: Array,
    rare_rows: int,
    is_usable: Callable[[Block], Array] | None = None,
) -> Array:
    """Add to some rows the lowest of each rare category, and one over."""
    more = []
    for members in _rare(block, rows, rare_rows and rare_rows + 1):
        members = members[np.isfinite(keys[members])]
        members = members[is_usable(block.take(members))] if is_usable else members
        more.append(_lowest(keys, members, rare_rows + 1))
    return np.union1d(rows, np.concatenate(more)) if more else rows


def _lowest(keys: Floats, rows: Array, count: int) -> Array:
    """Return, in order, those of the rows that have the `count` lowest keys."""
    return rows if len(rows) <= count else np.sort(rows[np.argpartition(keys[rows], count)[:count]])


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


def _block_extremes(values: Array) -> Array:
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
        chunk = values[start : start + n]
        for j in range(n):
            low[j], high[j] = np.fmin(low[j], chunk[j]), np.fmax(high[j], chunk[j])
