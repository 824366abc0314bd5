"""Writes the stores of a new format: python -m tests.compatibility.make FOLDER

The committed stores stand for those on users' disks. Never write them again: add a folder.
"""

import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import dhboot as dh
from dhboot.engine import journal, sizing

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


def main(folder):
    folder.mkdir()
    data = dh.ingest(frame(), folder / "dataset.zarr", response="outcome")
    for name, result in calls(data).items():
        result.save(folder / f"{name}.zarr")
        result.summary().to_csv(folder / f"{name}.csv")

    record = journal.Batches.record

    def record_and_stop(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    with (
        patch.object(journal, "__version__", "an earlier release"),
        patch.object(sizing, "batch_size", return_value=FINISHED),
        patch.object(journal.Batches, "record", record_and_stop),
        suppress(KeyboardInterrupt),
    ):
        dh.bootstrap(dh.OLS(), data, out=folder / "unfinished.zarr", **SETTINGS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
