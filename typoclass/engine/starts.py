"""Find a good partition of the sample, in memory.

Reallocating row by row from a random partition nearly always ends with a cluster collapsed onto
the floor. So each start first shares a pilot of rows softly among the clusters, which finds its
basin, and only the most promising go on to the criterion's own rule.
"""

from collections import deque
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import moments_by_label
from typoclass.criteria import CRITERIA
from typoclass.engine.blocks import Held
from typoclass.engine.floor import MAX_ROUNDS, give, no_partition, plan_gifts
from typoclass.engine.loop import State, dynamic_clusters, settle
from typoclass.engine.seeds import SEEDS
from typoclass.engine.typology import Problem, Softened, Typology
from typoclass.execution.threads import on_threads

#: The soft steps run on a pilot of this many rows a cluster, within these bounds.
PILOT_ROWS, PILOT_BOUNDS = 800, (3000, 20_000)
#: Or this many for each column, if that is more: chance correlations would drown the true ones.
ROWS_A_COLUMN = 25
#: When the pilot is all there is, this many starts are compared by the criterion itself.
FINALISTS = 3
FIRST_STEPS, MAX_STEPS = 7, 60
#: Soft steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 1e-3
#: A cluster is redundant if it is worth less than this share of the mean worth.
REDUNDANT = 0.5
SPLITS_TRIED = 3


class Partition(NamedTuple):
    """Clusters, and the labels of the rows that they were fitted on."""

    typology: Typology
    labels: Array


class Candidate(NamedTuple):
    """Soft clusters from one kind of seed, and their score: lower is better."""

    typology: Typology
    score: float
    kind: str = ""


def start(
    problem: Problem, sample: Block, threads: int | None = None, persist: bool = True
) -> Partition:
    """Return the best of `n_init` starts, at rest on the sample, whose rows are in random order.

    With `persist`, more are tried on a small sample for as long as all have collapsed.
    """
    settings, k, n_init = problem.settings, problem.study.n_clusters, problem.settings.n_init
    if k == 1:
        return Partition(problem.typology([problem.study.pooled]), np.zeros(len(sample), LABEL))
    rows = max(PILOT_ROWS, ROWS_A_COLUMN * sample.values.shape[1])
    pilot = sample[: max(int(np.clip(rows * k, *PILOT_BOUNDS)), 4 * k * problem.floor.rows)]
    few = len(pilot) == len(sample)
    if len(pilot) < PILOT_BOUNDS[0]:
        threads = 1  # the steps are then mostly Python, and threads would queue for its lock
    kinds = (settings.init,) if settings.init in SEEDS else ("random", "kmeans")
    rng, *streams = np.random.default_rng(settings.seed).spawn(3 * n_init + 1)

    def set_out(kind: str, rng: np.random.Generator) -> Candidate:
        return _set_out(problem, pilot, SEEDS[kind](pilot, problem.study, rng), kind, rng)

    seeds = [partial(set_out, kinds[i % len(kinds)], streams[i]) for i in range(n_init)]
    candidates = on_threads(seeds, threads)
    if not few:  # of each kind, only the best third goes on
        ranked = sorted(candidates, key=attrgetter("score"))
        by_kind = [[each for each in ranked if each.kind == kind] for kind in kinds]
        candidates = [each for own in by_kind for each in own[: -(-len(own) // 3)]]
    candidates = on_threads(
        [partial(_arrive, problem, pilot, each) for each in candidates], threads
    )
    candidates.sort(key=attrgetter("score"))
    candidates.insert(0, split_and_merge(problem, pilot, candidates[0], rng))

    finished: list[Partition] = []
    last = np.inf
    for typology, score, _ in candidates:
        if abs(score - last) < SMALL_GAIN:
            continue  # the same basin again
        last = score
        finished.append(_harden(problem, typology, sample, threads))
        if sum(not each.typology.collapsed for each in finished) >= (FINALISTS if few else 1):
            break
    for stream in streams[n_init:] if few and persist else ():
        if all(each.typology.collapsed for each in finished):
            another = _arrive(problem, pilot, set_out(kinds[0], stream))
            finished.append(_harden(problem, another.typology, sample, threads))
    return min(finished, key=lambda each: (each.typology.collapsed, each.typology.objective))


def soften(typology: Typology, block: Block, steps: int, threads: int | None = 1) -> Candidate:
    """Alternate soft assignment and refitting, as EM does. Stop short of starving a cluster."""
    # Near a random partition the first steps are slow, not final.
    begun = State(Softened(typology, SMALL_GAIN if steps > FIRST_STEPS else 0.0))
    rows = Held(block, np.zeros(len(block), LABEL), threads)
    (state,) = deque(islice(dynamic_clusters(rows, begun), steps), maxlen=1)
    return Candidate(state.typology.typology, state.history[-1])


def _set_out(
    problem: Problem, pilot: Block, labels: Array, kind: str, rng: np.random.Generator
) -> Candidate:
    """Take the first few steps from a seed. Their score compares only within one kind."""
    k, least = problem.study.n_clusters, problem.floor.rows
    if np.bincount(labels, minlength=k).min() < least:  # too few rows for a first fit
        labels[rng.permutation(len(labels))[: k * least]] = np.arange(k * least) % k
    moments = moments_by_label(pilot, labels, k, problem.study.variables.offsets)
    # The relation alone has few parameters, so it emerges from a random partition far sooner than
    # whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
    criterion = CRITERIA["likelihood" if _by_place(problem, kind) else "diday"]
    begun = replace(problem, criterion=criterion).typology(moments)
    return soften(begun, pilot, FIRST_STEPS)._replace(kind=kind)


def _arrive(problem: Problem, pilot: Block, begun: Candidate) -> Candidate:
    """Take the remaining steps, and give a score that compares across kinds."""
    by_place = _by_place(problem, begun.kind)
    typology, score, _ = soften(begun.typology, pilot, MAX_STEPS // (3 if by_place else 1))
    if not problem.criterion.needs_density:
        # The soft costs of a relation are no density, and would flatter clusters found by place.
        score = problem.typology(typology.moments).objective
    elif not by_place:
        typology, score, _ = soften(problem.typology(typology.moments), pilot, MAX_STEPS // 3)
    return Candidate(typology, score, begun.kind)


def _by_place(problem: Problem, kind: str) -> bool:
    return kind != "random" and "likelihood" in problem.model.criteria


def split_and_merge(
    problem: Problem, pilot: Block, best: Candidate, rng: np.random.Generator
) -> Candidate:
    """Dissolve a redundant cluster and split another in two, for as long as that helps.

    This mends the usual fault of a start: one true cluster cut in two, and two others joined.
    """
    k, pair = problem.study.n_clusters, replace(problem.study, n_clusters=2)
    for _ in range(k if k > 2 else 0):
        costs = best.typology.soft_costs.table(pilot)
        worth = _worth(costs, best.typology.sizes, pilot.row_weights())
        spare = int(worth.argmin())
        if worth[spare] > REDUNDANT * worth.mean():
            break
        costs[spare] = np.inf
        merged = costs.argmin(axis=0).astype(LABEL)
        sizes = np.bincount(merged, minlength=k)
        for target in np.argsort(-sizes, kind="stable")[:SPLITS_TRIED]:
            members, labels = np.flatnonzero(merged == target), merged.copy()
            if len(members) < 2 * problem.floor.rows:
                return best
            labels[members[SEEDS[best.kind](pilot.take(members), pair, rng) == 1]] = spare
            candidate = _arrive(problem, pilot, _set_out(problem, pilot, labels, best.kind, rng))
            if candidate.score < best.score - 10 * SMALL_GAIN:
                best = candidate
                break
        else:
            break
    return best


def _worth(costs: Array, sizes: Array, weights: Array) -> Array:
    """Return how much the deviance would rise without each cluster."""
    shares = np.exp((costs.min(axis=0) - costs) / 2)
    others = np.maximum(1 - shares / shares.sum(axis=0), 1e-12)
    return np.asarray(
        2 * np.log(1 - sizes / sizes.sum()) - 2 * np.log(others) @ weights / weights.sum()
    )


def _harden(problem: Problem, guide: Typology, sample: Block, threads: int | None) -> Partition:
    """Give each row its likeliest of the guide's soft clusters, honour the floor, and settle."""
    if len(sample) > PILOT_BOUNDS[0]:
        guide = soften(guide, sample, 3, threads).typology
    study, costs = problem.study, guide.soft_costs
    labels = costs.table(sample).argmin(axis=0).astype(LABEL)
    for _ in range(MAX_ROUNDS):
        moments = moments_by_label(sample, labels, study.n_clusters, study.variables.offsets)
        if problem.admits(moments):
            rows = Held(sample, labels, threads)
            return Partition(settle(rows, problem.typology(moments)), rows.labels)
        give(plan_gifts(moments, problem.floor), costs, 0.5, sample, labels)
    raise no_partition()
