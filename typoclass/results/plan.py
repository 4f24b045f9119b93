"""Write columns to a sink in waves, with one task a block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.data import Source
from typoclass.execution.runner import Event, Runner
from typoclass.results.answers import CLUSTER, Answers
from typoclass.results.fields import Field, Identifier, distinct
from typoclass.results.labels import StoredLabels
from typoclass.results.sinks import Encoder, Sink

ROW = Field("row", np.dtype(np.int64))
#: The bytes of values in a wave that comes back to the driver. As CSV they take 2.5 times more.
WAVE_BYTES = 64 * 2**20
#: The most blocks in a wave.
WAVE_SIZE = 256


class Tally(NamedTuple):
    """Rows with no cluster, and rows that have a fitted one although the fit could not use them."""

    n_excluded: int = 0
    n_misplaced: int = 0


@dataclass(frozen=True)
class Plan:
    """The blocks to write. `labels` are the fitted ones, and come with row numbers."""

    bounds: Array
    labels: Array | StoredLabels | None
    identifier: Identifier | None = None
    source: Source | None = None
    answers: Answers | None = None

    def run(self, sink: Sink, runner: Runner, report: Callable[[Event], None]) -> Tally:
        """Write every block, and count the rows that need a word."""
        fields = self._fields()
        size, n_blocks = int(self.bounds[1]), len(self.bounds) - 1
        encode = sink.begin(fields, int(self.bounds[-1]), size)
        wave_size = WAVE_SIZE
        if sink.gathers:
            wave_size = min(max(WAVE_BYTES // (8 * len(fields) * size), 2), wave_size)
        tallies = []
        for done in range(0, n_blocks, wave_size):
            report(Event("Writing", done, n_blocks))
            blocks = range(done, min(done + wave_size, n_blocks))
            tallies += self._wave(blocks, encode, sink, runner)
        return Tally(*map(sum, zip(*tallies, strict=True)))

    def _fields(self) -> list[Field]:
        ours = self.answers.fields if self.answers else [CLUSTER]
        leading = [] if self.labels is None else [ROW]
        given = [self.identifier.field] if self.identifier else []
        # Where names clash, the identifier's gives way.
        fields = [*leading, *ours, *given]
        names = distinct(each.name for each in fields)
        fields = [replace(each, name=name) for each, name in zip(fields, names, strict=True)]
        if given:
            fields.insert(len(leading), fields.pop())
        return fields

    def _wave(self, blocks: range, encode: Encoder, sink: Sink, runner: Runner) -> list[Tally]:
        jobs = [self._job(b, encode) for b in blocks]
        outcomes = runner.on_blocks(self.source, blocks, jobs) if self.source else runner.run(jobs)
        for _, encoded in outcomes:
            sink.append(encoded)
        return [tally for tally, _ in outcomes]

    def _job(self, b: int, encode: Encoder) -> Callable[..., tuple[Tally, Any]]:
        start, stop = self.bounds[b : b + 2].tolist()
        labels: Callable[[], Array] | None = None
        if isinstance(self.labels, StoredLabels):
            labels = partial(self.labels.__getitem__, slice(start, stop))
        elif self.labels is not None:
            labels = partial(np.asarray, self.labels[start:stop], CLUSTER.dtype)
        identifiers = self.identifier.reader(start, stop) if self.identifier else None
        return partial(_write_block, encode, self.answers, start, labels, identifiers)


def _write_block(
    encode: Encoder,
    answers: Answers | None,
    start: int,
    labels: Callable[[], Array] | None,
    identifiers: Callable[[], Array] | None,
    block: Block | None = None,
) -> tuple[Tally, Any]:
    fitted = labels() if labels else None
    columns: list[Any] = [fitted] if answers is None or block is None else answers(block, fitted)
    leading = [] if fitted is None else [np.arange(start, start + len(fitted), dtype=ROW.dtype)]
    if identifiers:
        leading.append(identifiers())
    excluded = columns[0] == EXCLUDED
    n_misplaced = 0
    if fitted is not None and block is not None:
        # The converse proves nothing: a row may have been excluded for its weight, or for its Y.
        n_misplaced = int(np.count_nonzero(~excluded & ~block.usable()))
    return Tally(int(np.count_nonzero(excluded)), n_misplaced), encode(start, [*leading, *columns])
