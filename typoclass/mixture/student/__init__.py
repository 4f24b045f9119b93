"""Clusters of numbers: Student's t or Gaussian, shrunk and floored, of any covariance type."""

from typoclass.mixture.student.by_class import StudentByClass
from typoclass.mixture.student.options import Options
from typoclass.mixture.student.student import Student

__all__ = ["Options", "Student", "StudentByClass"]
