"""The kernels behind `Costs`. A tile holds as many rows as a vector has lanes, one to a lane."""

from typing import Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import BYTES, if_less, kernel, load, multiply_add, root, splat, store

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

    Forms go two at a time, which fills the registers. A pair uses the first `widths[pair]` columns.
    """
    k, r, _ = numeric.shape
    for i in range(k):
        for side in range(2):
            total = zero
            for f in range(n_positive if side else 0, r if side else n_positive, 2):
                u, v = load(shifts, i * r + f), load(shifts, i * r + f + 1)
                for j in range(widths[f // 2]):
                    column = load(tile, j)
                    u = multiply_add(splat(numeric[i, np.uint64(f), np.uint64(j)]), column, u)
                    v = multiply_add(splat(numeric[i, np.uint64(f + 1), np.uint64(j)]), column, v)
                total = multiply_add(v, v, multiply_add(u, u, total))
            store(sums, 2 * i + side, total)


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
        for t in range(size):
            row = np.uint64(rows[start + t])
            for j in range(d):
                tile[j, t] = values[row, j] - centre[j]
            for i in range(k):
                costs[i, np.uint64(start + t)] = constants[i]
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
    that cluster or has none (label −2), in which case it takes it. `bounds` is (6, k): see `Costs`.
    `scratch` is zeros, (d + 2k + 3, lanes).
    """
    k, d = len(numeric), len(centre)
    tile, sums = scratch[:d], scratch[d : d + 2 * k]
    mass, choices, gaps = d + 2 * k, d + 2 * k + 1, d + 2 * k + 2
    nothing, half = splat(np.float32(0)), splat(np.float32(0.5))
    infinity, n = splat(np.float32(np.inf)), 0
    store(scratch, mass, half + half)
    for start in range(0, len(values), LANES):
        size = min(LANES, len(values) - start)
        for t in range(size):
            row = np.uint64(start + t)
            for j in range(d):
                tile[j, t] = values[row, j] - centre[j]
            if len(weights):
                scratch[mass, t] = weights[row]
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
            label, choice = labels[row], np.int16(scratch[choices, t])
            if choice >= 0 and (label == choice or label == -2):
                labels[row], margins[row] = choice, scratch[gaps, t]
            elif label != -1:
                doubtful[n] = row
                n += 1
    return n


@kernel
def soften(
    costs: Floats, weights: Floats, rows: Array, labels: Array, shares: Floats
) -> tuple[int, float]:
    """List each row's likely clusters with their shares; return how many, and Σ −2 log p."""
    # A cluster under 1/150 as likely as the best is dropped, which makes the moments cheap.
    k, n_rows = costs.shape
    n, deviance = 0, 0.0
    for row in range(n_rows):
        least = costs[0, row]
        for i in range(1, k):
            least = min(least, costs[i, row])
        first, total = n, 0.0
        for i in range(k):
            if costs[i, row] - least < 10.0:
                rows[n], labels[n], shares[n] = row, i, np.exp(0.5 * (least - costs[i, row]))
                total += shares[n]
                n += 1
        for member in range(first, n):
            shares[member] *= weights[row] / total
        deviance += weights[row] * (least - 2 * np.log(total))
    return n, deviance
