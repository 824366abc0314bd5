"""Text files as people save them give the clean numbers, or an error that names the cause."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dhboot import DataWarning, InputError
from dhboot.data import limits
from dhboot.data.opening import load
from dhboot.data.readers import blocks, delimited

ROWS = ["1.5,1200.25,Zürich", "-2,3,Bern", "0.25,-4.5,Bern", "7,1e-3,Zürich"] * 3
CLEAN = "\n".join(["y,body mass,town", *ROWS]) + "\n"
X = [[1200.25, 1], [3, 0], [-4.5, 0], [0.001, 1]] * 3
Y = [1.5, -2, 0.25, 7] * 3
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(k, line) + "\n" for k, line in enumerate(CLEAN.splitlines()))


@pytest.fixture(params=["python", "arrow", "wide"])
def read(request, tmp_path, monkeypatch):
    """Loads text through each of the parsers."""
    if request.param != "python":
        monkeypatch.setattr(blocks, "BLOCK_BYTES", 64)
    if request.param == "wide":
        monkeypatch.setattr(delimited, "ARROW_COLUMNS", 0)

    def read(text, named=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(path, named or {}, **options)

    return read


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("body mass", '"body mass"').replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "grouped by points": EUROPEAN.replace("1200", "1.200"),
    "grouped by spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "grouped by commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "true minus": CLEAN.replace("-2", "\u22122"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "empty rows": "\n\n" + CLEAN.replace("Bern\n", "Bern\n\n,,\n"),
    "rows of commas": CLEAN.replace("Bern\n", "Bern\n,,\n"),
    "title": "Trial of 2024\n\n" + CLEAN,
    "padded title": "Trial;;\n;;\n" + EUROPEAN,
    "comments": "# made by a, b, c\n# on Monday\n" + CLEAN,
    "spaces round cells": CLEAN.replace(",", " , "),
    "all quoted": each_line(lambda k, line: '"' + line.replace(",", '","') + '"'),
    "spaces round quotes": each_line(lambda k, line: '"' + line.replace(",", '" , "') + '"'),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas in rows": each_line(lambda k, line: line + "," * (k > 0)),
    "trailing comma in header": each_line(lambda k, line: line + "," * (k == 0)),
    "pandas index": each_line(lambda k, line: f"{k - 1 if k else ''},{line}"),
    "pandas index twice": each_line(
        lambda k, line: f"{k},{k},{line}" if k else f",Unnamed: 0,{line}"
    ),
    "write.csv": each_line(lambda k, line: f'"{f"car {k}" if k else ""}",{line}'),
    "write.table": each_line(lambda k, line: f'"{2 * k}",{line}' if k else line),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(read, form):
    contents = read(SAME[form], {"y": " Y"})
    assert contents.names == ["body mass", "town=Zürich"]
    assert contents.X.read().tolist() == X
    assert contents.vectors["y"].read()[:, 0].tolist() == Y
    assert not any(isinstance(note, Warning) for note in contents.notes)


REFUSED = {
    "": "is empty",
    "a,b\n": "no rows",
    "a;b\n0,5;2,850\n1,5;987\n": "'2,850' could have three decimals",
    '{"a":1}\n{"a":2}\n': "JSON",
    "1,2\n3,4\n": "looks like data.*--no-header",
    "5.1,setosa\n4.9,setosa\n": "looks like data",
    "a,a\n1,2\n": "more than one column is named 'a'",
    "a,,c\n1,2,3\n": "Column 2 has values but no name",
    ",b\n1.5,2\n2.5,3\n": "Column 1 has values but no name",
    "a;b\n1,234;5\n2,500;6\n": "'1,234' could have three decimals.*--decimal",
    "a;b\n1.234;5\n2.500;6\n": "'1.234' could have three decimals",
    "a\tb\n1.234\t5\n987\t6\n": "'1.234' could have three decimals",
    'a,b\n"1,234",0.5\n"2,500",6\n': "'1,234' in line 2.*--decimal",
    "a\n1,5\n2,5\n3,5\n": "--decimal",
    "a,b\n7,5,3\n4,5,4\n": "header in line 1 .* has 2 cells but the rows have 3",
    "a,b\n5%,1\n6%,2\n": "'5%' in line 2",
    "a,b\n1_0,1\n2,2\n3,3\n": "'1_0' in line 2",
    "a,b\n\0\0\0\0\1": "binary",
    CLEAN + "1,2\n": "line 14 .* has 2",
    CLEAN + "1,2,Bern,4\n": "line 14 .* has 4",
    CLEAN + '1,2,"Bern\n3,4,Bern\n': "starts in line 14.*quotes",
    CLEAN + '1,2,"Bern\n3,4,"Bern\n': "starts in line 14.*quotes",
    CLEAN + "\n1,two,Bern\n": "'body mass' holds numbers, but 'two' in line 15",
    CLEAN + "1,inf,Bern\n": "'body mass' is infinite in line 14",
    CLEAN + "1,2,3\n": "'town' mixes numbers",
    CLEAN + CLEAN: "'y' in line 14",
    "town,a\n" + "Bern,1\nChur,2\n" * 9 + "Total,27\n": "last row, line 20.*'Total'",
    "day,a\n" + "01.02.2024,1\n02.02.2024,2\n" * 9: "'day' holds dates",
    "day,a\n" + "2024-02-01,1\n2024-02-02,2\n" * 9: "'day' holds dates",
    "id,a\n" + "".join(f"P{k},1\n" for k in range(30)): "'id' has 30 .* identifier",
    **{CLEAN + f"1,{mark},Bern\n": "'body mass' is missing in line 14" for mark in ("", ".", "NA")},
    CLEAN + "1,2,NA\n": "'town' is missing in line 14.*--missing drop",
    'a\n1\n""\n2\n': "'a' is missing in line 3",
}


@pytest.mark.parametrize("text", REFUSED, ids=range(len(REFUSED)))
def test_doubtful_files_are_refused_with_the_cause(read, text):
    with pytest.raises(InputError, match=REFUSED[text]):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "names", "values"),
    [
        ("1,2\n3,4\n", {"header": False}, ["x0", "x1"], [[1, 2], [3, 4]]),
        ("1,2\n3,4\n", {"header": True}, ["1", "2"], [[3, 4]]),
        (",0,1\n0,3,4\n1,5,6\n", {}, ["0", "1"], [[3, 4], [5, 6]]),
        (",a\n0,3\n1,5\n", {}, ["a"], [[3], [5]]),
        ("# a b\n1 2\n3 4\n", {}, ["a", "b"], [[1, 2], [3, 4]]),
        ("a;b\n1,234;5\n", {"decimal": ","}, ["a", "b"], [[1.234, 5]]),
        ("a;b\n1,234;5\n", {"decimal": "."}, ["a", "b"], [[1234, 5]]),
        ("a\n1,5\n2,5\n", {"decimal": ","}, ["a"], [[1.5], [2.5]]),
        ("mass, kg;b\n1,5;2\n2,5;3\n", {}, ["mass, kg", "b"], [[1.5, 2], [2.5, 3]]),
        ("body mass\n1\n\n2\n", {}, ["body mass"], [[1], [2]]),
        ("a;b\n0,5;2.850\n1,5;987\n", {}, ["a", "b"], [[0.5, 2850], [1.5, 987]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, ["a", "b"], [[1, 2]]),
        ("made,by me\na,b\n1,2\n", {"skip_rows": 1}, ["a", "b"], [[1, 2]]),
        ("вес,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, ["вес", "b"], [[1, 2]]),
        ("a,b,c\n1,2,x\n", {"columns": ["B", "a"]}, ["b", "a"], [[2, 1]]),
        ("a,b,c\n1,,3\n", {"exclude": "b"}, ["a", "c"], [[1, 3]]),
        (
            "a\n10\n9\n9.0\n2\n",
            {"categorical": "a"},
            ["a=9", "a=10"],
            [[0, 1], [1, 0], [1, 0], [0, 0]],
        ),
        ("a\nTRUE\nfalse\nTrue\n", {}, ["a=True"], [[1], [0], [1]]),
        ('a,b\n5" nail,1\n"x,\ny",2\n', {}, ["a=x, y", "b"], [[0, 1], [1, 2]]),
    ],
)
def test_options_and_small_cases(read, text, options, names, values):
    contents = read(text, **options)
    assert (contents.names, contents.X.read().tolist()) == (names, values)


def test_a_guessed_code_page_is_a_warning(read):
    contents = read(CLEAN.encode("cp1252"))
    assert contents.levels == {"town": ["Bern", "Zürich"]}
    (warning,) = (note for note in contents.notes if isinstance(note, DataWarning))
    assert "Line 2" in str(warning) and "--encoding" in str(warning)
    with pytest.raises(InputError, match="not UTF-8"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")


def test_dropped_rows_are_counted_and_leave_no_level(read):
    contents = read(CLEAN + "1,NA,Chur\n.,,Bern\n", {"y": "y"}, missing="drop")
    assert contents.X.read().tolist() == X
    report = "Dropped 2 of 14 rows for missing values: 2 in 'body mass', 1 in 'y'."
    assert report in map(str, contents.notes)


def test_a_column_that_starts_empty_may_be_text(read):
    contents = read("a,b\n" + "1,\n" * 1100 + "2,u\n3,v\n", missing="drop")
    assert (contents.names, contents.X.read().tolist()) == (["a", "b=v"], [[2, 0], [3, 1]])


def test_an_archive_cut_short_is_refused(read):
    with pytest.raises(InputError, match="cut short"):
        read(gzip.compress(CLEAN.encode())[:-9])


def test_a_zipped_table_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    assert load(tmp_path / "table.zip", {"y": "y"}).X.read().tolist() == X


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("LINE_BYTES", 100, "longer than the limit"),
        ("MAX_COLUMNS", 2, "the limit is 2"),
        ("MAX_LEVELS", 1, "more than 1 different"),
    ],
)
def test_limits(read, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=message):
        read(CLEAN + "1,2," + "n" * 200)


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.sampled_from(["a", "b, c", 'the "d"', "e;f", "g\nh"]),
        ),
        min_size=1,
        max_size=30,
    ),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    index=st.booleans(),
)
def test_whatever_pandas_writes_reads_back_exactly(read, rows, marks, ending, index):
    frame = pd.DataFrame([(0.5, "a"), *rows], columns=["v", "w"])
    contents = read(
        frame.to_csv(sep=marks[0], decimal=marks[1], lineterminator=ending, index=index)
    )
    dummies = pd.get_dummies(frame["w"], drop_first=frame["w"].nunique() > 1)
    np.testing.assert_array_equal(contents.X.read(), np.column_stack([frame["v"], dummies]))


def test_a_small_file_needs_no_heavy_library(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, "utf-8")
    script = (
        "import sys; from dhboot.data.inputs import gather; gather(sys.argv[1]);"
        "heavy = {'formulaic', 'pandas', 'pyarrow', 'zarr', 'dask', 'scipy'};"
        "print(sorted(heavy & set(sys.modules)))"
    )
    root = Path(__file__).parents[2]
    found = subprocess.check_output([sys.executable, "-c", script, tmp_path / "t.csv"], cwd=root)
    assert found.strip() == b"[]"
