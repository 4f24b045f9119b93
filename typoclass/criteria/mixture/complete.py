"""The kernel of a mixture's pass for rows with no gap and no class, a strip of rows at a time.

It gives what `kernel.share` gives, several times faster. Read that first.
"""

from typing import Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import exp, if_less, kernel, load, log, root, splat, store, total
from typoclass.core.tiles import LANES, TILE, add_products, fill, prefetch
from typoclass.criteria.mixture.kernel import (
    DEVIANCE,
    DOUBT,
    NOISE,
    OUTLIERS,
    PULL,
    SMALLEST,
    STRETCH,
    WAIVED,
)
from typoclass.criteria.quadratic import sum_squares

#: The vectors of `state`, after the running totals.
WEIGHT, BEST, MOST, INSIDE, N_STATE = range(7, 12)


def room(k: int, d: int) -> int:
    """Return the number of vectors that `share_complete` needs to work in."""
    return N_STATE + d + 4 * k


@kernel
def share_complete(
    values: Array,
    weights: Floats,
    rows: Array,
    centre: Floats,
    forms: Floats,
    shifts: Floats,
    widths: Array,
    origins: Floats,
    constants: Floats,
    penalties: Floats,
    degrees: float,
    constant: float,
    flat: float,
    dimension: int,
    scratch: Floats,
    tile: Floats,
    products: Floats,
    sizes: Floats,
    tally: Floats,
    totals: Floats,
    labels: Array,
    memberships: Floats,
) -> None:
    """`constant` is common to the clusters' costs, and `flat` is the noise's.

    Each cluster lists its members with their roots, and takes them in when they fill a tile.
    """
    k, d = origins.shape
    state, strip, work = scratch[:N_STATE], scratch[N_STATE : N_STATE + d], scratch[N_STATE + d :]
    members, roots = np.empty((k, TILE + LANES), np.intp), np.zeros((k, TILE + LANES))
    counts, n_outliers = np.zeros(k, np.uint64), 0
    for first in range(0, len(rows), LANES):
        own = rows[first : first + LANES]
        store(state, WEIGHT, splat(0.0))
        for lane in range(len(own)):
            state[WEIGHT, lane] = weights[np.uint64(own[lane])] if len(weights) else 1.0
        fill(strip, values, own, centre)
        sum_squares(strip, forms, shifts, widths, forms.shape[1], splat(0.0), work)
        _weigh(constants, penalties, degrees, constant, flat, dimension, work, state)
        for lane in range(len(own)):
            row, best, w = np.uint64(own[lane]), np.uint64(state[BEST, lane]), state[WEIGHT, lane]
            outlier = state[INSIDE, lane] < 0.5
            labels[row] = -3 - np.int64(best) if outlier else np.int64(best)
            n_outliers += outlier
            prefetch(values, own[lane] + 2 * LANES)
            tally[best, 0] += 1
            tally[best, 1] += w
            tally[best, 2] += w * state[MOST, lane]
            for c in range(k if len(memberships) else 0):
                memberships[row, c] = work[2 * k + c, lane]
        if not len(products):
            continue
        _pull(k, degrees, dimension, work, state)
        for c in range(k):
            count = counts[c]
            for lane in range(len(own)):  # with no branch, which could not be foretold
                members[c, count], roots[c, count] = own[lane], work[np.uint64(2 * c), lane]
                count += np.uint64(roots[c, count] > 0)
            if count >= TILE:
                _add_members(values, members[c, :TILE], roots[c], origins[c], tile, products[c])
                count -= np.uint64(TILE)
                for lane in range(LANES):
                    members[c, lane], roots[c, lane] = (
                        members[c, TILE + lane],
                        roots[c, TILE + lane],
                    )
            counts[c] = count

    for c in range(len(products)):
        sizes[c] += total(load(work, 3 * k + c))
        roots[c, counts[c] :] = 0.0
        _add_members(values, members[c, : counts[c]], roots[c], origins[c], tile, products[c])
    totals[OUTLIERS] += n_outliers
    for place in range(WEIGHT):
        totals[place] += total(load(state, place))


@kernel
def _add(table: Floats, row: int, more: Any) -> None:
    store(table, row, load(table, row) + more)


@kernel
def _weigh(
    constants: Floats,
    penalties: Floats,
    degrees: float,
    constant: float,
    flat: float,
    dimension: int,
    work: Floats,
    state: Floats,
) -> None:
    """From cluster c's squared forms in `work[2c]`, put its distance there, its stretch in
    `work[2c + 1]` and its membership in `work[2k + c]`."""
    k, normal, penalised = len(constants), degrees == np.inf, False
    zero, half, one, two, far = splat(0.0), splat(0.5), splat(1.0), splat(2.0), splat(1e300)
    least, best, w = splat(np.inf), zero, load(state, WEIGHT)
    for c in range(k):
        penalised |= penalties[0, c] != 0 or penalties[1, c] != 0
        distance = if_less(load(work, 2 * c), far, load(work, 2 * c), far) + splat(penalties[0, c])
        stretch = distance if normal else log(one + distance * splat(1 / degrees))
        cost = splat(constants[c]) + stretch * splat(1.0 if normal else degrees + dimension)
        best, least = if_less(cost, least, splat(float(c)), best), if_less(cost, least, cost, least)
        store(work, 2 * c, distance)
        store(work, 2 * c + 1, stretch)
        store(work, 2 * k + c, cost)
    odds = zero
    for c in range(k):
        store(work, 2 * k + c, _odds(load(work, 2 * k + c) - least))
        odds = odds + load(work, 2 * k + c)
    most, doubt = one / odds, two * log(odds)
    for c in range(k):
        store(work, 2 * k + c, load(work, 2 * k + c) * most)

    cost, noise = least + splat(constant) - doubt, splat(flat)
    other = _odds(if_less(cost, noise, noise - cost, cost - noise))
    likelier = one / (one + other)
    inside = if_less(cost, noise, likelier, other * likelier)
    _add(state, DEVIANCE, w * (if_less(cost, noise, cost, noise) - two * log(one + other)))
    _add(state, DOUBT, w * doubt)
    _add(state, NOISE, w * (one - inside))
    store(state, BEST, best)
    store(state, MOST, most)
    store(state, INSIDE, inside)
    if penalised:  # the likelihood itself, which is reported
        ratio = one - inside
        for c in range(k):
            saved, spread = splat(penalties[0, c]), splat(degrees) + load(work, 2 * c)
            if not normal:
                saved = splat(degrees + dimension) * log(spread / (spread - saved))
            saved = half * (saved + splat(penalties[1, c]))
            saved = if_less(saved, splat(700.0), saved, splat(700.0))
            ratio = ratio + inside * load(work, 2 * k + c) * exp(saved)
        _add(state, WAIVED, two * w * log(ratio))


@kernel
def _odds(gap: Any) -> Any:
    """Return the odds of what costs so much more, in −2 log p; 0 if they are negligible."""
    near = if_less(gap, splat(60.0), gap, splat(60.0))
    return if_less(gap, splat(60.0), exp(splat(-0.5) * near), splat(0.0))


@kernel
def _pull(k: int, degrees: float, dimension: int, work: Floats, state: Floats) -> None:
    """Put the root of each row's weight in cluster c's moments in `work[2c]`; sum the masses."""
    zero, inside, w = splat(0.0), load(state, INSIDE), load(state, WEIGHT)
    for c in range(k):
        share, distance = inside * load(work, 2 * k + c), load(work, 2 * c)
        mass = pulled = if_less(share, splat(SMALLEST), zero, w * share)
        if degrees != np.inf:
            pulled = mass * splat(degrees + dimension) / (splat(degrees) + distance)
        _add(work, 3 * k + c, mass)
        _add(state, STRETCH, mass * load(work, 2 * c + 1))
        _add(state, PULL, pulled * distance)
        store(work, 2 * c, root(pulled))


@kernel
def _add_members(
    values: Array, rows: Array, roots: Floats, origin: Floats, tile: Floats, products: Floats
) -> None:
    """Add the products of at most a tile's rows, measured from `origin` and times their roots."""
    d, strips = len(origin), -(-len(rows) // LANES)
    for strip in range(strips):
        own = load(roots, strip)
        fill(tile[strip], values, rows[strip * LANES :], origin)
        for j in range(strip * (d + 1), strip * (d + 1) + d):
            store(tile, j, own * load(tile, j))
        store(tile, strip * (d + 1) + d, own)
    add_products(tile, strips, products)
