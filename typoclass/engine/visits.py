"""Passes that run one task on every block, and keep every outcome."""

from collections.abc import Callable
from functools import partial

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import Moments, moments_by_label
from typoclass.engine import tasks
from typoclass.engine.checks import check_partition, check_rows
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.engine.state import State
from typoclass.engine.typology import changed, pool

Visit = Callable[[int], Callable[[Block], tasks.Outcome]]


def from_partition(job: Job, slots: list[Slot], partition: Array | None) -> State:
    """Count the V matrices of the user's partition, or of all rows as one cluster."""
    orders, bounds = plain_orders(job), job.source.bounds

    def adopt(b: int) -> Callable[[Block], tasks.Outcome]:
        given = None if partition is None else partition[bounds[b] : bounds[b + 1]]
        return partial(tasks.adopt, orders, slots[b], given)

    moments = visit_all(job, slots, no_moments(job), adopt, "Pass 1")
    check_rows(job, pool(moments))
    problem = job.problem(pool(moments))
    check_partition(job, problem, moments)
    typology = problem.typology(moments)
    return State(typology, slots, (typology.objective,), 1, converged=len(moments) == 1)


def visit_all(
    job: Job, slots: list[Slot], moments: list[Moments], visit: Visit, stage: str
) -> list[Moments]:
    """Run a task on every block, and take up all their outcomes."""
    for wave in job.waves(np.arange(len(slots)), stage):
        outcomes = job.runner.on_blocks(job.source, wave, [visit(b) for b in wave])
        for b, outcome in zip(wave, outcomes, strict=True):
            slots[b], moments = outcome.slot, changed(moments, [outcome.change])
    return moments


def plain_orders(job: Job) -> tasks.Orders:
    return tasks.Orders(job.settings.n_clusters, job.source.variables.offsets)


def no_moments(job: Job) -> list[Moments]:
    variables = job.source.variables
    empty = Block.empty(len(variables.numeric), len(variables.categorical))
    return moments_by_label(empty, np.empty(0, LABEL), job.settings.n_clusters, variables.offsets)
