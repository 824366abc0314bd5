"""Null distributions by permutation, one for each kind of estimator."""
