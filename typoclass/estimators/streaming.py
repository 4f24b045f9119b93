"""Give an answer for each row: in memory or lazily, and in the shape that the rows came in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.data import Source
from typoclass.data.folding import RowShape
from typoclass.execution.runner import Runner, block_task


def shaped(labels: Any, rows: RowShape) -> Any:
    """Give flat labels the shape of the dimensions that the rows came from."""
    return labels.reshape([length for _, length in rows]) if len(rows) > 1 else labels


def map_rows(source: Source, function: Callable[[Block], Array]) -> Any:
    """Join the function's results over the blocks: a Dask array if the source is lazy."""
    blocks = range(source.n_blocks)
    if not source.lazy:
        outcomes = Runner().map_blocks(lambda b: function, [blocks], source)
        return np.concatenate([rows for _, rows in outcomes])
    import dask.array

    variables = source.variables
    meta = function(Block.empty(len(variables.numeric), len(variables.categorical)))
    piece = partial(dask.array.from_delayed, meta=meta)
    sizes = np.diff(source.bounds).tolist()
    return dask.array.concatenate(
        [piece(block_task(source, b, function), (sizes[b], *meta.shape[1:])) for b in blocks]
    )
