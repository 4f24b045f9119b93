"""Find a good partition of the sample, in memory.

Reallocating row by row from a random partition nearly always ends with a cluster collapsed onto
the floor. So each start first shares a pilot of rows softly among the clusters, which finds its
basin, and only the most promising go on to the criterion's own rule.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block, Floats
from typoclass.core.moments import Moments, moments_by_label, moments_of
from typoclass.core.settings import Settings
from typoclass.criteria import CRITERIA, Step
from typoclass.criteria.mixture import Layout, Mixture, Options, Statistics
from typoclass.engine import mixtures
from typoclass.engine.blocks import Held
from typoclass.engine.floor import MAX_ROUNDS, give, no_partition, plan_gifts
from typoclass.engine.loop import at_rest, settle
from typoclass.engine.sample import Sample
from typoclass.engine.seeds import POWERS, SEEDS, k_means, split_and_merge, with_enough
from typoclass.engine.softened import Softened
from typoclass.engine.typology import Problem, Typology, layout_of
from typoclass.errors import InputError
from typoclass.execution.threads import on_threads
from typoclass.models import Model

#: The soft steps run on a pilot of this many rows a cluster, within these bounds.
PILOT_ROWS, PILOT_BOUNDS = 800, (3000, 50_000)
#: Or this many for each column, if that is more: chance correlations would drown the true ones.
ROWS_A_COLUMN = 25
#: A pilot this large has many clusters or columns, which are slow to part. It gets one more start,
#: in hurried steps. Those alone would not do: real tables often end better with plain ones.
HURRIED_ROWS = 8000
#: With fewer rows than this for each parameter, whole Gaussians may learn the rows by heart.
ROWS_A_PARAMETER = 3
#: When the pilot is all there is, this many starts are compared by the criterion itself.
FINALISTS = 3
FIRST_STEPS, MAX_STEPS, STEPS_A_CLUSTER = 7, 60, 7
#: Soft steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 1e-3
#: A mixture on the sample is at rest when a step gains less than this: plain maximum likelihood,
#: which others can reproduce, and any other.
AT_REST = {True: 1e-9, False: 1e-6}
MOST_STEPS = 500
#: On fewer rows than this, a mixture's own seeds find all that the relation's would.
RELATION_ROWS = 1000


class Partition(NamedTuple):
    """Clusters, the labels of the rows that they were fitted on, and the step for other rows."""

    typology: Typology
    labels: Array
    guide: Step | None = None


class Candidate(NamedTuple):
    """Soft clusters from one kind of seed, and their score: lower is better."""

    typology: Typology
    score: float
    kind: str = ""
    hurried: bool = False


def start(
    problem: Problem, sample: Block, threads: int | None = None, persist: bool = True
) -> Partition:
    """Return the best of `n_init` starts, at rest on the sample, whose rows are in random order.

    With `persist`, more are tried on a small sample for as long as all have collapsed.
    """
    k, n_init = problem.study.n_clusters, problem.settings.n_init
    if k == 1:
        return Partition(problem.typology([problem.study.pooled]), np.zeros(len(sample), LABEL))
    pilot, threads = _pilot(problem, sample, threads)
    few = len(pilot) == len(sample)
    if few and problem.criterion.needs_density and problem.settings.init not in SEEDS:
        with suppress(InputError):  # not every density has a mixture
            if not (
                found := harden(problem, _by_mixture(problem, sample), sample, 1)
            ).typology.collapsed:
                return found
    kinds = (problem.settings.init,) if problem.settings.init in SEEDS else ("random", "kmeans")
    rng, *streams = np.random.default_rng(problem.settings.seed).spawn(3 * n_init + 1)
    candidates = _candidates(problem, pilot, kinds, streams[:n_init], threads, thin=not few)
    candidates.insert(0, _mended(problem, pilot, candidates[0], rng))

    finished: list[Partition] = []
    last = np.inf
    for typology, score, *_ in candidates:
        if abs(score - last) < SMALL_GAIN:
            continue  # the same basin again
        last = score
        finished.append(harden(problem, typology, sample, threads))
        if sum(not each.typology.collapsed for each in finished) >= (FINALISTS if few else 1):
            break
    for stream in streams[n_init:] if few and persist else ():
        if all(each.typology.collapsed for each in finished):
            another = _arrive(problem, pilot, _seeded(problem, pilot, kinds[0], stream))
            finished.append(harden(problem, another.typology, sample, threads))
    return min(finished, key=lambda each: (each.typology.collapsed, each.typology.objective))


def _by_mixture(problem: Problem, sample: Block) -> Typology:
    """Return the clusters of the best shrunk mixture.

    On few rows, the partition with the very best likelihood often fits little but skew and chance.
    """
    variables, k = problem.study.variables, problem.study.n_clusters
    settings = replace(
        problem.settings, criterion="mixture", tails="auto", prior="auto", trim=False
    )
    layout = layout_of(problem.model, settings, variables)
    options = Options.of(settings, layout)
    search = mixtures.Search(problem, layout, options.scales(layout, sample, k), options, sample)
    labels = _best_mixture(search, problem.model).mixture.densities.judge(sample).labels
    labels = with_enough(labels, k, problem.floor.rows, np.random.default_rng(settings.seed))
    return problem.typology(moments_by_label(sample, labels, k, variables.offsets))


def start_mixture(
    model: Model,
    settings: Settings,
    layout: Layout,
    sample: Sample,
    threads: int | None = None,
    init: Array | Sequence[Moments] | None = None,
    options: Options | None = None,
) -> mixtures.Candidate:
    """Return the best mixture of the sample: the model's, or for a hard criterion a fence.

    `init` is a cluster for each sampled row, or the moments of clusters, to start from alone.
    """
    block, own = sample.block, model if settings.soft else None
    if not settings.soft:  # heavy tails would keep outliers in
        settings = replace(settings, criterion="mixture", tails="normal", prior="auto", trim=True)
    options = options or Options.of(settings, layout)
    scales = options.scales(layout, block, settings.n_clusters)
    pooled = moments_of(mixtures.rough_fill(scales, block), layout.variables.offsets)
    problem = Problem.of(model, settings, layout.variables, pooled, sample.fraction)
    rows = Held(block, threads=threads)
    if init is None:
        best = _best_mixture(
            mixtures.Search(problem, layout, scales, options, *_pilot(problem, block, threads)), own
        )
        mixture = best.mixture
    else:
        if isinstance(init, np.ndarray):
            search = mixtures.Search(problem, layout, scales, options, block)
            init = moments_by_label(
                search.fence[0], init, settings.n_clusters, layout.variables.offsets
            )
            if min(each.rows for each in init) == 0:
                raise InputError("A cluster of `init` has no row in the sample; give it more rows.")
        found = Statistics.of(layout, init)
        mixture = Mixture.of(layout, scales, options, found)
        mixture = mixture.under(own, problem.study) if own else mixture
        if settings.max_passes == 1:
            return mixtures.Candidate(mixture, found, np.inf)
    # The prior's target, and the model's view of all rows, follow the clusters until here.
    mixture = mixtures.climb(mixture, rows, mixtures.MAX_STEPS).mixture
    mixture = mixture.under(own, problem.study) if own else mixture
    tolerance = AT_REST[not options.prior] if sample.fraction == 1 else mixtures.SMALL_GAIN
    return mixtures.climb(mixture, rows, MOST_STEPS, tolerance, adapt=False).judged(problem)


def inside(fence: Mixture, sample: Sample) -> Sample:
    """Return the sampled rows that are no outliers."""
    return sample.take(np.flatnonzero(fence.densities.judge(sample.block).labels >= 0))


def _best_mixture(search: mixtures.Search, model: Model | None) -> mixtures.Candidate:
    """Add the relation's own starts to the seeds, and let the model's density choose."""
    problem, settings = search.problem, search.problem.settings
    rng, *streams = np.random.default_rng(settings.seed).spawn(1 + -(-settings.n_init // 2))
    completed, inside = search.fence
    variables, k, others = problem.study.variables, settings.n_clusters, []
    enough = np.count_nonzero(inside) >= max(
        RELATION_ROWS, 4 * k * problem.model.min_rows(variables)
    )
    relates = len(variables.sets) > 1 and not search.layout.is_conditional
    if k > 1 and relates and enough and settings.init in ("auto", "random"):
        rows = completed.take(np.flatnonzero(inside))
        hard = replace(
            settings, criterion="diday", tails="auto", prior="auto", min_cluster_size=None
        )
        relation = Problem.of(problem.model, hard, variables, moments_of(rows, variables.offsets))
        reached = _candidates(relation, rows, ("random",), streams, search.threads, thin=True)
        others = [reached[0].typology.soft_costs.table(rows).argmin(axis=0)]
    finalists = search.candidates(rng, others)[:FINALISTS]
    finalists = search.under(model, finalists) if model else finalists
    return min(finalists, key=attrgetter("score"))


def _pilot(problem: Problem, sample: Block, threads: int | None) -> tuple[Block, int | None]:
    """Return the rows that the seeds run on, and the threads that they are worth."""
    k, rows = problem.study.n_clusters, max(PILOT_ROWS, ROWS_A_COLUMN * sample.values.shape[1])
    least = 4 * k * problem.model.min_rows(problem.study.variables)
    pilot = sample[: max(int(np.clip(rows * k, *PILOT_BOUNDS)), least)]
    # On few rows the steps are mostly Python, and threads would queue for its lock.
    return pilot, 1 if len(pilot) < PILOT_BOUNDS[0] else threads


def _candidates(
    problem: Problem,
    pilot: Block,
    kinds: Sequence[str],
    streams: Sequence[np.random.Generator],
    threads: int | None,
    thin: bool,
) -> list[Candidate]:
    """Run a start for each stream, best first. With `thin`, a third of each kind goes on."""
    seeded = [
        partial(_seeded, problem, pilot, kind, rng, POWERS[i // len(kinds) % len(POWERS)])
        for i, (kind, rng) in enumerate(zip(cycle(kinds), streams))
    ]
    begun = sorted(on_threads(seeded, threads), key=attrgetter("score"))
    if thin:
        by_kind = [[each for each in begun if each.kind == kind] for kind in kinds]
        begun = [each for own in by_kind for each in own[: -(-len(own) // 3)]]
    if "random" in kinds and len(pilot) >= HURRIED_ROWS:
        begun.insert(0, next(e for e in begun if e.kind == "random")._replace(hurried=True))
    arrived = on_threads([partial(_arrive, problem, pilot, each) for each in begun], threads)
    return sorted(arrived, key=attrgetter("score"))


def _seeded(
    problem: Problem, pilot: Block, kind: str, rng: np.random.Generator, power: float = 0.0
) -> Candidate:
    seed = partial(k_means, power=power) if kind == "kmeans" else SEEDS[kind]
    return _set_out(problem, pilot, seed(pilot, problem.study, rng), kind, rng)


def soften(
    typology: Typology, block: Block, steps: int, threads: int | None = 1, hurried: bool = False
) -> Candidate:
    """Alternate soft assignment and refitting, as EM does. Stop short of starving a cluster."""
    # Near a random partition the first steps are slow, not final.
    begun = Softened(typology, SMALL_GAIN if steps > FIRST_STEPS else 0.0, hurried)
    reached = at_rest(Held(block, threads=threads), begun, steps)
    return Candidate(reached.typology, reached.objective)


def _set_out(
    problem: Problem,
    pilot: Block,
    labels: Array,
    kind: str,
    rng: np.random.Generator,
    hurried: bool = False,
) -> Candidate:
    """Take the first few steps from a seed. Their score compares only within one kind."""
    k = problem.study.n_clusters
    labels = with_enough(labels, k, problem.floor.rows, rng)
    moments = moments_by_label(pilot, labels, k, problem.study.variables.offsets)
    # The relation alone has few parameters, so it emerges from a random partition far sooner than
    # whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
    criterion = CRITERIA["likelihood" if _by_place(problem, kind) else "diday"]
    begun = replace(problem, criterion=criterion).typology(moments)
    return soften(begun, pilot, FIRST_STEPS, hurried=hurried)._replace(kind=kind, hurried=hurried)


def _arrive(problem: Problem, pilot: Block, begun: Candidate) -> Candidate:
    """Take the remaining steps, and give a score that compares across kinds."""
    by_place, k = _by_place(problem, begun.kind), problem.study.n_clusters
    steps = max(MAX_STEPS, STEPS_A_CLUSTER * k * begun.hurried) // (3 if by_place else 1)
    typology, score, *_ = soften(begun.typology, pilot, steps, hurried=begun.hurried)
    if not problem.criterion.needs_density:
        # The soft costs of a relation are no density, and would flatter clusters found by place.
        score = problem.typology(typology.moments).objective
    elif not by_place:
        whole = problem.typology(typology.moments)
        reached, score, *_ = soften(whole, pilot, MAX_STEPS // 3)
        if len(pilot) < HURRIED_ROWS or not _is_by_heart(whole, pilot, score):
            typology = reached
    return begun._replace(typology=typology, score=score)


def _is_by_heart(whole: Typology, pilot: Block, score: float) -> bool:
    """Whether Gaussians have few rows for their parameters, and came to `score` by chance alone."""
    chance = sum(part.fit.n_parameters for part in whole.parts) / len(pilot)
    return bool(ROWS_A_PARAMETER * chance > 1 and soften(whole, pilot, 1).score - score < chance)


def _by_place(problem: Problem, kind: str) -> bool:
    return kind != "random" and "likelihood" in problem.model.criteria


def _mended(problem: Problem, pilot: Block, best: Candidate, rng: np.random.Generator) -> Candidate:
    pair = replace(problem.study, n_clusters=2)

    def costs_of(candidate: Candidate) -> tuple[Floats, Floats]:
        return candidate.typology.soft_costs.table(pilot), candidate.typology.sizes

    def halve(candidate: Candidate, members: Array) -> Array | None:
        enough = len(members) >= 2 * problem.floor.rows
        return SEEDS[candidate.kind](pilot.take(members), pair, rng) if enough else None

    def run(candidate: Candidate, labels: Array) -> Candidate:
        begun = _set_out(problem, pilot, labels, candidate.kind, rng, candidate.hurried)
        return _arrive(problem, pilot, begun)

    return split_and_merge(best, costs_of, halve, run, pilot.row_weights())


def harden(problem: Problem, guide: Typology, sample: Block, threads: int | None) -> Partition:
    """Give each row its likeliest of the guide's soft clusters, honour the floor, and settle."""
    if len(sample) > PILOT_BOUNDS[0]:
        guide = soften(guide, sample, 3, threads).typology
    study, costs = problem.study, guide.soft_costs
    labels = costs.table(sample).argmin(axis=0).astype(LABEL)
    for _ in range(MAX_ROUNDS):
        moments = moments_by_label(sample, labels, study.n_clusters, study.variables.offsets)
        if problem.admits(moments):
            rows = Held(sample, labels, threads)
            stands_in = problem.criterion.needs_density > guide.problem.criterion.needs_density
            step = guide.likeliest() if stands_in else None
            return Partition(settle(rows, problem.typology(moments)), rows.labels, step)
        give(plan_gifts(moments, problem.floor), costs, 0.5, sample, labels)
    raise no_partition()
