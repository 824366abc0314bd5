"""Reductions by key give NumPy's sums, wherever they run and however they are cut up."""

import gc
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import cloudpickle
import dask.config
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dhboot as dh
from dhboot.contracts.groups import Finish, Grouping, key_order, run_starts
from dhboot.contracts.passes import stack
from dhboot.contracts.tiles import Tile
from dhboot.engine import derived, shuffle
from dhboot.engine.cluster import Cluster
from dhboot.engine.engine import Engine
from dhboot.engine.graphs import GraphBuilder
from dhboot.engine.local import LocalPasses
from dhboot.engine.passes import GraphPasses
from dhboot.engine.task_inputs import attached
from dhboot.estimators.permutation.linear import HeldRows
from tests.engine.calls import assert_same

N, COUNT = 12_000, 5000


def rows(ordered=False):
    """One key has a tenth of the rows, and some have none."""
    rng = np.random.default_rng(0)
    units = np.where(rng.random(N) < 0.1, 77, rng.integers(COUNT, size=N))
    return Tile(0, rng.normal(size=(N, 3)), units=np.sort(units) if ordered else units)


def expected(tile):
    return np.column_stack([np.bincount(tile.units, x, COUNT) for x in tile.X.T])


def by_unit(tile):
    return tile.units, tile.X


SUMS = Grouping(by_unit, COUNT, 3)


@pytest.fixture(params=["task", "threads", "two stages", "cluster"])
def passes(request, monkeypatch):
    if request.param == "two stages":
        monkeypatch.setattr(shuffle, "MAX_WAYS", 6)

    @contextmanager
    def open_passes(tile):
        budget = 2**15 if request.param == "two stages" else 2**18
        local = LocalPasses.holding(tile, budget)
        if request.param == "task":
            yield local
            return
        client = request.getfixturevalue("client") if request.param == "cluster" else None
        engine = Engine(local.table, client, False)
        with engine.running():
            yield GraphPasses(engine, local.table, budget)

    return open_passes


def joined_sums(tile):
    return tile.units, tile.side["sums"]


def less_sums(tile):
    return tile.X - tile.side["sums"]


@pytest.mark.parametrize("ordered", [False, True])
def test_sums_are_joined_back_to_their_rows(passes, ordered):
    tile = rows(ordered)
    with passes(tile) as data:
        sums = data.sum_by(SUMS)
        assert_allclose(sums.load().X, expected(tile), atol=1e-11)
        rest = data.join("sums", sums, on="units").reduce(less_sums, merge=stack)
        assert_allclose(rest, tile.X - expected(tile)[tile.units], atol=1e-11)


@pytest.mark.parametrize("ordered", [False, True])
def test_no_task_gets_more_sums_than_it_can_hold(client, small_tasks, monkeypatch, ordered):
    tile, budget, sizes = rows(ordered), 2**15, []
    table = LocalPasses.holding(tile, budget).table

    def noting(argument, role, matrix, chunks, own):
        sizes.append(8 * len(own) * matrix.shape[1])
        return attached(argument, role, matrix, chunks, own)

    monkeypatch.setattr(derived, "attached", noting)
    with small_tasks(budget), (engine := Engine(table, client, False)).running():
        data = GraphPasses(engine, table, budget)
        joined = data.join("sums", sums := data.sum_by(SUMS), on="units")
        assert bool(joined.table.matrices["sums"].source.by_row) != ordered
        data.join("again", sums, on="units")
        assert len(engine.inputs.held) == 2 - ordered
        rest = joined.reduce(less_sums, merge=stack)
        assert max(sizes) <= 2 * budget < 8 * 3 * COUNT
        assert joined.without_columns().reduce(lambda tile: len(tile.side)) == 0
    assert_allclose(rest, tile.X - expected(tile)[tile.units], atol=1e-11)
    assert_array_equal(joined.reduce(less_sums, merge=stack), rest)  # made again, after the call


def test_passes_over_labels_and_weights_read_no_column(monkeypatch):
    tile = replace(rows(), y=np.ones(N), weights=np.arange(N) % 2.0)
    table = LocalPasses.holding(tile, 2**18).table
    data = GraphPasses(engine := Engine(table, None, False), table, 2**18)
    with engine.running():
        sums = data.sum_by(SUMS)
        monkeypatch.setattr(table.X.source, "read", None)
        data.join("sums", sums, on="units")
        assert data.weighted_units() == len(np.unique(tile.units[1::2]))
        assert_array_equal(HeldRows.read(data).weights, tile.weights)


def far_apart(tile):
    return tile.units * 10**15, tile.X


def both(keys, sums):
    return keys, sums


def test_keys_may_be_sparse(passes):
    tile = rows()
    with passes(tile) as data:
        keys, sums = data.reduce_by(Grouping(far_apart, COUNT * 10**15, 3), both, merge=stack)
    assert_array_equal(keys, np.unique(tile.units) * 10**15)
    assert_allclose(sums, expected(tile)[keys // 10**15], atol=1e-11)


def greatest(keys, values):
    order = key_order(keys)
    starts = run_starts(keys[order])
    return keys[order[starts]], np.maximum.reduceat(values[order], starts)


def column(j, keys, values):
    return keys, values[:, [j]]


def test_rows_may_be_condensed_and_finished_otherwise(passes):
    tile, wanted = rows(), np.full(COUNT, -np.inf)
    np.maximum.at(wanted, tile.units, tile.X[:, 2])
    with passes(tile) as data:
        grouping = Grouping(by_unit, COUNT, 3, condense=greatest)
        found = data.sum_by(grouping, Finish(partial(column, 2), 1)).load().X[:, 0]
    assert_array_equal(found, np.where(np.isinf(wanted), 0, wanted))


def test_sums_are_held_while_they_are_needed_and_made_again_after_the_call():
    tile = rows()
    table = LocalPasses.holding(tile, 2**18).table
    data = GraphPasses(engine := Engine(table, None, False), table, 2**18)
    with engine.running():
        kept = data.sum_by(SUMS, keep=True)
        assert data.sum_by(SUMS, keep=True) is kept
        rest = kept
        for _ in range(3):
            rest = data.join("sums", rest, on="units").sum_by(Grouping(joined_sums, COUNT, 3))
        gc.collect()
        assert len(engine.inputs.held) == 2
    assert_allclose(kept.load().X, expected(tile), atol=1e-11)
    counts = np.bincount(tile.units, minlength=COUNT)[:, None]
    assert_allclose(rest.load().X, counts**3 * expected(tile), rtol=1e-9)


def test_workers_die_while_the_clusters_are_summed_and_while_they_hold_the_sums(farm, small_tasks):
    tile = rows()
    call = partial(dh.bootstrap, dh.Mean(), groups=tile.units, scheme="pairs", n_resamples=9, rng=1)
    expected = call(tile.X)
    farm.start()
    farm.order(die="once")
    with small_tasks("256 KiB"):
        running = farm.begin(call, tile.X)
        farm.finish(running)
    assert {"clusters", "cut", "finish", "replicates"} <= farm.deaths()
    assert_same(running.result(), expected)


def test_workers_die_while_scattered_levels_are_joined_to_their_rows(farm, small_tasks):
    tile = rows()
    model, X, y = dh.OLS(absorb=[tile.units]), tile.X[:, 1:], tile.X[:, 0]
    call = partial(dh.fit, model, X, y, groups=tile.units % 30)
    expected = call()
    farm.start()
    farm.order(die="once")
    with small_tasks("64 KiB"):
        running = farm.begin(call)
        farm.finish(running)
    assert {"absorbing", "joining", "factoring"} <= farm.deaths()
    assert_allclose(running.result().estimate, expected.estimate, rtol=1e-9)
    assert_allclose(running.result().standard_error, expected.standard_error, rtol=1e-9)


CLUSTERED = {
    "mean": lambda X, g, **o: dh.bootstrap(dh.Mean(), X, groups=g, n_resamples=9, **o),
    "wild": lambda X, g, **o: dh.bootstrap(
        dh.OLS(), X[:, 1], X[:, 0], groups=g, n_resamples=9, **o
    ),
    "jackknife": lambda X, g, **o: dh.jackknife(dh.OLS(), X[:, 1], X[:, 0], groups=g, **o),
    "marginal": lambda X, g, **o: dh.fit(dh.Marginal(), X[:, 1], X[:, 0], groups=g, **o),
}


@pytest.mark.filterwarnings("ignore:9 replicates do not reach")
@pytest.mark.parametrize("name", CLUSTERED)
def test_the_client_neither_gets_nor_sends_a_number_for_each_cluster(
    client, small_tasks, monkeypatch, name
):
    sizes, fetch, start = [], Cluster._fetch, GraphBuilder.__init__

    def noting(value):
        sizes.append(len(cloudpickle.dumps(value)))
        return value

    monkeypatch.setattr(Cluster, "_fetch", lambda *given: noting(fetch(*given)))
    monkeypatch.setattr(GraphBuilder, "__init__", lambda g, job, *a: start(g, noting(job), *a))
    with small_tasks("512 KiB"):
        result = CLUSTERED[name](rows().X, np.arange(N) % COUNT, client=client, rng=1)
        result.summary(method="bca" if name == "mean" else "auto")
    assert 0 < max(sizes) < COUNT


def test_many_clusters_are_summed_into_one_table_a_core():
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=300_000), rng.permutation(300_000) % 70_000
    with dask.config.set({"num_workers": 2}):
        error = dh.fit(dh.Mean(), x, groups=groups).standard_error
    sums = np.bincount(groups, x - x.mean())
    assert error == pytest.approx([(sums @ sums * 70_000 / 69_999) ** 0.5 / len(x)])
