"""The `mixture` criterion: soft memberships of Student's t, shrunk, floored, and beside noise."""

from typoclass.criteria.mixture.densities import Densities
from typoclass.criteria.mixture.em import EM
from typoclass.criteria.mixture.estimation import Mixture, Options
from typoclass.criteria.mixture.layout import Layout, Scales
from typoclass.criteria.mixture.statistics import Statistics
from typoclass.criteria.mixture.units import UnitDensities

__all__ = [
    "EM",
    "Densities",
    "Layout",
    "Mixture",
    "Options",
    "Scales",
    "Statistics",
    "UnitDensities",
]
