"""From a table of costs to memberships: the kernels that every prior over labels shares.

Tables are (k, rows), and rows go through them one to a lane.
"""

from typing import Any, NamedTuple

import numpy as np

from typoclass.core import compiled
from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    any_less,
    exp,
    if_less,
    kernel,
    load,
    log,
    multiply_add,
    read,
    splat,
    store,
    total,
    write,
)
from typoclass.core.tiles import LANES

NONE, NO_TABLE = np.empty(0), np.empty((0, 0))
#: What costs so much more than another, in −2 log p, has no chance beside it.
HOPELESS = 60.0


class Rows(NamedTuple):
    """A slab as a prior over labels sees it.

    Attributes
    ----------
    costs : (k, rows) −2 log of each cluster's density
    noise : (rows,) the same of the noise's, times its odds; empty if there is none
    weights : (rows,)
    unpenalised : the costs without their penalties, if those are to be reported and differ
    negligible : the probability under which a row has no mass in a cluster
    """

    costs: Floats
    noise: Floats
    weights: Floats
    unpenalised: Floats | None = None
    negligible: float = 0.0


class Posterior(NamedTuple):
    """Where the rows of a slab belong.

    Attributes
    ----------
    memberships, masses : (k, rows)
    inside : (rows,) the probability of being no outlier
    costs : (rows,) each row's part in the deviance
    ambiguity, entropy : Σ −2 w log r for the largest membership r, and Σ −w r log r for all
    unpenalised : (rows,) `costs` without the penalties, if the rows came with such
    if_inside : the memberships that the rows would have if none were noise, where those differ
    """

    memberships: Floats
    masses: Floats
    inside: Floats
    costs: Floats
    ambiguity: float
    entropy: float
    unpenalised: Floats | None = None
    if_inside: Floats | None = None


def softmax(rows: Rows, offsets: Floats) -> Posterior:
    """Share out independent rows, given −2 log of their shares: (k,), or (k, rows).

    An outlier's memberships are those that it would have if it were none.
    """
    (k, n), by_row = rows.costs.shape, offsets.ndim > 1
    tables = np.empty((k, n)), np.empty((k, n)), np.empty(n), np.empty(n)
    common, row_offsets = (np.zeros(k), offsets) if by_row else (offsets, NO_TABLE)
    scratch = compiled.table(k, np.float64)
    sums = _softmax(
        rows.costs, common, row_offsets, rows.noise, rows.weights, rows.negligible, scratch, *tables
    )
    if rows.unpenalised is None:
        return Posterior(*tables, *sums)
    return Posterior(
        *tables, *sums, softmax(Rows(rows.unpenalised, rows.noise, rows.weights), offsets).costs
    )


def normalised(costs: Floats) -> tuple[Floats, Floats]:
    """Return the probabilities (k, rows) that costs stand for, and −2 log of their totals."""
    shared = softmax(Rows(costs, NONE, np.ones(costs.shape[1])), np.zeros(len(costs)))
    return shared.memberships, shared.costs


def with_noise(costs: Floats, noise: Floats) -> tuple[Floats, Floats | float]:
    """Return each row's cost in each cluster if it may be noise, and the chance that it is not."""
    if not len(noise):
        return costs, 1.0
    either, inside = np.empty_like(costs), np.empty_like(costs)
    _with_noise(costs, noise, either, inside)
    return either, inside


@kernel
def totals(table: Floats) -> Floats:
    """Return each cluster's sum over the rows."""
    sums = np.empty(len(table))
    for c in range(len(table)):
        running = splat(0.0)
        for start in range(0, table.shape[1], LANES):
            running = running + read(table[c], start)
        sums[c] = total(running)
    return sums


@kernel
def _softmax(
    costs: Floats,
    offsets: Floats,
    row_offsets: Floats,
    noise: Floats,
    weights: Floats,
    negligible: float,
    scratch: Floats,
    memberships: Floats,
    masses: Floats,
    insides: Floats,
    row_costs: Floats,
) -> tuple[float, float]:
    k, n = costs.shape
    zero = ambiguity = entropy = splat(0.0)
    for start in range(0, n, LANES):
        least, w = splat(np.inf), read(weights, start)
        for c in range(k):
            cost = read(costs[c], start) + offsets[c]
            if len(row_offsets):
                cost = cost + read(row_offsets[c], start)
            least = if_less(cost, least, cost, least)
            store(scratch, c, cost)
        all_odds = gaps = zero
        for c in range(k):
            gap = load(scratch, c) - least
            odds = _odds(gap) if any_less(gap, HOPELESS) else zero
            store(scratch, c, odds)
            all_odds, gaps = all_odds + odds, gaps + if_less(0.0, odds, odds * gap, 0.0)
        most, spread = 1.0 / all_odds, 2.0 * log(all_odds)
        ambiguity = ambiguity + w * spread
        entropy = entropy + w * (spread + most * gaps)
        cost, inside = least - spread, splat(1.0)
        if len(noise):
            cost, inside = _either(cost, read(noise, start))
        write(row_costs, start, cost)
        write(insides, start, inside)
        for c in range(k):
            membership = load(scratch, c) * most
            share = membership * inside
            write(memberships[c], start, membership)
            write(masses[c], start, if_less(share, negligible, 0.0, w * share))
    return total(ambiguity), total(entropy) / 2


@kernel
def _with_noise(costs: Floats, noise: Floats, eithers: Floats, insides: Floats) -> None:
    for c in range(len(costs)):
        for start in range(0, len(noise), LANES):
            cost, inside = _either(read(costs[c], start), read(noise, start))
            write(eithers[c], start, cost)
            write(insides[c], start, inside)


@kernel
def _either(cost: Any, other: Any) -> tuple[Any, Any]:
    """Return −2 log(p + q) and p / (p + q), given −2 log p and −2 log q."""
    odds = _odds(if_less(cost, other, other - cost, cost - other))
    likelier = 1.0 / (1.0 + odds)
    spread = odds * multiply_add(odds, multiply_add(odds, 1 / 3, -0.5), 1.0)  # log(1 + odds)
    if any_less(1e-4, odds):
        spread = if_less(1e-4, odds, log(1.0 + odds), spread)
    joint = multiply_add(-2.0, spread, if_less(cost, other, cost, other))
    return joint, if_less(cost, other, likelier, odds * likelier)


@kernel
def _odds(gap: Any) -> Any:
    """Return the odds of what costs so much more, in −2 log p."""
    return if_less(gap, HOPELESS, exp(-0.5 * if_less(gap, HOPELESS, gap, HOPELESS)), 0.0)


def labelled(posterior: Posterior, weights: Floats, labels: Array) -> tuple[Floats, float, int]:
    """Fill in the labels. Return the tally of `Statistics`, the noise's weight and its rows."""
    tally, scratch = np.zeros((len(posterior.memberships), 3)), compiled.table(2, np.float64)
    return tally, *_label(posterior.memberships, posterior.inside, weights, scratch, labels, tally)


@kernel
def confusion(memberships: Floats, weights: Floats, labels: Array) -> Floats:
    """Return Σ w r of each cluster (k, k), by the rows' label."""
    sums = np.zeros((len(memberships), len(memberships)))
    for row in range(len(labels)):
        label = np.uint64(labels[row] if labels[row] >= 0 else -3 - labels[row])
        for c in range(len(memberships)):
            sums[c, label] += weights[row] * memberships[c, row]
    return sums


@kernel
def _label(
    memberships: Floats,
    inside: Floats,
    weights: Floats,
    scratch: Floats,
    labels: Array,
    tally: Floats,
) -> tuple[float, int]:
    noise, n_outliers = splat(0.0), 0
    for start in range(0, len(weights), LANES):
        best, most = splat(0.0), splat(0.0)
        for c in range(len(memberships)):
            membership = read(memberships[c], start)
            best, most = (
                if_less(most, membership, splat(float(c)), best),
                if_less(most, membership, membership, most),
            )
        store(scratch, 0, best)
        store(scratch, 1, most)
        noise = noise + read(weights, start) * (splat(1.0) - read(inside, start))
        for lane in range(min(LANES, len(weights) - start)):
            row, cluster = np.uint64(start + lane), np.uint64(scratch[0, lane])
            is_outlier = inside[row] < 0.5
            labels[row] = -3 - np.int64(cluster) if is_outlier else np.int64(cluster)
            n_outliers += is_outlier
            tally[cluster, 0] += 1
            tally[cluster, 1] += weights[row]
            tally[cluster, 2] += weights[row] * scratch[1, lane]
    return total(noise), n_outliers
