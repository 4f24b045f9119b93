"""Count a source's groups or series before a fit, since each takes memory."""

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.engine.job import FitJob
from typoclass.engine.sample import hashed

#: The lowest so many hashes are kept, which gives a larger count to about 1%.
KEPT = 10_000


def n_units(job: FitJob) -> int:
    """Return the number of groups or series, or 0, after reading the data once."""
    context, lowest = job.source.variables.context, np.empty(0, np.uint64)
    if not (context.groups or context.sequence):
        return 0
    for _, hashes in job.runner.map_blocks(
        lambda _: _lowest, job.waves("Counting groups"), job.source
    ):
        lowest = np.union1d(lowest, hashes)[:KEPT]
    return len(lowest) if len(lowest) < KEPT else int(KEPT * 2.0**64 / float(lowest[-1]))


def _lowest(block: Block) -> Array:
    ids = block.groups if block.groups.size else block.series
    return np.unique(hashed(ids[ids != 0], 0))[:KEPT].copy()
