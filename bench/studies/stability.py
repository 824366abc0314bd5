"""False selections of stability selection against its bound. About two minutes on one core."""

import warnings

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, toeplitz

N, P, COUNT = 100, 500, 60
#: The design, the number of true columns, and the errors.
CELLS = [
    ("independent", 0, "normal"),
    ("independent", 5, "normal"),
    ("Toeplitz 0.5", 5, "normal"),
    ("Toeplitz 0.9", 5, "normal"),
    ("genotypes", 5, "skewed"),
]


def data_set(rng: np.random.Generator, design: str, signals: int, errors: str) -> tuple:
    X = toeplitz(rng, N, P, float(design.split()[1]) if "Toeplitz" in design else 0.0)
    if design == "genotypes":
        X = (rng.random((2, N, P)) < rng.uniform(0.05, 0.5, P)).sum(axis=0)
    true = rng.choice(P, signals, replace=False)
    noise = rng.normal(size=N) if errors == "normal" else rng.exponential(size=N)
    return X, (X[:, true] / X[:, true].std(axis=0)).sum(axis=1) + noise, true


def main() -> None:
    bounds = [f"false, bound {b}" for b in ("1 (q = 20)", "4 (q = 20)", "0.2 (q = 7)")]
    print_row("design", "true columns", "errors", *bounds, "true found, bound 1", header=True)
    for cell in CELLS:
        rng, rows = np.random.default_rng(list(str(cell).encode())), []
        for _ in range(COUNT):
            X, y, true = data_set(rng, *cell)
            names = {f"x{j}" for j in true}
            usual, few = (
                dh.stability_selection(dh.Lasso(), X, y, n_selected=q, rng=rng, progress=False)
                for q in (None, 7)
            )
            found = [set(usual.selected()), set(usual.selected(4)), set(few.selected(0.2))]
            rows.append([*(len(each - names) for each in found), len(found[0] & names)])
        means, errors = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / COUNT**0.5
        print_row(*cell, *(f"{m:.2f} ± {e:.2f}" for m, e in zip(means, errors, strict=True)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    main()
