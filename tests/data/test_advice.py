"""One error names every column at fault, and its advice works when it is followed."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.DataWarning")
N = 40
BASE = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), columns=["y", "x"])
NUMBERS = [f"{value:.2f}" for value in np.random.default_rng(1).normal(size=N - 1)]
AT_FAULT = {
    "name": [f"p{k}" for k in range(N)],
    "day, local": pd.date_range("2024", periods=N).astype(str),
    "gap": [*map(float, NUMBERS), np.nan],
    "mostly empty": [1.5, 2.5] + [np.nan] * (N - 2),
    "query": ["?", *NUMBERS],
    "dash": [*NUMBERS[::-1], "-"],
    "rooms": ["1", "2", "3", "4+"] * 10,
    "remark": [*NUMBERS, "broken"],
    "share": [f"{k}%" for k in range(N)],
    "ratio": [np.inf, *map(float, sorted(NUMBERS))],
}


def advice(error):
    call, flags = re.search(r"or pass (.*) \((--.*)\)\.$", str(error.value)).groups()
    keywords = ast.parse(f"f({call})").body[0].value.keywords
    return {k.arg: ast.literal_eval(k.value) for k in keywords}, shlex.split(flags)


@pytest.mark.parametrize("route", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("names", [*([name] for name in AT_FAULT), list(AT_FAULT)], ids=str)
def test_one_error_is_enough(route, names, tmp_path):
    source = frame = BASE.assign(**{name: AT_FAULT[name] for name in names})
    if route != "frame":
        getattr(frame, f"to_{route}")(source := str(tmp_path / f"t.{route}"), index=False)
    with pytest.raises(dh.InputError) as error:
        dh.fit(dh.OLS(), source, "y")
    assert all(repr(name) in str(error.value) for name in names)
    arguments, flags = advice(error)
    result = dh.fit(dh.OLS(), source, "y", **arguments)
    data = dh.ingest(source, tmp_path / "d.zarr", response="y", **arguments)
    assert "x" in result.names and len(data) >= N - 2
    if route == "csv":
        run = CliRunner().invoke(app, ["fit", source, "--response", "y", *flags])
        assert run.exit_code == 0, run.output


#: A file, and for each option that its error names, a value that a reader would choose.
HINTS = {
    "1,2\n3,4\n": {"header": False},
    "a;b\n1,234;5\n2,500;6\n": {"decimal": ","},
    "a,b\n1,NA\n2,EU\n": {"missing_values": [], "missing": "drop"},
    "a,b\nx,1\ny,2\nx,4\nTotal,7\n": {"total_row": "drop"},
    "made,by,me\na,b\n1,2\n3,4\n5,6\n": {"skip_rows": 1},
    "名前,b\n1,2\n".encode("shift_jis") + b"\x81\x8d,3\n": {"encoding": "shift_jis"},
}


@pytest.mark.parametrize("text", HINTS, ids=range(len(HINTS)))
def test_options_that_errors_name_get_past_them(text, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(dh.InputError) as error:
        dh.ingest(path, tmp_path / "d.zarr")
    for option, value in HINTS[text].items():
        assert f"{option}=" in str(error.value)
        more = {"columns": ["b"]} if option == "encoding" else {}
        assert len(dh.ingest(path, tmp_path / f"{option}.zarr", **{option: value}, **more))


def test_a_response_at_fault_is_not_advised_away():
    frame = BASE.assign(y=list("abcd") * 10, name=AT_FAULT["name"])
    with pytest.raises(dh.InputError, match=r'(?s)another column as the response.*=\["name"\]'):
        dh.fit(dh.OLS(), frame, "y")
