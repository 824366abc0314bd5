"""Two-way clusters, against sums over each clustering written out."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app

rng = np.random.default_rng(0)
N, FIRMS, YEARS = 900, 40, 25
firm, year = rng.integers(FIRMS, size=N), rng.integers(YEARS, size=N)
x, noise = rng.normal(size=(2, FIRMS))[:, firm] + rng.normal(size=(2, YEARS))[:, year]
x, y = x + rng.normal(size=N), x + noise + rng.normal(size=N)
FRAME = pd.DataFrame({"x": x, "y": y, "firm": firm, "year": [f"in {t}" for t in year]})
BOTH, WAYS = ["firm", "year"], (firm, year, firm * YEARS + year)
pytestmark = pytest.mark.filterwarnings("ignore:.*too few effective")


def combined(variance):
    first, second, cells = (variance(pd.factorize(keys)[0]) for keys in WAYS)
    return np.sqrt(np.max([first + second - cells, first, second], axis=0))


def sandwich(influence):
    def variance(keys):
        count = keys.max() + 1
        return (np.bincount(keys, influence) ** 2).sum() * count / (count - 1)

    return combined(variance)


def slope(y):
    own = (x - x.mean()) / np.var(x) / N
    errors = y - y.mean() - (own @ y) * (x - x.mean())
    return own @ y, sandwich(own * errors) * ((N - 1) / (N - 2)) ** 0.5


def test_groups_may_be_given_in_any_form(tmp_path):
    options = {"response": "y", "groups": "firm", "labels": ["year"]}
    stored = dh.ingest(FRAME, tmp_path / "data", **options)
    for X, response, groups in [
        (FRAME, "y", BOTH),
        (FRAME, "y ~ x", ("year", "firm")),
        (stored, None, BOTH),
        (x, y, np.c_[firm, year]),
        (x, y, FRAME[BOTH]),
        (x, y, [firm, FRAME.year]),
        (x, y, list(zip(firm, FRAME.year, strict=True))),
    ]:
        result = dh.fit(dh.OLS(), X, response, groups=groups)
        assert_allclose([result.estimate[1], result.standard_error[1]], slope(y))
        assert result.degrees_of_freedom.tolist() == [YEARS - 1] * 2


def test_the_command_line(tmp_path):
    FRAME.to_csv(tmp_path / "panel.csv", index=False)
    words = "--response y --groups firm,year --covariance cr1 --format json"
    shown = CliRunner().invoke(app, ["fit", str(tmp_path / "panel.csv"), *words.split()])
    assert f"{slope(y)[1]:.12f}"[:10] in json.dumps(json.loads(shown.stdout))


def test_other_estimators_have_two_way_errors():
    def jackknife(keys):
        return keys.max() * np.var([np.var(y[keys != g], ddof=1) for g in range(keys.max() + 1)])

    groups = np.c_[firm, year]
    assert_allclose(dh.fit(dh.Mean(), y, groups=groups).standard_error, sandwich(y - y.mean()) / N)
    assert_allclose(dh.fit(dh.Marginal(), x, y, groups=groups).standard_error, slope(y)[1])
    assert_allclose(dh.fit(dh.Variance(), y, groups=groups).standard_error, combined(jackknife))


@pytest.mark.parametrize("scheme", ["auto", "wild"])
def test_a_wild_replicate_has_the_t_of_its_refit(scheme, small_tasks):
    with small_tasks("32 KiB" if scheme == "wild" else None):
        result = dh.bootstrap(
            dh.OLS(), FRAME, "y", groups=BOTH, scheme=scheme, n_resamples=9, rng=1
        )
    estimate, error = slope(y)
    refits = np.array([slope(result.replay(b).y) for b in range(9)])
    assert_allclose(result.replicates[:, 1], refits[:, 0])
    assert_allclose(result.standard_error[1], error)
    median = np.median((refits[:, 0] - estimate) / refits[:, 1])
    low = result.confidence_interval(0.5, alternative="greater").low
    assert_allclose(low[1], estimate - median * error)


def frame_mean(frame):
    return frame.y.mean()


@pytest.mark.parametrize("estimator", [dh.Mean(columns="y"), dh.Quantile(columns="y"), frame_mean])
@pytest.mark.parametrize("scheme", ["pairs", "poisson"])
def test_a_weight_is_the_product_of_two(estimator, scheme):
    result = dh.bootstrap(estimator, FRAME, groups=BOTH, scheme=scheme, n_resamples=5, rng=1)
    weights = result.replay(3).weights
    values = np.repeat(y, weights.astype(int))
    if isinstance(estimator, dh.Quantile):
        assert (values < result.replicates[3]).mean() <= 0.5
        assert (values > result.replicates[3]).mean() <= 0.5
    else:
        assert_allclose(result.replicates[3], values.mean())
    kept = weights > 0
    indicators = np.c_[np.eye(FIRMS)[firm], np.eye(YEARS)[year]][kept]
    logs = np.log(weights[kept])
    assert_allclose(indicators @ np.linalg.lstsq(indicators, logs)[0], logs, atol=1e-9)
    assert all(pd.Series(weights).groupby(keys).nunique().max() > 1 for keys in (firm, year))


def test_product_weights_have_the_variance_of_all_three_clusterings():
    """To first order, for independent weights. The tolerance is five Monte Carlo errors."""
    result = dh.bootstrap(dh.Mean(), y, groups=[firm, year], scheme="uniform", rng=1)
    first, second, cells = ((np.bincount(keys, y - y.mean()) ** 2).sum() / N**2 for keys in WAYS)
    assert_allclose(result.standard_error, (first + second + cells / 12) ** 0.5, rtol=0.08)


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        (dh.jackknife, {}, "takes one column of groups"),
        (dh.subsample, {}, "takes one column of groups"),
        (dh.bootstrap, {"scheme": "exhaustive"}, "cannot take two-way"),
        (dh.bootstrap, {"scheme": "pairs", "studentize": True}, "cannot be studentized"),
        (dh.bootstrap, {"strata": firm % 2}, "cross any strata"),
        (dh.fit, {"groups": np.c_[firm, year, year]}, "has 3 columns"),
        (dh.fit, {"groups": [firm, 0 * year]}, "one cluster only"),
    ],
)
def test_what_cannot_take_two_ways_says_so(verb, options, message):
    with pytest.raises(dh.InputError, match=message):
        verb(dh.OLS(), x, y, **{"groups": [firm, year]} | options)


def test_the_lasso_keeps_the_interval_that_undoes_its_shrinkage():
    assert dh.plan(dh.Lasso(alpha=0.3), FRAME, "y", groups=BOTH).method == "basic"


def test_a_scheme_that_holds_its_replicates_refuses_wide_data():
    wide = np.random.default_rng(1).normal(size=(N, 2100))
    with pytest.raises(dh.InputError, match=r"too many parameters.*'pairs'"):
        dh.plan(dh.Marginal(), wide, y, groups=[firm, year])
    with pytest.raises(dh.InputError, match=r"too many parameters.*'wild'"):
        dh.plan(dh.OLS(), x, wide, groups=firm, scheme="restricted-wild")


def test_wild_replicates_do_not_pass_for_two_way_correlations(tmp_path):
    made = dh.bootstrap(dh.OLS(), FRAME, "y", groups=BOTH, n_resamples=99, rng=1, out=tmp_path)
    for result in made, dh.open_result(tmp_path):
        with pytest.raises(dh.InputError, match="one of the two clusterings"):
            result.covariance()
        with pytest.raises(dh.InputError, match="one of the two clusterings"):
            result.joint_test([[1, -1]])
        assert_allclose(result.joint_test("x").statistic, np.divide(*slope(y)) ** 2)


@pytest.mark.parametrize("scheme", ["wild", "restricted-wild"])
def test_one_way_replicates_are_no_bolder_than_holm(scheme):
    rng, ways = np.random.default_rng(3), np.indices((24, 22)).reshape(2, -1).T
    x, y = rng.normal(size=(528, 1)) + 0.1 * rng.normal(size=(528, 3)), rng.normal(size=528)
    result = dh.bootstrap(dh.OLS(), x, y, groups=ways, scheme=scheme, n_resamples=399, rng=1)
    assert (result.pvalues(adjust="step-down") >= result.pvalues(adjust="holm")).all()
    joint = result.confidence_interval(0.8, simultaneous=True)
    assert (joint.high >= result.confidence_interval(0.95).high - 1e-12).all()
