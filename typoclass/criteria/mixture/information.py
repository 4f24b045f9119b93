"""The observed information of a mixture of regressions, by Louis's formula (1982).

The parameters are, for each cluster, every response's level and slopes, then its covariance's lower
triangle; and last the logits of all clusters but the first. ν and the noise's share count as known.
The information is what complete data would give, less the variance of a unit's score over its
possible clusters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.criteria.mixture.units import Sums, UnitDensities

#: The most scores that are held at once.
SLAB_VALUES = 2**17


class Information(NamedTuple):
    """Minus the log-likelihood's Hessian; the sum of the units' squared scores; their number."""

    hessian: Floats
    meat: Floats
    n_units: float

    def plus(self, other: "Information", factor: float = 1.0) -> "Information":
        return Information._make(a + factor * b for a, b in zip(self, other, strict=True))  # type: ignore[operator]


@dataclass(frozen=True, eq=False)
class Scores:
    """The derivatives of a mixture's likelihood. It is sent to the workers.

    Attributes
    ----------
    chosen : the rising keys of the groups whose scores are summed, if there are groups
    """

    densities: UnitDensities
    chosen: Array | None = None

    def __call__(self, block: Block) -> tuple[Information, Sums | None]:
        """Return all that a block can tell alone, and the chosen groups' sums for `of_units`."""
        densities, k = self.densities, len(self.densities.origins)
        block = block.take(np.flatnonzero(densities.layout.usable(block)))
        each, parts, of_groups = (
            self._each,
            [],
            densities.memberships(block)[0] if block.groups.size else None,
        )
        size = k * each + (k - 1) * densities.logits.shape[1]
        total, slab = (
            Information(np.zeros((size, size)), np.zeros((size, size)), 0),
            max(SLAB_VALUES // size, 64),
        )
        for start in range(0, len(block), slab):
            rows = block[start : start + slab]
            sums, weights = densities.row_sums(rows), rows.row_weights()
            own = (
                densities.posteriors(sums)[1]
                if of_groups is None
                else of_groups[start : start + slab]
            )
            values, scores = densities.layout.coordinates(rows), np.empty((len(rows), k, each))
            for i in range(k):
                at = slice(i * each, (i + 1) * each)
                scores[:, i], hessian = self._derivatives(
                    i, values, sums[:, i] / weights, weights * own[:, i]
                )
                total.hessian[at, at] += hessian
            sums = np.hstack([sums, scores.reshape(len(rows), -1) * weights[:, None]])
            if self.chosen is None:
                total = total.plus(self.of_units(sums))
            else:
                kept = (
                    self.chosen.take(np.searchsorted(self.chosen, rows.groups), mode="clip")
                    == rows.groups
                )
                parts.append((rows.groups[kept], sums[kept]))
        return total, Sums.by_group(
            *map(np.concatenate, zip(*parts, strict=True))
        ) if parts else None

    def of_units(self, sums: Floats) -> Information:
        """Return the part of whole units, from their sums of `row_sums` and of weighted scores."""
        densities, (k, t), each = self.densities, self.densities.logits.shape, self._each
        weights, _, terms = densities.split(sums[:, : -k * each])
        shares, memberships = densities.posteriors(sums[:, : -k * each])
        scores = (sums[:, -k * each :] / weights[:, None]).reshape(-1, k, each)

        def of_logits(chosen: Floats) -> Floats:
            return ((chosen - shares)[:, 1:, None] * terms[:, None]).reshape(
                len(terms), (k - 1) * t
            )

        mean = np.hstack(
            [(memberships[:, :, None] * scores).reshape(-1, k * each), of_logits(memberships)]
        )
        meat = hessian = _squares(mean, weights)
        meat = meat.copy() if (weights == 1).all() else _squares(mean, weights**2)
        logits = np.arange(k * each, len(hessian))
        for i in range(k):
            own = np.hstack([scores[:, i], of_logits(np.eye(k)[i])])
            at = np.r_[i * each : (i + 1) * each, logits]
            hessian[np.ix_(at, at)] -= _squares(own, weights * memberships[:, i])
        return Information(hessian, meat, len(weights))

    @cached_property
    def _basis(self) -> Floats:
        """(parameters, q, q) the change in a covariance for each entry of its lower triangle."""
        q = len(self.densities.layout.random)
        rows, columns = np.tril_indices(q)
        basis = np.zeros((len(rows), q, q))
        basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1.0
        return basis

    @property
    def _each(self) -> int:
        layout = self.densities.layout
        return len(layout.random) * (1 + int(layout.given.sum())) + len(self._basis)

    def _derivatives(
        self, i: int, values: Floats, costs: Floats, masses: Floats
    ) -> tuple[Floats, Floats]:
        """Return the rows' scores in cluster i, and the sum of minus their Hessians by `masses`.

        `costs` is −2 log of their density there, noise included.
        """
        densities, layout, basis, nu = (
            self.densities,
            self.densities.layout,
            self._basis,
            self.densities.degrees,
        )
        deviations, forms = values - densities.origins[i], densities.forms[i]
        root = np.linalg.inv(forms[:, layout.random])
        design = np.column_stack([np.ones(len(values)), deviations[:, layout.given]])
        residuals = deviations[:, layout.random] + design[:, 1:] @ (root @ forms[:, layout.given]).T
        scores, hessian = np.zeros((len(values), self._each)), np.zeros((self._each,) * 2)
        present, b = np.isfinite(residuals), self._each - len(basis)
        for seen in present[:1] if present.all() else np.unique(present, axis=0):
            rows = slice(None) if present.all() else (present == seen).all(axis=1)
            precision = np.zeros((len(seen),) * 2)
            precision[np.ix_(seen, seen)] = np.linalg.inv(root[seen] @ root[seen].T)
            x, e = design[rows], np.where(seen, residuals[rows], 0.0)
            flat = densities.noise_cost + densities.scales.noise[layout.random][seen].sum()
            inside = np.maximum(1 - np.exp((costs[rows] - flat) / 2), 0.0)
            a = (e * (inside > 0)[:, None]) @ precision  # a wild value would overflow for nothing
            power = nu + seen.sum()
            pull = (
                np.ones(len(e))
                if nu == np.inf
                else power / (nu + (a * e).sum(axis=1) + densities.penalties[0, i])
            )

            # Half the slope of the squared distance, with its sign turned; then the score.
            halves = np.hstack(
                [
                    (a[:, :, None] * x[:, None]).reshape(-1, b),
                    np.einsum("na,mab,nb->nm", a, basis, a) / 2,
                ]
            )
            own, turned = halves * pull[:, None], precision @ basis
            own[:, b:] -= np.trace(turned, axis1=1, axis2=2) / 2
            scores[rows] = own * inside[:, None]

            mass = masses[rows] * inside
            pulled = mass * pull
            hessian[:b, :b] += np.kron(precision, _squares(x, pulled))
            cross = (turned @ ((a.T * pulled) @ x)).reshape(-1, b)
            hessian[b:, :b] += cross
            hessian[:b, b:] += cross.T
            spread = (a.T * pulled) @ a - mass.sum() * precision / 2
            hessian[b:, b:] += np.einsum("mab,nbc,ca->mn", basis, turned, spread)
            if nu < np.inf:
                hessian -= _squares(halves, 2 * pulled * pull / power)
            if flat < np.inf:
                hessian -= _squares(own, mass * (1 - inside))
        return scores, hessian


def _squares(rows: Floats, weights: Floats) -> Floats:
    """Return Σ w r r′, in the form of product that BLAS knows to be symmetric."""
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
