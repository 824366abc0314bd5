"""Ratios and comparisons of arms, against pandas on the replayed rows."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dhboot as dh

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")


def events(users=150, rows=900, seed=0, split=0):
    rng = np.random.default_rng(seed)
    user = np.r_[np.arange(users), rng.integers(users, size=rows - users)]
    taste, arm = rng.gamma(3, size=(2, users)), np.array(["b", "control", "c"])[user % 3]
    arm[len(arm) - split :] = "c"
    visits = 1 + rng.poisson(taste[0, user])
    columns = {"user": user, "arm": arm, "visits": visits, "w": rng.uniform(0.5, 2, rows)}
    columns |= {"revenue": visits * rng.gamma(taste.sum(0)[user]), "orders": rng.poisson(visits)}
    columns |= {"latency": rng.lognormal(taste[1, user] / 9), "region": user % 4}
    columns |= {"before": 1e6 + taste[0, user], "age": taste[1, user] + rng.normal(size=rows)}
    return pd.DataFrame(columns)


class Geometric(dh.Statistic):
    def terms(self, X, y):
        return np.log(X[:, :1])

    def finish(self, sums, weight):
        return np.exp(sums / weight)

    def names(self, columns):
        return [f"geometric {columns[0]}"]


METRICS = [
    dh.Quantile([0.5, 0.9], columns=["latency"]),
    dh.Mean(columns=["orders"]),
    dh.Variance(ddof=0, columns=["orders"]),
    dh.Ratio("revenue", "visits"),
]
EVENTS = events().assign(day=pd.Timestamp("2020-01-01"))


def quantile(x, w, q):
    if (w % 1).any():
        return float(np.quantile(x[w > 0], q, weights=w[w > 0], method="inverted_cdf"))
    return np.quantile(np.repeat(x, w.astype(int)), q)


def ratio(frame, above, below, covariates, unit):
    """By arm. `w` is a row's own weight, and `k` its unit's in the replicate."""
    sums = frame[[*{above, below, "one", *covariates}]].mul(frame["w"], axis=0)
    cells = sums.groupby([frame["arm"], unit]).sum()
    k = frame.groupby([frame["arm"], unit])["k"].first()

    def mean(values):
        return values.mul(k, axis=0).groupby("arm").sum().div(k.groupby("arm").sum(), axis=0)

    ratios = mean(cells[above]) / mean(cells[below])
    if not covariates:
        return ratios
    x = cells[covariates].div(cells["one"], axis=0)
    linear = (cells[above] - cells[below].mul(ratios, level=0)).div(mean(cells[below]), level=0)
    root = np.sqrt(k.to_numpy())
    theta = np.linalg.lstsq(x.sub(mean(x), level=0).mul(root, axis=0), linear * root)[0]
    return ratios - (mean(x) - np.average(x, 0, k)) @ theta


def by_hand(frame, weights, options, relative=False, covariates=()):
    own = frame["w"] if "sample_weight" in options else 1.0
    frame = frame.assign(w=own, k=weights / own, one=1.0, all=weights)
    unit = frame["user"] if "groups" in options else frame.index.to_series()
    arms = frame.groupby("arm")
    values = [arms.apply(lambda g, q=q: quantile(g["latency"], g["all"], q)) for q in (0.5, 0.9)]
    values += [ratio(frame, "orders", "one", list(covariates), unit)]
    values += [arms.apply(lambda g: np.cov(g["orders"], aweights=g["all"], ddof=0).item())]
    values += [ratio(frame, "revenue", "visits", list(covariates), unit)]
    table = pd.DataFrame(values)
    gaps = table[["b", "c"]].sub(table["control"], axis=0)
    return (gaps.div(table["control"], axis=0) if relative else gaps).to_numpy().ravel()


def compare(metrics=METRICS, **settings):
    return dh.Compare(metrics, by="arm", baseline="control", **settings)


BOOT = partial(dh.bootstrap, n_resamples=3)
VERBS = {
    **{s: partial(BOOT, scheme=s) for s in ("auto", "bayesian", "poisson", "double-or-nothing")},
    "jackknife": dh.jackknife,
    "delete-d": partial(dh.jackknife, delete=9, n_resamples=3),
    "subsample": partial(dh.subsample, size=60, n_resamples=3),
    "little": partial(dh.little_bootstraps, size=60, n_subsets=1, n_resamples=3),
}
USERS = {"groups": "user"}


@pytest.mark.parametrize(
    ("verb", "options", "settings", "split"),
    [
        *((verb, USERS, {"covariates": ["before", "age"], "relative": True}, 0) for verb in VERBS),
        ("auto", {}, {}, 0),
        ("auto", {"strata": "region"}, {}, 0),
        ("auto", {"strata": "arm", **USERS}, {"relative": True}, 0),
        ("auto", {"sample_weight": "w", **USERS}, {"covariates": ["age"]}, 30),
        ("jackknife", USERS, {"covariates": ["age"]}, 30),
        ("jackknife", {"sample_weight": "w"}, {}, 0),
        ("double-or-nothing", {"sample_weight": "w"}, {"covariates": ["age"]}, 0),
    ],
)
def test_replicates_are_pandas_on_the_replayed_rows(verb, options, settings, split):
    frame = events(split=split) if split else EVENTS
    result = VERBS[verb](compare(**settings), frame, rng=1, **options)
    own = frame["w"] if "sample_weight" in options else np.ones(len(frame))
    assert_allclose(result.estimate, by_hand(frame, own, options, **settings), atol=1e-7)
    weights = result.replay(2).weights
    assert_allclose(result.replicates[2], by_hand(frame, weights, options, **settings), atol=1e-7)
    if "groups" in options:
        assert (pd.Series(weights / own).groupby(frame["user"]).std().fillna(0) < 1e-12).all()


def test_the_names_and_the_summary():
    table = dh.fit(compare(), EVENTS, **USERS).summary().set_index("name")
    metrics = ["latency@0.5", "latency@0.9", "orders", "Variance(orders)", "revenue/visits"]
    assert list(table.index) == [f"{metric}[arm={arm}]" for metric in metrics for arm in "bc"]
    means, row = EVENTS.groupby("arm")["orders"].mean(), table.loc["orders[arm=c]"]
    assert_allclose(list(row[["baseline", "value"]]), means[["control", "c"]])
    assert list(row[["baseline_units", "units"]]) == [50, 50]


def test_every_route_gives_the_same_numbers(client, tmp_path, small_tasks):
    frame, lifts = events(21_000, 42_000), compare(relative=True, covariates=["age"])
    run = partial(dh.bootstrap, n_resamples=130, rng=1, **USERS)
    plain = run(lifts, frame)
    assert plain.scheme == dh.plan(lifts, frame, **USERS).scheme == "double-or-nothing"
    expected = by_hand(frame, plain.replay(129).weights, USERS, True, ["age"])
    assert_allclose(plain.replicates[129], expected, atol=1e-9)
    frame.to_parquet(tmp_path / "events.parquet")
    with small_tasks("1 MiB"):
        run(lifts, tmp_path / "events.parquet", client=client, out=tmp_path / "out")
    pd.testing.assert_frame_equal(dh.open_result(tmp_path / "out").summary(), plain.summary())
    coded = frame.assign(arm=frame["arm"].map({"b": -1, "control": 0, "c": 2.5}))
    store = dh.ingest(coded, tmp_path / "store", **USERS)
    numeric = run(dh.Compare(METRICS, "arm", 0, True, ["age"]), store)
    assert list(numeric.names)[:2] == ["latency@0.5[arm=-1]", "latency@0.5[arm=2.5]"]
    assert_allclose(numeric.replicates, plain.replicates, atol=1e-9)


def test_a_difference_in_means_is_welchs():
    result = dh.fit(compare(dh.Mean(columns=["revenue"])), EVENTS, targets=[0])
    welch = stats.ttest_ind(
        *(EVENTS["revenue"][EVENTS["arm"] == arm] for arm in ("b", "control")), equal_var=False
    )
    assert_allclose(np.ravel(result.confidence_interval()), welch.confidence_interval())


@pytest.mark.parametrize("split", [0, 3000])
def test_the_delta_method_is_the_jackknife_at_many_clusters(split):
    """They differ by terms of order 1/G, with no chance in it."""
    frame = events(6000, 18_000, split=split).drop(columns=["w", "before"])
    metrics = [Geometric(), *METRICS[1:]]
    lifts = compare(metrics, relative=True, covariates=["age"])
    analytic, left_out = (verb(lifts, frame, **USERS) for verb in (dh.fit, dh.jackknife))
    assert analytic.names[0] == "geometric visits[arm=b]"
    scale = np.outer(analytic.standard_error, analytic.standard_error)
    assert_allclose(analytic.covariance() / scale, left_out.covariance() / scale, atol=0.01)


def test_fiellers_ends_are_where_the_t_test_of_the_lift_turns():
    metric = dh.Mean(columns=["revenue"])
    result = dh.bootstrap(compare(metric, relative=True), EVENTS, n_resamples=9999, rng=1)
    b, control = (EVENTS["revenue"][EVENTS["arm"] == arm] for arm in ("b", "control"))
    for end in np.array(result.confidence_interval())[:, 0]:
        welch = stats.ttest_ind(b, (1 + end) * control, equal_var=False)
        assert welch.pvalue == pytest.approx(0.05, abs=1e-4)
        assert result.pvalues(end)[0] == pytest.approx(0.05, abs=2e-4)
    label = result.plot().xaxis.get_major_formatter()(0.05, 0)
    assert label == "5%"


def test_a_permutation_test_takes_every_assignment_of_whole_clusters():
    frame = events(12, 60).query("arm != 'c'")
    result = dh.permutation_test(compare(dh.Ratio("revenue", "visits")), frame, **USERS)
    sums = frame.groupby("user")[["revenue", "visits"]].sum()

    def t(treated):
        parts = []
        for own in sums.loc[list(treated)], sums.drop(list(treated)):
            r = own["revenue"].sum() / own["visits"].sum()
            errors = (own["revenue"] - r * own["visits"]) / own["visits"].mean()
            parts.append((r, errors.var() / len(own)))
        return (parts[0][0] - parts[1][0]) / (parts[0][1] + parts[1][1]) ** 0.5

    null, seen = np.abs([t(users) for users in combinations(sums.index, 4)]), t([0, 3, 6, 9])
    assert result.n_resamples == 70 and result.statistic == pytest.approx([seen])
    assert result.pvalues() == pytest.approx([(null >= abs(seen) - 1e-9).mean()])


@pytest.mark.parametrize("users", [300, 4200])
def test_a_reassignment_is_the_test_of_the_replayed_arms(users):
    frame = events(users, 3 * users, split=20)
    run = partial(dh.permutation_test, strata="region", n_resamples=5, rng=1, **USERS)
    with pytest.warns(dh.DataWarning, match="not in the tests"):
        result = run(compare(), frame)
    arms = pd.Series(result.replay(4).y).map(dict(enumerate(["control", "b", "c"])))
    whole = frame.groupby("user")["arm"].transform("nunique") == 1
    assert (arms.notna() == whole).all() and (arms.groupby(frame["user"]).nunique() <= 1).all()
    moved = frame.assign(arm=arms.fillna(frame["arm"]))
    counts = [f[whole].groupby(["region", "arm"])["user"].nunique() for f in (frame, moved)]
    assert counts[0].equals(counts[1]) and (moved["arm"] != frame["arm"]).mean() > 0.5
    assert_allclose(run(compare(), moved).statistic, result._distribution.held[4], atol=1e-6)


NOISE = np.random.default_rng(1).normal(size=len(EVENTS))
CONTROL = EVENTS["arm"] == "control"
MEAN, RATIO = dh.Mean(columns=["orders"]), dh.Ratio("revenue", "visits")
WHALES = np.random.default_rng(1).lognormal(0, 1.5, len(EVENTS))


@pytest.mark.parametrize(
    ("changes", "estimator", "message", "word"),
    [
        (
            {"arm": events(split=1)["arm"].mask(EVENTS.index == 0, "c")},
            compare(MEAN),
            "in more than one arm",
            None,
        ),
        (
            {"arm": EVENTS["arm"].mask(EVENTS["user"] == 0, "d")},
            compare(MEAN),
            "'arm=d' has only one",
            None,
        ),
        ({"orders": NOISE}, compare(MEAN, relative=True), "may be zero", "baseline near zero"),
        ({"orders": NOISE * ~CONTROL}, compare(MEAN, relative=True), "no lift", None),
        (
            {"visits": 1.0 * (EVENTS["arm"] != "b")},
            compare(RATIO),
            "zero denom",
            "zero denominator",
        ),
        ({"visits": NOISE}, compare(RATIO), "may be zero", "denominator near zero"),
        ({"visits": NOISE}, RATIO, "may be zero", None),
        ({}, compare(dh.Quantile(columns=["orders"])), "collapses", "tied"),
        ({}, compare(dh.Quantile(0.99, columns=["latency"])), "beyond the", "few in the tail"),
        ({"orders": 1 + 500 * (EVENTS["user"] < 3)}, compare(MEAN), "a few clusters", "dominated"),
        (
            {"orders": WHALES, "arm": np.where(EVENTS["user"] < 15, "b", "control")},
            compare(MEAN),
            "Balance",
            "skewed",
        ),
        ({"orders": 0.1}, compare(MEAN), "does not vary", "constant"),
        ({"age": 0.1}, compare(MEAN, covariates=["age"]), "'age' does not vary", None),
    ],
)
def test_what_goes_wrong_is_named(changes, estimator, message, word):
    verb = dh.fit if message == "no lift" else partial(dh.bootstrap, n_resamples=99, rng=1)
    with pytest.warns(dh.ResultWarning, match=message):
        result = verb(estimator, EVENTS.assign(**changes), **USERS)
    if word:
        assert result.summary()["caution"][0] == word
    if word == "baseline near zero":
        assert np.isinf(result.confidence_interval()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare(dh.OLS()), "Compare takes"),
        (lambda: compare([]), "Compare takes"),
        (lambda: dh.fit(dh.Compare(MEAN, "arm", "contrl"), EVENTS), "Did you mean 'control'"),
        (lambda: dh.fit(compare(MEAN), EVENTS[CONTROL]), "only 'control'"),
        (lambda: dh.fit(compare([MEAN, MEAN]), EVENTS), "both named"),
        (lambda: dh.fit(compare(MEAN, covariates=["orders"]), EVENTS), "before the experiment"),
        (lambda: dh.fit(compare(METRICS[0], covariates=["age"]), EVENTS), "means and ratios"),
        (lambda: dh.fit(compare(MEAN), EVENTS, groups=EVENTS["arm"]), "only one cluster"),
        (lambda: dh.fit(compare(MEAN), EVENTS, groups=["user", "region"]), "one column as groups"),
        (lambda: dh.permutation_test(compare(MEAN), EVENTS, strata="arm"), "No reassignment"),
        (lambda: dh.fit(RATIO, EVENTS.assign(visits=0)), "zero denominator"),
        (lambda: dh.fit(dh.Ratio("revenue", "arm"), EVENTS), "holds text"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(dh.InputError, match=message):
        call()


def test_a_ratio_alone():
    result = dh.bootstrap(RATIO, EVENTS, n_resamples=3, rng=1, **USERS)
    sums = result.replay(2).weights @ EVENTS[["revenue", "visits"]]
    assert list(result.names) == ["revenue/visits"]
    assert result.replicates[2] == pytest.approx([sums["revenue"] / sums["visits"]])
