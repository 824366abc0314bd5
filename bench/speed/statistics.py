"""Statistics of one column, n = 10⁶ and B = 1,000, against scipy and arch."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import dask
import numpy as np

import dhboot as dh
from bench.speed.measure import CORES, Measurement, in_turns, timed, workers

B, SAMPLED = 1000, 100
LSAT = [576, 635, 558, 578, 666, 580, 555, 661, 651, 605, 653, 575, 545, 572, 594]
GPA = [3.39, 3.30, 2.81, 3.03, 3.44, 3.07, 3.00, 3.43, 3.36, 3.13, 3.12, 2.74, 2.76, 2.88, 2.96]


def _column():
    return np.random.default_rng(1).lognormal(size=10**6)


def _against_peers(calls, statistic, x, cores, repeats):
    """The calls' timings, and the quicker peer's name and seconds.

    Neither peer is parallel, so with more cores each gets a thread for a share of the replicates.
    """
    from arch.bootstrap import IIDBootstrap
    from scipy import stats

    peers = {
        "scipy": lambda b: stats.bootstrap(
            (x,), statistic, n_resamples=b, batch=1, method="percentile"
        ),
        "arch": lambda b: IIDBootstrap(x).conf_int(statistic, reps=b, method="percentile"),
    }
    shares = [SAMPLED // cores] * cores
    with ThreadPoolExecutor(cores) as pool:
        theirs = [lambda peer=peer: list(pool.map(peer, shares)) for peer in peers.values()]
        timings = in_turns(*calls, *theirs, repeats=repeats)
    seconds, name = min(zip((t.seconds for t in timings[len(calls) :]), peers, strict=True))
    return timings[: len(calls)], name, seconds * B / sum(shares)


def _interval(estimator, x, method="percentile", **options):
    result = dh.bootstrap(estimator, x, scheme="pairs", n_resamples=B, progress=False, **options)
    return result.confidence_interval(method=method)


def _built_in(estimator, statistic, target, aim):
    x = _column()
    calls = [partial(_interval, estimator, x, method) for method in ("percentile", "bca")]
    memory = timed(calls[1]).memory  # before the peers take any
    (ours, bca), name, peer = _against_peers(calls, statistic, x, CORES, 5)
    (again,), _, alone = _against_peers(calls[:1], statistic, x, 1, 2)
    alone /= again.seconds
    added = bca.seconds / ours.seconds - 1
    return Measurement(
        f"{type(estimator).__name__}, n=10⁶",
        replace(ours, memory=memory),
        f"{name} on {CORES} threads",
        peer,
        target=f"≥ {target}×, and BCa adds ≤ 50%",
        met=peer >= target * ours.seconds and added <= 0.5,
        remark=f"aim of {aim}× {'met' if peer >= aim * ours.seconds else '**missed**'}; BCa adds "
        f"{added:.0%}; {alone:.0f}× the peer as it comes, on one thread",
    )


def bench_mean(folder):
    return _built_in(dh.Mean(), np.mean, 10, 30)


def bench_quantile(folder):
    return _built_in(dh.Quantile(), np.median, 20, 100)


def _spread(x):
    return np.abs(x - x.mean()).mean()


def bench_function(folder):
    x = _column()
    with dask.config.set(scheduler="sync"), workers() as client:
        few = timed(lambda: dh.bootstrap(_spread, x, n_resamples=B // 10, progress=False))
        calls = [partial(_interval, _spread, x, client=where) for where in (None, client)]
        memory = timed(calls[0]).memory  # before the peers take any
        (one, two), name, peer = _against_peers(calls, _spread, x, 1, 2)
    return Measurement(
        "a Python function, n=10⁶, one core",
        replace(one, memory=memory),
        name,
        peer,
        target="≥ 1×, and ≥ 1.6× on two workers",
        met=peer >= one.seconds and peer >= 1.6 * two.seconds,
        remark=f"{peer / two.seconds:.1f}× on two, which is {one.seconds / two.seconds:.1f}× our "
        f"own on one; {few.memory / 1e6:.0f} MB at B=100",
    )


def bench_exhaustive(folder):
    def run(n):
        result = dh.bootstrap(
            dh.Correlation(), LSAT[:n], GPA[:n], scheme="exhaustive", progress=False
        )
        return result.summary()

    run(8)
    ours = timed(lambda: print(run(15)))
    title = "exhaustive correlation, 77,558,760 resamples"
    met = ours.seconds < 60 and ours.memory < 500e6
    return Measurement(title, ours, target="< 60 s and < 500 MB", met=met)
