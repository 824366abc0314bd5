"""Pins a release's seeds and runs: python -m tests.compatibility.make_pins FOLDER

What is committed stands for what users have published and stored. Never write it again: add a
folder. No test imports this file, which reaches inside the release that it pins.
"""

import json
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np

import dhboot as dh
from dhboot.engine import journal, sizing
from tests.compatibility.calls import (
    METHODS,
    NAMED,
    ROLES,
    SCHEMES,
    cases,
    data,
    estimators,
    mixed_table,
    pinned,
    run,
    versions,
)

ALL = list(estimators(data("small")))
MAIN = [name for name in ALL if "(" not in name] + ["Marginal(array)", "function(weights)"]
FIXED = [name for name in METHODS if name not in ("auto", "exhaustive")]
VERBS = "fit jackknife delete-d subsample m-out-of-n little"
DESIGNS = ["groups", "strata", "groups strata", "sample_weight"]
USUAL = "pairs wild multiplier floored-wild perturbation fit jackknife subsample"

SEEDS = [
    *cases("small", MAIN, FIXED),
    *cases("small", ALL, USUAL),
    *cases("small", "Marginal(names)", FIXED),
    *cases("small", MAIN, f"{NAMED} {VERBS} studentized-pairs", DESIGNS),
    *cases("small", "Mean OLS", "Weights Wild(webb) studentized-wild", "groups sample_weight"),
    *cases("small", "Mean Variance Quantile", "pairs jackknife", "frequencies"),
    *cases("small", "OLS", "pairs", ["table", "groups sample_weight"]),
    *cases("small", "OLS(origin) Mean", "pairs jackknife", "positions contrasts float32"),
    *cases("tiny", "Mean Variance Quantile Statistic function", "exhaustive", ["", *DESIGNS]),
    *cases("long", "Mean OLS", [name for name in FIXED if name != "deconvolution"]),
    *cases("long", "Mean", "pairs bayesian poisson subsample little", DESIGNS),
    *cases("long", "Quantile Huber Logistic Marginal Lasso function", "pairs"),
    *cases("wide", "Mean Marginal(names)", USUAL, ["", "groups"]),
    *cases("wide", "Variance Quantile Correlation Marginal(array)", "pairs"),
    "wide Lasso perturbation",
    *cases("fat", "Lasso Lasso(cv) DebiasedLasso DebiasedLasso(cv)", "wild residual xyz-pairs"),
]
RUNS = [
    *cases("small", ALL, "auto"),
    *cases("small", "OLS", SCHEMES),
    *cases("small", "OLS", f"{VERBS} studentized-wild jackknife-trace"),
    *cases("small", "function", "Parametric(data) jackknife"),
    "small Huber predicted-wild",
    "small Lasso Perturbation",
    "small DebiasedLasso xyz-pairs",
    "tiny Mean exhaustive",
    *cases("small", "OLS(origin)", "wild", "names name positions mask contrasts contrast-list"),
    *cases("small", "OLS", "pairs", [*DESIGNS, "table", "dataset", "float32"]),
    *cases("small", "OLS Marginal", "auto", "groups"),
    "wide Marginal(names) auto names",
]


def write_seeds(path):
    values = {}
    for case in dict.fromkeys(SEEDS):
        try:
            values[case] = pinned(run(case))
        except (dh.InputError, dh.RunError, TypeError) as refusal:
            print(f"{case}: {refusal}")
    np.savez_compressed(
        path,
        cases=np.array(list(values), "S"),
        shapes=[rows.shape for rows in values.values()],
        values=np.concatenate([rows.ravel() for rows in values.values()]),
    )


def interrupted(case, folder, out):
    """Stopped after its first batch, or else just before its result is written."""
    record = journal.Batches.record

    def record_and_stop(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    with (
        patch.object(sizing, "batch_size", side_effect=lambda count, *_: max(count // 2, 1)),
        patch.object(journal.Batches, "record", record_and_stop),
        patch("dhboot.verbs.call.publish", side_effect=KeyboardInterrupt),
        suppress(KeyboardInterrupt),
    ):
        run(case, folder, out=out)


def write_runs(folder):
    dh.ingest(mixed_table(), folder / "dataset.zarr", **ROLES)
    index = {}
    for case in dict.fromkeys(RUNS):
        name, settings = str(len(index)), METHODS[case.split()[2]][1]
        try:
            whole = run(case, folder, out=folder / name / "whole")
        except dh.InputError as refusal:
            print(f"run {case}: {refusal}")
            continue
        interrupted(case, folder, folder / name / "unfinished")
        entry = {"folder": name, "names": list(whole.names), "pinned": pinned(whole).tolist()}
        if whole.n_resamples:
            entry["replicates"] = np.asarray(whole.replicates).tolist()
        if "n_resamples" in settings:
            count = "n_subsets" if "n_subsets" in settings else "n_resamples"
            more = {count: settings[count] + 2}
            entry |= {"more": more, "extended": run(case, folder, **more).replicates.tolist()}
        index[case] = entry
    return index


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main(folder):
    folder.mkdir()
    write_seeds(folder / "seeds.npz")
    with tempfile.TemporaryDirectory() as scratch:
        index = write_runs(Path(scratch))
        Path(scratch, "index.json").write_text(json.dumps({"versions": versions(), "runs": index}))
        with tarfile.open(folder / "runs.tar.xz", "w:xz") as archive:
            for path in sorted(Path(scratch).iterdir()):
                archive.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
