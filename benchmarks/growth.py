"""The tables that explain the targets: how time grows, and how well the kernels use a core."""

from functools import partial
from typing import Any

import numpy as np
import zarr
from measuring import once, print_head, print_row, timed
from threadpoolctl import threadpool_limits
from workload import CHUNK_ROWS, CRITERIA, MILLION, Timing, Workload, ari, bare_read, fit

from typoclass.core.block import LABEL, Block
from typoclass.criteria import Floor
from typoclass.datasets import CASES

#: Clusters and columns, each varied about the 8 and 20 of "bench".
SHAPES = [(2, 20), (4, 20), (16, 20), (8, 10), (8, 40), (8, 80)]


def _print_fit(store: zarr.Group, criterion: str, read: float, timing: Timing, model: Any) -> None:
    shape = len(model.labels_), model.n_clusters, store["x"].shape[1] + store["y"].shape[1]
    seconds = (read, timing.whole, timing.starts, timing.passes[0], timing.later_pass)
    cells = [*(f"{n:,}" for n in shape), criterion, *(f"{s:.2f}" for s in seconds)]
    scores = (f"{ari(store, labels):.3f}" for labels in (model.labels_, store["bayes"]))
    print_row([*cells, model.n_passes_, *scores])


def growth(work: Workload) -> None:
    times = ("Bare read s", "Whole fit s", "Starts s", "First pass s", "Later pass s")
    print_head("Rows", "k", "Columns", "Criterion", *times, "Passes", "ARI", "Bayes ARI")
    for n_rows in (MILLION, 4 * MILLION, 8 * MILLION, 40 * MILLION):
        for criterion in CRITERIA:
            fitted = work.fit(n_rows, criterion)
            _print_fit(work.store(n_rows), criterion, work.read(n_rows), *fitted)
    for k, n_columns in SHAPES:
        store = work.shaped_store(k, n_columns, MILLION)
        read, _ = timed(partial(bare_read, store))
        for criterion in CRITERIA:
            _print_fit(store, criterion, read, *fit(store["x"], store["y"], k, criterion, once))


def peak(work: Workload) -> None:
    """Hold one block's reallocation against a large float32 matrix product, on one core."""
    case, store, n_rows = CASES["bench"], work.store(MILLION), work.rows(CHUNK_ROWS)
    k, m, d = case.n_clusters, case.n_components, case.p + case.q
    flops = {"diday": 2 * k * m * (2 * case.p + case.q), "likelihood": k * d * (d + 1)}
    block = Block.of(np.hstack([store[name][:n_rows] for name in "xy"]))
    side = round(3000 * min(work.scale, 1) ** (1 / 3))
    matrix = np.random.default_rng(0).random((side, side), np.float32)
    print_head("Kernel", "Flops a row", "ns a row", "Gflop/s", "Product Gflop/s", "Share of peak")
    for criterion in CRITERIA:
        _, model = work.fit(MILLION, criterion)
        # The fit has converged, so no row moves and every call does the same work.
        rule, labels = model._result.scorer.rule, np.array(model.labels_[:n_rows], LABEL)
        with threadpool_limits(1):
            most = 2 * side**3 / timed(lambda: matrix @ matrix)[0]
            seconds, _ = timed(partial(rule.reallocate, block, labels, Floor(0, 0.0)))
        rate = flops[criterion] * n_rows / seconds
        figures = (f"{figure:.1f}" for figure in (1e9 * seconds / n_rows, rate / 1e9, most / 1e9))
        print_row([criterion, flops[criterion], *figures, f"{rate / most:.0%}"])
