"""Designs, and the papers' formulas written out with scikit-learn's lasso."""

import numpy as np
from sklearn.linear_model import lars_path

from dhboot.data.inputs import gather
from dhboot.engine.local import LocalPasses


def toeplitz(n, p, seed=0, rho=0.9, noise=1.0):
    """Columns of unequal means and spreads, and a response that three of them explain."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    y = 3 + X[:, [0, p // 2, p - 1]] @ [2.0, -1.5, 1.0] + noise * rng.normal(size=n)
    return X * rng.uniform(0.5, 4, p) + rng.normal(size=p), y


def passes(X, y, budget=2**28, **options):
    return LocalPasses(gather(X, y, **options).table, budget)


def lasso(X, y, alpha):
    """Exact, by the homotopy, where coordinate descent would need millions of sweeps."""
    # Scaled up, because the path stops within an absolute 1e-7 of the penalty.
    return lars_path(X, 1e6 * y, alpha_min=1e6 * alpha, method="lasso")[2][:, -1] / 1e6


def standardized(X, y, weights=None, intercept=True, standardize=True):
    """The rows of positive weight times their roots, and the columns' scales."""
    w = np.ones(len(X)) if weights is None else weights
    X, y, w = X[w > 0], y[w > 0], w[w > 0] / w[w > 0].mean()
    if intercept:
        X, y = X - np.average(X, 0, w), y - np.average(y, 0, w)
    scales = np.sqrt(np.average(X**2, 0, w)) if standardize else np.ones(X.shape[1])
    return X / scales * np.sqrt(w)[:, None], y * np.sqrt(w), scales


def nodewise_residuals(X, alpha):
    others = (np.delete(X, j, axis=1) for j in range(X.shape[1]))
    return np.column_stack([x - A @ lasso(A, x, alpha) for x, A in zip(X.T, others, strict=True)])


def desparsified(X, y, Z, alpha, robust=True, intercept=True):
    """On standardized data: the estimate, its standard errors, and the lasso."""
    beta = lasso(X, y, alpha)
    e, n = y - X @ beta, len(y)
    d, divisors = n - np.count_nonzero(np.abs(beta) > 1e-12) - intercept, (Z * X).sum(axis=0)
    terms = e[:, None] * Z
    variances = n * n * terms.var(axis=0) if robust else e @ e * (Z * Z).sum(axis=0)
    return beta + Z.T @ e / divisors, np.sqrt(variances / d) / np.abs(divisors), beta
