"""Slow, obvious versions of what dhboot computes."""

import numpy as np


def regression(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * np.geomspace(0.1, 10, p) + np.arange(p)
    return X, X @ rng.normal(size=p) + rng.normal(size=n) * (1 + np.abs(X[:, 0]) * 5)


def least_squares(X, y, weights=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    design = np.column_stack([np.ones(len(y)), X])
    return np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]


def assert_replays(result, refit, numbers=(0, 1, -1)):
    """`refit(y, weights)` gives the replicate, to a millionth of a standard error."""
    for b in numbers:
        gap = np.abs(refit(*result.replay(b)) - result.replicates[b]) / result.standard_error
        assert gap.max() < 1e-6, (b, gap.max())


def assert_same(a, b):
    gap = np.abs(np.asarray(a.replicates) - np.asarray(b.replicates)) / a.standard_error
    assert gap.max() < 1e-6
