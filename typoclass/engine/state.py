"""Where a fit stands between two passes."""

from dataclasses import dataclass

from typoclass.criteria.rule import TIE
from typoclass.engine.labels import Slot
from typoclass.engine.tap import Kept
from typoclass.engine.typology import Typology


@dataclass(frozen=True)
class State:
    """All that the next pass depends on.

    Attributes
    ----------
    history : the objective after each pass that ended with a whole partition
    n_passes : reads of the whole data so far
    hurdle : the gain that a row needs in order to move
    refused : whether the last pass proposed moves, none of which survived the refit
    moved : the rows that the last pass moved, unless it was the first
    kept : a sample of the rows, for the result
    """

    typology: Typology
    slots: list[Slot]
    history: tuple[float, ...]
    n_passes: int
    converged: bool = False
    hurdle: float = TIE
    refused: bool = False
    moved: int | None = None
    kept: Kept | None = None
