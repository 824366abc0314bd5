"""What a reader must know is in every view of a result."""

import json
import re
from html import escape

import numpy as np
import pytest

import dhboot as dh
from dhboot.cli import output
from dhboot.cli.options import Output
from dhboot.results import page, text
from dhboot.results.options import View


def screen(count, signals=10):
    """Means of 7 or more standard errors, which stay at any floor, among nulls."""
    X = np.random.default_rng(0).normal(size=(100, 100))
    X[:, :signals] += 1
    return dh.bootstrap(dh.Mean(), X, scheme="multiplier", n_resamples=count, rng=1)


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "fdr"])
def test_the_floor_is_warned_of_and_the_advice_works(adjust):
    result = screen(99)
    with pytest.warns(dh.CalibrationWarning, match="no p-value below 0.01") as caught:
        assert (result.pvalues(adjust=adjust) > 0.05).all()
    needed = int(re.search(r"n_resamples to ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert needed <= (400 if adjust == "fdr" else 2000)
    assert (screen(needed).pvalues(adjust=adjust)[:10] <= 0.05).all()
    assert (result.pvalues(adjust="step-down")[:10] <= 0.05).all()


def test_no_warning_where_the_floor_keeps_nothing_out():
    assert (screen(99, signals=50).pvalues(adjust="fdr")[:50] <= 0.05).all()
    result = screen(99)
    assert (result.pvalues(result.estimate, adjust="holm") == 1).all()


def test_the_floor_in_a_table_goes_by_its_level(monkeypatch):
    monkeypatch.setattr(page, "_figures", lambda *_: [])
    result = screen(1999)
    result.summary(adjust="holm")
    assert re.search(
        "below 0.0005.*down to 0.01 .* 10,000", result._page(View(0.99, adjust="holm"))
    )


def test_remarks_are_in_every_view(monkeypatch):
    monkeypatch.setattr(page, "_figures", lambda *_: [])
    result = dh.bootstrap(dh.Mean(), np.arange(50.0), rng=1)
    (remark,) = result.notes
    for view in repr(result), text.plain(result._table(View())):
        assert remark in " ".join(view.split())
    for view in result._repr_html_(), result.to_html():
        assert escape(remark) in view


def test_remarks_and_the_floor_in_csv_and_json(capsys):
    result = screen(99)
    (remark,) = (auto := dh.bootstrap(dh.Mean(), np.arange(50.0), rng=1)).notes
    output.show(auto, Output(format="csv"))
    assert remark in " ".join(capsys.readouterr().err.split())
    output.show(auto, Output(format="json"))
    assert json.loads(capsys.readouterr().out)["remarks"] == [remark]
    output.show(result, Output(format="json", adjust="holm"))
    assert "no p-value below" in json.loads(capsys.readouterr().out)["warnings"][-1]


def test_a_functions_one_number_also_answers_to_statistic():
    x = np.random.default_rng(0).normal(size=40)
    result = dh.bootstrap(np.mean, x, targets="statistic", n_resamples=39, rng=1)
    assert list(result.names) == ["mean"] and result.group_test(["statistic"]) > 0
