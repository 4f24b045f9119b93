"""From the engine's last state to a result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.engine.checkpoint import Stage
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.results import store
from typoclass.results.labels import CHUNK_ROWS, LABELS, StoredLabels
from typoclass.results.notes import notes_on
from typoclass.results.result import Result
from typoclass.storage import direct, stores


def gather(job: Job, stage: Stage, location: str | None) -> Result:
    """Number the clusters by falling size, and gather the labels."""
    state, blocks, sample = stage
    moments = state.typology.moments
    order = sorted(range(len(moments)), key=lambda i: (-moments[i].weight, *moments[i].centre))
    numbers = np.append(np.argsort(order), EXCLUDED).astype(LABEL)  # −1 indexes the last entry
    labels: Array | StoredLabels
    positions = sample.positions if sample else np.empty(0, np.intp)
    if location is None:
        labels = np.concatenate([numbers[slot.read()] for slot in blocks.slots])
        sampled = labels[positions]
    else:
        labels = StoredLabels(location, job.source.n_rows)
        sampled = _write_labels(job, blocks.slots, numbers, location, positions)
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
        sample=sample._replace(labels=sampled) if sample else None,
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
    chunk_of = positions // CHUNK_ROWS

    def task_of(chunk: int) -> Callable[[], Array]:
        start, stop = chunk * CHUNK_ROWS, min((chunk + 1) * CHUNK_ROWS, n_rows)
        first, last = np.searchsorted(bounds, [start, stop - 1], side="right") - 1
        own, skip = slots[first : last + 1], start - bounds[first]
        wanted = positions[chunk_of == chunk] - start
        return partial(_write_chunk, location, start, stop, own, skip, numbers, wanted)

    chunks = range(-(-n_rows // CHUNK_ROWS))
    for chunk, found in job.runner.map_blocks(task_of, job.waves("Writing labels", chunks)):
        sampled[chunk_of == chunk] = found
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
