"""Locations, locks and Zarr stores, and the one way in which an output is published."""
