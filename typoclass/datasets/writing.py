"""Write planted data of any size to a Zarr store, a few blocks in memory at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from typoclass.datasets.planted import Case, Labels, draw, find_case
from typoclass.errors import InputError

if TYPE_CHECKING:
    import zarr

Fields = dict[str, NDArray[Any]]

# Each thread holds a block, so this bounds memory on a machine of many cores.
_MAX_THREADS = 8
# Blocks for each thread in a wave, at the end of which the threads wait for each other.
_WAVE = 8


def write_planted(
    path: str | os.PathLike[str],
    case: str,
    n_rows: int,
    *,
    seed: int = 0,
    chunk_rows: int = 250_000,
    dtype: DTypeLike = "float32",
    sort: bool = False,
    bayes: bool = True,
    overwrite: bool = False,
    on_block: Callable[[int], object] | None = None,
) -> None:
    """Write a planted case as a Zarr group with the arrays `x`, `y`, `truth` and `bayes`.

    Parameters
    ----------
    path : path
        Where the store appears, once it is complete.
    case, n_rows, seed
        As for `planted`.
    chunk_rows : int, default 250,000
        The rows in a chunk. Chunk i is block i of `planted`, so the sample depends on this too.
    dtype : dtype, default "float32"
        The floating-point type of `x` and `y`.
    sort : bool, default False
        Write the same rows in order of true cluster. Every block is then drawn about once for
        each cluster, which takes longer but no more memory.
    bayes : bool, default True
        Whether to work out and write the array `bayes`.
    overwrite : bool, default False
        Replace a data store that typoclass wrote.
    on_block : callable, optional
        Called in the calling thread with the number of rows in each chunk that is finished.
    """
    from typoclass.storage.stores import new_data_store

    design = find_case(case)
    if min(n_rows, chunk_rows) < 1:
        raise InputError("The number of rows, and of rows in a chunk, must each be 1 or more.")
    if np.dtype(dtype).kind != "f":
        raise InputError(f"Planted data cannot be held as {np.dtype(dtype)}; choose float32.")
    chunk_rows = min(chunk_rows, n_rows)
    spans = [range(n_rows)[first : first + chunk_rows] for first in range(0, n_rows, chunk_rows)]

    def sample(block: int) -> Fields:
        return draw(design, len(spans[block]), seed, block, bayes)

    def count(block: int) -> Labels:
        return np.bincount(sample(block)["truth"], minlength=design.n_clusters)

    with new_data_store(path, overwrite=overwrite) as group, _on_threads(len(spans)) as each_block:
        group.attrs["planted"] = {"case": case, "seed": int(seed), "sorted": bool(sort)}
        arrays = _create_arrays(group, design, n_rows, chunk_rows, dtype, bayes)
        counts = np.array(list(each_block(count))) if sort else None

        def write(chunk: int) -> int:
            span = spans[chunk]
            rows = sample(chunk) if counts is None else _sorted_rows(sample, counts, span)
            for array, values in zip(arrays, rows.values(), strict=True):
                array[span.start : span.stop] = values.astype(array.dtype)
            return len(span)

        for n_written in each_block(write):
            if on_block is not None:
                on_block(n_written)


def _create_arrays(
    group: zarr.Group, case: Case, n_rows: int, chunk_rows: int, dtype: DTypeLike, bayes: bool
) -> list[zarr.Array[Any]]:
    """Create one array for each field that `draw` gives, in its order."""
    from typoclass.storage.stores import create_array

    sets = [
        create_array(
            group,
            name,
            shape=(n_rows, width),
            chunks=(chunk_rows, width),
            dtype=dtype,
            dimensions=("row", f"{name}_column"),
            attributes={"columns": [f"{name}{column}" for column in range(width)]},
        )
        for name, width in (("x", case.p), ("y", case.q))
    ]
    labels = [
        create_array(
            group, name, shape=(n_rows,), chunks=(chunk_rows,), dtype="int8", dimensions=("row",)
        )
        for name in (("truth", "bayes") if bayes else ("truth",))
    ]
    return sets + labels


def _sorted_rows(sample: Callable[[int], Fields], counts: Labels, span: range) -> Fields:
    """Return a span of the rows sorted by cluster, given the counts (blocks, clusters)."""
    # Sorted, the rows form one run for each cluster and block, clusters outermost.
    lengths = counts.T.ravel()
    ends = np.cumsum(lengths)
    starts = ends - lengths
    pieces = []
    for run in np.flatnonzero((starts < span.stop) & (ends > span.start) & (lengths > 0)):
        cluster, block = divmod(int(run), len(counts))
        fields = sample(block)
        members = np.flatnonzero(fields["truth"] == cluster)
        wanted = members[max(span.start - starts[run], 0) : span.stop - starts[run]]
        pieces.append({name: values[wanted] for name, values in fields.items()})
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


@contextmanager
def _on_threads(n_blocks: int) -> Iterator[Callable[[Callable[[int], Any]], Iterator[Any]]]:
    """Give a map over the blocks. It stays on this machine, where the store is being staged."""
    import dask.config
    from dask.system import CPU_COUNT

    from typoclass.execution.runner import Runner, waves
    from typoclass.execution.threads import one_thread

    threads = dask.config.get("num_workers", None) or min(CPU_COUNT, _MAX_THREADS)

    def each_block(function: Callable[[int], Any]) -> Iterator[Any]:
        in_waves = waves(range(n_blocks), _WAVE * threads)
        outcomes = Runner(threads).map_blocks(lambda b: partial(function, b), in_waves)
        return (outcome for _, outcome in outcomes)

    with dask.config.set(scheduler="threads"), one_thread():
        yield each_block
