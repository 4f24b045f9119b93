"""Local models. They know nothing of Zarr, Dask or the loop."""

from typoclass.models.base import Gaussian, LocalFit, Model, Ratios, Study
from typoclass.models.function import Fit, model

__all__ = ["Fit", "Gaussian", "LocalFit", "Model", "Ratios", "Study", "model"]
