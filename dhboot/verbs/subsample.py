"""The verb `subsample`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np

from dhboot.contracts.arguments import flag, number_between, whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.subsets import on_subsets
from dhboot.errors import ConvergenceWarning, InputError
from dhboot.results.resampled import BootstrapResult
from dhboot.results.sheets import HeldSheet
from dhboot.schemes.weights.subsets import Subsets
from dhboot.verbs import pairing, subsets
from dhboot.verbs.call import MAX_RESAMPLES, Call
from dhboot.verbs.wrapping import frame_of, wrap


def subsample(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    size: int | None = None,
    replace: bool = False,
    rate: float = 0.5,
    n_resamples: int = 1999,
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
    """Refit to subsets of `size` rows or clusters (Politis and Romano 1994).

    It holds where the bootstrap fails, as for a maximum or at a bound. `replace=True` is the m out
    of n bootstrap. The estimator's error must shrink as n to the power of −`rate`: 1 for an
    extreme. `size` is by default n^⅔ up to 1,000, and then √n. The rest is as for `bootstrap`.
    """
    call = Call(
        "subsample",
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
    pairing.refuse_penalized(call.estimator, "Subsampling")
    n, replace, rate = call.layout.n_units, flag("replace", replace), number_between("rate", rate)
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    size = subsets.subset_size(call, size, max(min(n ** (2 / 3), 1000), n**0.5), n // 2)
    if size == n and not replace:
        raise InputError(f"Every subset of {n:,} is the whole data. Lower size.")
    chosen = Subsets(stream_key(call.seed, "subsample"), n, size, replace)
    scale = (size / n) ** rate / (1.0 if replace else (1 - size / n) ** 0.5)
    with call.running(size=size, replace=replace, rate=rate) as data:
        estimate, refit, whole = subsets.first_fit(call, data, size, copies=replace)
        call.check_room(count, len(estimate.values))
        work = partial(_replicate, refit)
        replicates = on_subsets(data, work, chosen.members, size, count, 1)
        estimate = estimate if whole else subsets.averaged(estimate, replicates.values)
        if call.estimator.weights_are_counts and not call.estimator.by_column:
            call.note(subsets.size_dependence(data, refit, size, estimate, replicates.values))
        return wrap(
            call,
            estimate,
            HeldSheet(frame_of(call, estimate, scale), replicates),
            scheme="m-out-of-n" if replace else "subsample",
            method="basic",
            tuning={"size": size, "rate": rate},
            replay=partial(subsets.replay, call, data, partial(_weights, chosen)),
        )


def _replicate(refit: subsets.Refit, subset: Passes, b: int) -> Replicates:
    if (fitted := refit(subset, b)) is None:
        return refit.failed(np.array([b]), 1)
    stopped = [b for note in fitted[0].notes if isinstance(note, ConvergenceWarning)]
    return Replicates(fitted[0].values[None], unconverged=np.array(stopped[:1], np.int64))


def _weights(chosen: Subsets, b: int) -> tuple[Ints, Floats]:
    return chosen.members(b), np.ones(chosen.size)
