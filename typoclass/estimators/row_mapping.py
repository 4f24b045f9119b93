"""Give an answer for each row: in memory, lazily or as a frame, and in the shape of the rows."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from sklearn import get_config

from typoclass.core.block import Array, Block
from typoclass.data import Source
from typoclass.data.folding import RowShape
from typoclass.execution.runner import Runner, block_task

#: So few rows in memory take less time than handing them to a thread.
FEW_ROWS = 1000


def shaped(labels: Any, rows: RowShape) -> Any:
    """Give flat labels the shape of the dimensions that the rows came from."""
    return labels.reshape([length for _, length in rows]) if len(rows) > 1 else labels


def output_kind(estimator: Any) -> str:
    """Return what `set_output`, or else scikit-learn's configuration, asks of `transform`."""
    config = getattr(estimator, "_sklearn_output_config", {})
    return str(config.get("transform", get_config()["transform_output"]))


def framed(estimator: Any, scores: Any, X: Any) -> Any:
    """Give y's scores the frame that scikit-learn gives to the first of a pair alone."""
    if (kind := output_kind(estimator)) not in ("pandas", "polars"):
        return scores
    library, names = import_module(kind), estimator.get_feature_names_out().tolist()
    if kind == "polars":
        return library.DataFrame(scores, schema=names, orient="row")
    indexed = isinstance(X, library.DataFrame | library.Series)
    return library.DataFrame(scores, X.index if indexed else None, names)


def map_rows(source: Source, function: Callable[[Block], Array]) -> Any:
    """Join the function's results over the blocks: a Dask array if the source is lazy."""
    blocks = range(source.n_blocks)
    if not source.lazy and source.n_rows <= FEW_ROWS and source.n_blocks == 1:
        return function(source.loader(0)())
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
