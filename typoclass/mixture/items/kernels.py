"""The kernels of items. They work from the codes, and take four clusters at a time.

Every item has a *slot* for a gap and then one for each category, so that a code, added to the
item's entry in `bases`, is a place in a table.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel, multiply_add, read_four, write_four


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
    (k, n), n_slots = masses.shape, counts.shape[1]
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
def sum_numbers(
    codes: Array,
    bases: Array,
    masses: Floats,
    values: Array,
    centre: Floats,
    sums: Floats,
    squares: Floats,
) -> None:
    """Add mass × the centred values to each slot of `sums` (k, slots, values), and mass × their
    squares to `squares` (k, values). Both have room for whole fours of values."""
    n_slots, width = sums.shape[1:]
    centred = np.zeros(width)
    for row in range(len(codes)):
        for j in range(len(centre)):
            centred[j] = min(max(values[row, j] - centre[j], -1e150), 1e150)
        for c in range(len(masses)):
            mass = masses[c, row]
            for first in range(0, width if mass > 0 else 0, 4):
                four = read_four(centred, first)
                weighted, at = mass * four, c * width + first
                write_four(squares, at, multiply_add(weighted, four, read_four(squares, at)))
                for j in range(len(bases)):
                    at = (c * n_slots + bases[j] + codes[row, j]) * width + first
                    write_four(sums, at, read_four(sums, at) + weighted)


@kernel
def code_levels(
    values: Array, columns: Array, levels: Floats, codes: Array, have_others: Array
) -> None:
    """Fill the last columns of `codes` with 0 or 1 for these columns' two levels, and else −1."""
    first = codes.shape[1] - len(columns)
    # New rows may have another precision than the fitted ones.
    slack = 1e-6 * (levels[:, 1] - levels[:, 0])
    for row in range(len(values)):
        for j in range(len(columns)):
            value = values[row, np.uint64(columns[j])]
            is_low, is_high = (
                abs(value - levels[j, 0]) <= slack[j],
                abs(value - levels[j, 1]) <= slack[j],
            )
            codes[row, np.uint64(first + j)] = is_low + 2 * is_high - 1
            if not (is_low | is_high) and np.isfinite(value):
                have_others[j] = True


@kernel
def subtract_shifts(
    codes: Array, bases: Array, items: Array, shifts: Floats, values: Floats
) -> None:
    """Take from each row the `shifts` (slots, values) of its answers to these items."""
    d = values.shape[1]
    for row in range(len(values)):
        for j in items:
            slot = bases[j] + codes[row, j]
            for first in range(0, d - 3, 4):
                at = row * d + first
                write_four(values, at, read_four(values, at) - read_four(shifts, slot * d + first))
            for column in range(d - d % 4, d):
                values[row, np.uint64(column)] -= shifts[np.uint64(slot), np.uint64(column)]
