"""The rows nearest to moving, which the driver settles on its own to save passes."""

from functools import partial

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.engine import tasks
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.engine.settle import settle
from typoclass.engine.typology import Typology

MAX_ROWS = 400_000
#: A held row's weight, position, label and margin.
EXTRA_BYTES = 24


class Boundary:
    """Holds about `capacity` rows during one pass. Nothing of it outlives the pass."""

    def __init__(self, job: Job) -> None:
        wanted = job.settings.schedule == "parallel"
        self.capacity = wanted * min(
            MAX_ROWS, job.boundary_bytes // (job.source.row_bytes + EXTRA_BYTES)
        )
        self._job = job
        self._held: list[tasks.Near] = []  # with `rows` counted from the start of the source
        self._moves: list[tuple[Array, Array]] = []

    def add(self, block: int, near: tasks.Near | None) -> None:
        if near is not None and len(near.rows):
            self._held.append(near._replace(rows=near.rows + self._job.source.bounds[block]))

    def trim(self) -> None:
        """Let go of the rows that are beyond the capacity."""
        margins = np.concatenate([near.margins for near in self._held] or [np.empty(0)])
        if len(margins) > self.capacity:
            cut = np.partition(margins, self.capacity)[self.capacity]
            for i, near in enumerate(self._held):
                kept = np.flatnonzero(near.margins < cut)
                self._held[i] = tasks.Near(near.block.take(kept), *(a[kept] for a in near[1:]))

    def settle(self, typology: Typology, patience: float = 0.0) -> Typology:
        """Move the rows held until they rest, and return the typology that results."""
        if not self._held:
            return typology
        block = Block.concatenate([near.block for near in self._held])
        rows = np.concatenate([near.rows for near in self._held])
        before = np.concatenate([near.labels for near in self._held])
        self._held.clear()
        threads = self._job.runner.workers
        typology, labels, margins = settle(typology, block, before, patience, threads)
        self._held.append(tasks.Near(block, rows, labels, margins))
        self._moves.append((rows[labels != before], labels[labels != before]))
        return typology

    def write(self, slots: list[Slot]) -> int:
        """Write the moves made here into the slots, and return how many rows they concern."""
        if not self._moves:
            return 0
        rows, labels = (np.concatenate(part)[::-1] for part in zip(*self._moves, strict=True))
        rows, latest = np.unique(rows, return_index=True)
        labels, bounds = labels[latest], self._job.source.bounds
        cuts = np.searchsorted(rows, bounds)
        for wave in self._job.waves(np.flatnonzero(np.diff(cuts)), "Writing labels"):
            spans = [slice(cuts[b], cuts[b + 1]) for b in wave]
            jobs = [
                partial(tasks.amend, slots[b], rows[span] - bounds[b], labels[span])
                for b, span in zip(wave, spans, strict=True)
            ]
            for b, slot in zip(wave, self._job.runner.run(jobs), strict=True):
                slots[b] = slot
        return len(rows)
