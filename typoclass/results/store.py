"""A result in a Zarr group: its stored form, and plain tables for other readers."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.data.folding import RowShape, boxes, slab
from typoclass.data.reduced import ReducedSet
from typoclass.errors import InputError, RunError
from typoclass.models import Model
from typoclass.models.registry import make_model
from typoclass.results.labels import CHUNK_ROWS, LABELS, StoredLabels
from typoclass.results.result import Result
from typoclass.results.stored_form import (
    DIMENSIONS,
    FORMAT_VERSION,
    GRIDS,
    NAMES,
    from_stored,
    reduction_group,
    require_known_format,
    to_stored,
)
from typoclass.results.times import write_times
from typoclass.storage import files, stores
from typoclass.storage.backends import backend
from typoclass.storage.locations import Location, locate

RESULT = "result"
# A group of its own, for the input's dimensions may be called "row" or "cluster" too.
GRID = "grid"


def begin(location: str) -> None:
    """Create a result store that says it is unfinished."""
    attributes = {stores.MARK: RESULT, "format_version": FORMAT_VERSION, "complete": False}
    zarr.create_group(backend(location, write=True), zarr_format=3, attributes=attributes)


def complete(location: str, result: Result) -> None:
    """Write all but the labels, which must be there already, and then mark the store complete."""
    root = stores.open_group(location, write=True)
    attributes, arrays = to_stored(result)
    files.remove(location, "sample")  # a resumed fit may have been told to keep none
    group = cache(root.require_group)
    for path, values in arrays.items():
        parent, name = path.split("/")
        known = re.sub(r"^wide_\d+", "wide", path)
        dimensions = [f"value_{name}"] if parent == GRIDS else DIMENSIONS[known]
        _put(group(parent), name, values, dimensions)
    write_times(result.times, location)
    # The rest is for other readers.
    _put(root, "cluster_sizes", result.cluster_sizes, ("cluster",))
    _put(root, "eigenvalues", result.eigenvalues, ("cluster", "axis"))
    _put(root, "history", np.array(result.history), ("pass",))
    if len(result.row_shape) > 1:
        _put_grid(root, stores.open_array(location, LABELS), result.row_shape)
    tables = group("tables")
    if result.reduced:
        for name in result.fits[0].table_names:  # one at a time, for each may be large
            _put_tables(tables, [{name: getattr(fit, name)} for fit in result.fits], result.reduced)
    else:
        _put_tables(tables, [fit.tables() for fit in result.fits], {})
    for name, table in result.all_tables().items():
        labels = {"index": table.index.tolist(), "columns": table.columns.tolist()}
        _put(
            tables, name, table.to_numpy(np.float64), [f"{name}_{key}" for key in labels], **labels
        )
    root.update_attributes(attributes | {"complete": True})


def _put(
    group: zarr.Group, name: str, values: Array, dimensions: Sequence[str], **attributes: Any
) -> None:
    """Store a small array as one chunk."""
    array = stores.create_array(
        group,
        name,
        shape=values.shape,
        chunks=values.shape,
        dtype=values.dtype,
        dimensions=dimensions,
        fill_value="" if values.dtype.kind == "T" else 0,
        attributes=attributes,
    )
    if values.size:
        array[...] = values


def _put_grid(root: zarr.Group, flat: "zarr.Array[Any]", rows: RowShape) -> None:
    """Copy the labels into the shape of the input's rows, a chunk at a time."""
    dims, shape = zip(*rows, strict=True)
    grid = stores.create_array(
        root.require_group(GRID),
        LABELS,
        shape=shape,
        chunks=slab(shape, CHUNK_ROWS),
        dtype=LABEL,
        dimensions=dims,
        fill_value=EXCLUDED,
    )
    start, n_rows = 0, flat.shape[0]
    while start < n_rows:
        box = next(boxes(shape, start, min(start + math.prod(grid.chunks), n_rows)))
        lengths = [part.stop - part.start for part in box]
        stop = start + math.prod(lengths)
        grid[box] = stores.read(flat, slice(start, stop)).reshape(lengths)
        start = stop


def stacked(tables: Sequence[Any]) -> tuple[Array, dict[str, Any]]:
    """Stack the clusters' tables, and give the labels. One that a cluster lacks gives NaN."""
    axes = dict(zip(("index", "columns"), tables[0].axes, strict=False))
    for table in tables:
        for key, labels in zip(axes, table.axes, strict=True):
            if not labels.equals(axes[key]):
                axes[key] = axes[key].union(labels, sort=False)
    return np.array([table.reindex(**axes).to_numpy(np.float64) for table in tables]), axes


def _put_tables(
    group: zarr.Group, tables: Sequence[dict[str, Any]], reduced: Mapping[int, ReducedSet]
) -> None:
    for name in tables[0]:
        values, axes = stacked([each[name] for each in tables])
        dimensions = ("cluster", *(f"{name}_{key}" for key in axes))
        # A reduced set has too many variables for JSON, so their names are referred to.
        listed = {
            key: next(
                (
                    f"{reduction_group(s)}/{NAMES}"
                    for s, each in reduced.items()
                    if axis.equals(each.names)
                ),
                None,
            )
            or axis.tolist()
            for key, axis in axes.items()
        }
        _put(group, name, values, dimensions, **listed)


def is_complete(location: str) -> bool:
    return bool(stores.open_group(location).attrs["complete"])


def is_result(path: Location) -> bool:
    with suppress(InputError, RunError):
        return stores.open_node(path).attrs.get(stores.MARK) == RESULT
    return False


def read_result(path: Location, model: Model | None = None) -> Result:
    """Open a complete result, with its labels left in the store."""
    location = locate(path)
    attributes: dict[str, Any] = dict(stores.open_node(location).attrs)
    if attributes.get(stores.MARK) != RESULT:
        raise InputError(f"{location} is not a typoclass result; give the output of a fit.")
    require_known_format(attributes, location)
    if not attributes["complete"]:
        raise InputError(
            f"{location} is an unfinished result: its fit is still running, "
            "or was cut off and can go on with `resume=True`."
        )
    name, options = attributes["model"]["name"], attributes["model"]["options"]
    model = model or make_model(name, options)
    now = json.loads(json.dumps(model.options()))  # these may be more than the result knew
    if model.name != name or now | options != now:
        raise InputError(
            f"{location} was fitted with the model {name!r} {options}, "
            f"not {model.name!r} {model.options()}."
        )
    labels = StoredLabels(location, stores.open_array(location, LABELS).shape[0])
    return from_stored(
        attributes, lambda name: stores.read(stores.open_array(location, name), ...), labels, model
    )
