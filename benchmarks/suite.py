"""Agreement with the true classes on a public suite of real tables, beside published scores.

The tables were collected by Jeon and others, "Measuring the Validity of Clustering Validation
Datasets", and lie under compressed/ in GitHub's hj-n/labeled-datasets. FOLDER holds one folder a
table, with its data.bin and label.bin. If it also has published.csv, with a row a table, those are
the scores of Xiao, Fu, Ding and Fan's CLUBench (arXiv:2605.29933). As there, classes under 5% of
the largest are dropped, and at most 10,000 rows are sampled.
"""

import json
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from typoclass import TypoclassWarning, TypologicalPCA

MOST_ROWS, SMALLEST_CLASS = 10_000, 0.05


def tables(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Give each table's name, rows and classes."""
    for path in sorted(folder.glob("*/data.bin")):
        rows, labels = (
            np.array(json.loads(zlib.decompress(path.with_name(name).read_bytes())))
            for name in ("data.bin", "label.bin")
        )
        _, classes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        kept = np.flatnonzero(counts[classes] >= SMALLEST_CLASS * counts.max())
        if len(kept) > MOST_ROWS:
            kept = np.random.default_rng(0).choice(kept, MOST_ROWS, replace=False)
        yield path.parent.name, rows[kept].astype(float), classes[kept]


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--covariance-type", "kinds", multiple=True, help="Repeatable [the default alone].")
@click.option("--seeds", default=3, show_default=True)
def main(folder: Path, kinds: tuple[str, ...], seeds: int) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    methods = {kind: {"covariance_type": kind} for kind in kinds} or {"typoclass": {}}
    scores, seconds = {}, dict.fromkeys(methods, 0.0)
    TypologicalPCA().fit(np.random.default_rng(0).normal(size=(100, 3)))  # compiles the kernels
    for name, rows, classes in tables(folder):
        k, own = len(np.unique(classes)), {}
        for method, options in methods.items():
            began = time.process_time()
            fits = [TypologicalPCA(k, random_state=s, **options).fit(rows) for s in range(seeds)]
            seconds[method] += (time.process_time() - began) / seeds
            own[method] = np.mean([adjusted_rand_score(classes, fit.labels_) for fit in fits])
        labels = KMeans(k, n_init=10, random_state=0).fit_predict(scale(rows))
        scores[name] = own | {"KMeans": adjusted_rand_score(classes, labels)}
    table = pd.DataFrame(scores).T
    click.echo(table.round(3).to_string())
    if (published := folder / "published.csv").exists():
        table = table.join(pd.read_csv(published, index_col=0))
    click.echo(f"\nMean ARI:\n{table.mean().sort_values(ascending=False).round(3).to_string()}\n")
    for method, total in seconds.items():
        click.echo(f"{method}: {total / len(table):.2f} s of processor time a table")


if __name__ == "__main__":
    main()
