"""The restricted wild bootstrap, against refits, wildboottest and its own definition."""

import json
import pickle
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from tests.panels import SLOPES, as_if_large, grunfeld, indicators, panel, petersen, refit

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
FRAME = panel()
CLASSIC, JACKKNIFED = (dh.Wild(leverage=flag, restricted=True) for flag in (False, True))
close = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-8)


def run(factors, frame=FRAME, verb=dh.bootstrap, **options):
    if verb is dh.bootstrap:
        options = {"scheme": "restricted-wild", "n_resamples": 199, "rng": 1} | options
    options = {"groups": "state", "columns": SLOPES, "sample_weight": "w"} | options
    return verb(dh.OLS(absorb=factors), frame, "y", **options)


def many_clusters():
    return patch("dhboot.inference.restricted.MAX_HELD", 0)


@pytest.mark.parametrize(
    ("factors", "groups", "size"),
    [
        ([], "state", nullcontext),
        ([], None, nullcontext),
        (["person"], "state", nullcontext),
        (["year"], "person", nullcontext),
        (["person", "year", "firm"], "state", nullcontext),
        (["person", "year", "firm"], "state", as_if_large),
        (["year", "firm"], "person", as_if_large),
        (["person", "year"], "state", many_clusters),
        (["person", "year"], None, nullcontext),
        (["person", "year"], ["state", "firm"], nullcontext),
    ],
)
@pytest.mark.parametrize("scheme", [CLASSIC, JACKKNIFED], ids=["C", "S"])
def test_each_statistic_is_that_of_a_refit(factors, groups, size, scheme):
    """The refits have explicit indicators, and `fit` has its own tests against such."""
    null, count, options = {"x": 0.4, "policy": -0.3}, 3, {"groups": groups, "targets": SLOPES[:2]}
    with size():
        result = run(factors, scheme=scheme, n_resamples=count, **options)
        joint = result.joint_test(list(null), null)
    fit = partial(run, factors, verb=dh.fit, **options)
    each, both = [], []
    for b in range(count):
        y = result.replay(b, {"x": 0.4}).y
        refitted = fit(FRAME.assign(y=y))
        close(refitted.estimate, refit(FRAME, factors, y, FRAME.w)[0][:2])
        each.append((refitted.estimate[1] - 0.4) / refitted.standard_error[1])
        both.append(fit(FRAME.assign(y=result.replay(b, null).y)).joint_test([1, 0], null)[0])
    close(result._nulls(0.4, 1.0)[1], each)
    gaps = result.estimate - [-0.3, 0.4]
    close(result._tests_of_nulls.wald(np.eye(2), gaps)[1](), both)
    close(joint.statistic, fit().joint_test(list(null), null).statistic)
    assert joint.pvalue == (1 + np.sum(np.array(both) >= joint.statistic)) / (count + 1)


@pytest.mark.parametrize("groups", ["state", None])
@pytest.mark.parametrize("scheme", [CLASSIC, JACKKNIFED], ids=["C", "S"])
def test_errors_are_predicted_from_the_restricted_fit_to_the_other_units(scheme, groups):
    frame, factors = FRAME.iloc[:120], ["state", "year"]
    result = run(factors, frame, scheme=scheme, groups=groups, n_resamples=3)
    root = np.sqrt(frame.w.to_numpy())
    X = np.column_stack([frame[["policy", "z"]] - [0, 1e3], indicators(frame, factors)])
    X, y = X * root[:, None], (frame.y - 0.4 * frame.x).to_numpy() * root
    errors = residuals = y - X @ np.linalg.lstsq(X, y, rcond=1e-10)[0]
    drawn = (result.replay(2, {"x": 0.4}).y - frame.y.to_numpy()) * root + residuals
    units, errors = frame[groups].to_numpy() if groups else np.arange(120), errors.copy()
    for own in units == np.unique(units)[:, None]:
        if scheme.leverage:
            errors[own] = y[own] - X[own] @ np.linalg.lstsq(X[~own], y[~own], rcond=1e-10)[0]
        if groups:  # a cluster's own effect cannot be predicted, and plays no part
            for values in (errors, drawn):
                values[own] -= root[own] * (root[own] @ values[own]) / (root[own] @ root[own])
        close(drawn[own], errors[own] * np.sign(drawn[own] @ errors[own]), atol=1e-6)


#: The sign vectors beyond the data's t in wildboottest 0.3.2, of its types "11" and "31".
@pytest.mark.parametrize(
    ("data", "formula", "groups", "null", "beyond"),
    [
        (grunfeld, "invest ~ value + capital | firm + year", "firm", {"value": 0.08}, [646, 1386]),
        (grunfeld, "invest ~ value + capital | firm + year", "firm", {"capital": 0}, [36, 134]),
        (petersen, "y ~ x", "year", {"x": 1}, [332, 332]),
        (lambda: petersen().query("firm <= 60"), "y ~ x | firm", "year", {"x": 1}, [202, 204]),
    ],
)
def test_wildboottest(data, formula, groups, null, beyond):
    frame = data()
    for scheme, count, ties in zip([CLASSIC, JACKKNIFED], beyond, [2, 0], strict=True):
        options = {"groups": groups, "targets": list(null), "n_resamples": 9999}
        result = dh.bootstrap(dh.OLS(), frame, formula, scheme=scheme, **options)
        assert result.n_resamples == 2 ** frame[groups].nunique()
        assert result.pvalues(null) * result.n_resamples == count + ties


@pytest.fixture(scope="module")
def result():
    return run(["person", "year"], n_resamples=999)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_an_interval_is_the_nulls_that_are_not_rejected(result, alternative):
    low, high = result.confidence_interval(0.9, alternative=alternative)
    for end, outward in [(low, -1e-6), (high, 1e-6)]:
        if np.isfinite(end).all():
            assert (result.pvalues(end - outward, alternative=alternative) > 0.1).all()
            assert (result.pvalues(end + outward, alternative=alternative) <= 0.1).all()
    joint = result.confidence_interval(0.9, alternative=alternative, simultaneous=True)
    assert (joint.low <= low).all() and (joint.high >= high).all()
    assert (joint.low < low).any() or (joint.high > high).any()


def test_step_down_takes_the_largest_of_the_weaker_parameters(result):
    fitted = run(["person", "year"], verb=dh.fit)
    t, nulls = np.abs(fitted.estimate / fitted.standard_error), result._nulls(0.0, 0.0)
    each = np.array([(1 + (nulls[t <= own].max(axis=0) >= own).sum()) / 1000 for own in t])
    close(result.pvalues(adjust="step-down"), [each[t >= own].max() for own in t])
    single = [(1 + (result.max_null >= own).sum()) / 1000 for own in t]
    close(result.pvalues(adjust="westfall-young"), single)
    assert result.group_test(SLOPES) == min(single)
    assert result.joint_test("x", 0.1).pvalue == result.pvalues(0.1)[1]


def test_a_contrast_is_a_coefficient_of_other_columns():
    contrast = run(["year"], targets={"gap": {"policy": 1, "x": -1}})
    coefficient = run(["year"], FRAME.assign(x=FRAME.x + FRAME.policy), targets="policy")
    close(contrast.confidence_interval(), coefficient.confidence_interval())


def test_several_responses_are_one_family(result):
    options = {"groups": "state", "columns": SLOPES, "sample_weight": "w", "n_resamples": 999}
    estimator, frame = dh.OLS(absorb=["person", "year"]), FRAME.assign(twin=1 - 2 * FRAME.y)
    both = dh.bootstrap(estimator, frame, ["twin", "y"], scheme="restricted-wild", rng=1, **options)
    close(both.pvalues(adjust="step-down"), np.tile(result.pvalues(adjust="step-down"), 2))
    close(both.confidence_interval().low[3:], result.confidence_interval().low)


def test_few_clusters_are_enumerated():
    frame = FRAME.assign(state=FRAME.person % 4)
    signs, webb = run([], frame, scheme=CLASSIC), run([], frame, n_resamples=1999)
    assert (signs.n_resamples, webb.n_resamples, webb.tuning["multiplier"]) == (16, 1296, "webb")
    assert signs.pvalues(1e9).tolist() == [2 / 16] * 4
    with pytest.warns(dh.CalibrationWarning, match="unbounded"):
        assert np.isinf(signs.confidence_interval()).all()
    assert "inf" in signs.to_html()
    options = {"groups": "state", "scheme": CLASSIC, "columns": SLOPES}
    planned = dh.plan(dh.OLS(), frame, "y", **options)
    assert (planned.scheme, planned.method, planned.n_resamples) == (signs.scheme, "inverted", 16)


def test_stored_and_extended(result, tmp_path, small_tasks):
    with small_tasks("32 KiB"):
        run(["person", "year"], n_resamples=99, out=tmp_path)
        again = run(["person", "year"], n_resamples=999, out=tmp_path)
    for other in (again, dh.open_result(tmp_path), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(other.summary(null=0.2), result.summary(null=0.2))
    assert again.joint_test(SLOPES).pvalue == result.joint_test(SLOPES).pvalue
    with pytest.warns(dh.CalibrationWarning, match="needs the data"):
        dh.open_result(tmp_path).joint_test("x")


def test_random_replicates_are_not_extended_by_an_enumeration(tmp_path):
    run(["year"], scheme=CLASSIC, n_resamples=99, out=tmp_path)
    run(["year"], scheme=CLASSIC, n_resamples=199, out=tmp_path)
    with pytest.raises(dh.InputError, match="enumerated=True"):
        run(["year"], scheme=CLASSIC, n_resamples=999, out=tmp_path)


@pytest.mark.parametrize(
    ("clusters", "scheme"), [(9, "jackknife-wild"), (12, "restricted-wild"), (90, "jackknife-wild")]
)
def test_auto_takes_it_for_few_clusters(clusters, scheme):
    assert run(["year"], scheme="auto", groups=np.arange(360) % clusters).scheme == scheme


def test_auto_gives_and_extends_to_the_replicates_asked_for(tmp_path):
    options = {"scheme": "auto", "groups": np.arange(360) % 12, "out": tmp_path}
    few, more = (run([], n_resamples=count, **options) for count in (99, 2**12 + 1))
    assert (more.scheme, len(more.replicates)) == ("restricted-wild", 2**12 + 1)
    close(more.replicates[:99], few.replicates)


def test_other_schemes_have_no_inverted_interval():
    with pytest.raises(dh.InputError, match="restricted-wild"):
        run([], scheme="wild").confidence_interval(method="inverted")


def test_the_command_line(tmp_path):
    FRAME.to_csv(path := tmp_path / "panel.csv", index=False)
    words = (
        "--response y --columns policy,x,z --sample-weight w --absorb person,year --groups state"
    )
    words += " --scheme restricted-wild --no-leverage --multiplier rademacher --format json"
    done = CliRunner().invoke(app, ["bootstrap", str(path), *words.split(), "--joint-test", "x,z"])
    shown, expected = (
        json.loads(done.stdout),
        run(["person", "year"], scheme=CLASSIC, n_resamples=512),
    )
    close([row["low"] for row in shown["parameters"]], expected.confidence_interval().low)
    assert shown["joint_test"]["pvalue"] == expected.joint_test(["x", "z"]).pvalue
