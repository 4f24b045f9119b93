"""Find a good partition of the sample, in memory.

Reallocating row by row from a random partition nearly always ends with a cluster collapsed onto
the floor. So each start first shares the rows softly among clusters, which finds the right basin;
only the most promising go on to the criterion's own rule.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from typoclass.allocation import CRITERIA
from typoclass.block import LABEL, Array, Block
from typoclass.engine.filling import MAX_ROUNDS, give, plan_gifts
from typoclass.engine.runner import run_here
from typoclass.engine.seeds import SEEDS
from typoclass.engine.settle import Settled, settle
from typoclass.engine.typology import Problem, Typology
from typoclass.errors import InputError
from typoclass.moments import moments_by_label, moments_of_members
from typoclass.settings import Settings

#: The soft steps run on a pilot of this many rows a cluster, within these bounds.
PILOT_ROWS, PILOT_BOUNDS = 800, (3000, 20_000)
MAX_STEPS = 60
#: Soft steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 1e-3
FINALISTS = 3


class Candidate(NamedTuple):
    typology: Typology
    deviance: float


def start(problem: Problem, sample: Block, settings: Settings) -> Settled:
    """Return the best of `n_init` starts, at rest on the sample, whose rows are in random order."""
    k = settings.n_clusters
    size = max(int(np.clip(PILOT_ROWS * k, *PILOT_BOUNDS)), 4 * k * problem.floor.rows)
    pilot = sample.take(np.arange(min(size, len(sample))))
    kinds = ("random", "kmeans") if settings.init == "auto" else (settings.init,)
    tasks = [
        lambda i=i: _try(problem, pilot, kinds[i % len(kinds)], (settings.seed, i))
        for i in range(settings.n_init)
    ]
    candidates = sorted(run_here(tasks), key=lambda candidate: candidate.deviance)

    finished: list[Settled] = []
    last = np.inf
    for candidate in candidates:
        if abs(candidate.deviance - last) < SMALL_GAIN:
            continue  # the same basin again
        last = candidate.deviance
        finished.append(_finish(problem, candidate.typology, sample))
        clear = sum(not _collapsed(each.typology) for each in finished)
        if clear >= (1 if len(pilot) < len(sample) else FINALISTS):
            break
    # On few rows most starts collapse, and another costs little.
    for i in range(settings.n_init, 3 * settings.n_init) if len(pilot) == len(sample) else ():
        if not all(_collapsed(each.typology) for each in finished):
            break
        candidate = _try(problem, pilot, kinds[0], (settings.seed, i))
        finished.append(_finish(problem, candidate.typology, sample))
    return min(finished, key=lambda each: (_collapsed(each.typology), each.typology.objective))


def _collapsed(typology: Typology) -> bool:
    return any(map(typology.problem.on_floor, typology.moments))


def _try(problem: Problem, pilot: Block, kind: str, seed: tuple[int, int]) -> Candidate:
    """Run one start: a seed partition, then soft steps."""
    study, rng = problem.study, np.random.default_rng(seed)
    labels = SEEDS[kind](pilot, study, rng)
    # Every cluster needs enough rows for a first fit.
    needed = study.n_clusters * problem.floor.rows
    if np.bincount(labels, minlength=study.n_clusters).min() < problem.floor.rows:
        labels[rng.permutation(len(labels))[:needed]] = np.arange(needed) % study.n_clusters
    moments = moments_by_label(pilot, labels, study.n_clusters, study.variables.offsets)
    # The relation alone has few parameters, so it emerges from a random partition far sooner than
    # whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
    by_place = kind != "random" and "likelihood" in problem.model.criteria
    first = replace(problem, criterion=CRITERIA["likelihood" if by_place else "diday"])
    candidate = _soften(first.typology(moments), pilot)
    if first.criterion is problem.criterion:
        return candidate
    own = problem.typology(candidate.typology.moments)
    if by_place:
        return candidate._replace(deviance=_soften(own, pilot, steps=1).deviance)
    return _soften(own, pilot)


def _soften(typology: Typology, block: Block, steps: int = MAX_STEPS) -> Candidate:
    """Alternate soft assignment and refitting, as EM does. Stop short of starving a cluster."""
    problem, study = typology.problem, typology.problem.study
    previous = np.inf
    for step in range(steps):
        members, deviance = problem.criterion.soft_costs(typology.parts).soften(block)
        # Near a random partition the first steps are slow, not final.
        if abs(previous - deviance) < SMALL_GAIN and step > 5:
            break
        moments = moments_of_members(block, *members, study.n_clusters, study.variables.offsets)
        total = sum(m.weight for m in moments)
        if min(m.weight for m in moments) < total * problem.floor.rows / len(block):
            break
        typology, previous = problem.typology(moments), deviance
    return Candidate(typology, deviance)


def _finish(problem: Problem, soft: Typology, sample: Block) -> Settled:
    """Give each row of the sample one cluster, honour the floor, and settle."""
    if len(sample) > PILOT_BOUNDS[0]:
        soft = _soften(soft, sample, steps=3).typology
    costs = soft.problem.criterion.soft_costs(soft.parts)
    labels: Array = costs.table(sample, np.arange(len(sample))).argmin(axis=0).astype(LABEL)
    for _ in range(MAX_ROUNDS):
        study = problem.study
        moments = moments_by_label(sample, labels, study.n_clusters, study.variables.offsets)
        if problem.admits(moments):
            return settle(problem.typology(moments), sample, labels)
        give(sample, labels, plan_gifts(moments, problem.floor), costs, luck=0.5)
    raise InputError(
        "No partition was found that gives every cluster its least size; "
        "lower min_cluster_size or the number of clusters."
    )
