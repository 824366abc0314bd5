from types import SimpleNamespace

import pytest

import dhboot as dh
from tests.deploy.answers import SIMULATION
from tests.deploy.manifests import render
from tests.deploy.processes import Processes


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def rendered(tmp_path_factory):
    return render(tmp_path_factory.mktemp("manifests"))


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A store, and the table that threads give for it."""
    store = tmp_path_factory.mktemp("study") / "data.zarr"
    result = dh.bootstrap(dh.OLS(), dh.simulate(store, **SIMULATION), n_resamples=1999, rng=1)
    return SimpleNamespace(store=store, table=result.summary())
