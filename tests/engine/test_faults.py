"""Killed workers, clients and schedulers: the run ends with the undisturbed numbers."""

import signal
import sys

import pytest

import dhboot as dh
from dhboot.engine.cache import clear_cache
from tests.deploy.processes import eventually
from tests.engine.calls import CALLS, SMALL, assert_same, undisturbed
from tests.engine.farm import kill

BOOTSTRAP = CALLS["bootstrap"]
#: The stage that makes the replicates of the tall data, its tasks, and those done before a fault.
STAGE, TASKS, BEFORE = "replicates", 8, 5


def checkpoints(out):
    return [file for file in out.glob("journal/batch-*/*/*") if file.name.isdigit()]


@pytest.mark.parametrize(
    ("name", "memory", "stored"),
    [
        ("bootstrap", SMALL, True),
        ("jackknife", SMALL, False),
        ("subsample", SMALL, True),
        ("debiased-lasso", None, False),
    ],
)
def test_a_worker_dies_in_every_stage(farm, store_of, small_tasks, tmp_path, name, memory, stored):
    expected = undisturbed(name)
    clear_cache()
    farm.start()
    farm.order(die="once")
    with small_tasks(memory):
        running = farm.begin(CALLS[name], store_of(name) if stored else None, out=tmp_path / "out")
        farm.finish(running)
    assert farm.deaths() == set(farm.stages())
    assert len(farm.deaths()) >= 3
    assert_same(dh.open_result(tmp_path / "out"), expected)


def test_all_workers_die_and_a_new_one_finishes(farm, small_tasks):
    expected = undisturbed("bootstrap")
    farm.start()
    farm.order(hold=STAGE, after=BEFORE)
    with small_tasks():
        running = farm.begin(BOOTSTRAP)  # on arrays, whose only copies die with the workers
        farm.wait_until_held(running)
        kill(*farm.workers)
        farm.order()
        farm.add_worker()
        assert_same(running.result(), expected)


def test_a_worker_that_joins_takes_a_share(farm, store_of, small_tasks):
    expected = undisturbed("bootstrap")
    farm.start(workers=1)
    farm.order(hold=STAGE, after=1)
    with small_tasks():
        running = farm.begin(BOOTSTRAP, store_of("bootstrap"))
        farm.wait_until_held(running)
        newcomer = farm.add_worker()
        eventually(lambda: farm.is_held(newcomer), "the new worker has a task")
        farm.order()
        assert_same(running.result(), expected)
    assert farm.has_worked(newcomer)


def test_the_scheduler_dies_and_the_call_resumes(farm, store_of, small_tasks, tmp_path):
    expected, store, out = undisturbed("bootstrap"), store_of("bootstrap"), tmp_path / "out"
    farm.start(workers=1)
    farm.order(hold=STAGE, after=BEFORE)
    with small_tasks():
        running = farm.begin(BOOTSTRAP, store, out=out)
        eventually(lambda: len(checkpoints(out)) == BEFORE, "the finished tasks are recorded")
        kill(farm.scheduler)
        with pytest.raises(dh.RunError, match=r"scheduler was lost.*same call resumes"):
            running.result()
        kill(*farm.workers)
        done = len(farm.stages())
        farm.order()
        assert_same(BOOTSTRAP(store, out=out, client=farm.start()), expected)
    resumed = farm.stages()[done:]
    assert resumed.count(STAGE) == TASKS - BEFORE
    assert not {"factoring", "errors"} & set(resumed)
    assert {"factoring", "errors"} <= set(farm.stages()[:done])


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_the_client_is_stopped_and_the_call_resumes(
    farm, processes, store_of, small_tasks, tmp_path, number, status
):
    expected, store, out = undisturbed("bootstrap"), store_of("bootstrap"), tmp_path / "out"
    farm.start(workers=1)
    farm.order(hold=STAGE, after=BEFORE)
    command = [sys.executable, "-m", "dhboot", "bootstrap", store, "--scheme=wild", "--seed=1"]
    command += ["--resamples=24", f"--out={out}", f"--scheduler={farm.address}"]
    client = processes.start("client", command, DASK_DHBOOT__TASK_MEMORY=SMALL)
    eventually(lambda: len(checkpoints(out)) == BEFORE, "the finished tasks are recorded", client)
    client.send(number)
    assert client.wait() == status
    assert "Traceback" not in client.log
    eventually(farm.is_idle, "the cluster's tasks are cancelled")
    with pytest.raises(dh.InputError, match="unfinished run"):
        dh.open_result(out)

    farm.order()
    with small_tasks():
        assert_same(BOOTSTRAP(store, out=out, client=farm.address), expected)
    # Only the task that was running is done twice.
    assert farm.stages().count(STAGE) <= TASKS + 1


def test_a_task_that_kills_every_worker_is_given_up(farm):
    farm.start(workers=1, allowed_failures=1)
    farm.order(die="always")
    with pytest.raises(dh.RunError, match="Workers died again and again"):
        farm.finish(farm.begin(BOOTSTRAP))
