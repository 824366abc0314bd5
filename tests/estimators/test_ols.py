from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import dhboot as dh
from dhboot.design import factorization
from tests.references import assert_replays, least_squares, regression

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
REFITS = ["wild", "residual", "residual-leverage", "pairs", "poisson", "bayesian", "uniform"]
REFITS += ["parametric", dh.Weights(stats.beta(2, 7)), dh.Wild("mammen", leverage=False)]


def real(name):
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog.astype(float), data.endog.astype(float)


@pytest.mark.parametrize("scheme", REFITS, ids=lambda s: getattr(s, "name", s))
@pytest.mark.parametrize(("n", "p"), [(60, 4), (300, 100), (30_000, 40)])
def test_replicates_are_refits(scheme, n, p):
    X, y = regression(n, p)
    result = dh.bootstrap(dh.OLS(), X, y, scheme=scheme, n_resamples=130, rng=1)
    assert_replays(result, partial(least_squares, X))


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.999])
@pytest.mark.parametrize("weighted", [False, True])
def test_iterated_refits_hold_with_columns_whitened_or_not(correlation, weighted):
    rng = np.random.default_rng(1)
    Z, weights = rng.normal(size=(40_000, 41)), rng.uniform(0.5, 2, 40_000) if weighted else None
    X = (1 - correlation) ** 0.5 * Z[:, 1:] + correlation**0.5 * Z[:, :1]
    X, y = (X + 100) * np.geomspace(1e-30, 1e30, 40), 50 * X[:, 0] + rng.normal(size=len(X))
    options = {"scheme": "pairs", "sample_weight": weights, "n_resamples": 12, "rng": 1}
    result = dh.bootstrap(dh.OLS(), X, y, **options)
    sizes = np.abs(X).mean(axis=0)
    assert_replays(result, lambda y, w: least_squares(X / sizes, y, w) / np.r_[1, sizes])


@pytest.mark.filterwarnings("ignore:.*rare dummy")
@pytest.mark.parametrize("trouble", ["outliers", "dummy", "clusters", "variances"])
def test_iterated_refits_hold_on_awkward_data(trouble):
    X, y = regression(14_000, 130)
    groups = np.arange(len(y)) // 10 if trouble == "clusters" else None
    if trouble == "outliers":
        X[:, 0] = np.random.default_rng(1).standard_cauchy(len(y))
    elif trouble == "dummy":
        X[:, 0] = np.arange(len(y)) < 2
    elif trouble == "variances":
        X[:, 0] = np.arange(len(y)) % 2
        y += 1e3 * X[:, 0] * np.random.default_rng(1).normal(size=len(y))
    result = dh.bootstrap(dh.OLS(), X, y, scheme="pairs", groups=groups, n_resamples=12, rng=1)
    vanished = [not result.replay(b).weights[:2].any() and trouble == "dummy" for b in range(12)]
    assert list(np.isnan(result.replicates[:, 1])) == vanished
    assert_replays(result, partial(least_squares, X), np.flatnonzero(~np.array(vanished))[:3])


@pytest.mark.parametrize("name", ["randhie", "stackloss", "ccard", "scotland"])
def test_fit_and_jackknife_agree_with_statsmodels(name):
    X, y = real(name)
    theirs, n = sm.OLS(y, sm.add_constant(X)).fit(), len(y)
    ours = dh.fit(dh.OLS(), X, y)
    assert ours.names == ("intercept", *X.columns)
    assert np.allclose(ours.estimate, theirs.params, rtol=1e-8, atol=0)
    assert np.allclose(ours.standard_error, theirs.HC2_se, rtol=1e-7, atol=0)
    assert np.allclose(ours.covariance(), theirs.cov_HC2, rtol=1e-6, atol=0)
    # The jackknife is HC3 about the replicates' mean, times (n − 1)/n.
    left_out = dh.jackknife(dh.OLS(), X, y)
    squares = left_out.standard_error**2 + left_out.bias**2 / (n - 1)
    assert np.allclose(squares * n / (n - 1), theirs.HC3_se**2, rtol=1e-7, atol=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_cluster_errors_agree_with_statsmodels(weighted, small_tasks):
    data = sm.datasets.grunfeld.load_pandas().data.sample(frac=1, random_state=0)
    X, weights = data[["value", "capital"]], data["year"] - 1930 if weighted else None
    model = sm.WLS(data["invest"], sm.add_constant(X), 1.0 if weights is None else weights)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": data["firm"].factorize()[0]})
    with small_tasks("8 KiB"):
        ours = dh.fit(dh.OLS(), X, data["invest"], groups=data["firm"], sample_weight=weights)
    assert np.allclose(ours.standard_error, theirs.bse)
    assert np.allclose(ours.covariance(), theirs.cov_params())


@pytest.mark.parametrize("clustered", [False, True])
def test_jackknife_is_brute_force(clustered):
    X, y = regression(40, 3)
    weights, units = np.linspace(0.5, 2, 40), np.arange(40) % (8 if clustered else 40)
    result = dh.jackknife(
        dh.OLS(), X, y, sample_weight=weights, groups=units if clustered else None
    )
    refits = np.array([least_squares(X, y, weights * (units != u)) for u in np.unique(units)])
    n = len(refits)
    assert np.allclose(result.replicates, refits)
    assert np.allclose(result.covariance(), (n - 1) * np.cov(refits.T, ddof=0))
    assert np.allclose(result.bias, (n - 1) * (refits.mean(axis=0) - result.estimate))
    assert np.allclose(result.pseudovalues, n * result.estimate - (n - 1) * refits)


def test_jackknife_corrections_follow_their_formulas():
    X, y = regression(50, 15)
    plain = dh.jackknife(dh.OLS(), X, y)
    centred = X - X.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred)
    h = 1 / 50 + np.einsum("ij,jk,ik->i", centred, inverse, centred)
    expected = {
        "dimension": plain.standard_error**2 * (1 - 16 / 50),
        "trace": plain.standard_error**2
        * np.trace(inverse) ** 2
        / np.trace(inverse @ inverse)
        / 15,
        "leverage": 49 / 50 * (1 - h) @ (plain.replicates - plain.replicates.mean(axis=0)) ** 2,
    }
    for correction, variance in expected.items():
        result = dh.jackknife(dh.OLS(), X, y, correction=correction)
        assert np.allclose(result.standard_error**2, variance)
        assert np.allclose(np.diag(result.covariance()), variance)


def test_longley_has_ten_digits():
    X, y = real("longley")
    rows = [[Fraction(1), *(Fraction(str(v)) for v in row)] for row in np.column_stack([X, y])]
    system = np.array(rows).T[:-1] @ np.array(rows)
    for i in range(7):
        system[i] /= system[i, i]
        for j in set(range(7)) - {i}:
            system[j] -= system[j, i] * system[i]
    assert np.allclose(dh.fit(dh.OLS(), X, y).estimate, system[:, -1].astype(float), 1e-10, 0)


@pytest.mark.parametrize("scheme", ["wild", "pairs"])
def test_a_huge_offset_does_no_harm(scheme):
    X, y = regression(200, 3)
    X[:, 1] = np.round(X[:, 1] * 1024) / 1024
    plain, moved = (
        dh.bootstrap(dh.OLS(), columns, y, scheme=scheme, n_resamples=50, rng=1, targets=[1, 2, 3])
        for columns in (X, X + np.array([0, 1e9, 0]))
    )
    assert np.abs((plain.replicates - moved.replicates) / plain.standard_error).max() < 1e-9


@pytest.mark.parametrize("scheme", ["wild", "pairs"])
@pytest.mark.parametrize("clustered", [False, True])
def test_studentized_replicates_have_their_own_sandwich(scheme, clustered):
    X, y = regression(90, 3)
    D, groups = sm.add_constant(X), np.arange(90) % 15 if clustered else None
    result = dh.bootstrap(
        dh.OLS(), X, y, scheme=scheme, groups=groups, studentize=True, rng=2, n_resamples=199
    )
    h, pivots = np.diag(D @ np.linalg.pinv(D)), []
    for b in range(199):
        response, w = result.replay(b)
        beta = least_squares(X, response, w)
        scores = D @ np.linalg.inv(D.T * w @ D) * ((response - D @ beta) * np.sqrt(w))[:, None]
        if clustered:
            variance = (scores.reshape(6, 15, 4).sum(axis=0) ** 2).sum(axis=0) * 15 / 14 * 89 / 86
        else:
            variance = 1 / (1 - h) @ scores**2
        pivots.append((beta - result.estimate) / np.sqrt(variance))
    error = dh.fit(dh.OLS(), X, y, groups=groups).standard_error
    expected = result.estimate - np.quantile(pivots, [0.975, 0.025], axis=0) * error
    assert np.allclose(result.confidence_interval(method="studentized"), expected)
    assert np.allclose(result.max_null, np.abs(pivots).max(axis=1))


@pytest.mark.parametrize(
    "scheme",
    ["wild", "multiplier", "poisson", "bayesian", "uniform", REFITS[-2]],
    ids=lambda s: getattr(s, "name", s),
)
def test_every_scheme_is_scaled_to_the_sandwich(scheme):
    """A standard error's Monte Carlo error is 0.8%, and 5% is six times that: alarms under 1e-6."""
    X, y = regression(4000, 2)
    result = dh.bootstrap(dh.OLS(), X, y, scheme=scheme, n_resamples=8000, rng=3)
    assert np.allclose(result.standard_error, dh.fit(dh.OLS(), X, y).standard_error, rtol=0.05)


def test_targets_and_contrasts_pick_from_the_same_replicates():
    X, y = regression(80, 3)
    run = partial(dh.bootstrap, dh.OLS(), X, y, scheme="pairs", n_resamples=40, rng=1)
    full, contrasts = run(), np.array([[0, 1, -1, 0], [1, 0, 0, 2.5]])
    assert run(targets=["x2", 0]).names == ("x2", "intercept")
    assert np.allclose(run(targets=["x2", 0]).replicates, full.replicates[:, [3, 0]])
    assert np.allclose(run(targets=contrasts).replicates, full.replicates @ contrasts.T)


@pytest.mark.parametrize("closeness", [1, 0.01, 1e-3, 1e-7])
def test_the_quick_factor_is_used_only_where_it_is_as_good(closeness, monkeypatch):
    X, y = regression(25_000, 4)
    X[:, 3] = X[:, 2] + closeness * X[:, 3]
    quick = dh.fit(dh.OLS(), X, y)
    monkeypatch.setattr(factorization, "MIN_FOR_GRAM", np.inf)
    careful = dh.fit(dh.OLS(), X, y)
    assert np.abs((quick.estimate - careful.estimate) / careful.standard_error).max() < 1e-7
    assert np.allclose(quick.standard_error, careful.standard_error, rtol=1e-8, atol=0)
