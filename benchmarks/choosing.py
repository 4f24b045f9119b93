"""Which method finds which kind of planted cluster? Makes a table of docs/benchmarks.md.

Each figure is the adjusted Rand index against the true clusters, as a mean over seeds. Every method
is told the true number of clusters and gets six starts. A seed is also a new population.
KMeans and GaussianMixture see both sets side by side, standardised.
"""

import warnings
from pathlib import Path

import click
import numpy as np
from measuring import UPDATE, Table
from numpy.typing import ArrayLike
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from typoclass import TypoclassWarning, TypologicalCCA
from typoclass.datasets import CASES, planted

STARTS = 6
CRITERIA = ("mixture", "likelihood", "diday")
METHODS = ("Bayes rule", *(f"`{name}`" for name in CRITERIA), "KMeans", "GaussianMixture")


def peer_labels(rows: ArrayLike, k: int, seed: int) -> list[np.ndarray]:
    """Return the labels of KMeans and of GaussianMixture, which has full covariances."""
    peers = (peer(k, n_init=STARTS, random_state=seed) for peer in (KMeans, GaussianMixture))
    return [peer.fit_predict(scale(rows)) for peer in peers]


def scores(case: str, n_rows: int, seed: int) -> list[float]:
    """Return the score of each of METHODS."""
    x, y, truth, bayes = planted(case, n_rows, seed=seed)
    k = CASES[case].n_clusters
    ours = (
        TypologicalCCA(k, 2, criterion=name, n_init=STARTS, random_state=seed).fit(x, y).labels_
        for name in CRITERIA
    )
    labels = [bayes, *ours, *peer_labels(np.hstack([x, y]), k, seed)]
    return [adjusted_rand_score(truth, each) for each in labels]


def cell(values: np.ndarray) -> str:
    """The mean, and the range too where seeds disagree."""
    mean, low, high = (f"{x:z.2f}" for x in (values.mean(), values.min(), values.max()))
    return f"{mean} ({low} to {high})" if np.ptp(values) > 0.1 else mean


@click.command(help=__doc__)
@click.option("--rows", type=click.IntRange(1), default=20_000, show_default=True)
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
@UPDATE
def main(rows: int, seeds: int, page: Path | None) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    with Table("Planted case", *METHODS, page=page) as table:
        for case in CASES:
            by_method = np.transpose([scores(case, rows, seed) for seed in range(seeds)])
            table.add(f"`{case}`", *map(cell, by_method))


if __name__ == "__main__":
    main()
