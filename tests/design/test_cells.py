"""Where cells are few, their moments give what the rows give."""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.design import cells, demeaned
from dhboot.schemes.responses.restricted_wild import RestrictedWild
from tests.panels import SLOPES, panel, refit

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
close = partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-10)
TEST = partial(dh.bootstrap, scheme="restricted-wild", n_resamples=199, rng=1)


def microdata():
    """Counties lie in states. State 8 has no weight, and the last row is alone in its year."""
    frame = panel(rows=24_000).assign(state=lambda f: f.person % 9, county=lambda f: f.person % 18)
    frame["policy"] = 1.0 * (frame.state % 2 == 0) * (frame.year >= 2 + frame.state % 3)
    frame["w"] *= (frame.state < 8) & (frame.index % 11 > 0)
    frame.loc[len(frame) - 1, ["state", "county", "year", "w"]] = 0, 0, 5, 1.0
    return frame.assign(half=frame.firm % 2)


FRAME = microdata()


def run(verb, factors=("state", "year"), frame=FRAME, y="y", **options):
    options = {"groups": "state", "columns": SLOPES, "sample_weight": "w"} | options
    return verb(dh.OLS(absorb=list(factors)), frame, y, **options)


@contextmanager
def accuracy():
    """The verdict on each set of cells that is made."""
    verdicts = []

    def judge(*arguments):
        verdicts.append(cells.is_accurate(*arguments))
        return verdicts[-1]

    with patch.object(demeaned, "is_accurate", judge):
        yield verdicts


def assert_as_by_rows(call, used=True):
    with accuracy() as verdicts:
        ours = call()
    assert set(verdicts) == {used}
    with patch.object(cells, "MAX_HELD", 0):
        theirs = call()
    close(ours.estimate, theirs.estimate)
    close(ours.standard_error, theirs.standard_error)
    close(ours.confidence_interval(), theirs.confidence_interval(), rtol=1e-6)
    close(ours.pvalues(), theirs.pvalues(), rtol=1e-6)
    assert list(map(str, ours.notes)) == list(map(str, theirs.notes))


@pytest.mark.parametrize(
    "factors",
    [["state"], ["year"], ["state", "year"], ["county", "year", "half"], ["year", "half"]],
    ids="+".join,
)
def test_each_statistic_is_that_of_a_refit(factors):
    with accuracy() as verdicts:
        result, fitted = run(TEST, factors, n_resamples=2), run(dh.fit, factors)
    assert verdicts == [True, True]
    slopes, sandwich = refit(FRAME, factors, FRAME.y, FRAME.w, "state")
    n = np.count_nonzero(FRAME.w) - ("year" in factors)
    k = 3 + 1 + 4 * ("year" in factors) + ("half" in factors)
    correction = 8 / 7 * (n - 1) / (n - k)
    close(fitted.estimate, slopes)
    close(fitted.standard_error**2, correction * np.diag(sandwich))
    close(fitted.covariance(), correction * sandwich)
    for b, t in enumerate(result._nulls(0.4, 1.0)[1]):
        y = result.replay(b, {"x": 0.4}).y
        slopes, sandwich = refit(FRAME, factors, y, FRAME.w, "state")
        close(t, (slopes[1] - 0.4) / np.sqrt(correction * sandwich[1, 1]), rtol=1e-6)


@pytest.mark.parametrize(
    "verb",
    [
        dh.fit,
        partial(dh.fit, covariance="cr2"),
        partial(dh.fit, y=["y", "firm"]),
        partial(dh.fit, sample_weight=None),
        dh.jackknife,
        TEST,
        partial(TEST, scheme=dh.Wild(restricted=True, leverage=False)),
        partial(TEST, scheme="jackknife-wild"),
        partial(TEST, scheme="pairs", studentize=True),
        partial(dh.subsample, size=6, n_resamples=9, rng=1),
    ],
)
def test_every_verb_gives_what_the_rows_give(verb):
    options = getattr(verb, "keywords", {})
    assert_as_by_rows(partial(run, getattr(verb, "func", verb), **options))


@pytest.mark.parametrize(
    ("columns", "used"),
    [
        ({"z": FRAME.z + 1e12, "y": FRAME.y - 1e9}, True),
        ({"x": FRAME.x * 1e-60, "z": FRAME.z * 1e60}, True),
        ({name: FRAME[name].astype(np.float32) for name in SLOPES}, True),
        ({"policy": 1.0 * (FRAME.state == 2) * (FRAME.year > 2)}, True),
        ({"z": FRAME.x + 1e-4 * FRAME.z}, False),
        ({"z": FRAME.z + 1e5 * FRAME.state}, False),
        ({"y": FRAME.y + 1e5 * FRAME.year}, False),
        ({"z": np.sin(FRAME.state) + np.cos(FRAME.year)}, False),
    ],
)
@pytest.mark.filterwarnings("ignore::dhboot.errors.DataWarning")
def test_rows_are_read_again_where_moments_would_lose_digits(columns, used):
    assert_as_by_rows(partial(run, TEST, frame=FRAME.assign(**columns)), used)


def test_a_large_store_is_read_once(tmp_path, client, small_tasks):
    frame = pd.concat([FRAME] * 4)[[*SLOPES, "y", "w", "state", "year"]]
    store = dh.ingest(frame, tmp_path / "data", labels=["state", "year"], chunks=(4096, 5))
    expected, fill, filled = run(TEST, frame=frame), demeaned.Shifted.__call__, []

    def counted(self, tile, out):
        filled.append(len(tile) * self.shift.any())
        fill(self, tile, out)

    with small_tasks("1 MiB"):
        with patch.object(demeaned.Shifted, "__call__", counted):
            run(TEST, frame=store).summary()
        run(TEST, frame=store, client=client, out=tmp_path / "out")
    assert sum(filled) == len(frame)
    close(dh.open_result(tmp_path / "out").confidence_interval(), expected.confidence_interval())


def test_an_interrupted_run_resumes_from_its_cells(tmp_path):
    stopped = patch.object(RestrictedWild, "prepare", side_effect=KeyboardInterrupt)
    with stopped, pytest.raises(KeyboardInterrupt):
        run(TEST, out=tmp_path / "out")
    with accuracy() as verdicts:
        resumed = run(TEST, out=tmp_path / "out")
    assert not verdicts
    close(resumed.confidence_interval(), run(TEST).confidence_interval())
