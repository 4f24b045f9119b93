"""One Gaussian process that is as smooth in time as some rows: the null of a Markov chain."""

from collections.abc import Callable
from itertools import groupby

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.time_order import stretches

#: From centred scores (rows, columns), it draws others like them.
Surrogate = Callable[[Floats, np.random.Generator], Floats]
#: The most stretches that are mixed with each other.
MAX_MIXED = 100


def surrogate(block: Block) -> Surrogate | None:
    """Return what keeps the scores' spectra and cross-spectra, if these rows are in time.

    It turns the signs of their cosine transforms at random, which is phase randomisation (Theiler
    and others, 1992) with no jump at the ends. Stretches of one length are also mixed, or each
    would keep its own regime.
    """
    from scipy.fft import dct, idct

    if not block.positions.size:
        return None
    alike = (np.array([*run]) for _, run in groupby(sorted(stretches(block), key=len), len))
    lots = [lot for run in alike for lot in np.array_split(run, -(-len(run) // MAX_MIXED))]

    def draw(scores: Floats, rng: np.random.Generator) -> Floats:
        drawn = np.empty_like(scores)
        for rows in lots:
            turn = np.linalg.qr(rng.standard_normal((len(rows), len(rows)))).Q
            first, second = rng.choice([-1.0, 1.0], (2, *rows.shape, 1))
            waves = np.tensordot(turn, first * dct(scores[rows], axis=1, norm="ortho"), 1)
            drawn[rows] = idct(second * waves, axis=1, norm="ortho")
        return drawn

    return draw
