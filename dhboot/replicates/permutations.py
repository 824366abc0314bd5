"""A permutation distribution: what its replicates count against each observed statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, Mask, frozen, sided
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.permutations import BlockedNull, Memo, ObservedTests
from dhboot.contracts.records import Block, ParameterBlocks, Replicates
from dhboot.errors import InputError
from dhboot.kernels import reductions
from dhboot.kernels.null_statistics import count_exceedances
from dhboot.replicates import quantiles
from dhboot.replicates.reductions import greatest, merge_ranges
from dhboot.replicates.sources import ByColumns, InMemory, ReplicateSource

SIDES = (0.0, 1.0, -1.0)
NOT_KEPT = (
    "This needs the null statistics, and a stored scan keeps only its counts. Repeat the call "
    "with rng=result.seed."
)


class Tally(NamedTuple):
    """Of the statistics times a sign or, with sign 0, of their sizes."""

    #: The replicates that reach each parameter's own.
    counts: Any
    #: Each replicate's greatest.
    maxima: Floats
    #: Rows (replicate, low, high): a step-down test counts it against what lies between.
    ranges: Floats

    def beside(self, other: "Tally") -> "Tally":
        """With further parameters."""
        counts, maxima = stack(self.counts, other.counts), np.maximum(self.maxima, other.maxima)
        return Tally(counts, maxima, merge_ranges(self.ranges, other.ranges))


def _bounds(
    observed: ObservedTests, sign: float, members: Mask | None = None
) -> tuple[Floats, Ints]:
    """What a replicate must reach, or NaN for no member of the family; and the members in order."""
    bounds = sided(observed.statistic, sign) - observed.tolerance
    bounds = bounds if members is None else np.where(members, bounds, np.nan)
    return bounds, np.argsort(bounds)[: np.count_nonzero(~np.isnan(bounds))]


#: Some parameters' positions with their estimates, statistics and tolerances; and a tally a sign.
_Scanned = tuple[tuple[Array, ...], list[Tally]]


@dataclass(frozen=True)
class BlockScan:
    """Statistics too many to hold. A task makes those of a block, and keeps only their tallies."""

    data: Passes
    null: BlockedNull

    def run(
        self, signs: Sequence[float], members: Mask | None = None
    ) -> tuple[ObservedTests, dict[float, Tally]]:
        blocks = self.null.blocks(self.data, None if members is None else np.flatnonzero(members))
        args = (self.null, tuple(signs), members, Memo(self.data.budget))
        scanned = self.data.over_blocks(_scan, blocks, *args, merge=_merge, label="Permuting")
        (parameters, *observed), tallies = scanned
        order = np.argsort(parameters, kind="stable")
        tallies = [tally._replace(counts=tally.counts[order]) for tally in tallies]
        return ObservedTests(*(a[order] for a in observed)), dict(zip(signs, tallies, strict=True))

    def source(self) -> ReplicateSource:
        blocks = ParameterBlocks(partial(_statistics, self.null), self.null.blocks(self.data))
        return ByColumns(self.data, blocks, self.null.count)


def _statistics(null: BlockedNull, data: Passes, _: Block) -> Replicates:
    return null.of_block(data, np.arange(null.count))


def _scan(
    data: Passes, block: Block, null: BlockedNull, signs: Any, members: Mask | None, memo: Memo
) -> _Scanned:
    parameters, total = np.r_[block.parameters], []
    for batch in null.batches(data, np.arange(null.count)):
        observed, statistics = null.evaluate(data, batch, memo)
        tallies, statistics = [], np.ascontiguousarray(statistics)
        for sign in signs:
            sides = np.array([sign or 1, sign or -1], statistics.dtype)
            bounds = _bounds(observed, sign, None if members is None else members[parameters])
            counts, maxima, ranges = count_exceedances(statistics, sides, *bounds)
            ranges[:, 0] += batch[0]
            tallies.append(Tally(counts, maxima.astype(np.float64), ranges))
        total.append(tallies)
    joined = [
        Tally(sum(counts), np.concatenate(maxima), np.concatenate(ranges))
        for counts, maxima, ranges in (zip(*own, strict=True) for own in zip(*total, strict=True))
    ]
    return (parameters, observed.estimate, observed.statistic, observed.tolerance), joined


def _merge(a: _Scanned, b: _Scanned) -> _Scanned:
    return stack(a[0], b[0]), list(map(Tally.beside, a[1], b[1]))


@dataclass(frozen=True)
class PermutationDistribution:
    """It has the null statistics `held`, a row a replicate, or a `scan`, or only its tallies."""

    observed: ObservedTests
    count: int
    #: True if the replicates are all the arrangements, with the observed one.
    exact: bool
    tallies: dict[float, Tally]
    held: Floats | None = None
    scan: BlockScan | None = None

    def settled(self) -> "PermutationDistribution":
        """Free of the data."""
        if self.scan is None:
            return self
        if (source := self.source).is_small:
            return replace(self, held=source.read(), scan=None)
        if missing := [sign for sign in SIDES if sign not in self.tallies]:
            self.tallies.update(self.scan.run(missing)[1])
        return replace(self, scan=None)

    @property
    def source(self) -> ReplicateSource:
        if self.held is not None:
            return InMemory(Replicates(self.held))
        if self.scan is None:
            raise InputError(NOT_KEPT)
        return self.scan.source()

    @property
    def usable(self) -> Any:
        """The replicates that have each parameter."""
        return self.count if self.held is None else np.count_nonzero(~np.isnan(self.held), axis=0)

    def share(self, count: Any, total: Any) -> Floats:
        """The p-value of a statistic that `count` of `total` replicates reach."""
        if self.exact:
            return np.maximum(count, 1) / np.maximum(total, 1)
        return (count + 1) / (total + 1)

    def tally(self, sign: float) -> Tally:
        if sign not in self.tallies:
            self.tallies[sign] = self._counted(sign)
        return self.tallies[sign]

    def _counted(self, sign: float, members: Mask | None = None) -> Tally:
        if self.held is None:
            if self.scan is None:
                raise InputError(NOT_KEPT)
            return self.scan.run([sign], members)[1][sign]
        (bounds, order), held = _bounds(self.observed, sign, members), frozen(self.held)
        counts = reductions.exceedances(held, sign, bounds, frozen(np.ones(self.count)))
        maxima = greatest(reductions.extremes(held.take(order, axis=1)), sign)
        return Tally(counts, maxima, reductions.step_down_ranges(held, sign, bounds, order))

    def maxima(self, sign: float) -> Floats:
        """One that ties with an observed statistic equals it, so thresholds agree with p-values."""
        maxima, (bounds, order) = self.tally(sign).maxima, _bounds(self.observed, sign)
        t = sided(self.observed.statistic[order], sign)
        reached = np.append(-np.inf, np.maximum.accumulate(t))
        return np.maximum(maxima, reached[np.searchsorted(bounds[order], maxima, side="right")])

    def pvalues(self, sign: float, familywise: str | None) -> Floats:
        (counts, maxima, ranges), bounds = self.tally(sign), _bounds(self.observed, sign)[0]
        pvalues = self.share(counts, self.usable)
        if familywise == "step-down":
            counts = quantiles.step_down_counts(ranges, bounds)
        elif familywise:
            counts = quantiles.mass_at_least(maxima, bounds)
        if familywise:
            pvalues = np.maximum(pvalues, self.share(counts, np.isfinite(maxima).sum()))
        return np.where(np.isnan(bounds), np.nan, pvalues)

    def group_pvalue(self, members: Mask) -> float:
        maxima, bounds = self._counted(0.0, members).maxima, _bounds(self.observed, 0.0, members)[0]
        return float(self.share(np.sum(maxima >= np.nanmax(bounds)), np.isfinite(maxima).sum()))
