"""A wide bootstrap visits each block once, and answers as one that holds its replicates."""

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.estimators import base
from dhboot.replicates import distribution
from dhboot.solvers.marginal import Slopes

RNG, P = np.random.default_rng(0), 2500
X = RNG.normal(size=(40, P))
Y = X[:, 0] + RNG.normal(size=40)
CALL = {"n_resamples": 199, "rng": 1}


@pytest.fixture
def passes(monkeypatch):
    """How many times the columns were fitted."""
    widths, fit = [], Slopes.fit

    def counted(*arguments):
        widths.append(len((slopes := fit(*arguments)).values))
        return slopes

    monkeypatch.setattr(Slopes, "fit", counted)
    return lambda: round(sum(widths) / P, 1)


@pytest.mark.parametrize("options", [{}, {"scheme": "pairs"}, {"groups": np.arange(40) % 20}])
@pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
def test_one_pass_serves_summaries_at_any_level(passes, small_tasks, monkeypatch, options):
    levels, estimator = (0.95, 0.937, 0.5, 0.99), dh.Marginal(["x7"])
    with small_tasks("16 MiB"):
        wide = dh.bootstrap(estimator, X, Y, **CALL, **options)
        tables = [wide.summary(level) for level in levels]
        wide.summary(adjust="fdr"), wide._repr_html_(), wide.threshold()
        assert passes() == dh.plan(estimator, X, Y, **CALL, **options).passes == 1
    monkeypatch.setattr(base, "MAX_COLUMNS_AT_ONCE", P)
    held = dh.bootstrap(estimator, X, Y, **CALL, **options)
    for level, table in zip(levels, tables, strict=True):
        pd.testing.assert_frame_equal(table, held.summary(level), rtol=1e-8)


def test_a_level_beyond_the_kept_replicates_takes_one_more_pass(passes, monkeypatch):
    whole = dh.bootstrap(dh.Marginal(), X, Y, **CALL)
    monkeypatch.setattr(distribution, "MAX_OUTER", 2 * P * 12)
    result = dh.bootstrap(dh.Marginal(), X, Y, **CALL)
    for level, made in (0.937, 2), (0.8, 2), (0.7, 3):
        assert np.array_equal(result.confidence_interval(level), whole.confidence_interval(level))
        assert passes() == made
