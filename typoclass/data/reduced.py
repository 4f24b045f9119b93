"""A wide set of variables, whose rows a fit sees as a few coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.variables import Variable
from typoclass.data.strips import Strip, bound

if TYPE_CHECKING:
    from dask.delayed import Delayed


@dataclass(frozen=True)
class Reduction:
    """How p variables relate to q principal coordinates, in the r directions that a fit uses.

    Attributes
    ----------
    mean, deviation : (p,) of each variable; a constant one has deviation 0
    scale : (p,) what each variable was divided by beforehand
    basis : (p, r) orthonormal directions among the scaled variables
    span : (q, r) the same directions among the coordinates
    """

    mean: Floats
    deviation: Floats
    scale: Floats
    basis: Floats
    span: Floats

    def weights(self, reduced: Floats) -> Floats:
        """Turn weights (q, forms) on the coordinates into weights (p, forms) on the variables."""
        return np.asarray(self.basis @ (self.span.T @ reduced) / self.scale[:, None])

    def profiles(self, reduced: Floats) -> Floats:
        """Turn differences (q, forms) between rows into differences (p, forms) of the variables."""
        return np.asarray(self.basis @ (self.span.T @ reduced) * self.scale[:, None])


def coordinate_variables(count: int) -> tuple[Variable, ...]:
    return tuple(Variable(f"coordinate {j + 1}") for j in range(count))


class ReducedSet(tuple[Variable, ...]):
    """A fitted set of variables. A `Source` that is like it serves their coordinates instead."""

    reduction: Reduction

    @classmethod
    def of(cls, variables: Sequence[Variable], reduction: Reduction) -> "ReducedSet":
        reduced = cls(variables)
        reduced.reduction = reduction
        return reduced

    @property
    def coordinates(self) -> tuple[Variable, ...]:
        return coordinate_variables(len(self.reduction.span))

    def loader(
        self, strips: Sequence[Strip], start: int, stop: int, rest: Any
    ) -> "Callable[[], Block] | Delayed":
        """Return a loader of these rows' coordinates, beside what the loader `rest` gives."""
        from dask.delayed import Delayed

        own = self.reduction
        terms: list[Any] = []
        for strip in strips:
            at = _as_slice(strip.places)
            project = partial(_project, own.mean[at], own.scale[at], own.basis[at])
            task = strip.task(project, start, stop)
            terms.append(task() if strip.delayed else task)
        lazily = any(isinstance(each, Delayed) for each in (rest, *terms))
        loader: Any = bound(partial(_block, own.span), [rest, *terms], lazily)
        ready: Callable[[], Block] | Delayed = loader() if lazily else loader
        return ready


def _as_slice(places: Array) -> Any:
    """Index by a slice if possible, so that the tasks of all blocks share the same memory."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _project(mean: Floats, scale: Floats, basis: Floats, values: Floats) -> Floats:
    usable: Any = np.isfinite(values).all(axis=1)
    values[~usable] = 0.0
    values -= mean
    return np.where(usable[:, None], values @ (basis / scale[:, None]), np.nan)


def _block(
    span: Floats, rest: Callable[[], Block] | Block | None, *terms: Callable[[], Floats] | Floats
) -> Block:
    values = np.asarray(sum(term() if callable(term) else term for term in terms)) @ span.T
    rest = rest() if callable(rest) else rest
    return Block.of(values) if rest is None else replace(rest, values=values)
