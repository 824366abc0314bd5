"""The calls behind the stores in the format-* folders."""

import numpy as np
import pandas as pd

import dhboot as dh

SETTINGS = {"scheme": "wild", "n_resamples": 200, "studentize": True, "rng": 1}
FINISHED = 100


def frame():
    i = np.arange(60.0)
    dose, arm = i % 7 / 2, np.array(["control", "drug", "placebo"])[i.astype(int) % 3]
    outcome = 1 + dose + (arm == "drug") + (i * i % 11 - 5) / 4
    return pd.DataFrame({"dose": dose, "arm": arm, "outcome": outcome})


def calls(data):
    return {
        "fit": dh.fit(dh.OLS(), data, rng=1),
        "jackknife": dh.jackknife(dh.OLS(), data, rng=1),
        "bootstrap": dh.bootstrap(dh.OLS(), data, **SETTINGS),
    }
