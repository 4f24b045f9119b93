"""What the loop asks of a criterion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.core.moments import Moments, moments_of_members
from typoclass.criteria.costs import QuadraticCosts
from typoclass.models import LocalFit

#: The label of a usable row that has no cluster yet.
UNASSIGNED = -2
#: A gain below this, in a rule's own unit of about one row's cost, is a tie: the row stays.
TIE = 1e-10


def unassigned(block: Block) -> Array:
    """Return the labels of rows that have no cluster yet."""
    return np.where(block.usable(), LABEL(UNASSIGNED), LABEL(EXCLUDED))


def outlying(labels: Any) -> Any:
    """Turn clusters into the labels of outliers that are nearest to them, and back."""
    return UNASSIGNED - 1 - labels


def decoded(labels: Any) -> tuple[Any, Any]:
    """Return each row's cluster or −1, and whether it is an outlier. The labels may be lazy."""
    outliers = labels < UNASSIGNED
    return np.where(outliers, outlying(labels), labels), outliers


#: What is done with one block, wherever it lies. From the rows and their labels it gives their new
#: labels, what that changes in the clusters' moments, and each row's margin if it has one.
Step = Callable[[Block, Array], tuple[Array, Any, Array | None]]
#: One step for all blocks, or each block's own.
Steps = Step | Mapping[int, Step]


class Change(NamedTuple):
    """The rows that moved, as the moments that each cluster gained and lost."""

    gained: list[Moments]
    lost: list[Moments]
    best_gain: float = 0.0
    #: If outliers are set aside, the number and weight (k, 2) of those nearest to each cluster.
    outliers: Array | None = None

    def __add__(self, other: Any) -> "Change":
        """Leave out the outliers, which are counted by block."""
        gained, lost = ([*map(add, a, b)] for a, b in zip(self[:2], other[:2], strict=True))
        return Change(gained, lost, max(self.best_gain, other.best_gain))

    @property
    def moved(self) -> int:
        return sum(moments.rows for moments in self.lost)


def changed(moments: Sequence[Moments], changes: Sequence[Change]) -> list[Moments]:
    """Apply changes in order. A cluster that none of them touches keeps its very object."""
    result = list(moments)
    for gains, losses, *_ in changes:
        result = [m + gained - lost for m, gained, lost in zip(result, gains, losses, strict=True)]
    return result


@dataclass(frozen=True)
class Transfers:
    """The step in which rows move whole. `relabel` works in place, and may return the margins."""

    relabel: Callable[[Block, Array], Array | None]
    n_clusters: int
    offsets: Array

    def __call__(self, block: Block, before: Array) -> tuple[Array, Change, Array | None]:
        labels, k = before.copy(), self.n_clusters
        margins = self.relabel(block, labels)
        moved = np.flatnonzero(before != labels)
        leavers = moved[before[moved] >= 0]
        rows = np.concatenate([moved, leavers])
        clusters = np.concatenate([labels[moved], before[leavers] + k])
        weights = block.weights[rows] if block.weights.size else block.weights
        moments = moments_of_members(block, rows, clusters, weights, 2 * k, self.offsets)
        best_gain = 0.0 if margins is None else float(margins[leavers].max(initial=0))
        return labels, Change(moments[:k], moments[k:], best_gain), margins


class Floor(NamedTuple):
    """The least that a cluster may be left with when a row leaves it."""

    rows: int
    weight: float


class Rule(Protocol):
    """Reallocation under fixed factors. It is small, and is sent to the workers."""

    @property
    def costs(self) -> QuadraticCosts:
        """The cost of each cluster for a row, to first order."""

    def reallocate(
        self,
        block: Block,
        labels: Array,
        floor: Floor,
        least_gain: float = TIE,
        literal: bool = False,
    ) -> Array:
        """Update `labels` in place, in row order, and return each row's margin.

        A row moves if it gains more than `least_gain`. An UNASSIGNED row takes its best cluster and
        changes nothing for the others; an excluded row is skipped. The margin is the gap between
        a row's two best choices: the gain of a row that moved, and infinite for an excluded one.

        Unless `literal`, a row that would surely stay at the start of the block is passed over,
        even if the moves before it tip the balance. The next pass finds it.
        """


class Criterion(Protocol):
    """An objective, lower being better, in three steps from the local fits."""

    #: Whether it needs `LocalFit.gaussian`.
    needs_density: bool

    def part(self, fit: LocalFit) -> Any:
        """Return all that the criterion needs of one cluster."""

    def objective(self, parts: Sequence[Any]) -> float: ...

    def rule(self, parts: Sequence[Any]) -> Rule: ...

    def soft_costs(self, parts: Sequence[Any]) -> QuadraticCosts:
        """Return costs on the scale of −2 log p, for the soft assignment that starts use."""
