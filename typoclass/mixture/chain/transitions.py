"""A matrix of transitions: its long-run shares, its powers, and its estimate."""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel

#: No transition is less likely than this.
RAREST = 1e-10
#: In place of a number of steps: the row begins a series.
FIRST = -1
#: The steps that allow for the series' first rows in the estimate.
MOST_STEPS = 2


@kernel
def stationary(transitions: Floats) -> Floats:
    """Return the long-run shares, with no subtraction (Grassmann, Taksar and Heyman, 1985)."""
    reduced, shares = transitions.copy(), np.ones(len(transitions))
    for j in range(len(shares) - 1, 0, -1):
        leaving = reduced[j, :j].sum()
        for i in range(j):
            reduced[i, j] /= leaving
            for to in range(j):
                reduced[i, to] += reduced[i, j] * reduced[j, to]
    for j in range(1, len(shares)):
        shares[j] = 0.0
        for i in range(j):
            shares[j] += shares[i] * reduced[i, j]
    return np.asarray(shares / shares.sum())


def normalised(counts: Floats) -> Floats:
    counts = np.maximum(counts, RAREST * counts.sum(axis=1, keepdims=True).clip(1e-290))
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def over(transitions: Floats, shares: Floats, steps: Array) -> Floats:
    """Return the transitions (steps, k, k) over each of these numbers of steps."""
    anew = np.tile(shares, (len(shares), 1))
    power = np.linalg.matrix_power
    return np.array([anew if n == FIRST else power(transitions, n) for n in steps.tolist()])


def counted(
    transitions: Floats, shares: Floats, steps: Array, slopes: Floats
) -> tuple[Floats, Floats]:
    """Return the expected transitions (k, k) and first rows (k,), from the slopes in `over`."""
    k, counts, firsts = len(shares), np.zeros_like(transitions), np.zeros_like(shares)
    for n, slope in zip(steps.tolist(), slopes, strict=True):
        if n == FIRST:
            firsts = shares * slope.sum(axis=0)
        elif n == 1:
            counts += slope
        else:  # the corner of this power is the sum over the steps between
            both = np.block([[transitions.T, slope], [0 * slope, transitions.T]])
            counts += np.linalg.matrix_power(both, n)[:k, k:]
    return counts * transitions, firsts


def cost(transitions: Floats, counts: Floats, firsts: Floats) -> float:
    logs = np.vdot(counts, np.log(transitions)) + firsts @ np.log(stationary(transitions))
    return float(-2 * logs)


def estimated(counts: Floats, firsts: Floats, before: Floats) -> Floats:
    """Return transitions that are no less likely than those `before`.

    A series begins at the long-run shares, so the counts alone do not give the estimate. The slope
    of that term is added to them, and a step that overshoots is shortened.
    """
    counts, firsts, unit = counts.clip(0), firsts.clip(0), np.eye(len(counts))
    tried = ((cost(each, counts, firsts), each) for each in (normalised(counts), before))
    (least, best), part = min(tried, key=lambda pair: pair[0]), 1.0
    for _ in range(MOST_STEPS):
        shares = stationary(best)
        multipliers = np.linalg.solve(unit - best + shares, firsts / shares)
        gradient = counts - best * counts.sum(axis=1, keepdims=True)
        gradient += best * shares[:, None] * (multipliers - (best @ multipliers)[:, None])
        curvature = best * counts.sum(axis=1, keepdims=True) + firsts.sum() * (1 - unit) / 2
        step = (gradient / np.maximum(curvature, 1e-300)).clip(-2, 2)
        if np.vdot(step, gradient) < 1e-11:
            break
        new = normalised(best * np.exp(part * step))
        if (reached := cost(new, counts, firsts)) < least:
            least, best = reached, new
        else:
            part /= 4
    return best
