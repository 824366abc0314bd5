import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from dhboot.cli.options import ESTIMATORS, Resampling
from dhboot.schemes.names import NAMED
from tests.references import regression

X, Y = regression(300, 3)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=Y)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr if status else result.stdout


@pytest.mark.parametrize(
    ("line", "verb", "estimator", "options"),
    [
        ("bootstrap", dh.bootstrap, dh.OLS(), {}),
        ("fit --no-intercept --targets c,a", dh.fit, dh.OLS(False), {"targets": ["c", "a"]}),
        ("jackknife --correction leverage", dh.jackknife, dh.OLS(), {"correction": "leverage"}),
        (
            "subsample --size 99 --resamples 99",
            dh.subsample,
            dh.OLS(),
            {"size": 99, "n_resamples": 99},
        ),
        ("little-bootstraps --subsets 2", dh.little_bootstraps, dh.OLS(), {"n_subsets": 2}),
        (
            "bootstrap --scheme wild --multiplier webb",
            dh.bootstrap,
            dh.OLS(),
            {"scheme": dh.Wild("webb")},
        ),
        (
            "bootstrap --scheme blocks --block-length 5",
            dh.bootstrap,
            dh.OLS(),
            {"scheme": dh.Blocks(5)},
        ),
        ("fit --estimator huber --scale 2", dh.fit, dh.Huber(scale=2), {}),
    ],
)
def test_csv_is_the_summary(line, verb, estimator, options):
    printed = pd.read_csv(io.StringIO(run(f"{line} t.csv --response y --seed 3 --format csv")))
    expected = verb(estimator, FRAME, "y", rng=3, **options).summary()
    pd.testing.assert_frame_equal(printed, expected)
    first = ["name", "estimate", "standard_error", "low", "high", "pvalue", "pvalue_adjusted"]
    assert list(printed.columns[:7]) == first


def test_ingest_plan_bootstrap_show():
    assert "300 rows" in run("ingest t.csv d.zarr --response y")
    assert json.loads(run("plan d.zarr --format json"))["scheme"].endswith("wild")
    first = run("bootstrap d.zarr --out r.zarr")
    assert first == run("show r.zarr") == run("bootstrap d.zarr --out r.zarr")
    shown = json.loads(run("show r.zarr --format json"))
    assert f"seed {shown['seed']}" in first
    assert np.allclose(
        [p["estimate"] for p in shown["parameters"]], dh.fit(dh.OLS(), X, Y).estimate
    )


def test_a_long_table_shows_the_strongest_and_counts_the_rest():
    run("simulate w.zarr --rows 80 --columns 3000 --signals 1 --seed 1")
    lines = run("bootstrap w.zarr --estimator marginal --resamples 199 --top 5").splitlines()
    assert lines[3].startswith("x0 ") and len(lines) < 16
    assert any("2,995 more" in line for line in lines)


def test_names_stay_text():
    names = ["=1+1", "\x1b[31mred", "<script>alert(1)</script>$\\nope$"]
    pd.DataFrame(X, columns=names).assign(y=Y).to_parquet("n.parquet")
    printed = run("bootstrap n.parquet --response y --format csv --html page.html")
    assert [row.split(",")[0] for row in printed.splitlines()[2:4]] == ["'=1+1", r"\x1b[31mred"]
    assert "\x1b" not in run("fit n.parquet --response y")
    with open("page.html", encoding="utf-8") as file:
        page = file.read()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="(.{5})', page))
    assert all(word in page for word in ("Seed", "wild", f"numpy {np.__version__}", "<img"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bootsrap t.csv", "bootstrap"),
        ("bootstrap t.csv", "--response"),
        ("bootstrap nowhere.csv --response y", "nowhere.csv"),
        ("bootstrap t.csv --response yy", "Did you mean 'y'"),
        ("bootstrap t.csv --response y --estimator hubert", "Did you mean 'huber'"),
        ("bootstrap t.csv --response y --q 0.5", "--q does not apply"),
        ("bootstrap t.csv --response y --block-length 5", "--scheme blocks"),
        ("bootstrap t.csv --response y --format xml", "no format"),
        ("bootstrap t.csv --response y --html t.csv", "not a page"),
        ("fit t.csv --response y --method bca", "'normal'"),
        ("show t.csv", "t.csv"),
    ],
)
def test_a_mistake_is_named_with_status_2(line, message):
    assert message in run(line, status=2)


def test_help_lists_every_scheme_and_estimator():
    schemes = Resampling.__annotations__["scheme"].__metadata__[0].help
    assert set(NAMED) <= set(re.findall(r"[\w-]+", schemes))
    from dhboot.estimators.base import Estimator

    kinds = [getattr(dh, name) for name in dh.__all__]
    public = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, Estimator)}
    assert public - {"Statistic", "Ratio", "Compare"} == set(ESTIMATORS.values())


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_help_loads_no_heavy_library_and_a_small_call_no_cluster():
    loaded = "; import sys; print(sorted({'numpy', 'numba', 'distributed'} & set(sys.modules)))"
    assert python("import dhboot.cli.commands" + loaded).stdout == "[]\n"
    small = "import dhboot as dh; dh.bootstrap(dh.Mean(), range(30))"
    assert python(small + loaded).stdout == "['numba', 'numpy']\n"


def test_the_demo_runs(tmp_path):
    command = [sys.executable, "-m", "dhboot", "demo", "--html", tmp_path / "page.html"]
    out = subprocess.run(command, capture_output=True, text=True)
    assert out.returncode == 0, out.stderr
    assert re.search(r"simult\. low.*\norders\[arm=checkout\]", out.stdout)
    assert "latency@0.95[arm=search]" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
def test_compare():
    frame = (FRAME + 9).assign(arm=np.arange(300) % 2, user=np.arange(300) % 100)
    frame.to_csv("events.csv", index=False)
    metrics = [dh.Mean(columns=["y"]), dh.Ratio("y", "a"), dh.Quantile([0.6], columns=["b"])]
    lifts = dh.Compare(metrics, "arm", baseline=1, relative=True, covariates=["c"])
    line = "compare events.csv --by arm --groups user --baseline 1 --relative --covariates c "
    line += "--mean y --ratio y/a --quantile b@0.6 --seed 1 --format csv "
    for verb, flag in (dh.bootstrap, ""), (dh.permutation_test, "--permute"):
        printed = pd.read_csv(io.StringIO(run(line + flag))).select_dtypes("number")
        expected = verb(lifts, frame, groups="user", rng=1).summary().select_dtypes("number")
        pd.testing.assert_frame_equal(printed, expected)
    assert "revenue/visits" in run(line + "--ratio y", status=2)
    assert "latency@0.95" in run(line + "--quantile b@95", status=2)
    assert "Name a metric" in run("compare events.csv --by arm", status=2)
    assert "b@0.9" in run("fit events.csv --estimator quantile --columns b --q 0.5 --q 0.9")


def test_a_null_of_ones_own():
    result = dh.fit(dh.OLS(), FRAME, "y")
    for given, null in ("1", 1), ("a=1 --null c=-2", {"a": 1, "c": -2}):
        printed = run(f"fit t.csv --response y --format csv --null {given}")
        assert np.allclose(pd.read_csv(io.StringIO(printed))["pvalue"], result.pvalues(null))
    assert json.loads(run("fit t.csv --response y --format json --null 1"))["null"] == 1
    assert "one number" in run("fit t.csv --response y --null 1 --null a=2", status=2)


@pytest.mark.parametrize("line", ["--help", "bootstrap --help", "ingest --help"])
def test_help_shows_no_python(line):
    assert not re.search(r"<(bool|str|int|float|list)|[{}]", run(line))


def test_groups_names_one_column_that_has_a_comma():
    firm, year = np.arange(300) % 30, np.arange(300) % 23
    FRAME.assign(**{"firm,year": firm, "year": year}).to_csv("g.csv", index=False)
    expected = dh.fit(dh.OLS(), X, Y, groups=firm).standard_error
    roles = "--response y --columns a,b,c --groups firm,year"
    run(f"ingest g.csv g.zarr {roles}")
    for number, data in enumerate([f"g.csv {roles}", "g.zarr", "g.zarr --groups firm,year"]):
        run(f"fit {data} --out fit{number}")
        np.testing.assert_allclose(dh.open_result(f"fit{number}").standard_error, expected)
