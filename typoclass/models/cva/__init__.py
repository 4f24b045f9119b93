"""Canonical variate analysis, for a within-group matrix W of any rank."""

from typoclass.models.cva.model import CVA, CanonicalVariateFit

__all__ = ["CVA", "CanonicalVariateFit"]
