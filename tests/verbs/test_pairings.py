"""Every estimator under every verb and scheme, with each optional argument.

A pairing either gives what an independent refit of `replay` gives, or is refused by name.
"""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn.linear_model import Lasso, LinearRegression

import dhboot as dh
from dhboot.schemes.names import NAMED
from tests.references import least_squares

pytestmark = pytest.mark.filterwarnings(
    "ignore::dhboot.errors.CalibrationWarning", "ignore:.*does not vary"
)
N, RNG = 240, np.random.default_rng(0)
X = RNG.normal(size=(N, 3))
D, SIGNAL = sm.add_constant(X), X @ [0.6, -0.4, 0.3]
Y, COUNTS = SIGNAL + RNG.laplace(size=N), RNG.poisson(np.exp(SIGNAL)).astype(float)
EXTRAS = {
    "plain": {},
    "groups": {"groups": np.arange(N) % 60},
    "strata": {"strata": np.arange(N) % 3},
    "sample_weight": {"sample_weight": RNG.uniform(0.5, 2, N)},
    "targets": {"targets": [2, 0]},
}


def huber(y, w):
    beta = least_squares(X, y, w)
    for _ in range(60):
        beta = least_squares(X, y, w * np.minimum(1, 1.345 / np.abs(y - D @ beta)))
    return beta


def median_regression(y, w):
    bounds = np.column_stack([-w, w])
    return -optimize.linprog(-y, A_eq=D.T, b_eq=np.zeros(4), bounds=bounds).eqlin.marginals


def likelihood(mean, slope, y, w):
    beta = np.zeros(4)
    for _ in range(15):
        mu = mean(D @ beta)
        beta += np.linalg.solve(D.T * (w * slope(mu)) @ D, D.T @ (w * (y - mu)))
    return beta


def median(y, w):
    if (w % 1).any():
        return np.quantile(X, 0.5, axis=0, weights=w, method="inverted_cdf")
    return np.median(np.repeat(X, w.astype(int), axis=0), axis=0)


def covariance(y, w):
    centred = np.column_stack([X, Y]) - np.average(np.column_stack([X, Y]), 0, w)
    return centred.T * w @ centred / (w.sum() - 1)


def correlation(y, w):
    c = covariance(y, w)
    return c[3, :3] / np.sqrt(np.diag(c)[:3] * c[3, 3])


DEBIASED = dh.DebiasedLasso(alpha=0.05, nodewise_alpha=0.02)
WEIGHTS = {"pairs", "poisson", "bayesian", "uniform", "weights", "blocks", "double-or-nothing"}
OTHER_VERBS = {"jackknife", "delete-d", "subsample", "m-out-of-n", "little"}
ANY = WEIGHTS | OTHER_VERBS
LINEAR = {"multiplier", "one-step"}
LOCATION = ANY | LINEAR | {"adjusted-pairs", "parametric", "residual", "residual-leverage"}
LOCATION |= {"wild", "predicted-error", "deconvolution"}
ROBUST = LOCATION | {"predicted-wild", "leverage-wild"}
LIKELIHOOD = ANY | LINEAR | {"adjusted-pairs", "parametric"}
# name: (estimator, response, refit, what it takes)
ESTIMATORS = {
    "mean": (dh.Mean(), None, lambda y, w: np.average(X, 0, w), ANY | LINEAR),
    "variance": (dh.Variance(), None, lambda y, w: np.diag(covariance(y, w))[:3], ANY),
    "quantile": (dh.Quantile(), None, median, ANY),
    "correlation": (dh.Correlation(), Y, correlation, ANY),
    "ols": (
        dh.OLS(),
        Y,
        partial(least_squares, X),
        LOCATION | {"hadamard-wild", "jackknife-wild", "restricted-wild"},
    ),
    "huber": (dh.Huber(scale=1), Y, huber, ROBUST),
    "median regression": (dh.QuantileRegression(), Y, median_regression, ROBUST),
    "logistic": (
        dh.Logistic(),
        1.0 * (Y > 0),
        partial(likelihood, stats.logistic.cdf, lambda mu: mu * (1 - mu)),
        LIKELIHOOD,
    ),
    "poisson": (dh.Poisson(), COUNTS, partial(likelihood, np.exp, np.positive), LIKELIHOOD),
    "marginal": (
        dh.Marginal(),
        Y,
        lambda y, w: np.array([least_squares(x, y, w)[1] for x in X.T]),
        ANY | LINEAR | {"wild", "residual", "floored-wild"},
    ),
    "lasso": (
        dh.Lasso(alpha=0.05, standardize=False),
        Y,
        lambda y, w: Lasso(0.05, tol=1e-14).fit(X, y, w).coef_,
        {"perturbation", "residual", "wild", "pairs"},
    ),
    "debiased lasso": (
        DEBIASED,
        Y,
        lambda y, w: dh.fit(DEBIASED, X, y, sample_weight=w).estimate,
        {"wild", "residual", "xyz-pairs", "multiplier", "floored-wild"},
    ),
    "function": (
        lambda X, weights: np.average(X, 0, weights),
        None,
        lambda y, w: np.average(X, 0, w),
        ANY,
    ),
    "scikit-learn": (LinearRegression(), Y, partial(least_squares, X), ANY),
}
SCHEMES = {name: name for name in ["auto", *NAMED]}
SCHEMES |= {"weights": dh.Weights(stats.expon()), "blocks": dh.Blocks(4)}
VERBS = {name: partial(dh.bootstrap, scheme=s, n_resamples=4) for name, s in SCHEMES.items()}
VERBS |= {
    "jackknife": dh.jackknife,
    "delete-d": partial(dh.jackknife, delete=9, n_resamples=4),
    "subsample": partial(dh.subsample, n_resamples=4),
    "m-out-of-n": partial(dh.subsample, n_resamples=4, replace=True),
    "little": partial(dh.little_bootstraps, n_subsets=2, n_resamples=2),
}
NO_ONE_RESPONSE = {"marginal, wild", "marginal, residual", "marginal, floored-wild"}
TAKE_STRATA = {"auto", "pairs", "bayesian"}
NO_GROUPS = {"residual", "residual-leverage", "predicted-error", "deconvolution", "parametric"}
NO_GROUPS |= {"blocks", "hadamard-wild", "predicted-wild", "leverage-wild"}


def works(name, verb, extra):
    if verb != "auto" and verb not in ESTIMATORS[name][3]:
        return False
    if extra == "strata":
        return verb in TAKE_STRATA and name != "debiased lasso"
    return extra != "groups" or not (verb in NO_GROUPS or name == "debiased lasso")


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_pairing_is_a_refit_or_is_refused(name, extra):
    estimator, y, refit, _ = ESTIMATORS[name]
    options, refused = EXTRAS[extra], set()
    verbs = {k: v for k, v in VERBS.items() if extra != "strata" or k in SCHEMES}
    for verb, run in verbs.items():
        try:
            result = run(estimator, X, y, rng=1, **options)
        except dh.InputError as error:
            assert any(word in str(error) for word in ("Use ", "Leave ", "use ")), (verb, error)
            refused.add(verb)
        else:
            check(result, y, refit, options, f"{name}, {result.scheme if verb == 'auto' else verb}")
    assert refused == {verb for verb in verbs if not works(name, verb, extra)}


def check(result, y, refit, options, label):
    chosen, fixed = options.get("targets", slice(None)), options.get("sample_weight", np.ones(N))
    assert np.allclose(result.estimate, refit(y, fixed)[chosen], rtol=0, atol=1e-7), label
    if result.scheme in ("multiplier", "xyz-pairs") or label in NO_ONE_RESPONSE:
        with pytest.raises(dh.InputError, match=r"replay|refit"):
            result.replay(3)
        return
    if result.scheme == "one-step":  # it is no refit, and has tests of its own
        return
    response, weights = result.replay(3)
    # Standard errors are about 0.1, so this is a millionth of one.
    expected = refit(response, weights)[chosen]
    assert np.allclose(result.replicates[3], expected, rtol=0, atol=1e-7), label
    drawn = weights / fixed
    if "groups" in options:
        assert np.allclose(drawn.reshape(-1, 60), drawn[:60]), label
    if "strata" in options:
        assert np.allclose(drawn.reshape(-1, 3).sum(axis=0), N / 3), label
