"""A fit that works on cells (§3.4): a pass to count, a search in memory, and a pass to label."""

from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments, moments_by_label, moments_of, pool
from typoclass.engine.blocks import Streamed
from typoclass.engine.checks import check_rows
from typoclass.engine.first_pass import adopt, from_partition, relabel_all
from typoclass.engine.loop import State
from typoclass.engine.typology import ROUNDING, Problem, Typology
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.models.cell_model import CellModel, SplitRequest, counts_of


def by_cells(
    blocks: Streamed, model: CellModel, init: Array | tuple[Moments, ...] | None
) -> State[Typology]:
    """Run the whole fit. No block depends on another, so the schedule makes no difference."""
    job, variables = blocks.job, blocks.job.source.variables
    if isinstance(init, np.ndarray):
        return _improved(blocks, model, from_partition(blocks, init))
    count = partial(_count, variables.offsets)
    pooled = pool(
        m for _, m in job.runner.map_blocks(lambda _: count, job.waves("Pass 1"), job.source)
    )
    check_rows(job, pooled)
    problem, counts = job.problem(pooled), counts_of(pooled, variables)
    job.report(Event("Splitting the table", 0, 1))
    request, clusters = _request(problem, problem.floor.weight), None
    if init:
        tables = [counts_of(moments, variables) for moments in init]
        clusters = model.split(counts, request, np.argmax(tables, axis=0))
    if clusters is None:
        clusters = model.split(counts, request)
    if clusters is None:
        raise InputError(
            f"Found no way to share the table's {np.count_nonzero(counts):,} filled cells among "
            f"{job.settings.n_clusters} clusters of at least {problem.floor.weight:,.4g} each; "
            "lower `min_cluster_size` or the number of clusters."
        )
    return _labelled(blocks, problem, clusters, history=())


def _improved(blocks: Streamed, model: CellModel, given: State[Typology]) -> State[Typology]:
    """Give each cell to the cluster that has most of it, and go on from there.

    A partition that cuts through cells can beat all that this finds. It is then kept.
    """
    typology, problem = given.typology, given.typology.problem
    if problem.settings.max_passes == 1:
        return given
    tables = np.array([counts_of(each, problem.study.variables) for each in typology.moments])
    counts, least = tables.sum(axis=0), min(problem.floor.weight, typology.sizes.min())
    clusters = model.split(counts, _request(problem, least), tables.argmax(axis=0))
    bar = typology.objective - ROUNDING * (1 + abs(typology.objective))
    if clusters is None or _objective(problem, counts, clusters) >= bar:
        return replace(given, converged=True)
    return _labelled(blocks, problem, clusters, given.history)


def _request(problem: Problem, least: float) -> SplitRequest:
    settings, study = problem.settings, problem.study
    return SplitRequest(
        study.n_clusters, study.n_components, least, settings.init, settings.n_init, settings.seed
    )


def _objective(problem: Problem, counts: Floats, clusters: Array) -> float:
    filled, study = counts > 0, problem.study
    cells = Block.of(np.empty((filled.sum(), 0)), np.argwhere(filled), counts[filled])
    moments = moments_by_label(cells, clusters[filled], study.n_clusters, study.variables.offsets)
    return problem.typology(moments).objective


def _count(offsets: Array, block: Block) -> Moments:
    return moments_of(block.take(np.flatnonzero(block.usable())), offsets)


def _labelled(
    blocks: Streamed, problem: Problem, clusters: Array, history: tuple[float, ...]
) -> State[Typology]:
    typology = problem.typology(
        relabel_all(blocks, lambda _: partial(_by_cell, clusters), "Pass 2")
    )
    return State(typology, (*history, typology.objective), n_passes=2, converged=True)


def _by_cell(clusters: Array, block: Block, labels: Array) -> None:
    # A missing category's code, −1, picks some cluster here, and `adopt` leaves its row out.
    adopt(clusters[*block.codes.T], block, labels)
