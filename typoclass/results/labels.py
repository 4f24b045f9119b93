"""Labels that stay in a result store until they are asked for."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.criteria import decoded, outlying
from typoclass.storage import direct, stores

LABELS, OUTLIERS = "labels", "outliers"
CHUNK_ROWS = 1_000_000


class ScratchFolder:
    """A temporary folder, removed when nothing refers to this object any more."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="typoclass-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


@dataclass(frozen=True)
class StoredLabels:
    """The array `labels` of a result store, read by slices.

    If the fit was `trimmed`, the array `outliers` is folded in, as `criteria.outlying` codes it.
    `scratch` holds on to a temporary store for as long as anything may read it.
    """

    location: str
    n_rows: int
    scratch: ScratchFolder | None = field(default=None, compare=False, repr=False)
    trimmed: bool = False

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, rows: Any) -> Array:
        labels = stores.read(stores.open_array(self.location, LABELS), rows)
        if not self.trimmed:
            return labels
        outliers = stores.read(stores.open_array(self.location, OUTLIERS), rows)
        return np.where(outliers, outlying(labels), labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.n_rows, None, self.trimmed)

    def create(self) -> None:
        """Make the arrays, for `write_chunk` to fill."""
        root = stores.open_group(self.location, write=True)
        for name, dtype, fill in [(LABELS, LABEL, EXCLUDED), (OUTLIERS, bool, False)][
            : 1 + self.trimmed
        ]:
            stores.create_array(
                root,
                name,
                shape=(self.n_rows,),
                chunks=(min(max(self.n_rows, 1), CHUNK_ROWS),),
                dtype=dtype,
                dimensions=("row",),
                fill_value=fill,
            )

    def write_chunk(self, chunk: int, labels: Array) -> None:
        parts = zip((LABELS, OUTLIERS), decoded(labels) if self.trimmed else [labels], strict=False)
        for name, values in parts:
            direct.write_chunk(stores.open_array(self.location, name, write=True), (chunk,), values)

    @property
    def chunks(self) -> list[slice]:
        starts = range(0, self.n_rows, CHUNK_ROWS)
        return [slice(start, min(start + CHUNK_ROWS, self.n_rows)) for start in starts]

    def lazy(self) -> Any:
        """Return the labels as a Dask array."""
        import dask.array

        return dask.array.map_blocks(
            self._chunk,
            chunks=dask.array.core.normalize_chunks(CHUNK_ROWS, (self.n_rows,)),
            meta=np.empty(0, LABEL),
            name=f"labels-{uuid4().hex}",
        )

    def _chunk(self, block_id: tuple[int] = (0,)) -> Array:
        return self[block_id[0] * CHUNK_ROWS : (block_id[0] + 1) * CHUNK_ROWS]


def labels_reader(labels: Array | StoredLabels, start: int, stop: int) -> Callable[[], Array]:
    """Return a picklable function that gives these rows' labels, and holds no others."""
    if isinstance(labels, StoredLabels):
        return partial(labels.__getitem__, slice(start, stop))
    return partial(np.asarray, labels[start:stop], LABEL)


def labels_at(labels: Array | StoredLabels, positions: Array) -> Array:
    """Return the clusters of scattered rows, with one chunk in memory at a time."""
    clusters, chunks = np.empty(len(positions), LABEL), positions // CHUNK_ROWS
    for chunk in np.unique(chunks).tolist():
        start, in_chunk = chunk * CHUNK_ROWS, chunks == chunk
        clusters[in_chunk] = labels[start : start + CHUNK_ROWS][positions[in_chunk] - start]
    return np.asarray(decoded(clusters)[0])
