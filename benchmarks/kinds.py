"""The targets of each kind of model and of row, against its fastest peer or its own plain fit."""

from collections.abc import Callable, Iterator
from functools import partial
from time import process_time

import classes
import families
import numpy as np
import pandas as pd
import regimes
import regression
import suite
from measuring import in_turn, r_has, timed
from peers import faster
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from targets import at_most
from workload import MILLION, Row, Workload

from typoclass import TypologicalLCA, TypologicalPCA, TypologicalRegression
from typoclass.datasets import planted

#: The most that each kind of row may take, as a multiple of the plain fit.
BEYOND_PLAIN = {
    "10% gaps": 2.5,
    "groups of ten": 2.5,
    "two concomitants": 2.0,
    "four columns of six categories": 1.5,
}
#: The most processor seconds for a table of the suite.
SUITE_SECONDS = 0.35


def beyond_plain(work: Workload) -> Iterator[Row]:
    data, rng = planted("shifted", work.rows(2 * MILLION) // 10 * 10), np.random.default_rng(0)
    rows, truth, n = np.hstack([data.x, data.y]).astype(np.float32), data.truth, len(data.truth)
    grouped = rows[rng.permutation(np.argsort(truth, kind="stable").reshape(-1, 10)).ravel()]
    concomitants = rng.normal(size=(n, 2)) + np.column_stack(np.divmod(truth, 2))
    mixed = pd.DataFrame(rows).add_prefix("x")
    for j in range(4):
        codes = np.where(rng.random(n) < 0.3, (truth + j) % 6, rng.integers(6, size=n))
        mixed[f"item{j}"] = pd.Categorical.from_codes(codes, list("abcdef"))
    fit = TypologicalPCA(4).fit
    fits = [
        partial(fit, np.where(rng.random(rows.shape) < 0.1, np.nan, rows)),
        partial(fit, grouped, groups=np.arange(n) // 10),
        partial(fit, rows, concomitant=concomitants),
        partial(fit, mixed),
    ]
    plain, *others = in_turn(partial(fit, rows), *fits, rounds=5)
    for (name, most), each in zip(BEYOND_PLAIN.items(), others, strict=True):
        measure = f"`pca` of `shifted`, {n:,} rows, with {name}"
        yield at_most(measure, each.seconds, plain.seconds, "its plain fit", most)


def round_clusters(work: Workload) -> Iterator[Row]:
    """KMeans has its default of one start. Ours has `covariance_type` as named."""
    rng, k = np.random.default_rng(0), 100
    truth = rng.integers(k, size=work.rows(MILLION))
    rows = rng.normal(scale=2, size=(k, 30))[truth] + rng.normal(size=(len(truth), 30))
    kinds = {"spherical": 1.0, "full": None}
    models = [KMeans(k, random_state=0), *(TypologicalPCA(k, covariance_type=t) for t in kinds)]
    rows = rows.astype(np.float32)
    theirs, *ours = in_turn(*(partial(each.fit_predict, rows) for each in models))
    peer = f"KMeans, ARI {adjusted_rand_score(truth, theirs.result):.3f}"
    for (kind, most), each in zip(kinds.items(), ours, strict=True):
        measure = f"{k} round clusters, {len(rows):,} rows, 30 columns, `{kind}`"
        row = at_most(measure, each.seconds, theirs.seconds, peer, most)
        yield row._replace(ours=f"{row.ours}, ARI {adjusted_rand_score(truth, each.result):.3f}")


def markov(work: Workload) -> Iterator[Row]:
    """hmmlearn is given our parameters."""
    from hmmlearn.hmm import GaussianHMM

    rows = regimes.planted(work.rows(2 * MILLION), 1).astype(float)
    fit = TypologicalPCA(4, markov=True).fit(rows)
    peer = GaussianHMM(4, "full", n_iter=1, init_params="", implementation="scaling")
    peer.means_, peer.covars_ = fit.means_, fit.covariances_
    peer.startprob_, peer.transmat_ = fit.shares_, fit.transitions_
    ours, theirs = in_turn(partial(fit.fit, rows), partial(peer.fit, rows))
    measure = f"Whole `markov` fit, {len(rows):,} rows, 12 columns, k = 4"
    yield at_most(measure, ours.seconds, theirs.seconds, "one hmmlearn iteration", 1)


def latent_classes(work: Workload) -> Iterator[Row]:
    """Both sides have six starts and no prior. StepMix is run once."""
    from stepmix.stepmix import StepMix

    rows = classes.Population(0, 5, 20).draw(work.rows(200_000), 0)[0]
    ours = TypologicalLCA(5, prior=0).fit(rows)
    quiet = {"verbose": 0, "progress_bar": 0}
    peer = StepMix(5, measurement="categorical", n_init=6, random_state=0, **quiet)
    seconds = [timed(partial(each.fit, rows))[0] for each in (ours, peer)]
    row = faster(f"Whole `lca` fit, {len(rows):,} rows, 20 items, k = 5", *seconds, "StepMix", 50)
    yield _with_likelihoods(row, *(each.score(rows) * len(rows) for each in (ours, peer)))


def regressions(work: Workload) -> Iterator[Row]:
    """`stepFlexmix` is run once, with its three starts. Only our time includes the errors."""
    if not (r_has("flexmix") and r_has("jsonlite")):
        yield Row("Whole `regression` fit", "skipped", "needs R, flexmix, jsonlite", "", "", None)
        return
    rng, n_rows = np.random.default_rng(1), work.rows(100_000)
    lines = regression.planes(rng.choice(3, n_rows, p=[0.5, 0.3, 0.2]), 10, rng)
    counts = families.planted(n_rows, 0, families.three_classes())
    peers: dict[str, Callable[..., dict]] = {
        "gaussian": lambda path: regression.from_r("time", path, 3, "y ~ ."),
        "poisson": lambda path: families.r("time", path, 3, "y ~ .", "poisson"),
    }
    for (family, peer), (x, y) in zip(peers.items(), (lines, counts), strict=True):
        pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv(
            path := work.folder / "y.csv", index=False
        )
        (ours,) = in_turn(partial(TypologicalRegression(3, family=family).fit, x, y))
        measure, theirs = f"Whole {family} `regression`, {n_rows:,} rows, k = 3", peer(path)
        row = faster(measure, ours.seconds, theirs["seconds"], "stepFlexmix", 30)
        yield _with_likelihoods(row, ours.result.log_likelihood_, theirs["log_likelihood"])


def _with_likelihoods(row: Row, ours: float, theirs: float) -> Row:
    return row._replace(
        ours=f"{row.ours}, log L {ours:.2f}",
        theirs=f"{row.theirs}, log L {theirs:.2f}",
        target=f"{row.target}, log L no lower",
        met=row.met and round(ours, 2) >= round(theirs, 2),
    )


def one_row(work: Workload) -> Iterator[Row]:
    rows, calls = planted("shifted", 3000).x, 1000
    ways = TypologicalPCA(4).fit(rows).assign, GaussianMixture(4, random_state=0).fit(rows).predict

    def repeat(way: Callable[[np.ndarray], np.ndarray]) -> None:
        for i in range(calls):
            way(rows[i : i + 1])

    ours, theirs = in_turn(*(partial(repeat, way) for way in ways), rounds=5)
    measure = f"`assign` of one row, {calls:,} times"
    yield at_most(measure, ours.seconds, theirs.seconds, "GaussianMixture", 3)


def small_tables(work: Workload) -> Iterator[Row]:
    measure, target = "Processor time for a table of the suite", f"≤ {SUITE_SECONDS} s"
    if not work.suite:
        yield Row(measure, "skipped", "needs --suite", "", target, None)
        return
    seconds = []
    for _, rows, labels in suite.tables(work.suite):
        model = TypologicalPCA(len(np.unique(labels))).fit(rows)  # compiles what it needs
        began = process_time()
        model.fit(rows)
        seconds.append(process_time() - began)
    ours = f"{np.mean(seconds):.2f} s; median {np.median(seconds):.2f} s"
    yield Row(measure, ours, "", "", target, bool(np.mean(seconds) <= SUITE_SECONDS))
