"""Blocks of rows from Zarr stores, memory, Dask arrays and tables."""

from typoclass.data.columns import Column
from typoclass.data.objects import columns_of
from typoclass.data.source import Source
from typoclass.data.table import Table

__all__ = ["Column", "Source", "Table", "columns_of"]
