"""The run that the deployments are set up for, and how to compare what they print."""

import io

import numpy as np
import pandas as pd

import dhboot as dh

ROLES = ["--response=revenue", "--groups=user"]
COMMAND = ["bootstrap", *ROLES, "--resamples=1999", "--seed=1", "--format=csv"]


def write_events(folder, rows=3000, columns=2, files=2):
    """Parquet files, and the table that threads give for them."""
    folder.mkdir()
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    frame["revenue"] = frame["x0"] + random.normal(size=rows)
    frame["user"] = [f"u{code}" for code in random.integers(rows // 20, size=rows)]
    for i, part in enumerate(np.array_split(np.arange(rows), files)):
        frame.iloc[part].to_parquet(folder / f"{i}.parquet", index=False)
    result = dh.bootstrap(dh.OLS(), frame, "revenue", groups="user", n_resamples=1999, rng=1)
    return result.summary()


def assert_same_table(printed, expected):
    table = pd.read_csv(io.StringIO(printed))
    expected = expected.reset_index()
    assert list(table["name"]) == list(expected["name"])
    for column in ["estimate", "standard_error", "low", "high"]:
        gap = np.abs(table[column] - expected[column]) / expected["standard_error"]
        assert (gap < 1e-6).all(), column
