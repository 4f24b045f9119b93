"""Clusterwise regression of the second set on the first."""

from typoclass.models.regression.linear import RegressionFit, Solution
from typoclass.models.regression.model import Regression

__all__ = ["Regression", "RegressionFit", "Solution"]
