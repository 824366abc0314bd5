"""Replicates against plain refits of their replays, by every path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dhboot as dh
from dhboot.solvers.convex import newton, simplex
from tests.estimators.convex.references import (
    ALL,
    SMOOTH,
    assert_replays,
    data_for,
    design,
    family,
    refit,
)

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
ROBUST = [dh.Huber(), dh.QuantileRegression()]
NEW_RESPONSE = ["residual", "residual-leverage", "predicted-error", "deconvolution", "wild"]


@pytest.mark.parametrize("estimator", ALL, ids=family)
@pytest.mark.parametrize("scheme", ["pairs", "bayesian", "adjusted-pairs", "parametric"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_replicate_is_the_refit_of_its_replay(estimator, scheme, weighted):
    X, y = data_for(estimator)
    weights = (
        np.random.default_rng(1).uniform(0, 9, 400) * (np.arange(400) > 9) if weighted else None
    )
    result = dh.bootstrap(
        estimator, X, y, scheme=scheme, n_resamples=8, sample_weight=weights, rng=0
    )
    assert_replays(estimator, X, result)


@pytest.mark.parametrize("estimator", ROBUST, ids=family)
@pytest.mark.parametrize("scheme", [*NEW_RESPONSE, "predicted-wild", "pairs"])
def test_with_many_columns(estimator, scheme):
    X, y = data_for(estimator, n=100, p=40)
    result = dh.bootstrap(estimator, X, y, scheme=scheme, n_resamples=8, rng=0)
    assert_replays(estimator, X, result, replicates=[1])


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
@pytest.mark.parametrize("weighted", [False, True])
def test_walks_from_factored_corners_end_at_the_refit(scheme, weighted):
    estimator = dh.QuantileRegression(0.3)
    X, y = data_for(estimator, n=300, p=simplex.MIN_FACTORED)
    weights = np.random.default_rng(1).uniform(0, 9, 300) if weighted else None
    options = {"scheme": scheme, "sample_weight": weights, "n_resamples": 4, "rng": 0}
    assert_replays(estimator, X, dh.bootstrap(estimator, X, y, **options), replicates=[0, 3])


@pytest.mark.parametrize("estimator", ALL, ids=family)
@pytest.mark.parametrize("scheme", ["pairs", "parametric"])
def test_streamed_rows_give_the_same_replicates(estimator, scheme, small_tasks):
    X, y = data_for(estimator, n=5000, p=3)
    options = {"scheme": scheme, "n_resamples": 4, "rng": 0, "studentize": True}
    held = dh.bootstrap(estimator, X, y, **options)
    with small_tasks("256 KiB"):
        streamed = dh.bootstrap(estimator, X, y, **options)
    assert_allclose(streamed.replicates, held.replicates, rtol=1e-7)
    assert_allclose(streamed.max_null, held.max_null, rtol=1e-5)
    assert_replays(estimator, X, streamed, replicates=[3])


@pytest.mark.parametrize("estimator", SMOOTH, ids=family)
@pytest.mark.parametrize("scheme", ["pairs", "parametric"])
def test_many_rows(estimator, scheme):
    X, y = data_for(estimator, n=100_000, p=3)
    result = dh.bootstrap(estimator, X, y, scheme=scheme, n_resamples=12, rng=0)
    assert_replays(estimator, X, result, replicates=[11], within=1e-4)


@pytest.mark.parametrize("estimator", ROBUST, ids=family)
def test_a_cluster_of_workers_gives_the_same_replicates(estimator, client):
    X, y = data_for(estimator, n=200, p=20)
    local = dh.bootstrap(estimator, X, y, n_resamples=40, rng=0)
    remote = dh.bootstrap(estimator, X, y, n_resamples=70, rng=0, client=client, targets=["x3"])
    assert_allclose(remote.replicates[:40, 0], local.replicates[:, 4], rtol=1e-7)


@pytest.mark.parametrize("estimator", ALL, ids=family)
def test_clusters_are_resampled_whole_and_contrasts_are_reported(estimator):
    X, y = data_for(estimator)
    groups, contrasts = np.arange(400) % 40, np.array([[0, 1.0, -1, 0, 0], [1, 2, 2, 2, 2]])
    options = {"groups": groups, "n_resamples": 6, "rng": 0}
    result = dh.bootstrap(estimator, X, y, **options)
    assert not np.ptp(result.replay(0).weights.reshape(10, 40), axis=0).any()
    assert_replays(estimator, X, result)
    chosen = dh.bootstrap(estimator, X, y, targets=contrasts, **options)
    assert_allclose(chosen.replicates, result.replicates @ contrasts.T)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_replicates_own_error_is_the_sandwich_of_its_rows(clustered):
    estimator, (X, y) = dh.Poisson(), data_for(dh.Poisson())
    groups, A = np.arange(400) // (8 if clustered else 1), design(estimator, X)

    def plain(weights, values):
        mean = np.exp(A @ values)
        pulls = A @ np.linalg.inv(A.T @ (A * (weights * mean)[:, None]))
        terms = pulls * (np.sqrt(weights) * (y - mean))[:, None]
        return np.linalg.norm(terms.reshape(groups[-1] + 1, -1, 5).sum(axis=1), axis=0)

    options = {"groups": groups if clustered else None}
    result = dh.bootstrap(estimator, X, y, studentize=True, n_resamples=3, rng=0, **options)
    factor = dh.fit(estimator, X, y, **options).standard_error / plain(1.0, result.estimate)
    errors = factor * plain(result.replay(2).weights, result.replicates[2])
    largest = np.abs((result.replicates[2] - result.estimate) / errors).max()
    assert result.max_null[2] == pytest.approx(largest, rel=1e-6)


@pytest.mark.parametrize("estimator", ALL, ids=family)
def test_the_multiplier_bootstrap_has_the_sandwichs_variance(estimator):
    # 4,000 normal draws give a standard error to 1.1%: a false alarm once in 10,000.
    X, y = data_for(estimator)
    result = dh.bootstrap(estimator, X, y, scheme="multiplier", n_resamples=4000, rng=0)
    assert_allclose(result.standard_error, dh.fit(estimator, X, y).standard_error, rtol=0.055)


@pytest.mark.parametrize("estimator", ALL, ids=family)
def test_the_jackknife_refits_without_each_row(estimator):
    X, y = data_for(estimator, n=61, p=2)
    result = dh.jackknife(estimator, X, y)
    scale = result.tuning.get("scale")
    refits = np.array([refit(estimator, X, y, 1 - row, scale) for row in np.eye(61)])
    assert_allclose(result.standard_error, refits.std(axis=0) * 60**0.5, rtol=1e-6)
    assert_allclose(result.bias, 60 * (refits.mean(axis=0) - result.estimate), rtol=1e-4)


def test_hubers_trace_correction():
    X, y = data_for(dh.Huber(), n=100, p=20)
    plain, corrected = (dh.jackknife(dh.Huber(), X, y, correction=c) for c in (None, "trace"))
    residuals = y - design(dh.Huber(), X) @ plain.estimate
    inside = X[np.abs(residuals) <= 1.345 * plain.tuning["scale"]]
    inverse = 1 / np.linalg.eigvalsh(np.cov(inside.T))
    factor = inverse.mean() / np.sqrt((inverse**2).mean())
    assert_allclose(corrected.standard_error, plain.standard_error * factor, rtol=1e-6)


@pytest.mark.parametrize("estimator", ALL, ids=family)
@pytest.mark.parametrize("verb", [dh.subsample, dh.little_bootstraps])
def test_the_verbs_on_subsets_agree_with_the_sandwich(estimator, verb):
    # Both vary by under 8%, so a factor of 1.5 is a false alarm about once in 100,000.
    X, y = data_for(estimator, n=4000, p=2)
    options = {"n_resamples": 200} if verb is dh.subsample else {"n_subsets": 8, "n_resamples": 30}
    result = verb(estimator, X, y, size=600, rng=0, **options)
    ratios = result.standard_error / dh.fit(estimator, X, y).standard_error
    assert np.abs(np.log(ratios)).max() < np.log(1.5)


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.QuantileRegression()], ids=family)
@pytest.mark.parametrize("n", [200, 20_000])
def test_a_vanished_dummy_is_counted_and_spoils_only_its_own_coefficient(estimator, n):
    X, y = data_for(estimator, n=n, p=2)
    X = np.column_stack([X, np.isin(np.arange(n), [5, 150])])
    with pytest.warns(dh.DataWarning, match="rare dummy vanishes"):
        result = dh.bootstrap(estimator, X, y, scheme="pairs", n_resamples=30, rng=0)
    vanished = [not result.replay(b).weights[[5, 150]].any() for b in range(30)]
    assert np.isnan(result.replicates).tolist() == [[False] * 3 + [gone] for gone in vanished]
    assert result.n_failed == sum(vanished)


@pytest.mark.parametrize("estimator", [dh.Logistic(), dh.Poisson()], ids=family)
def test_separated_replicates_are_counted(estimator):
    X, y = data_for(estimator)
    X, y[:12] = np.column_stack([X, np.arange(400) < 12]), np.arange(12) < 1
    with pytest.warns(dh.DataWarning, match="separation"):
        result = dh.bootstrap(estimator, X, y, scheme="pairs", n_resamples=30, rng=0)
    separated = [result.replay(b).weights[0] == 0 for b in range(30)]
    assert np.isnan(result.replicates).tolist() == [[False] * 5 + [gone] for gone in separated]
    assert result.n_failed == sum(separated)
    assert_replays(estimator, X, result, replicates=[separated.index(False)])


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 2)
    with pytest.warns(dh.ConvergenceWarning, match="did not converge"):
        dh.fit(dh.Logistic(), *data_for(dh.Logistic()))


@pytest.mark.parametrize("mean", [0.3, 7.0, 2500.0])
def test_parametric_counts_are_poisson(mean):
    # A false alarm once in 10,000 at most: the test is conservative for a discrete law.
    X = np.tile([0.0, 1.0], 10_000)
    result = dh.bootstrap(dh.Poisson(), X, X * 0 + mean, scheme="parametric", n_resamples=2, rng=0)
    counts = np.sort(result.replay(0).y)
    assert (counts == counts.round()).all()
    cdf = np.searchsorted(counts, counts, side="right") / len(counts)
    assert np.abs(cdf - stats.poisson(mean).cdf(counts)).max() < stats.kstwo(20_000).isf(1e-4)


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.QuantileRegression(0.8)], ids=family)
@pytest.mark.parametrize("scheme", ["residual", "predicted-error", "parametric", "predicted-wild"])
def test_new_responses_leave_the_intercept_in_place_with_skewed_errors(estimator, scheme):
    # Centring at the mean would move it by three standard errors or more.
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1500, 1)), rng.exponential(size=1500)
    result = dh.bootstrap(estimator, X, y, scheme=scheme, n_resamples=200, rng=0)
    assert abs(result.bias[0]) < 0.7 * result.standard_error[0]


@pytest.mark.parametrize(
    ("estimator", "scheme"),
    [
        (dh.Logistic(), "residual"),
        (dh.Poisson(), "wild"),
        (dh.QuantileRegression(0.9), "wild"),
        (dh.Huber(), "hadamard-wild"),
        (dh.Mean(), "adjusted-pairs"),
    ],
)
def test_a_pairing_with_no_meaning_is_refused(estimator, scheme):
    X, y = data_for(estimator)
    with pytest.raises(dh.InputError, match=r"does not suit.*'pairs'"):
        dh.bootstrap(estimator, X, y if estimator.uses_response else None, scheme=scheme)


@pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
@pytest.mark.parametrize("scheme", ["pairs", "residual"])
@pytest.mark.parametrize("tied", [False, True])
def test_a_walk_from_likely_corners_ends_at_the_optimum(scheme, tied):
    rng = np.random.default_rng(5)
    X, y = rng.normal(size=(160, 35)), rng.laplace(size=160)
    X, y = (1.0 * (X > 0), y.round()) if tied else (X, y)
    result = dh.bootstrap(dh.QuantileRegression(), X, y, scheme=scheme, n_resamples=4, rng=1)
    design = np.column_stack([np.ones(160), X])
    for b in range(4):
        response, weights = result.replay(b)
        bounds = np.column_stack([-weights, weights])
        least = -optimize.linprog(-response, A_eq=design.T, b_eq=np.zeros(36), bounds=bounds).fun
        assert weights @ abs(response - design @ result.replicates[b]) == pytest.approx(least)
