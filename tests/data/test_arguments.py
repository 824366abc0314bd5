"""Every array argument passes the door that X does, and the verbs take the reading options."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dhboot as dh
from dhboot.cli.arguments import storage_options

RNG = np.random.default_rng(0)
BATCH = np.arange(120) % 3 + 1
FRAME = pd.DataFrame(
    {
        "batch": pd.Categorical(BATCH),
        "age": RNG.normal(size=120),
        "gene": 2.0 * (BATCH == 2) + RNG.normal(size=120),
        "y": 2.0 * (BATCH == 2) + RNG.normal(size=120),
    }
)
VERBS = {
    "fit": dh.fit,
    "jackknife": dh.jackknife,
    "bootstrap": lambda *a, **k: dh.bootstrap(*a, n_resamples=9, **k),
    "subsample": lambda *a, **k: dh.subsample(*a, n_resamples=9, **k),
    "little": lambda *a, **k: dh.little_bootstraps(*a, n_subsets=2, n_resamples=5, **k),
}


def slope(formula, frame=FRAME):
    return smf.ols(formula, frame).fit(cov_type="HC2").params["gene"]


@pytest.mark.parametrize(
    "covariates",
    [
        FRAME[["batch"]],
        FRAME.batch,
        FRAME.batch.array,
        {"batch": FRAME.batch},
        pa.table(FRAME[["batch"]].astype(str).radd("b")),
        [f"b{b}" for b in BATCH],
        np.array([[f"b{b}"] for b in BATCH]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_labels_among_the_covariates_become_indicators(covariates):
    result = dh.fit(dh.Marginal(covariates), FRAME[["gene"]], FRAME.y)
    assert_allclose(result.estimate, slope("y ~ gene + batch"))


def test_shuffled_covariates_are_refused_and_the_advice_works():
    shuffled, X = FRAME[["age"]].sample(frac=1, random_state=0), FRAME[["gene"]]
    with pytest.raises(dh.InputError, match=r"covariates.loc\[X.index\]"):
        dh.fit(dh.Marginal(shuffled), X, FRAME.y)
    result = dh.fit(dh.Marginal(shuffled.loc[X.index]), X, FRAME.y)
    assert_allclose(result.estimate, slope("y ~ gene + age"))


def test_covariates_reach_workers_and_subsets(client, small_tasks):
    by_name = dh.subsample(dh.Marginal(["age"]), FRAME[["age", "gene", "y"]], "y", rng=1)
    with small_tasks("4 KiB"):
        call = (dh.Marginal(FRAME.age), FRAME[["gene"]], FRAME.y)
        by_value = dh.subsample(*call, n_resamples=8, rng=1, client=client)
    assert_allclose(by_value.replicates, by_name.replicates[:8])


@pytest.mark.parametrize("as_array", [False, True])
def test_dropping_takes_the_same_rows_from_every_argument(as_array):
    frame = FRAME.assign(user=[f"u{i // 2}" for i in range(120)], w=1.0 + np.arange(120) % 2)
    for row, name in enumerate(["batch", "gene", "y", "user", "w"]):
        frame.loc[7 * row, name] = None

    def call(d, **options):
        X = d[["gene"]].to_numpy() if as_array else d[["gene"]]
        estimator = dh.Marginal(d[["age", "batch"]])
        return dh.fit(estimator, X, d.y, groups=d.user, sample_weight=d.w, **options)

    with pytest.raises(dh.InputError, match='missing="drop"'):
        call(frame)
    with pytest.warns(dh.DataWarning, match="Dropped"):
        dropped = call(frame, missing="drop")
    complete = call(frame.dropna())
    assert_allclose(dropped.estimate, complete.estimate)
    assert_allclose(dropped.standard_error, complete.standard_error)


@pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_takes_the_reading_options(verb, tmp_path):
    FRAME.to_csv(path := tmp_path / "a.csv", index=False, sep="|")
    options = {"exclude": ["age"], "categorical": ["batch"], "delimiter": "|"}
    result = VERBS[verb](dh.OLS(), path, "y", rng=1, **options)
    assert result.names == ("intercept", "batch=2", "batch=3", "gene")
    assert_allclose(result.estimate[-1], slope("y ~ gene + batch"))
    with pytest.raises(TypeError, match="Did you mean 'exclude'"):
        VERBS[verb](dh.OLS(), path, "y", exlude=["age"])


def test_a_column_that_leaves_the_model_is_said_with_the_way_to_keep_it():
    frame = FRAME[["gene", "y"]].assign(site=[f"s{i % 24}" for i in range(120)])
    without = dh.fit(dh.OLS(), frame, "y", groups="site")
    assert any("categorical=['site']" in note for note in without.notes)
    kept = dh.fit(dh.OLS(), frame, "y", groups="site", categorical=["site"], targets="gene")
    assert_allclose(kept.estimate, slope("y ~ gene + site", frame))
    assert not any("not in the model" in note for note in kept.notes)


def test_the_coding_of_a_response_array_is_said():
    y = pd.Series(np.where(FRAME.y > 0, "case", "control"), name="status")
    assert "control" in " ".join(dh.fit(dh.Logistic(), FRAME[["age"]], y).notes)


def test_storage_options_on_the_command_line_know_both_spellings():
    given = ["anon=False", "ssl=true", "key=123", 'kwargs={"a": 1}']
    assert storage_options(given) == {"anon": False, "ssl": True, "key": "123", "kwargs": {"a": 1}}
