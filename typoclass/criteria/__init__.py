"""The criteria, and the rules that reallocate rows under them."""

from typoclass.criteria.diday import Diday
from typoclass.criteria.likelihood import Likelihood
from typoclass.criteria.rule import UNASSIGNED, Criterion, Floor, Rule, unassigned

CRITERIA: dict[str, Criterion] = {"diday": Diday(), "likelihood": Likelihood()}

__all__ = ["CRITERIA", "UNASSIGNED", "Criterion", "Floor", "Rule", "unassigned"]
