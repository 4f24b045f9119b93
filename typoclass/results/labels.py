"""Labels that stay in a result store until they are asked for."""

import shutil
import tempfile
import weakref
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np

from typoclass.core.block import LABEL, Array
from typoclass.storage import stores

LABELS = "labels"
CHUNK_ROWS = 1_000_000


class Scratch:
    """A temporary folder, removed when nothing refers to this object any more."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="typoclass-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


@dataclass(frozen=True)
class StoredLabels:
    """The array `labels` of a result store, read by slices.

    `keeper` holds on to a temporary store for as long as anything may read it.
    """

    location: str
    n_rows: int
    keeper: Scratch | None = field(default=None, compare=False, repr=False)

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, rows: Any) -> Array:
        return stores.read(stores.open_array(self.location, LABELS), rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.n_rows)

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
