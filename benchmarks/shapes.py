"""The targets for many clusters and many columns, on populations drawn afresh for each seed."""

from collections.abc import Iterator
from statistics import median

from measuring import once
from sklearn.metrics import adjusted_rand_score
from workload import CRITERIA, MILLION, Row, Workload, fit, shaped

from typoclass.datasets.planted import draw

SEEDS = (21, 22, 23)


def _fits(k: int, n_columns: int, n_rows: int) -> tuple[list[float], list[int], str]:
    """Return how far each fit's ARI is under the Bayes rule's, its passes, and their time."""
    gaps, passes, seconds = [], [], []
    for seed in SEEDS:
        rows = draw(shaped(k, n_columns), n_rows, seed, 0, bayes=True)
        x, y = (rows[name].astype("float32") for name in "xy")
        bayes = adjusted_rand_score(rows["truth"], rows["bayes"])
        for criterion in CRITERIA:
            timing, model = fit(x, y, k, criterion, once)
            gaps.append(bayes - adjusted_rand_score(rows["truth"], model.labels_))
            passes.append(model.n_passes_)
            seconds.append(timing.whole)
    return gaps, passes, f"{median(seconds):.1f} s"


def shapes(work: Workload) -> Iterator[Row]:
    gaps, passes, time = _fits(16, 20, n_rows := work.rows(MILLION))
    ours = f"{time}, {min(passes)} to {max(passes)} passes, {max(gaps):.3f} under Bayes at most"
    met = max(passes) <= 5 and max(gaps) <= 0.02
    yield Row(f"k = 16, {n_rows:,} rows", ours, "", "", "≤ 5 passes, within 0.02", met)

    gaps, _, time = _fits(8, 160, n_rows := work.rows(MILLION // 10))
    near = sum(gap <= 0.08 for gap in gaps)
    ours = f"{time}, {near} of {len(gaps)} near Bayes, {max(gaps):.3f} under it at most"
    yield Row(f"160 columns, k = 8, {n_rows:,} rows", ours, "", "", "5 within 0.08", near >= 5)
