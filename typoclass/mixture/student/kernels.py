"""The kernels of Student's t: squared distances, costs, and weighted products.

Tables are (k, rows). A *strip* is as many rows as a vector has lanes, and an array of length 0
stands for one that would hold the same in every row.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    any_less,
    as_double,
    if_less,
    kernel,
    load,
    log,
    multiply_add,
    read,
    read_four,
    root,
    splat,
    store,
    total,
    write,
    write_four,
)
from typoclass.core.tiles import LANES, add_products, fill, prefetch
from typoclass.criteria.quadratic import sum_squares

#: The largest squared distance.
FAR = 1e300


@kernel
def full_distances(
    values: Array,
    centre: Floats,
    forms: Floats,
    shifts: Floats,
    widths: Array,
    starts: Array,
    columns: Array,
    owners: Array,
    fills: Floats,
    limit: float,
    scratch: Floats,
    distances: Floats,
) -> bool:
    """Fill in the sums of squared forms, with each cluster's own `fills` in the `Gaps`.

    They are worked out in the precision of `scratch`, which is zeros. Unless `limit` is 0, it gives
    up and returns False at a distance that is not under that, as one with an unlisted gap is not.
    """
    (k, n), d, width, r = distances.shape, len(centre), scratch.shape[1], forms.shape[1]
    strip, sums, lanes, zero = scratch[:d], scratch[d:], np.arange(width), load(scratch, 0)
    for start in range(0, n, width):
        fill(strip, values[start:], lanes[: n - start], centre)
        first, last = (starts[start], starts[min(start + width, n)]) if len(columns) else (0, 0)
        together = k if first == last else 1
        for c in range(0, k, together):
            for gap in range(first, last):
                at = np.uint64(gap)
                j, owner = np.uint64(columns[at]), np.uint64(owners[at] - start)
                strip[j, owner] = fills[at, np.uint64(c)] - centre[j]
            sum_squares(
                strip, forms[c : c + together], shifts[c * r :], widths, r, zero, sums[2 * c :]
            )
        if limit and any_less(if_less(load(sums, 0), limit, 1.0, 0.0), 1.0):
            return False
        for lane in range(width):
            prefetch(values, start + 2 * width + lane)
        for c in range(k):
            if start + width <= n:
                for lane in range(0, width, 4):
                    four = as_double(read_four(sums, 2 * c * width + lane))
                    write_four(distances, c * n + start + lane, four)
            else:
                for lane in range(n - start):
                    distances[c, start + lane] = sums[2 * c, lane]
    return True


@kernel
def diagonal_distances(
    values: Array,
    centre: Floats,
    random: Array,
    given: Array,
    levels: Floats,
    slopes: Floats,
    roots: Floats,
    scratch: Floats,
    distances: Floats,
) -> bool:
    """Do the same in O(d) a row, over the cells that it holds. Return whether no row has gaps.

    The residuals are measured in the deviations whose inverses are `roots` (k, random). In those
    units, `levels` are the expectations at the centre, measured from it.
    """
    (k, n), d, zero = distances.shape, len(centre), splat(0.0)
    strip, seen, lanes = scratch[:d], scratch[d:], np.arange(LANES)
    all_complete = True
    for start in range(0, n, LANES):
        fill(strip, values[start:], lanes[: n - start], centre)
        is_complete = True
        for j in range(d):
            value = load(strip, j)
            store(seen, j, if_less(value - value, 1.0, 1.0, 0.0))
            store(strip, j, if_less(value - value, 1.0, value, 0.0))
            is_complete &= not any_less(load(seen, j), 1.0)
        is_plain, all_complete = is_complete and not len(given), all_complete and is_complete
        for c in range(k):
            distance = zero
            for j in range(d if is_plain else 0):
                residual = multiply_add(load(strip, j), roots[c, j], -levels[c, j])
                distance = multiply_add(residual, residual, distance)
            for i in range(0 if is_plain else len(random)):
                residual = multiply_add(load(strip, random[i]), roots[c, i], -levels[c, i])
                for g in range(len(given)):
                    residual = multiply_add(load(strip, given[g]), -slopes[c, i, g], residual)
                distance = multiply_add(load(seen, random[i]) * residual, residual, distance)
            write(distances[c], start, distance)
    return all_complete


@kernel
def t_costs(
    distances: Floats,
    blurs: Floats,
    constants: Floats,
    gap_log_dets: Floats,
    dimensions: Floats,
    dimension: float,
    degrees: float,
    log_terms: Floats,
    costs: Floats,
) -> None:
    """Fill in the costs, with `gap_log_dets` added, and under Student's t each log(1 + δ/ν)."""
    k, n = costs.shape
    for c in range(k):
        for start in range(0, n, LANES):
            cost = read(distances[c], start)
            cost = if_less(cost, FAR, cost, FAR) + blurs[c]
            if degrees != np.inf:
                log_term = log(multiply_add(cost, 1 / degrees, 1.0))
                seen = read(dimensions, start) if len(dimensions) else splat(dimension)
                write(log_terms[c], start, log_term)
                cost = log_term * (degrees + seen)
            if len(gap_log_dets):
                cost = cost + read(gap_log_dets[c], start)
            write(costs[c], start, cost + constants[c])


@kernel
def t_weights(
    masses: Floats,
    distances: Floats,
    log_terms: Floats,
    blurs: Floats,
    dimensions: Floats,
    dimension: float,
    degrees: float,
    weights: Floats,
) -> float:
    """Fill in mass × u, where u = (ν + d)/(ν + δ). Return Σ mass × (log(1 + δ/ν) − u δ/ν)."""
    (k, n), sums = masses.shape, splat(0.0)
    for c in range(k):
        for start in range(0, n, LANES):
            mass = weight = read(masses[c], start)
            if any_less(0.0, mass):
                distance = read(distances[c], start)
                distance = if_less(distance, FAR, distance, FAR) + blurs[c]
                seen = read(dimensions, start) if len(dimensions) else splat(dimension)
                weight = mass * (degrees + seen) / (degrees + distance)
                sums = sums + mass * read(log_terms[c], start) - weight * distance * (1 / degrees)
            write(weights[c], start, weight)
    return float(total(sums))


@kernel
def full_products(
    values: Array,
    weights: Floats,
    origins: Floats,
    starts: Array,
    columns: Array,
    fills: Floats,
    tile: Floats,
    products: Floats,
) -> None:
    """Add Σ weight z z′, where z is a row less the cluster's origin and then a 1. See `Gaps`.

    Each cluster lists its members, and takes them in when they fill a tile.
    """
    (k, n), d, room = weights.shape, origins.shape[1], tile.shape[0] * tile.shape[2]
    members, masses = np.empty((k, 2 * room + 1), np.intp), np.empty((k, 2 * room + 1), tile.dtype)
    counts = np.zeros(k, np.uint64)
    for start in range(0, n + room, room):  # the last round takes what is left
        for c in range(k):
            count, rows, row_masses, source = counts[c], members[c], masses[c], weights[c]
            for first in range(start, min(start + room, n), LANES):
                if not any_less(0.0, read(source, first)):
                    continue
                for row in range(
                    first, min(first + LANES, n)
                ):  # a branch here could not be foreseen
                    mass = source[np.uint64(row)]
                    rows[count], row_masses[count] = row, mass
                    count += np.uint64(mass > 0)
            if count >= room or (start >= n and count):
                size = room if count >= room else int(np.int64(count))
                gaps = starts, columns, fills, c
                _add_members(
                    values, rows[:size], row_masses[:size], origins[c], *gaps, tile, products[c]
                )
                count -= np.uint64(size)
                for left in range(np.int64(count)):
                    rows[left], row_masses[left] = rows[room + left], row_masses[room + left]
            counts[c] = count
    for c in range(k):
        for i in range(d + 1):
            for j in range(i):
                products[c, j, i] = products[c, i, j]


@kernel
def _add_members(
    values: Array,
    rows: Array,
    weights: Floats,
    origin: Floats,
    starts: Array,
    columns: Array,
    fills: Floats,
    c: int,
    tile: Floats,
    products: Floats,
) -> None:
    d, width = len(origin), tile.shape[2]
    strips = -(-len(rows) // width)
    for j in range(d if len(rows) % width else 0):
        tile[strips - 1, j] = 0.0
    for strip in range(strips):
        some = rows[strip * width :]
        fill(tile[strip], values, some, origin)
        for lane in range(min(len(some), width) if len(columns) else 0):
            for gap in range(starts[some[lane]], starts[some[lane] + 1]):
                column = np.uint64(columns[np.uint64(gap)])
                tile[strip, column, lane] = fills[np.uint64(gap), np.uint64(c)] - origin[column]
        scale = root(read(weights, strip * width))
        for j in range(strip * (d + 1), strip * (d + 1) + d):
            store(tile, j, scale * load(tile, j))
        store(tile, strip * (d + 1) + d, scale)
    add_products(tile, strips, products)


@kernel
def diagonal_products(
    values: Array, weights: Floats, origins: Floats, scratch: Floats, products: Floats
) -> None:
    """Add only the squares and the sums of those products. A gap lies at the origin."""
    (k, n), d = weights.shape, origins.shape[1]
    strip, sums, lanes, nothing = scratch[:d], scratch[d:], np.arange(LANES), np.zeros(d)
    for start in range(0, n, LANES):
        fill(strip, values[start:], lanes[: n - start], nothing)
        for c in range(k):
            weight = read(weights[c], start)
            for j in range(d if any_less(0.0, weight) else 0):
                z, at = load(strip, j) - origins[c, j], 2 * (c * d + j)
                z = if_less(z - z, 1.0, z, 0.0)
                store(sums, at, multiply_add(weight, z, load(sums, at)))
                store(sums, at + 1, multiply_add(weight * z, z, load(sums, at + 1)))
    for c in range(k):
        products[c, d, d] = weights[c].sum()
        for j in range(d):
            products[c, d, j] = products[c, j, d] = total(load(sums, 2 * (c * d + j)))
            products[c, j, j] += total(load(sums, 2 * (c * d + j) + 1))
