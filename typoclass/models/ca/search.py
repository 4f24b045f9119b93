"""The search for the best split: descents from several starts, each perturbed and repeated."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np
from numpy.random import Generator

from typoclass.core.block import Array, Floats
from typoclass.models.ca.inertia import TIE, FilledCells, principal_axes, transfer
from typoclass.models.cell_model import SplitRequest

#: With fewer than all axes a move needs eigenvalues. Every move is analysed while the tables that
#: this takes have no more entries than this in all.
EXACT_ENTRIES = 400_000
#: The perturbations that a start gets: at most, and as a budget in table entries.
PERTURBATIONS, PERTURBATION_ENTRIES = 100, 2_000_000
SLOW_PERTURBATIONS, SLOW_PERTURBATION_ENTRIES = 25, 100_000
#: How many promised moves a refit may turn down, one by one, before a descent ends.
SINGLE_MOVES = 8

Start = Callable[[FilledCells, Generator], Array]


def best_split(cells: FilledCells, request: SplitRequest, exact: bool) -> Array | None:
    """Return the best split found, or None if none meets the floor."""
    rng = np.random.default_rng(request.seed)
    splits = []
    for start in islice(cycle(kinds_of_start(cells, request.init)), request.n_init):
        labels = filled(cells, start(cells, rng), rng)
        if not cells.admits(labels):
            labels = evenly(cells)
        if cells.admits(labels):
            splits.append(_explore(cells, labels, exact, rng))
    merits = np.array([cells.merit(labels) for labels in splits])
    return splits[int((merits >= merits.max() - TIE).argmax())] if splits else None


def improve(cells: FilledCells, labels: Array, exact: bool) -> Array | None:
    """Descend from one split, with no perturbations."""
    rng = np.random.default_rng(0)
    labels = filled(cells, labels, rng)
    return _descend(cells, labels, exact, rng) if cells.admits(labels) else None


def _explore(cells: FilledCells, labels: Array, exact: bool, rng: Generator) -> Array:
    labels = _descend(cells, labels, exact, rng)
    merit = cells.merit(labels)
    for _ in range(_n_perturbations(cells) if exact else 0):
        trial = filled(cells, perturbed(cells, labels, rng), rng)
        if cells.admits(trial):
            trial = _descend(cells, trial, exact, rng)
            if (reached := cells.merit(trial)) > merit + TIE:
                labels, merit = trial, reached
    return labels


def _n_perturbations(cells: FilledCells) -> int:
    if cells.all_axes:
        return min(PERTURBATIONS, PERTURBATION_ENTRIES // cells.n_entries)
    return min(SLOW_PERTURBATIONS, SLOW_PERTURBATION_ENTRIES // (cells.n_entries * len(cells)))


def _descend(cells: FilledCells, labels: Array, exact: bool, rng: Generator) -> Array:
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


def _follow(cells: FilledCells, labels: Array, gains_of: Callable[[Array], Floats]) -> Array:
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


def kinds_of_start(cells: FilledCells, init: str) -> list[Start]:
    if init == "random":
        return [at_random]
    if init == "kmeans":
        return [by_profile]
    if cells.sign > 0:
        return [by_matching, by_blocks, at_random]
    return [by_lines, by_profile, at_random]


def at_random(cells: FilledCells, rng: Generator) -> Array:
    return rng.permutation(len(cells)) % cells.k


def by_matching(cells: FilledCells, rng: Generator) -> Array:
    """Give all clusters but the first heavy cells that share no row or column: their λ are 1."""
    from scipy.optimize import linear_sum_assignment

    labels = np.zeros(len(cells), np.intp)
    for i in range(1, cells.k):
        free = cells.tables(labels)[0]
        chosen = np.zeros(cells.shape, bool)
        chosen[linear_sum_assignment(free * rng.uniform(0.5, 1, free.shape), maximize=True)] = True
        labels[chosen[cells.rows, cells.columns] & (labels == 0)] = i
    return labels


def by_blocks(cells: FilledCells, rng: Generator) -> Array:
    """Lay a Latin square over k groups of rows and of columns, so every cluster has k parts."""
    rows, columns = (rng.permutation(n) for n in cells.shape)
    return np.asarray((rows[cells.rows] + columns[cells.columns]) % cells.k)


def by_lines(cells: FilledCells, rng: Generator) -> Array:
    """Give all clusters but the first as few whole rows, or columns, as the floor allows."""
    line = cells.rows if rng.integers(2) else cells.columns
    masses = np.bincount(line, cells.weights)
    groups, i, total = np.zeros(len(masses), np.intp), 1, 0.0
    for each in np.argsort(-masses)[:-1]:
        groups[each], total = i, total + masses[each]
        if total >= cells.least:
            i, total = i + 1, 0.0
        if i == cells.k:
            break
    return np.asarray(groups[line])


def by_profile(cells: FilledCells, rng: Generator) -> Array:
    """Group whole rows, or whole columns, by k-means in the χ² metric."""
    a, b, root = principal_axes(cells.tables(np.zeros(len(cells), np.intp))[0], min(cells.shape))
    points, line = (a * root, cells.rows) if rng.integers(2) else (b * root, cells.columns)
    masses = np.bincount(line, cells.weights)
    centres = points[rng.permutation(len(points))[: cells.k]]
    for _ in range(10):
        groups = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        members = (groups == np.unique(groups)[:, None]) * masses
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return np.asarray(groups[line])


def evenly(cells: FilledCells) -> Array:
    """Deal the cells, heaviest first, to the lightest cluster: the last resort for a high floor."""
    labels, totals = np.empty(len(cells), np.intp), np.zeros(cells.k)
    for cell in np.argsort(-cells.weights, kind="stable"):
        labels[cell] = totals.argmin()
        totals[labels[cell]] += cells.weights[cell]
    return labels


def perturbed(cells: FilledCells, labels: Array, rng: Generator) -> Array:
    """Return a copy in which a few cells, a row, a column, or both, have changed cluster."""
    labels, kind = labels.copy(), rng.integers(5)
    cell, other = rng.integers(len(cells), size=2)
    in_row, in_column = cells.rows == cells.rows[cell], cells.columns == cells.columns[cell]
    if kind == 0:
        some = rng.integers(len(cells), size=rng.integers(2, 9))
        labels[some] = rng.integers(cells.k, size=len(some))
    elif kind == 1:
        labels[in_row if rng.integers(2) else in_column] = rng.integers(cells.k)
    elif kind == 2:
        # One cell becomes a part of its own, cut off from the rest of its new cluster.
        target, refuge = rng.permutation(cells.k)[:2]
        labels[(in_row | in_column) & (labels == target)] = refuge
        labels[cell] = target
    else:
        # Two rows, or two columns, trade their patterns. An empty cell has none to give.
        grid = rng.integers(cells.k, size=cells.shape)
        grid[cells.rows, cells.columns] = labels
        view, line = (grid, cells.rows) if kind == 3 else (grid.T, cells.columns)
        view[line[[cell, other]]] = view[line[[other, cell]]]
        labels = grid[cells.rows, cells.columns]
    return labels


def filled(cells: FilledCells, labels: Array, rng: Generator) -> Array:
    """Hand cells to the clusters under the floor, from those that can spare them. In place."""
    totals, sizes = cells.totals(labels), np.bincount(labels, minlength=cells.k)
    for i in np.flatnonzero((totals < cells.least) | (sizes == 0)):
        for cell in rng.permutation(len(cells)):
            home, weight = labels[cell], cells.weights[cell]
            if home != i and sizes[home] > 1 and totals[home] - weight >= cells.least:
                labels[cell] = i
                totals[[home, i]] += -weight, weight
                sizes[[home, i]] += -1, 1
                if totals[i] >= cells.least:
                    break
    return labels
