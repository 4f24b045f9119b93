"""Blocks of rows from Zarr stores, memory, Dask arrays and tables."""
