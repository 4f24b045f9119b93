"""The targets that hold typoclass against what users would pick instead.

Each peer has its default settings, and all but dask-ml get their rows in memory.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
from measuring import once, r_has, run, timed
from workload import CRITERIA, MILLION, Row, Workload, ari, fit

from typoclass import TypoclassWarning, TypologicalCCA, TypologicalLDA

ITERATIONS = 3


def faster(
    measure: str,
    ours: float,
    theirs: float,
    peer: str,
    least: float,
    scores: tuple[float, ...] = (),
) -> Row:
    """`scores`, if given, are our ARI, theirs, and how far ours may fall short."""
    cells = [f"{ours:.2f} s", f"{theirs:.2f} s, {peer}", f"{theirs / ours:.1f}× faster"]
    target, met = f"≥ {least:g}×", theirs >= least * ours
    if scores:
        our_ari, their_ari, gap = scores
        cells[0] += f", ARI {our_ari:.3f}"
        cells[1] += f", ARI {their_ari:.3f}"
        target += f", ARI within {gap}" if gap else ", ARI no lower"
        met &= our_ari >= their_ari - gap
    return Row(measure, *cells, target, met)


def kmeans(work: Workload) -> Iterator[Row]:
    from dask_ml.cluster import KMeans

    n_rows = 8 * MILLION
    store = work.store(n_rows)
    work.read(n_rows)
    rows = da.hstack([da.from_zarr(store[name]) for name in "xy"]).rechunk({1: -1})
    centres = rows[:8].compute()

    def seconds(data: da.Array, iterations: int) -> float:
        return once(lambda: KMeans(8, init=centres, max_iter=iterations, tol=0).fit(data))[0]

    seconds(rows[:1000], 1)  # compiles its kernel
    # The difference leaves out its checks of the input and its last labelling.
    iteration = (seconds(rows, 1 + ITERATIONS) - seconds(rows, 1)) / ITERATIONS
    bayes = ari(store, store["bayes"][:])
    for criterion in CRITERIA:
        timing, model = work.fit(n_rows, criterion)
        score = ari(store, model.labels_)
        yield Row(
            f"Whole `{criterion}` fit, {work.rows(n_rows):,} rows",
            f"{timing.whole:.2f} s, ARI {score:.3f}",
            f"{iteration:.2f} s, a dask-ml KMeans iteration; Bayes ARI {bayes:.3f}",
            f"{timing.whole / iteration:.2f}×",
            "< 5×, ARI within 0.03 of Bayes",
            timing.whole < 5 * iteration and score >= bayes - 0.03,
        )


def mixture(work: Workload) -> Iterator[Row]:
    from sklearn.mixture import GaussianMixture

    store = work.store(MILLION)
    rows = np.hstack([store["x"][:], store["y"][:]])
    theirs, labels = once(lambda: GaussianMixture(8, random_state=0).fit_predict(rows))
    for criterion in CRITERIA:
        timing, model = work.fit(MILLION, criterion)
        measure = f"Whole `{criterion}` fit, {len(rows):,} rows"
        scores = ari(store, model.labels_), ari(store, labels), 0.02
        yield faster(measure, timing.whole, theirs, "GaussianMixture", 40, scores)


def flexmix(work: Workload) -> Iterator[Row]:
    if not r_has("flexmix"):
        yield Row("Whole fit of `crossing`", "skipped", "needs R and flexmix", "", "≥ 10×", None)
        return
    store = work.store(20_000, "crossing")
    x, y = store["x"][:], store["y"][:]
    header = ",".join(store["x"].attrs["columns"] + store["y"].attrs["columns"])
    with TemporaryDirectory() as folder:
        table = Path(folder, "rows.csv")
        np.savetxt(table, np.hstack([x, y]), delimiter=",", header=header, comments="")
        output = run("Rscript", Path(__file__).with_name("flexmix.R"), table).output
    theirs, *labels = map(float, output.split())
    for criterion in CRITERIA:
        work.warm(criterion)
        timing, model = fit(store["x"], store["y"], 3, criterion)
        measure = f"Whole `{criterion}` fit of `crossing`, {len(x):,} rows"
        scores = ari(store, model.labels_), ari(store, np.array(labels, int)), 0
        yield faster(measure, timing.whole, theirs, "stepFlexmix", 10, scores)


def classical(work: Workload) -> Iterator[Row]:
    from cca_zoo.linear import CCA
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from statsmodels.multivariate.cancorr import CanCorr

    store = work.store(2 * MILLION)
    x, y, classes = (store[name][:] for name in ("x", "y", "truth"))
    both = np.hstack([x, y])

    def seconds(call: partial) -> float:
        with warnings.catch_warnings(action="ignore", category=TypoclassWarning):
            call()
            return timed(call)[0]

    peers = {
        "statsmodels": seconds(partial(CanCorr, y, x)),
        "cca-zoo": seconds(partial(CCA(2).fit, [x, y])),
    }
    best, where = min(peers, key=peers.get), f"{len(x):,} rows in memory"
    ours = seconds(partial(TypologicalCCA(1, 2).fit, x, y))
    yield faster(f"One-cluster `cca`, {where}", ours, peers[best], best, 3)
    theirs = seconds(partial(LinearDiscriminantAnalysis(n_components=2).fit, both, classes))
    ours = seconds(partial(TypologicalLDA(1, 2).fit, both, classes))
    yield faster(f"One-cluster `lda`, {where}", ours, theirs, "scikit-learn", 3)
