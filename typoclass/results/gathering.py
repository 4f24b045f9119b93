"""From the engine's last state to a result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.engine.state import State
from typoclass.results import store
from typoclass.results.labels import CHUNK_ROWS, LABELS, StoredLabels
from typoclass.results.notes import notes_on
from typoclass.results.result import Result
from typoclass.results.sample import Sample
from typoclass.storage import direct, stores


def gather(job: Job, state: State, location: str | None) -> Result:
    """Number the clusters by falling size, and gather the labels."""
    moments = state.typology.moments
    order = sorted(range(len(moments)), key=lambda i: (-moments[i].weight, *moments[i].centre))
    numbers = np.append(np.argsort(order), EXCLUDED).astype(LABEL)  # −1 indexes the last entry
    labels: Array | StoredLabels
    positions = state.kept.positions if state.kept else np.empty(0, np.intp)
    if location is None:
        labels = np.concatenate([numbers[slot.read()] for slot in state.slots])
        sampled = labels[positions]
    else:
        labels = StoredLabels(location, job.source.n_rows)
        sampled = _write_labels(job, state.slots, numbers, location, positions)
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
        n_excluded=job.source.n_rows - state.typology.problem.study.pooled.rows,
        row_shape=job.source.row_shape,
        sample=Sample(state.kept.block, sampled) if state.kept else None,
    )
    return replace(result, notes=notes_on(result, state.refused))


def _write_labels(
    job: Job, slots: Sequence[Slot], numbers: Array, location: str, positions: Array
) -> Array:
    """Copy the slots into the array `labels`, with one task a chunk so that no two writers meet.

    Returns the labels at `positions`.
    """
    sampled = np.empty(len(positions), LABEL)
    bounds, n_rows = job.source.bounds, job.source.n_rows
    store.create_labels(location, n_rows)
    for wave in job.waves(np.arange(0, n_rows, CHUNK_ROWS), "Writing labels"):
        tasks, places = [], []
        for start in wave.tolist():
            stop = min(start + CHUNK_ROWS, n_rows)
            first, last = np.searchsorted(bounds, [start, stop - 1], side="right") - 1
            own, skip = slots[first : last + 1], start - bounds[first]
            places.append(np.flatnonzero((positions >= start) & (positions < stop)))
            wanted = positions[places[-1]] - start
            tasks.append(partial(_write_chunk, location, start, stop, own, skip, numbers, wanted))
        for place, found in zip(places, job.runner.run(tasks), strict=True):
            sampled[place] = found
    return sampled


def _write_chunk(
    location: str,
    start: int,
    stop: int,
    slots: Sequence[Slot],
    skip: int,
    numbers: Array,
    wanted: Array,
) -> Array:
    labels = numbers.take(np.concatenate([s.read() for s in slots])[skip : skip + stop - start])
    array = stores.open_array(location, LABELS, write=True)
    direct.write_chunk(array, (start // CHUNK_ROWS,), labels)
    return np.asarray(labels[wanted])
