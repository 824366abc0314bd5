"""An experiment from end to end: a folder of Parquet files, a local cluster, a table and a page."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import dhboot as dh
from dhboot.cli import output
from dhboot.cli.messages import say
from dhboot.cli.options import Output

USERS, FILES, ROWS = 200_000, 8, 250_000
PAGE = "dhboot-demo.html"


def write_sessions(folder: Path) -> None:
    """The new checkout brings 4% more orders. The new search is 3% slower, and changes no more."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, ids = np.random.default_rng(0), pa.array([f"u{user:06d}" for user in range(USERS)])
    arm, appetite = rng.integers(3, size=USERS), rng.gamma(2, 0.5, USERS)
    spent_before, slowness = appetite * rng.gamma(8, 10, USERS), rng.normal(0, 0.3, USERS)
    folder.mkdir()
    for part in range(FILES):
        user = rng.integers(USERS, size=ROWS)
        orders = rng.poisson(0.2 * appetite[user] * np.where(arm[user] == 1, 1.04, 1))
        columns = {
            "user": ids.take(user),
            "arm": pa.array(["control", "checkout", "search"]).take(arm[user]),
            "orders": orders,
            "revenue": (orders * rng.lognormal(3, 0.7, ROWS)).round(2),
            "visits": 1 + rng.poisson(2, ROWS),
            "latency": rng.lognormal(5 + slowness[user], 0.4) * np.where(arm[user] == 2, 1.03, 1),
            "spent_before": spent_before[user].round(2),
        }
        pq.write_table(pa.table(columns), folder / f"part-{part}.parquet")


def run(options: Output) -> None:
    import dask.config
    from distributed import Client, LocalCluster

    options = replace(options, html=options.html or PAGE)
    output.check(options)
    metrics = [
        dh.Mean(columns=["orders"]),
        dh.Ratio("revenue", "visits"),
        dh.Quantile([0.5, 0.95], columns=["latency"]),
    ]
    lifts = dh.Compare(metrics, "arm", "control", relative=True, covariates=["spent_before"])
    with TemporaryDirectory() as folder, dask.config.set({"temporary-directory": folder}):
        say(f"simulating {FILES * ROWS:,} sessions of {USERS:,} users in {FILES} Parquet files")
        say("in truth, checkout brings 4% more orders and revenue, and search is 3% slower")
        write_sessions(events := Path(folder, "events"))
        say("starting two workers on this machine; the first run also compiles their kernels")
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
        with cluster, Client(cluster) as client:
            say("comparing the arms, with users resampled whole")
            output.show(dh.bootstrap(lifts, events, groups="user", rng=1, client=client), options)
    say(f"the page, with a forest of the lifts, is {options.html}")
