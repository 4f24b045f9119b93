"""Step 1 of §2.3.3: give every row a cluster, and count the V matrices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.core.moments import Moments, moments_of, pool
from typoclass.criteria import Step, Transfers, changed
from typoclass.engine.blocks import InMemory, Streamed
from typoclass.engine.checks import check_partition, check_rows
from typoclass.engine.loop import State, settle_boundary
from typoclass.engine.mixture_starts import MAX_STEPS, run_em
from typoclass.engine.sample import Sample, rare_rows, sample_size, spread_order
from typoclass.engine.size_floor import MAX_ROUNDS, apply_transfers, no_partition, plan_transfers
from typoclass.engine.starts import inside, start, start_mixture
from typoclass.engine.typology import Typology
from typoclass.errors import InputError
from typoclass.execution.runner import Event
from typoclass.mixture import EM, Mixture

#: How far a cluster's share of the rows seen may be from its share of the sample, for those rows
#: to stand for the whole. In a sorted store they do not, and must not steer the rest.
ALIKE = 0.03
#: A mixture is at rest once the deviance can fall by no more than this part of what chance gives,
#: which is 1 a parameter. The estimates are then within a seventh of their standard errors.
CHANCE = 0.02
#: Plain maximum likelihood of few rows goes on until it can fall by less than this a row.
PLAIN = 2e-7
#: And that of latent classes, whose papers compare log-likelihoods, by less than this in all.
PLAIN_IN_ALL = 1e-4
#: And one generalised linear model, whose steps double its right digits, by less than this a row.
EXACT = 1e-13
#: From this many rows, a mixture's passes may compute in float32.
MANY_ROWS = 1_000_000
#: If so many passes are allowed, the first may leave out what only the result reports.
SKIMMING_PASSES = 10
UNLABELLED = "`init` leaves some usable rows without a cluster; label every one of them."


def relabel_all(
    blocks: Streamed,
    relabel_of: Callable[[int], Callable[[Block, Array], None]],
    stage: str,
    moments: list[Moments] | None = None,
) -> list[Moments]:
    """Label every block as its function says, and return the clusters' moments.

    Rows that have clusters already come with the `moments` of those.
    """
    job, fresh = blocks.job, moments is None
    moments, offsets = moments or job.no_moments(), job.source.variables.offsets
    blocks.begin_pass()
    for wave in job.waves(stage):
        steps = {b: Transfers(relabel_of(b), len(moments), offsets) for b in wave}
        for proposal in blocks.reallocate(wave, steps, fresh):
            blocks.accept(proposal)
            moments = changed(moments, [proposal.change])
    return moments


def adopt(given: Array | int, block: Block, labels: Array) -> None:
    """Give the usable rows these labels."""
    usable = labels != EXCLUDED
    np.copyto(labels, given, casting="unsafe", where=usable)
    if (usable & (labels == EXCLUDED)).any():
        raise InputError(UNLABELLED)


def from_partition(blocks: Streamed, partition: Array | None, n_passes: int = 1) -> State[Typology]:
    """Count the V matrices of the user's partition, or of all rows as one cluster."""
    job, bounds = blocks.job, blocks.bounds

    def relabel_of(b: int) -> Callable[[Block, Array], None]:
        return partial(adopt, 0 if partition is None else partition[bounds[b] : bounds[b + 1]])

    moments = relabel_all(blocks, relabel_of, f"Pass {n_passes}")
    check_rows(job, pool(moments))
    problem = job.problem(pool(moments))
    check_partition(job, problem, moments)
    typology = problem.typology(moments)
    return State(typology, (typology.objective,), n_passes, converged=len(moments) == 1)


def from_sample(blocks: Streamed, sample: Sample, reads: int) -> State[Typology]:
    """Go on from the best start on the sample, which may have taken a read of all the rows."""
    job = blocks.job
    if blocks.fence:
        sample = inside(blocks.fence, sample)
    pooled = moments_of(sample.block, job.source.variables.offsets)
    check_rows(job, pooled, sample.fraction)
    problem = job.problem(pooled, sample.fraction)
    typology, labels, step = start(problem, sample, blocks.threads)
    if sample.fraction < 1 or blocks.fence:
        return from_guide(blocks, typology, 1 + reads, step)
    job.report(Event("Pass 1", 0, 1))
    order = np.argsort(sample.positions)
    blocks.write(sample.positions[order], labels[order])
    return State(typology, (typology.objective,), n_passes=1)


def from_mixture(
    blocks: Streamed, sample: Sample, init: Array | Mixture | None, reads: int
) -> State[EM]:
    """Find the mixture that the first soft pass tries, from the sample."""
    job = blocks.job
    settings, threads = job.settings, job.runner.workers
    drawn, sample = sample, sample.head(sample_size(job), rare_rows(job))
    if isinstance(init, np.ndarray) and (init := init[sample.positions]).min() < 0:
        raise InputError(UNLABELLED)
    variables = job.source.variables
    best = start_mixture(job.model, settings, variables, sample, threads, init)
    mixture, blocks.starts = best.mixture, best.starts
    tolerance = CHANCE * mixture.n_parameters * sample.fraction / len(sample.block)
    if mixture.components.estimates:  # its standard errors take the estimates for exact
        tolerance /= 20
    if mixture.components.is_plain and sample.fraction == 1:
        tolerance = min(tolerance, PLAIN)
    elif mixture.components.is_plain and mixture.components.has_cheap_steps:
        tolerance = min(tolerance, PLAIN_IN_ALL * sample.fraction / len(sample.block))
    if mixture.k == 1 and mixture.components.has_textbook_errors and job.model.form.needs_mixture:
        tolerance = EXACT
    mixture = mixture.allowing_single(job.source.n_rows >= MANY_ROWS)
    if len(drawn.block) > 2 * len(sample.block) and init is None:
        gain = CHANCE * mixture.n_parameters / len(drawn.block)
        mixture = run_em(
            mixture, InMemory(drawn.block, threads=threads), MAX_STEPS, gain, False
        ).mixture
    # A fit of a small part is hardly ever that of all rows, so their first pass is not the last.
    skims = mixture.k > 1 and drawn.fraction < 0.5 and not settings.tol and init is None
    skims = skims and settings.max_passes >= SKIMMING_PASSES
    return State(EM(mixture, max(tolerance, settings.tol), full=True, skims=skims), n_passes=reads)


def from_guide(
    blocks: Streamed, guide: Typology, n_passes: int, step: Step | None = None
) -> State[Typology]:
    """Assign every row by the guide's rule, or by `step`, and sharpen it as the rows come in."""
    job, n_rows = blocks.job, blocks.job.source.n_rows
    moments, learnt_from, read = job.no_moments(), guide.problem.study.pooled.rows, 0
    for wave in job.waves(f"Pass {n_passes}", spread_order(len(blocks.slots)), growing=True):
        read += int(np.diff(blocks.bounds)[list(wave)].sum())
        proposals = blocks.reallocate(wave, step or guide.step(), fresh=True, among=read)
        for proposal in proposals:
            blocks.accept(proposal)
        moments = changed(moments, [each.change for each in proposals])
        blocks.trim_boundary()
        seen = pool(moments)
        if blocks.capacity and 2 * learnt_from < seen.rows and read < n_rows:
            problem = job.problem(seen, read / n_rows)
            gaps = [m.weight / seen.weight for m in moments] - guide.sizes / guide.sizes.sum()
            if problem.admits(moments) and np.abs(gaps).max() < ALIKE:
                guide = settle_boundary(blocks, problem.typology(moments), patience=0.1)
                moments, learnt_from, step = list(guide.moments), seen.rows, None

    check_rows(job, pool(moments))
    problem = job.problem(pool(moments))
    if problem.admits(moments):
        typology = settle_boundary(blocks, problem.typology(moments))
        blocks.write_boundary()
        return State(typology, (typology.objective,), n_passes)
    blocks.write_boundary()
    return _filled(blocks, moments, guide, n_passes)


def _filled(
    blocks: Streamed, moments: list[Moments], guide: Typology, n_passes: int
) -> State[Typology]:
    """Spend passes on the clusters that the sample had above the floor and the whole has not."""
    problem = blocks.job.problem(pool(moments))
    roundings = np.random.default_rng(problem.settings.seed).random((MAX_ROUNDS, len(blocks.slots)))
    # Rounding up ends this in one pass, unless blocks are so small that it overdraws a donor.
    roundings[0] = 1 - 1e-9
    for n, rounding in enumerate(roundings, n_passes + 1):
        plan = partial(apply_transfers, plan_transfers(moments, problem.floor), guide.rule.costs)
        relabel = [partial(plan, each) for each in rounding]
        moments = relabel_all(blocks, relabel.__getitem__, f"Pass {n}", moments)
        if problem.admits(moments):
            typology = problem.typology(moments)
            return State(typology, (typology.objective,), n)
    raise no_partition()
