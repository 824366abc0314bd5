"""A result says what it is of, and what it tests."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dhboot as dh
from dhboot.results import page, plots, text
from dhboot.results.options import View

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 3)), columns=["wage", "a", "b"])


def laid_out(result, kind, **view):
    plot = result._plots(View(**view), None)[kind]()
    ax = plots.draw(plot, Figure(plot.size, dpi=40, layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_every_heading_names_the_call_but_no_address(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_figures", lambda *_: [])
    FRAME.assign(site=np.arange(200) % 40).to_csv(tmp_path / "pay.csv", index=False)
    call = {"groups": "site", "scheme": "pairs", "n_resamples": 99, "rng": 3}
    dh.bootstrap(dh.OLS(False), tmp_path / "pay.csv", "wage", **call).save(tmp_path / "r")
    result = dh.open_result(tmp_path / "r")
    heading = (
        "Bootstrap of OLS(fit_intercept=False) for wage in pay.csv: 200 rows in 40 clusters by "
        "site, pairs, 99 replicates, seed 3"
    )
    for view in repr(result), result._repr_html_(), result.to_html():
        assert heading in view and tmp_path.name not in view


def test_a_summary_says_which_null_it_tests():
    result = dh.bootstrap(dh.Mean(), FRAME + 1, n_resamples=199, rng=1)
    table = result.summary(null=1)
    assert np.array_equal(table["pvalue"], result.pvalues(1)) and table.attrs["null"] == 1
    assert np.array_equal(table["pvalue_adjusted"], result.pvalues(1, adjust="step-down"))
    assert list(result.summary(null={"a": 1})["null"]) == [0, 1, 0]
    assert "P-values test against 0." in result._repr_html_()
    assert "P-values test against 1." in text.plain(result._table(View(null=1)))
    with pytest.raises(TypeError, match="Did you mean 'null'"):
        result.to_html(nul=1)


def test_one_number_is_named_after_its_function():
    functions = np.mean, partial(np.quantile, q=0.9), lambda x: x.mean()
    names = [dh.bootstrap(f, FRAME["a"].to_numpy(), n_resamples=9).names for f in functions]
    assert names == [("mean",), ("quantile",), ("statistic",)]


def test_wide_views(monkeypatch):
    monkeypatch.setattr(page, "_figures", lambda plots: [f"<{p.caption}>" for p in plots])
    result = dh.fit(dh.Mean(), RNG.normal(size=(30, 300)) + np.linspace(0, 1, 300))
    numbers = [int(j) for j in re.findall(r"<td>x(\d+)", result._repr_html_())]
    assert numbers == sorted(numbers) and len(numbers) == 60 and "<th>low" in result._repr_html_()
    assert result.to_html().index("<All parameters>") < result.to_html().index("<table>")


def test_a_forest_of_long_names_and_unlike_units_stays_on_its_figure():
    frame = FRAME.assign(b=FRAME["b"] * 1e6).rename(columns={"a": "How satisfied were you? " * 5})
    ax = laid_out(dh.fit(dh.OLS(), frame, "wage"), "forest")
    box, (left, right) = ax.figure.bbox, ax.get_xlim()
    for artist in ax.get_legend(), *ax.texts, *ax.get_yticklabels():
        assert box.x0 <= artist.get_window_extent().x0 < artist.get_window_extent().x1 <= box.x1
    assert (
        np.ptp(np.array(ax.collections[1].get_segments())[:, :, 0], 1) > (right - left) / 4
    ).all()


def test_a_manhattan_plot_goes_along_the_chromosomes():
    result = dh.fit(dh.Mean(), RNG.normal(size=(30, 6)) + 5)
    places = {"chromosome": np.array(["X", "10", "2"] * 2), "position": np.repeat([900, 100], 3)}
    result._record = replace(result._record, annotations=places)
    ax = laid_out(result, "manhattan")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X"]
    assert list(np.argsort(ax.lines[-1].get_xdata())) == [5, 2, 4, 1, 3, 0]


def test_a_qq_plot_has_the_pvalues_against_uniform_ones():
    result = dh.fit(dh.Mean(), RNG.normal(size=(30, 9)))
    x, y = laid_out(result, "qq").lines[1].get_data()
    assert np.allclose(np.sort(10**-y), np.sort(result.pvalues()))
    assert np.allclose(np.sort(10**-x), np.arange(1, 10) / 10)


def test_one_parameter_plots_its_distribution():
    result = dh.bootstrap(dh.Mean(), FRAME[["a"]], n_resamples=99, rng=1)
    assert result.plot(ax=Figure().subplots()).get_ylabel() == "share of replicates"
