"""Every estimator's default 95% interval, on real designs and on awkward populations.

    python -m bench.studies.defaults [tuning] [untouched] [populations] [series] [large]

A cell fails if its worst parameter misses with no warning more than 7.5% of the time, beyond
simulation error, or if its median width is over 1.5 times the oracle's and HC3's. The oracle knows
the estimate's distribution. `--cells` prints every cell, `--only` names estimators, and `--scale`
multiplies the data sets.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special, stats

import dhboot as dh
from bench.studies import battery
from bench.studies.designs import print_row

#: Each with its number of data sets in a cell, which is lower for the slow ones.
REGRESSIONS = {
    "OLS": (dh.OLS(), 300),
    "Marginal": (dh.Marginal(), 100),
    "Huber": (dh.Huber(), 100),
    "QuantileRegression": (dh.QuantileRegression(), 100),
    "Logistic": (dh.Logistic(), 100),
    "Poisson": (dh.Poisson(), 100),
}
STATISTICS = {
    "Mean": (dh.Mean(), lambda x, y: x.mean(axis=-1)),
    "Variance": (dh.Variance(), lambda x, y: x.var(axis=-1, ddof=1)),
    "Quantile(0.5)": (dh.Quantile(0.5), lambda x, y: np.quantile(x, 0.5, axis=-1)),
    "Quantile(0.95)": (dh.Quantile(0.95), lambda x, y: np.quantile(x, 0.95, axis=-1)),
    "Correlation": (dh.Correlation(), lambda x, y: stats.pearsonr(x, y, axis=-1).statistic),
}


class Cell(NamedTuple):
    estimator: str
    data: str
    case: str
    count: int
    #: Percentages: of runs that warn or refuse, and of silent misses, on average and at worst.
    warned: float
    missed: float
    worst: float
    width: float
    #: Whether the worst is over 7.5%, at a false-alarm rate of 1% a cell.
    fails: bool


def score(label: tuple[str, ...], runs: list[Callable], truth: Any, floor: Any = 0.0) -> Cell:
    """NaN in `truth` marks a parameter that is not scored. `floor` is a width that is allowed."""
    found, quiet = [], []
    for seed, run in enumerate(runs):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                result = run(rng=seed, progress=False)
            except dh.InputError:
                continue
            found.append([result.estimate, *result.confidence_interval()])
        quiet.append(not any(issubclass(w.category, dh.ResultWarning) for w in seen))
    count, silent = len(runs), np.array(quiet, bool)
    if not silent.any():
        return Cell(*label, count, 100, 0, 0, np.nan, False)
    estimates, low, high = np.swapaxes(found, 0, 1)
    scored = ~np.isnan(truth + 0 * estimates[silent][0])
    misses = (~((low <= truth) & (truth <= high)))[silent].sum(axis=0)[scored]
    oracle = np.ptp(np.nanquantile(estimates, [0.025, 0.975], axis=0), axis=0)
    # Of all runs, since those that do not warn are no fair sample of the widths.
    widths = np.nanmedian(high - low, axis=0) / np.maximum(oracle, floor)
    fails = stats.binom.sf(misses.max() - 1, count, 0.075) < 0.01 / len(misses)
    shares = 100 * np.array([count - silent.sum(), misses.mean(), misses.max()]) / count
    width = widths[scored].max() if silent.mean() > 0.5 else np.nan
    return Cell(*label, count, *shares, width, bool(fails))


def hc3_widths(X: np.ndarray, responses: np.ndarray) -> np.ndarray:
    D = np.column_stack([np.ones(len(X)), X])
    pulls = np.linalg.pinv(D)
    predicted = (responses - responses @ pulls.T @ D.T) / (1 - battery.leverages(X))
    errors = np.sqrt(predicted**2 @ pulls.T**2)
    return 2 * stats.t.ppf(0.975, len(X) - len(pulls)) * np.median(errors, axis=0)


def regression(name: str, entry: str, kind: str, scale: float) -> Cell:
    (estimator, count), X = REGRESSIONS[name], battery.design(entry)
    rng, count = np.random.default_rng(list((entry + kind).encode())), round(count * scale)
    truth, floor = np.zeros(X.shape[1] + 1), 0.0
    if name in ("Logistic", "Poisson"):
        truth[:2] = (-2.5 if kind == "rare" else 0.0), 0.5
        eta = np.broadcast_to(truth[0] + X @ truth[1:], (count, len(X)))
        Y = rng.binomial(1, special.expit(eta)) if name == "Logistic" else rng.poisson(np.exp(eta))
    else:
        Y = battery.errors(rng, X, kind, count)
        floor = hc3_widths(X, Y)
        if name == "Marginal":
            truth, floor = truth[1:], [hc3_widths(x[:, None], Y)[1] for x in X.T]
        elif name != "OLS" and kind == "skewed":
            truth[0] = np.nan
    runs = [partial(dh.bootstrap, estimator, X, y, n_resamples=399) for y in Y]
    return score((name, entry.split()[1], kind), runs, truth, floor)


def designs(entries: tuple[str, ...], only: list[str], scale: float) -> Iterator[Cell]:
    for name in (name for name in REGRESSIONS if name in only):
        counts = name in ("Logistic", "Poisson")
        kinds = ("usual", "rare") if counts else ("normal", "skewed", "unequal")
        for entry, kind in product(entries, kinds):
            yield regression(name, entry, kind, scale)


def sample(rng, population: str, n: int, shape: tuple[int, int], size: int = 1) -> np.ndarray:
    """x and y, whose normal scores have a correlation of ½, as have those within a cluster."""
    z = rng.normal(size=(2, *shape))
    if size > 1:
        z = (z + rng.normal(size=(2, shape[0], shape[1] // size)).repeat(size, axis=2)) / 2**0.5
    z[1] = z[0] / 2 + 0.75**0.5 * z[1]
    return battery.POPULATIONS[population](z, n)


def populations(only: list[str], scale: float) -> Iterator[Cell]:
    for population, n in product(battery.POPULATIONS, (20, 100, 1000)):
        rng = np.random.default_rng([n, *population.encode()])
        everyone = sample(rng, population, n, (1, 2_000_000))
        for name, size in product([name for name in STATISTICS if name in only], (1, 4)):
            estimator, exact = STATISTICS[name]
            options = {"groups": np.arange(n * size) // size} if size > 1 else {}
            xs, ys = sample(rng, population, n * size, (round(300 * scale), n * size), size)
            if population == "3 events" and size > 1:
                everyone_here = sample(rng, population, n * size, (1, 2_000_000))
            else:
                everyone_here = everyone
            runs = [
                partial(dh.bootstrap, estimator, x, y, n_resamples=399, **options)
                for x, y in zip(xs, ys if name == "Correlation" else [None] * len(xs), strict=True)
            ]
            case = f"{n:,} clusters" if size > 1 else f"{n:,} rows"
            yield score((name, population, case), runs, exact(*everyone_here))


def series(only: list[str], scale: float) -> Iterator[Cell]:
    """Autoregressions with a correlation of 0.7 between neighbours, by default and in blocks."""
    estimators = {"Mean": dh.Mean(), "OLS": dh.OLS(), "Quantile(0.5)": dh.Quantile(0.5)}
    for (name, estimator), n in product(
        (estimators | {"function": np.median}).items(), (100, 1000)
    ):
        noise = np.random.default_rng(n).normal(size=(round(200 * scale), 2, n + 50))
        data = signal.lfilter([1], [1, -0.7], noise)[:, : 1 + (name == "OLS"), 50:]
        for case, scheme in {"auto": "auto", "Blocks()": dh.Blocks()}.items():
            options = {"scheme": scheme, "n_resamples": 399}
            runs = [partial(dh.bootstrap, estimator, *columns, **options) for columns in data]
            if name in only:
                yield score((name, f"series of {n:,}", case), runs, 0.0)


def large(only: list[str], scale: float) -> Iterator[Cell]:
    """With 25,000 rows auto takes one step. Ten columns are skewed, binary or set the variance."""
    rng, n = np.random.default_rng(0), 25_000
    X = np.c_[rng.normal(size=(n, 6)), rng.exponential(size=(n, 2)), rng.random((n, 2)) < 0.3]
    eta, truth = X[:, 0] / 2 - 0.5, np.r_[-0.5, 0.5, np.zeros(9)]
    responses = {
        "Logistic": lambda: rng.binomial(1, special.expit(eta)),
        "Poisson": lambda: rng.poisson(np.exp(eta) * rng.exponential(size=n)),
        "Huber": lambda: eta + rng.standard_t(3, n) * (1 + abs(X[:, 1])),
        "QuantileRegression": lambda: eta + rng.standard_t(3, n) * (1 + abs(X[:, 1])),
    }

    def run(name: str, **options: Any) -> dh.BootstrapResult:
        result = dh.bootstrap(
            REGRESSIONS[name][0], X, responses[name](), n_resamples=399, **options
        )
        schemes.add(result.scheme)
        return result

    for name in (name for name in responses if name in only):
        schemes: set[str] = set()
        cell = score((name, "25,000 rows", ""), [partial(run, name)] * round(200 * scale), truth)
        yield cell._replace(case=", ".join(sorted(schemes)))


def report(cells: Iterator[Cell], each: bool) -> None:
    rows = defaultdict(list)
    heads = "warn", "silent misses", "worst parameter", "greatest width"
    print_row("estimator", "data", "case", "data sets", *heads, header=True)
    for cell in cells:
        rows[cell.estimator].append(cell)
        if each or cell.fails or cell.width > 1.5:
            figures = [f"{share:.1f}" for share in cell[4:7]]
            print_row(*cell[:4], *figures[:2], figures[2] + "!" * cell.fails, f"{cell.width:.2f}")
    print()
    print_row("estimator", "cells", *heads, "cells that miss", "cells too wide", header=True)
    for name, found in rows.items():
        warned, missed, worst, width, fails = np.array([cell[4:] for cell in found], float).T
        figures = f"{warned.mean():.1f}", f"{missed.mean():.1f}", f"{worst.max():.1f}"
        counts = int(fails.sum()), int((width > 1.5).sum())
        print_row(name, len(found), *figures, f"{np.fmax.reduce(width):.2f}", *counts)
    print(flush=True)


if __name__ == "__main__":
    tables = {
        "tuning": partial(designs, battery.TUNING),
        "untouched": partial(designs, battery.UNTOUCHED),
        "populations": populations,
        "series": series,
        "large": large,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--only", nargs="+", default=[*REGRESSIONS, *STATISTICS, "function"])
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--cells", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for table in arguments.tables:
        print(f"{table}:\n")
        report(tables[table](arguments.only, arguments.scale), arguments.cells)
