"""What a mixture's starts say of its optimum: how many reach it, and whether another is as good."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.criteria import decoded
from typoclass.engine.mixture_starts import MixtureStart

#: An optimum is a rival if the data is at least a twentieth as likely under it.
RIVAL_GAP = np.log(20)
#: It is followed from the pilot to the sample if it is within so many times that there.
PILOT_GAP_FACTOR = 4.0
#: It is a different clustering if the adjusted Rand index of the two is under this.
MAX_RIVAL_AGREEMENT = 0.8


class Starts(NamedTuple):
    """Of so many `tried`, the number that `reached` the best optimum unaided.

    Attributes
    ----------
    rival_gap : how much lower the log-likelihood of a rival is on the sample, if there is one
    rival_agreement : the adjusted Rand index of its labels with the best's
    """

    tried: int
    reached: int
    rival_gap: float | None = None
    rival_agreement: float | None = None


def log_likelihood_gap(best: MixtureStart, other: MixtureStart) -> float:
    """Return how much lower the other's log-likelihood is, with the prior's penalty."""
    n_rows = best.statistics.weight / best.mixture.weight_unit
    return (other.score - best.score) * n_rows / 2


def with_rival(starts: Starts, ranked: Sequence[MixtureStart], rows: Block) -> Starts:
    """Add the first of the optima after the best that is nearly as good, and unlike it."""
    best, *others = ranked
    for other in (each for each in others if log_likelihood_gap(best, each) < RIVAL_GAP):
        ours, its = (decoded(each.mixture.assign(rows).labels)[0] for each in (best, other))
        if (agreement := adjusted_rand(ours, its, rows.row_weights())) < MAX_RIVAL_AGREEMENT:
            return starts._replace(
                rival_gap=log_likelihood_gap(best, other), rival_agreement=agreement
            )
    return starts


def adjusted_rand(first: Array, second: Array, weights: Array) -> float:
    """Return Hubert and Arabie's index of two partitions, with the weights scaled to mean 1."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), weights / weights.mean())
    both, rows, columns, pairs = (
        np.sum(n * (n - 1)) for n in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    chance = rows * columns / pairs
    room = (rows + columns) / 2 - chance
    return float((both - chance) / room) if room > 0 else 1.0
