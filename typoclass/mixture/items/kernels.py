"""The kernels of items. They work from the codes, and take four clusters at a time.

Every item has a *slot* for a gap and then one for each category, so that a code, added to the
item's entry in `bases`, is a place in a table.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel, read_four, write_four


def by_fours(table: Floats) -> Floats:
    """Turn (k, slots) into (k / 4, slots × 4)."""
    padded = np.zeros((-(-len(table) // 4) * 4, table.shape[1]))
    padded[: len(table)] = table
    return np.ascontiguousarray(padded.reshape(-1, 4, table.shape[1]).mT).reshape(
        len(padded) // 4, -1
    )


def by_cluster(table: Floats, k: int) -> Floats:
    """Undo that."""
    return table.reshape(len(table), -1, 4).mT.reshape(4 * len(table), -1)[:k].copy()


@kernel
def item_costs(codes: Array, bases: Array, table: Floats, costs: Floats) -> None:
    """Fill in each row's sum of its answers' costs."""
    (k, n), sums = costs.shape, np.empty(4)
    for four in range(len(table)):
        answer_costs = table[four]
        for row in range(n):
            answers = codes[row]
            cost = read_four(answer_costs, 4 * (bases[0] + answers[0]))
            for j in range(1, len(bases)):
                cost = cost + read_four(answer_costs, 4 * (bases[j] + answers[j]))
            write_four(sums, 0, cost)
            for c in range(4 * four, min(4 * four + 4, k)):
                costs[np.uint64(c), np.uint64(row)] = sums[np.uint64(c - 4 * four)]


@kernel
def count_answers(
    codes: Array, bases: Array, masses: Floats, counts: Floats, pairs: Floats
) -> None:
    """Add the masses to each slot and, unless `pairs` is empty, to each pair of a later and an
    earlier one."""
    (k, n), n_slots = masses.shape, counts.shape[1] // 4
    slots = np.empty(len(bases), np.intp)
    for four in range(len(counts)):
        singles, both, mass = counts[four], pairs[four] if len(pairs) else counts[four], np.zeros(4)
        for row in range(n):
            weight = 0.0
            for c in range(4 * four, min(4 * four + 4, k)):
                mass[np.uint64(c - 4 * four)] = masses[np.uint64(c), np.uint64(row)]
                weight += masses[np.uint64(c), np.uint64(row)]
            if weight == 0:
                continue
            added, answers = read_four(mass, 0), codes[row]
            for j in range(len(bases)):
                slots[j] = at = 4 * (bases[j] + answers[j])
                write_four(singles, at, read_four(singles, at) + added)
            for j in range(len(bases) if len(pairs) else 0):
                line = slots[j] * n_slots
                for i in range(j):
                    at = line + slots[np.uint64(i)]
                    write_four(both, at, read_four(both, at) + added)


@kernel
def sum_numbers(codes: Array, bases: Array, masses: Floats, values: Floats, sums: Floats) -> None:
    """Add mass × the values, which come in fours, to each slot of `sums` (k, slots, values)."""
    width = values.shape[1]
    weighted = np.empty(width)
    for c in range(len(masses)):
        cluster_sums = sums[c].ravel()
        for row in range(len(codes)):
            mass = masses[c, row]
            if mass > 0:
                for at in range(width):
                    weighted[at] = mass * values[row, at]
                for j in range(len(bases)):
                    line = width * (bases[j] + codes[row, j])
                    for at in range(0, width, 4):
                        total = read_four(cluster_sums, line + at) + read_four(weighted, at)
                        write_four(cluster_sums, line + at, total)
