"""A cluster that cannot do the work says why, and never waits for ever."""

import os
import signal
import socket
import sys
import threading
import types
from functools import partial, partialmethod

import dask.config
import pytest
from distributed import Client, Worker

import dhboot as dh
from dhboot.engine import graphs
from tests.deploy.processes import eventually
from tests.engine.calls import VERBS, tall
from tests.engine.farm import kill

FIT = VERBS["fit"]


def impatient():
    return dask.config.set({"dhboot.worker-timeout": "0.5s"})


def another_release():
    dh.__version__ = graphs.__version__ = "0.0.1"


def no_dhboot():
    sys.modules["dhboot"] = None


def another_disk():
    os.path.exists = lambda path, exists=os.path.exists: ".zarr" not in str(path) and exists(path)


@pytest.fixture
def no_client_is_left():
    """The garbage collector would close it, under a lock that a starting client holds."""
    before = set(threading.enumerate())
    yield
    assert "IO loop" not in [thread.name for thread in set(threading.enumerate()) - before]


@pytest.mark.parametrize("listens", [False, True])
def test_an_address_where_nothing_answers(listens, no_client_is_left):
    with socket.socket() as taken, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        taken.bind(("127.0.0.1", 0))
        if listens:
            taken.listen()
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(dh.RunError, match=f"No scheduler answers at {address}"):
            FIT(client=address)


@pytest.mark.parametrize("client", [4, "", "scheduler", "tcp://127.0.0.1", "smoke://127.0.0.1:1"])
def test_what_is_no_address(client, no_client_is_left):
    with pytest.raises(dh.InputError, match="address"):
        FIT(client=client)


def test_a_closed_client(farm):
    with Client(farm.start(workers=0), set_as_default=False) as client:
        pass
    with pytest.raises(dh.InputError, match="client is closed"):
        FIT(client=client)


def test_a_mistyped_timeout(client):
    with dask.config.set({"dhboot.worker-timeout": "soon"}):  # noqa: SIM117
        with pytest.raises(dh.InputError, match="worker-timeout is 'soon'"):
            FIT(client=client)


def test_a_scheduler_without_workers(farm):
    farm.start(workers=0)
    with impatient(), pytest.raises(dh.RunError, match=r"scheduler has .* for 0\.5 s"):
        FIT(client=farm.address)


@pytest.mark.parametrize("fault", ["has had no workers", "has not answered"])
def test_a_run_gives_up_on_a_cluster_that_has_gone(farm, small_tasks, fault):
    farm.start(workers=1)
    farm.order(hold="replicates", after=2)
    with small_tasks():
        running = farm.begin(VERBS["bootstrap"])
        farm.wait_until_held(running)
        if fault == "has had no workers":
            kill(*farm.workers)
        else:
            os.kill(farm.scheduler.pid, signal.SIGSTOP)
        with dask.config.set({"dhboot.worker-timeout": "2s"}):
            error = running.exception()
    assert isinstance(error, dh.RunError)
    assert "dhboot.worker-timeout" in str(error)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (another_release, "Worker tcp.* has dhboot 0.0.1. Install"),
        (no_dhboot, "Worker tcp.* has no dhboot. Install"),
        (another_disk, "Worker tcp.* cannot see .*data.zarr"),
    ],
)
def test_an_unfit_worker_is_found_before_any_work(farm, store_of, prepare, message):
    farm.start(workers=0)
    farm.add_worker(prepare)
    with pytest.raises(dh.RunError, match=message):
        FIT(store_of("fit"), client=farm.address)
    assert not farm.stages()


def behind_a_firewall(port):
    Worker.__init__ = partialmethod(Worker.__init__, contact_address=f"tcp://127.0.0.1:{port}")


def quick_to_give_up():
    dask.config.set({"distributed.comm.timeouts.connect": "2s"})


def test_a_worker_that_cannot_be_reached(farm):
    farm.start(workers=0, prepare=quick_to_give_up)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        farm.add_worker(partial(behind_a_firewall, closed.getsockname()[1]))
        with pytest.raises(dh.RunError, match=r"cannot connect to worker tcp.*--interface"):
            FIT(client=farm.address)


def test_a_scheduler_of_another_release(farm):
    with pytest.raises(dh.RunError, match=r"The scheduler has dhboot 0\.0\.1"):
        FIT(client=farm.start(workers=1, prepare=another_release))


def test_a_worker_of_another_release_that_joins_later(farm, small_tasks):
    farm.start(workers=1)
    farm.order(hold="replicates", after=1)
    with small_tasks():
        running = farm.begin(VERBS["bootstrap"])
        farm.wait_until_held(running)
        newcomer = farm.add_worker(another_release)
        eventually(lambda: farm.is_held(newcomer), "the new worker has a task")
        farm.order()
        with pytest.raises(dh.RunError, match=r"worker has dhboot 0\.0\.1"):
            running.result()


def test_a_module_that_only_the_client_has(client, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def mean(X): return X.mean()", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(dh.RunError, match=r"cannot load the call's code.*only_here"):
        dh.bootstrap(module.mean, tall()[1], client=client)
