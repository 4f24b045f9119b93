"""The rows that the loop visits, with their labels: those of a source, or some held in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.core.time_order import in_time, is_unbroken
from typoclass.criteria import Steps
from typoclass.engine.block_task import Near, Proposal, cut_at, joined, merged, visit
from typoclass.engine.fingerprint import Fingerprint, fingerprinter
from typoclass.engine.job import FitJob
from typoclass.engine.label_slots import Amended, MemorySlot, Slot
from typoclass.engine.sample import MIN_GROUPS, Reservoir, Sample, sample_size
from typoclass.engine.trimming import Trimmed
from typoclass.execution.runner import Event, waves
from typoclass.execution.threads import on_threads, spans
from typoclass.mixture import Mixture, SoftStep

#: The most boundary rows, and the bytes of each one's weight, position, label and margin.
BOUNDARY_ROWS, EXTRA_BYTES = 400_000, 24
#: Rows in memory have a boundary of their own: one in NARROWING of them,
NARROWING = 8
#: unless that is so few that refitting would cost more than sweeping.
FEWEST = 3000
#: The first blocks of a pass may give more than their part of the boundary: up to this share.
EARLY = 0.2
#: Between soft passes, one row in so many stands in for all, within the room for boundary rows.
THINNING = 10


class Blocks(ABC):
    """Blocks of rows, a slot of labels for each, and the boundary rows of the present pass.

    Attributes
    ----------
    bounds : (blocks + 1,) row offsets
    capacity : the number of boundary rows to hold
    sequential : whether to follow the paper to the letter, a block at a time
    tol : the share of rows that may still move in the last pass
    patience : how far to settle the boundary, as in `loop.settle`
    defers : whether the boundary's moves may wait in memory, since no checkpoint needs them
    fence : if set, the mixture whose noise takes the outliers of a hard criterion
    outliers : then, by block, the number and weight of those nearest to each cluster
    starts : for a mixture, the `rivals.Starts` that led to these labels
    reservoir : if set, it draws from each block the first time that it is visited
    fingerprints : by block, those of the data that have been taken
    """

    sequential, tol, patience, defers = False, 0.0, 0.0, False
    reservoir: Reservoir | None = None
    fence: Mixture | None = None
    starts: Any = None

    def __init__(
        self, bounds: Array, slots: list[Slot], capacity: int, threads: int | None
    ) -> None:
        self.bounds, self.slots, self.capacity, self.threads = bounds, slots, capacity, threads
        self.outliers: dict[int, Array] = {}
        self.fingerprints: dict[int, Fingerprint] = {}
        self._near: list[Near] = []
        self._moves: list[tuple[Array, Array]] = []

    @abstractmethod
    def waves(self, progress: Callable[[Event], Event]) -> Iterator[Sequence[int]]:
        """Cut the blocks into waves. `progress` puts the pass's figures into each report."""

    @abstractmethod
    def _map(self, task_of: Callable[[int], Callable[[Block], Any]], wave: Sequence[int]) -> Any:
        """Return the outcomes of the blocks' tasks, in order; those of a large wave, merged."""

    @abstractmethod
    def _amend(self, task_of: Callable[[int], Callable[[], Slot]], blocks: Sequence[int]) -> None:
        """Replace these blocks' slots by what their tasks return."""

    def _fingerprinter(self, b: int) -> Callable[[Block], Fingerprint] | None:
        """Return what takes a block's fingerprint, if that is wanted."""
        return None

    def begin_pass(self) -> None:
        """Make the present labels the ones to fall back on, and let the boundary rows go."""
        self.slots = [slot.sealed() for slot in self.slots]
        self._near, self._moves = [], []

    def reallocate(
        self,
        wave: Sequence[int],
        step: Steps,
        fresh: bool = False,
        among: int | None = None,
    ) -> list[Proposal]:
        """Take a step on a wave, or each block's own.

        Its boundary rows are its part of those `among` so many rows, or all.
        """
        keep = self.capacity / int(self.bounds[-1])
        keep = max(keep, min(self.capacity / among, EARLY)) if among else keep
        reservoir = self.reservoir

        def task_of(b: int) -> Callable[[Block], Proposal]:
            draw = reservoir.drawer(b) if reservoir and reservoir.lacks(b) else None
            block_step = step[b] if isinstance(step, Mapping) else step
            if self.fence:
                block_step = Trimmed(block_step, self.fence, by_position=block_step is not step)
            place = b, int(self.bounds[b])
            return partial(
                visit, block_step, self.slots[b], place, fresh, keep, draw, self._fingerprinter(b)
            )

        proposals: list[Proposal] = self._map(task_of, wave)
        for each in proposals:
            self.fingerprints |= each.fingerprints
        if reservoir and (draws := [drawn for each in proposals for drawn in each.drawn]):
            reservoir.add(draws)
        return proposals

    def accept(self, proposal: Proposal) -> None:
        for b, slot in proposal.slots.items():
            self.slots[b] = slot
        self.outliers |= proposal.outliers
        self._near += proposal.near

    def trim_boundary(self) -> None:
        """Join the boundary rows, and let go of those that are beyond the capacity."""
        margins = np.concatenate([near.margins for near in self._near] or [np.empty(0)])
        if len(self._near) > 1 or len(margins) > self.capacity:
            near = joined(self._near, cut_at(margins, self.capacity), self.threads)
            self._near = [near] if len(near.rows) else []

    def boundary(self) -> "InMemory | None":
        """Return the rows nearest to moving, which the driver settles alone to save passes."""
        self.trim_boundary()
        if not self._near:
            return None
        (near,) = self._near
        return InMemory(near.block, near.labels, self.threads)

    def ready(self, step: Steps) -> tuple[Steps, int]:
        """Return a soft step that can be taken a block at a time, and the reads that this took."""
        return step, 0

    def thinned(self) -> "InMemory | None":
        """Return a sample that can stand in for all rows between soft passes, if there is one."""
        return None

    def move_boundary(self, labels: Array) -> None:
        """Give the rows of `boundary` these labels. `write_boundary` puts them in the slots."""
        (near,) = self._near
        moved = labels != near.labels
        self._moves.append((near.rows[moved], labels[moved]))
        self._near = [near._replace(labels=labels)]

    def write_boundary(self) -> int:
        """Write the boundary's moves into the slots, and return how many rows they concern."""
        if not self._moves:
            return 0
        rows, labels = (np.concatenate(part)[::-1] for part in zip(*self._moves, strict=True))
        rows, latest = np.unique(rows, return_index=True)
        self._near, self._moves = [], []
        due = []
        for b, (in_block, new) in enumerate(self._by_block(rows, labels[latest])):
            if not len(in_block):
                continue
            if not self.defers or isinstance(self.slots[b], Amended):  # only one pass's moves wait
                due.append(b)
            self.slots[b] = Amended(self.slots[b], in_block, new)
        self._amend(lambda b: cast(Amended, self.slots[b]).written, due)
        return len(rows)

    def write(self, rows: Array, labels: Array) -> None:
        """Label the rows at these rising positions and exclude the others, with no read."""
        parts, sizes = self._by_block(rows, labels), np.diff(self.bounds)
        self._amend(
            lambda b: partial(_written, self.slots[b], sizes[b], *parts[b]), range(len(parts))
        )

    def _by_block(self, rows: Array, labels: Array) -> list[tuple[Array, Array]]:
        cuts = np.searchsorted(rows, self.bounds[1:-1])
        trios = zip(np.split(rows, cuts), self.bounds, np.split(labels, cuts), strict=False)
        return [(in_block - start, new) for in_block, start, new in trios]


class Streamed(Blocks):
    """The blocks of a job's source, which are read where their tasks run."""

    def __init__(self, job: FitJob, slots: list[Slot]) -> None:
        self.job, self.sequential = job, job.settings.schedule == "sequential"
        self.tol = job.settings.tol
        room = min(BOUNDARY_ROWS, job.boundary_bytes // (job.source.row_bytes + EXTRA_BYTES))
        capacity = 0 if self.sequential else room
        super().__init__(job.source.bounds, slots, capacity, job.runner.workers)
        if job.settings.soft:  # no block depends on another, so there is no schedule
            size = max(min(job.source.n_rows // THINNING, room), sample_size(job))
            self.reservoir = Reservoir(job, size, size / job.source.n_rows)
            self.sequential, self.capacity = False, 0

    def _fingerprinter(self, b: int) -> Callable[[Block], Fingerprint] | None:
        return None if self.defers or b in self.fingerprints else fingerprinter(self.job, b)

    def fingerprint(self) -> Fingerprint:
        """Return the data's fingerprint, after reading any block that no pass has visited."""
        job, blocks = self.job, range(len(self.slots))
        if lacking := [b for b in blocks if b not in self.fingerprints]:
            in_waves = waves(lacking, job.settings.wave_size)
            self.fingerprints |= job.runner.map_blocks(
                partial(fingerprinter, job), in_waves, job.source
            )
        return Fingerprint.total(self.fingerprints[b] for b in blocks)

    def thinned(self) -> "InMemory | None":
        assert self.reservoir is not None
        block, _, _, fraction, *_ = self.reservoir.sample()
        few = block.groups.size and fraction < 1 and len(np.unique(block.groups)) < MIN_GROUPS
        return InMemory(block, threads=self.threads) if len(block) and not few else None

    def sample(self) -> Sample:
        """Return a soft fit's sample of all the blocks, whether or not a pass has drawn it."""
        reservoir = self.reservoir
        assert reservoir is not None
        lacking = [b for b in range(len(self.slots)) if reservoir.lacks(b)]
        for wave in self.job.waves("Sampling", lacking) if lacking else ():
            reservoir.add(
                d for _, d in self.job.runner.map_blocks(reservoir.drawer, [wave], self.job.source)
            )
        return reservoir.sample()

    def ready(self, step: Steps) -> tuple[Steps, int]:
        if isinstance(step, SoftStep) and step.mixture.prior.links_rows:
            mixture, reads = self.job.resolved(step.mixture)
            return SoftStep(mixture, step.full), reads
        return step, 0

    def waves(self, progress: Callable[[Event], Event]) -> Iterator[Sequence[int]]:
        n_blocks = len(self.slots)
        size = 1 if self.sequential else self.job.settings.wave_size
        return waves(range(n_blocks), size, report=lambda event: self.job.report(progress(event)))

    def _map(self, task_of: Callable[[int], Callable[[Block], Any]], wave: Sequence[int]) -> Any:
        return self.job.runner.merge_blocks(task_of, wave, self.job.source, merged)

    def _amend(self, task_of: Callable[[int], Callable[[], Slot]], blocks: Sequence[int]) -> None:
        for b, slot in self.job.runner.map_blocks(
            task_of, self.job.waves("Writing labels", blocks)
        ):
            self.slots[b] = slot


class InMemory(Blocks):
    """Rows in the driver's memory, in spans that its threads share like the blocks of one wave."""

    patience = 0.2

    def __init__(self, block: Block, labels: Array | None = None, threads: int | None = 1) -> None:
        if labels is None and not is_unbroken(block):  # which spares a chain sorting at each step
            block = block.take(in_time(block))
        labels = np.zeros(len(block), LABEL) if labels is None else labels
        self.block, self._spans = block, _unlinked_spans(block)
        bounds = np.array([0, *(span.stop for span in self._spans)])
        few = len(block) // NARROWING
        slots: list[Slot] = [MemorySlot(labels[span]) for span in self._spans]
        super().__init__(bounds, slots, few if few >= FEWEST else 0, threads)

    @property
    def labels(self) -> Array:
        return np.concatenate([slot.read() for slot in self.slots])

    def waves(self, progress: Callable[[Event], Event]) -> Iterator[Sequence[int]]:
        yield range(len(self.slots))

    def _map(self, task_of: Callable[[int], Callable[[Block], Any]], wave: Sequence[int]) -> Any:
        tasks = [partial(task_of(b), self.block[self._spans[b]]) for b in wave]
        return on_threads(tasks, self.threads)

    def _amend(self, task_of: Callable[[int], Callable[[], Slot]], blocks: Sequence[int]) -> None:
        for b in blocks:
            self.slots[b] = task_of(b)()


def _unlinked_spans(block: Block) -> list[slice]:
    """Cut rows into spans for threads, but never within a group or a chain."""
    whole, even = [slice(0, len(block))], spans(len(block))
    if block.positions.size and is_unbroken(block):
        return whole
    if not block.groups.size or len(even) == 1:
        return even
    firsts = np.flatnonzero(np.r_[True, block.groups[1:] != block.groups[:-1]])
    if len(np.unique(block.groups[firsts])) < len(firsts):
        return whole
    cuts = firsts[np.searchsorted(firsts, [span.start for span in even], "right") - 1]
    return [slice(*ends) for ends in pairwise([*np.unique(cuts).tolist(), len(block)])]


def _written(slot: Slot, size: int, rows: Array, labels: Array) -> Slot:
    stored = np.full(size, EXCLUDED, LABEL)
    stored[rows] = labels
    return slot.write(stored)
