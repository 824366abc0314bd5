from types import SimpleNamespace

import pytest

from tests.deploy.answers import write_events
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
    data = tmp_path_factory.mktemp("study") / "events"
    return SimpleNamespace(data=data, table=write_events(data))
