"""Frames, Parquet, workbooks, .npy and sets of files."""

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dhboot as dh
from dhboot.data.inputs import gather
from dhboot.data.opening import load
from dhboot.data.readers import base, parquet


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "dose": rng.normal(size=n).round(6),
            "arm": [*rng.choice(["b", "c"], n - 1), "a"],
            "count": rng.integers(9, size=n),
            "smoker": rng.random(n) < 0.5,
            "site": rng.choice(list("pqrs"), n),
            "y": rng.normal(size=n).round(6),
        }
    )


def check(contents, frame):
    columns = [frame.dose, frame.arm == "b", frame.arm == "c", frame["count"], frame.smoker]
    assert contents.names == ["dose", "arm=b", "arm=c", "count", "smoker=True"]
    np.testing.assert_array_equal(contents.X.read(), np.column_stack(columns))
    np.testing.assert_array_equal(contents.vectors["y"].read()[:, 0], frame.y)
    np.testing.assert_array_equal(
        contents.vectors["groups"].read()[:, 0], frame.site.factorize()[0]
    )


def saved(write, name):
    def make(frame, folder):
        write(frame, folder / name)
        return folder / name

    return make


def parts(frame, folder):
    """Twelve files of three formats, with the columns in other orders and spellings."""
    (folder := folder / "parts").mkdir()
    for k in range(12):
        part = frame.iloc[5 * k : 5 * k + 5]
        part = part.iloc[:, ::-1].rename(columns=str.upper) if k % 2 else part
        kind = ("csv", "parquet", "xlsx")[k % 3]
        getattr(part, f"to_{kind.replace('xlsx', 'excel')}")(folder / f"part-{k}.{kind}")
    return folder


def dask_frame(frame, _):
    import dask.dataframe

    return dask.dataframe.from_pandas(frame, npartitions=3)


SOURCES = {
    "pandas": lambda frame, _: frame,
    "nullable": lambda frame, _: frame.convert_dtypes(),
    "arrow-backed": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame, _: frame.astype(object),
    "strings": lambda frame, _: frame.astype(str),
    "categories": lambda frame, _: frame.astype({"arm": "category", "site": "category"}),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "polars strings": lambda frame, _: pl.from_pandas(frame.astype(str)),
    "polars categories": lambda f, _: pl.from_pandas(f).cast({"arm": pl.Categorical}).lazy(),
    "arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "dict": lambda frame, _: frame.to_dict("list"),
    "records": lambda frame, _: frame.to_records(index=False),
    "dask": dask_frame,
    "csv": saved(pd.DataFrame.to_csv, "t.csv.gz"),
    "parquet": saved(lambda f, p: f.to_parquet(p, row_group_size=25, index=True), "t.parquet"),
    "xlsx": saved(lambda f, p: f.to_excel(p, startrow=2, startcol=1, index=False), "t.xlsx"),
    "folder": parts,
    "pattern": lambda frame, folder: str(parts(frame, folder) / "part-*"),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_source_gives_the_same_design(frame, form, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "BATCH_CELLS", 1)
    source = SOURCES[form](frame, tmp_path)
    check(load(source, {"y": "y", "groups": "site"}), frame)
    data = dh.ingest(source, tmp_path / "d.zarr", response="y", groups="site", chunks=(7, 2))
    check(data._contents, frame)
    assert data.levels == {"arm": ["a", "b", "c"], "smoker": ["False", "True"]}


def test_wide_parquet_is_read_by_bands(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BAND_COLUMNS", 2)
    monkeypatch.setattr(base, "BATCH_CELLS", 1)
    check(load(SOURCES["parquet"](frame, tmp_path), {"y": "y", "groups": "site"}), frame)


@pytest.mark.parametrize("form", ["pandas", "nullable", "polars", "parquet", "xlsx", "csv"])
def test_missing_values_are_named_or_dropped(frame, form, tmp_path):
    holed = frame.copy()
    holed.loc[3, "dose"], holed.loc[9, "arm"], holed.loc[20, "site"] = np.nan, None, None
    source, roles = SOURCES[form](holed, tmp_path), {"response": "y", "groups": "site"}
    with pytest.raises(dh.InputError, match=r"'dose' is missing in (row 3 |row 7 |line 5 )"):
        dh.ingest(source, tmp_path / "d.zarr", **roles)
    assert not (tmp_path / "d.zarr").exists()
    with pytest.warns(dh.DataWarning, match="Dropped 3 of 60 rows"):
        data = dh.ingest(source, tmp_path / "d.zarr", missing="drop", **roles)
    check(data._contents, frame.drop([3, 9, 20]))
    assert any("Dropped 3" in note for note in dh.open_dataset(tmp_path / "d.zarr").notes)
    assert np.flatnonzero(load(source, {}, missing="drop").kept.read() == 0).tolist() == [3, 9, 20]


def test_a_declared_order_sets_the_baseline(frame, tmp_path):
    frame["arm"] = pd.Categorical(frame.arm, ["unused", "c", "a", "b"])
    frame.to_parquet(tmp_path / "t.parquet")
    for source in (frame, tmp_path / "t.parquet"):
        assert load(source, {}).levels["arm"] == ["c", "a", "b"]


def test_a_response_of_two_levels_is_zero_and_one(frame):
    answers = frame.smoker.map({True: "yes", False: "no"})
    for y in ("y", answers, list(answers)):
        inputs = gather(frame.assign(y=answers), y)
        np.testing.assert_array_equal(inputs.table.read().y, frame.smoker)
    with pytest.raises(dh.InputError, match="response 'site' holds the text"):
        gather(frame, "site")


def test_clusters_may_also_be_in_the_design(frame, tmp_path):
    frame.to_csv(tmp_path / "t.csv")
    contents = load(tmp_path / "t.csv", {"groups": "count"}, columns=["count", "dose"])
    np.testing.assert_array_equal(contents.X.read(), frame[["count", "dose"]])
    assert len(np.unique(contents.vectors["groups"].read())) == frame["count"].nunique()


@pytest.mark.parametrize("form", ["pandas", "polars", "parquet", "xlsx"])
def test_dates_are_refused_unless_left_out(frame, form, tmp_path):
    source = SOURCES[form](frame.assign(day=pd.date_range("2024", periods=60)), tmp_path)
    with pytest.raises(dh.InputError, match=r"'day' holds dates.*--exclude"):
        load(source, {})
    check(load(source, {"y": "y", "groups": "site"}, exclude=["day"]), frame)


def test_suspect_columns_get_a_warning(frame):
    frame = frame.assign(patient_id=range(60), arm=["Male", "male"] * 30)
    found = [str(note) for note in load(frame, {}).notes if isinstance(note, dh.DataWarning)]
    assert "'patient_id' looks like an identifier" in found[0]
    assert "both 'Male' and 'male'" in found[1]


def test_an_index_that_disagrees_is_refused(frame, tmp_path):
    X, y = frame[["dose"]], frame.y.sort_values()
    with pytest.raises(dh.InputError, match="index of y disagrees"):
        gather(X, y)
    with pytest.raises(dh.InputError, match="index of y disagrees"):
        dh.ingest((X, y), tmp_path / "d.zarr")


def test_files_must_share_their_columns(frame, tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    frame.to_csv(files[0], index=False)
    frame.drop(columns="dose").to_csv(files[1], index=False)
    with pytest.raises(dh.InputError, match=r"b\.csv lacks 'dose'"):
        load(files, {})
    with pytest.raises(dh.InputError, match=r"a\.csv has 'dose'"):
        load(files[::-1], {})
    with pytest.raises(dh.InputError, match="given twice"):
        load([files[0], tmp_path / "*.csv"], {})
    assert load(files, {}, columns=["count"]).X.shape == (120, 1)
    assert load(files, {}, exclude=["dose", "arm", "site"]).X.shape == (120, 3)


def test_sheets(tmp_path):
    def book(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    table = [["Trial"], [], ["a", "b"], [1.125, "2,5"], [3, "1.004,5"]]
    values = [[1.125, 2.5], [3, 1004.5]]
    assert load(book(about=[["Read me"]], data=table), {}).X.read().tolist() == values
    path = book(first=[["a"], [1]], second=table)
    with pytest.raises(dh.InputError, match=r"'first', 'second'.*--sheet"):
        load(path, {})
    assert load(path, {}, sheet="Second").X.read().tolist() == values


def test_npy_files_are_stacked_and_never_unpickled(tmp_path):
    X = np.arange(24, dtype=">f4").reshape(8, 3)
    np.save(tmp_path / "a1.npy", X[:5])
    np.save(tmp_path / "a2.npy", np.asfortranarray(X[5:]))
    data = dh.ingest(tmp_path / "a*.npy", tmp_path / "d.zarr", response="x1", chunks=3)
    assert (list(data.names), data.dtype) == (["x0", "x2"], np.float32)
    np.testing.assert_array_equal(
        np.column_stack([data.X.compute(), data.y.compute()]), X[:, [0, 2, 1]]
    )
    np.save(tmp_path / "b.npy", np.array([{}]))
    with pytest.raises(dh.InputError, match="Python objects"):
        load(tmp_path / "b.npy", {})


@pytest.mark.parametrize("form", ["parquet", "xlsx"])
def test_a_file_cut_short_is_named(frame, form, tmp_path):
    path = SOURCES[form](frame, tmp_path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(dh.InputError, match=rf"t\.{form}.*cut short"):
        load(path, {})


def test_mistakes_in_the_call(frame, tmp_path):
    frame.to_csv(path := tmp_path / "trial.csv")
    for source, options, message in [
        (tmp_path / "trail.csv", {}, "Did you mean 'trial.csv'"),
        (tmp_path / "*.tsv", {}, "No file matches"),
        (path, {"columns": ["dosee"]}, "Did you mean 'dose'"),
        (pl.DataFrame({"a": [[1]]}), {"categorical": "a"}, "lists or records"),
        (path, {"sheet": "a"}, "does not apply"),
        (frame, {"decimal": ","}, "does not apply"),
        (path, {"encoding": "hex"}, "no encoding"),
        (path, {"missing": "skip"}, "'error', 'drop'"),
    ]:
        with pytest.raises(dh.InputError, match=message):
            load(source, {}, **options)


def test_riboflavin(request):
    path = request.config.rootpath.parent / "shared" / "data" / "riboflavin.csv.gz"
    if not path.exists():
        pytest.skip("the riboflavin data are not here")
    contents, frame = load(path, {"y": "y"}), pd.read_csv(path)
    assert contents.names == list(frame.columns[1:])
    np.testing.assert_array_equal(contents.X.read(), frame.iloc[:, 1:])
