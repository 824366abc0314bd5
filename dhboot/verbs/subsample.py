"""The verb `subsample`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.arguments import flag, number_between, whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.subsets import on_subsets
from dhboot.errors import ConvergenceWarning, InputError
from dhboot.replicates.sources import InMemory
from dhboot.results.bootstrap import BootstrapResult
from dhboot.schemes.weights.subsets import Subsets
from dhboot.verbs import subsets
from dhboot.verbs.run import DEFAULT_RESAMPLES, MAX_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)
from dhboot.verbs.wrapping import reference_of, wrap


def subsample(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    size: int | None = None,
    replace: bool = False,
    rate: float = 0.5,
    n_resamples: int = DEFAULT_RESAMPLES,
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
    """Refit to small subsets of the rows or clusters (Politis and Romano 1994).

    It holds where the bootstrap fails, as for a maximum or at a bound.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
    size : int, optional
        The units in a subset: by default n^⅔ up to 1,000, and then √n.
    replace : bool, default False
        True is the m out of n bootstrap.
    rate : float, default 0.5
        The estimator's error shrinks as n to the power of minus this: 1 for an extreme.
    n_resamples : int, default 1999
        The number of subsets.
    groups, sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    BootstrapResult
        Its intervals scale the subsets' deviations to the size of the data.

    Examples
    --------
    >>> import dhboot as dh
    >>> result = dh.subsample(max, range(1000), rate=1, n_resamples=99, rng=1)
    >>> bool(result.confidence_interval().high[0] > 999)
    True
    """
    run = Run("subsample", locals())
    n, replace, rate = run.layout.n_units, flag("replace", replace), number_between("rate", rate)
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    size = subsets.subset_size(run, size, max(min(n ** (2 / 3), 1000), n**0.5), n // 2)
    if size == n and not replace:
        raise InputError(f"Every subset of {n:,} is the whole data. Lower size.")
    chosen = Subsets(stream_key(run.seed, "subsample"), n, size, replace)
    scale = (size / n) ** rate / (1.0 if replace else (1 - size / n) ** 0.5)
    run.settings = {"size": size, "replace": replace, "rate": rate}
    with run.running() as data:
        estimate, refit, whole = subsets.first_fit(run, data, size, copies=replace)
        run.check_room(count)
        work = partial(_replicate, refit)
        replicates = on_subsets(data, work, chosen.members, size, count, 1)
        estimate = estimate if whole else subsets.averaged(estimate, replicates.values)
        if run.estimator.may_be_total:
            run.note(subsets.size_dependence(data, refit, size, estimate, replicates.values))
        return wrap(
            run,
            estimate,
            InMemory(replicates),
            reference_of(run.layout, estimate, scale),
            scheme="m-out-of-n" if replace else "subsample",
            method="basic",
            tuning={"size": size, "rate": rate},
            replay=partial(subsets.replay, run, data, partial(_weights, chosen)),
        )


def _replicate(refit: subsets.Refit, subset: Passes, b: int) -> Replicates:
    if (fitted := refit(subset, b)) is None:
        return refit.failed(np.array([b]), 1)
    stopped = [b for note in fitted[0].notes if isinstance(note, ConvergenceWarning)]
    return Replicates(fitted[0].values[None], unconverged=np.array(stopped[:1], np.int64))


def _weights(chosen: Subsets, b: int) -> tuple[Ints, Floats]:
    return chosen.members(b), np.ones(chosen.size)
