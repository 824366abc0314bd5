"""Variances and degrees of freedom from scores."""
