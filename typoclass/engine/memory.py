"""Project a fit's memory from its shapes, and size blocks and waves to a limit.

The sizes depend on the limit and the shapes alone, so results do not depend on the machine.
Only the number of threads does.
"""

from dataclasses import replace
from typing import NamedTuple

import psutil
from dask.utils import parse_bytes

from typoclass.engine.blocks import EXTRA_BYTES
from typoclass.engine.job import Job
from typoclass.engine.narrowing import advice
from typoclass.engine.sample import sample_size
from typoclass.engine.series import EDGE_BYTES
from typoclass.errors import InputError
from typoclass.execution.threads import thread_count
from typoclass.mixture.mixture import SLAB_VALUES
from typoclass.reduction.principal import is_wide

#: Python, the libraries and the compiled kernels.
BASE = 400 * 10**6
SMALLEST_BLOCK = 1000
SMALLEST_BOUNDARY = 2**20


class Need(NamedTuple):
    """Bytes, by what takes them. `chunks` and `block` are for each thread."""

    chunks: int
    block: int
    wave: int
    fits: int
    rows: int

    def total(self, threads: int) -> int:
        return BASE + threads * (self.chunks + self.block) + self.wave + self.fits + self.rows


def projected(job: Job) -> Need:
    source, k = job.source, job.settings.n_clusters
    variables, rows = source.variables, int(source.bounds[1])
    d, n_categories = len(variables.numeric), int(variables.offsets[-1])
    wave = min(job.settings.wave_size, source.n_blocks)
    if is_wide(job.model, job.source):
        gram = 8 * source.n_rows**2
        return Need(0, 48 * 10**6 + gram, job.settings.wave_size * gram, 12 * gram, 500 * d)

    moments = 8 * (d * d + n_categories * d + (len(variables.categorical) > 1) * n_categories**2)
    row_bytes = source.row_bytes + 8 * source.weighted
    # A block is held as read and as assembled, beside a few numbers a row and the kernels' tiles.
    block = rows * (2 * row_bytes + 40) + 4 * k * moments + k * (4096 * d + 2**17)
    held = 0
    if k > 1 or job.settings.soft or job.settings.trims:
        held = 4 * min(sample_size(job), source.n_rows) * (row_bytes + 8 * k)
        held = max(held, 4 * min(job.boundary_bytes, source.n_rows * (row_bytes + EXTRA_BYTES)))
    matrices = 8 * variables.n_features**2 * (8 + 2 * k + (k > 1) * 3 * k * job.settings.n_init)
    if job.settings.soft or job.settings.trims:  # the seeds' mixtures, and the trails of two
        matrices += 8 * variables.n_features**2 * k * (80 + 15 * job.settings.n_init)
        block += 16 * (k + 15) * variables.n_features**2  # what gaps need
        block += 8 * 4 * SLAB_VALUES + 8 * k * rows * (not job.settings.soft)
    if variables.context.bears_on_labels:  # each row's costs, and a wave's sums by group
        block += rows * 8 * 4 * (width := 2 * k + len(variables.context.terms) + 3)
        held += wave * rows * 8 * width * bool(source.groups)
    held += EDGE_BYTES * job.settings.markov
    labels = 0 if source.lazy else 16 * source.n_rows
    chunks = 2 * source.chunk_bytes * source.lazy  # as stored, and decoded
    return Need(chunks, block, wave * 2 * k * moments, matrices, held + labels)


def parse_limit(limit: int | str | None) -> int | None:
    if limit is None:
        return None
    try:
        size = parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        size = 0
    if size <= 0:
        raise InputError(f"The memory limit {limit!r} is no size; give one such as 1GB.")
    return size


def within(job: Job) -> Job:
    """Return the job, sized so that it needs no more than its memory limit; or refuse it.

    Without a limit nothing is resized, but a job too large for this machine is still refused.
    """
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
    threads = (most - need.total(0)) // (need.chunks + need.block)
    if threads < thread_count(job.runner.workers) and not job.runner.is_remote:
        job = replace(job, runner=replace(job.runner, workers=threads))
    return job


def _smaller(job: Job, least_rows: int) -> Job | None:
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


def _way_out(job: Job, need: Need, most: int) -> str:
    variables = job.source.variables
    largest = max(need)
    if most < BASE * 1.1 and largest < BASE:
        return f"Python and the libraries alone take {_size(BASE)}, so raise the limit"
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
