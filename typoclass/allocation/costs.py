"""Costs that are quadratic in a row, worked out a tile at a time."""

from dataclasses import dataclass

import numpy as np

from typoclass.block import LABEL, Array, Block, Floats
from typoclass.compiled import kernel
from typoclass.models import Study

#: Rows a tile: its projections stay in the processor's cache.
TILE = 128
#: Rows for which a rows × clusters table is held at once.
SLAB = 16_384


@dataclass(frozen=True)
class Costs:
    """cost(z, i) = Σ_r signs[r] · u(z, i, r)² + constants[i] + category_costs[category of z, i].

    The forms are u = numeric @ (x − centre) + offsets + by_category[category of z], with the r
    forms of cluster 0 first, then those of cluster 1, and so on.

    Attributes
    ----------
    centre, deviations : (d,) near the pooled means and standard deviations
    numeric : (k · r, d)
    offsets : (k · r,)
    by_category : (L, k · r)
    signs : (r,) each 1 or −1
    constants : (k,)
    category_costs : (L, k)
    category_offsets : where each categorical variable starts among the L categories
    """

    centre: Floats
    deviations: Floats
    numeric: Floats
    offsets: Floats
    by_category: Floats
    signs: Floats
    constants: Floats
    category_costs: Floats
    category_offsets: Array

    @classmethod
    def of(
        cls,
        study: Study,
        weights: Floats,
        origins: Floats,
        signs: Floats,
        constants: Floats,
        category_costs: Floats | None = None,
    ) -> "Costs":
        """Build from forms weights[i] @ (z − origins[i]), with weights (k, r, features)."""
        pooled = study.pooled
        d, (k, r, n_features) = len(pooled.mean), weights.shape
        centre = np.concatenate([pooled.mean, np.zeros(n_features - d)])
        deviations = np.sqrt(np.maximum(pooled.scatter.diagonal(), 0) / pooled.weight)
        flat = weights.reshape(k * r, n_features)
        return cls(
            pooled.mean,
            np.where(deviations > 0, deviations, 1.0),
            np.ascontiguousarray(flat[:, :d]),
            (weights @ (centre - origins)[:, :, None]).ravel(),
            np.ascontiguousarray(flat[:, d:].T),
            signs,
            constants,
            np.zeros((n_features - d, k)) if category_costs is None else category_costs,
            study.variables.offsets,
        )

    def table(self, block: Block, rows: Array) -> Floats:
        """Return the costs (clusters, rows) of the rows at these positions, in float64."""
        costs = np.empty((len(self.constants), len(rows)))
        _table(
            block.values,
            block.codes,
            rows,
            self.centre,
            self.numeric,
            self.offsets,
            self.by_category,
            self.signs,
            self.constants,
            self.category_costs,
            self.category_offsets,
            np.zeros((TILE, len(self.centre))),
            np.zeros((len(self.offsets), TILE)),
            costs,
        )
        return costs

    def soften(self, block: Block) -> tuple[tuple[Array, Array, Floats], float]:
        """Share each row among its likely clusters.

        Returns the members as rows, labels and weights, and the mean of −2 log p(row).
        """
        costs = self.table(block, np.arange(len(block)))
        rows, labels = np.empty(costs.size, np.intp), np.empty(costs.size, LABEL)
        shares, weights = np.empty(costs.size), block.row_weights()
        n, deviance = _soften(costs, weights, rows, labels, shares)
        return (rows[:n], labels[:n], shares[:n]), deviance / weights.sum()


def slabs(rows: Array, size: int = SLAB) -> list[Array]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


@kernel
def _table(
    values: Array,
    codes: Array,
    rows: Array,
    centre: Floats,
    numeric: Floats,
    offsets: Floats,
    by_category: Floats,
    signs: Floats,
    constants: Floats,
    category_costs: Floats,
    category_offsets: Array,
    tile: Floats,
    forms: Floats,
    costs: Floats,
) -> None:
    k, r, d = len(constants), len(signs), len(centre)
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        for t in range(size):
            row = rows[start + t]
            for j in range(d):
                tile[t, j] = values[row, j] - centre[j]
        if d and r:
            np.dot(numeric, tile.T, forms)
        else:
            forms.fill(0.0)
        for i in range(k):
            cost = costs[i, start : start + size]
            for t in range(size):
                cost[t] = constants[i]
            for c in range(codes.shape[1]):
                for t in range(size):
                    category = category_offsets[c] + codes[rows[start + t], c]
                    cost[t] += category_costs[category, i]
                    for f in range(i * r, (i + 1) * r):
                        forms[f, t] += by_category[category, f]
            for f in range(r):
                form, offset, sign = forms[i * r + f], offsets[i * r + f], signs[f]
                for t in range(size):
                    u = form[t] + offset
                    cost[t] += sign * u * u


@kernel
def _soften(
    costs: Floats, weights: Floats, rows: Array, labels: Array, shares: Floats
) -> tuple[int, float]:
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
