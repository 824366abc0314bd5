import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import lars_path
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from dhboot.solvers.lasso import paths


def design(n, p, correlation=0.8):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    y = X[:, 0] - X[:, p // 2] + X[:, -1] + 0.5 * rng.normal(size=n) + 3
    return X * rng.uniform(0.5, 2, p) + 1, y


def entered_by_scikit_learn(X, y, weights, count, lasso, sample_weight=None):
    if lasso.standardize:
        centre = np.average(X, 0, sample_weight) * lasso.fit_intercept
        X = X / np.average((X - centre) ** 2, 0, sample_weight) ** 0.5
    if lasso.fit_intercept:
        X, y = X - np.average(X, 0, weights), y - np.average(y, weights=weights)
    path = lars_path(X * weights[:, None] ** 0.5, y * weights**0.5, method="lasso", max_iter=40)[2]
    first = np.where(path.any(axis=1), (path != 0).argmax(axis=1), 999)
    return list(np.argsort(first)[:count])


@pytest.mark.parametrize(
    ("shape", "lasso", "roles", "memory"),
    [
        ((61, 20), dh.Lasso(), {}, "1 GiB"),
        ((60, 400), dh.Lasso(), {}, "1 GiB"),
        ((60, 400), dh.Lasso(standardize=False), {"groups": np.arange(60) // 3}, "256 KiB"),
        ((600, 60), dh.Lasso(fit_intercept=False), {}, "256 KiB"),
        ((80, 100), dh.Lasso(), {"sample_weight": np.arange(80.0) % 5}, "1 GiB"),
    ],
)
def test_each_half_selects_the_first_to_enter_its_path(shape, lasso, roles, memory, small_tasks):
    X, y = design(*shape)
    with small_tasks(memory):
        result = dh.stability_selection(lasso, X, y, n_selected=10, n_resamples=4, rng=1, **roles)
    halves, given = [result.replay(b).weights for b in range(4)], roles.get("sample_weight")
    expected = [entered_by_scikit_learn(X, y, half, 10, lasso, given) for half in halves]
    assert result._entered.tolist() == expected
    assert np.array_equal(result.frequency, np.bincount(np.ravel(expected), minlength=shape[1]) / 4)
    assert not (halves[0] * halves[1]).any() and (halves[0] != halves[2]).any()
    if given is None:
        assert {half.sum() for half in halves} == {shape[0] // 2}
    if "groups" in roles:
        assert not np.ptp(halves[0].reshape(-1, 3), axis=1).any()


X, Y = design(100, 200, 0.0)


@pytest.fixture(scope="module")
def result():
    return dh.stability_selection(dh.Lasso(), X, Y, n_resamples=20, rng=1)


def test_selection_follows_the_bound(result):
    assert result.tuning["n_selected"] == 12 and result.selected() == ("x0", "x100", "x199")
    table = result.summary(expected_false=4)
    assert np.isclose(12**2 / ((2 * table.attrs["threshold"] - 1) * 200), 4)
    assert list(table["selected"]) == list(table["expected_false"] <= 4)
    with pytest.warns(dh.CalibrationWarning, match="expected_false=0.72, or .* n_selected=4 "):
        assert result.selected(0.1) == ()
    assert result.selected(0.72) == ("x0", "x100", "x199")


def test_it_is_stored_extended_and_run_on_a_cluster(result, client, tmp_path):
    dh.stability_selection(dh.Lasso(), X, Y, n_resamples=7, rng=1, out=tmp_path / "r")
    assert dh.open_result(tmp_path / "r").n_resamples == 8
    longer = dh.stability_selection(
        dh.Lasso(), X, Y, n_resamples=20, out=tmp_path / "r", client=client
    )
    for other in longer, dh.open_result(tmp_path / "r"), pickle.loads(pickle.dumps(result)):
        pd.testing.assert_frame_equal(other.summary(), result.summary())
    some = dh.stability_selection(dh.Lasso(), X, Y, n_resamples=20, rng=1, targets=["x199", "x5"])
    assert list(some.frequency) == list(result.frequency[[199, 5]]) and some.selected() == ("x199",)


def test_its_plots(result):
    bars = result.plot(ax=Figure().subplots(), top=5)
    assert [bar.get_width() for bar in bars.patches] == pytest.approx(
        sorted(result.frequency)[:-6:-1]
    )
    lines = result.plot("paths", parameter="x0", ax=Figure().subplots()).lines
    assert lines[0].get_ydata()[-1] == pytest.approx(result.frequency[0])
    with pytest.raises(dh.InputError, match="confidence_level does not apply"):
        result.to_html(0.9)


def test_the_command(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, columns=result.names).assign(y=Y).to_parquet("t.parquet")
    line = "stability-selection t.parquet --response y --seed 1 --resamples 20 --out r --format csv"
    printed = CliRunner().invoke(app, line.split()).stdout
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), result.summary())
    shown = CliRunner().invoke(app, ["show", "r", "--expected-false", "2", "--format", "json"])
    assert json.loads(shown.stdout)["threshold"] == pytest.approx(0.68)


def test_degenerate_data(monkeypatch):
    repeats = np.column_stack([X[:, :50], X[:, 0], np.ones(100)])
    with pytest.warns(dh.DataWarning, match="Constant columns.*'x51'"):
        exact = dh.stability_selection(dh.Lasso(), repeats, X[:, 0], n_resamples=4, rng=1)
    assert list(np.flatnonzero(exact.frequency)) == [0] and "fewer were selected" in exact.notes[0]
    monkeypatch.setattr(paths, "MAX_ROUNDS", 1)
    with pytest.warns(dh.ConvergenceWarning, match="4 of 4"):
        dh.stability_selection(dh.Lasso(), X, Y, n_resamples=4, rng=1)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (dh.OLS(), {}, "takes dh.Lasso"),
        (dh.Lasso(alpha=0.1), {}, "no alpha"),
        (dh.Lasso(), {"n_selected": 50}, "from 1 to 49"),
        (dh.Lasso(), {"targets": [{"x0": 1, "x1": -1}]}, "not contrasts"),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(dh.InputError, match=message):
        dh.stability_selection(estimator, X, Y, **options)
