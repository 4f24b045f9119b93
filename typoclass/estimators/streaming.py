"""Read new rows as a fitted model needs them, and map a function over their blocks."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from typoclass.block import Array, Block
from typoclass.data import Column, Source
from typoclass.data.folding import RowShape
from typoclass.engine.runner import Runner, block_task
from typoclass.errors import InputError, TypoclassWarning, suggestion
from typoclass.variables import Variables


def are_made_up(names: list[str], prefix: str) -> bool:
    """Whether these are the names that `columns_of` gives to columns that have none."""
    return names in ([prefix], [f"{prefix}{j}" for j in range(len(names))])


def matched(
    columns: list[Column], prefix: str, wanted: list[str], estimator: object
) -> list[Column]:
    """Pick the fitted columns by name if both sides have names, or else by position."""
    given = [column.name for column in columns]
    if given != wanted and not are_made_up(given, prefix):
        by_name = dict(zip(given, columns, strict=True))
        missing = [name for name in wanted if name not in by_name]
        if not missing:
            return [by_name[name] for name in wanted]
        if not are_made_up(wanted, prefix) and len(given) + len(wanted) > 2:
            raise InputError(f"The new rows lack {missing[0]!r}{suggestion(missing[0], given)}")
    if len(columns) != len(wanted):
        raise InputError(
            f"{prefix.upper()} has {len(columns)} features, but {type(estimator).__name__} is "
            f"expecting {len(wanted)} features as input. Reshape your data if it is one row."
        )
    return columns


def new_rows(sets: Sequence[Sequence[Column]], fitted: Variables) -> Source:
    """Return a source of the first sets of a fitted model, and warn of unseen categories."""
    source = Source(sets, like=Variables(fitted.sets[: len(sets)]))
    for name, categories in source.unseen.items():
        warnings.warn(
            f"Column {name!r} has categories that the fit did not see "
            f"({', '.join(map(repr, categories[:6]))}); their rows get -1 or NaN.",
            TypoclassWarning,
            stacklevel=4,
        )
    for note in source.notes:
        warnings.warn(note, TypoclassWarning, stacklevel=4)
    return source


def shaped(labels: Any, rows: RowShape) -> Any:
    """Give flat labels the shape of the dimensions that the rows came from."""
    return labels.reshape([length for _, length in rows]) if len(rows) > 1 else labels


def map_rows(source: Source, function: Callable[[Block], Array]) -> Any:
    """Join the function's results over the blocks: a Dask array if the source is lazy."""
    blocks = range(source.n_blocks)
    if not source.lazy:
        return np.concatenate(Runner().on_blocks(source, blocks, [function] * len(blocks)))
    import dask.array

    variables = source.variables
    meta = function(Block.empty(len(variables.numeric), len(variables.categorical)))
    piece = partial(dask.array.from_delayed, meta=meta)
    sizes = np.diff(source.bounds).tolist()
    return dask.array.concatenate(
        [piece(block_task(source, b, function), (sizes[b], *meta.shape[1:])) for b in blocks]
    )
