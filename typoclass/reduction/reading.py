"""Passes over one wide set: by blocks of rows or by strips of columns, as its chunks suit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.settings import Settings
from typoclass.data import Column, Source
from typoclass.data.block_sizes import BLOCK_ROWS, block_bounds, default_block_size
from typoclass.data.gridded import grids_of
from typoclass.data.reduced import rows_at_once
from typoclass.data.strips import ColumnGroup, Strip, bound, cut, strip_width, strips_of
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.execution.runner import Event, Runner, waves
from typoclass.parsing.missing_codes import extremes, gross_suspects, notes_on_codes, notes_on_empty
from typoclass.storage import stores

#: A run of whole chunks may be this many times as wide as a strip, and still be read in place.
MAX_STRIP_RATIO = 3
#: The most that one wave brings back or copies, unless two tasks take more.
WAVE_BYTES = 80 * 2**20
T = TypeVar("T")
#: The extremes of some values, and the columns and codes that look like missing ones.
Seen = tuple[Array, list[tuple[int, float]]] | None


class ReadingJob(Protocol):
    """The rows to reduce, and how to run tasks on them."""

    @property
    def source(self) -> Source: ...

    @property
    def runner(self) -> Runner: ...

    @property
    def report(self) -> Callable[[Event], None]: ...

    @property
    def settings(self) -> Settings: ...


class SetReader:
    """Reads some of a job's columns, and counts the passes."""

    def __init__(self, job: ReadingJob, columns: Sequence[Column]) -> None:
        self.job, self.columns, self.n_rows = job, columns, job.source.n_rows
        self.strips = strips_of(columns, self.n_rows)
        self.n_passes = 0
        self._codes: set[tuple[int, float]] = set()
        self._ends: Array | None = None

    @property
    def notes(self) -> list[str]:
        """What the first pass saw of missing values that are not marked, or fill a column."""
        names = [column.name for column in self.columns]
        masked = [
            place for grid in grids_of(self.columns) if grid.is_field for place in grid.places
        ]
        empty = notes_on_empty(names, self._ends, masked)
        return [*notes_on_codes(names, sorted(self._codes)), *empty]

    @property
    def is_sparse(self) -> bool:
        return all(strip.sparse for strip in self.strips)

    @property
    def suits_strips(self) -> bool:
        """Whether a strip, with what is summed over strips, is smaller than a block of rows."""
        if any(strip.sparse for strip in self.strips):
            return False
        n, p = self.n_rows, len(self.columns)
        widest, tallest = max(len(s.places) for s in self.strips), rows_at_once(self.columns)
        return n * (widest + 500) < p * (tallest + 500)

    def bounds(self, sparse: bool) -> list[int]:
        """Return the row offsets of the blocks that `by_rows` reads."""
        return [*block_bounds(self.n_rows, rows_at_once(self.columns, sparse)).tolist()]

    def by_rows(
        self, function_of: Callable[[int], Callable[[Any, Floats], T]], size: int, sparse: bool
    ) -> Iterator[T]:
        """Apply `function_of(b)` to block b's values and weights. It returns `size` numbers."""
        whole = Strip(tuple(piece for strip in self.strips for piece in strip.pieces))
        order = None if (np.diff(whole.places) == 1).all() else np.argsort(whole.places)
        bounds, first = self.bounds(sparse), self._ends is None

        def task_of(b: int) -> Callable[[], tuple[T, Seen]]:
            start, stop = bounds[b : b + 2]
            tasks = [whole.task(partial(_in_order, order), start, stop, sparse=sparse)]
            tasks += self._weights(start, stop)
            waits = [hasattr(task, "dask") for task in tasks]
            inputs = [task() if wait else task for task, wait in zip(tasks, waits, strict=True)]
            function = partial(_with_extremes, first, function_of(b))
            return bound(partial(_with_weights, function), inputs, any(waits))

        every = np.arange(len(self.columns))
        return (self._kept(every, *each) for each in self.run(task_of, len(bounds) - 1, size))

    def by_strips(
        self, function_of: Callable[[Array], Callable[[Floats], T]], size: int
    ) -> Iterator[tuple[Array, T]]:
        """Apply `function_of(places)` to each strip, and give the places with the outcome."""
        places, first = [strip.places for strip in self.strips], self._ends is None

        def task_of(i: int) -> Callable[[], tuple[T, Seen]]:
            function = partial(_with_extremes, first, function_of(places[i]))
            return self.strips[i].task(function, 0, self.n_rows)

        outcomes = zip(places, self.run(task_of, len(places), size), strict=True)
        return ((strip_places, self._kept(strip_places, *each)) for strip_places, each in outcomes)

    def _kept(self, places: Array, outcome: T, seen: Seen) -> T:
        if seen:
            if self._ends is None:
                self._ends = np.full((2, len(self.columns)), np.nan)
            self._ends[:, places] = extremes(np.vstack([self._ends[:, places], seen[0]]))
            self._codes |= {(int(places[j]), code) for j, code in seen[1]}
        return outcome

    def run(self, task_of: Callable[[int], Callable[[], T]], count: int, size: int) -> Iterator[T]:
        """Make one pass. Outcomes come in order, so their sum does not depend on the workers."""
        self.n_passes += 1
        at_once = min(max(WAVE_BYTES // (8 * size), 2), self.job.settings.wave_size)
        in_waves = waves(range(count), at_once, f"Reducing, pass {self.n_passes}", self.job.report)
        return (outcome for _, outcome in self.job.runner.map_blocks(task_of, in_waves))

    def row_weights(self) -> Floats:
        weights = self.job.runner.run(self._weights(0, self.n_rows))
        return weights[0] if weights else np.ones(self.n_rows)

    def total_weight(self) -> float:
        if not self.job.source.weighted:
            return self.n_rows
        spans = pairwise(block_bounds(self.n_rows, BLOCK_ROWS).tolist())
        return sum(float(self.job.runner.run(self._weights(*span))[0].sum()) for span in spans)

    def _weights(self, start: int, stop: int) -> list[Callable[[], Floats]]:
        strips = strips_of([*filter(None, [self.job.source.weights])], self.n_rows)
        return [strip.task(_usable_weights, start, stop) for strip in strips]

    def narrow(self, location: str | None) -> None:
        """Copy the strips that are too wide into the result store, which takes a pass."""
        width, strips = strip_width(self.n_rows), []
        wide = [location and len(strip.places) > MAX_STRIP_RATIO * width for strip in self.strips]
        for index, strip in enumerate(self.strips):
            if location and wide[index]:
                copy = _copy(self.job, strip, location, f"work/columns_{index}", width)
                strips += [Strip((piece,)) for piece in cut(copy, width)]
            else:
                strips.append(strip)
        self.strips = strips
        self.n_passes += any(wide)


def _with_extremes(
    first: bool, function: Callable[..., T], values: Any, *more: Any
) -> tuple[T, Seen]:
    """Look at dense values, in the first pass, before the function changes them."""
    seen = None
    if first and isinstance(values, np.ndarray):
        seen = (ends := extremes(values)), gross_suspects(values, ends)
    return function(values, *more), seen


def _in_order(order: Array | None, values: Any) -> Any:
    return values if order is None else values[:, order]


def _usable_weights(column: Floats) -> Floats:
    weights = column[:, 0]
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)


def _with_weights(function: Callable[[Any, Floats], T], *parts: Any) -> T:
    values, *weights = (part() if callable(part) else part for part in parts)
    return function(values, weights[0] if weights else np.ones(values.shape[0]))


def _copy(job: ReadingJob, strip: Strip, location: str, path: str, width: int) -> ColumnGroup:
    origin, places = strip.pieces[0].origin, strip.places
    rows = min(default_block_size([origin], 8 * len(places)), origin.n_rows)
    array = stores.create_array(
        stores.open_group(location, write=True),
        path,
        shape=(origin.n_rows, len(places)),
        chunks=(rows, width),
        dtype=np.float32 if np.can_cast(origin.dtype, np.float32) else np.float64,
        dimensions=("row", "column"),
    )
    bounds = block_bounds(origin.n_rows, rows).tolist()

    def task_of(b: int) -> Callable[[], None]:
        return strip.task(partial(write_rows, location, path, bounds[b]), bounds[b], bounds[b + 1])

    size = max(WAVE_BYTES // (8 * rows * len(places)), 1)
    list(
        job.runner.map_blocks(
            task_of, waves(range(len(bounds) - 1), size, "Rechunking", job.report)
        )
    )
    return ColumnGroup(ZarrOrigin(array, location), np.arange(len(places)), places)


def write_rows(location: str, path: str, start: int, values: Floats) -> None:
    stores.open_array(location, path, write=True)[start : start + len(values)] = values
