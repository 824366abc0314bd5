"""Huber, median and logistic regression, B = 1,000. A peer's time is scaled up from some refits."""

import os
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import dhboot as dh
from bench.speed.measure import CORES, Measurement, peak_memory, timed, workers

B = 1000
R_REFITS = 100


def _bootstrap(estimator, *data, n_resamples=B, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dh.CalibrationWarning)
        return dh.bootstrap(estimator, *data, n_resamples=n_resamples, progress=False, **options)


def _against_r(folder, estimator, loss, peer, target):
    data = np.random.default_rng(1).normal(size=(500, 151))
    np.savetxt(folder / "data.txt", data)
    script = Path(__file__).with_name("robust_baseline.R")
    found = []
    for scheme in ("pairs", "residual"):
        run = partial(_bootstrap, estimator, data[:, 1:], data[:, 0], scheme=scheme)
        run(n_resamples=8)
        ours = timed(run, repeats=2)
        command = ["Rscript", script, folder / "data.txt", loss, scheme, str(R_REFITS), str(CORES)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        runs = [float(subprocess.check_output(command, env=one_thread)) for _ in range(2)]
        seconds = min(runs) * B / R_REFITS
        title, met = f"{loss.capitalize()} {scheme}, n=500, p=150", seconds >= target * ours.seconds
        found.append(Measurement(title, ours, peer, seconds, target=f"≥ {target}×", met=met))
    return found


def bench_huber_broad(folder):
    return _against_r(folder, dh.Huber(), "huber", "R's rlm", 20)


def bench_median(folder):
    return _against_r(folder, dh.QuantileRegression(), "median", "R's rq.fit, fn", 25)


def _seconds_for_all(refit, n):
    """The better of one refit at a time on all cores, and one on each core."""

    def one(seed):
        return refit(np.bincount(np.random.default_rng(seed).integers(n, size=n), minlength=n))

    together = timed(lambda: one(0)).seconds
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        apart = timed(lambda: list(pool.map(one, range(CORES)))).seconds / CORES
    return B * min(together, apart)


def _tall(folder, estimator, peers, **model):
    n, p = 10**6, 50
    data = dh.simulate(folder / "tall", rows=n, columns=p, effect=0.3, rng=1, **model)
    warm = dh.simulate(folder / "warm", rows=100_000, columns=2, effect=0.3, rng=1, **model)
    run = partial(_bootstrap, estimator, scheme="pairs")
    run(warm, n_resamples=8)
    ours = timed(lambda: run(data))
    with workers() as client:
        run(warm, n_resamples=8, client=client)
        with peak_memory(*client.run(os.getpid).values()) as peaks:
            remote = timed(lambda: run(data, client=client))
    X, y = data.X.compute(), data.y.compute()
    # A refit of the slower peers takes minutes, so a trial on some rows rules those out.
    trial = X[: n // 20], y[: n // 20], np.ones(n // 20, int)
    trials = {name: timed(partial(refit, *trial), 2).seconds for name, refit in peers.items()}
    times = {
        name: _seconds_for_all(partial(refit, X, y), n)
        for name, refit in peers.items()
        if trials[name] < 2 * min(trials.values())
    }
    peer = min(times, key=times.get)
    return Measurement(
        f"{type(estimator).__name__} pairs, n=10⁶, p=50",
        ours,
        peer,
        times[peer],
        data_bytes=8 * n * (p + 1),
        target="≥ 20×, under 1 GB a worker",
        met=times[peer] >= 20 * ours.seconds and max(peaks) < 1e9,
        remark=f"{remote.seconds:.1f} s and {max(peaks) / 1e6:.0f} MB each on {CORES} workers",
    )


def bench_huber_tall(folder):
    from sklearn.linear_model import HuberRegressor
    from statsmodels.api import RLM, add_constant

    peers = {
        "scikit-learn": lambda X, y, w: HuberRegressor(alpha=0).fit(X, y, sample_weight=w),
        "statsmodels": lambda X, y, w: RLM(y.repeat(w), add_constant(X.repeat(w, axis=0))).fit(),
    }
    return _tall(folder, dh.Huber(), peers)


def bench_logistic_tall(folder):
    from sklearn.linear_model import LogisticRegression
    from statsmodels.api import Logit, add_constant

    def unpenalized(solver):
        return lambda X, y, w: LogisticRegression(C=np.inf, solver=solver).fit(X, y, w)

    def logit(X, y, w):
        return Logit(y.repeat(w), add_constant(X.repeat(w, axis=0))).fit(disp=False)

    peers = {f"scikit-learn {name}": unpenalized(name) for name in ("lbfgs", "newton-cholesky")}
    return _tall(folder, dh.Logistic(), peers | {"statsmodels": logit}, family="logistic")
