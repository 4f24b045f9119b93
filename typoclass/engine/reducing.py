"""The stage before the engine: from a job on many columns to a job on their coordinates."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.variables import Variables
from typoclass.data.block_sizes import block_bounds
from typoclass.data.origins import MemoryOrigin, Origin
from typoclass.data.reduced import Projected, ReducedSet, Reduction, reduced_sets, rows_at_once
from typoclass.data.strips import bound
from typoclass.data.zarr_arrays import ZarrOrigin
from typoclass.engine import checkpoint, memory
from typoclass.engine.checks import checked, in_time
from typoclass.engine.job import FitJob
from typoclass.engine.reduced_job import advice, as_if_reduced, on_coordinates
from typoclass.errors import InputError
from typoclass.execution.threads import one_thread
from typoclass.reduction.leading_components import LeadingComponents
from typoclass.reduction.reading import SetReader, write_rows
from typoclass.reduction.reduction_notes import notes_on_reduced
from typoclass.reduction.request import Size
from typoclass.storage import stores

#: Past this many numeric columns, several clusters are better sought after a reduction.
SLOW_COLUMNS = 500
CHECKPOINT = "work/checkpoint_{}.npz"
COORDINATES = "work/coordinates_{}"


class Reduced(NamedTuple):
    """A job on coordinates, the input's variables, and the reads of the data that it took."""

    job: FitJob
    variables: Variables
    n_passes: int
    notes: tuple[str, ...]


def settled(job: FitJob) -> FitJob:
    """Leave the standardising to the reduction or to the model, but not to both."""
    reducing, model = job.reducing.shared_with(job.model)
    return replace(job, reducing=reducing, model=model)


def prepared(job: FitJob) -> FitJob:
    """Check a job before any row is read. One that reduces is checked as it will be by then."""
    job = in_time(settled(job))
    reducing, model = job.reducing, job.model
    if not reducing:
        job = memory.within(checked(job))
        many = len(job.source.variables.numeric) > SLOW_COLUMNS and job.settings.n_clusters > 1
        if way := many and advice(job, lambda _: True):
            job.warn(f"A table this wide is slow to cluster and easy to overfit; you could {way}.")
        return job
    if not job.settings.center or model.options().get("scale"):
        other = "`scale`" if job.settings.center else "`center=False`"
        raise InputError(f"`reduce` centres the columns, so it cannot be used with {other}.")
    sizes, least = reducing.sizes(model, job.source.variables), job.settings.n_components or 1
    counts = {s: size if isinstance(size, int) else least for s, size in sizes.items()}
    job = replace(job, call={**job.call, "reducing": reducing.to_json()})
    memory.within(checked(as_if_reduced(job, counts)))
    for s, size in sizes.items():
        memory.for_reducing(job, job.source.sets[s], size)
    return job


def reduced(job: FitJob, location: str | None, earlier: Variables | None = None) -> Reduced:
    """Reduce the sets of a `prepared` job, or else give them the coordinates of an earlier fit.

    The coordinates of lazy rows go to the store at `location`, as do the bases, from which a
    resumed fit works them out again.
    """
    source, known = job.source, reduced_sets(earlier) if earlier else {}
    sets, origins, n_passes, notes = list(source.variables.sets), {}, 0, list[str]()
    with one_thread():
        for s, size in job.reducing.sizes(job.model, source.variables).items():
            reader = SetReader(memory.for_reducing(job, source.sets[s], size), source.sets[s])
            if s in known:
                if known[s] != sets[s]:
                    raise InputError(
                        "The columns differ from the earlier fit's; give the same ones, in order."
                    )
                reduction, gaps = known[s].reduction, 0.0
                origins[s], _ = _projected(reader, s, reduction, location)
            else:
                reduction, origins[s], gaps = _reduce(job, reader, s, size, location)
            sets[s] = reduced_set = ReducedSet.of(sets[s], reduction)
            n_passes = max(n_passes, reader.n_passes)
            notes += (*reader.notes, *notes_on_reduced(reduced_set, size, gaps))
    memory.release_freed()
    variables = replace(source.variables, sets=tuple(sets))
    return Reduced(on_coordinates(job, origins), variables, n_passes, tuple(notes))


def _reduce(
    job: FitJob, reader: SetReader, s: int, size: Size, location: str | None
) -> tuple[Reduction, Origin, float]:
    """Return a set's reduction, its rows' coordinates, and the share of its cells that are gaps."""
    names = "\0".join(column.name for column in reader.columns)
    header: dict[str, Any] = job.reducing.to_json() | {
        "seed": job.settings.seed,
        "the number of rows": reader.n_rows,
        "the use of weights": job.source.weighted,
        "the columns' fingerprint": sha256(names.encode(errors="replace")).hexdigest()[:12],
    }
    if location and (kept := checkpoint.read_arrays(location, CHECKPOINT.format(s))):
        before, arrays = kept
        checkpoint.require_same(location, before, header)
        known: Any = {f.name: arrays[f.name] for f in fields(Reduction) if f.name in arrays}
        reduction = Reduction(**known | {"rescales": bool(known.get("rescales"))})
        origin, squares = _projected(reader, s, reduction, location)
        if not np.allclose(squares, arrays["squares"], rtol=1e-10, atol=0):
            raise checkpoint.another_fit(location, "the data has changed")
        reader.n_passes = int(arrays["n_passes"])
        return reduction, origin, float(arrays["gaps"])
    weights = job.reducing.column_weights.get(s, np.ones(len(reader.columns)))
    reduction, gaps = LeadingComponents(reader, size, job.reducing.standardize, weights).find(
        location
    )
    origin, squares = _projected(reader, s, reduction, location)
    if location:
        facts = {"squares": squares, "gaps": gaps, "n_passes": reader.n_passes}
        checkpoint.write_arrays(location, CHECKPOINT.format(s), header, vars(reduction) | facts)
    return reduction, origin, gaps


def _projected(
    reader: SetReader, s: int, reduction: Reduction, location: str | None
) -> tuple[Origin, Floats]:
    """Work out every row's coordinates in one pass, and give their sums of squares too."""
    rows, path = rows_at_once(reader.columns), COORDINATES.format(s)
    projected = Projected(reader.columns, reduction, rows)
    shape, bounds = projected.array.shape, block_bounds(reader.n_rows, rows).tolist()
    if not projected.lazy or len(bounds) == 2:
        location = None
    origin: Origin
    if location:
        array = stores.create_array(
            stores.open_group(location, write=True),
            path,
            shape=shape,
            chunks=(rows, shape[1]),
            dtype=np.float64,
            dimensions=("row", f"coordinate_{s}"),
        )
        origin = ZarrOrigin(array, location)
    else:
        origin = MemoryOrigin(np.empty(shape))

    def task_of(b: int) -> Callable[[], tuple[Floats, Array | None]]:
        keep = partial(_keep, location, path, bounds[b])
        return bound(keep, [projected.part(*bounds[b : b + 2])], projected.delayed)

    squares = np.zeros(shape[1])
    outcomes: Iterator[Any] = reader.run(task_of, len(bounds) - 1, 1)
    for b, (block_squares, values) in enumerate(outcomes):
        squares += block_squares
        if values is not None:
            origin.array[bounds[b] : bounds[b + 1]] = values
    return origin, squares


def _keep(location: str | None, path: str, start: int, part: Any) -> tuple[Floats, Array | None]:
    values = part() if callable(part) else part
    if location:
        write_rows(location, path, start, values)
    return np.nansum(values**2, axis=0), None if location else values
