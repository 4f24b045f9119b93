"""The criteria, each with its kernel: from local fits and a block to a change of moments."""

from typoclass.criteria.base import (
    TIE,
    UNASSIGNED,
    Change,
    Criterion,
    Floor,
    Rule,
    Step,
    Steps,
    Transfers,
    changed,
    decoded,
    outlying,
    unassigned,
)
from typoclass.criteria.diday import Diday
from typoclass.criteria.likelihood import Likelihood

#: Where a soft criterion needs a partition, it has its hard counterpart here.
CRITERIA: dict[str, Criterion] = {
    "diday": Diday(),
    "likelihood": Likelihood(),
    "mixture": Likelihood(),
}

__all__ = [
    "CRITERIA",
    "TIE",
    "UNASSIGNED",
    "Change",
    "Criterion",
    "Floor",
    "Rule",
    "Step",
    "Steps",
    "Transfers",
    "changed",
    "decoded",
    "outlying",
    "unassigned",
]
