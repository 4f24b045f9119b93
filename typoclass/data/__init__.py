"""Blocks of rows from Zarr stores, memory, Dask arrays and tables."""

from typoclass.data.column import Column
from typoclass.data.python_objects import columns_of
from typoclass.data.source import Source
from typoclass.data.table import Table

__all__ = ["Column", "Source", "Table", "columns_of"]
