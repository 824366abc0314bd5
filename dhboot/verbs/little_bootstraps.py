"""The verb `little_bootstraps`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.subsets import on_subsets
from dhboot.errors import InputError
from dhboot.estimators.base import Estimator
from dhboot.replicates.sources import InMemory
from dhboot.results.bootstrap import BootstrapResult
from dhboot.schemes.weights.pairs import Bayesian, FixedTotal
from dhboot.schemes.weights.subsets import Subsets, UnitMeanCounts
from dhboot.verbs import subsets
from dhboot.verbs.run import MAX_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)
from dhboot.verbs.wrapping import reference_of, wrap


def little_bootstraps(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    size: int | None = None,
    n_subsets: int = 20,
    n_resamples: int = 100,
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
    """Run the bag of little bootstraps (Kleiner, Talwalkar, Sarkar and Jordan 2014).

    Each subset is resampled up to the size of the whole data. The subsets' distributions are
    averaged, and centred on the estimate from all rows.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
    size : int, optional
        The distinct rows or clusters in a subset: n^0.7 by default.
    n_subsets : int, default 20
        The number of subsets.
    n_resamples : int, default 100
        The replicates of each subset.
    groups, sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    BootstrapResult
        With the replicates of all subsets.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.little_bootstraps(dh.Mean(), range(1000), n_subsets=5, rng=1).replicates.shape
    (500, 1)
    """
    run = Run("little_bootstraps", locals())
    n, bags = run.layout.n_units, whole_number("n_subsets", n_subsets, 1, MAX_RESAMPLES)
    each = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES // bags)
    size = subsets.subset_size(run, size, n**0.7, n)
    bag = _Bag(Subsets(stream_key(run.seed, "little"), n, size, False), each)
    run.settings = {"size": size, "n_resamples": each}
    with run.running() as data:
        copies_rows = not run.estimator.accepts(Bayesian())
        if copies_rows and not run.whole_data_fit():
            raise InputError(
                f"{run.estimator!r} would be given {n:,} copied rows, more than a task can hold. "
                "Let it take an argument named weights, or use dh.subsample."
            )
        estimate, refit, whole = subsets.first_fit(run, data, size, copies=None)
        k = len(estimate.values)
        run.check_room(bags * each)
        work = partial(bag.resample, refit)
        made = on_subsets(data, work, bag.chosen.members, size, bags, each + 1)
        values = made.values.reshape(bags, each + 1, k)
        replicates = replace(made, values=values[:, 1:].reshape(-1, k))
        estimate = estimate if whole else subsets.averaged(estimate, values[:, 0])
        # The mean of a few subsets' estimates has their noise as well as the data's.
        scale = 1.0 if whole else (1 + (n / size - 1) / bags) ** 0.5
        reference = replace(reference_of(run.layout, estimate, scale), centres=values[:, 0].copy())
        return wrap(
            run,
            estimate,
            InMemory(replicates),
            reference,
            scheme="little-bootstraps",
            method="percentile",
            tuning={"size": size, "n_subsets": bags},
            replay=partial(subsets.replay, run, data, partial(bag.weights, run.estimator)),
        )


@dataclass(frozen=True)
class _Bag:
    chosen: Subsets
    each: int

    def draws(self, estimator: Estimator) -> Draws:
        total, bounds = np.array([self.chosen.total]), np.array([0, self.chosen.size])
        counts = FixedTotal(stream_key(int(self.chosen.key), "counts"), bounds, total)
        root = (self.chosen.total / self.chosen.size) ** 0.5
        return counts if estimator.weights_are_counts else UnitMeanCounts(counts, scale=root)

    def resample(self, refit: subsets.Refit, subset: Passes, number: int) -> Replicates:
        """The centre of the subset's replicates, and then its replicates."""
        batch = number * self.each + np.arange(self.each)
        if (fitted := refit(subset, number)) is None:
            return refit.failed(batch, self.each + 1)
        estimate, fit = fitted
        made = fit.replicate(fit.attach(subset), batch, self.draws(refit.estimator), False)
        centre = estimate.values
        if refit.estimator.may_be_total:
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
