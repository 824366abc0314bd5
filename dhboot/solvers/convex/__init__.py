"""Regression under a convex loss, for a batch of refits at once."""
