"""The commands."""

from dataclasses import asdict
from typing import Annotated as A
from typing import Any

import typer

import dhboot as dh
from dhboot.cli import options as o
from dhboot.cli import say
from dhboot.cli.grouping import command
from dhboot.errors import InputError

app = typer.Typer(
    help="Bootstrap, jackknife and subsampling inference at very large n and p.",
    epilog="Exit status: 0, 2 for bad input, 1 for a failed run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Data = A[
    list[str],
    typer.Argument(
        help="A store, or table files: CSV or TSV (gzip too), Parquet, xlsx or .npy.",
        metavar="DATA...",
    ),
]
Overwrite = A[bool, typer.Option("--overwrite", help="Replace a dataset that is there.")]
Size = A[int | None, o.option("Resampling", "Rows or clusters in a subset. Default: from n.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"dhboot {dh.__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: A[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _call(
    verb: str,
    data: list[str],
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    running: o.Running,
    strata: str | None = None,
    **own: Any,
) -> Any:
    from dhboot.cli import output, translation

    output.announce_compiling()
    return getattr(dh, verb)(
        translation.estimator(estimating),
        **translation.data(data, roles, reading, strata),
        targets=translation.names(estimating.targets),
        rng=running.seed,
        client=running.scheduler,
        out=running.out,
        progress=running.progress,
        storage_options=translation.storage_options(running.storage_option),
        out_storage_options=translation.storage_options(running.out_storage_option),
        **own,
    )


def _report(verb: str, shown: o.Output, *groups: Any, **own: Any) -> None:
    from dhboot.cli import output

    output.check(shown, resampled=verb not in ("fit", "jackknife"))
    if shown.method == "studentized" and verb != "bootstrap":
        raise InputError("--method studentized is for `dhboot bootstrap`. Leave it out.")
    output.show(_call(verb, *groups, **own), shown)


@command(app, "demo")
def demo(shown: o.Output) -> None:
    """Ingest a real data set, bootstrap it on a local cluster, and print simultaneous intervals."""
    from dhboot.cli import demo, output

    output.check(shown)
    demo.run(shown)


@command(app, "ingest 'trial/*.csv' trial.zarr --response outcome")
def ingest(
    files: A[list[str], typer.Argument(help="Table files, or a pattern.", metavar="FILE...")],
    store: A[str, typer.Argument(help="A path or URL for the dataset.", metavar="STORE")],
    roles: o.Roles,
    reading: o.Reading,
    strata: o.Strata = None,
    dtype: A[str | None, typer.Option(help="Of X in the store; float32 halves it.")] = None,
    overwrite: Overwrite = False,
    storage_option: o.StorageOptions = None,
) -> None:
    """Stream table files into a store, for data that are large or used often."""
    from dhboot.cli import translation

    dataset = dh.ingest(
        files if len(files) > 1 else files[0],
        store,
        **asdict(roles),
        **translation.reading(reading),
        strata=strata,
        dtype=dtype,
        overwrite=overwrite,
        storage_options=translation.storage_options(storage_option),
    )
    _describe(dataset)


def _describe(dataset: Any) -> None:
    for note in dataset.notes:
        if isinstance(note, str):
            say(note)
    print(repr(dataset)[1:-1])


@command(app, "simulate big.zarr --rows 1000000 --columns 50")
def simulate(
    store: A[str, typer.Argument(help="A path or URL for the dataset.", metavar="STORE")],
    rows: A[int, typer.Option(help="n.")],
    columns: A[int, typer.Option(help="p.")],
    signals: A[int | None, typer.Option(help="How many slopes are not zero. Default: 5.")] = None,
    effect: A[float, typer.Option(help="The value of those slopes.")] = 1.0,
    correlation: A[float, typer.Option(help="Between neighbouring columns.")] = 0.0,
    noise: A[float, typer.Option(help="The errors' standard deviation.")] = 1.0,
    errors: A[str, typer.Option(help="normal, laplace, t or heteroskedastic.")] = "normal",
    family: A[str, typer.Option(help="linear, logistic or poisson.")] = "linear",
    dtype: A[str, typer.Option(help="float64 or float32.")] = "float64",
    seed: A[int | None, typer.Option(help="Default: a fresh one.")] = None,
    overwrite: Overwrite = False,
    storage_option: o.StorageOptions = None,
) -> None:
    """Write a regression with known coefficients, of any size, to a store."""
    from dhboot.cli import translation

    dataset = dh.simulate(
        store,
        rows=rows,
        columns=columns,
        signals=signals,
        effect=effect,
        correlation=correlation,
        noise=noise,
        errors=errors,
        family=family,
        dtype=dtype,
        rng=seed,
        overwrite=overwrite,
        storage_options=translation.storage_options(storage_option),
    )
    _describe(dataset)


@command(app, "bootstrap trial.csv --response outcome --seed 1")
def bootstrap(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    resampling: o.Resampling,
    running: o.Running,
    shown: o.Output,
    strata: o.Strata = None,
) -> None:
    """Intervals and p-values from refits to resampled data, one at a time and all at once."""
    from dhboot.cli import translation

    own = translation.scheme(resampling)
    if shown.method == "studentized" and own["studentize"] is None:
        own["studentize"] = True
    _report("bootstrap", shown, data, roles, reading, estimating, running, strata, **own)


@command(app, "fit trial.csv --response outcome --groups site")
def fit(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    running: o.Running,
    shown: o.Output,
) -> None:
    """The estimate with its sandwich standard error, without resampling."""
    _report("fit", shown, data, roles, reading, estimating, running)


@command(app, "jackknife trial.csv --response outcome --correction leverage")
def jackknife(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    running: o.Running,
    shown: o.Output,
    delete: A[int, o.option("Resampling", "Rows or clusters left out at a time.")] = 1,
    correction: A[o.Text, o.option("Resampling", "For p/n: dimension, trace or leverage.")] = None,
    resamples: A[
        int | None, o.option("Resampling", "With --delete above 1. Default: 1999.")
    ] = None,
) -> None:
    """Standard errors from leaving out each row or cluster in turn."""
    own = {"delete": delete, "correction": correction, "n_resamples": resamples}
    _report("jackknife", shown, data, roles, reading, estimating, running, None, **own)


@command(app, "subsample times.csv --estimator quantile --q 1 --rate 1")
def subsample(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    running: o.Running,
    shown: o.Output,
    size: Size = None,
    replace: A[bool, o.option("Resampling", "Draw with replacement: m out of n.")] = False,
    rate: A[float, o.option("Resampling", "The error shrinks as n^-rate; 1 for extremes.")] = 0.5,
    resamples: o.Resamples = 1999,
) -> None:
    """Intervals from small subsets, which hold for extremes and at bounds."""
    own = {"size": size, "replace": replace, "rate": rate, "n_resamples": resamples}
    _report("subsample", shown, data, roles, reading, estimating, running, None, **own)


@command(app, "little-bootstraps big.zarr --estimator huber")
def little_bootstraps(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    running: o.Running,
    shown: o.Output,
    size: Size = None,
    subsets: A[int, o.option("Resampling", "How many subsets.")] = 20,
    resamples: A[int, o.option("Resampling", "Replicates of each subset.")] = 100,
) -> None:
    """The bootstrap's intervals from a few subsets of very large data."""
    own = {"size": size, "n_subsets": subsets, "n_resamples": resamples}
    _report("little_bootstraps", shown, data, roles, reading, estimating, running, None, **own)


@command(app, "plan big.zarr --scheme pairs")
def plan(
    data: Data,
    roles: o.Roles,
    reading: o.Reading,
    estimating: o.Estimating,
    resampling: o.Resampling,
    running: o.Running,
    strata: o.Strata = None,
    format: A[str, o.option("Output", "table or json.")] = "table",
) -> None:
    """What `bootstrap` would do: its scheme and why, passes, tasks, bytes and memory."""
    import json

    from dhboot.cli import translation
    from dhboot.contracts.arguments import one_of

    one_of("format", format, ("table", "json"))
    own = translation.scheme(resampling)
    found = _call("plan", data, roles, reading, estimating, running, strata, **own)
    print(json.dumps(asdict(found), indent=1) if format == "json" else found)


@command(app, "show result.zarr --html result.html")
def show(
    store: A[str, typer.Argument(help="What --out wrote, or a dataset.", metavar="STORE")],
    shown: o.Output,
    storage_option: o.StorageOptions = None,
) -> None:
    """Print a stored result, or write it as a page."""
    from dhboot.cli import output, translation
    from dhboot.data.locations import Location
    from dhboot.data.stores import read_metadata

    output.check(shown)
    storage = translation.storage_options(storage_option)
    if "dhboot" in (read_metadata(Location.of(store, storage)) or {}).get("attributes", {}):
        if shown != o.Output():
            raise InputError(f"{store} is a dataset, not a result. Run `dhboot bootstrap` on it.")
        return _describe(dh.open_dataset(store, storage_options=storage))
    result = dh.open_result(store, storage_options=storage)
    for warning in result._record.warnings:
        say(f"warning: {warning}")
    return output.show(result, shown)
