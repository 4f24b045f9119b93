"""The result store: a Zarr group that plain zarr and xarray open. See docs/result-format.md."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import zarr

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Variable, Variables
from typoclass.data.folding import RowShape, boxes, slab
from typoclass.data.reduced import ReducedSet, Reduction
from typoclass.errors import InputError, RunError
from typoclass.models import Model, Study
from typoclass.models.registry import make_model
from typoclass.results.labels import CHUNK_ROWS, LABELS, StoredLabels
from typoclass.results.result import Result
from typoclass.results.sample import Sample
from typoclass.storage import stores

RESULT = "result"
FORMAT_VERSION = 1
#: The dimensions of each field of Moments, in order, after the cluster.
MOMENTS = {
    "rows": (),
    "weight": (),
    "mean": ("numeric",),
    "scatter": ("numeric", "numeric_2"),
    "counts": ("category",),
    "sums": ("category", "numeric"),
    "pairs": ("paired", "paired_2"),
    "peak": ("feature",),
}
#: The dimensions of each field of Reduction, in order.
REDUCTION = {
    "mean": ("variable",),
    "deviation": ("variable",),
    "scale": ("variable",),
    "basis": ("variable", "direction"),
    "span": ("coordinate", "direction"),
}
NAMES = "wide/names"
SAMPLE = {
    "values": ("row", "numeric"),
    "codes": ("row", "categorical"),
    "weights": ("weighted_row",),
    "labels": ("row",),
}
# A group of its own, for the input's dimensions may be called "row" or "cluster" too.
GRID = "grid"


def begin(location: str) -> None:
    """Create a result store that says it is unfinished."""
    attributes = {stores.MARK: RESULT, "format_version": FORMAT_VERSION, "complete": False}
    zarr.create_group(location, zarr_format=3, attributes=attributes)


def create_labels(location: str, n_rows: int) -> "zarr.Array[Any]":
    return stores.create_array(
        stores.open_group(location, write=True),
        LABELS,
        shape=(n_rows,),
        chunks=(min(max(n_rows, 1), CHUNK_ROWS),),
        dtype=LABEL,
        dimensions=("row",),
        fill_value=EXCLUDED,
    )


def complete(location: str, result: Result) -> None:
    """Write all but the labels, which must be there already, and then mark the store complete."""
    root = stores.open_group(location, write=True)
    _put(root, "cluster_sizes", result.cluster_sizes, ("cluster",))
    _put(root, "eigenvalues", result.eigenvalues, ("cluster", "axis"))
    _put(root, "history", np.array(result.history), ("pass",))
    for name, moments in (("moments", result.moments), ("pooled", [result.study.pooled])):
        group = root.require_group(name)
        for field, dimensions in MOMENTS.items():
            values = np.array([getattr(each, field) for each in moments])
            _put(group, field, values, ("cluster", *dimensions))
    if len(result.row_shape) > 1:
        _put_grid(root, stores.open_array(location, LABELS), result.row_shape)
    stores.remove(location, "sample")  # a resumed fit may have been told to keep none
    if result.sample:
        group = root.require_group("sample")
        arrays = vars(result.sample.block) | {"labels": result.sample.labels}
        for name, dimensions in SAMPLE.items():
            _put(group, name, arrays[name], dimensions)
    tables = root.require_group("tables")
    if result.wide:
        _put_wide(root, result.wide)
        for name in result.fits[0].table_names:  # one at a time, for each may be large
            _put_tables(tables, [{name: getattr(result.fits[0], name)}], result.wide)
    else:
        _put_tables(tables, [fit.tables() for fit in result.fits], None)
    root.update_attributes(
        {
            "written_by": f"typoclass {version('typoclass')}",
            "model": {"name": result.model.name, "options": result.model.options()},
            "settings": asdict(result.settings),
            "variables": result.fits[0].study.variables.to_json(),
            "sample": bool(result.sample),
            "wide": bool(result.wide),
            "row_shape": [list(size) for size in result.row_shape],
            "call": dict(result.call),
            "summary": result.summary(),
            "complete": True,
        }
    )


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


def _put_wide(root: zarr.Group, variables: ReducedSet) -> None:
    group = root.require_group("wide")
    names = np.array([variable.name for variable in variables], np.dtypes.StringDType())
    _put(root, NAMES, names, ("variable",))
    for field, dimensions in REDUCTION.items():
        _put(group, field, getattr(variables.reduction, field), dimensions)


def _put_tables(
    group: zarr.Group, tables: Sequence[dict[str, Any]], wide: ReducedSet | None
) -> None:
    """Stack each labelled table over the clusters; a label that a cluster lacks gives NaN."""
    for name, first in tables[0].items():
        own = [each[name] for each in tables]
        axes = dict(zip(("index", "columns"), first.axes, strict=False))
        for table in own:
            for key, labels in zip(axes, table.axes, strict=True):
                if not labels.equals(axes[key]):
                    axes[key] = axes[key].union(labels, sort=False)
        values = np.array([table.reindex(**axes).to_numpy(np.float64) for table in own])
        dimensions = ("cluster", *(f"{name}_{key}" for key in axes))
        # A wide set has more variables than any other kind of label, and too many for JSON.
        listed = {
            key: NAMES if wide and len(axis) == len(wide) else axis.tolist()
            for key, axis in axes.items()
        }
        _put(group, name, values, dimensions, **listed)


def is_complete(location: str) -> bool:
    return bool(stores.open_group(location).attrs["complete"])


def is_result(path: stores.Location) -> bool:
    with suppress(InputError, RunError):
        return stores.open_node(path).attrs.get(stores.MARK) == RESULT
    return False


def read_result(path: stores.Location, model: Model | None = None) -> Result:
    """Open a complete result. The local fits are worked out again from the stored moments."""
    location = stores.locate(path)
    attributes: dict[str, Any] = dict(stores.open_node(location).attrs)
    if attributes.get(stores.MARK) != RESULT:
        raise InputError(f"{location} is not a typoclass result; give the output of a fit.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location} is in format {attributes['format_version']}, and this typoclass reads up "
            f"to format {FORMAT_VERSION}; upgrade typoclass."
        )
    if not attributes["complete"]:
        raise InputError(
            f"{location} is an unfinished result: its fit is still running, "
            "or was cut off and can go on with `resume=True`."
        )
    name, options = attributes["model"]["name"], attributes["model"]["options"]
    if model is None:
        model = make_model(name, options)
    elif (model.name, json.loads(json.dumps(model.options()))) != (name, options):
        raise InputError(
            f"{location} was fitted with the model {name!r} {options}, "
            f"not {model.name!r} {model.options()}."
        )
    settings, summary = Settings(**attributes["settings"]), attributes["summary"]
    variables = Variables.from_json(attributes["variables"])
    if attributes.get("wide"):
        variables = Variables((_read_wide(location), *variables.sets[1:]))
    (pooled,) = _read_moments(location, "pooled")
    assert settings.n_components is not None
    return Result(
        model,
        settings,
        Study(variables, pooled, settings.n_clusters, settings.n_components, settings.center),
        _read_moments(location, "moments"),
        StoredLabels(location, stores.open_array(location, LABELS).shape[0]),
        tuple(summary["history"]),
        summary["passes"],
        summary["converged"],
        attributes["call"],
        tuple(summary["notes"]),
        summary["n_excluded"],
        tuple((dim, length) for dim, length in attributes.get("row_shape", ())),
        _read_sample(location) if attributes.get("sample") else None,
        summary.get("structure"),
    )


def _read_sample(location: str) -> Sample:
    *block, labels = _read_arrays(location, "sample", SAMPLE)
    return Sample(Block.of(*block), labels)


def _read_moments(location: str, name: str) -> tuple[Moments, ...]:
    rows, weight, *arrays = _read_arrays(location, name, MOMENTS)
    return tuple(map(Moments, rows.tolist(), weight.tolist(), *arrays))


def _read_wide(location: str) -> ReducedSet:
    names, *arrays = _read_arrays(location, "wide", ["names", *REDUCTION])
    return ReducedSet.of([Variable(name) for name in names.tolist()], Reduction(*arrays))


def _read_arrays(location: str, group: str, names: Iterable[str]) -> list[Array]:
    return [stores.read(stores.open_array(location, f"{group}/{name}"), ...) for name in names]
