"""The search for the best split: descents from several starts, each shaken and descended again."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np
from numpy.random import Generator

from typoclass.core.block import Array, Floats
from typoclass.models.ca.cells import Cells
from typoclass.models.ca.starts import evenly, filled, kinds_of_start, shaken
from typoclass.models.ca.transfer import TIE, transfer
from typoclass.models.cells import Request

#: With fewer than all axes a move needs eigenvalues. Every move is analysed while the tables that
#: this takes have no more entries than this in all.
EXACT_ENTRIES = 400_000
#: The shocks that a start gets: at most, and as a budget in table entries.
SHOCKS, SHOCK_ENTRIES = 100, 2_000_000
SLOW_SHOCKS, SLOW_SHOCK_ENTRIES = 25, 100_000
#: How many promised moves a refit may turn down, one by one, before a descent ends.
SINGLE_MOVES = 8


def best_split(cells: Cells, request: Request, exact: bool) -> Array | None:
    """Return the best split found, or None if none meets the floor."""
    rng = np.random.default_rng(request.seed)
    found = []
    for start in islice(cycle(kinds_of_start(cells, request.init)), request.n_init):
        labels = filled(cells, start(cells, rng), rng)
        if not cells.admits(labels):
            labels = evenly(cells)
        if cells.admits(labels):
            found.append(_explore(cells, labels, exact, rng))
    merits = np.array([cells.merit(labels) for labels in found])
    return found[int((merits >= merits.max() - TIE).argmax())] if found else None


def improve(cells: Cells, labels: Array, exact: bool) -> Array | None:
    """Descend from one split, with no shocks."""
    rng = np.random.default_rng(0)
    labels = filled(cells, labels, rng)
    return _descend(cells, labels, exact, rng) if cells.admits(labels) else None


def _explore(cells: Cells, labels: Array, exact: bool, rng: Generator) -> Array:
    labels = _descend(cells, labels, exact, rng)
    merit = cells.merit(labels)
    for _ in range(_n_shocks(cells) if exact else 0):
        trial = filled(cells, shaken(cells, labels, rng), rng)
        if cells.admits(trial):
            trial = _descend(cells, trial, exact, rng)
            if (reached := cells.merit(trial)) > merit + TIE:
                labels, merit = trial, reached
    return labels


def _n_shocks(cells: Cells) -> int:
    if cells.all_axes:
        return min(SHOCKS, SHOCK_ENTRIES // cells.n_entries)
    return min(SLOW_SHOCKS, SLOW_SHOCK_ENTRIES // (cells.n_entries * len(cells)))


def _descend(cells: Cells, labels: Array, exact: bool, rng: Generator) -> Array:
    if not exact:
        return _follow(cells, labels, cells.fixed_factor_gains)
    moved, order = labels.copy(), rng.permutation(len(cells))
    rows, columns, tables = cells.rows, cells.columns, cells.tables(labels)
    transfer(rows, columns, cells.weights, moved, tables, order, cells.least, cells.sign)
    if cells.all_axes:
        return moved
    # ΣΦ² is a cheap guide to the first axes too, wherever following it has helped them.
    labels = max(labels, moved, key=cells.merit)
    small = len(cells) * cells.n_entries <= EXACT_ENTRIES
    return _follow(cells, labels, cells.exact_gains if small else cells.fixed_factor_gains)


def _follow(cells: Cells, labels: Array, gains_of: Callable[[Array], Floats]) -> Array:
    """Make the most promising moves, for as long as refitting confirms some of them."""
    merit, batch = cells.merit(labels), len(cells)
    while True:
        gains = gains_of(labels)
        best = gains.max(axis=1)
        ranked = np.argsort(-best, kind="stable")[: int((best > TIE).sum())]
        for movers in _batches(ranked, 2 * batch):
            trial = labels.copy()
            trial[movers] = gains[movers].argmax(axis=1)
            if (reached := cells.merit(trial)) > merit + TIE:
                labels, merit, batch = trial, reached, len(movers)
                break
        else:
            return labels


def _batches(ranked: Array, size: int) -> Iterator[Array]:
    """Give the best cells together, in halving numbers, and then one at a time."""
    size = min(size, len(ranked))
    while size > 1:
        yield ranked[:size]
        size //= 2
    yield from ranked[:SINGLE_MOVES, None]
