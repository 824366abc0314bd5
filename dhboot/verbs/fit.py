"""The verb `fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.abilities import ClusterDeletion, Covariances, offers
from dhboot.contracts.arguments import one_of
from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.inference.covariances import (
    BY_CLUSTER,
    BY_ROW,
    POWERS,
    CovarianceName,
    named_covariance,
    named_errors,
)
from dhboot.results.analytic import FitResult
from dhboot.results.deferred import Deferred
from dhboot.verbs import clusters, diagnosis
from dhboot.verbs.leaving_out import LeftOut, two_way_variance
from dhboot.verbs.run import Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)

NOT_STORED = "The covariance was not stored with this result. Repeat the call to get it."


def fit(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    covariance: CovarianceName = "auto",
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
) -> FitResult:
    """Estimate with an analytic standard error, and no resampling.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
    covariance : {"auto", "classical", "hc1", "hc2", "hc3", "cr1", "cr2", "cr3"}, default "auto"
        "auto" is a sandwich that allows for leverage and `groups`: HC2 or CR1 for least squares,
        with degrees of freedom that fall where few rows or clusters carry a parameter. The others
        are for `OLS`, `Logistic` and `Poisson`. "classical" and "hc1" to "hc3" have n − k degrees
        of freedom. With G `groups`, "cr1" has G − 1, and "cr2" (Bell and McCaffrey 2002) and
        "cr3" (Hansen 2025), which hold with few or unequal clusters, have Satterthwaite's.
        Two-way clusters have one less than the smaller G.
    groups, sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    FitResult
        The estimate, with t intervals and p-values.

    Examples
    --------
    >>> import dhboot as dh
    >>> result = dh.fit(dh.Mean(), [1.0, 2.0, 3.0, 6.0])
    >>> result.estimate, result.standard_error.round(2)
    (array([3.]), array([1.08]))
    >>> x, y, site = [0, 1, 0, 1] * 3, [1, 3, 2, 4, 0, 5, 1, 2, 3, 3, 2, 6], [1, 1, 2, 2, 3, 3] * 2
    >>> result = dh.fit(dh.OLS(), x, y, groups=site, covariance="cr2")
    >>> result.degrees_of_freedom.round(2)
    array([2., 2.])
    """
    run = Run("fit", locals())
    layout, named = run.layout, offers(run.estimator.fit_type, Covariances)
    _check(run, one_of("covariance", covariance, ("auto", *BY_ROW, *BY_CLUSTER)), named)
    run.settings = {"covariance": None if covariance == "auto" else covariance}
    # CR2 and CR3 are the remedy for few clusters.
    adjusted = covariance in POWERS
    run.note(run.estimator.warnings(replace(layout, clustered=False) if adjusted else layout))
    with run.running() as rows:
        estimate, fitted, data = run.fit(rows)
        errors, df, whole = _errors(run, covariance, estimate, fitted, data)
        if not adjusted:
            remedy = "Use covariance='cr2' or 'cr3'" if named else "Use dh.jackknife"
            run.note(clusters.few_effective(layout, estimate, remedy))
        run.note(diagnosis.no_spread(estimate, errors))
        run.note(diagnosis.thin_sandwiches(estimate))
        tuning = {**estimate.tuning, **({} if covariance == "auto" else run.settings)}
        record, later = run.record(tuning=tuning), Deferred(whole, NOT_STORED)
        return run.finish(FitResult(record, estimate.names, estimate.values, errors, df, later))


def _check(run: Run, covariance: str, named: bool) -> None:
    estimator, layout = run.estimator, run.layout
    wide = estimator.goes_by_blocks(layout, run.request)
    closed = offers(estimator.fit_type, ClusterDeletion) and not wide
    if layout.two_way and not (estimator.two_way_errors or closed):
        raise InputError(f"{estimator!r} has no two-way standard error here. Use dh.bootstrap.")
    if covariance != "auto" and not named:
        raise InputError(
            f"covariance={covariance!r} is for OLS, Logistic and Poisson, not {estimator!r}. "
            "Leave it out, or use dh.jackknife, which is much like 'hc3' and 'cr3'."
        )
    if covariance in BY_ROW and layout.clustered:
        raise InputError(
            f"covariance={covariance!r} takes the rows to be independent. Use 'cr1', 'cr2' or "
            "'cr3', or leave the clusters out with groups=False."
        )
    if covariance in BY_CLUSTER and not layout.clustered:
        raise InputError(
            f"covariance={covariance!r} needs clusters. Pass groups, or use 'hc{covariance[2]}'."
        )


def _named(fitted: Any, data: Passes, compute: Callable[..., Any], covariance: str) -> Any:
    fitted, data = fitted.explicit(data) if covariance in POWERS else (fitted, data)
    return compute(data, fitted.working_model(covariance in POWERS), covariance)


def _errors(
    run: Run, covariance: str, estimate: Estimate, fitted: Any, data: Passes
) -> tuple[Floats, Any, Callable[[], Floats]]:
    """Standard errors, their degrees of freedom, and how to get the whole covariance."""
    lost, df = 0 * estimate.values, run.layout.n_units - 1
    if covariance != "auto":
        each = fitted.by_response(data, _named, named_errors, covariance)
        errors, own = map(np.concatenate, zip(*each, strict=True))

        def whole() -> Floats:
            if len(each) > 1:
                raise InputError("The covariance between responses needs covariance='auto'.")
            matrix = fitted.by_response(data, _named, named_covariance, covariance)[0]
            return matrix + np.outer(lost, lost)

        return errors + lost, own, whole
    if estimate.errors is not None:
        return estimate.errors, estimate.df, partial(fitted.covariance, data)
    if "jackknife" in run.estimator.refuses:
        name = type(run.estimator).__name__
        run.note([f"{name} has no analytic standard error. For intervals, bootstrap it."])
        return lost + np.nan, estimate.df, partial(fitted.covariance, data)
    # The jackknife is its sandwich: for sums, in closed form.
    if run.layout.two_way:
        variance = partial(two_way_variance, data, fitted)
        return variance(False) ** 0.5, df, partial(variance, True)
    left_out = LeftOut.of(data, fitted, estimate.values)
    return left_out.variance() ** 0.5, df, left_out.covariance
