"""Steps 2 to 4 of §2.3.3: one pass over the blocks."""

from collections.abc import Sequence
from functools import partial

from typoclass.criteria.rule import TIE
from typoclass.engine import tasks
from typoclass.engine.boundary import Boundary
from typoclass.engine.job import Job
from typoclass.engine.state import State
from typoclass.engine.typology import Typology
from typoclass.execution.runner import Event


def one_pass(job: Job, state: State) -> State:
    """Visit H(0) … H(N) in waves. A wave of one block is the paper's algorithm to the letter."""
    source, typology, boundary = job.source, state.typology, Boundary(job)
    slots = [slot.sealed() for slot in state.slots]
    sequential = job.settings.schedule == "sequential"
    size = 1 if sequential else job.settings.wave_size
    # With several axes a refit can undo a little of a block's gain. The paper goes on regardless,
    # and so does `sequential`, for as long as the pass as a whole has not lost ground.
    bar = typology.objective if sequential else None
    stage, moved, proposed, best_gain = f"Pass {state.n_passes + 1}", 0, 0, 0.0

    for first in range(0, source.n_blocks, size):
        job.report(Event(stage, first, source.n_blocks, typology.objective, moved))
        wave = range(first, min(first + size, source.n_blocks))
        orders = tasks.Orders(
            job.settings.n_clusters,
            source.variables.offsets,
            typology.rule,  # step 2: the factors of the present partition
            typology.problem.floor,
            state.hurdle,
            boundary.capacity / source.n_rows,
            literal=sequential,
        )
        jobs = [partial(tasks.reallocate, orders, slots[b]) for b in wave]
        outcomes = job.runner.on_blocks(source, wave, jobs)  # step 3: reallocate
        typology, taken = commit(typology, outcomes, bar)
        for b, outcome, is_taken in zip(wave, outcomes, taken, strict=True):
            proposed += outcome.change.moved
            best_gain = max(best_gain, outcome.best_gain)
            if is_taken:
                slots[b], moved = outcome.slot, moved + outcome.change.moved
                boundary.add(b, outcome.near)

    if moved:
        typology = boundary.settle(typology)
        moved += boundary.write(slots)

    # Step 4: stop when the partition repeats. If every move was refused, try the best one alone.
    refused = proposed > 0 and not moved
    stalled = refused and proposed > 1 and not state.refused
    converged = moved <= job.settings.tol * typology.problem.study.pooled.rows and not stalled
    hurdle = best_gain * (1 - 1e-6) if stalled else TIE
    history = (*state.history, typology.objective)
    return State(
        typology, slots, history, state.n_passes + 1, converged, hurdle, refused, moved, state.kept
    )


def commit(
    typology: Typology, outcomes: Sequence[tasks.Outcome], bar: float | None = None
) -> tuple[Typology, list[bool]]:
    """Take up a wave's changes: all together if that helps, else those that help one by one.

    The moments give the objective exactly, so this reads nothing.
    """
    taken = [not outcome.change.moved for outcome in outcomes]
    pending = [i for i, is_taken in enumerate(taken) if not is_taken]
    if len(pending) > 1 and (together := typology.improved([outcomes[i].change for i in pending])):
        return together, [True] * len(outcomes)
    for i in pending:
        if better := typology.improved([outcomes[i].change], bar):
            typology, taken[i] = better, True
    return typology, taken
