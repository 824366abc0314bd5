"""PLINK, VCF Zarr and AnnData files, and the tables that are matched to their samples.

written.tar.xz has bio2zarr 0.2.1's store of its calls.vcf, and `CELLS` as anndata 0.12 wrote it.
"""

import io
import pickle
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from typer.testing import CliRunner

import dhboot as dh
from dhboot.cli.commands import app
from dhboot.data.inputs import gather
from dhboot.data.locations import Location
from tests.deploy.s3 import serve

N, P = 90, 300
RNG = np.random.default_rng(5)
FULL = RNG.binomial(2, RNG.uniform(0.2, 0.5, P), (N, P)).astype(float)
GAPPY = np.where(RNG.random((N, P)) < 0.02, np.nan, FULL)
IDS = [f"{i:03}" for i in RNG.permutation(N)]
TABLE = pd.DataFrame(RNG.normal(size=(N, 3)).round(4), IDS, ["height", "pc1", "pc2"])
CELLS = np.arange(60).reshape(12, 5) * 7 % 11 * (np.arange(60).reshape(12, 5) % 3 > 0)


def write(path, values, first=0, **properties):
    numbers = np.arange(first, first + values.shape[1])
    variants = {"sid": [f"rs{j}" for j in numbers], "bp_position": 10 * numbers + 1}
    variants |= {"chromosome": (1 + numbers // 100).astype(str), "allele_1": ["T"] * len(numbers)}
    to_bed(path, values.copy(), properties={"iid": IDS[: len(values)], **variants, **properties})
    return path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("full.bed", FULL)
    write("gappy.bed", GAPPY)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    with tarfile.open(Path(__file__).with_name("written.tar.xz")) as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("written"), filter="data")
    return folder


def filled(values):
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


def slopes(X, y, covariates=None, **options):
    return dh.fit(dh.Marginal(covariates), X, y, **options).estimate


@pytest.mark.parametrize("n", [88, 89, 90, 3])
def test_any_window_is_what_bed_reader_wrote(n):
    files = [write("chr2.bed", FULL[:n, :70]), write("chr10.bed", FULL[:n, 70:], 70)]
    for source in ("chr*.bed", files):
        table = pickle.loads(pickle.dumps(gather(source).table))
        assert table.X.source.addressable
        for rows, columns in [(slice(None), slice(None)), (slice(1, n - 1), [299, 69, 70])]:
            tile = table.part(rows, columns if isinstance(columns, slice) else np.array(columns))
            np.testing.assert_array_equal(tile.read().X, FULL[:n][rows, columns])
        assert table.read().X.dtype == np.int8
        assert table.read().X.flags.f_contiguous


def test_missing_calls():
    count = np.isnan(GAPPY).sum()
    with pytest.raises(dh.InputError, match=f'{count} calls are missing.*missing="mean"'):
        slopes("gappy.bed", TABLE.height)
    with pytest.warns(dh.DataWarning, match=f"Replaced {count} missing"):
        found = slopes("gappy.bed", TABLE.height, missing="mean")
    np.testing.assert_allclose(found, slopes(filled(GAPPY), TABLE.height.to_numpy()), atol=1e-6)
    whole = [f"rs{j}" for j in np.flatnonzero(~np.isnan(GAPPY).any(axis=0))]
    assert len(slopes("gappy.bed", TABLE.height, columns=whole)) == len(whole)
    with pytest.warns(dh.DataWarning, match="Dropped"):
        found = slopes("gappy.bed", TABLE.height, missing="drop", columns=["rs1", "rs2", "rs9"])
    kept = ~np.isnan(some := GAPPY[:, [1, 2, 9]]).any(axis=1)
    np.testing.assert_allclose(found, slopes(some[kept], TABLE.height.to_numpy()[kept]))


def test_a_scan_on_the_workers(client):
    values = np.column_stack([np.tile(GAPPY, 7), np.ones(N), np.full(N, np.nan)])
    values[0, -2], trait = np.nan, TABLE.height.iloc[:4:-1]
    options = {"n_resamples": 99, "rng": 1}
    with pytest.warns(dh.DataWarning) as warned:
        found = dh.permutation_test(
            dh.Marginal(TABLE[["pc1"]]), write("wide.bed", values), trait, missing="mean",
            client=client, out="scan.zarr", **options,
        )  # fmt: skip
    assert "Left out 5 of 90 samples that are not in y" in str(warned[0].message)
    rest = TABLE.to_numpy()[5:]
    X = filled(values[5:, :-2])  # the means are those of the matched samples
    expected = dh.permutation_test(dh.Marginal(rest[:, 1]), X, rest[:, 0], **options)
    np.testing.assert_allclose(found.max_null, expected.max_null, rtol=1e-4)
    np.testing.assert_allclose(found.estimate, [*expected.estimate, np.nan, np.nan], atol=1e-6)
    for result in (found, dh.open_result("scan.zarr")):
        row = result.summary().iloc[250]
        assert [row.chromosome, row.position, row.allele] == ["3", 2501, "T"]


def plink_table(frame):
    return frame.rename_axis("IID").reset_index().assign(FID="0")[["FID", "IID", *frame]]


def as_file(name, **settings):
    def save(frame):
        table = plink_table(frame).rename(columns={"FID": "#FID"} if "tsv" in name else {})
        table.to_csv(path := f"{frame.columns[0]}.{name}", index=False, **settings)
        return path

    return save


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.rename_axis("person").reset_index(),
        lambda frame: plink_table(frame).set_index(["FID", "IID"]),
        as_file("csv"),
        as_file("tsv", sep="\t"),
        as_file("txt", sep=" ", header=False),
    ],
)
def test_tables_are_matched_by_id(form):
    table = pd.concat([TABLE, TABLE[:2].rename(index=lambda name: "x" + name)])
    y, covariates = table[["height"]][::-1], table[["pc1", "pc2"]].sample(frac=1, random_state=1)
    result = dh.fit(dh.Marginal(form(covariates)), "full.bed", form(y))
    expected = slopes(FULL, TABLE.height.to_numpy(), TABLE.to_numpy()[:, 1:])
    np.testing.assert_allclose(result.estimate, expected, atol=1e-12)
    assert any(note.startswith("2 of the 92 samples") for note in result.notes)


def test_the_command_line():
    table = TABLE.assign(site=np.arange(N) % 30, height=[-9, np.nan, *TABLE.height[2:]])
    plink_table(table[::-1]).to_csv("all.txt", sep=" ", index=False, na_rep="NA")
    line = "fit full.bed --estimator marginal --samples all.txt --response height --groups site"
    line += " --covariates pc1,pc2 --format csv"
    assert "'height' is missing for 2 of 90" in CliRunner().invoke(app, line.split()).stderr
    with pytest.warns(dh.DataWarning, match="Left out 2 of 90"):
        printed = CliRunner().invoke(app, [*line.split(), "--missing", "mean"])
    rest, found = table.to_numpy()[2:], pd.read_csv(io.StringIO(printed.stdout))
    expected = dh.fit(dh.Marginal(rest[:, 1:3]), FULL[2:], rest[:, 0], groups=rest[:, 3])
    np.testing.assert_allclose(found.standard_error, expected.standard_error)
    assert list(found.position[:2]) == [1, 11]


def test_the_advice_on_a_faulty_table_works():
    table = plink_table(TABLE[["height"]]).astype(object)
    table.iloc[0, 2], table.iloc[1, 2] = "?", -999
    table.to_csv("t.csv", index=False)
    with pytest.raises(dh.InputError, match=r'line 2 of .*"drop", missing_values=\["\?"\]'):
        slopes("full.bed", "t.csv")
    with pytest.warns(dh.DataWarning, match="Left out 2 of 90"):
        found = slopes("full.bed", "t.csv", missing="drop", missing_values=["?", -999])
    np.testing.assert_allclose(found, slopes(FULL[2:], TABLE.height.to_numpy()[2:]))
    with pytest.raises(dh.InputError, match="does not apply"):
        slopes("full.bed", TABLE.height, delimiter=";")


def test_the_fam_files_own_columns():
    cases, families = np.arange(N) % 2, np.arange(N) // 3
    own = {"pheno": (cases + 1).astype(str), "fid": families.astype(str), "sex": 1 + families % 2}
    write("own.bed", FULL, iid=list("abc") * 30, **own)
    np.testing.assert_allclose(slopes("own.bed", None), slopes(FULL, cases))
    result = dh.fit(dh.OLS(), "own.bed", "phenotype ~ rs3 * sex", groups="FID")
    assert list(result.names) == ["intercept", "rs3", "sex=male", "rs3:sex=male"]
    table = pd.DataFrame({"FID": families, "IID": list("abc") * 30, "t": TABLE.height.to_numpy()})
    np.testing.assert_allclose(slopes("own.bed", table[::-1]), slopes(FULL, table.t))
    with pytest.raises(dh.InputError, match="comes twice"):
        slopes("own.bed", table[["IID", "t"]])


def test_position_is_never_taken_in_silence():
    assert "samples' order" in str(dh.fit(dh.Marginal(), "full.bed", TABLE.to_numpy()[:, 0]).notes)
    for y, message in [
        (TABLE.height.rename(index=lambda name: "s" + name), "none of the samples"),
        (TABLE.height.reset_index(drop=True)[::-1], "row numbers or sample ids"),
        (pd.concat([TABLE.height, TABLE.height[:1]]), "comes twice"),
        (TABLE.height.to_numpy()[1:], "90 rows but y has 89"),
        ("heigth.txt", "no column or file"),
    ]:
        with pytest.raises(dh.InputError, match=message):
            slopes("full.bed", y)


def lines(count):
    return lambda data: b"".join((data.splitlines(keepends=True) * 2)[:count])


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda data: data[:-5], "it is truncated"),
        ("bed", lambda data: b"", "does not start as"),
        ("bed", lambda data: data[:2] + b"\0" + data[3:], "sample-major"),
        ("bim", lines(P - 1), "bim has the wrong length: there are 300 variants"),
        ("bim", lambda data: data[:-4], "six columns"),
        ("bim", lambda data: data.replace(b"\t2991\t", b"\t2.991\t"), "no whole number"),
        ("fam", lines(N - 8), "fam has the wrong length: there are 89 to 92"),
        ("fam", lines(N - 1), "fam has the wrong length.*more"),
        ("fam", lines(N + 1), "fam has the wrong length.*fewer"),
        ("fam", None, "needs its .bim and .fam"),
    ],
)
def test_damaged_files(suffix, change, message):
    path = Path(f"full.{suffix}")
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(dh.InputError, match=message):
        gather("full.bed")


def test_near_misses_name_the_remedy(written):
    for path, remedy in (("full", r"full\.bed in full"), (written / "calls.vcf", "bio2zarr")):
        with pytest.raises(dh.InputError, match=remedy):
            gather(path)


def test_vcf_zarr(written):
    with pytest.raises(dh.InputError, match="3 calls are missing"):
        gather(written / "calls.vcz")
    inputs = gather(written / "calls.vcz", reading={"missing": "mean"})
    assert inputs.table.X.source.addressable
    expected = [[0, 1, 2], [1.5, 2, 1], [0, 0, 0], [1, 1, 1]]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(inputs.table)).read().X.T, expected)
    assert inputs.names == ["rs1", "1:200:A:G,T", "1:300:C:.", "rs4"]
    found = {key: list(v) for key, v in inputs.annotations.of(["y~rs4", "rs1"]).items()}
    assert found == {"chromosome": ["X", "1"], "position": [50, 100], "allele": ["T", "G"]}
    some = gather(written / "calls.vcz", {"s2": 1.0, "s9": 2.0})
    np.testing.assert_array_equal(some.table.read().X, [[1, 2, 0, 1]])


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("kind", ["dense", "csr", "csc"])
def test_anndata(written, kind, suffix, monkeypatch):
    monkeypatch.setattr("dhboot.data.store.anndata.MAX_STORED", 9)
    path, ill = written / f"{kind}.{suffix}", np.array([0, 1, 1] * 4)
    inputs = gather(path, "state", groups="donor")
    table = pickle.loads(pickle.dumps(inputs.table))
    assert (table.X.source.addressable, table.layout.n_units) == (True, 6)
    assert inputs.names == [f"gene{j}" for j in range(5)]
    np.testing.assert_array_equal(table.part(slice(2, 11), slice(1, 4)).read().X, CELLS[2:11, 1:4])
    np.testing.assert_array_equal(table.read().y, ill)
    with pytest.warns(dh.DataWarning, match="Left out 1 of 12"):
        found = slopes(path, "count", ["state"], missing="drop")
    np.testing.assert_allclose(found, slopes(CELLS[1:], np.arange(11), ill[1:] * 1.0))


def test_files_on_an_object_store(written, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with serve("lab") as s3:
        bucket, asked = Location.of("s3://lab", s3.options), []
        for file in (*Path().glob("full.*"), written / "csr.h5ad"):
            bucket.write(file.name, file.read_bytes())
        cells, calls = (
            gather(f"s3://lab/{name}", storage_options=s3.options).table
            for name in ("csr.h5ad", "full.bed")
        )
        np.testing.assert_array_equal(cells.read().X, CELLS)
        s3.refuse = lambda _, request: asked.append(request["REQUEST_METHOD"])
        np.testing.assert_array_equal(calls.part(columns=slice(7, 99)).read().X, FULL[:, 7:99])
        assert asked == ["GET"]


def test_an_h5ad_file_that_cannot_be_read(written, monkeypatch):
    with open(shutil.copy(written / "csr.h5ad", "cut.h5ad"), "r+b") as file:
        file.truncate(9000)
    with pytest.raises(dh.InputError, match="cut short"):
        gather("cut.h5ad")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(dh.InputError, match=r"dhboot\[anndata\]"):
        gather(written / "csr.h5ad")


def test_means_fill_any_numbers_but_no_response():
    X, y = GAPPY[:, :3].copy(), TABLE.height.to_numpy()
    with pytest.warns(dh.DataWarning, match=f"Replaced {np.isnan(X).sum()} missing"):
        found = dh.fit(dh.OLS(), X, y, missing="mean").estimate
    np.testing.assert_allclose(found, dh.fit(dh.OLS(), filled(GAPPY[:, :3]), y).estimate)
    X[0, 0], X[:, 1:] = np.nan, FULL[:, 1:3]
    for response in ("x0", "exp(x0) ~ x1"):
        with pytest.raises(dh.InputError, match=r"response .* is missing in row 0"):
            dh.fit(dh.OLS(), X, response, missing="mean")
    with pytest.raises(dh.InputError, match="'x1' has no value at all"):
        dh.fit(dh.OLS(), X * [1, np.nan, 1], y, missing="mean")


def test_a_run_resumes_from_the_same_genotypes_however_kept(small_tasks):
    def run(X):
        with small_tasks():
            return dh.fit(dh.Marginal(), X, TABLE.height.to_numpy(), out="fit.zarr", rng=1)

    write("named.bed", FULL, sid=[f"x{j}" for j in range(P)])
    np.testing.assert_allclose(run("named.bed").estimate, run(FULL).estimate)
    write("named.bed", FULL[:, ::-1], sid=[f"x{j}" for j in range(P)])
    with pytest.raises(dh.InputError, match="X"):
        run("named.bed")


def test_means_are_the_same_by_every_route(client, monkeypatch):
    frame = pd.DataFrame(GAPPY[:, :3], columns=list("abc")).assign(y=TABLE.height.to_numpy())
    frame.assign(arm=list("uvw") * 30).to_parquet("t.parquet")
    expected = filled(GAPPY[:, :3])
    with pytest.warns(dh.DataWarning, match="Replaced"):
        for source in (frame, "t.parquet", frame.to_numpy(), "gappy.bed"):
            store = dh.ingest(source, "s.zarr", missing="mean", overwrite=True, client=client)
            np.testing.assert_allclose(store.X[:, :3].compute(), expected, rtol=1e-7)
        monkeypatch.setattr("dhboot.data.limits.LOADED_BYTES", 100)
        staged = dh.fit(dh.OLS(), "t.parquet", "y ~ a * b", missing="mean", client=client)
    X = np.column_stack([expected[:, :2], expected[:, 0] * expected[:, 1]])
    np.testing.assert_allclose(staged.estimate, dh.fit(dh.OLS(), X, frame.y).estimate)


def test_ingest_matches_by_id():
    store = dh.ingest("full.bed", "s.zarr", response="height", samples=TABLE[::-1])
    np.testing.assert_array_equal(store.y.compute(), TABLE.height)
    assert store.dtype == np.int8
