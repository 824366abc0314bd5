"""The run that the deployments are set up for, and how to compare what they print."""

import io

import numpy as np
import pandas as pd

SIMULATION = {"rows": 3000, "columns": 4, "rng": 1}
COMMAND = ["bootstrap", "--resamples=1999", "--seed=1", "--format=csv"]


def assert_same_table(printed, expected):
    table = pd.read_csv(io.StringIO(printed))
    expected = expected.reset_index()
    assert list(table["name"]) == list(expected["name"])
    for column in ["estimate", "standard_error", "low", "high"]:
        gap = np.abs(table[column] - expected[column]) / expected["standard_error"]
        assert (gap < 1e-6).all(), column
