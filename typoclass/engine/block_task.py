"""The task of one block, and what it sends back to the driver."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.criteria import Step, unassigned
from typoclass.engine.fingerprint import Fingerprint
from typoclass.engine.label_slots import Slot
from typoclass.engine.sample import Draw
from typoclass.execution.threads import SHORTEST_SPAN, on_threads
from typoclass.mixture import SoftStep


class Near(NamedTuple):
    """Rows that are near to moving, and their positions."""

    block: Block
    rows: Array
    labels: Array
    margins: Array

    @property
    def arrays(self) -> tuple[Array, ...]:
        return *self[1:], *vars(self.block).values()


class Proposal(NamedTuple):
    """What some blocks send back. It takes effect only if the driver accepts their slots.

    `outliers` are, by block, those of the change, if it sets any aside.
    """

    slots: dict[int, Slot]
    change: Any
    near: list[Near]
    drawn: list[Draw]
    outliers: dict[int, Array]
    fingerprints: dict[int, Fingerprint]


def visit(
    step: Step,
    slot: Slot,
    place: tuple[int, int],
    fresh: bool,
    keep: float,
    draw: Callable[[Block], Draw] | None,
    fingerprint: Callable[[Block], Fingerprint] | None,
    block: Block,
) -> Proposal:
    """Relabel a block's rows, and keep the share `keep` that is nearest to moving.

    `place` is the block's number and first row. With `fresh`, the rows have no cluster yet.
    """
    b, start = place
    if isinstance(step, SoftStep):
        before = np.empty(0, LABEL)  # it takes no notice of them
    else:
        before = unassigned(block) if fresh else slot.read()
    labels, change, margins = step(block, before)
    near = []
    if margins is not None and (count := int(keep * len(block))):
        rows = np.flatnonzero(margins < cut_at(margins, count))
        if len(rows):
            near.append(Near(block.take(rows), start + rows, labels[rows], margins[rows]))
    if fresh or not np.array_equal(before, labels):
        slot = slot.write(labels)
    outliers = {} if (tally := getattr(change, "outliers", None)) is None else {b: tally}
    fingerprints = {b: fingerprint(block)} if fingerprint else {}
    return Proposal({b: slot}, change, near, [draw(block)] if draw else [], outliers, fingerprints)


def merged(proposals: Sequence[Proposal]) -> Proposal:
    """Make one proposal of several, in their order."""
    near = [near for each in proposals for near in each.near]
    draws = [drawn for each in proposals for drawn in each.drawn]
    return Proposal(
        {b: slot for each in proposals for b, slot in each.slots.items()},
        reduce(add, (each.change for each in proposals)),
        [joined(near, np.inf, 1)] if near else [],
        [Draw.joined(draws)] if draws else [],
        {b: value for each in proposals for b, value in each.outliers.items()},
        {b: value for each in proposals for b, value in each.fingerprints.items()},
    )


def cut_at(margins: Array, count: int) -> Any:
    """Return the margin under which there are at most `count` rows."""
    return np.inf if count >= len(margins) else np.partition(margins, count)[count]


def joined(parts: Sequence[Near], cut: float, threads: int | None) -> Near:
    """Copy the rows whose margin is under `cut`, once, and on threads if they are many."""
    kept = [np.flatnonzero(near.margins < cut) for near in parts]
    ends = np.cumsum([0, *map(len, kept)])
    out = [np.empty((ends[-1] if len(a) else 0, *a.shape[1:]), a.dtype) for a in parts[0].arrays]

    def copy(i: int) -> None:
        for array, whole in zip(parts[i].arrays, out, strict=True):
            if len(whole):  # any mode but "raise" spares a buffer
                array.take(kept[i], axis=0, out=whole[ends[i] : ends[i + 1]], mode="clip")

    many = ends[-1] > 2 * SHORTEST_SPAN
    on_threads([partial(copy, i) for i in range(len(parts))], threads if many else 1)
    return Near(Block(*out[3:]), *out[:3])
