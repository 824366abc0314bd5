"""The verb `fit`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.results.analytic import FitResult
from dhboot.results.deferred import Deferred
from dhboot.verbs import diagnosis
from dhboot.verbs.leaving_out import LeftOut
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

    The error is a sandwich that allows for leverage and `groups`.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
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
    """
    run = Run("fit", locals())
    run.note(run.estimator.warnings(run.layout))
    with run.running() as rows:
        estimate, fitted, data = run.fit(rows)
        errors, df, covariance = estimate.errors, estimate.df, partial(fitted.covariance, data)
        if errors is None and "jackknife" in run.estimator.refuses:
            errors = np.full(len(estimate.values), np.nan)
            name = type(run.estimator).__name__
            run.note([f"{name} has no analytic standard error. For intervals, bootstrap it."])
        elif errors is None:  # the jackknife is its sandwich: for sums, in closed form
            left_out = LeftOut.of(data, fitted, estimate.values)
            errors, df = left_out.variance() ** 0.5, run.layout.n_units - 1
            covariance = partial(left_out.covariance)
        run.note(diagnosis.no_spread(estimate, errors))
        run.note(diagnosis.thin_sandwiches(estimate))
        record, later = run.record(tuning=dict(estimate.tuning)), Deferred(covariance, NOT_STORED)
        return run.finish(FitResult(record, estimate.names, estimate.values, errors, df, later))
