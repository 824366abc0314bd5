"""`out=` as a checkpoint: resuming, extending, refusing another call, and sharing a store."""

import os
import types
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import zarr

import dhboot as dh
from dhboot.data.locations import Location
from dhboot.data.store.arrays import ChunkGrid
from dhboot.engine import by_key, digests
from dhboot.engine.cache import clear_cache
from dhboot.engine.checkpoints import read_entry, write_entry
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.runners import Threads
from dhboot.inference.m_estimators import Linearization
from tests.engine.calls import CALLS, SMALL, assert_same, tall, undisturbed

BOOTSTRAP = CALLS["bootstrap"]


@pytest.fixture
def work(monkeypatch):
    """Counts the outputs of graphs in `done`, and interrupts a run when that reaches `limit`."""
    meter, run, sums = types.SimpleNamespace(done=0, limit=None), Threads.run, by_key.sums

    def metered(self, graph, keys, done):
        def count(i, value):
            # The first rows, and the digest of arrays, are read afresh by every call.
            if not keys[i][0].startswith(("dhboot-reading", "dhboot-checking-the-data")):
                if meter.done == meter.limit:
                    raise KeyboardInterrupt
                meter.done += 1
            done(i, value)

        run(self, graph, keys, count)

    def unmetered(*arguments):
        """Sums by cluster are kept on the workers, not in `out`, so each call makes them anew."""
        with monkeypatch.context() as patch:
            patch.setattr(Threads, "run", run)
            return sums(*arguments)

    monkeypatch.setattr(Threads, "run", metered)
    monkeypatch.setattr(by_key, "sums", unmetered)
    return meter


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("name", "memory"),
    # Streamed, the quantile regression takes hundreds of passes like the Huber regression's.
    [(n, m) for n in CALLS for m in (None, SMALL) if (n, m) != ("quantile-regression", SMALL)],
)
def test_interrupted_again_and_again_it_repeats_nothing(
    work, store_of, small_tasks, tmp_path, name, memory
):
    expected, out = undisturbed(name), tmp_path / "out"

    def attempt(out):
        clear_cache()
        with small_tasks(memory):
            return CALLS[name](store_of(name), out=out)

    work.done = 0
    attempt(tmp_path / "at-one-go")
    whole, work.done = work.done, 0
    for work.limit in sorted({whole // 3, 2 * whole // 3, whole - 1}):
        with pytest.raises(KeyboardInterrupt):
            attempt(out)
        with pytest.raises(dh.InputError, match="unfinished run"):
            dh.open_result(out)
    work.limit = None
    attempt(out)
    assert work.done == whole
    assert_same(dh.open_result(out), expected)


def test_it_resumes_with_other_memory(work, store_of, small_tasks, tmp_path):
    expected, store = undisturbed("bootstrap"), store_of("bootstrap")
    work.done, work.limit = 0, 11
    with small_tasks(), pytest.raises(KeyboardInterrupt):
        BOOTSTRAP(store, out=tmp_path)
    work.limit = None
    assert_same(BOOTSTRAP(store, out=tmp_path), expected)


@pytest.mark.parametrize(
    ("name", "fewer"),
    [
        ("bootstrap", {"n_resamples": 10}),
        ("pairs", {"n_resamples": 10}),
        ("delete-d", {"n_resamples": 10}),
        ("subsample", {"n_resamples": 10}),
        ("little_bootstraps", {"n_subsets": 3}),
        ("debiased-lasso", {"n_resamples": 10}),
    ],
)
def test_more_replicates_extend_and_fewer_leave_the_store(tmp_path, name, fewer):
    first = CALLS[name](out=tmp_path, **fewer)
    earlier = set(tmp_path.glob("journal/replicates-1/*"))
    assert_same(CALLS[name](out=tmp_path), undisturbed(name))
    added = set(tmp_path.glob("journal/replicates-1/*")) - earlier
    if name != "debiased-lasso":
        ends = [int(file.name.split("-")[1]) for file in earlier]
        assert min(int(file.name.split("-")[0]) for file in added) == max(ends)
    assert_same(CALLS[name](out=tmp_path, **fewer), first)
    assert_same(dh.open_result(tmp_path), undisturbed(name))


def test_random_deletions_are_not_taken_for_the_first_of_all(tmp_path):
    values = tall()[1][:8]
    dh.jackknife(dh.Mean(), values, delete=2, n_resamples=10, rng=1, out=tmp_path)
    with pytest.raises(dh.InputError, match="holds a different run"):
        dh.jackknife(dh.Mean(), values, delete=2, n_resamples=28, rng=1, out=tmp_path)


def test_without_a_seed_it_takes_the_stores(tmp_path):
    first, second = (BOOTSTRAP(out=tmp_path, rng=None) for _ in range(2))
    assert first.seed == second.seed
    assert_same(second, first)


def changed(array):
    array = array.copy()
    array[-1] += 1e-9
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 2}, "seed was 1 and is now 2"),
        ({"scheme": "pairs"}, r"scheme was wild\(\) and is now pairs"),
        ({"scheme": dh.Wild("mammen")}, "is now wild.multiplier=.mammen"),
        ({"targets": ["x1"]}, "targets was not given"),
        ({"X": changed(tall()[0]), "y": tall()[1]}, ": X was data with digest"),
        ({"X": tall()[0], "y": changed(tall()[1])}, ": y was data with digest"),
        ({"X": tall()[0][::-1], "y": tall()[1][::-1]}, ": X was data with digest"),
        ({"sample_weight": np.full(2048, 2.0)}, "sample_weight was not given"),
        ({"groups": np.arange(2048) // 2}, "groups and strata was not given"),
    ],
)
def test_another_call_is_refused_with_what_differs(tmp_path, change, message):
    BOOTSTRAP(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(dh.InputError, match=message):
        BOOTSTRAP(out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_store_with_new_content_at_the_old_address_is_refused(tmp_path):
    X, y = tall()
    BOOTSTRAP(dh.ingest((X, y), tmp_path / "data"), out=tmp_path / "out")
    with pytest.raises(dh.InputError, match="X was data with digest"):
        BOOTSTRAP(
            dh.ingest((changed(X), y), tmp_path / "data", overwrite=True), out=tmp_path / "out"
        )


@pytest.fixture
def dataset(tmp_path):
    X, y, rows = *tall(), np.arange(2048)
    beside = {"groups": rows // 8, "strata": rows // 1024, "sample_weight": 1.0 + rows % 3}
    return dh.ingest((X, y), tmp_path / "data", chunks=(300, 3), **beside)


@pytest.mark.parametrize("name", ["X", "y", "groups", "strata", "sample_weight"])
def test_a_dataset_edited_through_zarr_is_other_data(dataset, tmp_path, name):
    def run():
        settings = {"strata": "strata", "n_resamples": 20, "scheme": "pairs", "rng": 1}
        return dh.bootstrap(dh.OLS(), dataset, out=tmp_path / "out", **settings)

    first, array = run(), zarr.open_group(dataset.store)[name]
    before = array[-8:]
    array[-8:] = before - 1 if name in ("groups", "strata") else before + 1e-9
    with pytest.raises(dh.InputError, match=f"{name}.* was data with digest"):
        run()
    array[-8:] = before
    assert_same(run(), first)


def test_a_dataset_is_known_without_reading_its_numbers(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "CHECKSUMS_PER_TASK", 2)
    dh.fit(dh.OLS(), dataset, out=tmp_path / "out")
    read, seen = ChunkGrid.read_into, set()
    monkeypatch.setattr(
        ChunkGrid, "read_into", lambda g, *a: seen.add(g.location.url) or read(g, *a)
    )
    with pytest.raises(dh.InputError, match="estimator was"):
        dh.fit(dh.OLS(fit_intercept=False), dataset, out=tmp_path / "out")
    assert f"{dataset.store}/groups" in seen
    assert f"{dataset.store}/X" not in seen


@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_a_nan_written_through_zarr_is_seen(dataset, name):
    zarr.open_group(dataset.store)[name][700] = np.nan
    with pytest.raises(dh.InputError, match="missing in row 700"):
        dh.fit(dh.OLS(), dataset)


@pytest.mark.parametrize("name", ["X", "sample_weight"])
def test_nodewise_fits_are_not_those_of_the_data_before_an_edit(tmp_path, name):
    X, y = tall()
    data = dh.ingest((X[:99], y[:99]), tmp_path / "data", sample_weight=np.ones(99))
    settings = {"alpha": 0.1, "nodewise_alpha": 0.05}
    dh.fit(kept := dh.DebiasedLasso(nodewise_store=tmp_path / "kept", **settings), data)
    zarr.open_group(data.store)[name][:30] = 3
    found = dh.fit(kept, data)
    clear_cache()
    assert_same(found, dh.fit(dh.DebiasedLasso(**settings), data))


@pytest.mark.parametrize(
    ("make", "same", "other"),
    [
        (lambda q: {"estimator": dh.Quantile(q)}, [0.5, np.float64(0.5), np.float32(0.5)], 0.25),
        (lambda k: {"estimator": dh.Huber(k)}, [2.0, 2, np.int64(2)], 2.5),
        (lambda law: {"scheme": dh.Wild(law)}, ["mammen", np.str_("mammen")], "rademacher"),
        (lambda c: {"estimator": dh.Marginal(c)}, [[0, 1], (0, 1), np.arange(2), range(2)], [0]),
        (lambda t: {"targets": t}, [["x1"], "x1", ("x1",), np.array(["x1"])], "x2"),
        (lambda t: {"targets": t}, [[[0, 1, -1, 0]], np.array([[0.0, 1, -1, 0]])], [0, 1, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
def test_a_setting_may_be_spelled_in_any_way(tmp_path, make, same, other):
    def run(value):
        settings = {"estimator": dh.OLS(), "n_resamples": 20, "rng": 1} | make(value)
        X, y = tall()[0][:60, :3], tall()[1][:60]
        y = None if isinstance(settings["estimator"], dh.Quantile) else y
        return dh.bootstrap(settings.pop("estimator"), X, y, out=tmp_path, **settings)

    first = run(same[0])
    for value in same[1:]:
        assert_same(run(value), first)
    with pytest.raises(dh.InputError, match="holds a different run"):
        run(other)


def test_dropping_collinear_columns_is_another_run(tmp_path):
    dh.fit(dh.OLS(), *tall(), out=tmp_path)
    with pytest.raises(dh.InputError, match="collinear"):
        dh.fit(dh.OLS(), *tall(), collinear="drop", out=tmp_path)


def test_an_edited_function_is_another_call():
    def written(helper, constant=1):
        helpers = types.ModuleType("helpers")
        exec(f"def centre(X): return {helper}", vars(helpers))
        space = {"helpers": helpers, "constant": constant}
        exec("def f(X): return constant * helpers.centre(X)", space)
        return fingerprint(space["f"])

    assert written("X.mean()") == written("X.mean()")
    assert len({written("X.mean()"), written("X.max()"), written("X.mean()", 2)}) == 3


def test_a_fit_is_the_same_work_whether_or_not_it_has_cached_its_products():
    fit = Linearization(None, np.array([1.0, 2.0]), np.eye(2), np.eye(2))
    before = fingerprint(fit)
    assert fit.pulls[1, 1] == 0.5
    assert fingerprint(fit) == before != fingerprint(replace(fit, loadings=2 * np.eye(2)))


def test_a_checkpoint_is_written_though_several_runs_clear_its_folder(tmp_path, monkeypatch):
    folder, clearings, rename = Location.of(tmp_path / "batch"), [1, 2, 3], os.replace

    def cleared_first(*paths):
        if clearings and clearings.pop():
            folder.remove()
        rename(*paths)

    monkeypatch.setattr(os, "replace", cleared_first)
    write_entry(folder, "pass", [7])
    assert not clearings and read_entry(folder, "pass") == [7]


def test_a_folder_of_other_things_is_left_alone(tmp_path, store_of):
    (tmp_path / "thesis.tex").write_text("years of work")
    for folder in (tmp_path, store_of("bootstrap")):
        before = contents(folder)
        with pytest.raises(dh.InputError, match="already holds something"):
            BOOTSTRAP(out=folder)
        assert contents(folder) == before


@pytest.mark.parametrize("name", ["bootstrap", "jackknife", "marginal"])
@pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
def test_runs_that_share_a_store_all_get_the_answer(store_of, small_tasks, tmp_path, name):
    expected, store = undisturbed(name), store_of(name)
    with small_tasks(), ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(CALLS[name], store, out=tmp_path) for _ in range(3)]
        for run in runs:
            assert_same(run.result(), expected)
    assert_same(dh.open_result(tmp_path), expected)
