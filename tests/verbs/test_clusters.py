"""The warnings for parameters that rest on few clusters. Any other warning fails a test."""

import warnings
from functools import partial

import numpy as np
import pytest

import dhboot as dh

VERBS = {
    "fit": dh.fit,
    "cr3": partial(dh.fit, covariance="cr3"),
    "bootstrap": partial(dh.bootstrap, n_resamples=19),
    "jackknife": dh.jackknife,
    "subsample": partial(dh.subsample, size=40, n_resamples=5),
    "little_bootstraps": partial(dh.little_bootstraps, size=45, n_subsets=2, n_resamples=3),
    "permutation_test": partial(dh.permutation_test, n_resamples=19),
}


def experiment(treated, sizes=(4,) * 50):
    g = np.repeat(np.arange(len(sizes)), sizes)
    rng = np.random.default_rng(0)
    return np.c_[g < treated, rng.normal(size=len(g))], rng.normal(size=len(g)), g


def warned(verb, estimator, X, y, g, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        verb(estimator, X, y, groups=g, rng=1, **options)
    return " ".join(str(w.message) for w in seen)


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_warns_of_few_treated_clusters(verb):
    assert "'x0' rests on very few clusters" in warned(VERBS[verb], dh.OLS(), *experiment(3))
    assert "clusters" not in warned(VERBS[verb], dh.OLS(), *experiment(12))


@pytest.mark.parametrize("estimator", [dh.Marginal(), dh.Huber()])
def test_so_do_other_regressions(estimator):
    assert "'x0' rests on very few" in warned(VERBS["bootstrap"], estimator, *experiment(1))


def test_a_treated_cluster_cannot_hide_behind_its_size():
    data = experiment(1, [2000] + [4] * 49)
    assert "rests on very few" in warned(dh.fit, dh.OLS(), *data, targets=["x0"])


def test_only_the_reported_parameters_count():
    assert not warned(dh.fit, dh.OLS(), *experiment(1), targets=["x1"])


def test_clusters_of_weight_zero_do_not_count():
    X, y, g = experiment(25)
    few_treated = warned(dh.fit, dh.OLS(), X, y, g, sample_weight=g >= 23)
    assert "'x0' rests on very few clusters" in few_treated and " of 27," in few_treated
    few = warned(dh.jackknife, dh.Variance(), y, None, g, sample_weight=g < 8)
    assert "Only 8 of the 50 clusters have a positive weight" in few


@pytest.mark.parametrize("data", [experiment(6), experiment(5, [9] * 10)])
def test_the_default_names_a_remedy_that_does_not_warn(data):
    assert "covariance='cr2'" in warned(dh.fit, dh.OLS(), *data, targets=["x0"])
    assert not warned(dh.fit, dh.OLS(), *data, targets=["x0"], covariance="cr2")
