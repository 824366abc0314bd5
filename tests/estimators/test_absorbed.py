"""OLS with absorbed factors is OLS with their indicators."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.engine import joins
from tests.panels import SLOPES, as_if_large, grunfeld, panel, petersen, refit

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
FRAME = panel()
FACTORS = [["person"], ["year"], ["person", "year"], ["state", "year", "firm", "person"]]
SOLVERS = pytest.mark.parametrize("solver", [nullcontext, as_if_large])


def absorbed(verb, factors, frame=FRAME, **options):
    return verb(dh.OLS(absorb=factors), frame, "y", columns=SLOPES, sample_weight="w", **options)


def explicit(verb, factors, frame=FRAME, **options):
    dummies = pd.get_dummies(frame[factors].astype(str), dtype=float)
    X, groups = pd.concat([dummies, frame[SLOPES]], axis=1), options.pop("groups", None)
    options |= {"groups": groups and frame[groups], "sample_weight": frame.w, "targets": SLOPES}
    return verb(dh.OLS(collinear="drop"), X, frame.y, **options)


def close(a, b, tolerance=1e-7):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance / 10)


@SOLVERS
@pytest.mark.parametrize("factors", FACTORS, ids="+".join)
def test_estimates_and_cr1(factors, solver):
    with solver():
        result = absorbed(dh.fit, factors, groups="state")
    slopes, sandwich = refit(FRAME, factors, FRAME.y, FRAME.w, "state")
    n, clusters = len(FRAME), FRAME.state.nunique()
    k = 3 + 1 + 4 * ("year" in factors) + 11 * ("firm" in factors)
    assert result.names == tuple(SLOPES)
    close(result.estimate, slopes)
    close(result.covariance(), sandwich * clusters / (clusters - 1) * (n - 1) / (n - k))


@pytest.mark.parametrize("factors", FACTORS, ids="+".join)
@pytest.mark.parametrize(
    "verb",
    [
        dh.fit,
        dh.jackknife,
        partial(dh.jackknife, correction="dimension"),
        partial(dh.bootstrap, scheme="wild", studentize=True, n_resamples=70, rng=1),
        partial(dh.bootstrap, scheme="residual-leverage", n_resamples=9, rng=1),
        partial(dh.bootstrap, scheme="parametric", n_resamples=9, rng=1),
    ],
)
def test_without_groups_all_is_as_with_indicators(factors, verb):
    ours, theirs = absorbed(verb, factors), explicit(verb, factors)
    close(ours.standard_error, theirs.standard_error)
    close(ours.confidence_interval(), theirs.confidence_interval())


@pytest.mark.parametrize("covariance", ["classical", "hc1", "hc2", "hc3", "cr2", "cr3"])
@pytest.mark.parametrize("factors", FACTORS, ids="+".join)
def test_named_covariances_are_as_with_indicators(factors, covariance):
    options = {"covariance": covariance, "groups": "state" if "cr" in covariance else None}
    ours, theirs = absorbed(dh.fit, factors, **options), explicit(dh.fit, factors, **options)
    close(ours.covariance(), theirs.covariance())
    close(ours.degrees_of_freedom, theirs.degrees_of_freedom)


@pytest.mark.parametrize("scheme", ["wild", "pairs"])
def test_two_way_clusters(scheme):
    factors, options = ["person", "firm"], {"groups": ["state", "firm"], "n_resamples": 3, "rng": 1}
    result = absorbed(dh.bootstrap, factors, scheme=scheme, **options)
    close(result.replicates[2], refit(FRAME, factors, *result.replay(2))[0])


@SOLVERS
@pytest.mark.parametrize("groups", ["state", None])
@pytest.mark.parametrize("scheme", ["pairs", "bayesian", "wild", "jackknife-wild"])
def test_a_replicate_and_its_error_are_a_refit(scheme, groups, solver):
    factors, options = ["person", "year", "firm"], {"n_resamples": 3, "rng": 1, "groups": groups}
    with solver():
        result = absorbed(dh.bootstrap, factors, scheme=scheme, studentize=True, **options)
        fitted = absorbed(dh.fit, factors, groups=groups)
    errors = result._distribution.source.replicates.errors
    factor = fitted.covariance() / refit(FRAME, factors, FRAME.y, FRAME.w, groups)[1]
    for b in range(3):
        y, weights = result.replay(b)
        slopes, sandwich = refit(FRAME, factors, y, weights, groups)
        close(result.replicates[b], slopes)
        assert abs(y.mean() - FRAME.y.mean()) < 1
        if groups and scheme != "bayesian":
            copies = weights / FRAME.w  # a cluster that is drawn twice is two clusters
            frame = FRAME.assign(y=y).loc[FRAME.index.repeat(copies.round().astype(int))]
            frame["state"] += 100 * frame.groupby(level=0).cumcount()
            sandwich = refit(frame, factors, frame.y, frame.w, groups)[1]
            close(errors[b] ** 2, np.diag(factor * sandwich))


@SOLVERS
@pytest.mark.parametrize(
    "verb",
    [
        dh.jackknife,
        partial(dh.jackknife, delete=2, n_resamples=3, rng=1),
        partial(dh.subsample, size=6, n_resamples=3, rng=1),
        partial(dh.subsample, size=8, replace=True, n_resamples=3, rng=1),
    ],
)
def test_leaving_clusters_out_fits_the_effects_anew(verb, solver):
    with solver():
        result = absorbed(verb, ["person", "year"], groups="state")
    for b in range(3):
        close(result.replicates[b], refit(FRAME, ["person", "year"], *result.replay(b))[0])


def test_little_bootstraps():
    options = {"size": 7, "n_subsets": 2, "n_resamples": 2, "rng": 1, "groups": "state"}
    result = absorbed(dh.little_bootstraps, ["person", "year"], **options)
    close(result.replicates[3], refit(FRAME, ["person", "year"], *result.replay(3))[0])


def test_permutation_test():
    run = partial(dh.permutation_test, scheme="sign-flip", n_resamples=39, rng=1)
    ours, theirs = absorbed(run, ["state", "year"]), explicit(run, ["state", "year"])
    close(ours.statistic, theirs.statistic)
    close(ours.max_null, theirs.max_null, 1e-4)


def test_data_and_levels_larger_than_a_task(client, small_tasks, tmp_path):
    frame, factors = panel(states=25, rows=2400), ["person", "year"]
    store = dh.ingest(frame, tmp_path / "store", labels=[*factors, "state"])
    run = partial(absorbed, dh.bootstrap, factors, groups="state", n_resamples=5, rng=1)
    whole = run(frame, scheme="wild", studentize=True)
    with small_tasks("64 KiB"):
        options = {"client": client, "out": tmp_path / "out"}
        cut = run(store, scheme="wild", studentize=True, **options)
    close(cut.replicates, whole.replicates)
    close(cut.max_null, whole.max_null)


@pytest.mark.parametrize(
    "options",
    [{"groups": "state", "scheme": "restricted-wild"}, {"scheme": "wild", "studentize": True}],
)
def test_levels_that_are_scattered_and_larger_than_a_worker(client, small_tasks, options):
    frame, factors = panel(states=25, rows=16_000), ["person", "year"]
    run = partial(absorbed, dh.bootstrap, factors, frame, n_resamples=2, rng=1, **options)
    whole = run()
    with small_tasks("32 KiB"), patch.object(joins, "by_row", wraps=joins.by_row) as by_row:
        cut = run(client=client)
    assert by_row.called
    close(cut.replicates, whole.replicates)
    close(cut.max_null, whole.max_null)


def test_singletons_among_many_levels():
    frame, factors = panel(rows=800), ["person", "year"]
    frame["person"] = np.random.default_rng(0).integers(500, size=800)
    shared = frame[frame.duplicated("person", keep=False)]
    result = absorbed(dh.fit, factors, frame, groups="state")
    close(result.standard_error, absorbed(dh.fit, factors, shared, groups="state").standard_error)
    assert any(f"{800 - len(shared)} singletons" in note for note in result.notes)


def test_singletons_are_left_out_in_turn_and_counted():
    extra = FRAME.iloc[:3].assign(person=[900, 901, 901], firm=[50, 50, 0], state=[70, 71, 71])
    frame, factors = pd.concat([FRAME, extra], ignore_index=True), ["person", "firm"]
    result = absorbed(dh.fit, factors, frame, groups="state")
    close(result.standard_error, absorbed(dh.fit, factors, groups="state").standard_error)
    assert any("3 singletons" in note for note in result.notes)


@SOLVERS
def test_levels_that_no_row_links_are_redundant(solver):
    other = panel(seed=1)
    frame = pd.concat([FRAME, other.assign(year=other.year + 9, firm=other.firm + 20)])
    frame = frame.reset_index(drop=True)
    with solver():
        result = absorbed(dh.fit, ["year", "firm"], frame, groups="state")
    sandwich = refit(frame, ["year", "firm"], frame.y, frame.w, "state")[1]
    n, clusters, k = len(frame), frame.state.nunique(), 3 + 10 + 24 - 2
    close(result.covariance(), sandwich * clusters / (clusters - 1) * (n - 1) / (n - k))


@SOLVERS
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_that_the_effects_explain_gets_nan(solver, dtype):
    X = FRAME[SLOPES].assign(age=0.37 * FRAME.person + 1990.1 + FRAME.year)[["age", *SLOPES]]
    estimator = dh.OLS(absorb=FRAME[["person", "year"]])
    with solver(), pytest.warns(dh.DataWarning, match="'person', 'year' explain 'age'"):
        result = dh.bootstrap(estimator, X.astype(dtype), FRAME.y, n_resamples=50, rng=1)
    assert np.isnan(result.summary().iloc[0, 1:].to_numpy(float)).all()
    close(result.estimate[1:], refit(FRAME, ["person", "year"], FRAME.y, np.ones(360))[0], 1e-3)


@SOLVERS
def test_columns_that_differ_by_an_effect_are_collinear(solver):
    frame = FRAME.assign(z=FRAME.x + 0.1 * FRAME.firm - FRAME.person)
    with solver(), pytest.raises(dh.InputError, match="'z' is collinear with 'x'"):
        absorbed(dh.fit, ["person", "firm"], frame)


def test_a_chain_of_levels_converges_or_says_so(monkeypatch):
    frame = FRAME.assign(person=np.arange(360) // 4, firm=(np.arange(360) + 2) // 4)
    with as_if_large():
        result = absorbed(dh.fit, ["person", "firm"], frame, groups="state")
        close(result.estimate, refit(frame, ["person", "firm"], frame.y, frame.w)[0])
        monkeypatch.setattr("dhboot.design.absorbing.MAX_ITERATIONS", 5)
        with pytest.warns(dh.ConvergenceWarning, match="did not converge"):
            absorbed(dh.fit, ["person", "firm"], frame, groups="state")


def test_every_way_to_give_the_factors():
    cells = FRAME.state * 10 + FRAME.year
    expected = dh.fit(dh.OLS(absorb=[cells, FRAME.firm]), FRAME[["x"]], FRAME.y).standard_error
    for estimator, y, options in [
        (dh.OLS(), "y ~ x | state^year + firm", {}),
        (dh.OLS(absorb="firm"), "y ~ x | state^year", {}),
        (dh.OLS(absorb=[("state", "year"), "firm"]), "y", {"columns": ["x"]}),
        (dh.OLS(absorb=np.column_stack([cells, FRAME.firm])), "y", {"columns": ["x"]}),
    ]:
        close(dh.fit(estimator, FRAME, y, **options).standard_error, expected)


@pytest.mark.parametrize(
    ("factors", "options", "words"),
    [
        (["preson"], {}, "Did you mean 'person'"),
        ([np.arange(360)], {}, "Every row is alone"),
        ([1, 2], {}, "absorb takes"),
        (["year", "year"], {}, "twice"),
        (["year"], {"scheme": "hadamard-wild"}, r"does not suit OLS\(absorb=\['year'\]\)"),
    ],
)
def test_refusals(factors, options, words):
    with pytest.raises(dh.InputError, match=words):
        absorbed(dh.bootstrap, factors, **options)


def unbalanced():
    frame = grunfeld()
    gone = (np.arange(len(frame)) * 7 % 10 <= 2) | ((frame.firm == "IBM") & (frame.year > 1936))
    return frame[~gone]


TWO_WAY = "invest ~ value + capital | firm + year"
#: Estimates and then CRV1 errors from pyfixest 0.60's feols.
PYFIXEST = [
    (grunfeld, TWO_WAY[:-7], "firm", None, [0.110129119, 0.3100334419, 0.015108267, 0.05247240439]),
    (grunfeld, TWO_WAY, "firm", None, [0.1166811321, 0.3514356942, 0.01147547752, 0.04788372756]),
    (grunfeld, TWO_WAY, "year", "w", [0.1095391397, 0.3506172668, 0.02405036926, 0.05508471573]),
    (unbalanced, TWO_WAY, "firm", None, [0.1065684103, 0.3883829612, 0.01427724167, 0.04726852032]),
    (petersen, "y ~ x | year", "firm", None, [1.035063635, 0.05083552646]),
    (petersen, "y ~ x | firm + year", "firm", None, [0.9700492555, 0.03022044235]),
    (petersen, "y ~ x | firm + year", "year", None, [0.9700492555, 0.02875313138]),
]


@pytest.mark.parametrize(("data", "formula", "groups", "weights", "expected"), PYFIXEST)
def test_pyfixest(data, formula, groups, weights, expected):
    result = dh.fit(dh.OLS(), data(), formula, groups=groups, sample_weight=weights)
    close([*result.estimate, *result.standard_error], expected)


def test_jackknife_wild_predicts_a_cluster_without_its_part_in_the_effects():
    run = partial(dh.bootstrap, scheme="jackknife-wild", groups="state", n_resamples=5, rng=1)
    ours = absorbed(run, ["person", "year"])
    close(ours.replicates, explicit(run, ["person", "year"], groups="state").replicates, 1e-6)


def test_a_subclass_does_not_ignore_its_factors():
    class Own(dh.OLS):
        pass

    with pytest.raises(dh.InputError, match="subclass of OLS"):
        dh.fit(Own(), FRAME, "y ~ x | year")
