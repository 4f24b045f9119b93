"""The kernels behind `QuadraticCosts`. A tile holds one row in each lane of a vector."""

from typing import Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import (
    BYTES,
    ROOMY,
    exp,
    if_less,
    kernel,
    load,
    log,
    multiply_add,
    root,
    splat,
    store,
    total,
)
from typoclass.core.tiles import fill, prefetch

LANES = BYTES // 4


@kernel
def sum_squares(
    tile: Array,
    numeric: Array,
    shifts: Array,
    widths: Array,
    n_positive: int,
    zero: Any,
    sums: Array,
) -> None:
    """Sum each cluster's squared forms into sums[2i], or sums[2i + 1] for those that count against.

    Forms go two at a time, and so do clusters if the registers allow. A pair of forms uses the
    first `widths[pair]` columns.
    """
    k, r, _ = numeric.shape
    for a in range(0, k, 1 + ROOMY):
        b = min(a + 1, k - 1) if ROOMY else a
        for side in range(2):
            of_a = of_b = zero
            for f in range(n_positive if side else 0, r if side else n_positive, 2):
                s, t = load(shifts, a * r + f), load(shifts, a * r + f + 1)
                u, v = load(shifts, b * r + f), load(shifts, b * r + f + 1)
                first, second = np.uint64(f), np.uint64(f + 1)
                for j in range(widths[np.uint64(f // 2)]):
                    column, at = load(tile, j), np.uint64(j)
                    s = multiply_add(splat(numeric[np.uint64(a), first, at]), column, s)
                    t = multiply_add(splat(numeric[np.uint64(a), second, at]), column, t)
                    u = multiply_add(splat(numeric[np.uint64(b), first, at]), column, u)
                    v = multiply_add(splat(numeric[np.uint64(b), second, at]), column, v)
                of_a = multiply_add(t, t, multiply_add(s, s, of_a))
                of_b = multiply_add(v, v, multiply_add(u, u, of_b))
            store(sums, 2 * a + side, of_a)
            if ROOMY:
                store(sums, 2 * b + side, of_b)


@kernel
def exact_costs(
    values: Array,
    codes: Array,
    rows: Array,
    centre: Floats,
    numeric: Floats,
    offsets: Floats,
    by_category: Floats,
    widths: Array,
    n_positive: int,
    constants: Floats,
    category_costs: Floats,
    category_offsets: Array,
    scratch: Floats,
    costs: Floats,
) -> None:
    """Fill `costs` (k, rows) in float64. `scratch` is zeros, (d + forms + 2k, lanes)."""
    k, d, n_forms, lanes = len(constants), len(centre), len(offsets), scratch.shape[1]
    tile, shifts, sums = scratch[:d], scratch[d : d + n_forms], scratch[d + n_forms :]
    for start in range(0, len(rows), lanes):
        size = min(lanes, len(rows) - start)
        for f in range(n_forms if start == 0 or codes.shape[1] else 0):
            store(shifts, f, splat(offsets[f]))
        fill(tile, values, rows[start:], centre)
        for i in range(k):
            for t in range(size):
                costs[i, np.uint64(start + t)] = constants[i]
        for t in range(size if codes.shape[1] else 0):
            row = np.uint64(rows[start + t])
            for c in range(codes.shape[1]):
                category = np.uint64(category_offsets[c] + codes[row, c])
                for i in range(k):
                    costs[i, start + t] += category_costs[category, i]
                for f in range(n_forms):
                    shifts[f, t] += by_category[category, f]
        sum_squares(tile, numeric, shifts, widths, n_positive, splat(0.0), sums)
        for i in range(k):
            for t in range(size):
                costs[i, np.uint64(start + t)] += sums[2 * i, t] - sums[2 * i + 1, t]


@kernel
def screen(
    values: Array,
    weights: Floats,
    centre: Array,
    scale: Array,
    numeric: Array,
    shifts: Array,
    widths: Array,
    n_positive: int,
    bounds: Array,
    scratch: Array,
    labels: Array,
    margins: Array,
    doubtful: Array,
) -> int:
    """Work out costs in float32, each with a bound on its error, and list the rows left in doubt.

    A row is beyond doubt if its cheapest cluster stays cheapest whatever the errors, and it is in
    that cluster or has none (label −2), in which case it takes it. `bounds` is (6, k):
    see `QuadraticCosts`.
    `scratch` is zeros, (d + 2k + 3, lanes).
    """
    k, d = len(numeric), len(centre)
    tile, sums = scratch[:d], scratch[d : d + 2 * k]
    mass, choices, gaps = d + 2 * k, d + 2 * k + 1, d + 2 * k + 2
    nothing, half = splat(np.float32(0)), splat(np.float32(0.5))
    infinity, n, rows = splat(np.float32(np.inf)), 0, np.arange(LANES)
    store(scratch, mass, half + half)
    for start in range(0, len(values), LANES):
        size = min(LANES, len(values) - start)
        fill(tile, values[start:], rows[:size], centre)
        for t in range(size if len(weights) else 0):
            scratch[mass, t] = weights[np.uint64(start + t)]
        length = nothing
        for j in range(d):
            column = load(tile, j) * splat(scale[j])
            store(tile, j, column)
            length = multiply_add(column, column, length)
        length = root(length)
        sum_squares(tile, numeric, shifts, widths, n_positive, nothing, sums)

        # The best cluster so far, its cost and the bounds on that; and the least of the others'.
        best, least, lowest, second, others = nothing, infinity, infinity, infinity, infinity
        for i in range(k):
            plus, minus = load(sums, 2 * i), load(sums, 2 * i + 1)
            cost, magnitude = plus - minus + splat(bounds[0, i]), plus + minus
            error = splat(bounds[1, i]) * length + splat(bounds[2, i])
            bend = load(scratch, mass) * (splat(bounds[4, i]) + splat(bounds[5, i]) * magnitude)
            slack = error * (magnitude + splat(bounds[3, i]) + error) + bend * magnitude
            sound = bend + slack * nothing  # NaN if the slack is not finite
            lower = if_less(sound, half, cost - slack, nothing - infinity)
            loser, its_lower = (
                if_less(cost, least, least, cost),
                if_less(cost, least, lowest, lower),
            )
            second = if_less(loser, second, loser, second)
            others = if_less(its_lower, others, its_lower, others)
            best = if_less(cost, least, splat(np.float32(i)), best)
            lowest = if_less(cost, least, lower, lowest)
            least = if_less(cost, least, cost, least)
        store(
            scratch, choices, if_less(least + least - lowest, others, best, nothing - half - half)
        )
        store(scratch, gaps, second - least)

        for t in range(size):
            row = np.uint64(start + t)
            prefetch(values, start + t + 2 * LANES)
            label, choice = labels[row], np.int16(scratch[choices, t])
            if choice >= 0 and (label == choice or label == -2):
                labels[row], margins[row] = choice, scratch[gaps, t]
            elif label != -1:
                doubtful[n] = row
                n += 1
    return n


@kernel
def soften(
    costs: Floats, weights: Floats, scratch: Floats, rows: Array, labels: Array, shares: Floats
) -> tuple[int, float]:
    """List each row's likely clusters with their shares; return how many, and Σ −2 log p."""
    # A cluster under 1/150 as likely as the best is dropped, which makes the moments cheap.
    k, n_rows = costs.shape
    lanes, zero, far = scratch.shape[1], splat(0.0), splat(10.0)
    n, deviance = np.uint64(0), zero
    for start in range(0, n_rows, lanes):
        size = min(lanes, n_rows - start)
        store(scratch, k, zero)
        for i in range(k + 1):
            source = (costs[i] if i < k else weights)[start : start + size]
            for lane in range(size):
                scratch[i, lane] = source[lane]
        least, odds = load(scratch, 0), zero
        for i in range(1, k):
            least = if_less(load(scratch, i), least, load(scratch, i), least)
        for i in range(k):
            gap = load(scratch, i) - least
            near = exp(splat(-0.5) * if_less(gap, far, gap, far))
            store(scratch, i, if_less(gap, far, near, zero))
            odds = odds + load(scratch, i)
        w = load(scratch, k)
        deviance = deviance + if_less(zero, w, w * (least - splat(2.0) * log(odds)), zero)
        for i in range(k):
            store(scratch, i, load(scratch, i) * (w / odds))
            for lane in range(size):  # with no branch, which could not be foretold
                rows[n], labels[n], shares[n] = start + lane, i, scratch[i, lane]
                n += np.uint64(scratch[i, lane] > 0)
    return int(n), total(deviance)
