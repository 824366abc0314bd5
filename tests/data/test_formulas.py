"""Formulas against formulaic's own matrices, by every route."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from dhboot.verbs.arguments import bind


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(3), 240
    columns = {
        "wage": rng.lognormal(size=n),
        "age": np.sort(rng.uniform(18, 65, n)),  # so that no part has the whole range
        "policy": rng.integers(2, size=n),
        "arm": np.r_[rng.choice(["b", "c"], n - 60), rng.choice(["a", "b", "c"], 60)],
        "year": np.r_[rng.choice([2001, 2002], n - 50), rng.choice([999, 2001], 50)],
        "female": rng.random(n) < 0.5,
        "hours (h)": rng.uniform(1, 9, n),
        "state": rng.integers(30, size=n),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def routes(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    for k in range(4):
        frame[60 * k : 60 * (k + 1)].to_csv(folder / f"part{k}.csv", index=False)
    store = dh.ingest(frame, folder / "store.zarr", response="wage", chunks=32)
    return [frame, str(folder / "part*.csv"), store]


def tile(data, formula, **reading):
    inputs = bind(dh.OLS(), data, formula, None, reading)[1]
    table = pickle.loads(pickle.dumps(inputs.table))
    parts = [table.part(slice(top, top + 50)).read() for top in range(0, table.X.shape[0], 50)]
    return list(inputs.names), np.vstack([p.X for p in parts]), np.hstack([p.y for p in parts])


@pytest.mark.parametrize(
    "formula",
    [
        "log(wage) ~ policy * arm + age",
        "wage ~ 0 + arm:age + C(year) + I(age**2)",
        "wage ~ arm:C(year) + policy",
        "center(wage) ~ bs(age, df=5) + poly(`hours (h)`, 3):policy + scale(age)",
        "wage ~ cr(age, df=4, constraints='center') + C(year, Sum) + year:policy",
        "wage ~ C(arm, Treatment('b')) * C(year, Treatment(2001)) + C(age > 40)",
        "I(arm == 'b') ~ I(age - age.mean()) + {wage / np.std(wage)} + year.isin([999])",
        "wage ~ bs(age, df=4, include_intercept=True) + C(arm, levels=['c', 'a', 'b'])",
    ],
)
def test_every_route_gives_formulaics_matrix(frame, routes, formula):
    y, X = formulaic.model_matrix(formula, frame, context={})
    X = X.drop(columns="Intercept", errors="ignore").to_numpy(float)
    found = [tile(route, formula) for route in routes]
    for names, design, response in found:
        assert names == found[0][0]
        np.testing.assert_allclose(design, X, atol=1e-12)
        np.testing.assert_allclose(response, y.to_numpy(float)[:, 0], atol=1e-12)


def test_names_are_as_written(frame):
    formula = "wage ~ policy*female + I(age**2) + C(year) + `hours (h)` + log( `hours (h)`)"
    result = dh.fit(dh.OLS(), frame, formula + " + C(arm, Treatment('b')) + {age/2}")
    assert list(result.names) == [
        *("intercept", "policy", "female=True", "I(age**2)", "year=2001", "year=2002"),
        *("hours (h)", "log( `hours (h)`)", "arm=a", "arm=c", "age/2", "policy:female=True"),
    ]
    assert "Indicators compare with 'year=999', 'arm=b'." in result.notes
    assert list(dh.fit(dh.OLS(), frame, "wage ~ arm - 1").names) == ["arm=a", "arm=b", "arm=c"]


def test_a_dot_is_the_columns_with_no_other_part(routes):
    for data in routes:
        result = dh.fit(dh.OLS(), data, "log(wage) ~ . - year", groups="state", exclude=["age"])
        expected = ["intercept", "policy", "arm=b", "arm=c", "female=True", "hours (h)"]
        assert list(result.names) == expected


def test_responses_named_by_numbers(frame):
    data = frame.rename(columns={"wage": "1990", "age": "1991"})
    assert dh.fit(dh.OLS(), data, "`1990` ~ policy").names == ("intercept", "policy")
    assert dh.fit(dh.OLS(), data, "`1990` + `1991` ~ 0 + policy").names[1] == "1991~policy"


def test_the_groups_can_be_a_term(routes):
    for data in routes:
        result = dh.fit(dh.OLS(), data, "wage ~ age + State", groups="state")
        assert list(result.names) == ["intercept", "age", "State"]


def test_a_store_is_computed_on_the_workers(frame, routes, client):
    formula = "log(wage) ~ bs(age, df=4) + C(year):policy"
    assert bind(dh.OLS(), routes[2], formula, None, {})[1].table.X.source.addressable
    there = dh.bootstrap(dh.OLS(), routes[2], formula, n_resamples=99, rng=1, client=client)
    _, X, y = tile(frame, formula)
    here = dh.bootstrap(dh.OLS(), X, y, n_resamples=99, rng=1)
    np.testing.assert_allclose(there.replicates, here.replicates, atol=1e-9)


def test_factors_after_the_bar_are_absorbed(routes):
    indicators = "log(wage) ~ age + C(state) + C(year) * policy"
    expected = dh.fit(dh.OLS(), routes[0], indicators, targets=["age"]).estimate
    for data in routes:
        found = dh.fit(dh.OLS(), data, "log(wage) ~ age | C(state) + year^policy")
        assert found.names == ("age",)
        np.testing.assert_allclose(found.estimate, expected, atol=1e-8)


def test_other_regressions(frame):
    formula = "policy ~ log(age) + arm"
    _, X, y = tile(frame, formula)
    for estimator in (dh.Logistic(), dh.Marginal()):
        found, expected = dh.fit(estimator, frame, formula), dh.fit(estimator, X, y)
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-10)
    found = dh.jackknife(LinearRegression(), frame, formula, groups="state").estimate
    np.testing.assert_allclose(found[-3:], LinearRegression().fit(X, y).coef_)


def test_a_columns_name_is_never_evaluated(frame, tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    names = {"wage": f"policy ~ I({code})", "age": "class", "year": "scale", "state": f"`{code}"}
    data = frame.rename(columns=names | {"hours (h)": "Sepal.Length"}).drop(columns="arm")
    assert "policy" in dh.fit(dh.OLS(), data, names["wage"]).names
    assert f"`{code}" in dh.fit(dh.OLS(), data, "policy ~ .").names
    found = tile(data, "policy ~ log(`class`) + scale(scale) + log(Sepal.Length)")[1]
    expected = tile(frame, "policy ~ log(age) + scale(year) + log(`hours (h)`)")[1]
    np.testing.assert_array_equal(found, expected)
    assert not (tmp_path / "made").exists()


def test_missing_values_are_not_hidden(frame):
    X = frame[["wage", "age", "hours (h)"]].to_numpy(copy=True)
    X[7, 1] = np.nan
    for formula in ("x0 ~ I(x1 > 40)", "x0 ~ C(x1 > 40)", "sqrt(x2 - 2) ~ x0"):
        with pytest.raises(dh.InputError, match=r"is missing in row \d+"):
            dh.fit(dh.OLS(), X, formula)
        with pytest.warns(dh.DataWarning, match="Dropped"):
            assert np.isfinite(dh.fit(dh.OLS(), X, formula, missing="drop").estimate).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("wage ~ log(agee)", "Did you mean 'age'"),
        ("wage ~ lgo(age)", "Did you mean 'log'"),
        ("wage ~ lag(age)", "depends on other rows"),
        ("wage ~ age.rank()", "depends on other rows"),
        ("wage ~ np.cumsum(age)", "depends on other rows"),
        ("wage ~ age +", "cannot be read"),
        ("wage ~ log(age", "cannot be read"),
        ("wage ~ 1", "dh.Mean"),
        ("~ age", "response ~ terms"),
        ("wage ~ age | state | policy ~ year", "no instruments"),
        ("wage ~ age | state[year]", "cannot be absorbed"),
        ("wage ~ log(arm)", r"'log\(arm\)' fails"),
        ("log(policy) ~ age", r"'log\(policy\)' is infinite"),
        ("C(year) ~ age", "not one column of numbers"),
        ("wage ~ C(arm, levels=['a', 'b'])", "must list the levels"),
        ("wage ~ C(arm, Treatment('z'))", "no level of 'arm' 'z'"),
    ],
)
def test_refusals(routes, formula, message):
    for data in routes[::2]:
        with pytest.raises(dh.InputError, match=message):
            dh.fit(dh.OLS(), data, formula)


def test_estimators_refuse_by_name(frame):
    with pytest.raises(dh.InputError, match="Logistic cannot absorb"):
        dh.fit(dh.Logistic(), frame, "policy ~ age | state")
    with pytest.raises(dh.InputError, match="intercept from Marginal"):
        dh.fit(dh.Marginal(), frame, "policy ~ 0 + age")


def test_the_command_line(routes):
    line = ["fit", routes[1], "--formula", "log(wage) ~ policy * age"]
    assert "policy:age" in CliRunner().invoke(app, line).stdout
    assert CliRunner().invoke(app, [*line, "--response", "wage"]).exit_code == 2
