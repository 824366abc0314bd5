"""Designs for the studies and benchmarks with many columns."""

import os

import numpy as np


def toeplitz(rng: np.random.Generator, n: int, p: int, rho: float = 0.9) -> np.ndarray:
    """Normal columns, of which j and k have correlation rho^|j − k|."""
    columns = rng.normal(size=(p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def riboflavin():
    """The genes and y at the path RIBOFLAVIN, if set (Bühlmann, Kalisch and Meier 2014)."""
    import pandas as pd

    if "RIBOFLAVIN" not in os.environ:
        return None
    table = pd.read_csv(os.environ["RIBOFLAVIN"])
    y = table.pop("y").to_numpy()
    return table.select_dtypes("number"), y


def share(hits) -> str:
    """A proportion and its simulation error."""
    mean = np.mean(hits)
    return f"{mean:.3f} ± {np.sqrt(mean * (1 - mean) / len(hits)):.3f}"


def print_row(*cells, header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))
