"""A picture of the rows that came with them, such as the UMAP of some cells."""

from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.data import Source
from typoclass.engine.job import FitJob
from typoclass.engine.sample import Sample


class Embedding(NamedTuple):
    """The sampled rows' `points` (rows, 2), and their `labels`."""

    name: str
    points: Floats
    labels: Array


def embedded(job: FitJob, sample: Sample | None) -> Embedding | None:
    """Read the job's embedding, if it has one, at the sampled rows."""
    if not (job.embedding and sample and len(sample.positions)):
        return None
    (name, columns), positions = job.embedding, sample.positions
    source, points = Source([columns]), np.empty((len(positions), 2))
    blocks = source.bounds.searchsorted(positions, "right") - 1
    for b in np.unique(blocks).tolist():
        (block,) = job.runner.fetch(source, [b])
        points[blocks == b] = block.values[positions[blocks == b] - source.bounds[b]]
    return Embedding(name, points, sample.labels)
