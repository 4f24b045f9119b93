"""Reallocate rows that the driver holds in memory until they rest."""

from functools import partial
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.engine.typology import Change, Typology
from typoclass.execution.threads import on_threads, spans

MAX_SWEEPS = 100
#: Between two sweeps, the nearest one in NARROWING of the rows is settled on its own,
NARROWING = 8
#: unless that is so few rows that refitting would cost more than sweeping.
FEWEST = 3000


class Settled(NamedTuple):
    typology: Typology
    labels: Array
    margins: Array


def settle(
    typology: Typology, block: Block, labels: Array, patience: float = 0.0, threads: int | None = 1
) -> Settled:
    """Sweep and refit until no row moves, or only `patience` times as many as at first.

    The rows must be among those that `typology` counts, under these labels.
    """
    problem, parts, first = typology.problem, spans(len(block)), None
    for _ in range(MAX_SWEEPS):
        after, reallocate = labels.copy(), typology.rule.reallocate
        sweeps = [partial(reallocate, block[span], after[span], problem.floor) for span in parts]
        margins = np.concatenate(on_threads(sweeps, threads))
        moved = int(np.count_nonzero(after != labels))
        if not moved:
            break
        offsets = problem.study.variables.offsets
        change = Change.between(block, labels, after, len(typology.moments), offsets)
        if (better := typology.improved([change])) is None:
            if len(parts) == 1:
                break
            parts = [slice(None)]  # parts that are blind to each other can overdraw a cluster
            continue
        typology, labels, first = better, after, first or moved
        if moved <= patience * first:
            break
        if (few := len(block) // NARROWING) >= FEWEST:
            near = nearest(margins, few)
            inner = settle(typology, block.take(near), labels[near], 0.2, threads)
            typology, labels[near] = inner.typology, inner.labels
    return Settled(typology, labels, margins)


def nearest(margins: Array, count: int) -> Array:
    """Return, in order, the positions of at most `count` rows that are nearest to moving."""
    cut = np.inf if count >= len(margins) else np.partition(margins, count)[count]
    return np.flatnonzero(margins < cut)
