"""Which method finds which kind of cluster? Makes the table in docs/choosing.md.

Each figure is the adjusted Rand index against the true clusters, as a mean over seeds. Every method
is told the true number of clusters and gets six starts. For a planted case a seed is also a new
population. KMeans and GaussianMixture see both sets side by side, standardised.
"""

import warnings

import click
import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from typoclass import TypoclassWarning, TypologicalCCA
from typoclass.datasets import CASES, load_penguins, planted

STARTS = 6
METHODS = ("Bayes rule", "`diday`", "`likelihood`", "KMeans", "GaussianMixture")


def scores(case: str, n_rows: int, seed: int) -> list[float]:
    """Return the score of each of METHODS; NaN for the Bayes rule where it is unknown."""
    if case == "penguins":
        x_names, y_names = ["bill_length_mm", "flipper_length_mm"], ["bill_depth_mm", "body_mass_g"]
        table = load_penguins().dropna(subset=x_names + y_names)
        x, y, truth, k, best = table[x_names], table[y_names], table["species"], 3, np.nan
    else:
        x, y, truth, bayes = planted(case, n_rows, seed=seed)
        k, best = CASES[case].n_clusters, adjusted_rand_score(truth, bayes)
    common = {"n_init": STARTS, "random_state": seed}
    both = scale(np.hstack([x, y]))
    labels = [
        TypologicalCCA(k, 2, criterion="diday", **common).fit(x, y).labels_,
        TypologicalCCA(k, 2, criterion="likelihood", **common).fit(x, y).labels_,
        KMeans(k, **common).fit_predict(both),
        GaussianMixture(k, covariance_type="full", **common).fit_predict(both),
    ]
    return [best, *(adjusted_rand_score(truth, each) for each in labels)]


def cell(values: np.ndarray) -> str:
    """The mean, and the range too where seeds disagree."""
    if np.isnan(values).all():
        return "unknown"
    mean, low, high = (f"{x:z.2f}" for x in (values.mean(), values.min(), values.max()))
    return f"{mean} ({low} to {high})" if np.ptp(values) > 0.1 else mean


@click.command(help=__doc__)
@click.option("--rows", type=click.IntRange(1), default=20_000, show_default=True)
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
def main(rows: int, seeds: int) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    print(f"| Data | {' | '.join(METHODS)} |\n|---|{'---|' * len(METHODS)}")
    for case in (*CASES, "penguins"):
        by_method = np.transpose([scores(case, rows, seed) for seed in range(seeds)])
        print(f"| `{case}` | {' | '.join(map(cell, by_method))} |", flush=True)


if __name__ == "__main__":
    main()
