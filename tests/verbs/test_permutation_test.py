import pickle
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from dhboot.contracts.permutations import Permutations
from dhboot.replicates import sources
from dhboot.schemes.permutations import Arrangements

SIDES = ("two-sided", "greater", "less")
ARM = np.repeat([0, 1], [6, 4])
GAIN = np.array([0.1, 0.3, 0.3, 0.7, 0.2, 1.1, 0.4, 0.9, 1.1, 2.3])


def difference(arm, gain):
    return gain[arm == 1].mean() - gain[arm == 0].mean()


def by_scipy(samples, statistic, alternative, **options):
    """scipy doubles the smaller side, where we, like PLINK and nilearn, go by size."""
    both = alternative == "two-sided"
    signed = (lambda *a: abs(statistic(*a))) if both else statistic
    side = "greater" if both else alternative
    return stats.permutation_test(samples, signed, alternative=side, **options).pvalue


@pytest.mark.parametrize("estimator", [dh.Marginal(), dh.OLS(), dh.Correlation(), difference])
def test_two_samples_get_scipys_exact_pvalues(estimator):
    result = dh.permutation_test(estimator, ARM, GAIN)
    assert result.n_resamples == 210 and any("exact" in note for note in result.notes)
    for side in SIDES:
        expected = by_scipy((GAIN[6:], GAIN[:6]), lambda a, b: a.mean() - b.mean(), side)
        assert result.pvalues(alternative=side)[-1] == pytest.approx(expected)


@pytest.mark.parametrize("estimator", [dh.Mean(), np.mean])
def test_sign_flips_get_scipys_exact_pvalues(estimator):
    result = dh.permutation_test(estimator, GAIN - 0.4)
    for side in SIDES:
        options = {"permutation_type": "samples", "alternative": side}
        expected = stats.permutation_test((GAIN - 0.4,), np.mean, **options).pvalue
        assert result.pvalues(alternative=side)[0] == pytest.approx(expected)


def test_rows_move_within_strata_and_groups_move_whole():
    groups, strata, y = np.arange(16) % 8, np.arange(16) % 2, np.arange(16.0)
    result = dh.permutation_test(lambda X, y: X @ y, np.sqrt(y), y, groups=groups, strata=strata)
    assert result.n_resamples == 24**2
    moved = np.array([result.replay(b).y for b in range(0, 576, 23)])
    assert (moved % 2 == strata).all() and (moved[:, 8:] == moved[:, :8] + 8).all()
    assert len(np.unique(moved, axis=0)) == len(moved)


def test_groups_of_any_size_swap_their_one_label():
    groups = np.repeat(np.arange(8), np.arange(1, 9))
    result = dh.permutation_test(dh.Marginal(), np.sin(np.arange(36)), groups % 2, groups=groups)
    assert result.n_resamples == 70
    assert pd.Series(result.replay(9).y).groupby(groups).nunique().max() == 1


def test_random_arrangements_are_uniform():
    """A false alarm has probability 10⁻⁴."""
    drawn = Arrangements.of(np.array([0, 2, 7]), Permutations(False, 1, 10), np.arange(7))
    table = drawn.sources(np.arange(7), np.arange(24_000)).T
    found, counts = np.unique(table, axis=0, return_counts=True)
    assert [tuple(row) for row in found[:120, 2:]] == list(permutations(range(2, 7)))
    assert len(found) == 240 and stats.chisquare(counts).pvalue > 1e-4


def test_a_series_moves_under_its_labels():
    frame = pd.DataFrame({"arm": ARM, "gain": GAIN}, index=np.arange(10)[::-1] + 5)
    result = dh.permutation_test(lambda X, y: X["arm"].corr(y), frame, "gain")
    assert result.pvalues() == dh.permutation_test(dh.Correlation(), ARM, GAIN).pvalues()


def test_a_function_of_the_rows_order_is_not_taken_for_exact():
    result = dh.permutation_test(lambda X, y: np.diff(y) @ X[1:], ARM, GAIN, n_resamples=299, rng=1)
    assert result.n_resamples == 299


def scan(p, m=1, n=40):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    return X, rng.normal(size=(n, m)) + X[:, :1] - X[:, 1:2]


@pytest.mark.parametrize(("p", "m"), [(30, 1), (1100, 2), (2, 300)])
def test_adjusted_pvalues_follow_westfall_and_young(p, m):
    result = dh.permutation_test(dh.Marginal(), *scan(p, m), n_resamples=1099, rng=1)
    for side, turn in zip(SIDES, (np.abs, np.positive, np.negative), strict=True):
        t, null = turn(result.statistic), turn(result.replicates)
        order = np.argsort(t)
        steps = (np.maximum.accumulate(null[:, order], axis=1) >= t[order]).sum(axis=0)
        counts = {
            None: (null >= t).sum(axis=0),
            "westfall-young": (null.max(axis=1)[:, None] >= t).sum(axis=0),
            "step-down": np.maximum.accumulate(steps[::-1])[::-1][np.argsort(order)],
        }
        for adjust, count in counts.items():
            found = result.pvalues(adjust=adjust, alternative=side)
            np.testing.assert_allclose(found, (count + 1) / 1100)
    members, t, null = [2, 7, 29], np.abs(result.statistic), np.abs(result.replicates)
    assert result.max_null == pytest.approx(null.max(axis=1))
    count = (null[:, members].max(axis=1) >= t[members].max()).sum()
    assert result.group_test(members) == pytest.approx((count + 1) / 1100)


@pytest.mark.parametrize(
    ("estimator", "p", "m"), [(dh.OLS(), 3, 2), (dh.Marginal(), 2100, 1), (dh.OLS(), 2, 40)]
)
def test_workers_and_chunks_change_nothing(estimator, p, m, client, small_tasks):
    X, Y = scan(p, m, n=1500 if p == 3 else 60)
    here = dh.permutation_test(estimator, X, Y, n_resamples=39, rng=1)
    with small_tasks("64 KiB" if p == 3 else "1 MiB"):
        there = dh.permutation_test(estimator, X, Y, n_resamples=39, rng=1, client=client)
    np.testing.assert_allclose(there.max_null, here.max_null)
    np.testing.assert_array_equal(*(r.pvalues(adjust="step-down") for r in (here, there)))


@pytest.mark.parametrize("p", [5, 2100])
def test_a_run_is_stored_and_extended(p, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_HELD", 10_000)
    X, y = scan(p)
    first = dh.permutation_test(dh.Marginal(), X, y, n_resamples=39, out=tmp_path)
    longer = dh.permutation_test(dh.Marginal(), X, y, n_resamples=79, out=tmp_path)
    assert longer.max_null[:39] == pytest.approx(first.max_null)
    for again in dh.open_result(tmp_path), pickle.loads(pickle.dumps(longer)):
        pd.testing.assert_frame_equal(again.summary(), longer.summary())
        less = (r.pvalues(adjust="step-down", alternative="less") for r in (again, longer))
        np.testing.assert_array_equal(*less)
    if p > 5:
        with pytest.raises(dh.InputError, match="only its counts"):
            again.group_test([0, 1])


def test_extending_to_all_arrangements_takes_up_no_random_ones(tmp_path):
    dh.permutation_test(dh.Marginal(), ARM, GAIN, n_resamples=99, out=tmp_path)
    exact = dh.permutation_test(dh.Marginal(), ARM, GAIN, out=tmp_path)
    assert exact.pvalues() == dh.permutation_test(dh.Marginal(), ARM, GAIN).pvalues()


def test_unequal_variances_are_warned_of():
    arm, noise = np.arange(400) < 80, np.random.default_rng(0).normal(size=400)
    with pytest.warns(dh.CalibrationWarning, match="not exchangeable"):
        dh.permutation_test(dh.Marginal(), arm, noise * (1 + 2 * arm), n_resamples=19)
    for y in noise + 5 * arm, noise + 2 * arm > 1.5:  # a strong effect is no fault
        dh.permutation_test(dh.OLS(), arm, y, n_resamples=19)


def test_a_scan_warns_only_if_its_columns_go_with_the_variance():
    rng, old = np.random.default_rng(0), np.arange(600) < 200
    X, y = rng.normal(size=(600, 100)), rng.normal(size=600) * (1 + 2 * old)
    scan = partial(dh.permutation_test, dh.Marginal(old), n_resamples=19)
    scan(X, y)
    with pytest.warns(dh.CalibrationWarning, match="too small"):
        scan(X := X * (1 + old[:, None]), y)
    scan(X, y, strata=old)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dh.permutation_test(dh.Huber(), ARM, GAIN), "no permutation test"),
        (lambda: dh.permutation_test(dh.Mean(), GAIN, scheme="permute"), "sign-flip"),
        (lambda: dh.permutation_test(dh.OLS(), ARM, GAIN, strata=range(10)), "No permutation"),
        (lambda: dh.permutation_test(dh.OLS(), ARM, GAIN).pvalues(1.0), "one null"),
        (lambda: dh.permutation_test(dh.OLS(), ARM, GAIN).confidence_interval(), "no intervals"),
        (lambda: dh.bootstrap(dh.OLS(), ARM, GAIN, scheme="permute"), "dh.permutation_test"),
    ],
)
def test_refusals_name_the_remedy(call, message):
    with pytest.raises(dh.InputError, match=message):
        call()


def test_the_command_prints_the_test(tmp_path):
    pd.DataFrame({"arm": ARM, "gain": GAIN}).to_csv(tmp_path / "t.csv", index=False)
    words = [str(tmp_path / "t.csv"), "--responses", "gain", "--html", str(tmp_path / "t.html")]
    shown = CliRunner().invoke(app, ["permutation-test", *words])
    pvalue = dh.permutation_test(dh.OLS(), ARM, GAIN).pvalues()[1]
    assert shown.exit_code == 0 and f"{pvalue:.4f}" in shown.stdout
    assert "no intervals" in (tmp_path / "t.html").read_text()
