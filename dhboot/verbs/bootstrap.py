"""The verb `bootstrap`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Replicates
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.estimators.base import Fit
from dhboot.replicates.sources import ByColumns, InMemory
from dhboot.results.bootstrap import BootstrapResult
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.names import SchemeName
from dhboot.verbs import compatibility, diagnosis, enumerating, leaving_out, two_way
from dhboot.verbs.run import DEFAULT_RESAMPLES, MAX_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)
from dhboot.verbs.wide import FirstVisit, job_of
from dhboot.verbs.wrapping import reference_of, wrap


def bootstrap(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    scheme: SchemeName | Scheme = "auto",
    n_resamples: int = DEFAULT_RESAMPLES,
    studentize: bool | None = None,
    strata: ColumnLike = None,
    groups: ColumnLike = None,
    sample_weight: ColumnLike = None,
    targets: TargetsLike = None,
    rng: SeedLike = None,
    client: ClientLike = None,
    out: PathOrURL | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out_storage_options: Mapping[str, Any] | None = None,
    collinear: Collinear | None = None,
    **reading: Unpack[ReadingOptions],
) -> BootstrapResult:
    """Refit an estimator to resamples of the data.

    Parameters
    ----------
    estimator : estimator, function or scikit-learn estimator
        One of dhboot's, such as ``OLS()``, a `Statistic`, a function ``f(X)`` or ``f(X, y)``, or a
        model, whose coefficients are reported.
    X : Dataset, path, array or data frame
        A row for each observation: a store, table files, an array (NumPy, Zarr, Dask) or a frame.
        Text and categorical columns become indicators.
    y : array or str, optional
        The response, or the name of a column of `X`. A dataset brings its own, as it does for
        `strata`, `groups` and `sample_weight`; False leaves it out. A string with ``~`` that
        names no column is a formula, such as ``"log(wage) ~ policy * female | state + year"``.
    scheme : str or scheme, default "auto"
        How to resample, such as "pairs", "wild" or ``Blocks(20)``. "auto" picks one that is
        calibrated for the estimator and the data, and says why in ``result.notes``.
    n_resamples : int, default 1999
        The number of replicates.
    studentize : bool, optional
        Whether each replicate gets its own standard error. By default as the scheme needs.
    strata : array or str, optional
        Labels within which units are resampled, so that each stratum keeps its size.
    groups : array, str or pair of those, optional
        Labels of clusters, which are resampled whole. Two columns give two-way clusters.
    sample_weight : array or str, optional
        A weight of zero or more for each row.
    targets : sequence, optional
        The names or positions of the parameters to report, or contrasts, one a row.
    rng : int, SeedSequence or Generator, optional
        The seed in use is ``result.seed``. Chunks and workers do not change the replicates.
    client : distributed.Client or str, optional
        A client or a scheduler's address. By default the current client, else local threads.
    out : path or URL, optional
        A store that fills as the run goes. The same call resumes it, or extends it.
    progress : bool, optional
        By default progress is shown on long runs only.
    storage_options : dict, optional
        For fsspec, where `X` is on an object store.
    out_storage_options : dict, optional
        The same for `out`. By default `storage_options`, less ``anon``.
    collinear : {"error", "drop"}, optional
        With "drop", a regression reports NaN for columns that depend on earlier ones.
    **reading
        The options of `ingest` for a table, such as `missing`, `columns` and `categorical`.

    Returns
    -------
    BootstrapResult
        Intervals, p-values and the replicates.

    Warns
    -----
    CalibrationWarning
        Where the intervals are known not to cover as they should. It names the remedy.

    Examples
    --------
    >>> import dhboot as dh
    >>> frame = {"dose": [1, 2, 3, 4] * 25, "effect": [2.1, 3.9, 6.2, 7.8] * 25}
    >>> result = dh.bootstrap(dh.OLS(), frame, "effect", rng=1)
    >>> list(result.names), result.estimate.round(2)
    (['intercept', 'dose'], array([0.15, 1.94]))
    >>> low, high = result.confidence_interval()
    >>> bool(low[1] < 1.94 < high[1])
    True
    """
    run = Run("bootstrap", locals())
    choice, count = settle(run, scheme, n_resamples, studentize)
    with run.running() as rows:
        estimate, fit, data = run.fit(rows, first := FirstVisit(run, choice, count))
        _check_room(run, count)
        choice, estimate = _review(run, choice, estimate, fit, data)
        job = job_of(run, choice, fit, data, count)
        run.note((draws := job.draws).notes)
        made, mass = enumerating.resample(run, data, fit, job)
        estimate = draws.adjust(estimate)
        run.note(diagnosis.thin_sandwiches(estimate))
        made, scale = two_way.rescaled(run.layout, draws, made, estimate)
        reference = reference_of(run.layout, estimate, scale, mass)
        source = InMemory(made) if isinstance(made, Replicates) else ByColumns(data, made, count)
        source.answers = first.answers
        acceleration = None
        if choice.scheme.takes_bca and leaving_out.holds(run.estimator, run.layout):
            acceleration = partial(leaving_out.acceleration, data, fit, estimate.values, run.seed)
        return wrap(
            run,
            estimate,
            source,
            reference,
            scheme=choice.scheme.name,
            method=choice.method,
            tuning=draws.tuning,
            replay=partial(fit.replay, data, draws),
            acceleration=acceleration,
            limits=fit.limits() if choice.scheme.takes_bca else {},
            tests=fit.restricted_tests(data, draws, count),
            one_way=two_way.goes_one_way(run.layout, draws),
        )


def settle(run: Run, scheme: Any, n_resamples: int, studentize: Any) -> tuple[Choice, int]:
    """The scheme and the number of replicates, with all that is known of them before any work."""
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    choice = compatibility.resolve(run, scheme, studentize)
    settled, count = choice.scheme.settled(run.layout, count)
    choice = replace(choice, scheme=settled)
    if settled.method:
        choice = replace(choice, method=settled.method, studentize=bool(studentize))
    choice.scheme.check(run.layout, run.request)
    if (fixed := choice.scheme.count(run.layout)) and count not in (DEFAULT_RESAMPLES, fixed):
        raise InputError(
            f"The scheme {choice.scheme.name!r} has {fixed:,} replicates here, no more and no "
            "fewer. Leave out n_resamples."
        )
    _check_room(run, count := fixed or count)
    run.note([choice.reason] if choice.otherwise is None else [])
    run.note(run.estimator.warnings(run.layout, choice))
    run.note([*diagnosis.small_strata(run.layout), *diagnosis.too_few(count)])
    run.settings = {"scheme": choice.scheme, "studentize": choice.studentize}
    if choice.alternative:
        run.settings["otherwise"] = choice.alternative
    return choice, count


def _review(
    run: Run, choice: Choice, estimate: Estimate, fit: Fit, data: Passes
) -> tuple[Choice, Estimate]:
    """The choice that the influence values leave standing, and their warnings."""
    layout, effective = run.layout, fit.effective_units(data) if choice.reviewed else None
    while choice.otherwise and (effective is None or (effective < choice.effective_units).any()):
        choice = choice.otherwise
    run.note([choice.reason])
    run.note(diagnosis.dominated(estimate, effective, run.estimator.too_few_units(layout), layout))
    if choice.method == "expanded-bca" and effective is not None:
        # Satterthwaite's, for the variance of the influence values (Pan and Wall 2002).
        excess = np.fmax(1 / effective - 1 / layout.n_units, 1 / layout.n_units)
        estimate = replace(estimate, df=2 / excess)
    if choice.scheme.takes_bca and not layout.clustered and layout.strata is None:
        run.note(diagnosis.serial_dependence(estimate, *fit.first_influences(data, 4096)))
    return choice, estimate


def _check_room(run: Run, count: int) -> None:
    if not run.estimator.goes_by_blocks(run.layout, run.request):
        run.check_room(count)
