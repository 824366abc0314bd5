"""How often 95% intervals miss, against p/n.

    python -m bench.studies.calibration [TABLE ...] [--scheduler ADDRESS] [--effort 1]
                                        [--keep FILE] [--figure docs/which-scheme.png]

Each Dask task simulates some data sets of one cell. Every slope of a data set is scored, and the
simulation error comes from the spread between data sets.
"""

import argparse
import json
import warnings
import zlib
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np

import dhboot as dh
from bench.studies.calibration_cells import KAPPAS, TABLES, Cell, simulate

ESTIMATORS = {
    "OLS": dh.OLS(),
    "Huber": dh.Huber(),
    "median": dh.QuantileRegression(),
}


def interval(cell: Cell, X, y, seed: int):
    estimator = ESTIMATORS[cell.estimator]
    options = {"rng": seed, "progress": False}
    if cell.scheme == "jackknife":
        return dh.jackknife(estimator, X, y, **options).confidence_interval(method="normal")
    result = dh.bootstrap(
        estimator, X, y, scheme=cell.scheme, n_resamples=cell.resamples, **options
    )
    if cell.scheme == "auto":
        return result.confidence_interval()
    # The order statistics at (B + 1)·2.5%: interpolated ones are too narrow when B is small.
    return np.nanquantile(result.replicates, [0.025, 0.975], axis=0, method="weibull")


def misses(cell: Cell, numbers: range) -> list[float]:
    """The share of the slopes that each of these data sets misses."""
    shares = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dh.ResultWarning)
        for number in numbers:
            rng = np.random.default_rng([zlib.crc32(cell.data_name.encode()), number])
            low, high = (end[1:] for end in interval(cell, *simulate(cell, rng), number))
            shares.append(float(np.mean(~((low <= 0) & (high >= 0)))))
    return shares


def run(cells: list[Cell], effort: float, known: dict[str, list[float]], keep: Path | None) -> None:
    """Adds the data sets that `known` lacks, for some cells at a time."""
    for first in range(0, len(cells), 8):
        tasks = []
        for cell in cells[first : first + 8]:
            wanted = round(effort * cell.data_sets)
            todo = range(len(known.setdefault(cell.name, [])), wanted)
            step = -(-wanted // 8)
            parts = [todo[i : i + step] for i in range(0, len(todo), step)]
            tasks += [(cell, dask.delayed(misses)(cell, part)) for part in parts]
        for (cell, _), shares in zip(tasks, dask.compute(*(t for _, t in tasks)), strict=True):
            known[cell.name] += shares
        if keep and tasks:
            keep.write_text(json.dumps(known))


def rate(shares: list[float]) -> tuple[float, float]:
    return 100 * np.mean(shares), 100 * np.std(shares, ddof=1) / len(shares) ** 0.5


def markdown(table, known: dict[str, list[float]]) -> str:
    lines = [[*table.labels, *table.columns], ["---"] * (len(table.labels) + len(table.columns))]
    for row in table.rows:
        entries = []
        for cell, published in zip(row.cells, row.published, strict=True):
            entry = "" if cell is None else "{:.1f} ± {:.1f}".format(*rate(known[cell.name]))
            entries.append(entry if published is None else f"{entry} ({published:.1f})")
        lines.append([*row.labels, *entries])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def draw(known: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes, colours = figure.subplots(), ("#D55E00", "#0072B2", "#CC79A7", "#009E73")
    for row, colour in zip(TABLES["figure"].rows, colours, strict=True):
        rates, errors = np.transpose([rate(known[cell.name]) for cell in row.cells])
        style = {"color": colour, "linewidth": 2.2 if row.labels == ("auto",) else 1.3}
        axes.errorbar(KAPPAS, rates, 2 * errors, marker="o", ms=3.5, label=row.labels[0], **style)
    axes.axhline(5, color="0.5", linewidth=0.8, zorder=0)
    axes.set(title="Least squares, n = 500", xlabel="p/n", ylabel="95% intervals that miss (%)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=130, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--scheduler", help="a Dask scheduler whose workers can import bench")
    parser.add_argument("--effort", type=float, default=1, help="times the usual data sets")
    parser.add_argument("--keep", type=Path, help="a file of the scores so far, to resume from")
    parser.add_argument("--figure", type=Path, help="needs the table 'figure'")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    keep = arguments.keep
    known = json.loads(keep.read_text()) if keep and keep.exists() else {}
    cluster = nullcontext()
    if arguments.scheduler:
        from distributed import Client

        cluster = Client(arguments.scheduler)
    # Warnings are filtered for the whole process, and a task's own call needs no more threads.
    warnings.simplefilter("ignore", dh.ResultWarning)
    with cluster:
        for name in arguments.tables or TABLES:
            cells = [cell for row in TABLES[name].rows for cell in row.cells if cell]
            run(cells, arguments.effort, known, keep)
            print(f"{name}\n\n{markdown(TABLES[name], known)}\n", flush=True)
    if arguments.figure:
        draw(known, arguments.figure)


if __name__ == "__main__":
    main()
