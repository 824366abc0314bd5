"""The commands. That of a verb names its own options, and `Shared` brings the shared ones."""

import json
from dataclasses import asdict
from typing import Annotated as A

import typer

import dhboot as dh
from dhboot.cli import arguments, output
from dhboot.cli import options as o
from dhboot.cli.app import app as app
from dhboot.cli.app import command
from dhboot.cli.arguments import Shared
from dhboot.cli.experiments import Experiment
from dhboot.cli.messages import say
from dhboot.contracts.arguments import number_between, one_of
from dhboot.errors import InputError

Destination = A[str, typer.Argument(help="A path or URL for the dataset.", metavar="STORE")]
Size = A[int | None, o.option("Resampling", "Rows or clusters in a subset. Default: from n.")]


@command("demo")
def demo(shown: o.Output) -> None:
    """Compare the arms of a simulated experiment on a local cluster, and write its page."""
    from dhboot.cli import demo

    demo.run(shown)


@command("ingest 'trial/*.csv' trial.zarr --response outcome")
def ingest(
    files: A[list[str], typer.Argument(help="Table files, or a pattern.", metavar="FILE...")],
    store: Destination,
    roles: o.Roles,
    reading: o.Reading,
    strata: o.Strata = None,
    labels: o.Labels = None,
    dtype: A[str | None, typer.Option(help="Of X in the store; float32 halves it.")] = None,
    compression: A[str | None, typer.Option(help="zstd, for indicators and counts.")] = None,
    *,
    writing: o.Writing,
) -> None:
    """Stream table files into a store, for data that are large or used often."""
    source = files if len(files) > 1 else files[0]
    clusters = arguments.clusters(roles.groups, source, reading, writing.storage_option) or []
    own = asdict(roles) | arguments.reading(reading) | arguments.placing(writing)
    own["groups"] = clusters[0] if clusters else None
    own["labels"] = [*clusters[1:], *(arguments.names(labels) or ())] or None
    own |= {"strata": strata, "dtype": dtype, "compression": compression}
    output.describe(dh.ingest(source, store, overwrite=writing.overwrite, **own))


@command("simulate big.zarr --rows 1000000 --columns 50")
def simulate(
    store: Destination,
    model: o.Simulation,
    seed: A[int | None, typer.Option(help="Default: a fresh one.")] = None,
    *,
    writing: o.Writing,
) -> None:
    """Write a regression with known coefficients, of any size, to a store."""
    settings = asdict(model) | arguments.placing(writing)
    output.describe(dh.simulate(store, rng=seed, overwrite=writing.overwrite, **settings))


@command("bootstrap trial.csv --response outcome --seed 1")
def bootstrap(
    shared: Shared, resampling: o.Resampling, shown: o.Output, strata: o.Strata = None
) -> None:
    """Intervals and p-values from refits to resampled data, one at a time and all at once."""
    own = arguments.scheme(resampling, shown.method)
    shared.report(dh.bootstrap, shown, strata=strata, **own)


@command("compare events/ --by arm --groups user --mean orders --quantile latency@0.95 --relative")
def compare(
    data: o.Data,
    experiment: Experiment,
    reading: o.Reading,
    resampling: o.Resampling,
    running: o.Running,
    shown: o.Output,
    strata: o.Strata = None,
    sample_weight: o.SampleWeight = None,
    targets: o.Reported = None,
    permute: A[
        bool, o.option("Resampling", "Test by reassigning units, with no intervals.")
    ] = False,
) -> None:
    """Differences or lifts in means, ratios and quantiles between the arms of an experiment."""
    roles = o.Roles(None, experiment.groups, sample_weight)
    shared = Shared(data, roles, reading, o.Estimating(targets=targets), running)
    own = arguments.scheme(resampling, shown.method)
    if permute and (shown.method != "auto" or own.pop("studentize") is not None):
        raise InputError("A permutation test has no intervals. Leave out --method, --studentize.")
    verb = dh.permutation_test if permute else dh.bootstrap
    shared.report(verb, shown, chosen=experiment.estimator(), strata=strata, **own)


@command("fit trial.csv --response outcome --groups site")
def fit(
    shared: Shared,
    shown: o.Output,
    covariance: A[
        str,
        o.option("Estimator", "auto, classical, hc1, hc2, hc3, or with --groups cr1, cr2, cr3."),
    ] = "auto",
) -> None:
    """The estimate with its sandwich standard error, without resampling."""
    shared.report(dh.fit, shown, covariance=covariance)


@command("jackknife trial.csv --response outcome --correction leverage")
def jackknife(
    shared: Shared,
    shown: o.Output,
    delete: A[int, o.option("Resampling", "Rows or clusters left out at a time.")] = 1,
    correction: A[o.Text, o.option("Resampling", "For p/n: dimension, trace or leverage.")] = None,
    resamples: A[
        int | None, o.option("Resampling", "With --delete above 1. Default: 1999.")
    ] = None,
) -> None:
    """Standard errors from leaving out each row or cluster in turn."""
    shared.report(dh.jackknife, shown, delete=delete, correction=correction, n_resamples=resamples)


@command("subsample times.csv --estimator quantile --q 1 --rate 1")
def subsample(
    shared: Shared,
    shown: o.Output,
    size: Size = None,
    replace: A[bool, o.option("Resampling", "Draw with replacement: m out of n.")] = False,
    rate: A[float, o.option("Resampling", "The error shrinks as n^-rate; 1 for extremes.")] = 0.5,
    resamples: o.Resamples = 1999,
) -> None:
    """Intervals from small subsets, which hold for extremes and at bounds."""
    shared.report(dh.subsample, shown, size=size, replace=replace, rate=rate, n_resamples=resamples)


@command("little-bootstraps big.zarr --estimator huber")
def little_bootstraps(
    shared: Shared,
    shown: o.Output,
    size: Size = None,
    subsets: A[int, o.option("Resampling", "How many subsets.")] = 20,
    resamples: A[int, o.option("Resampling", "Replicates of each subset.")] = 100,
) -> None:
    """The bootstrap's intervals from a few subsets of very large data."""
    shared.report(dh.little_bootstraps, shown, size=size, n_subsets=subsets, n_resamples=resamples)


@command("permutation-test trial.csv --response outcome --strata site --seed 1")
def permutation_test(
    shared: Shared,
    shown: o.Output,
    scheme: A[str, o.option("Resampling", "permute, or sign-flip; auto flips a mean.")] = "auto",
    resamples: o.Resamples = 1999,
    strata: A[o.Text, o.option("Data", "The column of strata, within which rows move.")] = None,
) -> None:
    """P-values and a familywise threshold from rearranging the response."""
    if shown.method != "auto":
        raise InputError("A permutation test has no intervals. Leave out --method.")
    shared.report(dh.permutation_test, shown, scheme=scheme, n_resamples=resamples, strata=strata)


@command("stability-selection genes.csv --response outcome --seed 1")
def stability_selection(
    shared: Shared,
    shown: o.Selected,
    n_selected: A[
        int | None, o.option("Resampling", "Columns that each lasso selects. Default: √(0.8p).")
    ] = None,
    resamples: A[int, o.option("Resampling", "How many halves of the data.", value="B")] = 100,
) -> None:
    """The columns that the lasso keeps selecting, with a bound on the false ones."""
    shared.estimating.estimator = shared.estimating.estimator or "lasso"
    options = o.Output(shown.format, top=shown.top, html=shown.html)
    output.check(options)
    number_between("--expected-false", shown.expected_false)
    result = shared.run(dh.stability_selection, n_selected=n_selected, n_resamples=resamples)
    output.show(result, options, shown.expected_false)


@command("plan big.zarr --scheme pairs")
def plan(
    shared: Shared,
    resampling: o.Resampling,
    strata: o.Strata = None,
    format: A[str, o.option("Output", "table or json.")] = "table",
) -> None:
    """What `bootstrap` would do: its scheme and why, passes, tasks, bytes and memory."""
    one_of("format", format, ("table", "json"))
    found = shared.run(dh.plan, strata=strata, **arguments.scheme(resampling))
    print(json.dumps(asdict(found), indent=1) if format == "json" else found)


@command("show result.zarr --html result.html")
def show(
    store: A[str, typer.Argument(help="What --out wrote, or a dataset.", metavar="STORE")],
    shown: o.Output,
    expected_false: o.ExpectedFalse = 1.0,
    storage_option: o.StorageOptions = None,
) -> None:
    """Print a stored result, or write it as a page."""
    from dhboot.data.locations import Location
    from dhboot.data.store.arrays import read_metadata

    output.check(shown)
    storage = arguments.storage_options(storage_option)
    if "dhboot" in (read_metadata(Location.of(store, storage)) or {}).get("attributes", {}):
        if shown != o.Output():
            raise InputError(f"{store} is a dataset, not a result. Run `dhboot bootstrap` on it.")
        return output.describe(dh.open_dataset(store, storage_options=storage))
    result = dh.open_result(store, storage_options=storage)
    for warning in result._record.warnings:
        say(f"warning: {warning}")
    return output.show(result, shown, expected_false)


@command("compile")
def compile() -> None:
    """Compile all kernels now, for this kind of processor, so that no run or worker has to."""
    from dhboot.engine.progress import Progress
    from dhboot.kernels.ahead_of_time import compile_all, signatures

    progress, total, folder = Progress(None), len(signatures()), None
    for done, kernel in enumerate(compile_all(), 1):
        if (folder := kernel.stats.cache_path) is None:
            raise InputError("No folder can hold the kernels. Set NUMBA_CACHE_DIR to one.")
        progress.show("Compiling", done, total)
    progress.close()
    say(f"{total} kernels are ready. New ones go to {folder}.")
