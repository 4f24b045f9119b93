"""The criteria, and the rules that reallocate rows under them."""

from typoclass.allocation.diday import Diday
from typoclass.allocation.likelihood import Likelihood
from typoclass.allocation.rule import UNASSIGNED, Criterion, Floor, Rule, unassigned

CRITERIA: dict[str, Criterion] = {"diday": Diday(), "likelihood": Likelihood()}

__all__ = ["CRITERIA", "UNASSIGNED", "Criterion", "Floor", "Rule", "unassigned"]
