"""How long the command line takes to answer."""

import os
import subprocess
import sys

import numpy as np

from bench.speed.measure import Measurement, Timing, timed


def bench_startup(folder):
    table = folder / "small.csv"
    values = np.random.default_rng(1).normal(size=(100, 6))
    np.savetxt(table, values, delimiter=",", header="a,b,c,d,e,y", comments="")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    def measured(title, limit, repeats, *arguments):
        command = [sys.executable, "-m", "dhboot", *arguments]
        options = {"env": environment, "check": True, "capture_output": True}
        seconds = timed(lambda: subprocess.run(command, **options), repeats).seconds
        return Measurement(title, Timing(seconds, 0, 0), target=f"< {limit} s", met=seconds < limit)

    five = folder / "five.csv"
    np.savetxt(five, values[:5, -2:], delimiter=",", header="x,y", comments="")
    small = ["bootstrap", str(table), "--response", "y"]
    return [
        measured("`dhboot --help`", 0.5, 3, "--help"),
        measured("`dhboot bootstrap`, n=100, the first time", 20, 1, *small),
        measured("`dhboot bootstrap`, n=100, kernels cached", 3, 3, *small),
        measured("`dhboot fit`, n=5", 1, 5, "fit", str(five), "--response=y"),
    ]
