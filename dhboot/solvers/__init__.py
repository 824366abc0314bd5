"""Least squares, Newton's method, the simplex and the lasso, as passes over tiles."""
