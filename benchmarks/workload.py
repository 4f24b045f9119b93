"""The stores that speed is measured on, a bare read of one, and a default fit timed by the pass."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import dask
import numpy as np
import zarr
from measuring import once, timed
from sklearn.metrics import adjusted_rand_score

from typoclass import TypoclassWarning, TypologicalCCA
from typoclass.datasets import CASES, write_planted
from typoclass.datasets.planted import Case, draw
from typoclass.engine.job import FitJob
from typoclass.execution.runner import Event
from typoclass.storage.stores import create_array, new_data_store

CRITERIA = ("diday", "likelihood")
LABELS = ("truth", "bayes")
CHUNK_ROWS = 250_000
MILLION = 10**6
K = CASES["bench"].n_clusters


class Row(NamedTuple):
    """A line of the table of targets. `met` is None if there is no target or no measurement."""

    measure: str
    ours: str
    theirs: str
    ratio: str
    target: str
    met: bool | None


class Timing(NamedTuple):
    """A fit's seconds: in all, before its first pass, and in each pass."""

    whole: float
    starts: float
    passes: list[float]

    @property
    def later_pass(self) -> float:
        return median(self.passes[1:])


class Clocked(TypologicalCCA):
    """The estimator, noting when its first pass begins and when each pass ends."""

    def _job(self, *arguments: Any) -> FitJob:
        self.began, self.marks = perf_counter(), []
        return replace(super()._job(*arguments), report=self._note)

    def _note(self, event: Event) -> None:
        ended = event.objective is not None and event.done == event.total
        if event.stage.startswith("Pass") and not self.marks:
            self.marks.append(perf_counter())
        if ended:
            self.marks.append(perf_counter())


def fit(x: Any, y: Any, k: int, criterion: str, clock: Any = timed) -> tuple[Timing, Clocked]:
    with warnings.catch_warnings(action="ignore", category=TypoclassWarning):
        seconds, model = clock(lambda: Clocked(k, 2, criterion=criterion).fit(x, y))
    return Timing(seconds, model.marks[0] - model.began, np.diff(model.marks).tolist()), model


def bare_read(store: zarr.Group) -> None:
    """Decode every chunk of x and y on Dask's threads, and keep none."""
    x, y = store["x"], store["y"]

    def decode(chunk: int) -> int:
        return x.blocks[chunk].size + y.blocks[chunk].size

    tasks = [dask.delayed(decode, pure=False)(chunk) for chunk in range(x.cdata_shape[0])]
    assert sum(dask.compute(*tasks, scheduler="threads")) == x.size + y.size


def ari(store: zarr.Group, labels: Any) -> float:
    return adjusted_rand_score(store["truth"][:], np.asarray(labels))


def shaped(k: int, n_columns: int) -> Case:
    """Return a case like "bench", with other numbers of clusters and columns."""
    return Case((1 / k,) * k, p=n_columns // 2, q=n_columns // 2)


def write_shaped(path: Path, k: int, n_columns: int, n_rows: int, chunk_rows: int) -> None:
    case = shaped(k, n_columns)
    with new_data_store(path, overwrite=False) as group:
        layout = {"shape": (n_rows, case.p), "chunks": (chunk_rows, case.p), "dtype": "float32"}
        arrays = {n: create_array(group, n, dimensions=("row", n + "_"), **layout) for n in "xy"}
        layout = {"shape": (n_rows,), "chunks": (chunk_rows,), "dtype": "int16"}
        arrays |= {n: create_array(group, n, dimensions=("row",), **layout) for n in LABELS}
        for block, first in enumerate(range(0, n_rows, chunk_rows)):
            rows = draw(case, min(chunk_rows, n_rows - first), 0, block, bayes=True)
            for name, array in arrays.items():
                array[first : first + chunk_rows] = rows[name]


@dataclass
class Workload:
    """Makes each store, read and fit once, however many rows of the table use it.

    Sizes are given at full scale, and `scale` shrinks stores and chunks alike.
    """

    folder: Path
    scale: float = 1.0
    suite: Path | None = None
    fits: dict[tuple[int, str], tuple[Timing, Clocked]] = field(default_factory=dict)
    reads: dict[int, float] = field(default_factory=dict)
    warmed: set[str] = field(default_factory=set)

    def rows(self, n_rows: int) -> int:
        return max(round(n_rows * self.scale), 2000)

    def store(self, n_rows: int, case: str = "bench") -> zarr.Group:
        n_rows, chunk_rows = self.rows(n_rows), self.rows(CHUNK_ROWS)
        path = self.folder / f"{case}-{n_rows}-{chunk_rows}.zarr"
        if not path.exists():
            write_planted(path, case, n_rows, chunk_rows=chunk_rows)
        return zarr.open_group(path, mode="r")

    def shaped_store(self, k: int, n_columns: int, n_rows: int) -> zarr.Group:
        n_rows, chunk_rows = self.rows(n_rows), self.rows(CHUNK_ROWS)
        path = self.folder / f"k{k}-columns{n_columns}-{n_rows}-{chunk_rows}.zarr"
        if not path.exists():
            write_shaped(path, k, n_columns, n_rows, chunk_rows)
        return zarr.open_group(path, mode="r")

    def read(self, n_rows: int) -> float:
        """Return the seconds of a bare read from the page cache."""
        if n_rows not in self.reads:
            store = self.store(n_rows)
            bare_read(store)
            self.reads[n_rows] = timed(lambda: bare_read(store))[0]
        return self.reads[n_rows]

    def warm(self, criterion: str) -> None:
        """Compile and load the kernels."""
        if criterion not in self.warmed:
            store = self.store(MILLION)
            fit(store["x"], store["y"], K, criterion, once)
            self.warmed.add(criterion)

    def fit(self, n_rows: int, criterion: str) -> tuple[Timing, Clocked]:
        if (n_rows, criterion) not in self.fits:
            self.warm(criterion)
            self.read(n_rows)
            store = self.store(n_rows)
            self.fits[n_rows, criterion] = fit(store["x"], store["y"], K, criterion)
        return self.fits[n_rows, criterion]
