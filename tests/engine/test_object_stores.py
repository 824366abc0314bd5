"""Runs whose data and `out` are on an S3 server that fails some of their requests."""

import pytest

import dhboot as dh
from dhboot.data import locations
from dhboot.data.locations import Location
from tests.deploy.s3 import SECRET, serve
from tests.engine.calls import CALLS, assert_same, tall, undisturbed

DATA = "s3://lab/data.zarr"


@pytest.fixture(scope="module")
def server(client):
    with pytest.MonkeyPatch.context() as patch, serve("lab") as s3:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setattr(locations, "FIRST_PAUSE", 0.001)
        dh.ingest(tall(), DATA, chunks=(512, 4), storage_options=s3.options)
        yield s3


@pytest.fixture
def s3(server):
    yield server
    server.refuse = lambda *_: False


def now_and_then():
    """The first try of every third new request, so that no request runs out of tries."""
    seen = set()

    def refuse(number, request):
        what = (request["REQUEST_METHOD"], request["PATH_INFO"], request["QUERY_STRING"])
        new = what not in seen
        seen.add(what)
        return new and len(seen) % 3 == 0

    return refuse


@pytest.mark.parametrize("name", ["bootstrap", "jackknife"])
def test_a_cluster_rides_out_failed_requests(s3, client, small_tasks, name):
    expected, out, before = undisturbed(name), f"s3://lab/{name}.zarr", s3.refused
    s3.refuse = now_and_then()
    with small_tasks():
        CALLS[name](DATA, client=client, out=out, storage_options=s3.options)
    assert_same(dh.open_result(out, storage_options=s3.options), expected)
    assert s3.refused > before + 10


def test_an_outage_ends_the_run_and_the_call_resumes(s3, client):
    def run(**settings):
        return CALLS["subsample"](DATA, client=client, storage_options=s3.options, **settings)

    def written(request):
        return request["REQUEST_METHOD"] == "PUT" and "/replicates-1/" in request["PATH_INFO"]

    def outage(_, request):
        if written(request) and len(batches) < 3:
            batches.append(request["PATH_INFO"])
            return False
        return len(batches) == 3

    batches, again, out = [], [], "s3://lab/outage.zarr"
    s3.refuse = outage
    with pytest.raises(dh.StoreError, match=r"s3://lab/") as caught:
        run(out=out)
    assert SECRET not in str(caught.getrepr(style="short"))

    s3.refuse = lambda _, request: written(request) and again.append(request["PATH_INFO"])
    with pytest.raises(dh.InputError, match="unfinished run"):
        dh.open_result(out, storage_options=s3.options)
    assert_same(run(out=out), undisturbed("subsample"))
    assert again
    assert not set(again) & set(batches)
    store = Location.of(out, s3.options)
    assert not any(SECRET.encode() in store.read(file) for file in store.files())
