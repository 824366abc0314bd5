import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dhboot as dh
from tests.references import regression

X, Y = regression(200, 3)


@pytest.fixture
def result():
    return dh.bootstrap(
        dh.OLS(), pd.DataFrame(X / X.std(0), columns=["$a_", r"$\no$", "<b>"]), Y, rng=1
    )


def drawn(result, *arguments, **options):
    ax = result.plot(*arguments, ax=Figure().subplots(), **options)
    ax.figure.savefig(io.BytesIO())
    return ax


def test_the_forest_shows_both_intervals_under_plain_names(result):
    ax = drawn(result)
    for bars, joint in zip(ax.collections, (True, False), strict=True):
        ends = np.array(bars.get_segments())[:, :, 0].T
        assert np.allclose(ends, result.confidence_interval(simultaneous=joint))
    assert tuple(label.get_text() for label in ax.get_yticklabels()) == result.names


def test_a_distribution_shows_its_interval(result):
    low, high = result.confidence_interval()
    marks = [line.get_xdata()[0] for line in drawn(result, parameter=r"$\no$").lines]
    assert marks == [result.estimate[2], low[2], high[2]]


def test_the_max_null_and_the_manhattan_plot_share_the_threshold():
    wide = np.random.default_rng(0).normal(size=(60, 500)) + (np.arange(500) % 100 == 0)
    result = dh.bootstrap(dh.Mean(), wide, n_resamples=199, rng=1)
    threshold = np.sort(result.max_null)[189]
    assert drawn(result, "max-null").lines[0].get_xdata()[0] == threshold
    _, line, passing = drawn(result).lines
    assert line.get_ydata()[0] == threshold
    rejected = np.flatnonzero(result.pvalues(adjust="westfall-young") <= 0.05)
    assert list(passing.get_xdata()) == list(rejected)


def test_short_views(result):
    assert len(repr(result).splitlines()) == 7 + len(result.notes)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    with pytest.raises(dh.InputError, match="needs bootstrap replicates"):
        dh.fit(dh.OLS(), X, Y).plot("max-null")
