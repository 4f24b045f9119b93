"""Find a good partition of the sample, in memory.

Reallocating row by row from a random partition nearly always ends with a cluster collapsed onto
the floor. So each start first shares the rows softly among clusters, and only the most promising
go on to the criterion's own rule.
"""

from functools import partial

import numpy as np

from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label
from typoclass.core.settings import Settings
from typoclass.engine import soft
from typoclass.engine.filling import MAX_ROUNDS, give, no_partition, plan_gifts
from typoclass.engine.settle import Settled, settle
from typoclass.engine.typology import Problem, Typology
from typoclass.execution.threads import on_threads

#: The soft steps run on a pilot of this many rows a cluster, within these bounds.
PILOT_ROWS, PILOT_BOUNDS = 800, (3000, 20_000)
#: Or this many for each column, if that is more: chance correlations would drown the true ones.
ROWS_A_COLUMN = 25
#: When the pilot is all there is, this many starts are compared by the criterion itself.
FINALISTS = 3


def start(
    problem: Problem, sample: Block, settings: Settings, threads: int | None = None
) -> Settled:
    """Return the best of `n_init` starts, at rest on the sample, whose rows are in random order."""
    k, n_init = settings.n_clusters, settings.n_init
    rows = max(PILOT_ROWS, ROWS_A_COLUMN * sample.values.shape[1])
    size = max(int(np.clip(rows * k, *PILOT_BOUNDS)), 4 * k * problem.floor.rows)
    pilot, few = sample.take(np.arange(min(size, len(sample)))), size >= len(sample)
    if len(pilot) < PILOT_BOUNDS[0]:
        threads = 1  # the steps are then mostly Python, and threads would queue for its lock
    kinds = ("random", "kmeans") if settings.init == "auto" else (settings.init,)
    rng, *streams = np.random.default_rng(settings.seed).spawn(3 * n_init + 1)
    set_out, arrive = partial(soft.set_out, problem, pilot), partial(soft.arrive, problem, pilot)
    seeds = [partial(set_out, kinds[i % len(kinds)], streams[i]) for i in range(n_init)]
    candidates = on_threads(seeds, threads)
    if not few:  # of each kind, only the best third goes on
        ranked = sorted(candidates, key=lambda candidate: candidate.score)
        by_kind = [[each for each in ranked if each.kind == kind] for kind in kinds]
        candidates = [each for own in by_kind for each in own[: -(-len(own) // 3)]]
    candidates = on_threads([partial(arrive, each) for each in candidates], threads)
    candidates.sort(key=lambda candidate: candidate.score)
    candidates.insert(0, soft.split_and_merge(problem, pilot, candidates[0], rng))

    finished: list[Settled] = []
    last = np.inf
    for typology, score, _ in candidates:
        if abs(score - last) < soft.SMALL_GAIN:
            continue  # the same basin again
        last = score
        finished.append(_finish(problem, typology, sample, threads))
        if sum(not each.typology.collapsed for each in finished) >= (FINALISTS if few else 1):
            break
    # On few rows most starts collapse, and another costs little.
    for stream in streams[n_init:] if few else ():
        if all(each.typology.collapsed for each in finished):
            finished.append(
                _finish(problem, arrive(set_out(kinds[0], stream)).typology, sample, threads)
            )
    return min(finished, key=lambda each: (each.typology.collapsed, each.typology.objective))


def _finish(problem: Problem, guide: Typology, sample: Block, threads: int | None) -> Settled:
    if len(sample) > PILOT_BOUNDS[0]:
        guide = soft.soften(guide, sample, 3, threads).typology
    return harden(problem, guide, sample, threads=threads)


def harden(
    problem: Problem, guide: Typology, sample: Block, patience: float = 0.0, threads: int | None = 1
) -> Settled:
    """Give each row its likeliest of the guide's soft clusters, honour the floor, and settle."""
    study, costs = problem.study, guide.problem.criterion.soft_costs(guide.parts)
    labels = costs.table(sample, np.arange(len(sample))).argmin(axis=0).astype(LABEL)
    for _ in range(MAX_ROUNDS):
        moments = moments_by_label(sample, labels, study.n_clusters, study.variables.offsets)
        if problem.admits(moments):
            return settle(problem.typology(moments), sample, labels, patience, threads)
        give(sample, labels, plan_gifts(moments, problem.floor), costs, luck=0.5)
    raise no_partition()
