"""Step 1 of §2.3.3: give every row a cluster, and count the V matrices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array
from typoclass.core.moments import Moments
from typoclass.engine import tasks
from typoclass.engine.boundary import Boundary
from typoclass.engine.cells import by_cells
from typoclass.engine.checks import check_rows
from typoclass.engine.filling import MAX_ROUNDS, no_partition, plan_gifts
from typoclass.engine.job import Job
from typoclass.engine.labels import Slot
from typoclass.engine.sample import Sample, draw_sample, pooled_moments, sample_size, spread
from typoclass.engine.starts import start
from typoclass.engine.state import State
from typoclass.engine.tap import Tap
from typoclass.engine.typology import Typology, changed, pool
from typoclass.engine.visits import from_partition, no_moments, plain_orders, visit_all
from typoclass.execution.runner import Event
from typoclass.models.cells import CellModel

#: How far a cluster's share of the rows seen may be from its share of the sample, for those rows
#: to stand for the whole. In a sorted store they do not, and must not steer the rest.
ALIKE = 0.03

#: A label for each row, the clusters' moments in an earlier fit, or nothing.
Init = Array | tuple[Moments, ...] | None


def first_pass(job: Job, slots: list[Slot], init: Init) -> State:
    """Start from the user's partition or earlier fit, or else from the best start on a sample."""
    tap = Tap(job.runner.workers, job.runner.client, job.settings.seed)
    state = _begin(replace(job, runner=tap), slots, init)
    return replace(state, kept=tap.kept(job.source))


def _begin(job: Job, slots: list[Slot], init: Init) -> State:
    partition, earlier = (None, init) if isinstance(init, tuple) else (init, None)
    if isinstance(job.model, CellModel) and job.settings.n_clusters > 1:
        return by_cells(job, job.model, slots, partition, earlier)
    if partition is not None or job.settings.n_clusters == 1:
        return from_partition(job, slots, partition)
    if earlier:
        return _from_guide(job, slots, job.problem(pool(earlier)).typology(earlier), n_passes=1)
    sample = draw_sample(job, sample_size(job))
    pooled = pooled_moments(sample.block, job.source.variables)
    check_rows(job, pooled, sample.fraction)
    job.report(Event("Trying starts", 0, 1))
    problem = job.problem(pooled, sample.fraction)
    typology, labels, _ = start(problem, sample.block, job.settings, job.runner.workers)
    if sample.is_everything:
        _write_sample(job, slots, sample, labels)
        return State(typology, slots, (typology.objective,), n_passes=1)
    return _from_guide(job, slots, typology, n_passes=1 + sample.read_all)


def _write_sample(job: Job, slots: list[Slot], sample: Sample, labels: Array) -> None:
    order = np.argsort(sample.positions)
    positions, labels, bounds = sample.positions[order], labels[order], job.source.bounds
    cuts = np.searchsorted(positions, bounds)

    def write(b: int) -> Callable[[], Slot]:
        stored = np.full(bounds[b + 1] - bounds[b], EXCLUDED, LABEL)
        stored[positions[cuts[b] : cuts[b + 1]] - bounds[b]] = labels[cuts[b] : cuts[b + 1]]
        return partial(slots[b].write, stored)

    for wave in job.waves(np.arange(len(slots)), "Pass 1"):
        for b, slot in zip(wave, job.runner.run([write(b) for b in wave]), strict=True):
            slots[b] = slot


def _from_guide(job: Job, slots: list[Slot], guide: Typology, n_passes: int) -> State:
    """Assign every row by the guide's rule, and sharpen that rule as the rows come in."""
    source, boundary, moments = job.source, Boundary(job), no_moments(job)
    shares, learnt_from = guide.sizes / guide.sizes.sum(), guide.problem.study.pooled.rows
    sizes, read = np.diff(source.bounds), 0
    for wave in job.growing_waves(spread(source.n_blocks), f"Pass {n_passes}"):
        read += int(sizes[wave].sum())
        orders = plain_orders(job)._replace(rule=guide.rule, keep=boundary.capacity / read)
        jobs = [partial(tasks.assign, orders, slots[b]) for b in wave]
        for b, outcome in zip(wave, job.runner.on_blocks(source, wave, jobs), strict=True):
            slots[b], moments = outcome.slot, changed(moments, [outcome.change])
            boundary.add(b, outcome.near)
        boundary.trim()
        seen = pool(moments)
        if boundary.capacity and 2 * learnt_from < seen.rows and read < source.n_rows:
            problem = job.problem(seen, read / source.n_rows)
            gaps = np.array([m.weight for m in moments]) / seen.weight - shares
            if problem.admits(moments) and np.abs(gaps).max() < ALIKE:
                guide = boundary.settle(problem.typology(moments), patience=0.1)
                moments, learnt_from = list(guide.moments), seen.rows
                shares = guide.sizes / guide.sizes.sum()

    check_rows(job, pool(moments))
    problem = job.problem(pool(moments))
    if problem.admits(moments):
        typology = boundary.settle(problem.typology(moments))
        boundary.write(slots)
        return State(typology, slots, (typology.objective,), n_passes)
    boundary.write(slots)
    return _fill(job, slots, moments, guide, n_passes)


def _fill(
    job: Job, slots: list[Slot], moments: list[Moments], guide: Typology, n_passes: int
) -> State:
    """Spend passes on the clusters that the sample had above the floor and the whole has not."""
    problem, orders = job.problem(pool(moments)), plain_orders(job)
    luck = np.random.default_rng(job.settings.seed).random((MAX_ROUNDS, len(slots)))
    for attempt in range(MAX_ROUNDS):
        slots, n_passes = [slot.sealed() for slot in slots], n_passes + 1
        give = partial(tasks.fill, orders, plan_gifts(moments, problem.floor), guide.rule.costs)
        # Rounding up ends this in one pass, unless blocks are so small that it overdraws a donor.
        rounding = luck[attempt] if attempt else np.full(len(slots), 1 - 1e-9)
        jobs = [partial(give, rounding[b], slot) for b, slot in enumerate(slots)]
        moments = visit_all(job, slots, moments, jobs.__getitem__, f"Pass {n_passes}")
        if problem.admits(moments):
            typology = problem.typology(moments)
            return State(typology, slots, (typology.objective,), n_passes)
    raise no_partition()
