from functools import cache

import pytest

import dhboot as dh
from tests.deploy.processes import Processes
from tests.engine.calls import CALLS
from tests.engine.farm import Farm


@pytest.fixture(scope="session")
def store_of(tmp_path_factory):
    """The path of a store that holds the data of the named call."""

    @cache
    def ingest(data):
        path = tmp_path_factory.mktemp("data") / "data.zarr"
        X, y = data()
        dh.ingest(X if y is None else (X, y), path, chunks=(256, 1024))
        return path

    return lambda name: ingest(CALLS[name].data)


@pytest.fixture
def farm(tmp_path):
    with Farm(tmp_path / "farm") as started:
        yield started


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
