"""Which method finds the known classes of real tables? Makes two tables of docs/benchmarks.md.

Each figure is the adjusted Rand index against the classes, with default settings and the true
number of clusters, as a mean over seeds. `cca` has all its axes, and the first half of the columns
as X. KMeans and GaussianMixture get six starts on standardised columns. mclust is run once.
A refusal counts as 0 in the means.

Needs the `bench` extra, and R with mclust and mlbench; a table whose R package is absent is left
out. Exits with status 1 if, over the first eleven tables, `pca` averages under 0.76, or `cca` is
more than 0.02 behind it, or a table was left out.
"""

import hashlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import pandas as pd
from choosing import CRITERIA, peer_labels
from labelled import HELD_BACK, IN_R, SEEN, Labelled
from measuring import UPDATE, Table, r_has, run
from sklearn.metrics import adjusted_rand_score

from typoclass import TypoclassWarning, TypologicalCCA, TypologicalPCA
from typoclass.errors import InputError

PCA, CCA = "`pca`", "`cca`"
METHODS = (PCA, CCA, "`likelihood`", "`diday`", "KMeans", "GaussianMixture", "mclust")
LEAST_MEAN, CCA_BEHIND, MCLUST_BEHIND = 0.76, 0.02, 0.1


def seeded_scores(rows: pd.DataFrame, truth: pd.Series, seed: int) -> list[float]:
    """Return the score of each of METHODS but mclust; NaN where the table is refused."""
    k, half = truth.nunique(), rows.shape[1] // 2

    def score(model: TypologicalCCA | TypologicalPCA, *sets: pd.DataFrame) -> float:
        try:
            return adjusted_rand_score(
                truth, model.set_params(random_state=seed).fit(*sets).labels_
            )
        except InputError as error:
            click.echo(f"{model}: {error}", err=True)
            return np.nan

    x, y = rows.iloc[:, :half], rows.iloc[:, half:]
    return [
        score(TypologicalPCA(k), rows),
        *(score(TypologicalCCA(k, half, criterion=name), x, y) for name in CRITERIA),
        *(adjusted_rand_score(truth, labels) for labels in peer_labels(rows, k, seed)),
    ]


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

    def cells(values: Iterable[float]) -> list[str]:
        return ["refused" if np.isnan(x) else f"{x:z.2f}".replace("-", "−") for x in values]

    methods = METHODS if cache else METHODS[:-1]
    scores = pd.DataFrame(columns=methods, dtype=float)
    with Table(title, "From", "Rows × columns", "k", *methods, page=page) as table:
        for name, source in tables.items():
            if source.package in IN_R and not r_has(source.package):
                click.echo(f"{name} is left out: it needs R and {source.package}.", err=True)
                continue
            rows, truth = source.load()
            k = truth.nunique()
            figures = list(np.mean([seeded_scores(rows, truth, seed) for seed in range(seeds)], 0))
            if cache:
                figures.append(adjusted_rand_score(truth, mclust_labels(rows, k, cache)))
            scores.loc[name] = np.nan_to_num(figures)
            shape = f"{len(rows):,} × {rows.shape[1]}"
            table.add(name, source.package, shape, k, *cells(figures))
        table.add("**Mean**", "", "", "", *cells(scores.mean()))
    pca, cca = scores[[PCA, CCA]].mean()
    print(f"\n{PCA} averages {pca:.3f}, and {CCA} {cca:.3f}.")
    if cache and (behind := list(scores.index[scores[PCA] < scores["mclust"] - MCLUST_BEHIND])):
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
