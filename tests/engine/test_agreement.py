"""A cluster gives the numbers that threads give, wherever the data are."""

import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client

import dhboot as dh
from tests.engine.calls import CALLS, OTHERS, SMALL, VERBS, assert_same, tall, undisturbed


@pytest.mark.parametrize("memory", [None, SMALL])
@pytest.mark.parametrize("form", ["store", "numpy", "dask"])
@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_on_every_form(client, store_of, small_tasks, verb, form, memory):
    expected, (X, y) = undisturbed(verb), tall()
    data = {
        "store": [store_of(verb)],
        "numpy": [X, y],
        "dask": [da.from_array(X, (700, 3)), da.from_array(y, 500)],
    }
    with small_tasks(memory):
        assert_same(VERBS[verb](*data[form], client=client), expected)


@pytest.mark.parametrize("name", OTHERS)
def test_every_kind_of_estimator(client, store_of, tmp_path, name):
    CALLS[name](store_of(name), client=client, out=tmp_path / "out")
    assert_same(dh.open_result(tmp_path / "out"), undisturbed(name))


def test_arrays_that_already_live_on_the_cluster(client, small_tasks):
    expected = undisturbed("bootstrap")
    X, y = client.persist([da.from_array(array, 512) for array in tall()])
    with small_tasks():
        assert_same(VERBS["bootstrap"](X, y, client=client), expected)
    assert_same(VERBS["bootstrap"](X, y, client=client), expected)


def test_other_peoples_zarr_arrays(client, tmp_path):
    X, y = tall()
    array = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(300, 3))
    assert_same(VERBS["bootstrap"](array, y, client=client), undisturbed("bootstrap"))


def test_the_current_client_is_the_default(client):
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with client.as_current():
        VERBS["fit"]()
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before


def test_a_result_outlives_its_client(client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        result = OTHERS["pairs"](client=own)
    np.testing.assert_array_equal(result.replay(3).weights, undisturbed("pairs").replay(3).weights)


def test_one_replicate_and_more_workers_than_tasks(client):
    result = VERBS["bootstrap"](client=client, n_resamples=1)
    np.testing.assert_allclose(result.replicates, undisturbed("bootstrap").replicates[:1])


def test_a_bad_value_is_named_from_a_worker(client):
    X, y = (array.copy() for array in tall())
    X[1500, 2] = np.nan
    with pytest.raises(dh.InputError, match="'x2' is missing in row 1500"):
        dh.fit(dh.OLS(), da.from_array(X, 512), y, client=client)


def test_a_functions_error_comes_back_with_its_traceback(client):
    def broken(X):
        return {}["absent"]

    with pytest.raises(dh.RunError, match=r"(?s)KeyError.*in broken"):
        dh.bootstrap(broken, tall()[1], client=client)


def test_a_function_that_cannot_travel(client):
    lock = threading.Lock()

    def locked(X):
        with lock:
            return X.mean()

    with pytest.raises(dh.InputError, match="cannot be sent to the workers"):
        dh.bootstrap(locked, tall()[1], client=client)
