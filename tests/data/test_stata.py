import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.data.opening import load

LABELS = {
    "degree": {1: "none", 2: "school", 3: "college", 4: "school", 5: "unused"},
    "union": {0: "out", 1: "in"},
    "age": {-9: "refused"},
}


@pytest.fixture(params=[114, 118])
def file(request, tmp_path, monkeypatch):
    monkeypatch.setattr("dhboot.data.readers.stata.SAMPLE_ROWS", 2)
    monkeypatch.setattr("dhboot.data.readers.stata.batch_rows", lambda _: 2)
    columns = {
        "degree": [3, 3, 2, 1, 4, 1, 3],
        "union": [1, 0, 0, 1, 1, 0, np.nan],
        "age": [-9, -9, 30, 41, 52, 63, 19],
        "town": ["a", "a", "é", "a", "é", "é", ""],
        "year": pd.to_datetime(["1990", "1991"] * 3 + ["1992"]),
        "day": pd.date_range("2020-01-01", periods=7),
    }
    settings = {"convert_strl": ["town"]} if request.param > 114 else {}
    settings |= {"convert_dates": {"year": "ty", "day": "td"}, "version": request.param}
    path = tmp_path / "panel.dta"
    pd.DataFrame(columns).to_stata(path, write_index=False, value_labels=LABELS, **settings)
    return path


def test_labels_make_categories_in_the_order_of_their_codes(file):
    contents = load(file, {"y": "union", "groups": "day"}, missing="drop")
    levels = ["degree=school (2)", "degree=college", "degree=school (4)"]
    assert contents.names == [*levels, "age", "town=é", "year"]
    rows = [[0, 1, 0, -9, 0, 1991], [1, 0, 0, 30, 1, 1990], [0, 0, 1, 52, 1, 1990]]
    np.testing.assert_array_equal(contents.X.read()[[1, 2, 4]], rows)
    np.testing.assert_array_equal(contents.vectors["y"].read()[:, 0], [1, 0, 0, 1, 1, 0])
    assert any("'-9 (refused)'" in str(note) for note in contents.notes)


def test_codes_as_numbers_and_as_missing_values(file):
    found = dh.fit(dh.Mean(columns=["degree", "age"]), file, value_labels=False).estimate
    np.testing.assert_allclose(found, [17 / 7, 187 / 7])
    contents = load(file, {}, columns=["degree", "age"], missing_values=[-9, 4], missing="drop")
    assert contents.names == ["degree=school", "degree=college", "age"]
    assert list(contents.X.read()[:, -1]) == [30, 41, 63, 19]
    assert "refused" not in str(contents.notes)


def test_a_file_that_is_cut_short(file):
    whole = file.read_bytes()
    for size in (0, 3, 200, len(whole) - 400):
        file.write_bytes(whole[:size])
        with pytest.raises(dh.InputError, match="as a Stata file"):
            load(file, {}, columns=["age"])
