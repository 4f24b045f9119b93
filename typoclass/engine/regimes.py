"""Find a regime that a stream has gained.

A cluster that pays for its parameters is not enough: in a long stream, any skew would buy one. A
new regime's rows must also have been all but absent from the earlier rows of the clusters that
are near them. That test assumes nothing of the rows' distribution.
"""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.mixture import Mixture, Statistics
from typoclass.mixture.recent_rows import Recent

#: A cluster's rows are surprising if they cost more than one of these shares of them.
SURPRISING = (0.8, 0.95, 0.99)
#: The likelihood ratio, as −2 log, of a change that is worth a trial, and of one that is sure.
WORTH_A_TRIAL, SURE = 25.0, 45.0
#: Where n neighbouring rows are worth one independent row, it takes n − 1 times this more.
FOR_LIKENESS = 20.0
#: Surprising rows are then at least so many times as common as they were, and so are a regime's.
SOME_RISE, RISE = 2.0, 5.0
#: An old cluster adjoins the new one if its rows would cost at most so much more there than the
#: new one's own.
ADJOINING = 12.0
#: A row is plainly a regime's if it costs so much less there than in any old cluster, in −2 log p.
#: The regime's rows must save `APART` on average, as they do two deviations from a cluster.
PLAINLY, APART = 2.0, 4.0
#: The steps that fit the seed's own rows, and those of EM on all the rows since the change.
SEED_STEPS, STEPS = 5, 10


class ChangePoint(NamedTuple):
    """The place in a sequence from which marks are more common, with the evidence for that."""

    evidence: float = 0.0
    start: int = 0


def change_in(marks: Array, rise: float) -> ChangePoint:
    """Find the likeliest place at which the share of marks rises at least so many times."""
    n, total, starts = len(marks), int(np.count_nonzero(marks)), np.flatnonzero(marks)
    before = np.arange(total)
    rises = (starts > 0) & ((total - before) * starts >= rise * before * (n - starts))
    if not rises.any():
        return ChangePoint()
    starts, before = starts[rises], before[rises]
    ratios = _fit(before, starts) + _fit(total - before, n - starts) - _fit(total, n)
    return ChangePoint(2 * float(ratios.max()), int(starts[ratios.argmax()]))


def _fit(marked: Array | int, n: Array | int) -> Array:
    from scipy.special import xlogy

    return np.asarray(xlogy(marked, marked / n) + xlogy(n - marked, 1 - marked / n))


class Regime(NamedTuple):
    """The mixture with one more cluster, the last, and the held rows that are plainly of that."""

    mixture: Mixture
    members: Array


def with_empty_cluster(statistics: Statistics) -> Statistics:
    k = len(statistics.tally)
    return statistics.take([*range(k), 0]).scaled(np.r_[np.ones(k), 0.0])


def new_regime(mixture: Mixture, recent: Recent, fewest_rows: int) -> Regime | None:
    """Look for a regime among the held rows."""
    # The pending rows may already have drawn a cluster towards themselves.
    earlier = mixture.refitted(recent.settled)
    places = np.flatnonzero(mixture.usable(recent.rows))
    is_pending = places >= len(recent.rows) - recent.n_pending
    if not (earlier.components.is_sound() and is_pending.any()):
        return None
    rows = recent.rows.take(places)
    costs = _costs(earlier, rows)
    nearest, least = costs.argmin(axis=0), costs.min(axis=0)
    evidence, seed = max(
        (_surprise(np.flatnonzero(nearest == i), least) for i in np.unique(nearest)),
        key=lambda pair: pair[0],
    )
    if evidence < WORTH_A_TRIAL or len(seed) < fewest_rows:
        return None

    since, parent, settled = rows[seed[0] :], int(nearest[seed[0]]), recent.settled
    wider = _seeded(earlier, settled, parent, since, seed - seed[0])
    if not wider.components.is_sound():
        return None
    wider, deviance = _fitted(wider, with_empty_cluster(settled), since)
    gain = (_fitted(earlier, settled, since)[1] - deviance) / since.weights.mean()
    if not gain > (wider.n_parameters - mixture.n_parameters) * log(len(since)):
        return None

    costs = _costs(wider, rows)
    saved = costs[:-1].min(axis=0) - costs[-1]
    members = wider.assign(rows).labels == mixture.k
    members[: seed[0]] = False
    if np.count_nonzero(members) < fewest_rows or not saved[members].mean() > APART:
        return None
    # The tail of a cluster that has just opened is new to the others, but not to that one.
    excess, marks = costs[-1] - np.median(costs[-1, members]), saved > PLAINLY
    near = [
        i for i in np.unique(nearest) if i == parent or np.median(excess[nearest == i]) < ADJOINING
    ]
    evidence = min(change_in(marks[marks | (nearest == i)], RISE).evidence for i in near)
    labels = np.where(members, mixture.k, nearest)
    residuals = wider.components.residuals(wider.completed(rows), labels)
    if evidence < SURE + FOR_LIKENESS * (_likeness(residuals, recent.arrivals[places]) - 1):
        return None
    return Regime(_with_shares_of(recent.pending, wider, earlier.noise), places[members])


def _with_shares_of(rows: Block, mixture: Mixture, noise: float) -> Mixture:
    """Fit the prior afresh, for the rows since the change may have lacked the old clusters."""
    mixture = replace(mixture, prior=mixture.prior.started(np.ones(mixture.k)), noise=noise)
    for _ in range(SEED_STEPS):
        mixture = replace(mixture, prior=mixture.prior.refitted(mixture.gather(rows).prior))
    return mixture


def _likeness(residuals: Floats, arrivals: Array) -> float:
    """Return the rows that are worth one independent row, in the smoothest column."""
    follows = np.flatnonzero(np.diff(arrivals) == 1)
    if not (len(follows) and residuals.size):
        return 1.0
    signs = np.sign(residuals - np.median(residuals[follows], axis=0))
    agreement = (signs[follows] * signs[follows + 1]).mean(axis=0).max()
    correlation = np.clip(np.sin(np.pi / 2 * agreement), 0, 0.999)  # as for normal values
    return float((1 + correlation) / (1 - correlation))


def _costs(mixture: Mixture, rows: Block) -> Floats:
    """Return usable rows' costs (k, rows), whatever the clusters' shares."""
    return mixture.costed(rows, slice(None), False).rows.costs


def _surprise(members: Array, costs: Floats) -> tuple[float, Array]:
    """Return the evidence that more of a cluster's rows are surprising, and the late such rows."""
    member_costs = costs[members]
    marks = member_costs > np.quantile(member_costs, SURPRISING, method="lower")[:, None]
    change, marked = max(
        ((change_in(each, SOME_RISE), each) for each in marks), key=lambda pair: pair[0]
    )
    return change.evidence, members[change.start :][marked[change.start :]]


def _seeded(
    mixture: Mixture, settled: Statistics, parent: int, rows: Block, seed: Array
) -> Mixture:
    """Add a copy of the parent, and move it to the seed's rows."""
    k, seed_rows, earlier = mixture.k, rows.take(seed), with_empty_cluster(settled)
    wider = mixture.take([*range(k), parent])
    masses, components = np.zeros((k + 1, len(seed_rows))), wider.components
    masses[-1] = seed_rows.row_weights()
    for _ in range(SEED_STEPS):
        sums = components.gather(seed_rows, masses, components.costs(seed_rows, False).work, False)
        sums = (earlier.components + sums).times(1 / mixture.weight_unit)
        if not (components := components.refitted(sums, safe=True)).is_sound():
            break
    share = len(seed) / (len(rows) + k)
    sizes = np.r_[np.full(k, (1 - share) / k), share]
    return replace(wider, components=components, prior=wider.prior.started(sizes))


def _fitted(mixture: Mixture, settled: Statistics, rows: Block) -> tuple[Mixture, float]:
    """Run EM on some rows beside the settled ones, but with shares that are those rows' alone.

    Returns the mixture, and the deviance of them all up to a constant.
    """
    statistics = mixture.gather(rows)
    for _ in range(STEPS):
        both = replace(statistics, components=settled.components + statistics.components)
        better = replace(
            mixture.refitted(both, safe=True), prior=mixture.prior.refitted(statistics.prior)
        )
        if not better.components.is_sound():
            break
        mixture, statistics = better, better.gather(rows)
    return mixture, statistics.deviance + mixture.components.expected_cost(settled.components)
