"""The sample."""

from typoclass.engine.sample import Sample

__all__ = ["Sample"]
