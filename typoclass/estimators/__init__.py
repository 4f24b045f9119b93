"""The scikit-learn estimators."""

from typoclass.estimators.analysis import TypologicalAnalysis
from typoclass.estimators.cca import TypologicalCCA
from typoclass.estimators.loading import load

__all__ = ["TypologicalAnalysis", "TypologicalCCA", "load"]
