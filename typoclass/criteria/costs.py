"""Costs that are quadratic in a row: exact in float64, or screened in float32."""

from dataclasses import dataclass

import numpy as np

from typoclass.core import compiled
from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.criteria import quadratic
from typoclass.models import Study

#: Rows for which a rows × clusters table is held at once.
SLAB = 16_384
#: On fewer rows than this, screening does not repay its set-up.
FEWEST_SCREENED = 2048


@dataclass(frozen=True)
class QuadraticCosts:
    """cost(z, i) = Σ ± u(z, i, r)² + constants[i] + category_costs[category of z, i].

    The forms are u = numeric @ (x − centre) + offsets + by_category[category of z]. The first
    `n_positive` of a cluster's r forms add to its cost, and the others take from it.

    Attributes
    ----------
    centre, deviations : (d,) near the pooled means and standard deviations
    numeric : (k, r, d)
    offsets : (k · r,)
    by_category : (L, k · r)
    widths : (r / 2,) how many leading columns each pair of forms uses
    constants : (k,)
    category_costs : (L, k)
    category_offsets : where each categorical variable starts among the L categories
    """

    centre: Floats
    deviations: Floats
    numeric: Floats
    offsets: Floats
    by_category: Floats
    widths: Array
    n_positive: int
    constants: Floats
    category_costs: Floats
    category_offsets: Array

    @classmethod
    def of(
        cls,
        study: Study,
        positive: Floats,
        negative: Floats,
        origins: Floats,
        constants: Floats,
        category_costs: Floats | None = None,
    ) -> "QuadraticCosts":
        """Build from forms side[i] @ (z − origins[i]), each side being (k, forms, features)."""
        pooled = study.pooled
        d, (k, n_features) = len(pooled.mean), origins.shape
        shift = (np.concatenate([pooled.mean, np.zeros(n_features - d)]) - origins)[:, :, None]
        sides = [triangular(np.dstack([w, w @ shift]), d) for w in (positive, negative)]
        forms = np.concatenate(sides, axis=1)
        used = forms[:, :, :d].any(axis=0).reshape(forms.shape[1] // 2, 2, d).any(axis=1)
        deviations = np.sqrt(np.maximum(pooled.scatter.diagonal(), 0) / pooled.weight)
        flat = forms.reshape(-1, n_features + 1)
        return cls(
            pooled.mean,
            np.where(deviations > 0, deviations, 1.0),
            np.ascontiguousarray(forms[:, :, :d]),
            flat[:, -1].copy(),
            np.ascontiguousarray(flat[:, d:-1].T),
            (used * np.arange(1, d + 1)).max(axis=1, initial=0),
            sides[0].shape[1],
            constants,
            np.zeros((n_features - d, k)) if category_costs is None else category_costs,
            study.variables.offsets,
        )

    def table(self, block: Block, rows: Array | None = None) -> Floats:
        """Return the costs (clusters, rows) of all rows, or those at some positions, in float64."""
        rows = np.arange(len(block)) if rows is None else rows
        k, r, d = self.numeric.shape
        costs = np.empty((k, len(rows)))
        quadratic.exact_costs(
            block.values,
            block.codes,
            rows,
            self.centre,
            self.numeric,
            self.offsets,
            self.by_category,
            self.widths,
            self.n_positive,
            self.constants,
            self.category_costs,
            self.category_offsets,
            compiled.table(d + k * r + 2 * k, np.float64),
            costs,
        )
        return costs

    def screen(
        self, block: Block, labels: Array, margins: Array, bend: Floats | None = None
    ) -> Array:
        """Deal with the rows that are surely in their best cluster, and return the others.

        The sure ones get their margin, and their cluster if they had none. If the true costs are
        not quite quadratic, `bend` (2, k) bounds the gap: a row of weight w whose squared forms
        sum to M is off by no more than w (bend[0] + bend[1] M) M, while that is under M / 2.
        """
        if len(block) < FEWEST_SCREENED or block.codes.size:
            return np.flatnonzero(labels != EXCLUDED)
        k, r, d = self.numeric.shape
        # Rows are centred in their own precision, which loses nothing, and then standardised.
        centre = self.centre.astype(block.values.dtype)
        offsets = self.offsets.reshape(k, r) + self.numeric @ (centre - self.centre)
        numeric, constants = self.numeric * self.deviations, self.constants - self.constants.min()
        # The forms of a row x are off by E ≤ γ (|numeric| |x| + |offsets|), and so the sum M of
        # their squares by E (M + 1 + E). Adding up costs γ (M + constant) more.
        gamma = (d + r + 8) * 2.0**-24
        bounds = [
            constants,
            gamma * np.linalg.norm(numeric, axis=(1, 2)),
            gamma * (np.linalg.norm(offsets, axis=1) + 1),
            1 + constants,
            *(np.zeros((2, k)) if bend is None else bend),
        ]
        doubtful, shifts = np.empty(len(block), np.intp), compiled.table(k * r, np.float32)
        with np.errstate(over="ignore"):  # what overflows leaves its rows in doubt
            shifts[:] = offsets.reshape(-1, 1)
            n = quadratic.screen(
                block.values,
                block.weights,
                centre,
                (1 / self.deviations).astype(np.float32),
                numeric.astype(np.float32),
                shifts,
                self.widths,
                self.n_positive,
                np.array(bounds, np.float32),
                compiled.table(d + 2 * k + 3, np.float32),
                labels,
                margins,
                doubtful,
            )
        return doubtful[:n]


def shared_out(costs: Floats, weights: Floats) -> tuple[tuple[Array, Array, Floats], float]:
    """Share each row among its likely clusters, given a table of costs in −2 log p.

    Returns the members as rows, labels and weights, and the weighted sum of −2 log p(row).
    """
    rows, labels = np.empty(costs.size, np.intp), np.empty(costs.size, LABEL)
    shares, scratch = np.empty(costs.size), compiled.table(len(costs) + 1, np.float64)
    n, deviance = quadratic.soften(costs, weights, scratch, rows, labels, shares)
    return (rows[:n], labels[:n], shares[:n]), deviance


def slabs(rows: Array, size: int = SLAB) -> list[Array]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def triangular(forms: Floats, d: int) -> Floats:
    """Turn forms (k, r, d + more) so that each uses fewer leading columns, and pad r to be even.

    Turning leaves their sum of squares as it is. For a Gaussian it halves the work.
    """
    if forms.shape[1] > 2 and 2 * forms.shape[1] > d:
        order = np.r_[np.arange(d)[::-1], d : forms.shape[2]]
        forms = np.asarray(np.linalg.qr(forms[:, :, order], mode="r"))[:, :, order]
    if forms.shape[1] % 2:
        forms = np.concatenate([forms, np.zeros_like(forms[:, :1])], axis=1)
    return forms
