"""The calibration study's settings, and the data that each one simulates."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

ROWS = 500
KAPPAS = (0.01, 0.1, 0.3, 0.5)


@dataclass(frozen=True)
class Cell:
    estimator: str
    scheme: str
    kappa: float
    design: str = "Gaussian"
    errors: str = "normal"

    @property
    def data_name(self) -> str:
        return f"{self.kappa} {self.design} {self.errors} 0"

    @property
    def name(self) -> str:
        return f"{self.estimator} {self.scheme} {self.data_name}"

    @property
    def resamples(self) -> int:
        if self.estimator == "OLS":
            return 999 if self.scheme in ("auto", "residual", "wild") else 199
        slow = self.estimator == "median" and self.kappa * ROWS > 25
        return 79 if slow and self.scheme == "auto" else 199

    @property
    def data_sets(self) -> int:
        if self.kappa < 0.02:
            return 1000 if self.estimator == "OLS" and self.scheme == "auto" else 500
        cheap = self.scheme == "auto" and self.estimator == "OLS"
        if self.kappa < 0.2:
            return 60 * (3 if cheap else 1)
        if self.kappa < 0.4:
            return 60 if cheap else 40
        if cheap:
            return 42 if self.kappa < 0.6 else 84
        return 28 if (self.estimator, self.scheme) == ("Huber", "auto") else 14


def simulate(cell: Cell, rng: np.random.Generator):
    """X and y. Every true slope is zero."""
    X = rng.normal(size=(ROWS, round(cell.kappa * ROWS)))
    if cell.design == "elliptical":
        X *= rng.exponential(0.5**0.5, size=(ROWS, 1))
    y = (rng.laplace if cell.errors == "Laplace" else rng.normal)(size=ROWS)
    return X, y * np.sqrt((X**2).mean(axis=1)) if cell.errors == "by row length" else y


class Row(NamedTuple):
    labels: tuple[str, ...]
    cells: list[Cell | None]
    published: list[float | None]


class Table(NamedTuple):
    labels: tuple[str, ...]
    columns: list[str]
    rows: list[Row]


#: El Karoui and Purdom (2018), tables 1, A-1 and A-3, in percent.
PUBLISHED = [
    ("OLS", "normal", "residual", [4.0, 6.0, 9.8, 18.8]),
    ("OLS", "normal", "pairs", [4.0, 5.2, 3.3, 0.0]),
    ("OLS", "normal", "jackknife", [6.1, 3.4, 2.1, 0.5]),
    ("Huber", "normal", "residual", [5.7, 6.8, 9.0, 19.8]),
    ("Huber", "normal", "pairs", [5.4, 4.1, 0.4, 0.0]),
    ("Huber", "normal", "jackknife", [5.4, 3.7, 1.5, 0.2]),
    ("median", "normal", "residual", [6.3, 11.3, 13.7, 21.0]),
    ("median", "normal", "pairs", [3.5, 1.3, 0.3, 0.0]),
    ("Huber", "Laplace", "predicted-error", [4.8, 5.4, 3.5, 3.4]),
    ("Huber", "Laplace", "deconvolution", [3.6, 3.9, 3.7, 3.6]),
    ("median", "Laplace", "predicted-error", [4.2, 2.8, 2.6, 3.0]),
    ("median", "Laplace", "deconvolution", [3.1, 1.8, 2.2, 3.5]),
    ("OLS", "Laplace", "adjusted-pairs", [None, 5.1, 6.1, 5.7]),
]


def _row(labels, cell: Cell, kappas, most: float = 1) -> Row:
    cells = [replace(cell, kappa=kappa) if kappa <= most else None for kappa in kappas]
    return Row(labels, cells, [None] * len(kappas))


def _by_kappa(labels, kappas, rows) -> Table:
    return Table(labels, [f"p/n = {kappas[0]}", *map(str, kappas[1:])], list(rows))


def _published():
    for estimator, errors, scheme, rates in PUBLISHED:
        row = _row((estimator, errors, scheme), Cell(estimator, scheme, 0, errors=errors), KAPPAS)
        yield row._replace(published=rates)


def _auto():
    cases = [("Gaussian", "normal"), ("elliptical", "normal"), ("elliptical", "by row length")]
    for estimator, (design, errors) in product(("OLS", "Huber", "median"), cases):
        cell = Cell(estimator, "auto", 0, design, errors)
        most = 0.8 if estimator == "OLS" else 0.5
        yield _row((estimator, design, errors), cell, (*KAPPAS[1:], 0.8), most)


def _least_squares():
    for scheme in ("residual", "pairs", "jackknife", "auto"):
        yield _row((scheme,), Cell("OLS", scheme, 0), KAPPAS)


TABLES = {
    "auto": _by_kappa(("estimator", "design", "errors"), (*KAPPAS[1:], 0.8), _auto()),
    "published": _by_kappa(("estimator", "errors", "scheme"), KAPPAS, _published()),
    "figure": _by_kappa(("scheme",), KAPPAS, _least_squares()),
}
