"""Least squares from a local store, B = 1,000."""

from functools import partial

import numpy as np

import dhboot as dh
from bench.speed.measure import Measurement, dgemm_seconds, timed, workers

B = 1000


def _store(folder, n, p):
    return dh.simulate(folder / f"{n}-{p}", rows=n, columns=p, rng=1)


def _bootstrap(folder, data, scheme, **options):
    run = partial(dh.bootstrap, dh.OLS(), scheme=scheme, n_resamples=B, progress=False, **options)
    warm = folder / "warm"
    run(dh.simulate(warm, rows=40_000, columns=50, rng=1, overwrite=True))
    return lambda: run(data).confidence_interval()


def _in_memory(data):
    return np.column_stack([np.ones(data.shape[0]), data.X.compute()]), data.y.compute()


def bench_wild(folder):
    n, p = 10**6, 50
    data, limit = _store(folder, n, p), dgemm_seconds(2 * n * p * B)
    ours = timed(_bootstrap(folder, data, "wild"), repeats=3)
    with workers() as client:
        remote = timed(_bootstrap(folder, data, "wild", client=client), repeats=3)
    X, y = _in_memory(data)

    def batched(count):
        projection = np.linalg.solve(X.T @ X, X.T)
        terms = projection * (y - X @ (projection @ y))
        for _ in range(count // 50):
            terms @ (2.0 * np.random.default_rng().integers(0, 2, (n, 50), np.int8) - 1)

    setup = timed(lambda: batched(0), repeats=3).seconds
    peer = setup + (timed(lambda: batched(200), repeats=3).seconds - setup) * B / 200
    return Measurement(
        "OLS wild, n=10⁶, p=50",
        ours,
        "batched NumPy",
        peer,
        limit,
        8 * n * (p + 1),
        "≤ 3× the limit",
        ours.seconds <= 3 * limit,
        f"aim of 1.5× {_verdict(ours.seconds <= 1.5 * limit)}; {remote.seconds:.2f} s on workers",
    )


def bench_default_from_a_store(folder):
    n, p = 10**6, 50
    call = _bootstrap(folder, _store(folder, n, p), "auto")
    # In turns, because a shared machine's speed drifts.
    rounds = [(timed(call, repeats=2), dgemm_seconds(2 * n * p * B)) for _ in range(2)]
    ours, limit = min((r[0] for r in rounds), key=lambda t: t.seconds), min(r[1] for r in rounds)
    title, met = "OLS auto, n=10⁶, p=50, from a store", ours.seconds <= 1.25 * limit
    return Measurement(title, ours, "", None, limit, 8 * n * (p + 1), "≤ 1.25× the limit", met)


def _verdict(met):
    return "met" if met else "**missed**"


def _pairs(folder, n, p, title, repeats):
    data = _store(folder, n, p)
    ours = timed(_bootstrap(folder, data, "pairs"), repeats)
    X, y = _in_memory(data)

    def one():
        rows = np.random.default_rng().integers(n, size=n)
        drawn = X.take(rows, axis=0)
        return np.linalg.solve(drawn.T @ drawn, drawn.T @ y.take(rows))

    peer, passes = B * timed(one, repeats=5).seconds, round(ours.read / (8 * n * (p + 1)))
    # The scores, and then two products a pass in single precision, which counts half.
    limit = dgemm_seconds(2 * n * p * B * (passes - 2))
    aim = f"aim of 50× {_verdict(peer >= 50 * ours.seconds)}"
    met = peer >= 20 * ours.seconds
    return Measurement(title, ours, "NumPy loop", peer, limit, 8 * n * (p + 1), "≥ 20×", met, aim)


def bench_pairs_tall(folder):
    return _pairs(folder, 10**6, 50, "OLS pairs, n=10⁶, p=50", 2)


def bench_pairs_broad(folder):
    return _pairs(folder, 200_000, 500, "OLS pairs, n=2·10⁵, p=500", 2)


def bench_jackknife(folder):
    data = _store(folder, 10**6, 50)
    ours = timed(lambda: dh.jackknife(dh.OLS(), data, progress=False), repeats=4)
    import statsmodels.api as sm

    X, y = _in_memory(data)
    peer = timed(lambda: sm.OLS(y, X).fit(cov_type="HC3").bse, repeats=4).seconds
    title, met = "OLS jackknife, n=10⁶, p=50", peer >= 3 * ours.seconds
    return Measurement(title, ours, "statsmodels HC3", peer, None, X.nbytes, "≥ 3×", met)


def bench_scaling(folder):
    small, large = (
        timed(_bootstrap(folder, _store(folder, n, 50), "wild"), repeats=2) for n in (10**6, 10**7)
    )
    ratio = large.seconds / small.seconds
    return Measurement(
        "OLS wild, n=10⁷, p=50",
        large,
        limit_seconds=dgemm_seconds(2e7 * 50 * B),
        data_bytes=8 * 51 * 10**7,
        target="≤ 12× the time at n=10⁶",
        met=ratio <= 12,
        remark=f"{ratio:.1f}×",
    )


def bench_small(folder):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(100, 5)), rng.normal(size=100)
    ours = timed(lambda: dh.bootstrap(dh.OLS(), X, y, n_resamples=B).summary(), repeats=5)
    return Measurement("OLS auto, n=100, p=5", ours, target="< 0.1 s", met=ours.seconds < 0.1)
