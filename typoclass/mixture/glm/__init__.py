"""Components that are generalised linear models of one column, given the first set."""

from typoclass.mixture.glm.glm import GLM

__all__ = ["GLM"]
