"""The method of dynamic clusters (Diday §2.3.3), for a store, a sample or boundary rows alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Any, Generic, TypeVar

from typoclass.criteria import TIE, Step, Steps
from typoclass.engine.blocks import Blocks, InMemory
from typoclass.engine.typology import SoftTypology, Typology
from typoclass.execution.runner import Event
from typoclass.mixture import EM

MAX_SWEEPS = 100
#: The soft steps over which the rate of improvement is measured.
RATE_WINDOW = 10

T = TypeVar("T", bound=Typology | SoftTypology)
S = TypeVar("S", bound=SoftTypology)


@dataclass(frozen=True)
class State(Generic[T]):
    """Where a fit stands between two passes. With the labels, it is all that the next one needs.

    Attributes
    ----------
    history : the objective after each pass that ended with a whole partition
    n_passes : reads of the whole data so far
    least_gain : what a row must gain in order to move
    refused : whether the last pass proposed moves, none of which survived the refit
    moved : the rows that the last pass moved, unless it was the first
    """

    typology: T
    history: tuple[float, ...] = ()
    n_passes: int = 0
    converged: bool = False
    least_gain: float = TIE
    refused: bool = False
    moved: int | None = None


def dynamic_clusters(blocks: Blocks, state: State[T]) -> Iterator[State[T]]:
    """Make passes until the rows are at rest, and give the state after each."""
    kind: Any = SoftPass if state.typology.soft else HardPass
    while not state.converged:  # step 4: stop when the partition repeats
        present = kind(blocks, state)  # step 1: the present partition
        for wave in blocks.waves(present.progress):
            step = present.step()  # step 2: each cluster's factors
            proposals = blocks.reallocate(wave, step, fresh=state.typology.soft)  # step 3
            for i in present.commit([each.change for each in proposals]):  # update the V matrices
                blocks.accept(proposals[i])
        state = present.finish()
        yield state


def settle(rows: InMemory, typology: Typology, patience: float = 0.0) -> Typology:
    """Sweep rows in memory until none moves, or only `patience` times as many as at first.

    The rows must be among those that `typology` counts, under their labels.
    """
    first = None
    for state in islice(dynamic_clusters(rows, State(typology)), MAX_SWEEPS):
        typology, first = state.typology, first or state.moved
        if (state.moved or 0) <= patience * (first or 0):
            break
    return typology


def run_soft_passes(rows: InMemory, typology: S, steps: int, to_beat: float = inf) -> S:
    """Make soft passes over rows in memory, until they gain too little or `steps` are done.

    Stop early if the objective falls too slowly to reach `to_beat`, even at twice its recent rate.
    """
    for state in islice(dynamic_clusters(rows, State(typology)), steps):
        typology, history = state.typology, state.history
        if len(history) > RATE_WINDOW:
            rate = max(history[-1 - RATE_WINDOW] - history[-1], 0) / RATE_WINDOW
            if history[-1] - 2 * rate * (steps - len(history)) > to_beat:
                break
    return typology


def settle_boundary(blocks: Blocks, typology: Typology, patience: float = 0.0) -> Typology:
    """Bring the rows nearest to moving to rest. The next pass verifies it for the others."""
    if rows := blocks.boundary():
        typology = settle(rows, typology, patience)
        blocks.move_boundary(rows.labels)
    return typology


class HardPass:
    """A pass in which each row has one cluster, and the factors are refitted after each wave."""

    def __init__(self, blocks: Blocks, state: State[Typology]) -> None:
        blocks.begin_pass()
        self.blocks, self.state, self.typology = blocks, state, state.typology
        self.moved, self.proposed, self.best_gain = 0, 0, 0.0

    def progress(self, event: Event) -> Event:
        stage, objective = f"Pass {self.state.n_passes + 1}", self.typology.objective
        return event._replace(stage=stage, objective=objective, moved=self.moved)

    def step(self) -> Step:
        return self.typology.step(self.state.least_gain, literal=self.blocks.sequential)

    def commit(self, changes: Sequence[Any]) -> list[int]:
        """Take up a wave's changes: all together if that helps, else those that help one by one.

        The moments give the objective exactly, so this reads nothing.
        """
        moving = [i for i, change in enumerate(changes) if change.moved]
        self.proposed += sum(change.moved for change in changes)
        self.best_gain = max(self.best_gain, *(change.best_gain for change in changes))
        # With several axes a refit can undo a little of a block's gain. The paper goes on
        # regardless, and so does `sequential`, while the pass as a whole has not lost ground.
        bar = self.state.typology.objective if self.blocks.sequential else None
        refused = set()
        if len(moving) > 1 and (better := self.typology.improved([changes[i] for i in moving])):
            self.typology = better
        else:
            for i in moving:
                if better := self.typology.improved([changes[i]], bar):
                    self.typology = better
                else:
                    refused.add(i)
        taken = [i for i in range(len(changes)) if i not in refused]
        self.moved += sum(changes[i].moved for i in taken)
        return taken

    def finish(self) -> State[Typology]:
        state, typology, moved = self.state, self.typology, self.moved
        if moved:
            typology = settle_boundary(self.blocks, typology, self.blocks.patience)
            moved += self.blocks.write_boundary()
        # If every move was refused, the next pass tries the best one alone.
        refused = self.proposed > 0 and not moved
        stalled = refused and self.proposed > 1 and not state.refused
        tolerated = self.blocks.tol * typology.problem.study.pooled.rows
        return State(
            typology,
            (*state.history, typology.objective),
            state.n_passes + 1,
            moved <= tolerated and not stalled,
            self.best_gain * (1 - 1e-6) if stalled else TIE,
            refused,
            moved,
        )


class SoftPass:
    """A pass in which each row is shared among the clusters, under factors that stay fixed."""

    def __init__(self, blocks: Blocks, state: State[SoftTypology]) -> None:
        blocks.begin_pass()
        self.blocks, self.state, self.before = blocks, state, list(blocks.slots)
        self.total: Any = None
        self._step, self.reads = blocks.ready(state.typology.step())

    def progress(self, event: Event) -> Event:
        return event._replace(stage=f"Pass {self.state.n_passes + self.reads + 1}")

    def step(self) -> Steps:
        return self._step

    def commit(self, changes: Sequence[Any]) -> list[int]:
        for change in changes:
            self.total = change if self.total is None else self.total + change
        return list(range(len(changes)))

    def finish(self) -> State[SoftTypology]:
        state, typology = self.state, self.state.typology.advanced(self.total)
        if typology.refused:
            self.blocks.slots = self.before
        elif (
            isinstance(typology, EM) and not typology.converged and (rows := self.blocks.thinned())
        ):
            typology = typology.jump_to(
                run_soft_passes(rows, typology.on_sample(), typology.sample_steps)
            )
        history = (*state.history, typology.objective)
        if isinstance(typology, EM) and typology.converged and typology.skims:
            typology = typology.repeated()
        return State(typology, history, state.n_passes + self.reads + 1, typology.converged)
