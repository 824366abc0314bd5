"""The verb `jackknife`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from dhboot.contracts.arguments import one_of, whole_number
from dhboot.contracts.passes import Passes
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.estimators.adapters.estimator import Foreign
from dhboot.estimators.base import Fit
from dhboot.results.analytic import JackknifeResult
from dhboot.results.lazy import Later
from dhboot.schemes.weights.deletion import RandomDeletion, deletions
from dhboot.verbs import calibration, diagnosis, pairing
from dhboot.verbs.call import MAX_RESAMPLES, Call
from dhboot.verbs.fit import NOT_STORED
from dhboot.verbs.leaving_out import LeftOut, Refitted

CORRECTIONS = {
    "dimension": calibration.REGRESSIONS,
    "trace": ("ols", "huber"),
    "leverage": ("ols",),
}
#: The most rows that are left out one by one, where each takes a refit.
MAX_REFITS = 100_000


def jackknife(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    delete: int = 1,
    correction: str | None = None,
    n_resamples: int | None = None,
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
) -> JackknifeResult:
    """Leave out each row or cluster in turn, or `delete` of them at a time.

    With `delete` above 1, `n_resamples` random sets are left out (1,999 by default), or all sets
    if there are no more than that. `correction` shrinks a regression's variance, which is too
    large when p/n is: "dimension", "trace" or "leverage". The rest is as for `bootstrap`.
    """
    call = Call(
        "jackknife",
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
    if isinstance(call.estimator, Foreign):
        call.estimator = replace(call.estimator, copies=False)
    n = call.layout.n_units
    delete = whole_number("delete", delete, 1, n - 1)
    _check(call, delete, correction, n_resamples)
    wanted = 1999 if n_resamples is None else n_resamples
    draws, count = deletions(
        n, delete, whole_number("n_resamples", wanted, 2, MAX_RESAMPLES), call.seed
    )
    call.note(calibration.jackknife_warnings(call.estimator, call.layout, delete, correction))
    sets = "random" if isinstance(draws, RandomDeletion) else "all"
    with call.running(delete=delete, correction=correction, sets=sets) as data:
        estimate, fit = call.fit(data)
        if delete > 1:
            call.check_room(count, len(estimate.values))
            cost = fit.deletion_cost(call.layout)
            refits = data.replicates(fit.replicate, count, draws, False, cost=cost)
            left_out: LeftOut = Refitted(refits, estimate.values, (n - delete) / delete)
        else:
            _check_refits(call, fit)
            left_out = LeftOut.of(data, fit, estimate.values, by_leverage=correction == "leverage")
        factor = _factor(call, data, fit, correction)
        errors, usable = np.sqrt(factor * left_out.variance()), left_out.usable()
        lacking = count - usable[~np.isnan(estimate.values)]
        refits = left_out.replicates
        known = (
            refits.values[:, ~np.isnan(estimate.values)] if refits.values.size else refits.values
        )
        failed = int(max(lacking.max(initial=0), np.isnan(known).any(axis=1).sum()))
        reasons = {reason: len(b) for reason, b in refits.failures.items() if len(b)}
        call.note(diagnosis.failures(estimate, usable, failed, count, reasons))
        call.note(diagnosis.unconverged(len(refits.unconverged), count))
        call.note(diagnosis.no_spread(estimate, errors))
        call.note(diagnosis.thin_sandwiches(estimate))
        scheme = f"delete-{delete}" + (f", {correction} correction" if correction else "")
        tuning = dict(estimate.tuning)
        result = JackknifeResult(
            call.record(scheme=scheme, n_resamples=count, n_failed=failed, tuning=tuning),
            estimate.names,
            estimate.values,
            errors,
            np.minimum(estimate.df, min(n, count) - 1),
            Later(lambda: factor * left_out.covariance(), NOT_STORED),
            bias=left_out.inflation * left_out.mean(),
            deviations=left_out,
            deleted=delete,
            replay=partial(fit.replay, data, draws),
        )
        return call.finish(result)


def _check(call: Call, delete: int, correction: str | None, n_resamples: int | None) -> None:
    pairing.refuse_penalized(call.estimator, "The jackknife")
    if delete == 1 and n_resamples is not None:
        raise InputError(
            "The delete-1 jackknife has one replicate for each row or cluster. Leave out "
            "n_resamples, or raise delete."
        )
    if correction is None:
        return
    if call.estimator.family not in CORRECTIONS[one_of("correction", correction, CORRECTIONS)]:
        suited = [name for name, fit in CORRECTIONS.items() if call.estimator.family in fit]
        remedy = f"Use {' or '.join(map(repr, suited))}" if suited else "Leave it out"
        raise InputError(f"correction={correction!r} does not suit {call.estimator!r}. {remedy}.")
    if delete > 1 or call.layout.clustered:
        raise InputError(
            "The corrections are for leaving out one row at a time. Leave out correction, or "
            "delete and groups."
        )


def _check_refits(call: Call, fit: Fit) -> None:
    n = call.layout.n_units
    if n > MAX_REFITS and not (fit.closed_jackknife or call.layout.clustered):
        raise InputError(
            f"{call.estimator!r} has no closed form for the jackknife, and {n:,} refits would take "
            f"too long. Use delete={round(n**0.6)} with n_resamples=200, or dh.bootstrap."
        )


def _factor(call: Call, data: Passes, fit: Fit, correction: str | None) -> float:
    """El Karoui and Purdom (2018), section 4."""
    if correction == "dimension":
        size = call.layout.n_columns + getattr(call.estimator, "fit_intercept", False)
        return 1 - size / call.layout.n_rows
    if correction == "trace":
        inverse = 1 / np.linalg.eigvalsh(fit.curvature(data))
        return float(inverse.mean() ** 2 / (inverse**2).mean())
    return 1.0
