import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from tests.references import least_squares, regression

X, Y = regression(40, 3)
FRAME = pd.DataFrame(X, columns=["age", "dose", "mass"])


def spoiled(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoiled(X, (17, 1), np.nan)}, "'x1' is missing in row 17.*drop"),
        ({"X": spoiled(X, (39, 2), np.inf)}, "'x2' is infinite in row 39"),
        ({"y": spoiled(Y, 3, np.nan)}, "response 'y' is missing in row 3"),
        ({"X": FRAME.assign(site=4.0)}, "'site' is constant.*Leave out"),
        ({"X": FRAME.assign(both=X[:, 0] - X[:, 2])}, "'both' is collinear with 'age', 'mass'"),
        ({"X": X[:4], "y": Y[:4]}, "4 parameters and only 4 rows.*DebiasedLasso"),
        ({"y": Y[:-1]}, "40 rows but y has 39"),
        ({"y": None}, "needs a response"),
        ({"groups": np.zeros(40)}, "one cluster"),
        ({"sample_weight": spoiled(np.ones(40), 5, -1)}, "negative.*row 5"),
        ({"scheme": "wlid"}, "Did you mean 'wild'"),
        ({"scheme": "residual", "groups": np.arange(40) % 20}, "cannot take groups.*'pairs'"),
        ({"scheme": "wild", "strata": np.arange(40) % 2}, "cannot take strata.*'pairs'"),
        ({"targets": ["x9"]}, "no parameter 'x9'"),
        ({"targets": np.ones((1, 3))}, "rows of 4 numbers"),
        ({"n_resamples": 0}, "n_resamples must be a whole number"),
        ({"n_resamples": 10**9}, "100,000,000"),
        ({"rng": -1}, "rng"),
        ({"studentize": "yes"}, "True or False"),
        ({"estimator": dh.OLS}, r"OLS\(\)"),
        ({"estimator": "ols"}, r"dh.OLS\(\)"),
        ({"estimator": dh.Mean()}, "takes no response"),
        ({"client": 8786}, "distributed.Client"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dh.InputError, match=message):
        dh.bootstrap(**{"estimator": dh.OLS(), "X": X, "y": Y, **arguments})


@pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
@pytest.mark.parametrize("verb", [dh.fit, dh.bootstrap, dh.jackknife])
def test_a_row_of_leverage_one_gets_an_answer(verb):
    with pytest.warns(dh.DataWarning, match="Row 7 .*leverage 1"):
        result = verb(dh.OLS(), FRAME.assign(lone=np.arange(40) == 7), Y)
    assert np.isfinite(result.summary().drop(columns="name")).all().all()
    assert np.allclose(result.estimate[:4], least_squares(np.delete(X, 7, 0), np.delete(Y, 7)))
    assert any("leverage 1" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
def test_a_vanishing_dummy_spoils_only_itself():
    design = FRAME.assign(rare=np.arange(40) < 2)
    with pytest.warns(dh.DataWarning, match="rare dummy.*'rare"):
        result = dh.bootstrap(dh.OLS(), design, Y, scheme="pairs", n_resamples=200, rng=1)
    lost = [b for b in range(200) if not result.replay(b).weights[:2].any()]
    assert result.n_failed == len(lost) > 0
    assert np.allclose(result.replicates[lost[0], :4], least_squares(X, *result.replay(lost[0])))
    assert np.isfinite(result.summary().drop(columns="name")).all().all()
    assert np.allclose(np.diag(result.covariance()), result.standard_error**2)


@pytest.mark.parametrize("verb", [dh.fit, dh.bootstrap, dh.jackknife])
def test_a_perfect_fit_gets_an_answer(verb):
    with pytest.warns(dh.DataWarning, match="perfect"):
        table = verb(dh.OLS(), X, 1 + X @ [2, 0, 3]).summary()
    assert np.allclose(table[["low", "high"]].T, [1, 2, 0, 3])
    assert list(table["pvalue"] < 0.001) == [True, True, False, True]


def test_one_replicate_on_more_workers_than_tasks(client):
    with pytest.warns(dh.CalibrationWarning, match="n_resamples"):
        result = dh.bootstrap(dh.OLS(), X, Y, n_resamples=1, client=client)
        table = result.summary()
    assert result.replicates.shape == (1, 4)
    assert np.allclose(table["standard_error"], dh.fit(dh.OLS(), X, Y).standard_error)


def test_warnings_point_at_the_caller():
    with pytest.warns(dh.DataWarning) as caught:
        dh.fit(dh.OLS(), X, X[:, 0])
    assert caught[0].filename == __file__


def test_progress_is_quiet_unless_asked_for(capsys):
    dh.bootstrap(dh.OLS(), X, Y, progress=False)
    assert capsys.readouterr() == ("", "")
    dh.bootstrap(dh.OLS(), X, Y, progress=True)
    out, err = capsys.readouterr()
    assert (out, err[:7]) == ("", "dhboot:")
