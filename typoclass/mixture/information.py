"""A mixture's observed information, by Louis's formula (1982).

The parameters are each cluster's own, and last the logits of all clusters but the first. The
noise's share counts as known. The information is what complete data would give, less the variance
of a unit's score over its possible clusters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Array, Block, Floats
from typoclass.mixture.group_prior import GroupSums
from typoclass.mixture.mixture import Mixture
from typoclass.mixture.posterior import with_noise

#: The most scores that are held at once.
SLAB_VALUES = 2**17


class Information(NamedTuple):
    """Minus the log-likelihood's Hessian; the sum of the units' squared scores; their number."""

    hessian: Floats
    meat: Floats
    n_units: float

    def plus(self, other: "Information | None", factor: float = 1.0) -> "Information":
        if other is None:
            return self
        return Information._make(a + factor * b for a, b in zip(self, other, strict=True))  # type: ignore[operator]


@dataclass(frozen=True, eq=False)
class Scores:
    """The derivatives of a resolved mixture's likelihood. It is sent to the workers.

    Attributes
    ----------
    chosen : the rising keys of the groups whose scores are summed, if there are groups
    """

    mixture: Mixture
    chosen: Array | None = None

    @property
    def n_terms(self) -> int:
        """Those of the logits."""
        return 1 + len(self.mixture.components.layout.variables.context.terms)

    def __call__(self, block: Block) -> tuple[Information | None, GroupSums | None]:
        """Return all that a block can tell alone, and the chosen groups' sums for `of_groups`."""
        mixture, total, parts = self.mixture, None, []
        size = max(SLAB_VALUES // mixture.n_parameters, 1024)
        for start in range(0, len(block), size):
            for _, slab, _, rows, posterior, _ in mixture.slabs(block[start : start + size], False):
                either, inside = with_noise(rows.costs, rows.noise)
                units, masses = mixture.prior.units_of(slab, either), posterior.masses
                scores, hessian = within_clusters(mixture, slab, masses, inside)
                hessian = np.pad(hessian, (0, (mixture.k - 1) * self.n_terms))
                total = Information(hessian, 0 * hessian, 0).plus(total)
                if self.chosen is None:
                    total = total.plus(_of_units(rows.weights, *units, scores))
                    continue
                places = np.searchsorted(self.chosen, slab.groups)
                if (kept := self.chosen.take(places, mode="clip") == slab.groups).any():
                    ones = np.ones(len(slab))
                    values = np.vstack([ones, ones, *units, *scores.mT])
                    values[1:] *= rows.weights
                    parts.append(GroupSums.of(slab.groups[kept], values[:, kept]))
        return total, GroupSums.joined(parts) if parts else None

    def of_groups(self, sums: GroupSums) -> Information:
        k, (sizes, weights), means = (
            self.mixture.k,
            sums.values[:2],
            sums.values[2:] / sums.values[1],
        )
        memberships, shares, terms, scores = np.split(means, np.cumsum([k, k, self.n_terms]))
        scores = (scores * sizes).reshape(k, -1, len(sizes)).mT
        return _of_units(weights / sizes, memberships, shares, terms, scores)


def within_clusters(
    mixture: Mixture, slab: Block, masses: Floats, inside: Floats | float
) -> tuple[Floats, Floats]:
    """Return the scores (k, rows, each) and the information, were only the outliers unknown."""
    scores, hessians = mixture.components.derivatives(slab, masses)
    trios = zip(hessians, scores, masses * (1 - inside), strict=True)
    hessian = block_diag(
        *(
            h - squares(s, uncertain_mass) if uncertain_mass.any() else h
            for h, s, uncertain_mass in trios
        )
    )
    scores *= np.asarray(inside)[..., None]
    return scores, hessian


def _of_units(
    weights: Floats, memberships: Floats, shares: Floats, terms: Floats, scores: Floats
) -> Information:
    """Return the part of whole units, whose scores are (k, units, parameters)."""
    k, n, each = scores.shape

    def of_logits(chosen: Floats) -> Floats:
        return ((chosen - shares)[1:, None] * terms).reshape(-1, n).T

    mean = np.hstack([*(memberships[:, :, None] * scores), of_logits(memberships)])
    hessian = squares(mean, weights)
    meat = hessian.copy() if (weights == 1).all() else squares(mean, weights**2)
    logits = np.arange(k * each, len(hessian))
    for i in range(k):
        cluster_scores, at = (
            np.hstack([scores[i], of_logits(np.eye(k)[:, [i]])]),
            np.r_[i * each : (i + 1) * each, logits],
        )
        hessian[np.ix_(at, at)] -= squares(cluster_scores, weights * memberships[i])
    return Information(hessian, meat, n)


def squares(rows: Floats, weights: Floats) -> Floats:
    """Return Σ w r r′, in the form of product that BLAS knows to be symmetric."""
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def tying(k: int, is_shared: Array, each: Floats | None = None) -> Floats:
    """Return the map from the free parameters to those of k clusters, which share some.

    `each` is the map within one cluster, if that is not the identity.
    """
    each = np.eye(len(is_shared)) if each is None else each
    return np.hstack([np.kron(np.eye(k), each[:, ~is_shared]), np.tile(each[:, is_shared], (k, 1))])
