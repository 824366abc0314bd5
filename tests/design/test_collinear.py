"""Columns that depend on earlier ones, exactly or up to their rounding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dhboot as dh

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 150))
SOUND = pd.DataFrame({"a": A, "b": B, "c": C})
FAULTY = pd.DataFrame({"a": A, "one": 7.0, "b": B, "sum": A - 2 * B, "c": C, "twice": 2 * C})
KEPT, LOST = [0, 1, 3, 5], [2, 4, 6]
Y = 1.0 * (A + RNG.logistic(size=150) > 0)
VERBS = {
    "fit": (dh.fit, {}),
    "jackknife": (dh.jackknife, {}),
    "clustered": (dh.jackknife, {"groups": np.arange(150) % 30}),
    "pairs": (dh.bootstrap, {"scheme": "pairs", "studentize": True, "n_resamples": 39}),
    "multiplier": (dh.bootstrap, {"scheme": "multiplier", "n_resamples": 39}),
    "subsample": (dh.subsample, {"size": 100, "n_resamples": 39}),
}


def test_one_error_names_every_column_at_fault():
    words = "'one' is constant; 'sum' is collinear with 'a', 'b'; 'twice' is .*collinear='drop'"
    with pytest.raises(dh.InputError, match=words):
        dh.fit(dh.OLS(), FAULTY, Y)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", [dh.OLS, dh.Huber, dh.QuantileRegression, dh.Logistic])
def test_dropping_gives_the_model_without_them(kind, verb):
    (run, options), y = VERBS[verb], Y if kind is dh.Logistic else Y + C**2
    dropped = run(kind(collinear="drop"), FAULTY, y, rng=1, **options)
    sound = run(kind(), SOUND, y, rng=1, **options)
    table = dropped.summary().set_index("name")
    assert_allclose(table.iloc[KEPT], sound.summary().set_index("name"), atol=1e-6)
    assert table.iloc[LOST].isna().all(axis=None)
    assert_allclose(dropped.covariance()[np.ix_(KEPT, KEPT)], sound.covariance(), atol=1e-7)
    assert np.isnan(dropped.covariance()[LOST]).all()
    assert dropped.n_failed == sound.n_failed
    assert any("'sum' is collinear" in note for note in dropped.notes)


def test_a_contrast_of_a_dropped_column_is_nan():
    contrasts = np.eye(7)[[1, 1]] - np.eye(7)[[3, 4]]
    result = dh.fit(dh.OLS(), FAULTY, Y, targets=contrasts, collinear="drop")
    assert_allclose(result.estimate, [-np.diff(dh.fit(dh.OLS(), SOUND, Y).estimate)[1], np.nan])


@pytest.mark.parametrize("rounded", [lambda d: d.round(4), lambda d: d.astype("float32")])
def test_collinearity_up_to_rounding_is_said_or_dropped(rounded):
    frame = rounded(SOUND.assign(total=A + B))
    with pytest.warns(dh.DataWarning, match="rounding, column 'total' is collinear with 'a', 'b'"):
        dh.fit(dh.OLS(), frame, Y)
    dropped = dh.fit(dh.OLS(collinear="drop"), frame, Y).estimate
    assert_allclose(dropped, [*dh.fit(dh.OLS(), frame.iloc[:, :3], Y).estimate, np.nan])
