"""Exact transfers of cells under ΣΦ² (§3.6), judged in constant time.

A table has Φ² + 1 = Σ n²ₐᵦ / (rₐ cᵦ), with row totals r and column totals c. A cell touches only
the terms of its own row and column, which come to uₐ / rₐ and vᵦ / cᵦ, where uₐ = Σᵦ n²ₐᵦ / cᵦ and
vᵦ = Σₐ n²ₐᵦ / rₐ. With r, c, u and v at hand a move costs O(1) to judge, and O(p + q) to make.
"""

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.compiled import kernel

#: A smaller gain in ΣΦ² is a tie.
TIE = 1e-12
#: Counts many orders of magnitude apart could make rounding errors pass for gains without end.
MOST_SWEEPS = 500


@kernel
def transfer(
    rows: Array,
    columns: Array,
    weights: Floats,
    labels: Array,
    tables: Floats,
    order: Array,
    least: float,
    sign: float,
) -> None:
    """Move cells, visited in `order`, until no move raises sign · ΣΦ². Works in place."""
    k, p, q = tables.shape
    for _ in range(MOST_SWEEPS):
        # Summed afresh for each sweep, so that rounding errors do not build up.
        r, c, u, v = np.zeros((k, p)), np.zeros((k, q)), np.zeros((k, p)), np.zeros((k, q))
        in_row, in_column = np.zeros((k, p)), np.zeros((k, q))
        total, size = np.zeros(k), np.zeros(k)
        for cell in range(len(labels)):
            i, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            r[i, a] += w
            c[i, b] += w
            total[i] += w
            in_row[i, a] += 1
            in_column[i, b] += 1
            size[i] += 1
        for cell in range(len(labels)):
            i, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            u[i, a] += w * w / c[i, b]
            v[i, b] += w * w / r[i, a]

        moved = False
        for cell in order:
            home, a, b, w = labels[cell], rows[cell], columns[cell], weights[cell]
            if size[home] == 1 or total[home] - w < least:
                continue
            ra, cb = r[home, a], c[home, b]
            leaving = -w * w / (ra * cb)
            if in_row[home, a] > 1:
                leaving += (u[home, a] - w * w / cb) * w / (ra * (ra - w))
            if in_column[home, b] > 1:
                leaving += (v[home, b] - w * w / ra) * w / (cb * (cb - w))
            best, best_gain = home, TIE
            for i in range(k):
                ra, cb = r[i, a], c[i, b]
                joining = w * w / ((ra + w) * (cb + w))
                if in_row[i, a]:
                    joining -= u[i, a] * w / (ra * (ra + w))
                if in_column[i, b]:
                    joining -= v[i, b] * w / (cb * (cb + w))
                if i != home and sign * (leaving + joining) > best_gain:
                    best, best_gain = i, sign * (leaving + joining)
            if best == home:
                continue
            labels[cell], moved = best, True
            for i, step, added in ((home, -1.0, 0.0), (best, 1.0, w)):
                tables[i, a, b] = 0.0
                _retotal(tables[i, a], r[i], a, added, c[i], u[i], v[i])
                _retotal(tables[i, :, b], c[i], b, added, r[i], v[i], u[i])
                if step > 0:
                    tables[i, a, b] = w
                    r[i, a] += w
                    c[i, b] += w
                    u[i, a] += w * w / c[i, b]
                    v[i, b] += w * w / r[i, a]
                total[i] += step * w
                in_row[i, a] += step
                in_column[i, b] += step
                size[i] += step
        if not moved:
            return


@kernel
def _retotal(
    line: Floats, totals: Floats, at: int, added: float, across: Floats, u: Floats, v: Floats
) -> None:
    """Sum a row again without the moving cell, and mend v for that sum plus `added`.

    With the roles swapped, this serves for a column.
    """
    rest, own = 0.0, 0.0
    for j in range(len(line)):
        rest += line[j]
    if rest > 0:
        step = 1 / (rest + added) - 1 / totals[at]
        for j in range(len(line)):
            if line[j] > 0:
                own += line[j] * line[j] / across[j]
                v[j] += line[j] * line[j] * step
    totals[at], u[at] = rest, own
