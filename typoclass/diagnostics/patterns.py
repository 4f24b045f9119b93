"""A frequency table of answers: each pattern once, weighted by how many gave it."""

from dataclasses import replace
from math import prod

import numpy as np

from typoclass.core.block import Block
from typoclass.core.settings import Settings
from typoclass.engine.sample import Sample

#: NumPy draws without replacement from fewer than this.
MAX_COUNTED = 10**9


def respondents(sample: Sample, size: int, settings: Settings) -> Sample:
    """Draw up to `size` of those whom a frequency table counts. Leave any other sample as it is.

    Its few, unequal rows would else be judged as a small survey with poor weights.
    """
    if settings.markov or not _is_frequency_table(sample.block):
        return sample
    rng, counts = np.random.default_rng([settings.seed, 3]), sample.block.weights.astype(np.int64)
    if (total := int(counts.sum())) >= MAX_COUNTED:
        counts = rng.multinomial(size, counts / total)
    elif total > size:
        counts = rng.multivariate_hypergeometric(counts, size)
    drawn = sample.take(rng.permutation(np.repeat(np.arange(len(counts)), counts)))
    return Sample(replace(drawn.block, weights=np.empty(0)), drawn.labels)


def _is_frequency_table(block: Block) -> bool:
    """Design weights may be whole too, but are not 1, and leave most patterns without a row."""
    weights = block.weights
    if block.values.size or block.groups.size or not weights.size:
        return False
    if (weights % 1).any() or weights.max() == 1:
        return False
    rows = np.column_stack([block.codes, *block.concomitants.T])
    n_patterns = prod((block.codes.max(axis=0) + 1).tolist())
    is_full = weights.min() == 1 or 2 * len(rows) >= n_patterns
    return is_full and len(np.unique(rows, axis=0)) == len(rows)
