"""Regressions with absorbed factors, against pyfixest and wildboottest, which must be installed.

Each contender has a process of its own, for its memory, and the same number of runs: the first use
of much memory can take longer than the arithmetic.
"""

import multiprocessing
import os
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import dhboot as dh
from bench.speed.measure import Measurement, in_turns, peak_memory, timed, workers

COLUMNS = ["policy", *(f"x{j}" for j in range(1, 10))]
LABELS = ["unit", "year", "state"]


def panel(rows, units, periods, clusters, seed=1, first=0):
    """Rows in random order. Units, numbered from `first`, are nested in the clusters."""
    rng = np.random.default_rng(seed)
    unit, year = first + rng.permutation(rows) % units, rng.integers(periods, size=rows)
    return _observed(rng, unit, year, periods, clusters)


def _observed(rng, unit, year, periods, clusters):
    state, rows = unit % clusters, len(unit)
    frame = {"unit": unit, "year": year, "state": state}
    frame["policy"] = 1.0 * ((state % 2 == 0) & (year >= periods // 4 + state % (periods // 2)))
    effects = np.sin(unit) + np.cos(year)
    frame |= {name: rng.normal(size=rows) + effects for name in COLUMNS[1:]}
    frame["y"] = frame["x1"] + effects + np.sin(state * 7.0 * year) + rng.normal(size=rows)
    return pd.DataFrame(frame, copy=False)


def _formula(factors):
    return f"y ~ {' + '.join(COLUMNS)} | {factors}"


def _fit(factors, frame):
    return dh.fit(dh.OLS(), frame, _formula(factors), groups="state", progress=False)


def _test(factors, count, frame, **options):
    options |= {"groups": "state", "targets": "policy", "n_resamples": count, "progress": False}
    result = dh.bootstrap(dh.OLS(), frame, _formula(factors), scheme="restricted-wild", **options)
    return result.pvalues(), result.confidence_interval()


def _feols(factors, frame, lean=True):
    import pyfixest

    options = {"copy_data": False, "store_data": not lean, "lean": lean}
    return pyfixest.feols(_formula(factors), frame, vcov={"CRV1": "state"}, **options)


def _wildboottest(factors, count, frame):
    return _feols(factors, frame, lean=False).wildboottest(param="policy", reps=count)


def _timings(shape, calls, repeats):
    warnings.simplefilter("ignore")
    for call in calls:
        call(panel(20_000, 100, 20, 20))
    frame = shape if isinstance(shape, str) else panel(*shape)
    calls = [partial(call, frame) for call in calls]
    first, later = in_turns(*calls, repeats=1), in_turns(*calls, repeats=repeats - 1)
    # Later runs also hold what the first has left behind.
    return [
        replace(run, seconds=min(run.seconds, other.seconds))
        for run, other in zip(first, later, strict=True)
    ]


def _in_process(*call):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*call).result()


def _alone(shape, *calls, repeats=3):
    """`shape` has the arguments of `panel`, or is a store's path."""
    return _in_process(_timings, shape, calls, repeats)


def _ingest(shape, store):
    dh.ingest(panel(*shape), store, labels=LABELS, progress=False)


def bench_fit(folder):
    shape = (10**7, 10**5, 1000, 10**5)
    (ours,), (peer,) = (_alone(shape, partial(f, "unit + year"), repeats=2) for f in (_fit, _feols))
    _in_process(_ingest, shape, folder / "store")
    (stored,) = _alone(str(folder / "store"), partial(_fit, "unit + year"), repeats=2)
    for source, timing in [("a frame of 1,120 MB", ours), ("a store", stored)]:
        yield Measurement(
            f"fit from {source}, n=10⁷, p=10, factors of 10⁵ and 10³ levels",
            timing,
            "pyfixest",
            peer.seconds,
            target="no slower, in a third of its memory",
            met=timing.seconds <= peer.seconds and 3 * timing.memory <= peer.memory,
            remark=f"it takes {peer.memory / 1e6:,.0f} MB",
        )


def bench_restricted(folder):
    shape, factors = (10**6, 50, 20, 50), "state + year"
    ours, fit = _alone(shape, partial(_test, factors, 99_999), partial(_fit, factors))
    (peer,) = _alone(shape, partial(_wildboottest, factors, 99_999))
    return Measurement(
        "restricted wild p-value and interval, n=10⁶, p=10, G=50, B=99,999",
        ours,
        "pyfixest and wildboottest",
        peer.seconds,
        target="≥ 10×, and ≤ 2× dh.fit",
        met=peer.seconds >= 10 * ours.seconds and ours.seconds <= 2 * fit.seconds,
        remark=f"{ours.seconds / fit.seconds:.1f}× dh.fit; it takes {peer.memory / 1e6:,.0f} MB",
    )


def bench_restricted_memory(folder):
    """The peer makes an indicator for each level, and runs out of memory, so it is not timed."""
    for title, shape, factors, count in [
        ("10⁵ unit effects, G=50, B=99,999", (10**6, 10**5, 20, 50), "unit + year", 99_999),
        ("G=5,000, B=9,999", (10**6, 5000, 20, 5000), "state + year", 9999),
    ]:
        (ours,) = _alone(shape, partial(_test, factors, count), repeats=2)
        title = f"restricted wild p-value and interval, n=10⁶, {title}"
        yield Measurement(title, ours, target="< 1 GB", met=ours.memory < 1e9)


def _by_unit(rows, number):
    return panel(rows // 100, rows // 1000, 100, 50, number, number * rows // 1000)


def _by_period(rows, number):
    """A random tenth of the units, so that every chunk has units from all over their range."""
    rng = np.random.default_rng(number)
    unit = rng.choice(rows // 10, rows // 100, replace=False)
    return _observed(rng, unit, np.full(len(unit), number), 100, 50)


def _write(folder, part, rows, number):
    frame = part(rows, number).astype(dict.fromkeys(COLUMNS, "float32"))
    frame.to_parquet(folder / f"{number:02}.parquet")


def _larger_than_workers(folder, part, rows):
    (files := folder / "files").mkdir(parents=True)
    with workers(2, "2 GB") as client:
        client.gather(client.map(partial(_write, files, part, rows), range(100)))
        options = {"labels": LABELS, "dtype": "float32", "client": client, "progress": False}
        store, pids = str(folder / "store"), client.run(os.getpid).values()
        with peak_memory(*pids) as peaks:
            ingest = timed(partial(dh.ingest, files, store, **options))
            shutil.rmtree(files)
            test = timed(partial(_test, "unit + year", 9999, store, client=client))
    shutil.rmtree(folder)
    return ingest, test, max(peaks)


def bench_larger_than_workers(folder, rows=10**8):
    """From 100 Parquet files. The client's memory includes the scheduler's."""
    for title, part in [("files by unit", _by_unit), ("files by period", _by_period)]:
        ingest, test, peak = _in_process(_larger_than_workers, folder / "panel", part, rows)
        yield Measurement(
            f"restricted wild, n=10⁸, p=10, 10⁷ units, 100 periods, two workers of 2 GB, {title}",
            test,
            target="client < 400 MB",
            met=max(ingest.memory, test.memory) < 4e8,
            remark=f"ingest {ingest.seconds:.0f} s, {ingest.memory / 1e6:,.0f} MB; "
            f"workers up to {peak / 1e6:,.0f} MB",
        )
