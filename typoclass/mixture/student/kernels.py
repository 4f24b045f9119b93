"""The kernels of Student's t: squared distances, costs, and weighted products.

Tables are (k, rows). A *strip* is as many rows as a vector has lanes, and an array of length 0
stands for one that would hold the same in every row.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    if_less,
    kernel,
    load,
    log,
    multiply_add,
    read,
    root,
    splat,
    store,
    total,
    write,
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
    scratch: Floats,
    distances: Floats,
) -> bool:
    """Fill in the sums of squared forms. Return whether all are finite, and so no row has gaps.

    They are worked out in the precision of `scratch`, which is zeros.
    """
    (k, n), d, width = distances.shape, len(centre), scratch.shape[1]
    strip, sums, lanes = scratch[:d], scratch[d:], np.arange(width)
    zero = check = load(scratch, 0)
    for start in range(0, n, width):
        fill(strip, values[start:], lanes[: n - start], centre)
        sum_squares(strip, forms, shifts, widths, forms.shape[1], zero, sums)
        for lane in range(width):
            prefetch(values, start + 2 * width + lane)
        for c in range(k):
            out, squares = distances[c, start : start + width], sums[2 * c]
            for lane in range(len(out)):
                out[lane] = squares[lane]
        check = check + load(sums, 0)
    return bool(np.isfinite(total(check)))


@kernel
def diagonal_distances(
    values: Array,
    centre: Floats,
    random: Array,
    given: Array,
    levels: Floats,
    slopes: Floats,
    precisions: Floats,
    scratch: Floats,
    distances: Floats,
) -> bool:
    """Do the same in O(d) a row, over the cells that it holds.

    `levels` (k, random) are the expectations at the centre, measured from it.
    """
    (k, n), d, zero, one = distances.shape, len(centre), splat(0.0), splat(1.0)
    strip, seen, lanes, gaps = scratch[:d], scratch[d:], np.arange(LANES), zero
    for start in range(0, n, LANES):
        fill(strip, values[start:], lanes[: n - start], centre)
        for j in range(d):
            value = load(strip, j)
            store(seen, j, if_less(value - value, one, one, zero))
            store(strip, j, if_less(value - value, one, value, zero))
            gaps = gaps + (one - load(seen, j))
        for c in range(k):
            distance = zero
            for i in range(len(random)):
                residual = load(strip, random[i]) - splat(levels[c, i])
                for g in range(len(given)):
                    residual = residual - splat(slopes[c, i, g]) * load(strip, given[g])
                weight = load(seen, random[i]) * splat(precisions[c, i])
                distance = multiply_add(weight * residual, residual, distance)
            write(distances[c], start, distance)
    return bool(total(gaps) == 0)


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
            cost = if_less(cost, splat(FAR), cost, splat(FAR)) + splat(blurs[c])
            if degrees != np.inf:
                log_term = log(multiply_add(cost, splat(1 / degrees), splat(1.0)))
                seen = read(dimensions, start) if len(dimensions) else splat(dimension)
                write(log_terms[c], start, log_term)
                cost = log_term * (splat(degrees) + seen)
            if len(gap_log_dets):
                cost = cost + read(gap_log_dets[c], start)
            write(costs[c], start, cost + splat(constants[c]))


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
    (k, n), nu, sums = masses.shape, splat(degrees), splat(0.0)
    for c in range(k):
        for start in range(0, n, LANES):
            mass, distance = read(masses[c], start), read(distances[c], start)
            distance = if_less(distance, splat(FAR), distance, splat(FAR)) + splat(blurs[c])
            seen = read(dimensions, start) if len(dimensions) else splat(dimension)
            weight = mass * (nu + seen) / (nu + distance)
            write(weights[c], start, weight)
            sums = sums + mass * read(log_terms[c], start) - weight * distance * splat(1 / degrees)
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
            for row in range(start, min(start + room, n)):  # with no branch, which is unforeseeable
                rows[count], row_masses[count] = row, source[np.uint64(row)]
                count += np.uint64(source[np.uint64(row)] > 0)
            if count >= room or (start >= n and count):
                size = room if count >= room else int(np.int64(count))
                gaps = starts, columns, fills[c] if len(columns) else source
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
                tile[strip, columns[gap], lane] = fills[gap] - origin[columns[gap]]
        scale = root(read(weights, strip * width))
        for j in range(strip * (d + 1), strip * (d + 1) + d):
            store(tile, j, scale * load(tile, j))
        store(tile, strip * (d + 1) + d, scale)
    add_products(tile, strips, products)


@kernel
def diagonal_products(
    values: Array, weights: Floats, origins: Floats, scratch: Floats, products: Floats
) -> None:
    """Fill in only the squares and the sums of those products. A gap lies at the origin."""
    (k, n), d, zero, one = weights.shape, origins.shape[1], splat(0.0), splat(1.0)
    strip, sums, lanes, nothing = scratch[:d], scratch[d:], np.arange(LANES), np.zeros(d)
    for start in range(0, n, LANES):
        fill(strip, values[start:], lanes[: n - start], nothing)
        for c in range(k):
            weight = read(weights[c], start)
            for j in range(d):
                z, at = load(strip, j) - splat(origins[c, j]), 2 * (c * d + j)
                z = if_less(z - z, one, z, zero)
                store(sums, at, multiply_add(weight, z, load(sums, at)))
                store(sums, at + 1, multiply_add(weight * z, z, load(sums, at + 1)))
    for c in range(k):
        products[c, d, d] = weights[c].sum()
        for j in range(d):
            products[c, d, j] = products[c, j, d] = total(load(sums, 2 * (c * d + j)))
            products[c, j, j] = total(load(sums, 2 * (c * d + j) + 1))
