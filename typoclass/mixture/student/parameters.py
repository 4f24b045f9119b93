"""Between a pass's statistics, the clusters' means and covariances, and their moments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.mixture.layout import Layout
from typoclass.mixture.student.covariance import inverses
from typoclass.mixture.student.t_densities import StudentSums


class Estimates(NamedTuple):
    """With r random and g given coordinates:

    Attributes
    ----------
    sizes : (k,)
    means : (k, r + g); those of a class are the shares of all its categories but the first
    covariances : (k, r, r) given the others; under Student's t, the scale matrices
    slopes : (k, r, g)
    given : (k, g, g) the covariances of the given coordinates
    """

    sizes: Floats
    means: Floats
    covariances: Floats
    slopes: Floats
    given: Floats

    def joint(self, layout: Layout) -> Floats:
        """Return the covariances (k, d, d) of all the coordinates."""
        random, others, given = layout.random, layout.conditions, self.given
        if not len(others):
            return self.covariances
        if layout.by_class:
            shares = self.means[:, others, None]
            given = shares * np.eye(len(others)) - shares * shares.mT
        carry = np.tile(np.eye(len(layout.given))[:, others], (len(self.sizes), 1, 1))
        carry[:, random] = self.slopes
        joint = carry @ given @ carry.mT
        joint[:, random[:, None], random] += self.covariances
        return np.asarray(joint)

    def moments(self, layout: Layout) -> list[Moments]:
        return list(map(layout.moments, self.sizes.tolist(), self.means, self.joint(layout)))


def estimated(sums: StudentSums, layout: Layout, spread: Floats) -> tuple[Estimates, Floats]:
    """Return the estimates with no prior, floor or covariance type, and each cluster's Σ m u."""
    random, others = layout.random, layout.conditions
    tiny = 1e-12 * abs(sums.sizes.sum()) + 1e-300
    sizes, totals = np.maximum(sums.sizes, tiny), np.maximum(sums.products[:, -1, -1], tiny)
    products = sums.products / totals[:, None, None]
    shifts = products[:, -1, :-1]
    means = sums.origins + shifts
    covariances = products[:, :-1, :-1] - shifts[:, :, None] * shifts[:, None]
    slopes = given = np.empty((len(sizes), 0, 0))
    if len(others):
        with_given = covariances[:, :, others]
        given, cross = with_given[:, others], with_given[:, random]
        slopes = cross @ inverses(given, spread[others])
        covariances = covariances[:, random][:, :, random] - slopes @ cross.mT
        covariances = (covariances + covariances.mT) / 2
    if sums.classes is not None:  # a class's share counts its rows by their mass alone
        shares = np.maximum(sums.classes[:, 1:], 0) / sizes[:, None]
        means[:, random] += (slopes @ (shares - means[:, others])[:, :, None])[:, :, 0]
        means[:, others] = shares
    return Estimates(sizes, means, covariances, slopes, given), totals


def sums_of(moments: Sequence[Moments], layout: Layout) -> StudentSums:
    """Return the statistics of Gaussian clusters that are known by their moments."""
    features, sizes = layout.features, np.array([each.weight for each in moments])
    products = np.zeros((len(moments), len(features) + 1, len(features) + 1))
    products[:, :-1, :-1] = [each.products()[np.ix_(features, features)] for each in moments]
    products[:, -1, -1] = sizes
    classes = np.array([each.counts for each in moments]) if layout.by_class else None
    origins = np.array([each.centre[features] for each in moments])
    return StudentSums(origins, products, sizes, classes=classes)
