"""Ingest of tall and wide files, against a bare PyArrow read and Zarr write of the same file."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from bench.speed.measure import Measurement, Timing, timed

TALL, WIDE = (10**7, 50), (200, 10**5)


def write_table(path: Path, n: int, p: int) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    rng = np.random.default_rng(0)
    schema = pa.schema([(name, pa.float64()) for name in ["y", *(f"x{j}" for j in range(p))]])
    kind = csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter
    with kind(path, schema) as writer:
        for start in range(0, n, 250_000):
            columns = rng.normal(size=(p + 1, min(n - start, 250_000))).round(6)
            writer.write_table(pa.Table.from_arrays(list(columns), schema=schema))


def ours(path: Path, wide: bool) -> Timing:
    import pyarrow.parquet  # noqa: F401

    from dhboot import ingest

    return timed(lambda: ingest(path, path.parent / "ours.zarr", response="y"))


def peer(path: Path, wide: bool) -> Timing:
    """The whole file in memory, on all cores, with no checks and no compression."""
    import zarr
    from pyarrow import csv, parquet

    def run() -> None:
        if path.suffix == ".parquet":
            table = parquet.ParquetFile(path).read()
        else:
            table = csv.read_csv(path, csv.ReadOptions(block_size=2**27 if wide else 2**22))
        array = zarr.create_array(
            path.parent / "peer.zarr",
            shape=table.shape,
            chunks=(len(table), 2500) if wide else (8192, table.num_columns),
            dtype="float64",
            compressors=None,
        )
        for start in range(0, len(table), 2**15):
            (batch,) = table.slice(start, 2**15).combine_chunks().to_batches()
            array[start : start + len(batch)] = batch.to_tensor().to_numpy()

    return timed(run)


def apart(function, *arguments):
    """In a new process, so that each peak of memory is that call's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare(folder: Path, suffix: str, shape: tuple[int, int]) -> Measurement:
    (n, p), path = shape, Path(folder) / f"table.{suffix}"
    apart(write_table, path, n, p)
    mine, theirs = apart(ours, path, p > n), apart(peer, path, p > n)
    return Measurement(
        f"ingest {suffix}, n={n:,}, p={p:,}",
        mine,
        peer="PyArrow read and Zarr write",
        peer_seconds=theirs.seconds,
        data_bytes=path.stat().st_size,
        target="≤ 2× the peer's time",
        met=mine.seconds <= 2 * theirs.seconds,
        remark=f"the peer held {theirs.memory / 1e6:,.0f} MB",
    )


def bench_ingest_tall_csv(folder: Path) -> Measurement:
    return compare(folder, "csv", TALL)


def bench_ingest_tall_parquet(folder: Path) -> Measurement:
    return compare(folder, "parquet", TALL)


def bench_ingest_wide_csv(folder: Path) -> Measurement:
    return compare(folder, "csv", WIDE)


def bench_ingest_wide_parquet(folder: Path) -> Measurement:
    return compare(folder, "parquet", WIDE)


def bench_compression(folder: Path) -> Iterator[Measurement]:
    """A fit that reads its store once over a slow link, with and without compression."""
    import pandas as pd

    import dhboot as dh
    from bench.speed.slow_server import serve

    n, rng = 500_000, np.random.default_rng(0)
    tables = {
        "19 indicators and a real": {
            "level": rng.integers(20, size=n).astype(str),
            "x": rng.random(n),
        },
        "20 counts": {f"c{j}": rng.poisson(3, n) for j in range(20)},
        "20 reals": {f"x{j}": rng.normal(size=n) for j in range(20)},
    }
    with serve(folder) as server:
        for title, columns in tables.items():
            frame, times, sizes = pd.DataFrame(columns), [], []
            for name in (None, "zstd"):
                store, levels = folder / str(name), ["level"] * ("level" in columns)
                dh.ingest(frame, store, categorical=levels, compression=name, overwrite=True)
                sizes.append(
                    sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
                )
                times.append(
                    timed(
                        partial(dh.fit, dh.Mean(), f"{server.url}/{name}", progress=False),
                        repeats=2,
                    )
                )
            yield Measurement(
                f"Mean of a zstd store at 50 MB/s, n={n:,}, {title}",
                times[1],
                "uncompressed",
                times[0].seconds,
                remark=f"{sizes[1] / 1e6:.0f} MB, from {sizes[0] / 1e6:.0f}",
            )
