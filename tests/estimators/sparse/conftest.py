from contextlib import nullcontext

import pytest

from dhboot.engine.cache import clear_cache
from dhboot.solvers.lasso import solver


@pytest.fixture(autouse=True)
def no_kept_fits():
    clear_cache()


@pytest.fixture(params=["one Gram matrix", "working sets", "streamed"])
def route(request, monkeypatch, small_tasks):
    """Each way in which the solver can meet the data, for designs of 1,000 values or more."""
    if request.param == "working sets":
        monkeypatch.setattr(solver, "MAX_SHARED_COLUMNS", 0)
    with small_tasks("16 KiB") if request.param == "streamed" else nullcontext():
        yield request.param
