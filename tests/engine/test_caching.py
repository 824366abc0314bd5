"""Remote stores: each chunk is fetched once, ahead of its use, by the worker that needs it."""

import builtins
import os
import threading
import time
from collections import Counter
from functools import partial
from types import SimpleNamespace

import dask.array
import dask.config
import distributed
import numpy as np
import psutil
import pytest
from dask.task_spec import Task
from distributed import Client, get_task_stream

import dhboot as dh
from bench.speed.slow_server import name_reader, serve
from dhboot.contracts.tiles import Layout
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.store.arrays import StoredSource
from dhboot.data.table import Table
from dhboot.engine import chunk_cache, restrictions
from dhboot.engine.chunk_cache import ChunkCache, Room
from dhboot.engine.cluster import MAX_FETCHED, connect
from dhboot.engine.engine import Engine
from dhboot.engine.passes import GraphPasses
from dhboot.engine.placement import SLOTS, Placement
from tests.deploy.processes import eventually
from tests.engine.calls import CALLS, assert_same, tall, undisturbed
from tests.engine.farm import kill
from tests.engine.test_waiting import local

#: The first few thousand rows are also read by themselves, and lie within one worker's share.
X, Y = (np.tile(part.T, 8).T for part in tall())
CHUNKS, CHUNK_BYTES, MEMORY = 8, 2048 * 4 * 8, "512 KiB"
pytestmark = pytest.mark.filterwarnings(
    "ignore::dhboot.errors.CalibrationWarning"
)  # of so small a B


@pytest.fixture
def server(tmp_path):
    dh.ingest((X, Y), tmp_path / "data.zarr", chunks=(2048, 4))
    with serve(tmp_path, latency=0, bandwidth=1e12) as started:
        started.data = f"{started.url}/data.zarr"
        yield started


@pytest.fixture
def bound(monkeypatch):
    """However busy the machine, no worker takes over another's tasks."""
    monkeypatch.setattr(restrictions, "MIN_IDLE_SECONDS", 1e9)


def requests(server):
    """For each chunk of X, how often it was asked for."""
    return Counter(served.path for served in server.log if "/X/c/" in served.path)


def assert_fetched_once(server):
    assert list(requests(server).values()) == [1] * CHUNKS


@pytest.mark.parametrize(
    ("name", "on_cluster", "settings"),
    [
        ("pairs", True, {}),
        ("pairs", False, {}),
        ("jackknife", True, {"dhboot.cache-memory": 0}),
        ("subsample", True, {"dhboot.cache-disk": 0}),
        ("bootstrap", True, {"dhboot.task-memory": "256 MiB"}),  # each task has all rows
    ],
)
def test_each_chunk_is_fetched_once(server, client, small_tasks, bound, name, on_cluster, settings):
    expected = CALLS[name](X, Y)
    with small_tasks(MEMORY), dask.config.set(settings):
        result = CALLS[name](server.data, client=client if on_cluster else None)
        result.summary()
    assert_same(result, expected)
    assert_fetched_once(server)


def test_the_result_uses_the_cache_of_its_call(server, client, small_tasks, bound):
    with small_tasks(MEMORY):
        result = CALLS["bootstrap"](server.data, client=client)
        with get_task_stream(client) as stream:
            result.summary(method="bca")
    assert stream.data
    assert_fetched_once(server)


def test_blocks_of_columns_are_fetched_once(server, client, small_tasks, bound):
    expected, data = undisturbed("marginal"), CALLS["marginal"].data()
    dh.ingest(data, server.folder / "wide.zarr", chunks=(40, 32))
    with small_tasks():
        result = CALLS["marginal"](f"{server.url}/wide.zarr", client=client)
        result.summary()
        # The workers' shares meet within a block, whose width differs between passes.
        assert requests(server).total() <= 1.1 * len(requests(server))
        assert_same(result, expected)


@pytest.mark.parametrize("chunks_kept", [0, 3, 10])
def test_plan_counts_what_is_fetched(server, small_tasks, chunks_kept):
    limits = {"dhboot.cache-memory": 0, "dhboot.cache-disk": chunks_kept * CHUNK_BYTES}
    dh.ingest(X, server.folder / "columns.zarr", chunks=(2048, 4))
    call = {"X": f"{server.url}/columns.zarr", "scheme": dh.Blocks(4), "n_resamples": 24}
    with small_tasks(MEMORY), dask.config.set(limits, scheduler="sync"):
        plan = dh.plan(dh.Mean(), **call)
        assert not requests(server)
        dh.bootstrap(dh.Mean(), **call)
    assert plan.bytes_cached == min(chunks_kept, CHUNKS) * CHUNK_BYTES
    first_rows = requests(server).total() - plan.bytes_read / CHUNK_BYTES
    assert 0 <= first_rows <= (0 if chunks_kept else 3)


def test_a_later_call_sees_a_store_that_was_replaced(server, client, small_tasks):
    with small_tasks(MEMORY):
        first = dh.fit(dh.OLS(), server.data, client=client)
        dh.ingest((2 * X, Y), server.folder / "data.zarr", chunks=(2048, 4), overwrite=True)
        second = dh.fit(dh.OLS(), server.data, client=client)
    np.testing.assert_allclose(second.estimate[1:], first.estimate[1:] / 2)
    ours = str(os.getpid())
    held = client.run(lambda: sum(name.endswith(ours) for name, _ in chunk_cache._caches))
    assert set(held.values()) == {1}


def test_the_next_chunk_is_fetched_while_this_one_is_computed(server, small_tasks):
    def sums(X, weights):
        # It is of the next task, and would never come if reading waited for computing.
        eventually(lambda: len(requests(server)) > 1, "another chunk is asked for")
        return weights @ X

    with small_tasks(MEMORY), dask.config.set(scheduler="sync"):
        passes = GraphPasses(
            engine := Engine(table_of(server.data), None, False), engine.table, 2**19
        )
        total = passes.reduce(lambda tile: sums(tile.X, np.ones(len(tile))))
    np.testing.assert_allclose(total, X.sum(0))


def table_of(store):
    return Table.of(
        Layout(len(X), 4, len(X)), {"X": Matrix.of(StoredSource(Location.of(store) / "X"))}
    )


def test_a_worker_dies_with_its_cache(server, farm, small_tasks, bound):
    expected = CALLS["bootstrap"](X, Y)
    farm.start(workers=0)
    victim, survivor = (farm.add_worker(name_reader) for _ in range(2))
    eventually(lambda: farm.count_workers() == 2, "the workers have joined")
    farm.order(hold="replicates", after=2)
    with small_tasks(MEMORY):
        running = farm.begin(CALLS["bootstrap"], server.data)
        eventually(lambda: running.done() or farm.is_held(victim), "it is held")
        assert_fetched_once(server)
        kill(victim)
        farm.order()
        assert_same(running.result(), expected)
    fetched = [served for served in server.log if "/X/c/" in served.path]
    lost = {served.path for served in fetched if served.reader == str(victim.pid)}
    assert len(lost) == CHUNKS // 2
    assert {served.reader for served in fetched[CHUNKS:]} == {str(survivor.pid)}
    assert {served.path for served in fetched[CHUNKS:]} <= lost
    assert max(requests(server).values()) == 2


def test_a_worker_dies_with_results_that_the_client_has_yet_to_fetch(farm, bound):
    def done(place, value):
        if not values:
            eventually(lambda: not any(client.processing().values()), "all tasks have run")
            kill(victim)
        values[place] = value

    farm.start()
    values, victim = {}, farm.workers[0]
    with Client(farm.address, set_as_default=False) as client, connect(client) as runner:
        (home,) = (name for name, pid in client.run(os.getpid).items() if pid == victim.pid)
        keys = [("dhboot-bound", i, home) for i in range(2 * MAX_FETCHED)]
        runner.run({key: Task(key, abs, -key[1]) for key in keys}, keys, done)
    assert values == {i: i for i in range(len(keys))}


def test_an_idle_worker_takes_over_from_one_that_is_stuck(server, monkeypatch):
    def step(tile):
        worker = distributed.get_worker().address
        if worker == slow and not threads:
            threads.append(worker)
            eventually(lambda: len(done) >= CHUNKS - 2, "the other has done nearly all")
        done.append(worker)
        time.sleep(0.05)  # Dask does not steal tasks that take no time
        return 1

    monkeypatch.setattr(restrictions, "MIN_IDLE_SECONDS", 0)
    monkeypatch.setattr(builtins, "shared_step", step, raising=False)
    done, threads = [], []
    with local(2) as (cluster, client):
        slow, engine = cluster.workers[0].address, Engine(table_of(server.data), client, False)
        with dask.config.set({"dhboot.task-memory": MEMORY}):
            passes = GraphPasses(engine, engine.table, 2**19)
            assert passes.reduce(lambda tile: builtins.shared_step(tile)) == len(done)


@pytest.mark.parametrize("kind", ["remote store", "local store", "array", "Dask array"])
def test_every_pass_is_spread_over_four_workers_of_four_threads(server, small_tasks, kind):
    dh.ingest((X, Y), server.folder / "long.zarr", chunks=(512, 4))
    data = {
        "remote store": [f"{server.url}/long.zarr"],
        "local store": [server.folder / "long.zarr"],
        "array": [X, Y],
        "Dask array": [dask.array.from_array(X, (512, 4)), Y],
    }[kind]
    with local(4, 4) as (_, client), small_tasks(MEMORY), get_task_stream(client) as stream:
        CALLS["bootstrap"](*data, client=client)
    passes = {}
    for task in stream.data:
        passes.setdefault(task["key"][0].rpartition("-")[0], Counter())[task["worker"]] += 1
    for counts in (passes[f"dhboot-{name}"] for name in ("factoring", "errors", "replicates")):
        assert len(counts) == 4
        assert min(counts.values()) >= counts.total() / 8


def test_workers_keep_their_shares_when_one_leaves_or_joins():
    placement = Placement()
    shares = []
    for threads in ({"a": 1, "b": 1, "c": 2}, {"a": 1, "c": 2}, {"0": 1, "a": 1, "c": 2}):
        placement.update(threads)
        shares.append(owners := np.array(placement._owners))
        for name, count in threads.items():
            assert abs((owners == name).sum() - SLOTS * count / sum(threads.values())) < 1
    assert set(shares[0][shares[0] != shares[1]]) == {"b"}
    assert set(shares[2][shares[1] != shares[2]]) == {"0"}


def test_the_cache_gives_way_to_the_worker(tmp_path, monkeypatch):
    def read(i):
        reads.append(i)
        return np.asfortranarray(np.arange(2**18).reshape(-1, 2) + i)

    def get_all():
        for i in range(40):
            chunk = cache.get((0, i, 0), partial(read, i))
            assert chunk.flags.f_contiguous
            assert chunk[-1, 0] == 2**18 - 2 + i

    # The process is at 40% of its limit, and then other work takes more.
    size, reads, other = 2**21, [], [40]
    usage = lambda _: SimpleNamespace(rss=other[0] * size + cache.memory_bytes)  # noqa: E731
    cache = ChunkCache(Room(1, 100 * size, 25 * size, str(tmp_path), 2**30))
    monkeypatch.setattr(psutil.Process, "memory_info", usage)
    monkeypatch.setattr(chunk_cache, "_caches", {("test", 0): cache})
    watcher = threading.Thread(target=cache.watch, args=[("test", 0)])
    watcher.start()
    get_all()
    assert (cache.memory_bytes, cache.disk_bytes) == (11 * size, 29 * size)
    other[0] = 58
    eventually(lambda: cache.disk_bytes == 38 * size and len(cache._on_disk) == 38, "it spills")
    get_all()
    assert (cache.memory_bytes, reads) == (2 * size, list(range(40)))
    assert not list(tmp_path.glob("tmp*"))
    monkeypatch.setattr(chunk_cache, "MAX_IDLE_SECONDS", 0)
    watcher.join()
    assert not cache.memory_bytes
    assert ("test", 0) not in chunk_cache._caches
