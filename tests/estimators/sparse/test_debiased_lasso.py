import os
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import dhboot as dh
from dhboot.design.standardized import folds_of
from dhboot.engine.cache import clear_cache
from dhboot.schemes.names import as_scheme
from dhboot.solvers.lasso import batching, nodewise, working_sets
from tests.estimators.sparse.data import (
    desparsified,
    lasso,
    nodewise_residuals,
    passes,
    standardized,
    toeplitz,
)

FIXED = dh.DebiasedLasso(alpha=0.2, nodewise_alpha=0.1)
X, Y = toeplitz(30, 40)
RIBOFLAVIN = os.environ.get("RIBOFLAVIN")


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 100)


def pivots_match(result, pivots, errors):
    low, high = result.confidence_interval(0.5)
    close(low, result.estimate - np.quantile(pivots, 0.75, axis=0) * errors)
    close(high, result.estimate - np.quantile(pivots, 0.25, axis=0) * errors)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_fit_is_the_papers_formula(robust, intercept, standardize):
    weights = np.random.default_rng(0).integers(0, 6, 30) / 7
    options = {"robust": robust, "fit_intercept": intercept, "standardize": standardize}
    result = dh.fit(replace(FIXED, **options), X, Y, sample_weight=weights)
    A, b, scales = standardized(X, Y, weights, intercept, standardize)
    values, errors, _ = desparsified(A, b, nodewise_residuals(A, 0.1), 0.2, robust, intercept)
    close(result.estimate, values / scales)
    close(result.standard_error, errors / scales)
    close(np.diag(result.covariance()), result.standard_error**2)


def check_replicates(X, y, scheme, robust=True, weights=None):
    estimator = replace(FIXED, robust=robust)
    result = dh.bootstrap(
        estimator, X, y, scheme=scheme, n_resamples=3, rng=1, sample_weight=weights
    )
    A, b, scales = standardized(X, y, weights)
    Z = nodewise_residuals(A, 0.1)
    _, errors, beta = desparsified(A, b, Z, 0.2, robust)
    pivots = []
    for number in range(3):
        response = standardized(X, result.replay(number).y, weights)[1]
        values, own, _ = desparsified(A, response, Z, 0.2, robust)
        close(result.replicates[number], values / scales)
        pivots.append((values - beta) / own)
        null, own, _ = desparsified(A, response - A @ beta, Z, 0.2, robust)
        guard = np.abs(pivots[-1]).max() if robust else 0
        close(result.max_null[number], max(np.abs(null / own).max(), guard))
    pivots_match(result, np.array(pivots), errors / scales)


@pytest.mark.parametrize("shape", [(30, 40), (70, 16)])
def test_replicates_and_their_nulls_refit_everything(route, shape):
    weights = np.random.default_rng(0).integers(0, 6, shape[0])
    check_replicates(*toeplitz(*shape), "wild", weights=weights)


@pytest.mark.parametrize("scheme", ["residual", dh.Wild("gaussian"), dh.Wild("mammen")])
def test_other_errors_and_plain_standard_errors(scheme):
    check_replicates(X, Y, scheme, robust=False)


@pytest.mark.parametrize("robust", [True, False])
def test_the_null_is_guarded_with_robust_errors_unless_told(robust):
    auto, complete, guarded = (
        dh.bootstrap(replace(FIXED, robust=robust, null=null), X, Y, n_resamples=19, rng=1).max_null
        for null in ("auto", "complete", "guarded")
    )
    assert (guarded >= complete).all() and (guarded > complete).any()
    close(auto, guarded if robust else complete)


@pytest.mark.parametrize("intercept", [True, False])
def test_wild_errors_are_the_centred_residuals_with_new_signs(intercept):
    result = dh.bootstrap(replace(FIXED, fit_intercept=intercept), X, Y, n_resamples=2, rng=1)
    A, b, _ = standardized(X, Y, intercept=intercept)
    errors = b - A @ desparsified(A, b, A, 0.2)[2]
    assert result.scheme == "floored-wild"
    close(np.abs(result.replay(1).y - (Y - errors)), np.abs(errors - errors.mean()))


@pytest.mark.parametrize("robust", [True, False])
def test_xyz_pairs_resamples_rows_with_the_residuals_projected_out(route, robust):
    estimator = replace(FIXED, robust=robust)
    result = dh.bootstrap(estimator, X, Y, scheme="xyz-pairs", n_resamples=3, rng=1)
    data = passes(X, Y)
    counts = as_scheme("xyz-pairs").prepare(data, None, 1).draw(data.load(), np.arange(3))
    A, b, scales = standardized(X, Y)
    Z = nodewise_residuals(A, 0.1)
    _, errors, beta = desparsified(A, b, Z, 0.2, robust)
    e = b - A @ beta
    A, Z = (M - np.outer(e, e @ M / (e @ e)) for M in (A, Z))
    pivots = []
    for number, drawn in enumerate(counts):
        rows = np.repeat(np.arange(30), drawn.astype(int))
        own_A, own_Z, own_e = (M[rows] - M[rows].mean(axis=0) for M in (A, Z, e))
        values, own, _ = desparsified(own_A, own_A @ beta + own_e, own_Z, 0.2, robust)
        close(result.replicates[number], values / scales)
        pivots.append((values - beta) / own)
        null, own, _ = desparsified(own_A, own_e, own_Z, 0.2, robust)
        guard = np.abs(pivots[-1]).max() if robust else 0
        close(result.max_null[number], max(np.abs(null / own).max(), guard))
    pivots_match(result, np.array(pivots), errors / scales)
    with pytest.raises(dh.InputError, match="no refit"):
        result.replay(0)


@pytest.mark.parametrize("robust", [True, False])
def test_multipliers_have_the_analytic_covariance(robust):
    """An entry's error is at most 0.01 on the scale of correlations: a false alarm in 10⁶."""
    estimator, options = replace(FIXED, robust=robust), {"targets": [0, 1, 20]}
    result = dh.bootstrap(
        estimator, X, Y, scheme="multiplier", n_resamples=20_000, rng=1, **options
    )
    fitted = dh.fit(estimator, X, Y, **options)
    units = np.outer(fitted.standard_error, fitted.standard_error)
    assert np.abs((result.covariance() - fitted.covariance()) / units).max() < 0.052
    ends = np.array(result.confidence_interval()) - fitted.confidence_interval()
    assert np.abs(ends / fitted.standard_error).max() < 0.1


@pytest.mark.parametrize("route", ["one Gram matrix", "working sets"], indirect=True)
def test_a_retuned_replicate_is_the_cross_validated_fit_of_its_response(route):
    options = {"n_resamples": 2, "rng": 1, "targets": [0, 5]}
    estimator = dh.DebiasedLasso(nodewise_alpha=0.1, retune=True)
    result = dh.bootstrap(estimator, X, Y, **options)
    refit = dh.fit(estimator, X, result.replay(1).y, targets=[0, 5])
    close(result.replicates[1], refit.estimate)
    assert refit.tuning["alpha"] != result.tuning["alpha"]


def test_the_nodewise_penalty_has_the_least_pooled_error():
    X, y = toeplitz(40, 26, rho=0.7)
    found = dh.fit(dh.DebiasedLasso(alpha=0.2), X, y, targets=[3]).tuning["nodewise_alpha"]
    A, errors = standardized(X, y)[0], np.zeros(3)
    for j, out in product(range(26), np.arange(10)[:, None] == folds_of(np.arange(40))):
        centred = A - A[~out].mean(axis=0)
        x, others = centred[:, j], np.delete(centred, j, axis=1)
        for i, alpha in enumerate(found * 10 ** np.array([-0.08, 0, 0.08])):
            errors[i] += np.sum((x[out] - others[out] @ lasso(others[~out], x[~out], alpha)) ** 2)
    assert errors.argmin() == 1


@pytest.mark.parametrize("scheme", ["wild", "xyz-pairs", "multiplier"])
def test_units_change_no_pvalue(scheme):
    factors = 10.0 ** np.random.default_rng(0).integers(-30, 30, 40)
    plain, scaled = (
        dh.bootstrap(dh.DebiasedLasso(), *data, scheme=scheme, n_resamples=49, rng=1)
        for data in [(X, Y), ((X + 1e4) * factors, 1e12 * (Y - 1e3))]
    )
    close(scaled.estimate * factors / 1e12, plain.estimate, 1e-6)
    for adjust in (None, "step-down"):
        close(scaled.pvalues(adjust=adjust), plain.pvalues(adjust=adjust))


def test_a_constant_column_changes_nothing_else():
    plain = dh.bootstrap(dh.DebiasedLasso(), X, Y, n_resamples=49, rng=1)
    with pytest.warns(dh.DataWarning, match="Constant columns .* 'x7'"):
        result = dh.bootstrap(dh.DebiasedLasso(), np.insert(X, 7, 0.1, 1), Y, n_resamples=49, rng=1)
    close(result.estimate, np.insert(plain.estimate, 7, np.nan))
    close(
        result.pvalues(adjust="step-down"), np.insert(plain.pvalues(adjust="step-down"), 7, np.nan)
    )
    assert result.n_failed == 0


def test_repeated_columns_are_named(route):
    with pytest.warns(dh.DataWarning, match="repeat 'x0', 'x40'"):
        result = dh.bootstrap(
            FIXED, np.c_[X, -2 * X[:, 0]], Y, n_resamples=9, rng=1, targets=[0, 1, 40]
        )
    assert np.isfinite(result.confidence_interval(0.5)).all()


def test_penalties_that_select_nothing_give_the_simple_regressions():
    result = dh.bootstrap(dh.DebiasedLasso(1e3, 1e3), X, Y, n_resamples=9, rng=1)
    close(result.estimate, [np.polyfit(x, Y, 1)[0] for x in X.T])


def test_interpolation_is_warned_of_and_then_refused():
    with pytest.warns(dh.CalibrationWarning, match="nearly interpolates"):
        assert np.isfinite(dh.fit(replace(FIXED, alpha=0.004), X, Y).standard_error).all()
    with pytest.raises(dh.InputError, match="29 columns for 30 rows"):
        dh.fit(replace(FIXED, alpha=1e-7), X, Y)


def test_fits_that_stop_short_are_reported(monkeypatch):
    monkeypatch.setattr(working_sets, "STEPS_PER_COLUMN", 0.1)
    with pytest.warns(dh.ConvergenceWarning) as caught:
        dh.bootstrap(FIXED, X, Y, n_resamples=9, rng=1)
    told = " ".join(str(warning.message) for warning in caught)
    assert "The lasso stopped" in told and "nodewise fits of" in told and "of 9 replicates" in told


def test_targets_and_contrasts_are_parts_of_the_whole():
    def run(targets):
        return dh.bootstrap(dh.DebiasedLasso(), X, Y, n_resamples=9, rng=1, targets=targets)

    whole, contrasts = run(None), np.zeros((2, 40))
    contrasts[0, [3, 20]], contrasts[1, 0] = (1, -2), 1
    close(run(["x20", "x3"]).replicates[:], whole.replicates[:][:, [20, 3]])
    close(run(contrasts).replicates[:], whole.replicates[:] @ contrasts.T)
    covariance = contrasts @ dh.fit(FIXED, X, Y).covariance() @ contrasts.T
    close(dh.fit(FIXED, X, Y, targets=contrasts).standard_error ** 2, np.diag(covariance))


def test_nodewise_fits_are_kept_for_the_same_design_only(tmp_path, monkeypatch):
    fitted, fit_all = [], nodewise._fit_all
    monkeypatch.setattr(nodewise, "_fit_all", lambda *a: fitted.append(1) or fit_all(*a))
    estimator = replace(FIXED, nodewise_store=tmp_path / "nodes")
    first = dh.fit(estimator, X, Y)
    dh.fit(FIXED, X, Y[::-1])
    clear_cache()
    np.testing.assert_array_equal(dh.fit(estimator, X, Y).estimate, first.estimate)
    assert len(fitted) == 1
    dh.fit(estimator, X[::-1], Y)
    dh.fit(estimator, X, Y, sample_weight=np.arange(30))
    dh.fit(replace(estimator, standardize=False), X, Y)
    dh.fit(replace(estimator, nodewise_alpha=0.3), X, Y)
    assert len(fitted) == 5


@pytest.mark.parametrize("scheme", ["wild", "xyz-pairs", "multiplier"])
def test_blocks_of_parameters_give_the_same_answers(scheme, monkeypatch):
    whole = dh.bootstrap(FIXED, X, Y, scheme=scheme, n_resamples=39, rng=1)
    monkeypatch.setattr(batching, "MAX_AT_ONCE", 16)
    blocks = dh.bootstrap(FIXED, X, Y, scheme=scheme, n_resamples=39, rng=1)
    close(blocks.confidence_interval(), whole.confidence_interval())
    close(blocks.pvalues(adjust="step-down"), whole.pvalues(adjust="step-down"))
    close(blocks.replicates[:], whole.replicates[:])


@pytest.mark.parametrize("memory", ["19 KiB", "64 MiB"])
def test_a_cluster_with_a_store_gives_the_same_answers(client, small_tasks, tmp_path, memory):
    options = {"n_resamples": 3, "rng": 1, "targets": [0, 9]}
    expected = dh.bootstrap(FIXED, X, Y, **options)
    clear_cache()
    with small_tasks(memory):
        result = dh.bootstrap(FIXED, X, Y, client=client, out=tmp_path / "out", **options)
    close(result.replicates[:], expected.replicates[:])
    close(dh.open_result(tmp_path / "out").max_null, expected.max_null)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dh.DebiasedLasso(alpha=0), "alpha must be 'cv' or a number above 0"),
        (lambda: dh.DebiasedLasso(nodewise_alpha="auto"), "nodewise_alpha must be"),
        (lambda: dh.DebiasedLasso(alpha=0.1, retune=True), "alpha is a fixed number"),
        (lambda: dh.fit(dh.DebiasedLasso(), X[:9], Y[:9]), "needs 10 rows"),
        (lambda: dh.fit(FIXED, X, Y, groups=np.arange(30) // 2), "clustered"),
        (lambda: dh.fit(FIXED, X, np.full(30, 0.1)), "response is constant"),
        (lambda: dh.fit(FIXED, 0 * X, Y), "Every column"),
        (lambda: dh.fit(FIXED, X, Y, sample_weight=np.zeros(30)), "zero"),
        (lambda: dh.fit(dh.DebiasedLasso(), X, Y, sample_weight=np.arange(30) < 4), "there are 4"),
        (lambda: dh.bootstrap(FIXED, X, X[:, 0], scheme="xyz-pairs"), "nearly repeat a column"),
        (lambda: dh.bootstrap(FIXED, X, Y, scheme="pairs"), "'xyz-pairs'"),
        (lambda: dh.bootstrap(FIXED, X, Y, scheme="xyz-pairs", targets=X[:1]), "contrasts"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dh.InputError, match=words):
        call()


@pytest.mark.skipif(not RIBOFLAVIN, reason="needs the path of these data in RIBOFLAVIN")
def test_no_riboflavin_gene_is_significant():
    """As published."""
    estimator = dh.DebiasedLasso(robust=False)
    result = dh.bootstrap(estimator, RIBOFLAVIN, "y", scheme="residual", n_resamples=999, rng=1)
    adjusted = result.pvalues(adjust="westfall-young")
    assert adjusted.min() > 0.05
    assert {"YOAB_at", "YXLD_at"} <= {result.names[j] for j in adjusted.argsort()[:5]}


def test_rare_cases_are_warned_of_with_robust_errors():
    X, cases = np.random.default_rng(0).normal(size=(1000, 20)), 1.0 * (np.arange(1000) % 20 == 0)
    X[:, 0] = np.arange(1000) % 40 == 1  # 25 carriers, and no case among them
    robust, plain = (dh.DebiasedLasso(0.05, 0.2, robust) for robust in (True, False))
    with pytest.warns(dh.CalibrationWarning, match="'x0' stands out only.*scheme='auto'"):
        dh.fit(robust, X, cases)
    assert not dh.fit(plain, X, cases).notes
    assert dh.bootstrap(robust, X, cases, n_resamples=99, rng=1).pvalues()[0] > 0.05
