"""The search for a good start, under any criterion.

Every seed takes a few steps. The best third of each kind goes on, since scores compare only within
a kind at first. The best of those is then improved by split-and-merge moves.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.engine.typology import Problem
from typoclass.execution.threads import on_threads

#: A cluster is redundant if removing it costs less than this share of the mean such cost.
REDUNDANT = 0.5
SPLITS_TRIED = 3
#: What a split and merge must gain, in −2 log p a row.
CLEAR_GAIN = 0.01


class Seed(NamedTuple):
    """A first partition, in which −1 marks an outlier, and the kind of seed that it is."""

    labels: Array
    kind: str


class Start(Protocol):
    """Soft clusters on their way from a seed. A lower score is better."""

    @property
    def score(self) -> float: ...

    @property
    def kind(self) -> str: ...


S = TypeVar("S", bound=Start)


class Optimiser(Protocol[S]):
    """Takes a criterion's steps on the pilot's rows."""

    @property
    def problem(self) -> Problem: ...

    @property
    def pilot(self) -> Block: ...

    @property
    def small_gain(self) -> float:
        """Starts whose scores are nearer than this have reached the same optimum."""

    def begin(self, seed: Seed) -> S:
        """Take the first few steps."""

    def finish_all(self, chosen: Sequence[S]) -> list[S]:
        """Take the remaining steps, and give scores that compare across kinds.

        Further starts may come first; then come the chosen, in their order.
        """

    def restart(self, start: S, labels: Array) -> S:
        """Take all the steps from other labels, in the way that this start took them."""

    def costs(self, start: S) -> tuple[Floats, Floats, Array]:
        """Return the rows' costs (k, rows), the clusters' sizes, and a mark for each outlier."""

    def split(self, start: S, members: Array) -> Array:
        """Return a 0 or 1 for the rows at these positions."""


def search(
    optimiser: Optimiser[S],
    seeds: Sequence[Seed],
    threads: int | None,
    prune: bool = True,
    split_merge: bool = True,
) -> tuple[list[S], int]:
    """Return the distinct optima, best first, and how many seeds are known to lead to the best.

    Without `prune`, all the seeds go on.
    """
    signatures = [_signature(seed.labels) for seed in seeds]
    unique, near = dict(zip(signatures, seeds, strict=True)), optimiser.small_gain
    begun = on_threads([partial(optimiser.begin, seed) for seed in unique.values()], threads)
    chosen = []
    for kind in dict.fromkeys(seed.kind for seed in unique.values()):
        of_kind = [start for start in begun if start.kind == kind]
        chosen += _distinct(of_kind, near / 5)[: -(-len(of_kind) // 3)] if prune else of_kind
    ranked = _distinct(ended := optimiser.finish_all(chosen), near)
    ranked = (
        _distinct([_split_and_merged(optimiser, ranked[0]), *ranked], near)
        if split_merge
        else ranked
    )
    best = ranked[0].score + 2 * near
    pairs = zip(chosen, ended[-len(chosen) :], strict=True)
    leading = [a.score for a, b in pairs if b.score < best]
    n_best = sum(
        signatures.count(signature)
        for signature, start in zip(unique, begun, strict=True)
        if start.score < best or any(abs(start.score - each) <= near / 5 for each in leading)
    )
    return ranked, n_best


def _signature(labels: Array) -> bytes:
    """Return what partitions share if they differ only in their clusters' numbers."""
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    return bytes(firsts[places].tobytes())


def _distinct(starts: Sequence[S], small_gain: float) -> list[S]:
    ranked = sorted(starts, key=attrgetter("score"))
    later = pairwise(ranked)
    return [ranked[0], *(b for a, b in later if a.score + small_gain < b.score < np.inf)]


def _split_and_merged(optimiser: Optimiser[S], best: S) -> S:
    """Dissolve the least useful cluster, for the outliers or for half of another, while that helps.

    The usual fault of a start is that one true cluster is cut in two, and two others are joined.
    """
    k, least = optimiser.problem.study.n_clusters, optimiser.problem.floor.rows
    if k == 1 or not np.isfinite(best.score):
        return best

    def dissolved(start: S) -> tuple[int, bool, Array, Array]:
        costs, sizes, outliers = optimiser.costs(start)
        removal_costs = _removal_costs(costs, sizes, optimiser.pilot.row_weights() * ~outliers)
        costs[spare := int(removal_costs.argmin())] = np.inf
        labels = np.where(outliers, EXCLUDED, costs.argmin(axis=0)).astype(LABEL)
        return (
            spare,
            bool(removal_costs[spare] <= REDUNDANT * removal_costs.mean()),
            labels,
            outliers,
        )

    spare, is_redundant, merged, outliers = dissolved(best)
    if np.count_nonzero(outliers) >= least:
        other = optimiser.restart(best, np.where(outliers, LABEL(spare), merged))
        if other.score < best.score:
            best, (spare, is_redundant, merged, _) = other, dissolved(other)
    for _ in range(k if k > 2 else 0):
        sizes = np.bincount(merged[merged >= 0], minlength=k)
        for target in np.argsort(-sizes, kind="stable")[: SPLITS_TRIED if is_redundant else 0]:
            members, labels = np.flatnonzero(merged == target), merged.copy()
            if len(members) < 2 * least:
                return best
            labels[members[optimiser.split(best, members) == 1]] = spare
            if (other := optimiser.restart(best, labels)).score < best.score - CLEAR_GAIN:
                best, (spare, is_redundant, merged, _) = other, dissolved(other)
                break
        else:
            break
    return best


def _removal_costs(costs: Floats, sizes: Floats, weights: Floats) -> Floats:
    """Return how much the deviance would rise without each cluster."""
    shares = np.exp((costs.min(axis=0) - costs) / 2)
    others = np.maximum(1 - shares / shares.sum(axis=0), 1e-12)
    rest = np.maximum(1 - sizes / sizes.sum(), 1e-12)
    return np.asarray(2 * np.log(rest) - 2 * np.log(others) @ weights / (weights.sum() or 1.0))
