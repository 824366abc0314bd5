"""From any input to a table of numbers. `opening` is the door, and three rooms lie behind it.

An input passes each once at most: `readers` turn files and frames into batches, `encoding` turns
batches into numbers, and `store` keeps those in Zarr.
"""
