"""The kernel of a mixture's pass: each row's memberships, added at once to every cluster's moments.

A *component* is a cluster or, for rows that lack their class, a cluster with one of the classes.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import if_less, kernel, load, multiply_add, splat, store
from typoclass.core.tiles import LANES, STRIPS, add_products, fill
from typoclass.criteria.quadratic import sum_squares

#: A membership under this adds nothing to the moments, which makes them cheap.
SMALLEST = 1e-6
#: The places in `totals`. STRETCH and PULL sum log(1 + δ/ν) and (ν + d) δ / (ν + δ), and DOUBT
#: −2 log of each row's largest membership.
DEVIANCE, WAIVED, DOUBT, NOISE, OUTLIERS, STRETCH, PULL = range(7)


@kernel
def share(
    values: Floats,
    weights: Floats,
    classes: Array,
    rows: Array,
    n_complete: int,
    centre: Floats,
    forms: Floats,
    shifts: Floats,
    widths: Array,
    origins: Floats,
    across: Floats,
    constants: Floats,
    penalties: Floats,
    degrees: float,
    by_dimension: Floats,
    noise: Floats,
    noise_cost: float,
    scratch: Floats,
    tiles: Floats,
    products: Floats,
    sizes: Floats,
    dimensions: Floats,
    tally: Floats,
    totals: Floats,
    labels: Array,
    memberships: Floats,
    expected: Floats,
    costs: Floats,
    fixed: Floats,
) -> None:
    """Share out `rows`, of which the first `n_complete` have no gap. See `Densities` for the rest.

    Rows with the same gaps should be adjacent, since each run has its own factorisations. Those
    take a component to a lane: `across` is (components / LANES, 2d² + 3d + 1, LANES), and holds
    the precisions and the origins, then room for the inverses, the completed row and some work.
    The moments, `memberships` and `expected` are filled only if they are not empty.

    If `costs` (rows, 2k) is not empty, all that is done is to fill it with −2 log of each cluster's
    density, noise included: with the penalties, and without. If `fixed` (rows, k) is not empty, it
    holds the memberships.
    """
    n_components, d = origins.shape
    k, full = len(tally), len(by_dimension) - 1
    per = n_components // k
    tile, sums, filled = scratch[:d], scratch[d:], np.zeros(n_components, np.int64)
    missing, n_missing = np.full(d, -1), 0
    inverse, completed = d * d + d, 2 * d * d + d
    distance, volume = np.zeros(n_components), np.zeros(n_components)
    stretch, odds = np.zeros(n_components), np.zeros(n_components)
    flat = noise_cost
    for j in range(d):
        flat += noise[j]
    whole, penalised, normal = flat, False, degrees == np.inf
    for c in range(n_components):
        penalised |= penalties[0, c] != 0 or penalties[1, c] != 0

    for at in range(len(rows)):
        row, lane = rows[at], at % LANES
        if at >= n_complete:
            count, same = 0, True
            for j in range(d):
                if not np.isfinite(values[row, j]):
                    same &= missing[count] == j
                    missing[count] = j
                    count += 1
            if count != n_missing or not same:
                n_missing, flat = count, whole
                for a in range(count):
                    flat -= noise[missing[a]]
                for batch in range(len(across)):
                    _invert(across[batch], d, missing, count, volume[batch * LANES :])
            for batch in range(len(across)):
                _complete(across[batch], values[row], missing, count, distance[batch * LANES :])
        else:
            if lane == 0:
                fill(tile, values, rows[at:n_complete], centre)
                sum_squares(tile, forms, shifts, widths, forms.shape[1], splat(0.0), sums)
            for c in range(n_components):
                distance[c] = sums[2 * c, lane]

        # −2 log of each component's share and density, and from those the odds.
        w, own = weights[row] if len(weights) else 1.0, classes[row] if len(classes) else 0
        seen, least = full - n_missing, np.inf
        for c in range(n_components):
            distance[c] = (distance[c] if distance[c] < 1e300 else 1e300) + penalties[0, c]
            stretch[c] = distance[c] if normal else np.log(1 + distance[c] / degrees)
            odds[c] = constants[own, c] + volume[c] + stretch[c] * (1 if normal else degrees + seen)
            least = min(least, odds[c])
        if len(costs):
            for i in range(k):
                blurred = bare = flat
                for c in range(i * per, (i + 1) * per):
                    cost = odds[c] + by_dimension[seen]
                    blurred = _either(blurred, cost)
                    if penalised:
                        saved = (
                            _saved(distance[c], penalties[0, c], degrees, seen) + penalties[1, c]
                        )
                        bare = _either(bare, cost - saved)
                costs[row, i], costs[row, k + i] = blurred, bare if penalised else blurred
            continue

        best, most = 0, 0.0
        if len(fixed):
            inside = 0.0
            for i in range(k):
                cost = flat - by_dimension[seen]
                for c in range(i * per, (i + 1) * per):
                    cost = _either(cost, odds[c])
                for c in range(i * per, (i + 1) * per):
                    odds[c] = fixed[row, i] * max(np.exp((cost - odds[c]) / 2), 1e-200)
                    inside += odds[c]
                if fixed[row, i] > most:
                    best, most = i, fixed[row, i]
            for c in range(n_components):
                odds[c] /= inside
        else:
            total = 0.0
            for c in range(n_components):
                gap = odds[c] - least
                odds[c] = 1.0 if gap == 0 else np.exp(-gap / 2) if gap < 60 else 0.0
                total += odds[c]
            doubt = 2 * np.log(total)
            cost = least + by_dimension[seen] - doubt
            outside = np.exp((cost - flat) / 2) if flat - cost < 60 else 0.0
            inside = 1 / (1 + outside)
            cost = cost - outside * (2 - outside) if outside < 1e-5 else _either(cost, flat)
            for i in range(k):
                probability = 0.0
                for c in range(i * per, (i + 1) * per):
                    odds[c] /= total
                    probability += odds[c]
                if probability > most:
                    best, most = i, probability
                if len(memberships):
                    memberships[row, i] = probability
            totals[DEVIANCE] += w * cost
            totals[DOUBT] += w * (doubt if per == 1 else -2 * np.log(most))
            if penalised:  # the likelihood itself, which is reported
                ratio = 1 - inside
                for c in range(n_components):
                    if odds[c] > 0:
                        saved = (
                            _saved(distance[c], penalties[0, c], degrees, seen) + penalties[1, c]
                        )
                        ratio += inside * odds[c] * np.exp(saved / 2)
                totals[WAIVED] += 2 * w * np.log(ratio)
        labels[row] = best if inside >= 0.5 else -3 - best
        totals[NOISE] += w * (1 - inside)
        totals[OUTLIERS] += inside < 0.5
        tally[best, 0] += 1
        tally[best, 1] += w
        tally[best, 2] += w * most

        for c in range(n_components):
            if len(expected) and odds[c] > 0:
                for j in range(d):
                    deviation = values[row, j] - origins[c, j]
                    if n_missing:
                        deviation = across[c // LANES, completed + j, c % LANES]
                    expected[row, c % per, j] += odds[c] * (deviation + origins[c, j])
                expected[row, c % per, d] += odds[c]
            if not len(products) or inside * odds[c] < SMALLEST:
                continue
            mass = w * inside * odds[c]
            pull = 1.0 if normal else (degrees + seen) / (degrees + distance[c])
            sizes[own, c] += mass
            dimensions[seen] += mass
            totals[STRETCH] += mass * stretch[c]
            totals[PULL] += mass * pull * distance[c]
            root, place = np.sqrt(mass * pull), np.uint64(c)
            strip, slot = np.uint64(filled[c] // LANES), np.uint64(filled[c] % LANES)
            if n_missing:
                among, own_lane = np.uint64(c // LANES), np.uint64(c % LANES)
                for j in range(d):
                    tiles[place, strip, j, slot] = (
                        root * across[among, np.uint64(completed + j), own_lane]
                    )
                for a in range(n_missing):  # what is still unknown of the gaps
                    for b in range(a + 1):
                        unknown = across[among, np.uint64(inverse + a * d + b), own_lane]
                        products[place, np.uint64(missing[a]), np.uint64(missing[b])] += (
                            mass * unknown
                        )
            else:
                source = np.uint64(row)
                for j in range(d):
                    tiles[place, strip, j, slot] = root * (values[source, j] - origins[place, j])
            tiles[place, strip, d, slot] = root
            filled[c] += 1
            if filled[c] == STRIPS * LANES:
                add_products(tiles[c], STRIPS, products[c])
                filled[c] = 0

    for c in range(len(products)):
        strips = -(-filled[c] // LANES)
        for unused in range(filled[c], strips * LANES):
            for j in range(d + 1):
                tiles[c, strips - 1, j, unused % LANES] = 0.0
        add_products(tiles[c], strips, products[c])


@kernel
def _either(a: float, b: float) -> float:
    """Return −2 log(p + q), given −2 log p and −2 log q."""
    least, gap = min(a, b), abs(a - b)
    return least - 2 * np.log(1 + np.exp(-gap / 2)) if gap < 60 else least


@kernel
def _saved(distance: float, blur: float, degrees: float, seen: int) -> float:
    """Return what the blur, which is part of the squared distance, adds to −2 log p."""
    if degrees == np.inf:
        return blur
    ratio: float = np.log((degrees + distance) / (degrees + distance - blur))
    return (degrees + seen) * ratio


@kernel
def _invert(table: Floats, d: int, missing: Array, count: int, log_dets: Floats) -> None:
    """Invert the gaps' part of each precision by sweeping, and give its log-determinant.

    The inverse is the covariance of the gaps, given the rest of the row. Its lower half is kept.
    """
    inverse, work, zero = d * d + d, 2 * d * d + 2 * d, splat(0.0)
    for a in range(count):
        for b in range(a + 1):
            store(table, inverse + a * d + b, zero - load(table, missing[a] * d + missing[b]))
    product, used = splat(1.0), min(len(log_dets), LANES)
    log_dets[:used] = 0.0
    for p in range(count):
        pivot = zero - load(table, inverse + p * d + p)
        least = splat(1e-14) * load(table, missing[p] * d + missing[p])
        pivot = if_less(pivot, least, least, pivot)
        product, reciprocal = product * pivot, splat(1.0) / pivot
        if p % 4 == 3 or p == count - 1:  # before the product can overflow
            store(table, work, product)
            for lane in range(used):
                log_dets[lane] += np.log(table[work, lane])
            product = splat(1.0)
        for a in range(count):
            store(table, work + a, load(table, inverse + max(a, p) * d + min(a, p)))
        for a in range(count):
            scaled = load(table, work + a) * reciprocal
            for b in range(a + 1):
                at = inverse + a * d + b
                store(table, at, multiply_add(scaled, load(table, work + b), load(table, at)))
        for a in range(count):
            store(table, inverse + max(a, p) * d + min(a, p), load(table, work + a) * reciprocal)
        store(table, inverse + p * d + p, reciprocal)


@kernel
def _complete(table: Floats, row: Floats, missing: Array, count: int, distances: Floats) -> None:
    """Fill a row's gaps with their expectations, from each origin; give its squared distances."""
    d, zero = len(row), splat(0.0)
    inverse, completed, work = d * d + d, 2 * d * d + d, 2 * d * d + 2 * d
    for j in range(d):
        store(table, completed + j, splat(row[j]) - load(table, d * d + j))
    for a in range(count):
        store(table, completed + missing[a], zero)
    for j in range(d):
        total = zero
        for other in range(d):
            total = multiply_add(load(table, j * d + other), load(table, completed + other), total)
        store(table, work + j, total)
    for a in range(count):
        total = zero
        for b in range(count):
            entry = load(table, inverse + max(a, b) * d + min(a, b))
            total = multiply_add(entry, load(table, work + missing[b]), total)
        store(table, completed + missing[a], zero - total)
    total = zero
    for j in range(d):
        total = multiply_add(load(table, completed + j), load(table, work + j), total)
    store(table, work + d, if_less(total, zero, zero, total))
    for lane in range(min(len(distances), LANES)):
        distances[lane] = table[work + d, lane]
