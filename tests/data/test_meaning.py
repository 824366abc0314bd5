"""A column means the same by every route, and what changes the model is said."""

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dhboot as dh
from dhboot.data.opening import load

N = 24
NOISE = np.random.default_rng(0).normal(size=N)


def parquet(frame, folder):
    frame.to_parquet(folder / "t.parquet", row_group_size=7)
    return folder / "t.parquet"


def files(frame, folder):
    for k in range(3):
        frame.iloc[8 * k : 8 * k + 8].to_parquet(folder / f"{k}.parquet")
    return folder


ROUTES = {
    "frame": lambda frame, _: frame,
    "arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "parquet": parquet,
    "files": files,
    "dask": lambda frame, _: dd.from_pandas(frame, 3),
}
#: A column, and its levels.
COLUMNS = {
    "integer categories": (pd.Categorical([30, 2, 1] * 8), ["1", "2", "30"]),
    "float categories": (pd.Categorical([10.0, 2.5] * 12), ["2.5", "10"]),
    "declared order": (pd.Categorical(list("abc") * 8, list("cab")), list("cab")),
    "a label NA": (["NA", "EU", "null"] * 8, ["EU", "NA", "null"]),
    "a category NA": (pd.Categorical(["NA", "EU"] * 12), ["EU", "NA"]),
    "a late level": (["b"] * 20 + ["a"] * 4, ["a", "b"]),
    "truths": ([True, False] * 12, ["False", "True"]),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("column", COLUMNS)
def test_a_column_has_the_same_levels_by_every_route(route, column, tmp_path):
    values, levels = COLUMNS[column]
    contents = load(ROUTES[route](pd.DataFrame({"v": values}), tmp_path), {})
    assert contents.levels == {"v": levels}
    texts = np.array([str(value).removesuffix(".0") for value in values])
    np.testing.assert_array_equal(contents.X.read(), texts[:, None] == levels[1:])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["category", "bool", "string", "Int8", "object"])
def test_any_type_serves_in_any_role(route, kind, tmp_path):
    bits = np.arange(N) % 2
    frame = pd.DataFrame(dict.fromkeys(("y", "groups", "strata", "sample_weight"), bits))
    source = ROUTES[route](frame.astype(kind).assign(x=NOISE), tmp_path)
    contents = load(source, {role: role for role in frame})
    for role in frame:
        np.testing.assert_array_equal(contents.vectors[role].read()[:, 0], bits)


def test_the_chance_order_of_a_dictionary_does_not_count():
    words = ["yes", "no"] * 12
    coded = pa.array(words).dictionary_encode()
    table = pa.table({"x": NOISE, "y": coded})
    polars = pl.DataFrame({"x": NOISE, "y": pl.Series(words, dtype=pl.Categorical)})
    expected = dh.fit(dh.OLS(), NOISE, np.array(words) == "yes").estimate
    for X, y in [(table, "y"), (polars, "y"), (NOISE, coded), (NOISE, polars["y"])]:
        result = dh.fit(dh.OLS(), X, y)
        np.testing.assert_allclose(result.estimate, expected)
        assert any("is 1 for 'yes', 0 for 'no'" in note for note in result.notes)


def test_a_later_file_may_declare_a_column_categorical(tmp_path):
    pd.DataFrame({"v": [1, 2]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"v": pd.Categorical([30, 2])}).to_parquet(tmp_path / "b.parquet")
    assert load(tmp_path, {}).names == ["v=2", "v=30"]


def test_missing_values_replace_the_usual_labels_and_add_to_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text("v,w\n1,NA\n-999,EU\n?,EU\nNA,EU\n4,EU\n5,?\n")
    contents = load(path, {}, missing="drop", missing_values=["?", -999])
    assert (contents.names, contents.X.read().tolist()) == (["v", "w=NA"], [[1, 1], [4, 0]])


@pytest.fixture
def partitioned(tmp_path):
    frame = pd.DataFrame({"x": NOISE, "arm": ["a/1"] * 12 + ["b"] * 12, "day": [2, 10] * 12})
    frame.to_parquet(tmp_path / "t", partition_cols=["arm", "day"])
    (tmp_path / "t" / "_SUCCESS").touch()
    return tmp_path / "t", frame.sort_values(["arm", "day"], kind="stable")


def test_folders_are_columns_where_they_are_named(partitioned):
    path, frame = partitioned
    plain = load(path, {})
    assert plain.names == ["x"] and "'arm', 'day' were left out" in plain.notes[0]
    named = load(path, {"groups": "arm"}, columns=["day", "x"])
    np.testing.assert_array_equal(named.X.read(), frame[["day", "x"]])
    np.testing.assert_array_equal(named.vectors["groups"].read()[:, 0], frame.arm == "b")
    assert load(path, {}, categorical="arm").levels == {"arm": ["a/1", "b"]}


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_table_formats_are_refused_by_name(partitioned, log, name):
    path, _ = partitioned
    (path / log).parent.mkdir()
    (path / log).touch()
    for source in (path, path / "arm=b", f"{path}/**/*.parquet"):
        with pytest.raises(dh.InputError, match=name):
            load(source, {})


def test_a_remark_beside_a_worksheet_is_left_out(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *zip(range(N), NOISE.round(3).tolist(), strict=True)]:
        book.active.append(row)
    book.active["E3"], book.active["F1"] = "check this", "by Monday"
    book.save(tmp_path / "t.xlsx")
    contents = load(tmp_path / "t.xlsx", {})
    np.testing.assert_array_equal(contents.X.read(), np.column_stack([range(N), NOISE.round(3)]))
    assert "beside the table" in contents.notes[0]


@pytest.mark.parametrize("route", ["frame", "parquet"])
def test_a_last_row_of_sums(route, tmp_path):
    frame = pd.DataFrame({"age": np.arange(N) + 20, "y": NOISE.round(2)})
    source = ROUTES[route](pd.concat([frame, frame.sum().to_frame().T]), tmp_path)
    with pytest.raises(dh.InputError, match="sum of the others"):
        load(source, {})
    np.testing.assert_array_equal(load(source, {}, total_row="drop").X.read(), frame)
    assert load(source, {}, total_row="keep").X.shape == (N + 1, 2)


def test_ordinary_tables_are_not_taken_for_totals():
    """Small counts add up most easily. Tables that alarm once in 10,000 fail 3% of seeds."""
    rng = np.random.default_rng(0)
    for n in rng.integers(4, 30, 300):
        assert load(pd.DataFrame(rng.poisson(2, (n, 3))), {}).X.shape == (n, 3)
