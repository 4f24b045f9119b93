"""A mixture's starts: its seeds, and its steps on the pilot.

Seeds come from k-means and Ward's method at three degrees of whitening, and from chance. Each is
tried with and without the rows beyond a robust fence, since outliers would take a seed's clusters,
while a fence alone would throw out a small far cluster. All are ranked by one objective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, islice, product
from typing import Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.criteria import decoded
from typoclass.engine import seeds
from typoclass.engine.blocks import Held
from typoclass.engine.loop import at_rest
from typoclass.engine.multistart import Seed
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.threads import on_threads
from typoclass.mixture import EM, Mixture, Statistics

FIRST_STEPS, MAX_STEPS = 12, 80
#: Steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 2e-4
#: From so many rows steps are dear, and a start is dropped if it improves too slowly to catch the
#: best one.
MANY_ROWS = 3000
#: The seeds that a regression of so many rows tries first.
FEW_SEEDS = 4


class MixtureStart(NamedTuple):
    """A mixture with its statistics and its objective.

    It is `starved`, and ranks last, if a cluster is under the size floor or is mere noise.
    """

    mixture: Mixture
    statistics: Statistics
    objective: float
    starved: bool = False
    kind: str = ""
    #: For the best of a search, its `local_optima.Starts`.
    starts: Any = None

    @property
    def score(self) -> float:
        return self.objective + 1e6 * self.starved

    def judged(self, problem: Problem) -> "MixtureStart":
        """Say whether it is starved."""
        floor, mixture, statistics = problem.floor, self.mixture, self.statistics
        least = floor.weight * statistics.weight / problem.study.pooled.weight
        small = statistics.tally[:, 0].min() < floor.rows or statistics.sizes.min() < least
        is_noise = mixture.noise and mixture.components.holds_noise
        return self._replace(starved=mixture.k > 1 and bool(small or is_noise))


def climb(
    mixture: Mixture,
    rows: Held,
    steps: int,
    tolerance: float = SMALL_GAIN,
    adapt: bool = True,
    rival: float = np.inf,
    precision: float = np.inf,
) -> MixtureStart:
    """Run EM on rows in memory."""
    em = EM(mixture, tolerance, adapt, precision=precision)
    em = at_rest(rows, em, steps, rival) if mixture.components.is_sound() else em
    if em.best is None or em.statistics is None:
        if mixture.components.is_restricted:
            raise InputError(
                "Some columns are so nearly fixed by the others, or by a constant, that the model "
                "has no density for them; leave those out, and leave `center` on."
            )
        raise overflow()
    return MixtureStart(em.best, em.statistics, em.objective)


def overflow() -> InputError:
    return InputError("Some values are so large that their squares overflow; rescale them.")


@dataclass(frozen=True)
class PooledFit:
    """Some rows, and one cluster of them all that far rows do not sway."""

    one: Mixture
    rows: Block

    @classmethod
    def of(cls, measured: Mixture, rows: Block) -> "PooledFit":
        if not (one := measured.robust(rows)).components.is_sound():
            raise overflow()
        return cls(one, rows)

    @cached_property
    def completed(self) -> Block:
        return self.one.completed(self.rows)

    @cached_property
    def inside(self) -> Array:
        """Mark the rows inside the fence."""
        return self.one.components.inside_fence(self.completed)

    def started(self, labels: Array, k: int) -> Mixture:
        """Return the first fit of a partition, in which −1 marks the outliers."""
        masses = (labels == np.arange(k)[:, None]) * self.rows.row_weights()
        with np.errstate(over="ignore", invalid="ignore"):
            return self.one.started(self.rows, masses)


@dataclass(frozen=True)
class MixtureClimber:
    """The `search`'s steps for a mixture."""

    small_gain: ClassVar[float] = SMALL_GAIN

    problem: Problem
    cloud: PooledFit
    rng: np.random.Generator
    threads: int | None = 1

    @property
    def pilot(self) -> Block:
        return self.cloud.rows

    def seeds(self, others: Sequence[Array] = ()) -> Iterator[Seed]:
        """`others` are further seeds, for the rows inside the fence."""
        inside, k = self.cloud.inside, self.problem.study.n_clusters
        for rows in [inside, np.ones_like(inside)][int(inside.all() and not others) :]:
            own = [Seed(labels, "chance") for labels in others] if rows is inside else []
            if k == 1:
                own.append(Seed(np.zeros(np.count_nonzero(rows), LABEL), "place"))
            elif (rows is not inside or not inside.all()) and np.count_nonzero(rows) >= 2 * k:
                own += self._seeds_of(self.cloud.completed.take(np.flatnonzero(rows)))
            for some, kind in own:
                labels = np.full(len(rows), EXCLUDED, LABEL)
                labels[rows] = some
                labels = self.cloud.one.prior.alike_within_units(labels, self.pilot)
                yield Seed(seeds.with_enough(labels, k, min(2, len(labels) // k), self.rng), kind)

    def _seeds_of(self, rows: Block) -> Iterator[Seed]:
        """Give `n_init` seeds by place and a third as many by chance, or the kind asked for."""
        study, components, rng = self.problem.study, self.cloud.one.components, self.rng
        n_init, kind, k = self.problem.settings.n_init, self.problem.settings.init, study.n_clusters
        if kind in ("random", "neighbours"):
            yield from (Seed(seeds.SEEDS[kind](rows, study, rng), "place") for _ in range(n_init))
            return
        if kind != "kmeans" and (regression := components.regression(rows)):
            count = n_init // 2
            if components.layout.is_conditional:  # places say little of lines
                count, n_init = 2 * n_init, -(-n_init // 2)
            yield from (
                Seed(each, "place") for each in seeds.by_residuals(*regression, k, count, rng)
            )
        points = components.points(rows)
        if rows.positions.size and kind != "kmeans":
            lines = components.regression(rows)
            yield from (
                Seed(each, "time") for each in seeds.by_windows(rows, points, lines, k, rng)
            )
        views = [seeds.whitened(points, power) for power in seeds.POWERS[:n_init]]
        ward = [] if kind == "kmeans" else [seeds.ward]
        ways = [
            *product([seeds.best_lloyd, *ward], views),
            *islice(cycle(product([seeds.lloyd], views)), n_init),
        ]
        yield from (Seed(way(view, k, rng, rows.weights), "place") for way, view in ways[:n_init])
        # Clusters that differ in shape alone are found from these, and take longer to part.
        for _ in range(0 if kind == "kmeans" else -(-n_init // 3)):
            yield Seed(seeds.random_partition(rows, study, rng), "chance")

    def agreed(self, seeds: Sequence[Seed]) -> tuple[list[MixtureStart], int] | None:
        """Lines have few optima on many clean rows, so one that unlike seeds reach will do."""
        is_linear = self.cloud.one.components.layout.is_conditional
        if not (is_linear and self._is_dear and self.cloud.inside.all()):
            return None
        few = seeds[:: max(len(seeds) // FEW_SEEDS, 1)][:FEW_SEEDS]
        tried = on_threads([partial(self.set_out, each, MAX_STEPS) for each in few], self.threads)
        best = min(tried, key=lambda each: each.score)
        agreeing = sum(each.score < best.score + 5 * SMALL_GAIN for each in tried)
        return ([best], agreeing) if agreeing >= FEW_SEEDS - 1 and not best.starved else None

    def set_out(self, seed: Seed, steps: int = FIRST_STEPS) -> MixtureStart:
        first = self.cloud.started(seed.labels, self.problem.study.n_clusters)
        begun = MixtureStart(first, None, np.inf, kind=seed.kind)  # type: ignore[arg-type]
        return self.climbed(begun, steps) if first.components.is_sound() else begun

    def go_on(self, chosen: Sequence[MixtureStart]) -> list[MixtureStart]:
        rival = min(each.score for each in chosen) if self._is_dear else np.inf
        return on_threads([partial(self.climbed, e, rival=rival) for e in chosen], self.threads)

    def climbed(
        self, begun: MixtureStart, steps: int = MAX_STEPS, rival: float = np.inf
    ) -> MixtureStart:
        if not begun.mixture.components.is_sound() and np.isinf(begun.objective):
            return begun
        reached = climb(begun.mixture, Held(self.pilot), steps, rival=rival)
        return reached.judged(self.problem)._replace(kind=begun.kind)

    def again(self, start: MixtureStart, labels: Array) -> MixtureStart:
        labels = seeds.with_enough(labels, self.problem.study.n_clusters, 2, self.rng)
        return self.set_out(Seed(labels, start.kind), MAX_STEPS)

    def costs(self, start: MixtureStart) -> tuple[Floats, Floats, Array]:
        labels, memberships = start.mixture.assign(self.pilot)
        costs = -2 * np.log(np.maximum(memberships.T, 1e-300))
        return costs, start.statistics.sizes, decoded(labels)[1]

    def halves(self, start: MixtureStart, members: Array) -> Array:
        if start.kind == "chance":
            return self.rng.integers(2, size=len(members))
        rows = self.cloud.completed.take(members)
        return seeds.lloyd(self.cloud.one.components.points(rows), 2, self.rng, rows.weights)

    def under_model(self, finalists: Sequence[MixtureStart]) -> list[MixtureStart]:
        """Go on from each under the model's density, which can only fit its basin worse."""
        model, study = self.problem.model, self.problem.study
        first, *others = (e._replace(mixture=e.mixture.under(model, study)) for e in finalists)
        if not first.mixture.components.is_restricted:
            return [first, *others]
        first = self.climbed(first)
        hopeful = [each for each in others if each.score < first.score or not self._is_dear]
        return [first, *on_threads([partial(self.climbed, e) for e in hopeful], self.threads)]

    @property
    def _is_dear(self) -> bool:
        return len(self.pilot) >= MANY_ROWS
