"""Slow, plain solutions that the estimators are held to, and data for them."""

import numpy as np
import statsmodels.api as sm
from scipy.optimize import linprog

import dhboot as dh

SMOOTH = [dh.Huber(), dh.Logistic(), dh.Poisson()]
ALL = [*SMOOTH, dh.QuantileRegression(0.3)]


def family(estimator):
    return type(estimator).__name__


def data_for(estimator, n=400, p=4, seed=0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p))
    eta = 0.3 + Z @ np.linspace(0.6, -0.4, p) / max(p / 4, 1) ** 0.5
    X = Z * np.geomspace(0.1, 30, p) + 2
    if isinstance(estimator, dh.Logistic):
        return X, (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(float)
    if isinstance(estimator, dh.Poisson):
        return X, rng.poisson(np.exp(eta)).astype(float)
    return X, 10 + eta + rng.standard_t(3, n)


def design(estimator, X):
    return np.column_stack([np.ones(len(X)), X]) if estimator.fit_intercept else X


def check_loss(A, y, weights, q, coefficients):
    residuals = y - A @ coefficients
    return weights @ (residuals * (q - (residuals < 0)))


def linear_program(A, y, weights, q):
    """The least check loss and coefficients that reach it, from the dual program."""
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    solved = linprog(-y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds)
    assert solved.success
    return -solved.fun, -solved.eqlin.marginals


def huber_by_reweighting(A, y, weights, threshold):
    coefficients, shares = np.zeros(A.shape[1]), np.ones(len(y))
    for _ in range(20_000):
        root = np.sqrt(weights * shares)
        before, coefficients = coefficients, np.linalg.lstsq(A * root[:, None], y * root)[0]
        shares = threshold / np.maximum(np.abs(y - A @ coefficients), threshold)
        if np.abs(A @ (coefficients - before)).max() < 1e-11 * threshold:
            return coefficients
    raise AssertionError("the reference did not converge")


def refit(estimator, X, y, weights=None, scale=None):
    A, weights = design(estimator, X), np.ones(len(y)) if weights is None else weights
    if isinstance(estimator, dh.Huber):
        return huber_by_reweighting(A, y, weights, estimator.k * scale)
    if isinstance(estimator, dh.QuantileRegression):
        return linear_program(A, y, weights, estimator.q)[1]
    law = sm.families.Binomial() if isinstance(estimator, dh.Logistic) else sm.families.Poisson()
    return sm.GLM(y, A, law, freq_weights=weights).fit(tol=1e-13).params


def assert_replays(estimator, X, result, replicates=(0, 3), within=1e-6):
    """Each replicate is the refit of its replay, within this share of a standard error."""
    for b in replicates:
        y, weights = result.replay(b)
        expected = refit(estimator, X, y, weights, result.tuning.get("scale"))
        assert np.abs((result.replicates[b] - expected) / result.standard_error).max() < within
