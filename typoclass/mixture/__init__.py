"""The `mixture` criterion: components on one side, and the prior over labels on the other."""

from typoclass.mixture.components import Components, Costs, MixtureModel
from typoclass.mixture.em import EM
from typoclass.mixture.layout import Layout
from typoclass.mixture.mixture import Mixture, SoftStep
from typoclass.mixture.parts import Sums
from typoclass.mixture.statistics import Statistics

__all__ = [
    "EM",
    "Components",
    "Costs",
    "Layout",
    "Mixture",
    "MixtureModel",
    "SoftStep",
    "Statistics",
    "Sums",
]
