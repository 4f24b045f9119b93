"""Do clusters differ in how the sets relate? Set them beside clusters that share their slopes."""

from dataclasses import dataclass, replace

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.criteria.mixture import Layout, Mixture, Statistics
from typoclass.criteria.mixture.estimation import inverses
from typoclass.diagnostics.evidence import Weighed, refit

#: The chance of calling Gaussian clusters with the same slopes different.
LEVEL = 0.001
#: Other shapes add to the loss in proportion to the rows: about this much in −2 log p a row.
LEAST_LOSS = 0.02


@dataclass(frozen=True, eq=False)
class SharedSlopes(Mixture):
    """Clusters with their own means and spreads, but one regression of each set on those before."""

    def refitted(self, found: Statistics, safe: bool = False, adapt: bool = False) -> Mixture:
        return self._shared(super().refitted(found, safe, adapt))

    def at(self, vector: Floats) -> Mixture | None:
        return (free := super().at(vector)) and self._shared(free)

    def _shared(self, free: Mixture) -> Mixture:
        layout, new, spread = self.layout, free.parameters, self.scales.spread
        shares, covariances = new.shares[:-1], new.covariances.copy()
        if layout.given.any():
            slopes, covariances = common_slopes(shares, new.slopes, new.given, covariances)
            new = new._replace(slopes=np.broadcast_to(slopes, new.slopes.shape))
        for x, y in [] if layout.given.any() else _regressions(layout):
            xx, yx, yy = (new.covariances[:, a][:, :, b] for a, b in ((x, x), (y, x), (y, y)))
            own = yx @ inverses(xx, spread[x])
            slopes, residual = common_slopes(shares, own, xx, yy - own @ yx.mT)
            cross = slopes @ covariances[:, x][:, :, x]
            covariances[:, y[:, None], x], covariances[:, x[:, None], y] = cross, cross.mT
            covariances[:, y[:, None], y] = residual + cross @ slopes.T
        return replace(
            free, parameters=new._replace(covariances=(covariances + covariances.mT) / 2)
        )


def relations_differ(weighed: Weighed) -> bool:
    """Test, by the ratio of likelihoods, whether the clusters need slopes of their own."""
    from scipy.special import chdtri

    evidence, free = weighed.on, weighed.fit
    assert evidence is not None and free is not None
    layout, given = evidence.layout, free.mixture
    pairs = (
        [(np.flatnonzero(layout.given), layout.random)]
        if layout.given.any()
        else _regressions(layout)
    )
    degrees = (len(free.found.tally) - 1) * sum(len(x) * len(y) for x, y in pairs)
    start = SharedSlopes(layout, given.scales, given.options, given.parameters)
    shared = refit(start.refitted(free.found, adapt=True), evidence.sample.block)
    loss = shared.objective - free.objective
    chance = chdtri(degrees, LEVEL) * weighed.inflation / evidence.n_units
    return bool(loss > chance + LEAST_LOSS)


def _regressions(layout: Layout) -> list[tuple[Array, Array]]:
    """Return the coordinates of the sets before each later one, and its own."""
    sets = [np.flatnonzero(np.isin(layout.features, own)) for own in layout.variables.features]
    return [(np.concatenate(sets[:i]), sets[i]) for i in range(1, len(sets))]


def common_slopes(
    shares: Floats, slopes: Floats, given: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """Return the likeliest common slopes (q, p), and each cluster's residual covariance under them.

    The slopes solve Σᵢ pᵢ Rᵢ⁻¹ (Bᵢ − B) Gᵢ = 0, by conjugate gradients, to spare (qp)² terms.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    precisions, shape = shares[:, None, None] * np.linalg.inv(residual), slopes.shape[1:]
    mean_given = np.average(given, axis=0, weights=shares)
    left, right = (
        np.linalg.inv(precisions.sum(axis=0)),
        inverses(mean_given[None], np.zeros(shape[1]))[0],
    )

    def weighed(common: Floats) -> Floats:
        return np.asarray((precisions @ common.reshape(-1, *shape) @ given).sum(axis=0).ravel())

    size = (slopes[0].size,) * 2
    guess = LinearOperator(
        size, lambda flat: (left @ flat.reshape(shape) @ right).ravel(), dtype=float
    )
    solved = cg(
        LinearOperator(size, weighed, dtype=float), weighed(slopes), rtol=1e-8, M=guess, maxiter=200
    )[0]
    gaps = slopes - solved.reshape(shape)
    return solved.reshape(shape), residual + gaps @ given @ gaps.mT
