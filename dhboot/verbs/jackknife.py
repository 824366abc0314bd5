"""The verb `jackknife`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.arguments import one_of, whole_number
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import InputError
from dhboot.inference.corrections import CORRECTIONS, suited_corrections
from dhboot.results.analytic import JackknifeResult
from dhboot.results.deferred import Deferred
from dhboot.schemes.weights.deletion import deletions
from dhboot.verbs import diagnosis
from dhboot.verbs.fit import NOT_STORED
from dhboot.verbs.leaving_out import LeftOut, Refitted, is_closed
from dhboot.verbs.run import DEFAULT_RESAMPLES, MAX_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)

#: The most rows that are left out one by one, where each takes a refit.
MAX_REFITS = 100_000


def jackknife(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    delete: int = 1,
    correction: Literal["dimension", "trace", "leverage"] | None = None,
    n_resamples: int | None = None,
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
) -> JackknifeResult:
    """Leave out each row or cluster in turn, or several at a time.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
    delete : int, default 1
        How many are left out together. Quantiles need more than one.
    correction : {"dimension", "trace", "leverage"}, optional
        Shrinks a regression's variance, which is too large when p/n is (El Karoui and Purdom 2018).
    n_resamples : int, optional
        With `delete` above 1, the number of random sets: 1,999 by default, or all if no more.
    groups, sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    JackknifeResult
        The variance and the bias, with t intervals.

    Examples
    --------
    >>> import dhboot as dh
    >>> result = dh.jackknife(dh.Variance(ddof=0), [1.0, 2.0, 3.0, 6.0])
    >>> result.estimate, result.bias.round(2)
    (array([3.5]), array([-1.17]))
    """
    run = Run("jackknife", locals())
    run.estimator = run.estimator.expecting(copies=False)
    n = run.layout.n_units
    delete = whole_number("delete", delete, 1, n - 1)
    _check(run, delete, correction, n_resamples)
    wanted = DEFAULT_RESAMPLES if n_resamples is None else n_resamples
    most = whole_number("n_resamples", wanted, 2, MAX_RESAMPLES)
    draws, count, random = deletions(n, delete, most, run.seed)
    run.note(run.estimator.warnings(run.layout))
    run.note(run.estimator.jackknife_warnings(run.layout, delete, correction))
    sets = "random" if random else "all"
    run.settings = {"delete": delete, "correction": correction, "sets": sets}
    with run.running() as rows:
        estimate, fit, data = run.fit(rows)
        if delete > 1:
            run.check_room(count)
            cost = fit.deletion_cost(run.layout)
            refits = data.replicates(fit.replicate, count, draws, False, cost=cost)
            left_out: LeftOut = Refitted(refits, estimate.values, (n - delete) / delete)
        else:
            (explicit, shown), by_leverage = fit.explicit(data), correction == "leverage"
            left_out = LeftOut.of(shown, explicit, estimate.values, by_leverage=by_leverage)
        factor = CORRECTIONS[correction][1](*fit.first_response(data)) if correction else 1.0
        errors, usable = np.sqrt(factor * left_out.variance()), left_out.usable()
        lacking = count - usable[~np.isnan(estimate.values)]
        failed, reasons = left_out.failures()
        failed = int(max(lacking.max(initial=0), failed))
        run.note(diagnosis.failures(estimate, usable, failed, count, reasons))
        run.note(diagnosis.unconverged(left_out.unconverged, count))
        run.note(diagnosis.no_spread(estimate, errors))
        run.note(diagnosis.thin_sandwiches(estimate))
        bias = left_out.inflation * left_out.mean()
        if run.estimator.may_be_total:
            run.note(diagnosis.totals(estimate, bias, 1 - delete / n))
        scheme = f"delete-{delete}" + (f", {correction} correction" if correction else "")
        record = run.record(
            scheme=scheme, n_resamples=count, n_failed=failed, tuning=estimate.tuning, random=random
        )
        result = JackknifeResult(
            record,
            estimate.names,
            estimate.values,
            errors,
            np.minimum(estimate.df, min(n, count) - 1),
            Deferred(lambda: factor * left_out.covariance(), NOT_STORED),
            bias=bias,
            deviations=left_out.deviations,
            deleted=delete,
            replay=partial(fit.replay, data, draws),
        )
        return run.finish(result)


def _check(run: Run, delete: int, correction: str | None, n_resamples: int | None) -> None:
    if delete == 1 and n_resamples is not None:
        raise InputError(
            "The delete-1 jackknife has one replicate for each row or cluster. Leave out "
            "n_resamples, or raise delete."
        )
    n, fit_type = run.layout.n_units, run.estimator.fit_type
    refits = delete == 1 and not (run.layout.clustered or is_closed(run.layout, fit_type))
    if refits and n > MAX_REFITS:
        raise InputError(
            f"{run.estimator!r} has no closed form for the jackknife, and {n:,} refits would take "
            f"too long. Use delete={round(n**0.6)} with n_resamples=200, or dh.bootstrap."
        )
    if correction is None:
        return
    suited = suited_corrections(fit_type)
    if one_of("correction", correction, CORRECTIONS) not in suited:
        remedy = f"Use {' or '.join(map(repr, suited))}" if suited else "Leave it out"
        raise InputError(f"correction={correction!r} does not suit {run.estimator!r}. {remedy}.")
    if delete > 1 or run.layout.clustered:
        raise InputError(
            "The corrections are for leaving out one row at a time. Leave out correction, or "
            "delete and groups."
        )
