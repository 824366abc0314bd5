"""The verb `little_bootstraps`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.subsets import on_subsets
from dhboot.errors import InputError
from dhboot.estimators.base import Estimator
from dhboot.results.resampled import BootstrapResult
from dhboot.results.sheets import HeldSheet
from dhboot.schemes.weights.pairs import Bayesian, FixedTotal
from dhboot.schemes.weights.subsets import Subsets, UnitMeanCounts
from dhboot.verbs import pairing, subsets
from dhboot.verbs.call import MAX_RESAMPLES, Call
from dhboot.verbs.wrapping import frame_of, wrap


def little_bootstraps(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    size: int | None = None,
    n_subsets: int = 20,
    n_resamples: int = 100,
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
    """The bag of little bootstraps (Kleiner, Talwalkar, Sarkar and Jordan 2014).

    Each of `n_subsets` subsets of `size` distinct rows or clusters, n^0.7 by default, is resampled
    `n_resamples` times up to the size of the whole data. The subsets' distributions are averaged,
    and centred on the estimate from all rows. The rest is as for `bootstrap`.
    """
    call = Call(
        "little_bootstraps",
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
    pairing.refuse_penalized(call.estimator, "The bag of little bootstraps")
    n, bags = call.layout.n_units, whole_number("n_subsets", n_subsets, 1, MAX_RESAMPLES)
    each = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES // bags)
    size = subsets.subset_size(call, size, n**0.7, n)
    bag = _Bag(Subsets(stream_key(call.seed, "little"), n, size, False), each)
    with call.running(size=size, n_resamples=each) as data:
        copies_rows = not call.estimator.accepts(Bayesian())
        if copies_rows and not call.whole_data_fit():
            raise InputError(
                f"{call.estimator!r} would be given {n:,} copied rows, more than a task can hold. "
                "Let it take an argument named weights, or use dh.subsample."
            )
        estimate, refit, whole = subsets.first_fit(call, data, size, copies=None)
        k = len(estimate.values)
        call.check_room(bags * each, k)
        work = partial(bag.resample, refit)
        made = on_subsets(data, work, bag.chosen.members, size, bags, each + 1)
        values = made.values.reshape(bags, each + 1, k)
        replicates = replace(made, values=values[:, 1:].reshape(-1, k))
        estimate = estimate if whole else subsets.averaged(estimate, values[:, 0])
        # The mean of a few subsets' estimates has their noise as well as the data's.
        scale = 1.0 if whole else (1 + (n / size - 1) / bags) ** 0.5
        frame = replace(frame_of(call, estimate, scale), centres=values[:, 0].copy())
        return wrap(
            call,
            estimate,
            HeldSheet(frame, replicates),
            scheme="little-bootstraps",
            method="percentile",
            tuning={"size": size, "n_subsets": bags},
            replay=partial(subsets.replay, call, data, partial(bag.weights, call.estimator)),
        )


@dataclass(frozen=True)
class _Bag:
    chosen: Subsets
    each: int

    def draws(self, estimator: Estimator) -> Draws:
        total, bounds = np.array([self.chosen.total]), np.array([0, self.chosen.size])
        counts = FixedTotal(stream_key(int(self.chosen.key), "counts"), bounds, total)
        return counts if estimator.weights_are_counts else UnitMeanCounts(counts)

    def resample(self, refit: subsets.Refit, subset: Passes, number: int) -> Replicates:
        """The centre of the subset's replicates, and then its replicates."""
        batch = number * self.each + np.arange(self.each)
        if (fitted := refit(subset, number)) is None:
            return refit.failed(batch, self.each + 1)
        estimate, fit = fitted
        made = fit.replicate(subset, batch, self.draws(refit.estimator), False)
        centre = estimate.values
        if refit.estimator.weights_are_counts and not refit.estimator.by_column:
            # Users' code may give a total, so its centre is at the whole data's weight too.
            # That lies between two whole numbers of copies.
            times, rest = divmod(self.chosen.total, self.chosen.size)
            centre = subsets.copied(fit, subset, times, batch[0])
            if rest:
                step = subsets.copied(fit, subset, times + 1, batch[0]) - centre
                centre = centre + step * rest / self.chosen.size
        return replace(made, values=np.vstack([centre, made.values]))

    def weights(self, estimator: Estimator, b: int) -> tuple[Ints, Floats]:
        slots = Tile(0, np.empty((self.chosen.size, 0)))
        counts = self.draws(estimator).draw(slots, np.array([b]))[0]
        return self.chosen.members(b // self.each), counts
