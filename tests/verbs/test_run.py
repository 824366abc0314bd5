"""One description of a run: `plan` refuses and warns as the run does, and names decide nothing."""

import warnings
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import dhboot as dh
from dhboot.schemes.names import NAMED, SchemeName

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 24))
Y = X[:, 0] + RNG.normal(size=60)
GAPPY = pd.DataFrame({"a": [np.nan, *X[1:, 0]], "b": X[:, 1]})


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dh.bootstrap(*arguments, **{"n_resamples": 5, "rng": 1, **options})
    return tuple(str(w.message) for w in caught if issubclass(w.category, dh.ResultWarning))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((dh.OLS(), X, Y), {"scheme": "bayesian"}, "At p/n = 0.4"),
        ((dh.OLS(), X[:, :12], Y), {"scheme": dh.Blocks(2)}, "At p/n = 0.2 the scheme 'blocks'"),
        ((LinearRegression(), X, Y), {}, "fails for most models"),
        ((dh.Mean(), GAPPY), {"missing": "drop"}, "missing"),
        ((dh.Mean(), Y), {"groups": np.arange(60) % 6}, "only 6 clusters"),
        ((dh.Mean(), Y), {"strata": np.arange(60) % 12}, "smallest stratum"),
        ((dh.Mean(), Y), {"n_resamples": 1}, "One replicate"),
    ],
)
def test_plan_lists_the_warnings_that_the_run_begins_with(arguments, options, words):
    planned = dh.plan(*arguments, **{"n_resamples": 5, **options}).warnings
    assert words in planned[0]
    assert warned(*arguments, **options)[: len(planned)] == planned


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((dh.OLS(), X, Y), {"n_resamples": 10**8}, "4 GB is the most"),
        ((dh.Variance(), X), {"targets": ["x99"]}, "x99"),
        (
            (dh.DebiasedLasso(), X, Y),
            {"scheme": "xyz-pairs", "targets": np.eye(2, 24)},
            "contrasts",
        ),
        ((dh.DebiasedLasso(), X, Y), {"studentize": False}, "always studentized"),
    ],
)
def test_plan_refuses_what_the_run_refuses(arguments, options, words):
    messages = set()
    for verb in (dh.plan, dh.bootstrap):
        with pytest.raises(dh.InputError, match=words) as caught:
            verb(*arguments, **options)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize("name", [*NAMED, "weights", "blocks"])
def test_a_weight_scheme_may_have_any_name(name):
    class Own(dh.WeightScheme):
        def weights(self, uniform, rows):
            return -np.log(uniform(rows))

    Own.name = name
    for estimator in (dh.OLS(), dh.QuantileRegression(0.4), dh.Marginal()):
        assert dh.plan(estimator, X[:, :2], Y, scheme=Own()).warnings == ()
    assert dh.bootstrap(dh.OLS(), X[:, :2], Y, scheme=Own(), n_resamples=9).scheme == name
    with pytest.raises(dh.InputError, match="does not suit"):
        dh.plan(dh.Lasso(), X, Y, scheme=Own())


def test_the_type_of_scheme_names_lists_them_all():
    assert set(get_args(SchemeName)) == {"auto", *NAMED}


def test_blocks_keep_their_kind():
    assert dh.Blocks(3, kind="moving").kind == "moving"


@pytest.mark.parametrize("delete", [1, 5])
def test_the_jackknife_of_a_total_warns(delete):
    with pytest.warns(dh.CalibrationWarning, match="as a total does"):
        dh.jackknife(np.sum, Y + 5, delete=delete, rng=1)


def test_the_dimension_correction_counts_only_the_columns_that_are_fitted():
    twice = np.column_stack([X[:, :3], X[:, :3]])
    dropped = dh.jackknife(dh.OLS(), twice, Y, correction="dimension", collinear="drop")
    plain = dh.jackknife(dh.OLS(), X[:, :3], Y, correction="dimension")
    np.testing.assert_allclose(dropped.standard_error[:4], plain.standard_error)


def test_a_subset_that_drops_one_more_column_is_a_failed_replicate():
    rare = np.column_stack([X[:, 0], np.arange(60) < 3])
    with pytest.warns(dh.DataWarning, match="cannot give every parameter"):
        result = dh.subsample(dh.OLS(), rare, Y, size=30, n_resamples=60, rng=1, collinear="drop")
    lacks = np.array([not result.replay(b).weights[:3].any() for b in range(60)])
    assert lacks.any() and (np.isnan(result.replicates).all(axis=1) == lacks).all()


def test_the_limit_on_refits_is_for_rows_and_not_for_clusters(monkeypatch):
    monkeypatch.setattr("dhboot.verbs.jackknife.MAX_REFITS", 20)
    with pytest.raises(dh.InputError, match="would take too long"):
        dh.jackknife(np.mean, Y)
    assert dh.jackknife(np.mean, Y, groups=np.arange(len(Y)) % 25).n_resamples == 25


@pytest.mark.filterwarnings("ignore::dhboot.CalibrationWarning")
def test_a_plan_names_the_scheme_that_the_fit_may_turn_to():
    call = (dh.Logistic(), X[:, 0], np.arange(len(X)) < 4)
    planned, taken = dh.plan(*call), dh.bootstrap(*call, n_resamples=9, rng=1).scheme
    assert planned.scheme != taken
    assert f"it takes {taken}" in planned.reason
