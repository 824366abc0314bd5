"""Runs on servers that fail some requests, forbid listing or lack features, and on archives."""

import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import dask.config
import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import dhboot as dh
from dhboot.data import retries
from dhboot.data.locations import Location
from tests.deploy.s3 import SECRET, serve
from tests.engine.calls import CALLS, assert_same, tall, undisturbed

DATA = "s3://lab/data.zarr"


@pytest.fixture(scope="module")
def server(client):
    with pytest.MonkeyPatch.context() as patch, serve("lab") as s3:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setattr(retries, "FIRST_PAUSE", 0.001)
        dh.ingest(tall(), DATA, chunks=(512, 4), storage_options=s3.options)
        yield s3


@pytest.fixture
def s3(server):
    yield server
    server.refuse, server.may_list = lambda *_: False, True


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


@pytest.fixture
def impatient(client):
    def wait(time):
        dask.config.set({"dhboot.store-timeout": time})

    wait("0.2s"), client.run(wait, "0.2s")
    yield
    wait("60s"), client.run(wait, "60s")


def test_an_outage_ends_the_run_and_the_call_resumes(s3, client, impatient):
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


VALUES = np.random.default_rng(0).normal(size=(40, 2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Ours, and others of formats 2 and 3, also zipped with and without their folders."""
    path = tmp_path_factory.mktemp("served")
    dh.ingest(VALUES, path / "ours.zarr", chunks=16)
    zarr.open_group(path / "2.zarr", zarr_format=2).create_array("X", data=VALUES, chunks=(16, 2))
    zarr.create_array(path / "3.zarr", data=VALUES, chunks=(4, 2), shards=(64, 2))
    for name in STORES:
        shutil.make_archive(path / name, "zip", path / name)
        shutil.make_archive(path / f"{name}-folder", "zip", path, name)
    return path


STORES = ["ours.zarr", "2.zarr", "3.zarr"]


@pytest.fixture
def web(folder, monkeypatch):
    """A static server, which lists nothing and ignores ranges. It first sends any `failures`."""

    class Static(SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(site.failures.pop()) if site.failures else super().send_head()

        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *arguments):
            pass

    monkeypatch.setattr(retries, "FIRST_PAUSE", 0.001)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Static, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        site = SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", failures=[])
        yield site
        server.shutdown()


def assert_read(url, client, **options):
    for where in (None, client):
        found = dh.fit(dh.Mean(), url, client=where, **options).estimate
        np.testing.assert_allclose(found, VALUES.mean(axis=0))


@pytest.mark.parametrize("name", STORES)
def test_a_web_server_needs_no_listing(web, client, tmp_path, name):
    web.failures += [503] * 5
    assert_read(f"{web.url}/{name}", client, out=tmp_path)
    assert_read(f"{web.url}/{name}.zip", client)
    rows = dh.open_dataset(f"{web.url}/{name}").X[5:7]
    web.failures += [503] * 5
    np.testing.assert_array_equal(rows, VALUES[5:7])


@pytest.mark.parametrize("name", STORES)
def test_a_bucket_needs_no_permission_to_list(s3, folder, client, tmp_path, name):
    bucket = Location.of("s3://lab/unlisted", s3.options)
    for file in [*(folder / name).rglob("*"), folder / f"{name}.zip"]:
        if file.is_file():
            bucket.write(str(file.relative_to(folder)), file.read_bytes())
    s3.may_list = False
    assert_read(f"{bucket}/{name}", client, storage_options=s3.options, out=tmp_path)
    assert_read(f"zip://::{bucket}/{name}.zip", client, storage_options={"s3": s3.options})
    s3.refuse = lambda _, request: request["PATH_INFO"].endswith(("/0/0", "/0.0")) and 403
    with pytest.raises(dh.StoreError, match=r"0[/.]0: AccessDenied"):
        dh.fit(dh.Mean(), f"{bucket}/{name}", storage_options=s3.options)


def test_a_table_needs_no_permission_to_list(s3):
    Location.of("s3://lab/table.csv", s3.options).write("", b"a\n1\n2\n6\n")
    s3.may_list = False
    assert dh.fit(dh.Mean(), "s3://lab/table.csv", storage_options=s3.options).estimate == 3
    with pytest.raises(dh.StoreError, match=r"credentials.*absent"):
        dh.fit(dh.Mean(), "s3://lab/mistyped.zarr", storage_options=s3.options)


@pytest.mark.parametrize("name", STORES)
@pytest.mark.parametrize("url", ["{}.zip", "zip://::{}.zip", "{}-folder.zip"])
def test_zipped_stores(folder, client, tmp_path, name, url):
    assert_read(url.format(folder / name), client, out=tmp_path)


def test_an_archive_is_only_read_and_may_be_replaced(folder, tmp_path):
    archive = shutil.copy(folder / "ours.zarr.zip", tmp_path)
    with pytest.raises(dh.StoreError, match="can only be read"):
        dh.ingest(VALUES + 1, archive, overwrite=True)
    assert_read(f"zip://X::{archive}", None)
    with zarr.storage.ZipStore(archive, mode="w") as store:
        zarr.create_array(store, data=VALUES + 1)
    np.testing.assert_array_equal(dh.open_dataset(archive).X, VALUES + 1)


@pytest.mark.parametrize("status", [501, 400])
def test_out_needs_no_conditional_put(s3, status):
    s3.refuse, before = lambda _, request: "HTTP_IF_NONE_MATCH" in request and status, s3.refused
    run = partial(dh.fit, dh.Mean(), out=f"s3://lab/{status}.zarr", storage_options=s3.options)
    np.testing.assert_allclose(run(VALUES).estimate, VALUES.mean(axis=0))
    assert s3.refused == before + 1
    with pytest.raises(dh.InputError, match="different run"):
        run(VALUES + 1)
    assert not Location.of(f"s3://lab/{status}.zarr", s3.options).write_new("call.json", b"")


def test_a_chunk_is_one_request(s3):
    data, asked = dh.open_dataset(DATA, storage_options=s3.options).X, []
    s3.refuse = lambda _, request: asked.append(request["REQUEST_METHOD"])
    data.compute()
    assert asked == ["GET"] * data.npartitions


@pytest.mark.parametrize(
    ("status", "lasts", "waited", "message"),
    [
        (503, 59, (59, 68), None),
        (503, np.inf, (60, 68), "kept failing for 60 s"),
        (403, np.inf, (0, 0), "credentials"),
        (501, np.inf, (0, 0), "server allows"),
        (400, np.inf, (0, 0), "server allows"),
    ],
)
def test_only_what_may_pass_is_tried_for_a_minute(s3, monkeypatch, status, lasts, waited, message):
    pauses, store = [], Location.of(DATA, s3.options)
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: 1 + sum(pauses))
    monkeypatch.setattr(retries, "time", clock)
    monkeypatch.setattr(retries, "FIRST_PAUSE", 4)
    s3.refuse = lambda *_: sum(pauses) < lasts and status
    if message is None:
        assert store.read("zarr.json")
    else:
        with pytest.raises(dh.StoreError, match=message) as caught:
            store.read("zarr.json")
        assert ("credentials" in str(caught.value)) == (status == 403)
    assert waited[0] <= sum(pauses) <= waited[1]


class Cloud(MemoryFileSystem):
    """Like gcsfs it keeps listings, and like adlfs it leaves the account out of its paths."""

    protocol = ("gs", "abfss")

    def __init__(self, account=None):
        super().__init__()
        self.account, self.store, self.pseudo_dirs = account, ACCOUNTS.setdefault(account, {}), [""]

    @classmethod
    def _strip_protocol(cls, path):
        container, _, rest = path.split("://")[-1].lstrip("/").partition("/")
        return f"/{container.partition('@')[0]}/{rest}".rstrip("/")

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account": url.split("/")[2].partition("@")[2]}

    def ls(self, path, detail=True, **options):
        if (path, detail) not in self.dircache:
            self.dircache[path, detail] = super().ls(path, detail, **options)
        return self.dircache[path, detail]

    def invalidate_cache(self, path=None):
        self.dircache.clear()


ACCOUNTS = {}


@pytest.mark.parametrize("top", ["gs://lab", "abfss://lab@account.example"])
def test_other_file_systems_list_afresh_and_keep_the_account(monkeypatch, top):
    known = sys.modules["fsspec.registry"]._registry
    for protocol in Cloud.protocol:
        monkeypatch.setitem(known, protocol, Cloud)
    for part, mean in ((1, 1.5), (2, 2.0)):
        fs, path = fsspec.url_to_fs(f"{top}/parts/{part}.csv")
        fs.pipe_file(path, f"a\n{part}\n{part + 1}\n".encode())
        for source in (f"{top}/parts", f"{top}/parts/*.csv"):
            assert dh.fit(dh.Mean(), source).estimate == mean
    assert str(Location.of(f"{top}/parts")) == f"{top}/parts"


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:se/c@ret@host/a.zarr?token=secret", "https://host/a.zarr"),
        ("https://secret@host/a.zarr", "https://host/a.zarr"),
        ("zip://X::https://me:secret@host/a.zip", "zip://X::https://host/a.zip"),
        ("s3://lab/run@2/a.zarr", "s3://lab/run@2/a.zarr"),
    ],
)
def test_an_address_is_shown_without_its_credentials(url, shown):
    assert str(Location.of(url)) == shown
