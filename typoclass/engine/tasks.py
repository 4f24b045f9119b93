"""What a worker does with one block. Only moments, and a bounded few rows, go back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.criteria import Floor, Rule, unassigned
from typoclass.criteria.costs import Costs
from typoclass.engine.filling import Gift, give
from typoclass.engine.labels import Slot
from typoclass.engine.settle import nearest
from typoclass.engine.typology import Change
from typoclass.errors import InputError


class Orders(NamedTuple):
    """What every task of a wave is told. `keep` is the share of its rows to send back."""

    n_clusters: int
    offsets: Array
    rule: Rule | None = None
    floor: Floor = Floor(0, 0.0)
    hurdle: float = 0.0
    keep: float = 0.0
    literal: bool = False


class Near(NamedTuple):
    """The rows of a block that are nearest to moving."""

    block: Block
    rows: Array
    labels: Array
    margins: Array


class Outcome(NamedTuple):
    """A task's proposal: its change takes effect if the driver takes up its slot."""

    slot: Slot
    change: Change
    near: Near | None = None
    best_gain: float = 0.0


def adopt(orders: Orders, slot: Slot, given: Array | None, block: Block) -> Outcome:
    """Label the usable rows as the user has, or all as cluster 0."""
    before = unassigned(block)
    labels = np.where(before == EXCLUDED, EXCLUDED, 0 if given is None else given).astype(LABEL)
    if ((labels == EXCLUDED) & (before != EXCLUDED)).any():
        raise InputError("init gives no cluster to some usable rows; label every one of them.")
    return _outcome(orders, slot, block, before, labels)


def assign(orders: Orders, slot: Slot, block: Block) -> Outcome:
    """Give each usable row its first cluster."""
    return _apply_rule(orders, slot, block, unassigned(block))


def reallocate(orders: Orders, slot: Slot, block: Block) -> Outcome:
    """Apply the paper's mapping F to one block, against a private copy of the statistics."""
    return _apply_rule(orders, slot, block, slot.read())


def fill(
    orders: Orders, gifts: Sequence[Gift], costs: Costs, luck: float, slot: Slot, block: Block
) -> Outcome:
    """Hand rows to the clusters that are under the floor."""
    before = slot.read()
    labels = before.copy()
    give(block, labels, gifts, costs, luck)
    return _outcome(orders, slot, block, before, labels)


def amend(slot: Slot, rows: Array, labels: Array) -> Slot:
    """Write down moves that the driver made. This reads no data."""
    stored = slot.read()
    stored[rows] = labels
    return slot.write(stored)


def _apply_rule(orders: Orders, slot: Slot, block: Block, before: Array) -> Outcome:
    assert orders.rule is not None
    labels = before.copy()
    margins = orders.rule.reallocate(block, labels, orders.floor, orders.hurdle, orders.literal)
    outcome = _outcome(orders, slot, block, before, labels)
    if outcome.change.moved:
        outcome = outcome._replace(best_gain=float(margins[labels != before].max()))
    if count := int(orders.keep * len(block)):
        rows = nearest(margins, count)
        outcome = outcome._replace(near=Near(block.take(rows), rows, labels[rows], margins[rows]))
    return outcome


def _outcome(orders: Orders, slot: Slot, block: Block, before: Array, labels: Array) -> Outcome:
    change = Change.between(block, before, labels, orders.n_clusters, orders.offsets)
    # A block of excluded rows changes nothing, but its slot must be written once.
    unchanged = not any(moments.rows for moments in change.gained) and (before >= 0).any()
    return Outcome(slot if unchanged else slot.write(labels), change)
