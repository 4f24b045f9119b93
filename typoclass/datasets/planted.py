"""Clusters planted in Gaussian data, with the best labels that any method could give them."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from typoclass.errors import InputError

Floats = NDArray[np.float64]
Labels = NDArray[np.intp]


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


@dataclass(frozen=True)
class _Cluster:
    """A Gaussian whose two sets are each white, and correlate along orthonormal axes."""

    share: float
    correlation: float
    x_axes: Floats  # (p, m)
    y_axes: Floats  # (q, m)
    x_centre: Floats
    y_centre: Floats

    def shape(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Turn independent standard normal rows into rows of this cluster."""
        xi, noise = x @ self.x_axes, y @ self.y_axes
        eta = self.correlation * xi + np.sqrt(1 - self.correlation**2) * noise
        return x + self.x_centre, y + (eta - noise) @ self.y_axes.T + self.y_centre

    def deviance(self, x: Floats, y: Floats) -> Floats:
        """Return −2 log(share × density), less the constant that all clusters have in common."""
        x, y = x - self.x_centre, y - self.y_centre
        xi, eta = x @ self.x_axes, y @ self.y_axes
        noise = (eta - self.correlation * xi) / np.sqrt(1 - self.correlation**2)
        deviance: Floats = _squares(x) + _squares(y) - _squares(eta) + _squares(noise)
        return deviance - 2 * float(np.log(self.share))


def _squares(rows: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->i", rows, rows)
    return squares


def _draw_clusters(case: Case, rng: np.random.Generator) -> list[_Cluster]:
    k, m = case.n_clusters, case.n_components
    x_axes, y_axes = (np.linalg.qr(rng.standard_normal((k, d, m))).Q for d in (case.p, case.q))
    x_centres, y_centres = (case.spread * rng.standard_normal((k, d)) for d in (case.p, case.q))
    return [
        _Cluster(share, case.correlation, x_axes[i], y_axes[i], x_centres[i], y_centres[i])
        for i, share in enumerate(case.shares)
    ]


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
    design = find_case(case)
    if min(n_rows, seed, block) < 0:
        raise InputError("The number of rows, the seed and the block must each be 0 or more.")
    population = np.random.default_rng(seed)
    clusters = _draw_clusters(design, population)
    # One mixing for all clusters correlates the columns, and changes no canonical correlation.
    x_mixing, y_mixing = (population.standard_normal((d, d)) for d in (design.p, design.q))

    sample = np.random.default_rng([seed, block + 1])
    truth = sample.choice(design.n_clusters, n_rows, p=design.shares)
    x, y = (sample.standard_normal((n_rows, d)) for d in (design.p, design.q))
    for label, cluster in enumerate(clusters):
        members = truth == label
        x[members], y[members] = cluster.shape(x[members], y[members])
    bayes = np.argmin([cluster.deviance(x, y) for cluster in clusters], axis=0)
    return Planted(x @ x_mixing, y @ y_mixing, truth, bayes)
