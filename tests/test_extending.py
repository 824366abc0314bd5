"""The estimators and schemes of docs/extending.md, in every verb, on a cluster and with out=."""

import numpy as np
import pytest

import dhboot as dh
from tests.references import assert_replays, least_squares
from tests.test_docs import run_python


@pytest.fixture(scope="module")
def page():
    return run_python("docs/extending.md")


def slope(X, y, w):
    return (w * X[:, 0]) @ y / (w @ X[:, 0] ** 2)


def both_ways(verb, arguments, options, client, small_tasks, out):
    """The result on threads, which a cluster must repeat, store and resume."""
    local = verb(*arguments, rng=1, **options)
    with small_tasks():
        spread = [verb(*arguments, rng=1, client=client, out=out, **options) for _ in range(2)]
    for result in [*spread, dh.open_result(out)]:
        np.testing.assert_allclose(result.estimate, local.estimate, rtol=1e-10)
        np.testing.assert_allclose(result.standard_error, local.standard_error, rtol=1e-6)
    return local


@pytest.mark.parametrize("name", ["GeometricMean", "Slope"])
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        (dh.fit, {}),
        (dh.jackknife, {}),
        (dh.bootstrap, {"n_resamples": 20}),
        (dh.subsample, {"n_resamples": 20}),
        (dh.little_bootstraps, {"n_subsets": 2, "n_resamples": 10}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_an_estimator_runs_in_every_verb(page, name, verb, options, client, small_tasks, tmp_path):
    X, y = page["X"], page["y"]
    data, refit = {
        "GeometricMean": ((np.exp(X),), lambda _, w: np.exp(np.average(X, 0, w))),
        "Slope": ((X, y), lambda y, w: slope(X, y, w)),
    }[name]
    options = {"groups": page["firms"], **options}
    result = both_ways(verb, (page[name](), *data), options, client, small_tasks, tmp_path / "out")
    np.testing.assert_allclose(result.estimate, refit(y, np.ones(len(y))))
    if verb is not dh.fit:
        assert_replays(result, refit)


@pytest.mark.parametrize("name", ["OLS", "Slope"])
@pytest.mark.parametrize("scheme", ["two_way", "BlockWild", "residual"])
def test_a_scheme_suits_any_estimator(page, name, scheme, client, small_tasks, tmp_path):
    X, y = page["X"], page["y"]
    estimator, refit = (dh.OLS(), least_squares) if name == "OLS" else (page["Slope"](), slope)
    scheme = page["BlockWild"](40) if scheme == "BlockWild" else page.get(scheme, scheme)
    options = {"scheme": scheme, "n_resamples": 20}
    result = both_ways(
        dh.bootstrap, (estimator, X, y), options, client, small_tasks, tmp_path / "o"
    )
    assert_replays(result, lambda y, w: refit(X, y, w))
    assert dh.plan(estimator, X, y, **options).scheme == result.scheme


def test_a_fit_without_the_ability_is_refused_by_name(page):
    with pytest.raises(dh.InputError, match=r"'block-wild' does not suit Mean.*'pairs'"):
        dh.bootstrap(dh.Mean(), page["X"], scheme=page["BlockWild"](40))


def test_a_scheme_may_have_an_attribute_named_restricted():
    class Exponential(dh.WeightScheme):
        def __init__(self):
            self.restricted = True

        def weights(self, uniform, rows):
            return -np.log(uniform(rows))

    X = np.random.default_rng(0).normal(size=50)
    assert dh.bootstrap(dh.Mean(), X, scheme=Exponential(), rng=1).scheme == "custom"
