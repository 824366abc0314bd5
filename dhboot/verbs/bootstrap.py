"""The verb `bootstrap`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.records import ParameterBlocks
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.estimators.base import Job
from dhboot.estimators.shared.columnwise import ColumnwiseFit
from dhboot.results.resampled import BootstrapResult
from dhboot.results.sheets import ComputedSheet, HeldSheet, Sheet
from dhboot.verbs import calibration, diagnosis, leaving_out, pairing
from dhboot.verbs.auto import Choice
from dhboot.verbs.call import MAX_RESAMPLES, Call
from dhboot.verbs.wrapping import frame_of, wrap

DEFAULT_RESAMPLES = 1999


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    scheme: Any = "auto",
    n_resamples: int = DEFAULT_RESAMPLES,
    studentize: bool | None = None,
    strata: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    targets: Any = None,
    rng: Any = None,
    client: Any = None,
    out: Any = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out_storage_options: Mapping[str, Any] | None = None,
    collinear: Collinear | None = None,
    **reading: Unpack[ReadingOptions],
) -> BootstrapResult:
    """Refit `estimator` to `n_resamples` resamples of the data.

    estimator: one of dhboot's, a function `f(X)` or `f(X, y)`, or a scikit-learn estimator.
    X: a dataset, a store's or table file's path, an array (NumPy, Zarr, Dask) or a data frame.
    y, strata, groups, sample_weight: arrays, or names of columns. A dataset brings its own.
    scheme: a name or a scheme. "auto" picks one that is calibrated, and says why in `notes`.
    studentize: whether each replicate gets its own standard error.
    targets: the names or positions of the parameters to report, or contrasts, one a row.
    rng: an int, a SeedSequence or a Generator. The seed in use is `result.seed`.
    client: a `distributed.Client` or an address. By default the current client, else threads.
    out: a store that fills as the run goes. The same call resumes it, or extends it.
    progress: by default shown on long runs only.
    storage_options: for fsspec, where X is on an object store.
    out_storage_options: the same for `out`. By default `storage_options`, less `anon`.
    reading: `ingest`'s options for a table: missing, columns, exclude, categorical and the rest.
    """
    call = Call(
        "bootstrap",
        estimator,
        X,
        y,
        strata=strata,
        groups=groups,
        sample_weight=sample_weight,
        targets=targets,
        rng=rng,
        client=client,
        out=out,
        progress=progress,
        storage_options=storage_options,
        out_storage_options=out_storage_options,
        collinear=collinear,
        reading=reading,
    )
    choice, count = settle(call, scheme, n_resamples, studentize)
    call.note([choice.reason, *calibration.bootstrap_warnings(call.estimator, call.layout, choice)])
    call.note(diagnosis.small_strata(call.layout))
    if call.is_model:
        call.note(diagnosis.crowded_model(len(call.inputs.names), call.layout.n_rows))
    with call.running(scheme=choice.scheme, studentize=choice.studentize) as data:
        estimate, fit = call.fit(data)
        if not isinstance(fit, ColumnwiseFit) and call.estimator.family not in pairing.PENALIZED:
            call.check_room(count, len(estimate.values))
        draws = choice.scheme.prepare(data, fit, call.seed)
        call.note(draws.notes)
        cost = call.estimator.cost(call.layout, draws.kind, choice.studentize)
        made = fit.resample(data, Job(draws, count, choice.studentize, cost))
        if draws.df is not None:
            estimate = replace(estimate, df=draws.df)
        if draws.floored:
            estimate = estimate.floored()
        elif choice.scheme.name != "residual":
            call.note(diagnosis.thin_sandwiches(estimate))
        frame = frame_of(call, estimate, draws.scale, draws.probabilities(count))
        if isinstance(made, ParameterBlocks):
            sheet: Sheet = ComputedSheet(frame, data, made, count, choice.studentize)
        else:
            sheet = HeldSheet(frame, made)
        acceleration = None
        if choice.scheme.takes_bca and call.estimator.family not in pairing.PENALIZED:
            acceleration = partial(leaving_out.acceleration, data, fit, estimate.values, call.seed)
        return wrap(
            call,
            estimate,
            sheet,
            scheme=choice.scheme.name,
            method=choice.method,
            tuning=draws.tuning,
            replay=partial(fit.replay, data, draws),
            acceleration=acceleration,
        )


def settle(call: Call, scheme: Any, n_resamples: int, studentize: Any) -> tuple[Choice, int]:
    """The scheme and the number of replicates, checked."""
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    choice = pairing.resolve(call.estimator, call.layout, scheme, studentize)
    if (fixed := choice.scheme.count(call.layout)) is None:
        return choice, count
    if count not in (DEFAULT_RESAMPLES, fixed):
        raise InputError(
            f"The scheme {choice.scheme.name!r} has {fixed:,} replicates here, no more and no "
            "fewer. Leave out n_resamples."
        )
    return choice, fixed
