"""Zarr: our own datasets, and other programs' arrays."""
