"""Panels, and least squares on their explicit indicators."""

from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import statsmodels
import statsmodels.api as sm

SLOPES = ["policy", "x", "z"]


def panel(states=9, seed=0, rows=360):
    """People live in one state. Years and firms cross the states."""
    rng = np.random.default_rng(seed)
    person = rng.integers(0, rows // 8, rows)
    frame = pd.DataFrame({"person": person, "state": (person * person // 7) % states})
    frame["year"], frame["firm"] = rng.integers(0, 5, rows), rng.integers(0, 12, rows)
    frame["policy"] = 1.0 * (frame.state % 2 == 0) * (frame.year >= 2 + frame.state % 3)
    frame["x"] = rng.normal(size=rows) + frame.year + frame.firm / 4
    frame["z"] = 1e3 + rng.exponential(size=rows) + np.sin(frame.person)
    shocks = rng.normal(size=(states, 5))[frame.state, frame.year]
    frame["y"] = frame.x / 5 + frame.person % 7 + frame.firm + shocks + rng.normal(size=rows)
    frame["w"] = rng.uniform(0.3, 3, rows)
    return frame


def indicators(frame, factors):
    columns = [np.ones((len(frame), 1))] + [pd.get_dummies(frame[f], dtype=float) for f in factors]
    return np.hstack(columns)


def refit(frame, factors, y, weights, groups=None):
    """The slopes, and their sandwich with no factor on it: HC0, or CR0 with `groups`."""
    root = np.sqrt(np.asarray(weights))[:, None]
    effects = indicators(frame, factors) * root
    both = np.column_stack([frame[SLOPES], y]) * root
    both -= effects @ np.linalg.lstsq(effects, both, rcond=1e-10)[0]
    pulls = np.linalg.pinv(both[:, :-1]).T
    slopes = both[:, -1] @ pulls
    scores = pulls * (both[:, -1] - both[:, :-1] @ slopes)[:, None]
    if groups is not None:
        scores = pd.DataFrame(scores).groupby(frame[groups].to_numpy()).sum().to_numpy()
    return slopes, scores.T @ scores


@contextmanager
def as_if_large():
    """No factor is then small enough for its Gram matrix to be formed."""
    with ExitStack() as stack:
        for module in ("design.absorbing", "estimators.absorbed", "inference.restricted"):
            stack.enter_context(patch(f"dhboot.{module}.MAX_FACTORED", 0))
        stack.enter_context(patch("dhboot.estimators.absorbed.MAX_REWEIGHTED", 0))
        yield


def grunfeld():
    frame = sm.datasets.grunfeld.load_pandas().data
    return frame.assign(w=1 + frame.year % 3)


def petersen():
    """The test data of Petersen (2009), as statsmodels ships them."""
    path = Path(statsmodels.__file__).parent / "stats" / "tests" / "test_data.txt"
    return pd.read_csv(path, sep=r"\s+", names=["firm", "year", "x", "y"])
