"""Canonical variate analysis, for a within-group matrix W of any rank."""

from typoclass.models.cva.fit import CanonicalVariateFit
from typoclass.models.cva.model import CVA

__all__ = ["CVA", "CanonicalVariateFit"]
