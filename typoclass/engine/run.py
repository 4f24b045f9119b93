"""A job from its first partition to its last, with a checkpoint after each pass."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

from typoclass.core.block import Array
from typoclass.core.moments import Moments, pool
from typoclass.engine import checkpoint
from typoclass.engine.blocks import Streamed
from typoclass.engine.cell_fit import by_cells
from typoclass.engine.checkpoint import Stage
from typoclass.engine.checks import check_count
from typoclass.engine.first_pass import from_guide, from_mixture, from_partition, from_sample
from typoclass.engine.job import FitJob
from typoclass.engine.label_slots import create_slots
from typoclass.engine.loop import dynamic_clusters
from typoclass.engine.sample import Reservoir, draw_sample, kept_size, sample_size
from typoclass.engine.starts import start_mixture
from typoclass.execution.runner import Event
from typoclass.execution.threads import one_thread
from typoclass.mixture import EM, Mixture
from typoclass.models.cell_model import CellModel


class Earlier(NamedTuple):
    """An earlier fit's clusters, among the present variables."""

    moments: tuple[Moments, ...]
    mixture: Callable[[], Mixture]


#: A label for each row, an earlier fit, or nothing.
Init = Array | Earlier | None


def run(job: FitJob, init: Init, location: str | None, checkpoints: bool) -> Stage:
    """Fit, or go on from the checkpoint at `location`, where the labels are kept if it is given."""
    with one_thread():
        resumed = checkpoint.read(job, location) if location else None
        first, blocks, sample = resumed or _begin(job, init, location, checkpoints)
        # A soft fit has no labels until its first pass.
        for state in chain([first] if first.history else [], dynamic_clusters(blocks, first)):
            if location and checkpoints:
                checkpoint.write(job, location, Stage(state, blocks, sample))
            job.report(Event(f"Pass {state.n_passes}", 1, 1, state.history[-1], state.moved))
            is_partial = isinstance(state.typology, EM) and state.typology.skims
            if state.n_passes >= job.settings.max_passes and not is_partial:
                break
    blocks.slots = [slot.sealed() for slot in blocks.slots]
    return Stage(state, blocks, sample)


def _begin(job: FitJob, init: Init, location: str | None, checkpoints: bool) -> Stage:
    """Make the first partition: from the user's, from an earlier fit or from the best start."""
    blocks = Streamed(job, create_slots(job.source.bounds, location, checkpoints))
    blocks.defers = not checkpoints
    settings, drawn, reads = job.settings, None, 0
    reservoir = blocks.reservoir = blocks.reservoir or Reservoir(job, kept_size(job))
    by_cells_alone = isinstance(job.model, CellModel)
    if (
        settings.soft
        or settings.trims
        or (init is None and settings.n_clusters > 1 and not by_cells_alone)
    ):
        size = sample_size(job) if job.source.groups else max(sample_size(job), reservoir.size)
        drawn, reads = draw_sample(job, size, successor=reservoir)
        check_count(job, len(drawn.block))
        reads += job.series.reads if settings.markov else 0
        job.report(Event("Trying starts", 0, 1))
    if drawn and settings.soft:
        earlier = init.mixture() if isinstance(init, Earlier) else init
        return Stage(
            from_mixture(blocks, drawn, earlier, reads), blocks, drawn.head(kept_size(job))
        )

    kept = blocks.reservoir = None if reads else reservoir
    if drawn and settings.trims:
        variables = job.source.variables
        blocks.fence = start_mixture(job.model, settings, variables, drawn, blocks.threads).mixture
        drawn = drawn.head(size)  # a hard cluster has no use for the rare rows
    given = init.moments if isinstance(init, Earlier) else init
    if settings.n_clusters == 1:
        state = from_partition(blocks, None if isinstance(given, tuple) else given, 1 + reads)
    elif isinstance(job.model, CellModel):
        state = by_cells(blocks, job.model, given)
    elif isinstance(given, tuple):
        state = from_guide(blocks, job.problem(pool(given)).typology(given), 1 + reads)
    elif given is not None:
        state = from_partition(blocks, given, 1 + reads)
    else:
        assert drawn is not None
        state = from_sample(blocks, drawn, reads)
    blocks.reservoir = None
    sample = kept.sample() if kept else drawn
    return Stage(state, blocks, sample and sample.head(kept_size(job)))
