"""The search for a good mixture of a pilot's rows.

Seeds come from k-means and Ward's method at three degrees of whitening, and from chance. Each is
tried with and without the rows beyond a robust fence, since outliers would take a seed's clusters,
while a fence alone would throw out a small far cluster. All are ranked by one objective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle, islice, pairwise, product
from typing import NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.core.moments import moments_by_label
from typoclass.criteria import decoded
from typoclass.criteria.mixture import EM, Layout, Mixture, Options, Scales, Statistics
from typoclass.engine import seeds
from typoclass.engine.blocks import Held
from typoclass.engine.loop import at_rest
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.threads import on_threads
from typoclass.models import Model

FIRST_STEPS, MAX_STEPS = 12, 80
#: Steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 2e-4
#: The rows from which steps are dear, and a regression first tries only so many seeds.
MANY_ROWS, AGREEING = 3000, 4
#: A column is coarse if its floor is over this share of its variance.
COARSE = 0.2


class Candidate(NamedTuple):
    """A mixture with its statistics and its objective.

    It is `starved`, and ranks last, if a cluster is under the size floor or is mere noise.
    """

    mixture: Mixture
    found: Statistics
    objective: float
    starved: bool = False
    by_chance: bool = False

    @property
    def score(self) -> float:
        return self.objective + 1e6 * self.starved

    def judged(self, problem: Problem) -> "Candidate":
        """Say whether it is starved."""
        floor, found = problem.floor, self.found
        least = floor.weight * found.weight / problem.study.pooled.weight
        small = found.tally[:, 0].min() < floor.rows or found.sizes.sum(axis=0).min() < least
        several = len(found.tally) > 1
        return self._replace(starved=several and bool(small or self.mixture.holds_noise))


def climb(
    mixture: Mixture,
    rows: Held,
    steps: int,
    tolerance: float = SMALL_GAIN,
    adapt: bool = True,
    rival: float = np.inf,
) -> Candidate:
    """Run EM on rows in memory."""
    em = at_rest(rows, EM(mixture, tolerance, adapt), steps, rival) if mixture.is_sound() else None
    if em is None or em.best is None or em.found is None:
        if replace(mixture, model=None).is_sound():
            raise InputError(
                "Some columns are so nearly fixed by the others, or by a constant, that the model "
                "has no density for them; leave those out, and leave `center` on."
            )
        raise InputError("Some values are so large that their squares overflow; rescale them.")
    return Candidate(em.best, em.found, em.objective)


def rough_fill(scales: Scales, block: Block) -> Block:
    """Fill gaps with medians, and with each variable's commonest category."""
    values, codes = block.values, block.codes.copy()
    for own in codes.T:
        own[own < 0] = np.bincount(own[own >= 0], minlength=1).argmax()
    centre = scales.centre[: values.shape[1]]
    return block.with_cells(Block.of(np.where(np.isfinite(values), values, centre), codes))


def within_fence(distances: Floats, n_columns: int) -> Array:
    """Mark the squared distances from a robust cloud that are not far beyond their median."""
    return np.asarray(distances <= max(8, 50 / n_columns) * np.median(distances))


def fenced(layout: Layout, scales: Scales, block: Block) -> tuple[Block, Array]:
    """Fit one cloud with heavy tails; return the rows completed by it, and mark those near it."""
    rough = rough_fill(scales, block)
    far = np.abs(layout.coordinates(rough) - scales.centre) > 100 * scales.spread
    labels = -(far.any(axis=1) * (far.any(axis=1).mean() < 0.5)).astype(LABEL)
    found = Statistics.of(layout, moments_by_label(rough, labels, 1, layout.variables.offsets))
    cloud = Mixture.of(layout, scales, Options(3.0, 1.0, False), found)
    densities = climb(cloud, Held(block), FIRST_STEPS, 0.01).mixture.densities
    completed = densities.completed(block)
    with np.errstate(over="ignore", invalid="ignore"):
        forms = (layout.coordinates(completed) - densities.origins) @ densities.forms[0].T
        distances = (forms**2).sum(axis=1) + densities.penalties[0]
    return completed, within_fence(distances, forms.shape[1])


@dataclass(frozen=True)
class Search:
    """Mixtures of unconstrained densities for `problem`, on a pilot whose rows may have gaps."""

    problem: Problem
    layout: Layout
    scales: Scales
    options: Options
    pilot: Block
    threads: int | None = 1

    @cached_property
    def fence(self) -> tuple[Block, Array]:
        return fenced(self.layout, self.scales, self.pilot)

    def candidates(self, rng: np.random.Generator, others: Sequence[Array] = ()) -> list[Candidate]:
        """Return the mixtures that the best seeds lead to, best first.

        `others` are further seeds, for the rows inside the fence.
        """
        inside, k = self.fence[1], self.problem.study.n_clusters
        begun: dict[bytes, Callable[[int], Candidate]] = {}
        for rows in [inside, np.ones_like(inside)][int(inside.all() and not others) :]:
            own = [(labels, True) for labels in others] if rows is inside else []
            if k == 1:
                own.append((np.zeros(np.count_nonzero(rows), LABEL), False))
            elif rows is not inside or not inside.all():
                own += self._seeds(rows, rng) if np.count_nonzero(rows) >= 2 * k else []
            for some, by_chance in own:
                labels = np.full(len(rows), EXCLUDED, LABEL)
                labels[rows] = some
                labels = seeds.with_enough(self._by_group(labels), k, min(2, len(labels) // k), rng)
                _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
                begun[firsts[places].tobytes()] = partial(self.set_out, labels, by_chance=by_chance)
        tasks, tried = [partial(each, FIRST_STEPS) for each in begun.values()], list[Candidate]()
        if self.layout.is_conditional and len(self.pilot) >= MANY_ROWS and inside.all():
            # Lines have few optima on many clean rows, so unlike seeds that agree will do.
            few = list(begun.values())[:: max(len(begun) // AGREEING, 1)][:AGREEING]
            tried = on_threads([partial(each, MAX_STEPS) for each in few], self.threads)
            best = min(tried, key=lambda each: each.score)
            agreeing = sum(each.score < best.score + 5 * SMALL_GAIN for each in tried)
            if agreeing >= AGREEING - 1 and not best.starved:
                return [best]
        ranked = _distinct(tried + on_threads(tasks, self.threads))
        # Clusters that differ in shape alone take longer to part than those that differ in place.
        chosen = ranked[: max(len(begun) // 3, 2)]
        chosen += [each for each in ranked[len(chosen) :] if each.by_chance][:1]
        go_on = partial(self.go_on, rival=self._rival(ranked[0]))
        ranked = _distinct(on_threads([partial(go_on, each) for each in chosen], self.threads))
        return _distinct([self._mended(ranked[0], rng), *ranked])

    def set_out(self, labels: Array, steps: int, by_chance: bool = False) -> Candidate:
        """Take some steps from a partition, in which −1 marks the outliers."""
        completed, k = self.fence[0], self.problem.study.n_clusters
        moments = moments_by_label(completed, labels, k, self.layout.variables.offsets)
        noise = float(completed.row_weights()[labels < 0].sum())
        found = Statistics.of(self.layout, moments, noise)
        with np.errstate(over="ignore", invalid="ignore"):
            first = Mixture.of(self.layout, self.scales, self.options, found)
            if not first.is_sound():
                return Candidate(first, found, np.inf)
        return self.go_on(Candidate(first, found, np.inf, by_chance=by_chance), steps)

    def go_on(self, begun: Candidate, steps: int = MAX_STEPS, rival: float = np.inf) -> Candidate:
        reached = climb(begun.mixture, Held(self.pilot), steps, rival=rival).judged(self.problem)
        return reached._replace(by_chance=begun.by_chance)

    def under(self, model: Model, finalists: Sequence[Candidate]) -> list[Candidate]:
        """Go on from each under the model's density, which can only fit its basin worse."""

        def go_on(each: Candidate) -> Candidate:
            return self.go_on(each._replace(mixture=each.mixture.under(model, self.problem.study)))

        first = go_on(finalists[0])
        hopeful = [each for each in finalists[1:] if each.score < self._rival(first)]
        return [first, *on_threads([partial(go_on, each) for each in hopeful], self.threads)]

    def _rival(self, best: Candidate) -> float:
        """Where steps are dear, a candidate stops once it has no hope of this score."""
        return best.score if len(self.pilot) >= MANY_ROWS else np.inf

    def _by_group(self, labels: Array) -> Array:
        """Give the rows of a group the label of its first row that has one."""
        rows = np.flatnonzero(labels >= 0)
        if self.pilot.groups.size:
            _, firsts, places = np.unique(
                self.pilot.groups[rows], return_index=True, return_inverse=True
            )
            labels[rows] = labels[rows][firsts[places]]
        return labels

    def _points(self, rows: Array) -> Floats:
        """Return standardised rows to find seeds in.

        Seeds would cut along the steps of a coarse column, so those are left out if most are fine.
        """
        layout, scales = self.layout, self.scales
        values = layout.coordinates(self.fence[0])[rows]
        points = ((values - scales.centre) / scales.spread).clip(-1e6, 1e6)
        for own in layout.dummies:  # a rare category is not thereby far away
            points[:, own] = values[:, own]
        wanted, fine = ~(layout.given & layout.by_class), np.ones(len(layout.given), bool)
        fine[layout.random] = scales.jitter.diagonal() < COARSE * values[:, layout.random].var(
            axis=0
        )
        return np.asarray(
            points[:, wanted & fine if 2 * (wanted & fine).sum() > wanted.sum() else wanted]
        )

    def _seeds(self, rows: Array, rng: np.random.Generator) -> Iterator[tuple[Array, bool]]:
        """Give `n_init` seeds by place and a third as many by chance, or the kind asked for."""
        settings, k, points = (
            self.problem.settings,
            self.problem.study.n_clusters,
            self._points(rows),
        )
        n_init, kind = settings.n_init, settings.init
        if kind in ("random", "neighbours"):
            block = self.fence[0].take(np.flatnonzero(rows))
            yield from (
                (seeds.SEEDS[kind](block, self.problem.study, rng), False) for _ in range(n_init)
            )
            return
        if self.layout.is_conditional and kind != "kmeans":
            values = self.layout.coordinates(self.fence[0])[rows]
            x, y = (
                values[:, self.layout.given],
                (values / self.scales.spread)[:, self.layout.random],
            )
            yield from ((each, False) for each in seeds.by_residuals(x, y, k, 2 * n_init, rng))
            n_init = -(-n_init // 2)  # places say little of lines
        views = [seeds.whitened(points, power) for power in seeds.POWERS[:n_init]]
        ward = [] if kind == "kmeans" else [seeds.ward]
        ways = [
            *product([seeds.best_lloyd, *ward], views),
            *islice(cycle(product([seeds.lloyd], views)), n_init),
        ]
        yield from ((way(view, k, rng), False) for way, view in ways[:n_init])
        for _ in range(0 if kind == "kmeans" else -(-n_init // 3)):
            yield (rng.permutation(len(points)) % k).astype(LABEL), True

    def _mended(self, best: Candidate, rng: np.random.Generator) -> Candidate:
        """Try the outliers as a cluster in place of the least useful one; then split and merge."""
        k, weights = self.problem.study.n_clusters, self.pilot.row_weights()

        def costs_of(candidate: Candidate) -> tuple[Floats, Floats]:
            memberships = candidate.mixture.densities.judge(self.pilot).memberships
            return -2 * np.log(np.maximum(memberships.T, 1e-300)), candidate.found.sizes.sum(axis=0)

        def outliers_of(candidate: Candidate) -> Array:
            return np.asarray(decoded(candidate.mixture.densities.judge(self.pilot).labels)[1])

        def run(labels: Array) -> Candidate:
            return self.set_out(seeds.with_enough(labels, k, 2, rng), MAX_STEPS)

        def halve(candidate: Candidate, members: Array) -> Array | None:
            if len(members) < 2 * self.problem.floor.rows:
                return None
            if candidate.by_chance:
                return rng.integers(2, size=len(members))
            return seeds.lloyd(self._points(members), 2, rng)

        def run_inside(candidate: Candidate, labels: Array) -> Candidate:
            labels[outliers_of(candidate)] = EXCLUDED
            return run(labels)._replace(by_chance=candidate.by_chance)

        if k == 1:
            return best
        if np.count_nonzero(out := outliers_of(best)) >= self.problem.floor.rows:
            costs, sizes = costs_of(best)
            spare = seeds.worth(costs, sizes, weights * ~out).argmin()
            costs[spare] = np.inf
            other = run(np.where(out, spare, costs.argmin(axis=0)).astype(LABEL))
            best = min(best, other._replace(by_chance=best.by_chance), key=lambda each: each.score)
        return seeds.split_and_merge(best, costs_of, halve, run_inside, weights)


def _distinct(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Rank the candidates, and leave out those that reached the basin of a better one."""
    ranked = sorted(candidates, key=lambda each: each.score)
    later = pairwise(ranked)
    return [ranked[0], *(b for a, b in later if a.score + SMALL_GAIN < b.score < np.inf)]
