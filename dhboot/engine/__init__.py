"""Turns passes over the data into Dask graphs, and runs them."""
