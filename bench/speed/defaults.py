"""Each estimator's default bootstrap against that of least squares: n = 10⁶, p = 50, in memory."""

from functools import partial

import numpy as np
from scipy import special

import dhboot as dh
from bench.speed.measure import Measurement, in_turns


def _interval(estimator, X, y):
    dh.bootstrap(estimator, X, y, n_resamples=1000, progress=False).confidence_interval()


def bench_defaults(folder):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(10**6, 50))
    eta = X @ np.full(50, 0.1)
    y = eta + rng.standard_t(5, len(X))
    # Each with the most that it may take, in OLS bootstraps.
    cases = [
        (dh.OLS(), y, 1),
        (dh.Logistic(), 1.0 * (rng.random(len(X)) < special.expit(eta)), 3),
        (dh.Poisson(), 1.0 * rng.poisson(np.exp(eta)), 3),
        (dh.Huber(), y, 3),
        (dh.QuantileRegression(), y, 8),
        (dh.Mean(), None, 1.5),
        (dh.Variance(), None, 2),
        (dh.Correlation(), y, 2),
    ]
    for estimator, response, _ in cases:
        _interval(estimator, X[:30_000, :3].copy(), None if response is None else response[:30_000])
    calls = [partial(_interval, estimator, X, response) for estimator, response, _ in cases]
    ols, *others = in_turns(*calls, repeats=2)
    return [
        Measurement(
            f"{type(estimator).__name__} by default, n=10⁶, p=50",
            ours,
            "our OLS",
            ols.seconds,
            target=f"≤ {most}× its time",
            met=ours.seconds <= most * ols.seconds,
        )
        for (estimator, _, most), ours in zip(cases[1:], others, strict=True)
    ]
