"""The calls that are pinned, in public names only. Add calls, and change none.

Stores hold digests of these data and of these functions' bytecode, docstrings included.
"""

import sys
import warnings
from functools import cache, partial
from importlib.metadata import version
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import Ridge

import dhboot as dh

SEED = 7
SHAPES = {"tiny": (5, 2), "small": (48, 3), "long": (5000, 3), "wide": (40, 2100), "fat": (40, 60)}


def noise(stream, *shape):
    """Bell-shaped, from integer arithmetic, so that every bit is the same on every machine."""
    z = np.arange(np.prod(shape), dtype=np.uint64) + np.uint64(stream << 32)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        z = (z ^ z >> np.uint64(31)) * np.uint64(factor)
    quarters = sum(z >> np.uint64(shift) & np.uint64(0xFFFF) for shift in (0, 16, 32, 48))
    return (quarters / 2**15 - 4).reshape(shape)


@cache
def data(size):
    n, p = SHAPES[size]
    X, i = noise(1, n, p), np.arange(n)
    y = X[:, 0] - X[:, 1] / 4 + noise(2, n) * (1 + abs(X[:, 1]) / 2)
    # Clusters are unequal, interleaved, and met in another order than their labels sort in.
    cluster = (i * i // 3 + 5 * i + 3) % max(n // 4, 4)
    return {
        "X": X,
        "frame": pd.DataFrame(X, columns=[f"v{j}" for j in range(p)]),
        "y": y,
        "binary": (y + 2 * noise(3, n) > 0).astype(float),
        "counts": np.floor(abs(y + 2)),
        "covariates": noise(4, n, 2),
        "groups": np.array([f"site {c}" for c in cluster]),
        "strata": np.array(["west", "east"])[cluster % 2],
        "sample_weight": 0.5 + abs(noise(5, n)),
        "frequencies": 1.0 + i % 3,
    }


def mixed_table():
    d = data("small")
    arm = np.array(["placebo", "drug", "control"])[np.arange(48) % 3]
    roles = {"y": d["y"], "site": d["groups"], "region": d["strata"], "w": d["sample_weight"]}
    return d["frame"].assign(arm=arm, **roles)


ROLES = {"response": "y", "groups": "site", "strata": "region", "sample_weight": "w"}


def column_means(X):
    return np.asarray(X).mean(axis=0)


def weighted_means(X, weights=None):
    return np.average(X, axis=0, weights=weights)


def cross_products(X, y, power=1):
    return (np.asarray(X).T * np.asarray(y) ** power).mean(axis=1)


def new_response(rng, fitted):
    return fitted + rng.random(len(fitted)) - 0.5


def new_data(rng, X):
    return X + rng.random(X.shape) - 0.5


class PowerMean(dh.Statistic):
    def __init__(self, power):
        self.power = power

    def terms(self, X, y):
        return abs(X) ** self.power

    def finish(self, sums, weight):
        return (sums / weight) ** (1 / self.power)


class Halves(dh.WeightScheme):
    name = "halves"
    counts = True

    def weights(self, uniform, rows):
        return 2 * (uniform(rows // 2) < 0.5)


def estimators(d):
    """Each with the keys of its X and y."""
    debiased = partial(dh.DebiasedLasso, alpha=0.1, nodewise_alpha=0.1)
    return {
        "Mean": (dh.Mean(), "X", None),
        "Variance": (dh.Variance(), "X", None),
        "Quantile": (dh.Quantile(0.3), "X", None),
        "Correlation": (dh.Correlation(), "X", "y"),
        "OLS": (dh.OLS(), "X", "y"),
        "OLS(origin)": (dh.OLS(fit_intercept=False), "frame", "y"),
        "Huber": (dh.Huber(), "X", "y"),
        "Huber(scale)": (dh.Huber(k=1.0, scale=1.5), "X", "y"),
        "QuantileRegression": (dh.QuantileRegression(), "X", "y"),
        "QuantileRegression(q)": (dh.QuantileRegression(0.7), "X", "y"),
        "Logistic": (dh.Logistic(), "X", "binary"),
        "Poisson": (dh.Poisson(), "X", "counts"),
        "Marginal": (dh.Marginal(), "X", "y"),
        "Marginal(names)": (dh.Marginal(["v1"]), "frame", "y"),
        "Marginal(name)": (dh.Marginal("v1"), "frame", "y"),
        "Marginal(array)": (dh.Marginal(d["covariates"]), "X", "y"),
        "Marginal(vector)": (dh.Marginal(d["covariates"][:, 0]), "X", "y"),
        "Lasso": (dh.Lasso(alpha=0.05), "X", "y"),
        "Lasso(cv)": (dh.Lasso(), "X", "y"),
        "DebiasedLasso": (debiased(), "X", "y"),
        "DebiasedLasso(cv)": (dh.DebiasedLasso(), "X", "y"),
        "DebiasedLasso(plain)": (debiased(robust=False), "X", "y"),
        "DebiasedLasso(retune)": (debiased(alpha="cv", retune=True), "X", "y"),
        "Statistic": (PowerMean(2), "X", None),
        "function": (column_means, "X", None),
        "function(weights)": (weighted_means, "X", None),
        "function(frame)": (cross_products, "frame", "y"),
        "function(partial)": (partial(cross_products, power=2), "X", "y"),
        "function(numpy)": (np.median, "y", None),
        "model": (Ridge(), "X", "y"),
    }


NAMED = """pairs poisson bayesian uniform adjusted-pairs xyz-pairs residual residual-leverage
predicted-error deconvolution wild hadamard-wild jackknife-wild predicted-wild floored-wild
perturbation parametric multiplier"""
MULTIPLIERS = ("rademacher", "gaussian", "mammen", "webb")
SCHEMES = {
    **{name: name for name in NAMED.split()},
    **{f"Wild({m})": dh.Wild(m) for m in MULTIPLIERS[1:]},
    "Wild(raw)": dh.Wild(leverage=False),
    **{f"Multiplier({m})": dh.Multiplier(m) for m in MULTIPLIERS if m != "gaussian"},
    **{f"Blocks({kind})": dh.Blocks(4, kind) for kind in ("circular", "moving", "stationary")},
    "Weights": dh.Weights(stats.gamma(2)),
    "Perturbation": dh.Perturbation(stats.beta(0.5, 1.5)),
    "Parametric(response)": dh.Parametric(new_response),
    "Parametric(data)": dh.Parametric(new_data),
    "WeightScheme": Halves(),
}
B = {"n_resamples": 12}
METHODS = {
    **{name: ("bootstrap", {"scheme": scheme, **B}) for name, scheme in SCHEMES.items()},
    **{
        f"studentized-{name}": ("bootstrap", {"scheme": name, "studentize": True, **B})
        for name in ("pairs", "wild")
    },
    "exhaustive": ("bootstrap", {"scheme": "exhaustive"}),
    "auto": ("bootstrap", B),
    "fit": ("fit", {}),
    "jackknife": ("jackknife", {}),
    "delete-d": ("jackknife", {"delete": 3, **B}),
    **{
        f"jackknife-{c}": ("jackknife", {"correction": c})
        for c in ("dimension", "trace", "leverage")
    },
    "subsample": ("subsample", B),
    "m-out-of-n": ("subsample", {"replace": True, "rate": 0.4, **B}),
    "little": ("little_bootstraps", {"n_subsets": 2, "n_resamples": 6}),
}


def run(case, folder=None, **changes):
    """A case is "size estimator method", then any of the options below."""
    size, estimator, method, *options = case.split()
    d = data(size)
    (estimator, X, y), (verb, settings) = estimators(d)[estimator], METHODS[method]
    X, y = d[X], d.get(y)
    arguments = {
        **{role: {role: d[role]} for role in ("groups", "strata", "sample_weight")},
        "frequencies": {"sample_weight": d["frequencies"]},
        "names": {"targets": ["v2", "v0"]},
        "name": {"targets": "v2"},
        "positions": {"targets": [2, 0]},
        "mask": {"targets": np.array([True, False, True])},
        "contrasts": {"targets": np.array([[1.0, -1, 0], [0, 0.5, 0.5]])},
        "contrast-list": {"targets": [[1, -1, 0]]},
        "table": {role: name for role, name in ROLES.items() if role != "response"},
    }
    for option in options:
        settings = settings | arguments.get(option, {})
    if "table" in options:
        X, y = mixed_table(), "y"
    if "dataset" in options:
        X, y = folder / "dataset.zarr", None
    if "float32" in options:
        X = X.astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dh.ResultWarning)
        return getattr(dh, verb)(estimator, X, y, rng=SEED, progress=False, **settings | changes)


def cases(*factors):
    """Every combination. A factor is a list, or its levels with spaces between."""
    levels = [f.split() if isinstance(f, str) else f for f in factors]
    return [" ".join(parts).strip() for parts in product(*levels)]


def pinned(result):
    """Rows of up to five parameters each, in the units of the estimate, and last the p-values."""
    k = len(result.names)
    rows = [result.estimate, result.standard_error]
    if result.n_resamples:
        rows += [np.asarray(result.replicates[b]) for b in (0, 1, result.n_resamples - 1)]
    if np.isfinite(result.standard_error).any():
        rows += [*result.confidence_interval(0.8), result.pvalues()]
    else:
        rows.append(np.full(k, np.nan))
    return np.array(rows)[:, [0, 1, k // 2, k - 2, k - 1] if k > 5 else slice(None)]


def assert_same(case, now, then, standard_error):
    """Other draws move a number by about a standard error, and reordered sums by 1e-12 of one."""
    iterates = any(word in case for word in ("Huber", "Regression", "Logistic", "Poisson", "Lasso"))
    share = 1e-4 if iterates or "float32" in case else 1e-6
    unit = np.where(standard_error > 0, standard_error, 1.0)
    np.testing.assert_allclose(now / unit, then / unit, rtol=1e-9, atol=share, err_msg=case)


def versions():
    python = ".".join(map(str, sys.version_info[:2]))
    return {"python": python} | {
        name: version(name) for name in ("numpy", "pandas", "scikit-learn")
    }
