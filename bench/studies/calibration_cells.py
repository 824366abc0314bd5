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
    #: Their sizes run from about one part to ten.
    clusters: int = 0
    rows: int = ROWS
    #: Score only the first slope.
    first_only: bool = False

    @property
    def data_name(self) -> str:
        name = f"{self.kappa} {self.design} {self.errors} {self.clusters}"
        return name if self.rows == ROWS else f"{name} {self.rows}"

    @property
    def name(self) -> str:
        return f"{self.estimator} {self.scheme} {self.data_name} {self.first_only}"

    @property
    def resamples(self) -> int:
        if self.estimator == "OLS" and not self.clusters:
            return 999 if self.scheme in ("auto", "residual", "wild") else 199
        slow = self.estimator.startswith(("median", "quantile")) and self.kappa * self.rows > 25
        return 79 if slow and self.scheme == "auto" else 199

    @property
    def data_sets(self) -> int:
        if self.first_only or self.rows < ROWS:
            return 800
        if self.kappa < 0.02:
            return 1000 if self.estimator == "OLS" and self.scheme == "auto" else 500
        cheap = self.scheme == "fit" or (self.scheme == "auto" and self.estimator == "OLS")
        if self.kappa < 0.2:
            return 60 * (3 if cheap else 1) * (1 + (self.kappa < 0.07))
        if self.kappa < 0.4:
            return 60 if cheap else 20 if self.estimator in ("Logistic", "Poisson") else 40
        if cheap:
            return 42 if self.kappa < 0.6 else 84
        return 28 if (self.estimator, self.scheme) == ("Huber", "auto") else 14


def simulate(cell: Cell, rng: np.random.Generator):
    """X, y, the clusters or None, and the true slopes."""
    n, p = cell.rows, round(cell.kappa * cell.rows)
    X, groups, slopes = rng.normal(size=(n, p)), None, np.zeros(p)
    if cell.design == "correlated":
        X = X @ np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(p), range(p)))).T
    elif cell.design == "elliptical":
        X *= rng.exponential(0.5**0.5, size=(n, 1))
    if cell.estimator in ("Logistic", "Poisson"):
        # Half the slopes matter, and the linear predictor has variance 4 or ¼.
        slopes[::2] = (2 if cell.estimator == "Logistic" else 0.5) / len(slopes[::2]) ** 0.5
        mean = np.exp(X @ slopes)
        y = rng.random(n) < mean / (1 + mean) if cell.estimator == "Logistic" else rng.poisson(mean)
        return X, y.astype(float), groups, slopes
    laws = {"Laplace": rng.laplace, "t₅": lambda size: rng.standard_t(5, size)}
    y = laws.get(cell.errors, rng.normal)(size=n)
    if cell.errors == "by a column":
        y *= np.abs(X[:, 0])
    elif cell.errors == "by row length":
        y *= np.sqrt((X**2).mean(axis=1))
    if cell.clusters:
        shares = np.cumsum(np.geomspace(1, 10, cell.clusters))
        groups = np.searchsorted(shares / shares[-1], (np.arange(n) + 0.5) / n)
        X += rng.normal(size=(cell.clusters, p))[groups]
        y += rng.normal(size=cell.clusters)[groups]
    return X, y, groups, slopes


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
    designs = ("Gaussian", "correlated", "elliptical")
    laws = ("normal", "Laplace", "t₅", "by a column", "by row length")
    for estimator, design, errors in product(("OLS", "Huber", "median"), designs, laws):
        most = 0.8 if estimator == "OLS" else 0.01 if errors.startswith("by") else 0.5
        cell = Cell(estimator, "auto", 0, design, errors)
        yield _row((estimator, design, errors), cell, (*KAPPAS, 0.8), most)


def _limits():
    for label, cell in [
        ("all", Cell("OLS", "wild", 0, "elliptical", "by row length")),
        *(
            ("that column's", Cell("OLS", scheme, 0, design, "by a column", first_only=True))
            for design, scheme in product(("Gaussian", "elliptical"), ("wild", "auto"))
        ),
        ("all", Cell("Huber", "auto", 0, "Gaussian", "by a column")),
        ("all", Cell("Huber", "auto", 0, "elliptical", "by row length")),
        ("all", Cell("Huber", "wild", 0)),
        ("all", Cell("Huber", "residual-leverage", 0)),
        ("all", Cell("Huber", "adjusted-pairs", 0)),
        ("all", Cell("Huber", "fit", 0)),
        ("all", Cell("median", "fit", 0)),
        ("all", Cell("quantile 0.8", "auto", 0)),
    ]:
        yield _row((cell.estimator, cell.scheme, cell.design, cell.errors, label), cell, (0.1, 0.3))


def _likelihoods():
    for estimator, scheme in product(("Logistic", "Poisson"), ("auto", "pairs")):
        most = 0.1 if (estimator, scheme) == ("Logistic", "pairs") else 0.2
        yield _row((estimator, scheme), Cell(estimator, scheme, 0), (0.01, 0.04, 0.1, 0.2), most)


def _clusters(counts):
    for estimator, scheme in [("OLS", "auto"), ("OLS", "wild"), ("OLS", "fit"), ("Huber", "auto")]:
        cells = [Cell(estimator, scheme, 0.006, clusters=count) for count in counts]
        yield Row((estimator, scheme), cells, [None] * len(counts))


def _small(sizes):
    for estimator, errors in product(("OLS", "Huber", "median"), ("normal", "by a column")):
        cells = [Cell(estimator, "auto", 3 / n, errors=errors, rows=n) for n in sizes]
        yield Row((estimator, errors), cells, [None] * len(sizes))


TABLES = {
    "auto": _by_kappa(("estimator", "design", "errors"), (*KAPPAS, 0.8), _auto()),
    "published": _by_kappa(("estimator", "errors", "scheme"), KAPPAS, _published()),
    "limits": _by_kappa(
        ("estimator", "scheme", "design", "errors", "slopes"), (0.1, 0.3), _limits()
    ),
    "likelihoods": _by_kappa(("estimator", "scheme"), (0.01, 0.04, 0.1, 0.2), _likelihoods()),
    "clusters": Table(
        ("estimator", "scheme"),
        ["5 clusters", "10", "30", "100"],
        list(_clusters((5, 10, 30, 100))),
    ),
    "small": Table(("estimator", "errors"), ["n = 20", "50"], list(_small((20, 50)))),
}
