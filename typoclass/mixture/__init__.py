"""The `mixture` criterion: components on one side, and the prior over labels on the other."""

from typoclass.mixture.base import Costs, MixtureComponents, MixtureModel
from typoclass.mixture.em import EM
from typoclass.mixture.layout import Layout
from typoclass.mixture.mixture import Mixture, SoftStep
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.statistics import Statistics

__all__ = [
    "EM",
    "ClusterSums",
    "Costs",
    "Layout",
    "Mixture",
    "MixtureComponents",
    "MixtureModel",
    "SoftStep",
    "Statistics",
]
