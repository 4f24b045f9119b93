"""Clusters planted in Gaussian data, with the best labels that any method could give them."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from typoclass.core.block import Floats
from typoclass.errors import InputError

Labels = NDArray[np.intp]

# Rows worked on at once, so that their temporaries stay in the cache.
_TILE = 1024


class Planted(NamedTuple):
    """A sample from a planted population.

    Attributes
    ----------
    x, y : ndarray of shape (n_rows, p) and (n_rows, q)
        The two sets of variables.
    truth : ndarray of shape (n_rows,)
        The cluster that each row was drawn from.
    bayes : ndarray of shape (n_rows,)
        Its most probable cluster, given the true parameters. Clusters overlap, so this rule errs
        too: it is the standard to hold a fit against.
    """

    x: Floats
    y: Floats
    truth: Labels
    bayes: Labels


@dataclass(frozen=True)
class Case:
    """The shape of a planted population.

    Attributes
    ----------
    shares : tuple of float
        The probability of each cluster.
    p, q : int
        The number of columns in x and in y.
    n_components : int
        The number of correlated pairs of axes in a cluster.
    correlation : float
        The canonical correlation of every such pair.
    spread : float
        The standard deviation of the cluster centres; at 0 only the relation tells clusters apart.
    """

    shares: tuple[float, ...]
    p: int
    q: int
    n_components: int = 2
    correlation: float = 0.95
    spread: float = 0.0

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.shares)


CASES: Mapping[str, Case] = MappingProxyType(
    {
        "crossing": Case((1 / 3,) * 3, p=5, q=4),
        "unequal": Case((0.7, 0.2, 0.1), p=5, q=4),
        "shifted": Case((1 / 4,) * 4, p=6, q=6, correlation=0.9, spread=1.0),
        "bench": Case((1 / 8,) * 8, p=10, q=10),
    }
)


class _Population:
    """Gaussians whose two sets are each white, and correlate along orthonormal axes.

    The axes of all clusters stand side by side, so that one product serves every cluster.
    """

    def __init__(self, case: Case, seed: int) -> None:
        rng, widths = np.random.default_rng(seed), (case.p, case.q)
        k, m = case.n_clusters, case.n_components
        self.case, self.slack = case, np.sqrt(1 - case.correlation**2)
        self.owns = np.repeat(np.eye(k), m, axis=1)  # (k, km)
        self.x_axes, self.y_axes = (  # (d, km)
            np.hstack(list(np.linalg.qr(rng.standard_normal((k, d, m))).Q)) for d in widths
        )
        self.x_centres, self.y_centres = (case.spread * rng.standard_normal((k, d)) for d in widths)
        # One mixing for all clusters correlates the columns, and changes no canonical correlation.
        self.x_mixing, self.y_mixing = (rng.standard_normal((d, d)) for d in widths)

    def shape(self, x: Floats, y: Floats, truth: Labels) -> None:
        """Turn independent standard normal rows, in place, into rows of their clusters."""
        step = x @ (self.case.correlation * self.x_axes)
        step += y @ ((self.slack - 1) * self.y_axes)
        step *= self.owns.take(truth, axis=0)
        y += step @ self.y_axes.T
        if self.case.spread:
            x += self.x_centres[truth]
            y += self.y_centres[truth]

    def deviance(self, x: Floats, y: Floats) -> Floats:
        """Return −2 log(share × density), (rows, k), less what all clusters have in common."""
        xi, eta = x @ self.x_axes, y @ self.y_axes
        deviance: Floats = -2 * np.log(self.case.shares)
        if self.case.spread:
            xi -= (self.x_centres @ self.x_axes * self.owns).sum(axis=0)
            eta -= (self.y_centres @ self.y_axes * self.owns).sum(axis=0)
            for rows, centres in ((x, self.x_centres), (y, self.y_centres)):
                deviance = deviance + (centres**2).sum(axis=1) - 2 * rows @ centres.T
        noise = (eta - self.case.correlation * xi) / self.slack
        return np.asarray(deviance + (noise**2 - eta**2) @ self.owns.T)


def draw(case: Case, n_rows: int, seed: int, block: int, bayes: bool) -> dict[str, NDArray[Any]]:
    """Return the fields of `Planted` by name, with the Bayes rule's labels only if wanted."""
    if min(n_rows, seed, block) < 0:
        raise InputError("The number of rows, the seed and the block must each be 0 or more.")
    population, sample = _Population(case, seed), np.random.default_rng([seed, block + 1])
    truth = sample.choice(case.n_clusters, n_rows, p=case.shares)
    x, y = (sample.standard_normal((n_rows, d)) for d in (case.p, case.q))
    best = np.empty_like(truth)
    for first in range(0, n_rows, _TILE):
        rows = slice(first, first + _TILE)
        population.shape(x[rows], y[rows], truth[rows])
        if bayes:
            best[rows] = population.deviance(x[rows], y[rows]).argmin(axis=1)
        x[rows], y[rows] = x[rows] @ population.x_mixing, y[rows] @ population.y_mixing
    return {"x": x, "y": y, "truth": truth} | ({"bayes": best} if bayes else {})


def find_case(name: str) -> Case:
    """Return the case of that name, or refuse with the names there are."""
    if name not in CASES:
        raise InputError(f"There is no planted case {name!r}; choose from {', '.join(CASES)}.")
    return CASES[name]


def planted(case: str, n_rows: int, *, seed: int = 0, block: int = 0) -> Planted:
    """Draw rows from clusters that each relate x to y along axes of their own.

    Parameters
    ----------
    case : {"crossing", "unequal", "shifted", "bench"}
        Three equal clusters that differ in relation only; the same at 70, 20 and 10%; four that
        differ in place too; or eight crossing clusters in 20 columns.
    n_rows : int
        The number of rows.
    seed : int, default 0
        Fixes the population.
    block : int, default 0
        Fixes the sample. Blocks are independent samples of one population.

    Returns
    -------
    Planted
        The two sets, the true labels and those of the Bayes rule.
    """
    return Planted(**draw(find_case(case), n_rows, seed, block, bayes=True))
