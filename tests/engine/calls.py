"""One call of each verb and of each kind of estimator, and how to compare their results."""

import warnings
from functools import cache

import numpy as np

import dhboot as dh

#: With this much memory a task, the tall data take many tasks a pass.
SMALL = "128 KiB"


@cache
def tall():
    random = np.random.default_rng(1)
    X = random.normal(size=(2048, 4))
    return X, X[:, 0] + random.normal(size=len(X))


def columns():
    return tall()[0], None


@cache
def wide(p):
    random = np.random.default_rng(2)
    X = random.normal(size=(40, p))
    return X, 2 * X[:, 0] + random.normal(size=len(X))


def slopes(X, y):
    return np.linalg.lstsq(X, y)[0]


def _call(verb, estimator, data=tall, **settings):
    def run(X=None, y=None, **more):
        X, y = data() if X is None else (X, y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dh.ResultWarning)  # of so few replicates
            return verb(estimator, X, y, **{"rng": 1, "progress": False} | settings | more)

    run.data = data
    return run


_B = {"n_resamples": 24}
_GROUPS = np.arange(2048) % 16
VERBS = {
    "fit": _call(dh.fit, dh.OLS()),
    "bootstrap": _call(dh.bootstrap, dh.OLS(), scheme="wild", **_B),
    "jackknife": _call(dh.jackknife, dh.OLS()),
    "subsample": _call(dh.subsample, dh.OLS(), **_B),
    "little_bootstraps": _call(dh.little_bootstraps, dh.OLS(), n_subsets=4, n_resamples=6),
}
OTHERS = {
    "pairs": _call(dh.bootstrap, dh.OLS(), scheme="pairs", studentize=True, **_B),
    "residual": _call(dh.bootstrap, dh.OLS(), scheme="residual", **_B),
    "clusters": _call(dh.jackknife, dh.OLS(), groups=_GROUPS),
    "delete-d": _call(dh.jackknife, dh.Mean(), columns, delete=100, **_B),
    "strata": _call(dh.bootstrap, dh.Variance(), columns, strata=_GROUPS, **_B),
    "quantile": _call(dh.bootstrap, dh.Quantile(), columns, **_B),
    "huber": _call(dh.bootstrap, dh.Huber(), **_B),
    "quantile-regression": _call(dh.bootstrap, dh.QuantileRegression(), n_resamples=4),
    "function": _call(dh.bootstrap, slopes, **_B),
    "marginal": _call(dh.bootstrap, dh.Marginal(), lambda: wide(2500), **_B),
    "lasso": _call(dh.bootstrap, dh.Lasso(), lambda: wide(60), **_B),
    "debiased-lasso": _call(dh.bootstrap, dh.DebiasedLasso(), lambda: wide(60), **_B),
}
CALLS = VERBS | OTHERS


@cache
def undisturbed(name):
    """On this process's threads, with the data in memory. Call it outside `small_tasks`."""
    return CALLS[name]()


def assert_same(result, expected):
    """To a millionth of a standard error."""
    assert list(result.names) == list(expected.names)
    assert result.n_resamples == expected.n_resamples
    tolerance = 1e-6 * expected.standard_error + 1e-12
    for member in ("estimate", "standard_error", "replicates"):
        if hasattr(expected, member):
            gap = np.asarray(getattr(result, member)) - np.asarray(getattr(expected, member))
            assert (np.abs(gap) <= tolerance).all(), member
