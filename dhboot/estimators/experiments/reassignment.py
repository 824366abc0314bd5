"""The permutation test of an experiment, which reassigns whole units to the arms.

The statistic is Welch's t of the metric as linearised over all arms, with delta-method variances.
Being studentized, it holds for arms of unequal spread too (Chung and Romano 2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import stream_key
from dhboot.contracts.passes import Cost, Passes, add
from dhboot.contracts.permutations import Null, ObservedTests, Permutations
from dhboot.contracts.records import Estimate, Note, Replay, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.errors import DataWarning, InputError
from dhboot.estimators.experiments.comparison import CompareFit, Comparisons
from dhboot.estimators.experiments.metrics import Metrics
from dhboot.estimators.experiments.sums import UnitSums
from dhboot.schemes.permutations import MAX_LABELLED, Arrangements


@dataclass(frozen=True)
class Assignments:
    """Units in several arms take no part. The others are numbered without them."""

    arrangements: Arrangements
    split: Ints
    #: Of shape (strata, arms).
    counts: Ints
    #: Each unit's own arm, if they are few. Else a stratum's first places are of its first arm.
    arms: Ints | None

    def __call__(self, units: Ints, batch: Ints) -> Any:
        """Of shape (units, batch)."""
        sources = self.arrangements.sources(units - np.searchsorted(self.split, units), batch)
        if self.arms is not None:
            return self.arms[sources]
        stratum = np.searchsorted(self.arrangements.bounds, sources[:, 0], "right") - 1
        ends = self.counts.cumsum().reshape(self.counts.shape)[stratum, :-1]
        return sum((sources >= end[:, None]).view(np.uint8) for end in ends.T)


def reassignment(
    data: Passes, wanted: Permutations, estimate: Estimate, fit: CompareFit, pooled: Metrics
) -> Null:
    """`pooled` has the quantiles of all arms together."""
    sums, bounds = pooled.sums, data.layout.bounds
    few = data.layout.n_units <= MAX_LABELLED
    totals, squares, counts, split, known = data.over_units(
        sums, sums.width, _census, sums, bounds, few, label="Summing"
    )
    split, notes = np.sort(np.concatenate(split)), list[Note]()
    if np.count_nonzero(counts, axis=1).max() < 2:
        raise InputError(
            "No reassignment changes the data: no stratum has whole units in two arms. Pass the "
            "units that were randomized as groups, use fewer strata, or use dh.bootstrap."
        )
    if len(split):
        text = f"{len(split):,} clusters are in more than one arm, and cannot be reassigned whole."
        notes.append(DataWarning(f"{text} They count in the estimates, but not in the tests."))
    bounds, arms = np.append(0, counts.sum(axis=1).cumsum()), None
    arrangements = Arrangements(bounds, stream_key(wanted.seed, "permute"), wanted.count)
    if few:
        units, arms = np.hstack(known)
        arms = arms[np.argsort(units)]
        arrangements = Arrangements.of(bounds, wanted, arms)
    k = pooled.quantiles.stop
    baselines = fit.arm_values[0, fit.parameters.metrics]
    signs = np.where(fit.relative & (baselines < 0), -1, 1) + 0 * fit.compared(fit.arm_values)
    chosen = fit.targets.apply(np.arange(len(signs), dtype=float)).astype(np.int64)
    width = k * len(sums.arms)
    return Reassignment(
        count=arrangements.count,
        exact=arrangements.exact,
        cost=Cost(data.layout.n_units * (100.0 + 10 * width), 160 * width),
        notes=notes,
        annotations={key: v for key, v in estimate.annotations.items() if key != "caution"},
        assignments=Assignments(arrangements, split, counts, arms),
        sums=sums,
        gradient=pooled.gradients(totals[None], squares[None] ** 0.5)[0, :, :k],
        divisors=pooled.divisors,
        parameters=Comparisons(*(part[chosen] for part in fit.parameters)),
        signs=signs[chosen],
        estimate=estimate.values,
    )


def _census(tile: Tile, sums: UnitSums, bounds: Ints, few: bool) -> tuple[Any, ...]:
    (arms, split), units = sums.arm_of(tile.X), tile.unit_numbers()
    features, shape = sums.features(tile.X[~split]), (len(bounds) - 1, len(sums.arms))
    cells = (np.searchsorted(bounds, units, "right") - 1) * shape[1] + arms
    counts = np.bincount(cells[~split], minlength=shape[0] * shape[1]).reshape(shape)
    known = [np.array([units, arms])[:, ~split]] * few
    return features.sum(axis=0), (features**2).sum(axis=0), counts, [units[split]], known


@dataclass(frozen=True, kw_only=True, eq=False)
class Reassignment(Null):
    assignments: Assignments
    sums: UnitSums
    gradient: Floats
    divisors: Ints
    parameters: Comparisons
    signs: Floats
    estimate: Floats

    untested = "Metrics that are undefined or constant in their arms are not tested"

    def observe(self, data: Passes) -> ObservedTests:
        statistic = self._statistics(data, None)[0]
        return ObservedTests(self.estimate, statistic, 1e-9 * (1 + np.abs(statistic)))

    def replicate(self, data: Passes, batch: Ints) -> Replicates:
        return Replicates(self._statistics(data, batch))

    def _statistics(self, data: Passes, batch: Ints | None) -> Floats:
        totals = data.over_units(self.sums, self.sums.width, self._totals, batch, label="Permuting")
        influence, divisor, second, crossed, square = np.split(totals, 5, axis=2)
        n, (metrics, arms) = self.assignments.counts.sum(axis=0)[:, None], self.parameters
        with np.errstate(invalid="ignore", divide="ignore"):
            moved = influence / divisor
            spread = second - 2 * moved * crossed + moved**2 * square
            # With no spread in either arm a gap is as extreme as can be, but stays finite.
            variances = np.maximum(spread, 1e-9 * second) / divisor**2 * n / np.maximum(n - 1, 1)
            errors = np.sqrt(variances[:, arms, metrics] + variances[:, 0, metrics])
            gaps = moved[:, arms, metrics] - moved[:, 0, metrics]
            return self.signs * np.where(errors == 0, 0, gaps / errors)

    def _totals(self, tile: Tile, batch: Ints | None) -> Floats:
        (own, split), total = self.sums.arm_of(tile.X), None
        for rows in np.array_split(np.flatnonzero(~split), -(-len(tile) // 512)):
            features = self.sums.features(tile.X[rows])
            v, d = features @ self.gradient, features[:, self.divisors]
            v[np.abs(v) <= 1e-13 * (np.abs(features) @ np.abs(self.gradient))] = 0
            terms, units = np.hstack([v, d, v * v, v * d, d * d]), tile.start + rows
            units = units if tile.units is None else tile.units[rows]
            arms = own[rows, None] if batch is None else self.assignments(units, batch)
            parts: Sequence[Floats] = [(arms == a).T @ terms for a in range(len(self.sums.arms))]
            total = add(total, np.stack(parts, axis=1))
        return np.asarray(total)

    def replay(self, data: Passes, b: int) -> Replay:
        """y is each row's new arm: 0 for the baseline, then in order. It is NaN if left out."""
        tile = data.select(slice(0)).load()
        arms, units = np.full(len(tile), np.nan), tile.unit_numbers()
        whole = ~np.isin(units, self.assignments.split)
        arms[whole] = self.assignments(units[whole], np.array([b]))[:, 0]
        return Replay(arms, tile.row_weights.copy())
