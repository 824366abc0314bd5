"""What auto chooses, what is warned of, and a short run of the calibration study."""

import re

import numpy as np
import pytest
from scipy import stats

import dhboot as dh
from bench.studies import calibration, weights
from bench.studies.calibration_cells import Cell

MEDIAN = dh.QuantileRegression()


def plan(estimator, kappa, **options):
    return dh.plan(estimator, np.zeros((500, round(500 * kappa))), np.zeros(500), **options)


@pytest.mark.parametrize(
    ("estimator", "kappa", "scheme"),
    [
        (dh.OLS(), 0.002, "wild"),
        (dh.OLS(), 0.8, "hadamard-wild"),
        (dh.Huber(), 0.02, "pairs"),
        (dh.Huber(), 0.5, "leverage-wild"),
        (MEDIAN, 0.03, "pairs"),
        (MEDIAN, 0.5, "leverage-wild"),
        (dh.Logistic(), 0.04, "pairs"),
        (dh.Poisson(), 0.1, "one-step"),
    ],
)
def test_auto_gives_its_reason_and_is_not_warned_of(estimator, kappa, scheme):
    planned = plan(estimator, kappa)
    assert (planned.scheme, planned.warnings) == (scheme, ())
    assert planned.reason.startswith(f"Auto chose {scheme}")


@pytest.mark.parametrize("estimator", [dh.OLS(), dh.Huber(), MEDIAN, dh.Logistic(), dh.Poisson()])
@pytest.mark.parametrize("argument", ["groups", "strata", "sample_weight"])
@pytest.mark.parametrize("kappa", [0.002, 0.01, 0.3])
def test_auto_has_a_scheme_for_any_design(estimator, argument, kappa):
    assert plan(estimator, kappa, **{argument: np.arange(500) % 50}).scheme


@pytest.mark.parametrize(
    ("estimator", "scheme", "kappa", "words"),
    [
        (dh.OLS(), "residual", 0.5, r"0.50 times.*too narrow.*16.6%.*'hadamard-wild'"),
        (dh.OLS(), dh.Wild(leverage=False), 0.3, r"0.70 times.*too narrow"),
        (dh.OLS(), "pairs", 0.3, r"1.32 times.*too wide"),
        (dh.OLS(), "poisson", 0.5, r"2.91 times.*too wide"),
        (dh.OLS(), "pairs", 0.7, "singular"),
        (dh.OLS(), "uniform", 0.3, "too narrow"),
        (dh.OLS(), dh.Weights(stats.beta(7, 2)), 0.3, "too narrow"),
        (dh.Huber(), "pairs", 0.3, r"too wide.*'leverage-wild'"),
        (dh.Huber(), "adjusted-pairs", 0.3, "derived for least squares"),
        (MEDIAN, "residual-leverage", 0.1, "too narrow"),
        (MEDIAN, "pairs", 0.1, "too wide"),
        (dh.Logistic(), "auto", 0.1, "biased away from zero.*No scheme"),
        (dh.Poisson(), "auto", 0.3, "No scheme"),
    ],
)
def test_a_known_failure_is_named_with_its_direction_and_size(estimator, scheme, kappa, words):
    assert re.search(words, " ".join(plan(estimator, kappa, scheme=scheme).warnings))
    assert not plan(estimator, 0.01, scheme=scheme).warnings


def test_the_verbs_raise_the_warnings():
    X, y = np.split(np.random.default_rng(0).normal(size=(60, 31)), [30], axis=1)
    with pytest.warns(dh.CalibrationWarning, match=r"2.00 times.*correction='leverage'"):
        dh.jackknife(dh.OLS(), X, y)
    assert not dh.jackknife(dh.OLS(), X, y, correction="leverage").notes
    for verb in (dh.fit, dh.jackknife, dh.bootstrap):
        with pytest.warns(dh.CalibrationWarning, match="only 6 clusters"):
            result = verb(dh.OLS(), X[:, 0], y, groups=np.arange(60) % 6)
        assert "only 6 clusters" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("cell", "count", "low", "high"),
    [
        (Cell("OLS", "auto", 0.3, "elliptical", "by row length"), 40, 0.03, 0.075),
        (Cell("OLS", "residual", 0.3), 15, 0.07, 0.135),
        (Cell("Huber", "auto", 0.3, errors="Laplace"), 12, 0.025, 0.075),
    ],
)
def test_miss_rates(cell, count, low, high):
    # Each bound is about four simulation errors from the rate: a false alarm once in 10,000.
    assert low < np.mean(calibration.misses(cell, range(1000, 1000 + count))) < high


def test_all_five_laws_of_weights_estimate_the_same_variance():
    # Each mean varies by 4%. Unscaled, the Beta laws would give 0.35 and 0.03.
    means = np.mean([weights.ratios(1, 300, number) for number in range(36)], axis=0)
    assert np.abs(means - 1).max() < 0.2
