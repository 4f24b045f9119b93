"""From the engine's last stage to a result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.core.moments import pool
from typoclass.criteria import UNASSIGNED, decoded, outlying
from typoclass.engine.checkpoint import Stage
from typoclass.engine.job import FitJob
from typoclass.engine.label_slots import Slot
from typoclass.execution.threads import one_thread
from typoclass.mixture import EM
from typoclass.results.labels import CHUNK_ROWS, StoredLabels
from typoclass.results.notes import notes_on
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.results.trimmed_result import TrimmedResult
from typoclass.results.uncertainty import estimate_errors, has_errors


def gather(job: FitJob, stage: Stage, location: str | None) -> Result:
    """Number the clusters by falling size, and gather the labels."""
    state, blocks, sample = stage
    if isinstance(fit := state.typology, EM):
        assert fit.best is not None and fit.statistics is not None
        moments = fit.best.moments(fit.statistics)
        study, sizes = job.problem(pool(moments)).study, fit.statistics.tally[:, 1]
    else:
        moments, study, sizes = fit.moments, fit.problem.study, fit.sizes
    if blocks.fence:
        trimmed = np.sum([blocks.outliers[b] for b in sorted(blocks.outliers)], axis=0)
        sizes = sizes + trimmed[:, 1]
    order = sorted(range(len(moments)), key=lambda i: (-sizes[i], *moments[i].centre))
    new_result: Callable[..., Result] = Result
    if isinstance(fit, EM) and fit.best and fit.statistics:
        mixture, statistics = fit.best.take(order), fit.statistics.take(order)
        new_result = partial(SoftResult, mixture=mixture, statistics=statistics)
        if job.settings.markov:
            new_result = partial(new_result, series_starts=job.series.starts)
    elif blocks.fence:
        new_result = partial(TrimmedResult, fence=blocks.fence, trimmed=trimmed[order])

    # A negative label counts from the end.
    ranks = np.argsort(order)
    numbers = np.r_[ranks, outlying(ranks)[::-1], UNASSIGNED, EXCLUDED].astype(LABEL)
    labels: Array | StoredLabels
    positions = sample.positions if sample else np.empty(0, np.intp)
    if location is None:
        labels = np.empty(job.source.n_rows, LABEL)
        for slot, block_labels in zip(
            blocks.slots, np.split(labels, blocks.bounds[1:-1]), strict=True
        ):
            block_labels[:] = numbers.take(slot.read())
        sampled = labels[positions]
    else:
        labels = StoredLabels(location, job.source.n_rows, trimmed=job.settings.trims)
        sampled = _write_labels(job, blocks.slots, numbers, labels, positions)
    result = new_result(
        job.model,
        job.settings,
        study,
        tuple(moments[i] for i in order),
        labels,
        state.history,
        state.n_passes,
        state.converged,
        job.call,
        row_shape=job.source.row_shape,
        coordinates=job.source.coordinates,
        grids=job.source.grids,
        sample=sample._replace(labels=decoded(sampled)[0], ends=None) if sample else None,
        starts=blocks.starts,
    )
    result = replace(result, n_excluded=job.source.n_rows - result.n_rows)
    # A soft fit draws from every block only in its first pass.
    drawn = (blocks.reservoir and blocks.reservoir.held) or sample
    notes = notes_on(result, state.refused, drawn.ends if drawn else None)
    if isinstance(result, SoftResult) and has_errors(mixture, job.model):
        with one_thread():
            known, note, reads = estimate_errors(
                job, mixture, statistics, state.converged, result.small_clusters, blocks.sample
            )
        result = replace(result, uncertainty=known, n_passes=result.n_passes + reads)
        notes += (note,) if note else ()
    return replace(result, notes=notes)


def _write_labels(
    job: FitJob, slots: Sequence[Slot], numbers: Array, stored: StoredLabels, positions: Array
) -> Array:
    """Copy the slots into the result, with one task a chunk so that no two writers meet.

    Returns the labels at `positions`.
    """
    sampled, chunk_of = np.empty(len(positions), LABEL), positions // CHUNK_ROWS
    bounds, chunks = job.source.bounds, stored.chunks
    stored.create()

    def task_of(chunk: int) -> Callable[[], Array]:
        start, stop = chunks[chunk].start, chunks[chunk].stop
        first, last = np.searchsorted(bounds, [start, stop - 1], side="right") - 1
        chunk_slots, rows = (
            slots[first : last + 1],
            slice(start - bounds[first], stop - bounds[first]),
        )
        wanted = positions[chunk_of == chunk] - start
        return partial(_write_chunk, stored, chunk, chunk_slots, rows, numbers, wanted)

    in_waves = job.waves("Writing labels", range(len(chunks)))
    for chunk, chunk_labels in job.runner.map_blocks(task_of, in_waves):
        sampled[chunk_of == chunk] = chunk_labels
    return sampled


def _write_chunk(
    stored: StoredLabels,
    chunk: int,
    slots: Sequence[Slot],
    rows: slice,
    numbers: Array,
    wanted: Array,
) -> Array:
    labels = numbers.take(np.concatenate([slot.read() for slot in slots])[rows])
    stored.write_chunk(chunk, labels)
    return np.asarray(labels[wanted])
