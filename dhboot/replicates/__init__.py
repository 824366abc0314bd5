"""Replicates in memory, in a store or made on demand, and their reductions."""
