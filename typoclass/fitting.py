"""A fit from end to end: the one path behind the estimators and the command line."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from typoclass.block import EXCLUDED, LABEL, Array
from typoclass.data import stores
from typoclass.data.reduced import ReducedSet
from typoclass.engine import wide
from typoclass.engine.checks import as_partition, checked
from typoclass.engine.first_pass import first_pass
from typoclass.engine.job import Event, Job, ignore
from typoclass.engine.labels import Slot, create_slots
from typoclass.engine.loop import one_pass
from typoclass.engine.state import State
from typoclass.results import store
from typoclass.results.labels import CHUNK_ROWS, LABELS, Scratch, StoredLabels
from typoclass.results.notes import notes_on, notes_on_wide
from typoclass.results.output import new_result
from typoclass.results.result import Result
from typoclass.results.wide import span_of, without_scaling
from typoclass.variables import Variables


def fit(
    job: Job, init: Any = None, output: stores.Location | None = None, overwrite: bool = False
) -> Result:
    """Run a job, from the partition `init` if there is one.

    The labels go to the store `output`. Without one they stay in memory, or, if the rows are not
    in memory either, in a temporary store that lasts as long as they are in use.
    """
    run = _run_wide if wide.is_wide(job) else _run
    job = checked(job)
    if init is not None:
        init = as_partition(init, job.source.n_rows, job.settings.n_clusters)
    if output is None and not job.source.lazy:
        return run(job, init, None)
    keeper = None
    if output is None:
        keeper = Scratch()
        output = os.path.join(keeper.path, "result.zarr")
    with new_result(output, overwrite) as location:
        result = run(job, init, location)
        store.complete(location, result)
        shutil.rmtree(os.path.join(location, "work"))
    return replace(result, labels=StoredLabels(stores.locate(output), len(result.labels), keeper))


def _run(job: Job, partition: Array | None, location: str | None) -> Result:
    # Loaded now so that the limit covers it too: the kernels multiply with SciPy's BLAS.
    import scipy.linalg.cython_blas  # noqa: F401

    # Dask's threads use the cores. BLAS threads beneath them would only get in the way.
    with threadpool_limits(1, user_api="blas"):
        state = first_pass(job, create_slots(job.source.bounds, location), partition)
        job.report(Event(f"Pass {state.n_passes}", 1, 1, state.typology.objective))
        while not state.converged and state.n_passes < job.settings.max_passes:
            state = one_pass(job, state)
    return _result(job, state, location)


def _run_wide(job: Job, partition: Array | None, location: str | None) -> Result:
    """Run the job on the principal coordinates of its first set, and turn the result back."""
    model, standardize = without_scaling(job.model)
    with threadpool_limits(1, user_api="blas"):
        principal = wide.principal_coordinates(job, standardize, location)
        reduced_job = replace(job, source=principal.source, model=model, report=ignore)
        inner = _run(reduced_job, partition, location)
        reduction = wide.map_back(job, principal, standardize, span_of(inner.fits[0]))
    first, *others = job.source.variables.sets
    reduced = ReducedSet.of(first, reduction)
    return replace(
        inner,
        model=job.model,
        study=replace(inner.study, variables=Variables((reduced, *others))),
        n_passes=principal.n_passes + 1,
        notes=(*notes_on_wide(reduced, inner.n_rows), *inner.notes),
    )


def _result(job: Job, state: State, location: str | None) -> Result:
    """Number the clusters by falling size, and gather the labels."""
    moments = state.typology.moments
    order = sorted(range(len(moments)), key=lambda i: (-moments[i].weight, *moments[i].centre))
    numbers = np.append(np.argsort(order), EXCLUDED).astype(LABEL)  # −1 indexes the last entry
    labels: Array | StoredLabels
    if location is None:
        labels = np.concatenate([numbers[slot.read()] for slot in state.slots])
    else:
        labels = _write_labels(job, state.slots, numbers, location)
    result = Result(
        job.model,
        job.settings,
        state.typology.problem.study,
        tuple(moments[i] for i in order),
        labels,
        state.history,
        state.n_passes,
        state.converged,
        job.call,
    )
    return replace(result, notes=notes_on(result, state))


def _write_labels(job: Job, slots: Sequence[Slot], numbers: Array, location: str) -> StoredLabels:
    """Copy the slots into the array `labels`, with one task a chunk so that no two writers meet."""
    bounds, n_rows = job.source.bounds, job.source.n_rows
    store.create_labels(location, n_rows)
    for wave in job.waves(np.arange(0, n_rows, CHUNK_ROWS), "Writing labels"):
        tasks = []
        for start in wave.tolist():
            stop = min(start + CHUNK_ROWS, n_rows)
            first, last = np.searchsorted(bounds, [start, stop - 1], side="right") - 1
            own, skip = slots[first : last + 1], start - bounds[first]
            tasks.append(partial(_write_chunk, location, start, stop, own, skip, numbers))
        job.runner.run(tasks)
    return StoredLabels(location, n_rows)


def _write_chunk(
    location: str, start: int, stop: int, slots: Sequence[Slot], skip: int, numbers: Array
) -> None:
    labels = np.concatenate([slot.read() for slot in slots])[skip : skip + stop - start]
    stores.open_array(location, LABELS, write=True)[start:stop] = numbers[labels]
