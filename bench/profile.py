"""Where a workload's processor time goes, on one thread: python -m bench.profile NAME..."""

import cProfile
import pstats
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import numpy as np

import dhboot as dh
from bench.speed.wide import analyse, sparse_problem

bootstrap = partial(dh.bootstrap, n_resamples=1000, progress=False)


def tall(folder, **model):
    return dh.simulate(folder / "data", rows=10**6, columns=50, effect=0.3, rng=1, **model)


def column():
    return np.random.default_rng(1).lognormal(size=10**6)


WORKLOADS = {
    "wild": lambda folder: partial(bootstrap, dh.OLS(), tall(folder), scheme="wild"),
    "pairs": lambda folder: partial(bootstrap, dh.OLS(), tall(folder), scheme="pairs"),
    "jackknife": lambda folder: partial(dh.jackknife, dh.OLS(), tall(folder), progress=False),
    "huber": lambda folder: partial(bootstrap, dh.Huber(), tall(folder)),
    "logistic": lambda folder: partial(bootstrap, dh.Logistic(), tall(folder, family="logistic")),
    "mean": lambda _: partial(bootstrap, dh.Mean(), column()),
    "quantile": lambda _: partial(bootstrap, dh.Quantile(), column()),
    "debiased-lasso": lambda _: partial(analyse, dh.DebiasedLasso(), *sparse_problem(100, 500)),
}


def report(name: str, call) -> None:
    """A function's own time includes its matrix products and array arithmetic."""
    call()  # to load the kernels
    profile = cProfile.Profile(time.process_time)
    profile.runcall(call)
    entries = pstats.Stats(profile).stats
    total = sum(entry[2] for entry in entries.values())
    print(f"{name}: {total:.2f} s")
    for (file, _, function), entry in sorted(entries.items(), key=lambda e: -e[1][2])[:10]:
        print(f"{entry[2] / total:6.0%}  {Path(file).stem}.{function}")


if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        with TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
            report(name, WORKLOADS[name](Path(folder)))
