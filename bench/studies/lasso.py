"""The study of Das and Lahiri (2019, section 4), and the constant of the threshold.

About ten minutes on one core. Name tables to run only those: schemes, threshold.
"""

import sys
import warnings

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, toeplitz

SLOPES = np.array([1, 1.25, 1.5, 1.75, 2, 2.25, 0, 0, 0, 0])
#: (rows, design, errors) to each scheme's published coverage: of the signals, zeros and region.
PUBLISHED = {
    (1000, "fixed", "χ²"): {
        "perturbation": "0.88–0.91; 0.89–0.92; 0.95",
        "residual": "0.76–0.86; 0.75–0.83; 0.75",
    },
    (1000, "fixed", "normal"): {
        "perturbation": "0.89–0.91; 0.89–0.92; 0.93",
        "residual": "0.80–0.86; 0.81–0.85; 0.80",
    },
    (1000, "random", "χ²"): {
        "perturbation": "0.89–0.91; 0.90–0.91; 0.94",
        "pairs": "0.89–0.91; 0.89–0.91; 0.90",
    },
    (1000, "random", "normal"): {
        "perturbation": "0.89–0.91; 0.89–0.92; 0.94",
        "pairs": "0.89–0.90; 0.75–0.78; 0.88",
    },
    (100, "fixed", "χ²"): {"perturbation": "0.60–0.81; 0.80–0.86; 0.89"},
    (100, "fixed", "normal"): {"perturbation": "0.78–0.89; 0.85–0.87; 0.92"},
}


def data_sets(n: int, design: str, law: str, count: int):
    rng, X = np.random.default_rng([n, *design.encode(), *law.encode()]), None
    for _ in range(count):
        if X is None or design == "random":
            X = np.hstack([toeplitz(rng, n, 6, 0.3), rng.normal(size=(n, 4))])
        errors = rng.chisquare(2, n) - 2 if law == "χ²" else rng.normal(size=n)
        yield X, X @ SLOPES + errors * np.sqrt(np.mean(np.abs(X) ** 5, axis=1)), rng


def coverages(cell, settings, count: int) -> list[list[str]]:
    """For each (scheme, threshold): two-sided, one-sided and the region's coverage at 90%."""
    found = []
    for X, y, rng in data_sets(*cell, count):
        alpha, rows = "cv", []
        for scheme, threshold in settings:
            options = {"scheme": scheme, "n_resamples": 399, "rng": rng, "progress": False}
            result = dh.bootstrap(dh.Lasso(alpha, threshold), X, y, **options)
            alpha, (low, high) = result.tuning["alpha"], result.confidence_interval(0.9)
            above = result.confidence_interval(0.9, alternative="greater").low <= SLOPES
            centre, radius = result.confidence_region(0.9)
            inside = np.linalg.norm(centre - SLOPES) <= radius
            rows.append([*(low <= SLOPES) & (high >= SLOPES), *above, inside])
        found.append(rows)
    return [
        [*(f"{a.min():.2f}–{a.max():.2f}" for a in (c[:6], c[6:10], c[10:20])), f"{c[20]:.2f}"]
        for c in np.mean(found, axis=0)
    ]


def schemes() -> None:
    measures = ("signals", "zeros", "one-sided", "region")
    published = "published: signals; zeros; region"
    print_row("n, design, errors", "scheme", *measures, published, header=True)
    for cell, figures in PUBLISHED.items():
        rows = coverages(cell, [(scheme, "auto") for scheme in figures], 600)
        for (scheme, figure), row in zip(figures.items(), rows, strict=True):
            print_row(", ".join(map(str, cell)), scheme, *row, figure)


def threshold() -> None:
    print_row("constant", "signals", "zeros", "one-sided", "region", header=True)
    n, constants = 300, {"0": 0, "1/8": 1 / 8, "1/4": 1 / 4, "1/2": 1 / 2}
    rate = np.log(n) * np.log(np.log(n)) / np.sqrt(n)
    settings = [("perturbation", constant * rate) for constant in constants.values()]
    for name, row in zip(constants, coverages((n, "random", "χ²"), settings, 600), strict=True):
        print_row(name, *row)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    tables = {"schemes": schemes, "threshold": threshold}
    for table in sys.argv[1:] or tables:
        tables[table]()
        print()
