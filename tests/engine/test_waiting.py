"""Clusters that are late, scaled to nothing or short of memory. Workers are in this process."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.config
import pytest
from dask.task_spec import Task
from distributed import Client, LocalCluster
from distributed.core import Status

import dhboot as dh
from dhboot.engine import cluster as engine
from tests.deploy.processes import eventually
from tests.engine.calls import VERBS, assert_same, undisturbed

FIT = VERBS["fit"]


@contextmanager
def local(workers, threads=1, **options):
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        # The tests pause workers, and Dask's monitor must not undo it.
        dask.config.set({"distributed.worker.memory.pause": False}),
        LocalCluster(None, workers, threads, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def timeout(seconds):
    return dask.config.set({"dhboot.worker-timeout": seconds})


def set_status(cluster, worker, status):
    cluster.loop.add_callback(setattr, worker, "status", status)
    eventually(lambda: cluster.scheduler.workers[worker.address].status == status, "it is known")


def run(runner, function, *arguments):
    """The value of one task, as a pass of its own."""
    values = {}
    key = f"task-{time.monotonic_ns()}"
    runner.run({key: Task(key, function, *arguments)}, [key], values.__setitem__)
    return values[0]


def test_an_adaptive_cluster_starts_for_a_call_and_again_for_its_result():
    def scaled_to_zero():
        eventually(lambda: not cluster.scheduler.workers, "the workers have gone")
        return cluster.scheduler.n_tasks

    with local(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        result = VERBS["bootstrap"](client=client)
        assert_same(result, undisturbed("bootstrap"))
        later = dh.bootstrap(dh.Mean(), FIT.data()[0], rng=1, client=client)
        tasks = scaled_to_zero()
        later.summary(method="bca")
        assert scaled_to_zero() > tasks


def test_time_without_workers_between_passes_does_not_count():
    with local(1) as (cluster, client), engine.connect(client) as runner, timeout(2):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        eventually(lambda: not cluster.scheduler.workers, "the workers have gone")
        runner._monitor.poll()
        time.sleep(2.1)
        assert run(runner, abs, -1) == 1


def test_paused_workers_end_the_run_unless_they_soon_resume():
    with local(1) as (cluster, client), ThreadPoolExecutor() as pool:
        set_status(cluster, cluster.workers[0], Status.paused)
        with timeout(0.5), pytest.raises(dh.RunError, match=r"paused for 0\.5 s.*more memory"):
            FIT(client=client)
        running = pool.submit(FIT, client=client)
        with pytest.raises(TimeoutError):
            running.result(1)
        set_status(cluster, cluster.workers[0], Status.running)
        assert_same(running.result(), undisturbed("fit"))


def test_one_paused_worker_matters_only_if_it_keeps_a_task():
    with local(2) as (cluster, client), engine.connect(client) as runner:
        worker = cluster.workers[0]
        set_status(cluster, worker, Status.paused)
        with timeout(0.5):
            run(runner, time.sleep, 1)
        # As if it had paused just after the task was dealt.
        cluster.scheduler.running.add(state := cluster.scheduler.workers[worker.address])
        state.status = Status.running
        with dask.annotate(workers=[worker.address]), timeout(1):
            pause = threading.Thread(target=pause_when_dealt, args=(cluster.scheduler, state))
            pause.start()
            with pytest.raises(dh.RunError, match="paused for 1 s"):
                run(runner, abs, -1)


def pause_when_dealt(scheduler, state):
    eventually(lambda: state.processing, "the worker has the task")
    scheduler.loop.add_callback(scheduler.handle_worker_status_change, "paused", state.address, "")


def test_a_paused_worker_may_finish_a_long_task():
    with local(1) as (cluster, client), ThreadPoolExecutor() as pool:
        worker = cluster.workers[0]
        state = cluster.scheduler.workers[worker.address]
        with engine.connect(client) as runner, timeout(0.5):
            running = pool.submit(run, runner, time.sleep, 2)
            eventually(lambda: state.executing or running.done(), "the task runs")
            set_status(cluster, worker, Status.paused)
            assert running.result() is None


def test_a_late_scheduler_is_awaited_if_the_timeout_is_set():
    expected = undisturbed("fit")
    with timeout(600), ThreadPoolExecutor() as pool, socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
            running = pool.submit(FIT, client=f"tcp://127.0.0.1:{port}")
            with pytest.raises(TimeoutError):
                running.result(1)
        reserved.close()
        with local(1, scheduler_port=port):
            assert_same(running.result(), expected)
