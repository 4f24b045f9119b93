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
from typoclass.engine.blocks import InMemory
from typoclass.engine.loop import run_soft_passes
from typoclass.engine.multistart import Seed
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.threads import on_threads
from typoclass.mixture import EM, Mixture, Statistics

FIRST_STEPS, MAX_STEPS = 12, 80
#: Steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 2e-4
#: From so many rows steps are costly, and a start is dropped if it improves too slowly to catch the
#: best one.
MANY_ROWS = 3000
#: The seeds that a regression of so many rows tries first.
FEW_SEEDS = 4
#: From so many rows × clusters × columns², the rough steps repay working in single precision.
SINGLE_WORK = 15_000_000


class MixtureStart(NamedTuple):
    """A mixture with its statistics and its objective.

    It is `degenerate`, and ranks last, if a cluster is under the size floor or is mere noise.
    """

    mixture: Mixture
    statistics: Statistics
    objective: float
    degenerate: bool = False
    kind: str = ""
    #: For the best of a search, its `local_optima.Starts`.
    starts: Any = None

    @property
    def score(self) -> float:
        return self.objective + 1e6 * self.degenerate

    def with_degeneracy(self, problem: Problem) -> "MixtureStart":
        """Return this start with `degenerate` set."""
        floor, mixture, statistics = problem.floor, self.mixture, self.statistics
        least = floor.weight * statistics.weight / problem.study.pooled.weight
        small = statistics.tally[:, 0].min() < floor.rows or statistics.sizes.min() < least
        is_noise = mixture.noise and mixture.components.holds_noise
        return self._replace(degenerate=mixture.k > 1 and bool(small or is_noise))


def run_em(
    mixture: Mixture,
    rows: InMemory,
    steps: int,
    tolerance: float = SMALL_GAIN,
    adapt: bool = True,
    to_beat: float = np.inf,
    precision: float = np.inf,
) -> MixtureStart:
    """Run EM on rows in memory."""
    work = len(rows.block) * mixture.k * rows.block.values.shape[1] ** 2
    is_single = adapt and tolerance >= SMALL_GAIN and work >= SINGLE_WORK
    mixture = mixture.allowing_single(True) if is_single else mixture
    em = EM(mixture, tolerance, adapt, precision=precision)
    em = run_soft_passes(rows, em, steps, to_beat) if mixture.components.is_sound() else em
    if em.best is None or em.statistics is None:
        if mixture.components.is_restricted:
            raise InputError(
                "Some columns are nearly constant or nearly collinear, so the model's covariance "
                "is singular; leave those out, and keep `center=True`."
            )
        raise overflow()
    best = em.best.allowing_single(False) if is_single else em.best
    return MixtureStart(best, em.statistics, em.objective)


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
class MixtureOptimiser:
    """The `search`'s steps for a mixture."""

    small_gain: ClassVar[float] = SMALL_GAIN

    problem: Problem
    pooled_fit: PooledFit
    rng: np.random.Generator
    threads: int | None = 1

    @property
    def pilot(self) -> Block:
        return self.pooled_fit.rows

    def seeds(self, others: Sequence[Array] = ()) -> Iterator[Seed]:
        """`others` are further seeds, for the rows inside the fence."""
        inside, k = self.pooled_fit.inside, self.problem.study.n_clusters
        every = np.ones_like(inside)
        subsets = [every] if inside.all() and not others else [inside, every]
        for rows in subsets:
            seeds_of_rows = [Seed(labels, "chance") for labels in others] if rows is inside else []
            if k == 1:
                seeds_of_rows.append(Seed(np.zeros(np.count_nonzero(rows), LABEL), "place"))
            elif (rows is not inside or not inside.all()) and np.count_nonzero(rows) >= 2 * k:
                seeds_of_rows += self._seeds_of(
                    self.pooled_fit.completed.take(np.flatnonzero(rows))
                )
            for some, kind in seeds_of_rows:
                labels = np.full(len(rows), EXCLUDED, LABEL)
                labels[rows] = some
                labels = self.pooled_fit.one.prior.same_within_units(labels, self.pilot)
                yield Seed(seeds.with_min_size(labels, k, min(2, len(labels) // k), self.rng), kind)

    def _seeds_of(self, rows: Block) -> Iterator[Seed]:
        """Give `n_init` seeds by place and a third as many by chance, or the kind asked for."""
        study, components, rng = self.problem.study, self.pooled_fit.one.components, self.rng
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

    def consensus(self, seeds: Sequence[Seed]) -> tuple[list[MixtureStart], int] | None:
        """Stop early if a few seeds agree: regressions on many clean rows have few optima."""
        is_linear = self.pooled_fit.one.components.layout.is_conditional
        if not (is_linear and self._has_many_rows and self.pooled_fit.inside.all()):
            return None
        few = seeds[:: max(len(seeds) // FEW_SEEDS, 1)][:FEW_SEEDS]
        tried = on_threads([partial(self.begin, each, MAX_STEPS) for each in few], self.threads)
        best = min(tried, key=lambda each: each.score)
        agreeing = sum(each.score < best.score + 5 * SMALL_GAIN for each in tried)
        return ([best], agreeing) if agreeing >= FEW_SEEDS - 1 and not best.degenerate else None

    def begin(self, seed: Seed, steps: int = FIRST_STEPS) -> MixtureStart:
        first = self.pooled_fit.started(seed.labels, self.problem.study.n_clusters)
        begun = MixtureStart(first, None, np.inf, kind=seed.kind)  # type: ignore[arg-type]
        return self.finish(begun, steps) if first.components.is_sound() else begun

    def finish_all(self, chosen: Sequence[MixtureStart]) -> list[MixtureStart]:
        to_beat = min(each.score for each in chosen) if self._has_many_rows else np.inf
        return on_threads([partial(self.finish, e, to_beat=to_beat) for e in chosen], self.threads)

    def finish(
        self, begun: MixtureStart, steps: int = MAX_STEPS, to_beat: float = np.inf
    ) -> MixtureStart:
        if not begun.mixture.components.is_sound() and np.isinf(begun.objective):
            return begun
        reached = run_em(begun.mixture, InMemory(self.pilot), steps, to_beat=to_beat)
        return reached.with_degeneracy(self.problem)._replace(kind=begun.kind)

    def restart(self, start: MixtureStart, labels: Array) -> MixtureStart:
        labels = seeds.with_min_size(labels, self.problem.study.n_clusters, 2, self.rng)
        return self.begin(Seed(labels, start.kind), MAX_STEPS)

    def costs(self, start: MixtureStart) -> tuple[Floats, Floats, Array]:
        labels, memberships = start.mixture.assign(self.pilot)
        costs = -2 * np.log(np.maximum(memberships.T, 1e-300))
        return costs, start.statistics.sizes, decoded(labels)[1]

    def split(self, start: MixtureStart, members: Array) -> Array:
        if start.kind == "chance":
            return self.rng.integers(2, size=len(members))
        rows = self.pooled_fit.completed.take(members)
        return seeds.lloyd(self.pooled_fit.one.components.points(rows), 2, self.rng, rows.weights)

    def under_model(self, finalists: Sequence[MixtureStart]) -> list[MixtureStart]:
        """Go on from each under the model's density, which can only fit its basin worse."""
        model, study = self.problem.model, self.problem.study
        first, *others = (e._replace(mixture=e.mixture.under(model, study)) for e in finalists)
        if not first.mixture.components.is_restricted:
            return [first, *others]
        first = self.finish(first)
        promising = [each for each in others if each.score < first.score or not self._has_many_rows]
        return [first, *on_threads([partial(self.finish, e) for e in promising], self.threads)]

    @property
    def _has_many_rows(self) -> bool:
        return len(self.pilot) >= MANY_ROWS
