"""The criteria, each with its kernel: from local fits and a block to a change of moments."""

from typoclass.criteria.base import (
    TIE,
    UNASSIGNED,
    Change,
    Criterion,
    Floor,
    Rule,
    Step,
    Transfers,
    changed,
    unassigned,
)
from typoclass.criteria.diday import Diday
from typoclass.criteria.likelihood import Likelihood

CRITERIA: dict[str, Criterion] = {"diday": Diday(), "likelihood": Likelihood()}

__all__ = [
    "CRITERIA",
    "TIE",
    "UNASSIGNED",
    "Change",
    "Criterion",
    "Floor",
    "Rule",
    "Step",
    "Transfers",
    "changed",
    "unassigned",
]
