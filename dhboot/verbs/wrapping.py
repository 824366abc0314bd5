"""From replicates to a result, with what they show to be wrong."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.records import Estimate, Replay, RestrictedTests
from dhboot.contracts.tiles import Layout
from dhboot.replicates.block import Reference
from dhboot.replicates.exact import distribution_of
from dhboot.replicates.sources import ReplicateSource
from dhboot.results.bootstrap import BootstrapResult
from dhboot.results.deferred import Deferred
from dhboot.results.limits import TABULATED
from dhboot.results.restricted import RestrictedResult
from dhboot.verbs import diagnosis
from dhboot.verbs.run import Run


def reference_of(
    layout: Layout, estimate: Estimate, scale: Any, mass: Floats | None = None
) -> Reference:
    centre = estimate.values if estimate.centre is None else estimate.centre
    df = np.broadcast_to(np.minimum(estimate.df, layout.n_units - 1.0), centre.shape)
    scales = np.full(centre.shape, scale, np.float64)
    return Reference(estimate.values, centre[None], scales, estimate.errors, df, mass)


def wrap(
    run: Run,
    estimate: Estimate,
    source: ReplicateSource,
    reference: Reference,
    *,
    scheme: str,
    method: str,
    tuning: Mapping[str, Any],
    replay: Callable[[int], Replay],
    acceleration: Callable[[], Floats] | None = None,
    limits: Mapping[str, Floats] = {},
    tests: RestrictedTests | None = None,
    one_way: bool = False,
) -> BootstrapResult:
    method = method if method in limits else TABULATED.get(method, method)
    distribution, count = distribution_of(source, reference, method), source.shape[0]
    moments, (failed, stopped, reasons, _) = distribution.moments, distribution.outcome
    run.note(diagnosis.failures(estimate, moments.usable, len(failed), count, reasons))
    run.note(diagnosis.unconverged(max(len(stopped), tests.unconverged if tests else 0), count))
    run.note(diagnosis.too_few(count))
    if not estimate.sparse:
        run.note(diagnosis.no_spread(estimate, moments.standard_error))
        if run.verb == "bootstrap" and count >= 50:
            run.note(diagnosis.lumps(estimate, moments.standard_error, moments.tied))
    record = run.record(
        scheme=scheme,
        n_resamples=count,
        n_failed=len(failed),
        method=method,
        sparse=estimate.sparse,
        one_way=one_way,
        random=reference.mass is None,
        annotations=estimate.annotations,
        tuning={**estimate.tuning, **tuning},
    )
    absent = (
        f"BCa rests on the jackknife, which does not hold for {record.estimator} under "
        f"{scheme!r}. Use method='bc' or 'percentile'."
    )
    deferred = Deferred(acceleration, absent)
    args = (record, estimate.names, distribution, deferred, replay, limits)
    return run.finish(RestrictedResult(*args, tests=tests) if tests else BootstrapResult(*args))
