"""Local models. They know nothing of Zarr, Dask or the loop."""

from typoclass.models.base import Gaussian, LocalFit, Model, Ratios, Study

__all__ = ["Gaussian", "LocalFit", "Model", "Ratios", "Study"]
