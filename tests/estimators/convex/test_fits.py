"""The four fits against other libraries, and what they say of bad data."""

import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dhboot as dh
from dhboot.solvers import order_statistics
from dhboot.solvers.convex.problem import MANY_ROWS
from tests.estimators.convex.references import (
    ALL,
    check_loss,
    data_for,
    design,
    family,
    linear_program,
    refit,
)


@pytest.mark.parametrize("estimator", ALL, ids=family)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fit_is_the_plain_solvers(estimator, intercept, weighted):
    estimator = type(estimator)(**vars(estimator) | {"fit_intercept": intercept})
    X, y = data_for(estimator)
    weights = np.random.default_rng(1).exponential(50, len(y)) * (np.arange(len(y)) % 9 > 0)
    weights = weights if weighted else None
    result = dh.fit(estimator, X, y, sample_weight=weights)
    expected = refit(estimator, X, y, weights, result.tuning.get("scale"))
    assert_allclose(result.estimate, expected, rtol=1e-7)


@pytest.mark.parametrize("estimator", ALL, ids=family)
def test_whole_weights_are_copies_of_rows(estimator):
    X, y = data_for(estimator)
    copies = np.random.default_rng(2).integers(0, 4, len(y))
    weighted = dh.fit(estimator, X, y, sample_weight=copies)
    copied = dh.fit(estimator, X.repeat(copies, axis=0), y.repeat(copies))
    assert_allclose(weighted.estimate, copied.estimate, rtol=1e-7)


@pytest.mark.parametrize("estimator", ALL, ids=family)
def test_data_larger_than_a_task_give_the_same_fit(estimator, small_tasks):
    X, y = data_for(estimator, n=6000, p=3)
    whole = dh.fit(estimator, X, y)
    with small_tasks("256 KiB"):
        streamed = dh.fit(estimator, X, y)
    assert_allclose(streamed.estimate, whole.estimate, rtol=1e-8)
    assert_allclose(streamed.standard_error, whole.standard_error, rtol=1e-6)


@pytest.mark.parametrize("columns", ["normal", "lognormal", "rare"])
def test_many_counts_are_fitted_from_whichever_start_suits_the_columns(columns):
    rng = np.random.default_rng(3)
    Z = rng.normal(size=(MANY_ROWS, 3))
    X = {"normal": Z, "lognormal": np.exp(Z) / 10, "rare": 8.0 * (Z > 3)}[columns]
    y = rng.poisson(np.exp(X @ [0.8, -0.5, 0.3]))
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-12)
    misses = (dh.fit(dh.Poisson(), X, y).estimate - expected.params) / expected.bse
    assert np.abs(misses).max() < 1e-4


@pytest.mark.parametrize("trouble", ["none", "skew", "outliers", "leverage", "weights"])
def test_hubers_quick_approach_to_many_rows_ends_at_the_fit_and_its_mad(trouble):
    estimator, rng = dh.Huber(), np.random.default_rng(4)
    X, y = data_for(estimator, n=MANY_ROWS + 1, p=3)
    copies = rng.integers(1, 3 if trouble == "weights" else 2, len(y))
    y += {"skew": rng.lognormal(size=len(y)), "outliers": 1e6 * (X[:, 0] > 2.15)}.get(trouble, 0)
    X[:, 1] = rng.standard_cauchy(len(y)) if trouble == "leverage" else X[:, 1]
    result = dh.fit(estimator, X, y, sample_weight=copies)
    residuals = (y - design(estimator, X) @ result.estimate).repeat(copies)
    assert result.tuning["scale"] == pytest.approx(np.median(np.abs(residuals)) / 0.6745, rel=1e-7)
    expected = refit(estimator, X, y, copies, result.tuning["scale"])
    assert np.abs((result.estimate - expected) / result.standard_error).max() < 1e-5


def test_the_scale_is_the_mad_of_the_fits_own_residuals_as_in_statsmodels():
    X, y = data_for(dh.Huber())
    result, A = dh.fit(dh.Huber(), X, y), sm.add_constant(X)
    mad = np.median(np.abs(y - A @ result.estimate)) / 0.6745
    assert result.tuning["scale"] == pytest.approx(mad, rel=1e-8)
    assert_allclose(result.estimate, sm.RLM(y, A).fit(tol=1e-12).params, rtol=1e-4)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_huber_and_quantile_fits_are_those_of_rlm_and_rq(tmp_path):
    X, y = data_for(dh.Huber(), n=200, p=60)
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, X]))
    script = """if (!requireNamespace("quantreg", quietly = TRUE)) quit(status = 77)
    d <- as.matrix(read.table("data.txt")); x <- cbind(1, d[, -1])
    m <- MASS::rlm(x, d[, 1], acc = 1e-12, maxit = 2000)
    cat(sprintf("%.17g", c(m$s, coef(m), quantreg::rq.fit(x, d[, 1], tau = 0.4)$coefficients)))"""
    (tmp_path / "fit.R").write_text(script)
    run = subprocess.run(["Rscript", "fit.R"], cwd=tmp_path, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("needs quantreg")
    huber, quantile = dh.fit(dh.Huber(), X, y), dh.fit(dh.QuantileRegression(0.4), X, y)
    ours = [huber.tuning["scale"], *huber.estimate, *quantile.estimate]
    assert_allclose(ours, np.array(run.stdout.split(), float), rtol=1e-6)


@pytest.mark.parametrize("estimator", [dh.Logistic(), dh.Poisson()], ids=family)
def test_likelihood_errors_are_hc2_and_allow_for_clusters(estimator):
    X, y = data_for(estimator)
    result, A = dh.fit(estimator, X, y), sm.add_constant(X)
    mean = np.exp(A @ result.estimate)
    mean, variance = (mean, mean) if isinstance(estimator, dh.Poisson) else _bernoulli(mean)
    pulls = A @ np.linalg.inv(A.T @ (A * variance[:, None]))
    terms = pulls * ((y - mean) / np.sqrt(1 - variance * (pulls * A).sum(axis=1)))[:, None]
    assert_allclose(result.covariance(), terms.T @ terms, rtol=1e-7)
    sums = terms.reshape(40, 10, -1).sum(axis=1)
    clustered = dh.fit(estimator, X, y, groups=np.arange(400) // 10)
    assert_allclose(clustered.covariance(), sums.T @ sums * 40 / 39, rtol=1e-7)
    assert_allclose(clustered.standard_error**2, np.diag(clustered.covariance()))


def _bernoulli(odds):
    return odds / (1 + odds), odds / (1 + odds) ** 2


def test_huber_with_no_row_beyond_its_threshold_is_least_squares():
    X, y = data_for(dh.Huber())
    huber, ols = dh.fit(dh.Huber(k=1e6), X, y), dh.fit(dh.OLS(), X, y)
    assert_allclose(huber.estimate, ols.estimate)
    assert_allclose(huber.standard_error, ols.standard_error)


def test_quantile_errors_near_their_limit():
    # One error varies by about 5%, and their mean by under 1.5%: a false alarm once in 10,000.
    samples = np.random.default_rng(3).normal(size=(10, 30_000, 3))
    fits = [dh.fit(dh.QuantileRegression(0.8), data[:, 1:], data[:, 0]) for data in samples]
    mean = np.mean([fit.standard_error for fit in fits])
    assert mean == pytest.approx(0.4 / 0.27996 / 30_000**0.5, rel=0.06)


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.Huber(scale=1.0), dh.QuantileRegression()])
@pytest.mark.parametrize("n", [300, 20_000])
def test_the_size_of_an_outlier_does_not_matter(estimator, n):
    X, y = data_for(estimator, n=n)
    near, far = (np.where(np.arange(n) % 20, y, outlier) for outlier in (1e3, 1e13))
    expected, result = dh.fit(estimator, X, near), dh.fit(estimator, X, far)
    assert_allclose(result.estimate, expected.estimate, rtol=1e-6)


@pytest.mark.parametrize("estimator", [dh.Huber(), dh.QuantileRegression()], ids=family)
@pytest.mark.parametrize(("unit", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e8)])
def test_units_and_offsets_change_nothing(estimator, unit, offset):
    X, y = data_for(estimator)
    plain = dh.bootstrap(estimator, X, y, n_resamples=5, rng=0)
    moved = dh.bootstrap(estimator, X + offset, y * unit + offset, n_resamples=5, rng=0)
    assert_allclose(moved.replicates[:, 1:] / unit, plain.replicates[:, 1:], rtol=1e-4)


def test_a_tiny_fixed_scale_gives_the_median_regression():
    X, y = data_for(dh.Huber(), p=20)
    expected = dh.fit(dh.QuantileRegression(), X, y)
    gaps = dh.fit(dh.Huber(scale=1e-6), X, y).estimate - expected.estimate
    assert np.abs(gaps / expected.standard_error).max() < 1e-3


@pytest.mark.filterwarnings("ignore::dhboot.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
@pytest.mark.parametrize("n", [12, 40, 300, 5000])
@pytest.mark.parametrize("kind", ["binary", "grid", "zero-inflated", "binary design"])
def test_ties_and_binary_designs_reach_the_linear_programs_optimum(kind, n):
    for seed in range(6 if n < 1000 else 2):
        rng = np.random.default_rng(seed)
        X, y = rng.integers(0, 2, (n, 3)).astype(float), rng.integers(0, 2, n).astype(float)
        X[:4] = np.eye(4, 3)
        if kind == "grid":
            X, y = X * rng.integers(1, 4, X.shape), y + X[:, 0] + rng.integers(0, 4, n)
        elif kind == "zero-inflated":
            X, y = rng.normal(size=X.shape), rng.exponential(size=n) * (rng.random(n) < 0.35)
        elif kind == "binary design":
            y = rng.normal(size=n)
        estimator = dh.QuantileRegression([0.5, 0.25, 0.9][seed % 3])
        result = dh.bootstrap(estimator, X, y, scheme="pairs", n_resamples=6, rng=seed)
        A = design(estimator, X)
        fits = [(result.estimate, np.ones(n))]
        fits += [(result.replicates[b], result.replay(b).weights) for b in range(2)]
        for values, weights in fits:
            if np.isnan(values).any():
                assert np.linalg.matrix_rank(A[weights > 0]) < 4
                continue
            least = linear_program(A, y, weights, estimator.q)[0]
            assert check_loss(A, y, weights, estimator.q, values) == pytest.approx(least, abs=1e-7)


def test_heavy_ties_and_thin_tails_are_named():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (300, 2))
    with pytest.warns(dh.DataWarning, match="exactly on the fit"):
        dh.fit(dh.QuantileRegression(), X, rng.integers(0, 3, 300))
    with pytest.warns(dh.DataWarning, match="100% of the rows"):
        assert_allclose(dh.fit(dh.QuantileRegression(), X, X @ [2, 3] + 1).estimate, [1, 2, 3])
    with pytest.warns(dh.CalibrationWarning, match="about 3 rows lie beyond"):
        dh.fit(dh.QuantileRegression(0.99), X, rng.normal(size=300))


@pytest.mark.parametrize("q", [0, 1, 0.0, 1.0, -0.1, 50, np.nan, "half", True, [0.1, 0.9]])
def test_q_must_be_inside_the_unit_interval(q):
    with pytest.raises(dh.InputError, match="strictly between 0 and 1"):
        dh.QuantileRegression(q)


@pytest.mark.parametrize(
    "arguments", [{"k": 0}, {"scale": 0}, {"scale": "sd"}, {"scale": np.inf}, {"fit_intercept": 1}]
)
def test_hubers_arguments_are_checked(arguments):
    with pytest.raises(dh.InputError, match=f"{next(iter(arguments))} must be"):
        dh.Huber(**arguments)


@pytest.mark.parametrize("case", ["constant", "perfect", "mostly on a line", "mostly zero"])
def test_a_zero_mad_is_named(case):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(200, 2)), rng.normal(size=200) * (np.arange(200) < 40)
    line = X @ [1.0, 2.0] + 3
    y = {"constant": 0 * line + 7, "perfect": line, "mostly on a line": line + noise}.get(
        case, noise
    )
    with pytest.raises(dh.InputError, match=r"\(MAD\), is zero.*Huber\(scale="):
        dh.fit(dh.Huber(), X, y)
    assert np.isfinite(dh.fit(dh.Huber(scale=1), X, y + noise).estimate).all()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_separation_names_the_columns(unit):
    X, y = data_for(dh.Logistic())
    rare = np.arange(400) < 5
    with pytest.raises(dh.InputError, match=r"separation.*of 'x1'"):
        dh.fit(dh.Logistic(), X * unit, X[:, 1] > 2)
    with pytest.raises(dh.InputError, match=r"separation.*of 'x4' run off"):
        dh.fit(dh.Logistic(), np.column_stack([X, rare]), y * ~rare, sample_weight=y * 0 + unit)
    X, y = data_for(dh.Poisson())
    with pytest.raises(dh.InputError, match=r"always 0.*of 'x4' run off"):
        dh.fit(dh.Poisson(), np.column_stack([X, rare]), y * ~rare * unit**0.5)


def test_a_strong_signal_or_a_large_count_is_not_separation():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y = (30 * X[:, 0] + rng.logistic(size=2000) > 0).astype(float)
    assert_allclose(dh.fit(dh.Logistic(), X, y).estimate, refit(dh.Logistic(), X, y), rtol=1e-6)
    y = rng.poisson(np.exp(10 + 3 * X[:, 0])).astype(float)
    assert_allclose(dh.fit(dh.Poisson(), X, y).estimate, refit(dh.Poisson(), X, y), atol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "y", "words"),
    [
        (dh.Logistic(), [0, 1, 2], "y is 2 in row 2.*zeros and ones"),
        (dh.Logistic(), [1, 1, 1], "y is 1 in every row"),
        (dh.Logistic(), [0, 0, 0], "y is 0 in every row"),
        (dh.Poisson(), [3, -1, 0], "y is -1 in row 1.*not negative"),
        (dh.Poisson(), [0, 0, 0], "y is 0 in every row"),
    ],
)
def test_an_impossible_response_is_refused(estimator, y, words):
    with pytest.raises(dh.InputError, match=words):
        dh.fit(estimator, np.arange(60.0), np.tile(y, 20))


@pytest.mark.parametrize("ties", [False, True])
def test_the_median_of_more_rows_than_are_held_is_exact(ties):
    from dhboot.data.inputs import gather
    from dhboot.engine.local import LocalPasses

    rng = np.random.default_rng(0)
    y = rng.permutation(30_000) // (15_000 if ties else 1) * 1.0
    copies = np.full(len(y), 2) if ties else rng.integers(0, 4, len(y))
    data = LocalPasses(gather(y, y, sample_weight=copies).table, 2**17)
    assert order_statistics.median(data, lambda tile: tile.y) == np.median(y.repeat(copies))
