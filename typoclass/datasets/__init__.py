"""Data to try the methods on: Palmer penguins, and planted clusters of any size."""

from typoclass.datasets.penguins import load_penguins, penguins_path
from typoclass.datasets.planted import CASES, Planted, planted
from typoclass.datasets.writing import write_planted

__all__ = ["CASES", "Planted", "load_penguins", "penguins_path", "planted", "write_planted"]
