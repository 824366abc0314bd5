"""Least squares on small clusters whose rows lie in random order, from a local store."""

from functools import partial

import numpy as np

import dhboot as dh
from bench.speed.measure import Measurement, in_turns

ROWS = 4 * 10**6


def _store(folder, rows):
    rng = np.random.default_rng(1)
    user, X = rng.permutation(rows) // 4, rng.normal(size=(5, rows))
    y = X[0] + rng.normal(size=rows) + rng.normal(size=rows // 4)[user]
    table = {**{f"x{j}": x for j, x in enumerate(X)}, "y": y, "user": user}
    return dh.ingest(table, folder / f"{rows}", response="y", groups="user")


def _compare(folder, title, ours, peer_name, peer, most):
    for call in (ours, peer):
        call(dh.OLS(), _store(folder / str(id(call)), 40_000), progress=False)
    data = _store(folder, ROWS)
    calls = (partial(call, dh.OLS(), data, progress=False) for call in (ours, peer))
    first, second = in_turns(*calls, repeats=3)
    ratio, target = first.seconds / second.seconds, f"≤ {most}× its time"
    return Measurement(
        title, first, peer_name, second.seconds, None, 56 * ROWS, target, ratio <= most
    )


def bench_wild(folder):
    wild = partial(dh.bootstrap, scheme="wild", n_resamples=1000)
    title = "clustered OLS wild, n=4·10⁶, p=5, G=10⁶"
    return _compare(folder, title, wild, "the same, unclustered", partial(wild, groups=False), 2)


def bench_jackknife(folder):
    title = "cluster jackknife, n=4·10⁶, p=5, G=10⁶"
    return _compare(folder, title, dh.jackknife, "dh.fit", dh.fit, 3)
