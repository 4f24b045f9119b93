"""Soft assignment on a pilot of a few thousand rows, which finds the right basin for a start."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import Moments, moments_by_label, moments_of_members
from typoclass.criteria import CRITERIA
from typoclass.criteria.costs import Costs
from typoclass.engine.seeds import SEEDS
from typoclass.engine.typology import Problem, Typology, pool
from typoclass.execution.threads import on_threads, spans
from typoclass.models import Study

FIRST_STEPS, MAX_STEPS = 7, 60
#: Soft steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 1e-3
#: A cluster is redundant if it is worth less than this share of the mean worth.
REDUNDANT = 0.5
SPLITS_TRIED = 3


class Candidate(NamedTuple):
    """Soft clusters from one kind of seed, and their score: lower is better."""

    typology: Typology
    score: float
    kind: str = ""


def set_out(problem: Problem, pilot: Block, kind: str, rng: np.random.Generator) -> Candidate:
    """Take the first few steps from a seed. Their score compares only within one kind."""
    return _set_out(problem, pilot, SEEDS[kind](pilot, problem.study, rng), kind, rng)


def arrive(problem: Problem, pilot: Block, begun: Candidate) -> Candidate:
    """Take the remaining steps, and give a score that compares across kinds."""
    by_place = _by_place(problem, begun.kind)
    typology, score, _ = soften(begun.typology, pilot, MAX_STEPS // (3 if by_place else 1))
    if problem.criterion is CRITERIA["diday"]:
        # The soft costs of a relation are no density, and would flatter clusters found by place.
        score = problem.typology(typology.moments).objective
    elif not by_place:
        typology, score, _ = soften(problem.typology(typology.moments), pilot, MAX_STEPS // 3)
    return Candidate(typology, score, begun.kind)


def split_and_merge(
    problem: Problem, pilot: Block, best: Candidate, rng: np.random.Generator
) -> Candidate:
    """Dissolve a redundant cluster and split another in two, for as long as that helps.

    This mends the usual fault of a start: one true cluster cut in two, and two others joined.
    """
    k, pair = problem.study.n_clusters, replace(problem.study, n_clusters=2)
    for _ in range(k if k > 2 else 0):
        costs = soft_costs(best.typology, pilot)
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
            candidate = arrive(problem, pilot, _set_out(problem, pilot, labels, best.kind, rng))
            if candidate.score < best.score - 10 * SMALL_GAIN:
                best = candidate
                break
        else:
            break
    return best


def soften(typology: Typology, block: Block, steps: int, threads: int | None = 1) -> Candidate:
    """Alternate soft assignment and refitting, as EM does. Stop short of starving a cluster."""
    problem, previous = typology.problem, np.inf
    parts, total = [block[span] for span in spans(len(block))], block.row_weights().sum()
    for _ in range(steps):
        costs = problem.criterion.soft_costs(typology.parts)
        tasks = [partial(_share, costs, problem.study, part) for part in parts]
        shared, deviances = zip(*on_threads(tasks, threads), strict=True)
        moments, deviance = list(map(pool, zip(*shared, strict=True))), sum(deviances) / total
        # Near a random partition the first steps are slow, not final.
        if abs(previous - deviance) < SMALL_GAIN and steps > FIRST_STEPS:
            break
        if min(m.weight for m in moments) < total * problem.floor.rows / len(block):
            break
        typology, previous = problem.typology(moments), deviance
    return Candidate(typology, deviance)


def _share(costs: Costs, study: Study, block: Block) -> tuple[list[Moments], float]:
    """Return each cluster's moments when rows are shared among clusters, and Σ −2 log p."""
    members, deviance = costs.soften(block)
    return moments_of_members(block, *members, study.n_clusters, study.variables.offsets), deviance


def soft_costs(typology: Typology, block: Block) -> Array:
    costs = typology.problem.criterion.soft_costs(typology.parts)
    return costs.table(block, np.arange(len(block)))


def _set_out(
    problem: Problem, pilot: Block, labels: Array, kind: str, rng: np.random.Generator
) -> Candidate:
    k, least = problem.study.n_clusters, problem.floor.rows
    if np.bincount(labels, minlength=k).min() < least:  # too few rows for a first fit
        labels[rng.permutation(len(labels))[: k * least]] = np.arange(k * least) % k
    moments = moments_by_label(pilot, labels, k, problem.study.variables.offsets)
    # The relation alone has few parameters, so it emerges from a random partition far sooner than
    # whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
    first = replace(
        problem, criterion=CRITERIA["likelihood" if _by_place(problem, kind) else "diday"]
    )
    return soften(first.typology(moments), pilot, FIRST_STEPS)._replace(kind=kind)


def _by_place(problem: Problem, kind: str) -> bool:
    return kind != "random" and "likelihood" in problem.model.criteria


def _worth(costs: Array, sizes: Array, weights: Array) -> Array:
    """Return how much the deviance would rise without each cluster."""
    shares = np.exp((costs.min(axis=0) - costs) / 2)
    others = np.maximum(1 - shares / shares.sum(axis=0), 1e-12)
    return np.asarray(
        2 * np.log(1 - sizes / sizes.sum()) - 2 * np.log(others) @ weights / weights.sum()
    )
