"""Several responses get what each would get alone from the same seed."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.data.store.arrays import StoredSource
from dhboot.estimators.shared import response_blocks

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
N = 60
GROUPS, WEIGHTS = np.arange(N) % 20, np.arange(N) % 7 / 2
close = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9)


def problem(p, m, n=N):
    rng = np.random.default_rng([p, m])
    X = rng.standard_t(6, size=(n, p))
    return X, 5 + X[:, :1] + rng.normal(size=(n, m)) * (1 + abs(X[:, 1:2])) + rng.normal(
        size=(n, 1)
    )


def bootstrap(scheme, **options):
    return partial(dh.bootstrap, scheme=scheme, n_resamples=19, **options)


CALLS = {
    "fit": partial(dh.fit, sample_weight=WEIGHTS),
    "clustered fit": partial(dh.fit, groups=GROUPS),
    "auto": bootstrap("auto", sample_weight=WEIGHTS),
    "clustered auto": bootstrap("auto", groups=GROUPS % 10),
    "mammen": bootstrap(dh.Wild("mammen", leverage=False)),
    "pairs": bootstrap("pairs", strata=GROUPS % 2),
    "residual": bootstrap("residual", studentize=True),
    "jackknife": dh.jackknife,
    "clustered jackknife": partial(dh.jackknife, groups=GROUPS),
    "delete-3": partial(dh.jackknife, delete=3, n_resamples=5),
    "subsample": partial(dh.subsample, size=30, n_resamples=3),
    "little": partial(dh.little_bootstraps, size=40, n_subsets=2, n_resamples=3),
}


def assert_as_alone(call, estimator, X, Y):
    together, m = call(estimator, X, Y, rng=1), Y.shape[1]
    alone = call(estimator, X, Y[:, -1], rng=1)
    own = slice(len(alone.names) * (m - 1), None)
    assert together.names[own] == tuple(f"y{m - 1}~{name}" for name in alone.names)
    close(together.estimate[own], alone.estimate)
    close(together.standard_error[own], alone.standard_error)
    close(np.array(together.confidence_interval())[:, own], alone.confidence_interval())
    if hasattr(alone, "replicates"):
        close(together.replicates[:][:, own], alone.replicates[:])
    return together, alone


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("m", [2, 20])
@pytest.mark.parametrize("estimator", [dh.OLS(), dh.Marginal(["x2"])], ids=["OLS", "Marginal"])
def test_each_response_is_as_if_alone(estimator, m, call):
    assert_as_alone(CALLS[call], estimator, *problem(3, m))


@pytest.mark.parametrize("correction", ["dimension", "trace", "leverage"])
@pytest.mark.parametrize("m", [2, 20])
def test_the_jackknifes_corrections(m, correction):
    assert_as_alone(partial(dh.jackknife, correction=correction), dh.OLS(), *problem(3, m))


@pytest.mark.parametrize("m", [2, 20])
def test_absorbed_factors_named_covariances_and_two_way_clusters(m):
    X, Y = problem(3, m)
    for call in "clustered fit", "auto", "pairs", "clustered jackknife":
        assert_as_alone(CALLS[call], dh.OLS(absorb=[np.arange(N) // 20]), X, Y)
    assert_as_alone(partial(dh.fit, groups=GROUPS, covariance="cr2"), dh.OLS(), X, Y)
    for scheme in "wild", "pairs":
        assert_as_alone(bootstrap(scheme, groups=[GROUPS, np.arange(N) // 3]), dh.OLS(), X, Y)


@pytest.mark.parametrize("call", ["fit", "auto", "residual", "jackknife", "delete-3"])
def test_wide_columns_with_a_few_responses(call, tmp_path):
    X, Y = problem(2100, 3)
    together, _ = assert_as_alone(CALLS[call], dh.Marginal(["x2"]), X, Y)
    together.save(tmp_path)
    pd.testing.assert_frame_equal(dh.open_result(tmp_path).summary(), together.summary())


@pytest.mark.parametrize("estimator", [dh.OLS(), dh.Marginal()], ids=["OLS", "Marginal"])
def test_very_many_responses_are_not_fitted_one_by_one(estimator, monkeypatch, client):
    X, Y = problem(2, 5000)
    there = dh.bootstrap(estimator, X, Y, n_resamples=19, rng=1, client=client)
    monkeypatch.setattr(response_blocks, "fit_each", None)
    here, _ = assert_as_alone(bootstrap("auto"), estimator, X, Y)
    close(here.max_null, there.max_null)


@pytest.mark.parametrize("m", [3, 20])
def test_replay_gives_every_response(m):
    X, Y = problem(2, m)
    result = dh.bootstrap(dh.OLS(), X, Y, scheme="residual", n_resamples=9, rng=1)
    refit = np.linalg.lstsq(np.c_[np.ones(N), X], result.replay(4).y)[0]
    close(result.replicates[4], refit.T.ravel())


@pytest.mark.parametrize("m", [2, 20])
def test_the_covariance_joins_the_responses(m):
    X, Y = problem(2, m)
    design = np.c_[np.ones(N), X]
    pulls = np.linalg.pinv(design).T
    errors = (Y - design @ pulls.T @ Y) / np.sqrt(1 - (design * pulls).sum(axis=1))[:, None]
    terms = (errors[:, :, None] * pulls[:, None]).reshape(N, -1)
    close(dh.fit(dh.OLS(), X, Y).covariance(), terms.T @ terms)


@pytest.mark.parametrize(("estimator", "p", "n"), [(dh.OLS(), 3, 3000), (dh.Marginal(), 2112, 20)])
def test_x_is_read_as_often_as_for_one_response(
    estimator, p, n, tmp_path, monkeypatch, small_tasks
):
    X, Y = problem(p, 4, n)
    data, read, reads = dh.ingest(X, tmp_path / "x.zarr"), StoredSource.read, []

    def counted(self, *spans):
        reads.append((block := read(self, *spans)).size)
        return block

    monkeypatch.setattr(StoredSource, "read", counted)
    totals = []
    for y in Y[:, 0], Y:
        with small_tasks("128 KiB" if p == 3 else "8 MiB"):
            dh.bootstrap(estimator, data, y, n_resamples=9, rng=1).summary()
        totals.append(sum(reads))
        reads.clear()
    assert totals[1] < 1.2 * totals[0]


@pytest.mark.parametrize("m", [3, 20])
@pytest.mark.parametrize("verb", [dh.bootstrap, dh.permutation_test])
def test_a_blank_response_changes_nothing_else(verb, m):
    X, Y = problem(2, m)
    plain = verb(dh.Marginal(), X, Y, n_resamples=49, rng=1).pvalues(adjust="step-down")
    with pytest.warns(dh.DataWarning, match="constant"):
        result = verb(dh.Marginal(), X, np.c_[np.zeros(N), Y], n_resamples=49, rng=1)
    close(result.pvalues(adjust="step-down"), np.r_[np.nan, np.nan, plain])


def test_a_missing_value_names_its_response():
    X, Y = problem(2, 300)
    Y[5, 299] = np.nan
    with pytest.raises(dh.InputError, match="'y299' is missing in row 5"):
        dh.fit(dh.OLS(), X, Y)


def test_responses_and_targets_go_by_name():
    X, Y = problem(2, 2)
    frame = pd.DataFrame(np.c_[X, Y], columns=["age", "dose", "ldl", "hdl"])
    fit = partial(dh.fit, dh.OLS(), frame, ["ldl", "hdl"])
    assert fit(targets="dose").names == ("ldl~dose", "hdl~dose")
    one = fit(targets=["hdl~dose"])
    assert one.names == ("hdl~dose",) and one.estimate == pytest.approx(fit().estimate[-1])
    with pytest.raises(dh.InputError, match="same columns"):
        fit(targets=["ldl~age", "hdl~dose"])
    with pytest.raises(dh.InputError, match="dependence between responses"):
        dh.bootstrap(dh.OLS(), X, Y, scheme="parametric")
