"""A scheduler and workers as real processes on loopback, which a test can hold up and kill.

Workers log each task and obey the orders in the farm's folder. So a test acts at a chosen point of
a run, and never at a chosen time.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import dask.config
import distributed

from dhboot.engine import graphs
from tests.deploy.processes import PATIENCE, eventually

# Forked from a process that has loaded the libraries and kernels, a worker starts in a moment.
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__, "tests.engine.preload"])
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def _serve(make, folder, settings, prepare):
    async def serve():
        async with make(folder) as server:
            if isinstance(server, distributed.Scheduler):
                _put(folder / "address", server.address)
            await server.finished()

    logging.disable()
    dask.config.set({"temporary-directory": str(folder), **settings})
    if prepare:
        prepare()
    asyncio.run(serve())


def _put(file, text):
    file.with_suffix(".new").write_text(text)
    file.with_suffix(".new").replace(file)


def _scheduler(folder):
    return distributed.Scheduler(port=0, **_LOOPBACK)


def _worker(folder):
    run_task = graphs.run_task

    def obeying(*arguments):
        name = distributed.get_worker().get_current_task()[0]
        stage = name.removeprefix("dhboot-").rpartition("-")[0]
        while _is_held(folder, stage):
            time.sleep(0.02)
        value = run_task(*arguments)
        if _orders(folder).get("die"):
            with suppress(FileExistsError):
                (folder / f"died-in-{stage}").touch(exist_ok=_orders(folder)["die"] == "always")
                os.kill(os.getpid(), signal.SIGKILL)
        with (folder / "tasks").open("a") as log:
            log.write(f"{stage} {os.getpid()}\n")
        return value

    graphs.run_task = obeying
    return distributed.Worker((folder / "address").read_text(), nthreads=1, **_LOOPBACK)


def _orders(folder):
    return json.loads((folder / "orders").read_text())


def _tasks(folder):
    return [line.split() for line in (folder / "tasks").read_text().splitlines()]


def _is_held(folder, stage):
    orders = _orders(folder)
    if orders.get("hold") != stage or [t[0] for t in _tasks(folder)].count(stage) < orders["after"]:
        return False
    (folder / f"holding-{os.getpid()}").touch()
    return True


class Farm(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.workers = folder, []
        folder.mkdir()
        (folder / "tasks").touch()
        self.order()
        self._callers = self.enter_context(ThreadPoolExecutor())

    def start(self, workers=2, allowed_failures=20, prepare=None):
        """A new scheduler, at a new address, and its workers."""
        file = self.folder / "address"
        file.unlink(missing_ok=True)
        settings = {"distributed.scheduler.allowed-failures": allowed_failures}
        self.scheduler = self._process(_scheduler, settings, prepare)
        eventually(lambda: file.exists() or not self.scheduler.is_alive(), "the scheduler listens")
        assert file.exists(), "the scheduler died at its start"
        self.address, self.workers = file.read_text(), []
        for _ in range(workers):
            self.add_worker()
        eventually(lambda: self.count_workers() == workers, "the workers have joined")
        return self.address

    def add_worker(self, prepare=None):
        self.workers.append(self._process(_worker, {}, prepare))
        return self.workers[-1]

    def _process(self, make, settings, prepare):
        process = _context.Process(target=_serve, args=(make, self.folder, settings, prepare))
        process.start()
        self.callback(kill, process)
        return process

    def ask(self, function):
        """Over a bare connection: a client for each poll would start a thread and a loop."""

        async def ask():
            async with distributed.rpc(self.address, timeout=PATIENCE) as scheduler:
                return (await scheduler.run_function(function=pickle.dumps(function)))["result"]

        return asyncio.run(ask())

    def count_workers(self):
        return self.ask(_count_workers)

    def is_idle(self):
        return self.ask(_count_tasks) == 0

    def order(self, **orders):
        """`hold=stage, after=count` stops that stage; `die="once"` kills a worker in each stage."""
        _put(self.folder / "orders", json.dumps(orders))

    def begin(self, call, *arguments, **settings):
        """The call on this cluster, as a future."""
        return self._callers.submit(call, *arguments, client=self.address, **settings)

    def is_held(self, worker):
        return (self.folder / f"holding-{worker.pid}").exists()

    def wait_until_held(self, running):
        eventually(lambda: running.done() or any(map(self.is_held, self.workers)), "it is held")
        assert not running.done(), running.result()

    def finish(self, running):
        """The call's result. Dead workers are replaced meanwhile, as Kubernetes would."""

        def done():
            for worker in [worker for worker in self.workers if not worker.is_alive()]:
                self.workers.remove(worker)
                self.add_worker()
            return running.done()

        eventually(done, "the run ends")
        return running.result()

    def stages(self):
        """The stage of each finished task."""
        return [stage for stage, _ in _tasks(self.folder)]

    def has_worked(self, worker):
        return str(worker.pid) in [pid for _, pid in _tasks(self.folder)]

    def deaths(self):
        return {file.name.removeprefix("died-in-") for file in self.folder.glob("died-in-*")}


def kill(*processes):
    for process in processes:
        process.kill()
        process.join()


def _count_workers(dask_scheduler):
    return len(dask_scheduler.workers)


def _count_tasks(dask_scheduler):
    return len(dask_scheduler.tasks)
