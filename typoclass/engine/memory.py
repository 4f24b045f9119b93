"""Project a fit's memory from its shapes, and size blocks and waves to a limit.

The sizes depend on the limit and the shapes alone, so results do not depend on the machine.
Only the number of threads does.
"""

import ctypes
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import psutil
from dask.utils import parse_bytes

from typoclass.data import Column
from typoclass.data.reduced import rows_at_once
from typoclass.engine.blocks import EXTRA_BYTES
from typoclass.engine.counting import n_units
from typoclass.engine.job import FitJob
from typoclass.engine.reduced_job import advice
from typoclass.engine.sample import sample_size
from typoclass.engine.series import EDGE_BYTES
from typoclass.errors import InputError
from typoclass.execution.threads import thread_count
from typoclass.mixture.mixture import SLAB_VALUES
from typoclass.reduction.all_components import is_wide
from typoclass.reduction.leading_components import MAX_EXACT, MAX_FOR_A_SHARE
from typoclass.reduction.reading import WAVE_BYTES, SetReader
from typoclass.reduction.request import Size
from typoclass.reduction.spectrum import block_width

#: Python, the libraries and the compiled kernels.
BASE = 400 * 10**6
#: What a series takes while the series are found.
SERIES_BYTES = 80
SMALLEST_BLOCK = 1000
SMALLEST_BOUNDARY = 2**20


class Need(NamedTuple):
    """Bytes, by what takes them. `chunks` and `block` are for each thread."""

    chunks: int
    block: int
    wave: int
    fits: int
    rows: int
    units: int = 0

    def total(self, threads: int) -> int:
        shared = self.wave + self.fits + self.rows + self.units
        return BASE + threads * (self.chunks + self.block) + shared


def projected(job: FitJob) -> Need:
    source, k = job.source, job.settings.n_clusters
    variables, rows = source.variables, int(source.bounds[1])
    d, n_categories = len(variables.numeric), int(variables.offsets[-1])
    wave = min(job.settings.wave_size, source.n_blocks)
    if is_wide(job.model, job.source):
        gram = 8 * source.n_rows**2
        return Need(0, 48 * 10**6 + gram, job.settings.wave_size * gram, 12 * gram, 500 * d)

    pairs = n_categories**2 if len(variables.categorical) > 1 else 0
    moments = 8 * (d * d + n_categories * d + pairs)
    row_bytes = source.row_bytes + (8 if source.weighted else 0)
    # A block is held as read and as assembled, beside a few numbers a row and the kernels' tiles.
    block = rows * (2 * row_bytes + 40) + 4 * k * moments + k * (4096 * d + 2**17)
    held = 0
    if k > 1 or job.settings.soft or job.settings.trims:
        held = 4 * min(sample_size(job), source.n_rows) * (row_bytes + 8 * k)
        held = max(held, 4 * min(job.boundary_bytes, source.n_rows * (row_bytes + EXTRA_BYTES)))
    of_starts = 3 * k * job.settings.n_init if k > 1 else 0
    matrices = 8 * variables.n_features**2 * (8 + 2 * k + of_starts)
    if job.settings.soft or job.settings.trims:  # the seeds' mixtures, and the trails of two
        matrices += 8 * variables.n_features**2 * k * (80 + 15 * job.settings.n_init)
        block += 16 * (k + 15) * variables.n_features**2  # what gaps need
        block += 8 * 2 * SLAB_VALUES + (0 if job.settings.soft else 8 * k * rows)
    if variables.context.bears_on_labels:  # each row's costs, and a wave's sums by group
        block += rows * 8 * 4 * (width := 2 * k + len(variables.context.terms) + 3)
        held += wave * rows * 8 * width if source.groups else 0
    held += EDGE_BYTES if job.settings.markov else 0
    labels = 0 if source.lazy else 16 * source.n_rows
    chunks = 2 * source.chunk_bytes * source.lazy  # as stored, and decoded
    return Need(
        chunks,
        block,
        wave * 2 * k * moments,
        matrices,
        held + labels,
        _unit_bytes(job) * (job.n_units or 0),
    )


def _unit_bytes(job: FitJob) -> int:
    """A group has a key and its sums, which are copied as they grow, and then its memberships."""
    if not job.source.groups:
        return SERIES_BYTES
    k, n_terms = job.settings.n_clusters, 1 + len(job.source.variables.context.terms)
    sums, known = 2 + n_terms + 2 * k, 4 + n_terms + k
    return 8 * (2 * sums + known)


def parse_limit(limit: int | str | None) -> int | None:
    if limit is None:
        return None
    try:
        size = parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        size = 0
    if size <= 0:
        raise InputError(f"The memory limit {limit!r} is not a size; give one such as 1GB.")
    return size


def within(job: FitJob) -> FitJob:
    """Return the job, sized so that it needs no more than its memory limit; or refuse it.

    Without a limit nothing is resized, but a job too large for this machine is still refused.
    Groups and series are counted only if there is a limit, and they could be enough to matter.
    """
    job = _sized(job)
    limit, worst = parse_limit(job.memory_limit), replace(job, n_units=job.source.n_rows)
    context = job.source.variables.context
    if limit and job.n_units is None and (context.groups or context.sequence):
        is_tight = projected(worst).total(max(thread_count(job.runner.workers), 2)) > limit
        return _sized(replace(job, n_units=n_units(job))) if is_tight else job
    return job


def _sized(job: FitJob) -> FitJob:
    limit, keep_blocks = parse_limit(job.memory_limit), job.source.block_size is not None
    # A block under a chunk decodes that chunk again and again, which is worse than one thread.
    for threads, least in ((2, job.source.chunk_rows), (1, 0)) if limit else ():
        least = job.source.n_rows if keep_blocks else max(least, SMALLEST_BLOCK)
        while projected(job).total(threads) > (limit or 0) and (smaller := _smaller(job, least)):
            job = smaller
    need, most = projected(job), limit or int(psutil.virtual_memory().total)
    if need.total(1) > most:
        has = "the limit is" if limit else "this machine has"
        raise InputError(
            f"This fit needs about {_size(need.total(1))} of memory, but {has} {_size(most)}; "
            f"{_way_out(job, need, most)}."
        )
    return _with_threads(job, need, most)


def for_reducing(job: FitJob, columns: Sequence[Column], size: Size) -> FitJob:
    """Return the job with the threads that its limit allows to reduce a set; or refuse it."""
    if not (limit := parse_limit(job.memory_limit)):
        return job
    n, p, reader = job.source.n_rows, len(columns), SetReader(job, columns)
    rows, origins = rows_at_once(columns), {column.origin for column in columns}
    values = rows * p
    if reader.is_sparse:
        values = rows * sum(origin.row_bytes for origin in origins) // 8
    elif reader.suits_strips:
        values = n * max(len(strip.places) for strip in reader.strips)
    # What is summed is a whole square matrix, or else its product with a few vectors.
    side, count = (
        n if reader.suits_strips else p,
        size if isinstance(size, int) else MAX_FOR_A_SHARE,
    )
    summed = 8 * side * (side if side <= MAX_EXACT else block_width(count))
    wave = min(job.settings.wave_size * summed, max(WAVE_BYTES, 2 * summed))
    # A task holds its values as stored, as decoded, in double precision, and once more for a sum.
    need = Need(0, 32 * values + summed, wave, 6 * summed + 16 * p * min(count, p), 500 * p)
    if need.total(1) > limit:
        way = (
            "write the data again in smaller chunks"
            if max(need) == need.block
            else "use fewer columns or components"
        )
        raise InputError(
            f"Reducing {p:,} columns needs about {_size(need.total(1))} of memory, but the limit "
            f"is {_size(limit)}; raise it, or {way}."
        )
    return _with_threads(job, need, limit)


def release_freed() -> None:
    """Have glibc give back what one stage has freed, for the next may not be able to use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _with_threads(job: FitJob, need: Need, most: int) -> FitJob:
    threads = (most - need.total(0)) // (need.chunks + need.block)
    if threads < thread_count(job.runner.workers) and not job.runner.is_remote:
        job = replace(job, runner=replace(job.runner, workers=threads))
    return job


def _smaller(job: FitJob, least_rows: int) -> FitJob | None:
    """Halve whichever of the boundary, the wave and the block saves most, if any saves much."""
    options = []
    if job.boundary_bytes > SMALLEST_BOUNDARY:
        options.append(replace(job, boundary_bytes=job.boundary_bytes // 2))
    if (wave := min(job.settings.wave_size, job.source.n_blocks)) > 1:
        options.append(replace(job, settings=replace(job.settings, wave_size=wave // 2)))
    if job.source.bounds[1] >= 2 * least_rows and not is_wide(job.model, job.source):
        options.append(replace(job, source=job.source.with_smaller_blocks()))
    best = min(options, key=lambda option: projected(option).total(2), default=job)
    return best if projected(best).total(2) < projected(job).total(2) - 10**6 else None


def _way_out(job: FitJob, need: Need, most: int) -> str:
    variables = job.source.variables
    largest = max(need)
    if most < BASE * 1.1 and largest < BASE:
        return f"Python and the libraries alone take {_size(BASE)}, so raise the limit"
    if need.units and need.total(1) - need.units <= most:
        name = variables.context.groups or variables.context.sequence
        return (
            f"the {job.n_units:,} or so values of {name!r} take {_size(need.units)}, so raise the "
            "limit, or fit some of them and predict the others"
        )
    if largest == need.chunks:
        return (
            f"one read of its chunks decodes {_size(job.source.chunk_bytes)}, "
            "so write the store again with smaller chunks"
        )
    if largest == need.block and job.source.bounds[1] > 2 * SMALLEST_BLOCK:
        return f"lower the block size from {job.source.bounds[1]:,} rows"
    if way := advice(job, lambda narrow: projected(narrow).total(1) <= most):
        return way
    counts = {
        "numeric columns": len(variables.numeric),
        "categories": int(variables.offsets[-1]),
        "clusters": job.settings.n_clusters,
    }
    return "use fewer " + " or ".join(f"{name} (now {n:,})" for name, n in counts.items() if n > 1)


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 2e9 else f"{n_bytes / 1e6:,.0f} MB"
