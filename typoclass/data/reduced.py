"""A wide set of variables, whose rows a fit sees as a few coordinates."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.core.variables import Variable, Variables
from typoclass.data.block_sizes import default_block_size
from typoclass.data.column import Column
from typoclass.data.origins import Origin, Part
from typoclass.data.strips import Strip, bound, strips_of

#: A row that lacks more than this share of a set's columns has no coordinates there.
MOST_GAPS = 0.5
#: A row that holds less of a direction than this is scaled up no further: it is mostly noise.
LEAST_SEEN = 0.3


@dataclass(frozen=True)
class Reduction:
    """How p variables relate to q principal coordinates, in the r directions that a fit uses.

    Attributes
    ----------
    mean, deviation : (p,) of each variable; a constant one has deviation 0
    scale : (p,) what each variable was divided by beforehand; NaN if it was set aside
    basis : (p, r) orthonormal directions among the scaled variables
    span : (q, r) the same directions among the coordinates
    shares : (q,) each coordinate's part of the variance; empty if nothing was left out
    rescales : whether a row's coordinates make up for the part of each direction that it lacks
    """

    mean: Floats
    deviation: Floats
    scale: Floats
    basis: Floats
    span: Floats
    shares: Floats = field(default_factory=lambda: np.empty(0))
    rescales: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether the coordinates are all that the fitted rows have. Then no gap is filled."""
        return not len(self.shares)

    @cached_property
    def projection(self) -> tuple[Floats, Floats]:
        """The weights (p, r) of the centred variables, and what a gap in each takes away."""
        weights = self.basis / np.nan_to_num(self.scale, nan=np.inf)[:, None]
        return weights, self.basis**2 if self.rescales else self.basis[:, :0]

    def centred(self, values: Any) -> "Centred":
        return Centred(values, np.where(np.isnan(self.scale), np.nan, self.mean))

    @property
    def coordinates(self) -> Callable[..., Floats]:
        """A small function, from what `Centred.projected` gives of all the strips."""
        most = 0 if self.is_whole else MOST_GAPS * np.count_nonzero(~np.isnan(self.scale))
        return partial(_coordinates, self.span, most)

    def weights(self, reduced: Floats) -> Floats:
        """Turn weights (q, forms) on the coordinates into weights (p, forms) on the variables."""
        return np.asarray(self.basis @ (self.span.T @ reduced) / self.scale[:, None])

    def profiles(self, reduced: Floats) -> Floats:
        """Turn differences (q, forms) between rows into differences (p, forms) of the variables."""
        return np.asarray(self.basis @ (self.span.T @ reduced) * self.scale[:, None])

    def rows(self, coordinates: Floats) -> Floats:
        """Return the rows (n, p) that have these coordinates (n, q) and nothing beside them."""
        return self.mean + self.profiles(coordinates.T).T

    def deviations(self, change: Floats) -> Floats:
        """Return the variables' deviations among rows whose coordinates have this covariance
        (q, q) less that of all rows. What the coordinates leave out is taken to be as in all."""
        gain = ((self.basis @ (self.span.T @ change @ self.span)) * self.basis).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(self.deviation**2 + gain * self.scale**2, 0.0)))


class ReducedSet(tuple[Variable, ...]):
    """A fitted set of variables. A `Source` that is like it serves their coordinates instead."""

    reduction: Reduction

    @classmethod
    def of(cls, variables: Sequence[Variable], reduction: Reduction) -> "ReducedSet":
        reduced = cls(variables)
        reduced.reduction = reduction
        return reduced

    @cached_property
    def names(self) -> Any:
        """A pandas index, which all the tables share."""
        import pandas as pd

        return pd.Index([variable.name for variable in self])


def reduced_sets(variables: Variables) -> dict[int, ReducedSet]:
    return {
        s: members for s, members in enumerate(variables.sets) if isinstance(members, ReducedSet)
    }


def coordinate_variables(count: int, index: int = 0) -> tuple[Variable, ...]:
    whose = f" of set {index + 1}" if index else ""
    return tuple(Variable(f"coordinate {j + 1}{whose}") for j in range(count))


def as_fitted(variables: Variables) -> Variables:
    """Put the coordinates in place of each reduced set."""
    sets = list(variables.sets)
    for s, reduced in reduced_sets(variables).items():
        sets[s] = coordinate_variables(len(reduced.reduction.span), s)
    return replace(variables, sets=tuple(sets))


def coordinate_columns(origin: Origin, index: int) -> list[Column]:
    variables = coordinate_variables(origin.width, index)
    return [Column(variable.name, origin, j) for j, variable in enumerate(variables)]


def rows_at_once(columns: Sequence[Column], sparse: bool = True) -> int:
    """Return the rows in a block of these columns. If `sparse`, such columns will stay so."""
    origins = list(dict.fromkeys(column.origin for column in columns))
    if sparse and all(origin.sparse for origin in origins):
        size = default_block_size(origins, 2 * sum(origin.row_bytes for origin in origins))
    else:
        size = default_block_size(origins, 8 * len(columns))
    return min(size, columns[0].n_rows)


class Centred:
    """Rows less a mean, with nothing in their gaps. The values are changed in place.

    Sparse ones stay sparse: the mean is taken out of each product instead.

    Attributes
    ----------
    gaps : (rows,) how many values each row lacks, in the columns that have a mean
    missing : marks all the gaps, as dense or sparse as the rows; None if there is none
    """

    def __init__(self, values: Any, mean: Floats) -> None:
        used = ~np.isnan(mean)
        self.values, self.gaps = values, np.zeros(values.shape[0], np.intp)
        self.offset: Floats | None = None
        self.missing: Any = None
        if isinstance(values, np.ndarray):
            values -= mean
            if (missing := ~np.isfinite(values)).any():
                values[missing], self.missing = 0.0, missing
                self.gaps = np.count_nonzero(missing & used, axis=1)
            return
        self.offset = np.where(used, mean, 0.0)
        if len(entries := np.flatnonzero(~np.isfinite(values.data))):
            columns, self.missing = values.indices[entries], values.copy()
            self.missing.data = 1.0 * ~np.isfinite(values.data)
            values.data[entries] = self.offset[columns]
            rows = values.indptr.searchsorted(entries[used[columns]], "right") - 1
            self.gaps = np.bincount(rows, minlength=len(self.gaps))

    def take(self, rows: Array) -> "Centred":
        taken = copy(self)
        taken.values, taken.gaps = self.values[rows], self.gaps[rows]
        taken.missing = None if self.missing is None else self.missing[rows]
        return taken

    def squares(self, weights: Floats) -> Floats:
        """Return each column's weighted sum of squares."""
        squares: Floats = (self.values * self.values).T @ weights
        if self.offset is not None:
            squares += self.offset * (self.offset * weights.sum() - 2 * (self.values.T @ weights))
        return squares

    def projected(self, weights: Floats, masses: Floats) -> Floats:
        """Return these columns' part of each direction, the masses of their gaps, and the gaps."""
        lacking = np.zeros((len(self.gaps), masses.shape[1]))
        if self.missing is not None and masses.size and self.gaps.any():
            lacking = self.missing @ masses
        return np.column_stack([self.times(weights), lacking, self.gaps])

    def times(self, vectors: Floats) -> Floats:
        """Multiply by vectors (columns, count)."""
        products: Floats = self.values @ vectors
        if self.offset is not None:
            products -= self.offset @ vectors
        return products

    def transposed_times(self, vectors: Floats) -> Floats:
        """Multiply the transpose by vectors (rows, count)."""
        products: Floats = self.values.T @ vectors
        if self.offset is not None:
            products -= np.outer(self.offset, vectors.sum(axis=0))
        return products


class Projected(Origin):
    """The coordinates of some columns, worked out strip by strip as their rows are read."""

    def __init__(self, columns: Sequence[Column], reduction: Reduction, block_size: int) -> None:
        super().__init__(np.broadcast_to(0.0, (columns[0].n_rows, len(reduction.span))))
        self.lazy = any(column.origin.lazy for column in columns)
        self.delayed = any(column.origin.delayed for column in columns)
        mean = np.where(np.isnan(reduction.scale), np.nan, reduction.mean)
        known = mean, *reduction.projection
        self._strips: list[tuple[Strip, Any]] = [
            (strip, partial(_project, *(each[_as_slice(strip.places)] for each in known)))
            for strip in strips_of(columns, block_size)
        ]
        self._add_up = reduction.coordinates

    def part(self, start: int, stop: int) -> Part:
        terms = []
        for strip, project in self._strips:
            task = strip.task(project, start, stop, sparse=True)
            terms.append(task() if strip.delayed else task)
        part: Any = bound(self._add_up, terms, self.delayed)
        ready: Part = part() if self.delayed else part
        return ready


def _as_slice(places: Array) -> Any:
    """Index by a slice if possible, so that the tasks of all blocks share the same memory."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _project(mean: Floats, weights: Floats, masses: Floats, values: Any) -> Floats:
    return Centred(values, mean).projected(weights, masses)


def _coordinates(span: Floats, most_gaps: float, *terms: Callable[[], Floats] | Floats) -> Floats:
    sums = np.asarray(sum(term() if callable(term) else term for term in terms))
    directions, lacking = np.split(sums[:, :-1], [span.shape[1]], axis=1)
    if lacking.any():
        directions = directions / np.maximum(1 - lacking, LEAST_SEEN)
    coordinates: Floats = directions @ span.T
    coordinates[sums[:, -1] > most_gaps] = np.nan
    return coordinates
