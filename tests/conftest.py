import os

import dask.config
import pytest


@pytest.fixture(scope="session")
def client():
    from distributed import Client, LocalCluster

    environment = dict(os.environ)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        os.environ.clear()
        os.environ.update(environment)
        with Client(cluster, set_as_default=False) as client:
            yield client


@pytest.fixture
def small_tasks():
    """With `small_tasks():`, a few thousand rows are too large for one task."""
    return lambda size="128 KiB": dask.config.set({"dhboot.task-memory": size})
