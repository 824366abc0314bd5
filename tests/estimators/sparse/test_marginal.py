from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dhboot as dh
from dhboot.contracts.request import Request
from dhboot.estimators import base
from dhboot.schemes.names import as_scheme
from tests.estimators.sparse.data import passes, toeplitz

X, Y = toeplitz(120, 12, rho=0.6)
GROUPS = np.arange(120) % 41
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 120)
GIVEN, OTHERS = [9, 2], [0, 1, 3, 4, 5, 6, 7, 8, 10, 11]
NAMES = [f"x{j}" for j in range(12)]
ADJUSTED = dh.Marginal(["x9", "x2"])


@pytest.fixture(params=["whole", "by blocks", "streamed"])
def shape(request, monkeypatch, small_tasks):
    if request.param != "whole":
        monkeypatch.setattr(base, "MAX_COLUMNS_AT_ONCE", 4)
    sizes = {"by blocks": "32 KiB", "streamed": "8 KiB"}
    with small_tasks(sizes[request.param]) if request.param in sizes else nullcontext():
        yield


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)


def regressions(X, y, weights=1.0, groups=None):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    options = {"cov_type": "HC2"} if groups is None else options
    roots = np.sqrt(weights * np.ones(len(y)))
    designs = (sm.add_constant(X[:, [*GIVEN, j]]) * roots[:, None] for j in OTHERS)
    fits = [sm.OLS(y * roots, design).fit(**options) for design in designs]
    return np.array([f.params[-1] for f in fits]), np.array([f.bse[-1] for f in fits]), fits


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_slopes_and_errors_are_statsmodels(shape, groups):
    result = dh.fit(ADJUSTED, X, Y, sample_weight=WEIGHTS, groups=groups)
    slopes, errors, _ = regressions(X, Y, WEIGHTS, groups)
    assert list(result.names) == [f"x{j}" for j in OTHERS]
    close(result.estimate, slopes)
    close(result.standard_error, errors)


def test_covariates_come_in_any_form(shape):
    slopes, C = regressions(X, Y)[0], X[:, GIVEN]
    for covariates in (C, pd.DataFrame(C), np.c_[C + 1e4, C.sum(axis=1), np.ones(120)]):
        close(dh.fit(dh.Marginal(covariates), X[:, OTHERS], Y).estimate, slopes)
    close(dh.fit(dh.Marginal(GIVEN), X, Y, targets=["x11", "x0"]).estimate, slopes[[-1, 0]])
    close(dh.fit(dh.Marginal(), X, Y).estimate, [np.polyfit(x, Y, 1)[0] for x in X.T])


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize(
    "verb", [partial(dh.subsample, replace=True), partial(dh.little_bootstraps, n_subsets=2)]
)
def test_an_array_of_covariates_follows_the_rows_into_subsets(shape, verb, groups):
    options = {"size": 30, "groups": groups, "n_resamples": 3, "rng": 1}
    result = verb(dh.Marginal(X[:, GIVEN]), X[:, OTHERS], Y, **options)
    close(result.replicates[2], regressions(X, Y, result.replay(2).weights)[0])


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_a_studentized_pairs_replicate_is_the_fit_of_its_rows(shape, groups):
    options = {"scheme": "pairs", "studentize": True, "n_resamples": 3, "rng": 1}
    result = dh.bootstrap(ADJUSTED, X, Y, groups=groups, **options)
    for b in range(3):
        counts = result.replay(b).weights.astype(int)
        rows = np.repeat(np.arange(120), counts)
        copies = None
        if groups is not None:  # each copy of a cluster is a cluster
            copies = groups[rows] * 100 + np.concatenate([np.arange(c) for c in counts])
        slopes, errors, _ = regressions(X[rows], Y[rows], groups=copies)
        if groups is not None:  # the correction stays that of the data
            errors *= np.sqrt(119 / 116 * (len(rows) - 4) / (len(rows) - 1))
        close(result.replicates[b], slopes)
        close(result.max_null[b], np.abs((slopes - result.estimate) / errors).max())


@pytest.mark.parametrize("name", ["rademacher", "mammen", "floored-wild"])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_multipliers_are_each_columns_wild_bootstrap(shape, name, groups):
    floored, data = name == "floored-wild", passes(X, Y, groups=groups)
    scheme = as_scheme(name) if floored else dh.Multiplier(name)
    result = dh.bootstrap(
        ADJUSTED, X, Y, scheme=scheme, studentize=True, n_resamples=3, rng=1, groups=groups
    )
    fitted = ADJUSTED.fit(data, Request(NAMES))[1]
    drawn, pivots = scheme.prepare(data, fitted, 1).draw(data.load(), np.arange(3)), []
    for j, fit in enumerate(regressions(X, Y)[2]):
        design, factor = fit.model.exog, 41 / 40 * 119 / 116
        x = sm.OLS(design[:, -1], design[:, :-1]).fit().resid
        free = 1 - fit.get_influence().hat_matrix_diag if groups is None else 1 / factor
        errors = drawn * fit.resid / np.sqrt(free)
        moves = errors @ x / (x @ x)
        terms = x * (errors - np.outer(moves, x)) / (x @ x)
        if groups is None:
            variances = terms**2 @ (1 / (1 - x * x / (x @ x)))
        else:
            variances = factor * ((terms @ np.eye(41)[groups]) ** 2).sum(axis=1)
        if floored:
            variances = np.maximum(variances, (117 * fit.scale / (x @ x) - moves**2) / 116)
        close(result.replicates[:][:, j], fit.params[-1] + moves)
        pivots.append(moves / np.sqrt(variances))
    close(result.max_null, np.abs(pivots).max(axis=0))


def test_rare_alleles_and_a_binary_response_give_few_false_findings():
    """At a familywise error of 0.05, more than 9 of 40 happen twice in 10⁵ runs."""
    rng, found = np.random.default_rng(0), 0
    for _ in range(40):
        alleles, cases = rng.binomial(2, 0.06, (200, 500)), 1.0 * (rng.random(200) < 0.15)
        result = dh.bootstrap(dh.Marginal(), alleles, cases, n_resamples=99, rng=rng)
        found += result.pvalues(adjust="westfall-young").min() <= 0.05
    assert found <= 9
    for verb in (dh.fit, dh.jackknife, partial(dh.bootstrap, scheme="wild", n_resamples=99)):
        with pytest.warns(dh.CalibrationWarning, match="far below the pooled one"):
            verb(dh.Marginal(), alleles, cases)


def test_residuals_are_drawn_under_the_complete_null(shape):
    result = dh.bootstrap(ADJUSTED, X, Y, scheme="residual", studentize=True, n_resamples=3, rng=1)
    null, data = sm.OLS(Y, sm.add_constant(X[:, GIVEN])).fit(), passes(X, Y)
    pool = as_scheme("residual").prepare(data, ADJUSTED.fit(data, Request(NAMES))[1], 1)
    close(pool.pool, null.resid)
    errors = pool.draw(data.load(), np.arange(3))
    for j, fit in enumerate(regressions(X, Y)[2]):
        moves = errors @ np.linalg.pinv(fit.model.exog)[-1] * np.sqrt(fit.scale / null.resid.var())
        close(result.replicates[:][:, j], fit.params[-1] + moves)
    with pytest.raises(dh.InputError, match="no one response"):
        result.replay(0)


def test_wild_replicates_have_the_sandwichs_covariance():
    """An entry's error is at most 0.01 on the scale of correlations: a false alarm in 10⁵."""
    result = dh.bootstrap(ADJUSTED, X, Y, scheme="wild", n_resamples=20_000, rng=1)
    fitted = dh.fit(ADJUSTED, X, Y)
    units = np.outer(fitted.standard_error, fitted.standard_error)
    close(np.diag(fitted.covariance() / units), 1)
    assert np.abs((result.covariance() - fitted.covariance()) / units).max() < 0.052


def test_the_jackknife_is_the_refits(shape):
    refits = np.array([regressions(np.delete(X, i, 0), np.delete(Y, i))[0] for i in (0, 77)])
    result = dh.jackknife(ADJUSTED, X, Y)
    close(result.pseudovalues[:][[0, 77]], 120 * result.estimate - 119 * refits)


def test_single_precision_errs_far_below_a_standard_error():
    single = (X + 1000).astype(np.float32)
    a, b = (dh.bootstrap(dh.Marginal(), x, Y, rng=1) for x in (single, single.astype(float)))
    close(a.estimate, b.estimate)
    assert np.abs((a.replicates[:] - b.replicates[:]) / b.standard_error).max() < 1e-5
    np.testing.assert_allclose(a.max_null, b.max_null, rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (np.full(120, 0.1), "constant, given the covariates.*'x12'"),
        (X[:, 9] - 3 * X[:, 2], "constant, given the covariates.*'x12'"),
        (np.arange(120) == 5, "rest on one row.*'x12'"),
    ],
)
def test_a_column_that_cannot_be_tested_leaves_the_others_alone(shape, column, words):
    plain = dh.bootstrap(ADJUSTED, X, Y, n_resamples=49, rng=1)
    with pytest.warns(dh.DataWarning, match=words):
        result = dh.bootstrap(ADJUSTED, np.c_[X, column], Y, n_resamples=49, rng=1)
    close(result.pvalues(adjust="step-down"), np.append(plain.pvalues(adjust="step-down"), np.nan))
    assert result.n_failed == 0


def test_a_wide_run_on_a_cluster_is_the_same(client):
    X, y = toeplitz(30, 5000)
    a, b = (dh.bootstrap(ADJUSTED, X, y, n_resamples=49, rng=1, client=c) for c in (client, None))
    close(a.pvalues(adjust="step-down"), b.pvalues(adjust="step-down"))
    close(a.confidence_interval(), b.confidence_interval())


@pytest.mark.parametrize(
    ("covariates", "options", "words"),
    [
        ("x99", {}, "no parameter 'x99'"),
        (np.ones((7, 2)), {}, "X has 120 rows"),
        (np.full(120, np.nan), {}, "covariates is missing in row 0"),
        (list(range(12)), {}, "none is left"),
        (Y, {}, "fit it exactly"),
        (np.eye(120)[:, :118], {}, "at least 121 rows"),
        ("x1", {"targets": "x1"}, "no parameter 'x1'"),
        (None, {"targets": X[:1]}, "no contrasts"),
    ],
)
def test_refusals(covariates, options, words):
    with pytest.raises(dh.InputError, match=words):
        dh.fit(dh.Marginal(covariates), X, Y, **options)
