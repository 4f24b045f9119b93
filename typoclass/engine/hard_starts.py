"""Starts for a hard criterion. Soft steps, as in EM, take each seed near a local optimum."""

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
from typoclass.engine.blocks import InMemory
from typoclass.engine.loop import run_soft_passes
from typoclass.engine.multistart import Seed
from typoclass.engine.seeds import POWERS, SEEDS, k_means, with_min_size
from typoclass.engine.typology import Problem, Typology
from typoclass.execution.threads import on_threads
from typoclass.models import Study

#: With momentum, costs move by STRIDE times the plain step, plus MOMENTUM times their last move.
STRIDE, MOMENTUM = 1.6, 0.6
#: A pilot this large has many clusters or columns, which are slow to part. It gets one more start,
#: with momentum. That alone would not do: real tables often end better with plain steps.
MOMENTUM_ROWS = 8000
#: With fewer rows than this for each parameter, whole Gaussians may overfit.
ROWS_PER_PARAMETER = 3
FIRST_STEPS, MAX_STEPS, STEPS_PER_CLUSTER = 7, 60, 7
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
class SoftClusters:
    """Clusters that share the rows by their costs, and are refitted on their shares.

    From a random partition they separate slowly, but in a steady direction. So `momentum` speeds
    the costs up (Polyak's heavy ball), and uses the square roots of the mixing proportions, so that
    no cluster empties before it has found its rows. The objective is then only approximate.
    """

    soft: ClassVar[bool] = True

    typology: Typology
    tolerance: float
    momentum: bool = False
    motions: tuple[Motion, ...] = ()
    objective: float = np.inf
    gain: float = np.inf
    converged: bool = False
    refused: bool = False

    def step(self) -> Steps:
        costs, sizes = self.typology.soft_costs, self.typology.sizes
        if self.momentum:
            costs = replace(costs, constants=costs.constants + np.log(sizes / sizes.mean()))
        share = partial(_share, costs, self.typology.problem.study)
        by_block = {b: partial(share, motion) for b, motion in enumerate(self.motions)}
        return by_block or partial(share, None)

    def advanced(self, gathered: SoftMoments) -> "SoftClusters":
        """Refit, unless that gains too little or would leave a cluster too small."""
        problem, objective = self.typology.problem, gathered.objective
        least = problem.floor.rows * problem.study.pooled.weight / problem.study.pooled.rows
        too_small = min(moments.weight for moments in gathered.moments) < least
        gain = abs(self.objective - objective)
        # With momentum the objective oscillates, so one small gain is not convergence.
        if too_small or max(gain, self.gain if self.momentum else 0) < self.tolerance:
            return replace(self, objective=objective, converged=True)
        typology, motions = (
            problem.typology(gathered.moments),
            gathered.motions if self.momentum else (),
        )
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
    momentum: bool = False


def run_soft_steps(
    typology: Typology, block: Block, steps: int, threads: int | None = 1, momentum: bool = False
) -> HardStart:
    """Alternate soft assignment and refitting, as EM does. Stop before a cluster empties."""
    # Near a random partition the first steps are slow, not final.
    begun = SoftClusters(typology, SMALL_GAIN if steps > FIRST_STEPS else 0.0, momentum)
    reached = run_soft_passes(InMemory(block, threads=threads), begun, steps)
    return HardStart(reached.typology, reached.objective)


@dataclass(frozen=True)
class HardOptimiser:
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
            return Seed(self._with_min_size(way(self.pilot, self.problem.study, rng), rng), kind)

        pairs = enumerate(zip(cycle(kinds), streams))
        return on_threads([partial(seed, i, *pair) for i, pair in pairs], self.threads)

    def begin(self, seed: Seed, momentum: bool = False) -> HardStart:
        study = self.problem.study
        moments = moments_by_label(
            self.pilot, seed.labels, study.n_clusters, study.variables.offsets
        )
        # The relation alone has few parameters, so it emerges from a random partition far sooner
        # than whole Gaussians do. Clusters found by place are best refined as whole Gaussians.
        criterion = CRITERIA["likelihood" if self._by_place(seed.kind) else "diday"]
        begun = replace(self.problem, criterion=criterion).typology(moments)
        reached = run_soft_steps(begun, self.pilot, FIRST_STEPS, momentum=momentum)
        return reached._replace(kind=seed.kind, momentum=momentum)

    def finish_all(self, chosen: Sequence[HardStart]) -> list[HardStart]:
        by_chance = [each for each in chosen if each.kind == "random"]
        if by_chance and len(self.pilot) >= MOMENTUM_ROWS:
            chosen = [min(by_chance, key=lambda each: each.score)._replace(momentum=True), *chosen]
        return on_threads([partial(self.finish, each) for each in chosen], self.threads)

    def finish(self, begun: HardStart) -> HardStart:
        problem, pilot, by_place = self.problem, self.pilot, self._by_place(begun.kind)
        steps = MAX_STEPS
        if begun.momentum:
            steps = max(steps, STEPS_PER_CLUSTER * problem.study.n_clusters)
        steps //= 3 if by_place else 1
        typology, score, *_ = run_soft_steps(begun.typology, pilot, steps, momentum=begun.momentum)
        if not problem.criterion.needs_density:
            # A relation's soft costs are no density, and would flatter clusters found by place.
            score = problem.typology(typology.moments).objective
        elif not by_place:
            whole = problem.typology(typology.moments)
            reached, score, *_ = run_soft_steps(whole, pilot, MAX_STEPS // 3)
            if len(pilot) < MOMENTUM_ROWS or not _overfits(whole, pilot, score):
                typology = reached
        return begun._replace(typology=typology, score=score)

    def restart(self, start: HardStart, labels: Array) -> HardStart:
        seed = Seed(self._with_min_size(labels, self.rng), start.kind)
        return self.finish(self.begin(seed, start.momentum))

    def costs(self, start: HardStart) -> tuple[Floats, Floats, Array]:
        none = np.zeros(len(self.pilot), bool)
        return start.typology.soft_costs.table(self.pilot), start.typology.sizes, none

    def split(self, start: HardStart, members: Array) -> Array:
        pair = replace(self.problem.study, n_clusters=2)
        return SEEDS[start.kind](self.pilot.take(members), pair, self.rng)

    def _with_min_size(self, labels: Array, rng: np.random.Generator) -> Array:
        return with_min_size(labels, self.problem.study.n_clusters, self.problem.floor.rows, rng)

    def _by_place(self, kind: str) -> bool:
        return kind != "random" and "likelihood" in self.problem.model.criteria


def _overfits(whole: Typology, pilot: Block, score: float) -> bool:
    """Whether Gaussians have few rows for their parameters, and came to `score` by chance alone."""
    chance = sum(part.fit.n_parameters for part in whole.parts) / len(pilot)
    return bool(
        ROWS_PER_PARAMETER * chance > 1 and run_soft_steps(whole, pilot, 1).score - score < chance
    )
