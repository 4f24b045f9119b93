"""Find a good partition of the sample, in memory.

Reallocating row by row from a random partition nearly always ends with a cluster collapsed onto
the floor. So each start first shares a pilot of rows softly among the clusters, which finds its
basin, and only the most promising go on to the criterion's own rule.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import Moments, moments_by_label, moments_of
from typoclass.core.settings import Settings
from typoclass.core.variables import Variables
from typoclass.criteria import Step
from typoclass.engine.blocks import InMemory
from typoclass.engine.hard_starts import HardOptimiser, run_soft_steps
from typoclass.engine.local_optima import (
    PILOT_GAP_FACTOR,
    RIVAL_GAP,
    Starts,
    log_likelihood_gap,
    with_rival,
)
from typoclass.engine.loop import settle
from typoclass.engine.mixture_starts import (
    FEW_SEEDS,
    MAX_STEPS,
    SMALL_GAIN,
    MixtureOptimiser,
    MixtureStart,
    PooledFit,
    overflow,
    run_em,
)
from typoclass.engine.multistart import search
from typoclass.engine.sample import Sample, rare_rows_of
from typoclass.engine.seeds import SEEDS, with_min_size
from typoclass.engine.size_floor import MAX_ROUNDS, apply_transfers, no_partition, plan_transfers
from typoclass.engine.typology import Problem, Typology
from typoclass.errors import InputError
from typoclass.mixture import Mixture
from typoclass.mixture.factory import components_of, one_cluster
from typoclass.models import Model

#: The soft steps run on a pilot of this many rows a cluster, within these bounds.
PILOT_ROWS, PILOT_BOUNDS = 800, (3000, 50_000)
#: Or this many for each column, if that is more: chance correlations would drown the true ones.
ROWS_PER_COLUMN = 25
#: When the pilot is all there is, this many starts are compared by the criterion itself.
FINALISTS = 3
#: A mixture on the sample has converged when a step gains less than this: plain maximum likelihood,
#: which others can reproduce, and any other.
TOLERANCES = {True: 1e-9, False: 1e-6}
MAX_SAMPLE_STEPS = 500
#: Plain maximum likelihood goes on until no parameter moves by this share of the data's spread.
PRECISION = 1e-9
#: On fewer rows than this, a mixture's own seeds find all that the relation's would.
RELATION_ROWS = 1000


class Partition(NamedTuple):
    """Clusters, the labels of the rows that they were fitted on, and the step for other rows."""

    typology: Typology
    labels: Array
    guide: Step | None = None


def start(
    problem: Problem, sample: Sample, threads: int | None = None, persist: bool = True
) -> Partition:
    """Return the best of `n_init` starts, run to convergence on the sample.

    With `persist`, more are tried on a small sample for as long as all have collapsed.
    """
    settings, rows = problem.settings, sample.block
    if problem.study.n_clusters == 1:
        return Partition(problem.typology([problem.study.pooled]), np.zeros(len(rows), LABEL))
    pilot, threads = _pilot(problem.model, settings, problem.study.variables, sample, threads)
    few, n_init = len(pilot) == len(rows), settings.n_init
    if few and problem.criterion.needs_density and settings.init not in SEEDS:
        with suppress(InputError):  # not every density has a mixture
            if not (
                best := harden(problem, _by_mixture(problem, sample), rows, 1)
            ).typology.collapsed:
                return best
    kinds = (settings.init,) if settings.init in SEEDS else ("random", "kmeans")
    rng, *streams = np.random.default_rng(settings.seed).spawn(3 * n_init + 1)
    optimiser, finished = HardOptimiser(problem, pilot, rng, threads), list[Partition]()
    for each in search(optimiser, optimiser.seeds(kinds, streams[:n_init]), threads, prune=not few)[
        0
    ]:
        finished.append(harden(problem, each.typology, rows, threads))
        if sum(not done.typology.collapsed for done in finished) >= (FINALISTS if few else 1):
            break
    for stream in streams[n_init:] if few and persist else ():
        if all(done.typology.collapsed for done in finished):
            another = optimiser.finish(optimiser.begin(optimiser.seeds(kinds, [stream])[0]))
            finished.append(harden(problem, another.typology, rows, threads))
    return min(finished, key=lambda done: (done.typology.collapsed, done.typology.objective))


def _by_mixture(problem: Problem, sample: Sample) -> Typology:
    """Return the clusters of the best shrunk mixture.

    On few rows, the partition with the very best likelihood often fits little but skew and chance.
    """
    variables, k, rows = problem.study.variables, problem.study.n_clusters, sample.block
    (components,) = components_of(
        problem.model, problem.settings.under("mixture"), variables, with_items=False
    )
    pooled_fit = PooledFit.of(one_cluster(components, rows, k, False, sample.weight_unit), rows)
    labels = (
        _best_mixtures(problem, pooled_fit, 1, under_model=True)[0][0].mixture.assign(rows).labels
    )
    labels = with_min_size(
        labels, k, problem.floor.rows, np.random.default_rng(problem.settings.seed)
    )
    return problem.typology(moments_by_label(rows, labels, k, variables.offsets))


def start_mixture(
    model: Model,
    settings: Settings,
    variables: Variables,
    sample: Sample,
    threads: int | None = None,
    init: Array | Mixture | None = None,
    like: Settings | None = None,
) -> MixtureStart:
    """Return the best mixture of the sample: the model's, or for a hard criterion a fence.

    `init` is a cluster for each sampled row, or an earlier mixture, to start from alone. With
    `like`, the tails, the prior and the noise are those that other settings give.
    """
    is_fence = not settings.soft
    if is_fence:  # heavy tails would keep outliers in
        settings = settings.under("mixture", tails="normal", trim=True)
    like, k, reached = like or settings, settings.n_clusters, []
    pilot, few_threads = _pilot(model, settings, variables, sample, threads)
    kinds = components_of(model, like, variables, sample.block, with_items=not is_fence)
    for components in kinds:
        one = one_cluster(components, sample.block, k, like.trims, sample.weight_unit)
        pooled_fit = PooledFit.of(one, pilot if init is None else sample.block)
        pooled = _pooled(pooled_fit, sample.block)
        problem = Problem.of(
            model, settings, variables, pooled, sample.fraction, sample.weight_unit
        )
        rest = partial(_on_sample, problem, sample, threads, init is not None, is_fence)
        if init is not None:
            mixture = _from_init(pooled_fit, init, k)
            reached.append(rest(mixture if is_fence else mixture.under(model, problem.study)))
            continue
        (best, *others), starts = _best_mixtures(problem, pooled_fit, few_threads, not is_fence)
        promising = [
            each
            for each in others
            if log_likelihood_gap(best, each) < PILOT_GAP_FACTOR * RIVAL_GAP and not is_fence
        ]
        ranked = sorted(
            (rest(each.mixture) for each in (best, *promising)), key=attrgetter("score")
        )
        starts = with_rival(starts, ranked, sample.block)
        reached.append(ranked[0]._replace(starts=starts if k > 1 else None))
    return min(reached, key=lambda each: (each.degenerate, _bic(each)))


def _from_init(pooled_fit: PooledFit, init: Array | Mixture, k: int) -> Mixture:
    if isinstance(init, Mixture):
        labels, memberships = init.assign(pooled_fit.rows)
        masses = np.where(labels >= 0, memberships.T, 0.0) * pooled_fit.rows.row_weights()
        return pooled_fit.one.started(pooled_fit.rows, np.ascontiguousarray(masses))
    if np.bincount(init, minlength=k).min() == 0:
        raise InputError("A cluster of `init` has no row in the sample; give it more rows.")
    return pooled_fit.started(init, k)


def _on_sample(
    problem: Problem,
    sample: Sample,
    threads: int | None,
    given: bool,
    is_fence: bool,
    mixture: Mixture,
) -> MixtureStart:
    """Run EM on the whole sample. With `max_passes=1`, a `given` mixture is only evaluated."""
    rows, is_plain = InMemory(sample.block, threads=threads), mixture.components.is_plain
    if given and problem.settings.max_passes == 1:
        return run_em(mixture, rows, 1)
    # The prior's target, and the model's view of all rows, follow the clusters until here.
    mixture = run_em(mixture, rows, MAX_STEPS).mixture
    mixture = mixture if is_fence else mixture.under(problem.model, problem.study)
    tolerance = TOLERANCES[is_plain] if sample.fraction == 1 else SMALL_GAIN
    precision = PRECISION if is_plain and sample.fraction == 1 else np.inf
    return run_em(
        mixture, rows, MAX_SAMPLE_STEPS, tolerance, False, precision=precision
    ).with_degeneracy(problem)


def _bic(start: MixtureStart) -> float:
    statistics, unit = start.statistics, start.mixture.weight_unit
    n_rows = max(statistics.weight / unit, statistics.n_rows)
    return float(statistics.deviance / unit + start.mixture.n_parameters * np.log(n_rows))


def _pooled(pooled_fit: PooledFit, sample: Block) -> Moments:
    """Return moments with the pilot's shape, and the sample's size."""
    offsets = pooled_fit.one.components.layout.variables.offsets
    pooled = moments_of(pooled_fit.completed, offsets)
    return replace(pooled.times(sample.row_weights().sum() / pooled.weight), rows=len(sample))


def inside(fence: Mixture, sample: Sample) -> Sample:
    """Return the sampled rows that are no outliers."""
    return sample.take(np.flatnonzero(fence.assign(sample.block).labels >= 0))


def _best_mixtures(
    problem: Problem, pooled_fit: PooledFit, threads: int | None, under_model: bool
) -> tuple[list[MixtureStart], Starts]:
    """Search, with the relation's own starts among the seeds; let the model's density rank."""
    settings, variables, k = problem.settings, problem.study.variables, problem.study.n_clusters
    rng, *streams = np.random.default_rng(settings.seed).spawn(1 + -(-settings.n_init // 2))
    least = max(RELATION_ROWS, 4 * k * problem.model.min_rows(variables))
    relates = len(variables.sets) > 1 and not problem.model.regresses
    relates = relates and not pooled_fit.one.components.layout.is_conditional
    relates = relates and "diday" in problem.model.criteria and settings.init in ("auto", "random")
    others = []
    if k > 1 and relates and np.count_nonzero(pooled_fit.inside) >= least:
        rows = pooled_fit.completed.take(np.flatnonzero(pooled_fit.inside))
        hard = settings.under("diday", min_cluster_size=None)
        relation = Problem.of(problem.model, hard, variables, moments_of(rows, variables.offsets))
        by_relation = HardOptimiser(relation, rows, rng, threads)
        seeds = by_relation.seeds(("random",), streams)
        best = search(by_relation, seeds, threads, split_merge=False)[0][0]
        others = [best.typology.soft_costs.table(rows).argmin(axis=0)]
    optimiser = MixtureOptimiser(problem, pooled_fit, rng, threads)
    prune = not pooled_fit.one.components.has_cheap_steps
    seeds = list(optimiser.seeds(others))
    consensus = optimiser.consensus(seeds)
    optima, n_best = consensus or search(optimiser, seeds, threads, prune)
    if not np.isfinite(optima[0].score):
        raise overflow()
    finalists = optimiser.under_model(optima[:FINALISTS]) if under_model else optima[:FINALISTS]
    starts = Starts(min(len(seeds), FEW_SEEDS) if consensus else len(seeds), n_best)
    return sorted(finalists, key=attrgetter("score")), starts


def _pilot(
    model: Model, settings: Settings, variables: Variables, sample: Sample, threads: int | None
) -> tuple[Block, int | None]:
    """Return the rows that the seeds run on, and the threads that they are worth."""
    k, rows = settings.n_clusters, max(PILOT_ROWS, ROWS_PER_COLUMN * len(variables.numeric))
    size = max(int(np.clip(rows * k, *PILOT_BOUNDS)), 4 * k * model.min_rows(variables))
    rare_rows = rare_rows_of(k, variables.n_features) if settings.soft else 0
    pilot = sample.head(size, rare_rows).block
    # On few rows the steps are mostly Python, and threads would queue for its lock.
    return pilot, 1 if len(pilot) < PILOT_BOUNDS[0] else threads


def harden(problem: Problem, guide: Typology, sample: Block, threads: int | None) -> Partition:
    """Give each row its likeliest of the guide's soft clusters, honour the floor, and settle."""
    if len(sample) > PILOT_BOUNDS[0]:
        guide = run_soft_steps(guide, sample, 3, threads).typology
    study, costs = problem.study, guide.soft_costs
    labels = costs.table(sample).argmin(axis=0).astype(LABEL)
    for _ in range(MAX_ROUNDS):
        moments = moments_by_label(sample, labels, study.n_clusters, study.variables.offsets)
        if problem.admits(moments):
            rows = InMemory(sample, labels, threads)
            stands_in = problem.criterion.needs_density > guide.problem.criterion.needs_density
            step = guide.likeliest() if stands_in else None
            return Partition(settle(rows, problem.typology(moments)), rows.labels, step)
        apply_transfers(plan_transfers(moments, problem.floor), costs, 0.5, sample, labels)
    raise no_partition()
