"""A fit that works on cells (§3.4): a pass to count, a search in memory, and a pass to label."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import LABEL, Array, Block, Floats
from typoclass.core.moments import Moments, moments_by_label
from typoclass.engine import tasks
from typoclass.engine.checks import check_rows
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.engine.state import State
from typoclass.engine.typology import ROUNDING, Problem, pool
from typoclass.engine.visits import from_partition, no_moments, plain_orders, visit_all
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.models.cells import CellModel, Request, counts_of


def by_cells(
    job: Job,
    model: CellModel,
    slots: list[Slot],
    partition: Array | None,
    earlier: tuple[Moments, ...] | None,
) -> State:
    """Run the whole fit. No block depends on another, so the schedule makes no difference."""
    if partition is not None:
        return _improve(job, model, from_partition(job, slots, partition))
    pooled = _count(job)
    check_rows(job, pooled)
    problem, counts = job.problem(pooled), counts_of(pooled, job.source.variables)
    job.report(Event("Splitting the table", 0, 1))
    request, clusters = _request(job, problem, problem.floor.weight), None
    if earlier:
        tables = [counts_of(moments, job.source.variables) for moments in earlier]
        clusters = model.split(counts, request, np.argmax(tables, axis=0))
    if clusters is None:
        clusters = model.split(counts, request)
    if clusters is None:
        raise InputError(
            f"Found no way to share the table's {np.count_nonzero(counts):,} filled cells among "
            f"{job.settings.n_clusters} clusters of at least {problem.floor.weight:,.4g} each; "
            "lower min_cluster_size or the number of clusters."
        )
    return _label(job, problem, slots, clusters, history=())


def _improve(job: Job, model: CellModel, given: State) -> State:
    """Give each cell to the cluster that has most of it, and go on from there.

    A partition that cuts through cells can beat all that this finds. It is then kept.
    """
    if job.settings.max_passes == 1:
        return given
    typology, problem = given.typology, given.typology.problem
    tables = np.array([counts_of(moments, job.source.variables) for moments in typology.moments])
    counts, least = tables.sum(axis=0), min(problem.floor.weight, typology.sizes.min())
    clusters = model.split(counts, _request(job, problem, least), tables.argmax(axis=0))
    bar = typology.objective - ROUNDING * (1 + abs(typology.objective))
    if clusters is None or _objective(job, problem, counts, clusters) >= bar:
        return replace(given, converged=True)
    return _label(job, problem, [slot.sealed() for slot in given.slots], clusters, given.history)


def _request(job: Job, problem: Problem, least: float) -> Request:
    settings, study = job.settings, problem.study
    return Request(
        study.n_clusters, study.n_components, least, settings.init, settings.n_init, settings.seed
    )


def _objective(job: Job, problem: Problem, counts: Floats, clusters: Array) -> float:
    filled, orders = counts > 0, plain_orders(job)
    cells = Block.of(np.empty((filled.sum(), 0)), np.argwhere(filled), counts[filled])
    moments = moments_by_label(cells, clusters[filled], orders.n_clusters, orders.offsets)
    return problem.typology(moments).objective


def _count(job: Job) -> Moments:
    source, pooled = job.source, no_moments(job)[0]
    count = partial(_count_block, source.variables.offsets)
    for wave in job.waves(np.arange(source.n_blocks), "Pass 1"):
        pooled = pool([pooled, *job.runner.on_blocks(source, wave, [count] * len(wave))])
    return pooled


def _count_block(offsets: Array, block: Block) -> Moments:
    return moments_by_label(block, block.usable().astype(LABEL) - 1, 1, offsets)[0]


def _label(
    job: Job, problem: Problem, slots: list[Slot], clusters: Array, history: tuple[float, ...]
) -> State:
    def label(b: int) -> Callable[[Block], tasks.Outcome]:
        return partial(_label_block, plain_orders(job), slots[b], clusters)

    typology = problem.typology(visit_all(job, slots, no_moments(job), label, "Pass 2"))
    return State(typology, slots, (*history, typology.objective), n_passes=2, converged=True)


def _label_block(orders: tasks.Orders, slot: Slot, clusters: Array, block: Block) -> tasks.Outcome:
    # A missing category's code, −1, picks some cluster here, and `adopt` then excludes its row.
    return tasks.adopt(orders, slot, clusters[*block.codes.T], block)
