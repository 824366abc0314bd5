"""The verb `fit`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np

from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.results.analytic import FitResult
from dhboot.results.lazy import Later
from dhboot.verbs import calibration, diagnosis
from dhboot.verbs.call import Call
from dhboot.verbs.leaving_out import LeftOut

NOT_STORED = "The covariance was not stored with this result. Repeat the call to get it."


def fit(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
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
) -> FitResult:
    """The estimate with its analytic standard error, and t intervals from it. No resampling.

    The error is a sandwich that allows for leverage and `groups`. The arguments are `bootstrap`'s.
    """
    call = Call(
        "fit",
        estimator,
        X,
        y,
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
    if not (call.estimator.has_errors or call.estimator.family in ("statistic", "lasso")):
        raise InputError(
            f"{call.estimator!r} has no analytic standard error. Use dh.bootstrap instead."
        )
    call.note(calibration.fit_warnings(call.estimator, call.layout))
    with call.running() as data:
        estimate, fitted = call.fit(data)
        errors, df, covariance = estimate.errors, estimate.df, partial(fitted.covariance, data)
        if call.estimator.family == "lasso":
            errors = np.full(len(estimate.values), np.nan)
            call.note(["The lasso has no analytic standard error. For intervals, bootstrap it."])
        elif errors is None:  # a function of sums: the jackknife is its sandwich, in closed form
            left_out = LeftOut.of(data, fitted, estimate.values)
            errors, df = left_out.variance() ** 0.5, call.layout.n_units - 1
            covariance = partial(left_out.covariance)
        call.note(diagnosis.no_spread(estimate, errors))
        call.note(diagnosis.thin_sandwiches(estimate))
        record, later = call.record(tuning=dict(estimate.tuning)), Later(covariance, NOT_STORED)
        return call.finish(FitResult(record, estimate.names, estimate.values, errors, df, later))
