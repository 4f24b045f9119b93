"""A hard criterion's starts: it is made soft, as in EM, which finds each its basin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments, moments_by_label, moments_of_members
from typoclass.criteria import CRITERIA, Steps
from typoclass.criteria.costs import QuadraticCosts, shared_out
from typoclass.engine.blocks import Held
from typoclass.engine.loop import at_rest
from typoclass.engine.multistart import Seed
from typoclass.engine.seeds import POWERS, SEEDS, k_means, with_enough
from typoclass.engine.typology import Problem, Typology
from typoclass.execution.threads import on_threads
from typoclass.models import Study

#: Hurried costs go so many times as far as a step takes them, plus this part of their last move.
STRIDE, MOMENTUM = 1.6, 0.6
#: A pilot this large has many clusters or columns, which are slow to part. It gets one more start,
#: in hurried steps. Those alone would not do: real tables often end better with plain ones.
HURRIED_ROWS = 8000
#: With fewer rows than this for each parameter, whole Gaussians may overfit.
ROWS_A_PARAMETER = 3
FIRST_STEPS, MAX_STEPS, STEPS_A_CLUSTER = 7, 60, 7
#: Soft steps end when one gains less than this in −2 log p a row.
SMALL_GAIN = 1e-3


class Motion(NamedTuple):
    """The costs (clusters, rows) that a block was last shared by, and how they had moved."""

    costs: Floats
    speed: Floats | float = 0.0


class SoftMoments(NamedTuple):
    """Each cluster's moments when rows are shared among them, and the sum of −2 log p."""

    moments: list[Moments]
    deviance: float
    motions: tuple[Motion, ...]

    def __add__(self, other: Any) -> "SoftMoments":
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        return SoftMoments(moments, self.deviance + other.deviance, self.motions + other.motions)

    @property
    def objective(self) -> float:
        return self.deviance / sum(moments.weight for moments in self.moments)


@dataclass(frozen=True)
class Softened:
    """Clusters that share the rows by their costs, and are refitted on their shares.

    From a random partition they part slowly, but always the same way. So `hurried` steps give the
    costs momentum (Polyak's heavy ball), and count only the roots of the clusters' shares, lest
    one starve before it has found its rows. Their objective is no more than a guide.
    """

    soft: ClassVar[bool] = True

    typology: Typology
    tolerance: float
    hurried: bool = False
    motions: tuple[Motion, ...] = ()
    objective: float = np.inf
    gain: float = np.inf
    at_rest: bool = False
    refused: bool = False

    def step(self) -> Steps:
        costs, sizes = self.typology.soft_costs, self.typology.sizes
        if self.hurried:
            costs = replace(costs, constants=costs.constants + np.log(sizes / sizes.mean()))
        share = partial(_share, costs, self.typology.problem.study)
        own = {b: partial(share, motion) for b, motion in enumerate(self.motions)}
        return own or partial(share, None)

    def advanced(self, found: SoftMoments) -> "Softened":
        """Refit, unless that gains too little or would starve a cluster."""
        problem, objective = self.typology.problem, found.objective
        least = problem.floor.rows * problem.study.pooled.weight / problem.study.pooled.rows
        starves = min(moments.weight for moments in found.moments) < least
        gain = abs(self.objective - objective)
        # A ball that swings passes through points where it seems to be at rest.
        if starves or max(gain, self.gain if self.hurried else 0) < self.tolerance:
            return replace(self, objective=objective, at_rest=True)
        typology, motions = problem.typology(found.moments), found.motions * self.hurried
        return replace(self, typology=typology, motions=motions, objective=objective, gain=gain)


def _share(
    costs: QuadraticCosts, study: Study, motion: Motion | None, block: Block, labels: Array
) -> tuple[Array, SoftMoments, None]:
    now = Motion(costs.table(block))
    if motion:
        speed = STRIDE * (now.costs - motion.costs) + MOMENTUM * motion.speed
        now = Motion(motion.costs + speed, speed)
    members, deviance = shared_out(now.costs, block.row_weights())
    moments = moments_of_members(block, *members, study.n_clusters, study.variables.offsets)
    return labels, SoftMoments(moments, deviance, (now,)), None


class HardStart(NamedTuple):
    """Soft clusters from one kind of seed, and their score: lower is better."""

    typology: Typology
    score: float
    kind: str = ""
    hurried: bool = False


def soften(
    typology: Typology, block: Block, steps: int, threads: int | None = 1, hurried: bool = False
) -> HardStart:
    """Alternate soft assignment and refitting, as EM does. Stop short of starving a cluster."""
    # Near a random partition the first steps are slow, not final.
    begun = Softened(typology, SMALL_GAIN if steps > FIRST_STEPS else 0.0, hurried)
    reached = at_rest(Held(block, threads=threads), begun, steps)
    return HardStart(reached.typology, reached.objective)


@dataclass(frozen=True)
class HardClimber:
    """The `search`'s steps for a hard criterion."""

    small_gain: ClassVar[float] = SMALL_GAIN

    problem: Problem
    pilot: Block
    rng: np.random.Generator
    threads: int | None = 1

    def seeds(self, kinds: Sequence[str], streams: Sequence[np.random.Generator]) -> list[Seed]:
        """Return a seed for each stream, of these kinds in turn."""

        def seed(i: int, kind: str, rng: np.random.Generator) -> Seed:
            power = POWERS[i // len(kinds) % len(POWERS)]
            way = partial(k_means, power=power) if kind == "kmeans" else SEEDS[kind]
            return Seed(self._filled(way(self.pilot, self.problem.study, rng), rng), kind)

        pairs = enumerate(zip(cycle(kinds), streams))
        return on_threads([partial(seed, i, *pair) for i, pair in pairs], self.threads)

    def set_out(self, seed: Seed, hurried: bool = False) -> HardStart:
        study = self.problem.study
        moments = moments_by_label(
            self.pilot, seed.labels, study.n_clusters, study.variables.offsets
        )
        # The relation alone has few parameters, so it emerges from a random partition far sooner
        # than whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
        criterion = CRITERIA["likelihood" if self._by_place(seed.kind) else "diday"]
        begun = replace(self.problem, criterion=criterion).typology(moments)
        reached = soften(begun, self.pilot, FIRST_STEPS, hurried=hurried)
        return reached._replace(kind=seed.kind, hurried=hurried)

    def go_on(self, chosen: Sequence[HardStart]) -> list[HardStart]:
        by_chance = [each for each in chosen if each.kind == "random"]
        if by_chance and len(self.pilot) >= HURRIED_ROWS:
            chosen = [min(by_chance, key=lambda each: each.score)._replace(hurried=True), *chosen]
        return on_threads([partial(self.arrived, each) for each in chosen], self.threads)

    def arrived(self, begun: HardStart) -> HardStart:
        problem, pilot, by_place = self.problem, self.pilot, self._by_place(begun.kind)
        steps = max(MAX_STEPS, STEPS_A_CLUSTER * problem.study.n_clusters * begun.hurried)
        steps //= 3 if by_place else 1
        typology, score, *_ = soften(begun.typology, pilot, steps, hurried=begun.hurried)
        if not problem.criterion.needs_density:
            # A relation's soft costs are no density, and would flatter clusters found by place.
            score = problem.typology(typology.moments).objective
        elif not by_place:
            whole = problem.typology(typology.moments)
            reached, score, *_ = soften(whole, pilot, MAX_STEPS // 3)
            if len(pilot) < HURRIED_ROWS or not _overfits(whole, pilot, score):
                typology = reached
        return begun._replace(typology=typology, score=score)

    def again(self, start: HardStart, labels: Array) -> HardStart:
        seed = Seed(self._filled(labels, self.rng), start.kind)
        return self.arrived(self.set_out(seed, start.hurried))

    def costs(self, start: HardStart) -> tuple[Floats, Floats, Array]:
        none = np.zeros(len(self.pilot), bool)
        return start.typology.soft_costs.table(self.pilot), start.typology.sizes, none

    def halves(self, start: HardStart, members: Array) -> Array:
        pair = replace(self.problem.study, n_clusters=2)
        return SEEDS[start.kind](self.pilot.take(members), pair, self.rng)

    def _filled(self, labels: Array, rng: np.random.Generator) -> Array:
        return with_enough(labels, self.problem.study.n_clusters, self.problem.floor.rows, rng)

    def _by_place(self, kind: str) -> bool:
        return kind != "random" and "likelihood" in self.problem.model.criteria


def _overfits(whole: Typology, pilot: Block, score: float) -> bool:
    """Whether Gaussians have few rows for their parameters, and came to `score` by chance alone."""
    chance = sum(part.fit.n_parameters for part in whole.parts) / len(pilot)
    return bool(ROWS_A_PARAMETER * chance > 1 and soften(whole, pilot, 1).score - score < chance)
