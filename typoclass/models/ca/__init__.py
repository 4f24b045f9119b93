"""Local correspondence analysis (Diday §3)."""

from typoclass.models.ca.model import CA

__all__ = ["CA"]
