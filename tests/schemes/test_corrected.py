"""The corrected schemes against their formulas, worked out with full matrices and refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dhboot as dh
from dhboot.data.inputs import gather
from dhboot.engine.local import LocalPasses
from dhboot.estimators.base import Request
from dhboot.schemes.responses import hadamard_wild
from dhboot.schemes.responses.deconvolution import deconvolve
from dhboot.schemes.weights import adjusted_pairs
from tests.estimators.convex.references import family, refit

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")


def sample(n, p, seed=0, elliptical=False):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * (rng.exponential(size=(n, 1)) if elliptical else 1)
    return X, rng.laplace(size=n), np.column_stack([np.ones(n), X])


def fitted(estimator, X, y):
    data = LocalPasses(gather(X, y).table, 2**28)
    return data.load(), *estimator.fit(data, Request([f"x{j}" for j in range(X.shape[1])]))


def drawn_errors(result, A, count):
    return np.concatenate([result.replay(b).y - A @ result.estimate for b in range(count)])


def test_the_weights_alpha_is_solved():
    alphas = [adjusted_pairs.weight_alpha(kappa) for kappa in (0.1, 0.2, 0.3, 0.4, 0.5)]
    assert_allclose(alphas, [0.9888, 0.9663, 0.9436, 0.9269, 0.9200], atol=6e-5)
    assert adjusted_pairs.weight_alpha(adjusted_pairs.MAX_KAPPA) < 0.995
    ratios = [adjusted_pairs.poisson_ratio(kappa) for kappa in (0.3, 0.5, 0.64)]
    assert_allclose(ratios, [1.32, 2.91, np.inf], atol=0.005)


def test_adjusted_pairs_draws_shrunken_poisson_weights():
    X, y, _ = sample(100, 30)
    result = dh.bootstrap(dh.OLS(), X, y, scheme="adjusted-pairs", n_resamples=20, rng=0)
    alpha = result.tuning["weight_alpha"]
    counts = (result.replay(0).weights - 1 + alpha) / alpha
    assert alpha == pytest.approx(0.9436, abs=1e-4)
    assert_allclose(counts, counts.round(), atol=1e-12)
    assert_allclose(result.standard_error, result.replicates.std(axis=0, ddof=1))
    with pytest.raises(dh.InputError, match=r"here it is 0\.90"):
        dh.plan(dh.OLS(), *sample(100, 90)[:2], scheme="adjusted-pairs")


def test_predicted_errors_of_least_squares_are_exact():
    X, y, A = sample(30, 10)
    result = dh.bootstrap(dh.OLS(), X, y, scheme="predicted-error", n_resamples=30, rng=0)
    others = ~np.eye(30, dtype=bool)
    pool = y - [A[i] @ np.linalg.lstsq(A[kept], y[kept])[0] for i, kept in enumerate(others)]
    pool = stats.zscore(pool) * np.linalg.norm(y - A @ result.estimate) / 19**0.5
    assert_allclose(np.unique(drawn_errors(result, A, 30).round(9)), np.sort(pool), atol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "within"), [(dh.Huber(), 0.05), (dh.QuantileRegression(), 0.3)]
)
def test_one_step_predicted_errors_agree_with_refits(estimator, within):
    X, y, A = sample(300, 90)
    tile, estimate, fit = fitted(estimator, X, y)
    pseudovalues = np.asarray(dh.jackknife(estimator, X, y).pseudovalues)
    exact = y - np.einsum("ij,ij->i", A, (300 * estimate.values - pseudovalues) / 299)
    scale, kept = estimate.tuning.get("scale"), np.arange(300) > 0
    assert exact[0] == pytest.approx(y[0] - A[0] @ refit(estimator, X, y, 1.0 * kept, scale))
    gap, residuals = fit.predicted_errors(tile) - exact, fit.residuals(tile).values
    assert gap.std() < within * exact.std()
    assert gap.std() < 0.6 * (residuals - exact).std()


def test_mckeans_residuals():
    X, y, A = sample(200, 20)
    tile, estimate, fit = fitted(dh.Huber(), X, y)
    e, threshold = y - A @ estimate.values, 1.345 * estimate.tuning["scale"]
    psi, slope = np.clip(e, -threshold, threshold), (np.abs(e) <= threshold).mean()
    d = (2 * (e * psi).mean() / slope - (psi**2).mean() / slope**2) / (e**2).mean()
    leverage = np.diag(A @ np.linalg.pinv(A))
    assert_allclose(fit.residuals(tile).adjusted, e / np.sqrt(1 - d * leverage))


def test_deconvolution_recovers_what_the_noise_hid():
    # Two humps at ±2, of spread ½, under noise of spread 1. A share varies by under 0.01.
    rng = np.random.default_rng(0)
    clean = rng.choice([-2, 2], 20_000) + rng.normal(0, 0.5, 20_000)
    noisy = clean + rng.normal(size=20_000)
    pool, bandwidth = deconvolve(np.append(noisy, 1e9), 1.0)
    assert stats.ks_2samp(pool, clean).statistic < 0.9 * stats.ks_2samp(noisy, clean).statistic
    assert pool.max() == pytest.approx(1e9)
    assert bandwidth < deconvolve(noisy[:200], 1.0)[1]


@pytest.mark.parametrize("estimator", [dh.OLS(), dh.Huber()], ids=family)
def test_deconvolved_errors_have_the_least_squares_variance(estimator):
    # 20,000 draws give the spread to under 1%: a false alarm once in 10,000.
    X, y, A = sample(200, 60)
    result = dh.bootstrap(estimator, X, y, scheme="deconvolution", n_resamples=100, rng=0)
    errors = drawn_errors(result, A, 100)
    assert errors.std() == pytest.approx((np.linalg.lstsq(A, y)[1][0] / 139) ** 0.5, rel=0.04)
    assert len(np.unique(errors.round(9))) > 5000
    assert result.tuning["bandwidth"] > 0


def test_deconvolution_says_when_it_removes_nothing_or_too_much():
    X, y, _ = sample(200, 60, elliptical=True)
    with pytest.warns(dh.CalibrationWarning, match="differ much in leverage"):
        dh.bootstrap(dh.OLS(), X, y, scheme="deconvolution", n_resamples=5)
    # With no intercept, an offset swells σ̂ but not the predicted errors' variance.
    options = {"scheme": "deconvolution", "n_resamples": 5}
    result = dh.bootstrap(dh.OLS(fit_intercept=False), X[:, 0], y + 5, **options)
    assert "nothing is removed" in " ".join(result.notes)


@pytest.mark.parametrize("streamed", [False, True])
def test_hadamard_wild_scales_the_wild_replicates(streamed, small_tasks, monkeypatch):
    monkeypatch.setattr(hadamard_wild, "_SETTLED", 0)
    X, y, A = sample(400, 30, elliptical=True)
    y *= np.abs(X[:, 0])
    with small_tasks("64 KiB" if streamed else "64 MiB"):
        result = dh.bootstrap(dh.OLS(), X, y, n_resamples=50, rng=0)
    wild = dh.bootstrap(dh.OLS(), X, y, scheme="wild", n_resamples=50, rng=0)
    assert result.scheme == "hadamard-wild"
    assert_allclose(result.replicates, wild.replicates)

    shares, M = np.linalg.pinv(A) ** 2, np.eye(400) - A @ np.linalg.pinv(A)
    weights = term = shares / np.diag(M)
    for _ in range(hadamard_wild.MAX_STEPS):
        term = term - term @ M**2 / np.diag(M)
        weights = weights + term
    ratios = weights @ (M @ y) ** 2 / (shares / np.diag(M) @ (M @ y) ** 2)
    assert_allclose(result.standard_error, wild.standard_error * np.maximum(ratios, 1 / 3) ** 0.5)
    df = shares.sum(axis=1) ** 2 / (weights @ M**2 * weights).sum(axis=1)
    half = result.confidence_interval().high - result.estimate
    assert_allclose(half, stats.t.ppf(0.975, df) * result.standard_error, rtol=0.04)


def test_hadamard_wild_leaves_alone_groups_that_each_have_one_variance():
    groups = np.arange(120) // 20
    y = np.random.default_rng(0).normal(size=120) * 10.0 ** (groups / 2)
    result = dh.bootstrap(dh.OLS(), np.eye(6)[groups, 1:], y, n_resamples=50, rng=0)
    assert result.scheme == "hadamard-wild"
    assert_allclose(result.standard_error, result.replicates.std(axis=0, ddof=1))


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.QuantileRegression(0.3)], ids=family)
def test_predicted_wild_has_the_sandwichs_variance_whatever_the_outliers(estimator):
    # Trials and replicates each give the mean variance to 4%: a false alarm once in 10,000.
    X, y, _ = sample(200, 40)
    y[:6] = 1e6
    result = dh.bootstrap(estimator, X, y, scheme="predicted-wild", n_resamples=100, rng=0)
    expected = (dh.fit(estimator, X, y).standard_error ** 2).mean()
    default = dh.bootstrap(estimator, X, y, n_resamples=100, rng=0)
    assert default.scheme == "leverage-wild" and (default.replicates == result.replicates).all()
    assert (default.standard_error >= result.standard_error).all()
    assert (result.standard_error**2).mean() == pytest.approx(expected, rel=0.22)
    assert expected < 1


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.QuantileRegression()], ids=family)
def test_a_rare_dummy_with_wild_rows_leaves_the_other_intervals_alone(estimator):
    # The two estimates differ by 15% or so. Led by the dummy, they would differ fivefold.
    X, y, _ = sample(200, 3)
    X[:, 2], y[:2] = np.arange(200) < 2, [-20, 20]
    result = dh.bootstrap(estimator, X, y, scheme="predicted-wild", n_resamples=100, rng=0)
    ratios = result.standard_error / dh.fit(estimator, X, y).standard_error
    assert np.abs(np.log(ratios[:3])).max() < np.log(2)


@pytest.mark.parametrize("own_dummies", [False, True])
def test_jackknife_wild_signs_each_clusters_errors_of_prediction(own_dummies, small_tasks):
    X, y, _ = sample(1000, 2)
    groups, weights = np.arange(1000) ** 2 % 41, np.random.default_rng(1).uniform(1, 3, 1000)
    dummies = groups[:, None] == np.unique(groups)[1:]
    X = np.column_stack([X, dummies]) if own_dummies else X
    A, root = np.column_stack([np.ones(1000), X]), np.sqrt(weights)
    with small_tasks():
        result = dh.bootstrap(
            dh.OLS(),
            X,
            y,
            scheme="jackknife-wild",
            groups=groups,
            sample_weight=weights,
            n_resamples=3,
            rng=0,
        )
    drawn = (result.replay(1).y - A @ result.estimate) / (20 / 21) ** 0.5
    for group in np.unique(groups):
        inside = groups == group
        rest = np.linalg.lstsq((A * root[:, None])[~inside], (y * root)[~inside])[0]
        errors = (y - A @ rest)[inside]
        errors -= own_dummies * np.average(errors, weights=weights[inside])
        found = drawn[inside] - own_dummies * np.average(drawn[inside], weights=weights[inside])
        assert_allclose(found * np.sign(found @ errors), errors, atol=1e-9)
