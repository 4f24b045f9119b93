"""The columns of pandas and Dask frames. A Dask frame is read a partition at a time."""

from collections.abc import Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from typoclass.core.block import Array
from typoclass.core.variables import Category
from typoclass.data.categories import in_order
from typoclass.data.columns import Column, as_labels
from typoclass.data.origins import Origin, Part, chunks_under
from typoclass.errors import InputError


def is_categorical(series: Any) -> bool:
    return str(series.dtype) == "category"


def values_of(series: Any) -> Array:
    """Return a pandas column as a NumPy array, with NaN for missing numbers."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return np.asarray(series.to_numpy())
    if dtype.kind in "biuf" and not series.hasnans:
        return np.asarray(series.to_numpy(getattr(dtype, "numpy_dtype", None)))
    if dtype.kind in "biuf":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    return np.asarray(series.to_numpy(dtype.base if dtype.kind == "M" else object))


def dask_columns(frame: Any, names: Sequence[str]) -> list[Column]:
    """List a Dask frame's columns, after one pass for its partitions' lengths and categories."""
    from dask.base import compute
    from dask.delayed import delayed

    partitions = frame.to_delayed()
    samples = [series for _, series in frame._meta.items()]
    coded = {j: names[j] for j, series in enumerate(samples) if is_categorical(series)}
    surveys = compute(*map(delayed(partial(_survey, coded), pure=False), partitions))
    edges = np.cumsum([0, *(length for length, _ in surveys)])
    columns = []
    for j, (name, sample) in enumerate(zip(names, samples, strict=True)):
        labels = None
        if j in coded:
            lists = {found[j] for _, found in surveys if found[j]}
            labels = next(iter(lists)) if len(lists) == 1 else in_order(set().union(*lists))
            dtype: np.dtype[Any] = np.dtype(np.int32)
        elif not isinstance(sample.dtype, np.dtype) and sample.dtype.kind in "biuf":
            dtype = np.dtype(np.float64)  # any partition may hold a missing value
        else:
            dtype = values_of(sample).dtype
        origin = _FrameOrigin(partitions, edges, j, dtype, labels)
        columns.append(Column(name, origin, labels=labels))
    return columns


def _survey(coded: dict[int, str], frame: Any) -> tuple[int, dict[int, tuple[Category, ...]]]:
    return len(frame), {j: _labels(frame.iloc[:, j], name) for j, name in coded.items()}


def _labels(series: Any, name: str) -> tuple[Category, ...]:
    return as_labels(series.astype("category").cat.categories, name)


class _FrameOrigin(Origin):
    """One column. All the columns of a block share the tasks that make its partitions."""

    delayed = True

    def __init__(
        self,
        partitions: Sequence[Any],
        edges: Array,
        position: int,
        dtype: np.dtype[Any],
        labels: tuple[Category, ...] | None,
    ) -> None:
        super().__init__(np.broadcast_to(np.zeros((), dtype), int(edges[-1])))
        self._partitions, self._edges = partitions, edges
        self._read = partial(_rows, position, labels)

    @property
    def edges(self) -> Array:
        return self._edges

    def narrow(self, wanted: Sequence[int]) -> tuple[Origin, Sequence[int]]:
        return self, wanted

    def part(self, start: int, stop: int) -> Part:
        from dask.delayed import Delayed, delayed

        first, end = chunks_under(self._edges, start, stop)
        edges = (self._edges[first : end + 1] - start).tolist()
        task = delayed(partial(self._read, edges, stop - start), name=f"rows-{uuid4().hex}")
        part: Delayed = task(*self._partitions[first:end])
        return part


def _rows(
    position: int, labels: tuple[Category, ...] | None, edges: list[int], count: int, *frames: Any
) -> Array:
    """Take `count` rows of a column from partitions whose `edges` count from the first of them."""
    if [len(frame) for frame in frames] != np.diff(edges).tolist():
        raise InputError(
            "The Dask frame gives other rows each time it is computed; persist it or write it out."
        )
    pieces = []
    for frame, edge in zip(frames, edges, strict=False):
        series = frame.iloc[max(-edge, 0) : count - edge, position]
        pieces.append(values_of(series) if labels is None else _codes(series, labels))
    return np.concatenate(pieces)[:, np.newaxis]


def _codes(series: Any, labels: tuple[Category, ...]) -> Array:
    series, known = series.astype("category"), {label: i for i, label in enumerate(labels)}
    codes = [known[label] for label in _labels(series, str(series.name))]
    return np.asarray(np.array([*codes, -1], np.int32)[series.cat.codes.to_numpy()])
