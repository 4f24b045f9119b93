"""Which method finds the known classes of real tables? Makes two tables of docs/choosing.md.

Each figure is the adjusted Rand index against the classes, with default settings and the true
number of clusters, as a mean over seeds. `cca` has all its axes, and the first half of the columns
as X. KMeans and GaussianMixture get six starts on standardised columns. mclust is run once.

Needs the `bench` extra, and R with mclust and mlbench; a table whose R package is absent is left
out. Exits with status 1 if, over the first eleven tables, `pca` averages under 0.76, or `cca` is
more than 0.02 behind it, or a table was left out.
"""

import hashlib
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import pandas as pd
from choosing import peer_labels
from labelled import HELD_BACK, IN_R, SEEN, Labelled
from measuring import UPDATE, Table, r_has, run
from sklearn.metrics import adjusted_rand_score

from typoclass import TypoclassWarning, TypologicalCCA, TypologicalPCA

PCA, CCA = "`pca`", "`cca`"
METHODS = (PCA, CCA, "`likelihood`", "`diday`", "KMeans", "GaussianMixture", "mclust")
LEAST_MEAN, CCA_BEHIND, MCLUST_BEHIND = 0.76, 0.02, 0.1


def seeded_labels(rows: pd.DataFrame, k: int, seed: int) -> list[np.ndarray]:
    """Return the labels of each of METHODS but mclust."""
    half = rows.shape[1] // 2
    x, y = rows.iloc[:, :half], rows.iloc[:, half:]
    canonical = (
        TypologicalCCA(k, half, criterion=criterion, random_state=seed).fit(x, y).labels_
        for criterion in ("mixture", "likelihood", "diday")
    )
    principal = TypologicalPCA(k, random_state=seed).fit(rows).labels_
    return [principal, *canonical, *peer_labels(rows, k, seed)]


def mclust_labels(rows: pd.DataFrame, k: int, cache: Path) -> list[str]:
    text = rows.to_csv(index=False)
    kept = cache / f"mclust-{k}-{hashlib.sha256(text.encode()).hexdigest()[:16]}.txt"
    if not kept.exists():
        with TemporaryDirectory() as folder:
            (table := Path(folder, "rows.csv")).write_text(text)
            kept.write_bytes(run("Rscript", Path(__file__).with_name("mclust.R"), table, k).output)
    return kept.read_text().split()


def compare(
    title: str, tables: dict[str, Labelled], seeds: int, cache: Path | None, page: Path | None
) -> pd.DataFrame:
    """Print and return the scores, a row for each table. Without `cache`, mclust is not run."""

    def cells(values: pd.Series) -> list[str]:
        return ["skipped" if np.isnan(value) else f"{value:z.2f}" for value in values]

    scores = pd.DataFrame(columns=METHODS, dtype=float)
    with Table(title, "From", "Rows × columns", "k", *METHODS, page=page) as table:
        for name, source in tables.items():
            if source.package in IN_R and not r_has(source.package):
                click.echo(f"{name} is left out: it needs R and {source.package}.", err=True)
                continue
            rows, truth = source.load()
            k = truth.nunique()
            by_seed = [
                [adjusted_rand_score(truth, labels) for labels in seeded_labels(rows, k, seed)]
                for seed in range(seeds)
            ]
            mclust = adjusted_rand_score(truth, mclust_labels(rows, k, cache)) if cache else np.nan
            scores.loc[name] = [*np.mean(by_seed, axis=0), mclust]
            shape = f"{len(rows):,} × {rows.shape[1]}"
            table.add(name, source.package, shape, k, *cells(scores.loc[name]))
        table.add("**Mean**", "", "", "", *cells(scores.mean()))
    pca, cca = scores[[PCA, CCA]].mean()
    print(f"\n{PCA} averages {pca:.3f}, and {CCA} {cca:.3f}.")
    if behind := list(scores.index[scores[PCA] < scores["mclust"] - MCLUST_BEHIND]):
        print(f"{PCA} is more than {MCLUST_BEHIND} behind mclust on {', '.join(behind)}.")
    return scores


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["seen", "held-back"]))
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--mclust/--no-mclust", default=True, help="It takes minutes on many columns.")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep and reuse mclust's labels here.",
)
@UPDATE
def main(only: str | None, seeds: int, mclust: bool, cache: Path | None, page: Path | None) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    met = True
    with TemporaryDirectory() as folder:
        cache = (cache or Path(folder)) if mclust and r_has("mclust") else None
        if cache:
            cache.mkdir(parents=True, exist_ok=True)
        if only != "held-back":
            scores = compare("Table", SEEN, seeds, cache, page)
            pca, cca = scores[[PCA, CCA]].mean()
            met = len(scores) == len(SEEN) and pca >= LEAST_MEAN and cca >= pca - CCA_BEHIND
            print(f"The targets are {'met' if met else 'missed'}.")
        if only != "seen":
            compare("Held back", HELD_BACK, seeds, cache, page)
    sys.exit(int(not met))


if __name__ == "__main__":
    main()
