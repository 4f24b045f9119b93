"""Quantile residuals (Dunn and Smyth, 1996): an outcome as a normal score under a fit, and back."""

import numpy as np

from typoclass.core.block import Floats
from typoclass.models.families import Family, Outcomes

#: Outcomes are sought up to so many times their mean, by so many halvings.
WIDEST, HALVINGS = 1e8, 48


def _tails(family: Family, at: Outcomes, zeros: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return P(Y ≤ y) and P(Y > y) with the extra zeros. Each is exact where it is small."""
    below, above = family.tails(at._replace(y=np.maximum(y, 0)))
    return np.where(y < 0, 0, zeros + (1 - zeros) * below), np.where(y < 0, 1, (1 - zeros) * above)


def normal_scores(family: Family, at: Outcomes, zeros: Floats, within: Floats) -> Floats:
    """`within` places each row, from 0 to 1, among those that have its value."""
    from scipy.special import ndtri

    before = at.y - 1 if family.is_discrete else np.where(at.y > 0, at.y, -1.0)
    ends = np.array([_tails(family, at, zeros, y) for y in (before, at.y)])
    below, above = ((1 - within) * ends[0] + within * ends[1]).clip(1e-200, 1)
    return np.asarray(np.where(below < above, ndtri(below), -ndtri(above)))


def at_scores(family: Family, at: Outcomes, zeros: Floats, scores: Floats) -> Floats:
    """Return the least outcomes whose tails reach these scores."""
    from scipy.special import ndtr

    tail = ndtr(-np.abs(scores)).clip(1e-200)

    def reaches(y: Floats) -> Floats:
        below, above = _tails(family, at, zeros, y)
        return np.asarray(np.where(scores < 0, below >= tail, above <= tail))

    def outcome(logs: Floats) -> Floats:
        return np.floor(np.exp(logs)) if family.is_discrete else np.exp(logs)

    middle = np.log(at.mean * at.trials + family.is_discrete)
    low, high = middle - 2 * np.log(WIDEST), middle + np.log(WIDEST)
    for _ in range(HALVINGS):
        is_over = reaches(outcome(middle := (low + high) / 2))
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    return np.where(reaches(0 * high), 0.0, outcome(high))
