"""What the loop asks of a criterion."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.criteria.costs import Costs
from typoclass.models import LocalFit

#: The label of a usable row that has no cluster yet.
UNASSIGNED = -2
#: A gain below this, in a rule's own unit of about one row's cost, is a tie: the row stays.
TIE = 1e-10


def unassigned(block: Block) -> Array:
    """Return the labels of rows that have no cluster yet."""
    return np.where(block.usable(), LABEL(UNASSIGNED), LABEL(EXCLUDED))


class Floor(NamedTuple):
    """The least that a cluster may be left with when a row leaves it."""

    rows: int
    weight: float


class Rule(Protocol):
    """Reallocation under fixed factors. It is small, and is sent to the workers."""

    @property
    def costs(self) -> Costs:
        """The cost of each cluster for a row, to first order."""

    def reallocate(
        self, block: Block, labels: Array, floor: Floor, hurdle: float = TIE, literal: bool = False
    ) -> Array:
        """Update `labels` in place, in row order, and return each row's margin.

        A row moves if it gains more than `hurdle`. An UNASSIGNED row takes its best cluster and
        changes nothing for the others; an excluded row is skipped. The margin is the gap between
        a row's two best choices: the gain of a row that moved, and infinite for an excluded one.

        Unless `literal`, a row that would surely stay at the start of the block is passed over,
        even if the moves before it tip the balance. The next pass finds it.
        """


class Criterion(Protocol):
    """An objective, lower being better, in three steps from the local fits."""

    def part(self, fit: LocalFit) -> Any:
        """Return all that the criterion needs of one cluster."""

    def objective(self, parts: Sequence[Any]) -> float: ...

    def rule(self, parts: Sequence[Any]) -> Rule: ...

    def soft_costs(self, parts: Sequence[Any]) -> Costs:
        """Return costs on the scale of −2 log p, for the soft assignment that starts use."""
