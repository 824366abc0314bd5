"""The graph for a terabyte, and `plan` against measured runs. These alone use private names."""

import pickle
import time
import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
from distributed import Client, LocalCluster

import dhboot as dh
from bench.speed.cluster import B, bootstrap, warm
from bench.speed.measure import Measurement, Timing, timed, workers
from dhboot.contracts.passes import add
from dhboot.contracts.tiles import Layout
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.store.arrays import StoredSource, create_array
from dhboot.data.table import Table
from dhboot.engine import graphs, sizing
from dhboot.engine.cluster import submit
from dhboot.engine.runners import DEFAULT_BUDGET, Threads
from dhboot.engine.task_inputs import TaskInputs


class Trace(NamedTuple):
    stage: str
    seconds: float
    read: int
    returned: int
    memory: int


def _trace_tasks(dask_worker, memory):
    """Runs on a worker, which then keeps a `Trace` of each task."""
    run_task, read_into = graphs.run_task, StoredSource.read
    dask_worker.traces, read = [], [0]

    def reading(source, *window):
        block = read_into(source, *window)
        read[0] += block.nbytes * source.location.url.endswith("/X")
        return block

    def traced(*arguments):
        read[0], start = 0, time.thread_time()
        if memory:
            tracemalloc.start()
        value = run_task(*arguments)
        seconds, peak = time.thread_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        stage = dask_worker.get_current_task()[0].removeprefix("dhboot-").rpartition("-")[0]
        dask_worker.traces.append(Trace(stage, seconds, read[0], len(pickle.dumps(value)), peak))
        return value

    graphs.run_task, StoredSource.read = traced, reading


def _traces(client):
    def take(dask_worker):
        taken, dask_worker.traces = dask_worker.traces, []
        return taken

    return [trace for traces in client.run(take).values() for trace in traces]


def bench_plan(folder):
    runs = [
        (dh.OLS(), "wild", 10**6, 50),
        (dh.OLS(), "pairs", 10**6, 50),
        (dh.OLS(), "wild", 200_000, 500),
        (dh.OLS(), "pairs", 200_000, 500),
        (dh.OLS(), "wild", 100_000, 50),
        (dh.Mean(), "poisson", 10**6, 50),
    ]
    found = []
    with workers(2) as client:
        warm(folder, client, "wild", "pairs")
        client.run(_trace_tasks, memory=True)
        for estimator, scheme, n, p in runs:
            data = dh.simulate(folder / "data", rows=n, columns=p, rng=1, overwrite=True)
            bootstrap(data, scheme, estimator, n_resamples=1, client=client)
            _traces(client)
            plan = dh.plan(estimator, data, scheme=scheme, n_resamples=B, client=client)
            ours = timed(partial(bootstrap, data, scheme, estimator, client=client))
            traces = _traces(client)
            read = sum(trace.read for trace in traces)
            pairs = {
                "passes": (plan.passes, read / (8 * n * p)),
                "tasks": (plan.tasks, len(traces)),
                "MB read": (plan.bytes_read / 1e6, read / 1e6),
                "MB moved": (plan.bytes_moved / 1e6, sum(t.returned for t in traces) / 1e6),
            }
            close = all(b / 2 <= a <= 2 * b for a, b in pairs.values())
            peak = max(trace.memory for trace in traces)
            pairs["MB a task"] = (plan.peak_memory / 1e6, peak / 1e6)
            rate = plan.flops / sum(trace.seconds for trace in traces) / 1e9
            figures = [f"{name} {a:,.0f} / {b:,.0f}" for name, (a, b) in pairs.items()]
            found.append(
                Measurement(
                    f"`plan` / measured: {type(estimator).__name__} {scheme}, n={n:,}, p={p}",
                    ours,
                    target="work within a factor of 2, memory a ceiling",
                    met=close and peak <= plan.peak_memory,
                    remark=f"{', '.join(figures)}; {rate:.0f} planned GFLOP a CPU-second",
                )
            )
    return found


def _described_only(folder, n, p):
    """A table whose store has its metadata and no chunks, which is all that a graph needs."""
    shapes = {"X": (n, p), "y": (n,)}
    arrays = {k: create_array(Location.of(folder / k), s, np.float64) for k, s in shapes.items()}
    matrices = {role: Matrix.of(array) for role, array in arrays.items()}
    return Table.of(Layout(n, p, n, has_response=True), matrices)


def _pass(table, cores, task, arguments):
    spans = sizing.row_spans(table, DEFAULT_BUDGET, cores)
    segments = [[(table.part(slice(r.start, r.stop)), None) for r in rows] for rows in spans]
    job = graphs.PassWork(None, arguments, add, DEFAULT_BUDGET)
    graph, keys = graphs.build("Replicates", task, job, segments, TaskInputs(table, Threads()))
    return graph, keys, [len(rows) for segment in spans for rows in segment]


def _nothing(*_):
    return 0


def bench_terabyte(folder):
    n, p, cores = 250_000_000, 500, 1000
    table, factor = _described_only(folder, n, p), np.ones((p + 1, p + 1))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        graph, keys, heights = _pass(table, cores, graphs.over_tiles, (factor,))
        futures = submit(client, graph, keys)
        while len(cluster.scheduler.tasks) < len(graph):
            time.sleep(0.01)
        built = time.perf_counter() - start
        del futures

    # The same graph with empty tasks costs this process only what the scheduler and client do.
    with workers(2) as client:
        empty, keys, _ = _pass(table, cores, _nothing, (factor,))
        start = time.process_time()
        client.gather(submit(client, empty, keys))
        overhead = (time.process_time() - start) / len(heights)

    height = int(np.median(heights))
    with workers(1) as client:
        warm(folder, client, "wild")
        client.run(_trace_tasks, memory=False)
        bootstrap(dh.simulate(folder / "span", rows=height, columns=p, rng=1), client=client)
        traces = _traces(client)
    lengths = {
        stage: sum(trace.seconds for trace in traces if trace.stage == stage)
        for stage in ("factoring", "errors", "replicates")
    }
    fed = {stage: seconds / overhead for stage, seconds in lengths.items()}
    return Measurement(
        f"The graph of a pass over 1 TB (n=2.5·10⁸, p=500) for {cores:,} cores, until the "
        "scheduler holds it",
        Timing(built, 0, 0),
        target="< 10 s, and the replicates' tasks feed 1,000 cores",
        met=built < 10 and fed["replicates"] >= cores,
        remark=f"{len(graph):,} tasks, of which {len(heights):,} read {height:,} rows and cost the "
        f"scheduler {1000 * overhead:.1f} ms each; "
        + ", ".join(f"{k} {lengths[k]:.1f} s a task feeds {fed[k]:,.0f} cores" for k in fed),
    )
